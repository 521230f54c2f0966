"""Learn each stage's network along the training paths, from the last stage to the first.

A stage starts from the network of the one after it. Descent fits it, and least squares then
*polishes* it: on the network's own functions, and with its control variate taken out of the
targets, that sharpens the value near the boundary and fits the spread and the leverage.

`learn` is one pure function. On the host its loops are Python's, and run four small programs whose
shapes do not depend on the effort. Under `refit` they are JAX's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Number, Stage, is_traced
from musejax._base.rows import chosen, largest
from musejax._engine.stack import Series, fetched, iterated, scan, series, stacked
from musejax._guides.family import Values
from musejax._guides.inputs import FeatureMap, Inputs
from musejax._guides.knock_out import KnockOut
from musejax._guides.network.descent import Learner, Square, descend, fitted, whitening
from musejax._guides.network.network import Coefficients, Network, Scales
from musejax._guides.training import Sample, chunk_size
from musejax._guides.tuning import Learning
from musejax._problem.node import Node, Stopping
from musejax._problem.problem import Problem

T = TypeVar("T")
# For each half of the paths: the products of the functions with themselves and with three targets.
_Sums = Float[Array, "2 functions functions+3"]
_ROUNDING = 2e-6  # of the functions' products, which must not pass for a better fit


class Targets(NamedTuple):
    """What a chunk's paths are worth from the next stage on."""

    value: Float[Array, "paths"]  # the larger of the reward and the fitted continuation value
    smooth: Float[Array, "paths"]  # the same, with a fading share of each later step's surprise
    cash: Float[Array, "paths"]  # the rule's reward, less the control variates

    def ended(self, ends: Array | None, knock_out: KnockOut) -> "Targets":
        xp = jnp if is_traced(self) else np
        return Targets._make(xp.where(xp.asarray(ends), knock_out.reward, x) for x in self)


class Limits(NamedTuple):
    """What the later stages tell a stage's fit."""

    # Bounds on the continuation value, from the lowest and the highest later rewards.
    least: Float[Array, ""]
    most: Float[Array, ""]
    memory: Float[Array, ""]  # the share of a later surprise that `smooth` keeps at each step back

    @classmethod
    def at_horizon(cls, node: Node, rewards: Float[Array, "paths"], memory: float) -> "Limits":
        # Other nodes' rewards add up, and so bound nothing.
        ends = (rewards.min(), rewards.max()) if node == Stopping() else (-np.inf, np.inf)
        return cls._make(namespace(rewards).asarray(x, rewards.dtype) for x in (*ends, memory))

    def before(self, rewards: Float[Array, "paths"]) -> "Limits":
        """For the stage before one with these rewards."""
        xp = namespace(rewards)
        least = xp.where(self.least > -np.inf, xp.maximum(self.least, rewards.min()), self.least)
        return Limits(least, xp.maximum(self.most, rewards.max()), self.memory)

    def allowing(self, knock_out: KnockOut | None) -> "Limits":
        if knock_out is None:
            return self
        xp = namespace(self)
        paid = knock_out.reward
        return Limits(xp.minimum(self.least, paid), xp.maximum(self.most, paid), self.memory)


class Polish(NamedTuple):
    rows: Float[Array, "3 functions"]  # the change of the value, the spread, and the leverage
    mean_spread: Float[Array, ""]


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
        finest = namespace(scales).maximum(carry.finest, scales.scale[0])
        discounted = (scales.scale[0] > 0) & (Learning.GROWN * scales.scale[0] < finest)
        learner = carry.learner.rescaled(scales, discounted)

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
        rows = learner.coefficients
        rows = namespace(rows).vstack([rows[0] + found.rows[0], found.rows[1:], rows[3:]])
        least_spread = Learning.LEAST_SPREAD * found.mean_spread
        values = Values(learner.network, rows, least_spread, carry.limits.least, carry.limits.most)
        limits = carry.limits.before(inputs.rows[0]).allowing(feature_map.knock_out)
        return _Carry(learner, targets, limits, finest), values

    targets = series(lambda i: Targets(*[paths[i][stages].reward] * 3), len(paths))
    rewards = joined(lambda i: targets[i].value, len(paths))
    if learner is None:
        scales = Scales.over(inputs_of(stages - 1, len(paths)), linear)
        learner = Learner.initial(scales, paths[0][0].step, linear, float(rewards.mean()))
    limits = Limits.at_horizon(node, rewards, memory).allowing(feature_map.knock_out)
    last, fits = scan(stage, _Carry(learner, targets, limits, np.zeros((), rewards.dtype)), stages)
    # Stages before the start are never reached, and only fill their places.
    order = np.minimum(np.arange(problem.horizon)[::-1], stages - 1)
    deviation = joined(lambda i: last.targets[i].cash, len(last.targets)).astype(float).std()
    return jax.tree.map(lambda x: x[order], stacked(fits)), deviation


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


