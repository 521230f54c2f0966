"""Arithmetic on all the values that an array takes while a state ranges over a box.

The box is `centre + half * e`, for every `e` in [-1, 1]^d. An `Enclosure` holds two facts about
each number: it lies between `low` and `high`, and within `error` of `middle + slopes @ e`. The
first is interval arithmetic, and the second is affine arithmetic, which sees that `x - x` is zero.
On a smooth function its `error` falls with the square of the box's width.

Every result contains the true one, up to rounding. All numbers are floats, and a bool is 0 or 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Numbers = Float[Array, "*shape"]
_RATIO_STEPS = 3  # of Dinkelbach's iteration. Any number of them gives a valid result.


class Enclosure(NamedTuple):
    low: Numbers
    high: Numbers
    middle: Numbers  # finite
    error: Numbers
    slopes: Float[Array, "*shape directions"]  # finite

    @classmethod
    def between(cls, low: ArrayLike, high: ArrayLike, directions: int) -> "Enclosure":
        """With no slopes. An end that is NaN is open."""
        low, high = jnp.broadcast_arrays(jnp.asarray(low, float), jnp.asarray(high, float))
        low = jnp.where(jnp.isnan(low), -jnp.inf, low)
        high = jnp.where(jnp.isnan(high), jnp.inf, high)
        is_finite = jnp.isfinite(high - low)
        half = jnp.where(is_finite, (high - low) / 2, jnp.inf)
        middle = jnp.where(is_finite, low + half, 0)
        return cls(low, high, middle, half, jnp.zeros((*low.shape, directions)))

    @classmethod
    def of_box(
        cls, low: Float[Array, " n"], high: Float[Array, " n"], directions: int
    ) -> "Enclosure":
        """The box's own numbers. The first few each have a direction."""
        box = cls.between(low, high, directions)
        has_slope = (jnp.arange(low.size) < directions) & jnp.isfinite(box.error)
        slopes = jnp.where(has_slope, box.error, 0)[:, None] * jnp.eye(low.size, directions)
        return box._replace(error=jnp.where(has_slope, 0, box.error), slopes=slopes).tightened()

    @property
    def directions(self) -> int:
        return self.slopes.shape[-1]

    @property
    def swing(self) -> Numbers:
        """How far the slopes can move it."""
        return jnp.abs(self.slopes).sum(-1)

    @property
    def anything(self) -> "Enclosure":
        """What is known of an unknown number."""
        return self.like(-jnp.inf, jnp.inf)

    def like(self, low: ArrayLike, high: ArrayLike) -> "Enclosure":
        """An interval over the same box."""
        return Enclosure.between(low, high, self.directions)

    def tightened(self) -> "Enclosure":
        """Each of the two facts, improved by the other."""
        interval = self.like(self.low, self.high)
        reach = self.swing + self.error
        has_slopes = jnp.isfinite(self.middle + reach) & (self.error < interval.error)
        rounding = _rounding(reach + jnp.abs(self.middle))
        affine = self._replace(
            low=jnp.clip(self.middle - reach - rounding, interval.low, interval.high),
            high=jnp.clip(self.middle + reach + rounding, interval.low, interval.high),
            error=self.error + rounding,
        )
        return where(has_slopes, affine, interval)

    def __neg__(self) -> "Enclosure":
        return Enclosure(-self.high, -self.low, -self.middle, self.error, -self.slopes)


def _rounding(size: Numbers) -> Numbers:
    """Without this, an end that is a whole number could be rounded past it."""
    return 2 * jnp.finfo(size.dtype).eps * size


def where(condition: Bool[Array, "*shape"], a: Enclosure, b: Enclosure) -> Enclosure:
    """For a condition that is the same throughout the box."""
    condition = jnp.asarray(condition)
    low, high, middle, error = (
        jnp.where(condition, x, y) for x, y in zip(a[:4], b[:4], strict=True)
    )
    return Enclosure(low, high, middle, error, jnp.where(condition[..., None], a.slopes, b.slopes))


