"""Dealing and ordering, with blocks that finish when a test lets them."""

import math
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver_jobs import PATIENCE

from musejax._driver import blocks
from musejax._driver.blocks import Blocks, Dealer, Halt, Pool
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.jobs import LONGEST_SPAN, Layout
from musejax._driver.run import Listed, Run
from musejax._engine.random import fold

KEY = np.array([0, 1], np.uint32)


class Device:
    def __init__(self, platform):
        self.platform = platform


@pytest.fixture
def deal(monkeypatch):
    """Run `work(block)` on two devices, and return the finished blocks as they are handed back."""
    monkeypatch.setattr(blocks, "device_name", id)

    def run(work, n, halt=lambda: Halt.NO, platform="cpu"):
        devices, launches = [Device(platform), Device(platform)], [lambda key, count: None] * 2
        with Pool(devices, launches, lambda _, job: work(job.first)) as p:
            return [f for ready in Dealer(p, Team(), Layout(KEY, 1, n)).rounds(halt) for f in ready]

    return run


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_huge_tree_idles_no_other_device_and_keeps_its_place(deal, platform):
    rest_done = threading.Event()

    def work(block):
        if block == 99:
            rest_done.set()
        return rest_done.wait(PATIENCE) if block == 0 else True

    finished = deal(work, 100, platform=platform)
    assert [f.job.first for f in finished] == list(range(100)) and finished[0].outcome
    if platform == "cpu":
        assert finished[0].work[0][0] not in {f.work[0][0] for f in finished[1:]}


def test_a_deadline_waits_for_the_slow_block(deal):
    started, late, halted = [], threading.Event(), threading.Event()

    def work(block):
        started.append(block)
        if block == 20:
            late.set()
        return halted.wait(PATIENCE) if block == 3 else True

    def halt():
        if not late.is_set():
            return Halt.NO
        halted.set()
        return Halt.TIME

    assert [f.job.first for f in deal(work, math.inf, halt)] == sorted(started)
    assert len(started) > 20


def test_the_lead_over_a_slow_block_is_bounded(deal, monkeypatch):
    monkeypatch.setattr(blocks, "LEAD", 8)
    started, beyond = [], threading.Event()

    def work(block):
        started.append(block)
        if block >= 8:
            beyond.set()
        return block == 0 and beyond.wait(0.5)

    assert not deal(work, 20)[0].outcome and len(started) == 20


def test_the_earliest_error_is_raised(deal):
    later_failed = threading.Event()

    def work(block):
        if block == 2:
            later_failed.wait(PATIENCE)
        if block == 5:
            later_failed.set()
        if block in (2, 5):
            raise ValueError(f"block {block}")

    with pytest.raises(ValueError, match="block 2"):
        deal(work, 10)


def test_a_run_serves_any_function():
    def function(scale, key, size, count):
        return {"key": key, "lanes": scale * jnp.ones((size, 2))}

    def reduce(outputs, count):
        return Listed(count, ((outputs["key"].tolist(), outputs["lanes"][:count].sum()),))

    each = Blocks.compiled(function, (3.0,), reduce, KEY, 4, jax.devices()[:1])
    wanted = [(fold(KEY, i).tolist(), total) for i, total in enumerate([24, 24, 6])]
    assert list(Run(Goal(9), Listed()).draw(each).outputs) == wanted


def test_spans_grow_with_the_run_and_tile_it():
    layout, jobs = Layout(KEY, 4, 10**5 + 1, LONGEST_SPAN), []
    while (first := sum(jobs[-1][1:3]) if jobs else 0) < layout.n:
        jobs.append(layout.job(first))
    assert first == layout.n and (jobs[0].count, jobs[-2].count) == (4, 4 * LONGEST_SPAN)
    assert all(job.count <= max(4, job.first / 1000) for job in jobs)


def test_the_two_parts_of_an_opening_block_have_keys_of_their_own():
    layout, jobs = Layout(KEY, 64, 200, opening=16), []
    while (first := sum(job.count for job in jobs)) < layout.n:
        jobs.append(layout.job(first))
    assert [job.count for job in jobs] == [16, 48, 64, 64, 8]
    assert len({tuple(job.block_key(64).tolist()) for job in jobs}) == 5
