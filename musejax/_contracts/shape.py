"""What a user's payoff can be proven to be from its traced operations: never negative, convex.

Each rule below is a theorem about one operation. An operation without a rule proves nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

T = TypeVar("T")
_REARRANGING = {"broadcast_in_dim", "concatenate", "copy", "reshape", "rev", "slice", "squeeze"}
_REARRANGING |= {"split", "stack", "tile", "transpose", "unstack"}
_SUMS = {"add", "cumsum", "reduce_sum"}


class Shape(NamedTuple):
    """What holds for every entry of an array, as a function of the spots. False is "unknown"."""

    convex: bool = False
    concave: bool = False
    nonnegative: bool = False
    constant: bool = False

    @classmethod
    def of_number(cls, value: Any) -> "Shape":
        """A traced number may have either sign."""
        known = not isinstance(value, jax.core.Tracer)
        try:
            return cls(True, True, known and bool((np.asarray(value) >= 0).all()), True)
        except TypeError:
            return cls(True, True, False, True)

    @property
    def affine(self) -> bool:
        return self.convex and self.concave

    def negated(self) -> "Shape":
        return Shape(convex=self.concave, concave=self.convex, constant=self.constant)


def shape_of(program: Any) -> Shape:
    """Of a payoff traced on its own leaves and the spots, for any values of those leaves."""

    def results(equation: Any, args: list[Shape]) -> list[Shape]:
        return [shape_after(equation, equation.primitive.name, args)] * len(equation.outvars)

    return walk(program, input_shapes(program), Shape.of_number, results)[0]


def input_shapes(program: Any) -> list[Shape]:
    return [Shape(True, True, constant=True)] * (len(program.in_avals) - 1) + [Shape(True, True)]


def walk(
    program: Any,
    inputs: list[T],
    number: Callable[[Any], T],
    results: Callable[[Any, list[T]], list[T]],
) -> list[T]:
    """What is known of a program's results, by what is known of each number and operation."""
    jaxpr, consts = program.jaxpr, map(number, program.consts)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(variables: Any) -> list[T]:
        return [number(v.val) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        args = read(equation.invars)
        if equation.primitive.name in ("jit", "pjit", "custom_jvp_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            found = walk(inner, args, number, results)
        else:
            found = results(equation, args)
        known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)


def shape_after(equation: Any, name: str, args: list[Shape]) -> Shape:
    """Of the equation's results, by the rule for the operation `name`."""
    # Whole numbers and short floats are rounded to steps, and may wrap around.
    is_real = all(str(v.aval.dtype) in ("float32", "float64") for v in equation.outvars)
    found = _apply(name, equation.params, args) if is_real else Shape()
    if all(arg.constant for arg in args):
        return Shape(True, True, found.nonnegative, constant=True)
    return found


def _apply(name: str, params: dict[str, Any], args: list[Shape]) -> Shape:
    def shared(args: list[Shape]) -> Shape:
        return Shape._make(map(all, zip(*args, strict=True))) if args else Shape()

    every = shared(args)
    if name in _REARRANGING | _SUMS or name == "convert_element_type":
        return every
    if name in ("dynamic_slice", "gather") and shared(args[1:]).constant:
        return shared([args[0], Shape.of_number(params.get("fill_value") or 0)])
    if name in ("neg", "sub"):
        return shared([*args[:-1], args[-1].negated()])
    if name in ("max", "reduce_max"):
        return Shape(convex=every.convex, nonnegative=any(arg.nonnegative for arg in args))
    if name in ("min", "reduce_min"):
        return Shape(concave=every.concave, nonnegative=every.nonnegative)
    if name in ("abs", "square") or (name == "integer_pow" and params["y"] == 2):
        return Shape(convex=every.affine or (every.convex and every.nonnegative), nonnegative=True)
    if name == "exp":
        return Shape(convex=every.convex, nonnegative=True)
    if name == "select_n":
        return Shape(nonnegative=shared(args[1:]).nonnegative)
    if name in ("mul", "div", "dot_general"):
        other, factor = args[::-1] if args[0].constant and name != "div" else args
        keeps = factor.constant and (factor.nonnegative or other.affine)
        return Shape(keeps and other.convex, keeps and other.concave, every.nonnegative)
    return Shape()
