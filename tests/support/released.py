"""What a release promises: its public interface, and runs whose stored files must keep working.

As a script, this records them in the folder of `tests/released/` that is named for today's version:
all of them, or with arguments only those programs' files. It never replaces a file.
"""

import argparse
import contextlib
import dataclasses
import inspect
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import contracts
import families
import jax
import jax.numpy as jnp
import zoo
from reference import iid, iid_value

import musejax as mj
from musejax._base import files
from musejax._cli import flags

FOLDER = Path(__file__).parents[1] / "released"


def signature(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return "<object>" if " at 0x" in repr(value) else repr(value)

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters if p.name[0] != "_"]


def _members(kind):
    """The attributes that a class documents, and its methods and properties with a docstring."""
    listed = inspect.getdoc(kind).partition("Attributes:")[2]
    lines = re.findall(r"^    (\w[\w, ]*):", listed, re.MULTILINE)
    found = dict.fromkeys(name for line in lines for name in line.split(", "))
    for name, member in inspect.getmembers(kind):
        if hasattr(kind, "draw") and name != "ready":
            continue  # The rest of a method is for the engine.
        is_ours = getattr(getattr(member, "fget", member), "__module__", None) or ""
        if not name.startswith("_") and is_ours.startswith("musejax") and member.__doc__:
            found[name] = signature(member) if callable(member) else None
    return found


def names():
    """Each public name's signature, and for a class its members."""
    found = {}
    for module in mj, mj.baselines, mj.plot:
        for name in module.__all__:
            value, entry = getattr(module, name), {}
            if callable(value) and not (isinstance(value, type) and issubclass(value, Warning)):
                entry["signature"] = signature(value)
            if isinstance(value, type):
                entry["members"] = _members(value)
                entry["tuple"] = list(getattr(value, "_fields", ()))
            found[f"{module.__name__}.{name}"] = entry
    return found


def command_line():
    """Each command's flags, with how many values they take, their default and their choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda self, words: self):
        parser = flags.parse([])
    parsers = {"musejax": parser} | parser._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": [action.nargs, repr(action.default), list(action.choices or ())]
        for command, each in parsers.items()
        for action in each._actions
        for flag in action.option_strings or [action.dest]
    }


@dataclasses.dataclass(frozen=True)
class Program:
    """A user's call of `estimate`, the true value, and the standard deviation of a draw at most."""

    problem: Callable
    method: Callable
    truth: float
    spread: float

    def run(self, n, key=0, **options):
        return mj.estimate(self.problem(), key, n, method=self.method(), **options)


def _step(k, x, key):
    return {"seen": jax.random.normal(key), "count": x["count"] + 1}


def _reward(k, x):
    return x["seen"]


def _features(k, x):
    return jnp.stack([x["seen"], x["seen"] ** 2])


def _own():
    return mj.Problem({"seen": 0.0, "count": 0}, _step, _reward, 4)


def _put():
    return contracts.put(dates=[0, 1, 2, 3])


def _heston_call():
    model = mj.Heston(100, v0=0.04, kappa=1.5, theta=0.04, xi=1.0, rho=-0.9)
    return mj.bermudan(model, mj.Call(105), [120 / 365])


def _of(contract, spread):
    return Program(contract.option, mj.Guided, contract.truth(), spread)


PUT, MAX_CALL = contracts.EXACT["put"].value, contracts.EXACT["max_call_2_100"].value
PROGRAMS = {
    "plain": Program(_put, mj.MUSE, PUT, 60),
    "guided": Program(lambda: iid(3), mj.Guided, iid_value(3), 0.08),
    "short-default": Program(_put, lambda: None, PUT, 60),
    "long-default": Program(contracts.max_call, lambda: None, MAX_CALL, 3),
    "given-guide": Program(_put, lambda: mj.Guided(guide=mj.fit_guide(_put(), 1)), PUT, 1.5),
    "own-problem": Program(_own, lambda: mj.Guided(features=_features), iid_value(4), 2),
    "regression": Program(_put, mj.baselines.LongstaffSchwartz, PUT, 1.5),
    "table": _of(families.bandit(((1, 1), (1, 1)), 4), 1e-4),
    "lattice": _of(families.merton(100, 100, 0.08, 0.2, 1.0, -0.2, 0.2, 3, 1), 0.8),
    "network": _of(zoo.geometric("Put", 5, 100, 0.05, 0, 0.3, 3, 2), 0.2),
    "two-parties": _of(families.game_put(110, 0.4, 0.06, 4, 5), 0.15),
    "stepped": Program(_heston_call, mj.MUSE, 0.711919, 2.5),  # by QuantLib's analytic engine
}
SAVED_GUIDES = "guided", "long-default", "table", "lattice", "network", "two-parties"
GREEKS_DRAWS = 1000


def greeks(n, **options):
    """A user's call of `greeks`. Its checkpoint holds a guide."""
    return mj.greeks(_put(), 0, n, method=mj.MUSE(), **options)


def book(n, **options):
    trades = {"put": _put(), "bond": mj.bond(mj.HullWhite(0.04, 0.05, 0.01), 0.05, [1, 2, 3])}
    return mj.book(trades, 0, n, which=["delta", "rho"], **options)


def _write_new(path, text):
    with contextlib.suppress(FileExistsError), path.open("x") as file:
        file.write(text + "\n")


def main():
    folder = FOLDER / mj.__version__
    folder.mkdir(exist_ok=True)
    if not sys.argv[1:]:
        rows = (json.dumps({k: v})[1:-1] for k, v in (names() | command_line()).items())
        _write_new(folder / "interface.json", "{\n" + ",\n".join(rows) + "\n}")
    others = {"greeks": (greeks, files.GREEKS_CHECKPOINT), "book": (book, files.BOOK_CHECKPOINT)}
    for name in sys.argv[1:] or [*PROGRAMS, *others]:
        if name in others:
            run, kind = others[name]
            if not (path := folder / f"{name}-{files.VERSIONS[kind]}.json").exists():
                run(GREEKS_DRAWS, checkpoint=path)
            continue
        program = PROGRAMS[name]
        if not list(folder.glob(f"checkpoint-*-{name}.json")):
            path = folder / "new.json"
            # One whole block, and the start of the next.
            program.run(program.run(1)._sources[0].block_size + 100, checkpoint=path)
            version = json.loads(path.read_text())["version"]
            path.rename(folder / f"checkpoint-{version}-{name}.json")
        if name in SAVED_GUIDES and not list(folder.glob(f"guide-*-{name}.json")):
            path = folder / f"guide-{files.VERSIONS[files.GUIDE]}-{name}.json"
            mj.fit_guide(program.problem(), 0).save(path)
        result = program.run(200).to_json()
        _write_new(folder / f"result-{json.loads(result)['version']}-{name}.json", result)


if __name__ == "__main__":
    main()
