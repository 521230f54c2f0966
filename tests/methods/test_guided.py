"""Guided MUSE with real guides, good and bad. `estimator/test_proof.py` has its exact mean."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts import CONTRACTS, EXACT, max_call, put
from driver_jobs import precision
from guides import replanned, shifted
from jax import export
from jax.tree_util import Partial
from reference import assert_agrees, assert_mean, iid, iid_value

import musejax as mj

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def guided(problem, n, key=0, **options):
    return mj.estimate(problem, key, n, method=mj.Guided(**options))


QUICK = "put", "deep_put", "max_call_2_100", "put_50_dates_36"
SLOW = "call", "put_100_dates", "geometric_1000"


def cap_of(name):
    """By the first part of the name that has one."""
    caps = {"put_": 6e-5, "geometric": 5e-4, "deep": 6e-4, "max_call": 0.0022, "": 0.0014}
    return next(cap for start, cap in caps.items() if name.startswith(start))


@pytest.mark.parametrize("name", [*QUICK, *map(slow, SLOW)])
def test_quadrature_rows(name):
    res = guided(EXACT[name].build(), 2**17)
    assert_agrees(res.value, res.stderr, EXACT[name].value, cap=cap_of(name), truth_stderr=2.5e-5)
    assert res.bias is None and res.value == pytest.approx(res.rule.value + res.gap.value)


@pytest.mark.slow
def test_the_papers_basket():
    row = CONTRACTS["basket_5"]
    res = guided(row.build(), 2**18)
    assert_agrees(res.value, res.stderr, row.value, cap=0.012, truth_stderr=row.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "keyed"), [(50, False), (20, True)])
def test_independent_normals(horizon, keyed):
    res = guided(iid(horizon, keyed=keyed), 2**19)
    assert_agrees(res.value, res.stderr, iid_value(horizon), cap=0.002)


@pytest.mark.slow
def test_a_payoff_that_names_no_factors():
    model = mj.GBM([100.0] * 5, 0.2, 0.05, dividend=0.1)
    option = mj.bermudan(model, lambda s: jnp.maximum(s.max() - 100, 0), np.arange(1, 10) / 3)
    res, row = guided(option, 2**18), CONTRACTS["max_call_5_100"]
    assert_agrees(res.value, res.stderr, row.value, cap=0.006, truth_stderr=row.stderr)


@pytest.mark.slow
def test_a_spoiled_guide_lowers_the_rule_and_not_the_estimate():
    guide = replanned(max_call(), shifted(mj.fit_guide(max_call(), 1), -1.0))
    res = guided(max_call(), 2**21, guide=guide)
    assert res.rule.value < 13.9018 - 10 * res.stderr
    assert_agrees(res.value, res.stderr, 13.9018, cap=0.008)


@pytest.mark.slow
def test_a_guide_serves_another_spot_and_a_later_state():
    guide = mj.fit_guide(put(), 0)
    res = guided(put(60.0), 2**17, guide=guide)
    assert_agrees(res.value, res.stderr, 35.30794, cap=0.001)
    # One date is left, so this is Black and Scholes's put, discounted for two more years.
    res = guided(put().given(2, [100.0]), 2**17, guide=guide)
    assert_agrees(res.value, res.stderr, 5.573526 * np.exp(-0.1), cap=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [None, 100])
def test_no_volatility(paths):
    res = guided(put(60.0, vol=0.0), 1000, paths=paths)
    assert res.value == pytest.approx(100 * np.exp(-0.05) - 60, rel=1e-5)


def test_a_reward_that_never_leaves_its_floor():
    res = guided(put(1e12), 1000)
    assert res.value == 0 and "resolution" in res.warnings[0]


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_unit_of_money_does_not_matter(unit):
    res = guided(put(100 * unit, 100 * unit), 2**17)
    assert_agrees(res.value / unit, res.stderr / unit, 8.19084, cap=0.002)


@pytest.mark.slow
def test_assets_that_move_as_one():
    model = mj.GBM([100.0] * 3, 0.2, 0.05, corr=1.0)
    res = guided(mj.bermudan(model, mj.MinPut(100.0), [1, 2, 3]), 2**18)
    assert_agrees(res.value, res.stderr, 8.19084, cap=0.001)


@pytest.mark.slow
def test_a_run_without_corrections_says_that_it_is_a_lower_bound():
    guide = mj.fit_guide(put(), 0)
    rare = guide._replace(audits=guide.audits._replace(rate=guide.audits.rate * 1e-9))
    res = guided(put(), 10_000, guide=shifted(rare, -2.0))
    assert res.corrections == 0 and res.value < 8.19084 - 4 * res.stderr
    assert any("lower bound" in warning for warning in res.warnings)


def test_the_default_method_follows_the_horizon_the_goal_and_a_checkpoint(tmp_path):
    assert mj.estimate(put(), 0, 1000).method == "Guided"
    path = tmp_path / "run.json"
    assert mj.estimate(put(), 0, tol=0.01, checkpoint=path).method == "Guided"
    assert mj.estimate(put(), 0, 2**19, checkpoint=path) == guided(put(), 2**19)
    assert mj.estimate(put(), 0, 1000, max_seconds=5).method.startswith("MUSE")


# A walk of ±1 steps that is paid its running maximum less a fee, with key noise and no floor.
STAGES, UP = 6, 0.55


def _walk(k, x, key):
    here = x[0] + jnp.where(jax.random.bernoulli(key, UP), 1.0, -1.0)
    return here, jnp.maximum(x[1], here)


def _paid(k, x):
    return x[1] + 0.31 * x[0] - 0.37 * k


def _constant(value, k, x):
    return value


WALK = mj.Problem((0.0, 0.0), _walk, _paid, STAGES)


def enumerated(threshold=None, k=0, here=0, top=0):
    """The value of going on: at best, or stopping as soon as the reward passes a threshold."""
    total = 0.0
    for chance, after in (UP, here + 1), (1 - UP, here - 1):
        state = after, max(top, after)
        value = paid = _paid(k + 1, state)
        if k + 1 < STAGES:
            later = enumerated(threshold, k + 1, *state)
            value = max(paid, later) if threshold is None else paid if paid > threshold else later
        total += chance * value
    return total


def walk_guide(threshold):
    return mj.fit_guide(WALK, 0, continuation=Partial(_constant, np.float32(threshold)))


@pytest.mark.parametrize("threshold", [-9.0, 0.5, 9.0])
@pytest.mark.slow
def test_a_users_rule_its_loss_and_the_optimum_match_enumeration(threshold):
    res = guided(WALK, 2**19, guide=walk_guide(threshold))
    best, own = enumerated(), enumerated(threshold)
    assert own < best - 10 * res.stderr
    assert_agrees(res.value, res.stderr, best, cap=0.01)
    assert_agrees(*res.rule, own, cap=0.01)
    assert_agrees(*res.gap, best - own, cap=0.01)


@pytest.mark.slow
def test_tiles_smaller_than_a_family():
    """Three stages are the fewest in which audits nest."""
    n, cap = 2**15, 0.016
    walk = WALK.given(STAGES - 3, WALK.init)
    method = mj.Guided(guide=replanned(walk, shifted(walk_guide(0.5), 0.2)), tile=1)
    draws = mj.sample(walk, 0, n, method=method)
    values, best = np.asarray(draws.values, float), enumerated(k=STAGES - 3)
    assert draws.nodes.max() > 100 and enumerated(0.7, STAGES - 3) < best - 8 * cap
    assert_agrees(values.mean(), values.std() / n**0.5, best, cap=cap)


@pytest.mark.slow
def test_a_users_features():
    res = guided(put(), 2**18, features=lambda k, s: jnp.concatenate([s, s**2, jnp.log(s)]))
    assert_agrees(res.value, res.stderr, 8.19084, cap=0.004)


@pytest.mark.slow
def test_cost_stays_bounded_where_every_decision_is_a_tie():
    """With no interest, a put deep in the money is worth the same now and later."""
    res = guided(put(36.0, 40.0, 0.0, 0.2, np.arange(1, 51) / 50), 2**17)
    assert res.nodes / res.n < 10 * 50
    assert_agrees(res.value, res.stderr, 5.435643, cap=0.0001)  # Black and Scholes


def _draws(method, key):
    return mj.sample(WALK, key, 2**17, method=method).values


@pytest.mark.parametrize("transform", ["vmap", "pmap"])
@pytest.mark.slow
def test_sample_with_a_guide_under_transforms(transform):
    method = mj.Guided(guide=walk_guide(0.5))
    keys = jax.random.split(jax.random.key(0), 2 if transform == "vmap" else jax.device_count())
    mapped = getattr(jax, transform)(_draws, in_axes=(None, 0))
    values = (jax.jit(mapped) if transform == "vmap" else mapped)(method, keys)
    assert_mean(values, enumerated(), cap=0.01)


def test_it_lowers_for_accelerators_with_no_host_call_and_full_precision():
    method = mj.Guided(guide=mj.fit_guide(max_call(), 1))
    run = jax.jit(lambda key: mj.sample(max_call(), key, 4096, method=method).values)
    program = export.export(run, platforms=["cuda", "tpu"])(jax.random.PRNGKey(0)).mlir_module()
    products = [line for line in program.splitlines() if "dot_general" in line and " = s" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in program


def test_an_option_with_today_as_its_only_date():
    option = put(90.0, dates=[0])
    assert guided(option, 100).value == 10
    assert guided(option, 100, guide=mj.fit_guide(option, 0)).value == 10


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mj.sample(put(), 0, 10, method=mj.Guided()), ValueError, "fit_guide"),
        (lambda: mj.Guided(guide="fitted"), TypeError, "guide is"),
        (lambda: mj.Guided(paths=3), ValueError, "paths"),
        (lambda: mj.Guided(features=3), TypeError, "features"),
        (lambda: mj.Guided(guide=mj.fit_guide(put(), 0), paths=99), ValueError, "already"),
        (lambda: mj.fit_guide("put", 0), TypeError, "problem"),
        (lambda: jax.jit(lambda key: mj.fit_guide(put(), key))(0), TypeError, "outside jit"),
        (lambda: guided(put(), 10, features=lambda k, s: jnp.eye(2)), ValueError, "features"),
        (lambda: guided(max_call(), 10, guide=mj.fit_guide(put(), 0)), ValueError, "another"),
        (
            lambda: guided(put(), 10, guide=mj.fit_guide(put().given(1, [90.0]), 0)),
            ValueError,
            "whole problem",
        ),
        (
            lambda: guided(put(), 10, features=lambda k, s: jnp.log(s - 90)),
            ValueError,
            "NaN or infinite at stage 1",
        ),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
def test_the_fit_notices_a_changed_global():
    """A sharp guide for the old strike would be trusted, and its losses would go unseen."""
    strike = 60.0

    def payoff(spots):
        return jnp.maximum(strike - spots[0], 0)

    option = mj.bermudan(mj.GBM(100, 0.2, 0.05), payoff, [1, 2, 3])
    guided(option, 1000)
    strike = 100.0
    res = guided(option, 2**17)
    assert_agrees(res.value, res.stderr, 8.19084, cap=0.002)


@pytest.mark.slow
def test_one_process_may_use_both_precisions():
    name = "max_call_2_100"
    option = EXACT[name].build()
    for x64 in True, False:
        with precision(x64=x64):
            res = guided(option, 2**17)
        assert_agrees(
            res.value, res.stderr, EXACT[name].value, cap=cap_of(name), truth_stderr=2.5e-5
        )
