"""Arithmetic that stays on the host, in float64, until a JAX array takes part."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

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
    xp, zero = namespace(x), detached(x) == 0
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


def decay_time(speed: Number, time: Number) -> Array:
    """`∫ exp(-speed t) dt` from 0 to `time`, for a speed of zero too."""
    xp, zero = namespace(speed, time), detached(speed) == 0
    return xp.where(zero, time, -xp.expm1(-speed * time) / xp.where(zero, 1.0, speed))
