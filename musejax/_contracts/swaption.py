"""The right to enter a swap, as an option on that swap's value."""

from typing import Any, Self

import numpy as np

from musejax._base import limits
from musejax._base.arrays import namespace, require
from musejax._base.checks import Array, brief, floats
from musejax._base.pytree import Record
from musejax._contracts.bermudan import Bermudan, bermudan
from musejax._contracts.payoffs import Call, Put
from musejax._market.curve import stage_times
from musejax._market.dates import INSTANT, in_years, option_times, read_dates, years_since
from musejax._market.inputs import warn_if_percent
from musejax._models.hull_white import HullWhite, ShortRate
from musejax._models.model import BaseModel


class Swap(BaseModel, Record):
    """A model whose one spot is the payer's value of the periods that have not begun."""

    rates: HullWhite
    ends: Array  # the start of the first period, and the end of each
    accruals: Array
    strike: Array
    notional: Array
    _negative_spots = True
    _shifts = HullWhite._shifts

    @property
    def vol(self) -> Array:
        return self.rates.vol

    def _process(self, grid: Array) -> tuple["_SwapValue", Array]:
        short, init = self.rates._process(grid)
        times, xp = stage_times(grid), namespace(self, grid)
        # By stage and period: whether exercise enters it.
        entered = (self.ends[:-1] > times[:, None] - 10 * INSTANT) * 1.0
        floating = xp.diff(xp.pad(entered, ((0, 0), (1, 1))))
        fixed = xp.pad(entered * self.accruals * self.strike, ((0, 0), (1, 0)))
        level, exposure = self.rates._bonds(times, self.ends)
        amounts = self.notional * (floating - fixed) * xp.exp(level)
        return _SwapValue(**vars(short), amounts=amounts, exposure=exposure), init

    def _shifted(self, vol: Any, rate: Any) -> Self:
        return self._replace(rates=self.rates._shifted(vol, rate))


class _SwapValue(ShortRate):
    amounts: Array  # (T + 1, bonds): what the swap holds of each, if the rate is at its forward
    exposure: Array

    def spots(self, k: Any, x: Array) -> Array:
        xp = namespace(self, k, x)
        amounts, exposure, forward = (
            xp.asarray(table)[k] for table in (self.amounts, self.exposure, self.forwards)
        )
        # The bonds nearly cancel, and this keeps the digits of what is left.
        return (amounts.sum() + (amounts * xp.expm1(exposure * (forward - x[0]))).sum())[None]


def swaption(
    model: HullWhite,
    strike: Any,
    dates: Any,
    payments: Any,
    *,
    payer: bool = True,
    notional: Any = 1.0,
    today: Any = None,
    start: Any = None,
    accruals: Any = None,
) -> Bermudan:
    """The option to enter a fixed-for-floating swap on one of `dates`, as a `Problem`.

    Exercise enters the periods that begin on or after its date. One curve serves both to discount
    and to set the floating rate.

    Args:
        model: a `HullWhite`.
        strike: the fixed rate: 0.04 for 4%.
        dates: the exercise dates, in years or as calendar dates. One date makes it European.
        payments: the dates on which the fixed leg pays. Each period ends where the next begins.
        payer: whether the holder would pay the fixed rate, or receive it.
        today: as for `bermudan`.
        start: where the first period begins. By default, on the first of `dates`.
        accruals: each period's share of a year. By default, its length by Act/365.

    Example:
        >>> rates = mj.HullWhite(rate=0.04, speed=0.05, vol=0.01)
        >>> option = mj.swaption(rates, 0.04, dates=[1, 2], payments=[2, 3], notional=100)
    """
    if not isinstance(model, HullWhite):
        raise TypeError(f"model is {brief(model)}: pass mj.HullWhite(rate, speed, vol)")
    if not isinstance(payer, bool | np.bool_):
        raise TypeError(f"payer is {brief(payer)}: pass True, or False for a receiver")
    strike, notional = (
        floats("strike", strike, max_ndim=0),
        floats("notional", notional, max_ndim=0),
    )
    require("notional", notional, lambda n: n > 0, "pass a positive amount, and set payer=")
    warn_if_percent("strike", strike, above=0.5)
    times, today = option_times("dates", dates, today)
    first = times[:1] if start is None else _years("start", start, today)
    ends = np.append(first, _years("payments", payments, today))
    if first.size != 1:
        raise ValueError(f"start has {first.size} dates: pass one")
    if ends[1] <= ends[0]:
        raise ValueError(
            "payments begins on or before the first of dates, or start: list the ends of the "
            "periods only, or pass an earlier start="
        )
    if times[-1] > ends[-2] + 10 * INSTANT:
        raise ValueError(
            "dates ends after the last period has begun, when no swap is left to enter: drop that "
            "date, or pass later payments"
        )
    shares = np.diff(ends) if accruals is None else floats("accruals", accruals, max_ndim=1)
    if shares.size not in (1, ends.size - 1):
        raise ValueError(f"accruals has {shares.size} entries: pass one, or one for each payment")
    require("accruals", shares, lambda a: a > 0, "pass positive shares of a year")
    limits.check_problem("swaption", times.size, ends.size)
    swap = Swap(in_years(model, today), ends, shares, strike, notional)
    return bermudan(swap, (Call if payer else Put)(0.0), times[times >= 0])


def _years(name: str, dates: Any, today: Any) -> np.ndarray:
    times, clock = read_dates(name, dates, earlier=True)
    return np.asarray(years_since(name, times, clock, today)) if clock else times
