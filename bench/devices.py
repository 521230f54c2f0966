"""How `estimate` scales over devices, and whether host memory grows with the draws.

    python bench/devices.py [--size tiny] [--json FILE]

It needs Linux and two idle cores. Other scripts call `run(size)` and `table(figures)`.
"""

import argparse
import contextlib
import heapq
import json
import os
import statistics
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import musejax as mj
from musejax._base.records import plain, typed
from musejax._driver.blocks import Dealer, Halt
from musejax._driver.devices import launches_for
from musejax._driver.hosts import Team
from musejax._driver.pool import Layout, Pool
from musejax._driver.run import tally_block
from musejax._driver.sizing import block_size
from musejax._engine.random import key_words
from musejax._methods.sample import draw_block
from musejax._result.tally import Tally


class Size(NamedTuple):
    rounds: int
    seconds: float  # for each side, in each round
    replayed_draws: int
    memory_draws: tuple[int, int]


SIZES = {"tiny": Size(1, 0.5, 10**5, (10**5, 10**6)), "full": Size(5, 3, 10**7, (10**7, 10**8))}
ASSETS, MEMORY_ASSETS = 100, 5
SIMULATED_DEVICES = 8, 64, 500
LONGER = 100  # The second simulated job has this many times the measured blocks.


def run(size="full"):
    """All figures, as data that JSON can hold."""
    size, cores = SIZES[size], sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        raise SystemExit("this benchmark needs two cores")
    with _worker(cores) as both:
        with _worker(cores[:1]) as first, _worker(cores[1:]) as second:
            throughput = _throughput(both, [first, second], size)
        (blocks,) = _ask([both], "block_times", size.replayed_draws)
    with _worker(cores) as fresh:
        memory = [_ask([fresh], "peak_memory", n)[0] for n in size.memory_draws]
    return {"throughput": throughput, "simulation": _simulation(**blocks), "memory": memory}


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
        f"\nSimulation, not a measurement: a replay of {simulation['blocks']:,} block times "
        f"(median {simulation['median_seconds']:.3f} s, longest "
        f"{simulation['longest_seconds']:.2f} s), with {simulation['merge_seconds'] * 1e3:.2f} ms "
        "to merge each and no network delay. The longer job resamples those times, so it lacks "
        "the still larger trees that a real one would meet.\n",
        "| Draws | Devices | Efficiency | With equal shares fixed beforehand |\n|---|---|---|---|",
        *(
            f"| {row['draws']:.0e} | {row['devices']} | {row['dealt']:.0%} | {row['fixed']:.0%} |"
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


def _simulation(draws, seconds, merge_seconds):
    """Efficiency is the work's total time over the devices' number times the finishing time."""
    resampled = np.random.default_rng(0).choice(seconds, LONGER * len(seconds)).tolist()
    rows = [
        {
            "draws": n,
            "devices": devices,
            "dealt": sum(times) / devices / _finishing_time(times, devices, merge_seconds),
            "fixed": sum(times) / devices / max(sum(times[i::devices]) for i in range(devices)),
        }
        for n, times in ((draws, seconds), (LONGER * draws, resampled))
        for devices in SIMULATED_DEVICES
    ]
    return {
        "blocks": len(seconds),
        "median_seconds": statistics.median(seconds),
        "longest_seconds": max(seconds),
        "merge_seconds": merge_seconds,
        "rows": rows,
    }


def _finishing_time(times, devices, merge_seconds):
    """Each block goes to the device that is free first. One thread merges them in order."""
    free, merged = [0.0] * devices, 0.0
    for seconds in times:
        finished = free[0] + seconds
        heapq.heapreplace(free, finished)
        merged = max(merged, finished) + merge_seconds
    return merged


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
    tasks = {"speed": _speed, "block_times": _block_times, "peak_memory": _peak_memory}
    for task, args in map(json.loads, sys.stdin):
        print(json.dumps(tasks[task](*args)), flush=True)


def _basket_put(assets):
    return mj.bermudan(mj.GBM([100.0] * assets, 0.2, 0.05), mj.BasketPut(100.0), [0, 1, 2, 3])


def _speed(key, seconds):
    res = mj.estimate(_basket_put(ASSETS), key, max_seconds=seconds, method=mj.MUSE())
    # The paper's value is 0.0043.
    assert abs(res.value - 0.0043) < 6 * res.stderr + 0.002, res
    return res.nodes / res.seconds


def _block_times(draws):
    """Each block's seconds in a real run, and what it costs a process to take one in."""
    option, method, devices = _basket_put(ASSETS), mj.MUSE(), jax.local_devices()
    size = block_size(option, method, "cpu")
    launches = launches_for(draw_block, (option, method), size, devices)
    with Pool(devices, launches, Layout(key_words(0), size, draws), tally_block) as pool:
        rounds = Dealer(pool, Team(alone=True)).rounds(lambda: Halt.NO)
        blocks = [block for ready in rounds for block in ready]
    messages = [json.dumps(plain(block.outcome)) for block in blocks]
    began, total = time.process_time(), Tally.empty()
    for message in messages:
        total = total.merged(typed(Tally, json.loads(message)))
    merge_seconds = (time.process_time() - began) / len(blocks)
    return {
        "draws": total.n,
        "seconds": [b.seconds for b in blocks],
        "merge_seconds": merge_seconds,
    }


def _peak_memory(draws):
    """Sampled, because the process's own record of its peak is set while compiling."""
    option, pages, done = _basket_put(MEMORY_ASSETS), [], threading.Event()

    def watch():
        while not pages or not done.wait(0.02):
            pages.append(int(Path("/proc/self/statm").read_text().split()[1]))

    mj.estimate(option, 0, 1, method=mj.MUSE())
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    res = mj.estimate(option, 0, draws, method=mj.MUSE())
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
