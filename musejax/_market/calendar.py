"""Calendar dates as years from today, by Act/365, in the order that their days give them.

Two times of day compare as instants. A plain date covers its whole day, so it compares with any
other date by day: that which the other was written on, in its own zone. Later code sees only
years, so each date gets a time that leaves it on the right side of today and the option's dates.
"""

import datetime
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import PyTree
from musejax._market.curve import Curve
from musejax._market.dates import (
    DAY,
    INSTANT,
    ONE_KIND,
    Clock,
    Dated,
    DateLike,
    Dates,
    DatesLike,
    parsed,
    read_dates,
)
from musejax._market.dividends import Dividends

T = TypeVar("T")
_NEVER = 1e6  # years: beyond any calendar, and finite so that a margin can be taken off


class Today(NamedTuple):
    day: float
    clock: Clock  # as it was given
    wall: float  # the share of the day that has gone
    offset: float  # of its zone, in days

    @property
    def date(self) -> Dates:
        return Dates(np.array([self.day]), self.clock)

    @classmethod
    def of(cls, today: DateLike, dates: DatesLike, read: Dates) -> "Today":
        """A plain one begins in the zone of the next of `dates`."""
        (day,), clock, _ = Dates.on_calendar("today", [today])
        assert clock is not None
        now = parsed(today)
        if clock.plain[0] and read.clock and read.clock.zoned:
            following = np.ravel(np.asarray(dates, object))[np.argmax(read.numbers >= day)]
            now = datetime.datetime.combine(now, datetime.time(), parsed(following).tzinfo)
        if not isinstance(now, datetime.datetime):
            return cls(day, clock, 0.0, 0.0)
        since = now.replace(tzinfo=None) - datetime.datetime.fromordinal(int(day))
        offset = now.utcoffset() or datetime.timedelta()
        one_day = datetime.timedelta(days=1)
        return cls(day, clock, since / one_day, offset / one_day)


class Calendar(NamedTuple):
    """Today and an option's dates, among which all other dates are placed."""

    today: Today | None
    dates: Dates
    times: np.ndarray  # of `dates`, negative for those gone

    def years(self, name: str, dates: Dates) -> Array:
        """With a plain date at the midnight that begins it, by today's clock."""
        clock = dates.clock
        today = self.today
        if not clock:
            return dates.numbers
        if not today:
            raise ValueError(f"{name} has calendar dates: pass today=, or times in years")
        if clock.zoned != today.clock.zoned and not (clock.plain.all() or today.clock.plain[0]):
            zoned, other = (name, "today") if clock.zoned else ("today", name)
            raise ValueError(f"{zoned} has a time zone and {other} has none: {ONE_KIND}")
        shares = clock.elapsed + clock.zoned * today.offset
        return (dates.numbers - today.day + (shares - today.wall)) / 365

    def midnights(self, name: str, dates: Dates) -> np.ndarray:
        """Those that begin the days of `dates`. They are whole days apart, in any zone."""
        clock = dates.clock and Clock((None,) * dates.numbers.size, zoned=False)
        return np.asarray(self.years(name, dates._replace(clock=clock)))

    def event_times(self, name: str, dates: Dates) -> np.ndarray:
        """The times of exercise dates or fixings. On today's own day, a plain date is now."""
        times = np.asarray(self.years(name, dates))
        if not (dates.clock and self.today):
            return times
        times = np.where(np.abs(times) < 1e-15, 0.0, times)  # Zones leave some rounding.
        ahead = dates.numbers - self.today.day
        least = np.where(ahead > 0, _margin(0.0), 0.0)
        by_day = np.where(ahead < 0, np.minimum(times, -_margin(0.0)), np.maximum(times, least))
        return np.where(dates.clock.plain | self.today.clock.plain, by_day, times)

    def in_years(self, tree: T, *, all_day: bool = False) -> T:
        """A model or a payoff, with any calendar dates counted from today, and quotes as forwards.

        A piece of a rate or a vol ends with the last exercise on its plain date, if there is one,
        and else counts whole days. A term of the contract holds `all_day`.
        """

        def resolved(node: PyTree) -> PyTree:
            return placed(node)._as_forwards() if isinstance(node, Curve) else placed(node)

        def placed(node: PyTree) -> PyTree:
            if not (isinstance(node, Dated) and node._clock):
                return node
            xp = namespace(node.times)
            dates = Dates(node.times, node._clock)
            times = self.years(f"a {type(node).__name__}", dates)
            if isinstance(node, Dividends):  # They come first on their days.
                before, after = self._around(dates, side="left")
                times = xp.minimum(xp.maximum(times, before + _margin(before)), after)
            else:
                if all_day:
                    times = xp.where(node._clock.plain, times + DAY - _margin(times + DAY), times)
                before, after = self._around(dates, side="right")
                times = xp.maximum(xp.minimum(times, after - _margin(after)), before)
            return node._replace(times=xp.sort(times), _clock=None)

        return jax.tree.map(resolved, tree, is_leaf=lambda node: isinstance(node, Dated))

    def _around(self, dates: Dates, side: str) -> tuple[Array, Array]:
        """For each date, the times that its day puts it between, of today and the option's dates.

        It goes on that `side` of those on the same day.
        """
        assert self.today and dates.clock
        days = np.array([self.today.day])
        times = np.zeros(1)
        plain = self.today.clock.plain
        if self.dates.clock:
            live = self.times >= 0
            days = np.append(days, self.dates.numbers[live])
            times = np.append(times, self.times[live])
            plain = np.append(plain, self.dates.clock.plain[live])
        order = np.argsort(days)
        xp = namespace(dates.numbers)
        # Row 0 serves a time of day, which compares by day with plain dates only. Row 1 serves a
        # plain date, which does so with all.
        binds = np.stack([plain, np.ones_like(plain)])[:, order]
        never = np.full((2, 1), _NEVER)
        early = np.hstack([-never, np.where(binds, times[order], -never)])
        late = np.hstack([np.where(binds, times[order], never), never])
        before = np.maximum.accumulate(early, axis=1)
        after = np.minimum.accumulate(late[:, ::-1], axis=1)[:, ::-1]
        at = dates.clock.plain.astype(int), xp.searchsorted(days[order], dates.numbers, side=side)
        return xp.asarray(before)[at], xp.asarray(after)[at]


def _margin(times: Array | float) -> Array:
    """Enough for a time to count as another than each of these, in float32 too."""
    return 2 * INSTANT * namespace(times).maximum(abs(times), 1.0)


def option_times(
    name: str, dates: DatesLike, today: DateLike | None, *, earlier: bool = False
) -> tuple[np.ndarray, Calendar]:
    """An option's dates in years, negative for those gone; and the calendar that they make."""
    read = read_dates(name, dates, earlier=earlier)
    now = None if today is None else Today.of(today, dates, read)
    times = Calendar(now, read, np.empty(0)).event_times(name, read)
    if times.max() < 0:
        raise ValueError(f"{name} all lie before today: the option has expired, check today=")
    if times[-1] == 0 and now and now.wall > 0 and read.clock and read.clock.plain[-1]:
        raise ValueError(
            f"{name} ends today, with no time of day, so it may or may not have expired: pass the "
            "time of expiry, or a plain date as today= for the value at expiry"
        )
    return times, Calendar(now, read, times)
