"""What a user's payoff can be proven to be from its traced operations: never negative, convex.

Each rule below is a theorem about one operation. An operation without a rule proves nothing.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike

from musejax._base.jaxprs import CALLS, array_type, interpret

ENTERED = *CALLS, "custom_jvp_call"  # A custom derivative, as of `relu`, changes no value.
_REARRANGING = {"broadcast_in_dim", "concatenate", "copy", "reshape", "rev", "slice", "squeeze"}
_REARRANGING |= {"split", "stack", "tile", "transpose", "unstack"}
_SUMS = {"add", "cumsum", "reduce_sum"}


class Convexity(NamedTuple):
    """What holds for every entry of an array, as a function of the spots. False is "unknown"."""

    convex: bool = False
    concave: bool = False
    nonnegative: bool = False
    constant: bool = False

    @classmethod
    def of_number(cls, value: ArrayLike) -> "Convexity":
        """A traced number may have either sign."""
        known = not isinstance(value, jax.core.Tracer)
        try:
            return cls(True, True, known and bool((np.asarray(value) >= 0).all()), True)
        except TypeError:
            return cls(True, True, False, True)

    @property
    def affine(self) -> bool:
        return self.convex and self.concave

    def negated(self) -> "Convexity":
        return Convexity(convex=self.concave, concave=self.convex, constant=self.constant)


def convexity_of(program: ClosedJaxpr) -> Convexity:
    """Of a payoff traced on its own leaves and the spots, for any values of those leaves."""

    def results(equation: JaxprEqn, args: list[Convexity]) -> list[Convexity]:
        return [convexity_after(equation, equation.primitive.name, args)] * len(equation.outvars)

    return interpret(program, of_inputs(program), results, Convexity.of_number, calls=ENTERED)[0]


def of_inputs(program: ClosedJaxpr) -> list[Convexity]:
    """The payoff's leaves are constants, and the spots come last."""
    constant = Convexity(True, True, constant=True)
    return [constant] * (len(program.in_avals) - 1) + [Convexity(True, True)]


def convexity_after(equation: JaxprEqn, name: str, args: list[Convexity]) -> Convexity:
    """Of the equation's results, by the rule for the operation `name`."""
    # Whole numbers and short floats are rounded to steps, and may wrap around.
    is_real = all(str(array_type(v).dtype) in ("float32", "float64") for v in equation.outvars)
    found = _apply(name, equation.params, args) if is_real else Convexity()
    if all(arg.constant for arg in args):
        return Convexity(True, True, found.nonnegative, constant=True)
    return found


def _apply(name: str, params: dict[str, Any], args: list[Convexity]) -> Convexity:
    def shared(args: list[Convexity]) -> Convexity:
        return Convexity._make(map(all, zip(*args, strict=True))) if args else Convexity()

    every = shared(args)
    if name in _REARRANGING | _SUMS or name == "convert_element_type":
        return every
    if name in ("dynamic_slice", "gather") and shared(args[1:]).constant:
        return shared([args[0], Convexity.of_number(params.get("fill_value") or 0)])
    if name in ("neg", "sub"):
        return shared([*args[:-1], args[-1].negated()])
    if name in ("max", "reduce_max"):
        return Convexity(convex=every.convex, nonnegative=any(arg.nonnegative for arg in args))
    if name in ("min", "reduce_min"):
        return Convexity(concave=every.concave, nonnegative=every.nonnegative)
    if name in ("abs", "square") or (name == "integer_pow" and params["y"] == 2):
        convex = every.affine or (every.convex and every.nonnegative)
        return Convexity(convex=convex, nonnegative=True)
    if name == "exp":
        return Convexity(convex=every.convex, nonnegative=True)
    if name == "select_n":
        return Convexity(nonnegative=shared(args[1:]).nonnegative)
    if name in ("mul", "div", "dot_general"):
        other, factor = args[::-1] if args[0].constant and name != "div" else args
        keeps = factor.constant and (factor.nonnegative or other.affine)
        return Convexity(keeps and other.convex, keeps and other.concave, every.nonnegative)
    return Convexity()
