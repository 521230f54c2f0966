"""Does each heuristic of the guides pay? Turn it off, and price generated contracts again.

    python bench/ablations.py                     # writes bench/results/ablations.md
    python bench/ablations.py --log runs.jsonl    # keeps each run, and goes on from those there

Nothing was tuned to these contracts. Those of a group share their compiled programs.
"""

import argparse
import contextlib
import itertools
import json
import pathlib
import re
from unittest import mock

import jax
import numpy as np
import page
import zoo

import musejax as mj
from musejax._base import compile
from musejax._guides.tuning import Drifts, Learning, Plans, Risks, Rounds, Shrinking

# Each is turned off by these values. Those of the pilot change only a guide's numbers.
OF_THE_PILOT = {
    "drifts for a high kurtosis": (Drifts, {"KURTOSIS": np.inf}),
    "no controls on rare paths": (Drifts, {"CONTROLS_GAIN": 0}),
    "raising rates for paths that saturate": (Plans, {"MOST_RAISED": 1}),
    "more nested audits for a poorer guide": (Plans, {"NESTED": 0}),
    "far audits": (Plans, {"FAR_SHARE": 0}),
}
OF_THE_NETWORK = {
    "least squares near the boundary": (Learning, {"ELSEWHERE": 1e3}),
}
OF_THE_DRAWS = {
    "shrinking small losses": (Shrinking, {"STEEPNESS": 0.0}),
    "stopping where the decision is clear": (Rounds, {"LEAST_DOUBT": 1.0}),
    "early nodes leave some budget": (Risks, {"EARLY_SHARE": 1e9}),
}
HEURISTICS = OF_THE_PILOT | OF_THE_NETWORK | OF_THE_DRAWS
ALL_ON = ""
FIRST_SEED = 36_000


def generated(count, pattern, out_of_the_money=-np.inf):
    """The first options of the zoo's generator whose descriptions match this pattern."""
    contracts = map(zoo.random_contract, itertools.count(FIRST_SEED))
    matching = (x for x in contracts if re.fullmatch(pattern, x[0]))
    if out_of_the_money > -np.inf:
        matching = (x for x in matching if deviations(x[0]) > out_of_the_money)
    return {name: contract.option() for name, contract in itertools.islice(matching, count)}


def deviations(put):
    """From a put's spot down to its strike, by its description."""
    spot, strike, _, _, vol, _, years = map(float, put.split()[1:])
    return np.log(spot / strike) / (vol * years**0.5)


def baskets(count, payoff, assets, dates, spot):
    """Options on too many assets for a grid, with a strike of 100 and spots in this range."""
    options = {}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        random = np.random.default_rng([seed, assets])
        spots = random.uniform(*spot) * random.uniform(0.9, 1.1, assets)
        vols = random.uniform(0.1, 0.4, assets)
        rate, dividend, corr, years = random.uniform([0, 0, 0, 0.3], [0.08, 0.1, 0.7, 3])
        model = mj.GBM(spots, vols, rate, dividend, corr)
        option = mj.bermudan(model, payoff(100), zoo.even(dates, years))
        options[f"{payoff.__name__} on {assets} assets, seed {seed}"] = option
    return options


def groups():
    """Each is its options by name, the heuristics that can act on them, and the draws of a run."""
    puts = r"Put( \S+){5} 50 \S+"
    on_grids = OF_THE_PILOT | OF_THE_DRAWS
    yield generated(12, puts), on_grids, 100_000
    yield baskets(5, mj.MaxCall, 5, 6, (55, 115)), HEURISTICS, 25_000
    yield generated(6, r"call by cases( \S+){5} 24 \S+"), on_grids, 100_000
    yield generated(12, puts, out_of_the_money=2), list(OF_THE_PILOT)[:2], 100_000
    yield baskets(4, mj.GeometricPut, 5, 3, (170, 300)), list(OF_THE_PILOT)[:2], 25_000


@contextlib.contextmanager
def turned_off(name):
    if name == ALL_ON:
        yield
        return
    record, changes = HEURISTICS[name]
    if name not in OF_THE_PILOT:
        compile._program.cache_clear()
        jax.clear_caches()
    with mock.patch.multiple(record, **changes):
        yield


def measure(options, heuristics, draws, keys):
    """Yields a record for each heuristic and each option. It has no runs where nothing changes."""
    usual = {}
    for heuristic in [ALL_ON, *heuristics]:
        with turned_off(heuristic):
            for name, option in options.items():
                guide = mj.fit_guide(option, 0, progress=False)
                numbers = jax.tree.leaves(guide)
                is_same = all(map(np.array_equal, numbers, usual.setdefault(name, numbers)))
                runs = (
                    []
                    if is_same and heuristic in OF_THE_PILOT
                    else priced(option, guide, draws, keys)
                )
                yield {"off": heuristic, "contract": name, "runs": runs}
    compile._program.cache_clear()
    jax.clear_caches()


def priced(option, guide, draws, keys):
    """The value, the error, the nodes and whether it warned, for each key."""
    method = mj.Guided(guide=guide)
    results = [
        mj.estimate(option, key, draws, method=method, progress=False) for key in range(keys)
    ]
    return [[r.value, r.stderr, r.nodes, bool(r.warnings)] for r in results]


def figures(runs):
    """The cost, the largest error over the median, and the runs that warned."""
    _, errors, nodes, warned = np.array(runs, float).T
    return np.median(errors**2 * nodes), errors.max() / np.median(errors), warned.sum()


def report(records):
    usual = {r["contract"]: figures(r["runs"]) for r in records if r["off"] == ALL_ON}
    rows = []
    for heuristic in HEURISTICS:
        changed = [r for r in records if r["off"] == heuristic and r["runs"]]
        if not changed:
            rows.append([heuristic, 0, *[""] * 4])
            continue
        off = np.array([figures(r["runs"]) for r in changed]).T
        on = np.array([usual[r["contract"]] for r in changed]).T
        ratios = off[0] / on[0]
        costs = [f"{x:.3g}" for x in (np.exp(np.log(ratios).mean()), ratios.max())]
        tails = f"{off[1].max():.1f} / {on[1].max():.1f}", f"{off[2].sum():.0f} / {on[2].sum():.0f}"
        rows.append([heuristic, len(changed), *costs, *tails])
    method = f"""Each heuristic of the guides is turned off in turn, on {len(usual)} generated
        contracts that nothing was tuned to. Each has one guide and {len(records[0]["runs"])} keys
        of 100,000 draws, or 25,000 where the guide is a network. A contract's cost is its squared
        standard error times its nodes, in the median over keys. Costs are with the heuristic off,
        over those with it on, where it acts. The last two columns give off / on."""
    header = ["Turned off", "Contracts", "Cost, geometric mean", "Highest cost"]
    header += ["Largest error over the median", "Runs that warned"]
    page.record("ablations", "Do the heuristics pay?", method, page.table(header, rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keys", type=int, default=6)
    parser.add_argument("--log", type=pathlib.Path)
    args = parser.parse_args()
    lines = args.log.read_text().splitlines() if args.log and args.log.exists() else []
    records = [json.loads(line) for line in lines]
    for options, heuristics, draws in groups():
        done = {r["contract"] for r in records}
        options = {name: option for name, option in options.items() if name not in done}
        for record in measure(options, heuristics, draws, args.keys):
            records.append(record)
            if args.log:
                with args.log.open("a") as log:
                    print(json.dumps(record), file=log)
    report(records)


if __name__ == "__main__":
    main()
