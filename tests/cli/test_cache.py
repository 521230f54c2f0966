"""The command's folder of compiled programs heals, stays small and is the user's alone."""

import os
import subprocess
import sys

import pytest

import musejax as mj
from musejax._cli import cache


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_damage_heals(tmp_path):
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}

    def compiles(*flags):
        command = [sys.executable, "-m", "musejax", "price", "-n", "1000", *flags]
        run = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        assert "musejax: warning" not in run.stderr
        return "PERSISTENT COMPILATION CACHE MISS" in run.stderr

    compiles("--no-cache")
    assert not list(tmp_path.iterdir())
    assert compiles() and not compiles()
    for i, entry in enumerate((tmp_path / "musejax").iterdir()):
        os.truncate(entry, i % 2 * entry.stat().st_size // 2)
    assert compiles() and not compiles()


def test_the_entries_used_longest_ago_go_first(tmp_path):
    for used, name in enumerate(["notes", "c-cache", "a-cache", "b-cache"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, 0))
    cache.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {"notes", "a-cache", "b-cache"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    assert cache._is_usable(tmp_path / "new")
    (tmp_path / "new").chmod(0o777)
    with pytest.warns(mj.MuseWarning, match="others can write"):
        assert not cache._is_usable(tmp_path / "new")
