"""Each baseline's bias, shown on values that are known exactly."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from contracts import EXACT, max_call, put
from reference import assert_agrees, assert_mean, iid, iid_value
from scipy.integrate import quad
from scipy.stats import norm, sem

import musejax as mj
from musejax.baselines import (
    BroadieGlasserman,
    LongstaffSchwartz,
    PathMaximum,
    TsitsiklisVanRoy,
    tree_bounds,
)

IID = iid(4)
TWO_STAGES = IID.given(2, 0.0)
B = 5
MAX_CALL = EXACT["max_call_2_100"].value


def assert_biased(result, truth, side):
    assert f"biased {side}" in result.bias and f"biased {side}" in repr(result)
    assert (result.value - truth) * {"high": 1, "low": -1}[side] > 4 * result.stderr > 0


def test_path_maximum_is_the_expected_maximum():
    result = mj.estimate(IID, 0, 200_000, method=PathMaximum())
    maximum = quad(lambda x: 4 * x * norm.pdf(x) * norm.cdf(x) ** 3, -9, 9)[0]
    assert_agrees(result.value, result.stderr, maximum, cap=0.002)
    assert_biased(result, iid_value(4), "high")
    assert result.nodes == 4 * result.n


def test_both_trees_have_their_exact_means_on_two_stages():
    low, high = tree_bounds(TWO_STAGES, 0, 400_000, branches=B)
    # High is E max(X, mean of B). Low is E[X; X > mean of B - 1], as the one left out has mean 0.
    assert_agrees(high.value, high.stderr, math.sqrt(1 + 1 / B) * norm.pdf(0), cap=0.0015)
    assert_agrees(low.value, low.stderr, norm.pdf(0) / math.sqrt(1 + 1 / (B - 1)), cap=0.0015)
    assert_biased(high, iid_value(2), "high")
    assert_biased(low, iid_value(2), "low")


def test_trees_agree_with_a_direct_recursion():
    random, n = np.random.default_rng(0), 30_000
    low = high = random.standard_normal((n, B, B, B))
    for _ in range(3):
        reward = random.standard_normal(low.shape[:-1])
        high = np.maximum(reward, high.mean(axis=-1))
        others = [np.delete(low, j, axis=-1).mean(axis=-1) for j in range(B)]
        low = np.mean([np.where(reward >= others[j], reward, low[..., j]) for j in range(B)], 0)
    bounds = tree_bounds(IID, 0, n, branches=B)
    for result, direct in zip(bounds, (low, high), strict=True):
        assert_mean(direct, result.value, cap=0.005, truth_stderr=result.stderr)
        assert result.nodes == n * 156 == n * BroadieGlasserman(branches=B).expected_nodes(IID)
    assert_biased(bounds.low, iid_value(4), "low")
    assert_biased(bounds.high, iid_value(4), "high")
    assert bounds.interval() == (bounds.low.interval()[0], bounds.high.interval()[1])
    assert "biased low" in repr(bounds) and "biased high" in repr(bounds)


def two_stage_draws(side, first=0.0, nan_above=math.inf):
    """Stage 1 pays `first` more than its state, and stage 2 pays 3 more."""

    def reward(k, x):
        return jnp.where((k == 2) & (x > nan_above), jnp.nan, x + jnp.where(k == 1, first, 3.0))

    problem = mj.Problem(0.0, IID.step, reward, 2, noise=IID.noise)
    return mj.sample(problem, 0, 20_000, method=BroadieGlasserman(branches=B, side=side)).values


@pytest.mark.parametrize("side", ["low", "high"])
def test_a_reward_that_forbids_stopping_leaves_the_childrens_mean(side):
    assert_mean(two_stage_draws(side, first=-1e9), 3, cap=0.004)


def test_each_trees_low_estimate_is_below_its_high_one():
    low, high = two_stage_draws("low", first=3.0), two_stage_draws("high", first=3.0)
    assert (low <= high + 1e-5).all() and (low < high - 0.01).any()


@pytest.mark.parametrize("side", ["low", "high"])
def test_a_childs_nan_is_an_error_even_where_its_parent_stops(side):
    with pytest.raises(ValueError, match="^reward is NaN or infinite at stage 2"):
        two_stage_draws(side, first=100.0, nan_above=3.0)


def test_joint_interval_covers_and_both_sides_share_their_trees():
    """With so few trees noise outweighs bias, and only shared trees keep low below high."""
    runs = [tree_bounds(TWO_STAGES, key, 100, branches=B) for key in range(60)]
    assert all(low.value <= high.value for low, high in runs)
    intervals = np.array([bounds.interval(0.8) for bounds in runs])
    assert np.mean((intervals[:, 0] < iid_value(2)) & (iid_value(2) < intervals[:, 1])) > 0.8


def squares(k, spots):
    """A basis that cannot follow the max-call's ridge, where the two spots are equal."""
    return jnp.concatenate([spots, spots**2])


