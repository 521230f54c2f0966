"""Functions of a step's normals whose mean, given the state, is exactly zero.

The normals are projected on the directions in which they move the problem's factors. The
directions depend on the state alone and are orthonormal, so the projections are independent
standard normals, and any function of them with a known mean makes a control.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.pytree import PyTree
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import lanewise, total
from musejax._methods.guided.guide.summary import factors_of

_MOST_DIRECTIONS = 4


def gradients(batch: Batch, k: jax.Array, x: PyTree) -> list[jax.Array]:
    """How the normals (normals, lanes) of the step to stage k move each leading factor."""
    noise, lanes = batch.problem.noise, jax.tree.leaves(x)[0].shape[-1]
    assert noise is not None
    most = min(noise.size, _MOST_DIRECTIONS)

    def of_one_path(x: PyTree) -> list[jax.Array]:
        def moved(z: jax.Array) -> jax.Array:
            return factors_of(batch, k, batch.step_one(k, x, z))[:most]

        factors, pull_back = jax.vjp(moved, jnp.zeros(noise.shape))
        return [pull_back(row)[0].ravel() for row in np.eye(factors.size, dtype=factors.dtype)]

    def finite() -> list[jax.Array]:
        return [jnp.where(jnp.abs(row) < 1e15, row, 0) for row in lanewise(of_one_path, x)]

    try:
        return materialise(finite, k)
    except (ValueError, TypeError, NotImplementedError):
        # A step that JAX cannot differentiate, such as one with a while loop: use the first axes.
        axes = jnp.eye(most, noise.size)
        return [jnp.broadcast_to(axis[:, None], (noise.size, lanes)) for axis in axes]


def orthonormalise(vectors: list[jax.Array], k: jax.Array) -> list[jax.Array]:
    """Gram and Schmidt's directions, each of length 1, or 0 where its vector adds none.

    The vectors themselves are orthogonalised. Working from their products would be cheaper, but
    would square their conditioning, and an overlap of directions is a bias of the controls.
    """
    found: list[jax.Array] = []

    def rest(vector: jax.Array) -> jax.Array:
        return vector - sum(total(vector * direction) * direction for direction in found)

    def unit(left: jax.Array, whole: jax.Array) -> jax.Array:
        square = total(left * left)
        is_new = square > 1e-2 * total(whole * whole) + 1e-30
        return left * jnp.where(is_new, 1 / jnp.sqrt(square), 0)

    # Each step is written to memory. Fused, XLA would repeat all earlier ones for every entry.
    for vector in vectors:
        left = vector
        # Each earlier direction can magnify rounding tenfold. A second pass takes that out.
        for _ in range(min(len(found), 2)):
            left = materialise(functools.partial(rest, left), k)
        found.append(materialise(functools.partial(unit, left, vector), k))
    return found


class Move(NamedTuple):
    """One step's noise, drifted along the leading direction, and what is read off it."""

    noise: jax.Array
    projected: list[jax.Array]  # for `controls`: projections, their variances, and a bend
    along: Any  # the projection on the leading direction
    drifted: Any  # 1, or 0 in the lanes that have no direction


def move(batch: Batch, k: jax.Array, x: PyTree, noise: jax.Array, drift: jax.Array) -> Move:
    """The step from `x` to stage k. Key noise has no directions, and so no drift or controls."""
    if batch.problem.noise is None:
        return Move(noise, projected=[], along=0 * drift, drifted=0 * drift)
    z = noise.reshape(-1, noise.shape[-1])
    if len(z) == 1:
        return Move(noise + drift, [z[0] + drift], along=z[0] + drift, drifted=1 + 0 * drift)
    vectors = gradients(batch, k, x)
    directions = orthonormalise(vectors, k)

    def read() -> Move:
        exists = [(total(one * one) > 0.5).astype(z.dtype) for one in directions]

        def leading(each: list[jax.Array]) -> jax.Array:
            # The first factor may be a reward that is flat out of the money.
            return each[0] + (1 - exists[0]) * each[1] if len(each) > 1 else each[0]

        moved = z + drift * leading(directions)
        along = [total(one * moved) for one in directions]
        # A sum of exponentials, such as a basket, bends by about this off its main direction.
        bend = total(directions[0] * (moved * moved - 1))
        projected = [*along, *exists, bend]
        return Move(moved.reshape(noise.shape), projected, leading(along), leading(exists))

    return materialise(read, k)


def controls(projected: list[Any]) -> list[Any]:
    """The zero-mean terms that a regression gives slopes to."""
    count = len(projected) // 2
    terms = leading_controls(projected, kinks=(-1, 0, 1))
    if len(projected) <= 1:
        return terms
    along, exists, bend = projected[:count], projected[count:-1], projected[-1]
    w = along[0]
    terms += [bend, bend * w]
    for j in range(1, count):
        terms += [along[j], along[j] * along[j] - exists[j], along[j] * w]
    if count > 1:
        across = (along[1] - w) * math.sqrt(0.5)
        terms += [_kink(across, at) * exists[0] * exists[1] for at in (0, 1)]
    return terms


def leading_controls(projected: list[Any], kinks: Iterable[float]) -> list[Any]:
    """Those of the first direction. Kinks follow a payoff's without the wild tails of powers."""
    if not projected:
        return []
    w, exists = projected[0], projected[len(projected) // 2] if len(projected) > 1 else 1
    return [w, w * w - exists, *(_kink(w, at) * exists for at in kinks)]


def _kink(w: Any, at: float) -> Any:
    """`|w - at|` minus its mean under the standard normal law."""
    mean = math.sqrt(2 / math.pi) * math.exp(-at * at / 2) + at * math.erf(at / math.sqrt(2))
    return abs(w - at) - mean
