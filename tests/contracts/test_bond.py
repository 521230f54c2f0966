"""Callable and puttable bonds."""

import jax
import numpy as np
import pandas as pd
import pytest
from finance_reference import TODAY, days
from hypothesis import given, settings
from hypothesis import strategies as st
from own_quadrature import own_value
from rates_reference import RATES, random_bond
from reference import assert_agrees
from scipy import stats

import musejax as mj

MODEL = mj.HullWhite(0.04, 0.05, 0.01)
FREE = mj.HullWhite(0, 0.05, 0)  # It discounts nothing.


def amounts(bond):
    """By date: the coupons, what the holder may take, and what the issuer may pay."""
    stages = np.arange(1, bond.horizon + 1)
    clauses = bond.cash, bond.reward, bond.cancel
    return np.array([jax.vmap(clause, (0, None))(stages, bond.init) for clause in clauses])


@pytest.mark.parametrize("seed", range(2))
def test_the_law_and_cash_flows_against_induction(seed):
    ours, theirs, truth = random_bond(seed, periods=8, flat_vol=seed == 0)
    today = theirs.settlementDate()
    assert ours.accrued == pytest.approx(theirs.accruedAmount(today) * theirs.notional() / 100)
    assert own_value(ours, RATES) == pytest.approx(truth, rel=1e-6)


def test_that_induction_agrees_with_quantlibs_tree():
    _, theirs, truth = random_bond(0, periods=8, flat_vol=True)
    assert truth == pytest.approx(theirs.NPV(), rel=2e-5)


def zero_bond(t, maturity, rate, speed=0.05, vol=0.01, curve=0.04):
    """Hull and White's formula, on a flat curve."""
    b = -np.expm1(-speed * (maturity - t)) / speed
    variance = vol**2 * -np.expm1(-2 * speed * t) / (2 * speed)
    return np.exp(-curve * (maturity - t) + b * (curve - rate) - variance * b**2 / 2)


@pytest.mark.parametrize("notice_days", [30, 400])
def test_a_call_with_notice_is_an_option_on_the_cash_flows_that_it_changes(notice_days):
    """With one call date, the issuer pays the lesser of two portfolios of zero-coupon bonds."""
    paydays = np.arange(1, 11) / 2
    bond = mj.bond(
        MODEL, 0.045, paydays, call_dates=[2.2], call_prices=101, notice_days=notice_days
    )
    t = 2.2 - notice_days / 365
    z = np.linspace(-8, 8, 20_001)
    # Under the forward measure of day t, the short rate's mean is today's forward rate.
    rates = 0.04 + 0.01 * np.sqrt(-np.expm1(-0.1 * t) / 0.1) * z
    called = (101 + 2.25 * 0.4) * zero_bond(t, 2.2, rates)
    kept = 100 * zero_bond(t, 5, rates) + sum(2.25 * zero_bond(t, x, rates) for x in paydays[4:])
    either = np.minimum(called, kept) @ stats.norm.pdf(z) * (z[1] - z[0])
    truth = 2.25 * np.exp(-0.04 * paydays[:4]).sum() + np.exp(-0.04 * t) * either
    assert own_value(bond, RATES) == pytest.approx(truth, rel=1e-6)


def test_notice_drops_the_calls_that_needed_it_before_today_and_yields_to_a_put():
    terms = {"call_dates": days(10, 30, 365), "put_dates": days(365), "put_prices": 103}
    bond = mj.bond(FREE, 0.04, days(0, 365, 730), notice_days=30, today=TODAY, **terms)
    assert 365 * bond.times == pytest.approx([0, 335, 365, 730])
    assert amounts(bond)[2] == pytest.approx([100 + 4 * 30 / 365, 4 + 103, np.inf, np.inf])


@pytest.mark.slow
def test_unlike_bonds_share_their_programs(caplog):
    mj.estimate(mj.bond(MODEL, 0.045, range(1, 8), call_dates=[3, 4]), 0, 10_000)
    other = mj.bond(MODEL, 0.05, np.arange(1, 25) / 2, call_dates=range(5, 12), put_dates=[2.2])
    with jax.log_compiles():
        res = mj.estimate(other, 0, 10_000)
    assert "Compiling" not in caplog.text
    assert_agrees(res.value, res.stderr, own_value(other, RATES), cap=2e-3, truth_stderr=2e-5)


@pytest.mark.slow
def test_notice_costs_the_issuer():
    def value(**notice):
        bond = mj.bond(MODEL, 0.045, np.arange(1, 21) / 2, call_dates=range(2, 10), **notice)
        res = mj.estimate(bond, 0, 100_000)
        assert_agrees(res.value, res.stderr, own_value(bond, RATES), cap=3e-4, truth_stderr=2e-5)
        return res.value

    assert value(notice_days=90) > value() + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_random_bonds(seed):
    ours, theirs, truth = random_bond(seed, periods=8, flat_vol=seed < 2)
    res = mj.estimate(ours, 0, 200_000)
    assert_agrees(res.value, res.stderr, truth, cap=1.5e-6 * truth, truth_stderr=1e-7 * truth)
    assert res.bias is None and not res.warnings


