"""Plain MUSE as a method: its settings, its cost and its doubts."""

import math
from typing import Any

import numpy as np

from musejax._base.checks import Array, floats, warn, whole
from musejax._base.pytree import Number, is_traced
from musejax._engine.line import LARGEST_LEVEL
from musejax._engine.split import Split
from musejax._engine.tree import walk
from musejax._estimator.plain import Mapped, Plain
from musejax._guides.budget import UNKNOWN, Budget
from musejax._guides.reach import require_undrifted_reach
from musejax._methods.method import Block, Method, checked_tile
from musejax._methods.tail_index import tail_index
from musejax._problem.nested import Nested
from musejax._problem.problem import Problem, require_dates

# Above this r the variance is infinite even with one decision. More decisions need a smaller one.
LARGEST_USEFUL_R = 1 - 2**-1.5
# Under this tail index, 95% intervals were measured to cover less than 94% of runs.
_LEAST_INDEX = 1.6


def checked_r(r: Any, *, max_ndim: int) -> Array:
    r = floats("r", r, max_ndim=max_ndim)
    if not is_traced(r):
        if np.any((r <= 0.5) | (r >= 1)):
            raise ValueError(f"r is {r.tolist()}: pass values between 0.5 and 1, such as 0.6")
        if np.any(r > LARGEST_USEFUL_R):
            warn(
                f"r = {r.max():g} is above 0.646, where the variance is typically infinite at any "
                "horizon and error bars fail: use 0.6 or mj.finite_variance_r(horizon)"
            )
    return r


class MUSE(Method):
    """The Multilevel Unbiased Stopping Estimator of Zhou, Wang, Blanchet and Glynn.

    Its cost grows as 3^horizon: past a handful of stages, use `Guided`.

    Args:
        r: a node has `2^N` children, with `P(N = n) = r (1 - r)^n`. One number in (1/2, 1), or one
            for each of the stages 1..horizon - 1. With the paper's 0.6 the variance is infinite
            from three stages on: see `finite_variance_r`.
        max_level: cap N at this level. That bounds the cost of a draw and **biases it**.
        tile: lanes a tile. It changes speed and memory, and the draws only by rounding.
    """

    r: Array
    max_level: Array | None

    def __init__(self, *, r: Any = 0.6, max_level: object = None, tile: int | None = None) -> None:
        if max_level is not None:
            level = whole("max_level", max_level, minimum=0, maximum=LARGEST_LEVEL)
            max_level = np.asarray(level, np.int32)
        self._set(r=checked_r(r, max_ndim=1), max_level=max_level, tile=checked_tile(tile))

    @property
    def name(self) -> str:
        r = ", ".join(f"{value:.6g}" for value in np.atleast_1d(self.r))
        cap = "" if self.max_level is None else f", max_level={self.max_level}"
        return f"MUSE(r={f'[{r}]' if self.r.ndim else r}{cap})"

    @property
    def bias(self) -> str | None:
        if self.max_level is None:
            return None
        return f"biased high: levels are cut off at max_level={self.max_level}"

    def bias_on(self, problem: Problem) -> str | None:
        if self.bias and (problem.cancel is not None or not problem._node.chooses):
            return self.bias.replace(" high", "")
        return self.bias and self.bias.replace("high", "high" if problem._node.sign > 0 else "low")

    def ready(self, problem: Problem, key: Array, *, budget: Budget = UNKNOWN) -> "MUSE":
        """It fits nothing, and refuses a problem whose mean lies beyond its draws' reach."""
        require_undrifted_reach(problem, budget.n)
        return self

    def check(self, problem: Problem) -> None:
        require_dates(problem, "plain MUSE")
        if not problem._horizon.is_finite:
            raise ValueError(
                "method is plain MUSE, whose trees never end without a last stage: pass "
                "mj.Guided(), with guide=mj.fit_guide(problem, key) in sample"
            )
        # The last stage has no level, so a value given for it is allowed and unused.
        if self.r.ndim and self.r.size not in (problem.horizon - 1, problem.horizon):
            raise ValueError(
                f"r has {self.r.size} values: pass one number, or {problem.horizon - 1} "
                "(one for each stage but the last)"
            )

    def _each_r(self, problem: Problem) -> np.ndarray:
        """Those of the decisions ahead."""
        stages, r = max(problem.horizon - 1, 0), np.asarray(self.r, np.float64)
        return (r[:stages] if r.ndim else np.full(stages, r))[int(problem.start) :]

    def doubts(self, problem: Problem) -> list[str]:
        index = tail_index(r := self._each_r(problem))
        if index >= _LEAST_INDEX or self.max_level is not None:
            return []
        remedy = "use the guided method" if problem._node.chooses else "leave method out"
        return [
            f"over {r.size + 1} stages {self.name} has an infinite variance (tail index "
            f"{index:.2f}), so the error bar is often too small: {remedy}"
        ]

    def expected_nodes(self, problem: Problem) -> float:
        r = self._each_r(problem)
        children = r / (2 * r - 1)
        if self.max_level is not None:
            beyond = (2 - 2 * r) ** int(self.max_level)
            children = children * (1 - beyond) + beyond
        nodes = 1.0
        for mean in reversed(children.tolist()):
            nodes = 1 + problem._node.ways * mean * nodes
        return nodes if math.isfinite(nodes) else math.inf

    def draw(
        self, problem: Problem, key: Array, n: int, count: Number, split: Split | None = None
    ) -> Block:
        r = self.r if self.r.size else np.asarray(0.6)  # One stage has no level.
        rule = Plain(problem._node, r, self.max_level)
        if isinstance(problem, Nested):
            rule = Mapped(problem._node, r, self.max_level, problem)
        trees = walk(problem, rule, key, n, count, self.lanes(problem, n), split)
        block = Block(trees.values[0], trees.nodes, trees.levels, None, trees.fault)
        return block._replace(put_off=trees.put_off, sums=trees.sums)
