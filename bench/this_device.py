"""How fast musejax is on the device at hand, beside two peers. Every value is checked.

    python bench/this_device.py [--keys 3] [--seconds 2] [--out figures.json]

Figures are medians over keys. On a GPU, CuPy adds the CUDA peer. Nothing else needs installing.
"""

import argparse
import functools
import importlib.util
import json
import os
import statistics
import tempfile
from pathlib import Path

# The peer and the cold runs need some of the card too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import cases
import cuda_peer
import jax
import noise_loop
from cases import check, timed

import musejax as mj

# The last two lie within the intervals of Becker, Cheridito and Jentzen (2019).
GUIDED = {
    "put, 50 dates": lambda: cases.put(50),
    "max-call, 2 assets": cases.two_asset_max_call,
    "max-call, 5 assets": lambda: cases.Case(cases.max_call(5), 26.156, 0.005),
    "max-call, 100 assets": lambda: cases.Case(cases.max_call(100), 83.61, 0.07),
}
COLD = "put, 50 dates", "max-call, 5 assets"  # a grid, and a network
HOST_CORES = 2  # of a cold run, as in Colab
PEER_BIAS = 0.02  # at most, of the CUDA peer's rule


def first_price(name, key):
    case = GUIDED[name]()
    jax.devices()  # Starting the device is part of any program.
    result, seconds = timed(mj.estimate, case.option, int(key), 100_000, progress=False)
    check(result.value, result.stderr, case.truth, case.stderr)
    return seconds


def cold(name, key):
    """Seconds for 100,000 draws in a new process with no cache, after its imports."""
    return float(cases.in_new_process(HOST_CORES, __file__, "--first", name, str(key)))


def lasting(seconds, run, size):
    """A size at which `run(key, size)` takes about so long. The first call compiles."""
    run(0, size)
    while (taken := timed(run, 0, size)[1]) < seconds / 4:
        size *= 4
    return max(round(size * seconds / taken), 1)


def share_in_kernels(run):
    """Of its time, in which a GPU runs a kernel. A CPU has no such figure."""
    if jax.default_backend() != "gpu":
        return None
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            _, seconds = timed(run)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    card = profile.find_plane_with_name("/device:GPU:0")
    events = [event for line in card.lines if "Stream" in line.name for event in line.events]
    spans = [(x.start_ns, x.start_ns + x.duration_ns) for x in events if "Memcpy" not in x.name]
    busy = reached = 0
    for start, end in sorted(spans):
        busy += max(end - max(start, reached), 0)
        reached = max(end, reached)
    return busy / 1e9 / seconds


def measured(run, size, args):
    """`run(key, size)` gives a standard error and nodes."""
    size = lasting(args.seconds, run, size)
    rounds = [timed(run, key, size) for key in range(1, args.keys + 1)]
    return size, {
        "nodes a second": statistics.median(nodes / taken for (_, nodes), taken in rounds),
        "error² × seconds": statistics.median(error**2 * taken for (error, _), taken in rounds),
    }


def drawn(case, method, args):
    def run(key, n):
        result = mj.estimate(case.option, key, n, method=method, devices=1, progress=False)
        check(result.value, result.stderr, case.truth, case.stderr)
        errors.append(result.stderr * n**0.5)
        return result.stderr, result.nodes

    errors = []
    n, figures = measured(run, 2**14, args)
    figures["deviation of a draw"] = statistics.median(errors[-args.keys :])
    return figures | {"in kernels": share_in_kernels(functools.partial(run, 0, n))}


def plain(assets, args):
    case, method = cases.geometric_put(assets), mj.MUSE(r=0.6)
    lanes, tiles = method.lanes(case.option), 64

    def loop(key, calls):
        for call in range(calls):
            mean = noise_loop.limit(assets, lanes, tiles, key * calls + call)
            check(mean, 3e-4, noise_loop.MEAN)
        return 0, calls * lanes * tiles

    ours, limit = drawn(case, method, args), measured(loop, 1, args)[1]["nodes a second"]
    ours["beside the peer"] = f"{ours['nodes a second'] / limit:.0%} of its nodes"
    return {f"plain, {assets:,} assets": ours, f"noise loop, {assets:,}": {"nodes a second": limit}}


def guided(name, args):
    """Its fit is apart, as the CUDA peer's is."""
    case = GUIDED[name]()
    return drawn(case, mj.Guided(guide=mj.fit_guide(case.option, 0, progress=False)), args)


def cuda(args):
    case, follow = cases.two_asset_max_call(), cuda_peer.compiled()

    def run(key, pairs):
        value, stderr, nodes = follow(key, pairs)
        check(value, stderr, case.truth - PEER_BIAS / 2, PEER_BIAS / 10)
        return stderr, nodes

    return measured(run, 16, args)[1]


def table(rows):
    forms = {
        "cold seconds": "{:.1f}".format,
        "nodes a second": lambda x: f"{x / 1e6:,.{0 if x > 1e8 else 2}f} M",
        "deviation of a draw": "{:.3g}".format,
        "error² × seconds": "{:.1e}".format,
        "in kernels": "{:.0%}".format,
        "beside the peer": str,
    }
    forms = {x: form for x, form in forms.items() if any(row.get(x) for row in rows.values())}
    lines = [["Job", *map(str.capitalize, forms)], ["---"] * (len(forms) + 1)]
    for name, row in rows.items():
        lines.append([name, *(form(row[x]) if row.get(x) else "" for x, form in forms.items())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=2, help="of each timed run")
    parser.add_argument("--out", type=Path, help="a JSON file for the figures")
    parser.add_argument("--first", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.first:
        return print(first_price(*args.first))
    firsts = {name: statistics.median(cold(name, key) for key in range(args.keys)) for name in COLD}
    rows = {name: {"cold seconds": firsts.get(name)} | guided(name, args) for name in GUIDED}
    if jax.default_backend() == "gpu" and importlib.util.find_spec("cupy"):
        ours, peer = rows["max-call, 2 assets"], cuda(args)
        ratio = peer["error² × seconds"] / ours["error² × seconds"]
        ours["beside the peer"] = f"{ratio:.0f} times sooner"
        rows["CUDA peer, 2 assets"] = peer
    for assets in 5, 100, 1000:
        rows |= plain(assets, args)
    device = f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, musejax {mj.__version__}"
    print(f"{device}\n\n{table(rows)}")
    if args.out:
        args.out.write_text(json.dumps({"device": device, "rows": rows}, indent=1) + "\n")


if __name__ == "__main__":
    main()
