"""What a contract asks of a model, and the base class for a user's own.

A built-in model is two classes in one file, as in `ornstein_uhlenbeck.py`:

- a `BaseModel` holds the user's numbers, checked in `__init__`, and knows no dates;
- its `_process(grid)` ties it to a contract's dates, and gives a `Process`, which takes the steps.

Stage 0 is today, and step k leads from stage k - 1 to stage k. So a table with a row for each step
is read with `row(table, k - 1)`. Tables are built with NumPy, in float64, unless a number is
traced: `namespace` gives the module to use.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import detached, namespace, nan_unless, require, row
from musejax._base.checks import Array
from musejax._base.functions import live_methods
from musejax._base.pytree import Number, PyTree, Record, Stage, State, is_traced, static
from musejax._market.correlation import Pairs
from musejax._market.curve import Curve, shifted, stage_times
from musejax._market.dates import INSTANT
from musejax._market.inputs import numbers
from musejax._market.labels import Labelled
from musejax._problem.noise import Noise, checked_noise
from musejax._problem.problem import Problem
from musejax._problem.user import WITHOUT_STAGE, UserFunction, call_user, user_function

M = TypeVar("M", bound="BaseModel")

# Row k - 1 holds the times of step k, in years: its start, any breaks, and its end. A row with
# fewer breaks than another repeats its end. A model without breaks has one piece.
Grid = Float[Array, "steps pieces+1"]
PerAsset = Float[Array, "assets"]
PerPair = Float[Array, "pairs"]
PerStep = Float[Array, "steps"]
PerStage = Float[Array, "steps+1"]


class Process(Record):
    """A model on fixed dates, with whatever its steps need worked out in advance.

    A subclass annotates its tables as fields, and must define `noise` and `step`. The rest is
    optional. All methods are for one path, in JAX.
    """

    discounts: PerStage

    @property
    def noise(self) -> Noise | None:
        """What a step draws. With None it gets a key, and estimates are far noisier."""
        raise NotImplementedError

    def step(self, k: Stage, x: State, z: jax.Array) -> State:
        """The state of stage k, from the state `x` of the stage before and the noise `z`."""
        raise NotImplementedError

    # For a state that is more than the spots, or a discount that depends on it.

    def spots(self, k: Stage, x: State) -> PerAsset:
        """What the payoff sees of the state."""
        return x

    def factors(self, k: Stage, x: State) -> Float[jax.Array, "factors"]:
        """What the future depends on besides the spots. They only lower the variance."""
        return jnp.zeros(0)

    def discount(self, k: Stage, x: State) -> Float[jax.Array, ""]:
        """Today's value of 1 paid in this state."""
        return row(self.discounts, k)

    # For floors, which prove where going on is right. A guess here would be a bias.

    def forward(self, k: Stage, x: State) -> tuple[PerAsset, bool | Array] | None:
        """The mean of stage k's spots given the state before it, and whether that is exact."""
        return None

    def log_moments(self, powers: PerAsset) -> tuple[PerStep, PerStep] | None:
        """If `prod(spots ** powers)` is lognormal: each step's log growth in mean, and variance."""
        return None

    # For an unbiased delta and gamma, by likelihood ratios.

    def score(self, k: Stage, x: State, z: jax.Array, pairs: Pairs) -> tuple[PerAsset, PerPair]:
        """`p'/p` in each spot of `x` and `p''/p` in each pair, for the density p of `step`.

        They are quadratic in z if the process `has_density`, and else in its first entry at least.
        """
        raise NotImplementedError

    def no_score(self, k: Stage) -> str | None:
        """Why step k has no `score`, or None if it has one."""
        return "this model's first step has no density that musejax knows"

    # For an unbiased theta, and for vega and rho where the payoff jumps.

    def log_density(self, k: Stage, x: State, z: jax.Array, other: Self) -> PerAsset:
        """What the log-density of `step(k, x, z)` gains from `other`'s tables.

        It is linear in them, and right to first order up to a constant. So the tables' derivatives
        give the score, and so does differentiating it.
        """
        raise NotImplementedError

    def with_law_of(self, other: Self) -> Self:
        """This process with `other`'s tables, of those that `log_density` reads."""
        raise NotImplementedError

    @property
    def smooth_normals(self) -> int:
        """How many of the first normals `log_density` is quadratic in."""
        return self.noise.size if self.noise else 0

    # What contracts call. A built-in model leaves these as they are.

    @property
    def has_factors(self) -> bool:
        return type(self).factors is not Process.factors

    @property
    def has_density(self) -> bool:
        return type(self).log_density is not Process.log_density

    def discounted(self, k: Stage, x: State, amount: Number) -> jax.Array:
        discount = self.discount(k, x)
        # XLA turns a product with a digital into a selection, which would lose a NaN discount.
        return discount * amount + 0 * discount

    def current(self) -> "Process":
        """With whatever it took from a user's code as that code is now."""
        return self


