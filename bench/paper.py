"""The paper's tables and figures as Markdown tables, beside what it prints.

python bench/paper.py                     # every study
python bench/paper.py dimensions --scale 0.01
python bench/paper.py dimensions table --record    # for docs/benchmarks.md
"""

import argparse
import inspect
import math
from collections.abc import Iterable, Iterator

import page
from scipy.stats import norm

import musejax as mj
from musejax import baselines

PLAIN = mj.MUSE(r=0.6)
LONGEST = 7
# Table 2: the value and its standard error as printed, and the draws taken here.
PRINTED = {
    5: ("2.161 (0.004)", 10**7),
    10: ("0.985 (0.002)", 10**7),
    20: ("0.355 (0.001)", 10**7),
    100: ("0.0043 (< 0.0001)", 10**7),
    1000: ("0 (0)", 10**5),
}


def basket_put(assets: int) -> mj.Problem:
    model = mj.GBM(spot=[100.0] * assets, vol=0.2, rate=0.05)
    return mj.bermudan(model, mj.BasketPut(100.0), dates=[0, 1, 2, 3])


NORMALS = mj.Problem(0.0, lambda k, x, z: z, lambda k, x: x, LONGEST, noise=mj.Normal())


def normals(horizon: int) -> mj.Problem:
    """The last stages of one longer problem, so that all horizons share a compilation."""
    return NORMALS.given(LONGEST - horizon, 0.0)


def exact_value(horizon: int) -> float:
    value = 0.0
    for _ in range(horizon - 1):
        value = value * norm.cdf(value) + norm.pdf(value)
    return value


def with_error(value: float, stderr: float, sign: str = "") -> str:
    if stderr == 0:
        return f"{value:g} (0)"
    digits = max(1 - math.floor(math.log10(stderr)), 0)
    return f"{value:{sign}.{digits}f} ({stderr:.{digits}f})"


def warns(result: mj.Result) -> str:
    return "yes" if result.warnings else ""


def scaled(n: int, scale: float) -> int:
    return max(round(n * scale), 1000)


def dimensions(key: int, scale: float) -> Iterator[Iterable[object]]:
    """Table 2, by the number of assets d. At d = 1000 no draw reaches the strike, so that 0 is not
    a price. Guided MUSE finds the value there by importance sampling.
    """
    yield "d", "Paper (s.e.)", "Here (s.e.)", "Draws", "Nodes a draw", "Warns"
    for assets, (printed, n) in PRINTED.items():
        res = mj.estimate(basket_put(assets), key, scaled(n, scale), method=PLAIN)
        here, cost = with_error(res.value, res.stderr), f"{res.nodes / res.n:.1f}"
        yield assets, printed, here, f"{res.n:,}", cost, warns(res)


def table(key: int, scale: float) -> Iterator[Iterable[object]]:
    """Table 1, for five assets. The paper quotes all but its MUSE from other work, and our versions
    of those methods are adapted to serve any problem.
    """

    def run(method: object, n: int = 10**6) -> mj.Result:
        return mj.estimate(basket_put(5), key, scaled(n, scale), method=method)

    def row(name: str, printed: str, res: mj.Result) -> Iterable[object]:
        here, cost = with_error(res.value, res.stderr), f"{res.nodes / res.n:.1f}"
        return name, printed, f"`{res.method}`", here, f"{res.n:,}", cost, warns(res)

    yield "Column", "Paper (s.e.)", "Method", "Here (s.e.)", "Draws", "Nodes a draw", "Warns"
    yield row("LSM", "2.163 (0.001)", run(baselines.LongstaffSchwartz()))
    yield row("SGM direct", "2.141 (0.008)", run(baselines.StochasticGrid(side="direct")))
    yield row("SGM lower bound", "2.134 (0.012)", run(baselines.StochasticGrid()))
    low, high = run(baselines.PolicyIteration()), run(baselines.PolicyIteration(side="high"), 10**5)
    yield row("BKS lower bound", "", low)
    yield row("BKS upper bound", "", high)
    left, right = baselines.Bounds(low, high).interval()
    yield "BKS 95% interval", "[2.154, 2.164]", "", f"[{left:.4f}, {right:.4f}]", "", "", ""
    printed, n = PRINTED[5]
    yield row("MUSE", printed, run(PLAIN, n))


