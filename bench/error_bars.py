"""Do guided error bars hold? Price each contract under many keys, refitting the guide for each.

    python bench/error_bars.py                  # the zoo
    python bench/error_bars.py far digital      # those with these words, or of `families.HARD`
    python bench/error_bars.py --random 2000 2060    # generated problems, by their seeds

A contract holds if its largest standard error is under 3 times the median, the median is under 3
times the rule's own, and at most one run in ten warns.
"""

import argparse
import multiprocessing
import os

import families
import numpy as np
import page
import zoo

import musejax as mj

NAMED = zoo.ZOO | families.HARD
HEADER = (
    "| Contract | Value | Median error | Largest / median | Median / rule's | Warned | Covered "
    "| Mean miss, in errors | Nodes a draw | Holds |"
)


def measure(job):
    """A row of the table, whether the contract holds, and how many intervals covered."""
    which, keys, draws = job
    name, contract = (which, NAMED[which]) if which in NAMED else zoo.random_contract(which)
    option, truth = contract.option(), contract.truth()
    runs = [mj.estimate(option, key, draws, progress=False) for key in keys]
    value, stderr, rule = np.array([[r.value, r.stderr, r.rule.stderr] for r in runs]).T
    slack = [(r.remaining_bias or 0) + contract.slack for r in runs]  # These widen the intervals.
    ends = np.array([r.interval() for r in runs]) + np.outer(slack, [-1, 1])
    covered = int(((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum())
    warned, median = sum(bool(r.warnings) for r in runs), np.median(stderr)
    largest, over_rule = stderr.max() / median, median / np.median(rule)
    holds = largest < 3 and over_rule < 3 and warned <= len(runs) / 10
    row = (
        f"| {name} | {truth:.7g} | {median:.1e} | {largest:.2f} | {over_rule:.2f} | {warned} "
        f"| {covered} | {np.mean(value - truth) / median:+.2f} "
        f"| {np.mean([r.nodes for r in runs]) / draws:.0f} | {'yes' if holds else '**no**'} |"
    )
    return row, holds, covered


def _pin(cores):
    os.sched_setaffinity(0, [cores.get()])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--random", type=int, nargs=2, metavar=("FIRST", "END"))
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--first-key", type=int, default=0)
    parser.add_argument("--draws", type=int, default=100_000)
    parser.add_argument("--record", action="store_true", help="write the benchmarks page")
    args = parser.parse_args()
    if args.record and args.words:
        parser.error("--record takes the whole zoo, or --random")
    named = [n for n in NAMED if any(word in n for word in args.words)] if args.words else zoo.ZOO
    contracts = range(*args.random) if args.random else named
    # Contracts share no keys, or their intervals would miss together.
    firsts = args.first_key + args.keys * np.arange(len(contracts))
    jobs = [
        (c, range(k, k + args.keys), args.draws) for c, k in zip(contracts, firsts, strict=True)
    ]

    lines, found = [HEADER, "|---" * (HEADER.count("|") - 1) + "|"], []
    print(*lines, sep="\n")
    context, cores = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    free = context.SimpleQueue()
    for core in cores:
        free.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The processes already fill the cores.
    with context.Pool(len(cores), _pin, [free]) as pool:
        for row, *counts in pool.imap(measure, jobs):
            print(row, flush=True)
            lines.append(row)
            found.append(counts)
    holds, covered = np.sum(found, axis=0)
    summary = (
        f"{holds} of {len(jobs)} contracts hold, over {args.keys} keys of {args.draws:,} draws. "
        f"Pooled, the 95% intervals cover {covered / len(jobs) / args.keys:.1%}."
    )
    print(f"\n{summary}")
    if args.record:
        record(args.random, summary, "\n".join(lines))


def record(seeds, summary, rows):
    if seeds:
        name = "generated"
        title = "Error bars on generated problems"
        source = f"generates problems of ten families from the seeds {seeds[0]} to {seeds[1] - 1}"
    else:
        name = "zoo"
        title = "Error bars on the zoo"
        source = "lists ordinary contracts, on which the library was tuned"
    method = f"""
        `bench/zoo.py` {source}. Their references come from fine grids or from QuantLib. Each key
        fits its own guide at default settings. An interval is widened by any `remaining_bias`, and
        by the reference's own error. A contract *holds* if its largest standard error is under 3
        times the median, the median is under 3 times the rule's own, and at most one run in ten
        warns.
    """
    page.record(name, title, method, summary, rows)


if __name__ == "__main__":
    main()
