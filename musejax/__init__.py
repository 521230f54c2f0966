"""Unbiased optimal stopping in JAX."""

from musejax import baselines, plot
from musejax._checks import MuseWarning
from musejax._driver.estimate import estimate
from musejax._driver.interrupt import Interrupted
from musejax._finance.bermudan import bermudan
from musejax._finance.curve import Curve
from musejax._finance.dividends import Dividends
from musejax._finance.fractional import FractionalBrownian
from musejax._finance.gbm import GBM
from musejax._finance.heston import Heston
from musejax._finance.merton import Merton
from musejax._finance.model import Model
from musejax._finance.ornstein_uhlenbeck import OrnsteinUhlenbeck
from musejax._finance.path_payoffs import AsianCall, AsianPut, LookbackCall, LookbackPut, PathPayoff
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
    Payoff,
    Put,
)
from musejax._greeks.greeks import greeks
from musejax._greeks.result import Greeks
from musejax._guide.fit import fit_guide
from musejax._guided import Guided
from musejax._method import Draws
from musejax._muse import MUSE
from musejax._problem import Normal, Problem
from musejax._result.moments import Estimate
from musejax._result.result import Result
from musejax._sample import sample
from musejax._schedule import expected_cost, theorem_r
from musejax._stopping.decide import Decision, decide
from musejax._stopping.stopping_time import StoppingTimes, stopping_time
from musejax._tune import Tuning, tune_r

__version__ = "0.1.0"

__all__ = [
    "AsianCall",
    "AsianPut",
    "BasketCall",
    "BasketPut",
    "Call",
    "Curve",
    "Decision",
    "Dividends",
    "Draws",
    "Greeks",
    "Guided",
    "fit_guide",
    "FractionalBrownian",
    "GBM",
    "GeometricCall",
    "GeometricPut",
    "Heston",
    "LookbackCall",
    "LookbackPut",
    "MUSE",
    "MaxCall",
    "MaxPut",
    "Merton",
    "MinCall",
    "MinPut",
    "Model",
    "MuseWarning",
    "Normal",
    "OrnsteinUhlenbeck",
    "PathPayoff",
    "Payoff",
    "Problem",
    "Put",
    "StoppingTimes",
    "Tuning",
    "baselines",
    "bermudan",
    "decide",
    "expected_cost",
    "greeks",
    "sample",
    "stopping_time",
    "theorem_r",
    "tune_r",
    "plot",
    "estimate",
    "Estimate",
    "Interrupted",
    "Result",
]
