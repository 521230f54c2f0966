"""Guided MUSE: follow a fitted rule, and spend MUSE only on what that rule loses."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array, brief
from musejax._base.compile import compiled
from musejax._base.pytree import Number, is_traced
from musejax._engine import audits, faults
from musejax._engine.split import Split
from musejax._engine.stack import each
from musejax._engine.tiles import Tile, guided_tile, whole_runs
from musejax._estimator.advice import needs
from musejax._estimator.audit import Auditor, root_of
from musejax._guides.budget import Budget
from musejax._guides.fit import checked_options, fit_within
from musejax._guides.guide import Guide
from musejax._guides.runner import Notes, followed
from musejax._methods.extrapolation import extrapolated
from musejax._methods.fitted import Fitted
from musejax._methods.method import Block, checked_tile
from musejax._problem.problem import Problem
from musejax._problem.user import UserFunction


class Guided(Fitted):
    """Unbiased values at long horizons, at a cost about linear in the number of stages.

    Paths follow a fitted stopping rule. Now and then a node is audited: MUSE estimates what the
    rule loses there, and that is added back. The mean is right for any guide.

    Args:
        guide: from `fit_guide`. `sample` needs one; `estimate` fits one if there is none.
        paths, features, continuation, policy: passed to `fit_guide` when `estimate` fits the guide.
        tile: lanes a tile. Another size gives other draws of the same law.
    """

    _auditing: Array
    _runs_on_host = True

    def __init__(
        self,
        *,
        guide: Guide | None = None,
        paths: int | None = None,
        features: UserFunction | None = None,
        continuation: UserFunction | None = None,
        policy: UserFunction | None = None,
        tile: int | None = None,
    ) -> None:
        if guide is not None and not isinstance(guide, Guide):
            raise TypeError(f"guide is {brief(guide)}: pass what mj.fit_guide returns")
        if guide is not None and any(
            x is not None for x in (paths, features, continuation, policy)
        ):
            raise ValueError("guide is already fitted: pass the options of a fit to fit_guide")
        paths, features, continuation = checked_options(paths, features, continuation, policy)
        self._set(guide=guide, paths=paths, features=features, continuation=continuation)
        self._set(tile=checked_tile(tile), _auditing=np.asarray(True))

    @property
    def name(self) -> str:
        return "Guided"

    @property
    def bias(self) -> str | None:
        return None if self._auditing else "biased: it values the guide's rule, with no audits"

    def _fit(self, problem: Problem, key: Array, budget: Budget) -> Guide:
        return fit_within(budget, problem, key, self.paths, self.features, self.continuation)

    def expected_nodes(self, problem: Problem) -> float:
        # Paths stop early, and the pilot gives audits a few times their work.
        return 3.0 * problem._horizon.usual_length

    def lanes(self, problem: Problem, n: int | None = None) -> int:
        return whole_runs(problem, self._lanes_for(guided_tile(problem), n))

    def draw(
        self, problem: Problem, key: Array, n: int, count: Number, split: Split | None = None
    ) -> Block:
        if self.guide is None:
            raise ValueError(
                "method has no guide, and sample cannot fit one: pass "
                "mj.Guided(guide=mj.fit_guide(problem, key)), or call mj.estimate"
            )
        if problem._grids:
            grids = each(lambda grid: grid[1].draw(grid[0], key, n, count), self.by_grid(problem))
            return extrapolated(problem._orders, grids)
        guide, problem = self.guide.starting_at(problem.start), self.guide.timed(problem)

        def follow(tile: Tile) -> audits.Followed:
            return followed(problem, guide, tile, np.bool_(True), self._auditing)[:2]

        rule = Auditor(guide.schedule, problem._node)
        job = len(Notes._fields), key, n, count, self.lanes(problem, n), split
        walk = audits.walk(problem, root_of(problem), follow, rule, *job)
        worth = problem._horizon.worth_from(problem.start)
        numbers = guide.schedule, guide.mixture
        holds = needs(*(numbers if is_traced(numbers) else jax.device_get(numbers))).values()
        return _block(walk, n, functools.reduce(operator.and_, holds), worth, problem.start)

    def _following(self, guide: Guide) -> "Guided":
        """The method that only values this guide's rule. It shares the compiled code."""
        return Guided(guide=guide, tile=self.tile)._replace(_auditing=np.asarray(False))

    def by_grid(self, problem: Problem) -> list[tuple[Problem, "Guided"]]:
        """Each grid of an American option, and the method with that grid's guide."""
        assert self.guide is not None
        guides = zip(problem._grids, self.guide.by_grid, strict=True)
        return [(grid, self._replace(guide=guide)) for grid, guide in guides]


@functools.partial(compiled, static_argnums=1, light=True)
def _block(walk: audits.Walk, n: int, sound: Array, worth: Number, start: Array) -> Block:
    """`sound` says whether the guide's numbers are as the proof needs them."""
    paths = walk.paths(n)
    fault = faults.note(paths.fault, faults.BAD_PLAN, start, ~sound)
    value, notes = jnp.where(sound, worth * paths.rule, jnp.nan), Notes(*paths.notes)
    notes = notes._replace(stake=worth * notes.stake, rounding=worth * notes.rounding)
    block = Block(value + worth * paths.correction, paths.nodes, paths.levels, value, fault, notes)
    return block._replace(put_off=paths.put_off, sums=paths.sums)