class BaseModel(Labelled):
    """A law for the spots and a discount curve, not yet tied to dates.

    A subclass annotates its numbers as fields. Its `__init__` reads them with `_market/inputs.py`
    and stores them with `_set`. It must define `_process`, and the rest is optional.
    """

    _negative_spots: ClassVar[bool | None] = False  # None where only its user knows

    def _process(self, grid: Grid) -> tuple[Process, State]:
        """The process on `grid`, and its state today. Any number in either may be traced."""
        raise NotImplementedError

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated. Results carry it."""
        return None

    def _breaks(self) -> np.ndarray:
        """The times that a step cannot cross exactly, such as those of cash dividends."""
        return np.empty(0)

    def _sized(self, grid: np.ndarray, is_watched: bool = False) -> Self:
        """The model with whatever it leaves to the contract filled in, such as its sub-steps.

        It `is_watched` if a clause reads its path between the dates.
        """
        return self

    # For Greeks. The names are "spot", "vol" and "rate", and by default each is a field.

    def _lacks(self, name: str) -> str | None:
        """Why it has no such input to shift, or None if it has. Any state's spots can be."""
        if name == "spot" or name in vars(self):
            return None
        return f"{type(self).__name__} has no field named {name}"

    def _shifted(self, name: str, by: Number) -> Self:
        """With one number added to that input, or one for each asset."""
        value = shifted(getattr(self, name), by)
        if name == "vol" or (name == "spot" and self._negative_spots is False):
            require(name, numbers(value), lambda x: x >= 0, "shift it by less")
        return self._replace(**{name: value})

    @property
    def _usual_vol(self) -> Array:
        """One number or one for each asset, to size a shift by."""
        vol = vars(self)["vol"]
        return vol._table.mean(axis=0) if isinstance(vol, Curve) else vol

    # What contracts call. A built-in model leaves these as they are.

    @property
    def _assets(self) -> int:
        """How many columns its tables will have."""
        return getattr(getattr(self, "spot", None), "size", 1)

    def _grid(self, times: np.ndarray, more_breaks: ArrayLike = ()) -> np.ndarray:
        """The `Grid` whose steps end at `times`."""
        breaks = np.union1d(self._breaks(), more_breaks)
        starts = np.append(0.0, times)[:-1]
        first = np.searchsorted(breaks, starts + INSTANT, side="right")[:, None]
        counts = np.searchsorted(breaks, times - INSTANT)[:, None] - first
        pieces = np.arange(counts.max(initial=0) + 1)
        limits.check_problem("option", len(times), pieces.size)
        inner = np.append(breaks, 0.0).take(first + pieces, mode="clip")
        return np.column_stack([starts, np.where(pieces < counts, inner, times[:, None])])

    def _checked_process(self, grid: Grid, terms: PyTree = None) -> tuple[Process, State]:
        """`_process`, but every discount is NaN if a traced number here or in `terms` is NaN.

        A traced input that is wrong has become NaN. A comparison, as in a digital, would hide that.
        """
        process, init = self._process(grid)
        traced = [detached(x) for x in jax.tree.leaves((self, terms)) if is_traced(x)]
        if not traced:
            return process, init
        valid = ~jnp.stack([jnp.isnan(x).any() for x in traced]).any()
        return process._replace(discounts=nan_unless(valid, process.discounts)), init


