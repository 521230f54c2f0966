"""Loops, choices and intermediate arrays, each in the form that suits the device.

An accelerator's host would have to wait for a flag at each turn of a loop that ends on data, and at
each choice. So there these do all the work, and select what counts.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.hardware import hardware
from musejax._base.pytree import Number, Stage

T = TypeVar("T")


def loop(
    count: Number, most: int, body: Callable[[jax.Array, T], T], first: T, is_short: bool = False
) -> T:
    """`body(i, carry)` for each i under `count`, which is at most `most`.

    An accelerator writes out a body that `is_short`, so that all its turns make one kernel.
    """
    if hardware().is_cpu:
        return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), body, first)

    def turn(carry: T, i: jax.Array) -> tuple[T, None]:
        return either(i < count, body(i, carry), carry), None

    return lax.scan(turn, first, lax.iota(jnp.int32, most), unroll=is_short)[0]


def choice(condition: Number, this: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if hardware().is_cpu:
        return lax.cond(condition, this, otherwise)
    return either(condition, this(), otherwise())


def either(condition: Number, this: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, otherwise)


def materialise(compute: Callable[[], T], anchor: Stage) -> T:
    """`compute()`, written to memory before anything reads it, on CPU only.

    Left alone, XLA fuses hash, logarithm and exponential into one loop whose dependency chain is
    too long to pipeline, and repeats it for each consumer. Some releases drop
    `optimization_barrier` before fusing, but none fuses across a conditional. `anchor` is any
    integer scalar known only at run time, which keeps the conditional from being folded away.
    """
    if not hardware().is_cpu:
        return compute()
    types = []

    def always() -> T:
        found = compute()
        types.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(*_type_of(x)), found))
        return found

    def never() -> T:  # JAX traces it second.
        return jax.tree.map(lambda like: lax.full(like.shape, 0, like.dtype), types[0])

    return lax.cond((anchor | 1) != 0, always, never)


def _type_of(x: Number) -> tuple:
    return jax.typeof(x).shape, jax.typeof(x).dtype


def pair(first: Number, second: jax.Array) -> jax.Array:
    """The two stacked, by a selection: XLA fuses and vectorises that, but not `jnp.stack`."""
    is_first = lax.broadcasted_iota(jnp.int32, (2, *second.shape), 0) == 0
    return jnp.where(is_first, first, second)
