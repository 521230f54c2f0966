"""The paper's study of cost times variance, which picks r."""

import dataclasses
import time
import warnings

import numpy as np
from numpy.typing import ArrayLike

from musejax._base.checks import Array, MuseWarning, floats, whole
from musejax._base.settings import outside_any_mesh
from musejax._driver.devices import workers
from musejax._driver.goal import Goal
from musejax._driver.jobs import Key, as_key
from musejax._driver.run import Run
from musejax._driver.task import block_size, value_blocks
from musejax._engine.current import current
from musejax._engine.random import key_words
from musejax._methods.method import MAX_NODES
from musejax._methods.muse import LARGEST_USEFUL_R, MUSE
from musejax._methods.sample import check_job
from musejax._methods.schedule import largest_r
from musejax._problem.problem import Problem
from musejax._result.tally import Tally

_GRID = tuple(r / 100 for r in range(54, 65))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune_r` returns: arrays with one entry for each r. Printing it gives a table.

    Attributes:
        r: the values tried, ascending.
        value: the mean of the draws.
        variance: the sample variance of a draw.
        cost: the expected nodes of a draw, which is exact.
        nodes: the mean nodes of the draws taken. Near r = 1/2 it mostly falls short of `cost`.
        seconds: the time for all n draws, without compilation.
        n: the number of draws for each r.
        limit: the r from which the variance is infinite at this problem's horizon.
    """

    r: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    cost: np.ndarray
    nodes: np.ndarray
    seconds: np.ndarray
    n: int
    limit: float = dataclasses.field(default=LARGEST_USEFUL_R, kw_only=True)

    @property
    def work(self) -> np.ndarray:
        """Cost times variance: the nodes that a standard error of 1 takes."""
        return self.cost * self.variance

    @property
    def trusted(self) -> np.ndarray:
        """Where r < `limit`. Above, the variance is typically infinite, whatever a sample shows."""
        return self.r < self.limit

    @property
    def best(self) -> float:
        """The trusted r with the least work, or the smallest r if none is trusted."""
        return float(self.r[np.argmin(np.where(self.trusted, self.work, np.inf))])

    def __repr__(self) -> str:
        names = "r", "value", "variance", "cost", "nodes", "seconds", "work"
        lines = [f"{self.n:,} draws for each r", "".join(f"{name:>10}" for name in names)]
        for i, r in enumerate(self.r):
            note = "  best" if r == self.best else "" if self.trusted[i] else "  not trusted"
            lines.append("".join(f"{getattr(self, name)[i]:>10.4g}" for name in names) + note)
        return "\n".join(lines)


@outside_any_mesh
def tune_r(
    problem: Problem,
    key: int | Array,
    n: int = 10**5,
    *,
    r: ArrayLike = _GRID,
    max_nodes: float = MAX_NODES,
) -> Tuning:
    """Run plain MUSE for each r, and find the one that reaches a given error most cheaply.

    Sample variances of these heavy-tailed draws are noisy, and mostly too small as r nears the
    result's `limit`, where the variance lies in levels too rare to be seen. So `best` errs on the
    large side: read it as a neighbourhood. Estimate with another key afterwards.

    Args:
        problem: a `Problem`, or an option from `bermudan`, with two or more stages to go.
        key: a JAX key or an int. Every r gets the same one.
        n: draws for each r.
        r: the values to try; by default 0.54, 0.55, ..., 0.64.
        max_nodes: refuse a study that is expected to visit more nodes than this for one r.

    Returns:
        A `Tuning`, whose `best` is the r to use. `mj.plot.tuning` draws it as the paper's Figure 2.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> method = mj.MUSE(r=mj.tune_r(option, key=0).best)
    """
    n = whole("n", n, minimum=2)
    grid = np.unique(floats("r", r, max_ndim=1))
    with warnings.catch_warnings():
        # Showing what happens beyond 0.646 is part of the study, and the result marks those rows.
        warnings.simplefilter("ignore", MuseWarning)
        methods = [MUSE(r=value) for value in grid]
    if not np.any(grid < LARGEST_USEFUL_R):
        raise ValueError("r has no value below 0.646, where variance can be finite: add some")
    problem, _ = current(problem, None)
    check_job(problem, methods[0], n, max_nodes)
    if problem.horizon - int(problem.start) < 2:
        raise ValueError("problem has under two stages to go, so r has no effect: use any r")

    # One block size for every r, so that they share a compilation.
    size = block_size(problem, MUSE())
    words = as_key(key_words(key))
    rows = [_run(problem, method, words, size, n) for method in methods]
    value, variance, nodes, seconds = np.transpose(rows)
    if not variance.all():
        raise ValueError(f"n is {n}, and all draws were equal: take more, until they vary")
    cost = np.array([method.expected_nodes(problem) for method in methods])
    limit = largest_r(problem.horizon - int(problem.start) - 1)
    return Tuning(grid, value, variance, cost, nodes, seconds, n, limit=limit)


def _run(problem: Problem, method: MUSE, key: Key, size: int, n: int) -> tuple[float, ...]:
    """The mean, variance and mean nodes of n draws, and the seconds they took."""
    blocks = value_blocks(problem, method, key, size, workers(None))()
    began = time.perf_counter()
    moments, nodes, *_ = Run(Goal(n), Tally.empty()).draw(blocks)
    return moments.mean, moments.m2 / (n - 1), nodes / n, time.perf_counter() - began
