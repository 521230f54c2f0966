"""A guide that meets another problem is refitted, wherever it meets it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean

import musejax as mj
from musejax._engine.current import current


def put(vol=0.2, strike=100.0, spot=100.0):
    return mj.bermudan(mj.GBM(spot, vol, 0.05), mj.Put(strike), np.arange(1, 51) / 50)


def truth(vol=0.2, strike=100.0, spot=100.0):
    return zoo.single("Put", spot, strike, 0.05, 0, vol, 50, 1).truth()


@functools.cache
def method():
    return mj.Guided(guide=mj.fit_guide(put(), 0))


@pytest.mark.parametrize(
    "terms", [{"vol": 0.4}, {"vol": 0.22}, {"strike": 110}, {"spot": 140}, {"spot": 103}], ids=str
)
def test_estimate_is_as_sharp_as_at_home(terms):
    res = mj.estimate(put(**terms), 0, 2**15, method=method())
    assert_agrees(res.value, res.stderr, truth(**terms), cap=0.0006)
    assert not res.warnings


@pytest.mark.slow
def test_sample_and_policy_refit_too():
    assert_mean(mj.sample(put(0.4), 0, 2**15, method=method()).values, truth(0.4), cap=0.0006)
    by_key = jax.jit(lambda key: mj.sample(put(0.4), key, 2**15, method=method()).values)
    assert_mean(by_key(1), truth(0.4), cap=0.0006)
    # At a vol of 0.2 the boundary is at about 84 there, and at 0.4 at about 66.
    stops = [mj.policy(put(vol), method().guide)(25, 75.0) for vol in (0.2, 0.4)]
    assert stops == [True, False]


@pytest.mark.slow
def test_a_traced_problem_is_refitted_where_it_needs_it():
    vols, own = [0.1, 0.2, 0.4], method()
    draws = jax.jit(jax.vmap(lambda vol: mj.sample(put(vol), 0, 2**15, method=own).values))
    for vol, values in zip(vols, draws(jnp.array(vols)), strict=True):
        assert_mean(values, truth(vol), cap=0.0006)


def game(terms):
    """Its call price at stage 2 is a number of its own."""
    vol, strike, coupon, call, early_call = terms
    return mj.Problem(
        1.0,
        lambda k, x, z: x * jnp.exp(vol * z),
        lambda k, x: strike - x,
        4,
        noise=mj.Normal(),
        cash=lambda k, x: coupon,
        cancel=lambda k, x: jnp.where(k == 2, early_call, call),
    )


TERMS = 0.2, 1.0, 0.01, 0.3, 0.2


@functools.cache
def game_guide():
    return mj.fit_guide(game(TERMS), 0)


@pytest.mark.slow
@given(st.integers(0, 4), st.sampled_from([0.5, 0.98, 1.02, 3]))
def test_a_change_to_any_clause_is_noticed(which, factor):
    changed = [x * factor if i == which else x for i, x in enumerate(TERMS)]
    assert game_guide().serves(current(game(TERMS), None)[0])
    assert not game_guide().serves(current(game(changed), None)[0])


def test_a_later_stage_and_a_nearby_spot_need_no_refit():
    guide = method().guide
    for problem in put(spot=103.0), put().given(20, 60.0):
        assert guide.serves(current(problem, None)[0])
    assert not guide.serves(current(put(spot=140.0), None)[0])


@pytest.mark.slow
def test_a_refit_keeps_the_drifts_that_reach_rare_rewards():
    far = mj.Guided(guide=mj.fit_guide(put(spot=250.0), 0))
    values = mj.sample(put(spot=255.0), 0, 2**16, method=far).values
    assert_mean(values, exact := truth(spot=255.0), cap=exact / 20)
