"""Gradient descent on one stage's network: its value and its control variate, fitted together.

The target is what each path is worth one step later. A *pass* is eight steps of Adam on one chunk
of paths. Each layer's inputs are whitened before Adam sees its gradient. A step then changes the
layer's output by a known amount, however alike the inputs are, and far fewer steps are needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Number, PyTree
from musejax._estimator.controls import inverse_length
from musejax._guides.network.network import (
    Coefficients,
    LearnedControls,
    Network,
    Scaled,
    Scales,
    Sizes,
    Slopes,
)
from musejax._guides.training import Moves, Sample
from musejax._guides.tuning import Learning, Networks

Square = Float[Array, "functions functions"]
ByPath = Float[jax.Array, "paths"]


class Learner(NamedTuple):
    network: Network
    coefficients: Coefficients
    # Running means: of the gradients and of their squares, and of the functions' products.
    moments: Sequence[Array]
    gram: Square
    white: Square  # its `whitening`
    fresh: Float[Array, ""]  # 1 until a stage's first pass
    steps: Float[Array, ""]

    @classmethod
    def initial(cls, scales: Scales, step: Moves, linear: bool, value: float) -> "Learner":
        network, coefficients = Network.initial(scales, step, linear)
        coefficients[0, 0] = value
        return cls.of(network, coefficients)

    @classmethod
    def of(cls, network: Network, coefficients: Array) -> "Learner":
        """With no memory of any step."""
        moments = [np.zeros((2, *x.shape)) for x in (_joined(network, coefficients), network.units)]
        eye = np.eye(coefficients.shape[1])
        learner = cls(network, coefficients, moments, eye, eye, np.ones(()), np.zeros(()))
        return jax.tree.map(
            lambda x: x if x.dtype == bool else x.astype(network.scales.low.dtype), learner
        )

    def rescaled(self, scales: Scales, discounted: Number) -> "Learner":
        """For another stage.

        Under a steep discount, amounts grow by a factor at each stage back. Weights that kept to
        the same amounts would grow without bound, so they keep to the stage's scales instead.
        """
        xp = namespace(scales)
        network = jax.tree.map(xp.asarray, self.network)
        first, second, coefficients = (
            xp.where(discounted, x, scales.carried(x, network.scales))
            for x in (network.first, network.second, xp.asarray(self.coefficients))
        )
        return self._replace(
            network=network._replace(scales=scales, first=first, second=second),
            coefficients=coefficients,
            fresh=np.ones((), scales.low.dtype),
        )

    def grown(self, factor: Number, step: Moves) -> "Learner":
        """With its amounts of money multiplied."""
        rows = self.coefficients
        is_place = np.r_[[False] * 3, Slopes.counts_for(self.network, step).are_places()]
        grown = namespace(rows, factor).where(is_place[:, None], rows, factor * rows)
        return self._replace(coefficients=grown.astype(rows.dtype))


def fitted(
    network: Network, coefficients: Coefficients, chunk: Sample, read: tuple[Scaled, Sizes]
) -> tuple[Float[jax.Array, "functions paths"], ByPath, ByPath]:
    """The functions, the continuation value and the control variate."""
    scaled, sizes = read
    functions = network.functions(scaled)
    mixes = network.mixes
    value = coefficients[0] @ functions + network.scales.reward_beyond(chunk.inputs)
    # Products are accurate enough to learn from, and far smaller to keep than the gradients.
    products = (mixes[:, :, None] * mixes[:, None]).reshape(len(mixes), mixes.shape[1] ** 2)
    squares = products @ chunk.inputs.gradients
    slopes = coefficients[3:] @ functions
    moves = mixes @ chunk.step.shifts
    counts = Slopes.counts_for(network, chunk.step)
    held = lax.stop_gradient(value)
    terms = LearnedControls.of(network, counts, slopes, held, chunk.inputs, sizes)
    inverse = inverse_length(squares, Networks.SHORTEST_UNIT)
    return functions, value, terms.on(chunk.step, moves, inverse)


@compiled
def descend(
    learner: Learner, chunk: Sample, target: ByPath, rates: Float[jax.Array, "steps"]
) -> Learner:
    """One pass over a chunk, with a learning rate for each step."""
    network = learner.network
    scales = network.scales
    read = scales.read(chunk.inputs)
    some = network.functions(read[0][:, :512])
    gram = learner.gram + jnp.maximum(learner.fresh, 0.3) * (some @ some.T / 512 - learner.gram)
    white = whitening(gram, Learning.RIDGE)
    counts = Slopes.counts_for(network, chunk.step)
    is_place = np.r_[[False] * 3, counts.are_places()]
    # A step of the slopes moves the control by more, the more terms it has and the more their sizes
    # vary. Unless that is made up for, the residuals grow, and the steps with them.
    gain = jnp.maximum((read[1] ** 2).sum() / max(read[1].size, 1), 1)
    gain *= max(len(is_place) / Learning.USUAL_ROWS, 1)
    damping = jnp.where(np.arange(len(is_place))[:, None] < 3, 1, 1 / gain)
    longest = jnp.abs(target - target.mean()).mean() / 4
    # Steps are too short to cross an offset, such as a coupon that each stage adds.
    residuals = target[:512] - learner.coefficients[0] @ some
    offset = residuals.mean()
    offset = jnp.where(jnp.abs(offset) > jnp.abs(residuals - offset).mean(), offset, 0)
    coefficients = jnp.asarray(learner.coefficients).at[0, 0].add(offset)

    # The layers and the coefficients all read the functions, so they step as one matrix.
    sizes = [len(network.first), len(network.second), len(coefficients)]
    columns = np.repeat([x.shape[1] for x in (network.first, network.second, coefficients)], sizes)
    is_read = np.arange(len(white)) < columns[:, None]
    is_money = np.r_[np.zeros(sum(sizes[:2]), bool), ~is_place][:, None]
    damping = jnp.pad(damping, ((sum(sizes[:2]), 0), (0, 0)))
    row_rates = np.repeat(Learning.RATES, sizes)[:, None].astype(white.dtype)
    row_rates[sum(sizes[:2]) + 3 + counts.lines :][: counts.places] *= Learning.PLACES_RATE

    def parted(weights: Array, units: Array) -> tuple[Network, jax.Array]:
        first, second, rest = jnp.split(weights, np.cumsum(sizes[:2]))
        layers = first[:, : network.first.shape[1]], second[:, : network.second.shape[1]]
        return Network(scales, *layers, units, network.across), rest

    def loss(weights: list[jax.Array], chunk: Sample, read: PyTree, target: Array) -> PyTree:
        _, value, control = fitted(*parted(*weights), chunk, read)
        residual = target - value - control
        usual = lax.stop_gradient(jnp.mean(chunk.weight * jnp.abs(residual))) + 1e-30
        square = (residual * (1 / usual)) ** 2
        return jnp.mean(chunk.weight * square * lax.rsqrt(1 + square / Learning.WILD**2)), usual

    def step(carry: PyTree, batch: PyTree) -> tuple[PyTree, None]:
        (weights, units), moments, steps = carry
        *data, rate = batch
        gradients, usual = jax.grad(loss, has_aux=True)([weights, units], *data)
        # Amounts of money move in units of the usual residual: ever less as the fit improves.
        unit = jnp.where(is_money, damping * jnp.minimum(usual, longest), 1)
        gradients[0] = is_read * ((unit * gradients[0]) @ white.T)
        means = [_remembered(*each, steps + 1) for each in zip(moments, gradients, strict=True)]
        towards, turn = (mean * lax.rsqrt(square + 1e-12) for mean, square in means)
        weights -= rate * row_rates * unit * (towards @ white)
        return ([weights, units - rate * Learning.UNITS_RATE * turn], means, steps + 1), None

    def split(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(
            x.reshape(*x.shape[:-1], Learning.STEPS, target.size // Learning.STEPS), -2, 0
        )

    start = [_joined(network, coefficients), network.units], learner.moments, learner.steps
    batches = *jax.tree.map(split, (chunk, read, target)), rates
    (weights, moments, steps), _ = lax.scan(step, start, batches)
    return Learner(*parted(*weights), moments, gram, white, 0 * steps, steps)


def _joined(network: Network, coefficients: Array) -> Array:
    xp = namespace(network, coefficients)
    size = coefficients.shape[1]
    layers = (xp.pad(x, ((0, 0), (0, size - x.shape[1]))) for x in (network.first, network.second))
    return xp.concatenate([*layers, coefficients])


def _remembered(moments: jax.Array, gradient: jax.Array, steps: jax.Array) -> jax.Array:
    gradient = jnp.where(jnp.abs(gradient) < 1e15, gradient, 0)
    is_mean = np.array([True, False])[:, None, None]
    share = jnp.where(is_mean, 1 - Learning.MOMENTUM, jnp.maximum(1 - Learning.DECAY, 1 / steps))
    return moments + share * (jnp.where(is_mean, gradient, gradient**2) - moments)


def whitening(gram: Square, ridge: Number) -> Float[jax.Array, "functions functions"]:
    """The lower triangular `W` with `W (gram + ridge) Wᵀ = I`. Its corners whiten the first rows.

    It is Gauss's elimination. LAPACK's threads would spin for minutes on cores that are busy.
    """
    size = len(gram)
    index = jnp.arange(size)
    eye = jnp.eye(size)
    least = ridge * jnp.maximum(jnp.diagonal(gram), 1)

    def taken(i: jax.Array, both: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Row i, normalised, and the multiple of it to take from each row."""
        row = lax.dynamic_index_in_dim(both, i, keepdims=False)
        pivot = jnp.sqrt(jnp.maximum(row[i], least[i]))
        return row / pivot, jnp.where(index == i, pivot - 1, row[:size] / pivot * (index > i))

    def eliminate(i: jax.Array, carry: PyTree) -> PyTree:
        # Carried, or XLA would work them out again for every entry.
        both, (row, multiples) = carry
        both -= multiples[:, None] * row
        return both, taken(i + 1, both)

    both = jnp.hstack([gram + least * eye, eye])
    nothing = jnp.zeros(2 * size), jnp.zeros(size)
    return lax.fori_loop(-1, size, eliminate, (both, nothing))[0][:, size:]
