"""A traced function, split into its structure and its numbers.

Functions that differ only in their numbers have equal structures, and so share compiled programs.
"""

import hashlib
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, Primitive

from musejax._base.checks import Array

_PLACEMENTS = "sharding", "out_sharding"  # parameters that go with `off_mesh`


class Numbers(NamedTuple):
    """What a function read while it was traced."""

    scalars: dict[str, np.ndarray]  # by type, in one array each: every argument costs a transfer
    arrays: list[Array]


class _Variable(NamedTuple):
    place: int


class _Number(NamedTuple):
    dtype: str | None  # None for an array
    place: int


class _Fixed:
    """A value that is part of the structure. Its `key` stands for it in comparisons."""

    def __init__(self, value: Any, key: Hashable) -> None:
        self.value, self.key = value, key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __repr__(self) -> str:
        return repr(self.key)


_Operand = _Variable | _Number | _Fixed


class _Operation(NamedTuple):
    primitive: Primitive
    operands: tuple[_Operand, ...]
    params: _Fixed
    blocks: tuple["_Block", ...]  # the branches of a choice, or the parts of a loop


class _Block(NamedTuple):
    """Its variables are its arguments, and then the results of each operation."""

    operations: tuple[_Operation, ...]
    results: tuple[_Operand, ...]


class Structure(_Fixed):
    """A function's operations. Hashable, and equal for equal code."""

    def __init__(self, block: _Block, inputs: tuple[tuple[Any, Any], ...]) -> None:
        super().__init__(block, (block, inputs))
        self._inputs, self._hash = inputs, hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    @property
    def digest(self) -> str:
        """The same in every process."""
        return hashlib.sha256(re.sub("0x[0-9a-f]+", "", repr(self)).encode()).hexdigest()

    def __call__(self, numbers: Numbers, args: Sequence[Any]) -> list[Any]:
        typed = [
            x if getattr(x, "dtype", None) == dtype else jnp.asarray(x, dtype)
            for x, (_, dtype) in zip(args, self._inputs, strict=True)
        ]
        return [jnp.asarray(x) for x in _run(self.value, numbers, typed)]


def split(program: Any) -> tuple[Structure, Numbers]:
    """Of a closed jaxpr."""
    splitter = _Splitter()
    block = splitter.block(program)
    scalars = {dtype: np.array(values, dtype) for dtype, values in splitter.scalars.items()}
    inputs = tuple((aval.shape, aval.dtype) for aval in program.in_avals)
    return Structure(block, inputs), Numbers(scalars, splitter.arrays)


