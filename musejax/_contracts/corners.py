"""Whether a payoff may have a corner: a jump, or a kink that bends down, as at a cap.

A holder may do best to exercise on a corner. Near a kink that bends up, as at a strike, waiting is
always better. So the rules are those of `convexity.py`, with "convex" read as "convex but for a
smooth function". What they cannot prove counts as a corner, which costs variance and never bias.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.typing import ArrayLike

from musejax._base.jaxprs import array_type, interpret
from musejax._contracts.convexity import ENTERED, Convexity, convexity_after, of_inputs

# Not tanh and its like, which are how a digital is written to look smooth.
_SMOOTH = {"div", "dot_general", "exp", "integer_pow", "log", "mul", "pow", "reduce_prod", "sqrt"}
_GREATER = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ZERO = 0


class _Value(NamedTuple):
    convexity: Convexity
    name: int  # Values of one name are equal.
    sides: tuple[int, int]  # names (a, b), such that it is `a - b` or the test `a > b`


def may_have_corner(program: ClosedJaxpr) -> bool:
    """Of a payoff traced as for `convexity_of`."""
    values = _ValueNumbering()
    inputs = [values.named(("input", i), found) for i, found in enumerate(of_inputs(program))]
    results = interpret(program, inputs, values.results, values.number, calls=ENTERED)
    return not results[0].convexity.convex


class _ValueNumbering:
    """It gives equal values one name, to tell `where(s < k, k - s, 0)` from a gap option."""

    def __init__(self) -> None:
        self._names: dict[Hashable, int] = {((), np.zeros(()).tobytes()): _ZERO}

    def named(self, expression: Hashable, convexity: Convexity) -> _Value:
        name = self._names.setdefault(expression, len(self._names))
        return _Value(convexity, name, (name, _ZERO))

    def number(self, value: ArrayLike) -> _Value:
        try:
            expression: Hashable = np.shape(value), np.asarray(value, np.float64).tobytes()
        except TypeError:  # a tracer, or a key
            expression = id(value)
        return self.named(expression, Convexity.of_number(value))

    def results(self, equation: JaxprEqn, args: list[_Value]) -> list[_Value]:
        kind, operands = equation.primitive.name, [arg.convexity for arg in args]
        if _only_repeats(equation):
            return args
        if kind == "select_n" and len(args) == 3:
            test, no, yes = args
            hinges = {_less(yes, no): "max", _less(no, yes): "min"}
            if test.sides in hinges:
                kind, operands = hinges[test.sides], operands[1:]
        found = convexity_after(equation, kind, operands)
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