def textbook_tsitsiklis_van_roy(seed, n=50_000):
    """On the max-call, with the same basis."""
    normals = np.random.default_rng(seed).standard_normal((9, n, 2))
    spots = np.exp(np.cumsum(-0.07 / 3 + 0.2 / math.sqrt(3) * normals, axis=0))
    rewards = 100 * np.exp(-0.05 * np.arange(1, 10)[:, None] / 3) * (spots.max(axis=2) - 1).clip(0)
    value = rewards[-1]
    for reward, x in zip(rewards[-2::-1], spots[-2::-1], strict=True):
        basis = np.column_stack([np.ones(n), reward, x, x**2])
        value = np.maximum(reward, basis @ np.linalg.lstsq(basis, value)[0])
    return value.mean()


@pytest.mark.slow
def test_longstaff_schwartz_is_low_on_a_poor_basis():
    result = mj.estimate(max_call(), 0, 1_000_000, method=LongstaffSchwartz(features=squares))
    assert_biased(result, MAX_CALL, "low")
    # Never exercising early is worth 11.2.
    assert result.value > 13 and result.n < result.nodes < 9 * result.n


@pytest.mark.slow
def test_tsitsiklis_van_roy_is_high_on_a_poor_basis():
    """Its standard error leaves out the fit's noise, so the spread over keys stands in."""
    method = TsitsiklisVanRoy(features=squares)
    results = [mj.estimate(max_call(), key, 400_000, method=method) for key in range(6)]
    values = [result.value for result in results]
    assert np.mean(values) - MAX_CALL > 4 * sem(values) > 0 and "biased high" in repr(results[0])
    textbook = [textbook_tsitsiklis_van_roy(seed) for seed in range(8)]
    assert_mean(textbook, np.mean(values), cap=0.04, truth_stderr=sem(values))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [LongstaffSchwartz, TsitsiklisVanRoy])
def test_with_one_date_left_regressions_give_the_european_value(kind):
    """The second asset is too far down to matter, so Black and Scholes apply to the first."""
    result = mj.estimate(max_call().given(8, [100, 10]), 0, 100_000, method=kind(features=squares))
    spread = 0.2 / math.sqrt(3)
    d = -0.05 / 3 / spread + spread / 2
    call = 100 * (math.exp(-0.1 / 3) * norm.cdf(d) - math.exp(-0.05 / 3) * norm.cdf(d - spread))
    cap = 0.001 if kind is LongstaffSchwartz else 0.02  # Only its paths have controls.
    assert_agrees(result.value, result.stderr, math.exp(-0.05 * 8 / 3) * call, cap=cap)


@pytest.mark.parametrize("kind", [LongstaffSchwartz, TsitsiklisVanRoy])
def test_regressions_take_an_option_that_ends_today(kind):
    assert mj.estimate(put(60.0, dates=[0]), 0, 100, method=kind()).value == 40


@pytest.mark.slow
def test_a_regression_resumes_from_its_checkpoint(tmp_path):
    options = {"method": LongstaffSchwartz(features=squares), "checkpoint": tmp_path / "run"}
    mj.estimate(max_call(), 0, 1000, **options)
    resumed = mj.estimate(max_call(), 0, 5000, **options)
    assert resumed == mj.estimate(max_call(), 0, 5000, method=options["method"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [LongstaffSchwartz, TsitsiklisVanRoy])
def test_the_default_basis_comes_close(kind):
    result = mj.estimate(put(dates=[0, 1, 2, 3]), 0, 100_000, method=kind())
    assert_agrees(result.value, result.stderr, EXACT["put"].value, cap=0.03)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: BroadieGlasserman(branches=1), "branches"),
        (lambda: BroadieGlasserman(side="both"), "side"),
        (lambda: PathMaximum(tile=0), "tile"),
        (lambda: LongstaffSchwartz(paths=3), "paths"),
        (lambda: TsitsiklisVanRoy(features=[1, 2]), "features"),
        (lambda: mj.sample(put(), 0, 10, method=LongstaffSchwartz()), "method"),
        (lambda: tree_bounds(iid(30), 0, 100), "method"),
        (lambda: tree_bounds(IID, 0, 100, checkpoint="run.json"), "checkpoint"),
    ],
)
def test_bad_input_is_named_in_one_line(call, name):
    with pytest.raises((TypeError, ValueError), match=rf"^{name} ") as error:
        call()
    assert "\n" not in str(error.value)
