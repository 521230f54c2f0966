"""Whether a path's reward may jump as some of a problem's numbers move, by its traced operations.

A derivative along paths misses every jump. A comparison, a rounding or an index of a moving number
counts as one, unless that number passes `stop_gradient` first.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from musejax._engine.batch import Batch, blank_noise
from musejax._problem.problem import Problem

_STILL, _MOVES, _JUMPS = range(3)
_STEPPED = {"sign", "floor", "ceil", "round", "rem"}


def may_jump(problem: Problem, moved: Any) -> bool:
    """`moved` is the problem with a bool for each leaf."""

    def stage(problem: Problem, x: Any, k: Any, noise: Any) -> Any:
        batch = Batch(problem)
        x = batch.step_one(k, x, noise)
        return batch.worth_one(k, x), x

    program = jax.make_jaxpr(stage)(problem, Batch(problem).init, np.int32(1), blank_noise(problem))
    leaves, state = jax.tree.leaves(moved), [*map(int, jax.tree.leaves(moved.init))]
    while True:
        reward, *after = _run(program, [*leaves, *state, _STILL, _STILL])
        if state == (state := [*map(max, state, after)]):
            return reward == _JUMPS


def _run(program: Any, inputs: list[int]) -> list[int]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[int]:
        return [_STILL if isinstance(v, Literal) else known.get(v, _STILL) for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, args: list[int]) -> list[int]:
    name, most = equation.primitive.name, max(args, default=_STILL)
    inner = [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]
    if name in ("jit", "pjit"):
        return _run(inner[0], args)
    if most != _MOVES or name.startswith("custom_"):
        return [most] * len(equation.outvars)
    is_nan = name in ("eq", "ne") and equation.invars[0] is equation.invars[1]
    if is_nan or name in ("stop_gradient", "is_finite"):
        return [_STILL]
    if name == "scan":
        # What is scanned over keeps its own kind. Anything else may be carried, and come to move.
        own = zip(equation.invars, getattr(inner[0], "jaxpr", inner[0]).invars, args, strict=True)
        kinds = [most if whole.aval.shape == part.aval.shape else arg for whole, part, arg in own]
        return [max(most, *_run(inner[0], kinds))] * len(equation.outvars)
    for program in inner:
        count = len(getattr(program, "jaxpr", program).invars)
        most = max(most, *_run(program, [_MOVES] * count))
    is_real = (jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars)
    return [most if inner or (real and name not in _STEPPED) else _JUMPS for real in is_real]
