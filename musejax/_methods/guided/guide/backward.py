"""Regress backwards along the training paths, for any problem."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from musejax._methods.guided.guide.basis import SAMPLE, Basis
from musejax._methods.guided.guide.controls import controls
from musejax._methods.guided.guide.guide import Values
from musejax._methods.guided.guide.regression import COARSE, FINE, Design, fit_slopes, fit_weighted
from musejax._methods.guided.guide.summary import MOST_FACTORS
from musejax._methods.guided.guide.training import FEWEST_PATHS, Stage

# The slopes' targets keep this share of each later surprise. All of them would bury one step's
# effect under the noise of hundreds, and none would pass on the fit's errors.
_MEMORY = 0.9
LEAST_SPREAD = 0.25  # at any state, as a share of its stage's mean
_GAIN = 0.8  # Fuller inputs must leave at most this share of the variance.


class _Later(NamedTuple):
    """What the stages after one are worth."""

    cash: np.ndarray  # (paths,) the rule's reward, less the controls
    smooth: np.ndarray  # (paths,) the same, drawn towards the fitted values
    least: Any
    most: Any


def regress(stages: dict[int, Stage], until: float, *, by_values: bool) -> Values:
    """Every stage's fit. It uses fewer paths when it falls behind for the time `until`.

    The targets are the rule's cash flows (Longstaff and Schwartz), or with `by_values` the next
    stage's fitted values (Tsitsiklis and Van Roy).
    """
    start, horizon = min(stages), max(stages)
    last = stages.pop(horizon).reward
    later, fits = _Later(cash=last, smooth=last, least=last.min(), most=last.max()), []
    paths, full = last.size, _needs_full(horizon - 1, stages[horizon - 1], later)
    seconds: list[float] = []
    for k in reversed(range(start, horizon)):
        began = time.monotonic()
        late = len(seconds) > 2 and began + min(seconds[-3:]) * (k + 1 - start) > until
        if late and paths > FEWEST_PATHS:
            paths, seconds = max(paths * 2 // 3, FEWEST_PATHS), []
        stage, later = _first(paths, (stages.pop(k), later))
        fit, fitted, (cash, smooth) = _fit_stage(k, stage, later, full, focused=not by_values)
        fits.append(fit)
        continuation = np.maximum(fitted.clip(later.least, later.most), stage.floor)
        smooth = continuation + _MEMORY * (smooth - continuation)
        going_on = [continuation] * 2 if by_values else [cash, smooth]
        cash, smooth = np.where(stage.reward > continuation, stage.reward, going_on)
        least, most = max(later.least, stage.reward.min()), max(later.most, stage.reward.max())
        later = _Later(cash=cash, smooth=smooth, least=least, most=most)
        seconds.append(time.monotonic() - began)
    # Stages before the start are never reached, and only fill their places.
    fits += fits[-1:] * start
    return jax.tree.map(lambda *x: np.stack(x[::-1]).astype(last.dtype), *fits)


def _needs_full(k: int, stage: Stage, later: _Later) -> bool:
    """Whether the fuller inputs earn their cost, to judge by the last decision's fit."""
    if stage.summary.spare is None or len(stage.summary.factors) == MOST_FACTORS:
        return False
    stage, later = _first(4 * SAMPLE, (stage, later))
    fits = (_fit_stage(k, stage, later, full, focused=True) for full in (False, True))
    short, full = (np.var(cash - fitted, dtype=float) for _, fitted, (cash, _) in fits)
    return bool(full < _GAIN * short)


def _first(paths: int, tree: Any) -> Any:
    return jax.tree.map(lambda x: x[..., :paths] if x.ndim else x, tree)


def _fit_stage(
    k: int, stage: Stage, later: _Later, full: bool, focused: bool
) -> tuple[Values, Any, Any]:
    """A stage's part of the guide, each path's continuation value, and both targets controlled."""
    inputs, factors = stage.summary.inputs(k, stage.reward, full)
    reward, dtype = inputs[factors], later.cash.dtype
    has_choice = reward > np.maximum(later.least, stage.floor)

    def undrifted(target: np.ndarray) -> np.ndarray:
        # Only paths at the least reward drift, and most of them come to that.
        return target + (stage.weight - 1) * (target - later.least)

    target = undrifted(later.cash)
    offset = target.mean(dtype=float).astype(dtype)

    # A rough fit on a few paths shows where the boundary is, and the knots crowd there.
    few = inputs[:, :SAMPLE]
    rough = Basis.around(few, factors, np.ones(few.shape[1])).functions(few)
    guess = offset + Design.of(rough).fit(target[:SAMPLE] - offset, 1e-3) @ rough
    basis = Basis.around(inputs, factors, _focus(few[factors] - guess, has_choice[:SAMPLE], 0.3))
    functions, shift = basis.functions(inputs), offset + basis.reward_beyond(reward)
    design = Design.of(functions)

    def values(coefficients: np.ndarray) -> np.ndarray:
        return coefficients.astype(dtype) @ functions

    slopes, control = np.zeros((0, len(functions))), np.zeros_like(target)
    if stage.projected:
        terms = np.stack(controls(stage.projected))
        usual = shift + values(design.fit(undrifted(later.smooth) - shift, COARSE))
        slopes = fit_slopes(design, terms, later.smooth - usual, stage.weight)
        control = np.einsum("jp,jp->p", values(slopes), terms)
    controlled = [undrifted(target - control) for target in (later.cash, later.smooth)]
    target = controlled[0] - shift
    mean = design.fit(target, FINE)
    if focused:
        weights = _focus(reward - offset - values(mean), has_choice, 0.1)
        mean = fit_weighted(design, target, weights, FINE)
    fitted = values(mean)
    size = 1.25 * np.abs(target - fitted)  # For a normal law, the mean of this is the deviation.
    mean[0] += offset
    doubts = [design.fit(x, COARSE) for x in (size, design.leverage(FINE))]
    fit = Values(
        basis=basis,
        coefficients=np.vstack([mean, *doubts, slopes]),
        least_spread=LEAST_SPREAD * size.mean(),
        least_value=later.least,
        most_value=later.most,
    )
    return fit, fitted + shift, controlled


def _focus(margin: np.ndarray, has_choice: Any, elsewhere: float) -> np.ndarray:
    """Weights that favour states near the boundary, where the fit decides."""
    margin = np.abs(margin) * has_choice
    typical = float(margin.sum() / (np.count_nonzero(margin) + 1)) + 1e-30
    return elsewhere + has_choice / (1 + (margin / (0.3 * typical)) ** 2)
