"""A traced function, split into its structure and its numbers.

Functions that differ only in their numbers have equal structures, and so share compiled programs.
"""

import dataclasses
import hashlib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, Var
from jax.typing import ArrayLike

from musejax._base.checks import Array
from musejax._base.jaxprs import (
    Program,
    Rules,
    array_type,
    bind,
    input_count,
    loop_operands,
    scan_options,
    walk,
)

T = TypeVar("T")
_PLACEMENTS = "sharding", "out_sharding"  # parameters that name a mesh, and are dropped


class Numbers(NamedTuple):
    """What a function read while it was traced."""

    scalars: dict[str, np.ndarray]  # by type, in one array each: every argument costs a transfer
    arrays: list[Array]


class _Variable(NamedTuple):
    place: int


class _Number(NamedTuple):
    dtype: str | None  # None for an array
    place: int


@dataclasses.dataclass(frozen=True, repr=False)
class _Fixed:
    """A value that is part of the structure. Its `key` stands for it in comparisons."""

    value: Any = dataclasses.field(compare=False)
    key: Hashable

    def __repr__(self) -> str:
        return repr(self.key)


_Operand = _Variable | _Number | _Fixed
_Argument = _Operand | Literal  # What a literal becomes depends on the operation that reads it.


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

    def __init__(self, block: _Block, inputs: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> None:
        super().__init__(block, (block, inputs))
        self._inputs = inputs
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, numbers: Numbers, args: Sequence[Array]) -> list[Array]:
        typed = [
            x if getattr(x, "dtype", None) == dtype else jnp.asarray(x, dtype)
            for x, (_, dtype) in zip(args, self._inputs, strict=True)
        ]
        return [jnp.asarray(x) for x in _run(self.value, numbers, typed)]


def split(program: ClosedJaxpr) -> tuple[Structure, Numbers]:
    splitter = _Splitter(derivatives=True)
    block = splitter.block(program)
    inputs = tuple((aval.shape, aval.dtype) for aval in program.in_avals)
    return Structure(block, inputs), splitter.numbers()


class _Splitter(Rules[_Argument]):
    """Writes a program down as a block, and sets its numbers aside."""

    def __init__(self, derivatives: bool) -> None:
        self._derivatives = derivatives  # whether custom ones are part of the structure
        self._scalars: dict[str, list[np.ndarray]] = {}
        self._arrays: list[Array] = []
        self._open: list[tuple[list[_Operation], Iterator[_Variable]]] = []  # innermost last

    def block(self, program: Program) -> _Block:
        variables = map(_Variable, itertools.count())
        self._open.append(([], variables))
        inputs: list[_Argument] = [next(variables) for _ in range(input_count(program))]
        results = walk(program, inputs, self)
        operations, _ = self._open.pop()
        return _Block(tuple(operations), tuple(map(self._operand, results)))

    def numbers(self) -> Numbers:
        scalars = {dtype: np.array(values, dtype) for dtype, values in self._scalars.items()}
        return Numbers(scalars, self._arrays)

    def constant(self, value: ArrayLike) -> _Number:
        # A copy, since a run may outlast an edit in place.
        self._arrays.append(off_mesh(value) if isinstance(value, jax.Array) else np.array(value))
        return _Number(None, len(self._arrays) - 1)

    def literal(self, literal: Literal) -> Literal:
        return literal

    def operation(self, equation: JaxprEqn, args: list[_Argument]) -> list[_Argument]:
        name = equation.primitive.name
        if name in ("pvary", "reshard"):
            return args  # Our programs are traced as for one device.
        if name == "pow" and isinstance(args[1], Literal):
            # The compiler turns a known exponent into products and roots.
            args = [args[0], _literal(args[1])]
        becomes_real = name == "convert_element_type" and _is_real(equation.outvars[0])
        operands = tuple(self._operand(arg, becomes_real) for arg in args)
        programs, params = _control_flow(equation)
        if programs:
            key = _described(params)
        else:
            params = {x: None if x in _PLACEMENTS else y for x, y in equation.params.items()}
            key = _signature(equation.replace(params=params), self._derivatives)
        blocks = tuple(map(self.block, programs))
        operations, variables = self._open[-1]
        operations.append(_Operation(equation.primitive, operands, _Fixed(params, key), blocks))
        return [next(variables) for _ in equation.outvars]

    def _operand(self, arg: _Argument, becomes_real: bool = False) -> _Operand:
        """Whole numbers stay in the structure: as indices and sizes they shape the code."""
        if not isinstance(arg, Literal):
            return arg
        aval = array_type(arg)
        if aval.shape:
            return self.constant(arg.val)
        if not (becomes_real or _is_real(arg)):
            return _literal(arg)
        dtype = aval.dtype.name
        values = self._scalars.setdefault(dtype, [])
        values.append(np.asarray(arg.val, dtype))
        return _Number(dtype, len(values) - 1)