def either(a: Enclosure, b: Enclosure) -> Enclosure:
    """Of a number that is `a` in some of the box, and `b` in the rest."""
    apart = jnp.abs(a.slopes - b.slopes).sum(-1) / 2
    least = jnp.minimum(a.middle - a.error, b.middle - b.error) - apart
    most = jnp.maximum(a.middle + a.error, b.middle + b.error) + apart
    low = jnp.minimum(a.low, b.low)
    high = jnp.maximum(a.high, b.high)
    slopes = (a.slopes + b.slopes) / 2
    return Enclosure(low, high, (least + most) / 2, (most - least) / 2, slopes).tightened()


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure(*map(jnp.add, a, b)).tightened()


def subtract(a: Enclosure, b: Enclosure) -> Enclosure:
    return add(a, -b)


def product(times: Callable[[Numbers, Numbers], Numbers], a: Enclosure, b: Enclosure) -> Enclosure:
    """`times` sums products of one number from each, as a dot product does."""
    slopes = jax.vmap(times, (None, -1), -1)(a.middle, b.slopes)
    slopes += jax.vmap(times, (-1, None), -1)(a.slopes, b.middle)
    error = times(jnp.abs(a.middle), b.error) + times(a.error, jnp.abs(b.middle))
    error += times(a.swing + a.error, b.swing + b.error)
    x = a.like(a.low, a.high)
    y = b.like(b.low, b.high)
    centre = times(x.middle, y.middle)
    reach = times(jnp.abs(x.middle) + x.error, y.error) + times(x.error, jnp.abs(y.middle))
    return Enclosure(centre - reach, centre + reach, times(a.middle, b.middle), error, slopes)


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    corners = [jnp.where((x == 0) | (y == 0), 0, x * y) for x in a[:2] for y in b[:2]]
    low = functools.reduce(jnp.minimum, corners)
    high = functools.reduce(jnp.maximum, corners)
    return product(jnp.multiply, a, b)._replace(low=low, high=high).tightened()


def divide(a: Enclosure, b: Enclosure) -> Enclosure:
    is_negative = b.high < 0
    a = where(is_negative, -a, a)
    b = where(is_negative, -b, b)
    corners = [x / y for x in a[:2] for y in b[:2]]
    low = jnp.fmax(functools.reduce(jnp.minimum, corners), -_largest_ratio(-a, b))
    high = jnp.fmin(functools.reduce(jnp.maximum, corners), _largest_ratio(a, b))
    ratio = multiply(a, curved(lambda x: 1 / x, b))
    ratio = ratio._replace(low=jnp.minimum(low, high), high=jnp.maximum(low, high))
    return where(b.low > 0, ratio.tightened(), a.anything)


def _largest_ratio(a: Enclosure, b: Enclosure) -> Numbers:
    """For a positive `b`. It is sharp for a share such as `x / (x + y)`, however wide the box.

    For any t, the ratio is `t + (a - t b) / b`. The best t is the ratio at one of the corners.
    """
    t = a.middle / b.middle
    for _ in range(_RATIO_STEPS):
        corner = jnp.sign(a.slopes - t[..., None] * b.slopes)
        t = (a.middle + (a.slopes * corner).sum(-1)) / (b.middle + (b.slopes * corner).sum(-1))
    excess = a.middle - t * b.middle + jnp.abs(a.slopes - t[..., None] * b.slopes).sum(-1)
    excess += a.error + jnp.abs(t) * b.error + _rounding(jnp.abs(a.middle) + a.swing)
    return t + jnp.maximum(excess, 0) / b.low + _rounding(jnp.abs(t))


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    """Where either may be the larger, it lies between a mixture of the two and a chord above."""
    lead = subtract(a, b)
    share = lead.high / (lead.high - lead.low)
    gap = -lead.low * share / 2
    mixture = Enclosure(
        low=jnp.maximum(a.low, b.low),
        high=jnp.maximum(a.high, b.high),
        middle=share * a.middle + (1 - share) * b.middle + gap,
        error=share * a.error + (1 - share) * b.error + gap,
        slopes=share[..., None] * a.slopes + (1 - share[..., None]) * b.slopes,
    )
    decided = where(lead.low >= 0, a, where(lead.high <= 0, b, mixture))
    return decided._replace(low=mixture.low, high=mixture.high).tightened()


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return -maximum(-a, -b)


