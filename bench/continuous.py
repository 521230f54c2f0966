"""Do intervals hold the value in continuous time, and how wide are they?

python bench/continuous.py [--count 40] [--seed 0] [--record]
"""

import argparse
import time

import diffusions
import numpy as np
import page

import musejax as mj

DRAWS = 100_000
HEADER = ["Option", "Reference", "Error", "Standard error", "Remaining bias", "Width", "Covers"]
METHOD = f"""
Generated European, Bermudan and American options are each priced with {DRAWS:,} draws and default
settings. The models are Heston's with a vol of vol up to 2, local vol with five kinks, CEV and a
short rate, the last two written as an `SDE`. The references are closed forms or finite differences,
in continuous time. A width is that of the whole 95% interval, with its `remaining_bias`, as a share
of the value.
"""


def measure(key, name, contract):
    began = time.process_time()
    res = mj.estimate(contract.option(), key, DRAWS, progress=False)
    seconds = time.process_time() - began
    truth = contract.truth()
    low, high = res.interval()
    covers, width = low <= truth <= high, (high - low) / truth
    figures = [f"{truth:.6f}", f"{res.value - truth:+.1e}"]
    figures += [f"{res.stderr:.1e}", f"{res.remaining_bias:.1e}", f"{width:.3%}"]
    row = [name, *figures, "yes" if covers else "no"]
    print(*row, res.bias, f"{seconds:.0f} CPU s", *res.warnings, sep="  ", flush=True)
    return row, covers, width, bool(res.warnings)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--record", action="store_true", help="write it to docs/benchmarks.md")
    args = parser.parse_args()
    cases = enumerate(diffusions.cases(args.seed, args.count))
    rows, covers, widths, warns = zip(*(measure(i, *case) for i, case in cases), strict=True)
    figures = (
        f"{sum(covers)} of {len(rows)} intervals cover, and {sum(warns)} results warn. The median "
        f"width is {np.median(widths):.3%}, and the largest {max(widths):.2%}."
    )
    print(figures)
    if args.record:
        page.record("continuous", "Continuous time", METHOD, figures, page.table(HEADER, rows))


if __name__ == "__main__":
    main()
