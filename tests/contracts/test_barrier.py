"""Knock-outs, and strikes that vary by date."""

import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from finance_reference import (
    TODAY,
    _quantlib,
    days,
    draws,
    normal_nodes,
    simulate,
    stop_optimally,
    tree,
)
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean
from scipy import stats

import musejax as mj
from musejax._contracts.bridge import _survival

slow = pytest.mark.slow
MODEL, PUT = mj.GBM(100, 0.3, 0.2, 0.03), mj.Put(100)


def closed_form(kind, down=None, up=None, rebate=0.0):
    ql, date, rates, dividends = _quantlib(0.2, 0.03)
    vol = ql.BlackConstantVol(date(TODAY), ql.NullCalendar(), 0.3, ql.Actual365Fixed())
    spot, vol = ql.QuoteHandle(ql.SimpleQuote(100)), ql.BlackVolTermStructureHandle(vol)
    process = ql.BlackScholesMertonProcess(spot, dividends, rates, vol)
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind), 100)
    terms = rebate, payoff, ql.EuropeanExercise(date(*days(365)))
    if down and up:
        option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, down, up, *terms)
        option.setPricingEngine(ql.AnalyticDoubleBarrierEngine(process))
    else:
        option = ql.BarrierOption(
            ql.Barrier.DownOut if down else ql.Barrier.UpOut, down or up, *terms
        )
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return option.NPV()


CLOSED = [
    ("Put", {"up": 115, "rebate": 20.0}, 0.01),
    ("Call", {"down": 70, "up": 150}, 0.01),
    ("Put", {"down": 80, "rebate": 5.0}, 0.005),
]


@pytest.mark.parametrize(("kind", "terms", "cap"), CLOSED)
@pytest.mark.slow
def test_continuous_barriers_match_closed_forms(kind, terms, cap):
    barrier = mj.Barrier(**terms, continuous=True)
    option = mj.bermudan(MODEL, getattr(mj, kind)(100), [1], barrier=barrier)
    assert_mean(draws(option, 10**6), closed_form(kind, **terms), cap=cap)


STEPPED = {
    "Heston": lambda: mj.Heston(
        100, v0=0.09, kappa=1, theta=0.09, xi=0, rho=-0.7, rate=0.2, dividend=0.03, substeps=16
    ),
    "LocalVol": lambda: mj.LocalVol(100, lambda t, s: 0.3, 0.2, 0.03, substeps=16),
    # The rate is a function, so the discount is that of the path.
    "SDE": lambda: mj.SDE(
        100, lambda t, x: 0.17 * x, lambda t, x: 0.3 * x, rate=lambda t, x: 0.2, substeps=32
    ),
}


@pytest.mark.parametrize(
    ("name", "kind", "terms"),
    [
        ("LocalVol", "Put", {"up": 115, "rebate": 20.0}),
        pytest.param("Heston", "Call", {"down": 70, "up": 150}, marks=slow),
        pytest.param("SDE", "Put", {"down": 80, "rebate": 20.0}, marks=slow),
    ],
)
def test_stepped_models_that_are_a_gbm_match_its_closed_forms(name, kind, terms):
    barrier = mj.Barrier(**terms, continuous=True)
    option = mj.bermudan(STEPPED[name](), getattr(mj, kind)(100), [1], barrier=barrier)
    assert_mean(simulate(option, 200_000)[1], closed_form(kind, **terms), cap=0.03)


@slow
@pytest.mark.parametrize("name", ["Heston", "SDE"])
def test_a_skew_leaves_a_barrier_little_error_in_few_sub_steps(name):
    """With the variance at the middle of each sub-step's ends, the value would be 8% low."""
    ql, date, rates, dividends = _quantlib(0.05, 0)
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.HestonProcess(rates, dividends, spot, 0.04, 2, 0.05, 0.6, -0.7)
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(date(*days(365)))
    truth = ql.BarrierOption(ql.Barrier.UpOut, 120, 0, *terms)
    truth.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(process), 100, 200, 80))
    law = {"v0": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.6, "rho": -0.7}
    model = mj.Heston(100, **law, rate=0.05, substeps=12)
    if name == "SDE":
        model = mj.SDE(
            [100, 0.04],
            lambda t, x: jnp.array([0.05 * x[0], 2 * (0.05 - x[1])]),
            lambda t, x: jnp.sqrt(x[1]) * jnp.array([x[0], 0.6]),
            rate=0.05,
            corr=-0.7,
            spots=lambda x: x[0],
            substeps=24,
        )
    option = mj.bermudan(model, mj.Call(100), [1], barrier=mj.Barrier(up=120, continuous=True))
    assert_mean(simulate(option, 100_000)[1], truth.NPV(), cap=0.02)


@slow
def test_two_correlated_brownian_motions_stay_in_a_wedge():
    """With a correlation of -1/2 the wedge is a sixth of the plane, which six images fill."""
    model = mj.SDE([0, 0], lambda t, x: 0.0, lambda t, x: 1.0, corr=-0.5)
    option = mj.bermudan(model, lambda x: 1.0, [1], barrier=mj.Barrier(down=-1, continuous=True))
    inside = stats.multivariate_normal(cov=[[1, -0.5], [-0.5, 1]], seed=0).cdf
    images = [(1, 1), (-1, 2), (-2, 1), (-1, -1), (1, -2), (2, -1)]
    truth = sum((-1) ** i * inside(image) for i, image in enumerate(images))
    assert_mean(draws(option, 400_000), truth, cap=1e-3)


