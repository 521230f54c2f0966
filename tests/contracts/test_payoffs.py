"""Payoffs, plain and path-dependent, and the factors they offer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from finance_reference import TODAY, days, draws, normal_nodes, simulate, stop_optimally, tree
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_mean
from scipy.stats import gmean

import musejax as mj

LEVELS = {"Basket": np.mean, "Geometric": gmean, "Max": np.max, "Min": np.min}
ONE = mj.GBM(100, 0.3, 0.08)


@given(st.lists(st.floats(1, 200), min_size=1, max_size=6), st.floats(0, 200))
def test_payoffs_are_their_formulas(spots, strike):
    for name, level in LEVELS.items():
        gain = level(spots) - strike
        assert getattr(mj, name + "Call")(strike)(spots) == pytest.approx(max(gain, 0), abs=1e-9)
        assert getattr(mj, name + "Put")(strike)(spots) == pytest.approx(max(-gain, 0), abs=1e-9)
    assert mj.Call(strike)(spots[0]) - mj.Put(strike)(spots[0]) == spots[0] - strike


def test_weights_are_used_as_given():
    assert mj.BasketCall(5, weights=[1, -2])([100, 40]) == 15
    assert mj.GeometricCall(0, weights=[1, 0.5])([3, 16]) == pytest.approx(12)


def test_a_ruined_asset_makes_the_geometric_mean_zero_with_a_finite_gradient():
    value, slope = jax.value_and_grad(mj.GeometricPut(100))(jnp.array([0.0, 50.0]))
    assert value == 100 and np.isfinite(slope).all()


def test_order_statistics_follow_distinct_assets_through_ties():
    spots = jnp.array([5.0, 7, 7, 1, 3, 7])
    np.testing.assert_array_equal(mj.MaxCall(1).factors(spots), [7, 7, 7, 5, 3, 1])
    np.testing.assert_array_equal(mj.MinPut(1).factors(spots), [1, 3, 5, 7, 7, 7])
    np.testing.assert_array_equal(jax.jacrev(mj.MaxCall(1).factors)(jnp.ones(6)), np.eye(6))


def test_basket_factors_have_a_gradient_at_equal_spots():
    assert np.isfinite(jax.jacrev(mj.BasketPut(1).factors)(jnp.ones(4))).all()


class Straddle(mj.Payoff):
    strike: float
    nonnegative = True

    def __call__(self, spots):
        return abs(spots[0] - self.strike)


class WithFactors:
    def __call__(self, spots):
        return spots.at[0].add(1).sum()

    def factors(self, spots):
        return [spots.sum()]


def test_own_payoffs():
    bare = mj.bermudan(ONE, lambda spots: jnp.maximum(110 - spots, 0), [0, 1])
    assert (bare.immediate(), bare.factors, bare.min_reward) == (10, None, None)
    assert bare.reward(1, bare.init).shape == ()
    subclass = mj.bermudan(ONE, Straddle(90), [0, 1])
    assert (subclass.immediate(), subclass.min_reward) == (10, 0)
    plain = mj.bermudan(ONE, WithFactors(), [0, 1])
    assert (plain.immediate(), plain.factors(1, plain.init)) == (101, 100)


def test_a_model_adds_its_factors_to_a_bare_payoff():
    heston = mj.Heston(100, v0=0.25, kappa=1, theta=0.04, xi=0.3, rho=0)
    option = mj.bermudan(heston, lambda spots: spots[0], [1])
    np.testing.assert_array_equal(option.factors(1, option.init), [100, 0.25])


class Drawdown(mj.PathPayoff):
    def first(self, spots):
        return {"peak": spots.mean()}

    def update(self, spots, memory, n):
        return {"peak": jnp.maximum(memory["peak"], spots.mean())}

    def __call__(self, spots, memory):
        return memory["peak"] - spots.mean()


PATH_PAYOFFS = {
    "asian_put": (mj.AsianPut(105), lambda path: 105 - path.mean(0)),
    "asian_call": (mj.AsianCall(95), lambda path: path.mean(0) - 95),
    "floating_asian_put": (mj.AsianPut(None), lambda path: path.mean(0) - path[-1]),
    "floating_asian_call": (mj.AsianCall(None), lambda path: path[-1] - path.mean(0)),
    "lookback_put": (mj.LookbackPut(105), lambda path: 105 - path.min(0)),
    "lookback_call": (mj.LookbackCall(95), lambda path: path.max(0) - 95),
    "floating_lookback_put": (mj.LookbackPut(None), lambda path: path.max(0) - path[-1]),
    "floating_lookback_call": (mj.LookbackCall(None), lambda path: path[-1] - path.min(0)),
    "own": (Drawdown(), lambda path: path.max(0) - path[-1]),
}


@pytest.mark.parametrize("name", PATH_PAYOFFS)
def test_path_payoffs_see_the_past_today_and_each_date(name):
    payoff, gain = PATH_PAYOFFS[name]
    model = mj.GBM([90, 114], 0.3)
    for offsets, past, before in [
        ((100, 200, 300), None, []),
        ((0, 100, 200, 300), None, [102]),
        ((-20, -10, 0, 100, 200, 300), [[80, 100], [110, 112]], [90, 111, 102]),
    ]:
        option = mj.bermudan(model, payoff, days(*offsets), today=TODAY, past=past)
        (spots, _), rewards = simulate(option, 50)
        path = np.vstack([np.outer(before, np.ones(50)), spots.mean(-1).T])
        paid = [np.maximum(gain(path[: len(before) + k]), 0) for k in (1, 2, 3)]
        np.testing.assert_allclose(rewards.T, paid, atol=1e-4)
        today = pytest.approx(max(gain(np.array(before)), 0)) if before else None
        assert option.immediate() == today


def path_case(name, stages):
    payoff, gain = PATH_PAYOFFS[name]
    z, weights = normal_nodes(141)
    spots = tree(100, lambda k, s, z: s * np.exp(0.035 * 0.5 + 0.3 * np.sqrt(0.5) * z), z, stages)
    rewards = []
    for k in range(1, stages + 1):
        path = np.stack(np.broadcast_arrays(*[s.T for s in spots[:k]]))
        rewards.append(np.exp(-0.04 * k) * np.maximum(gain(path).T, 0))
    return mj.bermudan(ONE, payoff, [0.5, 1, 1.5][:stages]), stop_optimally(rewards, weights)


def test_an_asian_put_agrees_with_quadrature():
    option, truth = path_case("asian_put", 2)
    assert_mean(draws(option, 500_000), truth, cap=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["floating_asian_call", "lookback_put", "own"])
def test_path_payoffs_agree_with_quadrature(name):
    option, truth = path_case(name, 3)
    assert_mean(draws(option, 2_000_000), truth, cap=0.07)
