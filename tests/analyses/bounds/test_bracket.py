"""A result whose error bar is in doubt carries bounds."""

import math
import pickle

import contracts
import numpy as np
import pytest
import zoo

import musejax as mj

TRUTH = contracts.EXACT["put"].value


def test_a_guided_result_in_doubt_prints_its_bounds_first_and_keeps_them(tmp_path):
    res = mj.estimate(contracts.put(), 0, 60, checkpoint=tmp_path / "run")
    low, high = res.bounds.interval(0.999)
    assert res.warnings and low < TRUTH < high < low + 7 * res.rule.stderr < low + 0.3
    assert repr(res).startswith("bounds") and res.bounds.low == res.rule
    for again in mj.Result.from_json(res.to_json()), mj.Result.from_json(tmp_path / "run"):
        assert again.bounds == res.bounds
    longer = mj.estimate(contracts.put(), 0, 100_000, checkpoint=tmp_path / "run")
    assert not longer.warnings and longer.bounds is None and repr(longer).startswith("value")


def test_the_bounds_of_a_single_draw_are_infinite_and_stored():
    res = mj.estimate(contracts.put(), 0, 1, method=mj.Guided())
    assert res.bounds.interval() == (-math.inf, math.inf)
    assert mj.Result.from_json(res.to_json()).bounds == res.bounds


def test_a_run_with_no_time_left_makes_them_when_asked():
    res = mj.estimate(contracts.put(), 0, 60, max_seconds=1e-6, method=mj.Guided())
    assert repr(res).startswith("value") and pickle.loads(pickle.dumps(res)) == res
    low, high = res.bounds.interval(0.999)
    assert low < TRUTH < high < low + 7 * res.rule.stderr and repr(res).startswith("bounds")


@pytest.mark.slow
def test_a_plain_result_makes_them_when_asked():
    res = mj.estimate(contracts.put(), 0, 60, method=mj.MUSE())
    assert pickle.loads(pickle.dumps(res)) == res
    low, high = res.bounds.interval(0.999)
    assert low < TRUTH < high < low + 0.01 and repr(res).startswith("bounds")


@pytest.mark.slow
def test_a_tables_bounds_meet():
    machine = zoo.ZOO["machine"]
    found = mj.bounds(machine.option(), 0, 2**14)
    np.testing.assert_allclose(found.interval(), machine.truth(), rtol=2e-5)
