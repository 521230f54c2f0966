"""Unbiased optimal stopping in JAX."""

from musejax import baselines, plot
from musejax._analyses.bounds.bounds import bounds
from musejax._analyses.derivatives.greeks import greeks
from musejax._analyses.derivatives.price import price
from musejax._analyses.derivatives.result import Greeks
from musejax._analyses.derivatives.sensitivity import sensitivity
from musejax._analyses.estimate import estimate
from musejax._analyses.policy import policy
from musejax._analyses.quotes.book import book
from musejax._analyses.quotes.chain import chain
from musejax._analyses.quotes.implied import implied_vol
from musejax._analyses.stopping.decide import Decision, decide
from musejax._analyses.stopping.stopping_time import StoppingTimes, stopping_time
from musejax._base.checks import MuseWarning
from musejax._base.kept import cache_programs
from musejax._base.version import VERSION
from musejax._contracts.american import american
from musejax._contracts.barrier import Barrier
from musejax._contracts.bermudan import bermudan
from musejax._contracts.bond import bond
from musejax._contracts.payoffs import (
    AsianCall,
    AsianPut,
    BasketCall,
    BasketPut,
    Call,
    GeometricCall,
    GeometricPut,
    LookbackCall,
    LookbackPut,
    MaxCall,
    MaxPut,
    MinCall,
    MinPut,
    PathPayoff,
    Payoff,
    Put,
)
from musejax._contracts.swaption import swaption
from musejax._contracts.swing import swing
from musejax._contracts.term_sheet import contract
from musejax._driver.run import Interrupted
from musejax._driver.tune import Tuning, tune_r
from musejax._guides.fit import fit_guide
from musejax._guides.refit import refit
from musejax._guides.saved import load_guide
from musejax._market.curve import Curve
from musejax._market.dividends import Dividends
from musejax._methods.guided import Guided
from musejax._methods.method import Draws
from musejax._methods.muse import MUSE, expected_cost
from musejax._methods.sample import sample
from musejax._methods.schedule import finite_variance_r, theorem_r
from musejax._models.fractional import FractionalBrownian
from musejax._models.gbm import GBM
from musejax._models.heston import Heston
from musejax._models.hull_white import HullWhite
from musejax._models.local_vol import LocalVol
from musejax._models.merton import Merton
from musejax._models.model import Model
from musejax._models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from musejax._models.sde import SDE
from musejax._problem.control import Control
from musejax._problem.nested import Nested
from musejax._problem.noise import Discrete, Normal, Uniform
from musejax._problem.problem import Problem
from musejax._result.moments import Estimate
from musejax._result.result import Result

__version__ = VERSION

__all__ = [
    "AsianCall",
    "AsianPut",
    "Barrier",
    "BasketCall",
    "BasketPut",
    "Call",
    "Control",
    "Curve",
    "Decision",
    "Discrete",
    "Dividends",
    "Draws",
    "Estimate",
    "FractionalBrownian",
    "GBM",
    "GeometricCall",
    "GeometricPut",
    "Greeks",
    "Guided",
    "Heston",
    "HullWhite",
    "Interrupted",
    "LocalVol",
    "LookbackCall",
    "LookbackPut",
    "MUSE",
    "SDE",
    "MaxCall",
    "MaxPut",
    "Merton",
    "MinCall",
    "MinPut",
    "Model",
    "MuseWarning",
    "Nested",
    "Normal",
    "OrnsteinUhlenbeck",
    "PathPayoff",
    "Payoff",
    "Problem",
    "Put",
    "Result",
    "StoppingTimes",
    "Tuning",
    "Uniform",
    "american",
    "baselines",
    "bermudan",
    "bond",
    "book",
    "bounds",
    "cache_programs",
    "chain",
    "contract",
    "decide",
    "estimate",
    "expected_cost",
    "finite_variance_r",
    "fit_guide",
    "greeks",
    "implied_vol",
    "load_guide",
    "plot",
    "policy",
    "price",
    "refit",
    "sample",
    "sensitivity",
    "stopping_time",
    "swaption",
    "swing",
    "theorem_r",
    "tune_r",
]
