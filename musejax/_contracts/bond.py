"""A fixed-coupon bond that its issuer may call and its holder may put."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, namespace, row
from musejax._base.checks import Array, brief, flag, floats, warn, whole
from musejax._base.pytree import Number, PyTree, is_traced
from musejax._contracts.clauses import Clauses, Date, padded
from musejax._contracts.contract import Contract, Terms, checked_model
from musejax._contracts.periods import (
    SAME_DAY,
    Periods,
    ZeroBonds,
    on_curve,
    one_each,
    read_start,
    require_hull_white,
    running,
    snapped,
)
from musejax._market.calendar import Calendar, option_times
from musejax._market.dates import DAY, DateLike, Dates, DatesLike, read_dates
from musejax._market.inputs import warn_if_percent
from musejax._models.hull_white import HullWhite
from musejax._models.model import Grid


class Owed(NamedTuple):
    """What an issuer who gives notice on a date must pay later: coupons, and the call's price."""

    times: Float[Array, "dates payments"]
    amounts: Float[Array, "dates payments"]  # After `on`, they are in today's money.


class Schedule(Clauses):
    """Amounts that are known by date."""

    coupons: Float[Array, "dates"]
    puts: Float[Array, "dates"]
    calls: Float[Array, "dates"]
    owed: Owed | None = None
    bonds: ZeroBonds | None = None

    def pays(self, date: Date, memory: PyTree) -> Number:
        return row(self.coupons, date.k)

    def holder(self, date: Date, memory: PyTree) -> Number:
        return row(self.puts, date.k)

    def issuer(self, date: Date, memory: PyTree) -> Number:
        now = row(self.calls, date.k)
        if self.owed is None or self.bonds is None:
            return now
        gains = self.bonds.gain(date, row(self.owed.times, date.k))
        return now + self.bonds.carried(date, (row(self.owed.amounts, date.k) * (1 + gains)).sum())

    def on(self, model: Any, process: Any, grid: Grid, today: bool) -> "Schedule":
        tables = self.coupons, self.puts, self.calls
        coupons, puts, calls = (padded(table, grid) for table in tables)
        if self.owed is None:
            return Schedule(coupons, puts, calls)
        times, amounts = (padded(table, grid) for table in self.owed)
        owed = Owed(times, on_curve(model, grid, amounts, times))
        return Schedule(coupons, puts, calls, owed, ZeroBonds.of(model, process, grid))

    def shared(self) -> Self:
        return self


class Bond(Contract):
    """The problem that `bond` returns."""

    accrued: Float[Array, ""]

    def __init__(self, terms: Terms, accrued: Array) -> None:
        super().__init__(terms)
        self._set(accrued=accrued)

    def _rebuilt(self, terms: Terms) -> "Bond":
        return Bond(terms, self.accrued)

    def __repr__(self) -> str:
        return f"Bond(times={brief(self.times)}, accrued={brief(self.accrued)})"


