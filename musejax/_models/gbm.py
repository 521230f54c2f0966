"""Geometric Brownian motion, stepped exactly."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import row
from musejax._base.checks import Array
from musejax._base.pytree import Stage, static
from musejax._market.correlation import Independent, Pairs
from musejax._market.curve import Curve, CurveLike, deviation, discounts, integral
from musejax._market.dividends import Dividends
from musejax._market.inputs import checked_vol, equities, known_times, warn_if_percent
from musejax._market.labels import Labels
from musejax._models.model import BaseModel, Grid, PerAsset, PerPair, PerStep, Process
from musejax._problem.noise import Normal

PerPiece = Float[Array, "steps pieces assets"]  # Without breaks, a step has one piece.


class Lognormal(BaseModel):
    """What GBM and Merton share: the diffusion."""

    spot: PerAsset
    vol: Curve | Array
    rate: Curve | Array
    dividend: Curve | Array
    corr: Array | None
    discrete_dividends: Dividends | None
    _mixer: Independent
    _labels: Labels = static()

    def _read(self, **inputs: Any) -> None:
        """Check and store the arguments of `equities`."""
        read = equities(**inputs, curves=("vol",))
        self._set(**read | {"vol": checked_vol(read["vol"])})
        warn_if_percent("vol", self.vol, above=3.0)

    def _breaks(self) -> np.ndarray:
        # Across a change of vols, the log-returns' correlation is no longer `corr`.
        if isinstance(self.vol, Curve) and type(self._mixer) is not Independent:
            return known_times("vol", self.vol.times)[:-1]
        return np.empty(0)

    def _diffusion(self, grid: Grid) -> "Diffusion":
        start, end = grid[:, :-1], grid[:, 1:]
        carry = integral(self.rate, start, end) - integral(self.dividend, start, end)
        scale = deviation(self.vol, start, end) * np.ones(self.spot.size)
        return Diffusion(
            discounts=discounts(self.rate, grid),
            drift=carry - scale**2 / 2,
            scale=scale,
            growth=carry.sum(1),
            cash=None,
            mixer=self._mixer,
        )


class GBM(Lognormal):
    r"""Black–Scholes assets, stepped exactly: $dS/S = (r - q)\,dt + \sigma\,dW$.

    The state is the spots, of shape (d,). Time is in years, and 5% is `0.05`. A vol above 3, or a
    rate or yield beyond ±0.5, is used as given and raises a `MuseWarning` about percentages.

    Like every model, it is an immutable pytree: new numbers of the same shapes compile nothing, and
    it can be built under `jit` and `vmap`. A traced argument that is out of its range cannot be
    refused, and makes the value NaN. Series and DataFrames are matched by label, and the assets are
    in the order of `spot`.

    Args:
        spot: today's prices: one number, or one per asset.
        vol: $\sigma$: one number, one per asset, or a `Curve`.
        rate: $r$, continuously compounded: one number or a `Curve`.
        dividend: $q$, a continuous yield: one number, one per asset, or a `Curve`.
        corr: None for independent assets, one number for all pairs, down to $-1/(d-1)$, or a
            positive semidefinite (d, d) matrix, which may be singular. A step costs $O(d^2)$ with
            a matrix, and else $O(d)$.
        discrete_dividends: a `Dividends`, paid besides the yield.

    Examples:
        >>> model = GBM(spot=[100, 90], vol=[0.2, 0.3], rate=0.05, corr=0.4)
    """

    def __init__(
        self,
        spot: ArrayLike,
        vol: CurveLike,
        rate: CurveLike = 0.0,
        dividend: CurveLike = 0.0,
        corr: ArrayLike | None = None,
        *,
        discrete_dividends: Dividends | None = None,
    ) -> None:
        inputs = {"spot": spot, "vol": vol, "rate": rate, "dividend": dividend, "corr": corr}
        self._read(**inputs, discrete_dividends=discrete_dividends)

    def _breaks(self) -> np.ndarray:
        paid = self.discrete_dividends
        if paid is None or not paid._cash:
            return super()._breaks()
        return np.union1d(super()._breaks(), known_times("discrete_dividends", paid.times))

    def _process(self, grid: Grid) -> tuple[Process, PerAsset]:
        process = self._diffusion(grid)
        paid = self.discrete_dividends
        if paid is None:
            return process, self.spot
        total = paid._total(grid[:, :-1], grid[:, 1:])
        if paid._cash:
            return process._replace(cash=total), self.spot
        # The total is the log of the fraction that proportional dividends leave.
        drift = process.drift + total
        growth = process.growth + total.sum(1)
        return process._replace(drift=drift, growth=growth), self.spot


class Diffusion(Process):
    """Over each piece of a step, the log-returns are `drift + scale * correlated normals`."""

    drift: PerPiece
    scale: PerPiece
    # The log of the forward's growth, apart from cash. Exactly 0 with no carry.
    growth: Float[Array, "steps assets"]
    cash: PerPiece | None  # paid at the end of each piece
    mixer: Independent

    @property
    def noise(self) -> Normal:
        pieces, assets = self.scale.shape[-2:]
        return Normal(assets if pieces == 1 else (pieces, assets))

    def log_returns(self, k: Stage, z: jax.Array) -> jax.Array:
        """Of each piece and asset, in the shape of `z`."""
        shocks = self.mixer.correlate(z)
        drift = row(self.drift, k - 1).reshape(z.shape)
        scale = row(self.scale, k - 1).reshape(z.shape)
        return drift + scale * shocks

    def step(self, k: Stage, x: PerAsset, z: jax.Array) -> PerAsset:
        returns = self.log_returns(k, z)
        if self.cash is None:
            return x * jnp.exp(returns if z.ndim == 1 else returns.sum(0))

        def pay(x: jax.Array, piece: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            growth, cash = piece
            return jnp.maximum(x * growth - cash, 0.0), None

        pieces = jnp.atleast_2d(jnp.exp(returns)), row(self.cash, k - 1)
        return jax.lax.scan(pay, jnp.asarray(x, returns.dtype), pieces, unroll=8)[0]

    def forward(self, k: Stage, x: PerAsset) -> tuple[PerAsset, bool | Array]:
        is_exact = True if self.cash is None else ~row(self.cash, k - 1).any()
        return x * jnp.exp(row(self.growth, k - 1)), is_exact

    def log_moments(self, powers: PerAsset) -> tuple[PerStep, PerStep] | None:
        if self.cash is not None:
            return None
        variance = (self.mixer.correlate(self.scale * powers) ** 2).sum((1, 2))
        own_variances = (self.scale**2 * powers).sum((1, 2))
        return (self.growth * powers).sum(1) + (variance - own_variances) / 2, variance

    def score(self, k: Stage, x: PerAsset, z: jax.Array, pairs: Pairs) -> tuple[PerAsset, PerPair]:
        # The spots enter through the first piece alone, whatever is paid after it.
        scale = row(self.scale, k - 1)[0]
        slopes = self.mixer.decorrelate(jnp.atleast_2d(z)[0])[0] / scale
        return pairs.from_logs(x, slopes, pairs.precisions(self.mixer) / pairs.products(scale))

    def no_score(self, k: Stage) -> str | None:
        return self.mixer.no_density(self.scale[:, 0], k)

    def log_density(self, k: Stage, x: PerAsset, z: jax.Array, other: Self) -> PerAsset:
        drift = row(other.drift, k - 1)
        scale = row(other.scale, k - 1)
        return self.mixer.score(jnp.atleast_2d(z), row(self.scale, k - 1), drift, scale).sum(0)

    def with_law_of(self, other: Self) -> Self:
        return self._replace(drift=other.drift, scale=other.scale)
