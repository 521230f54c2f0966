"""Run the tests on the oldest supported JAX and on the newest, with x64 off and on.

Deprecation warnings are errors, as in every run of the tests. Other arguments go to pytest.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from environments import ROOT, Environment

PYTHON = "3.13"
OLDEST = re.search(r'"jax>=([\d.]+)"', (ROOT / "pyproject.toml").read_text())[1]
RELEASES = {
    "oldest": [f"jax=={OLDEST}", f"jaxlib=={OLDEST}"],
    "newest": ["--upgrade", "jax", "jaxlib"],
}

# One precision for each release, and one compilation of each kind.
QUICK_X64 = {"oldest": "on", "newest": "off"}
QUICK_TESTS = [
    "tests/engine/test_tree.py::test_the_walk_is_the_recursion_when_families_span_tiles",
    "tests/driver/test_estimate.py::test_plain_value_and_accounts",
    "tests/driver/test_estimate.py::test_guided_value_splits_into_rule_and_gap",
    "tests/driver/test_estimate.py::test_date_zero_takes_the_better_of_now_and_waiting",
    "tests/released/test_files.py::test_a_result_merges_with_a_new_run[0.1.0-result-1-plain]",
]


def find_python():
    """On PATH, or among pyenv's versions: its shim on PATH fails unless that version is chosen."""
    name = f"python{PYTHON}"
    candidates = [shutil.which(name)]
    if shutil.which("pyenv"):
        whence = subprocess.run(["pyenv", "whence", "--path", name], capture_output=True, text=True)
        candidates += reversed(whence.stdout.splitlines())
    for python in filter(None, candidates):
        if subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return Path(python).absolute()
    sys.exit(f"found no {name}: put one on PATH, or run `pyenv install {PYTHON}`")


def prepared(release, quick):
    environment = Environment(ROOT / f".venv-{release}", find_python())
    project = [".", "pytest", "hypothesis"] if quick else [".[test]"]
    environment.install(*RELEASES[release], "--editable", *project)
    environment.run("python", "-m", "pip", "list", "--disable-pip-version-check", "--format=freeze")
    return environment


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--quick", action="store_true", help="a few tests, in two settings of four")
    parser.add_argument("--jax", choices=RELEASES, help="only this release")
    parser.add_argument("--x64", choices=["off", "on"], help="only this precision")
    flags, more = parser.parse_known_args()
    workers = str(min(os.cpu_count() or 1, 4))
    tests = QUICK_TESTS if flags.quick else ["-n", workers, "--dist", "worksteal"]

    verdicts = {}
    for release in [flags.jax] if flags.jax else RELEASES:
        environment = prepared(release, flags.quick)
        usual = [QUICK_X64[release]] if flags.quick else ["off", "on"]
        for x64 in [flags.x64] if flags.x64 else usual:
            setting = f"{release} JAX, x64 {x64}"
            try:
                environment.run("pytest", "-q", *tests, *more, JAX_ENABLE_X64=str(int(x64 == "on")))
                verdicts[setting] = "passed"
            except subprocess.CalledProcessError:
                verdicts[setting] = "FAILED"
    for setting, verdict in verdicts.items():
        print(f"{verdict}: {setting}")
    return int("FAILED" in verdicts.values())


if __name__ == "__main__":
    sys.exit(main())
