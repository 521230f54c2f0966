"""Runs end when asked. The tests move the clock, and wait for none."""

import threading
import time

import pytest
from driver_jobs import ENDLESS, block_size, run

from musejax._base import clock
from musejax._driver import jobs
from musejax._driver.goal import Goal

HOUR = 3600


@pytest.fixture
def wait(monkeypatch):
    """Moves the clock on by so many seconds."""
    skipped, monotonic = [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(skipped))
    monkeypatch.setattr(clock, "compiling", type(clock.compiling)())
    return skipped.append


@pytest.mark.parametrize(("compiled", "left"), [(0, 1), (0.2, 0.8), (0.5, 0.5), (3, 0.5)])
def test_compiling_counts_but_leaves_half_of_the_time(wait, compiled, left):
    goal = Goal.checked("estimate", None, None, HOUR)
    fit = goal.budget(None).first(0.5)
    with clock.compiling:
        wait(compiled * HOUR)
    assert goal.deadline - clock.work_time() == pytest.approx(left * HOUR, rel=0.01)
    assert fit.until - clock.work_time() == pytest.approx(3 / 8 * left * HOUR, rel=0.01)


@pytest.mark.parametrize("method", ["plain", "guided"])
def test_a_block_that_does_not_end_is_left_and_a_checkpoint_finishes_it(
    wait, monkeypatch, tmp_path, method
):
    path, do, ended = tmp_path / "run.json", jobs.Worker.do, threading.Event()
    size = block_size(run(method, 1))

    def stuck_from_the_third_block(self, launch, job):
        if job.first >= 2 * size:
            wait(2 * HOUR)
            ended.wait()
        return do(self, launch, job)

    with monkeypatch.context() as patch:
        patch.setattr(jobs.Worker, "do", stuck_from_the_third_block)
        try:
            res = run(method, 3 * size, max_seconds=HOUR, devices=1, checkpoint=path)
        finally:
            ended.set()
    assert 0 < res.n <= 2 * size and not res.complete
    assert any("left a block of draws unfinished" in x and "biased" in x for x in res.warnings)
    resumed = run(method, 3 * size, checkpoint=path)
    assert resumed.n == 3 * size and resumed.complete and not resumed.warnings


@pytest.mark.parametrize("method", ["plain", "guided"])
def test_a_run_that_has_no_draw_in_time_is_refused(monkeypatch, method):
    monkeypatch.setattr("musejax._driver.goal.GRACE_SECONDS", 0)
    with pytest.raises(TimeoutError, match="raise max_seconds"):
        run(method, ENDLESS, max_seconds=1e-9)
    assert run(method, 10).n == 10