class _Splitter:
    """Reads a program, with the calls in it written out, and sets its numbers aside."""

    def __init__(self) -> None:
        self.scalars: dict[str, list[Any]] = {}
        self.arrays: list[Array] = []

    def block(self, program: Any) -> _Block:
        operations: list[_Operation] = []
        places = map(_Variable, range(2**62))
        arguments = [next(places) for _ in program.in_avals]
        results = tuple(map(self._operand, self._read(program, arguments, operations, places)))
        return _Block(tuple(operations), results)

    def _read(
        self, program: Any, arguments: list[Any], into: list[_Operation], places: Iterator[Any]
    ) -> list[Any]:
        jaxpr, constants = program.jaxpr, map(self._array, program.consts)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(variables: Any) -> list[Any]:
            return [v if isinstance(v, Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            name, args = equation.primitive.name, read(equation.invars)
            if name in ("jit", "pjit"):
                results = self._read(equation.params["jaxpr"], args, into, places)
            elif name in ("pvary", "reshard"):  # A walk is traced as for one device.
                results = args
            else:
                into.append(self._operation(equation, args))
                results = [next(places) for _ in equation.outvars]
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _operation(self, equation: Any, args: list[Any]) -> _Operation:
        name, params = equation.primitive.name, equation.params
        becomes_real = name == "convert_element_type" and _is_real(equation.outvars[0])
        if name == "pow" and isinstance(args[1], Literal):
            # The compiler turns a known exponent into products and roots.
            args = [args[0], _literal(args[1])]
        operands = tuple(self._operand(arg, becomes_real) for arg in args)
        params = {name: None if name in _PLACEMENTS else x for name, x in params.items()}
        programs: Sequence[Any] = ()
        if name == "cond" and params.get("branches_platforms") is None:
            programs, params = params["branches"], {}
        elif name == "while":
            programs = params["cond_jaxpr"], params["body_jaxpr"]
            params = {"first": params["cond_nconsts"], "second": params["body_nconsts"]}
        elif name == "scan":
            programs, params = [params["jaxpr"]], _scan_params(equation)
        key = _described(params) if programs else _signature(equation.replace(params=params))
        blocks = tuple(map(self.block, programs))
        return _Operation(equation.primitive, operands, _Fixed(params, key), blocks)

    def _operand(self, arg: Any, becomes_real: bool = False) -> _Operand:
        """Whole numbers stay in the structure: as indices and sizes they shape the code."""
        if not isinstance(arg, Literal):
            return arg
        aval: Any = arg.aval
        if aval.shape:
            return self._array(arg.val)
        if not (becomes_real or _is_real(arg)):
            return _literal(arg)
        values = self.scalars.setdefault(dtype := aval.dtype.name, [])
        values.append(np.asarray(arg.val, dtype))
        return _Number(dtype, len(values) - 1)

    def _array(self, value: Any) -> _Number:
        # A copy, since a run may outlast an edit in place.
        self.arrays.append(off_mesh(value) if isinstance(value, jax.Array) else np.array(value))
        return _Number(None, len(self.arrays) - 1)


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _literal(literal: Literal) -> _Fixed:
    return _Fixed(literal.val, (str(literal.aval), _described(literal.val)))


def _scan_params(equation: Any) -> dict[str, Any]:
    """What is scanned over or stacked has one axis more outside the loop than inside."""
    body = equation.params["jaxpr"]

    def whole(outside: Any, inside: Any) -> int:
        return sum(v.aval.ndim == aval.ndim for v, aval in zip(outside, inside, strict=True))

    carried = whole(equation.outvars, body.out_avals)
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    return {"first": whole(equation.invars, body.in_avals) - carried, "second": carried, **options}


def _signature(equation: Any, derivatives: bool = True) -> Hashable:
    """All that decides what an operation computes from its operands."""
    params = equation.params
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return _described(params, derivatives)
    # Its rules are new objects at each trace, so it is known by the derivative that they give.
    plain = {name: x for name, x in params.items() if hasattr(x, "eqns") or isinstance(x, int)}
    return _described(plain, derivatives), _derivative(equation) if derivatives else None


def _derivative(equation: Any) -> Hashable:
    skipped = equation.params.get("num_consts", 0)
    moving = [i for i, v in enumerate(equation.invars) if i >= skipped and _is_real(v)]

    def slopes(args: list[Any]) -> Any:
        def real_results(moved: dict[int, Any]) -> list[Any]:
            given = [moved.get(i, x) for i, x in enumerate(args)]
            results = bind(equation.primitive, given, equation.params)
            return [x for x, v in zip(results, equation.outvars, strict=True) if _is_real(v)]

        results, backward = jax.vjp(real_results, {i: args[i] for i in moving})
        return backward(results)

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    try:
        return _described(jax.make_jaxpr(slopes)(shapes), derivatives=False)
    except Exception:  # A rule that fails here will say so when a derivative is asked for.
        return None


def _described(node: Any, derivatives: bool = True) -> Hashable:
    """A key for a parameter. A program in it is known by its operations and its numbers too."""
    if isinstance(node, dict):
        node = sorted(node.items())
    if isinstance(node, tuple | list):
        return tuple(_described(item, derivatives) for item in node)
    if isinstance(node, jax.core.Tracer):
        return id(node)
    if isinstance(node, float) or (hasattr(node, "__array__") and not isinstance(node, type)):
        array = on_host(node)
        return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if not hasattr(node, "eqns"):
        return node if isinstance(node, Hashable) else _Fixed(node, id(node))
    jaxpr, words = getattr(node, "jaxpr", node), [_described(getattr(node, "consts", ()))]
    places = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(variables: Any) -> Hashable:
        return tuple(_literal(v) if isinstance(v, Literal) else places[v] for v in variables)

    for equation in jaxpr.eqns:
        words.append((equation.primitive, read(equation.invars), _signature(equation, derivatives)))
        places.update({v: i for i, v in enumerate(equation.outvars, len(places))})
    return *words, read(jaxpr.outvars)


def on_host(value: Any) -> np.ndarray:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def off_mesh(value: Any) -> Any:
    """An array that was made under a mesh, as a plain one: each device of ours needs all of it."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return value
    is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return value if is_key or jax.typeof(value).sharding.mesh.empty else np.asarray(value)


def bind(primitive: Primitive, args: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    """The results of one equation of a jaxpr."""
    found: Any = primitive.get_bind_params(params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # by JAX's release
    results = primitive.bind(*functions, *args, **params)
    return results if primitive.multiple_results else [results]


def _run(block: _Block, numbers: Numbers, args: Sequence[Any]) -> list[Any]:
    variables = list(args)

    def read(operand: _Operand) -> Any:
        if isinstance(operand, _Variable):
            return variables[operand.place]
        if isinstance(operand, _Fixed):
            return operand.value
        if operand.dtype is None:
            return numbers.arrays[operand.place]
        return numbers.scalars[operand.dtype][operand.place]

    for operation in block.operations:
        operands = list(map(read, operation.operands))
        if operation.blocks:
            variables += _run_nested(operation, numbers, operands)
        else:
            variables += bind(operation.primitive, operands, operation.params.value)
    return list(map(read, block.results))


def _run_nested(operation: _Operation, numbers: Numbers, args: list[Any]) -> list[Any]:
    parts = [lambda *x, block=block: _run(block, numbers, x) for block in operation.blocks]
    if operation.primitive.name == "cond":
        return lax.switch(args[0], parts, *args[1:])
    options = dict(operation.params.value)
    i, n = options.pop("first"), options.pop("second")
    first, second, rest = args[:i], args[i : i + n], args[i + n :]
    if operation.primitive.name == "while":
        test, body = parts
        return lax.while_loop(lambda x: test(*first, *x)[0], lambda x: body(*second, *x), rest)

    def advance(carried: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = parts[0](*first, *carried, *rows)
        return results[:n], results[n:]

    carried, stacked = lax.scan(advance, second, rest, **options)
    return [*carried, *stacked]
