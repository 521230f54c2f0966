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
HEADER = ["Trade", "Greek", "Reference", "Miss", "Standard error", "Remaining bias", "Covers"]
METHOD = f"""
`bench/trades.py` generates options, digitals, barriers, autocalls, convertibles, swings, swaptions,
callable bonds and baskets, under six models. Each gets {DRAWS:,} draws at default settings. The
references are differences of closed forms, of induction on fine grids, or of QuantLib's American
engine. An interval is widened by its reference's own error. Each asset and each pair counts once.
"""


def measure(seed):
    """A row for each entry of each Greek, and whether the result warned."""
    trade = trades.generated(seed)
    references = trade.greeks()
    began = time.process_time()
    found = mj.greeks(trade.option, seed, DRAWS, which=list(references), progress=False)
    print(seed, trade.name, f"{time.process_time() - began:.0f} CPU s", *found.warnings, sep="  ")
    rows = []
    for name, (truth, slack) in references.items():
        greek = getattr(found, name)
        numbers = np.broadcast_arrays(truth, slack, *greek.interval(), *vars(greek).values())
        is_counted = np.tri(*numbers[0].shape, dtype=bool) if name == "cross_gamma" else ...
        each = (x[is_counted].ravel() for x in numbers)
        for truth, slack, low, high, value, stderr, _, bias in zip(*each, strict=True):
            covers = "yes" if low - slack <= truth <= high + slack else "no"
            figures = f"{truth:.6g}", f"{value - truth:+.1e}", f"{stderr:.1e}", f"{bias:.1e}"
            rows.append([trade.name, name, *figures, covers])
            print("   ", *rows[-1][1:], f"(reference within {slack:.0e})", sep="  ", flush=True)
    return rows, bool(found.warnings)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", type=int, nargs="*", default=[100, 148], metavar="FIRST END")
    parser.add_argument("--record", action="store_true", help="write it to docs/benchmarks.md")
    args = parser.parse_args()
    by_trade, warned = zip(*map(measure, range(*args.seeds)), strict=True)
    rows = [row for some in by_trade for row in some]
    covered = sum(row[-1] == "yes" for row in rows)
    shares = np.array([[abs(float(x) / float(row[2])) for x in row[4:6]] for row in rows])
    figures = (
        f"On {len(by_trade)} trades, {covered} of {len(rows)} intervals cover, or "
        f"{covered / len(rows):.1%}, and {sum(warned)} results warn. The median standard error is "
        f"{np.median(shares[:, 0]):.2%} of its Greek. `remaining_bias` is the larger of the two in "
        f"{(shares[:, 1] > shares[:, 0]).sum()} rows."
    )
    print(figures)
    if args.record:
        page.record("risk", "Greeks of generated trades", METHOD, figures, page.table(HEADER, rows))


if __name__ == "__main__":
    main()
