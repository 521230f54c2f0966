"""A caller's JAX settings. `with jax.enable_x64(True)` and the like hold in one thread only."""

import contextlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental

P = ParamSpec("P")
R = TypeVar("R")
# JAX's public settings are all of one class.
_SETTINGS = [x for x in vars(jax).values() if isinstance(x, type(jax.default_device))]
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def in_this_threads_settings(function: Callable[P, R]) -> Callable[P, R]:
    """The function, to be called from another thread."""
    values: list[tuple[Any, Any]] = [(setting, setting.value) for setting in _SETTINGS]
    x64 = _has_x64()

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            if _has_x64() != x64:
                stack.enter_context(_enable_x64(x64))
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return call


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8
