"""Run a user's function on a whole box of states, by a rule for each of JAX's operations.

Whatever does not depend on the box, such as the noise, stays a plain array. An operation with no
rule is exact where its operands are single points, and elsewhere may give any number. A root or a
logarithm is enclosed on its domain, so a function may test it for NaN, but not compare that NaN.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from musejax._analyses.bounds import enclosure
from musejax._analyses.bounds.enclosure import Enclosure, curved, either, less, negation, where
from musejax._base.jaxprs import (
    WRAPPERS,
    Dependence,
    Rules,
    array_type,
    bind,
    inner_programs,
    loop_operands,
    scan_options,
    walk,
)

_Value = Any  # an `Enclosure`, or an array that is the same throughout the box

_ARITHMETIC: dict[str, Callable[..., Enclosure]] = {
    "add": enclosure.add,
    "add_any": enclosure.add,
    "sub": enclosure.subtract,
    "neg": lambda x: -x,
    "mul": enclosure.multiply,
    "max": enclosure.maximum,
    "min": enclosure.minimum,
    "abs": lambda x: enclosure.maximum(enclosure.maximum(x, -x), x.like(0, 0)),
    "clamp": lambda low, x, high: enclosure.minimum(enclosure.maximum(x, low), high),
    "lt": less,
    "gt": lambda a, b: less(b, a),
    "le": lambda a, b: negation(less(b, a)),
    "ge": lambda a, b: negation(less(a, b)),
    "ne": enclosure.unequal,
    "eq": lambda a, b: negation(enclosure.unequal(a, b)),
    "is_finite": lambda x: x.like(
        jnp.isfinite(x.high - x.low), (x.low < jnp.inf) & (x.high > -jnp.inf)
    ),
}
_LOGIC: dict[str, Callable[..., Enclosure]] = {
    "and": lambda a, b: a.like(a.low * b.low, a.high * b.high),
    "or": lambda a, b: a.like(jnp.maximum(a.low, b.low), jnp.maximum(a.high, b.high)),
    "xor": enclosure.unequal,
    "not": negation,
}
# Each number of the result is a copy of one of the operands', or a sum of some.
_COPIES = frozenset(
    ["broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "concatenate", "pad"]
    + ["split", "stack", "unstack", "tile", "copy", "stop_gradient"]
)
_SUMS = frozenset(["reduce_sum", "cumsum"])
# The same at given indices. These are the places of the operands that are not indices.
_INDEXED = {
    "gather": [0],
    "dynamic_slice": [0],
    "dynamic_update_slice": [0, 1],
    "scatter": [0, 2],
    "scatter-add": [0, 2],
    "scatter_add": [0, 2],
}
# No number of the result falls if one of the operand rises.
_MONOTONE = frozenset(
    ["floor", "ceil", "round", "sign", "cummax", "cummin", "sort"]
    + ["reduce_max", "reduce_min", "reduce_or", "reduce_and"]
)
# As `curved` needs them, with the least number that each takes.
_CURVED = {"sqrt": 0, "rsqrt": 0, "log": 0, "log1p": -1} | dict.fromkeys(
    ["exp", "exp2", "expm1", "square", "cbrt", "tanh", "logistic", "erf", "erfc", "erf_inv"]
    + ["atan", "sinh", "cosh", "asinh"],
    -math.inf,
)


class Unbounded(Exception):
    """No finite enclosure is known."""


def enclosed(function: Callable[..., Any], like: Sequence[Any], args: Sequence[Enclosure]) -> Any:
    """The function's results, as enclosures if they depend on `args`. Those have `like`'s types."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    rules = _Enclosing(args[0].directions if args else 0)
    return jax.tree.unflatten(jax.tree.structure(shapes), walk(program, args, rules))


def as_enclosure(x: _Value, directions: int) -> Enclosure:
    if isinstance(x, Enclosure):
        return x
    _require_real(jnp.asarray(x).dtype)
    return Enclosure.between(x, x, directions)


