"""Huge families are shared out among devices, and sizes follow the device."""

import math

import contracts
import jax
import numpy as np
import pytest
from driver_jobs import CAPS, N, block_size, direct, run
from hardware import SMALL, as_accelerator
from reference import assert_agrees, iid_value

import musejax as mj
from musejax._base import hardware
from musejax._driver import jobs, task
from musejax._driver.checkpoint import Checkpoint


def split_from(monkeypatch, children):
    """Put off every family above this size, and count the jobs that share them out."""
    blank, work, shared = jobs.blank_split, jobs.Worker.do, []

    def eager(*args):
        split = blank(*args)
        return split._replace(most=np.full_like(split.most, children))

    def counted(self, launch, job):
        shared.extend([job.count] if job.parent else [])
        return work(self, launch, job)

    monkeypatch.setattr(task, "blank_split", eager)
    monkeypatch.setattr(jobs.Worker, "do", counted)
    return shared


def test_shared_families_give_one_result_on_any_number_of_workers(monkeypatch):
    shared = split_from(monkeypatch, 2**11)
    one, all_cores = run(devices=1), run()
    assert one == all_cores and len(shared) > 20 and one.n == N
    assert sum(device.nodes for device in one.devices) == one.nodes
    assert_agrees(one.value, one.stderr, iid_value(3), cap=0.01)


def test_a_family_that_will_take_long_is_announced_once(monkeypatch):
    split_from(monkeypatch, 2**11)
    monkeypatch.setattr("musejax._driver.progress.LONG_STALL", 0)
    with pytest.warns(mj.MuseWarning, match="rare, huge number of children") as heard:
        assert run(devices=1).n == N
    assert len(heard) == 1


def _ramp(k, x, z):
    return x + 1


def _dips(k, x):
    return (x - 2.25) ** 2


def test_a_shared_family_is_summed_exactly(monkeypatch):
    """With no noise, a draw depends on its top level alone, and its cost on its family's sums."""
    problem = mj.Problem(0.0, _ramp, _dips, 2, noise=mj.Normal())
    whole = mj.estimate(problem, 0, 20_000, method=mj.MUSE())
    shared = split_from(monkeypatch, 2)
    parted = mj.estimate(problem, 0, 20_000, method=mj.MUSE())
    assert len(shared) == 4 and (parted.value, parted.nodes) == (whole.value, whole.nodes)


@pytest.mark.slow
def test_an_accelerators_checkpoint_goes_on_with_the_sizes_of_a_cpu(tmp_path):
    method = "guided"
    path = tmp_path / "run.json"
    with as_accelerator(
        SMALL._replace(part_lanes=2**13, tile_lanes=2**14, block_numbers=2**25, block_draws=2**22)
    ):
        before = run(method, 1000, checkpoint=path)
    guide = Checkpoint(path).saved.fitted
    after = run(method, N, checkpoint=path)
    assert block_size(before) > block_size(direct(method)) and after.n == N
    assert after._sources[-1][1:] == direct(method)._sources[0][1:]
    assert after._sources[-1].key != before._sources[0].key
    assert jax.tree.all(jax.tree.map(np.array_equal, guide, Checkpoint(path).saved.fitted))
    assert_agrees(after.value, after.stderr, iid_value(3), cap=2 * CAPS[method])


def test_naming_the_cpu_gives_a_cpus_sizes_on_any_machine():
    cpu = jax.devices("cpu")[0]
    assert run(n=10, devices=cpu)._sources[0].tile == hardware.hardware_of(cpu).part_lanes


def test_saves_are_spaced_by_the_run_and_by_their_cost(tmp_path):
    file = Checkpoint(tmp_path / "run.json")
    assert [file.pause(run, 0.001) for run in (1, 100, math.inf)] == [2, 25, 300]
    assert file.pause(1, save=1) == 50 and Checkpoint(file.path, 7).pause(1e4, 1) == 7
    for options in {}, {"checkpoint": file.path}:
        with pytest.raises(ValueError, match="save_every"):
            mj.estimate(contracts.put(), 0, 10, save_every=-1, **options)
