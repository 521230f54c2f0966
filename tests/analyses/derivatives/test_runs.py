"""`greeks` with a tolerance, a time limit, a checkpoint and Ctrl-C."""

import signal

import contracts
import jax
import numpy as np
import pytest
from driver_jobs import ENDLESS
from reference import assert_agrees

import musejax as mj
from musejax._analyses.derivatives import task
from musejax._driver import progress

EXACT = contracts.EXACT["put"]


def run(n=None, option=None, key=0, **options):
    options = {"method": mj.MUSE(r=0.6), "which": ("delta", "gamma")} | options
    return mj.greeks(option or contracts.put(), key, n, **options)


def figures(found):
    greeks = [x for x in (found.delta, found.gamma, found.vega, found.rho) if x]
    parts = [found.n, found.value, found.stderr, [(x.value, x.stderr) for x in greeks]]
    return np.hstack(jax.tree.leaves(parts)).tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "greeks.json"


def test_each_tol_is_met_on_any_number_of_devices():
    tol = {"value": 1.0, "delta": 0.0035}
    found = run(tol=tol)
    assert found.complete and figures(found) == figures(run(tol=tol, devices=1))
    assert_agrees(*found.delta.value, *found.delta.stderr, EXACT.delta, cap=0.0035)
    loose = run(tol=1.0)
    assert loose.stderr <= 1 and loose.n < found.n


def test_a_run_cut_short_says_so():
    found = run(1000, tol={"gamma": 1e-9})
    assert not found.complete and "reached n before tol=1e-09 for gamma" in found.warnings[0]
    found = run(ENDLESS, max_seconds=1e-9)
    assert found.n > 0 and "incomplete" in str(found) and "max_seconds" in found.warnings[0]


def test_clear_exercise_today_meets_any_tol_for_a_greek():
    found = run(option=contracts.put(60, dates=[0, 1, 2, 3]), tol={"delta": 1e-9})
    assert found.complete and found.exercised and found.delta.stderr == [0]


@pytest.mark.parametrize("which", [("delta", "gamma"), pytest.param(None, marks=pytest.mark.slow)])
def test_a_checkpoint_resumes_and_extends_without_a_new_fit(which, path, monkeypatch):
    wanted = run(16_000, which=which)
    first = run(1000, which=which, checkpoint=path)
    monkeypatch.setattr(mj.Guided, "ready", None)
    assert figures(run(1000, which=which, checkpoint=path)) == figures(first)
    assert figures(run(16_000, which=which, checkpoint=path)) == figures(wanted)


def test_ctrl_c_keeps_the_finished_work_and_the_same_call_goes_on(path, monkeypatch):
    def show(self, drawn):
        if drawn.n:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(mj.Interrupted) as caught:
        patch.setattr(progress.Progress, "show", show)
        run(1_100_000, checkpoint=path, devices=1)
    signal.signal(signal.SIGINT, before)
    part = caught.value.result
    assert 0 < part.n < 1_100_000 and not part.complete and part.delta.stderr > 0
    assert figures(run(1_100_000, checkpoint=path)) == figures(run(1_100_000))


def test_another_jobs_checkpoint_is_refused_and_left_untouched(path):
    run(1000, checkpoint=path)
    before = path.read_bytes()
    for changes, reason in [
        ({"key": 1}, "another key"),
        ({"option": contracts.put(101)}, "another problem"),
        ({"which": "delta"}, r"other figures \(delta, gamma\)"),
        ({"method": mj.Guided()}, "another method"),
    ]:
        with pytest.raises(ValueError, match=f"{reason}.*left untouched"):
            run(2000, checkpoint=path, **changes)
    with pytest.raises(ValueError, match="is not a musejax checkpoint"):
        mj.estimate(contracts.put(), 0, 10, checkpoint=path)
    assert path.read_bytes() == before
    mj.estimate(contracts.put(dates=[0]), 0, 10, checkpoint=(other := path.with_name("value")))
    with pytest.raises(ValueError, match="is not a musejax greeks checkpoint"):
        run(10, checkpoint=other)


@pytest.mark.slow
def test_american_greeks_of_an_earlier_release_are_kept_aside(tmp_path, monkeypatch):
    option, path = mj.american(mj.GBM(100, 0.2, 0.05), mj.Put(100), 1), tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr(task, "STREAM", "greeks-1")
        mj.greeks(option, 0, 1000, which="delta", checkpoint=path)
    old = path.read_bytes()
    with pytest.warns(mj.MuseWarning, match="starts afresh"):
        found = mj.greeks(option, 0, 2000, which="delta", checkpoint=path)
    assert found.delta.value == mj.greeks(option, 0, 2000, which="delta").delta.value
    assert (tmp_path / "run.old").read_bytes() == old
