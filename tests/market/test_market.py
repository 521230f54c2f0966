"""Curves, discrete dividends, calendar dates and labelled inputs."""

import datetime
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from finance_reference import (
    TODAY,
    days,
    draws,
    normal_nodes,
    quantlib_gbm,
    stop_optimally,
    tree,
)
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean

import musejax as mj

MODEL, PUT = mj.GBM(90, 0.2, 0.05), mj.Put(100)


def assert_same(one, other):
    assert jax.tree.leaves(one)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


def curves_case(stages):
    curves = {
        "rate": (days(200, 500, 800), [0.02, 0.09, 0.05]),
        "dividend": (days(300, 800), [0.03, 0.0]),
        "vol": (days(100, 400, 800), [0.35, 0.15, 0.25]),
    }
    dates = days(180, 365, 730)[-stages:]
    model = mj.GBM(100, **{name: mj.Curve(*curve) for name, curve in curves.items()})
    truth = quantlib_gbm("Put", 105, dates, spot=100, **curves).NPV()
    return mj.bermudan(model, mj.Put(105), dates, today=TODAY), truth


def cash_case(stages, kind):
    dates, paid, amounts = days(180, 365, 545)[-stages:], days(60, 150, 366), [2.0, 3.0, 6.0]
    model = mj.GBM(100, 0.25, 0.06, discrete_dividends=mj.Dividends(paid, cash=amounts))
    cash = list(zip(paid, amounts, strict=True))
    truth = quantlib_gbm(kind, 100, dates, spot=100, vol=0.25, rate=0.06, cash=cash).NPV()
    return mj.bermudan(model, getattr(mj, kind)(100), dates, today=TODAY), truth


def proportional_case(stages):
    z, weights = normal_nodes()
    kept = {1: 0.97, 2: 0.95, 3: 1.0}
    spots = tree(
        100, lambda k, s, z: kept[k] * s * np.exp(0.015 + 0.2 * np.sqrt(0.5) * z), z, stages
    )
    rewards = [np.exp(-0.025 * k) * np.maximum(s - 95, 0) for k, s in enumerate(spots, 1)]
    paid = mj.Dividends([0.2, 1], proportional=[0.03, 0.05])
    model = mj.GBM(100, 0.2, 0.05, discrete_dividends=paid)
    return mj.bermudan(model, mj.Call(95), [0.5, 1, 1.5][:stages]), stop_optimally(rewards, weights)


CASES = {
    "curves": curves_case,
    "cash_put": lambda stages: cash_case(stages, "Put"),
    "cash_call": lambda stages: cash_case(stages, "Call"),
    "proportional": proportional_case,
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_reference(name):
    option, truth = CASES[name](2)
    assert_mean(draws(option, 500_000), truth, cap=0.08)


@pytest.mark.slow
def test_guided_agrees_closely_with_quantlib_on_curves():
    option, truth = curves_case(3)
    result = mj.estimate(option, 0, 500_000, method=mj.Guided())
    assert_agrees(result.value, result.stderr, truth, cap=0.005)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=5, unique=True), st.floats(-0.1, 0.4))
def test_a_flat_curve_is_its_number(knots, level):
    curve = mj.Curve(np.sort(knots) / 10, level)
    flat = mj.bermudan(mj.GBM(100, 0.2, level), PUT, [0.5, 3])
    assert_same(mj.bermudan(mj.GBM(100, 0.2, curve), PUT, [0.5, 3]).step, flat.step)


def still_path(dividends, dates, spot=100, **kwargs):
    """The spots on each date, with no vol and no rate."""
    model = mj.GBM(spot, 0, discrete_dividends=dividends)
    option, path = mj.bermudan(model, mj.MaxCall(0), dates, **kwargs), [model.spot]
    for k in range(1, option.horizon + 1):
        path.append(option.step(k, path[-1], jnp.zeros(option.noise.shape)))
    return np.squeeze(path[1:])


def test_exercise_on_an_ex_date_is_ex_dividend_and_todays_dividend_is_gone():
    cash = mj.Dividends(days(-5, 0, 10, 99), cash=[1, 2, 4, 8])
    np.testing.assert_allclose(still_path(cash, days(9, 10, 11), today=TODAY), [100, 96, 96])
    tenth = mj.Dividends([3 * 0.1], proportional=0.1)
    np.testing.assert_allclose(still_path(tenth, [0.3, 1]), [90, 90], rtol=1e-6)


def test_dividends_may_be_past_or_none():
    np.testing.assert_allclose(still_path(mj.Dividends([-0.1, 0.4], cash=1), [1]), 99)
    np.testing.assert_allclose(still_path(mj.Dividends([], cash=[]), [1]), 100)


def test_cash_is_per_asset_and_stops_at_ruin():
    cash = mj.Dividends([0.1, 0.2, 0.3], cash=[[1, 4], [0, 4], [2, 4]])
    np.testing.assert_allclose(still_path(cash, [1], spot=[100, 5]), [97, 0])


@pytest.mark.parametrize(
    "dates",
    [
        days(-30, 73, 365),
        ["2030-03-15", "2031-01-01"],
        np.array(["2030-03-15", "2031-01-01"], "datetime64[ns]"),
        pd.to_datetime(["2030-03-15", "2031-01-01"]),
        pd.Series(pd.to_datetime(["2030-03-15", "2031-01-01"])),
    ],
)
@pytest.mark.parametrize("today", [TODAY, "2030-01-01", pd.Timestamp("2030-01-01")])
def test_calendar_dates_count_act_365(dates, today):
    option = mj.bermudan(MODEL, PUT, dates, today=today)
    np.testing.assert_allclose(option.times, [0.2, 1])
    assert option.immediate() is None


