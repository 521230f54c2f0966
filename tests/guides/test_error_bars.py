"""Ordinary contracts: the right value, an error bar near the rule's own, and no warning."""

import math

import contracts
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from driver_jobs import precision
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, iid, iid_value
from scipy.stats import norm

import musejax as mj
from musejax._engine import audits
from musejax._estimator.drift import Trail
from musejax._guides.advising import _rival
from musejax._guides.exploration import DISTANCES, mixture_of
from musejax._guides.pilot import best_mixture

# By convolution on a log-price grid, good to about 1e-6 of the value; and a cap on the error.
KNOWN = {
    "put, far": (0.0051399, 0.02 * 0.0051399),
    "put, out": (0.0369831, 1e-4),
    "call, zero rate": (7.965567, 3e-4),
    "call, low dividend": (10.942792, 3e-4),
    "put, zero rate": (21.185929, 3e-4),
    "call, cash on a date": (123.4979, 0.005),
}


def assert_sound(res, truth, cap):
    assert_agrees(res.value, res.stderr, truth, cap=cap, truth_stderr=5e-7 * truth)
    assert res.stderr < 3 * res.rule.stderr and not res.warnings


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.slow
def test_contracts_whose_audits_are_hard(name):
    assert_sound(mj.estimate(zoo.ZOO[name].option(), 4, 100_000), *KNOWN[name])


@pytest.mark.parametrize("name", KNOWN)
def test_the_zoos_references_agree_with_known_values(name):
    assert zoo.ZOO[name].truth() == pytest.approx(KNOWN[name][0], rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3090, 3100, 3230, 3270, 3280, 3390])
def test_generated_contracts(seed):
    """These are the first puts and calls with 50 dates from 3000 on, and so compile nothing."""
    contract = zoo.random_contract(seed)[1]
    truth = contract.truth()
    assert_sound(mj.estimate(contract.option(), 0, 100_000), truth, cap=0.01 * truth)


@pytest.mark.slow
def test_a_tie_that_no_floor_proves():
    """At a zero rate, a put deep in the money is worth the same now and later."""
    put = zoo.ZOO["put, zero rate"].option()
    bare = mj.Problem(put.init, put.step, put.reward, put.horizon, noise=put.noise)
    res = mj.estimate(bare, 0, 100_000)
    assert_sound(res, *KNOWN["put, zero rate"])
    assert res.audits > 100


@pytest.mark.slow
def test_a_floor_of_ones_own_removes_every_audit():
    """A martingale is worth going on, so with a bonus at the end nothing stops."""
    walk = mj.Problem(
        0.0,
        lambda k, x, z: x + z,
        lambda k, x: x + (k == 5) * jnp.abs(x),
        5,
        noise=mj.Normal(),
        min_continuation=lambda k, x: x,
    )
    res = mj.estimate(walk, 0, 100_000)
    assert_sound(res, math.sqrt(10 / math.pi), cap=0.0003)
    assert res.audits == 0 and res.nodes == 5 * res.n


@pytest.mark.slow
def test_a_users_rule_is_valued_even_where_a_floor_shows_it_wrong():
    method = mj.Guided(continuation=lambda k, x: 0.0)  # It exercises as soon as that pays.
    res = mj.estimate(contracts.call(), 0, 100_000, method=method)
    assert res.rule.value < res.value - 3
    assert_agrees(res.value, res.stderr, contracts.EXACT["call"].value, cap=0.002)


@pytest.mark.slow
def test_the_error_bar_includes_rounding_where_controls_leave_nothing_else():
    call = zoo.single("Call", 171.3, 100.1, 0.03, 0, 0.1, 50, 0.02)
    with precision(x64=False):
        res = mj.estimate(call.option(), 0, 100_000)
        with pytest.raises(ValueError, match="tol=1e-06 is below .* JAX_ENABLE_X64"):
            mj.estimate(call.option(), 0, tol=1e-6)
    assert_agrees(res.value, res.stderr, 171.3 - 100.1 * math.exp(-0.03 * 0.02), cap=3e-5)
    assert res.stderr > 10 * res._tally.moments.stderr and mj.Result.from_json(res.to_json()) == res


