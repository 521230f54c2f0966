"""Dates are increasing years from today, up to 1,000. Date 0 allows exercise today.

With `today=` they may be calendar dates or timestamps: from `datetime`, NumPy or pandas, or ISO
text such as `"2030-06-21T16:00-04:00"`. They cannot be traced. Wherever a number is read, a
duration or a calendar date is an error: write `days / 365`, or your own day count.

| Case | Treatment |
|---|---|
| Day count | Act/365, with the time of day. There is no holiday calendar |
| Time zones | Converted. Mixing zoned and unzoned times is an error |
| Two times of day | Compared as instants |
| Dates before today | Dropped. A path-dependent payoff needs their spots as `past=` |
| The last date is today | The value is the payoff at the spot |
| The last date is before today | An error |

A *plain* date has no time of day. Unzoned times that are all midnight, as pandas holds dates, are
plain too. A plain date covers its whole day, so it is compared with any other date by day. The
other's day is the one that it was written on, in its own zone.

| A plain date as | Means |
|---|---|
| `today` | the midnight that begins it. Plain dates are then whole days away |
| an exercise date | the midnight that begins it, by `today`'s clock. On today's day it is now |
| an ex-date | the spot drops before any exercise on that day, and after any on the day before |
| the end of a strike's piece | that strike holds all day |
| the end of another curve's piece | it holds to that day's last exercise, or else to its start |
| a row of `past` | the fixing of that day, at any hour |

A plain expiry on today's day is an error if `today` has a time of day. The periods of a swaption or
a bond go by days, even if their dates have times.
"""

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import require
from musejax._base.checks import Array, brief, floats
from musejax._base.pytree import Frozen, is_traced, static
from musejax._market.labels import Labels, align, asset_labels, row_labels

# Half a minute. Times closer than this are one time: `3 * 0.1` is the date `0.3`.
INSTANT = 1e-6
DAY = 1 / 365
_MOST_YEARS = 1000  # A larger number is a year, a spreadsheet's day or a date without its dashes.
ONE_KIND = "zoned and unzoned times cannot be mixed, so give a zone to all or to none"
_ISO = re.compile(r"\d{4}-\d\d-\d\d")

DateLike = float | str | datetime.date | np.datetime64  # in years, or on the calendar
DatesLike = DateLike | Sequence[DateLike] | ArrayLike


class Clock(NamedTuple):
    """What calendar dates say besides their days."""

    # Days since each one's midnight, which is UTC's if they are zoned. None for a plain date.
    shares: tuple[float | None, ...]
    zoned: bool

    @property
    def plain(self) -> np.ndarray:
        return np.array([share is None for share in self.shares], bool)

    @property
    def elapsed(self) -> np.ndarray:
        return np.array([share or 0.0 for share in self.shares])


class Dates(NamedTuple):
    """Years and no clock, or the ordinals of days as they were written, each in its own zone."""

    numbers: Array
    clock: Clock | None
    labels: Labels = None  # their pandas index

    @classmethod
    def of(cls, name: str, dates: object) -> "Dates":
        try:
            items = np.atleast_1d(np.asarray(dates))
        except ValueError:  # Ragged: `floats` has the words for it.
            items = np.empty(0)
        if items.dtype.kind == "m":
            raise TypeError(f"{name} holds durations: pass years from today, or calendar dates")
        kinds = str | datetime.date | np.datetime64
        if items.ndim == 1 and any(isinstance(item, kinds) for item in items):
            return cls.on_calendar(name, dates if isinstance(dates, list | tuple) else items)
        return cls(np.asarray(floats(name, dates, max_ndim=1)).reshape(-1), None)

    @classmethod
    def on_calendar(cls, name: str, dates: Iterable[object]) -> "Dates":
        days, shares, zoned = zip(*(_moment(name, date) for date in dates), strict=True)
        if len(set(zoned)) > 1:
            raise ValueError(f"{name} has times with and without a time zone: {ONE_KIND}")
        if not any(zoned) and not any(shares):  # That is how pandas holds plain dates.
            shares = (None,) * len(days)
        return cls(np.array(days, float), Clock(shares, zoned[0]))

    @property
    def instants(self) -> Array:
        """Numbers that put them in order."""
        return self.numbers + (self.clock.elapsed if self.clock else 0)

    def only(self, indices: Iterable[int]) -> "Dates":
        clock = self.clock and Clock(tuple(self.clock.shares[i] for i in indices), self.clock.zoned)
        return Dates(self.numbers[np.asarray(indices)], clock)

    def matches(self, other: "Dates") -> bool:
        """Whether they are the same dates. A plain date matches any time of its day."""
        if self.numbers.shape != other.numbers.shape:
            return False
        by_day = self.clock.plain | other.clock.plain if self.clock and other.clock else False
        apart = np.where(by_day, self.numbers - other.numbers, self.instants - other.instants)
        return bool((np.abs(apart) < INSTANT).all())


