"""Laws of mean one that are never negative, each as a function of one standard normal.

A scheme multiplies a number by such a draw where that number cannot cross zero. It thus keeps the
number's sign and its mean with no clipping, however near zero it is.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtr

from musejax._base.checks import Array

# A draw's variance is held to this. A number so near zero nearly always goes there in any case.
_MOST_VARIANCE = 1e6


def log_quadratic(a: Array, b: Array, z: Array) -> jax.Array:
    """The logarithm of `exp(a z + b z²)` over its mean. It has a variance if b is below 1/4."""
    return (a + b * z) * z - (a**2 / (1 - 2 * b) - jnp.log1p(-2 * b)) / 2


def log_with_moments(variance: Array, third: Array, z: Array) -> jax.Array:
    """A `log_quadratic` with this positive variance, and nearly this third central moment."""
    variance = jnp.minimum(variance, _MOST_VARIANCE)
    spread = jnp.log1p(variance)
    # The log of the third moment over a lognormal's. To first order it is 6 a² b.
    excess = (third - (3 + variance) * variance**2) / (1 + variance) ** 3
    excess = jnp.log1p(excess.clip(1e-6 - 1, 1))
    b = excess / (6 * jnp.maximum(spread + excess, spread / 4))
    # This keeps b below 1/8, and leaves `a` a share of the spread.
    b /= jnp.sqrt(1 + 4 * b**2 / spread + 64 * jnp.maximum(b, 0) ** 2)
    of_b = jnp.log1p(4 * b**2 / (1 - 4 * b)) / 2
    return log_quadratic(jnp.sqrt((spread - of_b) * (1 - 2 * b) * (1 - 4 * b)), b, z)


def truncated_square(deviation: Array, z: Array) -> tuple[jax.Array, jax.Array]:
    """`max(z + b, 0)²` over its mean, with the b that gives it this standard deviation.

    That is close to the law of a square-root process, near zero and far from it. The second result
    is the draw less 1, over the deviation, and is z itself where that is 0.
    """
    deviation = deviation.clip(1e-6, _MOST_VARIANCE**0.5)
    spread = jnp.log1p(deviation**2)
    place = (spread - 1) / (spread + 1)
    polynomial = jnp.zeros_like(place)
    for coefficient in _offsets():
        polynomial = polynomial * place + coefficient
    centre = 1 + spread * polynomial
    width = jnp.sqrt(spread) / 2
    b = centre / width
    # The mean of `min(z + |b|, 0)²`
    size = jnp.abs(b)
    cut = (b**2 + 1) * lax.erfc(size * 0.5**0.5) / 2 - size * jnp.exp(-(b**2) / 2) / np.sqrt(
        2 * np.pi
    )
    mean = jnp.where(lax.stop_gradient(b) > 0, centre**2 + width**2 * (1 - cut), width**2 * cut)
    draw = jnp.maximum(centre + width * z, 0) ** 2 / mean
    # With a small deviation, the draw less 1 would lose its digits.
    held = jnp.maximum(z, -b)
    gain = width * (2 * centre * held + width * (held**2 - 1 + cut)) / mean
    return draw, jnp.where(lax.stop_gradient(b) > 0, gain, draw - 1) / deviation


@functools.cache
def _offsets() -> list[float]:
    """A polynomial that inverts the variance of `truncated_square` for b, to 4e-6 of it."""
    b = 1 / np.tan(np.linspace(0.01, np.pi - 0.22, 2000))
    density = np.exp(-(b**2) / 2) / np.sqrt(2 * np.pi)
    mean = (b**2 + 1) * ndtr(b) + b * density
    square = (b**4 + 6 * b**2 + 3) * ndtr(b) + (b**3 + 5 * b) * density
    spread = np.log(square / mean**2)
    centre = b * np.sqrt(spread) / 2
    return np.polyfit((spread - 1) / (spread + 1), (centre - 1) / spread, 14).round(9).tolist()
