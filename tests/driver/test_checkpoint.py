"""Checkpoints resume and extend their own run, and refuse everything else."""

import errno
import functools
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driver_jobs import (
    CAPS,
    ENDLESS,
    METHODS,
    PROBLEM,
    N,
    direct,
    jobs,
    precision,
    rewritten,
    run,
    wait_for_draws,
)
from reference import assert_agrees, iid_value
from released import FOLDER

import musejax as mj
from musejax._driver import checkpoint
from musejax._driver.fingerprint import Setting
from musejax._engine.current import current


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


def refused(path, match, call=run, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=match) as caught:
        call(checkpoint=path, **options)
    assert path.read_bytes() == before and "\n" not in str(caught.value)


@pytest.mark.parametrize("method", ["plain", "guided"])
def test_extending_gives_the_uninterrupted_result(method, path, monkeypatch):
    wanted = direct(method)
    run(method, 1000, checkpoint=path)
    monkeypatch.setattr(mj.Guided, "ready", None)  # The guide must come from the file.
    run(method, N // 2, checkpoint=str(path))
    extended = run(method, checkpoint=path)
    assert extended == wanted == mj.Result.from_json(path)
    assert sum(device.nodes for device in extended.devices) == wanted.nodes
    assert list(path.parent.iterdir()) == [path]


def test_a_smaller_tol_extends(path):
    first = run(n=None, tol=0.02, checkpoint=path)
    second = run(n=None, tol=0.006, checkpoint=path)
    assert second.n > first.n and second == direct(n=None, tol=0.006)


def test_a_finished_run_is_returned_and_never_shortened(path):
    first = run(checkpoint=path)
    before = path.read_bytes()
    assert run(checkpoint=path) == first
    smaller = run(n=10, checkpoint=path)
    assert smaller.n == N and "already held more" in smaller.warnings[0]
    assert path.read_bytes() == before


def test_the_recorded_tile_is_kept(path):
    wanted = direct()
    run(n=1000, checkpoint=path)
    assert mj.estimate(PROBLEM, 0, N, method=mj.MUSE(tile=128), checkpoint=path) == wanted


def test_another_run_is_refused(path):
    run(n=1000, checkpoint=path)
    refused(path, r"another key \(0\)", key=1)
    refused(path, r"another method, MUSE\(r=0.6\)", method="guided")
    call = functools.partial(mj.estimate, key=0, n=10)
    refused(path, "another method", call, problem=PROBLEM, method=mj.MUSE(r=0.61))
    refused(path, "another problem", call, problem=PROBLEM.given(1, 0.0), method=mj.MUSE())


@pytest.mark.parametrize("method", ["plain", "guided"])
def test_a_run_of_another_stream_keeps_its_draws_and_adds_new_ones(method, path, monkeypatch):
    def later_release(name):
        monkeypatch.setattr(type(METHODS[method]), "stream", name)

    first = run(method, 1000, checkpoint=path)
    later_release("a later stream")
    assert run(method, 1000, checkpoint=path) == first
    second = run(method, 2000, checkpoint=path)
    later_release("a still later stream")
    third = run(method, 3000, checkpoint=path)
    # These streams differ in name alone, so a key used twice would show as the same draws.
    sums = np.diff([0, *(res.n * res.value for res in (first, second, third))])
    assert (second.n, third.n) == (2000, 3000) and np.diff(np.sort(sums)).min() > 1e-3
    assert second.trace.value[second.trace.n == 1000] == pytest.approx([first.value])

    copy = shutil.copy(path, path.with_name("copy.json"))
    run(method, N // 2, checkpoint=path)
    longer = run(method, checkpoint=path)
    assert longer == run(method, checkpoint=copy) and longer.n == N
    assert_agrees(longer.value, longer.stderr, iid_value(3), cap=CAPS[method])
    with pytest.raises(ValueError, match="share draws"):
        longer.merge(first)


def test_the_file_is_read_once(path, monkeypatch):
    mj.estimate(PROBLEM, 0, 1000, checkpoint=path)
    monkeypatch.setattr(
        checkpoint.RunState, "read", read := mock.Mock(wraps=checkpoint.RunState.read)
    )
    mj.estimate(PROBLEM, 0, 2000, checkpoint=path)
    assert read.call_count == 1


def test_another_precision_is_refused(path):
    run(n=1000, checkpoint=path)
    was = jax.config.jax_enable_x64
    with precision(x64=not was):
        refused(path, f"set JAX_ENABLE_X64={int(was)}")


def test_damaged_and_unrelated_files_are_refused(path):
    result = run(n=1000, checkpoint=path)
    good = path.read_bytes()
    for data, reason in [
        (good[: len(good) // 2], "damaged"),
        (good.replace(b'"nodes": ', b'"nodes": 1'), "checksum"),
        (good[:300] + b"\xff\x00" + good[302:], "damaged"),
        (good.replace(b'"version": 4', b'"version": 99', 1), "upgrade"),
        (b"", "is empty"),
        (b"date,price\n", "not a musejax checkpoint"),
        (result.to_json().encode(), "not a musejax checkpoint"),
    ]:
        path.write_bytes(data)
        refused(path, reason)


def test_a_huge_file_is_refused_unread(path, monkeypatch):
    path.write_bytes(bytes(100))
    monkeypatch.setattr("musejax._base.files._LARGEST", 99)
    monkeypatch.setattr(Path, "read_bytes", None)
    with pytest.raises(ValueError, match="not a musejax checkpoint"):
        run(checkpoint=path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_rewritten_file_still_extends(encoding, path):
    run(n=1000, checkpoint=path)
    assert run(n=2000, checkpoint=rewritten(path, path, encoding)) == mj.Result.from_json(path)


def before_save(number, action, monkeypatch):
    """As if another process acted just before that save of the next run."""
    save, calls = checkpoint.Checkpoint.save, []

    def late(self, state):
        calls.append(state)
        if len(calls) == number:
            action()
        save(self, state)

    monkeypatch.setattr(checkpoint.Checkpoint, "save", late)


def test_a_second_run_on_a_path_in_use_is_refused(path, monkeypatch):
    def second():
        refused(path, "in use by another run, and was left untouched", n=2000)
        assert run(n=1000, checkpoint=path).n == 1000  # It only reads.

    run(n=1000, checkpoint=path)
    before_save(1, second, monkeypatch)
    assert run(n=3000, checkpoint=path) == mj.Result.from_json(path)
    assert run(n=4000, checkpoint=path).n == 4000 and list(path.parent.iterdir()) == [path]


def test_a_second_run_on_a_new_path_is_refused_before_its_fit(path, monkeypatch):
    def second():
        with pytest.raises(ValueError, match="in use by another run"):
            run("guided", n=1000, key=1, checkpoint=path)

    monkeypatch.setattr(mj.Guided, "ready", None)
    before_save(1, second, monkeypatch)
    assert run(n=1000, checkpoint=path) == mj.Result.from_json(path)


def test_a_run_that_fails_frees_its_path(path, monkeypatch):
    before_save(1, mock.Mock(side_effect=RuntimeError), monkeypatch)
    with pytest.raises(RuntimeError) as kept_alive:
        run(n=1000, checkpoint=path)
    assert kept_alive.tb and run(n=1000, checkpoint=path).n == 1000


@pytest.mark.slow
def test_another_process_holds_a_path_until_it_is_killed(path, tmp_path_factory):
    with jobs(tmp_path_factory, [{"n": ENDLESS, "checkpoint": str(path)}], cpus=1) as child:
        wait_for_draws(path, 1, child)
        with pytest.raises(ValueError, match="in use by another run"):
            run(n=ENDLESS, checkpoint=path)
    n = mj.Result.from_json(path).n + 1000
    assert run(n=n, checkpoint=path) == mj.Result.from_json(path)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(mode, path):
    run(n=1000, checkpoint=path)
    guide, saved = mj.load_guide(FOLDER / "0.3.0/guide-2-table.json"), path.with_name("guide")
    guide.save(saved)
    for file in path, saved:
        file.chmod(mode)
    run(n=2000, checkpoint=path)
    guide.save(saved)
    assert {file.stat().st_mode & 0o777 for file in (path, saved)} == {mode}


def test_a_run_whose_file_was_taken_over_keeps_its_draws(path, monkeypatch):
    other = run(n=1000, key=1, checkpoint=path.with_name("other"))
    before_save(2, lambda: path.with_name("other").replace(path), monkeypatch)
    with pytest.warns(mj.MuseWarning, match="another run meanwhile"):
        assert run(n=1000, checkpoint=path).n == 1000
    assert mj.Result.from_json(path) == other


def test_of_two_synced_copies_of_one_run_the_longer_stays(path, monkeypatch):
    run(n=2000, checkpoint=path.with_name("other"))
    before_save(1, lambda: path.with_name("other").replace(path), monkeypatch)
    assert run(n=1000, checkpoint=path).n == 1000 and mj.Result.from_json(path).n == 2000


def test_a_replace_that_is_refused_for_a_moment_is_retried(path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(errno.EACCES, "Access is denied")] * 2

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", busy)
    res = run(n=1000, checkpoint=path)
    assert not refusals and res == mj.Result.from_json(path) and "saved" not in str(res)


def test_unusable_paths_fail_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(mj.Guided, "ready", None)
    with pytest.raises(FileNotFoundError, match="existing folder"):
        run("guided", checkpoint=tmp_path / "missing" / "run.json")
    with pytest.raises(ValueError, match="not a regular file"):
        run("guided", checkpoint=tmp_path)


def test_a_link_stays_a_link(path):
    link = path.with_name("link")
    link.symlink_to(path)
    assert run(n=1000, checkpoint=link) == mj.Result.from_json(path) and link.is_symlink()


def test_a_full_disk_loses_neither_the_old_file_nor_the_new_draws(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(n=1000, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(mj.MuseWarning, match="No space left"):
        res = run(checkpoint=path)
    assert res.n == N and "could not be saved" in res.warnings[0]
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_the_file_is_plain_json(path):
    run("guided", 1000, checkpoint=path)
    record = json.loads(path.read_text())
    assert (record["format"], record["version"]) == ("musejax checkpoint", 4)
    assert record["content"]["fitted"] and record["content"]["result"]["sources"][0]["stream"]


def _capped(cap):
    return lambda k, x: jnp.minimum(x, cap)


def test_guided_settings_are_told_apart():
    def setting(**options):
        problem, method = current(PROBLEM, stated := mj.Guided(**options))
        return Setting.of(method, stated, problem)

    assert not setting().matches(setting(paths=5000))
    assert setting(continuation=_capped(1.0)).matches(setting(continuation=_capped(1.0)))
    assert not setting(continuation=_capped(1.0)).matches(setting(continuation=_capped(0.5)))
