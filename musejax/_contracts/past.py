"""The spots that a path-dependent payoff observed before today."""

import numpy as np
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import require
from musejax._base.checks import Array, floats, warn
from musejax._contracts.payoffs import BasePayoff
from musejax._market.calendar import Calendar
from musejax._market.dates import Dates, check_rows, is_calendar
from musejax._market.labels import align, asset_labels, common_order, row_labels
from musejax._models.model import BaseModel, Model


def past_spots(
    past: ArrayLike | None, model: BaseModel, payoff: BasePayoff, assets: int
) -> list[Array]:
    """One row of spots per observation, in the order of the option's assets."""
    limits.length_at_most("past", past, limits.PAST_ROWS, "rows")
    rows = floats("past", [] if past is None else past, max_ndim=2)
    if not (model._negative_spots or isinstance(model, Model)):
        require("past", rows, lambda s: s >= 0, "pass prices of 0 or more")
    if rows.ndim < 2 and (assets == 1 or rows.size == 0):
        return list(rows.reshape(-1, assets))
    if rows.shape[1:] != (assets,):
        raise ValueError(f"past has shape {rows.shape}: pass a row of {assets} spot(s) per date")
    labels = asset_labels(past)
    order = model._order or common_order({"spot": None, "weights": payoff._order, "past": labels})
    return list(align("past", rows, labels, order))


def check_past_dates(past: ArrayLike | None, count: int, calendar: Calendar) -> None:
    """Refuse `count` rows that do not fit the calendar."""
    if (gone := np.flatnonzero(calendar.times < 0)).size:
        if count != gone.size:
            raise ValueError(
                f"past has {count} rows but the payoff observed {gone.size} date(s) before "
                "today: pass past= with the spots on each"
            )
        check_rows("past", past, calendar.dates.only(gone))
    elif (index := row_labels(past)) and is_calendar(index):
        rows = Dates.on_calendar("past", index)
        if (np.diff(rows.instants) < 0).any():
            raise ValueError("past is not sorted by date: pass the earliest row first")
        last = calendar.event_times("past", rows)[-1] if calendar.today else -1
        if last > 0:
            raise ValueError("past has rows after today: drop them, or check today=")
        if last == 0 and calendar.times[0] == 0:
            raise ValueError("past has a row for today, which dates observes again: drop that row")
        if rows.only([-1]).matches(calendar.dates.only([0])):
            warn("past ends on the day that dates begins: if they are one fixing, drop that row")
