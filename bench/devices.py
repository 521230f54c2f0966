"""How `estimate` scales over devices, and whether host memory grows with the draws.

    python bench/devices.py [--size tiny] [--json FILE]

It needs Linux and two idle cores. Other scripts call `run(size)` and `table(figures)`.
"""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import replay

import musejax as mj


class Size(NamedTuple):
    rounds: int
    seconds: float  # for each side, in each round
    replayed_draws: int
    memory_draws: tuple[int, int]


SIZES = {"tiny": Size(1, 0.5, 10**5, (10**5, 10**6)), "full": Size(5, 3, 10**7, (10**7, 10**8))}
ASSETS, MEMORY_ASSETS = 100, 5


def run(size="full"):
    """All figures, as data that JSON can hold."""
    size, cores = SIZES[size], sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        raise SystemExit("this benchmark needs two cores")
    with _worker(cores) as both:
        with _worker(cores[:1]) as first, _worker(cores[1:]) as second:
            throughput = _throughput(both, [first, second], size)
        (simulation,) = _ask([both], "simulation", size.replayed_draws)
    with _worker(cores) as fresh:
        memory = [_ask([fresh], "peak_memory", n)[0] for n in size.memory_draws]
    return {"throughput": throughput, "simulation": simulation, "memory": memory}


def table(figures):
    """The figures as Markdown."""
    speed, simulation = figures["throughput"], figures["simulation"]
    lines = [
        f"Plain MUSE on the basket put with {ASSETS} assets, "
        f"medians of {len(speed['ratios'])} alternating rounds:\n",
        "| | Million nodes a second |\n|---|---|",
        f"| Two independent one-core processes | {speed['two_processes'] / 1e6:.2f} |",
        f"| One process with two devices | {speed['two_devices'] / 1e6:.2f} |",
        f"| Ratio (least to most) | {speed['ratio']:.0%} "
        f"({min(speed['ratios']):.0%} to {max(speed['ratios']):.0%}) |",
        f"\nSimulation, not a measurement: a replay of {simulation['blocks']:,} blocks in "
        f"{simulation['jobs']:,} jobs (median {simulation['median_seconds']:.3f} s, longest "
        f"{simulation['longest_seconds']:.2f} s).\n",
        "| Draws | Devices | Efficiency |\n|---|---|---|",
        *(
            f"| {row['draws']:.0e} | {row['devices']} | {row['efficiency']:.0%} |"
            for row in simulation["rows"]
        ),
        f"\nPeak resident memory while drawing, with {MEMORY_ASSETS} assets on two devices:\n",
        "| Draws | MB |\n|---|---|",
        *(f"| {row['draws']:.0e} | {row['megabytes']:.0f} |" for row in figures["memory"]),
    ]
    return "\n".join(lines)


def _throughput(both, singles, size):
    _ask([both, *singles], "speed", 0, size.seconds / 10)  # Compiles.
    apart, together = [], []
    for key in range(1, size.rounds + 1):
        apart.append(sum(_ask(singles, "speed", key, size.seconds)))
        together += _ask([both], "speed", key, size.seconds)
    ratios = np.divide(together, apart).tolist()
    return {
        "two_processes": statistics.median(apart),
        "two_devices": statistics.median(together),
        "ratio": statistics.median(ratios),
        "ratios": ratios,
    }


@contextlib.contextmanager
def _worker(cores):
    """A process that is confined to these cores from its start, with one device for each."""
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(len(cores))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        child = subprocess.Popen([sys.executable, __file__, "--worker"], env=env, **pipes)
    finally:
        os.sched_setaffinity(0, allowed)
    with child:
        yield child


def _ask(workers, task, *args):
    """The workers' answers to a task that they all do at once."""
    for worker in workers:
        print(json.dumps([task, args]), file=worker.stdin, flush=True)
    return [json.loads(worker.stdout.readline()) for worker in workers]


def _serve():
    tasks = {"speed": _speed, "simulation": _simulation, "peak_memory": _peak_memory}
    for task, args in map(json.loads, sys.stdin):
        print(json.dumps(tasks[task](*args)), flush=True)


def _basket_put(assets):
    return mj.bermudan(mj.GBM([100.0] * assets, 0.2, 0.05), mj.BasketPut(100.0), [0, 1, 2, 3])


def _speed(key, seconds):
    res = mj.estimate(_basket_put(ASSETS), key, max_seconds=seconds, method=mj.MUSE(r=0.6))
    # The paper's value is 0.0043.
    assert abs(res.value - 0.0043) < 6 * res.stderr + 0.002, res
    return res.nodes / res.seconds


def _simulation(draws):
    return replay.study(_basket_put(ASSETS), draws)


def _peak_memory(draws):
    """Sampled, because the process's own record of its peak is set while compiling."""
    option, pages, done = _basket_put(MEMORY_ASSETS), [], threading.Event()

    def watch():
        while not pages or not done.wait(0.02):
            pages.append(int(Path("/proc/self/statm").read_text().split()[1]))

    mj.estimate(option, 0, 1, method=mj.MUSE(r=0.6))
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    res = mj.estimate(option, 0, draws, method=mj.MUSE(r=0.6))
    done.set()
    watcher.join()
    megabytes = max(pages) * os.sysconf("SC_PAGE_SIZE") / 1e6
    return {"draws": res.n, "megabytes": megabytes, "value": res.value, "stderr": res.stderr}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--json", type=Path, default=Path("build/devices.json"), metavar="FILE")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.worker:
        return _serve()
    flags.json.parent.mkdir(parents=True, exist_ok=True)
    figures = run(flags.size)
    print(table(figures))
    flags.json.write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    main()
