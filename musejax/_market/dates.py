"""Times in years, and calendar dates and timestamps counted from `today` by Act/365."""

import datetime
import re
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from musejax._base import limits
from musejax._base.arrays import namespace, require
from musejax._base.checks import Array, brief, floats, warn
from musejax._base.pytree import Frozen, is_traced, static
from musejax._market.labels import Labels, asset_labels, row_labels

# Half a minute. Times closer than this are one time: `3 * 0.1` is the date `0.3`.
INSTANT = 1e-6
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_DAY = datetime.timedelta(days=1)
_ONE_KIND = "zoned and unzoned times cannot be mixed, so give a zone to all or to none"

# How calendar dates tell the time: not at all, by a clock on the wall, or in a time zone.
DAYS, UNZONED, ZONED = "days", "unzoned", "zoned"


class Moment(NamedTuple):
    day: float  # the proleptic ordinal and the share of that day gone, in UTC if it has a zone
    clock: str
    offset: float = 0.0  # of its zone, in days

    @classmethod
    def of(cls, name: str, date: Any) -> "Moment":
        try:
            parsed = _parsed(date)
            if not isinstance(parsed, datetime.datetime):
                return cls(parsed.toordinal(), DAYS)
            midnight = datetime.datetime.fromordinal(parsed.toordinal())
            day = parsed.toordinal() + (parsed.replace(tzinfo=None) - midnight) / _DAY
            if (offset := parsed.utcoffset()) is None:
                return cls(day, UNZONED)
            return cls(day - offset / _DAY, ZONED, offset / _DAY)
        except (AttributeError, ValueError):  # Text that is no date, or NaT.
            raise ValueError(
                f"{name} holds {brief(date)}, which is not a calendar date: pass a date or a "
                "datetime, or text such as '2030-06-21' or '2030-06-21T16:00'"
            ) from None


def _parsed(date: Any) -> Any:
    if isinstance(date, np.datetime64):
        return (date if isinstance(date.item(), datetime.date) else date.astype("M8[us]")).item()
    if not isinstance(date, str):
        return date
    try:
        return datetime.date.fromisoformat(date)
    except ValueError:
        return datetime.datetime.fromisoformat(date)


def read_dates(name: str, dates: Any, *, earlier: bool = False) -> tuple[np.ndarray, str | None]:
    """Increasing years and None, or increasing day numbers and their clock.

    Years are negative only if `earlier` allows it.
    """
    limits.length_at_most(name, dates, limits.DATES, "dates")
    if is_traced(dates):
        raise TypeError(f"{name} cannot be traced: pass a list or a NumPy array made outside JAX")
    values, clock = _numbers(name, dates)
    if values.size == 0:
        raise ValueError(f"{name} is empty: pass at least one date")
    if not clock:
        require(name, values, lambda t: (t >= 0) | earlier, "pass years from today, 0 or more")
        if values.max() > 1000:
            warn(f"{name} reaches {values.max():g} years: write calendar dates as '2030-06-21'")
    if (np.diff(values) < 0).any():
        raise ValueError(f"{name} is not sorted: pass the earliest date first")
    if (np.diff(values) == 0).any():
        raise ValueError(f"{name} repeats a date: pass each date once")
    return values, clock


