"""A stack of frames as one pytree whose arrays have a leading axis."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def stack_of(frame: T, depth: int) -> T:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (depth, *x.shape)), frame)


def at(stack: T, index: Any) -> T:
    def take(array: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(take, stack)


def put(stack: T, index: Any, frame: T) -> T:
    def update(array: jax.Array, value: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(update, stack, frame)
