"""Fit a guide: simulate paths, regress backwards, then set the audit rates from a pilot."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from musejax._base.checks import Array, whole
from musejax._base.compile import in_trace
from musejax._base.pytree import is_traced
from musejax._engine.random import fold, key_words
from musejax._methods.guided.guide.basis import SAMPLE, Basis
from musejax._methods.guided.guide.controls import controls
from musejax._methods.guided.guide.guide import Guide, Regression, inputs_of
from musejax._methods.guided.guide.regression import COARSE, FINE, Design, fit_slopes, fit_weighted
from musejax._methods.guided.guide.training import Stage, simulate
from musejax._methods.guided.pilot import no_audits, plan_audits
from musejax._problem import Problem, checked_problem, user_function


def fit_guide(
    problem: Problem,
    key: Any,
    *,
    paths: int | None = None,
    features: Callable[..., Any] | None = None,
    continuation: Callable[..., Any] | None = None,
) -> Guide:
    """Fit a stopping rule, control variates and audit rates for `Guided(guide=...)`.

    The guided method is unbiased for any guide; a poor one costs variance. A guide also serves
    `problem.given(k, x)` and nearby spots or strikes. Fitting runs on the host, outside `jit`,
    and its random numbers never recur in draws, even under the same key.

    Args:
        problem: a `Problem`, or an option from `bermudan`.
        key: a JAX key or an int.
        paths: training paths; by default 65,536, or fewer for one factor or to save memory.
        features: `features(k, x)`, a flat array to regress on in place of the default basis. A
            constant and the reward are always added.
        continuation: `continuation(k, x)`, your own estimate of the value of going on from
            `X_k = x`, discounted like the reward. The rule stops where the reward exceeds it.

    Returns:
        The guide, a pytree.
    """
    problem, key = checked_problem(problem), key_words(key)
    if is_traced((problem, key)) or in_trace():
        raise TypeError("fit_guide cannot be traced: fit outside jit, and pass the guide in")
    paths, features, continuation = checked_options(paths, features, continuation)
    # Draws use small second words under their key, so this key is apart from all of theirs.
    key = fold(np.asarray(key), 0, 2**32 - 1)
    guide = _fit_stages(problem, fold(key, 0), paths, features)
    guide = guide._replace(own_continuation=continuation)
    return guide._replace(audits=plan_audits(problem, guide, fold(key, 1)))


def fit_rule(
    problem: Problem, key: Any, paths: int | None = None, features: Any = None, **options: bool
) -> Guide:
    """A guide that plans no audits, on paths apart from those of draws and of `fit_guide`."""
    key = fold(np.asarray(key_words(key)), 0, 2**32 - 2)
    guide = _fit_stages(problem, key, paths, features, **options)
    return guide._replace(audits=no_audits(len(guide.coefficients)))


def checked_options(paths: Any, features: Any, continuation: Any) -> tuple[Any, Any, Any]:
    return (
        None if paths is None else whole("paths", paths, minimum=16, maximum=2**26),
        None if features is None else user_function("features", features, "(k, x)"),
        None if continuation is None else user_function("continuation", continuation, "(k, x)"),
    )


def _fit_stages(
    problem: Problem, key: Array, paths: int | None, features: Any, *, by_values: bool = False
) -> Guide:
    """A guide's regressions, with no audits planned yet.

    The targets are the rule's cash flows (Longstaff and Schwartz), or with `by_values` the next
    stage's fitted values (Tsitsiklis and Van Roy).
    """
    # With today as the only date there is no stage to fit, and the guide is never consulted.
    start, horizon = int(problem.start), problem.horizon
    if horizon == 0:
        nothing = np.zeros((1, 0))
        fitted = Regression(Basis(*[nothing] * len(Basis._fields)), nothing, nothing, nothing)
        return Guide(**fitted._asdict(), start=np.asarray(start), features=features)
    stages = simulate(problem, features, key, paths)
    target, fits = stages.pop(horizon).reward, []
    least = target.min()
    for k in reversed(range(start, horizon)):
        stage = stages.pop(k)
        fit, continuation, cash = _fit_stage(k, stage, target, least, focused=not by_values)
        fits.append(fit)
        continuation = np.maximum(continuation, least)
        going_on = continuation if by_values else cash
        target = np.where(stage.reward > continuation, stage.reward, going_on)
        least = max(least, stage.reward.min())
    # Stages before the start are never reached, and only fill their places.
    fits += fits[-1:] * start
    fitted = jax.tree.map(lambda *x: np.stack(x[::-1]).astype(target.dtype), *fits)
    return Guide(**fitted._asdict(), start=np.asarray(start), features=features)


def _fit_stage(k: int, stage: Stage, target: np.ndarray, least: Any, focused: bool) -> Any:
    """A stage's part of the guide, then each path's continuation value and controlled target."""
    inputs, dtype = inputs_of(k, *stage[:3]), target.dtype
    factors, reward = len(stage.factors), inputs[len(stage.factors)]
    offset = target.mean(dtype=float).astype(dtype)
    target = target - offset

    # A rough fit on a few paths shows where the boundary is, and the knots crowd there.
    few = inputs[:, :SAMPLE]
    rough = Basis.around(few, factors, np.ones(few.shape[1])).functions(few)
    guess = offset + Design.of(rough).fit(target[:SAMPLE], 1e-3) @ rough
    weights = _focus(few[factors] - guess, few[factors] > least, 0.3)
    basis = Basis.around(inputs, factors, weights)
    functions, beyond = basis.functions(inputs), basis.reward_beyond(reward)
    design, target = Design.of(functions), target - beyond

    def values(coefficients: np.ndarray) -> np.ndarray:
        return coefficients.astype(dtype) @ functions

    slopes = np.zeros((0, len(functions)))
    if stage.projected:
        terms = np.stack(controls(stage.projected))
        slopes = fit_slopes(design, terms, target - values(design.fit(target, COARSE)))
        target = target - np.einsum("jp,jp->p", values(slopes), terms)
    mean = design.fit(target, FINE)
    if focused:
        weights = _focus(reward - offset - values(mean), reward > least, 0.1)
        mean = fit_weighted(design, target, weights, FINE)
    fitted = values(mean)
    size = 1.25 * np.abs(target - fitted)  # For a normal law, the mean of this is the deviation.
    mean[0] += offset
    doubts = [design.fit(x, COARSE) for x in (size, design.leverage(FINE))]
    coefficients = np.vstack([mean, *doubts, slopes])
    shift = offset + beyond
    fit = Regression(basis, coefficients, least_spread=0.25 * size.mean(), least_value=least)
    return fit, fitted + shift, target + shift


def _focus(margin: np.ndarray, has_choice: Any, elsewhere: float) -> np.ndarray:
    """Weights that favour states near the boundary, where the fit decides."""
    margin = np.abs(margin) * has_choice
    typical = float(margin.sum() / (np.count_nonzero(margin) + 1)) + 1e-30
    return elsewhere + has_choice / (1 + (margin / (0.3 * typical)) ** 2)
