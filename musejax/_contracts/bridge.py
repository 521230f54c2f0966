"""Whether a GBM's path met a barrier between two dates, given where it began and ended."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.arrays import root, row
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, Record, Stage
from musejax._contracts.clauses import Date, Move
from musejax._market.correlation import Independent
from musejax._market.curve import integral
from musejax._market.dates import Dated
from musejax._models.gbm import GBM, Diffusion, known_times
from musejax._models.model import BaseModel

# Between two barriers, each of these leaves out a chance of under 1e-10.
_IMAGES = 8  # the reflections on each side, in the method of images
_WIDEST = 5.0  # the variance, in squared widths, beyond which no path stays inside
Level = Array | None  # one for all assets, or one for each


def bridge_breaks(model: BaseModel) -> np.ndarray:
    """The times between which a log-spot is a Brownian motion with one drift and one vol."""
    if not isinstance(model, GBM) or type(model._mixer) is not Independent:
        which = "correlated assets" if isinstance(model, GBM) else type(model).__name__
        raise ValueError(
            f"barrier is continuous, which is exact for GBM with corr=None only, not for {which}: "
            "pass continuous=False to mj.bermudan, which watches on its dates"
        )
    tables = {name: x for name, x in vars(model).items() if isinstance(x, Dated)}
    return np.concatenate([[], *(known_times(name, x.times) for name, x in tables.items())])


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


class Bridge(Record):
    """Tables (T, pieces, ...), as in `Diffusion`."""

    kept: Array  # the log of what a proportional dividend leaves at the end of each piece
    interest: Array | None  # over each piece, if there is a rebate

    @classmethod
    def of(cls, model: GBM, grid: Array, rebate: bool) -> "Bridge":
        start, end, paid = grid[:, :-1], grid[:, 1:], model.discrete_dividends
        kept = 0 * start[..., None] if paid is None or paid._cash else paid._total(start, end)
        return cls(kept, integral(model.rate, start, end)[..., 0] if rebate else None)

    def normals(self, assets: int) -> int:
        """How many: one for the hit, and for a rebate a time in each piece and the spots then."""
        return 1 + (self.interest is not None) * self.kept.shape[1] * (assets + 1)

    def hit(self, down: Level, up: Level, k: Stage, move: Move) -> tuple[jax.Array, jax.Array]:
        """0 for none. Else 1 plus the index of the point of the grid at which a rebate is paid.

        With it comes what is left of the number that decided on a hit, which is uniform again.

        A rebate is paid at the hit. That is the same on average as to pay it at the start of the
        piece if the hit precedes a time drawn in proportion to the discount, and else at the end.
        """
        process, x, z, more = move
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

    def touched(self, down: Level, up: Level, date: Date, move: Move, u: jax.Array) -> jax.Array:
        """Given a hit on the way to this date: 1 plus the index of the level, by a uniform `u`.

        The levels are each asset's lower one, and then each one's upper. It is 0 where a dividend
        may have taken it there. No path that may exercise begins beyond a level. A grid's point
        that does counts as touching it, or the guide would have a jump that drew all the audits.
        """
        process, k = move.process, date.k
        assert isinstance(process, Diffusion)
        begin = jnp.log(move.start)
        end = jnp.log(jnp.maximum(date.spots, 1e-30))
        variance = (row(process.scale, k - 1) ** 2).sum(0)
        sides = [(sign, jnp.log(at)) for sign, at in ((1, down), (-1, up)) if at is not None]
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
        drops = row(self.kept if process.cash is None else process.cash, k - 1).any()
        return jnp.where(drops, 0, jnp.minimum(1 + passed, len(room) * begin.size))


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
