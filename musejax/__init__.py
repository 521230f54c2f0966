"""Unbiased optimal stopping in JAX."""

from musejax._checks import MuseWarning
from musejax._problem import Normal, Problem

__version__ = "0.1.0"

__all__ = [
    "MuseWarning",
    "Normal",
    "Problem",
]
