"""`estimate` in one process: values, stopping rules, warnings and bad input."""

import io
import itertools
import math
import signal
import sys
import tracemalloc

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver_jobs import ENDLESS, PROBLEM, N, block_size, direct, run, tally_of
from reference import assert_agrees, assert_mean, iid_value

import musejax as mj
from musejax._base import bar
from musejax._driver import goal, progress
from musejax._driver.goal import Goal
from musejax._engine.random import fold, key_words
from musejax._guides.network import backward

PLAIN = mj.MUSE(r=0.6)


def price(option, n=200_000, **options):
    return mj.estimate(option, 0, n, method=PLAIN, **options)


@pytest.fixture
def compilations():
    seen, listening = [], [True]

    def listen(event, seconds, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening.clear()


def test_plain_value_and_accounts():
    res = direct()
    assert_agrees(res.value, res.stderr, iid_value(3), cap=0.008)
    assert (res.n, res.complete, res.method, res.bias) == (N, True, "MUSE(r=0.6)", None)
    assert res.immediate is res.rule is res.gap is res.audits is res.corrections is None
    assert sum(device.nodes for device in res.devices) == res.nodes > 3 * N
    assert sum(device.blocks for device in res.devices) == math.ceil(N / block_size(res)) > 2
    assert (res.trace.n[-1], res.trace.value[-1]) == (N, pytest.approx(res.value))


def test_guided_value_splits_into_rule_and_gap():
    res = direct("guided")
    assert_agrees(res.value, res.stderr, iid_value(3), cap=0.0001)
    assert res.rule.value + res.gap.value == pytest.approx(res.value, abs=1e-12)
    assert 0 <= res.corrections <= res.audits < N and res.audits > 0
    assert "guide's rule" in str(res)


def test_blocks_are_the_pure_layers_draws():
    size = block_size(run(n=1))
    keys = [jnp.asarray(fold(key_words(0), block)) for block in range(2)]
    draws = np.concatenate(
        [mj.sample(PROBLEM, key, size, method=PLAIN).values for key in keys], dtype=float
    )
    res = run(n=2 * size)
    assert res.value == pytest.approx(draws.mean(), rel=1e-6)
    assert res.stderr == pytest.approx(draws.std(ddof=1) / math.sqrt(draws.size), rel=1e-6)


def test_every_style_of_key_and_of_n():
    keys = 7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7)
    first, *others = (
        run(n=n, key=k) for k, n in zip(keys, (1000, 1e3, np.int32(1000), 1000), strict=True)
    )
    assert all(other == first for other in others) and run(n=1000, key=8) != first


def test_one_draw_has_no_error_bar():
    res = run(n=1)
    assert res.stderr == math.inf and "too few" in res.warnings[0]
    assert res.interval(method="bca") == (-math.inf, math.inf)
    assert mj.Result.from_json(res.to_json()) == res


def test_date_zero_takes_the_better_of_now_and_waiting():
    deep = price(contracts.put(60.0, dates=[0, 1, 2, 3]))
    assert deep.value == deep.immediate == 40 and deep.interval() == (40, 40)
    assert_agrees(deep.continuation, deep.stderr, contracts.EXACT["deep_put"].value, cap=0.3)
    even = price(contracts.put(dates=[0, 1, 2, 3]))
    assert even.immediate == 0 and even.value == even.continuation
    assert_agrees(even.value, even.stderr, contracts.EXACT["put"].value, cap=0.15)


@pytest.mark.parametrize("method", [None, mj.MUSE(), mj.Guided()])
def test_only_date_zero_is_exact(method, tmp_path):
    for _ in range(2):
        option = contracts.put(90.0, dates=[0])
        res = mj.estimate(option, 0, tol=1e-9, method=method, checkpoint=tmp_path / "run")
        assert (res.value, res.stderr, res.n, res.warnings, res.complete) == (10, 0, 0, (), True)
        assert res.interval(method="bca") == (10, 10) and res.trace.n.size == 0


def test_all_zero_draws_warn():
    res = price(contracts.put(strike=0.01, dates=[0, 1, 2, 3]))
    assert (res.value, res.stderr) == (0, 0) and "resolution" in res.warnings[0]


def test_new_numbers_compile_nothing(compilations):
    price(contracts.put(dates=[0, 1, 2, 3]), 10)
    run(n=10)
    compilations.clear()
    price(contracts.put(93.0, 97.0, vol=0.3, dates=[0, 1, 2, 4]), 12_345)
    mj.estimate(PROBLEM.given(1, 0.5), 3, tol=0.1, method=PLAIN)
    assert compilations == []


def test_a_reassigned_constant_is_noticed_and_faults_are_raised():
    level = 1.0

    def reward(k, x):
        return level + 0 * x

    problem = mj.Problem(0.0, lambda k, x, z: z, reward, 1, noise=mj.Normal())
    assert price(problem, 1000).value == 1
    level = math.nan
    with pytest.raises(ValueError, match="NaN or infinite at stage 1"):
        price(problem, 1000)


def test_truncation_is_marked_as_biased():
    res = mj.estimate(contracts.put(dates=[0]), 0, 1, method=mj.MUSE(max_level=3))
    assert "biased high" in res.bias and res.bias in str(res) and "unbiased" not in str(res)


def test_tol_is_met_without_much_waste():
    res = direct(n=None, tol=0.006)
    assert res.complete and 0.003 < res.stderr <= 0.006
    assert res == run(n=res.n)


