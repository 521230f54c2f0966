"""Ridge regression on basis functions, and on their products with controls.

It runs on the host: it is small beside the draws, needs float64 for its Gram matrices, and would
take longer to compile than it takes to run.
"""

from typing import Any, NamedTuple

import numpy as np

# Ridge penalties. The continuation value must be sharp; the rest must above all be tame.
FINE, COARSE = 1e-7, 1e-4
_ITERATIONS = 4


class Design(NamedTuple):
    """Rows that are orthogonal over the paths, and span what the raw rows span."""

    rows: np.ndarray  # (rows, paths)
    rotation: np.ndarray  # (rows, rows): `rows = rotation @ raw rows`
    sizes: np.ndarray  # (rows,) mean squares

    @classmethod
    def of(cls, raw: np.ndarray) -> "Design":
        sizes, vectors = np.linalg.eigh(_gram(raw))
        return cls(vectors.T.astype(raw.dtype) @ raw, vectors.T, np.maximum(sizes, 0))

    def fit(self, target: np.ndarray, ridge: float) -> np.ndarray:
        """Coefficients of the raw rows for one target (paths,)."""
        return self.rows @ target / target.size / (self.sizes + ridge) @ self.rotation

    def leverage(self, ridge: float) -> np.ndarray:
        """The root of each path's leverage, scaled to a mean square of 1."""
        leverage = (1 / (self.sizes + ridge)).astype(self.rows.dtype) @ self.rows**2
        return np.sqrt(leverage / leverage.mean())


def fit_slopes(
    basis: Design, terms: np.ndarray, target: np.ndarray, weights: Any = 1
) -> np.ndarray:
    """Coefficients `c` (terms, functions) that fit `target` by `sum((c @ functions) * terms)`.

    The terms are controls, whose covariance hardly depends on the state. So once both factors are
    orthogonal the normal equations are nearly diagonal, and a few steps of conjugate gradients
    solve them without forming the large design matrix. `weights` give the terms their true law.
    """
    from scipy.sparse.linalg import LinearOperator, cg  # Too slow to import for every run.

    mixed, dtype, size = Design.of(terms), target.dtype, np.abs(target).max() + 1e-30
    diagonal = np.outer(mixed.sizes, basis.sizes)
    ridge = COARSE * (mixed.sizes[:, None] + 0.01)
    unit = 1 / np.sqrt(diagonal + ridge)

    def correlate(values: np.ndarray) -> np.ndarray:
        return (mixed.rows * (values * weights)) @ basis.rows.T / target.size

    def normal_matrix(flat: np.ndarray) -> np.ndarray:
        c = unit * flat.reshape(unit.shape)
        fitted = np.einsum("jp,jp->p", c.astype(dtype) @ basis.rows, mixed.rows)
        return (unit * (correlate(fitted) + ridge * c)).ravel()

    matrix = LinearOperator((unit.size, unit.size), normal_matrix, dtype=float)
    right = unit * correlate(target / size)
    flat, _ = cg(matrix, right.ravel(), rtol=1e-3, maxiter=_ITERATIONS)
    return mixed.rotation.T @ (size * unit * flat.reshape(unit.shape)) @ basis.rotation


def fit_weighted(
    basis: Design, target: np.ndarray, weights: np.ndarray, ridge: float
) -> np.ndarray:
    """Coefficients of the raw rows by weighted least squares."""
    root = np.sqrt(weights / weights.mean())
    rows = basis.rows * root
    # Orthogonal rows stay far from dependent under mild weights, so their own precision will do.
    gram = rows @ rows.T / target.size + ridge * np.eye(len(rows))
    return np.linalg.solve(gram, rows @ (target * root) / target.size) @ basis.rotation


def _gram(rows: np.ndarray) -> np.ndarray:
    """In float64, since a smooth basis is singular in float32; in pieces that fit a cache."""
    pieces = (rows[:, i : i + 2048].astype(float) for i in range(0, rows.shape[1], 2048))
    return sum((piece @ piece.T for piece in pieces), np.zeros(())) / rows.shape[1]