def bond(
    model: HullWhite,
    coupon: ArrayLike,
    payments: DatesLike,
    *,
    start: DateLike | None = None,
    accruals: ArrayLike | None = None,
    face: ArrayLike = 100.0,
    redemption: ArrayLike = 100.0,
    call_dates: DatesLike | None = None,
    call_prices: ArrayLike | None = None,
    put_dates: DatesLike | None = None,
    put_prices: ArrayLike | None = None,
    notice_days: int = 0,
    clean: bool = True,
    today: DateLike | None = None,
) -> Bond:
    """A fixed-coupon bond, callable and puttable on any dates.

    Its value is the **dirty** price of the whole face, for settlement today. A coupon that is due
    today is not in it. Any other is paid besides the price of a call or a put on its day. Where
    both rights fall on one day, the holder's comes first.

    Interest accrues in proportion to the actual days of its period. That is exact for Act/360,
    Act/365 and the regular periods of Act/Act (ICMA). Under 30/360 it may be a few days' interest
    off: pass dirty prices with `clean=False`.

    Args:
        model: a `HullWhite`.
        coupon: the yearly rate, 0.05 for 5%: one number, or one for each payment.
        payments: the coupon dates, in years or as calendar dates. The last is the maturity.
        start: where the first period begins: the issue date, or the last coupon date. It is
            optional if the first payment is on or before today, or if the dates are in years and
            the first is one full period away.
        accruals: each period's share of a year, such as 0.5. By default, its days over 365.
        face: the face amount. `redemption`, `call_prices` and `put_prices` are per 100 of it.
        redemption: what is repaid at maturity.
        call_dates: the days on which the issuer may redeem the bond. Those before today are
            dropped. For a right that holds at all times, list each day.
        call_prices: one price, by default 100, or one for each of `call_dates`.
        put_dates: as `call_dates`, for the holder.
        put_prices: as `call_prices`, for the holder.
        notice_days: how many calendar days before a call date the issuer must decide. The price,
            and the coupons until then, are still paid on their own days. No notice is taken to
            have been given before today, so calls that needed it are dropped. A put after a day
            of notice and before its call date is refused, as indentures differ on whether it
            survives the notice.
        clean: whether those prices are clean, so that accrued interest is paid besides, or dirty.
        today: as for `bermudan`.

    Returns:
        A `Problem` whose state is `(short rate, None)`. Its attribute `accrued` is the interest
        accrued today on the whole face, and the clean price is the value less that. `times` has the
        days that are left on which something is paid or decided, in years.

    Examples:
        >>> rates = mj.HullWhite(rate=0.04, speed=0.05, vol=0.01)
        >>> callable_bond = mj.bond(rates, 0.045, range(1, 11), call_dates=range(2, 10))
    """
    require_hull_white(model)
    notice = whole("notice_days", notice_days, minimum=0) * DAY
    if notice and call_dates is None:
        raise TypeError("notice_days has no call to give notice of: pass call_dates= too")
    clean = flag("clean", clean, "pass True, or False for dirty prices")
    face = floats("face", face, max_ndim=0)
    face = checked("face", face, lambda x: x > 0, "pass a positive amount")
    _, calendar = option_times("payments", payments, today, earlier=True)
    periods = _periods(calendar, start)
    now = periods.today
    ends = periods.ends
    if now >= ends[-1]:
        raise ValueError("payments has none after today: the bond has matured, check today=")
    rates = periods.each("coupon", coupon)
    warn_if_percent("coupon", rates, above=0.5)
    coupons = 100 * rates * periods.accruals("accruals", accruals)
    repaid = _checked("redemption", floats("redemption", redemption, max_ndim=0))
    call_days, calls = _rights("call", call_dates, call_prices, periods, ends)
    put_days, puts = _rights("put", put_dates, put_prices, periods, np.union1d(ends, call_days))

    def accrued(days: np.ndarray) -> Array:
        period, gone = running(ends, days)
        return gone * coupons[period] * (days < ends[-1])

    # From here on, amounts are for the whole face, and prices are dirty.
    calls = face / 100 * (calls + clean * accrued(call_days))
    puts = face / 100 * (puts + clean * accrued(put_days))
    paid = face / 100 * coupons
    decisions = call_days
    if notice:
        decisions = snapped(call_days - notice, np.unique([now, *ends, *put_days]))
    paying = np.where(ends[1:] > now, ends[1:], -np.inf)
    days = np.unique(np.concatenate([paying, decisions, put_days]))
    days = days[days >= now]

    issuer = _by_day(days, decisions, 0 * calls if notice else calls, np.inf)
    holder = _by_day(days, put_days, puts, -np.inf)
    xp = namespace(issuer, holder, face, repaid)
    last = xp.maximum(holder[-1], xp.minimum(issuer[-1], face / 100 * repaid))
    clauses = Schedule(_by_day(days, paying, paid, 0.0), xp.append(holder[:-1], last), issuer)
    if notice:
        _refuse_puts_under_notice(
            decisions[decisions >= now], call_days[decisions >= now], put_days
        )
        prices = xp.maximum(calls, _by_day(call_days, put_days, puts, -np.inf))
        clauses = clauses._replace(owed=_owed(days, decisions, call_days, prices, ends[1:], paid))
    times = np.where(days > now, days, 0.0)
    terms = Terms.of(checked_model(model, calendar), clauses, times, is_option=False)
    return Bond(terms, face / 100 * accrued(np.array([now]))[0])