def polish(
    node: Node, learner: Learner, chunks: Series[tuple[Sample, Targets]], limits: Limits
) -> tuple[Polish, Series[Targets]]:
    """Also gives what the chunks' paths are worth from this stage on."""
    fit = learner.network, learner.coefficients
    size = len(learner.gram)

    def add(sums: _Sums, i: Stage) -> tuple[_Sums, list[Array]]:
        sums, *found = _gather(node, sums, *fit, learner.white, *chunks[i], limits)
        return sums, found

    def stepped_back(i: Stage) -> Targets:
        return _step_back(node, solved.rows, fit, *fits[i], *chunks[i], limits)

    zeros: _Sums = np.zeros((2, size, size + 3), learner.gram.dtype)
    sums, fits = scan(add, zeros, len(chunks))
    solved = _solve(sums)
    return solved, series(stepped_back, len(chunks))


@functools.partial(compiled, static_argnums=0)
def _gather(
    node: Node,
    sums: _Sums,
    network: Network,
    coefficients: Coefficients,
    white: Square,
    chunk: Sample,
    targets: Targets,
    limits: Limits,
) -> tuple[Array, ...]:
    """Add each half of a chunk to its own normal equations. Also gives what `fitted` does."""
    read = network.scales.read(chunk.inputs)
    functions, value, control = fitted(network, coefficients, chunk, read)
    worths = node.worths(chunk.offers, value)
    least = jnp.maximum(limits.least, chunk.floor)
    has_choice = ~node.is_settled(chunk.offers, jnp.int32(0), least) & (limits.memory > 0)
    has_choice &= node.ways == 1  # Every value of going on enters a choice among actions.
    margin = jnp.where(has_choice, -largest(-jnp.abs(worths[1:] - worths[0])), 0)
    typical = margin.sum() / (has_choice.sum() + 1) + 1e-30
    focus = Learning.ELSEWHERE + has_choice / (1 + (margin / (Learning.FOCUS * typical)) ** 2)
    smooth, cash = (chunk.weight * (x - control - value) for x in (targets.smooth, targets.cash))
    leverage = jnp.sqrt(((white @ functions) ** 2).sum(axis=0))
    # For a normal law, the mean of the second is the deviation.
    rows = jnp.concatenate([functions, jnp.stack([smooth, 1.25 * jnp.abs(cash), leverage])])
    halves = (x.reshape(len(x), 2, -1) for x in (functions * focus, rows))
    return sums + jnp.einsum("ihp,jhp->hij", *halves), functions, value, control


@compiled
def _solve(sums: jax.Array) -> Polish:
    size = sums.shape[1]
    grams, targets = jnp.split(sums / sums[:, :1, :1], [size], axis=2)

    def solved(gram: jax.Array, target: jax.Array) -> jax.Array:
        white = whitening(gram, Learning.POLISH_RIDGE)
        return (white @ target).T @ white

    found = jax.vmap(solved)(grams, targets)
    # Each half judges the other's change, by how much that lowers its own squared residuals.
    unit = jnp.abs(found[:, 0]).max() + 1e-30
    tried = found[::-1, 0] / unit
    # Rounding can leave the products indefinite, so that a wild change would seem to gain.
    squares = jnp.maximum(jnp.einsum("hi,hij,hj->h", tried, grams, tried), 0)
    squares += _ROUNDING * (tried**2 * jnp.diagonal(grams, 0, 1, 2).clip(1)).sum(axis=1)
    gain = (2 * targets[:, :, 0] / unit * tried).sum() - squares.sum()
    found = found.mean(axis=0)
    means = targets[:, 0].mean(axis=0)
    change = jnp.where(gain > 0, found[0], jnp.eye(size)[0] * means[0])
    return Polish(jnp.stack([change, found[1], found[2] / means[2]]), means[1])


@functools.partial(compiled, static_argnums=0, light=True)
def _step_back(
    node: Node,
    rows: Float[Array, "3 functions"],
    fit: tuple[Network, Coefficients],
    functions: Float[Array, "functions paths"],
    value: Float[Array, "paths"],
    control: Float[Array, "paths"],
    chunk: Sample,
    targets: Targets,
    limits: Limits,
) -> Targets:
    value += rows[0] @ functions
    smooth, cash = (value + chunk.weight * (x - control - value) for x in targets[1:])
    options = chunk.options
    if options is not None:
        network, coefficients = fit
        scaled = jax.vmap(lambda inputs: network.scales.read(inputs)[0])(options.inputs)
        row = coefficients[0] + rows[0]
        values = node.worths(chunk.offers, row @ jax.vmap(network.functions)(scaled))
        # What follows another action says nothing of the best one's value, but shows its noise.
        best = node.value(values)
        followed = largest(jnp.where(options.taken, values, -jnp.inf)) == best
        best = jnp.where(jnp.isfinite(best), best, value)  # At the start, nothing is offered.
        return Targets(
            best, best + limits.memory * followed * (smooth - value), best + cash - value
        )
    held = jnp.maximum(value.clip(limits.least, limits.most), chunk.floor)
    option = node.choose(node.worths(chunk.offers, held))
    going_on = held, held + limits.memory * (smooth - held), cash
    return Targets(*(chosen(node.worths(chunk.offers, x), option) for x in going_on))
