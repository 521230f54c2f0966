"""`vmap` over the last axis that keeps the lanes last in every intermediate array.

`jax.vmap` moves the batch to the front whenever it meets a broadcast. With a state of five numbers
XLA's CPU loops then run along those five, unvectorised, and are several times slower.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Shaped

from musejax._base.jaxprs import (
    CALLS,
    Dependence,
    Program,
    Rules,
    array_type,
    bind,
    equations,
    inner_programs,
    loop_operands,
    scan_options,
    walk,
)
from musejax._base.pytree import PyTree, Stage
from musejax._base.rows import SHORT, written_out
from musejax._engine.fusion import materialise

_ELEMENTWISE = frozenset(
    ["add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "select_n", "clamp"]
    + ["eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor"]
)
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}


_InLanes = Shaped[Array, "*shape lanes"]
_Corner = tuple[int, ...]
_Value = Any  # `_Lanes`, `_Patches`, or an array that is the same in all lanes


class _Lanes(NamedTuple):
    """A value that differs between lanes."""

    array: _InLanes


class _Patches(NamedTuple):
    """A sum of zero-padded pieces, which is put off until they can be joined end to end.

    A step that reads its noise a day at a time has such a sum as its gradient. XLA would test every
    piece at every place, at a cost that grows with the square of the days, often without vectors.
    """

    shape: tuple[int, ...]
    pieces: tuple[tuple[_Corner, _Value], ...]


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

    rules = _Lanewise(lanes, anchor)
    results = walk(program, [_Lanes(leaf) for leaf in leaves], rules)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(rules.spread, results))


def _is_straight(program: Program) -> bool:
    """Whether it is free of branches and custom derivatives, which `vmap` handles."""
    nested = {
        equation.primitive.name for equation in equations(program) if inner_programs(equation)
    }
    return not program.effects and nested <= {*CALLS, "scan", "while"}


class _Lanewise(Rules[_Value]):
    def __init__(self, lanes: int, anchor: Stage | None) -> None:
        self._lanes = lanes
        self._anchor = anchor

    def constant(self, value: Any) -> _Value:
        return value

    def operation(self, equation: JaxprEqn, args: list[_Value]) -> list[_Value]:
        if not any(map(_varies, args)):
            return bind(equation.primitive, args, equation.params)
        if patches := _as_patches(equation, args):
            return [patches]
        results = list(map(_Lanes, self._in_lanes(equation, list(map(self._whole, args)))))
        if self._anchor is not None and _is_dear(equation):
            return materialise(lambda: results, self._anchor)
        return results

    def nested(self, equation: JaxprEqn, args: list[_Value]) -> list[_Value]:
        """A loop. What it carries alike in all lanes, such as a count, stays so."""
        if not any(map(_varies, args)):
            return self.operation(equation, args)
        varying = Dependence().nested(equation, list(map(_varies, args)))
        if equation.primitive.name == "while":
            return self._while(equation, list(map(self._whole, args)), varying)
        fixed, first, rows = loop_operands(equation, list(map(self._whole, args)))
        count = len(first)

        def as_carried(values: list[_Value]) -> list[_Value]:
            pairs = zip(values[:count], varying[:count], strict=True)
            return [_Lanes(self.spread(x)) if varies else x for x, varies in pairs]

        def turn(carried: list[_Value], row: list[_Value]) -> tuple[list[_Value], list[_Value]]:
            results = walk(equation.params["jaxpr"], [*fixed, *carried, *row], self)
            results = list(map(self._whole, results))
            return as_carried(results), results[count:]

        last, stacked = lax.scan(turn, as_carried(first), rows, **scan_options(equation))
        return [*last, *stacked]

    def _while(self, equation: JaxprEqn, args: list[_Value], varying: Any) -> list[_Value]:
        of_test, of_body, first = loop_operands(equation, args)
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        if any(walk(test, [*map(_varies, of_test), *varying], Dependence())):
            return self.operation(equation, args)  # Each lane ends at a turn of its own.

        def as_carried(values: list[_Value]) -> list[_Value]:
            pairs = zip(values, varying, strict=True)
            return [_Lanes(self.spread(x)) if varies else x for x, varies in pairs]

        return lax.while_loop(
            lambda carried: walk(test, [*of_test, *carried], self)[0],
            lambda carried: as_carried(walk(body, [*of_body, *carried], self)),
            as_carried(first),
        )

    def spread(self, value: _Value) -> _InLanes:
        """Any value as an array with the lanes last."""
        if isinstance(value, _Lanes):
            return value.array
        if isinstance(value, _Patches):
            corners, pieces = zip(*value.pieces, strict=True)
            return _joined(value.shape, list(zip(corners, self._written(pieces), strict=True)), 0)
        shape = jnp.shape(value)
        return lax.broadcast_in_dim(value, (*shape, self._lanes), tuple(range(len(shape))))

    def _written(self, pieces: Sequence[_Value]) -> list[_InLanes]:
        """Before they are joined. Fused with that, they would each repeat what they share."""
        arrays = list(map(self.spread, pieces))
        return arrays if self._anchor is None else materialise(lambda: arrays, self._anchor)

    def _whole(self, value: _Value) -> _Value:
        return _Lanes(self.spread(value)) if isinstance(value, _Patches) else value

    def _in_lanes(self, equation: JaxprEqn, args: list[_Value]) -> list[_InLanes]:
        """The results of an operation with some operand that differs between lanes."""
        name = equation.primitive.name
        params = equation.params
        shape = (*array_type(equation.outvars[0]).shape, self._lanes)
        arrays = [arg.array if isinstance(arg, _Lanes) else arg for arg in args]

        def bound(*operands: Any) -> list[Any]:
            return bind(equation.primitive, operands, params)

        if name in _ELEMENTWISE:
            return bound(*(jnp.broadcast_to(self.spread(arg), shape) for arg in args))
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(arrays[0], shape, axes)]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [arrays[0].reshape(shape)]
        if name == "concatenate":
            return [lax.concatenate(self._written(args), params["dimension"])]
        if name == "stack":
            return [jnp.stack(self._written(args), params["axis"])]
        if name in _REDUCTIONS and len(params["axes"]) == 1:
            (axis,) = params["axes"]
            if 0 < arrays[0].shape[axis] <= SHORT:
                return [written_out(_REDUCTIONS[name], arrays[0], axis)]
        in_axes = tuple(-1 if isinstance(arg, _Lanes) else None for arg in args)
        return jax.vmap(bound, in_axes, -1)(*arrays)


def _varies(value: _Value) -> bool:
    return isinstance(value, _Lanes | _Patches)


def _is_dear(equation: JaxprEqn) -> bool:
    """Whether it is a long reduction that is written out: an extreme, or a Jacobian's sums."""
    name = equation.primitive.name
    if name not in _REDUCTIONS:
        return False
    operand = array_type(equation.invars[0])
    result = array_type(equation.outvars[0])
    is_long = SHORT // 2 * result.size < operand.size <= SHORT * result.size
    return is_long and (result.size > 1) == (name == "reduce_sum")


