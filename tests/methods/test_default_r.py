"""Plain MUSE takes an r whose variance is finite, unless it is given one."""

import jax
import numpy as np
import pytest
from reference import assert_agrees, iid, iid_value

import musejax as mj
from musejax._methods.schedule import tail_index


@pytest.mark.parametrize("stages", [2, 3, 4, 6, 10])
def test_the_default_follows_the_stages_that_are_left(stages):
    for problem in iid(stages), iid(50).given(50 - stages, 0.0):
        r = mj.MUSE().with_defaults(problem).r
        assert r == mj.finite_variance_r(stages)[0] and tail_index(np.full(stages - 1, r)) > 2


def test_the_last_stages_of_a_long_problem_are_drawn_in_full_blocks():
    res = mj.estimate(iid(50).given(47, 0.0), 0, 200_000, method=mj.MUSE())
    assert_agrees(res.value, res.stderr, iid_value(3), cap=0.006)
    assert sum(device.blocks for device in res.devices) < 100


def test_sample_and_estimate_take_it():
    safe = mj.MUSE(r=0.575)
    res = mj.estimate(iid(3), 0, 200_000, method=mj.MUSE())
    assert res == mj.estimate(iid(3), 0, 200_000, method=safe) and res.method == "MUSE(r=0.575)"
    assert_agrees(res.value, res.stderr, iid_value(3), cap=0.006)
    draws = mj.sample(iid(3), 0, 4096).values
    assert (draws == mj.sample(iid(3), 0, 4096, method=safe).values).all()


@pytest.mark.slow
def test_a_traced_start_takes_the_same():
    def levels(k):
        return mj.sample(iid(5).given(k, 0.0), 0, 4096).levels

    assert (jax.jit(levels)(2) == levels(2)).all()


@pytest.mark.slow
def test_five_stages_are_right_and_carry_no_warning_of_an_infinite_variance():
    res = mj.estimate(iid(5), 0, 100_000, method=mj.MUSE())
    assert_agrees(res.value, res.stderr, iid_value(5), cap=0.025)
    assert not any("infinite" in warning for warning in res.warnings)


def test_a_cap_keeps_the_papers_r():
    assert mj.MUSE(max_level=3).name == "MUSE(r=0.6, max_level=3)"


@pytest.mark.parametrize("method", [None, mj.MUSE()])
@pytest.mark.parametrize("first", [mj.MUSE(r=0.6), mj.MUSE()])
def test_a_stored_run_of_either_default_keeps_its_r(first, method, tmp_path):
    mj.estimate(iid(3), 0, 1000, method=first, checkpoint=tmp_path / "run")
    longer = mj.estimate(iid(3), 0, 2000, method=method, checkpoint=tmp_path / "run")
    assert longer == mj.estimate(iid(3), 0, 2000, method=first)


def test_runs_of_the_two_defaults_merge():
    automatic = mj.estimate(iid(3), 0, 10**5, method=mj.MUSE())
    merged = automatic.merge(mj.estimate(iid(3), 1, 10**5, method=mj.MUSE(r=0.6)))
    assert merged.method == "MUSE(r=0.575) and MUSE(r=0.6)"
    assert_agrees(merged.value, merged.stderr, iid_value(3), cap=0.008)


def test_too_deep_a_nested_problem_is_sent_to_no_method_that_refuses_it():
    nested = mj.Nested(0.0, lambda k, x, z: z, lambda k, x, mean: x + mean, 12, noise=mj.Normal())
    with pytest.raises(ValueError, match="nest less deeply") as caught:
        mj.estimate(nested, 0, 1000)
    assert "Guided" not in str(caught.value)
