"""Does each heuristic of the guides pay? Turn it off, and price the same contracts again.

    python bench/ablations.py               # all of them
    python bench/ablations.py early far     # those whose names have these words

A contract's cost is its squared standard error times its nodes, in the mean over keys. A row gives
the cost with the heuristic off over that with it on: the geometric mean, and the worst contract.
"""

import argparse
import contextlib
import multiprocessing
import os
from unittest import mock

import jax
import numpy as np
import zoo

import musejax as mj
from musejax._base import compile
from musejax._guides.tuning import Drifts, Learning, Plans, Shrinking, Stakes

# The first of these change compiled code.
COMPILED = {
    "shrinking small losses": (Shrinking, {"MOST": 0.0}),
    "early nodes leave some budget": (Stakes, {"EARLY_SHARE": 1e9}),
    "held-out choice of the ridge": (Learning, {"RIDGES": (3e-4,) * 3}),
    "least squares near the boundary": (Learning, {"ELSEWHERE": 1e3}),
}
HEURISTICS = COMPILED | {
    "drifts for a high kurtosis": (Drifts, {"KURTOSIS": np.inf}),
    "no controls on rare paths": (Drifts, {"CONTROLS_GAIN": 0}),
    "more children for a blunt guide": (Plans, {"SHARP": np.inf}),
    "more children for noisy audits": (Plans, {"RESERVE": 0}),
    "rates made up for": (Plans, {"MOST_MADE_UP": 1}),
    "smaller lumps": (Plans, {"LUMPS": 0}),
    "a cap on nested budgets": (Plans, {"SPARE": 1e9}),
    "far audits": (Plans, {"FAR_SHARE": 0}),
}
CONTRACTS = [
    *("put at the money", "put, far", "no floor: put, zero rate", "no floor: put, far"),
    *("no floor: call", "call, far", "digital put", "call, spot 10,000"),
    *("min-put, 2 assets", "own spread, 2 assets", "geometric put, 5, far"),
]


def measure(job):
    """Each heuristic's cost and warnings on a group of contracts, which share compiled code."""
    contracts, names, keys = job
    options = [(zoo.ZOO.get(c) or zoo.random_contract(c)[1]).option() for c in contracts]
    found = {}
    for name in [None, *sorted(names, key=COMPILED.__contains__)]:
        if name in COMPILED:
            compile._program.cache_clear()
            jax.clear_caches()
        record, changes = HEURISTICS.get(name, (None, None))
        with mock.patch.multiple(record, **changes) if name else contextlib.nullcontext():
            for contract, option in zip(contracts, options, strict=True):
                runs = [mj.estimate(option, key, 100_000, progress=False) for key in range(keys)]
                cost = np.mean([r.stderr**2 * r.nodes for r in runs])
                found[name, contract] = cost, sum(bool(r.warnings) for r in runs)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--random", type=int, nargs=2, default=(900, 906), metavar=("FIRST", "END"))
    args = parser.parse_args()
    names = [n for n in HEURISTICS if not args.words or any(word in n for word in args.words)]
    contracts, cores = [*CONTRACTS, *range(*args.random)], len(os.sched_getaffinity(0))
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        parts = pool.map(measure, [(contracts[i::cores], names, args.keys) for i in range(cores)])
    found = {case: figures for part in parts for case, figures in part.items()}
    print("| Turned off | Cost | Worst | On | More warnings |\n|---|---|---|---|---|")
    for name in names:
        off, on = (np.array([found[n, c] for c in contracts]).T for n in (name, None))
        ratios = off[0] / on[0]
        print(
            f"| {name} | {np.exp(np.log(ratios).mean()):.2f} | {ratios.max():.2f} "
            f"| {contracts[ratios.argmax()]} | {(off[1] - on[1]).sum():+.0f} |"
        )


if __name__ == "__main__":
    main()
