"""Trees with a fixed number of branches, as rules for the same walk that MUSE uses."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from musejax._analyses.estimate import estimate
from musejax._base.checks import Array, brief, whole
from musejax._base.pytree import Number, static
from musejax._engine.random import Stream
from musejax._engine.split import Split
from musejax._engine.tree import Parents, walk
from musejax._methods.method import Block, Method, checked_tile
from musejax._problem.problem import Problem
from musejax._result.display import plus_minus
from musejax._result.result import Result


class BroadieGlasserman(Method):
    """The random tree of Broadie and Glasserman. **Biased high or low**, as `side` says.

    A draw is one state of stage 1 with a full tree below it: `branches^(horizon - 1)` leaves.
    Either bias vanishes as `branches` grows. Under one key both sides see the same trees.

    Args:
        branches: children a node.
        side: "high" takes the larger of the reward and the children's mean: the paper's MC2.
            "low" lets all children but one decide and pays that one, averaged over which it is.
        tile: lanes a tile. It changes speed and memory, and the draws only by rounding.
    """

    branches: int = static()
    side: str = static()

    channels = 1

    def __init__(self, *, branches: int = 5, side: str = "high", tile: int | None = None) -> None:
        if not isinstance(side, str) or side not in ("high", "low"):
            raise ValueError(f"side is {brief(side)}: pass 'high' or 'low'")
        branches = whole("branches", branches, minimum=2, maximum=2**12)
        self._set(branches=branches, side=side, tile=checked_tile(tile))

    @property
    def name(self) -> str:
        return f"BroadieGlasserman(branches={self.branches}, side={self.side!r})"

    @property
    def bias(self) -> str:
        if self.side == "high":
            return "biased high: the same branches make each choice and value it"
        return "biased low: each choice is made from a few branches, and is sometimes wrong"

    def expected_nodes(self, problem: Problem) -> float:
        nodes = 0.0
        for _ in range(int(problem.start), problem.horizon):
            nodes = 1 + self.branches * nodes
        return nodes if math.isfinite(nodes) else math.inf

    def draw(
        self, problem: Problem, key: Array, n: int, count: Number, split: Split | None = None
    ) -> Block:
        trees = walk(problem, self, key, n, count, self.lanes(problem, n))
        return Block(trees.values[0], trees.nodes, trees.levels, None, trees.fault)

    @property
    def base(self) -> int:
        return self.branches

    @property
    def groups(self) -> int:
        # Leaving one out needs each child on its own; the mean needs only their sum.
        return self.branches if self.side == "low" else 1

    def levels(self, stream: Stream, k: jax.Array, lanes: int) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros(lanes, jnp.int32), jnp.ones(lanes)

    def centre(self, offers: jax.Array, level: jax.Array) -> jax.Array:
        """Nothing: a reward such as -1e9, which forbids stopping, would round the children away."""
        return jnp.zeros_like(offers[0])

    def combine(self, parents: Parents, excess: jax.Array) -> jax.Array:
        reward = parents.offers[1]
        if self.side == "high":
            return jnp.maximum(reward, excess[:, 0] / self.branches)
        others = (excess.sum(axis=1, keepdims=True) - excess) / (self.branches - 1)
        # A child's NaN fails the comparison, and so is passed on.
        return jnp.where((others <= reward) | jnp.isnan(reward), reward, excess).mean(axis=1)


class PathMaximum(BroadieGlasserman):
    """The largest reward along each path, the paper's MC1: a tree of one branch. **Biased high**.

    Args:
        tile: lanes a tile. It changes speed and memory, and the draws only by rounding.
    """

    def __init__(self, *, tile: int | None = None) -> None:
        self._set(branches=1, side="high", tile=checked_tile(tile))

    @property
    def name(self) -> str:
        return "PathMaximum()"

    @property
    def bias(self) -> str:
        return "biased high: it stops with hindsight"


class Bounds(NamedTuple):
    """Two results that bracket the value in expectation.

    Attributes:
        low: a `Result` that is biased low.
        high: one that is biased high.
    """

    low: Result
    high: Result

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """From the low estimate's lower limit to the high one's upper limit.

        Each end misses with probability under `(1 - level) / 2`, so coverage is above `level`.
        More trees do not shrink it past the two biases; more branches do.
        """
        return self.low.interval(level)[0], self.high.interval(level)[1]

    def __repr__(self) -> str:
        low, high = (plus_minus(side.value, side.stderr) for side in self)
        left, right = self.interval()
        return (
            f"Bounds({low} biased low, {high} biased high, 95% interval [{left:.5g}, {right:.5g}])"
        )


def tree_bounds(
    problem: Problem, key: int | Array, n: int, *, branches: int = 5, **options: Any
) -> Bounds:
    """Both sides of `BroadieGlasserman` on the same `n` trees.

    Args:
        problem: a `Problem` or a contract, with a last stage and no actions.
        key: a JAX key or an int.
        n: the number of trees.
        branches: children a node.
        **options: passed to `estimate` for each side, such as `devices` or `max_nodes`.

    Returns:
        A `Bounds`, with the results `low` and `high`, and their joint `interval(level)`.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> low, high = mj.baselines.tree_bounds(option, 0, 10_000, branches=20).interval()
    """
    for name in {"method", "checkpoint"} & options.keys():
        raise TypeError(f"{name} cannot serve two runs: call mj.estimate once for each side")
    methods = [BroadieGlasserman(branches=branches, side=side) for side in Bounds._fields]
    return Bounds(*(estimate(problem, key, n, method=method, **options) for method in methods))
