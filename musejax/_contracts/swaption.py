"""The right to enter a fixed-for-floating swap."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, namespace, range_sums
from musejax._base.checks import Array, flag, floats, warn
from musejax._base.pytree import Number, PyTree, State, static
from musejax._contracts.clauses import ByDate, Clauses, Date, Factors, Position, entry, padded
from musejax._contracts.contract import Contract, Terms, checked_model
from musejax._contracts.payoffs import excess, read_strike
from musejax._contracts.periods import (
    HOLIDAYS,
    Periods,
    ZeroBonds,
    on_curve,
    one_each,
    read_start,
    require_hull_white,
    running,
)
from musejax._market.calendar import Calendar, option_times
from musejax._market.curve import Curve, CurveLike, integral, value_at
from musejax._market.dates import DAY, DateLike, DatesLike, read_dates
from musejax._market.inputs import check_quotes, read_rate, warn_if_percent
from musejax._models.hull_white import HullWhite
from musejax._models.model import Grid, Process

ByPeriod = Float[Array, "periods"]


class Leg(NamedTuple):
    ends: Float[Array, "periods+1"]  # where the first period begins, and then where each one ends
    accruals: ByPeriod
    notional: ByPeriod
    # After exercise on each date: when the leg starts, in which period, and that one's share gone.
    starts: ByDate
    period: ByDate
    gone: ByDate

    def interest(self) -> tuple[ByDate, ByPeriod]:
        """At a rate of 1: what has accrued at the start, and each period's coupon."""
        coupons = self.accruals * self.notional
        return self.gone * self.of_first_period(coupons), coupons

    def of_first_period(self, table: ByPeriod) -> ByDate:
        return entry(table, self.period.astype(int))


class _Flows(NamedTuple):
    """The payer receives one amount at the start, and pays all later ones. In today's money."""

    starts: ByDate
    received: ByDate
    level: ByDate  # the value on today's curve
    payments: ByPeriod
    paid: ByPeriod  # apart from the fixed rate
    annuity: ByPeriod  # and for each unit of that


class _Holder(Clauses):
    """What is known of a swaption, before it has its tables and after."""

    strike: ByDate  # or one number, before `on`
    holder_only = nonnegative = reads_model = True

    def joined(self, market: State, memory: PyTree) -> State:
        return market

    def split(self, x: State) -> Position:
        return Position(x, None)


class Swaption(_Holder):
    """A floating coupon is worth its notional at its period's start, less the same at its end.

    A projection curve multiplies the first of the two by how much more it grows over the period
    than the curve that discounts. That distance stays as it is when the model's rates move.
    """

    fixed: Leg
    floating: Leg | None  # None if it has the fixed leg's periods
    spread: Float[Array, ""]
    curves: tuple[Curve | Array, Curve | Array] | None  # the projection, and the model's
    payer: bool = static()

    def on(self, model: Any, process: Any, grid: Grid, today: bool) -> "_SwapValue":
        strike = self.strike + 0 * self.fixed.starts

        def flows(leg: Leg, is_fixed: bool, is_floating: bool) -> _Flows:
            accrued, coupons = leg.interest()
            received, paid = self._floating(leg) if is_floating else (0 * accrued, 0 * coupons)
            payments = leg.ends[1:]
            received = on_curve(model, grid, received + is_fixed * strike * accrued, leg.starts)
            paid = on_curve(model, grid, paid, payments)
            annuity = on_curve(model, grid, is_fixed * coupons, payments)
            first = namespace(payments).searchsorted(payments, leg.starts, side="right")
            both = namespace(paid, annuity).stack([paid, annuity], axis=1)
            later = range_sums(both, first, 0 * first + paid.size)
            level = received - later[:, 0] - strike * later[:, 1]
            starts, received, level = (padded(x, grid) for x in (leg.starts, received, level))
            return _Flows(starts, received, level, payments, paid, annuity)

        legs = [flows(self.fixed, True, self.floating is None)]
        if self.floating is not None:
            legs.append(flows(self.floating, False, True))
        bonds = ZeroBonds.of(model, process, grid)
        side = np.asarray(1.0 if self.payer else -1.0)
        return _SwapValue(padded(strike, grid), side, legs, bonds)

    def _floating(self, leg: Leg) -> tuple[ByDate, ByPeriod]:
        """What the floating leg is worth to the payer, as amounts that are received and paid."""

        def gain(start: Array, end: Array) -> Array:
            if self.curves is None:
                return 1 + 0 * start
            projected, discounted = (integral(curve, start, end) for curve in self.curves)
            return namespace(projected, discounted).exp((projected - discounted)[:, 0])

        accrued, coupons = leg.interest()
        first_end = leg.of_first_period(leg.ends[1:])
        first = leg.of_first_period(leg.notional) * gain(leg.starts, first_end)
        later = leg.notional[1:] * gain(leg.ends[1:-1], leg.ends[2:])
        received = (leg.starts < leg.ends[-1]) * (first - self.spread * accrued)
        return received, leg.notional - self.spread * coupons - namespace(later).append(later, 0.0)

    def shared(self) -> Self:
        return self

    def with_strike(self, strike: Array) -> Self:
        return self._replace(strike=strike)


