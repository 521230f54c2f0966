"""Whether a payoff may have a corner: a jump, or a kink that bends down, as at a cap.

A holder may do best to exercise on a corner. Near a kink that bends up, as at a strike, waiting is
always better. So the rules are those of `shape.py`, with "convex" read as "convex but for a smooth
function". What they cannot prove counts as a corner, which costs variance and never bias.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from musejax._contracts.shape import Shape, input_shapes, shape_after, walk

# Not tanh and its like, which are how a digital is written to look smooth.
_SMOOTH = {"div", "dot_general", "exp", "integer_pow", "log", "mul", "pow", "reduce_prod", "sqrt"}
_GREATER = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_ZERO = 0


class _Value(NamedTuple):
    shape: Shape
    name: int  # Values of one name are equal.
    sides: tuple[int, int]  # It is the first less the second, or says that the first is greater.


def may_have_corner(program: Any) -> bool:
    """Of a payoff traced as for `shape_of`."""
    reader = _Reader()
    inputs = [reader.named(("input", i), shape) for i, shape in enumerate(input_shapes(program))]
    return not walk(program, inputs, reader.number, reader.results)[0].shape.convex


class _Reader:
    """It names equal values alike, to tell `where(s < k, k - s, 0)` from a gap option."""

    def __init__(self) -> None:
        self._names: dict[Hashable, int] = {((), np.zeros(()).tobytes()): _ZERO}

    def named(self, recipe: Hashable, shape: Shape) -> _Value:
        name = self._names.setdefault(recipe, len(self._names))
        return _Value(shape, name, (name, _ZERO))

    def number(self, value: Any) -> _Value:
        try:
            recipe: Hashable = np.shape(value), np.asarray(value, np.float64).tobytes()
        except TypeError:  # a tracer, or a key
            recipe = id(value)
        return self.named(recipe, Shape.of_number(value))

    def results(self, equation: Any, args: list[_Value]) -> list[_Value]:
        kind, shapes = equation.primitive.name, [arg.shape for arg in args]
        if _only_repeats(equation):
            return args
        if kind == "select_n" and len(args) == 3:
            test, no, yes = args
            hinges = {_less(yes, no): "max", _less(no, yes): "min"}
            if test.sides in hinges:
                kind, shapes = hinges[test.sides], shapes[1:]
        shape = shape_after(equation, kind, shapes)
        if kind in _SMOOTH and all(each.affine for each in shapes):
            shape = shape._replace(convex=True, concave=True)
        recipe = kind, str(equation.params), *(arg.name for arg in args)
        results = [self.named((recipe, i), shape) for i in range(len(equation.outvars))]
        if kind == "sub" or kind in _GREATER:
            return [results[0]._replace(sides=_less(*args[:: _GREATER.get(kind, 1)]))]
        return results


def _less(first: _Value, second: _Value) -> tuple[int, int]:
    """The `sides` of their difference."""
    if second.name == _ZERO:
        return first.sides
    return second.sides[::-1] if first.name == _ZERO else (first.name, second.name)


def _only_repeats(equation: Any) -> bool:
    """Whether it spreads one number over an array, or makes a float of the same number."""
    if equation.primitive.name == "broadcast_in_dim":
        return not equation.invars[0].aval.shape
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = (str(v.aval.dtype) for v in (*equation.invars, *equation.outvars))
    return before != "bool" and after in ("float32", "float64")
