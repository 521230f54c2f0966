"""Payoffs that remember the spots on earlier dates: Asian, lookback, and a user's own."""

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, Stage
from musejax._contracts.payoffs import BasePayoff, WeightedPayoff, excess, read_strike
from musejax._market.curve import CurveLike


class PathPayoff(BasePayoff):
    """The base of your own path-dependent payoff. It observes the spots on each of the dates.

    Annotate the parameters and define the three methods. The option's state becomes
    `(model state, memory)`. `nonnegative` and `factors(spots, memory)` are as for `Payoff`.

    Example:
        >>> class Drawdown(PathPayoff):
        ...     def first(self, spots): return spots[0]
        ...     def update(self, spots, peak, n): return jnp.maximum(peak, spots[0])
        ...     def __call__(self, spots, peak): return 1 - spots[0] / peak
    """

    def first(self, spots: jax.Array) -> PyTree:
        """The memory after the first observation."""
        raise TypeError(f"payoff {type(self).__name__} lacks first: define first(self, spots)")

    def update(self, spots: jax.Array, memory: PyTree, n: Stage) -> PyTree:
        """The memory after one more observation, when `n` have gone before."""
        raise TypeError(
            f"payoff {type(self).__name__} lacks update: define update(self, spots, memory, n)"
        )

    def __call__(self, spots: jax.Array, memory: PyTree) -> Number:
        """What exercise pays. `memory` includes these spots."""
        raise TypeError(
            f"payoff {type(self).__name__} lacks __call__: define __call__(self, spots, memory)"
        )


class _Running(WeightedPayoff, PathPayoff):
    """Remembers one statistic of the basket's level."""

    _is_put = False

    def __init__(self, strike: CurveLike | None, *, weights: ArrayLike | None = None) -> None:
        self._set(strike=None if strike is None else read_strike(strike))
        self._set_weights(weights)

    def first(self, spots: Array) -> Array:
        return self._average(spots)

    def __call__(self, spots: Array, memory: Array) -> Array:
        floating = self.strike is None
        level, strike = (self._average(spots), memory) if floating else (memory, self.strike)
        return excess(strike, level) if self._is_put else excess(level, strike)

    def factors(self, spots: jax.Array, memory: jax.Array) -> jax.Array:
        gap = self._average(spots) - memory
        return jnp.stack([gap, memory] if self.strike is None else [memory, gap])


class _Asian(_Running):
    def update(self, spots: Array, memory: Array, n: Stage) -> Array:
        return memory + (self._average(spots) - memory) / (n + 1)


class _Lookback(_Running):
    def update(self, spots: Array, memory: Array, n: Stage) -> Array:
        xp = namespace(self, spots, memory)
        highest = self._is_put == (self.strike is None)
        return (xp.maximum if highest else xp.minimum)(memory, self._average(spots))


class AsianPut(_Asian):
    """`max(strike - average, 0)` over the dates so far; `max(average - spot, 0)` if strike=None."""

    _is_put = True


class AsianCall(_Asian):
    """`max(average - strike, 0)` over the dates so far; `max(spot - average, 0)` if strike=None."""


class LookbackPut(_Lookback):
    """`max(strike - lowest, 0)` over the dates so far; `highest - spot` if strike=None."""

    _is_put = True


class LookbackCall(_Lookback):
    """`max(highest - strike, 0)` over the dates so far; `spot - lowest` if strike=None."""
