"""The two bounds bracket the value for good guides and bad ones."""

import jax
import pytest
import zoo
from contracts import EXACT, max_call, put
from guides import shifted
from reference import assert_agrees, iid, iid_value

import musejax as mj

FOUR_ERRORS = 0.99994


@pytest.mark.parametrize("name", ["max-call, 2 assets", "put, far"])
@pytest.mark.slow
def test_the_interval_is_narrow_and_holds_the_truth(name):
    found, truth = mj.bounds(zoo.ZOO[name].option(), 0, 10**6), zoo.ZOO[name].truth()
    low, high = found.interval(0.999)
    assert low < truth < high < low + 0.002 * truth
    assert found.low.value <= found.high.value and not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("by", [-2.0, 2.0])
def test_a_spoiled_guide_widens_the_interval_and_it_still_holds(by):
    method = mj.Guided(guide=shifted(mj.fit_guide(max_call(), 1), by))
    found, truth = mj.bounds(max_call(), 0, 200_000, method=method), EXACT["max_call_2_100"].value
    assert found.low.value + 10 * found.low.stderr < truth
    assert truth < found.interval(FOUR_ERRORS)[1] < truth + 0.5


@pytest.mark.slow
def test_with_one_decision_the_upper_bound_is_exact_for_any_rule():
    """This rule never stops and is worth 0, so the whole value is the gap."""
    problem = iid(2)
    found = mj.bounds(problem, 0, 4 * 10**6, method=mj.Guided(continuation=lambda k, x: 9.0))
    assert_agrees(*found.low, 0.0, cap=0.001)
    assert_agrees(*found.high, iid_value(2), cap=0.008)


@pytest.mark.slow
def test_each_side_reaches_tol_on_any_number_of_devices():
    method = mj.Guided(continuation=lambda k, x: 9.0)
    found, alone = (mj.bounds(iid(2), 0, tol=0.0025, method=method, devices=d) for d in (None, 1))
    assert found == alone and found.complete
    assert_agrees(*found.low, 0.0, cap=0.002)
    assert_agrees(*found.high, iid_value(2), cap=0.0025)
    short = mj.bounds(iid(2), 0, 1000, tol=1e-3, method=method)
    assert not short.complete and "reached n before tol=0.001" in short.warnings[0]


@pytest.mark.slow
def test_bounds_that_are_out_of_time_say_so():
    method = mj.Guided(continuation=lambda k, x: 9.0)
    found = mj.bounds(iid(2), 0, 10**9, max_seconds=1e-9, method=method)
    assert 0 < found.n < 10**9 and "incomplete" in str(found)
    assert "max_seconds before n=" in found.warnings[0] and "64 paths" in found.warnings[1]
    in_time = mj.bounds(iid(2), 0, 1000, max_seconds=10**6, method=method)
    assert in_time.complete
    assert_agrees(*in_time.high, iid_value(2), cap=0.06)


@pytest.mark.slow
def test_today_and_a_single_date():
    found = mj.bounds(put(60.0, dates=[0, 1, 2, 3]), 0, 10_000)
    assert found.interval() == pytest.approx((40, 40), abs=0.05) and found.low.value == 40
    assert mj.bounds(put(60.0, dates=[0]), 0, 10).interval() == (40, 40)
    european = mj.bounds(put().given(2, [100.0]), 0, 10_000)
    assert european.low == european.high
    assert all(words in repr(european) for words in ("biased low", "biased high", "interval"))


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: mj.bounds("put", 0, 10), "problem"),
        (lambda: mj.bounds(put(), "a", 10), "key"),
        (lambda: mj.bounds(put(), 0, 0), "n"),
        (lambda: mj.bounds(put(), 0), "bounds"),
        (lambda: mj.bounds(put(), 0, tol=-1), "tol"),
        (lambda: mj.bounds(put(), 0, max_seconds=0), "max_seconds"),
        (lambda: mj.bounds(put(), 0, 10, method=mj.MUSE()), "method"),
        (lambda: mj.bounds(put(), 0, 10, devices=99), "devices"),
        (lambda: mj.bounds(put(60.0, dates=[0]), 0, 10).interval(95), "level"),
        (lambda: jax.jit(lambda key: mj.bounds(put(), key, 10))(0), "bounds"),
    ],
)
def test_bad_input_is_named_in_one_line(call, name):
    with pytest.raises((TypeError, ValueError), match=rf"^{name} ") as error:
        call()
    assert "\n" not in str(error.value)
