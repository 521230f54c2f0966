"""Algorithm 3 against thresholds that are known exactly."""

import math

import jax
import numpy as np
import pytest
from contracts import EXACT, put
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean, iid, iid_value
from scipy.optimize import brentq
from scipy.stats import norm

import musejax as mj

T = 4
IID = iid(T)
FLOORED = mj.Problem(0.0, IID.step, IID.reward, T, noise=mj.Normal(), min_reward=0)
PLAIN = mj.MUSE(r=0.6)
# Going on from stage k is worth U_{T-k}, whatever was seen.
THRESHOLD = np.array([math.nan] + [iid_value(T - k) for k in range(1, T)] + [-math.inf])


def follow(problem, paths=None, *, key=0, method=PLAIN, **options):
    return mj.stopping_time(problem, paths, key=key, method=method, **options)


def decide(problem, k, x, *, key=0, method=PLAIN, **options):
    return mj.decide(problem, k, x, key=key, method=method, **options)


def exact_stage(paths, tolerance=0.0):
    return 1 + np.argmax(paths > THRESHOLD[1:] - tolerance, axis=1)


def gain_over_the_exact_rule(times):
    """Paired on the same paths, the comparison is far sharper."""
    return times.reward - times.paths[np.arange(len(times.paths)), exact_stage(times.paths) - 1]


def assert_binomial(hits, trials, chance):
    assert abs(hits - trials * chance) < 4 * math.sqrt(trials * chance * (1 - chance))


def european_put(spot, years):
    """Black and Scholes, for the strike, rate and volatility of `contracts.put`."""
    spread = 0.2 * math.sqrt(years)
    d = (math.log(spot / 100) + 0.05 * years) / spread + spread / 2
    return 100 * math.exp(-0.05 * years) * norm.cdf(spread - d) - spot * norm.cdf(-d)


@pytest.fixture(scope="module")
def adaptive():
    return follow(IID, 1200)


def test_adaptive_rule_stops_at_the_exact_thresholds(adaptive):
    # Outside 0.1, which is five standard errors at the full budget.
    clear = (np.abs(adaptive.paths - THRESHOLD[1:]) > 0.1).all(axis=1)
    assert clear.mean() > 0.7
    assert np.array_equal(adaptive.stage[clear], exact_stage(adaptive.paths)[clear])
    assert np.array_equal(adaptive.reward, adaptive.paths[np.arange(1200), adaptive.stage - 1])


@pytest.mark.slow
def test_mean_reward_is_the_optimal_value(adaptive):
    assert_agrees(adaptive.value, adaptive.stderr, iid_value(T), cap=0.025)
    assert_mean(gain_over_the_exact_rule(follow(IID, 5000)), 0, cap=0.002)


@pytest.mark.parametrize("tolerance", [0.0, 0.4])
def test_fixed_tolerance_lowers_each_threshold_by_itself(tolerance):
    times = follow(IID, 150, n=8000, tolerance=tolerance)
    clear = (np.abs(times.paths - (THRESHOLD[1:] - tolerance)) > 0.15).all(axis=1)
    assert clear.mean() > 0.6
    assert np.array_equal(times.stage[clear], exact_stage(times.paths, tolerance)[clear])
    assert times.n == 8000 * np.minimum(times.stage, T - 1).sum()


def test_fixed_intervals_cover_at_their_level():
    times = follow(IID, np.full((800, T), -9.0), n=1000, tolerance=0, confidence=0.9)
    for k in range(1, T):
        covered = np.abs(times.continuation[:, k] - THRESHOLD[k]) < times.margin[:, k]
        assert_binomial(covered.sum(), 800, 0.9)


def test_repeated_looks_keep_the_error_rate_at_an_exact_tie():
    """Any "resolved" is false here. Six looks at 90% each would say it 3 times in 10."""
    late = IID.given(T - 2, 0.0)
    times = follow(late, np.zeros((400, 2)), n=2**15, confidence=0.9)
    assert 0.02 < times.resolved.mean() < 0.1 + 4 * math.sqrt(0.09 / 400)


def test_decide_reports_the_continuation_value():
    decision = decide(IID, 1, 0.0, n=200_001, tolerance=0)
    assert_agrees(decision.continuation, decision.stderr, iid_value(T - 1), cap=0.008)
    assert decision.n == 200_001 and not decision and decision.resolved
    low, high = decision.interval
    assert (high - low) / 2 == pytest.approx(1.959964 * decision.stderr)
    assert 8 < decision.nodes / decision.n < 40  # 13 in expectation, with a heavy tail
    assert "go on" in repr(decision) and decision.bias is None


