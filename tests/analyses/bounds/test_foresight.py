"""Problems with actions have two valid sides, however many states their actions lead to."""

import math

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from reference import assert_mean
from scipy import stats

import musejax as mj
from musejax._analyses.bounds.boxes import Layout
from musejax._analyses.bounds.cells import Boxes, Cells
from musejax._analyses.bounds.partition import partition
from musejax._engine.random import key_words
from musejax._guides.training import start_states

pytestmark = pytest.mark.slow

FOUR_ERRORS = 0.99994
STATES, ACTIONS, STAGES = 6, 3, 4


def crowded(patch, corners):
    """Small problems then go the way of large ones."""
    patch.setattr("musejax._analyses.bounds.foresight._MOST_STATES", 1)
    patch.setattr("musejax._analyses.bounds.foresight._CORNERS", corners)


def spoiled(guide, by, seed=0):
    """All its values and controls are off by random amounts of about this size."""
    old = np.asarray(guide.values.coefficients)
    new = old + by * np.random.default_rng(seed).normal(size=old.shape).astype(old.dtype)
    return mj.Guided(guide=guide._replace(values=guide.values._replace(coefficients=new)))


def _entry(table, k, x, a):
    return jnp.asarray(table)[x, a]


def _led(table, k, x, a, outcome):
    return jnp.asarray(table)[x, a, outcome]


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 4, 16]), st.sampled_from([0, 0.05, 2]))
def test_random_decision_processes_against_backward_induction(seed, corners, error):
    random = np.random.default_rng(seed)
    chances = random.dirichlet(np.ones(2), (STATES, ACTIONS))
    leads = random.integers(STATES, size=chances.shape, dtype=np.int32)
    paid = random.normal(size=(STATES, ACTIONS))
    allowed = (random.random(paid.shape) < 0.7) | (np.arange(ACTIONS) == 0)
    going_on = np.zeros(paid.shape)
    for _ in range(STAGES):
        values = np.where(allowed, paid + going_on, -np.inf).max(axis=1)
        going_on = (chances * values[leads]).sum(axis=2)
    truth = going_on[0, 0]

    problem = mj.Control(
        0,
        Partial(_led, leads),
        Partial(_entry, paid),
        STAGES,
        actions=ACTIONS,
        allowed=Partial(_entry, allowed),
        noise=mj.Discrete(Partial(_entry, chances)),
    )
    method = spoiled(mj.fit_guide(problem, seed), error, seed)
    with pytest.MonkeyPatch.context() as patch:
        if corners:
            crowded(patch, corners)
        low, high = mj.bounds(problem, seed, 4096, method=method).interval(FOUR_ERRORS)
    assert low - 1e-5 < truth < high + 1e-5 < math.inf
    if not error and corners != 4:  # Each state is listed, or has a cell of its own.
        assert high - low < 1e-4


def test_a_store_with_any_rates_has_a_narrow_bracket():
    store = families.store(10, 2, 3, 0.85, 0.3, 0.02, 20)
    truth = store.truth()
    found = mj.bounds(store.option(), 0, 10_000)
    low, high = found.interval(FOUR_ERRORS)
    assert low - store.slack < truth < high < low + 0.005 * truth
    assert found.complete and not found.warnings


