"""The built-in puts and calls, and the base classes for a user's own payoff."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import detached, namespace, root
from musejax._base.checks import Array, floats
from musejax._base.pytree import Number, PyTree, Stage, static
from musejax._base.rows import leaders
from musejax._market.curve import Curve, CurveLike
from musejax._market.labels import Labelled, Labels, align, asset_labels
from musejax._models.model import BaseModel


class BasePayoff(Labelled):
    """What plain and path-dependent payoffs share."""

    nonnegative = False

    def _fitted(self, model: BaseModel, assets: int) -> Self:
        """This payoff in the model's order of assets, or an error if the two do not fit."""
        return self

    def _is_convex(self, assets: int) -> bool | np.bool_ | Array:
        """Whether a built-in payoff is convex in the spots that it sees on exercise."""
        return True

    def _has_corner(self, assets: int) -> bool:
        """Whether a built-in payoff has a kink that bends down."""
        return not self._is_convex(assets)

    def _powers(self, assets: int) -> Array | None:
        """The exponents, if this is a built-in put or call on `prod(spots ** powers)`."""
        return None


PayoffLike = BasePayoff | Callable[[jax.Array], Number]


class Payoff(BasePayoff):
    """The base of your own payoff, for parameters that can change without compiling anything.

    Annotate the parameters and define `__call__(spots)`, from shape (d,) to a scalar. If that can
    be negative, note that the holder must exercise on the last date at the latest. Two extras help
    the guided method: `nonnegative = True` if that holds, and a method `factors(spots)` that gives
    a few numbers on which the value mostly depends, the most important first.

    Examples:
        >>> class Straddle(Payoff):
        ...     strike: float
        ...     nonnegative = True
        ...     def __call__(self, spots): return abs(spots[0] - self.strike)
    """

    def __call__(self, spots: jax.Array) -> Number:
        raise TypeError(
            f"payoff {type(self).__name__} lacks __call__: define __call__(self, spots)"
        )


class WeightedPayoff(BasePayoff):
    """A payoff with a strike and one weight per asset, by default 1/d each."""

    strike: Any  # a number or a Curve, a table by stage in a `Contract`, or None if it floats
    weights: Array | None
    _labels: Labels = static()
    nonnegative = True

    def __init__(self, strike: CurveLike, *, weights: ArrayLike | None = None) -> None:
        self._set(strike=read_strike(strike))
        self._set_weights(weights)

    def _set_weights(self, weights: ArrayLike | None) -> None:
        array = None if weights is None else floats("weights", weights, max_ndim=1).reshape(-1)
        self._set(weights=array, _labels=asset_labels(weights))

    def _fitted(self, model: BaseModel, assets: int) -> Self:
        if self.weights is None:
            return self
        if self.weights.size != assets:
            raise ValueError(
                f"weights has {self.weights.size} entries for {assets} asset(s): pass one per asset"
            )
        weights = align("weights", self.weights, self._labels, model._order)
        return self._replace(weights=weights, _labels=model._order or self._labels)

    def _average(self, values: Array) -> Array:
        return values.mean() if self.weights is None else (values * self.weights).sum()


def read_strike(strike: CurveLike) -> Curve | Array:
    if isinstance(strike, Curve):
        if strike._table.shape[1] > 1:
            raise ValueError("strike is a Curve with several columns: pass one number per piece")
        return strike
    if (number := floats("strike", strike)).ndim:
        raise ValueError(
            f"strike has shape {number.shape}: pass one number, or mj.Curve(until=dates, "
            "values=strikes) for one by date. For several options, use mj.chain"
        )
    return number


def excess(high: Number, low: Number) -> Array:
    return namespace(high, low).maximum(high - low, 0.0)


def basket_factors(parts: jax.Array) -> jax.Array:
    """The mean of `parts`, and a smooth measure of how unequal they are."""
    level = parts.mean()
    if parts.size == 1:
        return level[None]
    # A standard deviation would have no gradient where the parts are equal, as they often start.
    return jnp.stack([level, root((parts**2).mean()) - abs(parts).mean()])


class _Vanilla(Payoff):
    """A call, or a put, on `_level(spots)`."""

    strike: Any
    nonnegative = True
    _is_put = False

    def __init__(self, strike: CurveLike) -> None:
        self._set(strike=read_strike(strike))

    def __call__(self, spots: Array) -> Array:
        return self._at(self._level(namespace(spots).asarray(spots).reshape(-1)))

    def _at(self, level: Array) -> Array:
        return excess(self.strike, level) if self._is_put else excess(level, self.strike)

    def factors(self, spots: jax.Array) -> Array:
        return self._level(spots)[None]

    def _level(self, spots: Array) -> Array:
        raise NotImplementedError


class _Single(_Vanilla):
    def _fitted(self, model: BaseModel, assets: int) -> Self:
        if assets != 1:
            name = type(self).__name__
            raise ValueError(
                f"payoff {name} is for one asset but the model has {assets}: "
                f"pass Basket{name}, Geometric{name}, Max{name} or Min{name}"
            )
        return self

    def _level(self, spots: Array) -> Array:
        return spots[0]

    def _powers(self, assets: int) -> Array:
        return np.ones(1)


