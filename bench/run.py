"""Run the speed benchmarks side by side, check their answers, and write a table and JSON.

    python bench/run.py [part ...]

It needs Linux, the `bench` extra and idle cores. Where JAX finds a GPU, musejax runs on it.
"""

import argparse
import contextlib
import datetime
import importlib.metadata
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CORES = sorted(os.sched_getaffinity(0))


def python(cores, *args):
    """The JSON that Python prints, confined to so many cores, with no cache of compilations."""
    unset = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"  # An install has its bytecode.
    env = {k: v for k, v in os.environ.items() if k not in unset}
    output = subprocess.check_output(
        [sys.executable, *args], env=env, preexec_fn=lambda: os.sched_setaffinity(0, CORES[:cores])
    )
    return json.loads(output)


def task(cores, name, *args):
    print(name, *args, end=" ", file=sys.stderr, flush=True)
    found = python(cores, HERE / "tasks.py", name, json.dumps(args))
    print({k: v for k, v in found.items() if isinstance(v, float)}, file=sys.stderr)
    return found


def markdown(header, rows):
    rule = "|---" * (header.count("|") + 1) + "|"
    return "\n".join([f"| {header} |", rule, *(f"| {' | '.join(row)} |" for row in rows)])


def nodes(repeats):
    found = [task(1, "node_rates", assets, 2 * repeats + 1) for assets in (5, 100, 1000)]
    rows = [
        [str(f["assets"]), *(f"{f[k] / 1e6:.3g}" for k in ("python", "numba", "musejax", "limit"))]
        + [f"{f['over_numba']:.1f}", f"{f['over_limit']:.0%}"]
        for f in found
    ]
    header = "Assets | Python | Numba | musejax | Limit | musejax / Numba | Share of the limit"
    return found, "Million nodes a second on one core:\n\n" + markdown(header, rows)


def digits(repeats):
    found = [task(1, "per_digit", payoff, 20, repeats) for payoff in ("basket-put", "max-call")]
    rows = []
    for f in found:
        for i, name in enumerate(("musejax", "QuantLib", "StOpt")):
            value, stderr, seconds = np.array(f["rounds"])[:, i].T
            error = f"{value.mean() - f['truth']:+.5f} ± {np.linalg.norm(stderr) / repeats:.5f}"
            cost, ratio = f"{f['costs'][i]:.1e}", f"{f['ratios'][i]:.0f}"
            rows.append([f["payoff"], name, f"{np.median(seconds):.0f}", error, cost, ratio])
    header = "Option | Engine | Seconds a run | Mean - reference | Error² × seconds | Ratio"
    return found, markdown(header, rows)


def cold(repeats):
    cache = tempfile.TemporaryDirectory()
    os.environ["XDG_CACHE_HOME"] = cache.name

    def price(cores, *flags):
        began, used = time.perf_counter(), _core_seconds()
        result = python(cores, "-m", "musejax", "price", "--json", *flags)
        if abs(result["value"] - 2.161) > 5 * np.hypot(result["stderr"], 0.004):
            raise SystemExit(f"wrong answer: {result['value']}")
        return result["seconds"], time.perf_counter() - began, _core_seconds() - used

    jobs = {
        "two cores, no cache": (2, "--no-cache"),
        "two cores, warm cache": (2,),
        "10^7 draws, one core, warm cache": (1, "--draws", "1e7", "--method", "muse", "--r", "0.6"),
    }
    price(2)
    price(1, "--draws", "1e4", "--method", "muse", "--r", "0.6")
    found = {name: [price(*job) for _ in range(repeats)] for name, job in jobs.items()}
    rows = [
        [name, *(f"{statistics.median(column):.1f}" for column in zip(*runs, strict=True))]
        for name, runs in found.items()
    ]
    header = "`musejax price` | Compiling and drawing, s | Whole command, s | Its core-seconds"
    return found, markdown(header, rows)


