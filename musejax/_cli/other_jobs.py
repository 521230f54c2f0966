"""What a command computes in place of one price: Greeks, an implied vol or a chain."""

import argparse
import json
from itertools import chain
from typing import Any

import numpy as np

import musejax as mj
from musejax._analyses.greeks.result import NAMES
from musejax._contracts.bermudan import Bermudan
from musejax._methods.method import Method
from musejax._problem.problem import Problem

_DRAWS = 100_000
# The run's flags that each job has no use for.
_UNUSED = "checkpoint", "save_every", "coordinator", "max_nodes"
_JOBS = {
    "greeks": ("coordinator",),
    "implied_vol": (*_UNUSED, "tol", "max_seconds", "r", "max_level"),
    "chain_strikes": _UNUSED,
    "chain_spots": _UNUSED,
}


def chosen(flags: argparse.Namespace) -> str | None:
    for job, unused in _JOBS.items():
        if (value := getattr(flags, job, None)) is not None and value is not False:
            if extra := [name for name in unused if getattr(flags, name) is not None]:
                raise ValueError(f"{_flag(job)} does not take {_flag(extra[0])}: leave that out")
            return job
    return None


def run(
    job: str, flags: argparse.Namespace, option: Problem, method: Method | None
) -> tuple[str, bool]:
    """The text to print, and whether Ctrl-C cut the job short."""
    if not isinstance(option, Bermudan):
        raise ValueError(f"{_flag(job)} is not for a swing: leave it out, or --rights")
    n = flags.draws or (None if flags.tol or flags.max_seconds else _DRAWS)
    how = {name: getattr(flags, name) for name in ("tol", "max_seconds", "devices", "progress")}
    found: Any
    interrupted = False
    if job == "greeks":
        how |= {name: x for name in _UNUSED if (x := getattr(flags, name)) is not None}
        try:
            found = mj.greeks(option, flags.seed, n, method=method, **how)
        except mj.Interrupted as interrupt:
            found, interrupted = interrupt.result, True
        greeks = {name: vars(greek) for name in NAMES if (greek := getattr(found, name))}
        record = {
            x: getattr(found, x) for x in ("value", "stderr", "n", "complete", "warnings")
        } | greeks
    elif job == "implied_vol":
        found = mj.implied_vol(
            option, flags.implied_vol, key=flags.seed, n=n or _DRAWS, devices=flags.devices
        )
        record = found._asdict() | {"result": json.loads(found.result.to_json())}
    else:
        rows: Any = {job.removeprefix("chain_"): [*chain(*getattr(flags, job))]}
        found = mj.chain(option, flags.seed, n, method=method, **rows, **how)
        record = found.columns | {"bias": found.bias, "warnings": found.warnings}
    if flags.json:
        return json.dumps(record, default=lambda x: np.asarray(x).tolist()), interrupted
    return f"{'implied vol':<14}{found}" if job == "implied_vol" else str(found), interrupted


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
