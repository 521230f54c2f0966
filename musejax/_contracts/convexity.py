"""What a user's payoff can be proven to be from its traced operations.

The floors ask whether it is convex and never negative. The guides ask whether it may have a corner.
Each rule below is a theorem about one operation. An operation without a rule proves nothing.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike

from musejax._base.jaxprs import CALLS, Rules, array_type, input_count, walk

_INLINED = *CALLS, "custom_jvp_call"  # A custom derivative, as of `relu`, changes no value.
_REARRANGING = {"broadcast_in_dim", "concatenate", "copy", "reshape", "rev", "slice", "squeeze"}
_REARRANGING |= {"split", "stack", "tile", "transpose", "unstack"}
_SUMS = {"add", "cumsum", "reduce_sum"}
# Not tanh and its like, which are how a digital is written to look smooth.
_SMOOTH = {"div", "dot_general", "exp", "integer_pow", "log", "mul", "pow", "reduce_prod", "sqrt"}
_GREATER = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ZERO = 0  # the name of the number 0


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
    return walk(program, _inputs(program), _Convex())[0]


class _Convex(Rules[Convexity]):
    inlined = _INLINED

    def constant(self, value: ArrayLike) -> Convexity:
        return Convexity.of_number(value)

    def operation(self, equation: JaxprEqn, args: list[Convexity]) -> list[Convexity]:
        return [_convexity_after(equation, equation.primitive.name, args)] * len(equation.outvars)


def _inputs(program: ClosedJaxpr) -> list[Convexity]:
    """The payoff's leaves are constants, and the spots come last."""
    constant = Convexity(True, True, constant=True)
    return [constant] * (input_count(program) - 1) + [Convexity(True, True)]


def _convexity_after(equation: JaxprEqn, name: str, args: list[Convexity]) -> Convexity:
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


class _Value(NamedTuple):
    convexity: Convexity
    name: int  # Values of one name are equal.
    sides: tuple[int, int]  # names (a, b), such that it is `a - b` or the test `a > b`


def may_have_corner(program: ClosedJaxpr) -> bool:
    """Whether a payoff, traced as for `convexity_of`, may jump or have a kink that bends down.

    A holder may do best to exercise on such a corner, as at a cap. Near a kink that bends up, as at
    a strike, waiting is always better. So the rules are those of convexity, with "convex" read as
    "convex but for a smooth function". What they cannot prove counts as a corner, which costs
    variance and never bias.
    """
    rules = _Corners()
    inputs = [rules.named(("input", i), found) for i, found in enumerate(_inputs(program))]
    return not walk(program, inputs, rules)[0].convexity.convex


class _Corners(Rules[_Value]):
    """It gives equal values one name, to tell `where(s < k, k - s, 0)` from a gap option."""

    inlined = _INLINED

    def __init__(self) -> None:
        self._names: dict[Hashable, int] = {((), np.zeros(()).tobytes()): _ZERO}

    def named(self, expression: Hashable, convexity: Convexity) -> _Value:
        name = self._names.setdefault(expression, len(self._names))
        return _Value(convexity, name, (name, _ZERO))

    def constant(self, value: ArrayLike) -> _Value:
        try:
            expression: Hashable = np.shape(value), np.asarray(value, np.float64).tobytes()
        except TypeError:  # a tracer, or a key
            expression = id(value)
        return self.named(expression, Convexity.of_number(value))

    def operation(self, equation: JaxprEqn, args: list[_Value]) -> list[_Value]:
        kind = equation.primitive.name
        operands = [arg.convexity for arg in args]
        if _only_repeats(equation):
            return args
        if kind == "select_n" and len(args) == 3:
            test, no, yes = args
            hinges = {_less(yes, no): "max", _less(no, yes): "min"}
            if test.sides in hinges:
                kind = hinges[test.sides]
                operands = operands[1:]
        found = _convexity_after(equation, kind, operands)
        if kind in _SMOOTH and all(each.affine for each in operands):
            found = found._replace(convex=True, concave=True)
        expression = kind, str(equation.params), *(arg.name for arg in args)
        results = [self.named((expression, i), found) for i in range(len(equation.outvars))]
        if kind == "sub" or kind in _GREATER:
            return [results[0]._replace(sides=_less(*args[:: _GREATER.get(kind, 1)]))]
        return results


def _less(first: _Value, second: _Value) -> tuple[int, int]:
    """The `sides` of their difference."""
    if second.name == _ZERO:
        return first.sides
    return second.sides[::-1] if first.name == _ZERO else (first.name, second.name)


def _only_repeats(equation: JaxprEqn) -> bool:
    """Whether it spreads one number over an array, or makes a float of the same number."""
    if equation.primitive.name == "broadcast_in_dim":
        return not array_type(equation.invars[0]).shape
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = (str(array_type(v).dtype) for v in (*equation.invars, *equation.outvars))
    return before != "bool" and after in ("float32", "float64")