def book(repeats):
    small = (
        "import time; began = time.perf_counter(); import jax, jax.numpy as jnp; "
        "jax.lax.scan(lambda x, y: (x + y, y), 0.0, jnp.ones(9))[0].item(); "
        "print(time.perf_counter() - began)"
    )
    found = [
        {"jax": python(2, "-c", small)} | task(2, "book", key, 100 // repeats)
        for key in range(repeats)
    ]
    rows = [[f"{statistics.median(f[name] for f in found):.2f}" for name in found[0]]]
    header = "Import JAX, compile a scan | A first put | Six more | Each trade of a book"
    return found, "Seconds:\n\n" + markdown(header, rows)


def first(repeats):
    from families import ZOO

    sheets = "convertible", "autocall", "game put"
    found = [task(2, "first_price", name, 10**5 * (1 + (name in sheets))) for name in ZOO]
    rows = [
        [f["name"], f"{f['truth']:.7g}", f"{f['value'] - f['truth']:+.1e}", f"{f['stderr']:.1e}"]
        + [f"{f['seconds']:.0f}", f"{f['megabytes']:.0f}", str(f["warned"])]
        for f in found
    ]
    header = "Problem | Reference | Miss | Standard error | Seconds | Peak MB | Warned"
    return found, markdown(header, rows)


def research(repeats):
    sizes = (10**4, 200), (10**5, 200), (10**6, 20), (10**7, 5)
    nested = [task(2, "nested_row", *size) for size in sizes]
    sweeps = {"one call": task(2, "sweep", True), "a loop": task(2, "sweep", False)}
    rows = [
        [f"{f['n']:,}", str(f["keys"]), f"{f['covered']:.1%}"]
        + [f"{f[name]:.1e}" for name in ("stderr", "ours", "theirs")]
        for f in nested
    ]
    times = [
        [name, f"{f['seconds']:.1f}", f"{f['miss']:.1e}", f"{f['megabytes']:.0f}"]
        for name, f in sweeps.items()
    ]
    return {"nested": nested, "sweeps": sweeps}, (
        markdown("Draws | Runs | Covered | Standard error | RMS error | Nested Monte Carlo's", rows)
        + "\n\n"
        + markdown("Sweep | Seconds | Largest miss | Peak MB", times)
    )


def field(repeats):
    from published import ROWS

    found, rows = [task(2, "field_row", name) for name in ROWS], []
    for f in found:
        low, high = f["published"] or (np.nan, np.nan)
        rows.append(
            [f["name"], f"[{low:g}, {high:g}]", f"{f['value']:.5f} ± {f['stderr']:.5f}"]
            + [
                f"{(high - low) / (3.92 * f['stderr']):.1f}",
                f"{f['stderr'] / f['rule_stderr']:.2f}",
            ]
            + [f"{f['seconds']:.0f}", f"{f['megabytes']:.0f}", str(len(f["warnings"]))]
        )
    header = "Problem | Published | Ours | Narrower | Over the rule's | Seconds | Peak MB | Warned"
    return found, markdown(header, rows)


def scaling(repeats):
    jobs = [("plain", 5, 3, 10**6), ("plain", 5, 3, 10**7), ("plain", 100, 3, 200_000)]
    jobs += [("plain", 1000, 3, 20_000), ("plain", 5000, 3, 4000), ("plain", 5, 6, 100_000)]
    jobs += [("guided", 1, dates, 2**16) for dates in (50, 500)]
    jobs += [("guided", assets, 12, 2**16) for assets in (100, 1000)]
    found = [task(2, "scaling", *job) for job in jobs]
    rows = [
        [f["method"], str(f["assets"]), str(f["dates"]), f"{f['n']:,}"]
        + [f"{f['nodes'] / f['n']:.0f}", f"{f['seconds']:.1f}", f"{f['compile']:.1f}"]
        + [f"{f['megabytes']:.0f}"]
        for f in found
    ]
    header = "Method | Assets | Dates | Draws | Nodes a draw | Seconds | Compile, s | Peak MB"
    return found, markdown(header, rows)


def host(repeats):
    rates = [task(1, "rates", assets) for assets in (5, 100, 1000)]
    with tempfile.TemporaryDirectory() as folder:
        task(2, "start_elsewhere", path := f"{folder}/run.json")
        resumed, fresh = task(2, "go_on", path), task(2, "go_on")
    fit = task(2, "beside_busy_cores")
    rows = [[str(f["assets"]), f"{f['values']:.1e}", f"{f['greeks']:.1e}"] for f in rates]
    seconds, memory = (resumed[name] / fresh[name] for name in ("seconds", "megabytes"))
    return {"rates": rates, "resumed": resumed, "fresh": fresh, "fit": fit}, (
        markdown("Assets | Values, draws a second | Delta and gamma", rows)
        + f"\n\nAn accelerator's checkpoint takes {seconds:.2f} times a fresh run's time, and "
        f"{memory:.2f} times its memory. A fit beside two busy processes takes "
        f"{fit['busy'] / fit['quiet']:.1f} times as long."
    )


def american(repeats):
    found = [task(2, "american_row", seed) for seed in range(20)]
    value, stderr, bias, truth, seconds, warned = np.array([[*f.values()] for f in found]).T
    off = np.abs(value - truth)
    return found, (
        f"{np.sum(off <= 4 * stderr + 3e-4 * truth)} of 20 are within 4 standard errors plus "
        f"0.03%, and {np.sum(off <= 4 * stderr + bias)} within 4 plus `remaining_bias`. The "
        f"largest miss is {max(off / truth):.4%}. They take {min(seconds):.0f} to "
        f"{max(seconds):.0f} s, and {np.sum(warned > 0)} warn."
    )


def actions(repeats):
    goals = (1, 5, {"tol": 0.002}), (1, 25, {"tol": 0.01}), (5, 5, {"n": 30_000})
    swings = [task(2, "swing_row", *job) for job in goals]
    sizes = [task(2, "nodes_a_draw", *job) for job in ((20, 3), (200, 3), (20, 13))]
    rows = [
        [str(f["assets"]), str(f["rights"]), f"{f['value']:.4f} ± {f['stderr']:.4f}"]
        + [f"{f['seconds']:.0f}", f"{f['megabytes']:.0f}", str(f["warned"])]
        for f in swings
    ]
    costs = [[str(f["stages"]), str(f["actions"]), f"{f['nodes']:.0f}"] for f in sizes]
    return {"swings": swings, "sizes": sizes}, (
        markdown("Assets | Rights | Value | Seconds | Peak MB | Warned", rows)
        + "\n\n"
        + markdown("Stages | Actions | Nodes a draw", costs)
    )


def deadlines(repeats):
    found = [task(2, "deadline", assets, 400, 10) for assets in (1, 5)]
    rows = [
        [str(f["assets"]), f"{f['seconds']:.1f}", f"{f['miss']:+.5f} ± {f['stderr']:.5f}"]
        + [str(f["warned"])]
        for f in found
    ]
    return found, markdown("Assets | Seconds | Value - reference | Warned", rows)


def chains(repeats):
    from quotes import CHAINS

    found = [
        task(2, "chain_row", name, n)
        for name, n in zip(CHAINS, (10**5, 20_000, 10**5), strict=True)
    ]
    rows = [
        [
            f["name"],
            f"{f['draws']:,}",
            f"{f['apart']:.1f}",
            f"{f['chain']:.1f}",
            f"{f['chain'] / f['apart']:.2f}",
        ]
        + [f"{f['errors']:.2f} ({f['worst']:.2f})"]
        for f in found
    ]
    header = "Option | Draws | 20 calls, s | The chain, s | Ratio | Errors' ratio: median (largest)"
    return found, markdown(header, rows)


def devices(repeats):
    import devices as study

    found = study.run("full")
    return found, study.table(found)


PARTS = {
    part.__name__: part
    for part in (
        nodes,
        digits,
        cold,
        book,
        first,
        research,
        field,
        scaling,
        host,
        deadlines,
        american,
        chains,
        actions,
        devices,
    )
}


def _core_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def machine():
    cpu = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
    ask = "import jax, json; print(json.dumps(jax.devices()[0].device_kind))"
    packages = ("musejax", "jax", "jaxlib", "numpy", "numba", "QuantLib", "pystopt")
    return {
        "date": datetime.date.today().isoformat(),
        "cpu": cpu[0].split(": ")[1] if cpu else platform.machine(),
        "cores": len(CORES),
        "device": python(1, "-c", ask),
        "python": platform.python_version(),
    } | {name: importlib.metadata.version(name) for name in packages}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--out", type=Path, default=HERE / "results/speed.json")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no part is named {unknown.pop()}")
    here, results = machine(), {}
    with contextlib.suppress(FileNotFoundError):
        results = json.loads(args.out.read_text())  # Parts that are not run again stay.
    print(", ".join(f"{name} {value}" for name, value in here.items()))
    for name in args.parts or PARTS:
        figures, table = PARTS[name](args.repeats)
        print(f"\n## {name}\n\n{table}", flush=True)
        results[name] = {"machine": here, "figures": figures}
        args.out.parent.mkdir(exist_ok=True)
        args.out.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
