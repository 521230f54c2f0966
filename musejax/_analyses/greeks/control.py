"""A polynomial in the first step's noise, subtracted from the draws before they are weighted.

A weight W has a large variance when the first step is short, and multiplies all of a draw Y. So
the draw of a Greek is `W (Y - g) + E[W g]`, for a polynomial g that is close to Y. The last term is
exact, and g is fitted to other draws, so the mean is `E[W Y]` whatever g is.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._contracts.contract import Contract
from musejax._engine.batch import Batch
from musejax._engine.lanewise import lanewise
from musejax._guides.inputs import factors_of
from musejax._models.model import Process

_MOST_DIRECTIONS = 6


class Frame(NamedTuple):
    """Orthonormal directions in the noise. Projections w on them are independent normals."""

    directions: Array  # (directions, normals), the one that matters most first
    slopes: Array  # (weights, directions): E[W w_i]
    bends: Array  # (weights, directions, directions): E[W (w_i w_j - δ_ij)]


class ControlVariate(NamedTuple):
    directions: Array  # of the frame that it was fitted in
    coefficients: Array  # of `_terms`
    weighted_means: Array  # E[W g], for each weight

    @classmethod
    def fitted(cls, frame: Frame, along: Array, values: Array) -> "ControlVariate":
        """By least squares on draws and their projections (directions, n)."""
        xp = namespace(along)
        # The weights are largest in the tails, so the fit should be good there.
        emphasis = xp.hypot(1, (along := along.astype(float))[0])
        terms = _terms(along) * emphasis
        gram, target = xp.einsum("in,jn", terms, terms), xp.einsum("in,n", terms, values * emphasis)
        coefficients = xp.linalg.lstsq(gram, target, rcond=None)[0]
        # A weight is quadratic with mean zero: orthogonal to the constant and the higher terms.
        pairs = [frame.bends[:, i, j] for i, j in _pairs(len(along))]
        means = xp.array([*frame.slopes.T, *pairs], float)
        means = xp.einsum("i,iw", coefficients[1 : 1 + len(means)], means)
        return cls(frame.directions, coefficients, means)

    @classmethod
    def none(cls, frame: Frame) -> "ControlVariate":
        terms = len(_terms(np.zeros((len(frame.directions), 1))))
        return cls(frame.directions, np.zeros(terms), np.zeros(len(frame.slopes)))

    def along(self, z: Array) -> Array:
        """The projections (directions, n) of noise (*shape, n)."""
        return self.directions @ z.reshape(-1, z.shape[-1])

    def surprise(self, along: Array) -> Array:
        """g less its mean, which is the first coefficient."""
        return self.coefficients[1:] @ _terms(along)[1:]

    def weighed(
        self, option: Contract, clock: Process | None, z: jax.Array, values: Array
    ) -> jax.Array:
        """Draws (weights, n) of the Greeks, from those of the value and their first noise."""

        def both(z: jax.Array) -> tuple[jax.Array, Array]:
            scores = lanewise(functools.partial(weights, option, clock=clock), z)
            return scores, self.surprise(self.along(z))

        scores, surprise = both(z)
        rows = scores * (values - surprise - self.coefficients[0])
        if clock is not None:
            rate = clock.discounts[-1] / option._rules.process.discounts[-1]
            rows = rows.at[-1].add(rate * (values - surprise))
        if option._has_density:
            return rows + self.weighted_means[:, None]
        # The weights are quadratic in the first normal only. Quadrature in that one is exact.
        nodes, masses = np.polynomial.hermite_e.hermegauss(4)
        scores, surprise = jax.lax.map(lambda node: both(z.at[0].set(node)), jnp.asarray(nodes))
        return rows + jnp.einsum("i,iwn,in->wn", masses / masses.sum(), scores, surprise)


def _terms(w: Array) -> Array:
    """Hermite polynomials: to degree two in all directions, and to degree four in the first."""
    square = w[0] * w[0]
    pairs = (w[i] * w[j] - (i == j) for i, j in _pairs(len(w)))
    rows = [1 + 0 * square, *w, *pairs, w[0] * (square - 3), (square - 3) ** 2 - 6]
    return namespace(w).stack(rows)


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


def weights(option: Contract, z: jax.Array, clock: Process | None = None) -> jax.Array:
    """Those of delta, then of gamma; and of theta, given the process's derivative in time."""
    parts = [*option._score(z)]
    if clock is not None:
        rules = option._rules
        density = rules.process.log_density(option.start + 1, rules.market(option.init), z, clock)
        parts.append(density.sum()[None])
    return jnp.concatenate(parts)


@compiled
def frame_of(option: Contract, clock: Process | None = None) -> Frame:
    """The directions in which the noise moves the option's factors, filled up with others."""
    batch, k, noise = Batch(option), option.start + 1, option.noise
    assert noise is not None
    smooth = option._rules.process.smooth_normals
    count = min(smooth, _MOST_DIRECTIONS)

    def factors(z: jax.Array) -> jax.Array:
        return factors_of(batch, k, batch.step_one(k, batch.init, z.reshape(noise.shape)))

    try:
        moves = jax.jacrev(factors)(jnp.zeros(noise.size))
    except (ValueError, TypeError, NotImplementedError):
        moves = jnp.ones((1, noise.size))  # A payoff that JAX cannot differentiate.
    moves = jnp.where(jnp.abs(moves) < 1e15, moves, 0)[:, :smooth]
    # Householder's Q is orthonormal even where the columns are dependent or zero.
    directions = jnp.linalg.qr(jnp.vstack([moves, jnp.eye(count, smooth)])[:count].T)[0].T
    directions = jnp.pad(directions, ((0, 0), (0, noise.size - smooth)))
    if not option._has_density:
        return Frame(directions, jnp.zeros((0, count)), jnp.zeros((0, count, count)))

    # By Gaussian integration by parts, the means wanted are a quadratic's derivatives at zero.
    slopes = jax.jacfwd(lambda w: weights(option, (w @ directions).reshape(noise.shape), clock))
    return Frame(directions, slopes(jnp.zeros(count)), jax.jacfwd(slopes)(jnp.zeros(count)))
