"""Geometric Brownian motion, stepped exactly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._checks import Array, floats
from musejax._finance.arrays import namespace, require, row
from musejax._finance.correlation import Independent, correlation
from musejax._finance.model import BaseModel, Process
from musejax._problem import Normal


class GBM(BaseModel):
    """Black–Scholes assets: `dS/S = (rate - dividend) dt + vol dW`."""

    spot: Array
    vol: Array
    rate: Array
    dividend: Array
    corr: Array | None
    _mixer: Independent

    def __init__(
        self, spot: Any, vol: Any, rate: Any = 0.0, dividend: Any = 0.0, corr: Any = None
    ) -> None:
        spot = floats("spot", spot, max_ndim=1).reshape(-1)
        vol = floats("vol", vol, max_ndim=1)
        dividend = floats("dividend", dividend, max_ndim=1)
        corr = None if corr is None else floats("corr", corr, max_ndim=2)
        require("spot", spot, lambda s: s > 0, "pass positive prices")
        require("vol", vol, lambda v: v >= 0, "pass a volatility of 0 or more")
        for name, value in ("vol", vol), ("dividend", dividend):
            if value.shape not in [(), spot.shape]:
                raise ValueError(f"{name} has {value.size} entries: pass 1 or {spot.size}")
        rate = floats("rate", rate, max_ndim=0)
        self._set(spot=spot, vol=vol, rate=rate, dividend=dividend, corr=corr)
        self._set(_mixer=correlation(corr, spot.size))

    def _process(self, times: Array) -> Process:
        xp = namespace(self)
        grid = np.append(0.0, times)
        dt = np.diff(grid)[:, None] * np.ones(self.spot.size)
        drift = (self.rate - self.dividend - self.vol**2 / 2) * dt
        discounts = xp.exp(-self.rate * grid)
        return _Steps(self.spot, discounts, drift, self.vol * np.sqrt(dt), self._mixer)


class _Steps(Process):
    drift: Array
    scale: Array
    mixer: Independent

    @property
    def noise(self) -> Normal:
        return Normal(self.init.shape[-1])

    def step(self, k: Any, x: jax.Array, z: jax.Array) -> jax.Array:
        return x * jnp.exp(row(self.drift, k - 1) + row(self.scale, k - 1) * self.mixer.mix(z))
