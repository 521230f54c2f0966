"""Correlated normals from independent ones, in O(d) wherever the structure allows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.arrays import checked, detached, namespace, nan_unless, product
from musejax._base.checks import Array
from musejax._base.pytree import Number, Record, Stage, is_traced

# A matrix computed in float32 misses symmetry, its unit diagonal and its rank by about this much.
_ROUNDING = 1e-6


class Independent(Record):
    """No correlation. Subclasses multiply by the symmetric square root `R` of theirs."""

    def correlate(self, z: Any) -> Any:
        """`R z` along the last axis."""
        return z

    def decorrelate(self, z: jax.Array) -> tuple[jax.Array, Number]:
        """`R⁻¹ z`, and the diagonal of the inverse correlation matrix."""
        return z, 1.0

    def score(self, z: jax.Array, scale: Array, more_mean: Array, more_scale: Array) -> jax.Array:
        """By asset, the first-order gain in the log-density of `scale * correlate(z)`."""
        gain = self.decorrelate(z)[0] * (more_mean + more_scale * self.correlate(z)) - more_scale
        return gain / jnp.where(scale == 0, jnp.inf, scale)  # A piece of no length gains nothing.

    def is_singular(self) -> bool:
        return False

    def no_density(self, scales: Array, k: Stage) -> str | None:
        """Why `scales[k - 1] * correlate(z)` has no density, as far as tracers let that be seen."""
        if not is_traced((scales, k)) and (np.asarray(scales)[k - 1 : k] == 0).any():
            return "vol is zero in the first step, which leaves no density to differentiate"
        if self.is_singular():
            return "corr is singular, which leaves the first step no density to differentiate"
        return None


class Equal(Independent):
    """One correlation for all pairs: `R` scales the mean of `z` and the rest separately."""

    common: Array
    rest: Array

    def correlate(self, z: Any) -> Any:
        return z * self.rest + z.mean(-1, keepdims=True) * (self.common - self.rest)

    def decorrelate(self, z: jax.Array) -> tuple[jax.Array, Number]:
        share = 1 / z.shape[-1]
        inverse = Equal(1 / self.common, 1 / self.rest)
        return inverse.correlate(z), share / self.common**2 + (1 - share) / self.rest**2

    def is_singular(self) -> bool:
        return not is_traced(self) and min(float(self.common), float(self.rest)) ** 2 < _ROUNDING


class Full(Independent):
    """Any positive semidefinite matrix."""

    root: Array

    def correlate(self, z: Any) -> Any:
        return product(z, self.root)

    def decorrelate(self, z: jax.Array) -> tuple[jax.Array, Number]:
        inverse = namespace(self.root).linalg.inv(self.root)
        return self._replace(root=inverse).correlate(z), (inverse**2).sum(0)

    def is_singular(self) -> bool:
        return not is_traced(self) and bool(np.linalg.eigvalsh(self.root)[0] ** 2 < _ROUNDING)


class Pairs(NamedTuple):
    """The entries of a symmetric matrix of assets that are wanted: all, or the diagonal."""

    assets: int
    is_whole: bool

    @property
    def indices(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(self.assets) if self.is_whole else np.diag_indices(self.assets)

    def products(self, x: Array) -> Array:
        first, second = self.indices
        return x[first] * x[second] if self.is_whole else x * x

    def diagonal(self, x: Array, elsewhere: Number = 0) -> Array:
        first, second = self.indices
        return jnp.where(first == second, x[first], elsewhere) if self.is_whole else x

    def precisions(self, mixer: Independent) -> Number:
        """Of the inverse correlation matrix."""
        if not self.is_whole:
            return mixer.decorrelate(jnp.zeros(self.assets))[1]
        inverse_root = mixer.decorrelate(jnp.eye(self.assets))[0]
        return mixer.decorrelate(inverse_root)[0][self.indices]

    def from_logs(self, x: Array, slopes: Array, covariances: Array) -> tuple[Array, Array]:
        """A `Process.score`, from the normal score in the spots' logarithms, and its covariance."""
        bends = self.products(slopes) - covariances - self.diagonal(slopes)
        return slopes / x, bends / self.products(x)


def correlation(corr: Array | None, assets: int) -> Independent:
    """Check `corr`, which is None, one number or a matrix. A traced one that is wrong gives NaN."""
    if corr is None:
        return Independent()
    corr = checked(
        "corr", corr, lambda c: abs(c) <= 1 + _ROUNDING, "pass correlations from -1 to 1"
    )
    if corr.ndim == 2:
        return _full(corr)
    if assets == 1:
        return Independent()
    corr = checked(
        "corr",
        corr,
        lambda c: 1 + (assets - 1) * c >= -_ROUNDING,
        f"{assets} assets cannot share that, pass at least {-1 / (assets - 1):.6g}",
    )
    return Equal(common=_root(1 + (assets - 1) * corr, _ROUNDING), rest=_root(1 - corr, _ROUNDING))


def _full(corr: Array) -> Full:
    xp = namespace(corr)
    fixed = detached(corr)
    is_symmetric = xp.abs(fixed - fixed.T).max() <= _ROUNDING
    has_unit_diagonal = abs(xp.diag(fixed) - 1).max() <= _ROUNDING
    if is_traced(corr):
        corr = nan_unless(is_symmetric & has_unit_diagonal, corr)
    elif not is_symmetric:
        raise ValueError("corr is not symmetric: pass a matrix equal to its transpose")
    elif not has_unit_diagonal:
        raise ValueError("corr has a diagonal other than 1: pass correlations, not covariances")
    values, vectors = xp.linalg.eigh((corr + corr.T) / 2)
    slack = _ROUNDING * values[-1]
    if xp is np and values[0] < -slack:
        raise ValueError(
            f"corr is not positive semidefinite (an eigenvalue is {values[0]:.3g}): "
            "pass a valid correlation matrix, such as the nearest one"
        )
    with jax.default_matmul_precision("highest"):
        return Full((vectors * _root(values, slack)) @ vectors.T)


def _root(eigenvalues: Array, slack: Number) -> Array:
    """Square roots, where a value below zero by no more than rounding is zero."""
    xp = namespace(eigenvalues)
    rounded = (eigenvalues < 0) & (eigenvalues >= -slack)
    return xp.asarray(xp.sqrt(xp.where(rounded, 0.0, eigenvalues)))