def test_adaptive_effort_follows_the_difficulty():
    easy, close, tie = (decide(IID, T - 1, x, n=50_000) for x in (1.0, 0.04, 0.0))
    assert easy.n < close.n < tie.n == 50_000
    assert easy.stop and close.stop and easy.resolved and close.resolved and not tie.resolved
    assert "unresolved" in repr(tie)


def test_the_last_stage_always_stops():
    decision = decide(IID, T, -5.0)
    assert decision.stop and decision.n == 0 and decision.continuation == -math.inf


@pytest.mark.slow
def test_a_path_is_not_affected_by_the_others(adaptive):
    few, one = follow(IID, 70), follow(IID)
    assert np.array_equal(few.continuation, adaptive.continuation[:70], equal_nan=True)
    assert one.stage.shape == () and one.paths.shape == (T,) and one.stage == adaptive.stage[0]
    assert math.isnan(one.stderr) and "stage" in repr(one) and "biased low" in repr(few)
    assert np.array_equal(follow(IID, few.paths).stage, few.stage)
    first = decide(IID, 1, few.paths[0, 0], n=2**14)
    assert first.continuation == few.continuation[0, 1]
    assert not np.array_equal(follow(IID, 70, key=1).paths, few.paths)


@given(st.lists(st.floats(-3, 3), min_size=2 * T, max_size=2 * T), st.integers(0, 2**32))
def test_the_rule_never_looks_ahead(numbers, key):
    path, other = np.reshape(numbers, (2, T))
    stage = follow(IID, path, key=key, n=2000).stage
    changed = np.where(np.arange(1, T + 1) <= stage, path, other)
    assert follow(IID, changed, key=key, n=2000).stage == stage


def test_new_stages_states_and_sizes_compile_nothing(caplog):
    decide(IID, 1, 0.5)
    with jax.log_compiles():
        decide(IID, 2, 1, key=5, n=3000, tolerance=0.1, method=mj.MUSE(r=0.62))
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_put_is_exercised_below_the_black_scholes_boundary():
    """One date before the end, going on is a European put."""
    boundary = brentq(lambda s: 100 - s - european_put(s, 1), 50, 99)
    assert decide(put(), 2, boundary - 1).stop and not decide(put(), 2, boundary + 1).stop
    decision = decide(put(), 2, 90.0, n=100_000, tolerance=0)
    discount = math.exp(-0.1)
    assert decision.reward == pytest.approx(10 * discount, rel=1e-5)
    assert_agrees(decision.continuation, decision.stderr, discount * european_put(90, 1), cap=0.04)


@pytest.mark.slow
def test_put_paths_earn_its_price():
    times = follow(put(), 4000, n=2048)
    assert_agrees(times.value, times.stderr, EXACT["put"].value, cap=0.2)
    assert times.paths.shape == (4000, 3, 1)


@pytest.fixture(scope="module")
def guided():
    return mj.Guided(guide=mj.fit_guide(iid(20), 0))


@pytest.mark.slow
def test_guided_rule_stops_at_the_exact_thresholds_of_a_long_horizon(guided):
    thresholds = np.array([iid_value(20 - k) for k in range(1, 20)] + [-math.inf])
    times = follow(iid(20), 150, method=guided, n=2**14)
    clear = (np.abs(times.paths - thresholds) > 0.04).all(axis=1)
    assert clear.mean() > 0.5 and times.bias is None
    exact = 1 + np.argmax(times.paths > thresholds, axis=1)
    assert np.array_equal(times.stage[clear], exact[clear])


@pytest.mark.slow
def test_guided_decision_reports_the_continuation_value(guided):
    decision = decide(iid(20), 5, 1.6, method=guided, n=100_000, tolerance=0)
    assert_agrees(decision.continuation, decision.stderr, iid_value(15), cap=0.0003)
    assert decision.stop and decision.resolved and decision.method == "Guided"


@pytest.mark.slow
def test_a_guide_is_fitted_where_none_is_given():
    decision = decide(iid(20), 10, 1.0, method=mj.Guided(), n=50_000, tolerance=0)
    assert_agrees(decision.continuation, decision.stderr, iid_value(10), cap=0.0005)
    assert not decision.stop and decision.resolved


