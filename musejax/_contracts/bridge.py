"""Whether a path met a barrier between two dates, by the Brownian bridges between its points.

Under `GBM` that is exact. Under a stepped model it is asked of each sub-step and each asset, with
an error that falls with the sub-step, and that the refinement measures.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from musejax._base.arrays import namespace, root, row
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, Record, Stage, State
from musejax._contracts.clauses import Date, Move
from musejax._market.correlation import Independent
from musejax._market.curve import integral
from musejax._market.dates import Dated
from musejax._market.inputs import known_times
from musejax._models.gbm import GBM, Diffusion
from musejax._models.model import BaseModel, Grid, PerAsset, Process
from musejax._models.stepped import Span, Stepped, SteppedModel

# Between two barriers, each of these leaves out a chance of under 1e-10.
_IMAGES = 8  # the reflections on each side, in the method of images
_WIDEST = 5.0  # the variance, in squared widths, beyond which no path stays inside
# The logs of what an amount may grow by, from a hit to the next date, under a stepped model.
_LOG_GROWTHS = -np.inf, -1, -1 / 4, -1 / 16, -1 / 64, 0, *(2.0**n for n in range(-6, 7))
Level = Array | None  # one for all assets, or one for each


def bridge_breaks(model: BaseModel) -> np.ndarray:
    """The times between which a GBM's log-spot is a Brownian motion with one drift and one vol."""
    if isinstance(model, SteppedModel):
        return np.empty(0)
    if not isinstance(model, GBM) or type(model._mixer) is not Independent:
        which = "correlated GBM" if isinstance(model, GBM) else type(model).__name__
        raise ValueError(
            f"barrier is continuous, which is exact for GBM with corr=None only, not for {which}: "
            "state the model as mj.LocalVol or mj.SDE, or pass continuous=False to watch on dates"
        )
    tables = {name: x for name, x in vars(model).items() if isinstance(x, Dated)}
    return np.concatenate([[], *(known_times(name, x.times) for name, x in tables.items())])


class _Ends(NamedTuple):
    """A whole step, as one Brownian bridge for each asset."""

    begin: PerAsset
    end: PerAsset
    variance: PerAsset
    drops: bool | Array  # whether a dividend is paid in it


class Bridge(Record):
    """An amount that is due at a hit is paid on the next date, grown by an entry of `growths`."""

    growths: Float[Array, "steps points"] | None  # None if nothing is due

    @staticmethod
    def of(model: Any, process: Any, grid: Grid, rebate: bool, at_touch: bool = False) -> "Bridge":
        xp = namespace(model, grid)
        if isinstance(process, Stepped):
            growths = np.exp(_LOG_GROWTHS) * np.ones((len(grid), 1))
            return _SteppedBridge(growths if rebate or at_touch else None)
        start, end, paid = grid[:, :-1], grid[:, 1:], model.discrete_dividends
        kept = 0 * start[..., None] if paid is None or paid._cash else paid._total(start, end)
        growths = xp.exp(integral(model.rate, grid, grid[:, -1:] + 0 * grid)[..., 0])
        if not rebate:
            # No time is drawn for the hit. Exercise then counts as at the worse end of its
            # piece, which keeps a lower bound, and loses in proportion to the step.
            growths = xp.minimum(growths, xp.concatenate([growths[:, :1], growths[:, :-1]], axis=1))
        interest = integral(model.rate, start, end)[..., 0] if rebate else None
        return _ExactBridge(growths, kept, interest)

    def normals(self, process: Any) -> int:
        """How many a step draws for it."""
        raise NotImplementedError

    def stepped(
        self, down: Level, up: Level, process: Any, k: Stage, x: State, z: jax.Array
    ) -> tuple[State, PyTree]:
        """As `Clauses.stepped`."""
        return process.step(k, x, z), None

    def hit(self, down: Level, up: Level, k: Stage, move: Move) -> tuple[jax.Array, jax.Array]:
        """0 for none, and else 1 plus an index of `growths`, which is right on average.

        With it comes what is left of the number that decided on a hit, which is uniform again.
        """
        raise NotImplementedError

    def _ends(self, date: Date, move: Move) -> _Ends:
        raise NotImplementedError

    def touched(self, down: Level, up: Level, date: Date, move: Move, u: jax.Array) -> jax.Array:
        """Given a hit on the way to this date: 1 plus the index of the level, by a uniform `u`.

        The levels are each asset's lower one, and then each one's upper. It is 0 where a dividend
        may have taken it there. No path that may exercise begins beyond a level. A grid's point
        that does counts as touching it, or the guide would have a jump that drew all the audits.
        """
        begin, end, variance, drops = self._ends(date, move)
        begin, end = _scaled(move.process, begin), _scaled(move.process, end)
        sides = [
            (sign, _scaled(move.process, at))
            for sign, at in ((1, down), (-1, up))
            if at is not None
        ]
        room = [(sign * (begin - at), sign * (end - at)) for sign, at in sides]
        # The sides stay apart: a CPU does not vectorise what is stacked.
        beyond = sum((a <= 0).sum() for a, _ in room) > 0
        chances = [
            jnp.where(beyond, a <= 0, chance)
            for (a, _), chance in zip(room, _first_passage(room, variance), strict=True)
        ]
        left = jnp.minimum(u, 1 - 1e-6) * sum(side.sum() for side in chances)
        passed = jnp.int32(0)
        for side in chances:
            passed += (jnp.cumsum(side) <= left).sum(dtype=jnp.int32)
            left -= side.sum()
        return jnp.where(drops, 0, jnp.minimum(1 + passed, len(room) * begin.size))


