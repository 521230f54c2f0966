"""The right to enter a swap, as an option on that swap's value."""

import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import require
from musejax._base.checks import brief, floats, warn
from musejax._contracts.bermudan import Bermudan, bermudan
from musejax._contracts.payoffs import Call, Put
from musejax._contracts.swap import Swap
from musejax._market.calendar import Calendar, option_times
from musejax._market.dates import DAY, DateLike, Dates, DatesLike, read_dates
from musejax._market.inputs import warn_if_percent
from musejax._models.hull_white import HullWhite

_HOLIDAYS = 7 * DAY  # what they and weekends may add to a notice in business days


def swaption(
    model: HullWhite,
    strike: ArrayLike,
    dates: DatesLike,
    payments: DatesLike,
    *,
    payer: bool = True,
    notional: ArrayLike = 1.0,
    today: DateLike | None = None,
    start: DateLike | None = None,
    accruals: ArrayLike | None = None,
    stub: bool | None = None,
) -> Bermudan:
    """The option to enter a fixed-for-floating swap on one of `dates`, as a `Problem`.

    Exercise enters the periods that begin on or after its day, and with `stub` the rest of the one
    that is running. One curve serves both to discount and to set the floating rate.

    Args:
        model: a `HullWhite`.
        strike: the fixed rate: 0.04 for 4%.
        dates: the exercise dates, in years or as calendar dates. One date makes it European.
        payments: the dates on which the fixed leg pays. Each period ends where the next begins.
        payer: whether the holder would pay the fixed rate, or receive it.
        today: as for `bermudan`.
        start: where the first period begins. By default, on the first of `dates`.
        accruals: each period's share of a year. By default, its days over 365.
        stub: whether an exercise inside a period enters the rest of it, settling the fixed interest
            accrued, as the call of a bond does. If not, it is notice for the next period. By
            default the dates decide, and a warning says how unless they plainly give notice.

    Example:
        >>> rates = mj.HullWhite(rate=0.04, speed=0.05, vol=0.01)
        >>> option = mj.swaption(rates, 0.04, dates=[1, 2], payments=[2, 3], notional=100)
    """
    if not isinstance(model, HullWhite):
        raise TypeError(f"model is {brief(model)}: pass mj.HullWhite(rate, speed, vol)")
    if not isinstance(payer, bool | np.bool_):
        raise TypeError(f"payer is {brief(payer)}: pass True, or False for a receiver")
    if not isinstance(stub, bool | np.bool_ | None):
        raise TypeError(f"stub is {brief(stub)}: pass True, or False if the dates give notice")
    strike = floats("strike", strike, max_ndim=0)
    notional = floats("notional", notional, max_ndim=0)
    require("notional", notional, lambda n: n > 0, "pass a positive amount, and set payer=")
    warn_if_percent("strike", strike, above=0.5)
    times, calendar = option_times("dates", dates, today)
    days, ends = _schedule(calendar, payments, start)
    if days[-1] >= ends[-1]:
        raise ValueError(
            "dates ends after the last payment, or on its day, when no swap is left to enter: drop "
            "that date, or pass later payments"
        )
    if days[-1] > ends[-2] and not stub:
        raise ValueError(
            "dates ends after the last period has begun: drop that date, pass later payments, or "
            "pass stub=True to enter the rest of that period"
        )
    shares = np.diff(ends) if accruals is None else floats("accruals", accruals, max_ndim=1)
    if shares.size not in (1, ends.size - 1):
        raise ValueError(f"accruals has {shares.size} entries: pass one, or one for each payment")
    require("accruals", shares, lambda a: a > 0, "pass positive shares of a year")
    shares = shares * np.ones(ends.size - 1)
    if stub is None:
        stub = _means_stub(days[1:][times >= 0], ends, notice=ends[0] - days[1])
    times, kept = np.unique(times, return_index=True)
    days = np.append(days[0], days[1:][kept[times > 0]])
    starts = np.maximum(days, ends[0]) if stub else ends[np.searchsorted(ends, days)]
    period = np.searchsorted(ends, starts, side="right") - 1
    accrued = shares[period] * ((starts - ends[period]) / np.diff(ends)[period])
    swap = Swap(calendar.in_years(model), ends[1:], shares, starts, accrued, strike, notional)
    return bermudan(swap, (Call if payer else Put)(0.0), times[times >= 0])


def _schedule(
    calendar: Calendar, payments: DatesLike, start: DateLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """The days of today and of each date, and those on which periods begin and end, in years."""
    paid = read_dates("payments", payments, earlier=True)
    first = calendar.dates.only([0]) if start is None else read_dates("start", start, earlier=True)
    if first.numbers.size != 1:
        raise ValueError(f"start has {first.numbers.size} dates: pass one")
    last = calendar.years("payments", paid)[-1]

    def on_days(name: str, dates: Dates) -> np.ndarray:
        """Calendar dates all take the last payment's time of day, so they are whole days apart."""
        if dates.clock and paid.clock:
            return np.asarray(last + (dates.numbers - paid.numbers[-1]) / 365)
        return calendar.event_times(name, dates)

    ends = np.append(on_days("start", first), on_days("payments", paid))
    if ends[1] <= ends[0]:
        raise ValueError(
            "payments begins on or before the first of dates, or start: list the ends of the "
            "periods only, or pass an earlier start="
        )
    if (np.diff(ends) <= 0).any():
        raise ValueError("payments has two on one day: pass each day once")
    now = on_days("today", calendar.today.date) if calendar.today else 0.0
    days = np.append(now, on_days("dates", calendar.dates))
    # Times in years are on the same day if they are less than half of one apart.
    nearest = ends[np.searchsorted((ends[1:] + ends[:-1]) / 2, days)]
    return np.where(np.abs(days - nearest) < DAY / 2, nearest, days), ends


def _means_stub(days: np.ndarray, ends: np.ndarray, notice: float) -> bool:
    """Whether dates inside periods enter them. `notice` is what the first gives of the swap."""
    inside = days[(days > ends[0]) & ~np.isin(days, ends)]
    following = np.searchsorted(ends, inside)
    gone, left = inside - ends[following - 1], ends[following] - inside
    early = gone <= left
    regular = notice > 0 and (np.abs(left - notice) < _HOLIDAYS).all()
    if stub := bool(early.any() and not regular):
        warn(
            f"dates has one {gone.min() / DAY:.0f} day(s) into a period, so exercise enters the "
            "rest of a running period: pass stub=True to confirm, or stub=False to leave it out"
        )
    elif inside.size and (early.any() or not regular):
        warn(
            f"dates has one {left.max() / DAY:.0f} day(s) before a period, so exercise leaves the "
            "running period out: pass stub=False to confirm this notice, or stub=True to enter it"
        )
    return stub