@pytest.mark.slow
def test_stopping_on_tol_keeps_the_mean_and_the_coverage():
    runs = [run(n=None, tol=0.008, key=key) for key in range(400)]
    assert len({res.n for res in runs}) > 1
    assert_mean([res.value for res in runs], iid_value(3), cap=0.0005)
    covered = np.mean([low < iid_value(3) < high for low, high in (r.interval() for r in runs)])
    assert abs(covered - 0.95) < 4 * math.sqrt(0.95 * 0.05 / len(runs))


def test_n_caps_tol_and_says_so():
    res = run(n=1000, tol=1e-6)
    assert res.n == 1000 and not res.complete and "before tol=1e-06" in res.warnings[0]


def test_tol_distrusts_a_lucky_variance():
    normal = np.random.default_rng(0).normal(size=40_000)
    assert Goal(None, 0.0051, None).reached(tally_of(normal))
    assert not Goal(None, 10.0, None).reached(tally_of(normal[:1000]))
    # Zero variance, or one draw with most of it, needs more effort, but a bounded amount.
    ample = goal.PATIENT_NODES / normal.size
    assert not Goal(None, 1.0, None).reached(tally_of(0 * normal))
    assert Goal(None, 1.0, None).reached(tally_of(0 * normal, ample))
    spiked = tally_of(np.append(normal, 1000), ample)
    assert not Goal(None, 2 * spiked.moments.stderr, None).reached(spiked)
    assert Goal(None, 4 * spiked.moments.stderr, None).reached(spiked)


def test_unreachable_tol_is_refused_with_the_projected_time():
    with pytest.raises(ValueError, match=r"tol=1e-09 needs about .* draws and .* years more"):
        run(n=None, tol=1e-9)


def test_distant_tol_warns_once(monkeypatch):
    monkeypatch.setattr(progress, "_TIMED_FOR", 0)
    with pytest.warns(mj.MuseWarning, match="needs about .* will end at n") as caught:
        run(tol=1e-5)
    assert [warning.filename.endswith("driver_jobs.py") for warning in caught] == [True]


def test_max_seconds_gives_a_prefix():
    for seconds in 1e-9, 0.3:
        res = run(n=ENDLESS, max_seconds=seconds)
        assert not res.complete and "max_seconds" in res.warnings[0] and "incomplete" in str(res)
        assert res.n > 0 and res._tally == run(n=res.n)._tally
    assert run(n=None, max_seconds=1e-9).complete


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_keeps_the_finished_work(presses, monkeypatch, tmp_path):
    def show(self, tally):
        for _ in range(presses if tally.n else 0):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(mj.Interrupted) as caught:
        patch.setattr(progress.Progress, "show", show)
        run(n=ENDLESS, checkpoint=tmp_path / "run")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    res = caught.value.result
    assert not res.complete and "interrupted" in str(caught.value)
    assert res._tally == run(n=res.n)._tally
    assert mj.Result.from_json(tmp_path / "run") == res


@pytest.mark.parametrize(
    ("terminal", "asked", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_progress_bar_needs_an_audience(terminal, asked, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(bar, "BAR_AFTER", 0)
    run(progress=asked)
    assert ("draws" in screen.getvalue()) == shown


def test_host_memory_does_not_grow_with_the_draws():
    size, peaks = block_size(run(n=1)), []
    for blocks in 3, 18:
        tracemalloc.start()
        run(n=blocks * size, devices=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_overflowed_draws_are_an_error():
    values = np.array([1, np.inf], np.float32)
    assert tally_of(values, count=1).n == 1
    with pytest.raises(OverflowError, match="scale the reward"):
        tally_of(values)


BAD = {
    "n": [0, -1, 1.5, "10", True, math.inf, math.nan],
    "tol": [0, -1.0, math.nan, math.inf, "0.1", [0.1]],
    "max_seconds": [0, math.nan, "1"],
    "key": [-1, 0.5, "seed", None],
    "method": ["guided", mj.MUSE],
    "devices": [0, 10_000, "cpu", [], [0], 1.5, True],
    "checkpoint": [3, "", True],
    "progress": ["yes"],
    "max_nodes": [0, 1, "many"],
    "problem": [None, mj.Put(100)],
}


@pytest.mark.parametrize(
    ("name", "value"), [*itertools.chain(*([(k, v) for v in BAD[k]] for k in BAD))], ids=str
)
def test_bad_input_names_the_argument(name, value):
    with pytest.raises((TypeError, ValueError)) as caught:
        mj.estimate(**{"problem": PROBLEM, "key": 0, "n": 10, name: value})
    assert name in str(caught.value) and "\n" not in str(caught.value)


def test_other_misuse():
    with pytest.raises(TypeError, match="pass n .*tol"):
        mj.estimate(PROBLEM, 0)
    with pytest.raises(TypeError, match="use mj.sample"):
        jax.jit(lambda key: mj.estimate(PROBLEM, key, 10))(jax.random.key(0))
    with pytest.raises(ValueError, match="max_nodes"):
        price(contracts.weekly_put(), None, max_seconds=1)
    with pytest.raises(ValueError, match="distinct"):
        run(devices=jax.devices()[:1] * 2)
    with pytest.raises(TypeError, match="reward cannot be traced"):
        price(mj.Problem(0.0, lambda k, x, key: x, lambda k, x: max(x, 0), 2))


@pytest.mark.slow
def test_a_fit_that_is_short_of_time_takes_fewer_paths(monkeypatch):
    sizes, polish = [], backward.polish

    def counted(node, learner, chunks, *args):
        sizes.append(len(chunks))
        return polish(node, learner, chunks, *args)

    monkeypatch.setattr(backward, "polish", counted)
    res = mj.estimate(contracts.max_call(), 0, max_seconds=1e-3, method=mj.Guided())
    assert max(sizes) == 1 and res.n > 0
    assert_agrees(res.value, res.stderr, contracts.EXACT["max_call_2_100"].value, cap=0.1)
