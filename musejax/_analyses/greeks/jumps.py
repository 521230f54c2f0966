"""Whether a path's reward may jump as some of a problem's numbers move, by its traced operations.

A derivative along paths misses every jump. A comparison, a rounding or an index of a moving number
counts as one, unless that number passes `stop_gradient` first.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from musejax._base.jaxprs import Program, array_type, inner_programs, interpret, opened
from musejax._engine.batch import Batch, blank_noise
from musejax._problem.problem import Problem

_STILL, _MOVES, _JUMPS = range(3)
_STEPPED = {"sign", "floor", "ceil", "round", "rem"}


def may_jump(problem: Problem, moved: Any) -> bool:
    """`moved` is the problem with a bool for each leaf."""

    def stage(problem: Problem, x: Any, k: Any, noise: Any) -> Any:
        batch = Batch(problem)
        x = batch.step_one(k, x, noise)
        return problem._paid(k, x), x

    program = jax.make_jaxpr(stage)(problem, Batch(problem).init, np.int32(1), blank_noise(problem))
    leaves, state = jax.tree.leaves(moved), [*map(int, jax.tree.leaves(moved.init))]
    while True:
        reward, *after = _run(program, [*leaves, *state, _STILL, _STILL])
        if state == (state := [*map(max, state, after)]):
            return reward == _JUMPS


def _run(program: Program, inputs: list[int]) -> list[int]:
    return interpret(program, inputs, _apply, lambda constant: _STILL)


def _apply(equation: JaxprEqn, args: list[int]) -> list[int]:
    name, most = equation.primitive.name, max(args, default=_STILL)
    inner = inner_programs(equation)
    if most != _MOVES or name.startswith("custom_"):
        return [most] * len(equation.outvars)
    is_nan = name in ("eq", "ne") and equation.invars[0] is equation.invars[1]
    if is_nan or name in ("stop_gradient", "is_finite"):
        return [_STILL]
    if name == "scan":
        # What is scanned over keeps its own kind. Anything else may be carried, and come to move.
        own = zip(equation.invars, opened(inner[0]).invars, args, strict=True)
        kinds = [most if array_type(a).shape == array_type(b).shape else arg for a, b, arg in own]
        return [max(most, *_run(inner[0], kinds))] * len(equation.outvars)
    for program in inner:
        most = max(most, *_run(program, [_MOVES] * len(opened(program).invars)))
    is_real = (jnp.issubdtype(array_type(v).dtype, jnp.inexact) for v in equation.outvars)
    return [most if inner or (real and name not in _STEPPED) else _JUMPS for real in is_real]
