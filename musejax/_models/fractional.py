"""Fractional Brownian motion, stepped exactly by carrying its forecasts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import checked, namespace, row
from musejax._base.checks import Array, floats
from musejax._base.pytree import Stage
from musejax._market.curve import Curve, CurveLike, discounts, stage_times
from musejax._market.inputs import nonnegative, one_asset, read_rate
from musejax._models.model import BaseModel, Grid, PerAsset, PerStage, Process
from musejax._problem.noise import Normal


class FractionalBrownian(BaseModel):
    r"""One level $x_0 + \sigma B_t$, stepped exactly, with $Var(B_t - B_s) = |t - s|^{2H}$.

    The process is not Markov. The state has one entry for each of stages 0..T: the level so far
    as it has been seen, and its expectation given that history for the stages to come. It takes up
    to 5,000 dates.

    Args:
        spot: $x_0$, today's level. Levels may be negative.
        vol: $\sigma$, in units of the level.
        rate: for discounting only: one number or a `Curve`.
        hurst: $H$, between 0 and 1. Moves tend to reverse below 1/2 and to persist above it.

    Examples:
        >>> rough = FractionalBrownian(spot=0.0, vol=1.0, hurst=0.2)
    """

    spot: Array
    vol: Array
    rate: Curve | Array
    hurst: Array
    _negative_spots = True

    def __init__(
        self, spot: ArrayLike, vol: ArrayLike, rate: CurveLike = 0.0, *, hurst: ArrayLike
    ) -> None:
        hurst = floats("hurst", hurst, max_ndim=0)
        hurst = checked(
            "hurst", hurst, lambda h: (h > 0) & (h < 1), "pass a number between 0 and 1"
        )
        self._set(spot=one_asset(spot), vol=nonnegative("vol", vol))
        self._set(rate=read_rate("rate", rate), hurst=hurst)

    def _process(self, grid: Grid) -> tuple[Process, PerStage]:
        limits.at_most("dates", len(grid), limits.FRACTIONAL_DATES, "dates for FractionalBrownian")
        xp = namespace(self.hurst, grid)
        times = stage_times(grid)
        variance = namespace(times).abs(times[:, None] - times) ** (2 * self.hurst)
        # The increments' covariance is far better conditioned than the levels'.
        covariance = -xp.diff(xp.diff(variance, axis=0), axis=1) / 2
        try:
            factor = xp.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            raise ValueError("hurst is too near 1 for these dates: pass a lower one") from None
        loadings = xp.pad(xp.cumsum(factor, axis=0).T, ((0, 0), (1, 0))) * self.vol
        return _Forecasts(discounts(self.rate, grid), loadings), self.spot * np.ones(times.size)


class _Forecasts(Process):
    # How the news of each step moves the forecast of each stage.
    loadings: Float[Array, "steps steps+1"]

    @property
    def noise(self) -> Normal:
        return Normal()

    def step(self, k: Stage, x: PerStage, z: jax.Array) -> PerStage:
        return x + row(self.loadings, k - 1) * z

    def spots(self, k: Stage, x: PerStage) -> PerAsset:
        return namespace(k, x).asarray(x)[k][None]

    def forward(self, k: Stage, x: PerStage) -> tuple[PerAsset, bool]:
        return self.spots(k, x), True

    def factors(self, k: Stage, x: PerStage) -> jax.Array:
        """The expected moves over 1, 2, 4 and more stages, and to the last."""
        ends = [jnp.minimum(k + 2**i, x.size - 1) for i in range((x.size - 1).bit_length() + 1)]
        return jnp.stack([row(x, end) for end in ends]) - row(x, k)
