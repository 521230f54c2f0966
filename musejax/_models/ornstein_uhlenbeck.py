"""Mean-reverting Gaussian levels, stepped exactly."""

from typing import Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.arrays import decay_time, namespace, root, row
from musejax._base.checks import Array
from musejax._base.pytree import Stage, static
from musejax._market.correlation import Independent, Pairs, correlation
from musejax._market.curve import Curve, CurveLike, discounts
from musejax._market.inputs import checked_vol, nonnegative, per_asset, read_rate
from musejax._market.labels import Labels
from musejax._models.model import BaseModel, Grid, PerAsset, PerPair, Process
from musejax._problem.noise import Normal


class OrnsteinUhlenbeck(BaseModel):
    r"""Levels that revert to a mean, stepped exactly: $dX = \kappa (\mu - X)\,dt + \sigma\,dW$.

    The state is the levels, of shape (d,). They may be negative.

    Args:
        spot: today's levels: one number, or one per asset, as for `vol` and `mean`.
        vol: $\sigma$, in units of the level, not a fraction of it.
        rate: for discounting only: one number or a `Curve`.
        mean: $\mu$, the long-run level.
        speed: $\kappa$, per year: one number for all assets. Zero gives Brownian motion.
        corr: as for `GBM`.

    Examples:
        >>> spread = OrnsteinUhlenbeck(spot=1.0, vol=4.0, rate=0.03, mean=0.0, speed=2.0)
    """

    spot: PerAsset
    vol: Array
    rate: Curve | Array
    corr: Array | None
    mean: Array
    speed: Array
    _mixer: Independent
    _labels: Labels = static()
    _negative_spots = True

    def __init__(
        self,
        spot: ArrayLike,
        vol: ArrayLike,
        rate: CurveLike = 0.0,
        *,
        mean: ArrayLike,
        speed: ArrayLike,
        corr: ArrayLike | None = None,
    ) -> None:
        read, labels = per_asset(spot=spot, vol=vol, mean=mean, corr=corr)
        read["vol"] = checked_vol(read["vol"])
        self._set(**read, rate=read_rate("rate", rate), speed=nonnegative("speed", speed))
        self._set(_mixer=correlation(self.corr, self.spot.size), _labels=labels)

    def _process(self, grid: Grid) -> tuple[Process, PerAsset]:
        dt = grid[:, 1:] - grid[:, :1]
        pull = -namespace(self.speed, dt).expm1(-self.speed * dt)
        process = _Reverting(
            discounts=discounts(self.rate, grid),
            pull=pull,
            intercept=pull * self.mean,
            scale=root(decay_time(2 * self.speed, dt)) * self.vol * np.ones(self.spot.size),
            mixer=self._mixer,
            assets=self.spot.size,
        )
        return process, self.spot


class _Reverting(Process):
    """A step adds `intercept - pull * x + scale * correlated normals`."""

    # 1 - decay. A decay near 1 would round the same way at every step.
    pull: Float[Array, "steps 1"]
    intercept: Float[Array, "steps #assets"]
    scale: Float[Array, "steps assets"]
    mixer: Independent
    assets: int = static()

    @property
    def noise(self) -> Normal:
        return Normal(self.assets)

    def step(self, k: Stage, x: PerAsset, z: jax.Array) -> PerAsset:
        return x + (self._drift(k, x) + row(self.scale, k - 1) * self.mixer.correlate(z))

    def _drift(self, k: Stage, x: PerAsset) -> PerAsset:
        return row(self.intercept, k - 1) - row(self.pull, k - 1) * x

    def forward(self, k: Stage, x: PerAsset) -> tuple[PerAsset, bool]:
        return x + self._drift(k, x), True

    def score(self, k: Stage, x: PerAsset, z: jax.Array, pairs: Pairs) -> tuple[PerAsset, PerPair]:
        ratio = (1 - row(self.pull, k - 1)) / row(self.scale, k - 1)
        slopes = ratio * self.mixer.decorrelate(z)[0]
        return slopes, pairs.products(slopes) - pairs.products(ratio) * pairs.precisions(self.mixer)

    def no_score(self, k: Stage) -> str | None:
        return self.mixer.no_density(self.scale, k)

    def log_density(self, k: Stage, x: PerAsset, z: jax.Array, other: Self) -> PerAsset:
        mean = other._drift(k, x)
        scale = row(other.scale, k - 1)
        return self.mixer.score(z, row(self.scale, k - 1), mean, scale)

    def with_law_of(self, other: Self) -> Self:
        return self._replace(pull=other.pull, intercept=other.intercept, scale=other.scale)
