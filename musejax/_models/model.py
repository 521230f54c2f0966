"""What `bermudan` asks of a model, and the base class for a user's own."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import detached, namespace, nan_unless, row
from musejax._base.checks import Array
from musejax._base.functions import live_methods
from musejax._base.pytree import Number, PyTree, Record, Stage, State, is_traced, static
from musejax._market.curve import shifted
from musejax._market.dates import INSTANT
from musejax._market.labels import Labelled
from musejax._problem.noise import Noise, checked_noise
from musejax._problem.problem import Problem
from musejax._problem.user import WITHOUT_STAGE, UserFunction, call_user, user_function

M = TypeVar("M", bound="BaseModel")


class Process(Record):
    """A model on fixed dates, with whatever its steps need worked out in advance."""

    discounts: Array  # (T + 1,), for stages 0..T

    @property
    def noise(self) -> Noise | None:
        raise NotImplementedError

    def step(self, k: Stage, x: State, z: jax.Array) -> State:
        raise NotImplementedError

    def current(self) -> "Process":
        """With whatever it took from a user's code as that code is now."""
        return self

    def spots(self, k: Stage, x: State) -> Array:
        """What the payoff sees of the state, of shape (d,)."""
        return x

    def discount(self, k: Stage, x: State) -> jax.Array:
        """What 1 paid in this state counts for."""
        return row(self.discounts, k)

    def discounted(self, k: Stage, x: State, amount: Number) -> jax.Array:
        discount = self.discount(k, x)
        # XLA turns a product with a digital into a selection, which would lose a NaN discount.
        return discount * amount + 0 * discount

    @property
    def has_factors(self) -> bool:
        return type(self).factors is not Process.factors

    def factors(self, k: Stage, x: State) -> jax.Array:
        """What the future depends on besides the spots."""
        return jnp.zeros(0)

    def forward(self, k: Stage, x: State) -> tuple[Array, bool | Array] | None:
        """The mean of stage k's spots given the state before it, and whether that is exact.

        None if the process does not know it. Floors rest on it, so a guess would be a bias.
        """
        return None

    def log_moments(self, powers: Array) -> tuple[Array, Array] | None:
        """If `prod(spots ** powers)` is lognormal: each step's log growth in mean, and variance."""
        return None

    def score(self, k: Stage, x: State, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`p'/p` and `p''/p` in each spot of `x`, for the density p of `step(k, x, z)`.

        They are quadratic in z if the process `has_density`, and else in its first entry at least.
        """
        raise NotImplementedError

    def no_score(self, k: Stage) -> str | None:
        """Why step `k` has no score, or None if it has one."""
        return "this model's first step has no density that musejax knows"

    @property
    def smooth_normals(self) -> int:
        """How many of the first normals `log_density` is quadratic in."""
        return self.noise.size if self.noise else 0

    @property
    def has_density(self) -> bool:
        return type(self).log_density is not Process.log_density

    def log_density(self, k: Stage, x: State, z: jax.Array, other: Self) -> jax.Array:
        """For each asset: what the log-density of `step(k, x, z)` gains from `other`'s tables.

        It is linear in them, and right to first order up to a constant. So the tables' derivatives
        give the score, and so does differentiating it.
        """
        raise NotImplementedError

    def with_law_of(self, other: Self) -> Self:
        """This process with `other`'s tables, of those that `log_density` reads."""
        raise NotImplementedError


class BaseModel(Labelled):
    """A law for the spots and a discount curve, not yet tied to dates."""

    _negative_spots = False
    # What may be shifted for a Greek, of "vol", "rate" and "time". A model without a score for
    # its first step may add "spot", and then delta is differentiated along paths.
    _shifts: ClassVar[tuple[str, ...]] = ()

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated."""
        return None

    @property
    def _assets(self) -> int:
        """How many columns its tables will have."""
        return getattr(getattr(self, "spot", None), "size", 1)

    def _breaks(self) -> np.ndarray:
        """The times that a step cannot cross exactly."""
        return np.empty(0)

    def _grid(self, times: np.ndarray, more_breaks: ArrayLike = ()) -> np.ndarray:
        """Row k - 1 runs from date k - 1 through the breaks to date k, which pads short rows."""
        breaks = np.union1d(self._breaks(), more_breaks)
        starts = np.append(0.0, times)[:-1]
        first = np.searchsorted(breaks, starts + INSTANT, side="right")[:, None]
        counts = np.searchsorted(breaks, times - INSTANT)[:, None] - first
        pieces = np.arange(counts.max(initial=0) + 1)
        limits.check_problem("option", len(times), pieces.size)
        inner = np.append(breaks, 0.0).take(first + pieces, mode="clip")
        return np.column_stack([starts, np.where(pieces < counts, inner, times[:, None])])

    def _sized(self, grid: np.ndarray) -> Self:
        """The model with whatever it leaves to the dates filled in."""
        return self

    def _process(self, grid: Array) -> tuple[Process, State]:
        """The process on `grid`, and its state today. Any number in either may be traced."""
        raise NotImplementedError

    def _checked_process(self, grid: Array, terms: PyTree = None) -> tuple[Process, State]:
        """The same, but with NaN for every discount if a traced number here or in `terms` is NaN.

        A traced input that is wrong has become NaN. A comparison, as in a digital, would hide that.
        """
        process, init = self._process(grid)
        traced = [detached(x) for x in jax.tree.leaves((self, terms)) if is_traced(x)]
        if not traced:
            return process, init
        valid = ~jnp.stack([jnp.isnan(x).any() for x in traced]).any()
        return process._replace(discounts=nan_unless(valid, process.discounts)), init

    def _shifted(self, vol: Number, rate: Number) -> Self:
        """The model with these numbers added to every vol and to the whole rate curve."""
        shifts = {"vol": vol, "rate": rate}
        return self._replace(**{name: shifted(vars(self)[name], shifts[name]) for name in shifts})


@dataclass_transform(eq_default=False)
class Model(BaseModel):
    """The base of your own model. Annotate its parameters and write its methods for one path.

    A subclass is a frozen dataclass and a pytree, so new parameters compile nothing. Set
    `noise` as for a `Problem`, for `step` to get numbers in place of a key; as a property it may
    use the parameters. Set `caveat` to a sentence if `step` only approximates the model.

    Example:
        >>> class Bachelier(Model):
        ...     spot: float
        ...     vol: float
        ...     noise = Normal()
        ...     def init(self): return self.spot
        ...     def step(self, t0, t1, x, z): return x + self.vol * jnp.sqrt(t1 - t0) * z
        ...     def discount(self, t): return 1.0
    """

    @property
    def noise(self) -> PyTree:
        return None

    def init(self) -> State:
        """The state today."""
        raise TypeError(f"model {type(self).__name__} lacks init: define init(self)")

    def step(self, t0: jax.Array, t1: jax.Array, x: State, noise: jax.Array) -> State:
        """The state at time `t1`, given the state `x` at time `t0`."""
        raise TypeError(f"model {type(self).__name__} lacks step: define step(self, t0, t1, x, z)")

    def discount(self, t: jax.Array) -> Number:
        """Today's value of 1 paid at time `t`."""
        raise TypeError(f"model {type(self).__name__} lacks discount: define discount(self, t)")

    def spots(self, x: State) -> Number:
        """What the payoff sees of the state: one number, or one per asset. By default, all."""
        return x

    def factors(self, x: State) -> Number:
        """One or two numbers besides the spots that the future depends on. By default, none."""
        return jnp.zeros(0)

    def _process(self, grid: Array) -> tuple[Process, State]:
        # A Problem makes arrays of the state, with errors in the words that users know.
        init = Problem(self.init(), lambda *_: None, lambda *_: None, 1).init
        times = namespace(grid).append(0.0, grid[:, -1])

        def by_stage(probs: UserFunction) -> UserFunction:
            return Partial(_between_dates, user_function("probs", probs, "(t0, t1, x)"), times)

        noise = checked_noise(self.noise, init, by_stage)
        return _UserProcess(_discounts(self, times), times, self, noise), init


def _between_dates(function: UserFunction, times: Array, k: Stage, x: State) -> Any:
    return function(row(times, k - 1), row(times, k), x)


def _discounts(model: Model, times: Array) -> jax.Array:
    each = jax.vmap(model.discount)
    with jax.default_matmul_precision("highest"):
        discounts = call_user("model.discount", each, jnp.asarray(times), remedy=WITHOUT_STAGE)
    discounts = jnp.asarray(discounts, float)
    if discounts.size != times.size:
        raise ValueError("model.discount gives several numbers for one time: return a scalar")
    return discounts.reshape(-1)


class _ModelFunctions(Model):
    """What a call needs of a user's model, once its first state and its discounts are known."""

    step: Callable[..., State]
    spots: Callable[..., Number]
    factors: Callable[..., Number]
    # The default takes the place of the base class's property, which cannot be set.
    caveat: str | None = static(default=None)


def live_model(model: M) -> "M | _ModelFunctions":
    """The model as one of our own classes."""
    if not isinstance(model, Model) or isinstance(model, _ModelFunctions):
        return model
    step, spots, factors = live_methods("model", model, "step", "spots", "factors")
    return _ModelFunctions(step, spots, factors, model.caveat)


class _UserProcess(Process):
    times: Array
    model: Model
    law: Noise | None

    def current(self) -> "_UserProcess":
        if isinstance(self.model, _ModelFunctions):
            return self
        discounts = _discounts(self.model, self.times)
        return self._replace(discounts=discounts, model=live_model(self.model))

    @property
    def noise(self) -> Noise | None:
        return self.law

    def step(self, k: Stage, x: State, z: jax.Array) -> State:
        return self.model.step(row(self.times, k - 1), row(self.times, k), x, z)

    def spots(self, k: Stage, x: State) -> jax.Array:
        spots = self.model.spots(jax.tree.map(jnp.asarray, x))
        if not isinstance(spots, jax.Array | np.ndarray) or spots.ndim > 1:
            raise TypeError(
                "model.spots must give one number per asset: define spots(self, x) to pick them"
            )
        return jnp.asarray(spots, float).reshape(-1)

    @property
    def has_factors(self) -> bool:
        return getattr(self.model.factors, "__func__", None) is not Model.factors

    def factors(self, k: Stage, x: State) -> jax.Array:
        return jnp.asarray(self.model.factors(x), float).reshape(-1)
