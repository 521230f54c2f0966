"""Whether a GBM's path met a barrier between two dates, given where it began and ended."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.arrays import root, row
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, Record, Stage
from musejax._market.correlation import Independent
from musejax._market.curve import integral
from musejax._market.dates import Dated
from musejax._models.gbm import GBM, Diffusion, known_times
from musejax._models.model import BaseModel

# Between two barriers, each of these leaves out a chance of under 1e-10.
_IMAGES = 8  # the reflections on each side, in the method of images
_WIDEST = 5.0  # the variance, in squared widths, beyond which no path stays inside
_Levels = tuple[Array | None, Array | None]  # down and up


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

    def hit(
        self, process: Diffusion, ends: _Levels, k: Stage, x: Array, z: jax.Array, more: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """0 for none. Else 1 plus the index of the point of the grid at which a rebate is paid.

        With it comes what is left of the number that decided on a hit, which is uniform again.

        A rebate is paid at the hit. That is the same on average as to pay it at the start of the
        piece if the hit precedes a time drawn in proportion to the discount, and else at the end.
        """
        returns, kept = jnp.atleast_2d(process.log_returns(k, z)), row(self.kept, k - 1)
        cash = 0 * kept if process.cash is None else row(process.cash, k - 1)
        low, high = (None if end is None else jnp.log(end) for end in ends)

        def piece(carry: PyTree, inputs: PyTree) -> tuple[PyTree, jax.Array]:
            (x, alive), (move, kept, cash, scale, interest, more) = carry, inputs
            begin, variance, early = jnp.log(x), scale**2, alive
            end = begin + move - kept
            if interest is not None:
                u = jax.scipy.special.ndtr(more[0])
                rho = jnp.where(interest == 0, 1e-20, interest)
                share = jnp.clip(-jnp.log1p(u * jnp.expm1(-rho)) / rho, 0, 1)
                middle = (
                    begin + share * (end - begin) + root(share * (1 - share)) * scale * more[1:]
                )
                early = alive * _survival(low, high, begin, middle, share * variance)
                begin, variance = middle, (1 - share) * variance
            after = jnp.maximum(x * jnp.exp(move) - cash, 1e-30)
            stays = _survival(low, high, begin, end, variance)
            alive = early * stays * _survival(low, high, jnp.log(after), jnp.log(after), 0)
            return (after, alive), jnp.stack([early, alive])

        timed: list[Array | None] = [None, None]
        if self.interest is not None:
            timed = [row(self.interest, k - 1), more[1:].reshape(len(returns), -1)]
        inputs = returns, kept, cash, row(process.scale, k - 1), *timed
        start = jnp.asarray(x, returns.dtype), jnp.ones((), returns.dtype)
        if len(returns) == 1:
            alive = piece(start, jax.tree.map(lambda y: y[0], inputs))[1]
        else:
            alive = jax.lax.scan(piece, start, inputs)[1].reshape(-1)
        # `alive` is the falling chance of surviving each half of each piece: invert it at `u`.
        u = jax.scipy.special.ndtr(more[0])
        lasted = (u <= alive) & (alive > 0)
        before, after = jnp.where(lasted, alive, 1).min(), jnp.where(lasted, 0, alive).max()
        point = jnp.where(lasted.all(), 0, 1 + (lasted.sum() + 1) // 2)
        return point, (u - after) / jnp.maximum(before - after, 1e-30)

    def touched(
        self, process: Diffusion, ends: _Levels, k: Stage, x: Array, y: Array, u: jax.Array
    ) -> jax.Array:
        """Given a hit on the way from `x` to `y`: 1 plus the index of the level, by a uniform `u`.

        The levels are each asset's lower one, and then each one's upper. It is 0 where a dividend
        may have taken it there. No path that may exercise begins beyond a level. A grid's point
        that does counts as touching it, or the guide would have a jump that drew all the audits.
        """
        begin, end = jnp.log(x), jnp.log(jnp.maximum(y, 1e-30))
        variance = (row(process.scale, k - 1) ** 2).sum(0)
        sides = [
            (sign, jnp.log(at)) for sign, at in zip((1, -1), ends, strict=True) if at is not None
        ]
        room = [(sign * (begin - at), sign * (end - at)) for sign, at in sides]
        chances = jnp.cumsum(_first_passage(room, variance))
        which = (chances[:-1] <= jnp.minimum(u, 1 - 1e-6) * chances[-1]).sum()
        drops = row(self.kept if process.cash is None else process.cash, k - 1).any()
        inside = jnp.stack([a for a, _ in room])
        return jnp.where(drops, 0, 1 + jnp.where(inside.min() > 0, which, inside.argmin()))


def _first_passage(room: Sequence[tuple[Array, Array]], variance: Number) -> jax.Array:
    """The chance that a Brownian bridge meets a level, and before the one on its other side.

    `room` has, for one side or both, how far inside that level each bridge begins and ends.
    """
    rate = -2 / jnp.maximum(variance, 1e-30)
    if len(room) == 1:
        return jnp.exp(rate * jnp.maximum(room[0][0] * room[0][1], 0))
    a, b = (jnp.stack(both) for both in zip(*room, strict=True))
    width, ends_inside, b = a.sum(0), b > 0, jnp.maximum(b, 0)
    shifts = np.arange(_IMAGES + 1.0)[:, None, None] * width
    met = jnp.exp(rate * jnp.maximum((a + shifts) * (b + shifts), 0)).sum(0)
    met -= jnp.exp(rate * jnp.maximum(shifts * (shifts + b - a), 0))[1:].sum(0)
    met = jnp.where(ends_inside, met, 1 - met[::-1])
    # A step far wider than the corridor leaves it at once, as a fair game would.
    return jnp.where(variance < _WIDEST * width**2, met, 1 - a / width).clip(0, 1).reshape(-1)


def _survival(low: Any, high: Any, begin: Array, end: Array, variance: Number) -> jax.Array:
    """The chance that independent Brownian bridges all stay between the two, by reflection."""
    a, b = (begin - low, end - low) if low is not None else (high - begin, high - end)
    inside, rate = (a > 0) & (b > 0), -2 / jnp.maximum(variance, 1e-30)
    if low is None or high is None:
        return jnp.where(inside, -jnp.expm1(rate * jnp.where(inside, a * b, 0)), 0).prod()
    width = high - low
    inside &= (a < width) & (b < width) & (variance < _WIDEST * width**2)
    a, b = (jnp.where(inside, y, width / 2) for y in (a, b))
    shifts = np.arange(-_IMAGES, _IMAGES + 1.0)[:, None] * width
    terms = jnp.exp(rate * (shifts * (shifts + b - a))) - jnp.exp(
        rate * ((a + shifts) * (b + shifts))
    )
    return jnp.where(inside, terms.sum(0).clip(0, 1), 0).prod()