def _control_flow(equation: JaxprEqn) -> tuple[Sequence[Program], dict[str, Any]]:
    """The programs of a branch or a loop, and what else `_run_nested` needs. Others have none."""
    name = equation.primitive.name
    params = equation.params
    if name == "cond" and params.get("branches_platforms") is None:
        return params["branches"], {}
    if name not in ("scan", "while"):
        return (), {}
    first, second, _ = loop_operands(equation, equation.invars)
    counts = {"first": len(first), "second": len(second)}
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]], counts
    return [params["jaxpr"]], counts | scan_options(equation)


def _is_real(variable: Var | Literal) -> bool:
    return jnp.issubdtype(array_type(variable).dtype, jnp.floating)


def _literal(literal: Literal) -> _Fixed:
    return _Fixed(literal.val, (str(literal.aval), _described(literal.val)))


def _signature(equation: JaxprEqn, derivatives: bool) -> Hashable:
    """All that decides what an operation computes from its operands."""
    params = equation.params
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return _described(params, derivatives)
    # Its rules are new objects at each trace, so it is known by the derivative that they give.
    plain = {name: x for name, x in params.items() if isinstance(x, Program | int)}
    return _described(plain, derivatives), _derivative(equation) if derivatives else None


def _derivative(equation: JaxprEqn) -> Hashable:
    skipped = equation.params.get("num_consts", 0)
    moving = [i for i, v in enumerate(equation.invars) if i >= skipped and _is_real(v)]

    def slopes(args: list[Array]) -> tuple[dict[int, Array]]:
        def real_results(moved: dict[int, Array]) -> list[Array]:
            given = [moved.get(i, x) for i, x in enumerate(args)]
            results = bind(equation.primitive, given, equation.params)
            return [x for x, v in zip(results, equation.outvars, strict=True) if _is_real(v)]

        results, backward = jax.vjp(real_results, {i: args[i] for i in moving})
        return backward(results)

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in map(array_type, equation.invars)]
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
    if isinstance(node, Program):
        splitter = _Splitter(derivatives)
        block = splitter.block(node)
        return block, _described(splitter.numbers())
    return node if isinstance(node, Hashable) else _Fixed(node, id(node))


def outline(program: ClosedJaxpr) -> list[Hashable]:
    """What each result is, with no regard to the calls in the program or the programs in those."""
    return list(map(_described, walk(program, range(input_count(program)), _Outline())))


class _Outline(Rules[Any]):
    """A constant stands for itself, and any other array for a hash of the expression for it."""

    def constant(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return id(value)
        array = on_host(value)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    def operation(self, equation: JaxprEqn, args: list[Any]) -> list[Any]:
        if equation.primitive.name == "convert_element_type":
            dtype = equation.params["new_dtype"]
            if isinstance(args[0], np.ndarray):
                return [args[0].astype(dtype)]
            if array_type(equation.invars[0]).dtype == dtype:
                return args
        params = {
            name: x
            for name, x in equation.params.items()
            if not (isinstance(x, Program) or callable(x) or name.endswith(("_fun", "sharding")))
        }
        key = hash(repr((equation.primitive, _described(params), _described(args))))
        return [(key, i) for i in range(len(equation.outvars))]


def on_host(value: Any) -> np.ndarray:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def off_mesh(value: T) -> T | np.ndarray:
    """An array that was made under a mesh, as a plain one: each device of ours needs all of it."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return value
    is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return value if is_key or jax.typeof(value).sharding.mesh.empty else np.asarray(value)


def _run(block: _Block, numbers: Numbers, args: Sequence[Array]) -> list[Array]:
    variables = list(args)

    def read(operand: _Operand) -> Array:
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


def _run_nested(operation: _Operation, numbers: Numbers, args: list[Array]) -> list[Array]:
    parts = [lambda *x, block=block: _run(block, numbers, x) for block in operation.blocks]
    if operation.primitive.name == "cond":
        return lax.switch(args[0], parts, *args[1:])
    options = dict(operation.params.value)
    i = options.pop("first")
    n = options.pop("second")
    first = args[:i]
    second = args[i : i + n]
    rest = args[i + n :]
    if operation.primitive.name == "while":
        test, body = parts
        return lax.while_loop(lambda x: test(*first, *x)[0], lambda x: body(*second, *x), rest)

    def advance(carried: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = parts[0](*first, *carried, *rows)
        return results[:n], results[n:]

    carried, stacked = lax.scan(advance, second, rest, **options)
    return [*carried, *stacked]
