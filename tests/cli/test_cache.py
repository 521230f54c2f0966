"""The command's folder of compiled programs heals, stays small and is the user's alone."""

import os
import subprocess
import sys

import jax
import pytest

import musejax as mj
from musejax._cli import machine, main


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_damage_heals(tmp_path):
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}

    def compiles(*flags):
        line = "-m musejax price --payoff put --dates 1,2 --method muse -n 1000"
        command = [sys.executable, *line.split(), *flags]
        run = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        assert "musejax: warning" not in run.stderr
        return "PERSISTENT COMPILATION CACHE MISS" in run.stderr

    compiles("--no-cache")
    assert not list(tmp_path.iterdir())
    assert compiles() and not compiles()
    for i, entry in enumerate((tmp_path / "musejax").iterdir()):
        os.truncate(entry, i % 2 * entry.stat().st_size // 2)
    assert compiles() and not compiles()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The user's cache folder, for a command that is run in this process."""
    before = jax.config.jax_compilation_cache_dir
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *args, **options: tmp_path)
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)
    mj.cache_programs(None)


def set_up_the_cache():
    """The cache is set up before the flags are found to clash, so nothing compiles."""
    assert main(["price", "--american"]) == 2


@pytest.mark.parametrize(("most", "left"), [(200, {"a-cache", "b-cache"}), (199, set())])
def test_a_full_folder_is_emptied_of_programs(most, left, folder, monkeypatch):
    for name in "notes", "a-cache", "b-cache":
        (folder / name).write_bytes(bytes(100))
    monkeypatch.setattr(machine, "_MOST_BYTES", most)
    set_up_the_cache()
    assert {path.name for path in folder.iterdir()} == {"notes", *left}
    assert jax.config.jax_compilation_cache_dir == str(folder)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.filterwarnings("always::musejax.MuseWarning")
def test_a_folder_that_others_can_write_to_is_not_used(folder, capsys):
    folder.chmod(0o777)
    set_up_the_cache()
    assert "warning: others can write" in capsys.readouterr().err
    assert jax.config.jax_compilation_cache_dir is None