class Sided(_Single):
    """A put or a call, as a number says. The two then share their compiled programs."""

    side: Array

    @classmethod
    def like(cls, payoff: Any) -> "Sided":
        return cls(payoff.strike)._replace(side=np.asarray(-1.0 if payoff._is_put else 1.0))

    __init__ = _Vanilla.__init__

    def _at(self, level: Array) -> Array:
        return excess(self.side * level, self.side * self.strike)


class _Basket(WeightedPayoff, _Vanilla):
    def _level(self, spots: Array) -> Array:
        return self._average(spots)

    def factors(self, spots: jax.Array) -> Array:
        return basket_factors(spots if self.weights is None else spots * self.weights * spots.size)


class _Geometric(WeightedPayoff, _Vanilla):
    def _fitted(self, model: BaseModel, assets: int) -> Self:
        if model._negative_spots:
            raise ValueError(
                f"payoff {type(self).__name__} needs positive spots, which "
                f"{type(model).__name__} does not keep: pass a basket payoff"
            )
        return super()._fitted(model, assets)

    def _is_convex(self, assets: int) -> bool | np.bool_ | Array:
        # The level is concave if the weights are 0 or more and add up to 1 at most.
        if self.weights is None or not self._is_put:
            return self._is_put
        return (self.weights >= 0).all() & (self.weights.sum() <= 1)

    def _has_corner(self, assets: int) -> bool:
        return False  # The level is smooth.

    def _powers(self, assets: int) -> Array:
        return np.full(assets, 1 / assets) if self.weights is None else self.weights

    def _level(self, spots: Array) -> Array:
        # A cash dividend can ruin an asset, and the log of zero would make gradients NaN.
        xp = namespace(self, spots)
        ruined = detached(spots) == 0
        level = xp.exp(self._average(xp.log(xp.where(ruined, 1.0, spots))))
        power = detached(self._average(ruined * 1.0))
        return xp.where(power == 0, level, xp.where(power > 0, 0.0, xp.inf))


class _Max(_Vanilla):
    def _is_convex(self, assets: int) -> bool | np.bool_ | Array:
        return not self._is_put or assets == 1

    def _level(self, spots: Array) -> Array:
        return spots.max()

    def factors(self, spots: jax.Array) -> Array:
        return leaders(spots)


class _Min(_Vanilla):
    def _is_convex(self, assets: int) -> bool | np.bool_ | Array:
        return self._is_put or assets == 1

    def _level(self, spots: Array) -> Array:
        return spots.min()

    def factors(self, spots: jax.Array) -> Array:
        return -leaders(-spots)


class Put(_Single):
    """`max(strike - spot, 0)` on one asset.

    Args:
        strike: one number, or a `Curve` of strikes by date. Each of its values holds up to and
            including its date, and to the end of the day if that is a plain calendar date. Every
            built-in payoff takes its strike so.
    """

    _is_put = True


class Call(_Single):
    """`max(spot - strike, 0)` on one asset."""


class BasketPut(_Basket):
    """A put on `sum(weights * spots)`; by default on the mean of the spots.

    Args:
        strike: as for `Put`.
        weights: one for each asset, by default 1/d. They are used as given, so
            `BasketCall(5, weights=[1, -1])` is a spread option. Every payoff that has weights
            takes them so.
    """

    _is_put = True


class BasketCall(_Basket):
    """A call on `sum(weights * spots)`; by default on the mean of the spots."""


class GeometricPut(_Geometric):
    """A put on `prod(spots ** weights)`; by default on the geometric mean of the spots."""

    _is_put = True


class GeometricCall(_Geometric):
    """A call on `prod(spots ** weights)`; by default on the geometric mean of the spots."""


class MaxPut(_Max):
    """A put on the highest spot."""

    _is_put = True


class MaxCall(_Max):
    """A call on the highest spot."""


class MinPut(_Min):
    """A put on the lowest spot."""

    _is_put = True


class MinCall(_Min):
    """A call on the lowest spot."""


class PathPayoff(BasePayoff):
    """The base of your own path-dependent payoff. It observes the spots on each of the dates.

    Annotate the parameters and define the three methods. The option's state becomes
    `(model state, memory)`. `nonnegative` and `factors(spots, memory)` are as for `Payoff`.

    Examples:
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
    """`max(strike - average, 0)`, for the average of the basket over the dates so far.

    Asian and lookback payoffs observe the spots on the exercise dates and on no others. The date of
    exercise counts, and so does today if it is one of the dates. For a contract that is already
    running, `bermudan` takes the earlier spots as `past`.

    Args:
        strike: as for `Put`. With None it floats, and the payoff is `max(average - spot, 0)`.
        weights: as for `BasketPut`.
    """

    _is_put = True


class AsianCall(_Asian):
    """`max(average - strike, 0)` over the dates so far; `max(spot - average, 0)` if strike=None."""


class LookbackPut(_Lookback):
    """`max(strike - lowest, 0)` over the dates so far; `highest - spot` if strike=None."""

    _is_put = True


class LookbackCall(_Lookback):
    """`max(highest - strike, 0)` over the dates so far; `spot - lowest` if strike=None."""
