"""Pytrees stacked along a leading axis, and loops that run on the host and under a trace alike.

On the host a loop is Python's, and keeps its results in a list. Its turns run programs whose shapes
do not depend on how many turns there are. Under a trace it is JAX's, and stacks its results.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.arrays import namespace
from musejax._base.pytree import Number, Record
from musejax._base.settings import in_trace

T = TypeVar("T")
C = TypeVar("C")  # what a loop carries


class Stack(Generic[T], Record):
    """A traced loop's results, to be read as a list is."""

    rows: T

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    def __getitem__(self, i: Any) -> T:
        return at(self.rows, i)


Series = list[T] | Stack[T]


def scan(step: Callable[[C, Any], tuple[C, T]], carry: C, turns: int) -> tuple[C, Series[T]]:
    """As `lax.scan` over the numbers of the turns."""
    if in_trace():
        carry, rows = lax.scan(step, carry, lax.iota(jnp.int32, turns))
        return carry, Stack(rows)
    results = []
    for i in range(turns):
        carry, result = step(carry, i)
        results.append(result)
    return carry, results


def series(make: Callable[[Any], T], count: int) -> Series[T]:
    return scan(lambda _, i: (None, make(i)), None, count)[1]


def iterated(step: Callable[[Any, C], C], carry: C, turns: Any) -> C:
    """As `lax.fori_loop`. Under a trace the number of turns may be traced."""
    if in_trace():
        return lax.fori_loop(0, turns, step, carry)
    for i in range(turns):
        carry = step(i, carry)
    return carry


def each(function: Callable[[Any], T], cases: Sequence[Any]) -> list[T]:
    """Each case's result. Under a trace too, cases of the same shapes are compiled once."""
    kinds = [(jax.tree.structure(c), [*map(jnp.shape, jax.tree.leaves(c))]) for c in cases]
    if not in_trace() or any(kind != kinds[0] for kind in kinds):
        return [function(case) for case in cases]
    results = lax.map(function, jax.tree.map(lambda *leaves: jnp.stack(leaves), *cases))
    return [at(results, i) for i in range(len(cases))]


def fetched(tree: T) -> T:
    """On the host, in NumPy, where small sums need no program. Traced arrays stay as they are."""
    return tree if in_trace() else jax.device_get(tree)


def stacked(frames: Series[T]) -> T:
    if isinstance(frames, Stack):
        return frames.rows
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *frames)


def stack_of(frame: T, depth: int) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (depth, *x.shape)), frame)


def at(stack: T, index: Number) -> T:
    def take(array: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, stack)


def put(stack: T, index: Number, frame: T) -> T:
    def update(array: jax.Array, value: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(update, stack, frame)
