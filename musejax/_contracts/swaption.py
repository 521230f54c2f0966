"""The right to enter a swap, as an option on that swap's value."""

import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import checked
from musejax._base.checks import Array, brief, flag, floats, warn
from musejax._contracts.bermudan import Bermudan, bermudan
from musejax._contracts.payoffs import Call, Put
from musejax._contracts.periods import HOLIDAYS, Periods, read_start, running
from musejax._contracts.swap import Leg, Swap
from musejax._market.calendar import option_times
from musejax._market.curve import CurveLike
from musejax._market.dates import DAY, DateLike, DatesLike, read_dates
from musejax._market.inputs import read_rate, warn_if_percent
from musejax._models.hull_white import HullWhite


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
    floating: DatesLike | None = None,
    floating_accruals: ArrayLike | None = None,
    projection: CurveLike | None = None,
    spread: ArrayLike = 0.0,
) -> Bermudan:
    """The option to enter a fixed-for-floating swap on one of `dates`, as a `Problem`.

    On each leg, exercise enters the periods that begin on or after its day, and with `stub` the
    rest of the one that is running.

    Args:
        model: a `HullWhite`.
        strike: the fixed rate: 0.04 for 4%.
        dates: the exercise dates, in years or as calendar dates. One date makes it European.
        payments: the dates on which the fixed leg pays. Each period ends where the next begins.
        payer: whether the holder would pay the fixed rate, or receive it.
        notional: one amount, or one for each of `payments` if it amortises. A floating period takes
            that of the fixed period in which it begins.
        today: as for `bermudan`.
        start: where the first period begins. By default, on the first of `dates`.
        accruals: each period's share of a year. By default, its days over 365.
        stub: whether an exercise inside a period enters the rest of it, settling the fixed interest
            accrued, as the call of a bond does. If not, it is notice for the next period. It is
            required for such dates, unless each gives the notice that the first gives of `start`.
        floating: the dates on which the floating leg pays, if not `payments`. Each period's rate is
            set at its start, for its own length.
        floating_accruals: as `accruals`, for the spread. By default those of the fixed leg, or with
            `floating` the days over 365.
        projection: the forward rates that set the floating rate, as one number or a `Curve`, if not
            the model's, which discounts. The two keep their distance as rates move.
        spread: what is added to the floating rate: 0.001 for ten basis points.

    Example:
        >>> rates = mj.HullWhite(rate=0.04, speed=0.05, vol=0.01)
        >>> option = mj.swaption(rates, 0.04, dates=[1, 2], payments=[2, 3], notional=100)
    """
    if not isinstance(model, HullWhite):
        raise TypeError(f"model is {brief(model)}: pass mj.HullWhite(rate, speed, vol)")
    payer = flag("payer", payer, "pass True, or False for a receiver")
    if stub is not None:
        stub = flag("stub", stub, "pass True, or False if the dates give notice")
    strike, spread = floats("strike", strike, max_ndim=0), floats("spread", spread, max_ndim=0)
    warn_if_percent("strike", strike, above=0.5)
    warn_if_percent("spread", spread, above=0.1)
    times, calendar = option_times("dates", dates, today)
    first = calendar.dates.only([0]) if start is None else read_start(start)
    own = Periods.of("payments", calendar, read_dates("payments", payments, earlier=True), first)
    notional = own.each("notional", notional)
    notional = checked(
        "notional", notional, lambda n: n > 0, "pass a positive amount, and set payer="
    )
    days, ends = own.days("dates", calendar.dates), own.ends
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
    shares = own.accruals("accruals", accruals)
    if stub is None:
        _require_notice(days[times >= 0], ends, notice=ends[0] - days[0])
    times, kept = np.unique(times, return_index=True)
    kept = kept[times > 0]
    fixed, other = _leg(own, shares, notional, kept, bool(stub)), None
    if floating is not None:
        own = Periods.of(
            "floating", calendar, read_dates("floating", floating, earlier=True), first
        )
        # Business days may move the two legs' dates apart.
        inside = own.ends[:-1] + np.minimum(np.diff(own.ends) / 2, HOLIDAYS)
        notional = notional[running(ends, inside)[0]]
    if floating is not None or floating_accruals is not None:
        shares = own.accruals("floating_accruals", floating_accruals)
        other = _leg(own, shares, notional, kept, bool(stub))
        _check_legs(fixed, other, stub, today=bool((times == 0).any()))
    if projection is not None:
        projection = read_rate("projection", projection)
    swap = Swap(*calendar.in_years((model, projection)), fixed, other, strike, spread)
    return bermudan(swap, (Call if payer else Put)(0.0), times[times >= 0])


def _leg(periods: Periods, shares: Array, notional: Array, kept: np.ndarray, stub: bool) -> Leg:
    """`kept` says which of the exercise dates are the stages after today."""
    ends = periods.ends
    days = np.append(periods.today, periods.days("dates", periods.calendar.dates)[kept])
    starts = days.clip(ends[0], ends[-1]) if stub else ends[np.searchsorted(ends[:-1], days)]
    return Leg(ends, shares, notional, starts, *running(ends, starts))


def _check_legs(fixed: Leg, floating: Leg, stub: bool | None, today: bool) -> None:
    if abs(apart := floating.ends[-1] - fixed.ends[-1]) > HOLIDAYS:
        raise ValueError(
            f"floating ends {abs(apart) / DAY:.0f} days from the last of payments: pass two legs "
            "that end together"
        )
    if (apart := np.abs(floating.starts - fixed.starts)[int(not today) :].max()) > HOLIDAYS:
        fault = f"dates has one whose exercise starts the two legs {apart / DAY:.0f} days apart"
        remedy = "check floating=, or pass stub=True to start both on the day of exercise"
        if stub is None:
            raise ValueError(f"{fault}: {remedy}, or stub=False to start each with its next period")
        warn(f"{fault}: {remedy}")


def _require_notice(days: np.ndarray, ends: np.ndarray, notice: float) -> None:
    """Refuse a date inside a period, unless it gives the `notice` that the first does."""
    inside = days[(days > ends[0]) & ~np.isin(days, ends)]
    following = np.searchsorted(ends, inside)
    gone = inside - ends[following - 1]
    left = ends[following] - inside
    gives_notice = (notice > 0) & (np.abs(left - notice) < HOLIDAYS) & (left < gone)
    if not gives_notice.all():
        raise ValueError(
            f"dates has one {gone[~gives_notice][0] / DAY:.0f} day(s) into a period: pass "
            "stub=True if exercise enters the rest of that period, or stub=False if it gives "
            "notice for the next"
        )
