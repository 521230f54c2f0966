"""Axes to draw on, and the one place that imports matplotlib."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np

from musejax._base.checks import brief


def matplotlib(module: str) -> ModuleType:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("musejax.plot needs matplotlib: run pip install matplotlib") from error


def canvas(ax: object, panels: int = 1) -> Any:
    """The caller's axes, checked, or new ones: a single one, or an array of `panels`."""
    if ax is None:
        size = (6.4, 4.0) if panels == 1 else (4.8 * panels, 3.6)
        return matplotlib("pyplot").subplots(1, panels, figsize=size, layout="constrained")[1]
    given = np.ravel(np.asarray(ax, object))
    if given.size != panels or not all(isinstance(a, matplotlib("axes").Axes) for a in given):
        raise TypeError(f"ax is {brief(ax)}: pass {panels} matplotlib Axes, or None")
    return given[0] if panels == 1 else given


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")