class _Fate(NamedTuple):
    """Inverts, at a uniform number, the falling chance of surviving each half of each piece."""

    halves: jax.Array  # that the path outlasted
    # The chances on both sides of that number.
    before: jax.Array
    after: jax.Array

    def past(self, alive: jax.Array, u: jax.Array) -> "_Fate":
        lasted = ~((u > alive) | (alive <= 0))
        after = jnp.where(lasted, 0, jnp.maximum(self.after, alive))
        return _Fate(self.halves + lasted, jnp.where(lasted, alive, self.before), after)


class _ExactBridge(Bridge):
    """Tables (T, pieces, ...), as in `Diffusion`. Each point of the grid has its growth."""

    kept: Array  # the log of what a proportional dividend leaves at the end of each piece
    interest: Array | None  # over each piece, if there is a rebate

    def normals(self, process: Any) -> int:
        """One for the hit, and for a rebate a time in each piece and the spots then."""
        pieces, assets = process.scale.shape[-2:]
        return 1 + (self.interest is not None) * pieces * (assets + 1)

    def hit(self, down: Level, up: Level, k: Stage, move: Move) -> tuple[jax.Array, jax.Array]:
        """A rebate is paid at a point of the grid.

        To pay it at the hit is the same on average as to pay it at the start of the
        piece if the hit precedes a time drawn in proportion to the discount, and else at the end.
        """
        process, x, z, more, _ = move
        assert isinstance(process, Diffusion) and more is not None
        returns = jnp.atleast_2d(process.log_returns(k, z))
        kept = row(self.kept, k - 1)
        cash = 0 * kept if process.cash is None else row(process.cash, k - 1)
        low, high = (None if end is None else jnp.log(end) for end in (down, up))
        u = jax.scipy.special.ndtr(more[0])

        def piece(carry: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
            x, alive, fate = carry
            change, kept, cash, scale, interest, more = inputs
            begin = jnp.log(x)
            variance = scale**2
            early = alive
            end = begin + change - kept
            if interest is not None:
                time = jax.scipy.special.ndtr(more[0])
                rho = jnp.where(interest == 0, 1e-20, interest)
                share = jnp.clip(-jnp.log1p(time * jnp.expm1(-rho)) / rho, 0, 1)
                middle = (
                    begin + share * (end - begin) + root(share * (1 - share)) * scale * more[1:]
                )
                early = alive * _survival(low, high, begin, middle, share * variance)
                begin, variance = middle, (1 - share) * variance
            after = jnp.maximum(x * jnp.exp(change) - cash, 1e-30)
            stays = _survival(low, high, begin, end, variance)
            alive = early * stays * _is_inside(low, high, jnp.log(after)).all()
            return (after, alive, fate.past(early, u).past(alive, u)), None

        timed: list[Array | None] = [None, None]
        if self.interest is not None:
            timed = [row(self.interest, k - 1), more[1:].reshape(len(returns), -1)]
        inputs = returns, kept, cash, row(process.scale, k - 1), *timed
        one = jnp.ones((), returns.dtype)
        start = jnp.asarray(x, returns.dtype), one, _Fate(jnp.int32(0), one, 0 * one)
        if len(returns) == 1:
            *_, fate = piece(start, jax.tree.map(lambda y: y[0], inputs))[0]
        else:
            *_, fate = jax.lax.scan(piece, start, inputs)[0]
        point = jnp.where(fate.halves == 2 * len(returns), 0, 1 + (fate.halves + 1) // 2)
        return point, (u - fate.after) / jnp.maximum(fate.before - fate.after, 1e-30)

    def _ends(self, date: Date, move: Move) -> _Ends:
        process: Any = move.process
        drops = row(self.kept if process.cash is None else process.cash, date.k - 1).any()
        return _Ends(move.start, date.spots, (row(process.scale, date.k - 1) ** 2).sum(0), drops)


class _SteppedBridge(Bridge):
    """Correlated assets count as independent within a sub-step, which is as right as the rest."""

    def normals(self, process: Any) -> int:
        return 1

    def stepped(
        self, down: Level, up: Level, process: Any, k: Stage, x: State, z: jax.Array
    ) -> tuple[State, PyTree]:
        """It sees the chance of no hit, and what 1 that is paid at a hit is worth at the end."""
        low, high = _scaled(process, down), _scaled(process, up)

        def watcher(so_far: PyTree, span: Span, before: State, after: State) -> PyTree:
            alive, worth = so_far
            begin, end = (_scaled(process, process.spots(k, x)) for x in (before, after))
            # A path that touches a level is on average halfway there. The variance at the middle
            # of its ends would leave an error of first order, and a large one under a skew.
            gaps = [level - (begin + end) / 2 for level in (low, high) if level is not None]
            nearest = jnp.where(jnp.abs(gaps[0]) < jnp.abs(gaps[-1]), gaps[0], gaps[-1])
            variance = process.variance(span, before, after, nearest / 2)
            stays = _survival(low, high, begin, end, variance)
            first = process.discount_at(span.start, before)
            last = process.discount_at(span.start + span.years, after)
            return alive * stays, worth + alive * (1 - stays) * (first + last) / 2

        end, (alive, worth) = process.watched(k, x, z, watcher, (jnp.ones(()), jnp.zeros(())))
        return end, (alive, worth / jnp.maximum(process.discount(k, end), 1e-36))

    def hit(self, down: Level, up: Level, k: Stage, move: Move) -> tuple[jax.Array, jax.Array]:
        assert move.normals is not None
        alive, worth = move.seen
        u = jax.scipy.special.ndtr(move.normals[0])
        is_hit = (u > alive) | (alive <= 0)
        chance = jnp.maximum(1 - alive, 1e-30)
        u = ((u - alive) / chance).clip(0, 1)
        if self.growths is None:
            return is_hit.astype(jnp.int32), u
        # The growth is rounded up or down at random, so that the state stays a whole number.
        growths = row(self.growths, k - 1)
        growth = worth / chance
        below = jnp.where(growths[:-1] <= growth, growths[:-1], 0).max()
        above = jnp.where(growths[1:] > growth, growths[1:], growths[-1]).min()
        rises = ((growth - below) / (above - below)).clip(1e-7, 1 - 1e-7)
        point = (growths[:-1] <= growth).sum(dtype=jnp.int32).clip(1) + (u < rises)
        u = jnp.where(u < rises, u / rises, (u - rises) / (1 - rises))
        return jnp.where(is_hit, point, 0), u

    def _ends(self, date: Date, move: Move) -> _Ends:
        process: Any = move.process
        k = date.k - 1
        span = Span(row(process.starts, k)[0], row(process.lengths, k).sum(), jnp.int32(0))
        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), move.start)
        drops: Any = process.cash is not None and row(process.cash, k).any()
        drops |= process.kept is not None and (row(process.kept, k) < 1).any()
        variance = process.variance(span, start, start, 0 * date.spots)
        return _Ends(process.spots(k, start), date.spots, variance, drops)


