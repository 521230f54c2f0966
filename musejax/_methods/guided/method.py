"""Guided MUSE: follow a fitted rule, and spend MUSE only on what that rule loses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from musejax._base.checks import Array, brief
from musejax._base.pytree import PyTree
from musejax._engine import audits
from musejax._engine.batch import Batch, width
from musejax._engine.levels import draw_levels
from musejax._engine.random import Stream
from musejax._engine.tree import family_size
from musejax._methods.guided.fit import checked_options, fit_guide
from musejax._methods.guided.fitted import Fitted
from musejax._methods.guided.follow import Node, follow
from musejax._methods.guided.guide.guide import Guide
from musejax._methods.guided.pilot import R
from musejax._methods.method import Draws, checked_tile
from musejax._methods.plain.muse import antithetic_difference
from musejax._problem import Problem

# Every stage has room for a tile of audits. This many numbers bound the default tile.
_MOST_WAITING = 2**27


class Guided(Fitted):
    """Unbiased values at long horizons, at a cost about linear in the number of stages.

    Paths follow a fitted stopping rule. Now and then a node is audited: MUSE estimates what the
    rule loses there, and that is added back. The mean is right for any guide.

    Args:
        guide: from `fit_guide`. `sample` needs one; `estimate` fits one if there is none.
        paths, features, continuation: passed to `fit_guide` when `estimate` fits the guide.
        tile: lanes a tile. Another size gives other draws of the same law.
    """

    def __init__(
        self,
        *,
        guide: Guide | None = None,
        paths: int | None = None,
        features: Callable[..., Any] | None = None,
        continuation: Callable[..., Any] | None = None,
        tile: int | None = None,
    ) -> None:
        if guide is not None and not isinstance(guide, Guide):
            raise TypeError(f"guide is {brief(guide)}: pass what mj.fit_guide returns")
        if guide is not None and any(x is not None for x in (paths, features, continuation)):
            raise ValueError(
                "guide is already fitted: pass paths, features and continuation to fit_guide"
            )
        paths, features, continuation = checked_options(paths, features, continuation)
        self._set(guide=guide, paths=paths, features=features, continuation=continuation)
        self._set(tile=checked_tile(tile))

    @property
    def name(self) -> str:
        return "Guided"

    def _fit(self, problem: Problem, key: Array) -> Guide:
        options = {"features": self.features, "continuation": self.continuation}
        return fit_guide(problem, key, paths=self.paths, **options)

    def expected_nodes(self, problem: Problem) -> float:
        # Paths stop early, and the pilot gives audits a few times their work.
        return 3.0 * problem.horizon

    def lanes(self, problem: Problem, n: int | None = None) -> int:
        lanes = super().lanes(problem, n)
        if self.tile is not None:
            return lanes
        room = _MOST_WAITING // (max(problem.horizon, 1) * (width(problem) + len(Node._fields)))
        return min(lanes, 1 << max(room.bit_length() - 1, 6))

    def draw(self, problem: Problem, key: Array, n: int, count: Any) -> Draws:
        if self.guide is None:
            raise ValueError(
                "method has no guide, and sample cannot fit one: pass "
                "mj.Guided(guide=mj.fit_guide(problem, key)), or call mj.estimate"
            )
        rule = _Auditor(self.guide)
        paths = audits.walk(Batch(problem), rule, key, n, count, self.lanes(problem, n))
        values = paths.rule + paths.correction
        return Draws(values, paths.nodes, paths.levels, paths.rule, paths.fault)


class _Auditor:
    """The guided estimator as a rule for the walk over paths and audits."""

    def __init__(self, guide: Guide) -> None:
        self.guide = guide

    def follow(self, batch: Batch, x: PyTree, since: Any, stream: Stream, depth: Any) -> Any:
        ends = follow(batch, self.guide, x, since, stream, depth)
        return ends._replace(pick=ends.pick._replace(node=_for_audits(ends.pick.node)))

    def no_nodes(self, lanes: int) -> Node:
        return _for_audits(Node(*[jnp.zeros(lanes)] * len(Node._fields)))

    def family(self, stream: Stream, lanes: int) -> tuple[Any, Any, Any]:
        level, chance = draw_levels(stream, lanes, R)
        return level, chance, family_size(self.guide.audits.children, level)

    def split(self, node: Node, size: jax.Array, correction: jax.Array) -> tuple[Any, Any]:
        """What the level below would see of a correction, and what this level adds.

        A rare, huge correction of one child could carry its parent's mean across the boundary
        from afar, where audits are rare and weigh the most. So each level sees corrections only
        up to a limit, too small for that. The limit doubles with the level, and what is held
        back enters the telescoping sum at a later level: nothing is lost.
        """
        limit = node.gap * size / 2
        below = jnp.clip(correction, -limit / 2, limit / 2)
        return below, jnp.clip(correction, -limit, limit) - below

    def settle(self, node: Node, level: Any, chance: Any, means: jax.Array) -> jax.Array:
        """`D / (q p(N))`: one term of the telescoping sum for what the rule loses at the node."""

        def loss(excess: jax.Array) -> jax.Array:
            return jnp.maximum(node.side * excess, 0)

        odd, even = means[0] + means[1]
        coarse = (odd + even) / 2
        fine = coarse + (means[2, 0] + means[2, 1]) / 2
        finer = antithetic_difference(odd, even) + (loss(fine) - loss(coarse))
        found = jnp.where(level == 0, loss(fine) - node.presumed, finer)
        return found / (node.chance * chance)


def _for_audits(node: Node) -> Node:
    """Without what only the pilot reads, so that XLA drops the work behind it."""
    return node._replace(continuation=None, fitted=None)
