"""Guided MUSE: follow a fitted rule, and spend MUSE only on what that rule loses."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array, brief
from musejax._base.pytree import Number
from musejax._engine import audits, faults
from musejax._engine.batch import Batch
from musejax._engine.rollout import Path
from musejax._engine.split import Split
from musejax._engine.stack import each
from musejax._estimator.advice import needs
from musejax._estimator.audit import Auditor
from musejax._estimator.guided import Draw, Picked
from musejax._guides.budget import Budget
from musejax._guides.fit import checked_options, fit_within
from musejax._guides.guide import Guide
from musejax._methods.extrapolation import extrapolated
from musejax._methods.fitted import Fitted
from musejax._methods.method import Block, Notes, checked_tile
from musejax._problem.problem import Problem, last_stage, width
from musejax._problem.user import UserFunction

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

    _auditing: Array

    def __init__(
        self,
        *,
        guide: Guide | None = None,
        paths: int | None = None,
        features: UserFunction | None = None,
        continuation: UserFunction | None = None,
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
        self._set(tile=checked_tile(tile), _auditing=np.asarray(True))

    @property
    def name(self) -> str:
        return "Guided"

    @property
    def bias(self) -> str | None:
        return None if self._auditing else "biased low: it values the guide's rule, with no audits"

    def _fit(self, problem: Problem, key: Array, budget: Budget) -> Guide:
        return fit_within(budget, problem, key, self.paths, self.features, self.continuation)

    def expected_nodes(self, problem: Problem) -> float:
        # Paths stop early, and the pilot gives audits a few times their work.
        return 3.0 * problem._horizon.usual_length

    def _default_lanes(self, problem: Problem) -> int:
        lanes, levels = (
            super()._default_lanes(problem),
            min(last_stage(problem) or 1, audits.DEEPEST),
        )
        room = _MOST_WAITING // (
            levels * (width(problem) + len(Picked._fields) + problem._node.options)
        )
        return min(lanes, 1 << max(room.bit_length() - 1, 6))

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
            return extrapolated(problem, grids)
        batch = Batch(self.guide.timed(problem))
        guide, worth = self.guide.suited_to(batch), batch.horizon.worth_from(problem.start)
        rule = Auditor(batch, guide, functools.partial(_notes, batch), self._auditing)
        no_notes = Notes._make(jnp.zeros(len(Notes._fields)))
        paths = audits.walk(batch, rule, no_notes, key, n, count, self.lanes(problem, n), split)
        sound = jnp.array(list(needs(guide).values())).all()
        fault = faults.note(paths.fault, faults.BAD_PLAN, problem.start, ~sound)
        value, notes = jnp.where(sound, worth * paths.rule, jnp.nan), paths.notes
        notes = notes._replace(stake=worth * notes.stake, rounding=worth * notes.rounding)
        block = Block(
            value + worth * paths.correction, paths.nodes, paths.levels, value, fault, notes
        )
        return block._replace(put_off=paths.put_off, sums=paths.sums)

    def _following(self, guide: Guide) -> "Guided":
        """The method that only values this guide's rule. It shares the compiled code."""
        return Guided(guide=guide, tile=self.tile)._replace(_auditing=np.asarray(False))

    def by_grid(self, problem: Problem) -> list[tuple[Problem, "Guided"]]:
        """Each grid of an American option, and the method with that grid's guide."""
        assert self.guide is not None
        guides = zip(problem._grids, self.guide.by_grid, strict=True)
        return [(grid, self._replace(guide=guide)) for grid, guide in guides]


def _notes(batch: Batch, path: Path, draw: Draw, depth: Number) -> Notes:
    weight, paid = draw.weight, path.paid
    rounding = lax.cond(depth == 0, lambda: weight * _rounding(batch, path), lambda: weight)
    exposed = weight * (draw.notes.choices > 0)
    return Notes(draw.notes.stake, exposed, rounding, weight * paid, weight * paid**2)


def _rounding(batch: Batch, path: Path) -> jax.Array:
    """How far each reward moves if it and its state are off by the most that rounding takes."""
    last = jnp.int32(batch.problem.horizon)

    def reward(scale: jax.Array) -> jax.Array:
        x = jax.tree.map(lambda x: x * scale.astype(x.dtype) if x.dtype.kind == "f" else x, path.x)
        return batch.worth(last, x)

    # A derivative, since a difference would take a flag or a forbidding reward for a slope.
    try:
        slope = jax.jvp(reward, (jnp.ones(()),), (jnp.ones(()),))[1]
    except (ValueError, TypeError, NotImplementedError):
        slope = 0.0
    size = jnp.abs(path.paid) + jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0)
    return size * (jnp.finfo(size.dtype).eps / 2)
