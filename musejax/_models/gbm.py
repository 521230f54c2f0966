"""Geometric Brownian motion, stepped exactly."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import row
from musejax._base.checks import Array, brief
from musejax._base.pytree import Stage, is_traced, static
from musejax._market.correlation import Independent, correlation
from musejax._market.curve import Curve, CurveLike, deviation, discounts, integral
from musejax._market.dividends import Dividends
from musejax._market.inputs import (
    checked_vol,
    per_asset,
    positive_spots,
    read_rate,
    warn_if_percent,
)
from musejax._market.labels import Labels
from musejax._models.model import BaseModel, Process
from musejax._problem.noise import Normal


class Lognormal(BaseModel):
    """What GBM and Merton share: the diffusion."""

    spot: Array
    vol: Curve | Array
    rate: Curve | Array
    dividend: Curve | Array
    corr: Array | None
    _mixer: Independent
    _labels: Labels = static()
    _shifts = ("vol", "rate", "time")

    def _read(self, rate: CurveLike, **inputs: Any) -> None:
        if isinstance(inputs["dividend"], Dividends) or isinstance(inputs["vol"], Dividends):
            raise TypeError("dividend is a yield: pass mj.Dividends to GBM as discrete_dividends=")
        read, labels = per_asset(**inputs, curves=("vol", "dividend", "discrete_dividends"))
        read.update(spot=positive_spots(read["spot"]), vol=checked_vol(read["vol"]))
        mixer = correlation(read["corr"], read["spot"].size)
        self._set(**read, rate=read_rate("rate", rate), _mixer=mixer, _labels=labels)
        warn_if_percent("vol", self.vol, above=3.0)
        warn_if_percent("dividend", self.dividend, above=0.5)

    def _breaks(self) -> np.ndarray:
        # Across a change of vols, the log-returns' correlation is no longer `corr`.
        if isinstance(self.vol, Curve) and type(self._mixer) is not Independent:
            return known_times("vol", self.vol.times)[:-1]
        return np.empty(0)

    def _diffusion(self, grid: Array) -> "Diffusion":
        start, end = grid[:, :-1], grid[:, 1:]
        carry = integral(self.rate, start, end) - integral(self.dividend, start, end)
        scale = deviation(self.vol, start, end) * np.ones(self.spot.size)
        drift, discount = carry - scale**2 / 2, discounts(self.rate, grid)
        return Diffusion(discount, drift, scale, growth=carry.sum(1), cash=None, mixer=self._mixer)


class GBM(Lognormal):
    """Black–Scholes assets: `dS/S = (rate - dividend) dt + vol dW`. The state is the spots, (d,).

    Args:
        spot: today's prices: one number, or one per asset.
        vol: 0.2 for 20% a year: one number, one per asset, or a `Curve`.
        rate: continuously compounded: one number or a `Curve`.
        dividend: a continuous yield: one number, one per asset, or a `Curve`.
        corr: None for independent assets, one number for all pairs, or a (d, d) matrix.
        discrete_dividends: a `Dividends`, paid besides the yield.

    Example:
        >>> model = GBM(spot=[100, 90], vol=[0.2, 0.3], rate=0.05, corr=0.4)
    """

    discrete_dividends: Dividends | None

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
        if not isinstance(discrete_dividends, Dividends | None):
            raise TypeError(
                f"discrete_dividends is {brief(discrete_dividends)}: "
                "pass mj.Dividends(dates, cash=...)"
            )
        paid = {"discrete_dividends": discrete_dividends} if discrete_dividends else {}
        self._set(discrete_dividends=None)
        self._read(rate, spot=spot, vol=vol, dividend=dividend, corr=corr, **paid)

    def _breaks(self) -> np.ndarray:
        paid = self.discrete_dividends
        if paid is None or not paid._cash:
            return super()._breaks()
        return np.union1d(super()._breaks(), known_times("discrete_dividends", paid.times))

    def _process(self, grid: Array) -> tuple[Process, Array]:
        process, paid = self._diffusion(grid), self.discrete_dividends
        if paid is None:
            return process, self.spot
        total = paid._total(grid[:, :-1], grid[:, 1:])
        if paid._cash:
            return process._replace(cash=total), self.spot
        kept = {"drift": process.drift + total, "growth": process.growth + total.sum(1)}
        return process._replace(**kept), self.spot


class Diffusion(Process):
    """Tables of shape (T, m, d), for m pieces between one date and the next. Mostly m is 1."""

    drift: Array
    scale: Array
    growth: Array  # (T, d) the log of the forward's, apart from cash. Exactly 0 with no carry.
    cash: Array | None  # Paid at the end of each piece.
    mixer: Independent

    @property
    def noise(self) -> Normal:
        pieces, assets = self.scale.shape[-2:]
        return Normal(assets if pieces == 1 else (pieces, assets))

    def log_returns(self, k: Stage, z: jax.Array) -> jax.Array:
        shocks = self.mixer.correlate(z)
        drift, scale = (row(table, k - 1).reshape(z.shape) for table in (self.drift, self.scale))
        return drift + scale * shocks

    def step(self, k: Stage, x: jax.Array, z: jax.Array) -> jax.Array:
        returns = self.log_returns(k, z)
        if self.cash is None:
            return x * jnp.exp(returns if z.ndim == 1 else returns.sum(0))

        def pay(x: jax.Array, piece: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            growth, cash = piece
            return jnp.maximum(x * growth - cash, 0.0), None

        pieces = jnp.atleast_2d(jnp.exp(returns)), row(self.cash, k - 1)
        return jax.lax.scan(pay, jnp.asarray(x, returns.dtype), pieces, unroll=8)[0]

    def forward(self, k: Stage, x: jax.Array) -> tuple[jax.Array, bool | Array]:
        exact = True if self.cash is None else ~row(self.cash, k - 1).any()
        return x * jnp.exp(row(self.growth, k - 1)), exact

    def log_moments(self, powers: Array) -> tuple[Array, Array] | None:
        if self.cash is not None:
            return None
        variance = (self.mixer.correlate(self.scale * powers) ** 2).sum((1, 2))
        apart = (self.scale**2 * powers).sum((1, 2))
        return (self.growth * powers).sum(1) + (variance - apart) / 2, variance

    def score(self, k: Stage, x: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        # The spots enter through the first piece alone, whatever is paid after it.
        scale = row(self.scale, k - 1)[0]
        decorrelated, precision = self.mixer.decorrelate(jnp.atleast_2d(z)[0])
        slope = decorrelated / scale  # The score in log x.
        return slope / x, (slope**2 - precision / scale**2 - slope) / x**2

    def no_score(self, k: Stage) -> str | None:
        return self.mixer.no_density(self.scale[:, 0], k)

    def log_density(self, k: Stage, x: jax.Array, z: jax.Array, other: Self) -> jax.Array:
        drift, scale = row(other.drift, k - 1), row(other.scale, k - 1)
        return self.mixer.score(jnp.atleast_2d(z), row(self.scale, k - 1), drift, scale).sum(0)

    def with_law_of(self, other: Self) -> Self:
        return self._replace(drift=other.drift, scale=other.scale)


def known_times(name: str, times: Array) -> np.ndarray:
    if is_traced(times):
        raise TypeError(f"{name} has traced dates: build it from plain dates inside the function")
    return np.asarray(times, np.float64)
