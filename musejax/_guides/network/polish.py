"""The least squares that end a stage's fit, and what its paths are then worth one stage earlier.

On the network's own functions, and with its control variate taken out of the targets, they sharpen
the value where options nearly tie, and fit the spread and the leverage. Among actions that weighs
the differences that decide, and not the values that they share.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Stage, is_traced
from musejax._base.rows import chosen, first_largest, largest
from musejax._engine.random import Stream
from musejax._engine.stack import Series, fetched, scan, series
from musejax._guides.knock_out import KnockOut
from musejax._guides.network.descent import ByPath, Learner, Square, fitted, whitening
from musejax._guides.network.network import Coefficients, Network
from musejax._guides.training import Moves, Sample
from musejax._guides.tuning import Learning, Training
from musejax._problem.node import Node, Stopping

# For each half of the paths: the products of the functions with themselves and with six more rows.
_Sums = Float[Array, "2 functions functions+6"]
_ROUNDING = 2e-6  # of the functions' products, which must not pass for a better fit
_NO_KEY = np.zeros(2, np.uint32)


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
    # The share of the control that is kept. Descent cannot unlearn a later stage's at a step that
    # has no noise.
    kept: Float[Array, ""]

    def applied(self, learner: Learner, step: Moves) -> Coefficients:
        rows = learner.coefficients
        slopes = learner.grown(self.kept, step).coefficients[3:]
        return namespace(self, rows).vstack([rows[0] + self.rows[0], self.rows[1:], slopes])


class Comparison(NamedTuple):
    """Of all the actions at each path's node."""

    best: ByPath  # the worth. At the start nothing is offered, and it is not finite.
    followed: Bool[jax.Array, "paths"]  # whether the path's own action has it
    margin: ByPath  # between that action and the best one that is not its twin
    tried: Int[jax.Array, "paths"]  # as in `Policy`: on half the paths, the best with noise added