def years_since(name: str, days: Array, clock: str, today: Any) -> Array:
    """A date with no time of day is the midnight that begins it, in the zone of the others.

    On today's own day, such a date is now.
    """
    if today is None:
        raise ValueError(f"{name} has calendar dates: pass today= to bermudan, or times in years")
    now, xp = Moment.of("today", today), namespace(days)
    if {clock, now.clock} == {ZONED, UNZONED}:
        zoned, other = (name, "today") if clock == ZONED else ("today", name)
        raise ValueError(f"{zoned} has a time zone and {other} has none: {_ONE_KIND}")
    wall = now.day + (now.offset if clock == DAYS else 0)
    whole = (clock != ZONED) & (days % 1 == 0).all()
    return xp.where(whole & (days == wall // 1), 0.0, (days - wall) / 365)


def option_times(name: str, dates: Any, today: Any) -> tuple[np.ndarray, Any]:
    """An option's dates in years, negative for those gone; and `today`, given their zone."""
    now = None if today is None else Moment.of("today", today)
    times, clock = read_dates(name, dates)
    if not clock:
        return times, today
    if now and now.clock == DAYS and clock == ZONED:
        zone = _parsed(np.asarray(dates, object).reshape(-1)[0]).tzinfo
        today = datetime.datetime.combine(_parsed(today), datetime.time(), zone)
    years = np.asarray(years_since(name, times, clock, today))
    if years[-1] < 0:
        raise ValueError(f"{name} all lie before today: the option has expired, check today=")
    if years[-1] == 0 and now and times[-1] % 1 == 0 and (now.day + now.offset) % 1 > 0:
        warn(f"{name} ends today, with no time of day, so it expires now: pass the time of expiry")
    return years, today


def is_calendar(labels: Labels) -> bool:
    """Whether the labels of a pandas axis are calendar dates."""
    return any(
        isinstance(label, datetime.date) or (isinstance(label, str) and _ISO.match(label))
        for label in labels or ()
    )


def check_rows(name: str, values: Any, dates: Any) -> None:
    """Refuse pandas `values` whose index shows that its rows are not those of `dates`."""
    index, own = row_labels(values), row_labels(dates)
    if index is None or index == (tuple(range(len(index))) if own is None else own):
        return
    try:
        same = np.array_equal(_numbers(name, list(index))[0], _numbers(name, dates)[0])
    except (TypeError, ValueError):
        same = False
    if not same:
        raise ValueError(
            f"{name} is indexed by {brief(list(index))}, not by its dates: "
            "reindex it, or pass .to_numpy() to read it by position"
        )


def _numbers(name: str, dates: Any) -> tuple[np.ndarray, str | None]:
    try:
        items = np.atleast_1d(np.asarray(dates))
    except ValueError:  # Ragged: `floats` has the words for it.
        items = np.empty(0)
    if items.dtype.kind == "m":
        raise TypeError(f"{name} holds durations: pass years from today, or calendar dates")
    if items.dtype.kind == "U":
        items = items.astype(object)  # Plain `str`, for the sake of error messages.
    if items.ndim == 1 and any(isinstance(i, str | datetime.date | np.datetime64) for i in items):
        days, clocks, _ = zip(*(Moment.of(name, item) for item in items), strict=True)
        if ZONED in clocks and len(set(clocks)) > 1:
            raise ValueError(f"{name} has times with and without a time zone: {_ONE_KIND}")
        return np.array(days, float), UNZONED if UNZONED in clocks else clocks[0]
    return np.asarray(floats(name, dates, max_ndim=1)).reshape(-1), None


class Dated(Frozen):
    """A table with one row per date and, perhaps, one column per asset."""

    times: Array  # Day numbers if there is a `_clock`, until `bermudan` turns them into years.
    values: Array
    _clock: str | None = static()
    _labels: Labels = static()

    def _read(
        self, dates_name: str, dates: Any, name: str, values: Any, *, earlier: bool = False
    ) -> None:
        times, clock = read_dates(dates_name, dates, earlier=earlier)
        table = floats(name, values, max_ndim=2)
        if table.ndim == 0:
            table = table * np.ones(times.size)
        if len(table) != times.size:
            raise ValueError(
                f"{name} has {len(table)} rows for {times.size} date(s): "
                "pass one number per date, or one row per date with a column per asset"
            )
        check_rows(name, values, dates)
        labels = asset_labels(values) if table.ndim == 2 else None
        self._set(times=times, values=table, _clock=clock, _labels=labels)

    def _since(self, today: Any) -> Self:
        if not self._clock:
            return self
        times = years_since(f"a {type(self).__name__}", self.times, self._clock, today)
        return self._replace(times=times, _clock=None)

    @property
    def _table(self) -> Array:
        """The values with a column per asset, or one column for all."""
        return self.values.reshape(len(self.values), -1)


def in_years(tree: Any, today: Any) -> Any:
    """A model or a payoff, with any calendar dates in it counted from today."""
    return jax.tree.map(
        lambda node: node._since(today) if isinstance(node, Dated) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Dated),
    )
