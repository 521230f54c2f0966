"""What bonds and swaptions share: periods of interest, in whole days, and zero-coupon bonds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, decay_time, namespace
from musejax._base.checks import Array, brief, floats
from musejax._contracts.clauses import ByDate, Date, entry
from musejax._market.calendar import Calendar
from musejax._market.curve import integral, stage_times
from musejax._market.dates import DAY, DateLike, Dates, by_date, read_dates
from musejax._models.hull_white import HullWhite, ShortRate
from musejax._models.model import Grid

HOLIDAYS = 7 * DAY  # what they and weekends may move a date by
# Just under half a day, so that two days are never both the day of a time midway between them.
SAME_DAY = 0.49 * DAY
_MOST = 10  # times the longest period. An accrual beyond that counts days or months.


class ZeroBonds(NamedTuple):
    """Their prices under `HullWhite`, as functions of the short rate."""

    speed: Float[Array, ""]
    times: ByDate
    forwards: ByDate
    variance: ByDate
    discounts: ByDate

    @classmethod
    def of(cls, model: HullWhite, process: ShortRate, grid: Grid) -> "ZeroBonds":
        tables = process.forwards, process.variance, process.discounts
        return cls(model.speed, stage_times(grid), *tables)

    def gain(self, date: Date, maturity: Array) -> Array:
        """How far a bond's price lies above its forward price, as a share of that."""
        exposure = decay_time(self.speed, maturity - entry(self.times, date.k))
        below = entry(self.forwards, date.k) - date.spots[0]
        exponent = exposure * (below - exposure * entry(self.variance, date.k) / 2)
        return namespace(exponent).expm1(exponent)

    def carried(self, date: Date, amount: Array) -> Array:
        """An amount in today's money, as one in the date's, at the rates of today's curve."""
        return amount / entry(self.discounts, date.k)


def on_curve(model: HullWhite, grid: Grid, amounts: Array, times: Array) -> Array:
    """What amounts that are paid at these times are worth on today's curve."""
    today = stage_times(grid)[0]
    interest = integral(model.rate, today + 0 * times, times)[..., 0]
    return amounts * namespace(interest).exp(-interest)


def require_hull_white(model: object) -> None:
    if not isinstance(model, HullWhite):
        raise TypeError(f"model is {brief(model)}: pass mj.HullWhite(rate, speed, vol)")


class Periods(NamedTuple):
    calendar: Calendar
    paid: Dates
    ends: np.ndarray  # in years: where the first period begins, and then where each one ends

    @classmethod
    def of(cls, name: str, calendar: Calendar, paid: Dates, first: Dates) -> "Periods":
        calendar.years(name, paid)  # Calendar dates need a today.
        periods = cls(calendar, paid, np.empty(0))
        ends = np.append(periods._years("start", first), periods._years(name, paid))
        if ends[1] <= ends[0]:
            raise ValueError(
                f"{name} begins on or before the start of the first period: list the ends of the "
                "periods only, or pass an earlier start="
            )
        if (np.diff(ends) <= 0).any():
            raise ValueError(f"{name} has two on one day: pass each day once")
        return periods._replace(ends=ends)

    @property
    def today(self) -> float:
        now = self.calendar.today
        return float(self.days("today", now.date if now else Dates(np.zeros(1), None))[0])

    def days(self, name: str, dates: Dates) -> np.ndarray:
        """In years. One that is on the day of a period's end is exactly that end."""
        return snapped(self._years(name, dates), self.ends)

    def accruals(self, name: str, given: ArrayLike | None) -> Array:
        """Each period's share of a year: by default, its days over 365."""
        shares = np.diff(self.ends) if given is None else self.each(name, given)
        remedy = "pass positive shares of a year, such as days / 360"
        most = _MOST * max(np.diff(self.ends).max(), 1 / 4)
        return checked(name, shares, lambda a: (a > 0) & (a < most), remedy)

    def each(self, name: str, given: ArrayLike) -> Array:
        return one_each(name, given, self.paid, "payment")

    def _years(self, name: str, dates: Dates) -> np.ndarray:
        """Calendar dates all take the last payment's time of day, so they are whole days apart."""
        if dates.clock and self.paid.clock:
            last = self.calendar.years(name, self.paid)[-1]
            return np.asarray(last + (dates.numbers - self.paid.numbers[-1]) / 365)
        return self.calendar.event_times(name, dates)


def running(ends: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The period that each day lies in, or else the nearest, and the share of it that has gone."""
    period = np.searchsorted(ends[1:-1], days, side="right")
    return period, np.clip((days - ends[period]) / np.diff(ends)[period], 0, 1)


def snapped(times: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Times in years are on the same day if they are less than half of one apart."""
    nearest = days[np.searchsorted((days[1:] + days[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) < SAME_DAY, nearest, times)


def read_start(start: DateLike) -> Dates:
    first = read_dates("start", start, earlier=True)
    if first.numbers.size != 1:
        raise ValueError(f"start has {first.numbers.size} dates: pass one")
    return first


def one_each(name: str, given: ArrayLike, dates: Dates, thing: str) -> Array:
    numbers = floats(name, given, max_ndim=1)
    count = dates.numbers.size
    if numbers.size not in (1, count):
        raise ValueError(f"{name} has {numbers.size} entries: pass one, or one for each {thing}")
    return by_date(name, given, numbers, dates) * np.ones(count)
