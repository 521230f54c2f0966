"""Plain MUSE as a method: its settings, its cost and its doubts."""

import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from musejax._base.checks import Array, floats, warn, whole
from musejax._base.pytree import Number, is_traced
from musejax._engine.current import HasDefaults
from musejax._engine.line import LARGEST_LEVEL
from musejax._engine.shapes import Key
from musejax._engine.split import Split
from musejax._engine.tree import walk
from musejax._estimator.plain import Mapped, Plain
from musejax._guides.budget import UNKNOWN, Budget
from musejax._guides.reach import require_undrifted_reach
from musejax._methods.method import Block, Method, checked_tile
from musejax._methods.schedule import PAPERS_R, finite_variance_r, nested_r, tail_index
from musejax._problem.nested import Nested
from musejax._problem.problem import Problem, require_dates

# Above this r the variance is infinite even with one decision. More decisions need a smaller one.
LARGEST_USEFUL_R = 1 - 2**-1.5
# Under this tail index, 95% intervals were measured to cover less than 94% of runs.
_LEAST_INDEX = 1.6


def _checked_r(r: Any) -> Float[Array, "*stages"]:
    r = floats("r", r, max_ndim=1)
    if not is_traced(r):
        if np.any((r <= 0.5) | (r >= 1)):
            raise ValueError(f"r is {r.tolist()}: pass values between 0.5 and 1, such as 0.6")
        if np.any(r > LARGEST_USEFUL_R):
            warn(
                f"r = {r.max():g} is above 0.646, where the variance is typically infinite at any "
                "horizon and error bars fail: leave r out"
            )
    return r


@functools.cache
def _safe_r(stages: int) -> float:
    return float(finite_variance_r(max(stages, 2))[0])


class MUSE(Method, HasDefaults):
    """Plain MUSE: the Multilevel Unbiased Stopping Estimator of Zhou, Wang, Blanchet and Glynn.

    A node draws a level $N$ with $P(N = n) = r (1 - r)^n$, and has $2^N$ children. It needs no fit,
    and serves stopping, actions, two parties and `Nested`, on fixed dates and with a last stage.
    By default a draw takes 4 nodes at two stages, 20 at three, 170 at four,
    1,900 at five and 30,000 at six. So past a handful of stages, use `Guided`.

    Args:
        r: one number between 1/2 and 1, or one for each of the stages 1 to `horizon - 1`. A larger
            one is cheaper and noisier. The default is `finite_variance_r` of the stages that are
            left, or 0.6 with a `max_level`. The paper's 0.6 takes only about $3^T / 2$ nodes, but
            its variance is infinite from three stages on. A checkpoint that was made with 0.6 keeps
            it when `MUSE()` resumes it.
        max_level: cap $N$ at this level, at most 40. That bounds the cost of a draw and **biases
            it**. The result says so, and which way where that is known.
        tile: how many nodes are stepped together. By default that follows from the state's size and
            the device. It changes speed and memory, and the draws only by rounding.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> res = mj.estimate(option, key=0, n=10**6, method=mj.MUSE(r=0.6))  # as in the paper
    """

    r: Float[Array, "*stages"] | None
    max_level: Int[Array, ""] | None
    _refines = True

    def __init__(self, *, r: Any = None, max_level: object = None, tile: int | None = None) -> None:
        if max_level is not None:
            level = whole("max_level", max_level, minimum=0, maximum=LARGEST_LEVEL)
            max_level = np.asarray(level, np.int32)
            r = PAPERS_R if r is None else r
        r = None if r is None else _checked_r(r)
        self._set(r=r, max_level=max_level, tile=checked_tile(tile))

    def with_defaults(self, problem: Problem) -> Self:
        return self._replace(r=self._r_for(problem))

    def _r_for(self, problem: Problem) -> Array:
        if self.r is not None:
            return self.r
        if not problem._node.chooses:
            return nested_r(problem.horizon)
        if not is_traced(problem.start):
            return np.asarray(_safe_r(problem.horizon - int(problem.start)))
        by_start = [_safe_r(problem.horizon - start) for start in range(problem.horizon + 1)]
        return jnp.take(jnp.array(by_start), problem.start, mode="clip")

    @property
    def name(self) -> str:
        if self.r is None:
            return "MUSE()"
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

    def ready(self, problem: Problem, key: Key, *, budget: Budget = UNKNOWN) -> "MUSE":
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
        if (
            self.r is not None
            and self.r.ndim
            and self.r.size not in (problem.horizon - 1, problem.horizon)
        ):
            raise ValueError(
                f"r has {self.r.size} values: pass one number, or {problem.horizon - 1} "
                "(one for each stage but the last)"
            )

    def _each_r(self, problem: Problem) -> Float[np.ndarray, "decisions"]:
        """Those of the decisions ahead."""
        stages = max(problem.horizon - 1, 0)
        r = np.asarray(self._r_for(problem), np.float64)
        return (r[:stages] if r.ndim else np.full(stages, r))[int(problem.start) :]

    def doubts(self, problem: Problem) -> list[str]:
        r = self._each_r(problem)
        index = tail_index(r)
        if index >= _LEAST_INDEX or self.max_level is not None:
            return []
        remedy = "leave r out" + ", or use the guided method" * problem._node.chooses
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
        self, problem: Problem, key: Key, n: int, count: Number, split: Split | None = None
    ) -> Block:
        r = self._r_for(problem)
        r = r if r.size else np.asarray(PAPERS_R)  # One stage has no level.
        rule = Plain(problem._node, r, self.max_level)
        if isinstance(problem, Nested):
            rule = Mapped(problem._node, r, self.max_level, problem)
        trees = walk(problem, rule, key, n, count, self.lanes(problem, n), split)
        block = Block(trees.values[0], trees.nodes, trees.levels, None, trees.fault)
        return block._replace(put_off=trees.put_off, sums=trees.sums)


def expected_cost(r: Any, horizon: int) -> float:
    """The expected number of nodes (simulated states) in one draw of `MUSE(r=r)`.

    A node of stage $k$ has $r_k / (2 r_k - 1)$ children on average. Near $r = 1/2$ most of that
    lies in trees too rare to be met, so a run's measured cost falls short of it.

    Args:
        r: one number between 1/2 and 1, or one for each of the stages 1 to `horizon - 1`.
        horizon: the last stage.

    Returns:
        The count for a stopping problem, or `inf` if a float cannot hold it.

    Examples:
        >>> round(mj.expected_cost(0.6, 3), 6)  # 1 + 3 + 9
        13.0
    """
    # The cost depends on the problem through its horizon alone.
    problem = Problem(0.0, lambda k, x, key: x, lambda k, x: x, 1)
    problem = problem._replace(horizon=whole("horizon", horizon, maximum=10**7))
    method = MUSE(r=r)
    method.check(problem)
    return method.expected_nodes(problem)
