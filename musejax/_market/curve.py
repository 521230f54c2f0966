"""Piecewise-constant rates, dividend yields and volatilities."""

from typing import Any

import numpy as np

from musejax._base.arrays import namespace, product, root
from musejax._base.checks import Array
from musejax._market.dates import INSTANT, Dated


class Curve(Dated):
    """A forward rate, dividend yield or volatility, or a strike, that is constant in pieces.

    Args:
        until: where each piece ends, in years or as calendar dates. The last piece goes on.
        values: one number per piece, or for `vol` and `dividend` a row with one per asset.

    Example:
        >>> rate = Curve(until=[1, 3], values=[0.03, 0.05])  # 3% for a year, then 5%
    """

    def __init__(self, until: Any, values: Any) -> None:
        self._read("until", until, "values", values)
        if self.times[0] == 0:
            raise ValueError("until starts at 0: pass the time at which each piece ends")


def integral(curve: Curve | Array, start: Array, end: Array, power: int = 1) -> Array:
    """`∫ curve ** power dt` over each interval, with a last axis of length d or 1."""
    start, end = start[..., None], end[..., None]
    if not isinstance(curve, Curve):
        return (end - start) * curve**power
    xp = namespace(curve, start)
    knots = curve.times[:-1]
    low, high = xp.append(-np.inf, knots), xp.append(knots, np.inf)
    overlap = xp.maximum(xp.minimum(end, high) - xp.maximum(start, low), 0.0)
    return product(overlap, curve._table**power)


def deviation(vol: Curve | Array, start: Array, end: Array) -> Array:
    """The standard deviation of `∫ vol dW` over each interval."""
    if isinstance(vol, Curve):
        return root(integral(vol, start, end, power=2))
    return root(end - start)[..., None] * vol


def value_at(curve: Curve | Array, times: Array) -> Array:
    """One number for each time. A piece includes its end."""
    if not isinstance(curve, Curve):
        return curve + 0 * times
    piece = (curve.times[:-1] < times[:, None] - INSTANT / 2).sum(axis=1)
    return namespace(curve, times).asarray(curve._table)[piece, 0]


def stage_times(grid: Array) -> Any:
    """Those of stages 0..T. The first is today."""
    return namespace(grid).append(grid[0, 0] if len(grid) else 0.0, grid[:, -1])


def discounts(rate: Curve | Array, grid: Array) -> Array:
    """The discount factors of stages 0..T."""
    times = stage_times(grid)
    return namespace(rate, times).exp(-integral(rate, 0 * times + times[0], times)[:, 0])


def shifted(curve: Curve | Array, shift: Any) -> Curve | Array:
    """A parallel shift by one number, or by one per asset."""
    if isinstance(curve, Curve):
        return curve._replace(values=curve._table + shift)
    return curve + shift
