"""Virtual environments for the checks that cannot use the developer's own."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


class Environment:
    def __init__(self, folder, python=sys.executable):
        self.bin = folder / "bin"
        if not (self.bin / "pip").exists():
            self.run(python, "-m", "venv", folder)

    def pip(self, command, *args):
        self.run("python", "-m", "pip", command, "--quiet", "--disable-pip-version-check", *args)

    def install(self, *args):
        # Compiling every module to bytecode would take longer than the rest, and few are imported.
        self.pip("install", "--no-compile", *args)

    def run(self, program, *args, cwd=ROOT, **variables):
        """Run one of this environment's programs, or the one at an absolute path."""
        unwanted = "PYTHONPATH", "PYTHONDONTWRITEBYTECODE"
        env = {name: value for name, value in os.environ.items() if name not in unwanted}
        command = [str(word) for word in (self.bin / program, *args)]
        print("$", *(f"{k}={v}" for k, v in variables.items()), shlex.join(command), flush=True)
        subprocess.run(command, cwd=cwd, env=env | variables, check=True)
