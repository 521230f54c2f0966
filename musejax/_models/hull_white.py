"""Hull and White's short rate, with its discount factor, stepped exactly.

Paths are drawn under the forward measure of the last date T. There the discount factor of a path
is `P(0, T) / P(t, T)`, a function of the rate at t alone, so the state is one number.
"""

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import decay_time, namespace, root, row
from musejax._base.checks import Array
from musejax._base.pytree import Stage
from musejax._market.curve import Curve, CurveLike, discounts, stage_times, value_at
from musejax._market.inputs import checked_vol, nonnegative, read_rate
from musejax._models.model import BaseModel, Grid, PerAsset, PerStage, PerStep, Process
from musejax._problem.noise import Normal


class HullWhite(BaseModel):
    r"""A short rate, stepped exactly: $dr = (\theta(t) - a r)\,dt + \sigma\,dW$.

    $\theta$ is fitted to today's curve. The state is the short rate, of shape (1,). A payoff sees
    that rate, and is discounted along its path. It is the model of `swaption` and `bond`.

    Args:
        rate: today's curve, continuously compounded: one number or a `Curve`.
        speed: $a$, that of reversion, per year. Zero gives the model of Ho and Lee.
        vol: $\sigma$, that of the rate itself: 0.01 for a hundred basis points a year. One number,
            or a `Curve(until, values)` of its value over each piece.

    Examples:
        >>> model = HullWhite(rate=0.04, speed=0.05, vol=0.01)
    """

    rate: Curve | Array
    speed: Array
    vol: Curve | Array
    _negative_spots = True

    def __init__(self, rate: CurveLike, speed: ArrayLike, vol: CurveLike) -> None:
        self._set(rate=read_rate("rate", rate), speed=nonnegative("speed", speed))
        self._set(vol=checked_vol(read_rate("vol", vol, quotes=(), usual=0.1)))

    def _lacks(self, name: str) -> str | None:
        return "HullWhite has no spot, and rho moves its curve" if name == "spot" else None

    def _deviation(self, start: Array, end: Array) -> Array:
        """Of the rate at each `end`, given the rate at `start`."""
        if not isinstance(self.vol, Curve):
            return root(decay_time(2 * self.speed, end - start)) * self.vol
        limits.check_problem("vol", len(end) - 1, len(self.vol.times))
        # The part of each interval (rows) that lies in each piece of the curve (columns).
        xp = namespace(self.vol.times, start, end)
        start, end = start[:, None], end[:, None]
        edges = xp.hstack([start, xp.clip(self.vol.times[:-1], start, end), end])
        left = namespace(self.speed, edges).exp(-2 * self.speed * (end - edges[:, 1:]))
        parts = left * decay_time(2 * self.speed, xp.diff(edges)) * self.vol._table[:, 0] ** 2
        return root(parts.sum(1))

    def _process(self, grid: Grid) -> tuple["ShortRate", PerAsset]:
        xp = namespace(self, grid)
        times = stage_times(grid)
        pull = -xp.expm1(-self.speed * xp.diff(times))
        scale = self._deviation(times[:-1], times[1:])
        exposure = decay_time(self.speed, times[-1] - times)
        variance = self._deviation(times[0] + 0 * times, times) ** 2
        forwards = value_at(self.rate, times)
        mean = forwards - exposure * variance
        process = ShortRate(
            discounts=discounts(self.rate, grid),
            pull=pull,
            intercept=xp.diff(mean) + pull * mean[:-1],
            scale=scale,
            forwards=forwards,
            exposure=exposure,
            variance=variance,
        )
        return process, forwards[:1]


class ShortRate(Process):
    """A step adds `intercept - pull * x + scale * z`."""

    pull: PerStep  # 1 - decay. A decay near 1 would round the same way at every step.
    intercept: PerStep
    scale: PerStep
    forwards: PerStage  # today's forward rate
    exposure: PerStage  # minus the slope in the rate of the log of the last date's bond
    variance: PerStage  # of the rate, as seen from today

    @property
    def noise(self) -> Normal:
        return Normal(1)

    def step(self, k: Stage, x: PerAsset, z: jax.Array) -> PerAsset:
        drift = row(self.intercept, k - 1) - row(self.pull, k - 1) * x
        return x + (drift + row(self.scale, k - 1) * z)

    def discount(self, k: Stage, x: PerAsset) -> jax.Array:
        exposure = row(self.exposure, k)
        above = x[0] - row(self.forwards, k)
        on_curve = row(self.discounts, k)
        variance = row(self.variance, k)
        return on_curve * jnp.exp(exposure * (above + exposure * variance / 2))
