"""Learn each stage's network along the training paths, from the last stage to the first."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, is_traced
from musejax._engine.stack import Series, fetched, iterated, scan, series, stacked
from musejax._guides.family import Values
from musejax._guides.network.descent import Learner, descend
from musejax._guides.network.polish import Later, Limits, Polish, polish
from musejax._guides.network.scales import Scales
from musejax._guides.outlook import Lens, Outlook
from musejax._guides.training import Sample, chunk_size
from musejax._guides.tuning import Learning
from musejax._problem.node import Node, Stopping
from musejax._problem.problem import Problem

T = TypeVar("T")
_Carry = tuple[Learner, Series[Later], "Progress"]


class Progress(NamedTuple):
    """What the stages that have been fitted tell the one before."""

    limits: Limits
    finest: Array  # the largest scale that a reward has had

    @classmethod
    def begun(cls, node: Node, lens: Lens, rewards: Array, memory: float) -> "Progress":
        """From the last stage's."""
        xp, ends = namespace(rewards), [rewards.min(), rewards.max()]
        if node != Stopping():  # Other nodes' rewards add up, and so bound nothing.
            ends = [-np.inf, np.inf]
        *limits, zero = (xp.asarray(x, rewards.dtype) for x in (*ends, memory, 0))
        return cls(Limits(*limits), zero)._with_ending(lens)

    def rescaled(self, learner: Learner, scales: Scales) -> tuple[Learner, "Progress"]:
        finest = namespace(scales).maximum(self.finest, own := scales.scale[0])
        learner = learner.rescaled(scales, (own > 0) & (Learning.GROWN * own < finest))
        return learner, self._replace(finest=finest)

    def after(self, seen: Outlook, lens: Lens) -> "Progress":
        xp, paid, (least, most, memory) = namespace(seen.inputs), seen.inputs[0], self.limits
        least = xp.where(least > -np.inf, xp.maximum(least, paid.min()), least)
        return self._replace(
            limits=Limits(least, xp.maximum(most, paid.max()), memory)
        )._with_ending(lens)

    def _with_ending(self, lens: Lens) -> "Progress":
        if lens.ending is None:
            return self
        xp, (least, most, memory), paid = namespace(self), self.limits, lens.ending.reward
        return self._replace(limits=Limits(xp.minimum(least, paid), xp.maximum(most, paid), memory))


def learn(
    problem: Problem,
    lens: Lens,
    paths: Series[Series[Sample]],
    passes: np.ndarray,
    memory: float,
    *,
    learner: Learner | None = None,
    pace: Callable[[int, Any], tuple[int, Any]] = lambda chunks, passes: (chunks, passes),
) -> tuple[Values, Array]:
    """The fit of each stage of these chunks of paths but the last, and a path's deviation.

    It is pure. A stage starts from the network of the one after it, and makes its `passes` over the
    chunks. The targets of its continuation value keep the share `memory` of each later surprise:
    all of it for Longstaff and Schwartz, and none for Tsitsiklis and Van Roy. On the host, `pace`
    may give a stage fewer chunks and passes.
    """
    node, linear, stages = problem._node, lens.features is not None, len(passes)
    surveyed = Learning.SURVEYED // chunk_size(problem)

    def joined(read: Callable[[Any], T], chunks: int) -> T:
        rows = stacked(series(lambda i: fetched(read(i)), min(chunks, surveyed)))
        return jax.tree.map(lambda x: namespace(x).concatenate(x, axis=-1), rows)

    def outlooks(j: Stage, chunks: int) -> Outlook:
        return joined(lambda i: paths[i][j].seen._replace(gradients=np.empty(0)), chunks)

    def stage(carry: _Carry, turn: Stage) -> tuple[_Carry, Values]:
        learner, later, progress = carry
        xp, j = namespace(turn), stages - 1 - turn
        count, own_passes = pace(len(later), xp.asarray(passes)[j])
        seen = outlooks(j, count)
        scales = Scales.over(seen, linear, learner.network.scales)
        learner, progress = progress.rescaled(learner, scales)

        def chunk(i: Stage) -> tuple[Sample, Later]:
            own, worth = paths[i][j], later[i]
            at_start = problem.horizon - 1 - turn <= problem.start
            if is_traced(at_start) or at_start:
                offers = xp.where(at_start, start_offers(node, own.offers), own.offers)
                own = own._replace(offers=offers)
            return own, worth if lens.ending is None else worth.ended(own.ends, lens.ending)

        def one_pass(i: Stage, learner: Learner) -> Learner:
            own, worth = chunks[(i - own_passes) % count]
            return descend(learner, own._replace(options=None), worth.value, rates(i, own_passes))

        chunks = series(chunk, count)
        learner = iterated(one_pass, learner, own_passes)
        found, later = polish(node, learner, chunks, progress.limits)
        learner, found = fetched((learner, found))
        values = values_of(learner, found, progress.limits)
        return (learner, later, progress.after(seen, lens)), values

    later = series(lambda i: Later(*[paths[i][stages].reward] * 3), len(paths))
    rewards = joined(lambda i: later[i].value, len(paths))
    if learner is None:
        scales = Scales.over(outlooks(stages - 1, len(paths)), linear)
        learner = Learner.initial(scales, paths[0][0].step, linear, float(rewards.mean()))
    first = learner, later, Progress.begun(node, lens, rewards, memory)
    (_, later, _), fits = scan(stage, first, stages)
    # Stages before the start are never reached, and only fill their places.
    order = np.minimum(np.arange(problem.horizon)[::-1], stages - 1)
    deviation = joined(lambda i: later[i].cash, len(later)).astype(float).std()
    return jax.tree.map(lambda x: x[order], stacked(fits)), deviation


def start_offers(node: Node, like: Array) -> np.ndarray:
    """Where paths begin, they choose nothing."""
    offers = np.full(like.shape, -np.inf, like.dtype)
    offers[: node.ways < node.options] = 0
    return offers


def values_of(learner: Learner, found: Polish, limits: Limits) -> Values:
    rows = learner.coefficients
    rows = namespace(rows).vstack([rows[0] + found.rows[0], found.rows[1:], rows[3:]])
    return Values(learner.network, rows, Learning.LEAST_SPREAD * found.mean_spread, *limits[:2])


def rates(i: Number, passes: Number) -> Array:
    """The learning rate at each step of a stage's pass i."""
    xp = namespace(i, passes)
    ratio = xp.maximum(passes, Learning.FEW_PASSES) / Learning.USUAL_PASSES
    done = (i + np.arange(Learning.STEPS) / Learning.STEPS) / passes
    rate = Learning.RATE * xp.minimum(ratio**0.5, ratio**-0.25)
    return rate * xp.minimum(1 - done, 8 * done + 0.1)
