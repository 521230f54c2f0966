"""Read a run's tally: whether to stop today, and each derivative with its errors and its label."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from musejax._analyses.derivatives.paths import has_noise
from musejax._analyses.derivatives.plan import Plan, Route, Term
from musejax._analyses.derivatives.stencil import SURE, TERMS, Input, in_range
from musejax._analyses.derivatives.task import FIRST_STREAM, SlopesTask
from musejax._driver.task import immediate_reward
from musejax._methods.extrapolation import Measures
from musejax._problem.problem import Problem
from musejax._result import remaining, tails
from musejax._result.result import Result
from musejax._result.tally import Tally

_DIFFERENCE = "a difference of values, off by a power of its step"
_FROZEN = "under a frozen, fitted exercise rule"
_ON_A_KINK = "wrong if paths sit on the payoff's kink, as a zero vol or a singular corr lets them"
_KINKED = "the value has a kink or a jump here, and remaining_bias spans both sides"
# A rule's loss is of the second order in its boundary's error, and a slope's bias of the first. So
# that bias, as a share of the slope, is about this times the root of the loss as one of the value.
_BOUNDARY = 0.25
_USUAL_LOSS = 1e-3  # of a rule that nothing has audited


class Slope(NamedTuple):
    value: float
    stderr: float
    remaining_bias: float
    step: float = math.nan
    doubts: tuple[str, ...] = ()


def today(problem: Problem, immediate: float | None, tally: Tally) -> tuple[bool, bool]:
    """Whether to stop today, and whether that choice is clear.

    With exercise at any time, waiting extrapolates to a tie wherever it is best to stop at once.
    Just inside that region it extrapolates to less, and just outside to more.
    """
    floor = problem.min_reward
    if problem.horizon == 0 or immediate is None or (floor is not None and immediate <= floor):
        return problem.horizon == 0, True
    gain = tally.moments.mean - immediate - SURE * tally.rounding
    # A run with no rows has found that out in its trial.
    return gain <= 0 or tally.rows is None, abs(
        gain
    ) > SURE * tally.moments.stderr or tally.rows is None


def of_reward(entry: list[Term]) -> Slope:
    """An entry's, where it is best to stop today."""
    value = 0.0
    for moving, order, factor in entry:
        stencil, problems = in_range(moving, is_short=False)
        here, *others = (immediate_reward(x) or 0.0 for x in (moving.moved(0.0), *problems))
        value += factor * float(stencil.weights(order) @ np.subtract(others, here))
    return Slope(value, 0.0, 0.0, stencil.step)


class Reading:
    """Of a run that waits."""

    def __init__(self, task: SlopesTask, result: Result, plan: Plan) -> None:
        self._task = task
        self._result = result
        self._plan = plan
        self._tally = tally = result._tally
        self._stencils = dict(zip(plan.orders(task.wanted), plan.stencils, strict=False))
        assert tally.rows is not None
        self._first_term = len(tally.rows.sums[0]) - TERMS * len(self._stencils)
        self._place = {moving: i for i, moving in enumerate(self._stencils)}

    def label(self, name: str) -> str | None:
        """Why the figure is biased, or None if it is not."""
        reasons = [self._result.bias, _DIFFERENCE * (self._plan.routes[name] == Route.DIFFERENCES)]
        if self._follows_paths(name):
            reasons += [_FROZEN * (self._task.stages > 1)]
            reasons += [_ON_A_KINK * (not has_noise(self._task.problem.model))]  # type: ignore[attr-defined]
        return "; ".join(filter(None, reasons)) or None

    def slopes(self, name: str) -> list[Slope]:
        found = [self._drawn(i, self._follows_paths(name)) for i in self._task.places[name]]
        if self._plan.routes[name] != Route.DIFFERENCES:
            return found
        return [*map(self._with_steps, found, self._task.wanted[name].entries())]

    def _follows_paths(self, name: str) -> bool:
        """Whether any of its draws did. Those of release 0.3.0 took each figure's best route."""
        has_earlier = self._result._sources[0].stream.endswith(FIRST_STREAM)
        best = self._task.wanted[name].routes[0]
        return self._plan.routes[name] == Route.PATHS or (has_earlier and best == Route.PATHS)

    def _drawn(self, i: int, follows_paths: bool) -> Slope:
        tally, entries = self._tally, self._task.entries
        row = tally.row(i)
        value, stderr = row.moments.estimate
        bias = abs(value) * self._share_off_paths() * follows_paths
        if self._first_term == 3 * entries:
            apart, certain = (tally.row(i + kind * entries).moments for kind in (1, 2))
            sizes = [remaining.beyond(x.mean, min(x.stderr, 2 * stderr)) for x in (apart, certain)]
            ratio = remaining.shrinking(tally) if len(tally.grids) == len(Measures._fields) else 2
            bias += sizes[0] / (min(ratio, 2) - 1) + sizes[1]
        # With one stage, only the tails are judged: the value has answered for the audits.
        remedy = "compare several keys" if tally.audits else "use the guided method"
        is_judged = any(row.extremes) and tally.n >= tails.FEW_DRAWS
        doubts = tails.doubts(row, 1, remedy=remedy) if is_judged else []
        return Slope(value, stderr, bias, doubts=tuple(doubts))

    def _with_steps(self, slope: Slope, entry: list[Term]) -> Slope:
        least = abs(self._tally.moments.mean) * float(np.finfo(jnp.result_type(float)).eps) / 2
        rounding = self._tally.rounding or least
        noises, bias, doubts = [], slope.remaining_bias, slope.doubts
        for moving, order, factor in entry:
            stencil, terms = self._stencils[moving], self._terms(moving)
            noises.append(factor * rounding * stencil.gain(order))
            bias += abs(factor) * stencil.bias(order, terms, rounding)
            doubts += (_KINKED,) * stencil.has_kink(terms, rounding)
        if slope.stderr < math.hypot(*noises):  # The tail is then rounding too.
            doubts = doubts[len(slope.doubts) :]
        return Slope(slope.value, math.hypot(slope.stderr, *noises), bias, stencil.step, doubts)

    def _terms(self, moving: Input) -> list:
        first = self._first_term + TERMS * self._place[moving]
        return [self._tally.row(first + i).moments for i in range(TERMS)]

    def _share_off_paths(self) -> float:
        """What the frozen rule and the stated sub-steps leave of a slope, as a share of it."""
        tally = self._tally
        size = abs(tally.moments.mean) + tally.moments.stderr + 1e-300
        loss = _USUAL_LOSS
        if tally.audits:
            loss = (max(tally.audits.gap.mean, 0) + tally.audits.gap.stderr) / size
        share = _BOUNDARY * math.sqrt(loss) * (self._task.stages > 1)
        if len(tally.grids) == len(Measures._fields) and len(self._task.problem._parts) == 1:
            found = Measures(*tally.grids)
            share += (abs(found.last_gain.mean) + abs(found.gain_before.mean)) / size
        return share
