"""A plain date covers its whole day, whatever the hours and zones of the dates around it."""

import datetime
from zoneinfo import ZoneInfo

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import musejax as mj

# The clocks change on 10 March in New York, on 31 March in London and on 7 April in Auckland.
TODAY = datetime.date(2030, 3, 8)
ZONES = ["UTC", "America/New_York", "Europe/London", "Asia/Kolkata", "Pacific/Auckland"]
THREE = ["2030-06-21", "2030-09-20", "2030-12-20"]


def days(*offsets):
    return [TODAY + datetime.timedelta(offset) for offset in offsets]


@jax.jit
def _walk(step, reward, x, noise):
    def advance(x, stage):
        k, z = stage
        x = step(k, x, z)
        return x, (x, reward(k, x))

    return jax.lax.scan(advance, x, (np.arange(len(noise)) + 1, noise))[1]


def still_path(option):
    """The states and the rewards of the dates after today, with no noise."""
    noise = np.zeros((option.horizon, *option.noise.shape))
    return _walk(option.step, option.reward, option.init, noise)


def still_rewards(option):
    return still_path(option)[1].tolist()


@st.composite
def moved(draw, dates, zoned):
    """The same days: plain, or each at some time, in a zone of its own if `zoned`."""
    if draw(st.integers(0, 3)) == 0:
        return dates
    minutes = st.sampled_from([1, 30, 1410, 1439]) | st.integers(1, 1439)
    zones = st.sampled_from([ZoneInfo(zone) for zone in ZONES] if zoned else [None])
    times = [datetime.time(*divmod(draw(minutes), 60), tzinfo=draw(zones)) for _ in dates]
    return list(map(datetime.datetime.combine, dates, times))


@settings(max_examples=100)
@given(st.data(), st.booleans(), st.booleans())
def test_hours_and_zones_leave_the_schedule_as_it_is(data, zoned, exercise_is_plain):
    def move(*offsets, plain=False):
        return days(*offsets) if plain else data.draw(moved(days(*offsets), zoned))

    # Two times of day compare as instants, so of two dates that are close, one stays plain.
    (today,), dates = move(0), move(-3, 2, 23, 30, 60, plain=exercise_is_plain)
    paid = move(0, 2, 24, 29, 60, plain=not exercise_is_plain or hasattr(today, "hour"))
    until = move(2, 22, 30, 59, 70, plain=not exercise_is_plain)
    stock = mj.GBM(100, 0, discrete_dividends=mj.Dividends(paid, cash=[1, 2, 4, 8, 16]))
    call = mj.bermudan(stock, mj.Call(mj.Curve(until, [10, 20, 30, 40, 50])), dates, today=today)
    spots, rewards = jax.tree.map(np.ravel, still_path(call))
    assert list(100 - spots) == [2, 2, 14, 30]
    assert list(spots - rewards) == [10, 30, 30, 50]

    # With no rate, a receiver gets a unit for each day that it enters.
    terms = {"payer": False, "notional": 3650, "today": today, "start": move(2)[0], "stub": True}
    swap = mj.swaption(mj.HullWhite(0, 0, 0), 0.1, dates, move(23, 29, 60, 90), **terms)
    assert still_rewards(swap) == pytest.approx([88, 67, 60, 30])


def test_the_same_instant_in_another_zone_is_now():
    now, put = datetime.datetime(2030, 3, 8, 22, 7, tzinfo=datetime.UTC), mj.Put(100)
    for zone in ZONES:
        dates = [now.astimezone(ZoneInfo(zone))]
        assert mj.bermudan(mj.GBM(90, 0.2), put, dates, today=now).immediate() == 10


def test_a_strike_holds_all_day():
    put, still = mj.Put(mj.Curve(THREE, [100, 105, 110])), mj.GBM(50, 0)
    option = mj.bermudan(still, put, [f"{day}T16:00" for day in THREE], today=TODAY)
    assert still_rewards(option) == pytest.approx([50, 55, 60])
    assert mj.american(still, put, THREE[2], today=f"{THREE[0]}T16:00", steps=8).immediate() == 50


@pytest.mark.parametrize("today", ["2030-03-08T12:00-05:00", "2030-10-30T12:00-04:00"])
@pytest.mark.parametrize("hour", ["", " 00:30", " 23:30"])
def test_an_ex_date_keeps_its_day_across_summer_time(today, hour):
    eve, ex_date = (pd.Timestamp(today).date() + datetime.timedelta(n) for n in (9, 10))
    dates = [
        pd.Timestamp(f"{day}{hour}", tz="America/New_York") if hour else day
        for day in (eve, ex_date)
    ]
    stock = mj.GBM(100, 0, discrete_dividends=mj.Dividends([ex_date], cash=5))
    option = mj.bermudan(stock, mj.Call(90), dates, today=today)
    assert still_rewards(option) == pytest.approx([10, 5])


def test_a_rate_holds_until_the_exercise_on_its_day():
    model = mj.GBM(100, 0, mj.Curve(days(1, 9), [0.0, 0.4]))
    option = mj.bermudan(model, mj.Put(200), [f"{days(1)[0]}T16:00"], today=TODAY)
    assert still_rewards(option) == pytest.approx([100], rel=1e-6)


def test_traced_dates_keep_their_days_in_float32():
    paid = mj.Dividends(days(9000, 9002), proportional=[0.01, 0.02])
    stock = mj.GBM(100, 0, discrete_dividends=paid)
    dates = [f"{day}T23:59:50" for day in days(8999, 9000, 9001)]

    @jax.jit
    def rewards(stock, call):
        option, x, paid = mj.bermudan(stock, call, dates, today=TODAY), np.array([100.0]), []
        for k in 1, 2, 3:
            x = option.step(k, x, np.zeros(option.noise.shape))
            paid.append(option.reward(k, x))
        return paid

    found = rewards(stock, mj.Call(mj.Curve(days(8999, 9000, 9001), [10, 20, 30])))
    np.testing.assert_allclose(found, [90, 79, 69], rtol=1e-5)


def test_a_day_of_refraction_is_a_day_when_the_clocks_change():
    dates = pd.date_range("2030-03-09 16:00", periods=3, freq="D", tz="America/New_York")
    terms = {"rights": 3, "min_rights": 3, "refraction": 1 / 365, "today": TODAY}
    assert mj.swing(mj.GBM(100, 0.2), mj.Put(100), dates, **terms).horizon == 3


def test_fixings_are_matched_to_their_dates_by_day():
    def asian(dates, rows):
        past = pd.Series(90.0, pd.to_datetime(days(*rows)))
        dates = [f"{day}T16:00" for day in days(*dates)]
        return mj.bermudan(mj.GBM(100, 0), mj.AsianPut(100), dates, today=TODAY, past=past)

    assert still_rewards(asian([-1, 1], [-1])) == pytest.approx([5])
    with pytest.raises(ValueError, match="not by its dates"):
        asian([-1, 1], [-2])
    with pytest.raises(ValueError, match="one fixing"):
        asian([0, 1], [0])