@pytest.mark.slow
def test_a_call_a_day_after_a_coupon():
    """The call is all but certain, which gives the value."""
    schedule = [f"{year}-{month}-14" for year in range(2021, 2027) for month in ("02", "08")][:-1]
    terms = {"accruals": 0.5, "call_dates": ["2022-02-15"], "today": "2021-05-18"}
    res = mj.estimate(mj.bond(mj.HullWhite(0.02, 0, 0.003), 0.05, schedule, **terms), 0, 200_000)
    truth = np.exp(-0.02 * np.array([88, 272, 273]) / 365) @ [2.5, 2.5, 100 + 2.5 / 181]
    assert_agrees(res.value, res.stderr, truth, cap=1e-5, truth_stderr=4e-6)  # float32's rounding


def test_rights_today_between_coupons_and_at_maturity():
    rights = {"call_dates": [-1, 0, 1, 1.25, 2], "call_prices": [9, 103, 102, 101, 99]}
    bond = mj.bond(FREE, 0.04, [-1.5, -0.5, 1, 2], put_dates=[1.2501], put_prices=98, **rights)
    assert bond.times.tolist() == [0, 1, 1.25, 2] and bond.accrued == pytest.approx(2)
    expected = [0, 6, 0, 4], [-np.inf, -np.inf, 99, 99], [105, 102, 102, 99]
    np.testing.assert_allclose(amounts(bond), expected)
    dirty = mj.bond(FREE, 0.04, [1, 2], start=-0.5, clean=False, face=1000, **rights)
    np.testing.assert_allclose(amounts(dirty)[2], [1030, 1020, 1010, 990])


@settings(max_examples=10)
@given(st.integers(0, 399), st.sampled_from(["", "T09:30", "T23:59"]), st.integers(1, 399))
def test_interest_accrues_by_whole_days(gone, hour, call):
    today, terms = f"{days(gone)[0]}{hour}", {"accruals": 0.5, "call_dates": days(call)}
    bond = mj.bond(FREE, 0.04, days(0, 200, 400), today=today, **terms)
    assert bond.accrued == pytest.approx(gone % 200 / 100)
    pays, _, issuer = amounts(bond)
    assert sum(pays) == pytest.approx(2 if gone >= 200 else 4)
    assert min(issuer) == pytest.approx(100 + call % 200 / 100 if call >= gone else np.inf)


def test_a_call_schedule_may_be_a_series():
    calls = pd.Series([102.0, 101.0], pd.to_datetime(days(365, 730)))
    terms = {"call_dates": calls.index, "today": TODAY, "start": TODAY}
    bond = mj.bond(FREE, 0, days(1095), call_prices=calls, **terms)
    assert amounts(bond)[2, :2].tolist() == [102, 101]
    with pytest.raises(ValueError, match="call_prices is indexed by"):
        mj.bond(MODEL, 0, days(1095), call_prices=calls.shift(1, "D"), **terms)


@pytest.mark.slow
def test_its_numbers_may_be_traced():
    def paid(x):
        model = mj.HullWhite(
            mj.Curve.from_zero_rates([2], x[:1]), 0.05, mj.Curve([1, 2], 0 * x[:2])
        )
        bond = mj.bond(model, x[1], [1, 2], call_dates=[1.5], call_prices=x[2])
        state = bond.step(1, bond.init, np.zeros(1))
        return bond.cancel(2, state)

    slopes = jax.jit(jax.grad(paid))(np.array([0.04, 0.06, 101]))
    np.testing.assert_allclose(slopes, np.exp(-0.06) * np.array([-1.5 * 104, 50, 1]), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": mj.GBM(1, 0.2)}, "model is"),
        ({"payments": [0.3, 1.3]}, "start is missing"),
        ({"payments": days(365, 730), "today": TODAY}, "start is missing"),
        ({"payments": [-1, 0]}, "matured"),
        ({"payments": [2, 1]}, "payments is not sorted"),
        ({"payments": days(365)}, "today="),
        ({"start": 1}, "payments begins"),
        ({"coupon": [0.01] * 3}, "coupon has 3"),
        ({"face": 0}, "face is 0"),
        ({"clean": "dirty"}, "clean is"),
        ({"call_dates": [2.5]}, "call_dates ends after"),
        ({"call_dates": [1, 1.0001]}, "two on one day"),
        ({"call_dates": [1], "call_prices": [100, 101]}, "call_prices has 2"),
        ({"notice_days": 30}, "pass call_dates="),
        ({"call_dates": [1], "notice_days": 30 / 365}, "notice_days is"),
        ({"call_dates": [1], "notice_days": -1}, "notice_days is -1"),
        ({"call_dates": [1], "put_dates": [0.95], "notice_days": 30}, "put_dates has one between"),
        ({"put_prices": 100}, "pass put_dates="),
        ({"put_dates": [1], "put_prices": -1}, "put_prices is -1"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.bond(**{"model": MODEL, "coupon": 0.04, "payments": [1, 2]} | changes)


@pytest.mark.parametrize("changes", [{"coupon": 4}, {"call_prices": 1.01}, {"redemption": 1000}])
def test_other_units_get_a_warning(changes):
    with pytest.warns(mj.MuseWarning, match=next(iter(changes))):
        mj.bond(MODEL, payments=[1, 2], call_dates=[1], **{"coupon": 0.04} | changes)
