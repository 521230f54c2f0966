"""Run a command, and turn whatever ends it into one line and an exit status."""

import argparse
import contextlib
import gc
import io
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np

import musejax as mj
from musejax._analyses.derivatives.result import NAMES
from musejax._cli import job, machine
from musejax._cli.flags import ambiguities, parse
from musejax._methods.method import MAX_NODES, Method
from musejax._problem.problem import Problem

_PRICE_DRAWS = 10**6
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# The library's messages name its arguments. The command says which flags those are.
_FLAGS = {
    "Guided": "--method guided",
    "guided": "--method guided",
    "n": "--draws",
    "key": "--seed",
    "tol": "--tol",
    "max_seconds": "--max-seconds",
    "max_nodes": "--max-nodes",
    "save_every": "--save-every",
    "min_rights": "--min-rights",
    "today=": "--today",
    "stub=": "--stub or --no-stub",
    "JAX_ENABLE_X64": "--float64",
}

_OTHER_DRAWS = 100_000  # of a job in place of one price
# The run's flags that each job has no use for.
_UNUSED = "checkpoint", "save_every", "coordinator", "max_nodes"
_JOBS = {
    "greeks": ("coordinator",),
    "implied_vol": (*_UNUSED, "tol", "max_seconds", "r", "max_level"),
    "chain_strikes": _UNUSED,
    "chain_spots": _UNUSED,
}


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        gc.freeze()  # The imports live as long as the process: no collection need visit them.
    flags = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # "±" is not in every locale.
    with warnings.catch_warnings():
        warnings.filterwarnings("always", machine.UNREADABLE)
        warnings.showwarning = _show_warning
        status = _run(flags)
    if status and jax.distributed.is_initialized():
        # A normal exit would wait minutes for the others. The pause lets them print their own
        # error, before JAX aborts them for the loss of this process.
        time.sleep(1)
        os._exit(status)
    return status


def _run(flags: argparse.Namespace) -> int:
    try:
        return _merge(flags) if flags.command == "merge" else _price(flags)
    except KeyboardInterrupt:
        _say("error", "interrupted before any new draws were finished")
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes again at exit, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ConnectionError, MemoryError, jax.errors.JaxRuntimeError) as error:
        _say("error", str(error) or "out of memory: take fewer assets or dates")
        return FAILED
    except (ValueError, TypeError, OverflowError, OSError) as error:
        _say("error", error)
        return BAD_INPUT


def _price(flags: argparse.Namespace) -> int:
    other = _other_job(flags)
    machine.check_hosts(flags)
    machine.configure(flags)
    if notes := ambiguities(flags):
        raise ValueError(". ".join(notes))
    option, description = job.option(flags)
    method = job.method(flags)
    heading = f"{'option':<14}{description}\n"
    if other:
        return _run_other(other, flags, option, method, heading)
    unset = flags.draws is None and flags.tol is None and flags.max_seconds is None
    status = 0
    with machine.stdout_reserved() if flags.coordinator else contextlib.nullcontext():
        if flags.coordinator:
            machine.join_hosts(flags)
        try:
            result = mj.estimate(
                option,
                flags.seed,
                _PRICE_DRAWS if unset else flags.draws,
                tol=flags.tol,
                max_seconds=flags.max_seconds,
                method=method,
                devices=flags.devices,
                checkpoint=flags.checkpoint,
                save_every=flags.save_every,
                progress=flags.progress,
                max_nodes=MAX_NODES if flags.max_nodes is None else flags.max_nodes,
            )
        except mj.Interrupted as interrupt:
            result = interrupt.result
            status = INTERRUPTED
    _show(result, flags.json, heading)
    return status


def _merge(flags: argparse.Namespace) -> int:
    try:
        first, *others = (mj.Result.from_json(Path(name).expanduser()) for name in flags.files)
    except OSError as error:
        raise OSError(f"cannot read {error.filename}: {error.strerror}") from None
    _show(first.merge(*others), flags.json)
    return 0


def _show(result: mj.Result, as_json: bool, heading: str = "") -> None:
    print(result.to_json() if as_json else heading + _table(result, result.warnings), flush=True)


def _table(found: object, doubts: Sequence[str]) -> str:
    flags = _flags_for(" ".join(doubts))
    return f"{found}\n{'flags':<14}{flags}" if flags else str(found)


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    if not machine.drop_damaged(str(message)):
        _say("warning", message)


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).splitlines())
    flags = _flags_for(line)
    print(f"musejax: {kind}: {line}{flags and f' ({flags})'}", file=sys.stderr, flush=True)


def _flags_for(message: str) -> str:
    words = re.findall(r"[\w-]+=?", message)
    named = [name for name in _FLAGS if name in words or f"{name}=" in words]
    return ", ".join(f"{name.rstrip('=')} is {_FLAGS[name]}" for name in named)


def _other_job(flags: argparse.Namespace) -> str | None:
    """The name of the flag that asks for a job in place of one price, if any does."""
    for name, unused in _JOBS.items():
        value = getattr(flags, name, None)
        if value is None or value is False:
            continue
        extra = [x for x in unused if getattr(flags, x) is not None]
        if extra:
            raise ValueError(f"{_flag(name)} does not take {_flag(extra[0])}: leave that out")
        return name
    return None


def _run_other(
    name: str, flags: argparse.Namespace, option: Problem, method: Method | None, heading: str
) -> int:
    """Print Greeks, an implied vol or a chain, and return the exit status."""
    if getattr(flags, "rights", None) and name != "greeks":
        raise ValueError(f"{_flag(name)} is not for a swing: leave it out, or --rights")
    n = flags.draws or (None if flags.tol or flags.max_seconds else _OTHER_DRAWS)
    how = {x: getattr(flags, x) for x in ("tol", "max_seconds", "devices", "progress")}
    priced: Any = option
    found: Any
    status = 0
    if name == "greeks":
        how |= {x: getattr(flags, x) for x in _UNUSED if getattr(flags, x) is not None}
        try:
            found = mj.greeks(priced, flags.seed, n, method=method, **how)
        except mj.Interrupted as interrupt:
            found = interrupt.result
            status = INTERRUPTED
        record = {x: getattr(found, x) for x in ("value", "stderr", "n", "complete", "warnings")}
        record |= {x: vars(getattr(found, x)) for x in NAMES if getattr(found, x)}
        text = _table(found, found.warnings)
    elif name == "implied_vol":
        found = mj.implied_vol(
            priced, flags.implied_vol, key=flags.seed, n=n or _OTHER_DRAWS, devices=flags.devices
        )
        record = found._asdict() | {"result": json.loads(found.result.to_json())}
        text = _table(f"{'implied vol':<14}{found}", found.result.warnings)
    else:
        rows: Any = {name.removeprefix("chain_"): [*chain(*getattr(flags, name))]}
        found = mj.chain(priced, flags.seed, n, method=method, **rows, **how)
        record = found.columns | {"bias": found.bias, "warnings": found.warnings}
        text = _table(found, found.warnings)
    if flags.json:
        print(json.dumps(record, default=lambda x: np.asarray(x).tolist()), flush=True)
    else:
        print(heading + text, flush=True)
    return status


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
