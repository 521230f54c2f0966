"""Known values, the problems they belong to, and the rule for statistical agreement."""

import math
from statistics import NormalDist

import jax
import numpy as np

import musejax as mj


def assert_agrees(value, stderr, truth, *, cap, truth_stderr=0.0):
    """Within four standard errors, and the standard error small enough for that to mean much."""
    assert 0 < stderr < cap, f"standard error {stderr} is not in (0, {cap})"
    tolerance = 4 * math.hypot(stderr, truth_stderr)
    assert abs(value - truth) < tolerance, f"{value} ± {stderr} against {truth}"


def assert_mean(draws, truth, **kwargs):
    draws = np.asarray(draws, np.float64)
    assert_agrees(draws.mean(), draws.std(ddof=1) / math.sqrt(draws.size), truth, **kwargs)


def iid_value(horizon):
    """The exact value of stopping `horizon` independent standard normals."""
    value = 0.0
    for _ in range(horizon - 1):
        value = value * NormalDist().cdf(value) + NormalDist().pdf(value)
    return value


def _take_normal(k, x, z):
    return z


def _draw_normal(k, x, key):
    return jax.random.normal(key)


def _state(k, x):
    return x


def iid(horizon, *, keyed=False):
    if keyed:
        return mj.Problem(0.0, _draw_normal, _state, horizon)
    return mj.Problem(0.0, _take_normal, _state, horizon, noise=mj.Normal())
