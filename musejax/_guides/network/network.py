"""A small neural network that gives a stage's continuation value and its controls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.pytree import PyTree
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import total
from musejax._guides.controls import Move, inverse_length, moving_kink, moving_step
from musejax._guides.ending import scalars
from musejax._guides.network.scales import Scales
from musejax._guides.outlook import MISMATCH, Lens, Outlook, outlook

_WIDTH = 32
_UNITS = 4, 10  # for one factor, and for more
_FURTHEST_KINK = 6.0
# Inputs level off at this many deviations, or the few paths out there would bend the whole fit.
# The constant, the reward and its two gains do not: far out, values follow those.
_LEVEL_OFF, _STRAIGHT = 4.0, 4


class Slopes(NamedTuple):
    """The rows of a network's coefficients after the guide's three. Each is a group of rows."""

    lines: Any  # one for each factor's move
    # For each unit, where its kink is, and the slopes of a parabola, that kink and a step:
    places: Any
    squares: Any
    kinks: Any
    steps: Any
    # The same for each of a move's `normals`, and a line.
    own_places: Any
    own_squares: Any
    own_kinks: Any
    own_steps: Any
    own_lines: Any
    gate: Any  # where along the leading direction the bend begins to count
    bends: Any  # its mean slope, and how that changes at the gate
    # Crossing an edge gains an amount, and a share of the continuation value that begins at -1.
    edge: Any
    edge_share: Any

    @classmethod
    def counts(cls, units: int, step: Move) -> "Slopes":
        factors, normals, edge = len(step.shifts), len(step.normals), int(step.crossed is not None)
        bent = min(factors, 1)
        return cls._make([factors, *[units] * 4, *[normals] * 5, bent, 2 * bent, edge, edge])

    def are_places(self) -> np.ndarray:
        """Of counts: which rows are places or shares. The others are amounts of money."""
        return np.repeat([x.endswith(("places", "gate", "share")) for x in self._fields], self)


class Network(NamedTuple):
    """Its functions are a constant, the inputs and two layers, each of which sees all before it."""

    scales: Scales
    first: Array  # (width, functions before it)
    second: Array
    units: Array  # (units, factors): each mixes the factors' moves into one direction

    @classmethod
    def initial(cls, scales: Scales, step: Move, linear: bool) -> tuple["Network", np.ndarray]:
        """An untrained network, and its coefficients. Its layers are empty if `linear`."""
        random, factors, inputs = np.random.default_rng(0), len(scales.per_move), len(scales.scale)
        width = 0 if linear else _WIDTH

        def layer(size: int) -> np.ndarray:
            weights = random.normal(size=(width, size)) / size**0.5
            weights[:, :inputs] *= scales.scale > 0  # An input may begin to vary at any stage.
            return np.c_[random.normal(0, 0.7, width), weights]

        # The first factor, each other one's difference from it and itself, and then any mixtures.
        axes, count = np.eye(factors), _UNITS[factors > 1] if factors else 0
        mixes = [x for i in range(1, factors) for x in (axes[0] - axes[i], axes[i])]
        others = random.normal(0, 0.5, (count, factors)) + axes[:1].sum(axis=0)
        units = np.vstack([axes[:1], *mixes, others])[:count]
        places = Slopes.counts(count, step).are_places()
        coefficients = np.zeros((3 + places.size, 1 + inputs + 2 * width))
        coefficients[3:, 0] = random.normal(0, 0.7, places.size) * places
        if step.crossed is not None:
            coefficients[-1, 0] = -1
        return cls(scales, layer(inputs), layer(inputs + width), units), coefficients

    @property
    def accuracy(self) -> float:
        """The continuation value's usual error, as a share of one path's standard deviation."""
        return 1 / 32

    @property
    def mixes(self) -> Array:
        return self.units * self.scales.per_move

    def counts(self, step: Move) -> Slopes:
        return Slopes.counts(len(self.units), step)

    def functions(self, inputs: jax.Array) -> jax.Array:
        rows = jnp.concatenate([jnp.ones_like(inputs[:1]), inputs])
        if not len(self.first):
            return rows
        level = rows * lax.rsqrt(1 + (rows / _LEVEL_OFF) ** 2)
        for weights in self.first, self.second:
            level = jnp.concatenate([level, _activation(weights @ level)])
        return jnp.concatenate([rows[:_STRAIGHT], level[_STRAIGHT:]])

    def evaluate(
        self, coefficients: Any, batch: Batch, lens: Lens, k: Any, x: PyTree, *paid: jax.Array
    ) -> tuple[list[jax.Array], jax.Array, Callable[[Move], Any]]:
        """The first three rows in each lane, the gradients for `move`, and that move's control.

        `paid` is the reward and its floor.
        """
        seen = outlook(batch, lens, k, x, *paid)
        factors = len(seen.sizes)
        if (len(seen.inputs) + 2 * factors, factors) != (len(self.scales.low), self.units.shape[1]):
            raise ValueError(MISMATCH.format("it reads other factors or features"))
        inputs, sizes = materialise(lambda: self.scales.read(seen), k)
        rows = coefficients @ self.functions(inputs)
        value = rows[0] + self.scales.reward_beyond(seen)
        if lens.ending is not None:
            over = lens.ending.holds(scalars(x))
            value, rows = jnp.where(over, lens.ending.reward, value), jnp.where(over, 0, rows)

        def control(step: Move) -> Any:
            if not factors:
                return 0.0
            # Length and projection come from the same rounded vector, so they fit each other
            # however nearly its parts cancel.
            mixed = jnp.tensordot(self.mixes, seen.gradients, 1)
            inverse = materialise(lambda: unit_scale(total(mixed**2, 1)), k)
            w = materialise(lambda: total(mixed * step.noise.reshape(mixed.shape[1:]), 1), k)
            # A broken slope is one whatever the noise, so a zero in its place keeps the mean zero.
            slopes = jnp.where(jnp.abs(rows[3:]) < 1e30, rows[3:], 0)
            read = lens.with_edges(seen, step), seen, sizes
            return materialise(lambda: self.control(slopes, value, *read, w, inverse), k)

        return [value, rows[1], rows[2]], seen.gradients, control

    def control(
        self, rows: Any, value: Any, step: Move, seen: Outlook, sizes: Any, moves: Any, inverse: Any
    ) -> jax.Array:
        """`moves` are the units', and `inverse` makes them standard normals.

        `sizes` is from `Scales.read`. All terms grow with it, as values mostly do.
        """
        slopes = Slopes(*jnp.split(rows, np.cumsum(self.counts(step))[:-1]))
        w, z = moves * inverse, step.normals
        curved = _sum(
            _curves(w, slopes.places, slopes.squares, slopes.kinks, slopes.steps) * (inverse > 0)
        )
        own = _curves(z, slopes.own_places, slopes.own_squares, slopes.own_kinks, slopes.own_steps)
        curved += _sum(own + slopes.own_lines * z)
        gate = jnp.tanh(2 * (step.along - slopes.gate[0]))
        curved += step.bend * (slopes.bends[0] + slopes.bends[1] * gate)
        straight = _sum(slopes.lines * sizes * (step.shifts / jnp.maximum(seen.sizes, 1e-30)))
        if step.crossed is not None:
            straight += (slopes.edge[0] + slopes.edge_share[0] * value) * step.crossed
        return straight + curved * total(sizes) / len(sizes)


def unit_scale(square: jax.Array) -> jax.Array:
    """Of a unit's move with this variance. Zero if its factors' moves all but cancel."""
    return inverse_length(jnp.where(square > 1e-6, square, 0))


def _curves(w: jax.Array, places: Any, squares: Any, kinks: Any, steps: Any) -> jax.Array:
    at = places.clip(-_FURTHEST_KINK, _FURTHEST_KINK)
    return squares * (w * w - 1) + kinks * moving_kink(w, at) + steps * moving_step(w, at)


def _sum(rows: jax.Array) -> jax.Array:
    """As a product, which a CPU vectorises whatever made the rows."""
    return jnp.ones(len(rows)) @ rows


def _activation(x: Any) -> jax.Array:
    """`x` times a smooth step. That is a polynomial, at a third of a logistic function's cost."""
    t = (0.4 * x).clip(-1, 1)
    return x * (0.5 + t * (15 / 16 + t * t * (3 / 16 * t * t - 10 / 16)))