@slow
def test_curves_cut_a_step_into_bridges_and_independent_assets_have_their_own():
    rate, vol = mj.Curve([0.3, 1], [0.2, 0.2]), mj.Curve([0.8, 1], [0.3, 0.3])
    barrier = mj.Barrier(up=[115, 1e6], continuous=True, rebate=20)
    model, payoff = mj.GBM([100, 50], vol, rate, 0.03), mj.BasketPut(100, weights=[1, 0])
    option = mj.bermudan(model, payoff, [1], barrier=barrier)
    assert_mean(draws(option, 10**6), closed_form("Put", up=115, rebate=20.0), cap=0.01)


@slow
@pytest.mark.parametrize("paid", [{"cash": 15}, {"proportional": 0.15}])
def test_a_dividend_may_drop_the_spot_through_the_barrier(paid):
    market = {"rate": 0.1, "discrete_dividends": mj.Dividends([0.4], **paid)}
    barrier = mj.Barrier(down=90, continuous=True, rebate=2)
    option = mj.bermudan(mj.GBM(100, 1e-3, **market), PUT, [1], barrier=barrier)
    np.testing.assert_allclose(draws(option, 1000), 2 * np.exp(-0.04), rtol=1e-5)
    model = mj.LocalVol(100, lambda t, s: 1e-3, **market, substeps=2)
    paid = simulate(mj.bermudan(model, PUT, [1], barrier=barrier), 10_000)[1]
    assert_mean(paid, 2 * np.exp(-0.04), cap=1e-3)


@pytest.mark.parametrize(
    ("name", "cap"),
    [
        ("double knock-out call", 0.005),
        ("continuous down-and-out", 0.005),
    ],
)
@pytest.mark.slow
def test_early_exercise_against_a_grid(name, cap):
    res = mj.estimate(zoo.ZOO[name].option(), 0, 200_000)
    assert_agrees(res.value, res.stderr, zoo.ZOO[name].truth(), cap=cap)


@given(st.floats(0.02, 0.98), st.floats(0.02, 0.98), st.floats(0.02, 8))
def test_a_corridors_reflections_agree_with_its_sine_series(a, b, variance):
    n = np.pi * np.arange(1, 200)
    killed = 2 * (np.sin(n * a) * np.sin(n * b)) @ np.exp(-(n**2) * variance / 2)
    free = np.exp(-((a - b) ** 2) / 2 / variance) / np.sqrt(2 * np.pi * variance)
    assert _survival(0.0, 1.0, np.array([a]), np.array([b]), variance) == pytest.approx(
        killed / free, abs=1e-5
    )


def test_a_spot_beyond_the_barrier_is_worth_the_rebate():
    with pytest.warns(mj.MuseWarning, match="knocked out today"):
        option = mj.bermudan(MODEL, mj.Put(200), [0, 1], barrier=mj.Barrier(up=100, rebate=3))
    assert option.immediate() == 3 and not draws(option, 1000).any()


@pytest.mark.parametrize(
    ("model", "barrier", "message"),
    [
        (MODEL, {}, "no level"),
        (MODEL, {"down": 120, "up": 110}, "down is not below up"),
        (MODEL, {"up": [110, 120]}, "up has 2 levels"),
        (MODEL, {"up": 110, "rebate": -1}, "rebate is -1"),
        (MODEL, {"down": 0, "continuous": True}, "down is 0"),
        (mj.GBM([1, 1], 0.2, corr=0.5), {"up": 2, "continuous": True}, "not for correlated"),
        (mj.HullWhite(0.03, 0.1, 0.01), {"up": 2, "continuous": True}, "not for HullWhite"),
    ],
)
def test_bad_input(model, barrier, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.bermudan(model, mj.MaxPut(100), [1], barrier=mj.Barrier(**barrier))


def test_strikes_by_date():
    z, weights = normal_nodes(1201)
    spots = tree(100, lambda k, s, z: s * np.exp(0.03 + 0.2 * z), z, 2)
    paid = [np.exp(-0.05 * k) * np.maximum(x - spots[k - 1], 0) for k, x in ((1, 110), (2, 95))]
    strike = mj.Curve(days(-5, 0, 365, 730), [0, 103, 110, 95])
    option = mj.bermudan(mj.GBM(100, 0.2, 0.05), mj.Put(strike), days(-5, 0, 365, 730), today=TODAY)
    res = mj.estimate(option, 0, 500_000)
    assert_agrees(res.value, res.stderr, stop_optimally(paid, weights), cap=0.05, truth_stderr=5e-5)
    assert res.immediate == 3


def test_a_list_of_strikes_points_to_both_its_meanings():
    with pytest.raises(ValueError, match=r"mj\.Curve.*mj\.chain"):
        mj.Put([90, 100])
