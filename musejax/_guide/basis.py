"""The functions of the state that a stage's regression combines."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

# By number of factors. The cost of a node is about proportional to it.
_KNOTS = (0, 20, 28, 40, 48, 48, 48)
_SAMPLE = 4096


class Basis(NamedTuple):
    """A constant, the standardised inputs, and multiquadrics around knots among the factors.

    Multiquadrics grow linearly, so the fit stays tame outside the training range.
    """

    centre: jax.Array  # (inputs,) the inputs are the factors, the reward and any features
    scale: jax.Array  # (inputs,) zero for an input that did not vary
    knots: jax.Array  # (factors, knots)
    width: jax.Array  # (knots,) squared

    @classmethod
    def around(cls, inputs: jax.Array, factors: int) -> "Basis":
        """The basis for training inputs (inputs, paths), whose first rows are factors."""
        shifted = inputs - inputs[:, :1]  # Exactly zero for a constant input.
        centre, spread = inputs[:, 0] + shifted.mean(axis=1), shifted.std(axis=1)
        varies = spread > 1e-5 * jnp.abs(centre) + 1e-18
        # Later factors matter less, so they count for less in distances.
        weight = jnp.where(
            jnp.arange(len(inputs)) < factors, TUNE["decay"] ** jnp.arange(len(inputs)), 1
        )
        scale = jnp.where(varies, weight / spread, 0)
        if factors == 0:
            return cls(centre, scale, jnp.zeros((0, 0)), jnp.zeros(0))
        points = ((inputs[:, :_SAMPLE] - centre[:, None]) * scale[:, None])[:factors]
        knots = _k_means(points, TUNE.get("knots") or _KNOTS[factors])
        apart = _squared_distances(knots, knots)
        nearest = jnp.where(apart > 1e-6, apart, 1).min(axis=1)
        return cls(centre, scale, knots, nearest * TUNE["width"])

    def _parts(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        scaled = (inputs - self.centre[:, None]) * self.scale[:, None]
        if self.width.size == 0:
            return scaled, scaled[:0]
        apart = _squared_distances(self.knots, scaled[: len(self.knots)])
        return scaled, jnp.sqrt(apart + self.width[:, None])

    def functions(self, inputs: jax.Array) -> jax.Array:
        """The basis functions (functions, lanes) at inputs (inputs, lanes)."""
        return jnp.concatenate([jnp.ones_like(inputs[:1]), *self._parts(inputs)])

    def combine(self, coefficients: jax.Array, inputs: jax.Array) -> jax.Array:
        """`coefficients @ self.functions(inputs)`, without the join, which is slow on CPU."""
        scaled, radial = self._parts(inputs)
        constant, linear, curved = jnp.split(coefficients, [1, 1 + len(scaled)], axis=1)
        if len(scaled) > 8:
            return constant + linear @ scaled + curved @ radial
        return (
            constant
            + sum(linear[:, i, None] * row for i, row in enumerate(scaled))
            + curved @ radial
        )


TUNE = dict(decay=0.7, width=1.0, ridge=1e-7)


def _squared_distances(knots: jax.Array, points: jax.Array) -> jax.Array:
    squares = [(knot[:, None] - point) ** 2 for knot, point in zip(knots, points, strict=True)]
    return sum(squares[1:], squares[0])


def _k_means(points: jax.Array, count: int) -> jax.Array:
    """Knots that follow the data, and reach further into its tails than a random choice would."""

    def improve(_: int, knots: jax.Array) -> jax.Array:
        apart = _squared_distances(knots, points)
        member = (apart.argmin(axis=0) == jnp.arange(count)[:, None]).astype(points.dtype)
        return (points @ member.T + knots) / (member.sum(axis=1) + 1)

    # Start from evenly spaced values of the first factor, rather than where the data is dense.
    lead = points[0]
    targets = jnp.linspace(0.8 * lead.min(), 0.8 * lead.max(), count)
    first = points[:, jnp.abs(lead - targets[:, None]).argmin(axis=1)]
    if len(points) > 1:
        first = jnp.where(
            jnp.arange(count) % 4 == 0, first, points[:, jnp.arange(count) % lead.size]
        )
    return lax.fori_loop(0, 8, improve, first)