@functools.partial(compiled, static_argnums=0, light=True)
def compared(
    node: Node, network: Network, row: Float[Array, "functions"], chunk: Sample, key: Array
) -> Comparison:
    """By this row of coefficients. Each path's noise is some share of the usual gap to the best."""
    options = chunk.options
    assert options is not None
    scaled = jax.vmap(lambda inputs: network.scales.read(inputs)[0])(options.inputs)
    worths = node.signed(node.worths(chunk.offers, row @ jax.vmap(network.functions)(scaled)))
    best = largest(worths)
    own = largest(jnp.where(options.taken, worths, -jnp.inf))
    margin = jnp.abs(own - largest(jnp.where(worths == own, -jnp.inf, worths)))
    is_behind = (worths < best) & (worths > -jnp.inf)
    usual = jnp.where(is_behind, best - worths, 0).sum() / jnp.maximum(is_behind.sum(), 1)
    # Descent takes neighbouring paths together, and would swing between batches of unlike ones.
    lane = np.arange(best.size)
    shares = jnp.asarray(np.geomspace(Training.LEAST_SLIP, 1, 16)[lane // 2 % 16])
    noise = usual * shares * Stream.of(key).normals((node.ways,), best.size)
    tried = jnp.where(lane % 2 == 0, first_largest(worths + noise), -1)
    return Comparison(node.sign * best, own == best, margin, tried)


def polish(
    node: Node, learner: Learner, chunks: Series[tuple[Sample, Targets]], limits: Limits
) -> tuple[Polish, Series[Targets]]:
    """Also gives what the chunks' paths are worth from this stage on."""
    network = learner.network
    coefficients = learner.coefficients
    size = len(learner.gram)

    def read(i: Stage, row: Array) -> tuple[Sample, Targets, Comparison | None]:
        sample, targets = chunks[i]
        found = compared(node, network, row, sample, _NO_KEY) if node.ways > 1 else None
        return sample._replace(options=None), targets, found

    def add(sums: _Sums, i: Stage) -> tuple[_Sums, list[Array]]:
        fit = network, coefficients, learner.white
        sums, *found = _gather(node, sums, *fit, *read(i, row), limits)
        return sums, found

    def stepped_back(i: Stage) -> Targets:
        return _step_back(node, solved, *fits[i], *read(i, row + change), limits)

    row = fetched(coefficients)[0]
    zeros: _Sums = np.zeros((2, size, size + 6), learner.gram.dtype)
    sums, fits = scan(add, zeros, len(chunks))
    solved = _solve(sums, learner.white)
    change = fetched(solved.rows)[0]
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
    actions: Comparison | None,
    limits: Limits,
) -> tuple[Array, ...]:
    """Add each half of a chunk to its own normal equations. Also gives what `fitted` does.

    The functions are whitened first, or rounding would hide the differences between like ones.
    """
    read = network.scales.read(chunk.inputs)
    functions, value, control = fitted(network, coefficients, chunk, read)
    if actions is None:
        worths = node.worths(chunk.offers, value)
        least = jnp.maximum(limits.least, chunk.floor)
        has_choice = ~node.is_settled(chunk.offers, jnp.int32(0), least)
        margin = -largest(-jnp.abs(worths[1:] - worths[0]))
    else:
        margin = actions.margin
        has_choice = jnp.isfinite(margin)
    has_choice &= limits.memory > 0
    margin = jnp.where(has_choice, margin, 0)
    typical = margin.sum() / (has_choice.sum() + 1) + 1e-30
    focus = Learning.ELSEWHERE + has_choice / (1 + (margin / (Learning.FOCUS * typical)) ** 2)
    smooth, cash = (chunk.weight * (x - control - value) for x in (targets.smooth, targets.cash))
    whitened = white @ functions
    leverage = jnp.sqrt((whitened**2).sum(axis=0))
    weighted = chunk.weight * control
    # For a normal law, the mean of the second is the deviation.
    more = smooth, 1.25 * jnp.abs(cash), leverage, weighted, control * smooth, control * weighted
    rows = jnp.concatenate([whitened, jnp.stack(more)])
    halves = (x.reshape(len(x), 2, -1) for x in (whitened * focus, rows))
    return sums + jnp.einsum("ihp,jhp->hij", *halves), functions, value, control


@compiled
def _solve(sums: jax.Array, outer: Square) -> Polish:
    """`outer` whitened the functions, and kept the first a constant."""
    size = sums.shape[1]
    grams, targets = jnp.split(sums / sums[:, :1, :1], [size], axis=2)
    product, square = targets[:, 0, 4:].sum(axis=0)
    kept = jnp.where(2 * product < -square, jnp.maximum(1 + product / square, 0), 1)
    targets = targets[..., :3].at[..., 0].add((1 - kept) * targets[..., 3])

    def solved(gram: jax.Array, target: jax.Array, ridge: jax.Array) -> jax.Array:
        white = whitening(gram, ridge)
        return (white @ target).T @ white

    def gain(changes: Float[jax.Array, "2 functions"]) -> jax.Array:
        """Each half judges the other's change, by how much that lowers its own residuals."""
        tried = changes[::-1] / unit
        # Rounding can leave the products indefinite, so that a wild change would seem to gain.
        squares = jnp.maximum(jnp.einsum("hi,hij,hj->h", tried, grams, tried), 0)
        squares += _ROUNDING * (tried**2 * jnp.diagonal(grams, 0, 1, 2).clip(1)).sum(axis=1)
        return (2 * targets[:, :, 0] / unit * tried).sum() - squares.sum()

    ridges = jnp.asarray(Learning.POLISH_RIDGES, grams.dtype)
    found = jax.vmap(lambda ridge: jax.vmap(solved, (0, 0, None))(grams, targets, ridge))(ridges)
    unit = jnp.abs(found[0, :, 0]).max() + 1e-30
    gains = jnp.nan_to_num(jax.vmap(gain)(found[:, :, 0]), nan=-1)
    found = found.mean(axis=1)
    means = targets[:, 0].mean(axis=0)
    offset = jnp.eye(size)[0] * means[0] / grams[:, 0, 0].mean()
    change = jnp.where(gains.max() > 0, found[gains.argmax(), 0], offset)
    rows = jnp.stack([change, found[0, 1], found[0, 2] / (means[2] * outer[0, 0])]) @ outer
    return Polish(rows, means[1] * outer[0, 0], kept)


@functools.partial(compiled, static_argnums=0, light=True)
def _step_back(
    node: Node,
    solved: Polish,
    functions: Float[Array, "functions paths"],
    value: Float[Array, "paths"],
    control: Float[Array, "paths"],
    chunk: Sample,
    targets: Targets,
    actions: Comparison | None,
    limits: Limits,
) -> Targets:
    value += solved.rows[0] @ functions
    smooth, cash = (value + chunk.weight * (x - solved.kept * control - value) for x in targets[1:])
    if actions is not None:
        # What follows another action says nothing of the best one's value, but shows its noise.
        best = jnp.where(jnp.isfinite(actions.best), actions.best, value)
        surprise = limits.memory * actions.followed * (smooth - value)
        return Targets(best, best + surprise, best + cash - value)
    held = jnp.maximum(value.clip(limits.least, limits.most), chunk.floor)
    option = node.choose(node.worths(chunk.offers, held))
    going_on = held, held + limits.memory * (smooth - held), cash
    return Targets(*(chosen(node.worths(chunk.offers, x), option) for x in going_on))
