"""Halve a problem's steps until the bias that remains is small beside the run's standard error.

Trial draws measure that before the run, as an ODE solver tries a step. They are not used again, so
the choice cannot bias the run, whose own draws measure the bias once more for its result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from musejax._base.clock import work_time
from musejax._driver.blocks import Blocks
from musejax._driver.goal import Goal
from musejax._driver.run import Run
from musejax._guides.budget import Budget
from musejax._methods.extrapolation import Measures
from musejax._problem.refinement import Refinement
from musejax._result import remaining
from musejax._result.moments import Moments
from musejax._result.tally import Tally

Arrays = dict[str, np.ndarray]

_STORED = "refinement."  # begins the names of a choice's arrays in a checkpoint
_SMALL = 1 / 2  # of the standard error
_SURE = 3  # standard errors of a trial's measures
# A trial doubles until it is sure. It takes at most this share of the run's draws, and this many.
_FIRST_DRAWS, _TRIAL_SHARE, _MOST_DRAWS = 2**11, 1 / 4, 2**19
_LONGEST_LEAP = 3  # halvings, between two trials
_LEAST_SHARE = 1 / 16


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

    tally: Tally
    draws: float  # about how many the run will make
    immediate: float | None

    @classmethod
    def of(
        cls, blocks: Callable[[int], Blocks], budget: Budget, immediate: float | None
    ) -> "Trial":
        """`blocks(i)` are those of the i-th round, with random numbers of their own."""
        tally = Tally.empty()
        for i in range(_MOST_DRAWS.bit_length()):
            ready = blocks(i)
            began = work_time()
            goal = Goal(tally.n or int(min(_FIRST_DRAWS, max(budget.n, 2))))
            more = Run(goal, Tally.empty()).draw(ready)
            seconds = max(work_time() - began, 1e-6)
            tally = tally.merged(more)
            draws = min(budget.n, more.n * budget.seconds / seconds)
            if budget.tol:
                draws = min(draws, tally.n * (tally.moments.stderr / budget.tol) ** 2)
            trial = cls(tally, max(draws, tally.n if budget.tol else 1), immediate)
            is_sure = trial.excess(_SURE) > 1 or trial.excess(-_SURE) <= 1
            is_long = 2 * tally.n > min(_TRIAL_SHARE * draws, _MOST_DRAWS)
            if is_sure or is_long or work_time() + 2 * seconds > budget.until:
                break
        return trial

    def excess(self, doubt: float | None = None) -> float:
        """The remaining bias over what it may be. `doubt` is as for `remaining_bias`."""
        tally = self.tally
        bias = remaining.remaining_bias(tally, doubt)
        bias = remaining.of_value(bias, tally.moments.mean, self.immediate)
        noise = tally.moments.stderr * math.sqrt(tally.n / self.draws)
        allowed = _SMALL * math.hypot(noise, tally.rounding)
        return bias / allowed if allowed else math.inf if bias else 0.0

    @property
    def halvings(self) -> int:
        """About how many more are needed. With none, the bias is small or too noisy to tell."""
        if not self.excess(_SURE) > 1:
            return 0
        needed = math.log(max(self.excess(), self.excess(_SURE)), remaining.shrinking(self.tally))
        return math.ceil(min(needed, _LONGEST_LEAP))

    def share(self, refinement: Refinement) -> float:
        """The one with the least variance for the work, at which the bias is still measured."""
        central = refinement.central
        variance = self.tally.moments.m2 / self.tally.n
        if central is None or not variance:
            return 1.0
        found = Measures(*self.tally.grids)
        # The extrapolation adds these multiples of the two gains to the central level.
        of_gains = (central > 0) - refinement.weights[1], central > 1
        added = np.dot(of_gains, [_size(found.last_gain), _size(found.gain_before)])
        work = 0.5 ** np.arange(len(refinement.levels))
        best = added * math.sqrt(work[central] / (work.sum() - work[central]) / variance)
        measured = found.apart.m2 / self.tally.n / variance / 4
        return float(np.clip(max(best, measured), _LEAST_SHARE, 1))


def _size(x: Moments) -> float:
    """The root of the mean square."""
    return math.sqrt(x.mean**2 + x.m2 / x.n)
