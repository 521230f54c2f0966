"""A caller's JAX settings. `with jax.enable_x64(True)` and the like hold in one thread only."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")
# JAX's public settings are all of one class.
_SETTINGS = [x for x in vars(jax).values() if isinstance(x, type(jax.default_device))]
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def in_this_threads_settings(function: Callable[P, R]) -> Callable[P, R]:
    """The function, to be called from another thread."""
    values: list[tuple[Any, Any]] = [(setting, setting.value) for setting in _SETTINGS]
    x64 = _has_x64()
    context = contextvars.copy_context()

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            if _has_x64() != x64:
                stack.enter_context(_enable_x64(x64))
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return context.copy().run(function, *args, **kwargs)

    return call


def settings() -> tuple[object, ...]:
    """Those of this thread, which a traced program may depend on."""
    return _has_x64(), *(setting.value for setting in _SETTINGS)


def outside_any_mesh(function: Callable[P, R]) -> Callable[P, R]:
    """For an entry point on the host. It places its own work, which a mesh in force would undo."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.sharding.get_abstract_mesh().empty or in_trace():
            return function(*args, **kwargs)
        with jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())):
            return function(*args, **kwargs)

    return call


def outside_any_trace(function: Callable[[], R]) -> R:
    """Its result, worked out now. It must read no tracer. A trace holds in one thread only."""
    if not in_trace():
        return function()
    with ThreadPoolExecutor(1, "musejax") as thread:
        return thread.submit(in_this_threads_settings(function)).result()


def in_trace() -> bool:
    """Whether JAX is staging the running code out, as under `jit`."""
    return isinstance(jax.lax.iota(np.int32, 0), jax.core.Tracer)


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8