def _moment(name: str, date: object) -> tuple[int, float | None, bool]:
    """Its day, and its entries of a `Clock`."""
    try:
        date_or_time = parsed(date)
        day = date_or_time.toordinal()
        if not isinstance(date_or_time, datetime.datetime):
            return day, None, False
        offset = date_or_time.utcoffset()
        since = date_or_time.replace(tzinfo=None) - datetime.datetime.fromordinal(day)
        share = (since - (offset or datetime.timedelta())) / datetime.timedelta(days=1)
        return day, share, offset is not None
    except (AttributeError, ValueError):  # Text that is no date, or NaT.
        shown = brief(str(date) if isinstance(date, str) else date)
        raise ValueError(
            f"{name} holds {shown}, which is not a calendar date: pass a date or a "
            "datetime, or text such as '2030-06-21' or '2030-06-21T16:00'"
        ) from None


def parsed(date: object) -> Any:
    """A date or a datetime."""
    if isinstance(date, np.datetime64):
        return (date if isinstance(date.item(), datetime.date) else date.astype("M8[us]")).item()
    if not isinstance(date, str):
        return date
    try:
        return datetime.date.fromisoformat(date)
    except ValueError:
        return datetime.datetime.fromisoformat(date)


def read_dates(name: str, dates: DatesLike, *, earlier: bool = False) -> Dates:
    """Increasing dates. Years are negative only if `earlier` allows it."""
    limits.length_at_most(name, dates, limits.DATES, "dates")
    if is_traced(dates):
        raise TypeError(f"{name} cannot be traced: pass a list or a NumPy array made outside JAX")
    read = Dates.of(name, dates)
    values = read.instants
    if values.size == 0:
        raise ValueError(f"{name} is empty: pass at least one date")
    if not read.clock:
        require(name, values, lambda t: (t >= 0) | earlier, "pass years from today, 0 or more")
        remedy = f"pass at most {_MOST_YEARS} years, and write a calendar date as '2030-06-21'"
        require(name, values, lambda t: t <= _MOST_YEARS, remedy)
    if (np.diff(values) < 0).any():
        raise ValueError(f"{name} is not sorted: pass the earliest date first")
    if (np.diff(values) == 0).any():
        raise ValueError(f"{name} repeats a date: pass each date once")
    return read._replace(labels=row_labels(dates))


def is_calendar(labels: Labels) -> bool:
    """Whether the labels of a pandas axis are calendar dates."""
    return any(
        isinstance(label, datetime.date) or (isinstance(label, str) and _ISO.match(label))
        for label in labels or ()
    )


def runs_over_time(index: Any) -> bool:
    """Whether a pandas index holds dates, periods, durations or tenors in years, not assets."""
    return index.dtype.kind in "mf" or hasattr(index, "freq") or is_calendar(tuple(index))


def by_date(name: str, given: object, rows: Array, dates: Dates) -> Array:
    """The numbers `rows` of `given`, in the order of `dates`.

    A pandas index must hold those dates or their own labels, in any order, or else 0, 1, 2, ...
    """
    index = row_labels(given)
    if index is None or index == (dates.labels or tuple(range(len(index)))):
        return rows
    try:
        read = Dates.of(name, list(index))
        order = np.argsort(read.instants)
        if read.only(order).matches(dates):
            return rows[order]
    except (TypeError, ValueError):
        pass  # The labels are no dates.
    if dates.labels and len(set(index)) == len(index) and Counter(index) == Counter(dates.labels):
        return align(name, rows, index, dates.labels, axis=0)
    raise ValueError(
        f"{name} is indexed by {brief(list(index))}, not by its dates: "
        "reindex it, or pass .to_numpy() to read it by position"
    )


class Dated(Frozen):
    """A table with one row per date and, perhaps, one column per asset."""

    times: Array  # Day numbers if there is a `_clock`, until `bermudan` turns them into years.
    values: Array
    _clock: Clock | None = static()
    _labels: Labels = static()

    def _read(
        self, dates_name: str, dates: DatesLike, name: str, values: object, *, earlier: bool = False
    ) -> None:
        read = read_dates(dates_name, dates, earlier=earlier)
        times = read.numbers
        table = floats(name, values, max_ndim=2)
        if table.ndim == 0:
            table = table * np.ones(times.size)
        if len(table) != times.size:
            raise ValueError(
                f"{name} has {len(table)} rows for {times.size} date(s): "
                "pass one number per date, or one row per date with a column per asset"
            )
        table = by_date(name, values, table, read)
        labels = asset_labels(values) if table.ndim == 2 else None
        self._set(times=times, values=table, _clock=read.clock, _labels=labels)

    @property
    def _table(self) -> Array:
        """The values with a column per asset, or one column for all."""
        return self.values.reshape(len(self.values), -1)
