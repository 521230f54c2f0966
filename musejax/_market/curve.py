"""Piecewise-constant rates, dividend yields and volatilities."""

from numpy.typing import ArrayLike

from musejax._base.arrays import namespace, range_sums, root
from musejax._base.checks import Array
from musejax._base.pytree import Number
from musejax._market.dates import INSTANT, Dated, DatesLike


class Curve(Dated):
    """A forward rate, dividend yield or volatility, or a strike, that is constant in pieces.

    Args:
        until: where each piece ends, in years or as calendar dates. The last piece goes on.
        values: one number per piece, or for `vol` and `dividend` a row with one per asset.

    Example:
        >>> rate = Curve(until=[1, 3], values=[0.03, 0.05])  # 3% for a year, then 5%
    """

    def __init__(self, until: DatesLike, values: ArrayLike) -> None:
        self._read("until", until, "values", values)
        if self.times[0] == 0:
            raise ValueError("until starts at 0: pass the time at which each piece ends")


CurveLike = Curve | ArrayLike


def integral(curve: Curve | Array, start: Array, end: Array, power: int = 1) -> Array:
    """`∫ curve ** power dt` over each interval, with a last axis of length d or 1."""
    if not isinstance(curve, Curve):
        return (end - start)[..., None] * curve**power
    # Times stay on the host, in float64, when only the values are traced.
    xp = namespace(curve.times, start, end)
    knots, heights = xp.asarray(curve.times), namespace(curve, start, end).asarray(curve._table)
    heights = heights**power
    forwards = start <= end
    low, high = xp.where(forwards, start, end), xp.where(forwards, end, start)
    first, last = (xp.searchsorted(knots[:-1], t, side="right") for t in (low, high))
    # The part in the first piece, the whole pieces that follow, and the part in the last.
    head = xp.where(first < last, knots[first], high) - low
    whole = range_sums(xp.diff(knots)[:, None] * heights[1:], first, last - 1)
    tail = xp.where(first < last, high - knots[last - 1], 0.0)
    total = head[..., None] * heights[first] + whole + tail[..., None] * heights[last]
    return xp.where(forwards, 1.0, -1.0)[..., None] * total


def deviation(vol: Curve | Array, start: Array, end: Array) -> Array:
    """The standard deviation of `∫ vol dW` over each interval."""
    if isinstance(vol, Curve):
        return root(integral(vol, start, end, power=2))
    return root(end - start)[..., None] * vol


def value_at(curve: Curve | Array, times: Array) -> Array:
    """One number for each time. A piece includes its end."""
    if not isinstance(curve, Curve):
        return curve + 0 * times
    piece = namespace(curve.times, times).searchsorted(curve.times[:-1], times - INSTANT / 2)
    return namespace(curve, times).asarray(curve._table)[piece, 0]


def stage_times(grid: Array) -> Array:
    """Those of stages 0..T. The first is today."""
    return namespace(grid).append(grid[0, 0] if len(grid) else 0.0, grid[:, -1])


def discounts(rate: Curve | Array, grid: Array) -> Array:
    """The discount factors of stages 0..T."""
    times = stage_times(grid)
    return namespace(rate, times).exp(-integral(rate, 0 * times + times[0], times)[:, 0])


def shifted(curve: Curve | Array, shift: Number) -> Curve | Array:
    """A parallel shift by one number, or by one per asset."""
    if isinstance(curve, Curve):
        return curve._replace(values=curve._table + shift)
    return curve + shift