def _in_new_york(text):
    return pd.Timestamp(text, tz="America/New_York")


@pytest.mark.parametrize(
    "kind",
    [str, datetime.datetime.fromisoformat, np.datetime64, pd.Timestamp, _in_new_york]
    + [lambda text: np.datetime64(text, "ns"), lambda text: f"{text}+09:00"],
)
def test_timestamps_keep_their_time_of_day(kind):
    hours = [kind(f"2030-01-01T{hour:02}:00:00") for hour in (9, 10, 11, 16)]
    option = mj.bermudan(MODEL, PUT, hours, today=hours[1])
    np.testing.assert_allclose(option.times * 365 * 24, [1, 6])
    assert option.immediate() == 10


@pytest.mark.slow
def test_six_hours_are_worth_what_black_and_scholes_say():
    model, times = mj.GBM(100, 0.2, 0.01), pd.date_range("2030-01-01 10:00", periods=2, freq="6h")
    res = mj.estimate(mj.bermudan(model, mj.Call(100), times[1:], today=times[0]), 0, 10**6)
    assert_agrees(res.value, res.stderr, 0.2092, cap=5e-4, truth_stderr=2e-5)


@pytest.mark.parametrize(
    ("today", "date", "hours"),
    [
        ("2030-03-09T17:00Z", _in_new_york("2030-03-10 12:00"), 23),  # The clocks change.
        ("2030-01-01T18:00", "2030-01-02", 6),
        ("2030-01-01T18:00-05:00", datetime.date(2030, 1, 2), 6),
        ("2030-01-01", _in_new_york("2030-01-01 16:00"), 16),
    ],
)
def test_zones_are_converted_and_a_plain_date_begins_at_midnight(today, date, hours):
    assert mj.bermudan(MODEL, PUT, [date], today=today).times * 8760 == pytest.approx([hours])


@pytest.mark.parametrize(
    ("today", "dates"),
    [
        ("2030-01-01T10:00Z", ["2030-01-01T16:00"]),
        ("2030-01-01T10:00", ["2030-01-01T16:00Z"]),
        ("2030-01-01", ["2030-01-01T16:00Z", "2030-01-02T16:00"]),
    ],
)
def test_zoned_and_unzoned_times_do_not_mix(today, dates):
    with pytest.raises(ValueError, match="zoned and unzoned times cannot be mixed"):
        mj.bermudan(MODEL, PUT, dates, today=today)


def test_an_expiry_today_with_no_time_of_day_is_refused_once_the_day_has_begun():
    with pytest.raises(ValueError, match="time of expiry"):
        mj.bermudan(MODEL, PUT, [TODAY], today="2030-01-01T10:00")


def test_expiry_today_is_worth_the_payoff():
    for option in mj.bermudan(MODEL, PUT, days(-9, 0), today=TODAY), mj.bermudan(MODEL, PUT, 0):
        assert (option.horizon, option.immediate()) == (0, 10)


def test_a_calendar_curve_rolls_with_today():
    model = mj.GBM(90, 0.2, mj.Curve(days(100, 465, 900), [0.01, 0.02, 0.04]))
    option = mj.bermudan(model, PUT, [2], today=TODAY + datetime.timedelta(100))
    assert option.reward(1, np.zeros(1)) == pytest.approx(100 * np.exp(-0.06))


ASSETS = ["A", "B", "C"]
SPOT, VOL = pd.Series([90, 100, 110], ASSETS), pd.Series([0.1, 0.2, 0.3], ASSETS)
CORR = pd.DataFrame([[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]], ASSETS, ASSETS)
TABLE = pd.DataFrame([[0.01, 0.02, 0.03], [0.04, 0.05, 0.06]], [1, 2], ASSETS)


@given(st.permutations(ASSETS), st.permutations(ASSETS))
def test_labels_are_aligned_to_the_spots(one, other):
    def build(spot, vol, corr, table, weights, past):
        paid = mj.Dividends([1, 2], cash=table)
        model = mj.GBM(spot, vol, 0, mj.Curve([1, 2], table), corr, discrete_dividends=paid)
        return mj.bermudan(model, mj.AsianPut(9, weights=weights), [1, 2], past=past)

    labelled = build(SPOT, VOL[one], CORR.loc[one, other], TABLE[other], VOL[other], TABLE[one])
    assert_same(labelled, build(*(x.to_numpy() for x in (SPOT, VOL, CORR, TABLE, VOL, TABLE))))


def test_a_labelled_state_is_aligned():
    option = mj.bermudan(mj.GBM(SPOT, 0.2), mj.MaxCall(100), [1, 2])
    np.testing.assert_array_equal(option.given(1, SPOT[::-1]).init, SPOT)
    weighted = mj.bermudan(mj.GBM([1, 2, 3], 0.2), mj.BasketPut(100, weights=VOL), [1, 2])
    np.testing.assert_array_equal(weighted.given(1, SPOT[::-1]).init, SPOT)


def test_columns_of_one_frame_make_a_curve():
    frame = pd.DataFrame({"end": pd.to_datetime(days(9, 99)), "rate": [0.01, 0.02]}, index=[7, 3])
    series = frame.set_index("end")["rate"]
    assert_same(mj.Curve(frame["end"], frame["rate"]), mj.Curve(series.index, series))


def test_pandas_and_quantlib_are_not_imported():
    code = (
        "import sys, musejax as mj; mj.bermudan(mj.GBM([1, 2], 0.2), mj.MaxCall(1), [1]);"
        "assert not {'pandas', 'QuantLib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
