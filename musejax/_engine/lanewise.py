"""`vmap` over the last axis that keeps the lanes last in every intermediate array.

`jax.vmap` moves the batch to the front whenever it meets a broadcast. With a state of five numbers
XLA's CPU loops then run along those five, unvectorised, and are several times slower.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from musejax._base.jaxprs import CALLS, Program, array_type, inner_programs, interpret
from musejax._base.pytree import PyTree, Stage
from musejax._base.rows import SHORT, written_out
from musejax._engine.fusion import materialise

_ELEMENTWISE = frozenset(
    ["add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "select_n", "clamp"]
    + ["eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor"]
)
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}


class _Lanes(NamedTuple):
    """A value that differs between lanes. Others are kept as they are."""

    array: jax.Array


def lanewise(function: Callable[..., PyTree], *args: PyTree, anchor: Stage | None = None) -> PyTree:
    """The same as `jax.vmap(function, -1, -1)(*args)`.

    With an `anchor` for `materialise`, maxima and minima are written to memory. That pays where a
    result is far larger than they are, as a Jacobian is: fused, each entry would repeat them.
    """
    leaves = jax.tree.leaves(args)
    lanes = leaves[0].shape[-1]
    one = jax.eval_shape(lambda: jax.tree.map(lambda x: x[..., 0], args))
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    if not _is_straight(program):
        return jax.vmap(function, -1, -1)(*args)

    def apply(equation: JaxprEqn, args: list[Any]) -> list[Any]:
        results = _apply(equation, args, lanes)
        if anchor is not None and _is_extreme(equation) and isinstance(results[0], _Lanes):
            return materialise(functools.partial(list, results), anchor)
        return results

    results = interpret(program, [_Lanes(leaf) for leaf in leaves], apply, lambda x: x)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(r, lanes) for r in results])


def _is_extreme(equation: JaxprEqn) -> bool:
    """Whether it is a maximum or minimum that is written out, and long enough to be dear."""
    is_kind = equation.primitive.name in ("reduce_max", "reduce_min")
    return is_kind and SHORT // 2 < array_type(equation.invars[0]).size <= SHORT


def _is_straight(program: Program) -> bool:
    """Whether it is free of loops, branches and custom derivatives, which `vmap` handles."""

    def is_plain(equation: JaxprEqn) -> bool:
        inner = inner_programs(equation)
        return _is_straight(inner[0]) if equation.primitive.name in CALLS else not inner

    return not program.effects and all(map(is_plain, program.eqns))


def _apply(equation: JaxprEqn, args: list[Any], lanes: int) -> list[Any]:
    primitive, params = equation.primitive, equation.params

    def bind(*arrays: Any) -> list[Any]:
        result = primitive.bind(*arrays, **params)
        return result if primitive.multiple_results else [result]

    if not any(isinstance(arg, _Lanes) for arg in args):
        return bind(*args)
    name, shape = primitive.name, (*array_type(equation.outvars[0]).shape, lanes)
    first = args[0].array if isinstance(args[0], _Lanes) else args[0]
    if name in _ELEMENTWISE:
        results = bind(*(jnp.broadcast_to(_spread(arg, lanes), shape) for arg in args))
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape) - 1)
        results = [lax.broadcast_in_dim(first, shape, axes)]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        results = [first.reshape(shape)]
    elif name == "concatenate":
        results = [lax.concatenate([_spread(arg, lanes) for arg in args], params["dimension"])]
    elif name == "stack":
        results = [jnp.stack([_spread(arg, lanes) for arg in args], params["axis"])]
    elif name in _REDUCTIONS and len(on := params["axes"]) == 1 and 0 < first.shape[on[0]] <= SHORT:
        results = [written_out(_REDUCTIONS[name], first, on[0])]
    else:
        axes = tuple(-1 if isinstance(arg, _Lanes) else None for arg in args)
        results = jax.vmap(bind, axes, -1)(*(a.array if isinstance(a, _Lanes) else a for a in args))
    return [_Lanes(result) for result in results]


def _spread(value: Any, lanes: int) -> jax.Array:
    if isinstance(value, _Lanes):
        return value.array
    return lax.broadcast_in_dim(value, (*jnp.shape(value), lanes), tuple(range(jnp.ndim(value))))
