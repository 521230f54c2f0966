"""Functions of a step's normals whose mean, given the state, is exactly zero.

The normals are projected on the directions in which they move the problem's factors. The
directions depend on the state alone and are orthonormal, so the projections are independent
standard normals, and any function of them with a known mean makes a control.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from musejax._engine.batch import Batch
from musejax._engine.fusion import total
from musejax._guide.summary import factors_of
from musejax._pytree import PyTree

_MOST_DIRECTIONS = 4


def directions(batch: Batch, k: Any, x: PyTree) -> list[jax.Array]:
    """Orthonormal directions (normals, lanes) for the step to stage k.

    A direction that does not exist in some lane, as where a factor is flat, is zero there.
    """
    noise = batch.problem.noise
    lanes = jax.tree.leaves(x)[0].shape[-1]
    if noise is None:
        return []
    if noise.size == 1:
        return [jnp.ones((1, lanes))]

    def gradients(x: PyTree) -> list[jax.Array]:
        def moved(z: jax.Array) -> jax.Array:
            return factors_of(batch, k, batch.step_one(k, x, z))[
                : min(noise.size, _MOST_DIRECTIONS)
            ]

        factors, pull_back = jax.vjp(moved, jnp.zeros(noise.shape))
        return [pull_back(row)[0].ravel() for row in jnp.eye(factors.size)]

    try:
        raw = jax.vmap(gradients, -1, -1)(x)
    except (ValueError, TypeError, NotImplementedError):
        # A step that JAX cannot differentiate, such as one with a while loop: use the first axes.
        axes = jnp.eye(min(noise.size, _MOST_DIRECTIONS), noise.size)
        return [jnp.broadcast_to(axis[:, None], (noise.size, lanes)) for axis in axes]

    found: list[jax.Array] = []
    for vector in raw:
        before = total(vector * vector)
        for unit in found:
            vector = vector - unit * total(unit * vector)
        length = total(vector * vector)
        # What is left of a nearly dependent gradient is rounding error, and not orthogonal.
        usable = (length > 1e-3 * before) & (length > 1e-30) & (before < 1e30)
        found.append(jnp.where(usable, vector * jax.lax.rsqrt(length), 0))
    return found


def project(units: list[jax.Array], noise: jax.Array) -> jax.Array:
    """All that `controls` needs from a step: rows of projections, their variances, and a bend."""
    if not units:
        return jnp.zeros((0, noise.shape[-1]))
    z = noise.reshape(-1, noise.shape[-1])
    if z.shape[0] == 1:
        return z
    along = [total(unit * z) for unit in units]
    exists = [(total(unit * unit) > 0.5).astype(z.dtype) for unit in units]
    # A sum of exponentials, such as a basket, bends by about this off its main direction.
    bend = total(units[0] * (z * z - 1))
    return jnp.stack([*along, *exists, bend])


def controls(projected: jax.Array) -> list[jax.Array]:
    """The zero-mean terms. Kinks follow a payoff's kink without the wild tails of high powers."""
    count = projected.shape[0] // 2
    if projected.shape[0] == 0:
        return []
    if projected.shape[0] == 1:
        w = projected[0]
        return [w, w * w - 1, _kink(w, -1), _kink(w, 0), _kink(w, 1)]
    along, exists, bend = projected[:count], projected[count:-1], projected[-1]
    w = along[0]
    terms = [w, w * w - exists[0], *(_kink(w, at) * exists[0] for at in (-1, 0, 1))]
    terms += [bend, bend * w]
    for j in range(1, count):
        terms += [along[j], along[j] * along[j] - exists[j], along[j] * w]
    if count > 1:
        across = (along[1] - w) * math.sqrt(0.5)
        terms += [_kink(across, at) * exists[0] * exists[1] for at in (0, 1)]
    return terms


def _kink(w: jax.Array, at: float) -> jax.Array:
    """`|w - at|` minus its mean under the standard normal law."""
    mean = math.sqrt(2 / math.pi) * math.exp(-at * at / 2) + at * math.erf(at / math.sqrt(2))
    return jnp.abs(w - at) - mean
