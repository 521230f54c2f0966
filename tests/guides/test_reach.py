"""A mean that rests on rare paths is reached by drifts, or refused."""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver_jobs import precision
from reference import assert_agrees

import musejax as mj
from musejax._engine.current import current
from musejax._guides import reach

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:vol .* means")


def call(t, spots, memory):
    return jnp.where(t == 25, jnp.maximum(spots[-1] - 100, 0), 0)


def note(vol):
    return mj.contract(mj.GBM(100, vol), [25], pays=call)


def black(vol):
    return 100 * (2 * NormalDist().cdf(5 * vol / 2) - 1)


def is_far(problem):
    try:
        return bool(reach.search(current(problem, None)[0], 1e5))
    except reach.Unreached:
        return True


@pytest.mark.parametrize("vol", [0.8, 2, 4, 20])
def test_plain_muse_refuses_a_mean_out_of_its_reach(vol):
    with pytest.raises(ValueError, match="standard deviations out"):
        mj.estimate(note(vol), 0, 1000, method=mj.MUSE())


def test_so_does_a_price_under_jit():
    problem = note(1)
    with pytest.raises(ValueError, match="standard deviations out"):
        jax.jit(lambda key: mj.price(problem, key, 64, method=mj.MUSE()))(0)


@pytest.mark.parametrize("vol", [0, 0.2, 0.5])
def test_a_mean_within_reach_is_not_refused(vol):
    assert not is_far(note(vol))


@pytest.mark.parametrize("vol", [2, 4, 20])
def test_a_mean_beyond_the_floats_is_refused(vol):
    if jnp.result_type(float) == np.float64:
        vol = max(vol, 10)
    with pytest.raises(ValueError, match="overflow"):
        mj.estimate(note(vol), 0, 1000)


@slow
@pytest.mark.parametrize("vol", [0.8, 1.2, 1.4])
def test_drifts_reach_the_mean_of_a_wild_call(vol):
    option = mj.bermudan(mj.GBM(100, vol), mj.Call(100), np.arange(1, 11) * 2.5)
    for problem in note(vol), option:
        res = mj.estimate(problem, 0, 20_000)
        assert_agrees(res.value, res.stderr, black(vol), cap=0.6)


@slow
@pytest.mark.parametrize(("vol", "gain"), [(2, 0.1), (3, -0.1)])
def test_a_problem_of_ones_own_is_reached(vol, gain):
    def reward(k, x):
        return jnp.exp(x + (gain - vol**2 / 2) * k)

    problem = mj.Problem(0.0, lambda k, x, z: x - vol * z, reward, 4, noise=mj.Normal())
    res = mj.estimate(problem, 0, 400_000)
    assert_agrees(res.value, res.stderr, np.exp(max(gain, 4 * gain)), cap=0.01)


@slow
@pytest.mark.parametrize("vol", [2, 3])
def test_float64_reaches_further(vol):
    with precision(x64=True):
        res = mj.estimate(note(vol), 0, 20_000)
    assert_agrees(res.value, res.stderr, black(vol), cap=1.5)


@slow
def test_a_mean_that_no_drift_leads_to_is_refused():
    with pytest.raises(ValueError, match="no drift reaches"):
        mj.estimate(note([0.2, 1.2]), 0, 1000)


@slow
@pytest.mark.parametrize(
    ("model", "payoff", "far"),
    [
        (mj.GBM(100, 0.2), mj.Call(700), False),
        (mj.GBM(100, 2.5), mj.Put(100), False),
        (mj.GBM(100, 2.5), lambda s: jnp.clip(s[0] - 100, 0, 50), False),
        (mj.GBM(100, 2.5), lambda s: 1000 + s[0], True),
        (mj.GBM([100, 100], [0.2, 2.0]), lambda s: jnp.maximum(s[1] - s[0], 0), True),
        (mj.GBM([100, 100], [0.2, 2.0]), lambda s: jnp.maximum(s[0] - s[1], 0), False),
        (mj.GBM(100, [0.2] * 19 + [2.5], corr=0.3), mj.BasketCall(100), True),
        (mj.Merton(100, 0.2, intensity=0.1, jump_mean=2.5, jump_vol=1.0), mj.Call(100), True),
        (mj.Merton(100, 0.2, intensity=0.1, jump_mean=-2.5, jump_vol=1.0), mj.Call(100), False),
    ],
)
def test_only_a_payoff_that_grows_with_a_wild_spot_is_far(model, payoff, far):
    assert is_far(mj.bermudan(model, payoff, [0.01, 5])) == far


@slow
def test_an_ordinary_guided_price_makes_no_search(monkeypatch):
    monkeypatch.setattr(reach, "search", None)
    option = mj.bermudan(mj.GBM(100, 0.2, 0.05), mj.Put(100), [1, 2, 3])
    assert mj.estimate(option, 0, 10_000).value == pytest.approx(8.19, abs=0.02)


@slow
def test_each_row_of_a_wild_chain_drifts():
    option = mj.bermudan(mj.GBM(100, 1.2), mj.Call(100), np.arange(1, 11) * 2.5)
    table = mj.chain(option, 0, 20_000, strikes=[90, 100])
    assert_agrees(table.value[1], table.stderr[1], black(1.2), cap=0.6)
