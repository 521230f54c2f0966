"""Do the Greeks' intervals cover? On generated trades of every kind.

python bench/risk.py [FIRST END] [--record]
"""

import argparse
import time

import numpy as np
import page
import trades

import musejax as mj

DRAWS = 50_000
KEYS = 4  # A trade's Greeks miss together, so one key of each would say little.
HEADER = ["Trade", "Greek", "Reference", "Mean miss", "Standard error", "Remaining bias", "Covered"]
METHOD = f"""
`bench/trades.py` generates options, digitals, barriers, autocalls, convertibles, swings, swaptions,
callable bonds and baskets, under six models. Each gets {KEYS} keys of {DRAWS:,} draws at default
settings. The references are differences of closed forms, of induction on fine grids, or of
QuantLib's American engine. An interval is widened by its reference's own error. Each asset and each
pair counts once.
"""


def measure(seed):
    """A row for each entry of each Greek, and how many results warned."""
    trade = trades.generated(seed)
    references = trade.greeks()
    began = time.process_time()
    keys = range(seed, seed + 1000 * KEYS, 1000)
    runs = [mj.greeks(trade.option, x, DRAWS, which=list(references), progress=False) for x in keys]
    warnings = {text for found in runs for text in found.warnings}
    print(seed, trade.name, f"{time.process_time() - began:.0f} CPU s", *warnings, sep="  ")
    rows = []
    for name, reference in references.items():
        greeks = [getattr(found, name) for found in runs]
        numbers = np.array([
            np.broadcast_arrays(*reference, *x.interval(), x.value, x.stderr, x.remaining_bias)
            for x in greeks
        ])  # fmt: skip
        is_counted = np.tri(*numbers.shape[2:], dtype=bool) if name == "cross_gamma" else ...
        by_entry = numbers.T[is_counted].reshape(-1, *numbers.shape[1::-1])
        for truth, slack, low, high, value, stderr, bias in by_entry:
            covered = int(((low - slack <= truth) & (truth <= high + slack)).sum())
            errors = f"{np.median(stderr):.1e}", f"{np.median(bias):.1e}"
            miss = f"{np.mean(value - truth):+.1e}"
            rows.append([trade.name, name, f"{truth[0]:.6g}", miss, *errors, covered])
            print("   ", *rows[-1][1:], f"(reference within {slack[0]:.0e})", sep="  ", flush=True)
    return rows, sum(bool(found.warnings) for found in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs="*", default=[100, 148], metavar="FIRST END")
    parser.add_argument("--record", action="store_true", help="write it to docs/benchmarks.md")
    args = parser.parse_args()
    by_trade, warned = zip(*map(measure, range(*args.seeds)), strict=True)
    rows = [row for some in by_trade for row in some]
    covered, count = sum(row[-1] for row in rows), KEYS * len(rows)
    shares = np.array([[abs(float(x) / float(row[2])) for x in row[4:6]] for row in rows])
    figures = (
        f"On {len(by_trade)} trades, {covered} of {count:,} intervals cover, or "
        f"{covered / count:.1%}, and {sum(warned)} results warn. The median standard error is "
        f"{np.median(shares[:, 0]):.2%} of its Greek. `remaining_bias` is the larger of the two in "
        f"{(shares[:, 1] > shares[:, 0]).sum()} of {len(rows)} rows."
    )
    print(figures)
    if args.record:
        page.record("risk", "Greeks of generated trades", METHOD, figures, page.table(HEADER, rows))


if __name__ == "__main__":
    main()
