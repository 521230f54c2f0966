"""Importance sampling: some of the draws' own paths drift, and every path is weighted for it.

A path picks one drift from a mixture, and adds it to each step's normals along the leading
direction. Its weight is the true density over the whole mixture's, which depends on the path
through two sums alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from musejax._base.checks import Array
from musejax._base.pytree import Number
from musejax._engine.fusion import choice
from musejax._engine.shapes import Floats, Words
from musejax._estimator.controls import Move

PARTS = 2**16  # Shares are whole numbers of these, so they are exactly the chances drawn with.


class Trail(NamedTuple):
    """What a path's weight depends on."""

    along: Float[Array, "lanes"]  # the sum of its normals along the leading direction
    steps: Float[Array, "lanes"]  # how many there were

    def after(self, move: Move, moves: Number = True) -> "Trail":
        return Trail(
            along=self.along + jnp.where(moves, move.along, 0),
            steps=self.steps + jnp.where(moves, move.exists, 0),
        )

    def log_ratio(self, drift: Array) -> Array:
        """Of the path's density with this drift to that without."""
        return drift * (self.along - drift * self.steps / 2)


class Mixture(NamedTuple):
    """The drifts that paths pick from. The first is zero, which bounds the weights."""

    drifts: Float[Array, "drifts"]
    shares: Float[Array, "drifts"]
    anchor: Float[Array, ""]  # A draw is `weight * value + (1 - weight) * anchor`, for any number.
    controlled: Bool[Array, ""]  # whether the draws subtract their controls

    def stopped(self) -> "Mixture":
        """The same shapes, with no path drifting."""
        shares = np.eye(1, len(self.drifts))[0]
        return Mixture(self.drifts, shares, np.zeros(()), np.asarray(True))

    @property
    def any_drifts(self) -> Array:
        return self.shares[0] < 1

    def pick(self, bits: Words, on: Number) -> Floats:
        """Each lane's drift, from a uniform word."""

        def picked() -> Floats:
            uniform = (bits >> 16).astype(float) / PARTS
            passed = uniform >= jnp.cumsum(self.shares)[:-1, None]
            return jnp.asarray(self.drifts)[passed.sum(axis=0)]

        return choice(on, picked, lambda: jnp.zeros(bits.shape))

    def weight(self, trail: Trail) -> Floats:
        """The likelihood ratio: the true density of a path over the mixture's."""
        logs = trail.log_ratio(jnp.asarray(self.drifts)[:, None]) + jnp.log(self.shares)[:, None]
        return 1 / jnp.exp(logs).sum(axis=0)
