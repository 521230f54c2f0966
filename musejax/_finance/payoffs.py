"""Puts and calls on one number made from the spots."""

from typing import Any

import jax
import jax.numpy as jnp

from musejax._checks import Array, floats
from musejax._finance.arrays import namespace, root
from musejax._pytree import Frozen


class Payoff(Frozen):
    """A function of the spots."""

    def __call__(self, spots: Any) -> Any:
        raise NotImplementedError


class _Vanilla(Payoff):
    """`max(±(level - strike), 0)`."""

    strike: Array
    _sign = 1

    def __init__(self, strike: Any) -> None:
        self._set(strike=floats("strike", strike, max_ndim=0))

    def __call__(self, spots: Any) -> Any:
        level = self._level(spots)
        gain = level - self.strike if self._sign > 0 else self.strike - level
        return namespace(gain).maximum(gain, 0.0)

    def factors(self, spots: jax.Array) -> jax.Array:
        return self._level(spots)[None]

    def _level(self, spots: Any) -> Any:
        return spots[0]


class _Basket(_Vanilla):
    def _level(self, spots: Any) -> Any:
        return spots.mean()

    def factors(self, spots: jax.Array) -> jax.Array:
        level = self._level(spots)
        if spots.size == 1:
            return level[None]
        return jnp.stack([level, root((spots**2).mean()) - abs(level)])


class _Geometric(_Vanilla):
    def _level(self, spots: Any) -> Any:
        xp = namespace(spots)
        return spots[0] * xp.exp(xp.log(spots / spots[0]).mean())


class _Max(_Vanilla):
    def _level(self, spots: Any) -> Any:
        return spots.max()

    def factors(self, spots: jax.Array) -> jax.Array:
        return _largest(spots)


class _Min(_Vanilla):
    def _level(self, spots: Any) -> Any:
        return spots.min()

    def factors(self, spots: jax.Array) -> jax.Array:
        return -_largest(-spots)


def _largest(values: jax.Array) -> jax.Array:
    """The largest four, in order. Masking by index gives tied values distinct gradients."""
    found = []
    for _ in range(min(values.size, 4)):
        best = jnp.arange(values.size) == jnp.argmax(values)
        found.append(jnp.where(best, values, 0.0).sum())
        values = jnp.where(best, -jnp.inf, values)
    return jnp.stack(found)


class Put(_Vanilla):
    """`max(strike - spot, 0)` on one asset."""

    _sign = -1


class Call(_Vanilla):
    """`max(spot - strike, 0)` on one asset."""


class BasketPut(_Basket):
    """A put on `sum(weights * spots)`; by default on the mean of the spots."""

    _sign = -1


class BasketCall(_Basket):
    """A call on `sum(weights * spots)`; by default on the mean of the spots."""


class GeometricPut(_Geometric):
    """A put on `prod(spots ** weights)`; by default on the geometric mean of the spots."""

    _sign = -1


class GeometricCall(_Geometric):
    """A call on `prod(spots ** weights)`; by default on the geometric mean of the spots."""


class MaxPut(_Max):
    """A put on the highest spot."""

    _sign = -1


class MaxCall(_Max):
    """A call on the highest spot."""


class MinPut(_Min):
    """A put on the lowest spot."""

    _sign = -1


class MinCall(_Min):
    """A call on the lowest spot."""
