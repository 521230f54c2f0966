"""Least squares of a target on basis functions, and on their products with controls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._guide.basis import TUNE

_ITERATIONS = 6


class Design(NamedTuple):
    """Rows made orthonormal over the paths, up to a ridge penalty."""

    rows: jax.Array  # (rows, paths)
    transform: jax.Array  # (rows, rows): `rows = transform @ raw rows`
    penalty: jax.Array  # (rows, rows): the ridge penalty in these coordinates

    @classmethod
    def of(cls, raw: jax.Array, ridge: float, passes: int = 2) -> "Design":
        """One pass is not enough for a smooth basis: its Gram matrix is singular in float32."""
        eye = jnp.eye(len(raw))
        floor = 2e-6 * eye

        def whiten(_: int, design: Design) -> Design:
            gram = design.rows @ design.rows.T / raw.shape[1] + design.penalty
            values, vectors = jnp.linalg.eigh(gram + floor * jnp.trace(gram))
            inverse_root = (vectors / jnp.sqrt(jnp.abs(values))).T
            transform = inverse_root @ design.transform
            return Design(transform @ raw, transform, ridge * transform @ transform.T)

        return lax.fori_loop(0, passes, whiten, cls(raw, eye, ridge * eye))

    def fit(self, target: jax.Array) -> jax.Array:
        """Coefficients of the raw rows for one target (paths,)."""
        return self.rows @ target / target.size @ self.transform


def regress(basis: Design, terms: jax.Array, target: jax.Array) -> jax.Array:
    """Coefficients `c` (terms, functions) that fit `target` by `sum((c @ functions) * terms)`.

    The first term is 1 and the others are controls. Given the state they are uncorrelated with
    it, so once both factors are orthonormal the normal equations are nearly the identity, and a
    few steps of conjugate gradients solve them without forming the large design matrix.
    """
    mixed = Design.of(terms, 1e-5, passes=1)

    def correlate(values: jax.Array) -> jax.Array:
        return (mixed.rows * values) @ basis.rows.T / target.size

    def normal_matrix(c: jax.Array) -> jax.Array:
        return correlate(((c @ basis.rows) * mixed.rows).sum(axis=0)) + c @ basis.penalty

    offset = target.mean()
    right = correlate(target - offset)
    size = jnp.abs(right).max() + 1e-30
    c, _ = jax.scipy.sparse.linalg.cg(
        normal_matrix, right / size, tol=1e-6, maxiter=TUNE.get("its", _ITERATIONS)
    )
    return (mixed.transform.T @ (c * size) @ basis.transform).at[0, 0].add(offset)
