"""A process and a payoff, joined into the step, reward and factors of a stopping problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from musejax._base import limits
from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.functions import HoldsUserClasses, Live, live_methods
from musejax._base.pytree import Number, PyTree, Record, Stage, State
from musejax._contracts.convexity import Convexity, convexity_of
from musejax._contracts.corners import may_have_corner
from musejax._contracts.path_payoffs import PathPayoff
from musejax._contracts.payoffs import BasePayoff, Payoff, basket_factors
from musejax._market.curve import Curve
from musejax._models.model import Process
from musejax._problem.noise import Noise
from musejax._problem.user import user_function

_LEADING = 4  # This many of the payoff's factors come before the model's.


class _Facts(NamedTuple):
    convexity: Convexity
    may_have_corner: bool


def study_payoff(payoff: Callable[..., Number], spots: Array) -> _Facts:
    program = jax.make_jaxpr(lambda payoff, spots: payoff(spots))(payoff, spots)
    return _Facts(convexity_of(program), may_have_corner(program))


class Function(Payoff):
    """Any callable as a payoff."""

    function: Any
    factors: Callable[..., Number] | None

    def __init__(self, function: object) -> None:
        factors = getattr(function, "factors", None)
        self._set(
            function=user_function("payoff", function, "(spots)", study=study_payoff),
            factors=None if factors is None else user_function("factors", factors, "(spots)"),
        )

    def __call__(self, spots: jax.Array) -> Number:
        return self.function(spots)


class _PathFunctions(PathPayoff, Record):
    """The methods of a user's `PathPayoff`."""

    function: Live
    factors: Live | None
    first: Callable[..., PyTree]
    update: Callable[..., PyTree]

    def __call__(self, spots: Array, memory: PyTree) -> Number:
        return self.function(spots, memory)


def is_built_in(payoff: object) -> bool:
    is_ours = type(payoff).__module__.startswith(__package__)
    return is_ours and not isinstance(payoff, Function | _PathFunctions)


def strike_curve(payoff: BasePayoff) -> Curve | None:
    """The strike of a built-in payoff, if it varies by date."""
    strike = vars(payoff)["strike"] if is_built_in(payoff) else None
    return strike if isinstance(strike, Curve) else None


def live_payoff(payoff: BasePayoff) -> Any:
    """The payoff as one of our own classes."""
    if type(payoff).__module__.startswith(__package__):
        return payoff
    has_factors = getattr(payoff, "factors", None) is not None
    factors = live_methods("payoff", payoff, "factors")[0] if has_factors else None
    if not isinstance(payoff, PathPayoff):
        return Function(payoff)._replace(factors=factors)
    first, update = live_methods("payoff", payoff, "first", "update")
    return _PathFunctions(Live("payoff", payoff), factors, first, update)


def arguments(payoff: BasePayoff, values: PyTree) -> PyTree:
    """Built-in payoffs work on the host in float64. A user's is promised JAX arrays."""
    return values if is_built_in(payoff) else jax.tree.map(jnp.asarray, values)


class Contract(HoldsUserClasses):
    """For a payoff of the spots alone. The state is the model's."""

    process: Process
    payoff: Any  # A strike that varies by date is a table here, for stages 0..T.

    def with_live_methods(self) -> "Contract":
        return self._replace(process=self.process.current(), payoff=live_payoff(self.payoff))

    def payoff_at(self, k: Stage) -> Any:
        strike = self.payoff.strike if is_built_in(self.payoff) else 0
        if not np.ndim(strike):
            return self.payoff
        return self.payoff._replace(strike=namespace(k, strike).asarray(strike)[k])

    def with_process(self, process: Process) -> "Contract":
        return self._replace(process=process)

    @property
    def noise(self) -> Noise | None:
        """Its chances read the model's state."""
        return self.process.noise

    def model_noise(self, z: jax.Array) -> jax.Array:
        return z

    def model_state(self, x: State) -> State:
        return x

    def memory(self, x: State) -> PyTree:
        return ()

    def joined(self, state: State, memory: PyTree) -> State:
        """The state with this `model_state` and `memory`."""
        return state

    def remember(self, k: Stage, spots: Array, memory: PyTree) -> PyTree:
        """The memory once the spots of stage k have been seen."""
        return memory

    def pay(self, k: Stage, spots: Array, memory: PyTree) -> Any:
        return self.payoff_at(k)(spots)

    def pay_today(self, x: State) -> Number:
        return self.payoff_at(0)(*arguments(self.payoff, self.observed(0, x)))

    def observed(self, k: Stage, x: State) -> tuple[PyTree, ...]:
        """The payoff's arguments."""
        return (self.process.spots(k, x),)

    def step(self, k: Stage, x: State, z: jax.Array) -> State:
        return self.process.step(k, x, z)

    def reward(self, k: Stage, x: State) -> jax.Array:
        paid = self.payoff_at(k)(*jax.tree.map(jnp.asarray, self.observed(k, x)))
        return self.process.discounted(k, self.model_state(x), jnp.reshape(paid, ()))

    @property
    def has_factors(self) -> bool:
        return getattr(self.payoff, "factors", None) is not None or self.process.has_factors

    def factors(self, k: Stage, x: State) -> jax.Array:
        observed = jax.tree.map(jnp.asarray, self.observed(k, x))
        if getattr(self.payoff, "factors", None) is not None:
            own = jnp.asarray(self.payoff.factors(*observed), float).reshape(-1)
        else:
            spots, *memory = observed
            own = ravel_pytree([spots if spots.size <= 4 else basket_factors(spots), memory])[0]
        extra = self.process.factors(k, self.model_state(x))
        return jnp.concatenate([own[:_LEADING], extra, own[_LEADING:]])[: limits.FACTORS]


class PathContract(Contract):
    """For a payoff with a memory. The state is `(model state, memory)`."""

    seen: Array  # How many observations precede stage 1.

    def model_state(self, x: State) -> State:
        return x[0]

    def memory(self, x: State) -> PyTree:
        return x[1]

    def joined(self, state: State, memory: PyTree) -> State:
        return state, memory

    def pay(self, k: Stage, spots: Array, memory: PyTree) -> Any:
        return self.payoff_at(k)(spots, memory)

    def observed(self, k: Stage, x: State) -> tuple[PyTree, ...]:
        return self.process.spots(k, x[0]), x[1]

    def step(self, k: Stage, x: State, z: jax.Array) -> State:
        state = self.process.step(k, x[0], z)
        return state, self.remember(k, self.process.spots(k, state), x[1])

    def remember(self, k: Stage, spots: Array, memory: PyTree) -> PyTree:
        n = k - 1 + self.seen
        # With nothing seen the memory is a placeholder, and `update` never has to handle n = 0.
        first = self.payoff.first(spots)
        later = self.payoff.update(spots, memory, jnp.maximum(n, 1))
        if jax.tree.map(np.shape, first) != jax.tree.map(np.shape, later):
            raise ValueError("payoff.update changes the memory's shapes: return those of first")
        return jax.tree.map(lambda a, b: jnp.where(n == 0, a, b), first, later)