def _as_patches(equation: JaxprEqn, args: list[_Value]) -> _Patches | None:
    """The operation's result, if it pads with zeros, or adds up parts of a gradient that are so."""
    name = equation.primitive.name
    shape = array_type(equation.outvars[0]).shape
    if name == "add_any" and any(isinstance(arg, _Patches) for arg in args):
        each = (x.pieces if isinstance(x, _Patches) else [((0,) * len(shape), x)] for x in args)
        return _Patches(shape, tuple(itertools.chain(*each)))
    if name != "pad":
        return None
    fill = equation.invars[1]
    margins = equation.params["padding_config"]
    if not isinstance(fill, Literal) or fill.val != 0:
        return None
    if any(low < 0 or high < 0 or between for low, high, between in margins):
        return None
    return _Patches(shape, ((tuple(low for low, _, _ in margins), args[0]),))


def _joined(shape: tuple[int, ...], pieces: list[tuple[_Corner, _InLanes]], axis: int) -> _InLanes:
    """The sum of pieces that already fill the axes before this one."""
    if axis == len(shape):
        return functools.reduce(lax.add, [piece for _, piece in pieces])
    spans = [(at[axis], at[axis] + piece.shape[axis]) for at, piece in pieces]
    cuts = sorted({0, shape[axis]}.union(*spans))
    like = pieces[0][1]
    parts = []
    for start, stop in itertools.pairwise(cuts):
        size = (*shape[:axis], stop - start, *shape[axis + 1 :])
        inside = [
            (at, lax.slice_in_dim(piece, start - low, stop - low, axis=axis))
            for (at, piece), (low, high) in zip(pieces, spans, strict=True)
            if low <= start < high
        ]
        if inside:
            parts.append(_joined(size, inside, axis + 1))
        else:
            parts.append(jnp.zeros((*size, like.shape[-1]), like.dtype))
    return jnp.concatenate(parts, axis) if parts else like
