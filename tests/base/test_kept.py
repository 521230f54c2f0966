"""Compiled programs: kept on disk, and shared between options."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from reference import assert_agrees

import musejax as mj
from musejax._base import compile
from musejax._base.pytree import Record

TRACES = []


@compile.compiled
def doubled(tree):
    TRACES.append(tree)
    return 2 * jax.tree.leaves(tree)[0]


@pytest.fixture
def folder(tmp_path):
    mj.cache_programs(tmp_path / "programs")
    TRACES.clear()
    yield tmp_path / "programs"
    mj.cache_programs(None)


def test_a_kept_program_is_not_traced_again_unless_its_file_is_damaged(folder, monkeypatch):
    def as_in_a_new_process(tree):
        monkeypatch.setattr(compile, "_program", functools.cache(compile._Program))
        return doubled(tree)

    for _ in range(2):
        assert as_in_a_new_process({"x": np.ones(2)}).tolist() == [2, 2] and len(TRACES) == 1
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert as_in_a_new_process({"x": np.ones(2)}).tolist() == [2, 2] and len(TRACES) == 2
    assert as_in_a_new_process({"x": np.ones(2, np.int32)}).dtype == jnp.int32


ON_TWO_DEVICES = """
import sys, jax, numpy as np, musejax as mj
from musejax._base.compile import compiled

mj.cache_programs(sys.argv[1])
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

@compiled
def sine(x):
    print("traced")
    return jax.numpy.sin(x)

x, (first, second) = np.ones(3, np.float32), jax.devices()
found = [(sine(x), first), (sine(jax.device_put(x, second)), second)]
with jax.default_device(second):
    found.append((sine(x), second))
assert all(np.allclose(y, np.sin(1)) and y.device == device for y, device in found)
"""


def test_a_kept_program_runs_on_the_device_that_it_would_have(tmp_path):
    def traces():
        command = [sys.executable, "-c", ON_TWO_DEVICES, tmp_path / "programs"]
        env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
        return subprocess.check_output(command, env=env, text=True).count("traced")

    assert traces() > traces() == 1  # Only that for the committed argument is not kept.
    for path in (tmp_path / "programs").glob("sine-*"):
        path.unlink()
    assert traces() > traces() == 1  # JAX's own cache still had those.


def test_a_program_that_holds_a_users_class_is_not_kept(folder):
    class Theirs(Record):
        x: np.ndarray

    assert doubled(Theirs(np.ones(()))) == 2 and not list(folder.iterdir())
    assert doubled([np.ones(())]) == 2 and len(list(folder.iterdir())) == 1


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such permissions")
def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(ValueError, match="chmod 700"):
        mj.cache_programs(tmp_path)
    with pytest.raises(TypeError, match="folder is 3"):
        mj.cache_programs(3)


def test_other_dates_and_the_other_side_compile_nothing(caplog):
    def check(contract):
        res = mj.estimate(contract.option(), 0, 2**16)
        assert_agrees(res.value, res.stderr, contract.truth(), cap=0.001)

    check(zoo.single("Put", 100, 100, 0.05, 0, 0.2, 50, 1))
    with jax.log_compiles():
        check(zoo.single("Call", 90, 100, 0.02, 0.08, 0.3, 5, 1))
        check(zoo.single("Put", 36, 40, 0.06, 0, 0.2, 64, 2))
    assert "Compiling" not in caplog.text
