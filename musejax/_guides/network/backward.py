"""Learn each stage's network along the training paths, from the last stage to the first.

A stage starts from the network of the one after it, so neighbouring stages share what they learn.
Descent fits it, and least squares then *polishes* it.

`learn` is one pure function. On the host its loops are Python's, and run a few small programs whose
shapes do not depend on the effort. Under `refit` they are JAX's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, is_traced
from musejax._engine.stack import Series, fetched, iterated, scan, series, stacked
from musejax._guides.family import Values
from musejax._guides.inputs import FeatureMap, Inputs
from musejax._guides.network.descent import Learner, descend
from musejax._guides.network.network import Scales
from musejax._guides.network.polish import Limits, Targets, polish
from musejax._guides.training import Sample, chunk_size
from musejax._guides.tuning import Learning
from musejax._problem.node import Node
from musejax._problem.problem import Problem

T = TypeVar("T")


class _Carry(NamedTuple):
    """From each stage to the one before."""

    learner: Learner
    targets: Series[Targets]  # by chunk
    limits: Limits
    finest: Float[Array, ""]  # the largest scale that a reward has had


def learn(
    problem: Problem,
    feature_map: FeatureMap,
    paths: Series[Series[Sample]],
    passes: np.ndarray,
    memory: float,
    *,
    learner: Learner | None = None,
    pace: Callable[[int, Any], tuple[int, Any]] = lambda chunks, passes: (chunks, passes),
) -> tuple[Values, Float[Array, ""]]:
    """The fit of each stage of these chunks of paths but the last, and a path's deviation.

    Each stage makes its `passes` over the chunks. The targets of its continuation value keep the
    share `memory` of each later surprise: all of it for Longstaff and Schwartz, and none for
    Tsitsiklis and Van Roy. On the host, `pace` may give a stage fewer chunks and passes.
    """
    node = problem._node
    linear = feature_map.features is not None
    stages = len(passes)
    step = paths[0][0].step  # for its shapes
    # A stated discount is undone at each stage back, so what does not change is not learned again.
    is_discounted = problem._ending is not None
    growth = 1 if problem._ending is None else 1 / (1 - fetched(problem._ending))
    surveyed = Learning.SURVEYED // chunk_size(problem)

    def joined(read: Callable[[Any], T], chunks: int) -> T:
        rows = stacked(series(lambda i: fetched(read(i)), min(chunks, surveyed)))
        return jax.tree.map(lambda x: namespace(x).concatenate(x, axis=-1), rows)

    def inputs_of(j: Stage, chunks: int) -> Inputs:
        return joined(lambda i: paths[i][j].inputs._replace(gradients=np.empty(0)), chunks)

    def stage(carry: _Carry, turn: Stage) -> tuple[_Carry, Values]:
        xp = namespace(turn)
        j = stages - 1 - turn
        count, own_passes = pace(len(carry.targets), xp.asarray(passes)[j])
        inputs = inputs_of(j, count)
        scales = Scales.over(inputs, linear, carry.learner.network.scales)
        scale = _scale_of(fetched(paths[0][j].reward))
        finest = xp.maximum(carry.finest, scale)
        discounted = (scale > 0) & (Learning.GROWN * scale < finest)
        learner = carry.learner.rescaled(scales, discounted | is_discounted).grown(growth, step)

        def chunk(i: Stage) -> tuple[Sample, Targets]:
            sample = paths[i][j]
            targets = carry.targets[i]
            at_start = problem.horizon - 1 - turn <= problem.start
            if is_traced(at_start) or at_start:
                offers = xp.where(at_start, _start_offers(node, sample.offers), sample.offers)
                sample = sample._replace(offers=offers)
            return sample, targets.ended(
                sample.ends, feature_map.knock_out
            ) if feature_map.knock_out else targets

        def one_pass(i: Stage, learner: Learner) -> Learner:
            sample, targets = chunks[(i - own_passes) % count]
            sample = sample._replace(options=None)
            return descend(learner, sample, targets.value, _rates(i, own_passes))

        chunks = series(chunk, count)
        learner = iterated(one_pass, learner, own_passes)
        found, targets = polish(node, learner, chunks, carry.limits)
        learner, found = fetched((learner, found))
        rows = found.applied(learner, step)
        least_spread = Learning.LEAST_SPREAD * found.mean_spread
        values = Values(learner.network, rows, least_spread, carry.limits.least, carry.limits.most)
        limits = carry.limits.before(inputs.rows[0]).allowing(feature_map.knock_out)
        return _Carry(learner, targets, limits, finest), values

    targets = series(lambda i: Targets(*[paths[i][stages].reward] * 3), len(paths))
    rewards = joined(lambda i: targets[i].value, len(paths))
    if learner is None:
        scales = Scales.over(inputs_of(stages - 1, len(paths)), linear)
        learner = Learner.initial(scales, step, linear, float(rewards.mean()))
    limits = Limits.at_horizon(node, rewards, memory).allowing(feature_map.knock_out)
    last, fits = scan(stage, _Carry(learner, targets, limits, np.zeros((), rewards.dtype)), stages)
    # Stages before the start are never reached, and only fill their places.
    order = np.minimum(np.arange(problem.horizon)[::-1], stages - 1)
    deviation = joined(lambda i: last.targets[i].cash, len(last.targets)).astype(float).std()
    return jax.tree.map(lambda x: x[order], stacked(fits)), deviation


def _scale_of(rewards: Float[Array, "paths"]) -> Float[Array, ""]:
    """As an input's. Among actions no input is the reward."""
    xp = namespace(rewards)
    rows = xp.where(xp.isfinite(rewards), rewards, 0)[None]
    return Scales.over(Inputs(rows, rows[:0], rows[:0]), linear=True).scale[0]


def _start_offers(node: Node, like: Array) -> Float[np.ndarray, "options paths"]:
    """Where paths begin, they choose nothing."""
    offers = np.full(like.shape, -np.inf, like.dtype)
    offers[: node.ways < node.options] = 0
    return offers


def _rates(i: Number, passes: Number) -> Float[Array, "steps"]:
    """The learning rate at each step of a stage's pass i."""
    xp = namespace(i, passes)
    ratio = xp.maximum(passes, Learning.FEW_PASSES) / Learning.USUAL_PASSES
    done = (i + np.arange(Learning.STEPS) / Learning.STEPS) / passes
    rate = Learning.RATE * xp.minimum(ratio**0.5, ratio**-0.25)
    return rate * xp.minimum(1 - done, 8 * done + 0.1)
