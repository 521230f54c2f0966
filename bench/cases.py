"""What the speed benchmarks share: options with values from outside this library, and a clock."""

import functools
import math
import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

import musejax as mj


class Case(NamedTuple):
    option: mj.Problem
    truth: float
    stderr: float = 0.0  # of the truth


def timed(function, *args, **kwargs):
    began = time.perf_counter()
    answer = function(*args, **kwargs)
    return answer, time.perf_counter() - began


def check(value, stderr, truth, truth_stderr=0.0):
    if not abs(value - truth) <= 5 * math.hypot(stderr, truth_stderr):
        raise SystemExit(f"wrong answer: {value} ± {stderr} against {truth}")


def in_new_process(cores, *args):
    """What Python prints, confined to so many cores, with no cache of compilations."""
    unset = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"  # An install has its bytecode.
    env = {name: value for name, value in os.environ.items() if name not in unset}
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    return subprocess.check_output(["taskset", "-c", chosen, sys.executable, *args], env=env)


def basket_put(assets=5):
    """The paper's option."""
    return mj.bermudan(mj.GBM([100.0] * assets, 0.2, 0.05), mj.BasketPut(100.0), [0, 1, 2, 3])


def max_call(assets):
    model = mj.GBM([100.0] * assets, 0.2, 0.05, dividend=0.1)
    return mj.bermudan(model, mj.MaxCall(100.0), np.arange(1, 10) / 3)


def two_asset_max_call():
    return Case(max_call(2), 13.9018, 5e-5)  # By two-dimensional quadrature, good to 1e-4.


def put(dates, spot=36.0, strike=40.0, rate=0.06, years=1):
    option = mj.bermudan(mj.GBM(spot, 0.2, rate), mj.Put(strike), _even(dates, years))
    return Case(option, _quadrature(spot, strike, rate, rate - 0.02, 0.2, dates, years))


def geometric_put(assets, dates=3):
    """The geometric mean of lognormal assets is one lognormal asset."""
    model = mj.GBM([100.0] * assets, 0.2, 0.05, corr=0.3)
    option = mj.bermudan(model, mj.GeometricPut(100.0), _even(dates, 3))
    vol = 0.2 * np.sqrt(0.3 + 0.7 / assets)
    return Case(option, _quadrature(100.0, 100.0, 0.05, 0.03, vol, dates, 3))


def _even(dates, years):
    return np.arange(1, dates + 1) * years / dates


@functools.cache
def _quadrature(spot, strike, rate, drift, vol, dates, years):
    """A put by backward induction on a grid that moves with the log-price's drift; good to 1e-6."""
    cells = min(1000, 50_000 // dates)  # to a step's deviation
    step, half = years / dates, int(9 * cells * np.sqrt(dates))
    grid = np.arange(-half, half + 1) * vol * np.sqrt(step) / cells
    kernel = np.exp(-((np.arange(-9 * cells, 9 * cells + 1) / cells) ** 2) / 2)
    value = np.zeros(grid.size)
    for date in _even(dates, years)[::-1]:
        paid = np.exp(-rate * date) * (strike - spot * np.exp(grid + drift * date))
        value = fftconvolve(np.maximum(paid, value), kernel / kernel.sum(), mode="same")
    return float(value[half])