@dataclass_transform(eq_default=False)
class Model(BaseModel):
    """The base of your own model. Annotate its parameters and write its methods for one path.

    `init`, `step` and `discount` are required, and are written in JAX. `noise`, `spots`, `factors`
    and `caveat` are optional. Set `caveat` to a sentence if `step` only approximates the model, and
    results will carry it.

    A subclass is a frozen dataclass and a pytree, so new parameters compile nothing. A parameter
    cannot be a pandas object: put it in the order of the assets, and pass an array. For a discount
    that depends on the path, or any diffusion, use `SDE`.

    Delta and gamma move the field `spot`, or without one the spots in the first state. Vega and
    rho move the fields `vol` and `rate`. `sensitivity` serves any other parameter.

    Examples:
        >>> class Bachelier(Model):
        ...     spot: float
        ...     vol: float
        ...     noise = Normal()
        ...     def init(self): return self.spot
        ...     def step(self, t0, t1, x, z): return x + self.vol * jnp.sqrt(t1 - t0) * z
        ...     def discount(self, t): return 1.0
    """

    _negative_spots = None

    @property
    def noise(self) -> PyTree:
        """What a step draws: any pytree of `Normal`, `Uniform` and `Discrete`.

        `step` then gets the same tree of numbers, which gives far smaller errors than the default,
        a JAX key. A `Discrete`'s chances may be a function of `(t0, t1, x)`. Set it as a class
        attribute, or as a property if it depends on the parameters.
        """
        return None

    def init(self) -> State:
        """The state today: any pytree of arrays."""
        raise TypeError(f"model {type(self).__name__} lacks init: define init(self)")

    def step(self, t0: jax.Array, t1: jax.Array, x: State, noise: jax.Array) -> State:
        """The state at time `t1`, from the state `x` at time `t0` and a draw of `noise`."""
        raise TypeError(f"model {type(self).__name__} lacks step: define step(self, t0, t1, x, z)")

    def discount(self, t: jax.Array) -> Number:
        """Today's value of 1 paid at time `t`, in years."""
        raise TypeError(f"model {type(self).__name__} lacks discount: define discount(self, t)")

    def spots(self, x: State) -> Number:
        """What the payoff sees of the state: one number, or one per asset. By default, all."""
        return x

    def factors(self, x: State) -> Number:
        """One or two numbers besides the spots that the future depends on. By default, none."""
        return jnp.zeros(0)

    def _process(self, grid: Grid) -> tuple[Process, State]:
        # A Problem makes arrays of the state, with errors in the words that users know.
        init = Problem(self.init(), lambda *_: None, lambda *_: None, 1).init
        times = stage_times(grid)

        def by_stage(probs: UserFunction) -> UserFunction:
            return Partial(_between_dates, user_function("probs", probs, "(t0, t1, x)"), times)

        noise = checked_noise(self.noise, init, by_stage)
        return _UserProcess(_discounts(self, times), times, self, noise), init


def _between_dates(function: UserFunction, times: PerStage, k: Stage, x: State) -> Any:
    return function(row(times, k - 1), row(times, k), x)


def _discounts(model: Model, times: PerStage) -> jax.Array:
    """To the first of the times, which theta moves away from 0."""
    each = jax.vmap(model.discount)
    times = jnp.asarray(namespace(times).append(0.0, times))
    with jax.default_matmul_precision("highest"):
        discounts = call_user("model.discount", each, times, remedy=WITHOUT_STAGE)
    discounts = jnp.asarray(discounts, float)
    if discounts.size != times.size:
        raise ValueError("model.discount gives several numbers for one time: return a scalar")
    discounts = discounts.reshape(-1)
    first = jnp.where(detached(times[1]) == 0, 1, discounts[:2])
    return discounts[1:] * (first[0] / first[1])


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
    times: PerStage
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
