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

from musejax._base.jaxprs import CALLS, Program, array_type, bind, inner_programs, interpret, opened
from musejax._base.pytree import PyTree, Stage
from musejax._base.rows import SHORT, written_out
from musejax._engine import patches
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

    With an `anchor` for `materialise`, long reductions are written to memory. That pays where a
    result is far larger than they are, as a Jacobian is: fused, each entry would repeat them.
    """
    leaves = jax.tree.leaves(args)
    lanes = leaves[0].shape[-1]
    one = jax.eval_shape(lambda: jax.tree.map(lambda x: x[..., 0], args))
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    if not _is_straight(program):
        return jax.vmap(function, -1, -1)(*args)

    results = _run(program, [_Lanes(leaf) for leaf in leaves], lanes, anchor)
    return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(r, lanes) for r in results])


def _run(program: Program, inputs: list[Any], lanes: int, anchor: Stage | None) -> list[Any]:
    def apply(equation: JaxprEqn, args: list[Any]) -> list[Any]:
        varies = any(isinstance(arg, _Lanes | patches.Patches) for arg in args)
        if varies and (patched := patches.kept_apart(equation, args)):
            return [patched]
        if varies and equation.primitive.name == "scan":
            return _scan(equation, list(map(whole, args)), lanes, anchor)
        results = _apply(equation, list(map(whole, args)), lanes)
        if anchor is not None and _is_dear(equation) and isinstance(results[0], _Lanes):
            return materialise(functools.partial(list, results), anchor)
        return results

    def whole(value: Any) -> Any:
        if not isinstance(value, patches.Patches):
            return value
        return _Lanes(value.joined(lambda piece: _spread(whole(piece), lanes)))

    return list(map(whole, interpret(program, inputs, apply, lambda x: x)))


def _scan(equation: JaxprEqn, args: list[Any], lanes: int, anchor: Stage | None) -> list[Any]:
    """A loop of fixed length. What it carries alike in all lanes, such as a count, stays so."""
    body = inner_programs(equation)[0]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(
            array_type(a).ndim == array_type(b).ndim for a, b in zip(outer, inner, strict=True)
        )

    carried = unstacked(equation.outvars, opened(body).outvars)
    end = unstacked(equation.invars, opened(body).invars)
    fixed, first, rows = args[: end - carried], args[end - carried : end], args[end:]

    def varying(carry: list[Any]) -> list[bool]:
        flags = [isinstance(x, _Lanes) for x in (*fixed, *carry, *rows)]
        return interpret(body, flags, lambda e, args: [any(args)] * len(e.outvars), lambda _: False)

    def like(values: list[Any], flags: list[bool]) -> list[Any]:
        pairs = zip(values, flags, strict=False)
        return [_Lanes(_spread(x, lanes)) if varies else x for x, varies in pairs]

    for _ in range(carried):
        first = like(first, varying(first))

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = _run(body, [*fixed, *carry, *row], lanes, anchor)
        return like(results, [isinstance(x, _Lanes) for x in carry]), results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, first, rows, **options)
    return [*last, *stacked]


def _is_dear(equation: JaxprEqn) -> bool:
    """Whether it is a long reduction that is written out: an extreme, or a Jacobian's sums."""
    if (name := equation.primitive.name) not in _REDUCTIONS:
        return False
    operand, result = array_type(equation.invars[0]), array_type(equation.outvars[0])
    is_long = SHORT // 2 * result.size < operand.size <= SHORT * result.size
    return is_long and (result.size > 1) == (name == "reduce_sum")


def _is_straight(program: Program) -> bool:
    """Whether it is free of while loops, branches and custom derivatives, which `vmap` handles."""

    def is_plain(equation: JaxprEqn) -> bool:
        inner = inner_programs(equation)
        return _is_straight(inner[0]) if equation.primitive.name in (*CALLS, "scan") else not inner

    return not program.effects and all(map(is_plain, program.eqns))


def _apply(equation: JaxprEqn, args: list[Any], lanes: int) -> list[Any]:
    primitive, params = equation.primitive, equation.params

    def bound(*arrays: Any) -> list[Any]:
        return bind(primitive, arrays, params)

    if not any(isinstance(arg, _Lanes) for arg in args):
        return bound(*args)
    name, shape = primitive.name, (*array_type(equation.outvars[0]).shape, lanes)
    first = args[0].array if isinstance(args[0], _Lanes) else args[0]
    if name in _ELEMENTWISE:
        results = bound(*(jnp.broadcast_to(_spread(arg, lanes), shape) for arg in args))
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
        arrays = (arg.array if isinstance(arg, _Lanes) else arg for arg in args)
        results = jax.vmap(bound, axes, -1)(*arrays)
    return [_Lanes(result) for result in results]


def _spread(value: Any, lanes: int) -> jax.Array:
    if isinstance(value, _Lanes):
        return value.array
    return lax.broadcast_in_dim(value, (*jnp.shape(value), lanes), tuple(range(jnp.ndim(value))))
