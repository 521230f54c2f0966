"""Do guided error bars hold? Refit the guide under many seeds, and count the intervals that cover.

    python bench/error_bars.py

Every seed is a row of bench/results/error_bars.csv. A run that was cut short goes on from there.
"""

import argparse
import csv
import multiprocessing
import os
from pathlib import Path

import numpy as np

DRAWS = 131_072
NAMES = ("put, 3 dates", "max-call, 2 assets", "put, 50 dates", "geometric put, 20 assets")
COLUMNS = ("case", "seed", "truth", "value", "stderr", "covered", "corrections", "warned")


def one_seed(seed):
    import cases

    import musejax as mj

    put = cases.put(3, 100.0, 100.0, 0.05, years=3)
    four = put, cases.two_asset_max_call(), cases.put(50), cases.geometric_put(20, dates=12)
    rows = []
    for name, case in zip(NAMES, four, strict=True):
        result = mj.estimate(case.option, seed, DRAWS, method=mj.Guided(), progress=False)
        low, high = result.interval(0.95)
        numbers = f"{case.truth:.6f}", f"{result.value:.6f}", f"{result.stderr:.3e}"
        covered, warned = int(low <= case.truth <= high), int(bool(result.warnings))
        rows.append((name, seed, *numbers, covered, result.corrections, warned))
    return rows


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def table(rows):
    print("| Case | Seeds | Covered | Median error | 95th percentile / median | Largest / median "
          "| Mean of all seeds - truth | Warned |\n" + "|---" * 8 + "|")  # fmt: skip
    for name in NAMES:
        mine = [[float(row[c]) for c in COLUMNS[2:]] for row in rows if row["case"] == name]
        truth, value, stderr, covered, _, warned = np.array(mine).T
        median, pooled = np.median(stderr), np.linalg.norm(stderr) / stderr.size
        print(
            f"| {name} | {stderr.size} | {covered.mean():.1%} | {median:.1e} "
            f"| {np.percentile(stderr, 95) / median:.2f} | {stderr.max() / median:.1f} "
            f"| {np.mean(value - truth):+.6f} ± {pooled:.6f} | {warned.sum():.0f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument(
        "--out", type=Path, default=Path(__file__).parent / "results/error_bars.csv"
    )
    args = parser.parse_args()
    args.out.parent.mkdir(exist_ok=True)
    if not args.out.exists():
        args.out.write_text(",".join(COLUMNS) + "\n")
    seeds = sorted(set(range(args.seeds)) - {int(row["seed"]) for row in read(args.out)})
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The processes already fill the cores.
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for rows in pool.imap(one_seed, seeds):
            with args.out.open("a", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(rows)
    table(read(args.out))


if __name__ == "__main__":
    main()
