"""A fixed-coupon bond that its issuer may call and its holder may put, as a term sheet."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, namespace, row
from musejax._base.checks import Array, brief, flag, floats, warn
from musejax._base.pytree import PyTree, is_traced
from musejax._contracts.periods import SAME_DAY, Periods, one_each, read_start, running, snapped
from musejax._contracts.term_sheet import TermSheet, contract
from musejax._market.calendar import Calendar, option_times
from musejax._market.dates import DAY, DateLike, Dates, DatesLike, read_dates
from musejax._market.inputs import warn_if_percent
from musejax._models.hull_white import HullWhite


class Bond(TermSheet):
    """The problem that `bond` returns. Its value is the dirty price, and its state the short rate.

    Attributes:
        accrued: the interest accrued today. The clean price is the value less this.
        times: the dates of the coupons, calls and puts that are left, in years.
    """

    accrued: Array | None = None

    def __init__(self, sheet: TermSheet, accrued: Array) -> None:
        self._set(**vars(sheet), accrued=accrued)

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
    clean: bool = True,
    today: DateLike | None = None,
) -> Bond:
    """A fixed-coupon bond, callable and puttable on any dates, as a `Problem`.

    Its value is the dirty price for settlement today, and `accrued` takes that to the clean price.
    A coupon is paid besides the price of a call or a put on its day. Today's has been paid already.

    Args:
        model: a `HullWhite`.
        coupon: the yearly rate, 0.05 for 5%: one number, or one for each payment.
        payments: the coupon dates, in years or as calendar dates. The last is the maturity.
        start: where the first period begins: the issue date, or the last coupon date. It is not
            needed if `payments` begins on or before today, or in years one period from today.
        accruals: each period's share of a year, such as 0.5. By default, its days over 365.
        face: the face amount. The redemption and all prices are per 100 of it.
        redemption: what is repaid at maturity.
        call_dates, call_prices: when the issuer may redeem the bond, and for what: one price, by
            default 100, or one for each date. Dates before today are dropped.
        put_dates, put_prices: the same for the holder, whose right comes first.
        clean: whether those prices are clean, so that accrued interest is paid besides, or dirty.
        today: as for `bermudan`.

    Example:
        >>> rates = mj.HullWhite(rate=0.04, speed=0.05, vol=0.01)
        >>> callable_bond = mj.bond(rates, 0.045, range(1, 11), call_dates=range(2, 10))
    """
    if not isinstance(model, HullWhite):
        raise TypeError(f"model is {brief(model)}: pass mj.HullWhite(rate, speed, vol)")
    clean = flag("clean", clean, "pass True, or False for dirty prices")
    face = floats("face", face, max_ndim=0)
    face = checked("face", face, lambda x: x > 0, "pass a positive amount")
    _, calendar = option_times("payments", payments, today, earlier=True)
    periods = _periods(calendar, start)
    now, ends = periods.today, periods.ends
    if now >= ends[-1]:
        raise ValueError("payments has none after today: the bond has matured, check today=")
    warn_if_percent("coupon", rates := periods.each("coupon", coupon), above=0.5)
    coupons = 100 * rates * periods.accruals("accruals", accruals)
    repaid = _checked("redemption", floats("redemption", redemption, max_ndim=0))
    call_days, calls = _rights("call", call_dates, call_prices, periods, ends)
    put_days, puts = _rights("put", put_dates, put_prices, periods, np.union1d(ends, call_days))

    paying = np.where(ends[1:] > now, ends[1:], -np.inf)
    days = np.unique(np.concatenate([paying, call_days, put_days]))
    days, xp = days[days >= now], namespace(face, coupons, repaid, calls, puts)

    def accrued(days: np.ndarray) -> Array:
        period, gone = running(ends, days)
        return gone * coupons[period] * (days < ends[-1])

    def by_day(own: np.ndarray, amounts: Array, otherwise: float) -> Array:
        place = np.where(np.isin(days, own), np.searchsorted(own, days), own.size)
        return xp.append(face / 100 * amounts, otherwise)[place]

    issuer = by_day(call_days, calls + clean * accrued(call_days), np.inf)
    holder = by_day(put_days, puts + clean * accrued(put_days), -np.inf)
    last = xp.maximum(holder[-1], xp.minimum(issuer[-1], face / 100 * repaid))
    tables = by_day(paying, coupons, 0.0), xp.append(holder[:-1], last), issuer
    times = np.where(days > now, days, 0.0)
    pays, puttable, callable_ = (Partial(_on_date, times, table) for table in tables)
    sheet = contract(calendar.in_years(model), times, pays=pays, holder=puttable, issuer=callable_)
    return Bond(sheet, face / 100 * accrued(np.array([now]))[0])


def _on_date(times: Array, amounts: Array, t: Array, spots: Array, memory: PyTree) -> jax.Array:
    return row(amounts, (jnp.asarray(times) < t).sum())


def _periods(calendar: Calendar, start: DateLike | None) -> Periods:
    paid = calendar.dates
    if start is not None:
        return Periods.of("payments", calendar, paid, read_start(start))
    # Any earlier start will do for a period that is over.
    periods = Periods.of("payments", calendar, paid, Dates(calendar.times[:1] - 1, None))
    now, ends = periods.today, periods.ends[1:]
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
    name, of_prices = f"{kind}_dates", f"{kind}_prices"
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
    if not is_traced(prices) and not 2 < (most := np.max(prices)) < 500:
        warn(f"{name} {most:g} is per 100 of face: for par pass 100, whatever the face amount")
    return prices
