"""How a guide's doubt at a node becomes its wish for an audit there."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.checks import Array
from musejax._engine.packed import Packed
from musejax._guides.tuning import Shrinking, Stakes


class AuditPlan(NamedTuple):
    """`r`, `rate`, `far` and `budget` go by the audits above a path. Last entries hold beyond."""

    children: Array  # these three as in `Schedule`
    r: Array
    rate: Array  # a node's chance of an audit, for each unit of its stake
    budget: Array
    far: Array  # the stake that a node keeps however far it is from the boundary
    error: Array  # (stages,) of the value near the boundary, where the pilot saw one
    trust_own: Array  # () whether the user's continuation is the better estimate
    # () the share of a child's noise that is left between two ways, which have the same numbers
    kept: Array | None = None


class Probe(NamedTuple):
    """What the pilot wants to know of a node that was picked."""

    rival: Array  # the best option but the one taken
    side: Array  # as in `Node.sides`
    worth: Array  # of the one taken
    # What the rival gains over it, by the guide's values and by the user's.
    fitted: Array
    own: Array
    leverage: Array
    spread: Array


class PathNotes(NamedTuple):
    """Sums over a path's nodes that may lose, by their weights, and its picked node."""

    stake: Array
    choices: Array  # each counted by its leverage squared
    probe: Packed[Probe]

    @classmethod
    def blank(cls, lanes: int) -> "PathNotes":
        zeros, none = jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32)
        return cls(zeros, zeros, Packed.of(Probe(none, none, *[zeros] * 5)))


class Doubt(NamedTuple):
    """How sure the guide is of a node's decision."""

    uncertainty: jax.Array  # how far an audit's mean may fall from the guide's value
    stake: jax.Array  # about the root mean square of an audit's finding
    odds: jax.Array  # that a loss which an audit finds here is real, and not its noise

    @classmethod
    def of(
        cls, margin: jax.Array, error: jax.Array, noise: jax.Array, contested: jax.Array
    ) -> "Doubt":
        """From what the option gains over its rival, the guide's error, and an audit's noise."""
        uncertainty = jnp.maximum(error, noise) + 0.4 * jnp.minimum(error, noise)  # about hypot

        def near(scale: jax.Array) -> jax.Array:
            # It falls slowly enough for errors with fat tails.
            distance = jnp.clip(margin / (Stakes.BAND * scale), 0, 1e6)
            return lax.rsqrt(1 + distance**2) ** 3 * (contested | (margin < 0))

        odds = jnp.where(margin < -uncertainty, 1, error / uncertainty * near(error))
        kept = jnp.minimum(Stakes.NOISE_KEPT + Stakes.ODDS_GAIN * odds, 1)
        stake = (kept * noise + error) * near(uncertainty)
        return cls(uncertainty, jnp.where(stake >= 0, stake, 0), odds)

    @property
    def caution(self) -> jax.Array:
        per = Shrinking.PER_LOG_ODDS
        # A float's bits are its logarithm to within 0.06, at a small part of `log`'s cost.
        bits = lax.bitcast_convert_type((per * self.odds).astype(jnp.float32), jnp.int32)
        logarithm = math.log(2) * (bits.astype(float) * 2.0**-23 - 127)
        return jnp.clip(-per * logarithm, 0, Shrinking.MOST)