def _by_day(days: np.ndarray, own: np.ndarray, amounts: Array, otherwise: float) -> Array:
    """For each of `days`, the amount that goes with it if it is one of `own`."""
    place = np.where(np.isin(days, own), np.searchsorted(own, days), own.size)
    return namespace(amounts).append(amounts, otherwise)[place]


def _owed(
    days: np.ndarray,
    decisions: np.ndarray,
    call_days: np.ndarray,
    prices: Array,
    paydays: np.ndarray,
    coupons: Array,
) -> Owed:
    """By day: the coupons after it, up to the call date that it gives notice of, and the price."""
    redeemed = np.maximum(np.asarray(_by_day(days, decisions, call_days, -np.inf)), days)
    first = np.searchsorted(paydays, days, side="right")
    count = np.searchsorted(paydays, redeemed, side="right") - first
    ahead = np.arange(count.max())
    is_due = ahead < count[:, None]
    which = np.where(is_due, first[:, None] + ahead, 0)
    price = _by_day(days, decisions, prices, 0.0)
    return Owed(
        np.column_stack([np.where(is_due, paydays[which], days[:, None]), redeemed]),
        namespace(price, coupons).column_stack([is_due * coupons[which], price]),
    )


def _refuse_puts_under_notice(
    decisions: np.ndarray, call_days: np.ndarray, put_days: np.ndarray
) -> None:
    inside = np.searchsorted(put_days, call_days) - np.searchsorted(put_days, decisions, "right")
    if inside.any():
        raise ValueError(
            "put_dates has one between a call's notice and its date, where the put may or may not "
            "survive the notice: move that put to the call date, or leave out notice_days"
        )


def _periods(calendar: Calendar, start: DateLike | None) -> Periods:
    paid = calendar.dates
    if start is not None:
        return Periods.of("payments", calendar, paid, read_start(start))
    # Any earlier start will do for a period that is over.
    periods = Periods.of("payments", calendar, paid, Dates(calendar.times[:1] - 1, None))
    now = periods.today
    ends = periods.ends[1:]
    if ends[0] <= now:
        return periods
    # Calendar periods differ by days, so a few of accrued interest could pass unseen.
    if paid.clock or ends.size == 1 or abs((ends[0] - now) - (ends[1] - ends[0])) > DAY / 2:
        raise ValueError("start is missing: pass the last coupon date, or the issue date")
    return periods._replace(ends=np.append(now, ends))


def _rights(
    kind: str, dates: DatesLike | None, prices: ArrayLike | None, periods: Periods, days: np.ndarray
) -> tuple[np.ndarray, Array]:
    """The days and prices of the calls or the puts. A date on one of `days` is exactly that."""
    name = f"{kind}_dates"
    of_prices = f"{kind}_prices"
    if dates is None or np.size(np.asarray(dates, object)) == 0:
        if prices is not None and dates is None:
            raise TypeError(f"{of_prices} has no dates: pass {name}= too")
        return np.empty(0), np.empty(0)
    read = read_dates(name, dates, earlier=True)
    own = snapped(periods.days(name, read), days)
    if own[-1] > periods.ends[-1]:
        raise ValueError(f"{name} ends after the last payment: drop the dates after maturity")
    if (np.diff(own) < SAME_DAY).any():
        raise ValueError(f"{name} has two on one day: pass each day once")
    amounts = one_each(of_prices, 100.0 if prices is None else prices, read, "date")
    return own, _checked(of_prices, amounts)


def _checked(name: str, prices: Array) -> Array:
    prices = checked(name, prices, lambda p: p >= 0, "pass prices of 0 or more")
    if not is_traced(prices) and not 2 < np.max(prices) < 500:
        most = np.max(prices)
        warn(f"{name} {most:g} is per 100 of face: for par pass 100, whatever the face amount")
    return prices