def _scaled(process: Process, spots: Level) -> Any:
    """On the scale in which a path is taken for a Brownian bridge."""
    if spots is None or (isinstance(process, Stepped) and not process.in_logs):
        return spots
    return jnp.log(jnp.maximum(spots, 1e-30))


def _first_passage(room: Sequence[tuple[Array, Array]], variance: Number) -> list[jax.Array]:
    """The chance that a Brownian bridge meets a level, and before the one on its other side.

    `room` has, for one side or both, how far inside that level each bridge begins and ends.
    """
    rate = -2 / jnp.maximum(variance, 1e-30)
    if len(room) == 1:
        return [jnp.exp(rate * jnp.maximum(room[0][0] * room[0][1], 0))]
    (a, b), (c, d) = room
    width = a + c
    low, high = _meets_first(a, b, width, rate), _meets_first(c, d, width, rate)
    met = jnp.where(b > 0, low, 1 - high), jnp.where(d > 0, high, 1 - low)
    # A step far wider than the corridor leaves it at once, as a fair game would.
    return [
        jnp.where(variance < _WIDEST * width**2, chance, other / width).clip(0, 1)
        for chance, other in zip(met, (c, a), strict=True)
    ]


def _meets_first(a: Array, b: Array, width: Array, rate: Array) -> jax.Array:
    """The same for one level of a corridor, from `a` inside it to `b`, by the method of images.

    That is the sum over n >= 0 of `exp(rate (a + n w) (b + n w))`, less the sum over n >= 1 of
    `exp(rate n w (n w + b - a))`, for the width w. In both, the ratio of neighbouring terms falls
    geometrically. So Horner's rule needs no exponential for each, which would be most of a step.
    """
    a, b = jnp.clip(a, 0, width), jnp.maximum(b, 0)

    def chance(product: Array) -> jax.Array:
        # Without the cap, XLA would turn each product of exponentials into an exponential again.
        return jnp.minimum(jnp.exp(rate * product), 1)

    fall = chance(2 * width**2)

    def series(ratio: jax.Array) -> jax.Array:
        total = jnp.ones_like(ratio)
        for n in reversed(range(_IMAGES)):
            total = 1 + ratio * fall**n * total
        return total

    reflected = chance(a * b) * series(chance(width * (width + a + b)))
    return reflected - (series(chance(width * (width - a + b))) - 1)


def _is_inside(low: Any, high: Any, x: Array) -> Any:
    """A NaN counts as inside, so that it reaches the reward."""
    return ~((False if low is None else x <= low) | (False if high is None else x >= high))


def _survival(low: Any, high: Any, begin: Array, end: Array, variance: Number) -> jax.Array:
    """The chance that independent Brownian bridges all stay between the two, by reflection."""
    inside = _is_inside(low, high, begin) & _is_inside(low, high, end)
    rate = -2 / jnp.maximum(variance, 1e-30)
    a, b = (begin - low, end - low) if low is not None else (high - begin, high - end)
    if low is None or high is None:
        return jnp.where(inside, -jnp.expm1(rate * jnp.where(inside, a * b, 0)), 0).prod()
    width = high - low
    met = _meets_first(a, b, width, rate) + _meets_first(high - begin, high - end, width, rate)
    return jnp.where(~inside | (variance >= _WIDEST * width**2), 0, (1 - met).clip(0, 1)).prod()
