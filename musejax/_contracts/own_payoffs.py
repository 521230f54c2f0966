"""A user's payoff: checked, studied, and held as classes of our own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.functions import Live, live_methods
from musejax._base.indices import check_indices
from musejax._base.pytree import Number, PyTree, Record, static
from musejax._contracts.convexity import Convexity, convexity_of, may_have_corner
from musejax._contracts.payoffs import BasePayoff, PathPayoff, Payoff
from musejax._problem.user import WITHOUT_STAGE, call_user, user_function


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
    nonnegative: bool = static(default=False)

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
    nonnegative: bool = static(default=False)

    def __call__(self, spots: Array, memory: PyTree) -> Number:
        return self.function(spots, memory)


def is_built_in(payoff: object) -> bool:
    is_ours = type(payoff).__module__.startswith(__package__)
    return is_ours and not isinstance(payoff, Function | _PathFunctions)


def live_payoff(payoff: BasePayoff) -> Any:
    """The payoff as one of our own classes."""
    if type(payoff).__module__.startswith(__package__):
        return payoff
    has_factors = getattr(payoff, "factors", None) is not None
    factors = live_methods("payoff", payoff, "factors")[0] if has_factors else None
    if not isinstance(payoff, PathPayoff):
        return Function(payoff)._replace(factors=factors, nonnegative=payoff.nonnegative)
    first, update = live_methods("payoff", payoff, "first", "update")
    return _PathFunctions(Live("payoff", payoff), factors, first, update, payoff.nonnegative)


def arguments(payoff: BasePayoff, values: PyTree) -> PyTree:
    """Built-in payoffs work on the host in float64. A user's is promised JAX arrays."""
    return values if is_built_in(payoff) else jax.tree.map(jnp.asarray, values)


def check_payoff(payoff: Any, assets: int) -> None:
    """Refuse what can be seen to be wrong before anything is compiled."""

    def paid(spots: jax.Array) -> Number:
        if not isinstance(payoff, PathPayoff):
            return payoff(spots)
        memory = payoff.first(spots)
        payoff.update(spots, jax.tree.map(jnp.asarray, memory), jnp.int32(1))
        return payoff(spots, jax.tree.map(jnp.asarray, memory))

    trace = jax.make_jaxpr(paid, return_shape=True)
    program, result = call_user("payoff", trace, np.ones(assets), remedy=WITHOUT_STAGE)
    if not isinstance(result, jax.ShapeDtypeStruct) or result.size != 1:
        found = f"shape {result.shape}" if hasattr(result, "shape") else type(result).__name__
        raise ValueError(f"payoff returns {found}: return one number for spots of shape (d,)")
    check_indices("payoff", program)
