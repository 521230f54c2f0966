"""American exercise that starts later."""

import jax
import numpy as np
import pytest
from equity_reference import random_window
from finance_reference import TODAY, days
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees

import musejax as mj
from musejax._cli import flags, job
from musejax._market.dates import INSTANT

MODEL, PUT = mj.GBM(80, 0.25, 0.05), mj.Put(100)


@pytest.mark.slow
def test_the_last_92_days():
    res = mj.estimate(
        mj.american(MODEL, PUT, *days(365), start=days(273)[0], today=TODAY), 0, 200_000
    )
    assert_agrees(res.value, res.stderr, 18.99912, cap=7e-5)  # from QuantLib
    assert res.immediate is None and not res.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "cap"), [(0, 7e-5), (2, 1.1e-4)])
def test_random_windows(seed, cap):
    option, truth = random_window(seed)
    res = mj.estimate(option, 0, 200_000)
    assert_agrees(res.value, res.stderr, truth, cap=cap)


def rewards(option):
    return jax.vmap(option.reward, (0, None))(1 + np.arange(option.horizon), option.init)


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_every_grid_opens_at_the_start_and_keeps_one_normal(start, ex_date):
    model = mj.GBM(80, 0.25, 0.05, discrete_dividends=mj.Dividends([ex_date], cash=1))
    option = mj.american(model, PUT, 1, start=start, steps=16)
    assert option.noise.size == 1 and option.immediate() is None
    assert len(option._parts) == 3
    for grid in option._parts:
        is_open = np.asarray(rewards(grid)) > 0
        assert grid.times[is_open][0] == pytest.approx(start, abs=INSTANT)
        assert grid.times[~is_open][-1] == pytest.approx(start, abs=4 * INSTANT)


def test_a_holder_who_may_have_to_pay_cannot_leave_before_the_start():
    option = mj.american(MODEL, lambda s: s[0] - 100, 1, start=0.5, steps=8).bermudan
    stop = [option._node.offers(option, k, option.init)[1] for k in (1, option.horizon)]
    assert stop == [-np.inf, pytest.approx(-20 * np.exp(-0.05))]


def test_a_window_that_has_begun_or_is_one_moment():
    plain = mj.american(MODEL, PUT, 1)
    for start in -0.5, 0, days(-9)[0], TODAY:
        option = mj.american(MODEL, PUT, 1, start=start, today=TODAY)
        assert option.immediate() == 20 and (option.times == plain.times).all()
    european = mj.american(MODEL, PUT, 1, start=1)
    assert european.times.tolist() == [1] and european.immediate() is None


def test_a_touch_before_the_start_is_no_exercise():
    barrier = mj.Barrier(down=70, continuous=True)
    option = mj.american(MODEL, PUT, 1, start=0.5, barrier=barrier, steps=8)
    through = jax.jit(lambda o, k: o.reward(k, o.step(k, o.init, np.array([-9.0, 0]))))
    assert len(option._parts) == 3
    for grid in option._parts:
        first = np.int32(1 + np.argmax(grid.times > 0.5 - INSTANT))
        assert through(grid, first - 2) == 0 and 28 < through(grid, first + 1) < 30


def test_the_flag():
    option, line = job.option(
        flags.parse(["price", "--american", "--maturity", "1", "--start", "0.75"])
    )
    assert 0.75 in option.times and "from 0.75 until 1" in line
    with pytest.raises(ValueError, match="--start is for --american"):
        job.option(flags.parse(["price", "--start", "1"]))


@pytest.mark.parametrize(
    ("start", "message"), [(2, "after maturity"), ([0.1, 0.2], "start has 2"), (TODAY, "today=")]
)
def test_bad_input(start, message):
    with pytest.raises(ValueError, match=message):
        mj.american(MODEL, PUT, 1, start=start)
