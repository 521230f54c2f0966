"""Unbiased optimal stopping in JAX."""

from musejax._checks import MuseWarning
from musejax._finance.bermudan import bermudan
from musejax._finance.gbm import GBM
from musejax._finance.payoffs import (
    BasketCall,
    BasketPut,
    Call,
    GeometricCall,
    GeometricPut,
    MaxCall,
    MaxPut,
    MinCall,
    MinPut,
    Put,
)
from musejax._method import Draws
from musejax._muse import MUSE
from musejax._problem import Normal, Problem
from musejax._sample import sample

__version__ = "0.1.0"

__all__ = [
    "MUSE",
    "Draws",
    "sample",
    "BasketCall",
    "BasketPut",
    "Call",
    "GBM",
    "GeometricCall",
    "GeometricPut",
    "MaxCall",
    "MaxPut",
    "MinCall",
    "MinPut",
    "MuseWarning",
    "Normal",
    "Problem",
    "Put",
    "bermudan",
]
