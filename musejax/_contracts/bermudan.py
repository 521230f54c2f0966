"""Options on a model's spots: a payoff, perhaps a barrier, and the dates of exercise."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import checked
from musejax._base.checks import Array, brief, floats, warn
from musejax._base.pytree import is_traced
from musejax._contracts.barrier import Barrier, KnockIn, KnockOut, Watch
from musejax._contracts.clauses import Clauses
from musejax._contracts.contract import Contract, Terms, checked_model, refuse_pandas
from musejax._contracts.exercise import Exercise, PathExercise, memory_after, strike_curve
from musejax._contracts.own_payoffs import Function, check_payoff, is_built_in
from musejax._contracts.payoffs import BasePayoff, PathPayoff, PayoffLike
from musejax._market.calendar import Calendar, option_times
from musejax._market.dates import DateLike, Dates, DatesLike, by_date, is_calendar, runs_over_time
from musejax._market.inputs import check_quotes
from musejax._market.labels import align, asset_labels, common_order, row_labels
from musejax._models.model import BaseModel, Model


class Bermudan(Contract):
    """The problem that `bermudan` returns. Stage k is the date `times[k - 1]`.

    Attributes:
        model: the model, with any calendar dates turned into years.
        payoff: the payoff, with any weights in the model's order of assets.
        times: the exercise dates after today, in years.
    """

    @property
    def payoff(self) -> Any:
        clauses: Any = self._terms.clauses
        return (clauses.option if isinstance(clauses, Watch) else clauses).payoff

    def _with(self, **terms: object) -> "Bermudan":
        option = self._rebuilt(self._terms._replace(**terms))
        return option if self._has_met_barrier else option._warned()

    def _rebuilt(self, terms: Terms) -> "Bermudan":
        return Bermudan(terms)

    @property
    def _has_met_barrier(self) -> bool:
        """Whether today's spots are known to."""
        clauses = self._terms.clauses
        if not isinstance(clauses, Watch) or not (self._terms.today or clauses.barrier.continuous):
            return False
        is_met = clauses.barrier._is_met(self._rules.spots_today(self.init))
        return not is_traced(is_met) and bool(is_met)

    def _warned(self) -> Self:
        """Called only on what the user gets, so that inner copies do not repeat the warning."""
        if self._has_met_barrier:
            spots = brief(np.asarray(self._rules.spots_today(self.init)).squeeze().tolist())
            knocked = "knocked in" if isinstance(self._terms.clauses, KnockIn) else "knocked out"
            warn(f"spot {spots} is at or beyond the barrier, so the option is {knocked} today")
        return self

    def __repr__(self) -> str:
        names = f"{type(self.model).__name__}, {type(self.payoff).__name__}"
        return f"Bermudan({names}, times={brief(self.times)}, exercise_today={self._terms.today})"


def bermudan(
    model: BaseModel,
    payoff: PayoffLike,
    dates: DatesLike,
    *,
    today: DateLike | None = None,
    past: ArrayLike | None = None,
    barrier: Barrier | None = None,
) -> Bermudan:
    """The option to take `payoff` on one of `dates`.

    Args:
        model: a built-in model, such as `GBM`, or a `Model`.
        payoff: a built-in payoff, or any function from spots of shape (d,) to a scalar.
        dates: increasing exercise dates, in years (0 is today), or calendar dates or timestamps.
        today: the valuation date, for calendar dates here or in the model. Time is Act/365, and
            exercise dates before today are dropped.
        past: for a path-dependent payoff, the spots observed before today: (n,) or (n, d). It is
            required if `dates` has calendar dates before today. If it is indexed by dates, they may
            be in any order, and must end by today, or before today if that is one of `dates`.
        barrier: a `Barrier` that knocks the option out, or in.

    Returns:
        A `Problem` with the attributes `model`, `payoff` and `times`, the dates after today in
        years. Stage k is the date `times[k - 1]`. The state is the model's, or with a
        path-dependent payoff `(the model's state, memory)`.

    Examples:
        >>> import musejax as mj
        >>> mj.bermudan(mj.GBM(100, 0.2, 0.05), mj.Put(100), dates=[0, 1, 2, 3]).horizon
        3
    """
    times, calendar = option_times("dates", dates, today)
    model = checked_model(model, calendar)
    option = exercise_clauses(model, payoff, calendar, past)
    clauses = with_barrier(option, barrier, model)
    return Bermudan(Terms.of(model, clauses, times, is_option=True))._warned()


def exercise_clauses(
    model: BaseModel, payoff: Any, calendar: Calendar, past: ArrayLike | None = None
) -> Exercise:
    """The holder's right to a payoff, checked against the model."""
    if isinstance(payoff, type):
        raise TypeError(f"payoff is a class: pass an instance, such as {payoff.__name__}(100)")
    refuse_pandas("payoff", payoff)
    if isinstance(payoff, BasePayoff):
        check_quotes("strike", strike_curve(payoff))
        payoff = calendar.in_years(payoff, all_day=True)
    else:
        payoff = Function(payoff)
    assets = count_assets(model)
    payoff = payoff._fitted(model, assets)
    if not is_built_in(payoff):
        check_payoff(payoff, assets)
    if not isinstance(payoff, PathPayoff):
        if past is not None:
            raise ValueError("past is for path-dependent payoffs only: leave it out")
        return Exercise(payoff)
    rows = _past_spots(past, model, payoff, assets, calendar)
    return PathExercise(payoff, seen=np.int32(len(rows)), past=memory_after(payoff, rows))


def with_barrier(
    option: Exercise, barrier: object, model: BaseModel, at_touch: bool = False
) -> Clauses:
    """`at_touch` lets the holder exercise in the instant before a knock-out."""
    if barrier is None:
        return option
    if not isinstance(barrier, Barrier):
        raise TypeError(f"barrier is {brief(barrier)}: pass mj.Barrier(down=..., up=...)")
    barrier = barrier._fitted(model._order or option.order, count_assets(model))
    if barrier.knock_in:
        return KnockIn(option, barrier)
    return KnockOut(option, barrier, at_touch=at_touch)


def count_assets(model: BaseModel) -> int:
    if not isinstance(model, Model):
        return model._assets
    process, init = model._process(np.zeros((0, 2)))
    return process.spots(0, init).size


def _past_spots(
    past: ArrayLike | None, model: BaseModel, payoff: BasePayoff, assets: int, calendar: Calendar
) -> list[Array]:
    """One row of spots per observation, in the order of the option's assets."""
    limits.length_at_most("past", past, limits.PAST_ROWS, "rows")
    rows = floats("past", [] if past is None else past, max_ndim=2)
    if model._negative_spots is False:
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
    gone = np.flatnonzero(calendar.times < 0)
    if gone.size:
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
