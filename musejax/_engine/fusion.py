"""Control over XLA's loop fusion on CPU."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.pytree import Number, Stage

T = TypeVar("T")


def materialise(compute: Callable[[], T], anchor: Stage) -> T:
    """`compute()`, written to memory before anything reads it, on CPU only.

    Left alone, XLA fuses hash, logarithm and exponential into one loop whose dependency chain is
    too long to pipeline, and repeats it for each consumer. Some releases drop
    `optimization_barrier` before fusing, but none fuses across a conditional. `anchor` is any
    integer scalar known only at run time, which keeps the conditional from being folded away.
    """
    traced = jax.jit(lambda: compute())  # Traced once for its three uses below.
    shapes = jax.eval_shape(traced)

    def never() -> T:
        return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)

    return lax.platform_dependent(
        cpu=lambda: lax.cond((anchor | 1) != 0, traced, never), default=traced
    )


def pair(first: Number, second: jax.Array) -> jax.Array:
    """The two stacked, by a selection: XLA fuses and vectorises that, but not `jnp.stack`."""
    is_first = lax.broadcasted_iota(jnp.int32, (2, *second.shape), 0) == 0
    return jnp.where(is_first, first, second)
