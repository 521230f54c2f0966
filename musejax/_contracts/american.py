"""Exercise at any time, as the limit of Bermudan options on nested grids of dates."""

from typing import Any

import numpy as np

from musejax._base import limits
from musejax._base.checks import Array, brief, whole
from musejax._base.pytree import Stage, State, is_traced, static
from musejax._contracts.barrier import Barrier, Watch
from musejax._contracts.bermudan import Bermudan, count_assets, exercise_clauses, with_barrier
from musejax._contracts.contract import Terms, checked_model
from musejax._contracts.exercise import strike_curve
from musejax._contracts.own_payoffs import is_built_in, live_payoff
from musejax._contracts.payoffs import BasePayoff, PathPayoff, PayoffLike
from musejax._contracts.periods import read_start
from musejax._market.calendar import option_times
from musejax._market.dates import INSTANT, DateLike
from musejax._market.inputs import known_times
from musejax._models.fractional import FractionalBrownian
from musejax._models.model import BaseModel
from musejax._problem.problem import state_size
from musejax._problem.refinement import Refinement
from musejax._problem.substeps import substeps_in

_STRIDES = 1, 2, 4  # of each grid, in steps of the finest
_THIRD = 2
# The default steps, by the normals in one. With one normal the guide is a grid, and far quicker.
_ONE_NORMAL, _MORE_NORMALS = 256, 64
_HALVINGS = 2  # at most, of the default steps. Each doubles the fit, and compiles anew.
# Dates crowd towards today, where a spot near the exercise boundary would spoil the extrapolation.
# The first step is about this share of an even one.
_FIRST = 0.05


class _Level(Bermudan):
    """The option on one grid, in the shapes of the finest, so that one program serves both.

    A coarse one starts late. Each step's normals are a blend of those of the fine steps it spans.
    """

    _blend: Array  # (stages, most steps spanned)

    def __init__(self, terms: Terms, fine: np.ndarray, own: np.ndarray, most: int) -> None:
        super().__init__(terms)
        late = fine.size - own.size
        steps = np.diff(fine, prepend=0)
        blend = np.zeros((fine.size, most))
        for k, part in enumerate(np.split(steps, np.searchsorted(fine, own[:-1]) + 1), late):
            part = part[-most:]
            blend[k, : part.size] = np.sqrt(part / part.sum())
        self._set(start=np.asarray(late, np.int32), _blend=blend)


class American(Bermudan):
    """The problem that `american` returns. Its `times` are those of the finest grid, which
    runs from today even if exercise starts later.

    Attributes:
        bermudan: the option on that grid, whose value is a lower bound. It too may be exercised
            at the touch of a barrier.
    """

    _dates: list[np.ndarray]  # of each level
    _is_fixed: bool = static()  # whether the user chose the steps

    def __init__(
        self,
        terms: Terms,
        times: list[np.ndarray],
        fixed: bool,
        first: float = 0,
        later: float = 0,
    ) -> None:
        """Dates before `first` are skipped, and today is so many years `later`."""
        pieces = _grid(terms, times[_THIRD]).shape[1]

        def sized(own: np.ndarray) -> Terms:
            grid = _grid(terms, own)
            grid = np.pad(grid, ((0, 0), (0, pieces - grid.shape[1])), "edge")
            found = terms._replace(grid=np.pad(grid, ((times[0].size - own.size, 0), (0, 0))))
            return found.later(0, _first_event(terms, times[0][-1]), later) if later else found

        super().__init__(sized(times[0]))
        kept = [own[own > first - INSTANT] for own in times]
        levels = tuple(_Level(sized(own), times[0], own, 2 ** (len(times) - 1)) for own in kept)
        self._set(_attached=Refinement(levels, ()), _dates=times, _is_fixed=fixed)

    def _early_dates(self) -> list[float]:
        """Those of the third grid that one step from today may reach, in the shapes it has."""
        dates = self._dates[_THIRD]
        pieces = self._terms.grid.shape[1]
        early = dates[:-1][dates[:-1] <= np.diff(dates, prepend=0).max()].tolist()
        return [t for t in early if _grid(self._terms, np.array([t])).shape[1] <= pieces]

    def _from(self, first: float) -> "American":
        """With the same stages, of which those before this date are skipped."""
        return self._replace(_attached=American(self._terms, self._dates, True, first)._attached)

    def _later(self, years: float) -> "American":
        """The dates up to the first event give way in proportion, so the grids keep their form."""
        return American(self._terms, self._dates, True, later=years)

    @property
    def _years_to_an_event(self) -> float:
        return _first_event(self._terms, self._dates[0][-1])

    def _refined(self, halvings: int = 0, share: float = 1.0) -> "American":
        """A stepped model keeps its sub-steps a date, and so they are halved too."""
        dates = self._dates
        for _ in range(halvings):
            dates = [_with_middles(dates[0]), *dates[:-1]]
        return American(self._terms, dates, True) if halvings else self

    @property
    def _most_halvings(self) -> int:
        return 0 if self._is_fixed or self.horizon << _HALVINGS > limits.DATES else _HALVINGS

    @property
    def _refinement(self) -> Refinement:
        """A grid's error is in proportion to its step h. A corner of the payoff adds one in √h."""
        assert self._attached is not None
        corner = _has_corner(self.payoff, self._assets)
        return self._attached._replace(orders=(0.5, 1) if corner else (1,))

    @property
    def bermudan(self) -> Bermudan:
        return Bermudan(self._terms)

    def given(self, k: Stage, x: State) -> Any:
        """That of `bermudan`."""
        return self.bermudan.given(k, x)

    def _require_dates(self, name: str) -> None:
        raise ValueError(
            f"problem is an American option, which {name} does not serve: use mj.Guided() in "
            "mj.estimate, or pass option.bermudan, its finest grid"
        )

    def _rebuilt(self, terms: Terms) -> Bermudan:
        return American(terms, self._dates, self._is_fixed)

    def __repr__(self) -> str:
        names = f"{type(self.model).__name__}, {type(self.payoff).__name__}"
        return f"American({names}, maturity={self._dates[0][-1]:g}, steps={self.horizon})"


