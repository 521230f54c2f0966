"""Labels are honoured, durations are not years, and nothing ambiguous is guessed."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import musejax as mj

RATES, STOCK = mj.HullWhite(0.04, 0.05, 0.01), mj.GBM(100, 0.2)
PAIR = mj.GBM(pd.Series({"A": 100.0, "B": 50.0}), 0.2)
PAID = pd.to_datetime(["2031-01-02", "2032-01-02", "2033-01-02"])
BEGUN = {"today": "2030-01-02", "start": "2030-01-02"}
TIMES = [
    np.timedelta64(182, "D"),
    np.timedelta64(5, "ns"),
    np.array([182, 183], "m8[D]"),
    np.array([np.timedelta64(182, "D"), 0.5], object),
    [0.5, np.timedelta64(182, "D")],
    datetime.timedelta(days=182),
    pd.Timedelta(days=182),
    pd.Series(pd.to_timedelta([182, 183], "D")),
    pd.to_timedelta([182, 183], "D"),
]
DAYS = [np.datetime64("2030-01-02"), datetime.date(2030, 1, 2), PAID, PAID.tz_localize("UTC")]
READERS = {
    "accruals": lambda x: mj.bond(RATES, 0.04, [1, 2], accruals=x),
    "floating_accruals": lambda x: mj.swaption(RATES, 0.04, [1], [2, 3], floating_accruals=x),
    "refraction": lambda x: mj.swing(STOCK, mj.Put(100), [1, 2], rights=2, refraction=x),
    "vol": lambda x: mj.GBM(100, x),
    "strike": mj.Put,
    "values": lambda x: mj.Curve([1, 2], x),
    "steps": lambda x: mj.american(STOCK, mj.Put(100), 1, steps=x),
    "max_seconds": lambda x: mj.estimate(mj.bermudan(STOCK, mj.Put(100), 1), 0, max_seconds=x),
    "at": lambda x: mj.sensitivity(lambda _: None, x, 0, 10),
}


def same(a, b):
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return {np.array_equal(x, y) for x, y in pairs if isinstance(x, np.ndarray)} == {True}


@pytest.mark.parametrize("name", READERS)
def test_a_duration_or_a_date_is_no_number(name):
    for value in TIMES + DAYS:
        with pytest.raises(TypeError, match=f"{name} holds (durations|calendar dates)"):
            READERS[name](value)


@pytest.mark.parametrize("value", TIMES)
def test_a_duration_is_no_date(value):
    with pytest.raises(TypeError, match="dates holds durations"):
        mj.bermudan(STOCK, mj.Put(100), value)


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("accruals contains 182", lambda: mj.bond(RATES, 0.04, [0.5, 1], accruals=[182, 183])),
        ("dates is 2.03006e", lambda: mj.bermudan(STOCK, mj.Put(100), [20300621])),
        ("vol has masked", lambda: mj.GBM(100, np.ma.array([0.2, 0.3], mask=[0, 1]))),
        ("values is a list of pandas", lambda: mj.Curve([1], [pd.Series({"B": 0.2, "A": 0.3})])),
        (
            "coupon is indexed by",
            lambda: mj.bond(RATES, pd.Series(0.04, PAID + pd.Timedelta(days=9)), PAID, **BEGUN),
        ),
        (
            "spots is labelled by asset",
            lambda: mj.chain(
                mj.bermudan(PAIR, mj.MaxPut(9), 1), 0, 9, spots=pd.Series({"B": 1, "A": 2})
            ),
        ),
    ],
)
def test_what_would_be_misread_is_refused(message, build):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@given(st.permutations(range(3)))
def test_numbers_by_date_are_read_by_label(order):
    def asian(past):
        dates = [*PAID, pd.Timestamp("2035-01-02")]
        return mj.bermudan(STOCK, Last(), dates, today="2034-01-02", past=past)

    numbers = np.array([0.3, 0.4, 0.5])
    for build in (
        lambda x: mj.bond(RATES, x / 10, PAID, accruals=x, **BEGUN),
        lambda x: mj.bond(RATES, 0.04, PAID, call_dates=PAID, call_prices=300 * x, **BEGUN),
        lambda x: mj.swaption(RATES, 0.04, PAID[:1], PAID, notional=x, **BEGUN),
        lambda x: mj.Curve(PAID, x),
        lambda x: asian(x).init,
    ):
        assert same(build(pd.Series(numbers, PAID).iloc[order]), build(numbers))


class Last(mj.PathPayoff):
    def first(self, spots):
        return spots[0]

    def update(self, spots, memory, n):
        return memory / 2 + spots[0]

    def __call__(self, spots, memory):
        return memory


def test_columns_of_one_frame_keep_their_rows():
    frame = pd.DataFrame({"paid": [2.0, 1.0], "coupon": [0.05, 0.03]}, index=["x", "y"])
    bond = mj.bond(RATES, frame.coupon, frame.paid.sort_values())
    assert same(bond, mj.bond(RATES, [0.03, 0.05], [1, 2]))


def test_states_and_levels_are_read_by_label():
    spots = pd.Series({"B": 1.0, "A": 2.0})
    sheet = mj.contract(PAIR, [1, 2], pays=lambda t, s, m: m[0], memory=spots)
    swing = mj.swing(PAIR, mj.MaxPut(100), [1, 2], rights=1)
    assert list(sheet.init[1]) == list(sheet.given(1, (spots, spots)).init[0]) == [2, 1]
    assert list(jax.tree.leaves(swing.as_state("x", (spots, 1, 0)))[0]) == [2, 1]
    barrier = mj.Barrier(down=spots, up=pd.Series({"A": 200, "B": 300}))
    with pytest.raises(ValueError, match="has no labels"):
        mj.bermudan(mj.GBM([100, 100], 0.2), mj.MaxPut(100), 1, barrier=barrier)


@given(st.integers(1, 1820))
def test_two_days_in_a_row_are_two_days(day):
    days = np.array([day, day + 1]) / 365
    bond = mj.bond(RATES, 0.04, np.arange(1, 11) / 2, call_dates=days)
    assert np.abs(bond.times[:, None] - days).min(0).max() < 1e-12


def test_the_days_beside_a_coupon_at_noon_are_two():
    days = [1642 / 365, 1643 / 365]
    bond = mj.bond(RATES, 0.04, np.arange(1, 11) / 2, call_dates=days)
    assert list(bond.times[-4:-1]) == [days[0], 4.5, days[1]]


HESTON = {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.5}
LOWER = mj.Barrier(down=80, continuous=True)


@pytest.mark.parametrize(
    ("good", "bad", "terms"),
    [
        ([[1, 0.5], [0.5, 1]], [[1, 0], [0.5, 1]], lambda x: (mj.GBM(100, 0.2, corr=x), None)),
        ([[1, 0.5], [0.5, 1]], [[0.9, 0], [0, 0.9]], lambda x: (mj.GBM(100, 0.2, corr=x), None)),
        (0.2, -0.2, lambda x: (mj.GBM(100, x), None)),
        (0.2, -0.2, lambda x: (mj.GBM(100, x), LOWER)),
        (100.0, -100.0, lambda x: (mj.GBM(x, 0.2), LOWER)),
        (0.2, -0.2, lambda x: (mj.GBM(100, mj.Curve.from_implied_vols([1], x)), None)),
        (0.5, -0.5, lambda x: (mj.HullWhite(0.04, x, 0.01), None)),
        (-0.5, -1.5, lambda x: (mj.Heston(100, rho=x, **HESTON), None)),
    ],
)
def test_a_traced_input_that_is_wrong_gives_nan_even_through_a_digital(good, bad, terms):
    @jax.jit
    def paid(x):
        model, barrier = terms(x)
        option = mj.bermudan(model, lambda s: 1.0 * (s[0] > 0), [1], barrier=barrier)
        return option.reward(1, option.step(1, option.init, jnp.zeros(option.noise.shape)))

    assert paid(np.array(good, float)) > 0.9
    assert np.isnan(paid(np.array(bad, float)))


def test_sensitivity_keeps_labels():
    def make(spots):
        weights = pd.Series({"A": 1.0, "B": 3.0})
        return mj.bermudan(mj.GBM(spots, 0.2), mj.BasketCall(0, weights=weights), 0)

    at, step = pd.Series({"B": 50, "A": 100}), pd.Series({"A": 1.0, "B": 2.0})
    found = mj.sensitivity(make, at, 0, 10, step=step)
    assert found.value.to_dict() == pytest.approx({"A": 1, "B": 3})
    assert found.step.to_dict() == {"A": 1, "B": 2} and "at['B']" in repr(found)
