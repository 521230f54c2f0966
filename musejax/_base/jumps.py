"""Whether a traced function's results may jump as some of its inputs move, by its operations.

A comparison, a rounding or an index of a moving number counts as a jump, unless that number passes
`stop_gradient` first. A function with a custom derivative is taken to be continuous.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from musejax._base.jaxprs import Flow, Program, array_type, walk

STILL, MOVES, JUMPS = range(3)
_STEPPED = {"sign", "floor", "ceil", "round", "rem"}


def kinds_of_results(program: Program, inputs: list[int]) -> list[int]:
    """`STILL`, `MOVES` or `JUMPS` for each result, given that for each input."""
    return walk(program, inputs, _Jumps())


class _Jumps(Flow[int]):
    def constant(self, value: Any) -> int:
        return STILL

    def join(self, facts: Sequence[int]) -> int:
        return max(facts, default=STILL)

    def operation(self, equation: JaxprEqn, args: list[int]) -> list[int]:
        name = equation.primitive.name
        if self.join(args) != MOVES:
            return [self.join(args)] * len(equation.outvars)
        tests_for_nan = name in ("eq", "ne") and equation.invars[0] is equation.invars[1]
        if tests_for_nan or name in ("stop_gradient", "is_finite"):
            return [STILL]
        are_real = (jnp.issubdtype(array_type(v).dtype, jnp.inexact) for v in equation.outvars)
        return [MOVES if is_real and name not in _STEPPED else JUMPS for is_real in are_real]

    def nested(self, equation: JaxprEqn, args: list[int]) -> Sequence[int]:
        if equation.primitive.name.startswith("custom_"):
            return [self.join(args)] * len(equation.outvars)
        return super().nested(equation, args)
