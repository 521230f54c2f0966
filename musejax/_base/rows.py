"""Operations on a few rows of lanes, in forms that a CPU fuses and vectorises."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import Number, State

SHORT = 8  # A reduction this short is written out, so that XLA fuses it with its neighbours.

_ALL = 6  # Up to this many values are all ranked.
_FEW = 4  # Of more values, only this many of the largest are.


def numbers(x: State) -> Any:
    """A tile's states as rows. On the host they are float64, which keeps whole numbers exact."""
    rows = [y.reshape(-1, y.shape[-1]).astype(float) for y in jax.tree.leaves(x)]
    return namespace(rows).concatenate(rows)


def from_numbers(rows: Array, like: State) -> State:
    """The inverse of `numbers`. `like` is one state."""
    leaves, structure = jax.tree.flatten(like)
    parts = namespace(rows).split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1])
    arrays = [
        (part if x.dtype.kind == "f" else part.round()).reshape(*x.shape, -1).astype(x.dtype)
        for part, x in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)


def total(rows: Array, axis: int = 0) -> jax.Array:
    """The sum over an axis before the lanes'."""
    if 0 < rows.shape[axis] <= SHORT:
        return written_out(lax.add, rows, axis)
    return jnp.sum(rows, axis, rows.dtype)


def largest(rows: Array) -> jax.Array:
    """The maximum of the rows, which is NaN if any entry is."""
    if len(rows) <= SHORT:
        return written_out(lax.max, rows, 0)
    top = jnp.max(rows, 0)
    return jnp.where(jnp.isnan(rows).any(0), jnp.nan, top) if rows.dtype.kind == "f" else top


def first_largest(rows: Array) -> jax.Array:
    """Which row that is. A CPU's `argmax` takes ten times as long."""
    found = jnp.where((rows == largest(rows)) | jnp.isnan(rows), len(rows) - row_index(rows), 1)
    return len(rows) - largest(found)


def chosen(rows: Array, which: Number) -> jax.Array:
    """Each lane's entry of the row `which`. Rows are the last axis but one."""
    count = rows.shape[-2]
    if 0 < count <= SHORT:
        return functools.reduce(
            lambda rest, i: jnp.where(which == i, rows[..., i, :], rest),
            range(count),
            jnp.zeros((), rows.dtype),
        )
    is_it = lax.broadcasted_iota(jnp.int32, rows.shape[-2:], 0) == which
    return total(jnp.where(is_it, rows, 0), rows.ndim - 2)


def row_index(rows: Array) -> jax.Array:
    return lax.broadcasted_iota(jnp.int32, rows.shape, 0)


def written_out(operation: Callable[..., jax.Array], rows: Array, axis: int) -> jax.Array:
    terms = (lax.index_in_dim(rows, i, axis, keepdims=False) for i in range(rows.shape[axis]))
    return functools.reduce(operation, terms)


def leaders(values: jax.Array) -> jax.Array:
    """The largest few in order, and two soft maxima that stand for any others."""
    if values.size <= _ALL:
        return jnp.stack(_largest(values, values.size))
    found = _largest(values, _FEW)
    fixed = lax.stop_gradient(values)
    top = lax.stop_gradient(found[0])
    width = 2.5 * jnp.abs(fixed - fixed.mean()).mean() + 1e-3 * jnp.abs(top) + 1e-30
    wide = jnp.exp((values - top) / width)
    soft = [jnp.log((wide**4).sum()) / 4, jnp.log(wide.mean())]
    return jnp.stack(found + [top + width * x for x in soft])


def _largest(values: jax.Array, count: int) -> list[jax.Array]:
    """Values that differ only in their last bits may swap. Tied ones have distinct gradients.

    The index takes the place of those bits, because `argmax` is ten times slower than `max`.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(values).astype(jnp.float32), jnp.int32)
    ordered = bits ^ ((bits >> 31) & (2**31 - 1))
    keys = (ordered | (2 ** (values.size - 1).bit_length() - 1)) - lax.iota(jnp.int32, values.size)
    found = []
    best = keys.max()
    for _ in range(count):
        found.append(jnp.where(keys == best, values, 0.0).sum())
        best = jnp.where(keys < best, keys, -(2**31)).max()
    return found