def test_nothing_is_given_up_for_a_reward_at_the_floor():
    decision = decide(put(), 1, 500.0, tolerance=1.0, n=2000)
    assert not decision.stop and decision.resolved and decision.continuation == 0
    times = follow(put(), [120.0, 130.0, 90.0])
    assert times.stage == 3 and times.resolved and (times.continuation[1:3] > 0).all()


def test_exercise_today_is_decided_once():
    deep = put(60.0, dates=(0, 1, 2, 3))
    times = follow(deep, 50)
    assert (times.stage == 0).all() and (times.reward == 40).all() and times.n <= 2**14
    assert (follow(put(97.0, dates=(0, 1, 2, 3)), 50).stage > 0).all()
    assert decide(deep, 0, 60.0).stop
    assert follow(put(60.0, dates=[0])).reward == 40 == decide(put(60.0, dates=[0]), 0, 60).reward


def test_equal_draws_do_not_end_an_adaptive_run():
    """Going on pays 10^4 once in 5,000: worth 2, yet most first looks see only zeros."""

    def step(k, x, key):
        return {"prize": 1e4 * jax.random.bernoulli(key, 2e-4), "seen": x["seen"] + 1}

    lottery = mj.Problem({"prize": 0.0, "seen": 0}, step, lambda k, x: x["prize"], 2)
    paths = {"prize": np.full((10, 2), 0.1), "seen": np.tile([1, 2], (10, 1))}
    assert (follow(lottery, paths, n=2**17).stage == 2).all()


def test_a_changed_closure_is_noticed():
    prize = 1.0
    problem = mj.Problem(0.0, lambda k, x, key: x, lambda k, x: prize * k, 1)
    assert follow(problem).reward == 1
    prize = 2.0
    assert follow(problem).reward == 2


@pytest.mark.slow
def test_a_biased_method_says_so():
    decision = decide(put(), 1, 90.0, method=mj.baselines.PathMaximum())
    assert "biased high" in decision.bias and "biased high" in repr(decision)


def test_columns_of_a_table_are_matched_to_assets_by_name():
    pd = pytest.importorskip("pandas")
    model = mj.GBM(pd.Series({"a": 100.0, "b": 50.0}), 0.2)
    option = mj.bermudan(model, lambda spots: spots[0], [1])
    assert follow(option, pd.DataFrame({"b": [40.0], "a": [90.0]})).reward == 90


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: decide("put", 1, 0.0), "problem"),
        (lambda: decide(IID, 0, 0.0), "k"),
        (lambda: decide(IID, T + 1, 0.0), "k"),
        (lambda: decide(IID, 1, [0.0, 1.0]), "x"),
        (lambda: decide(IID, 1, math.nan), "x"),
        (lambda: decide(IID, 1, math.inf), "reward"),
        (lambda: decide(IID, 1, 0.0, n=1), "n"),
        (lambda: decide(IID, 1, 0.0, key="a"), "key"),
        (lambda: decide(IID, 1, 0.0, tolerance=-1), "tolerance"),
        (lambda: decide(IID, 1, 0.0, tolerance="auto"), "tolerance"),
        (lambda: decide(IID, 1, 0.0, confidence=95), "confidence"),
        (lambda: decide(IID, 1, 0.0, method="muse"), "method"),
        (lambda: decide(iid(40), 1, 0.0), "method"),
        (lambda: jax.jit(lambda x: decide(IID, 1, x))(0.0), "x"),
        (lambda: jax.jit(lambda key: follow(IID, key=key))(0), "key"),
        (lambda: follow(IID, 0), "paths"),
        (lambda: follow(IID, 2.5), "paths"),
        (lambda: follow(IID, np.zeros((0, T))), "paths"),
        (lambda: follow(IID, np.zeros((5, T + 1))), "paths"),
        (lambda: follow(IID, [0.0, 0.0, math.nan, 0.0]), "paths"),
        (lambda: follow(IID, "path"), "paths"),
        (lambda: follow(FLOORED, -np.ones(T)), "reward"),
    ],
)
def test_bad_input_is_named_in_one_line(call, name):
    with pytest.raises((TypeError, ValueError), match=rf"^{name} ") as error:
        call()
    assert "\n" not in str(error.value)
