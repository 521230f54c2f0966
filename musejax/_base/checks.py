"""Argument checks. Each error is one line that names the argument and the remedy."""

import datetime
import inspect
import math
import numbers
import traceback
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.pytree import is_traced

Array = jax.Array | np.ndarray


class MuseWarning(UserWarning):
    """The warning for a legal input that is probably a mistake, or a run that needs attention.

    Examples are `vol=20` for 20%, a `tol` that is hours away, and a checkpoint that could not be
    saved. Doubts about an estimate are not raised in this way: they are in `Result.warnings`.

    Examples:
        >>> warnings.simplefilter("error", mj.MuseWarning)
    """


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in their call the check is."""
    stack = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in stack]
    outermost = max(i for i, name in enumerate(modules) if name.startswith("musejax."))
    warnings.warn(message, MuseWarning, stacklevel=outermost + 2)


def floats(name: str, value: object, *, max_ndim: int | None = None) -> Array:
    """`value` as finite float64 numbers on the host. Tracers pass with their shape checked."""
    array: Array
    _refuse_lossy(name, value)
    if is_traced(value):
        array = jnp.asarray(value, dtype=float)
    else:
        try:
            if value is None or np.asarray(value).dtype.kind in "USc":
                raise TypeError
            array = np.array(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must be real numbers, got {brief(value)}: pass a number or a regular array"
            ) from None
        if not np.isfinite(array).all():
            raise ValueError(f"{name} contains NaN or infinity: pass finite numbers")
        array.flags.writeable = False
    if max_ndim is not None and array.ndim > max_ndim:
        wanted = ("one number", "a number or a flat list", "at most a matrix")[min(max_ndim, 2)]
        raise ValueError(f"{name} has shape {array.shape}: pass {wanted}")
    return array


def _refuse_lossy(name: str, value: Any) -> None:
    """Refuse what NumPy would turn into numbers by dropping a unit, a label or a mask."""
    if isinstance(value, list | tuple):
        for item in value:
            if hasattr(item, "iloc"):
                raise TypeError(
                    f"{name} is a list of pandas objects, which loses their labels: join them in "
                    "one DataFrame"
                )
            if not isinstance(item, int | float):
                _refuse_lossy(name, item)
    elif isinstance(value, datetime.timedelta | np.timedelta64):
        raise TypeError(
            f"{name} holds durations: pass plain numbers, such as days / 365 for years, or "
            "seconds for a time limit"
        )
    elif isinstance(value, datetime.date | np.datetime64):
        raise TypeError(f"{name} holds calendar dates: pass plain numbers")
    elif np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them in, or drop them")
    elif hasattr(value, "__array__") and not isinstance(value, jax.Array):
        array = np.asarray(value)
        if array.dtype.kind in "mMO":
            _refuse_lossy(name, list(array.ravel()))


def whole(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """`value` as a Python int. A float such as 1e6 passes if it is a whole number."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape and cannot be traced: pass a Python int")
    _refuse_lossy(name, value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} is {brief(value)}: pass a whole number")
    number = int(value)  # type: ignore[call-overload]
    if number < minimum or (maximum is not None and number > maximum):
        wanted = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} is {number}: pass a whole number {wanted}")
    return number


def flag(name: str, value: object, remedy: str = "pass True or False") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {brief(value)}: {remedy}")
    return bool(value)


def brief(value: object) -> str:
    """A short, one-line repr for an error message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    _refuse_lossy(name, value)
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} is {brief(value)}: pass a positive number")
    if not 0 < float(number) < math.inf:
        raise ValueError(f"{name} is {number}: pass a positive, finite number")
    return float(number)