def methods(key: int, scale: float) -> Iterator[Iterable[object]]:
    """The five-asset put by methods that Table 1 lacks."""
    yield "Method", "Bias", "Here (s.e.)", "Draws", "Nodes a draw", "Warns"
    for method, n in [
        (mj.Guided(), 10**6),
        (baselines.TsitsiklisVanRoy(), 10**6),
        (baselines.BroadieGlasserman(branches=20, side="low"), 10**5),
        (baselines.BroadieGlasserman(branches=20, side="high"), 10**5),
    ]:
        res = mj.estimate(basket_put(5), key, scaled(n, scale), method=method)
        bias = res.bias.partition(":")[0] if res.bias else "none"
        here, cost = with_error(res.value, res.stderr), f"{res.nodes / res.n:.1f}"
        yield f"`{res.method}`", bias, here, f"{res.n:,}", cost, warns(res)


def horizons(key: int, scale: float) -> Iterator[Iterable[object]]:
    """Figure 3: the error (s.e.) of three estimators on independent normals.

    From five stages on, MUSE's intervals at r = 0.6 cover too seldom. Rare large trees carry
    negative corrections, so a run that has met too few of them is high and understates its error.
    """
    runs = {
        "MUSE": (PLAIN, scaled(10**6, scale)),
        "MC1": (baselines.PathMaximum(), scaled(10**7, scale)),
        "MC2": (baselines.BroadieGlasserman(branches=5), 1000),
    }
    names = [f"{name}, {n:,} draws" for name, (_, n) in runs.items()]
    yield "T", "Exact", *names, "MUSE nodes", "MC2 nodes", "MUSE warns"
    for horizon in range(2, LONGEST + 1):
        exact = exact_value(horizon)
        results = [mj.estimate(normals(horizon), key, n, method=m) for m, n in runs.values()]
        errors = [with_error(res.value - exact, res.stderr, "+") for res in results]
        muse, _, tree = results
        costs = f"{muse.nodes:.1e}", f"{tree.nodes:.1e}"
        yield horizon, f"{exact:.4f}", *errors, *costs, warns(muse)


def choice(key: int, scale: float) -> Iterator[Iterable[object]]:
    """Figure 2: cost and variance against r, on three independent normals.

    The product looks flat from 0.60 to 0.68, but above 0.588 the variance is infinite, though every
    sample's is finite. Near 1/2 the expected cost lies in trees too rare to be met.
    """
    study = mj.tune_r(normals(3), key, scaled(10**6, scale), r=[r / 100 for r in range(51, 71)])
    yield "r", "Expected nodes", f"Mean nodes of {study.n:,}", "Variance", "Expected × variance", ""
    for i, r in enumerate(study.r):
        note = "least" if r == study.best else "" if study.trusted[i] else "not trusted"
        columns = study.cost, study.nodes, study.variance, study.work
        yield f"{r:.2f}", *(f"{column[i]:.1f}" for column in columns), note


STUDIES = {study.__name__: study for study in (dimensions, table, methods, horizons, choice)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; default all")
    parser.add_argument("--key", type=int, default=0, help="the seed of every run")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the numbers of draws")
    parser.add_argument("--record", action="store_true", help="write the benchmarks page")
    args = parser.parse_args()
    for name in set(args.studies) - set(STUDIES):
        parser.error(f"no study is called {name}: pass any of {', '.join(STUDIES)}")
    if not 0 < args.scale < math.inf:
        parser.error(f"--scale is {args.scale}: pass a positive number, such as 0.01")
    sections = []
    for name in args.studies or STUDIES:
        header, *rows = STUDIES[name](args.key, args.scale)
        sections.append(f"{inspect.getdoc(STUDIES[name])}\n\n{page.table(header, rows)}")
        print(f"\n{sections[-1]}", flush=True)
    if args.record:
        method = f"""
            The paper's option is a put on the mean of independent assets, with exercise today or
            after 1, 2 or 3 years. MUSE has `r=0.6`, and every run has key {args.key}.
        """
        page.record("paper", "The paper's experiments", method, "\n\n".join(sections))


if __name__ == "__main__":
    main()
