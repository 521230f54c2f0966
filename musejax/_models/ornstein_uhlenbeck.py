"""Mean-reverting Gaussian levels, stepped exactly."""

from typing import Self

import jax
from numpy.typing import ArrayLike

from musejax._base.arrays import decay_time, namespace, root, row
from musejax._base.checks import Array
from musejax._base.pytree import Stage, static
from musejax._market.correlation import Independent, correlation
from musejax._market.curve import Curve, CurveLike, discounts
from musejax._market.inputs import checked_vol, nonnegative, per_asset, read_rate
from musejax._market.labels import Labels
from musejax._models.model import BaseModel, Process
from musejax._problem.noise import Normal


class OrnsteinUhlenbeck(BaseModel):
    """`dX = speed (mean - X) dt + vol dW`. The state is the levels, (d,), which may be negative.

    Args:
        spot: today's levels: one number, or one per asset, as for `vol` and `mean`.
        vol: in units of the level, not a fraction of it.
        rate: for discounting only: one number or a `Curve`.
        corr: None for independent assets, one number for all pairs, or a (d, d) matrix.
        mean: the long-run level.
        speed: of reversion, per year: one number for all assets. Zero gives Brownian motion.

    Example:
        >>> spread = OrnsteinUhlenbeck(spot=1.0, vol=4.0, rate=0.03, mean=0.0, speed=2.0)
    """

    spot: Array
    vol: Array
    rate: Curve | Array
    corr: Array | None
    mean: Array
    speed: Array
    _mixer: Independent
    _labels: Labels = static()
    _negative_spots = True
    _shifts = ("vol", "rate", "time")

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

    def _process(self, grid: Array) -> tuple[Process, Array]:
        dt = grid[:, 1:] - grid[:, :1]
        pull = -namespace(self.speed, dt).expm1(-self.speed * dt)
        scale = root(decay_time(2 * self.speed, dt)) * self.vol
        tables = discounts(self.rate, grid), pull, pull * self.mean, scale
        process = _Reverting(*tables, self._mixer, self.spot.size)
        return process, self.spot


class _Reverting(Process):
    pull: Array  # 1 - decay. A decay near 1 would round the same way at every step.
    intercept: Array
    scale: Array
    mixer: Independent
    assets: int = static()

    @property
    def noise(self) -> Normal:
        return Normal(self.assets)

    def step(self, k: Stage, x: jax.Array, z: jax.Array) -> jax.Array:
        return x + (self._drift(k, x) + row(self.scale, k - 1) * self.mixer.correlate(z))

    def _drift(self, k: Stage, x: jax.Array) -> jax.Array:
        return row(self.intercept, k - 1) - row(self.pull, k - 1) * x

    def forward(self, k: Stage, x: jax.Array) -> tuple[jax.Array, bool | Array]:
        return x + self._drift(k, x), True

    def score(self, k: Stage, x: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        ratio = (1 - row(self.pull, k - 1)) / row(self.scale, k - 1)
        decorrelated, precision = self.mixer.decorrelate(z)
        return ratio * decorrelated, ratio**2 * (decorrelated**2 - precision)

    def no_score(self, k: Stage) -> str | None:
        return self.mixer.no_density(self.scale, k)

    def log_density(self, k: Stage, x: jax.Array, z: jax.Array, other: Self) -> jax.Array:
        mean, scale = other._drift(k, x), row(other.scale, k - 1)
        return self.mixer.score(z, row(self.scale, k - 1), mean, scale)

    def with_law_of(self, other: Self) -> Self:
        return self._replace(pull=other.pull, intercept=other.intercept, scale=other.scale)
