"""Run the examples in the docs of every release on today's code.

    python scripts/released_docs.py [word ...]    # such as 0.2.0, or greeks

The pages come from git's history. A page runs up to its last python block that the same page of a
later release lacks, in a new process and an empty folder.
"""

import ast
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Each release's last commit, from the newest back.
RELEASES = {
    "0.3.0": "94128821ca2c1dbbcdbefcdfaaf7839f6121b1fb",
    "0.2.0": "3055ef7dc19318df68844aa766b230ea6781f2a4",
    "0.1.0": "180b6635875d417a3ccd086bcc1edcb0c25bd11a",
}
PYTHON_BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def git(*args):
    return subprocess.check_output(["git", *args], cwd=ROOT, encoding="utf-8")


def user_pages(commit):
    """The contributing page uses private names, which no release promises."""
    paths = git("ls-tree", "-r", "--name-only", commit, "README.md", "docs").split()
    return [path for path in paths if path.endswith(".md") and path != "docs/contributing.md"]


def programs():
    seen = set()
    for release, commit in RELEASES.items():
        for page in user_pages(commit):
            text = git("show", f"{commit}:{page}")
            blocks = [textwrap.dedent(block) for block in PYTHON_BLOCK.findall(text)]
            needed = 0
            for count, block in enumerate(blocks, start=1):
                without_comments = ast.dump(ast.parse(block))
                if (page, without_comments) not in seen:
                    seen.add((page, without_comments))
                    needed = count
            if needed:
                yield f"{release} {page}", "\n".join(blocks[:needed])


def run(code):
    # Pages repeat each other's problems, so they share the tests' cache of compilations.
    env = {"JAX_COMPILATION_CACHE_DIR": str(ROOT / ".pytest_cache/jax")} | dict(os.environ)
    env |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "MPLBACKEND": "agg"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text(code, encoding="utf-8")
        command = [sys.executable, "page.py"]
        return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)


def main():
    chosen = {name: code for name, code in programs() if all(x in name for x in sys.argv[1:])}
    if not chosen:
        sys.exit("no page to run has all of those words in its release and path")
    failures = 0
    for name, code in chosen.items():
        began = time.perf_counter()
        ended = run(code)
        verdict = "FAILED" if ended.returncode else "passed"
        print(f"{verdict} {time.perf_counter() - began:4.0f} s  {name}", flush=True)
        if ended.returncode:
            failures += 1
            print(ended.stderr, flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
