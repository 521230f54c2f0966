"""The spots that a path-dependent payoff observed before today."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import checked
from musejax._base.checks import Array, floats
from musejax._contracts.payoffs import BasePayoff
from musejax._market.calendar import Calendar
from musejax._market.dates import Dates, by_date, is_calendar, runs_over_time
from musejax._market.labels import align, asset_labels, common_order, row_labels
from musejax._models.model import BaseModel, Model


def past_spots(
    past: ArrayLike | None, model: BaseModel, payoff: BasePayoff, assets: int, calendar: Calendar
) -> list[Array]:
    """One row of spots per observation, in the order of the option's assets."""
    limits.length_at_most("past", past, limits.PAST_ROWS, "rows")
    rows = floats("past", [] if past is None else past, max_ndim=2)
    if not (model._negative_spots or isinstance(model, Model)):
        rows = checked("past", rows, lambda s: s >= 0, "pass prices of 0 or more")
    if rows.ndim < 2 and (assets == 1 or rows.size == 0):
        return list(_in_time_order(past, rows.reshape(-1, assets), calendar))
    if rows.shape[1:] != (assets,):
        raise ValueError(f"past has shape {rows.shape}: pass a row of {assets} spot(s) per date")
    labels = asset_labels(past)
    order = model._order or common_order({"spot": None, "weights": payoff._order, "past": labels})
    return list(_in_time_order(past, align("past", rows, labels, order), calendar))


def _in_time_order(past: Any, rows: Array, calendar: Calendar) -> Array:
    """Refuses rows that do not fit the calendar."""
    if (gone := np.flatnonzero(calendar.times < 0)).size:
        if len(rows) != gone.size:
            raise ValueError(
                f"past has {len(rows)} rows but the payoff observed {gone.size} date(s) before "
                "today: pass past= with the spots on each"
            )
        return by_date("past", past, rows, calendar.dates.only(gone))
    index = row_labels(past)
    if not index or not runs_over_time(past.index):
        return rows
    if not is_calendar(index):
        return rows[past.index.argsort()]
    seen = Dates.on_calendar("past", index)
    order = np.argsort(seen.instants, kind="stable")
    latest = seen.only(order[-1:])
    last = calendar.event_times("past", latest)[0] if calendar.today else -1
    if last > 0:
        raise ValueError("past has rows after today: drop them, or check today=")
    if last == 0 and calendar.times[0] == 0:
        raise ValueError("past has a row for today, which dates observes again: drop that row")
    if latest.matches(calendar.dates.only([0])):
        raise ValueError(
            "past ends on the day that dates begins: if they are one fixing, drop that row, and "
            "if not, give each its time of day"
        )
    return rows[order]
