"""Roundings that are the same on every path add up over the steps. The error bar covers them."""

import numpy as np
import pytest
from reference import assert_agrees

import musejax as mj

DATES = np.arange(1, 257) / 256
FORWARD = 100 * np.exp(-0.01) - 50 * np.exp(-0.05)
pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("vol", "cap"), [(0, 2e-3), (1e-7, 2e-3), (3e-6, 2e-3), (1e-3, 2e-5)])
def test_a_call_on_a_quiet_asset(vol, cap):
    res = mj.estimate(mj.bermudan(mj.GBM(100, vol, 0.05, 0.01), mj.Call(50), DATES), 0, 20_000)
    assert_agrees(res.value, res.stderr, FORWARD, cap=cap, truth_stderr=1e-9)


@pytest.mark.parametrize(("vol", "cap"), [(0, 2e-3), (1, 2e-5)])
def test_reversion_keeps_its_digits(vol, cap):
    model = mj.OrnsteinUhlenbeck(100, vol, mean=120, speed=0.3)
    res = mj.estimate(mj.bermudan(model, mj.Call(50), DATES), 0, 20_000)
    assert_agrees(res.value, res.stderr, 70 - 20 * np.exp(-0.3), cap=cap, truth_stderr=1e-9)


def test_sub_steps_count():
    model = mj.LocalVol(100, lambda t, s: 0.0, 0.05, 0.01, substeps=256)
    res = mj.estimate(mj.bermudan(model, mj.Call(50), [1]), 0, 20_000)
    assert_agrees(res.value, res.stderr, FORWARD, cap=2e-3, truth_stderr=1e-9)


def test_a_sum_of_equal_coupons():
    annuity = mj.Problem(
        0.0, lambda k, x, z: z, lambda k, x: 0.0, 1000, cash=lambda k, x: 0.1, noise=mj.Normal()
    )
    res = mj.estimate(annuity, 0, 20_000)
    assert_agrees(res.value, res.stderr, 100, cap=0.01)