def test_costs_that_see_the_step_with_no_last_stage(monkeypatch):
    """An inventory whose demand is continuous. The reference is value iteration on a fine grid."""
    top, discount = 4.0, 0.7

    def cost(k, stock, order, left, z):
        return 1.5 * (order > 0) + 0.3 * left + 4 * jnp.maximum(jnp.exp(z / 2) - stock - order, 0)

    problem = mj.Control(
        0.0,
        lambda k, stock, order, z: jnp.maximum(stock + order - jnp.exp(z / 2), 0),
        cost,
        None,
        actions=4,
        allowed=lambda k, stock, order: stock + order <= top,
        noise=mj.Normal(),
        discount=discount,
        minimize=True,
        decide_at_start=True,
    )
    stock = np.linspace(0, top, 801)
    asked = np.exp(stats.norm.ppf((np.arange(4000) + 0.5) / 4000) / 2)
    left = np.maximum(stock[:, None] - asked, 0)
    stage = (0.3 * left + 4 * np.maximum(asked - stock[:, None], 0)).mean(axis=1)
    value = np.zeros(stock.size)
    for _ in range(40):
        stocked = stage + discount * np.interp(left, stock, value).mean(axis=1)
        ordered = [
            np.interp(stock + a, stock, stocked, right=np.inf) + 1.5 * (a > 0) for a in range(4)
        ]
        value = np.min(ordered, axis=0)

    crowded(monkeypatch, 64)
    guide = mj.fit_guide(problem, 0)
    found = mj.bounds(problem, 0, 10_000, method=mj.Guided(guide=guide))
    low, high = found.interval(FOUR_ERRORS)
    assert low < value[0] < high + 1e-3 < low + 0.02 * value[0] and not found.warnings
    low, high = mj.bounds(problem, 0, 10_000, method=spoiled(guide, 0.3)).interval(FOUR_ERRORS)
    assert -math.inf < low < value[0] < high


def test_a_reward_that_no_guide_finds_is_inside_the_bracket():
    """One sequence of 20 actions pays 1, and any other pays about nothing."""
    secret = 0b10110011100011110010

    def step(k, x, a, key):
        return 2 * x + a

    def reward(k, x, a):
        return 1.0 * ((k == 20) & (2 * x + a == secret)) - 1e-6 * a

    found = mj.bounds(mj.Control(0, step, reward, 20, actions=2), 0, 1000)
    assert 1 - 1e-4 < found.interval(FOUR_ERRORS)[1] < 1.1


def test_many_arms_have_a_loose_side_that_says_so(monkeypatch):
    crowded(monkeypatch, 16)
    bandit = families.bandit([(1, 1)] * 3, 8)
    found = mj.bounds(bandit.option(), 0, 10_000)
    low, high = found.interval(FOUR_ERRORS)
    # No arm's chance at the k-th pull can be over k / (k + 1).
    assert low < bandit.truth() < high < sum(k / (k + 1) for k in range(1, 9)) + 0.05
    assert found.complete and "valid but loose" in found.warnings[0]


def test_a_side_with_no_finite_bound_is_open_and_says_why(monkeypatch):
    def step(k, x, a, key):
        return x / 2 + a + jax.lax.digamma(1.5 + x)

    crowded(monkeypatch, 2)
    problem = mj.Control(0.0, step, lambda k, x, a: x - a, 4, actions=2, minimize=True)
    found = mj.bounds(problem, 0, 1000)
    assert found.low.value == -math.inf and math.isfinite(found.high.value)
    assert not found.complete and "one side is open" in found.warnings[0]


def test_a_cells_charge_has_mean_zero_where_the_noise_moves_a_kink():
    """Boxes are halved at kinks. Halves that had seen the step's noise would be charged wrongly."""
    problem = mj.Control(
        3.0,
        lambda k, x, a, z: jnp.clip(x + 2 * a - 1.5 - 0.7 * z, 0, 6),
        lambda k, x, a: 2 * jnp.minimum(x, 1.5) - 0.3 * x - a,
        6,
        actions=2,
        noise=mj.Normal(),
    )
    n, stock, key = 10_000, 2.25, np.asarray(key_words(0))
    cells = Cells(problem, mj.fit_guide(problem, 0), Layout.of(problem), 8, 4096)
    path, ones = np.arange(n), np.ones((1, n))
    boxes = Boxes(path, start_states(problem, n), None, None, None)
    whole = partition(path, 0 * ones, 6 * ones, np.zeros(n), np.array([False]), 8)
    cell, x, step = cells._steps(2, key, boxes, whole)
    _, charge = cells._charges(2, key, x, whole.path[cell], step)
    (low,), (high,) = step.low, step.high
    holds = (x.action == 0) & (low <= stock) & (stock < high)
    charged = charge.middle + charge.slopes[0] * (2 * stock - low - high) / (high - low)
    assert holds.sum() == n
    assert_mean(charged[holds], 0, cap=0.02)
