"""Curves from zero rates, discount factors and implied vols."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from driver_jobs import precision
from finance_reference import TODAY, days
from hypothesis import given
from hypothesis import strategies as st

import musejax as mj

Curve, PUT = mj.Curve, mj.Put(100)
OFFSETS = st.lists(st.integers(1, 60), min_size=3, max_size=3, unique=True).map(sorted)


@pytest.fixture(autouse=True, scope="module")
def double_precision():
    with precision(x64=True):
        yield


def law(dates, today=TODAY, spot=100, **curves):
    """The discount factor and the log-spots' variances on each date."""
    option = mj.bermudan(mj.GBM(spot, **{"vol": 0.2} | curves), mj.MaxPut(1), dates, today=today)
    return _law(option.step, option.reward, np.arange(option.horizon) + 1, 0 * option.init)


@jax.jit
def _law(step, reward, stages, zeros):
    def stage(k):
        scale = jnp.log(step(k, zeros + 1, zeros + 1) / step(k, zeros + 1, zeros))
        return reward(k, zeros), scale**2

    discounts, variances = jax.vmap(stage)(stages)
    # Not by cumsum: under jit, JAX 0.10.2 gets the gradient of one of its entries wrong.
    return discounts, np.tri(len(stages)) @ variances


@given(OFFSETS, st.lists(st.floats(-0.002, 0.006), min_size=3, max_size=3), st.booleans())
def test_curves_reprice_their_quotes(months, rates, in_years):
    years = np.array(months) * 30 / 365
    dates = years if in_years else days(*(30 * month for month in months))
    factors, vols = np.exp(-years * rates), 0.2 + np.abs(rates).cumsum()
    for rate in Curve.from_zero_rates(dates, rates), Curve.from_discount_factors(dates, factors):
        discounts, variances = law(dates, rate=rate, vol=Curve.from_implied_vols(dates, vols))
        np.testing.assert_allclose(discounts, factors, rtol=1e-12)
        np.testing.assert_allclose(variances[:, 0], vols**2 * years, rtol=1e-12)


def test_forwards_are_flat_between_quotes_and_go_on():
    rate = Curve.from_zero_rates([1, 2], [0.02, 0.03])
    np.testing.assert_allclose(-np.log(law([0.5, 1.5, 3], rate=rate)[0]), [0.01, 0.04, 0.1])


def test_calendar_quotes_run_from_the_today_of_their_use():
    rate = Curve.from_zero_rates(days(365, 730), [0.02, 0.03])
    assert law(days(730), days(73)[0], rate=rate)[0].item() == pytest.approx(np.exp(-0.03 * 1.8))


@pytest.mark.parametrize("today", [TODAY, "2030-01-01T10:00"])
def test_a_quote_for_today_is_taken(today):
    rate = Curve.from_discount_factors(days(0, 365), [1, 0.95])
    assert law(days(365), today, rate=rate)[0].item() == pytest.approx(0.95)
    short = mj.bermudan(mj.HullWhite(rate, 0, 0), PUT, days(365), today=today).init
    assert short == pytest.approx(-np.log(0.95), rel=2e-3)


def test_a_weekend_may_have_no_variance():
    vols = 0.3 * np.sqrt(4 / np.array([4, 5, 6, 7]))
    variances = law(days(4, 7), vol=Curve.from_implied_vols(days(4, 5, 6, 7), vols))[1]
    np.testing.assert_allclose(variances, 0.09 * 4 / 365)


def test_frames_are_matched_by_label():
    frame = pd.DataFrame({"B": [0.4, 0.35], "A": [0.1, 0.2]}, pd.to_datetime(days(365, 730)))
    vol = Curve.from_implied_vols(frame.index, frame)
    variances = law(days(730), spot=pd.Series({"A": 1, "B": 2}), vol=vol)[1]
    np.testing.assert_allclose(variances, [[0.08, 0.245]])


def test_each_quote_has_its_own_slope():
    def figures(quotes):
        rate, vol = (
            Curve.from_zero_rates(dates, quotes[0]),
            Curve.from_implied_vols(dates, quotes[1]),
        )
        discounts, variances = law(dates, rate=rate, vol=vol)
        return discounts[1] + variances[1, 0]

    dates = days(365, 730, 1095)
    with precision(x64=False):
        slopes = jax.jit(jax.grad(figures))(np.array([[0.02, 0.03, 0.04], [0.3, 0.25, 0.24]]))
    np.testing.assert_allclose(slopes, [[0, -2 * np.exp(-0.06), 0], [0, 1, 0]], atol=1e-5)


ZEROS, VOLS = Curve.from_zero_rates([1], [0.03]), Curve.from_implied_vols([1], [0.01])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Curve.from_implied_vols([1, 4], [0.4, 0.19]), "negative forward.*at least 0.2 "),
        (
            lambda: law([1], vol=Curve.from_implied_vols(days(9, 36), [0.4, 0.1])),
            "negative forward",
        ),
        (lambda: Curve.from_implied_vols([1], [-0.2]), "vols is -0.2"),
        (lambda: Curve.from_discount_factors(days(9, 99), [0.9, 0]), "factors contains 0"),
        (lambda: Curve.from_discount_factors([0, 1], [0.99, 0.9]), "pass 1 for today"),
        (lambda: Curve.from_zero_rates([2, 1], [0.01, 0.02]), "dates is not sorted"),
        (lambda: Curve.from_zero_rates([1, 2], [0.01]), "rates has 1 rows"),
        (lambda: Curve.from_zero_rates([0], [0.01]), "none after"),
        (lambda: law([1], rate=Curve.from_zero_rates(days(-1, 9), 0.01)), "before today"),
        (lambda: law([1], None, rate=Curve.from_zero_rates(days(9), 0.01)), "today="),
        (lambda: mj.GBM(100, ZEROS), "vol is a Curve of zero rates"),
        (lambda: mj.GBM(100, 0.2, VOLS), "rate is a Curve of implied vols"),
        (lambda: mj.HullWhite(0.03, 0.1, VOLS), "vol is a Curve of implied vols"),
        (lambda: mj.bermudan(mj.GBM(1, 0.2), mj.Put(ZEROS), [1]), "strike is a Curve of"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_percentages_get_a_warning_and_plain_factors_none(recwarn):
    law([1], rate=Curve.from_discount_factors([1, 2], [0.97, 0.93]))
    assert not recwarn
    for rate in (
        lambda: Curve.from_discount_factors([1], [97]),
        lambda: Curve.from_zero_rates([1], [3]),
    ):
        with pytest.warns(mj.MuseWarning):
            mj.GBM(100, 0.2, rate())
