"""Heston and local vol on correlated assets, and with discrete dividends."""

import diffusions
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from finance_reference import TODAY, black, days, quantlib_gbm, simulate
from reference import assert_agrees, assert_mean
from scipy import integrate, special

import musejax as mj

slow = pytest.mark.slow
LAWS = {
    "v0": np.array([0.04, 0.09]),
    "kappa": np.array([1.5, 3]),
    "theta": np.array([0.06, 0.05]),
    "xi": np.array([0.4, 1]),
    "rho": np.array([-0.7, 0.3]),
}
EXCHANGE = mj.BasketCall(0, weights=[1, -1])


def flat(name, spot, vol, **market):
    """The model of this name that is a GBM."""
    vol = np.asarray(vol)
    if name == "Heston":
        return mj.Heston(spot, v0=vol**2, kappa=1, theta=vol**2, xi=0, rho=-0.7, **market)
    return mj.LocalVol(spot, [lambda t, s, x=x: x for x in vol], **market)


def test_each_of_two_correlated_heston_assets_has_its_own_law():
    model = mj.Heston([100, 90], **LAWS, rate=0.03, dividend=[0, 0.05], corr=0.8, substeps=8)
    (spots, variances), _ = simulate(mj.bermudan(model, EXCHANGE, [0.5]), 100_000)
    assert variances.shape == (100_000, 1, 2)
    for asset, (spot, dividend) in enumerate([(100, 0), (90, 0.05)]):
        law = {name: values[asset] for name, values in LAWS.items()}
        truth = diffusions.heston_put(spot, 95, 0.03, dividend, 0.5, **law)
        assert_mean(np.exp(-0.015) * np.maximum(95 - spots[:, 0, asset], 0), truth, cap=0.04)


def test_heston_returns_have_their_covariance_in_few_steps():
    """With no rho the variances are independent, and each has a scaled chi-squared law."""

    def mean_vol(t):
        scale = 0.36 * -np.expm1(-2 * t) / 8
        half, apart = 4 * 0.09 / 0.36, 0.09 * np.exp(-2 * t) / scale
        return (2 * scale) ** 0.5 * special.poch(half, 0.5) * special.hyp1f1(-0.5, half, -apart / 2)

    model = mj.Heston([1, 1], v0=0.09, kappa=2, theta=0.09, xi=0.6, rho=0, corr=0.9, substeps=8)
    (spots, _), _ = simulate(mj.bermudan(model, EXCHANGE, [1]), 400_000)
    moves = np.log(spots[:, 0]) + 0.045
    truth = 0.9 * integrate.quad(lambda t: mean_vol(t) ** 2, 0, 1)[0]
    assert_mean(moves.prod(1), truth, cap=2e-4)


@pytest.mark.parametrize("name", [pytest.param("Heston", marks=slow), "LocalVol"])
def test_flat_vols_give_margrabes_value(name):
    paid = mj.Dividends([0.3], proportional=[[0.1, 0.02]])
    model = flat(name, [100, 85], [0.2, 0.4], corr=0.6, discrete_dividends=paid, substeps=1)
    rewards = simulate(mj.bermudan(model, EXCHANGE, [1]), 200_000)[1]
    assert_mean(rewards, black(90, 85 * 0.98, 0.04 + 0.16 - 2 * 0.6 * 0.08), cap=0.04)


@slow
@pytest.mark.parametrize("name", ["Heston", "LocalVol"])
def test_cash_dividends_and_a_rate_curve_against_quantlib(name):
    paid = mj.Dividends(days(60, 200), cash=[4, 6])
    rate = mj.Curve([0.4, 1], [0.05, 0.05])
    model = flat(name, 100, [0.3], rate=rate, discrete_dividends=paid, substeps=2)
    option = mj.bermudan(model, mj.Put(100), days(365), today=TODAY)
    cash = list(zip(days(60, 200), [4, 6], strict=True))
    truth = quantlib_gbm("Put", 100, days(365), spot=100, vol=0.3, rate=0.05, cash=cash).NPV()
    assert_mean(simulate(option, 400_000)[1], truth, cap=0.03)


@slow
def test_the_scores_of_correlated_heston_assets_are_slopes_along_paths():
    model = mj.Heston([100, 90], **LAWS, corr=0.8, substeps=4)
    option = mj.bermudan(model, lambda s: jnp.sin(s @ np.array([1, -0.7]) / 15), [0.5])

    def paid(spots, z):
        return option.reward(1, option.step(1, (spots, option.init[1]), z))

    noise = np.random.default_rng(0).normal(size=(200_000, *option.noise.shape))
    slopes = jax.jit(jax.vmap(jax.grad(paid), (None, 0)))(model.spot, noise)
    bends = jax.jit(jax.vmap(jax.hessian(paid), (None, 0)))(model.spot, noise)
    found = mj.greeks(option, 0, 400_000, which=["delta", "gamma"], method=mj.MUSE())
    for asset in range(2):
        for greek, along, cap in (found.delta, slopes, 3e-4), (found.gamma, bends[:, asset], 1e-4):
            mean, error = along[:, asset].mean(), along[:, asset].std() / len(along) ** 0.5
            assert_agrees(
                greek.value[asset], greek.stderr[asset], mean, cap=cap, truth_stderr=error
            )


@slow
def test_each_local_vol_asset_has_its_own_delta_and_vega():
    model = flat("LocalVol", [100, 95], [0.2, 0.4], corr=0.6, substeps=1)
    found = mj.greeks(mj.bermudan(model, EXCHANGE, [1]), 0, 100_000, method=mj.MUSE())
    vol = (0.04 + 0.16 - 2 * 0.6 * 0.08) ** 0.5
    d = np.log(100 / 95) / vol + vol / 2
    deltas = special.ndtr(d), -special.ndtr(d - vol)
    vegas = 100 * np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi) * np.array([-0.04, 0.28]) / vol
    for asset in range(2):
        assert_agrees(found.delta.value[asset], found.delta.stderr[asset], deltas[asset], cap=3e-3)
        assert_agrees(found.vega.value[asset], found.vega.stderr[asset], vegas[asset], cap=0.3)


def test_surfaces_are_matched_to_spots_by_label():
    surfaces = pd.Series({"b": lambda t, s: 0.0, "a": lambda t, s: 0.3})
    model = mj.LocalVol(pd.Series({"a": 100.0, "b": 50.0}), surfaces, substeps=1)
    option = mj.bermudan(model, EXCHANGE, [1])
    after = jax.jit(lambda z: option.step(1, option.init, z))(np.ones(2))
    np.testing.assert_allclose(after, [100 * np.exp(0.3 - 0.045), 50], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v0": [0.04] * 3}, "v0 is for 3 asset"),
        ({"xi": [0.4, -1]}, "xi contains -1"),
        ({"rho": [0, 1.5]}, "rho contains 1.5"),
        ({"corr": np.eye(3)}, "corr is for 3 asset"),
        ({"corr": [[1, 2], [2, 1]]}, "corr contains 2"),
        ({"discrete_dividends": 1.5}, "pass mj.Dividends"),
        ({"dividend": mj.Dividends(1, cash=1)}, "dividend is a yield"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.Heston([100, 90], **LAWS | changes)