class _SwapValue(_Holder):
    side: Float[Array, ""]  # 1 for a payer, and -1 for a receiver
    legs: list[_Flows]
    bonds: ZeroBonds

    def holder(self, date: Date, memory: PyTree) -> Number:
        return excess(self.side * self.to_payer(date), 0.0)

    def has_factors(self, process: Process) -> bool:
        return True

    def factors(self, date: Date, memory: PyTree, of_model: Factors) -> Factors:
        return jnp.reshape(self.to_payer(date), 1)

    def to_payer(self, date: Date) -> Array:
        """The value of the swap that an exercise enters."""
        xp = namespace(self, date)

        def value(leg: _Flows) -> Array:
            start, received, level = (entry(table, date.k) for table in leg[:3])
            paid = leg.paid + entry(self.strike, date.k) * leg.annuity
            paid = xp.where(leg.payments > start, paid, 0.0)
            # The bonds nearly cancel, and this keeps the digits of what is left.
            gains = self.bonds.gain(date, xp.maximum(leg.payments, start))
            return level + (received * self.bonds.gain(date, start) - (paid * gains).sum())

        return self.bonds.carried(date, sum(map(value, self.legs)))  # type: ignore[arg-type]


def swaption(
    model: HullWhite,
    strike: CurveLike,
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
) -> Contract:
    """The option to enter a fixed-for-floating swap on one of `dates`.

    On each leg, exercise enters the periods that begin on or after its day, whatever its hour, and
    with `stub` the rest of the one that is running. Times in years are on one day if they are less
    than half a day apart. If an exercise would start the two legs more than a week apart, that is
    an error without `stub`, and a warning with it.

    Args:
        model: a `HullWhite`.
        strike: the fixed rate, 0.04 for 4%. One number, one for each of `dates`, or a `Curve` that
            is read on the day of exercise. The swap that is entered pays that rate in all periods.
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
            required for such dates, unless each plainly gives notice: it lies in the second half of
            its period, and is as early as the first date is before `start`, to within a week.
        floating: the dates on which the floating leg pays, if not `payments`. It begins with the
            fixed leg, and ends within a week of it. Each rate is set at its period's start, for
            that period.
        floating_accruals: as `accruals`, for the spread. By default those of the fixed leg, or with
            `floating` the days over 365.
        projection: the forward rates that set the floating rate, as one number or a `Curve`, if not
            the model's, which discounts. The two keep their distance as rates move.
        spread: what is added to the floating rate: 0.001 for ten basis points. With `stub`, what
            has accrued of it is settled at exercise.

    Returns:
        A `Problem` whose state is the short rate. Stage k is the date `times[k - 1]`.

    Examples:
        >>> rates = mj.HullWhite(rate=0.04, speed=0.05, vol=0.01)
        >>> option = mj.swaption(rates, 0.04, dates=[1, 2], payments=[2, 3], notional=100)
    """
    require_hull_white(model)
    payer = flag("payer", payer, "pass True, or False for a receiver")
    if stub is not None:
        stub = flag("stub", stub, "pass True, or False if the dates give notice")
    spread = floats("spread", spread, max_ndim=0)
    warn_if_percent("spread", spread, above=0.1)
    times, calendar = option_times("dates", dates, today)
    strike = _read_strike(strike, calendar)
    first = calendar.dates.only([0]) if start is None else read_start(start)
    own = Periods.of("payments", calendar, read_dates("payments", payments, earlier=True), first)
    notional = own.each("notional", notional)
    notional = checked(
        "notional", notional, lambda n: n > 0, "pass a positive amount, and set payer="
    )
    days = own.days("dates", calendar.dates)
    ends = own.ends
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
    if strike.ndim:
        # Entry 0 is today's, which is read only if today is one of the dates.
        strike = strike[np.append(kept[times >= 0][0], kept[times > 0])]
    kept = kept[times > 0]
    fixed = _leg(own, shares, notional, kept, bool(stub))
    other = None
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
    rates: Any = checked_model(model, calendar)
    curves = None
    if projection is not None:
        curves = calendar.in_years(read_rate("projection", projection)), rates.rate
    clauses = Swaption(strike, fixed, other, spread, curves, payer)
    return Contract(Terms.of(rates, clauses, times, is_option=True))


def _read_strike(given: CurveLike, calendar: Calendar) -> Array:
    """One number, or one for each of the exercise dates, those that are gone included."""
    if isinstance(given, Curve):
        check_quotes("strike", given)
        strike = value_at(calendar.in_years(read_strike(given), all_day=True), calendar.times)
    else:
        strike = floats("strike", given, max_ndim=1)
        if strike.ndim:
            strike = one_each("strike", given, calendar.dates, "of dates")
    warn_if_percent("strike", strike, above=0.5)
    return strike


def _leg(periods: Periods, shares: Array, notional: Array, kept: np.ndarray, stub: bool) -> Leg:
    """`kept` says which of the exercise dates are the stages after today."""
    ends = periods.ends
    days = np.append(periods.today, periods.days("dates", periods.calendar.dates)[kept])
    starts = days.clip(ends[0], ends[-1]) if stub else ends[np.searchsorted(ends[:-1], days)]
    return Leg(ends, shares, notional, starts, *running(ends, starts))


def _check_legs(fixed: Leg, floating: Leg, stub: bool | None, today: bool) -> None:
    apart = abs(floating.ends[-1] - fixed.ends[-1])
    if apart > HOLIDAYS:
        raise ValueError(
            f"floating ends {apart / DAY:.0f} days from the last of payments: pass two legs "
            "that end together"
        )
    apart = np.abs(floating.starts - fixed.starts)[int(not today) :].max()
    if apart > HOLIDAYS:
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