def of_type(x: Enclosure, dtype: Any) -> Enclosure:
    """Whole numbers have whole ends. Those that may overflow, or lose digits here, are unknown."""
    _require_real(dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return x
    if dtype == np.bool_:
        return x.like(x.low > 0, x.high > 0)
    exact = 1 / float(jnp.finfo(x.low.dtype).eps)
    limits = jnp.iinfo(dtype)
    fits = (x.low >= max(-exact, limits.min)) & (x.high <= min(exact, limits.max))
    whole = x._replace(low=jnp.ceil(x.low), high=jnp.floor(x.high))
    return where(fits, whole, x.anything)


def _require_real(dtype: Any) -> None:
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise Unbounded


class _Enclosing(Rules[_Value]):
    inlined = ()

    def __init__(self, directions: int) -> None:
        self.directions = directions
        self.has_roots = False  # so far. Their enclosures leave out the NaN that they may be.

    def constant(self, value: Any) -> _Value:
        return value

    def enclosures(self, args: Sequence[_Value]) -> list[Enclosure]:
        return [as_enclosure(x, self.directions) for x in args]

    def operation(self, equation: JaxprEqn, args: list[_Value]) -> Sequence[_Value]:
        if not any(isinstance(x, Enclosure) for x in args):
            return bind(equation.primitive, args, equation.params)
        results = self._by_rule(equation, args) or self._at_points(equation, args)
        types = [array_type(variable) for variable in equation.outvars]
        return [of_type(x, kind.dtype) for x, kind in zip(results, types, strict=True)]

    def nested(self, equation: JaxprEqn, args: list[_Value]) -> Sequence[_Value]:
        name = equation.primitive.name
        programs = inner_programs(equation)
        varies = [isinstance(x, Enclosure) for x in args]
        if not any(varies):
            return self.operation(equation, args)
        if name in (*WRAPPERS, "closed_call", "custom_jvp_call", "custom_vjp_call"):
            return self._called(equation, args, varies)
        if name == "cond":
            branches = [walk(program, args[1:], self) for program in programs]
            return [self._select(args[0], cases) for cases in zip(*branches, strict=True)]
        if name in ("scan", "while"):
            loop = self._scan if name == "scan" else self._while
            return loop(equation, args, Dependence().nested(equation, varies))
        return self.operation(equation, args)

    def _called(self, equation: JaxprEqn, args: list[_Value], varies: list[bool]) -> list[_Value]:
        """JAX's bisection would be enclosed far too widely, so its two users have rules."""
        program = inner_programs(equation)[0]
        name = equation.params.get("name")

        def at(place: int, x: jax.Array) -> jax.Array:
            x = x.astype(array_type(equation.invars[place]).dtype)
            return walk(program, [*args[:place], x, *args[place + 1 :]], self)[0]

        if name == "_interp" and varies == [True, False, False]:
            x, knots, heights = args
            return [enclosure.broken_line(functools.partial(at, 0), knots, heights, x)]
        if name == "searchsorted" and varies == [False, True]:
            return [args[1].like(at(1, args[1].low), at(1, args[1].high))]
        return walk(program, args, self)

    def _by_rule(self, equation: JaxprEqn, args: list[_Value]) -> list[Enclosure] | None:
        name = equation.primitive.name
        shape = array_type(equation.outvars[0]).shape
        kind = array_type(equation.invars[0]).dtype

        def own(*operands: jax.Array) -> jax.Array:
            return bind(equation.primitive, operands, equation.params)[0]

        def elementwise() -> list[Enclosure]:
            return [_broadcast(x, shape) for x in self.enclosures(args)]

        if name in _INDEXED:
            return self._indexed(equation, args)
        if name in _COPIES:
            linear = functools.partial(bind, equation.primitive, params=equation.params)
            return _mapped(linear, self.enclosures(args))
        if name in _SUMS:
            return [_mapped(lambda x: [own(*x)], args)[0].tightened()]
        if name == "select_n":
            return [self._select(args[0], args[1:])]
        x = self.enclosures(args)[0]
        asks_for_nan = name == "is_finite" or (name in ("eq", "ne") and args[0] is args[1])
        if asks_for_nan and self.has_roots:
            return [_broadcast(x.like(0, 1), shape)]
        self.has_roots |= name == "pow" or _CURVED.get(name, -math.inf) > -math.inf
        if name in _ARITHMETIC:
            return [_ARITHMETIC[name](*elementwise())]
        if name in _LOGIC and kind == np.bool_:
            return [_LOGIC[name](*elementwise())]
        if name == "div":
            return [_quotient(kind, *elementwise())]
        if name == "rem":
            return [_remainder(kind, *elementwise())]
        if name == "convert_element_type":
            return [_converted(x, kind, equation.params["new_dtype"])]
        if name in _MONOTONE and len(args) == 1:
            ends = (end > 0 if kind == np.bool_ else end for end in x[:2])
            return [x.like(*map(own, ends))]
        if name in _CURVED:
            return [curved(own, _from(_CURVED[name], x))]
        if name == "integer_pow":
            has_pole = (equation.params["y"] < 0) & (x.low <= 0) & (x.high >= 0)
            return [where(has_pole, x.anything, curved(own, x))]
        if name == "pow":
            return [_power(not isinstance(args[1], Enclosure), *elementwise())]
        if name in ("sin", "cos"):
            return [enclosure.wave(own, x)]
        if name == "dot_general":
            axes = equation.params["dimension_numbers"]
            times = functools.partial(lax.dot_general, dimension_numbers=axes)
            return [enclosure.product(times, *self.enclosures(args)).tightened()]
        if name in ("argmax", "argmin"):
            return [_place_of_largest(x if name == "argmax" else -x, equation.params["axes"][0])]
        return None

    def _at_points(self, equation: JaxprEqn, args: list[_Value]) -> list[Enclosure]:
        is_point = jnp.array(True)
        points = []
        for x, variable in zip(args, equation.invars, strict=True):
            if isinstance(x, Enclosure):
                is_point &= (x.low == x.high).all()
                x = x.low.astype(array_type(variable).dtype)
            points.append(x)
        results = self.enclosures(bind(equation.primitive, points, equation.params))
        return [where(is_point, x, x.anything) for x in results]

    def _select(self, index: _Value, cases: Sequence[_Value]) -> _Value:
        if not any(isinstance(x, Enclosure) for x in (index, *cases)):
            return lax.select_n(index, *cases)
        which, found, *others = self.enclosures([index, *cases])
        for i, case in enumerate(others, 1):
            wider = either(found, case) if isinstance(index, Enclosure) else found
            found = where(which.low >= i, case, where(which.high >= i, wider, found))
        return found

    def _indexed(self, equation: JaxprEqn, args: list[_Value]) -> list[Enclosure] | None:
        """Where an index is in doubt, each one that it may be is tried."""
        name = equation.primitive.name
        update = equation.params.get("update_jaxpr")
        if name == "scatter" and update is not None and update.outvars != update.invars[1:]:
            return None  # It applies a function.
        places = _INDEXED[name]
        data = self.enclosures([args[i] for i in places])
        indices = [x for i, x in enumerate(args) if i not in places]

        def at(indices: Sequence[jax.Array]) -> Enclosure:
            return _mapped(lambda x: [_with_indices(equation, x, indices)], data)[0].tightened()

        if not any(isinstance(x, Enclosure) for x in indices):
            return [at(indices)]
        is_slice = name.startswith("dynamic")
        box = self.enclosures(indices)
        most = max(data[0].low.shape)
        # The last axis has the parts of one index. All those that are out of range act alike.
        low, high = (
            jnp.stack([x[end] for x in box], -1) if is_slice else box[0][end] for end in (0, 1)
        )
        if name.startswith("scatter") and low.size > low.shape[-1]:
            return None
        low, high = (end.clip(-most, most).astype(jnp.int32) for end in (low, high))
        spans = (high - low + 1).reshape(-1, low.shape[-1]).max(0)
        strides = jnp.cumprod(spans) // spans

        def tried(i: Any) -> Enclosure:
            index = jnp.minimum(low + i // strides % spans, high)
            return at(list(index) if is_slice else [index])

        return [lax.fori_loop(1, spans.prod(), lambda i, found: either(found, tried(i)), tried(0))]

    def _held(self, values: Sequence[_Value], varies: Sequence[bool]) -> list[_Value]:
        """What a loop carries has one form in all its turns."""
        pairs = zip(values, varies, strict=False)
        return [as_enclosure(x, self.directions) if does else x for x, does in pairs]

    def _scan(self, equation: JaxprEqn, args: list[_Value], varies: Sequence[bool]) -> list[_Value]:
        fixed, carried, rows = loop_operands(equation, args)

        def turn(values: list[_Value], row: list[_Value]) -> tuple[list[_Value], list[_Value]]:
            results = walk(equation.params["jaxpr"], [*fixed, *values, *row], self)
            return self._held(results[: len(carried)], varies), results[len(carried) :]

        last, stacked = lax.scan(turn, self._held(carried, varies), rows, **scan_options(equation))
        return [*last, *stacked]

    def _while(
        self, equation: JaxprEqn, args: list[_Value], varies: Sequence[bool]
    ) -> list[_Value]:
        """Nothing is known of a loop whose length differs within the box."""
        of_test, of_body, carried = loop_operands(equation, args)

        def test(values: list[_Value]) -> Enclosure:
            (goes_on,) = walk(equation.params["cond_jaxpr"], [*of_test, *values], self)
            return as_enclosure(goes_on, self.directions)

        def turn(values: list[_Value]) -> list[_Value]:
            return self._held(
                walk(equation.params["body_jaxpr"], [*of_body, *values], self), varies
            )

        last = lax.while_loop(lambda x: test(x).low > 0, turn, self._held(carried, varies))
        may_go_on = test(last).high > 0
        return [where(may_go_on, x.anything, x) if isinstance(x, Enclosure) else x for x in last]


def _mapped(linear: Callable[..., list[jax.Array]], operands: list[Enclosure]) -> list[Enclosure]:
    """By a linear map with no negative weight."""
    *parts, slopes = zip(*operands, strict=True)
    results = zip(*map(linear, parts), jax.vmap(linear, -1, -1)(slopes), strict=True)
    return [Enclosure(*result) for result in results]


def _with_indices(
    equation: JaxprEqn, data: Sequence[jax.Array], indices: Sequence[Any]
) -> jax.Array:
    """The operation on floats, whatever its own type. What is read out of range may be anything."""
    name = equation.primitive.name
    params = equation.params
    if name.startswith("dynamic"):
        return bind(equation.primitive, [*data, *indices], params)[0]
    if name == "gather":
        fill = {"fill_value": np.nan, "indices_are_sorted": False, "unique_indices": False}
        return bind(equation.primitive, [*data, *indices], params | fill)[0]
    scatter = lax.scatter if name == "scatter" else lax.scatter_add
    return scatter(data[0], indices[0], data[1], params["dimension_numbers"], mode=params["mode"])


def _broadcast(x: Enclosure, shape: tuple[int, ...]) -> Enclosure:
    low, high, middle, error = (jnp.broadcast_to(part, shape) for part in x[:4])
    return Enclosure(low, high, middle, error, jnp.broadcast_to(x.slopes, (*shape, x.directions)))


def _converted(x: Enclosure, old: Any, new: Any) -> Enclosure:
    if new == np.bool_:
        return enclosure.unequal(x, x.like(0, 0))
    if jnp.issubdtype(new, jnp.integer) and jnp.issubdtype(old, jnp.floating):
        return x.like(jnp.trunc(x.low), jnp.trunc(x.high))
    return x


def _quotient(kind: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    if not jnp.issubdtype(kind, jnp.integer):
        return enclosure.divide(a, b)
    corners = jnp.stack([lax.div(x.astype(kind), y.astype(kind)) for x in a[:2] for y in b[:2]])
    has_pole = (b.low <= 0) & (b.high >= 0)
    return where(has_pole, a.anything, a.like(corners.min(0), corners.max(0)))


def _remainder(kind: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    """It has the sign of `a`, and is smaller than both."""
    size = jnp.maximum(-b.low, b.high)
    first = lax.rem(a.low, size)
    last = lax.rem(a.high, size)
    is_one_piece = (b.low == b.high) & (a.high - a.low < size) & (first <= last)
    is_one_piece &= (a.low >= 0) | (a.high <= 0)
    shifted = a._replace(low=first, high=last, middle=a.middle + first - a.low).tightened()
    most = size - int(jnp.issubdtype(kind, jnp.integer))
    return where(is_one_piece, shifted, a.like(a.low.clip(-most, 0), a.high.clip(0, most)))


def _from(least: float, x: Enclosure) -> Enclosure:
    """A box may hold states that no path reaches, and that give a root no number."""
    return x._replace(low=jnp.maximum(x.low, least), high=jnp.maximum(x.high, least))


def _power(is_fixed: bool, x: Enclosure, y: Enclosure) -> Enclosure:
    if is_fixed:
        x = where(y.low % 1 == 0, x, _from(0, x))
        has_pole = (y.low < 0) & (x.low < 0) & (x.high >= 0)
        return where(has_pole, x.anything, curved(lambda x: x**y.low, x))
    power = curved(jnp.exp, enclosure.multiply(y, curved(jnp.log, x)))
    power = where((x.low == x.high) & (y.low == y.high), x.like(*[x.low**y.low] * 2), power)
    return where(x.low >= 0, power, x.anything)


def _place_of_largest(x: Enclosure, axis: int) -> Enclosure:
    may_lead = x.high >= x.low.max(axis, keepdims=True)
    last = x.low.shape[axis] - 1 - jnp.flip(may_lead, axis).argmax(axis)
    return x.like(may_lead.argmax(axis), last)
