"""Measure speed beside the peers, check every answer, and write docs/benchmarks.md.

    python bench/run.py [part ...] [--record]

It needs Linux and idle cores, and the parts with peers need the `bench` extra. Each measurement has
a new process with no cache of compilations. Where JAX finds a GPU, musejax runs on it.

A part gives the title, the method and the figures of one section of the page.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

# This process only describes the card, and leaves its memory to the measurements.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import cases
import families
import numpy as np
import page
import published as field

HERE = Path(__file__).parent


def task(cores, name, *args):
    """What a function of `tasks.py` returns in a new process."""
    print(name, *args, file=sys.stderr, flush=True)
    return json.loads(cases.in_new_process(cores, HERE / "tasks.py", name, json.dumps(args)))


def device(repeats):
    command = [sys.executable, HERE / "this_device.py", "--keys", str(repeats)]
    _, _, figures = subprocess.check_output(command, text=True).strip().partition("\n\n")
    method = f"""
        `make bench` prints this table for the device that JAX finds. Figures are medians over
        {repeats} keys. A cold price is 100,000 draws in a new process on two cores, with fitting
        and compilation. The other columns leave those out, and use one core. Error² × seconds is
        the cost of a given accuracy, so less is better. Plain MUSE prices a geometric put at
        `r=0.6`. The noise loop only draws its normals, and so bounds any simulation's speed.
    """
    return "The device at hand", method, figures


def book(repeats):
    runs = [task(2, "book", key, 100) for key in range(repeats)]
    found = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
    method = f"""
        After one trade has compiled, `mj.book` prices 100 unlike puts and calls on 5 to 64 dates to
        0.01% of the spot, on two cores. QuantLib's finite differences take 200 steps and 200 points
        on one core, and two more runs for vega. Figures are medians over {repeats} keys.
    """
    rows = [
        ["musejax, values", f"{found['values']:.3f}"],
        ["musejax, with delta and vega", f"{found['Greeks']:.3f}"],
        ["QuantLib, with delta and vega", f"{found['QuantLib']:.3f}"],
    ]
    more = f"A vega's usual error is {found['vega']:.2g}. "
    more += f"The peak memory is {found['megabytes']:.0f} MB."
    return (
        "A book of options",
        method,
        f"{page.table(['Engine', 'Seconds a trade'], rows)}\n\n{more}",
    )


def greeks(repeats):
    runs = [task(2, "greeks_cost", key) for key in range(repeats)]
    ratio = statistics.median(run["greeks"] / run["price"] for run in runs)
    large = task(2, "heston_risk", 0)
    found = {name: f"{x:.3g} ± {error:.2g}" for name, (x, error) in large["figures"].items()}
    method = f"""
        Both jobs run on two cores. The first is a five-asset max-call with 100,000 draws, with its
        fit and without compilation, in the median over {repeats} keys. The second is one cold run
        of a basket put on five Heston assets, with 252 dates and 25,000 draws. That is the size of
        STAC-A2's baseline job. Its terms are not public, so this is not that benchmark.
    """
    figures = (
        f"- The max-call's deltas, vegas, rho and theta take {ratio:.1f} times as long as its "
        f"price. Each vega has an error of {runs[0]['vega']:.2g}.\n"
        f"- The Heston put takes {large['seconds']:.0f} s and {large['megabytes']:.0f} MB. "
        f"Each delta is {found['delta']}, each vega {found['vega']}, and each cross-gamma "
        f"{found['cross_gamma']}."
    )
    return "The cost of Greeks", method, figures


def recursion(repeats):
    rounds = 2 * repeats - 1
    rows = []
    for assets in 5, 100, 1000:
        found = task(1, "node_rates", assets, rounds)
        rates = [f"{found[name] / 1e6:.3g}" for name in ("python", "numba", "musejax")]
        rows.append([assets, *rates, f"{found['over_numba']:.1f}"])
    method = f"""
        These are millions of nodes a second on one core, for the paper's basket put at `r=0.6`,
        without compilation. The peers run the paper's recursion in float64. Figures are medians
        of {rounds} alternating rounds.
    """
    header = "Assets", "Python", "Numba", "musejax", "musejax / Numba"
    return "Plain MUSE against compiled scalar code", method, page.table(header, rows)


def regression(repeats):
    rows = []
    for payoff, option in ("basket-put", "Put, 5 assets"), ("max-call", "Max-call, 2 assets"):
        found = task(1, "per_digit", payoff, 20, repeats)
        for i, engine in enumerate(("musejax", "QuantLib", "StOpt")):
            values, errors, _ = np.array(found["rounds"])[:, i].T
            miss = f"{values.mean() - found['truth']:+.5f} ± {np.linalg.norm(errors) / repeats:.5f}"
            rows.append(
                [option, engine, miss, f"{found['costs'][i]:.1e}", f"{found['ratios'][i]:,.0f}"]
            )
    method = f"""
        Each engine runs on one core under {repeats} keys, with its fit and without compilation.
        QuantLib's is `MCAmericanBasketEngine`, and StOpt's is a cubic Hermite regression. Both have
        antithetic paths, and 20,000 for calibration. The references are the paper's 2.161 ± 0.004,
        and 13.9018 by quadrature. Most of the ratio comes from the guide's control variates.
    """
    header = "Option", "Engine", "Value - reference", "Error² × seconds", "Ratio"
    return "Guided MUSE against regression libraries", method, page.table(header, rows)


def published(repeats):
    rows = []
    for name in field.ROWS:
        found = task(2, "field_row", name)
        interval = "[{:g}, {:g}]".format(*found["published"]) if found["published"] else ""
        ours = f"{found['value']:.5f} ± {found['stderr']:.5f}"
        ours += " (warns)" * bool(found["warnings"])
        rows.append([name, interval, ours, f"{found['seconds']:.0f}"])
    method = """
        The 95% intervals are those of Becker, Cheridito and Jentzen, "Deep optimal stopping"
        (2019). The rough Bergomi put has Bayer, Pelizzari and Schoenmakers' bracket, whose lower
        end has a standard error of 0.0008. Each row is one cold run on two cores, to an interval
        ten times narrower, or five times for the notes. A number in a name counts the assets, or
        is Hurst's index. A note is negative where it is stated as its issuer's problem.
    """
    header = "Problem", "Published", "Here", "Seconds"
    return "Published problems", method, page.table(header, rows)


def first_prices(repeats):
    rows = []
    for name in families.ZOO:
        draws = 200_000 if name in ("convertible", "autocall", "game put") else 100_000
        found = task(2, "first_price", name, draws)
        miss = f"{found['value'] - found['truth']:+.1e} ± {found['stderr']:.1e}"
        miss += " (warns)" * bool(found["warned"])
        rows.append([name, f"{found['truth']:.7g}", miss, f"{found['seconds']:.0f}"])
    method = """
        Each row is one cold run on two cores, of 100,000 draws, or 200,000 for the last three.
        Heston's miss includes its discretisation. These problems belong to the zoo of
        `bench/zoo.py`, on which the library was tuned.
    """
    header = "Problem", "Reference", "Value - reference", "Seconds"
    return "Jumps, actions and term sheets", method, page.table(header, rows)


def scaling(repeats):
    jobs = [("plain", 5, 3, 10**7), ("plain", 5000, 3, 4000), ("plain", 5, 6, 100_000)]
    jobs += [("guided", 1, dates, 2**16) for dates in (50, 500)]
    jobs += [("guided", assets, 12, 2**16) for assets in (100, 1000)]
    rows = []
    for *job, draws in jobs:
        found = task(2, "scaling", *job, draws)
        rows.append([*job, f"{draws:,}", f"{found['seconds']:.1f}", f"{found['megabytes']:.0f}"])
    method = """
        Each row is one run of a put on two cores, with its fit and without compilation. With
        several assets the put is on their geometric mean. Plain MUSE has `r=0.6`.
    """
    header = "Method", "Assets", "Dates", "Draws", "Seconds", "Peak MB"
    return "Many assets and many dates", method, page.table(header, rows)


def american(repeats):
    runs = [task(2, "american_row", seed) for seed in range(20)]
    largest = max(abs(run["value"] / run["truth"] - 1) for run in runs)
    held = sum(abs(run["value"] - run["truth"]) <= 4 * run["stderr"] + run["bias"] for run in runs)
    seconds = [run["seconds"] for run in runs]
    method = """
        Twenty random puts and calls of a week to five years are each priced cold on two cores, to a
        standard error of 0.03% of the value. The reference is QuantLib's fixed-point engine.
    """
    figures = (
        f"The largest miss is {largest:.3%}, and {held} are within four standard errors plus "
        f"`remaining_bias`. They take {min(seconds):.0f} to {max(seconds):.0f} s, and "
        f"{sum(run['warned'] > 0 for run in runs)} warn."
    )
    return "American options", method, figures


PARTS = {
    part.__name__: part
    for part in (
        device,
        book,
        greeks,
        recursion,
        regression,
        published,
        first_prices,
        scaling,
        american,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all take over an hour")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--record", action="store_true", help="write the benchmarks page")
    args = parser.parse_args()
    for name in set(args.parts) - set(PARTS):
        parser.error(f"no part is named {name}: pass any of {', '.join(PARTS)}")
    for name in args.parts or PARTS:
        title, method, figures = PARTS[name](args.repeats)
        print(f"\n## {title}\n\n{figures}", flush=True)
        if args.record:
            page.record(name, title, method, figures)


if __name__ == "__main__":
    main()
