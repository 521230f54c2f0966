"""Arithmetic that stays on the host, in float64, until a JAX array takes part."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, Stage, is_traced

T = TypeVar("T")


def namespace(*values: PyTree) -> ModuleType:
    """`jax.numpy` if any value holds a JAX array or tracer, else NumPy, which compiles nothing."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def product(a: Array, b: Array) -> Array:
    """`a @ b`. Accelerators multiply in reduced precision by default, which would change a law."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def row(table: Array, index: Stage) -> jax.Array:
    """One row of a table, which may be a NumPy array, at an index that may be traced."""
    return jnp.asarray(table)[index]


def detached(x: T) -> T:
    """Without its derivative, so that a comparison which only guards against 0/0 is no jump."""
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def root(x: Number) -> Array:
    """The square root, with derivative 0 at 0 so that an empty step leaks no NaN."""
    xp = namespace(x)
    zero = detached(x) == 0
    return xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, x)))


def require(
    name: str, value: Number, holds: Callable[[np.ndarray], np.ndarray], remedy: str
) -> None:
    """Refuse the first entry of `value` for which `holds(value)` is false. Tracers pass."""
    if not is_traced(value):
        value = np.asarray(value)
        bad = value[~holds(value)]
        if bad.size:
            verb = "is" if value.size == 1 else "contains"
            raise ValueError(f"{name} {verb} {bad[0]:g}: {remedy}")


def checked(name: str, value: Array, holds: Callable[[Any], Any], remedy: str) -> Array:
    """`value`, after `require`. A traced one cannot be refused, and is NaN where it would be."""
    require(name, value, holds, remedy)
    return nan_unless(holds(detached(value)), value) if is_traced(value) else value


def nan_unless(valid: Array | np.bool_, value: Array) -> Array:
    """Its derivatives are NaN there too."""
    return value * jnp.where(valid, 1.0, jnp.nan)


def decay_time(speed: Number, time: Number) -> Array:
    """`∫ exp(-speed t) dt` from 0 to `time`, for a speed of zero too."""
    xp = namespace(speed, time)
    zero = detached(speed) == 0
    return xp.where(zero, time, -xp.expm1(-speed * time) / xp.where(zero, 1.0, speed))


def range_sums(rows: Array, low: Array, high: Array) -> Array:
    """`rows[low:high].sum(0)` for each pair of indices, in memory of the rows (n, d) plus pairs.

    A range is made of sums of 1, 2, 4, ... rows that lie inside it. A difference of running sums
    would lose a short range's digits in float32, and could make a variance negative.
    """
    xp = namespace(rows, low, high)
    rows = xp.asarray(rows)
    total: Array = xp.zeros((*low.shape, rows.shape[1]))
    while len(rows):
        # An end that has no partner inside the range is added now. The rest are added in pairs.
        for end, index in (low, low), (high, high - 1):
            alone = (low < high) & (end % 2 == 1)
            total = total + xp.where(alone[..., None], xp.take(rows, index, 0, mode="clip"), 0.0)
        rows = rows[:-1:2] + rows[1::2]
        low = (low + 1) // 2
        high = high // 2
    return total
