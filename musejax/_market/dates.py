"""Times in years, and calendar dates counted from `today` by Act/365."""

import datetime
import re
from typing import Any, Self

import numpy as np

from musejax._base import limits
from musejax._base.arrays import require
from musejax._base.checks import Array, brief, floats, warn
from musejax._base.pytree import Frozen, is_traced, static
from musejax._market.labels import Labels, asset_labels, row_labels

# Half a minute. Times closer than this are one time: `3 * 0.1` is the date `0.3`.
INSTANT = 1e-6
_ISO = re.compile(r"\d{4}-\d\d-\d\d")


def read_dates(name: str, dates: Any, *, earlier: bool = False) -> tuple[np.ndarray, bool]:
    """Increasing years, or increasing day numbers; and whether they are day numbers.

    Years are negative only if `earlier` allows it.
    """
    limits.length_at_most(name, dates, limits.DATES, "dates")
    if is_traced(dates):
        raise TypeError(f"{name} cannot be traced: pass a list or a NumPy array made outside JAX")
    values, calendar = _numbers(name, dates)
    if values.size == 0:
        raise ValueError(f"{name} is empty: pass at least one date")
    if not calendar:
        require(name, values, lambda t: (t >= 0) | earlier, "pass years from today, 0 or more")
        if values.max() > 1000:
            warn(f"{name} reaches {values.max():g} years: write calendar dates as '2030-06-21'")
    if (np.diff(values) < 0).any():
        raise ValueError(f"{name} is not sorted: pass the earliest date first")
    if (np.diff(values) == 0).any():
        raise ValueError(f"{name} repeats a date: pass each date once")
    return values, calendar


def years_since(name: str, days: Array, today: Any) -> Array:
    if today is None:
        raise ValueError(f"{name} has calendar dates: pass today= to bermudan, or times in years")
    return (days - day_number("today", today)) / 365


def day_number(name: str, date: Any) -> int:
    """The proleptic ordinal of the date's own calendar day, whatever its time and zone."""
    try:
        if isinstance(date, str):
            return datetime.datetime.fromisoformat(date).toordinal()
        if isinstance(date, np.datetime64):
            return date.astype("datetime64[D]").item().toordinal()
        if isinstance(date, datetime.date):
            return date.toordinal()
    except (AttributeError, ValueError):  # Text that is no date, or NaT.
        pass
    raise ValueError(
        f"{name} holds {brief(date)}, which is not a calendar date: "
        "pass a datetime.date or text such as '2030-06-21'"
    )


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


def _numbers(name: str, dates: Any) -> tuple[np.ndarray, bool]:
    try:
        items = np.atleast_1d(np.asarray(dates))
    except ValueError:  # Ragged: `floats` has the words for it.
        items = np.empty(0)
    if items.dtype.kind == "m":
        raise TypeError(f"{name} holds durations: pass years from today, or calendar dates")
    if items.dtype.kind == "U":
        items = items.astype(object)  # Plain `str`, for the sake of error messages.
    if items.ndim == 1 and any(isinstance(i, str | datetime.date | np.datetime64) for i in items):
        return np.array([day_number(name, item) for item in items], float), True
    return np.asarray(floats(name, dates, max_ndim=1)).reshape(-1), False


class Dated(Frozen):
    """A table with one row per date and, perhaps, one column per asset."""

    times: Array  # Day numbers if `_calendar`, until `bermudan` turns them into years.
    values: Array
    _calendar: bool = static()
    _labels: Labels = static()

    def _read(
        self, dates_name: str, dates: Any, name: str, values: Any, *, earlier: bool = False
    ) -> None:
        times, calendar = read_dates(dates_name, dates, earlier=earlier)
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
        self._set(times=times, values=table, _calendar=calendar, _labels=labels)

    def _since(self, today: Any) -> Self:
        if not self._calendar:
            return self
        times = years_since(f"the model's {type(self).__name__}", self.times, today)
        return self._replace(times=times, _calendar=False)

    @property
    def _table(self) -> Array:
        """The values with a column per asset, or one column for all."""
        return self.values.reshape(len(self.values), -1)
