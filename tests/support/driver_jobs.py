"""The runs that the driver's tests share, and a way to make them in other processes.

As a script it takes one JSON argument, and prints each result as a line of JSON.
"""

import contextlib
import functools
import json
import math
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from reference import iid

import musejax as mj
from musejax._engine import faults
from musejax._methods.method import Block
from musejax._result.tally import Digest, Tally

PROBLEM = iid(3)
METHODS = {"plain": mj.MUSE(r=0.6), "guided": mj.Guided()}
N = 600_001  # Several blocks, the last of them short.
CAPS = {"plain": 0.005, "guided": 0.0001}  # on the standard error of so many draws
ENDLESS = 10**10
PATIENCE = 600  # Seconds. It only keeps a broken test from hanging.


def run(method="plain", n=N, key=0, **options):
    return mj.estimate(PROBLEM, key, n, method=METHODS[method], **options)


@functools.cache
def direct(method="plain", n=N, tol=None):
    """What any other way to the same goal must give."""
    return run(method, n, tol=tol)


def block_size(result):
    return result._sources[0].block_size


@contextlib.contextmanager
def precision(*, x64):
    was = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", x64)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", was)


_digest = jax.jit(Digest.of)


def tally_of(values, nodes=1, *, rule=None, count=None):
    """As a device would reduce these draws, in their own precision."""
    values = np.asarray(values, np.result_type(np.asarray(values), np.float32))

    def padded(x):  # so that few sizes are compiled
        return np.resize(x, 16 ** math.ceil(math.log(values.size + 1, 16))).astype(values.dtype)

    rule = None if rule is None else padded(rule)
    draws = Block(padded(values), padded(nodes), padded(0), rule, faults.NONE)
    with precision(x64=values.dtype == np.float64):
        return Tally.of(jax.device_get(_digest(draws, count or values.size)))


def rewritten(source, target, encoding="utf-8-sig"):
    """A copy as another tool writes it: 1.0 as 1, -0.0 as 0, sorted, indented and with CRLF."""

    def number(text):
        return int(x) if (x := float(text)).is_integer() and abs(x) < 1e21 else x

    record = json.loads(source.read_bytes(), parse_float=number)
    target.write_text(json.dumps(record, indent=2, sort_keys=True), encoding, newline="\r\n")
    return target


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def process(args, tmp_path_factory):
    """Python with these arguments, in an empty folder, killed on the way out."""
    # gRPC would send even loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    env["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    env["PYTHONPATH"] = str(Path(mj.__file__).parents[1])
    env["PYTHONWARNINGS"] = "error::DeprecationWarning,error::FutureWarning"
    env["MPLBACKEND"] = "agg"
    command = [sys.executable, *map(str, args)]
    folder, empty = tmp_path_factory.mktemp("output"), tmp_path_factory.mktemp("process")
    with (folder / "out").open("w") as out, (folder / "err").open("w") as err:
        child = subprocess.Popen(command, cwd=empty, env=env, stdout=out, stderr=err)
    child.out, child.err = folder / "out", folder / "err"
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def jobs(tmp_path_factory, runs, *, cpus=8, hosts=None):
    order = json.dumps({"runs": runs, "cpus": cpus, "hosts": hosts})
    return process([__file__, order], tmp_path_factory)


@contextlib.contextmanager
def team(tmp_path_factory, runs, size):
    """`size` processes of one job. `runs(rank)` is what each does, on `rank + 1` devices."""
    address = free_address()
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(
                jobs(tmp_path_factory, runs(rank), cpus=rank + 1, hosts=[address, size, rank])
            )
            for rank in range(size)
        ]


def results(child):
    assert child.wait(PATIENCE) == 0, child.err.read_text()
    lines = child.out.read_text().splitlines()
    return [mj.Result.from_json(line) for line in lines if line.startswith("{")]


def wait_for_draws(path, least, child):
    """Every read must find a whole checkpoint, however it falls between the saves."""
    deadline = time.monotonic() + PATIENCE
    while not (path.exists() and mj.Result.from_json(path).n >= least):
        assert child.poll() is None and time.monotonic() < deadline, child.err.read_text()
        time.sleep(0.05)


def _main(runs, cpus, hosts):
    jax.config.update("jax_num_cpu_devices", cpus)
    if hosts:
        jax.distributed.initialize(
            *hosts,
            cluster_detection_method="deactivate",
            coordinator_bind_address=hosts[0],
            heartbeat_timeout_seconds=30,
        )
    for options in runs:
        # Saving without pause gives a kill its best chance to land in the middle of a save.
        options |= {"save_every": 1e-9} if options.get("checkpoint") else {}
        try:
            print(run(**options).to_json(), flush=True)
        except ValueError as error:
            print("refused:", error, flush=True)


if __name__ == "__main__":
    _main(**json.loads(sys.argv[1]))
