"""Piecewise-constant rates, dividend yields and volatilities."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, detached, namespace, range_sums, root
from musejax._base.checks import Array, warn
from musejax._base.pytree import Number, is_traced, static
from musejax._market.dates import INSTANT, Dated, DatesLike


class Curve(Dated):
    """A forward rate, dividend yield or volatility, or a strike, that is constant in pieces.

    The values are **forwards**: each holds over its own piece alone. Market quotes run from today
    to their dates, and passed here they **give a wrong price and no error**. Pass them to
    `Curve.from_zero_rates`, `Curve.from_discount_factors` or `Curve.from_implied_vols`.

    Every built-in model takes a curve as `rate`. `GBM`, `Merton`, `Heston` and `LocalVol` take one
    as `dividend`, and `GBM`, `Merton` and `HullWhite` as `vol`. Steps stay exact wherever the dates
    fall. For correlated assets, a vol curve's dates cut steps into pieces, as cash `Dividends` do.

    Args:
        until: where each piece ends, in years or as calendar dates. The last piece goes on.
        values: one number per piece, or for `vol` and `dividend` a row with one per asset. They
            may be traced, or a pandas object that is indexed by the dates.

    Examples:
        >>> rate = Curve(until=[1, 3], values=[0.03, 0.05])  # 3% for a year, then 5%
    """

    # What the values are, if not forwards. They stay quotes until a contract gives them a today.
    _quotes: str | None = static(default=None)

    def __init__(self, until: DatesLike, values: ArrayLike) -> None:
        self._read("until", until, "values", values)
        if self.times[0] == 0:
            raise ValueError("until starts at 0: pass the time at which each piece ends")

    @classmethod
    def from_zero_rates(cls, dates: DatesLike, rates: ArrayLike) -> Self:
        """A `rate` or a `dividend`, from zero rates.

        Args:
            dates: in years or on the calendar. Quotes run from the `today` of the contract that
                uses the curve, by Act/365. One for today is allowed, and none for an earlier date.
            rates: continuously compounded, from today to each date.

        Returns:
            The curve whose forward rate is constant between dates. The last one goes on.
        """
        return cls._quoted(dates, "rates", rates)

    @classmethod
    def from_discount_factors(cls, dates: DatesLike, factors: ArrayLike) -> Self:
        """A `rate` or a `dividend`, from discount factors.

        Args:
            dates: as for `from_zero_rates`.
            factors: today's value of 1 paid on each date, above 0.

        Returns:
            The curve whose forward rate is constant between dates. The last one goes on.
        """
        return cls._quoted(dates, "factors", factors)

    @classmethod
    def from_implied_vols(cls, dates: DatesLike, vols: ArrayLike) -> Self:
        """The `vol` of `GBM` or `Merton`, from implied vols.

        Args:
            dates: the expiries, as for `from_zero_rates`.
            vols: the Black–Scholes vol for each expiry, or a row with one per asset. A vol that
                makes a forward variance negative is an error, which with calendar dates shows when
                the curve is used. If traced, it gives NaN.

        Returns:
            The curve whose forward vol is constant between dates. The last one goes on.
        """
        return cls._quoted(dates, "vols", vols)

    @classmethod
    def _quoted(cls, dates: DatesLike, name: str, quotes: ArrayLike) -> Self:
        curve = object.__new__(cls)
        curve._read("dates", dates, name, quotes)
        values = curve.values
        if name == "factors":
            values = checked(name, values, lambda p: p > 0, "pass positive discount factors")
        if name == "vols":
            values = checked(name, values, lambda v: v >= 0, "pass volatilities of 0 or more")
        curve._set(values=values, _quotes=name)
        if not curve._clock:
            curve._as_forwards()  # For its checks, which need not wait for a today.
        return curve

    def _as_forwards(self) -> Self:
        """The curve that reprices the quotes. Its times must be in years."""
        name = self._quotes
        if name is None:
            return self
        xp = namespace(self)
        times = self.times[:, None]
        quotes = self._table
        if not is_traced(times) and (times[0, 0] < 0 or times[-1, 0] <= 0):
            raise ValueError(
                f"{name} has a date before today, or none after it: pass quotes that run from today"
            )
        if name == "factors":
            if not is_traced(times) and times[0, 0] == 0:
                remedy = "pass 1 for today, as factors run from there"
                first = checked(name, quotes[:1], lambda p: abs(p - 1) < 1e-6, remedy)
                quotes = xp.concatenate([first, quotes[1:]])
            totals = -xp.log(quotes)
        else:
            totals = times * (quotes**2 if name == "vols" else quotes)
        gains = xp.diff(totals, axis=0, prepend=0.0)
        spans = namespace(times).diff(times, axis=0, prepend=0.0)
        # A quote for today ends a piece of no length, which takes the value of the next.
        forwards = gains / xp.where(spans > 0, spans, 1.0)
        forwards = xp.where(spans > 0, forwards, xp.roll(forwards, -1, axis=0))
        if not is_traced(forwards):
            _check_forwards(name, self.times, np.asarray(forwards), np.asarray(quotes))
        if name == "vols":
            forwards = root(xp.where(_is_rounding(detached(forwards), quotes), 0.0, forwards))
        return self._replace(values=forwards.reshape(self.values.shape), _quotes=None)


def _is_rounding(variances: Array, vols: Array) -> Array:
    """Whether a forward variance is a zero that rounding made negative, as over a weekend."""
    return (variances < 0) & (variances > -1e3 * np.finfo(vols.dtype).eps * detached(vols) ** 2)


def _check_forwards(name: str, times: Array, forwards: np.ndarray, quotes: np.ndarray) -> None:
    falls = (forwards < 0) & ~_is_rounding(forwards, quotes)
    if name == "vols" and falls.any():
        i, asset = np.argwhere(falls)[0]
        least = quotes[i - 1, asset] * np.sqrt(times[i - 1] / times[i])
        raise ValueError(
            f"vols has {quotes[i, asset]:g} at {times[i]:.4g} years, which implies a negative "
            f"forward variance: pass at least {least:.6g} there, or a lower vol before it"
        )
    largest = np.abs(forwards).max()
    if name == "factors" and largest > 0.5:
        warn(f"factors implies a forward rate as large as {largest:.0%}: pass values such as 0.97")


CurveLike = Curve | ArrayLike


def integral(curve: Curve | Array, start: Array, end: Array, power: int = 1) -> Array:
    """`∫ curve ** power dt` over each interval, with a last axis of length d or 1."""
    if not isinstance(curve, Curve):
        return (end - start)[..., None] * curve**power
    # Times stay on the host, in float64, when only the values are traced.
    xp = namespace(curve.times, start, end)
    knots = xp.asarray(curve.times)
    heights = namespace(curve, start, end).asarray(curve._table) ** power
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
        return curve._replace(values=(curve._table if np.ndim(shift) else curve.values) + shift)
    return curve + shift
