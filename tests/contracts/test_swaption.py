"""Hull and White's model, and swaptions."""

import datetime
import tracemalloc
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd
import pytest
import zoo
from finance_reference import TODAY, _quantlib, days, simulate, slope
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean

import musejax as mj

slow = pytest.mark.slow
RATES = mj.HullWhite(0.04, 0.05, 0.01)


@slow
def test_the_reference_value():
    res = mj.estimate(zoo.swaption(0.04, 0.05, 0.01, 0.04, 1, 9).option(), 0, 200_000)
    assert_agrees(res.value, res.stderr, 4.5530, cap=3e-4, truth_stderr=2e-5)
    assert res.bias is None and res.caveat is None and not res.warnings


@slow
@pytest.mark.parametrize(("payer", "notice"), [(False, 0), (True, 30)])
def test_a_sloped_curve_against_quantlibs_lattice(payer, notice):
    curve = days(400, 1100, 2000, 5000), [0.02, 0.03, 0.04, 0.045]
    ql, date, rates, _ = _quantlib(curve, 0.0)
    ends, count = days(*range(364, 364 * 8, 364)), ql.Actual365Fixed()
    dates = days(*range(364 - notice, 364 * 6, 364))
    calendar, fixed = ql.NullCalendar(), ql.Unadjusted
    schedule = ql.Schedule([date(day) for day in ends], calendar, fixed)
    index = ql.IborIndex(
        "x", ql.Period(364, ql.Days), 0, ql.EURCurrency(), calendar, fixed, False, count, rates
    )
    side = ql.Swap.Payer if payer else ql.Swap.Receiver
    swap = ql.VanillaSwap(side, 100, schedule, 0.037, count, schedule, index, 0, count)
    theirs = ql.Swaption(swap, ql.BermudanExercise([date(day) for day in dates]))
    theirs.setPricingEngine(ql.TreeSwaptionEngine(ql.HullWhite(rates, 0.08, 0.012), 1500))
    model, terms = mj.HullWhite(mj.Curve(*curve), 0.08, 0.012), {"today": TODAY, "start": ends[0]}
    option = mj.swaption(model, 0.037, dates, ends[1:], payer=payer, notional=100, **terms)
    res = mj.estimate(option, 0, 100_000)
    assert_agrees(res.value, res.stderr, theirs.NPV(), cap=5e-4, truth_stderr=5e-4)


@given(st.floats(0, 1), st.floats(0, 0.03), st.floats(-0.01, 0.08))
def test_paths_reprice_the_curve_and_each_forward_swap(speed, vol, late):
    model = mj.HullWhite(mj.Curve([1.5, 9], [0.02, late]), speed, vol)
    dates, ends = np.array([1.0, 2, 3]), np.array([1.0, 2, 3, 4])
    bonds = np.exp(-0.02 * np.minimum(ends, 1.5) - late * np.maximum(ends - 1.5, 0))
    swaps = [bonds[k] - bonds[-1] - 0.03 * bonds[k + 1 :].sum() for k in range(3)]
    payer, receiver = (
        simulate(mj.swaption(model, 0.03, dates, ends[1:], payer=side), 20_000)[1]
        for side in (True, False)
    )
    for k in range(3):
        assert_mean(
            payer[:, k] - receiver[:, k] + [1e-5, -1e-5] * 10_000,
            swaps[k],
            cap=1e-3,
            truth_stderr=1e-7,
        )


@slow
def test_vega_and_rho():
    def price(rate=0.04, vol=0.01):
        return zoo.swaption(rate, 0.05, vol, 0.04, 1, 9).truth()

    found = mj.greeks(zoo.ZOO["payer swaption"].option(), 0, 200_000, which=["vega", "rho"])
    assert_agrees(
        *found.vega.value, *found.vega.stderr, slope(lambda v: price(vol=v), 0.01, 2e-4), cap=1.5
    )
    assert_agrees(found.rho.value, found.rho.stderr, slope(price, 0.04, 2e-4), cap=1)


def test_a_swaption_that_has_begun_may_be_exercised_today():
    option = mj.swaption(
        RATES, 0.03, days(-365, 0, 365), days(0, 365, 730), today=TODAY, accruals=1.2
    )
    bonds = np.exp(-0.04 * np.array([1, 2]))
    assert option.horizon == 1 and option.immediate() == pytest.approx(
        1 - bonds[1] - 0.036 * bonds.sum()
    )


