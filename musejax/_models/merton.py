"""Merton's jump diffusion, stepped exactly."""

from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from numpy.typing import ArrayLike

from musejax._base.arrays import detached, namespace, require, row
from musejax._base.checks import Array
from musejax._base.pytree import Stage
from musejax._market.curve import CurveLike
from musejax._market.inputs import warn_if_percent
from musejax._models.gbm import Diffusion, Lognormal
from musejax._models.model import Process
from musejax._problem.problem import Normal

# A table cannot be sized from a traced intensity. This length serves 50 expected jumps a step.
_TRACED_COUNTS = 128


class Merton(Lognormal):
    """GBM with lognormal jumps, independent between assets. The state is the spots, (d,).

    The drift is compensated, so each forward is that of `GBM`, whose arguments come first.

    Args:
        intensity: expected jumps a year: one number, or one per asset.
        jump_mean: the mean of the log of a jump's factor.
        jump_vol: the standard deviation of that log.

    Example:
        >>> model = Merton(100, 0.2, 0.05, intensity=0.5, jump_mean=-0.1, jump_vol=0.15)
    """

    intensity: Array
    jump_mean: Array
    jump_vol: Array

    def __init__(
        self,
        spot: ArrayLike,
        vol: CurveLike,
        rate: CurveLike = 0.0,
        dividend: CurveLike = 0.0,
        corr: ArrayLike | None = None,
        *,
        intensity: ArrayLike,
        jump_mean: ArrayLike,
        jump_vol: ArrayLike,
    ) -> None:
        jumps = {"intensity": intensity, "jump_mean": jump_mean, "jump_vol": jump_vol}
        self._read(rate, spot=spot, vol=vol, dividend=dividend, corr=corr, **jumps)
        require("intensity", self.intensity, lambda x: x >= 0, "pass jumps a year, 0 or more")
        require("jump_vol", self.jump_vol, lambda x: x >= 0, "pass 0 or more")
        warn_if_percent("jump_mean", self.jump_mean, above=3.0)
        warn_if_percent("jump_vol", self.jump_vol, above=3.0)

    def _process(self, grid: Array) -> tuple[Process, Array]:
        diffusion = self._diffusion(grid)
        expected = (grid[:, -1:] - grid[:, :1]) * self.intensity
        growth = namespace(self).expm1(self.jump_mean + self.jump_vol**2 / 2)
        process = _Jumps(
            diffusion.discounts,
            diffusion,
            _thresholds(expected),
            expected,
            expected * growth,
            self.jump_mean,
            self.jump_vol,
        )
        return process, self.spot


def _thresholds(expected: Array) -> Array:
    """Along a new axis 1, the j-th is what a standard normal exceeds as often as Poisson does j."""
    special: ModuleType = scipy.special
    if isinstance(expected, np.ndarray):
        # Past this count lies less than 1e-20, which no floating-point normal reaches.
        most = expected.max(initial=0.0)
        length = 1 << int(np.ceil(np.log2(most + 10 * np.sqrt(most) + 17)))
    else:
        special, length = jax.scipy.special, _TRACED_COUNTS
        expected = jax.lax.stop_gradient(expected)
    counts, expected = np.arange(1.0, length + 1)[:, None], expected[:, None]
    above, below = special.gammainc(counts, expected), special.gammaincc(counts, expected)
    # Each tail is inverted from its own side, where it has all its digits.
    return namespace(expected).where(above < 0.5, -special.ndtri(above), special.ndtri(below))


class _Jumps(Process):
    """The last two rows of the noise give the number of jumps and the sum of their sizes."""

    diffusion: Diffusion
    thresholds: Array
    expected: Array
    compensator: Array
    mean: Array
    vol: Array

    @property
    def noise(self) -> Normal:
        pieces, assets = self.diffusion.scale.shape[-2:]
        return Normal((pieces + 2, assets))

    def _count(self, k: Stage, z: jax.Array) -> jax.Array:
        # The thresholds have no derivative. This shows `may_jump` what they depend on.
        exceeded = z[-2] > row(self.thresholds, k - 1) + 0 * row(self.expected, k - 1)
        # A count beyond the table is unknown, and must not pass for the table's last.
        return jnp.where(exceeded[-1], jnp.nan, exceeded.sum(0, dtype=z.dtype))

    def step(self, k: Stage, x: jax.Array, z: jax.Array) -> jax.Array:
        count = self._count(k, z)
        jumps = count * self.mean + jnp.sqrt(count) * self.vol * z[-1]
        returns = self.diffusion.log_returns(k, z[:-2]).sum(0)
        return x * jnp.exp(returns + jumps - row(self.compensator, k - 1))

    def forward(self, k: Stage, x: jax.Array) -> tuple[jax.Array, bool | Array]:
        return self.diffusion.forward(k, x)

    def weighted_log_law(self) -> tuple[Array, Array]:
        mean, variance = self.diffusion.weighted_log_law()
        jumps, size = self.expected + self.compensator, self.mean + self.vol**2
        return mean + jumps * size - self.compensator, variance + jumps * (size**2 + self.vol**2)

    def score(self, k: Stage, x: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.diffusion.score(k, x, z)

    def no_score(self, k: Stage) -> str | None:
        return self.diffusion.no_score(k)

    @property
    def smooth_normals(self) -> int:
        return self.diffusion.smooth_normals

    def log_density(self, k: Stage, x: jax.Array, z: jax.Array, other: Self) -> jax.Array:
        drift = jnp.asarray(other.diffusion.drift).at[:, 0].add(-other.compensator)
        moved = self.diffusion.log_density(k, x, z[:-2], other.diffusion._replace(drift=drift))
        mean = row(self.expected, k - 1)
        surprise = (self._count(k, z) - mean) / jnp.where(detached(mean) == 0, jnp.inf, mean)
        return moved + surprise * row(other.expected, k - 1)

    def with_law_of(self, other: Self) -> Self:
        held = {name: getattr(other, name) for name in ("thresholds", "expected", "compensator")}
        return self._replace(diffusion=self.diffusion.with_law_of(other.diffusion), **held)
