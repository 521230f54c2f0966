"""A small neural network that gives a stage's continuation value and its controls."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.hardware import hardware
from musejax._base.rows import total
from musejax._engine.fusion import materialise
from musejax._estimator.controls import Along, Bend, Counts, Each, Linear, Variate
from musejax._guides.ending import scalars
from musejax._guides.family import Reading, Site, fields
from musejax._guides.network.scales import Scales
from musejax._guides.network.terms import LearnedControls, Slopes
from musejax._guides.origin import MISMATCH
from musejax._guides.outlook import leading, outlook
from musejax._guides.training import Moves, own_normals
from musejax._guides.tuning import Networks

# The constant, the reward and its two gains do not level off: far out, values follow those.
_STRAIGHT = 4


class Network(NamedTuple):
    """Its functions are a constant, the inputs and two layers, each of which sees all before it."""

    scales: Scales
    first: Array  # (width, functions before it)
    second: Array
    units: Array  # (units, factors): each mixes the factors' moves into one direction

    @classmethod
    def initial(cls, scales: Scales, step: Moves, linear: bool) -> tuple["Network", np.ndarray]:
        """An untrained network, and its coefficients. Its layers are empty if `linear`."""
        random, factors, inputs = np.random.default_rng(0), len(scales.per_move), len(scales.scale)
        width = 0 if linear else Networks.WIDTH

        def layer(size: int) -> np.ndarray:
            weights = random.normal(size=(width, size)) / size**0.5
            weights[:, :inputs] *= scales.scale > 0  # An input may begin to vary at any stage.
            return np.c_[random.normal(0, 0.7, width), weights]

        # The first factor, each other one's difference from it and itself, and then any mixtures.
        axes, count = np.eye(factors), Networks.UNITS[factors > 1] if factors else 0
        mixes = [x for i in range(1, factors) for x in (axes[0] - axes[i], axes[i])]
        others = random.normal(0, 0.5, (count, factors)) + axes[:1].sum(axis=0)
        units = np.vstack([axes[:1], *mixes, others])[:count]
        places = Slopes.counts_for(count, step).are_places()
        coefficients = np.zeros((3 + places.size, 1 + inputs + 2 * width))
        coefficients[3:, 0] = random.normal(0, 0.7, places.size) * places
        if step.crossed is not None:
            coefficients[-1, 0] = -1
        return cls(scales, layer(inputs), layer(inputs + width), units), coefficients

    @property
    def accuracy(self) -> float:
        return Networks.ACCURACY

    @property
    def is_learned(self) -> bool:
        return True

    @classmethod
    def stored_in(cls, arrays: Mapping[str, np.ndarray]) -> "Network | None":
        scales = fields(Scales, arrays, "scales.")
        return cls(Scales(**scales), **fields(cls, arrays)) if scales else None

    @property
    def mixes(self) -> Array:
        return self.units * self.scales.per_move

    def functions(self, inputs: jax.Array) -> jax.Array:
        straight, level = self._layers(inputs, inputs.dtype)
        return jnp.concatenate([straight, level[len(straight) :]])

    def outputs(self, coefficients: Array, inputs: jax.Array) -> jax.Array:
        """`coefficients @ functions`, with the hardware's quick products where it has any.

        Whatever a guide advises, the draws have the right mean. Their rounding is far less than
        the network's own error, since all but the `straight` functions are of the order of one.
        """
        if (kind := hardware().guide_type) is None or not len(self.first):
            return jnp.matmul(coefficients, self.functions(inputs))
        straight, level = self._layers(inputs, np.dtype(kind))
        rest = jnp.where(np.arange(len(level)) < _STRAIGHT, 0, coefficients)
        unit = jnp.abs(rest).max(axis=1, keepdims=True) + 1e-30
        whole = total(coefficients[:, :_STRAIGHT, None] * straight, 1)
        return whole + unit * _product(rest / unit, level, inputs.dtype)

    def _layers(self, inputs: jax.Array, kind: np.dtype) -> tuple[jax.Array, jax.Array]:
        """The functions that do not level off, and in this type all that the layers see."""
        rows = jnp.concatenate([jnp.ones_like(inputs[:1]), inputs])
        if not len(self.first):
            return rows, rows
        level = (rows * lax.rsqrt(1 + (rows / Networks.LEVEL_OFF) ** 2)).astype(kind)
        for weights in self.first, self.second:
            units = _activation(_product(weights, level, inputs.dtype))
            level = jnp.concatenate([level, units.astype(kind)])
        return rows[:_STRAIGHT], level

    def read(self, coefficients: Array, site: Site) -> Reading:
        batch, lens, k, x, reward, floor, _ = site
        seen = outlook(batch, lens, k, x, reward, floor)
        factors = len(seen.sizes)
        if (len(seen.inputs) + 2 * factors, factors) != (len(self.scales.low), self.units.shape[1]):
            raise ValueError(MISMATCH.format("it reads other factors or features"))
        inputs, sizes = materialise(lambda: self.scales.read(seen), k)
        rows = self.outputs(coefficients, inputs)
        value = rows[0] + self.scales.reward_beyond(seen)
        if lens.ending is not None:
            over = lens.ending.holds(scalars(x))
            value, rows = jnp.where(over, lens.ending.reward, value), jnp.where(over, 0, rows)

        def for_step() -> tuple[jax.Array | None, list[Variate]]:
            edges, vectors = lens.ending and lens.ending.edges, jnp.asarray(seen.gradients)
            counts = Slopes.sized(len(self.units), factors, own_normals(seen), 0, bool(edges))
            counts = counts._replace(counts=len(rows) - 3 - sum(counts))
            slopes = jnp.where(jnp.abs(rows[3:]) < 1e30, rows[3:], 0)
            terms = LearnedControls.of(counts, slopes, value, seen, sizes)
            controls: list[Variate] = [Counts(terms.counts)] if counts.counts else []
            if not factors:
                return None, controls
            controls += [
                Linear(vectors, terms.lines),
                Along(_mixed(self.mixes, vectors), terms.units, Networks.SHORTEST_UNIT),
                *([Bend(terms.bend)] if vectors.shape[1] > 1 else []),
                *([Each(terms.own)] if counts.own_lines else []),
            ]
            if edges:
                towards = edges.side[:, None, None] * vectors[edges.factor]
                controls.append(Along(towards, [edges.ramps(seen.moved, seen.sizes, terms.edge)]))
            return leading(vectors), controls

        return Reading(value, rows[1], rows[2], for_step)


def _product(weights: Array, rows: jax.Array, kind: np.dtype) -> jax.Array:
    """It reads and writes memory in the type of the rows, and gives this type."""
    return jnp.matmul(weights.astype(rows.dtype), rows).astype(kind)


def _mixed(mixes: Array, vectors: jax.Array) -> jax.Array:
    """An accelerator would write a product to memory, and read it back twice."""
    if hardware().is_cpu:
        return jnp.tensordot(mixes, vectors, 1)
    return total(mixes[:, :, None, None] * vectors, 1)


def _activation(x: Array) -> jax.Array:
    """`x` times a smooth step. That is a polynomial, at a third of a logistic function's cost."""
    t = jnp.clip(0.4 * x, -1, 1)
    return (0.5 + t * (15 / 16 + t * t * (3 / 16 * t * t - 10 / 16))) * x