def _with_middles(dates: np.ndarray) -> np.ndarray:
    middles = dates - np.diff(dates, prepend=0) / 2
    return np.union1d(dates, middles[~_is_ex_date(dates)])


def _without_middles(dates: np.ndarray) -> np.ndarray:
    """Every other date, but for ex-dates, their eves and the last, which all stay."""
    is_ex_date = _is_ex_date(dates)
    return dates[is_ex_date | np.append(is_ex_date[1:], True) | (np.arange(dates.size) % 2 == 1)]


def _is_ex_date(dates: np.ndarray) -> np.ndarray:
    return np.isclose(np.diff(dates, prepend=0), 2 * INSTANT, rtol=1e-3, atol=0)


def _grid(terms: Terms, times: np.ndarray) -> np.ndarray:
    return terms.model._grid(times, terms.clauses.breaks(terms.model))


def _on(terms: Terms, times: np.ndarray) -> Terms:
    """With these dates after today, and the sub-steps that they need."""
    return Terms.of(terms.model, terms.clauses, times, is_option=True)._replace(today=terms.today)


def american(
    model: BaseModel,
    payoff: PayoffLike,
    maturity: DateLike,
    *,
    today: DateLike | None = None,
    barrier: Barrier | None = None,
    steps: int | None = None,
    start: DateLike | None = None,
) -> Bermudan:
    """The option to take `payoff` at any time from today, or from `start`, to `maturity`.

    Its value is **extrapolated**, and `Result.bias` says so. Nested Bermudan options, each with
    half the dates of the last, are priced without bias on shared paths, and a draw is twice the
    finest's less the next's. `Result.remaining_bias` estimates how far that is off, and
    `interval()` includes it. `Result.lower_bound` is the finest grid's value. A stepped model's
    sub-steps shrink with the dates, so their error is measured too. It needs the guided method.

    Every grid allows exercise at the start, just before and after each dividend or change of
    strike, and at the touch of a knock-out. Dates crowd towards today, where a spot near the
    exercise boundary would spoil the extrapolation.

    Where a payoff jumps, or has a kink that bends down, the best moment may be the instant that
    the spot touches that level. Digitals, capped calls, `MinCall` and `MaxPut` are such payoffs.
    Dates miss a touch by the square root of their step, so a draw then combines three grids, and
    its standard error is several times larger. A payoff that pays only in a band narrower than one
    step's move gets a wide interval. A `bermudan` option with one date and a continuous `Barrier`
    with a `rebate` states a one-touch with no such error.

    Args:
        model: as for `bermudan`. `FractionalBrownian` is refused, as its error does not fall in
            proportion to the step.
        payoff: as for `bermudan`. Path-dependent payoffs are refused, for the same reason.
        maturity: in years, or a calendar date or timestamp.
        today: as for `bermudan`.
        barrier: a `Barrier` with `continuous=True`.
        steps: about how many dates the finest grid has. By default 256 where a step takes one
            normal, as for one asset under `GBM` with no barrier, and else 64, as also for an `SDE`
            with several numbers or a rate along its path. `estimate` then takes up to four times as
            many, until `remaining_bias` is small beside the standard error.
        start: the first moment of exercise, given as `maturity` is. The grids run from today all
            the same, and a barrier is watched from today.

    Returns:
        A `Problem`. Its attribute `bermudan` is the option on the finest grid, which `bounds` and
        the baselines take.

    Examples:
        >>> option = mj.american(mj.GBM(36, 0.2, 0.06), mj.Put(40), maturity=1)
        >>> mj.estimate(option, key=0, n=20_000).value  # about 4.4867
    """
    times, calendar = option_times("maturity", maturity, today)
    if times.size != 1:
        raise ValueError(f"maturity is {brief(maturity)}: pass one date, or use mj.bermudan")
    model = checked_model(model, calendar)
    if isinstance(payoff, PathPayoff) or isinstance(model, FractionalBrownian):
        name = f"payoff {type(payoff).__name__}" if isinstance(payoff, PathPayoff) else "this model"
        raise ValueError(
            f"{name} depends on the path, so its error does not fall as the extrapolation needs: "
            "use mj.bermudan with the dates that you want"
        )
    option = exercise_clauses(model, payoff, calendar)
    if isinstance(barrier, Barrier) and not barrier.continuous:
        raise ValueError("barrier is watched on dates, and there are none: pass continuous=True")
    opens = 0.0 if start is None else float(calendar.event_times("start", read_start(start))[0])
    if opens > times[0] + INSTANT:
        raise ValueError(f"start is {brief(start)}, after maturity: pass an earlier date")
    if times[0] == 0 or opens > max(times[0] - INSTANT, INSTANT):
        clauses = with_barrier(option, barrier, model)
        return Bermudan(Terms.of(model, clauses, times, is_option=True))._warned()
    if opens > INSTANT:
        option = option._replace(opens=np.asarray(opens))
    clauses = with_barrier(option, barrier, model, at_touch=True)
    terms = Terms(model, clauses, np.zeros((0, 2)), today=option.opens is None, is_option=True)
    is_fixed = steps is not None
    if steps is None:
        first = Bermudan(_on(terms, np.array([INSTANT])))
        is_one = first.noise is not None and first.noise.size == 1
        # Within sub-steps, one normal moves several numbers apart, as a rate and its discount.
        is_spread = bool(substeps_in(first)) and state_size(first) > 1
        steps = _ONE_NORMAL if is_one and not is_spread else _MORE_NORMALS
    steps = whole("steps", steps, minimum=2 * _STRIDES[-1], maximum=limits.DATES)
    events = np.union1d(_ex_dates(model), _new_strikes(option.payoff))
    grids = _nested(float(times[0]), np.union1d(events, opens), steps)
    terms = _on(terms, grids[_THIRD])  # All grids take as many pieces and sub-steps as this one.
    if _has_corner(option.payoff, count_assets(model)):
        # Its extrapolation takes three grids. A fourth checks that, if it fits their shapes.
        fourth = _without_middles(grids[-1])
        if _grid(terms, fourth).shape[1] <= terms.grid.shape[1]:
            grids.append(fourth)
    return American(terms, grids, is_fixed)._warned()


