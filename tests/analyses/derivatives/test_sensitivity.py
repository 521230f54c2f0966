"""Slopes of any problem's value, against differences of independent references."""

import diffusions
import jax.numpy as jnp
import numpy as np
import pytest
from finance_reference import slope
from reference import assert_agrees
from scipy import stats

import musejax as mj

slow = pytest.mark.slow


def check(found, path, truth, cap):
    value, stderr, bias = (path(x) for x in (found.value, found.stderr, found.remaining_bias))
    assert_agrees(value, stderr, truth, cap=cap, truth_stderr=bias / 4)
    assert bias < 0.01 * abs(truth) + 4 * stderr


@slow
def test_a_jump_in_the_reward_is_seen_and_the_result_is_like_its_inputs():
    """The chance that one of ten normals passes a level. No path has any slope in that."""

    def make(p):
        def reward(k, x):
            return p["pays"][0] * (x > p["level"]) + p["pays"][1]

        return mj.Problem(0.0, lambda k, x, z: z, reward, 10, noise=mj.Normal())

    found = mj.sensitivity(make, {"level": 2, "pays": np.array([3.0, 0.0])}, 0, 2**16)
    missed = stats.norm.cdf(2)
    check(found, lambda x: x["level"], -30 * missed**9 * stats.norm.pdf(2), cap=0.015)
    check(found, lambda x: x["pays"][0], 1 - missed**10, cap=0.001)
    assert found.value["pays"][1] == pytest.approx(1, abs=1e-3)
    assert found.stderr["pays"].shape == (2,)
    assert found.bias["level"].startswith("biased") and "pays[1]" in repr(found)


@slow
@pytest.mark.parametrize(
    ("rate", "slopes"), [(0.05, [0.636831, 37.524, 53.2325]), (1e-9, [0.539828, 39.6953, 46.0172])]
)
def test_each_entry_of_an_array_has_a_step_of_its_own(rate, slopes):
    """The call is as good as European, so the slopes are Black and Scholes's."""

    def call(inputs):
        return mj.bermudan(mj.GBM(*inputs), mj.Call(100), [0.5, 1])

    found = mj.sensitivity(call, np.array([100, 0.2, rate]), 0, 20_000)
    assert (np.abs(found.value - slopes) < 4 * found.stderr + found.remaining_bias + 1e-4).all()
    assert (found.stderr + found.remaining_bias < 0.01 * np.array(slopes)).all()


@slow
def test_an_option_that_is_exercised_today_has_its_payoffs_slope():
    def put(spot):
        return mj.bermudan(mj.GBM(spot, 0.2, 0.06), mj.Put(40), [0, 1])

    today = mj.sensitivity(put, 25.0, 0, 2**15, method=mj.MUSE())
    assert (today.value, today.stderr) == pytest.approx((-1, 0))


@slow
def test_an_input_at_the_edge_of_its_range_moves_one_way():
    def make(p):
        noise = mj.Discrete([1 - p, p])
        return mj.Problem(0, lambda k, x, win: win, lambda k, x: x, 3, noise=noise)

    assert mj.sensitivity(make, 1.0, 0, 4096).value == pytest.approx(0, abs=1e-3)
    assert mj.sensitivity(make, 0.5, 0, 4096).value == pytest.approx(0.75, rel=1e-3)


@slow
def test_a_kink_in_the_value_is_named_and_its_bias_spans_both_sides():
    def make(level):
        return mj.Problem(
            0.0, lambda k, x, z: z, lambda k, x: x + abs(level - 1), 1, noise=mj.Normal()
        )

    found = mj.sensitivity(make, 1.0, 0, 4096)
    assert "kink" in found.warnings[0] and 1 <= found.remaining_bias < 2 and abs(found.value) < 0.01


@slow
def test_an_input_that_moves_a_tables_states():
    def make(prize):
        noise = mj.Discrete([0.5, 0.5])
        return mj.Problem(0.0, lambda k, x, win: prize * win, lambda k, x: x, 3, noise=noise)

    found = mj.sensitivity(make, 2.0, 0, 4096)
    assert found.value == pytest.approx(7 / 8, abs=1e-4) and found.stderr < 1e-4


@slow
def test_hestons_own_parameters():
    law = {"v0": 0.05, "kappa": 2.0, "theta": 0.04, "xi": 0.4, "rho": -0.6}

    def make(moved):
        return mj.bermudan(mj.Heston(100, rate=0.03, **law | moved), mj.Put(100), [0.25])

    found = mj.sensitivity(make, {name: law[name] for name in ("xi", "rho")}, 0, 20_000)
    for name in found.value:
        truth = slope(
            lambda x, name=name: diffusions.heston_put(100, 100, 0.03, 0, 0.25, **law | {name: x}),
            law[name],
            1e-3,
        )
        value, stderr, bias = (x[name] for x in (found.value, found.stderr, found.remaining_bias))
        assert abs(value - truth) < 4 * stderr + bias < 0.1


@slow
def test_a_nested_expectation():
    def make(shift):
        def outer(k, x, mean):
            return jnp.where(k == 2, x, jnp.sin(mean + shift))

        return mj.Nested(0.0, lambda k, x, z: x + z, outer, 2, noise=mj.Normal())

    check(mj.sensitivity(make, 0.5, 0, 2**18), float, np.cos(0.5) * np.exp(-0.5), cap=0.003)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"make": 3}, TypeError, "make is 3"),
        ({"make": lambda p: p}, TypeError, "make returns"),
        ({"at": {}}, ValueError, "at is"),
        ({"at": "spot"}, TypeError, "at must be real numbers"),
        ({"at": np.nan}, ValueError, "at contains NaN"),
        ({"step": -1.0}, ValueError, "step is"),
        ({"step": {"spot": 1.0}}, ValueError, "step is"),
        ({"n": 0}, ValueError, "n is 0"),
    ],
)
def test_bad_input_is_refused(arguments, error, words):
    usual = {"make": lambda spot: mj.bermudan(mj.GBM(spot, 0.2), mj.Put(1), [1]), "at": 1.0}
    with pytest.raises(error, match=words):
        mj.sensitivity(**usual | {"key": 0, "n": 100} | arguments)