def european_value(option):
    """By quadrature over the one step."""
    z = np.linspace(-8, 8, 4001)
    pay = jax.vmap(lambda z: option.reward(1, option.step(1, option.init, z[None])))
    return float(
        np.asarray(jax.jit(pay)(z)) @ np.exp(-z * z / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
    )


def test_a_bond_called_a_day_after_a_coupon():
    today = datetime.date(2021, 5, 18)
    coupons = [datetime.date(year, month, 14) for year in range(2021, 2027) for month in (2, 8)][
        :-1
    ]
    bonds = np.exp(-0.02 * np.array([(day - today).days for day in coupons[1:]]) / 365)
    straight = 2.5 * bonds.sum() + 100 * bonds[-1]
    terms = {"payer": False, "notional": 100, "today": today, "start": coupons[0], "accruals": 0.5}

    def dirty(**stub):
        model = mj.HullWhite(0.02, 0, 0.003)
        right = mj.swaption(model, 0.05, ["2022-02-15"], coupons[1:], **terms, **stub)
        return straight - european_value(right)

    with pytest.raises(ValueError, match=r"1 day\(s\) into a period"):
        dirty()
    assert dirty(stub=True) == pytest.approx(103.4799, abs=1e-4)
    assert dirty(stub=False) > 104.9


def second_swap(dates, **stub):
    """With no rates and a strike of -50%, it is worth half the years that it runs."""
    option = mj.swaption(mj.HullWhite(0, 0.05, 0), -0.5, dates, [2, 3], start=1, **stub)
    return 2 * float(option.reward(2, option.init))


@pytest.mark.parametrize("dates", [[0.9, 1.9], [1, 2.0005]])
def test_plain_notice_needs_no_stub(dates):
    assert second_swap(dates) == pytest.approx(1)


@pytest.mark.parametrize("dates", [[1, 1.9], [0.3, 1.3], [1, 1.3], [0.1, 1.3]])
def test_any_other_date_inside_a_period_needs_stub(dates):
    assert second_swap(dates, stub=True) == pytest.approx(3 - dates[1])
    assert second_swap(dates, stub=False) == pytest.approx(1)
    with pytest.raises(ValueError, match="stub=True .* stub=False"):
        second_swap(dates)


STRIKES = [0.05, 0.03, 0.035, 0.045]
DATES = days(-365, 0, 365, 730)


@pytest.mark.parametrize(
    "strike",
    [STRIKES, mj.Curve(DATES, STRIKES), pd.Series(STRIKES, pd.to_datetime(DATES))[::-1]],
    ids=["list", "curve", "series"],
)
def test_each_exercise_date_may_have_its_own_strike(strike):
    def option(strike):
        return mj.swaption(RATES, strike, DATES, days(0, 365, 730, 1095), today=TODAY)

    rate = np.array([0.06])
    assert option(strike).immediate() == pytest.approx(option(0.03).immediate())
    for k in 1, 2:
        assert option(strike).reward(k, rate) == option(STRIKES[k + 1]).reward(k, rate) > 0


@slow
def test_a_strike_that_is_never_worth_taking_drops_its_date():
    stepped = mj.swaption(RATES, [0.4, 0.04, 0.4], [1, 2, 3], [2, 3, 4], notional=100)
    res = mj.estimate(stepped, 0, 200_000)
    truth = european_value(mj.swaption(RATES, 0.04, [2], [3, 4], notional=100))
    assert_agrees(res.value, res.stderr, truth, cap=1e-4, truth_stderr=2e-6)


def test_exercised_today_it_has_the_swaps_rho_and_theta():
    def option(rate=0.04):
        return mj.swaption(mj.HullWhite(rate, 0.05, 0.01), 0.03, [0], [1, 2], notional=100)

    found = mj.greeks(option(), 0, 10, which=["rho", "theta"])
    assert found.exercised
    assert found.rho.value == pytest.approx(slope(lambda r: option(r).immediate(), 0.04, 1e-5))
    assert found.theta.value == pytest.approx(0.04 * found.value, rel=1e-4)


@pytest.mark.parametrize("hour", ["", "T11:00", "T23:00-05:00"])
def test_a_time_of_day_drops_no_period(hour):
    """One period is a put on a bond, which has a closed form."""
    (start, end), vol = days(365, 730), 0.01
    terms = {"notional": 100, "today": TODAY}
    option = mj.swaption(mj.HullWhite(0.04, 0, vol), 0.04, [f"{start}{hour}"], [end], **terms)
    spread, near, far = vol * np.sqrt(option.times[0]), np.exp(-0.04), 1.04 * np.exp(-0.08)
    d, cdf = np.log(near / far) / spread + spread / 2, NormalDist().cdf
    assert european_value(option) == pytest.approx(
        100 * (near * cdf(d) - far * cdf(d - spread)), rel=1e-4
    )


def test_memory_grows_with_the_sum_of_dates_payments_and_knots():
    ends, knots = np.arange(1, 2002) / 12, np.linspace(0.01, 170, 10_000)
    model = mj.HullWhite(mj.Curve(knots, 0.04 + 0.01 * np.sin(knots)), 0.05, 0.01)
    tracemalloc.start()
    try:
        mj.swaption(model, 0.04, ends[:-1], ends[1:])
        assert tracemalloc.get_traced_memory()[1] < 2**24  # Dates by payments would be 2**25.
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": mj.GBM(1, 0.2)}, "model is"),
        ({"payments": [1, 2, 3]}, "payments begins"),
        ({"dates": [1, 2.5]}, "dates ends after"),
        ({"dates": [1, 3], "stub": True}, "no swap is left"),
        ({"strike": [0.04] * 3}, "strike has 3 entries"),
        ({"stub": "short"}, "stub is"),
        ({"payments": days(900)}, "today="),
        ({"notional": -1}, "notional contains -1"),
        ({"payer": "receiver"}, "payer is"),
        ({"accruals": [1, 1, 1]}, "accruals has 3"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.swaption(
            **{"model": RATES, "strike": 0.04, "dates": [1, 2], "payments": [2, 3]} | changes
        )
