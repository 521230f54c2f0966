"""Typed records to and from plain JSON data. Reading trusts nothing in the data."""

import dataclasses
import functools
import math
import sys
import types
import typing
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Malformed(ValueError):
    """Data that does not have the shape of the record asked for."""


def plain(value: Any) -> Any:
    """Named tuples and dataclasses as dicts, other tuples and arrays as lists."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if hasattr(value, "_fields") or dataclasses.is_dataclass(value):
        kind: Any = type(value)
        return {name.lstrip("_"): plain(getattr(value, name)) for name in _fields(kind)}
    return [plain(item) for item in value] if isinstance(value, tuple | list) else value


def typed(kind: type[T], data: object, where: str = "") -> T:
    """The inverse of `plain`, guided by the annotations of `kind`."""
    return _typed(kind, data, where)


def _typed(kind: Any, data: Any, where: str) -> Any:
    # Numbers come first: every process reads every block's record, and most of it is numbers.
    is_number = type(data) in (int, float) and abs(data) <= sys.float_info.max
    # Other programs write 2.0 as 2, and 1000000 as 1e6.
    if is_number and (kind is float or (kind is int and data == math.floor(data))):
        return kind(data)
    origin, parts, is_record = _form(kind)
    if origin in (types.UnionType, typing.Union):
        return None if data is None and type(None) in parts else _typed(parts[0], data, where)
    if origin is tuple and isinstance(data, list):
        parts = parts[:1] * len(data) if parts[-1] is ... else parts
        if len(parts) == len(data):
            return tuple(_typed(part, item, where) for part, item in zip(parts, data, strict=True))
    elif kind is np.ndarray and isinstance(data, list):
        return np.array([_typed(float, item, where) for item in data])
    elif kind in (str, bool) and isinstance(data, kind):
        return data
    elif is_record and isinstance(data, dict):
        fields = {}
        for name, part in _fields(kind).items():
            key = name.lstrip("_")
            path = f"{where}.{key}".lstrip(".")
            if key not in data:
                raise Malformed(f"{path} is missing")
            fields[name] = _typed(part, data[key], path)
        return kind(**fields)
    raise Malformed(f"{where or 'the content'} is not of the right type")


@functools.cache
def _form(kind: Any) -> tuple[Any, tuple[Any, ...], bool]:
    """An annotation's origin and arguments, and whether it names a record."""
    is_record = hasattr(kind, "_fields") or dataclasses.is_dataclass(kind)
    return typing.get_origin(kind), typing.get_args(kind), is_record


@functools.cache
def _fields(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind)
