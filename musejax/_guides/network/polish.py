"""Least squares on a learned network's functions, with its control taken out of the targets.

It sharpens the continuation value near the boundary, and fits how noisy and how doubtful that is.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Stage, is_traced
from musejax._base.rows import chosen, largest
from musejax._engine.stack import Series, scan, series
from musejax._guides.ending import Ending
from musejax._guides.network.descent import Learner, fitted, whitening
from musejax._guides.network.network import Network
from musejax._guides.training import Sample
from musejax._guides.tuning import Learning
from musejax._problem.node import Node

_ROUNDING = 2e-6  # of the functions' products, which must not pass for a better fit


class Later(NamedTuple):
    """What a chunk's paths are worth from the next stage on."""

    value: Array  # the larger of the reward and the fitted continuation value
    smooth: Array  # the same, with a fading share of each later step's surprise
    cash: Array  # the rule's reward, less the controls

    def ended(self, ends: Array | None, ending: Ending) -> "Later":
        xp = jnp if is_traced(self) else np
        return Later._make(xp.where(xp.asarray(ends), ending.reward, x) for x in self)


class Limits(NamedTuple):
    """Of a stage's fit."""

    # Of going on, to judge by the lowest and the highest later rewards.
    least: Array
    most: Array
    memory: Array  # the share of a later surprise that `smooth` keeps at each step back


class Polish(NamedTuple):
    rows: Array  # the change of the continuation value, the spread, and the leverage
    mean_spread: Array


def polish(
    node: Node, learner: Learner, chunks: Series[tuple[Sample, Later]], limits: Limits
) -> tuple[Polish, Series[Later]]:
    """Also gives what the chunks' paths are worth from this stage on."""
    fit, size = (learner.network, learner.coefficients), len(learner.gram)

    def add(sums: Any, i: Stage) -> tuple[Any, list[Array]]:
        sums, *found = _gather(node, sums, *fit, learner.white, *chunks[i], limits)
        return sums, found

    def stepped_back(i: Stage) -> Later:
        return _step_back(node, solved.rows, fit, *seen[i], *chunks[i], limits)

    sums, seen = scan(add, np.zeros((2, size, size + 3), learner.gram.dtype), len(chunks))
    solved = _solve(sums)
    return solved, series(stepped_back, len(chunks))


@functools.partial(compiled, static_argnums=0)
def _gather(
    node: Node,
    sums: Array,
    network: Network,
    coefficients: Array,
    white: Array,
    chunk: Sample,
    later: Later,
    limits: Limits,
) -> tuple[Array, ...]:
    """Add each half of a chunk to its own normal equations."""
    functions, value, control = fitted(
        network, coefficients, chunk, network.scales.read(chunk.seen)
    )
    worths, least = node.worths(chunk.offers, value), jnp.maximum(limits.least, chunk.floor)
    has_choice = ~node.is_settled(chunk.offers, jnp.int32(0), least) & (limits.memory > 0)
    has_choice &= node.ways == 1  # Every value of going on enters a choice among actions.
    margin = jnp.where(has_choice, -largest(-jnp.abs(worths[1:] - worths[0])), 0)
    typical = margin.sum() / (has_choice.sum() + 1) + 1e-30
    focus = Learning.ELSEWHERE + has_choice / (1 + (margin / (Learning.FOCUS * typical)) ** 2)
    smooth, cash = (chunk.weight * (x - control - value) for x in (later.smooth, later.cash))
    leverage = jnp.sqrt(((white @ functions) ** 2).sum(axis=0))
    # For a normal law, the mean of the second is the deviation.
    rows = jnp.concatenate([functions, jnp.stack([smooth, 1.25 * jnp.abs(cash), leverage])])
    halves = (x.reshape(len(x), 2, -1) for x in (functions * focus, rows))
    return sums + jnp.einsum("ihp,jhp->hij", *halves), functions, value, control


@compiled
def _solve(sums: jax.Array) -> Polish:
    size = sums.shape[1]
    grams, targets = jnp.split(sums / sums[:, :1, :1], [size], axis=2)

    def solved(gram: jax.Array, target: jax.Array, ridge: Array) -> jax.Array:
        white = whitening(gram, ridge)
        return (white @ target).T @ white

    ridges = np.array(Learning.RIDGES)
    found = jax.vmap(jax.vmap(solved, (None, None, 0)), (0, 0, None))(grams, targets, ridges)
    # Each half judges the other's change, by how much that lowers its own squared residuals.
    unit = jnp.abs(found[:, -1, 0]).max() + 1e-30
    tried = found[::-1, :, 0] / unit
    # Rounding can leave the products indefinite, so that a wild change would seem to gain most.
    squares = jnp.maximum((tried @ grams * tried).sum(axis=2), 0)
    squares += _ROUNDING * (tried**2 * jnp.diagonal(grams, 0, 1, 2)[:, None].clip(1)).sum(axis=2)
    gains = (2 * targets[:, None, :, 0] / unit * tried).sum(axis=2) - squares
    gains = jnp.nan_to_num(gains.sum(axis=0), nan=-jnp.inf)
    found, means = found.mean(axis=0), targets[:, 0].mean(axis=0)
    change = jnp.where(gains.max() > 0, found[gains.argmax(), 0], jnp.eye(size)[0] * means[0])
    return Polish(jnp.stack([change, found[1, 1], found[1, 2] / means[2]]), means[1])


@functools.partial(compiled, static_argnums=0, light=True)
def _step_back(
    node: Node,
    rows: Array,
    fit: tuple[Network, Array],
    functions: Array,
    value: Array,
    control: Array,
    chunk: Sample,
    later: Later,
    limits: Limits,
) -> Later:
    value += rows[0] @ functions
    smooth, cash = (value + chunk.weight * (x - control - value) for x in later[1:])
    if (options := chunk.options) is not None:
        network, coefficients = fit
        inputs = jax.vmap(lambda seen: network.scales.read(seen)[0])(options.seen)
        row = coefficients[0] + rows[0]
        values = node.worths(chunk.offers, row @ jax.vmap(network.functions)(inputs))
        # What follows another action says nothing of the best one's value, but shows its noise.
        best = node.value(values)
        followed = largest(jnp.where(options.taken, values, -jnp.inf)) == best
        best = jnp.where(jnp.isfinite(best), best, value)  # At the start, nothing is offered.
        return Later(best, best + limits.memory * followed * (smooth - value), best + cash - value)
    held = jnp.maximum(value.clip(limits.least, limits.most), chunk.floor)
    option = node.choose(node.worths(chunk.offers, held))
    going_on = held, held + limits.memory * (smooth - held), cash
    return Later(*(chosen(node.worths(chunk.offers, x), option) for x in going_on))
