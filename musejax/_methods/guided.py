"""Guided MUSE: follow a fitted rule, and spend MUSE only on what that rule loses."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from musejax._base.checks import Array, brief
from musejax._engine import audits
from musejax._engine.batch import Batch
from musejax._engine.split import Split
from musejax._engine.stack import each
from musejax._guides.auditor import Auditor
from musejax._guides.budget import Budget
from musejax._guides.fit import checked_options, fit_within
from musejax._guides.follow import Node
from musejax._guides.guide import Guide
from musejax._methods.extrapolation import extrapolated
from musejax._methods.fitted import Fitted
from musejax._methods.method import Block, checked_tile
from musejax._problem.problem import Problem, last_stage, usual_stages, width

# Every level of nesting has room for a tile of audits. This many numbers bound the default tile.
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

    def _fit(self, problem: Problem, key: Array, budget: Budget) -> Guide:
        return fit_within(budget, problem, key, self.paths, self.features, self.continuation)

    def expected_nodes(self, problem: Problem) -> float:
        # Paths stop early, and the pilot gives audits a few times their work.
        return 3.0 * usual_stages(problem)

    def _default_lanes(self, problem: Problem) -> int:
        lanes, levels = (
            super()._default_lanes(problem),
            min(last_stage(problem) or 1, audits.DEEPEST),
        )
        room = _MOST_WAITING // (levels * (width(problem) + len(Node._fields)))
        return min(lanes, 1 << max(room.bit_length() - 1, 6))

    def draw(
        self, problem: Problem, key: Array, n: int, count: Any, split: Split | None = None
    ) -> Block:
        if self.guide is None:
            raise ValueError(
                "method has no guide, and sample cannot fit one: pass "
                "mj.Guided(guide=mj.fit_guide(problem, key)), or call mj.estimate"
            )
        if problem._grids:
            grids = each(lambda grid: grid[1].draw(grid[0], key, n, count), self.by_grid(problem))
            return extrapolated(problem, grids)
        batch = Batch(self.guide.timed(problem))
        rule = Auditor(self.guide.suited_to(batch), batch.ways)
        paths = audits.walk(batch, rule, key, n, count, self.lanes(problem, n), split)
        value, correction, notes = paths.rule, paths.correction, paths.notes
        if problem._endless and problem._ending is not None:
            late = jnp.maximum(problem.start - (batch.problem.horizon - 1), 0)
            worth = (1 - problem._ending) ** late
            value, correction = worth * value, worth * correction
            notes = notes._replace(stake=worth * notes.stake, rounding=worth * notes.rounding)
        block = Block(value + correction, paths.nodes, paths.levels, value, paths.fault, notes)
        return block._replace(put_off=paths.put_off, sums=paths.sums)

    def by_grid(self, problem: Problem) -> list[tuple[Problem, "Guided"]]:
        """Each grid of an American option, and the method with that grid's guide."""
        assert self.guide is not None
        guides = zip(problem._grids, self.guide.by_grid, strict=True)
        return [(grid, self._replace(guide=guide)) for grid, guide in guides]
