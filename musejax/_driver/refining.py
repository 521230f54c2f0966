"""Halve a problem's steps until the bias that remains is small beside the run's standard error.

Trial draws measure that before the run, as an ODE solver tries a step. They never enter the value,
so the choice cannot bias it. The run's own draws measure the bias once more, and its result pools
that with the last trial's measure, which is often the sharper one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from musejax._base.checks import Array
from musejax._base.clock import work_time
from musejax._driver.blocks import Blocks
from musejax._driver.goal import LEAST_DRAWS, Goal
from musejax._driver.jobs import as_key
from musejax._driver.run import Run
from musejax._engine.random import fold
from musejax._guides.budget import Budget
from musejax._methods.extrapolation import Measures
from musejax._problem.problem import Problem
from musejax._problem.refinement import Refinement
from musejax._result import remaining
from musejax._result.moments import Moments
from musejax._result.tally import Tally

Arrays = dict[str, np.ndarray]

_STORED = "refinement."  # begins the names of a choice's arrays in a checkpoint
_MEASURED = _STORED + "measured"  # the last trial's `Measures`, as rows of `Moments`
_SMALL = 1 / 2  # of the standard error
_SURE = 3  # standard errors of a trial's measures
# A trial grows until it is sure. It takes at most this many draws, and this share of the run's.
_FIRST_DRAWS, _GROWTH, _MOST_DRAWS, _TRIAL_SHARE = 2**11, 4, 2**19, 1 / 4
_LONGER = 4  # times that share, while it is half sure that the bias is too large
_LONGEST_LEAP = 2  # halvings, between two trials
_WILD = 10  # Levels with no shared noise at all would have a ratio of 4.
_LEAST_SHARE = 1 / 16
_NOISIER = 2  # The measure of the bias may have so many times the variance of the value.
# A guide serves finer steps that move the value by under this share of a draw's deviation. Its
# audits allow for a larger error of its own.
_STALE = 1 / 8


class Choice(NamedTuple):
    """The arguments of `Problem._refined`."""

    halvings: int = 0
    share: float = 1.0

    def among(self, fitted: Arrays) -> Arrays:
        return fitted | {_STORED + name: np.asarray(x) for name, x in self._asdict().items()}

    @classmethod
    def split(cls, fitted: Arrays) -> tuple["Choice", Arrays]:
        """The inverse of `among`."""
        others = {name: x for name, x in fitted.items() if not name.startswith(_STORED)}
        if len(others) == len(fitted):
            return cls(), others
        return cls._make(fitted[_STORED + name].item() for name in cls._fields), others


class Trial(NamedTuple):
    """What draws on every level have shown of a run that is yet to come."""

    refinement: Refinement
    tally: Tally
    draws: float  # about how many the run will make
    immediate: float | None

    def excess(self, doubt: float | None = None) -> float:
        """The remaining bias over what it may be. `doubt` is as for `remaining_bias`."""
        tally = self.tally
        bias = remaining.remaining_bias(tally, doubt)
        bias = remaining.of_value(bias, tally.moments.mean, self.immediate)
        noise = tally.moments.stderr * math.sqrt(tally.n / self.draws)
        allowed = _SMALL * math.hypot(noise, tally.rounding)
        return bias / allowed if allowed else math.inf if bias else 0.0

    @property
    def is_wild(self) -> bool:
        """Whether the coarser levels are far noisier than the finest, as unstable steps are."""
        found = Measures(*self.tally.grids)
        rounding = self.tally.rounding / math.sqrt(self.tally.n)
        is_shared = self.refinement.central is not None
        return is_shared and found.apart.stderr > _WILD * math.hypot(found.finest.stderr, rounding)

    @property
    def halvings(self) -> int:
        """About how many more are needed. With none, the bias is small or too noisy to tell."""
        if not self.excess(_SURE) > 1:
            return int(self.is_wild)
        # Too few cost another trial, and too many would double the cost of every draw.
        rate = max(remaining.shrinking(self.tally), 2 ** min(self.refinement.orders))
        return math.ceil(min(math.log(self.excess(_SURE / 2), rate), _LONGEST_LEAP))

    @property
    def central_value(self) -> float:
        found = Measures(*self.tally.grids)
        gains = found.last_gain.mean, found.gain_before.mean
        return found.finest.mean - sum(gains[: self.refinement.central or 0])

    @property
    def share(self) -> float:
        """The one with the least variance for the work, at which the bias is still measured."""
        refinement = self.refinement
        central = refinement.central
        found = Measures(*self.tally.grids)
        if central is None or not (found.finest.m2 and self.tally.moments.m2):
            return 1.0
        # The extrapolation adds these multiples of the two gains to the central level.
        of_gains = (central > 0) - refinement.weights[1], central > 1
        added = np.dot(of_gains, [_size(found.last_gain), _size(found.gain_before)])
        deviation = math.sqrt(found.finest.m2 / self.tally.n)  # of one level's draws
        work = 0.5 ** np.arange(len(refinement.levels))
        best = added / deviation * math.sqrt(work[central] / (work.sum() - work[central]))
        measured = found.apart.m2 / self.tally.moments.m2 / _NOISIER
        return float(np.clip(max(best, measured), _LEAST_SHARE, 1))


class Refiner(NamedTuple):
    """The search for a `Choice`."""

    problem: Callable[[Choice], Problem]
    fit: Callable[[Choice, bool], Arrays]  # It is told whether that is the first.
    blocks: Callable[[Arrays], Blocks]
    key: Array
    most: int  # halvings
    immediate: float | None
    budget: Budget

    def fitted(self) -> Arrays:
        """The choice, among what was fitted for it."""
        choice = Choice()
        fitted, seconds = self._timed_fit(choice)
        at_fit = None  # the value of the level that the guide knows
        while choice.halvings < self.most or self._refinement(choice).central is not None:
            try:
                trial = self._trial(choice, fitted)
            except (ValueError, OverflowError):
                if not self._refinement(choice).undercuts:
                    raise
                trial = None
            if trial is None or (trial.is_wild and trial.refinement.undercuts):
                choice = Choice(choice.halvings + 1)  # The stated sub-steps stay among the levels.
                continue
            tally = trial.tally
            at_fit = trial.central_value if at_fit is None else at_fit
            moved = abs(tally.moments.mean - at_fit)
            is_stale = moved > _STALE * tally.moments.stderr * math.sqrt(tally.n)
            refits = is_stale or trial.refinement.central is None
            more = min(trial.halvings, max(self.most - choice.halvings, 0))
            while more and work_time() + refits * seconds * 2**more > self.budget.until:
                more -= 1
            if not more:
                measured = {_MEASURED: np.array(tally.grids, np.float64)}
                return choice._replace(share=trial.share).among(fitted) | measured
            choice = Choice(choice.halvings + more)
            if refits:
                fitted, seconds = self._timed_fit(choice)
                at_fit = None
        return choice.among(fitted)

    def _refinement(self, choice: Choice) -> Refinement:
        return cast(Refinement, self.problem(choice)._refinement)

    def _timed_fit(self, choice: Choice) -> tuple[Arrays, float]:
        began = work_time()
        return self.fit(choice, not choice.halvings), work_time() - began

    def _trial(self, choice: Choice, fitted: Arrays) -> Trial:
        budget = self.budget
        refinement = self._refinement(choice)
        blocks = self.blocks(choice.among(fitted))
        # Levels that share a guide differ by less noise, and the run draws most of them seldom.
        # After a move, an earlier trial has already foretold that these steps will do.
        share = _TRIAL_SHARE / (1 if refinement.central is None else 4 if choice.halvings else 2)
        # No `tol` ends a run sooner.
        least = max(LEAST_DRAWS, blocks.opening(Goal(None)) or blocks.size)
        tally = Tally.empty()
        count = int(np.clip(budget.n, 2, _FIRST_DRAWS))
        while True:
            began = work_time()
            key = as_key(fold(self.key, choice.halvings, tally.n))
            tally = tally.merged(Run(Goal(count), Tally.empty()).draw(blocks._replace(key=key)))
            each = max(work_time() - began, 1e-6) / count  # in seconds
            draws = min(budget.n, budget.seconds / each)
            if budget.tol:
                draws = min(draws, max(tally.n * (tally.moments.stderr / budget.tol) ** 2, least))
            trial = Trial(refinement, tally, max(draws, 1), self.immediate)
            is_sure = trial.excess(_SURE) > 1 or trial.excess(-_SURE) <= 1 / _SMALL
            most = share * draws * (_LONGER if trial.excess(_SURE / 2) > 1 else 1)
            in_time = tally.n + (budget.until - work_time()) / each / 2
            total = min(_GROWTH * tally.n, most, in_time, _MOST_DRAWS)
            if is_sure or total < 1.5 * tally.n:
                return trial
            count = int(total) - tally.n


def with_trial(tally: Tally, fitted: Arrays) -> Tally:
    """With the differences between levels measured by the run and its last trial together.

    Each counts by the draws that it made on every level. The moments keep the run's count, so
    that results merge as before.
    """
    if _MEASURED not in fitted or tally.n < 2 or len(tally.grids) < len(Measures._fields):
        return tally
    share = Choice.split(fitted)[0].share

    def pooled(own: Moments, row: np.ndarray) -> Moments:
        tried = Moments(*row.tolist())
        weight = tried.n / (tried.n + share * own.n)
        stderr = math.hypot((1 - weight) * own.stderr, weight * tried.stderr)
        scale = stderr / own.stderr if own.stderr else 0.0
        mean = own.mean + weight * (tried.mean - own.mean)
        return Moments(own.n, mean, own.m2 * scale**2, own.m3 * scale**3, own.m4 * scale**4)

    finest, *differences = tally.grids
    return tally._replace(grids=(finest, *map(pooled, differences, fitted[_MEASURED][1:])))


def _size(x: Moments) -> float:
    """The root of the mean square."""
    return math.sqrt(x.mean**2 + x.m2 / x.n)
