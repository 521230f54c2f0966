"""Do guided error bars hold? Price each contract under many keys, refitting the guide for each.

    python bench/error_bars.py                  # the zoo
    python bench/error_bars.py far digital      # those with these words, or of `families.HARD`
    python bench/error_bars.py --random 2000 2060    # generated problems, by their seeds
    python bench/error_bars.py --large          # those of `families.HARD`, with large states
    python bench/error_bars.py --random 0 24 --large    # generated problems of those kinds

A contract holds if its largest standard error is under 3 times the median, the median is under 3
times the rule's own, and at most one run in ten warns. The table also gives the longest run over
the median run, in nodes and in CPU seconds. The seconds leave out the first run, which compiles.
"""

import argparse
import multiprocessing
import os
import time
from typing import NamedTuple

import families
import numpy as np
import page
import zoo

import musejax as mj

NAMED = zoo.ZOO | families.HARD
HEADER = (
    "| Contract | Value | Median error | Largest / median | Median / rule's | Warned | Covered "
    "| Mean miss, in errors | Nodes a draw | Most nodes / median | CPU seconds "
    "| Longest / median | Holds |"
)


class Row(NamedTuple):
    text: str
    holds: bool
    covered: int  # intervals
    longest: float  # CPU seconds, over the median
    most_nodes: float  # over the median


def measure(job):
    which, generate, keys, draws = job
    name, contract = generate(which) if generate else (which, NAMED[which])
    option, truth = contract.option(), contract.truth()
    runs = []
    clock = []
    for key in keys:
        runs.append(mj.estimate(option, key, draws, progress=False))
        clock.append(time.process_time())
    seconds = np.diff(clock) if len(runs) > 1 else np.array([np.nan])
    longest = seconds.max() / np.median(seconds)
    nodes = np.array([r.nodes for r in runs]) / draws
    most_nodes = nodes.max() / np.median(nodes)
    value, stderr, rule = np.array([[r.value, r.stderr, r.rule.stderr] for r in runs]).T
    ends = np.array([r.interval() for r in runs]) + [-contract.slack, contract.slack]
    covered = int(((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum())
    warned, median = sum(bool(r.warnings) for r in runs), np.median(stderr)
    largest, over_rule = stderr.max() / median, median / np.median(rule)
    holds = largest < 3 and over_rule < 3 and warned <= len(runs) / 10
    row = (
        f"| {name} | {truth:.7g} | {median:.1e} | {largest:.2f} | {over_rule:.2f} | {warned} "
        f"| {covered} | {np.mean(value - truth) / median:+.2f} "
        f"| {nodes.mean():.0f} | {most_nodes:.1f} | {np.median(seconds):.1f} | {longest:.1f} "
        f"| {'yes' if holds else '**no**'} |"
    )
    return Row(row, holds, covered, longest, most_nodes)


def _pin(shares):
    os.sched_setaffinity(0, shares.get())


def measured(jobs, processes):
    """The rows in order. Several processes each get their own share of the cores."""
    if processes == 1:
        yield from map(measure, jobs)
        return
    context = multiprocessing.get_context("spawn")
    cores = sorted(os.sched_getaffinity(0))
    shares = context.SimpleQueue()
    for i in range(processes):
        shares.put(cores[i % len(cores) :: processes])
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The processes already fill the cores.
    with context.Pool(processes, _pin, [shares]) as pool:
        yield from pool.imap(measure, jobs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--random", type=int, nargs=2, metavar=("FIRST", "END"))
    parser.add_argument("--large", action="store_true", help="problems with large states")
    parser.add_argument("--processes", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--first-key", type=int, default=0)
    parser.add_argument("--draws", type=int, default=100_000)
    parser.add_argument("--record", action="store_true", help="write the benchmarks page")
    args = parser.parse_args()
    if args.record and args.words:
        parser.error("--record takes the whole zoo, or --random")
    if args.processes < 1:
        parser.error("--processes must be at least 1")
    generate = args.random and (zoo.random_large if args.large else zoo.random_contract)
    named = families.HARD if args.large else zoo.ZOO
    named = [n for n in NAMED if any(word in n for word in args.words)] if args.words else named
    contracts = range(*args.random) if args.random else named
    # Contracts share no keys, or their intervals would miss together.
    firsts = args.first_key + args.keys * np.arange(len(contracts))
    jobs = [
        (contract, generate, range(first, first + args.keys), args.draws)
        for contract, first in zip(contracts, firsts, strict=True)
    ]

    lines = [HEADER, "|---" * (HEADER.count("|") - 1) + "|"]
    print(*lines, sep="\n")
    rows = []
    for row in measured(jobs, args.processes):
        print(row.text, flush=True)
        rows.append(row)
    texts, holds, covered, longest, most_nodes = zip(*rows, strict=True)
    summary = (
        f"{sum(holds)} of {len(jobs)} contracts hold, over {args.keys} keys of {args.draws:,} "
        f"draws. Pooled, the 95% intervals cover {np.mean(covered) / args.keys:.1%}. No run takes "
        f"more than {max(longest):.1f} times its contract's median in CPU seconds, or "
        f"{max(most_nodes):.1f} times in nodes."
    )
    print(f"\n{summary}")
    if args.record:
        record(args.random, args.large, summary, "\n".join([*lines, *texts]))


def record(seeds, large, summary, rows):
    made = seeds and f"from the seeds {seeds[0]} to {seeds[1] - 1}"
    name, title, method = {
        (True, False): (
            "generated",
            "Error bars on generated problems",
            f"""`bench/zoo.py` generates problems of ten families {made}. Their references come from
            fine grids or from QuantLib. Each key fits its own guide at default settings. An
            interval is widened by the reference's own error. A contract *holds* if its largest
            standard error is under 3 times the median, the median is under 3 times the rule's own,
            and at most one run in ten warns.""",
        ),
        (False, False): (
            "zoo",
            "Error bars on the zoo",
            "The same test, on the contracts in `bench/zoo.py` that the library was tuned on.",
        ),
        (False, True): (
            "hard",
            "Error bars on large states",
            """The same test, on four problems that the guides for large states were tuned on. Each
            has an exact value, from a smaller problem that the library is not told of.""",
        ),
        (True, True): (
            "large",
            "Error bars on generated large states",
            f"The same test, on swings, stores, bandits and baskets that are generated {made}.",
        ),
    }[bool(seeds), large]
    if name == "hard":
        summary, rows = f"{rows}\n\n{summary}", ""
    page.record(name, title, method, summary, rows)


if __name__ == "__main__":
    main()