@pytest.mark.slow
def test_a_flag_that_forbids_stopping_is_not_taken_for_rounding():
    def step(k, x, z):
        return z, x[1]

    problem = mj.Problem(
        (0.0, 1.0), step, lambda k, x: jnp.where(x[1] == 1, x[0], -1e9), 3, noise=mj.Normal()
    )
    res = mj.estimate(problem, 0, 100_000, method=mj.Guided())
    assert_agrees(res.value, res.stderr, iid_value(3), cap=0.0003)


@pytest.mark.slow
def test_a_value_that_rests_on_one_path_in_a_hundred_million():
    option = zoo.geometric("Put", 5, 330, 0.03, 0, 0.3, 3, 3)
    res, truth = mj.estimate(option.option(), 0, 100_000, method=mj.Guided()), option.truth()
    assert truth < 1e-6
    assert_sound(res, truth, cap=0.02 * truth)


def test_an_actions_twin_does_not_hide_its_rival():
    """Actions 0 and 2 do the same, so the choice is between them and action 1."""
    problem = mj.Control(0.0, lambda k, x, a, z: z, lambda k, x, a: x, 4, actions=3)
    worths = jnp.array([[0.0, 0.0], [-1.0, 1.0], [0.0, 0.0]])
    rival, _ = _rival(problem._node, worths, jnp.array([0, 1]))
    assert rival.tolist() == [1, 0]


@given(st.integers(0, 2**32 - 1), st.integers(1, 400))
def test_a_mixtures_weights_undo_its_drifts(seed, steps):
    random = np.random.default_rng(seed)
    mixture = mixture_of(
        400, random.random(DISTANCES.size) * (np.abs(DISTANCES) < 7) + (DISTANCES == 0)
    )
    along = np.linspace(-16, 16, 3201) * math.sqrt(steps)
    drifted = mixture.shares @ norm.pdf(along, mixture.drifts[:, None] * steps, math.sqrt(steps))
    weight = np.asarray(mixture.weight(Trail(along, steps)))
    np.testing.assert_allclose(weight * drifted, norm.pdf(along, 0, math.sqrt(steps)), 1e-4, 1e-30)
    picked = mixture.pick(jnp.arange(2**16, dtype=jnp.uint32) << 16, True)
    shares = [np.isclose(picked, drift, atol=1e-6).mean() for drift in mixture.drifts]
    assert np.array_equal(shares, mixture.shares)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.1, 3.0]), st.floats(0, 0.01))
def test_one_large_draw_does_not_decide_on_the_controls(seed, residual, outlier):
    """One step, paid beyond three deviations. Controls leave an error in proportion to that."""
    random, trial = np.random.default_rng(seed), mixture_of(1, np.abs(DISTANCES) < 7)
    along = random.choice(trial.drifts, 8192, p=trial.shares) + random.normal(size=8192)
    reward = np.maximum(along - 3, 0)
    value = norm.pdf(3) - 3 * norm.sf(3) + residual * reward * random.normal(size=8192)
    value[np.abs(along).argmin()] += outlier  # up to about all the variance without controls
    mixture, _ = best_mixture(trial, Trail(along, np.ones(8192)), value, reward)
    assert mixture.shares[0] < 1 and mixture.controlled == (residual < 1)


@pytest.mark.slow
def test_drifts_that_break_a_users_step_are_not_used():
    def step(k, x, z):
        return jnp.where(jnp.abs(z) < 7, z, jnp.nan)

    problem = mj.Problem(0.0, step, lambda k, x: x, 2, noise=mj.Normal())
    res = mj.estimate(problem, 0, 100_000, method=mj.Guided())
    assert_agrees(res.value, res.stderr, norm.pdf(0), cap=1e-6)


@pytest.mark.slow
def test_a_full_stack_of_audits_is_a_loud_error(monkeypatch):
    monkeypatch.setattr(audits, "DEEPEST", 2)
    with pytest.raises(OverflowError, match="nested deeper"):
        mj.estimate(iid(9, keyed=True), 0, 10**6, method=mj.Guided(tile=512))
