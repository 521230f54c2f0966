"""Functions of a step's normals whose mean, given the state, is exactly zero.

Along any direction that the state alone decides, the normals have a standard normal projection.
So any function of it with a known mean makes a control, with any multiple that the state decides.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._engine.fusion import materialise
from musejax._engine.lanewise import total

# A vector whose squared length is under this has no direction: its terms could underflow.
SHORTEST = 1e-24
_FEW_NORMALS = 16
_RAMP = 0.07  # about half the width of a step


class Move(NamedTuple):
    """One step's noise, drifted along the leading direction, and what is read off it."""

    noise: Any
    along: Any  # the projection on the leading direction
    drifted: Any  # 1, or 0 in the lanes that have no direction
    shifts: Any  # (factors, lanes): how far each factor moves, to first order
    # A sum of exponentials, such as a basket, bends by about this off its leading direction. Its
    # mean is zero whatever `along` is.
    bend: Any
    # The normals themselves, if they are few and the factors leave some out. A calm leader can hide
    # a wild asset, and a normal that decides on a jump has no gradient.
    normals: Any
    crossed: Any = None  # the `surprise` of the contract's edges, if it has any


def move(gradients: jax.Array, k: jax.Array, noise: jax.Array, drift: jax.Array) -> Move:
    """`gradients` as in `Outlook`. Key noise has none, and so no drift or controls."""
    none = 0 * drift
    if not len(gradients):
        return Move(noise, none, none, shifts=gradients[:, 0], bend=none, normals=gradients[:, 0])
    z = noise.reshape(-1, noise.shape[-1])
    if len(z) == 1:
        return Move(noise + drift, z[0] + drift, 1 + none, z + drift, bend=none, normals=z[:0])

    def leading() -> jax.Array:
        # The first factor may be a reward that is flat out of the money.
        first, second = gradients[0], gradients[min(len(gradients) - 1, 1)]
        vector = jnp.where(total(first * first) > SHORTEST, first, second)
        return vector * inverse_length(total(vector * vector))

    def read() -> Move:
        moved = z + drift * direction
        along, exists = total(direction * moved), total(direction * direction) > 0.5
        bend = total(direction * (moved * moved - 1 - direction**2 * (along * along - 1)))
        shifts = total(gradients * moved, 1)
        normals = moved if len(gradients) < len(z) <= _FEW_NORMALS else moved[:0]
        return Move(
            moved.reshape(noise.shape), along, exists.astype(z.dtype), shifts, bend, normals
        )

    direction = materialise(leading, k)
    return materialise(read, k)


def inverse_length(square: jax.Array) -> jax.Array:
    """Zero where there is no direction. A CPU's `rsqrt` is approximate, and would be a bias."""
    exists = (square > SHORTEST) & (square < 1e36)
    return exists / jnp.sqrt(jnp.where(exists, square, 1))


def kink(w: Any, at: float) -> Any:
    """`|w - at|` less its mean under the standard normal law."""
    mean = math.sqrt(2 / math.pi) * math.exp(-at * at / 2) + at * math.erf(at / math.sqrt(2))
    return abs(w - at) - mean


def moving_kink(w: jax.Array, at: jax.Array) -> jax.Array:
    """The same for kinks that depend on the state, less the part that is linear in `w`."""
    slope = lax.erf(at * 0.5**0.5)
    return jnp.abs(w - at) + slope * (w - at) - math.sqrt(2 / math.pi) * jnp.exp(-at * at / 2)


def moving_step(w: jax.Array, at: jax.Array, ramp: float = _RAMP) -> jax.Array:
    """A step from -1 to 1, as at a barrier, less its mean. Its place is learned from its slope."""
    return lax.erf((w - at) / (ramp * 2**0.5)) + lax.erf(at / (2 + 2 * ramp**2) ** 0.5)
