"""Functions of a step's normals whose mean, given the state, is exactly zero.

The normals are projected on the directions in which they move the problem's factors. The
directions depend on the state alone and are orthonormal, so the projections are independent
standard normals, and any function of them with a known mean makes a control.
"""

import math
from typing import Any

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


def orthonormalise(vectors: list[jax.Array], images: list[Any]) -> tuple[list[Any], list[Any]]:
    """Gram and Schmidt's recombination of `vectors`, applied to their `images` under a linear map.

    Also returns one over each pivot, or zero in the lanes where a vector adds no new direction;
    its result is zero there too.
    """
    overlaps: list[list[jax.Array]] = []
    results: list[Any] = []
    scales: list[jax.Array] = []
    for vector, image in zip(vectors, images, strict=True):
        mine: list[jax.Array] = []
        whole = left = total(vector * vector)
        for j, scale in enumerate(scales):
            shared = sum(a * b for a, b in zip(mine, overlaps[j], strict=True))
            mine.append((total(vector * vectors[j]) - shared) * scale)
            left, image = left - mine[j] ** 2, image - mine[j] * results[j]
        # What is left of a nearly dependent vector is mostly rounding error.
        scales.append(jnp.where(left > 1e-2 * whole + 1e-30, 1 / jnp.sqrt(left), 0))
        overlaps.append(mine)
        results.append(image * scales[-1])
    return results, scales


def project(batch: Batch, k: jax.Array, x: PyTree, noise: jax.Array) -> list[jax.Array]:
    """All that `controls` needs from a step: projections, their variances, and a bend."""
    if batch.problem.noise is None:
        return []
    z = noise.reshape(-1, noise.shape[-1])
    if len(z) == 1:
        return [z[0]]
    vectors = gradients(batch, k, x)
    along, scales = orthonormalise(vectors, [total(vector * z) for vector in vectors])
    # A sum of exponentials, such as a basket, bends by about this off its main direction.
    bend = total(vectors[0] * (z * z - 1)) * scales[0]
    return [*along, *((scale > 0).astype(z.dtype) for scale in scales), bend]


def controls(projected: list[Any]) -> list[Any]:
    """The zero-mean terms. Kinks follow a payoff's kink without the wild tails of high powers."""
    count = len(projected) // 2
    if len(projected) == 0:
        return []
    if len(projected) == 1:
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


def _kink(w: Any, at: float) -> Any:
    """`|w - at|` minus its mean under the standard normal law."""
    mean = math.sqrt(2 / math.pi) * math.exp(-at * at / 2) + at * math.erf(at / math.sqrt(2))
    return abs(w - at) - mean
