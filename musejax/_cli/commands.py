"""Run a command, and turn whatever ends it into one line and an exit status."""

import argparse
import contextlib
import gc
import io
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

import musejax as mj
from musejax._cli import cache, job, machine, other_jobs
from musejax._cli.flags import ambiguities, parse
from musejax._methods.method import MAX_NODES

DRAWS = 10**6
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

# The library's messages name its arguments. Here they are flags.
_AS_FLAGS = {
    r"mj\.Guided\(\)|the guided method": "--method guided",
    r"\bmax_(nodes|seconds)\b": r"--max-\1",
    r"\bsave_every\b": "--save-every",
    r"\bmin_rights\b": "--min-rights",
    r"\btol(?=[=,]| is| or)": "--tol",
    r"\bn(?==\d)|(?<=raise )n\b|(?<=reached )n\b": "--draws",
    r"(?<=another )key\b|(?<=that )key\b|(?<=same )key\b|(?<=own )key\b|^key\b": "--seed",
    r"(?:pass|check) today=(?: to bermudan)?": "set --today",
    r"\bstub=True": "--stub",
    r"\bstub=False": "--no-stub",
    r"set JAX_ENABLE_X64=1": "add --float64",
    r"set JAX_ENABLE_X64=0": "drop --float64",
}


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        gc.freeze()  # The imports live as long as the process: no collection need visit them.
    flags = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # "±" is not in every locale.
    with warnings.catch_warnings():
        warnings.filterwarnings("always", cache.UNREADABLE)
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
    other = other_jobs.chosen(flags)
    machine.check_hosts(flags)
    machine.configure(flags)
    if notes := ambiguities(flags):
        raise ValueError(". ".join(notes))
    option, description = job.option(flags)
    method = job.method(flags)
    heading = f"{'option':<14}{description}\n"
    if other:
        text, interrupted = other_jobs.run(other, flags, option, method)
        print(text if flags.json else heading + _in_flags(text), flush=True)
        return INTERRUPTED if interrupted else 0
    unset = flags.draws is None and flags.tol is None and flags.max_seconds is None
    status = 0
    with machine.stdout_reserved() if flags.coordinator else contextlib.nullcontext():
        if flags.coordinator:
            machine.join_hosts(flags)
        try:
            result = mj.estimate(
                option,
                flags.seed,
                DRAWS if unset else flags.draws,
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
            result, status = interrupt.result, INTERRUPTED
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
    print(result.to_json() if as_json else heading + _in_flags(str(result)), flush=True)


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    if not cache.drop_damaged(str(message)):
        _say("warning", message)


def _say(kind: str, message: object) -> None:
    line = _in_flags(" ".join(str(message).splitlines()))
    print(f"musejax: {kind}: {line}", file=sys.stderr, flush=True)


def _in_flags(text: str) -> str:
    for pattern, flag in _AS_FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text
