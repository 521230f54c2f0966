"""The stochastic grid method and policy iteration, on values that are known from elsewhere."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts import EXACT, max_call, put
from reference import assert_agrees, assert_mean, iid, iid_value
from scipy.stats import norm

import musejax as mj
from musejax.baselines import PolicyIteration, StochasticGrid

IID = iid(4)
ALL = {
    "grid low": StochasticGrid(),
    "grid direct": StochasticGrid(side="direct"),
    "iteration low": PolicyIteration(),
    "iteration high": PolicyIteration(side="high"),
}
every_method = pytest.mark.parametrize("method", ALL.values(), ids=ALL)


def assert_near(result, truth, *, bias, cap):
    """No further than noise on the side that the label excludes, and `bias` more on the other."""
    assert 0 < result.stderr < cap
    noise = 4 * result.stderr
    below = noise if "hindsight" in result.bias else noise + bias
    above = noise if "biased low" in result.bias else noise + bias
    assert truth - below < result.value < truth + above


@pytest.mark.slow
def test_the_direct_estimate_is_exact_on_independent_normals():
    """Going on is worth a constant, so the grid's error is far below that of these draws."""
    result = mj.estimate(IID, 0, 2000, method=ALL["grid direct"])
    assert_agrees(result.value, result.stderr, iid_value(4), cap=0.002)
    assert result.nodes == 64 * result.n and "biased high" in repr(result)


@every_method
def test_an_option_that_ends_today_needs_no_fit(method):
    assert mj.estimate(put(60.0, dates=[0]), 0, 100, method=method).value == 40


@pytest.mark.slow
@every_method
def test_the_max_call(method):
    result = mj.estimate(max_call(), 0, 10_000, method=method)
    assert_near(result, EXACT["max_call_2_100"].value, bias=0.04, cap=0.015)


def _keyed_step(k, x, key):
    growth = -0.07 / 3 + 0.2 / math.sqrt(3) * jax.random.normal(key, (2,))
    return {"cap": x["cap"], "count": x["count"] + 1, "spots": x["spots"] * jnp.exp(growth)}


def _keyed_reward(k, x):
    return jnp.exp(-0.05 * k / 3) * jnp.clip(x["spots"].max() - 100, 0, x["cap"])


@pytest.mark.slow
def test_a_black_box_with_keys_and_idle_numbers_in_its_state():
    start = {"cap": np.inf, "count": 0, "spots": [100.0, 100.0]}
    problem = mj.Problem(start, _keyed_step, _keyed_reward, 9)
    result = mj.estimate(problem, 0, 10_000, method=PolicyIteration())
    assert_near(result, EXACT["max_call_2_100"].value, bias=0.08, cap=0.025)


def _dip(k, x):
    return x + jnp.array([0.0, -7.0, 1.0])[k - 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "truth"), [(PolicyIteration, norm.cdf(1) + norm.pdf(1)), (StochasticGrid, 0.0)]
)
def test_only_iteration_sees_past_a_dip_from_a_rule_that_stops_at_once(kind, truth):
    """Waiting for the last stage gives E max(Z, 1). A look one step ahead sees only the dip."""
    problem = mj.Problem(0.0, IID.step, _dip, 3, noise=IID.noise)
    arrays = kind(paths=256).ready(problem, 0).fitted_arrays()
    hasty = arrays | {"limits": 0 * arrays["limits"] - 20, "error": arrays["error"] + 100}
    result = mj.estimate(problem, 0, 20_000, method=kind().restored(hasty))
    # Each pair of inner paths has the exact mean, so the check has no noise of its own.
    assert abs(result.value - truth) < 4 * result.stderr + 1e-6 and result.stderr < 0.01


@pytest.mark.slow
def test_a_ready_method_samples_under_jit_and_vmap_and_from_a_later_stage():
    method = PolicyIteration().ready(IID, 0)

    @jax.jit
    @jax.vmap
    def values(key, k):
        return mj.sample(IID.given(k, 0.0), key, 5000, method=method).values

    draws = values(jax.random.split(jax.random.key(0), 2), jnp.array([0, 2]))
    assert_mean(draws[0], iid_value(4), cap=0.002)
    assert_mean(draws[1], iid_value(2), cap=0.002)


@pytest.mark.slow
def test_a_run_resumes_with_its_stored_grid(tmp_path, monkeypatch):
    def run(n, **options):
        return mj.estimate(IID, 0, n, **{"method": ALL["grid direct"]} | options)

    whole, path = run(5000), tmp_path / "run"
    run(1000, checkpoint=path)
    other = StochasticGrid(side="direct", inner=8)
    with pytest.raises(ValueError, match="other settings"):
        run(5000, method=other, checkpoint=path)
    monkeypatch.setattr(StochasticGrid, "ready", None)
    assert run(5000, checkpoint=path) == whole


@pytest.mark.slow
def test_a_grid_is_refused_where_it_was_not_fitted():
    method = StochasticGrid().ready(IID.given(2, 0.0), 0)
    with pytest.raises(ValueError, match="^method was fitted from stage 2"):
        mj.sample(IID, 0, 10, method=method)
    with pytest.raises(ValueError, match="^method was fitted to another horizon"):
        mj.sample(iid(5).given(2, 0.0), 0, 10, method=method)


def _spoiled(k, x):
    return jnp.where((k == 3) & (x > 3), jnp.nan, x)


@pytest.mark.slow
def test_a_nan_reward_is_an_error_in_the_fit_and_on_an_inner_path():
    problem = mj.Problem(0.0, IID.step, _spoiled, 4, noise=IID.noise)
    with pytest.raises(ValueError, match="^reward is NaN or infinite at stage 3"):
        PolicyIteration().ready(problem, 0)
    with pytest.raises(ValueError, match="^reward is NaN or infinite at stage 3"):
        mj.sample(problem, 0, 200, method=PolicyIteration().ready(IID, 0))


ENDLESS = mj.Problem(0.0, IID.step, IID.reward, None, discount=0.9, noise=IID.noise)
SWING = mj.swing(mj.GBM(100, 0.2, 0.05), mj.Put(100), [1, 2, 3], rights=2)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: StochasticGrid(side="high"), "side"),
        (lambda: PolicyIteration(side="direct"), "side"),
        (lambda: StochasticGrid(paths=3), "paths"),
        (lambda: StochasticGrid(branches=65), "branches"),
        (lambda: PolicyIteration(inner="many"), "inner"),
        (lambda: mj.sample(IID, 0, 10, method=PolicyIteration()), "method"),
        (lambda: StochasticGrid(paths=2**20).ready(iid(1000), 0), "method"),
        (lambda: mj.estimate(ENDLESS, 0, 10, method=StochasticGrid()), "problem"),
        (lambda: mj.estimate(SWING, 0, 10, method=PolicyIteration()), "problem"),
    ],
)
def test_bad_input_is_named_in_one_line(call, name):
    with pytest.raises((TypeError, ValueError), match=rf"^{name} ") as error:
        call()
    assert "\n" not in str(error.value)
