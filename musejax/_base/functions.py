"""A user's functions: kept as given (`Live`), and traced afresh for each call (`Traced`).

JAX finds a compiled program by the identity of a function. That misses an edited global, and an
equal new lambda compiles again. So no live function reaches a compiled program.
"""

import itertools
import numbers
import os
from collections.abc import Callable, Hashable
from types import UnionType
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import Partial, PyTreeDef

from musejax._base.checks import Array
from musejax._base.indices import check_indices
from musejax._base.jaxprs import Program, equations, inner_programs, opened
from musejax._base.pytree import Frozen, Number, PyTree, Record, static
from musejax._base.structure import Numbers, Structure, outline, split

T = TypeVar("T")
# JAX also keeps the traces of branches, loop bodies and jitted helpers by identity. A new value of
# this setting makes it look at them again. Each value leaves some kilobytes in JAX's caches, so
# only a function that needs one gets one. Turning `jit` off leaves nothing, but unrolls loops.
_EPOCH = jax.make_user_context(0)
_EPOCHS = itertools.count(1)
_JAX_SOURCE = os.path.join(jax.__path__[0], "")


class Live(Frozen):
    """A user's function. `study(function, *args)` may prove facts that depend on its numbers."""

    function: Callable[..., PyTree]
    name: str = static()
    study: Callable[..., Hashable] | None = static()

    def __init__(
        self,
        name: str,
        function: Callable[..., PyTree],
        study: Callable[..., Hashable] | None = None,
    ) -> None:
        self._set(name=name, function=_as_pytree(function), study=study)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.function(*args)

    def __getattr__(self, name: str) -> Any:
        """A problem's `step` or `reward` shows the attributes of what it was given."""
        if name == "function" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.function, name)

    def facts(self, *args: PyTree) -> Any:
        return self.study and self.study(self.function, *args)


class Traced(Record):
    """What a `Live` function computed when a call began. Its numbers are leaves."""

    leaves: list[Array]  # the function's own
    numbers: Numbers
    structure: Structure = static()
    results: PyTreeDef = static()
    proven: Hashable = static()

    def __call__(self, *args: PyTree) -> PyTree:
        inputs = [*self.leaves, *jax.tree.leaves(args)]
        return self.results.unflatten(self.structure(self.numbers, inputs))

    def facts(self, *args: PyTree) -> Any:
        return self.proven


class _Unused(Record):
    """Stands for a function that a call has no use for."""

    name: str = static()

    def __call__(self, *args: PyTree) -> PyTree:
        raise RuntimeError(f"{self.name} was not traced with the rest: please report this")


class HoldsUserClasses(Record):
    """Its fields may be instances of a user's classes, whose methods are functions like others."""

    def with_live_methods(self) -> Self:
        """The same with only our own classes, which hold those methods as `Live` fields."""
        raise NotImplementedError


class _BoundMethod(Record):
    owner: PyTree
    name: str = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return getattr(self.owner, self.name)(*args)


def live_methods(role: str, owner: object, *names: str) -> list[Live]:
    """Methods of a user's model or payoff, each with its owner's numbers as leaves."""
    return [Live(f"{role}.{name}", _BoundMethod(owner, name)) for name in names]


def has_functions(tree: PyTree, kind: type | UnionType = Live | Traced) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Live | Traced))
    return any(isinstance(leaf, kind) for leaf in leaves)


def is_live(node: object) -> bool:
    return isinstance(node, Live)


def traced(tree: T, use: Callable[[T], object]) -> T:
    """The tree with a `Traced` for each function that `use` calls, on arguments of those types."""
    tree = _map(HoldsUserClasses, lambda holder: holder.with_live_methods(), tree)
    if not has_functions(tree, Live):
        return tree
    with jax.default_matmul_precision("highest"):
        calls: dict[Hashable, tuple[Live, PyTree]] = {}

        def watched(live: Live) -> Live:
            def note(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
                calls[_identity(live)] = live, _types(args)
                return function(*args)

            return live._replace(function=Partial(note, live.function))

        jax.eval_shape(use, _map(Live, watched, tree))
        found = {identity: _trace(*call) for identity, call in calls.items()}

    def frozen(live: Live) -> Traced | _Unused:
        own = found.get(_identity(live))
        return _Unused(live.name) if own is None else own._replace(leaves=jax.tree.leaves(live))

    return _map(Live, frozen, tree)


def _trace(live: Live, args: PyTree) -> Traced:
    def trace() -> tuple[ClosedJaxpr, PyTree]:
        call = jax.make_jaxpr(lambda function, args: function(*args), return_shape=True)
        return call(_types(live.function), args)

    def is_stale(program: ClosedJaxpr) -> bool:
        """An inlined `jit` keeps its trace too, and leaves no sign. With `jit` off it is called."""
        with jax.disable_jit():
            return outline(trace()[0]) != outline(program)

    program, results = trace()
    if _may_be_stale(program) or is_stale(program):
        with _EPOCH(next(_EPOCHS)):
            program, results = trace()
            facts = live.facts(*args)
    else:
        facts = live.facts(*args)
    check_indices(live.name, program)
    structure, numbers = split(program)
    return Traced([], numbers, structure, jax.tree.structure(results), facts)


def _may_be_stale(program: Program) -> bool:
    """Whether it holds a program other than those of JAX's own plain functions."""
    return any(
        equation.primitive.name in ("cond", "scan", "while")
        or _JAX_SOURCE not in str(opened(inner).debug_info.func_src_info)
        for equation in equations(program)
        for inner in inner_programs(equation)
    )


def _identity(live: Live) -> Hashable:
    """The same for each copy of a function in a problem."""
    leaves, structure = jax.tree.flatten(live)
    return structure, tuple(map(np.shape, leaves))


def _types(tree: PyTree) -> PyTree:
    def type_of(x: Number) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(x)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(type_of, tree)


def _map(kind: type, change: Callable[[PyTree], PyTree], tree: T) -> T:
    """Change each node of this kind, unless it lies within another or within a function."""

    def is_leaf(node: object) -> bool:
        return isinstance(node, kind | Live | Traced)

    return jax.tree.map(lambda x: change(x) if isinstance(x, kind) else x, tree, is_leaf=is_leaf)


def _as_pytree(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Keep a callable that is a pytree of numbers; make any other a pytree without leaves."""
    numeric = (jax.Array, np.ndarray, np.generic, numbers.Number)
    if all(isinstance(leaf, numeric) for leaf in jax.tree.leaves(function)):
        return function
    try:
        hash(function)
    except TypeError:
        return Partial(lambda *args: function(*args))
    return Partial(function)