def _first_event(terms: Terms, maturity: float) -> float:
    """The first time after today that the grids are tied to."""
    option: Any = terms.clauses.option if isinstance(terms.clauses, Watch) else terms.clauses
    eves = np.union1d(_ex_dates(terms.model), _new_strikes(option.payoff)) - 2 * INSTANT
    breaks = np.union1d(terms.model._breaks(), terms.clauses.breaks(terms.model))
    events = np.concatenate([eves, breaks, [maturity, option.opens or 0]])
    return float(events[events > INSTANT].min())


def _has_corner(payoff: BasePayoff, assets: int) -> bool:
    if is_built_in(payoff):
        return payoff._has_corner(assets)
    return live_payoff(payoff).function.facts(np.ones(assets)).may_have_corner


def _new_strikes(payoff: BasePayoff) -> np.ndarray:
    """The first instant of each later strike. `_nested` adds the last of the strike before."""
    if (strikes := strike_curve(payoff)) is None:
        return np.empty(0)
    return known_times("strike", strikes.times)[:-1] + 2 * INSTANT


def _ex_dates(model: BaseModel) -> np.ndarray:
    paid = getattr(model, "discrete_dividends", None)
    if paid is None:
        return np.empty(0)
    times = known_times("discrete_dividends", paid.times)
    return times if is_traced(paid) else times[paid._table.any(axis=1)]


def _nested(maturity: float, ex_dates: np.ndarray, steps: int) -> list[np.ndarray]:
    """Each grid's dates after today. The coarsest is even on a smooth scale. Others halve it."""
    u = np.linspace(0, 1, 4097)
    scale = maturity * (_FIRST * u + (1 - _FIRST) * 2 * u * u / (1 + u))
    ex_dates = ex_dates[(ex_dates > INSTANT) & (ex_dates < maturity + INSTANT)].clip(max=maturity)
    grids: list[list[float]] = [[] for _ in _STRIDES]
    begin = 0.0
    for end, is_ex_date in [*((t, True) for t in ex_dates), (maturity, False)]:
        if (eve := end - 2 * INSTANT * is_ex_date) > begin:
            low, high = np.interp([begin, eve], scale, u)
            count = max(round((high - low) * steps / _STRIDES[-1]), 1)
            knots = [begin, *np.interp(np.linspace(low, high, count + 1)[1:-1], u, scale), eve]
            places = np.arange(1, count * _STRIDES[-1] + 1) / _STRIDES[-1]
            times = np.interp(places, np.arange(count + 1), knots)
            for grid, stride in zip(grids, _STRIDES, strict=True):
                grid += times[stride - 1 :: stride].tolist()
        if is_ex_date and end > begin:
            for grid in grids:
                grid.append(float(end))
        begin = end
    return [np.array(grid) for grid in grids]