def curved(f: Callable[[Numbers], Numbers], x: Enclosure) -> Enclosure:
    """Of a continuous `f` that is monotone, and convex or concave, on each side of zero.

    Such a function is nowhere over twice as far from its chord as it is at the midpoint.
    """
    first = f(x.low)
    last = f(x.high)
    crosses = (x.low < 0) & (x.high > 0)
    turn = jnp.where(crosses, f(jnp.zeros_like(x.low)), first)
    slope = (last - first) / (x.high - x.low)
    bulge = f(x.low + (x.high - x.low) / 2) - (first + last) / 2
    return Enclosure(
        low=jnp.minimum(jnp.minimum(first, last), turn),
        high=jnp.maximum(jnp.maximum(first, last), turn),
        middle=first + slope * (x.middle - x.low) + bulge,
        error=jnp.where(crosses, jnp.inf, jnp.abs(slope) * x.error + jnp.abs(bulge)),
        slopes=slope[..., None] * x.slopes,
    ).tightened()


def wave(f: Callable[[Numbers], Numbers], x: Enclosure) -> Enclosure:
    """Of a sine or a cosine, whose size and curvature are at most 1."""
    first = f(x.low)
    last = f(x.high)
    slope = (last - first) / (x.high - x.low)
    bulge = (x.high - x.low) ** 2 / 8
    return Enclosure(
        low=jnp.fmax(jnp.minimum(first, last) - bulge, -1),
        high=jnp.fmin(jnp.maximum(first, last) + bulge, 1),
        middle=first + slope * (x.middle - x.low),
        error=jnp.abs(slope) * x.error + bulge,
        slopes=slope[..., None] * x.slopes,
    ).tightened()


def broken_line(
    f: Callable[[Numbers], Numbers],
    knots: Float[Array, " knots"],
    heights: Float[Array, " knots"],
    x: Enclosure,
) -> Enclosure:
    """Of an `f` that is straight between the knots. It jumps where one is repeated."""
    knots, heights = (y.reshape(-1, *[1] * x.low.ndim) for y in (knots, heights))
    nearest = jnp.clip(knots, x.low, x.high)
    places = jnp.concatenate([nearest, nearest, x.low[None], x.high[None]])
    values = jax.vmap(f)(places)
    is_inside = (nearest == knots) & (x.low < x.high)
    values = values.at[: len(knots)].set(jnp.where(is_inside, heights, values[: len(knots)]))
    slope = (values[-1] - values[-2]) / (x.high - x.low)
    rest = values - slope * (places - x.middle)
    return Enclosure(
        low=values.min(0),
        high=values.max(0),
        middle=(rest.max(0) + rest.min(0)) / 2,
        error=jnp.abs(slope) * x.error + (rest.max(0) - rest.min(0)) / 2,
        slopes=slope[..., None] * x.slopes,
    ).tightened()


def less(a: Enclosure, b: Enclosure) -> Enclosure:
    lead = subtract(b, a)
    always = (a.high < b.low) | (lead.low > 0)
    never = (a.low >= b.high) | (lead.high <= 0)
    return a.like(always, always | ~never)


def negation(a: Enclosure) -> Enclosure:
    return a.like(1 - a.high, 1 - a.low)


def unequal(a: Enclosure, b: Enclosure) -> Enclosure:
    below = less(a, b)
    above = less(b, a)
    return a.like(jnp.maximum(below.low, above.low), jnp.maximum(below.high, above.high))
