"""What a user's payoff can be proven to be from its traced operations: never negative, convex.

Each rule below is a theorem about one operation. An operation without a rule proves nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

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


def shape_of(payoff: Callable[..., Any], spots: Any) -> Shape:
    """For any values of the payoff's own leaves, which may change without another look."""
    program = jax.make_jaxpr(lambda payoff, spots: payoff(spots))(payoff, spots)
    leaves = [Shape(True, True, constant=True)] * (len(program.in_avals) - 1)
    return _run(program, [*leaves, Shape(convex=True, concave=True)])[0]


def _run(program: Any, inputs: list[Shape]) -> list[Shape]:
    jaxpr, consts = program.jaxpr, [Shape.of_number(value) for value in program.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(variables: Any) -> list[Shape]:
        return [Shape.of_number(v.val) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        args, name = read(equation.invars), equation.primitive.name
        if name in ("jit", "pjit", "custom_jvp_call"):
            results = _run(equation.params.get("jaxpr") or equation.params["call_jaxpr"], args)
        else:
            # Whole numbers and short floats are rounded to steps, and may wrap around.
            is_real = all(str(v.aval.dtype) in ("float32", "float64") for v in equation.outvars)
            found = _apply(name, equation.params, args) if is_real else Shape()
            if all(arg.constant for arg in args):
                found = Shape(True, True, found.nonnegative, constant=True)
            results = [found] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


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
