"""The same draws on any number of devices and processes, and after a kill."""

import pytest
from driver_jobs import ENDLESS, N, block_size, direct, jobs, results, run, team, wait_for_draws

import musejax as mj

METHODS = ["plain", "guided"]


@pytest.mark.slow
def test_one_two_and_eight_devices_agree(tmp_path_factory):
    n = 2 * N
    runs = [{"method": m, "n": n, "devices": d} for m in METHODS for d in (1, 2, None)]
    with jobs(tmp_path_factory, [*runs, {"n": None, "tol": 0.006}]) as child:
        *found, to_tol = results(child)
    assert found == [run("plain", n)] * 3 + [run("guided", n)] * 3
    assert [len(res.devices) for res in found] == [1, 2, 8] * 2
    assert sum(device.blocks > 0 for device in found[2].devices) > 2
    assert to_tol == direct(n=None, tol=0.006)


@pytest.mark.slow
def test_kill_and_resume(tmp_path, tmp_path_factory):
    path = tmp_path / "run.json"
    least = 0
    # First as soon as there is a file, which is before any draw; then twice among the draws.
    for devices in 1, 8, 2:
        options = {"method": "guided", "n": ENDLESS, "devices": devices, "checkpoint": str(path)}
        with jobs(tmp_path_factory, [options]) as child:
            wait_for_draws(path, least, child)
        saved = mj.Result.from_json(path)
        assert not saved.complete
        least = saved.n + devices * block_size(saved)
    n = saved.n + N
    assert run("guided", n, checkpoint=path) == run("guided", n)


@pytest.mark.slow
def test_two_processes_agree_with_one(tmp_path, tmp_path_factory):
    path, foreign = tmp_path / "run.json", tmp_path / "notes.txt"
    foreign.write_text("mine")
    run(n=1000, checkpoint=path)

    def runs(rank):
        return [
            {"checkpoint": str(foreign)},
            {"key": rank},
            {"n": 10 + rank},
            {"checkpoint": str(path)},
            {"method": "guided"},
            {"n": None, "tol": 0.006},
            {"n": None, "max_seconds": 0.5},
        ]

    with team(tmp_path_factory, runs, 2) as (first, second):
        ours, theirs = results(first), results(second)
    assert [res.to_json() for res in ours] == [res.to_json() for res in theirs]
    assert ours == [direct(), direct("guided"), direct(n=None, tol=0.006), run(n=ours[3].n)]
    assert {d.name[:9] for d in ours[1].devices if d.blocks} == {"process 0", "process 1"}
    for child in first, second:
        refusals = [line for line in child.out.read_text().splitlines() if "refused" in line]
        reasons = "not a musejax checkpoint", "another key", "differ between processes"
        assert all(reason in line for reason, line in zip(reasons, refusals, strict=True))
