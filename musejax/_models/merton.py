"""Merton's jump diffusion, stepped exactly."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import Partial
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, detached, namespace, row
from musejax._base.checks import Array
from musejax._base.pytree import Stage, State
from musejax._market.correlation import Pairs
from musejax._market.curve import CurveLike
from musejax._market.inputs import warn_if_percent
from musejax._models.gbm import Diffusion, Lognormal
from musejax._models.model import Grid, PerAsset, PerPair, Process
from musejax._problem.noise import Discrete, Joint, Noise, Normal

# A table cannot be sized from a traced intensity. This length serves 50 expected jumps a step.
_TRACED_COUNTS = 128


class Merton(Lognormal):
    """Black–Scholes assets with lognormal jumps, stepped exactly.

    The state is the spots, of shape (d,). Assets jump independently. The drift is compensated, so
    each forward is that of `GBM`.

    Args:
        spot: as for `GBM`.
        vol: that of the diffusion, as for `GBM`.
        rate: as for `GBM`.
        dividend: as for `GBM`.
        corr: that of the diffusions, as for `GBM`.
        intensity: expected jumps a year: one number, or one per asset. A traced one is limited to
            about 50 expected jumps between two dates, and more gives NaN.
        jump_mean: the mean of the log of a jump's factor: one number, or one per asset.
        jump_vol: the standard deviation of that log: one number, or one per asset.

    Examples:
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
        inputs = {"spot": spot, "vol": vol, "rate": rate, "dividend": dividend, "corr": corr}
        self._read(**inputs, **jumps, discrete_dividends=None)
        self._set(
            intensity=checked("intensity", self.intensity, lambda x: x >= 0, "pass 0 or more"),
            jump_vol=checked("jump_vol", self.jump_vol, lambda x: x >= 0, "pass 0 or more"),
        )
        warn_if_percent("jump_mean", self.jump_mean, above=3.0)
        warn_if_percent("jump_vol", self.jump_vol, above=3.0)

    def _process(self, grid: Grid) -> tuple[Process, PerAsset]:
        diffusion = self._diffusion(grid)
        expected = (grid[:, -1:] - grid[:, :1]) * self.intensity
        growth = namespace(self).expm1(self.jump_mean + self.jump_vol**2 / 2)
        process = _Jumps(
            discounts=diffusion.discounts,
            diffusion=diffusion,
            chances=_poisson(expected),
            expected=expected,
            compensator=expected * growth,
            mean=self.jump_mean,
            vol=self.jump_vol,
        )
        return process, self.spot


def _poisson(expected: Array) -> Array:
    """Along a new last axis, the chance of each count. The last entry is that of all the rest."""
    if isinstance(expected, np.ndarray):
        special = scipy.special
        # Past this count lies less than 1e-20, which no floating-point normal reaches.
        most = expected.max(initial=0.0)
        length = 1 << int(np.ceil(np.log2(most + 10 * np.sqrt(most) + 17)))
    else:
        special = jax.scipy.special
        length = _TRACED_COUNTS
    xp = namespace(expected)
    counts = np.arange(length - 1.0)
    mean = detached(expected)[..., None]  # Derivatives in the intensity come from `log_density`.
    each = xp.exp(special.xlogy(counts, mean) - mean - scipy.special.gammaln(counts + 1))
    return xp.concatenate([each, special.gammainc(length - 1.0, mean)], axis=-1)


def _chances(table: Array, k: Stage, x: State) -> jax.Array:
    return row(table, k - 1)


class _JumpNoise(NamedTuple):
    moves: Any  # of the diffusion, (pieces, assets)
    jumps: Any  # how many
    size: Any  # the sum of their logs, standardised


class _Jumps(Process):
    diffusion: Diffusion
    chances: Float[Array, "steps #assets counts"]
    expected: Float[Array, "steps #assets"]  # the mean count of jumps
    compensator: Float[Array, "steps #assets"]  # taken off the log-return, to keep the forward
    mean: Array
    vol: Array

    @property
    def noise(self) -> Noise:
        pieces, assets = self.diffusion.scale.shape[-2:]
        jumps = Discrete(Partial(_chances, self.chances))._replace(shape=(assets,), _is_users=False)
        parts = _JumpNoise(Normal((pieces, assets)), jumps, Normal(assets))
        return Joint(parts, (pieces + 2, assets))

    def _read(self, k: Stage, x: PerAsset, z: _JumpNoise | Array) -> _JumpNoise:
        """The noise, which the Greeks pass as its normals, with the count as a float."""
        z = z if isinstance(z, _JumpNoise) else self.noise.drawn(k, x, jnp.asarray(z))
        # A count beyond the table is unknown, and must not pass for the table's last. The product
        # shows `may_jump` what the count depends on.
        known = z.jumps < self.chances.shape[-1] - 1 + 0 * row(self.expected, k - 1)
        return z._replace(jumps=jnp.where(known, z.jumps, jnp.nan).astype(z.size.dtype))

    def step(self, k: Stage, x: PerAsset, z: _JumpNoise | Array) -> PerAsset:
        moves, count, size = self._read(k, x, z)
        jumps = count * self.mean + jnp.sqrt(count) * self.vol * size
        returns = self.diffusion.log_returns(k, moves).sum(0)
        return x * jnp.exp(returns + jumps - row(self.compensator, k - 1))

    def forward(self, k: Stage, x: PerAsset) -> tuple[PerAsset, bool | Array]:
        return self.diffusion.forward(k, x)

    def score(self, k: Stage, x: PerAsset, z: jax.Array, pairs: Pairs) -> tuple[PerAsset, PerPair]:
        return self.diffusion.score(k, x, z, pairs)

    def no_score(self, k: Stage) -> str | None:
        return self.diffusion.no_score(k)

    @property
    def smooth_normals(self) -> int:
        return self.diffusion.smooth_normals

    def log_density(self, k: Stage, x: PerAsset, z: jax.Array, other: Self) -> PerAsset:
        drift = jnp.asarray(other.diffusion.drift).at[:, 0].add(-other.compensator)
        moved = self.diffusion.log_density(k, x, z[:-2], other.diffusion._replace(drift=drift))
        mean = row(self.expected, k - 1)
        count = self._read(k, x, z).jumps
        in_mean = (count - mean) / jnp.where(detached(mean) == 0, jnp.inf, mean)
        return moved + in_mean * row(other.expected, k - 1)

    def with_law_of(self, other: Self) -> Self:
        return self._replace(
            diffusion=self.diffusion.with_law_of(other.diffusion),
            chances=other.chances,
            expected=other.expected,
            compensator=other.compensator,
        )
