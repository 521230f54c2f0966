"""What the host costs an accelerator: its share of each block, and a resume on a CPU."""

import functools
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import cases
import jax
import jax.numpy as jnp

import musejax as mj
from musejax._analyses.greeks.job import GreeksTask, Scored
from musejax._base import hardware
from musejax._driver import jobs
from musejax._driver.sizing import block_size
from musejax._engine import faults
from musejax._methods.method import Block
from musejax._result.rows import summarised
from musejax._result.tally import Digest, Tally

accelerator_sizes = functools.partial(
    mock.patch.object, hardware, "hardware_of", lambda device: hardware.accelerator(11 * 10**9)
)


def _draws_a_second(size, outcome, merged):
    total, began = outcome(), time.perf_counter()
    for _ in range(50):
        total = merged(total, outcome())
    return 50 * size / (time.perf_counter() - began)


def rates(assets):
    """Draws a second that the host can take in, from blocks of an accelerator's size."""
    option, method = cases.basket_put(assets), mj.MUSE(r=0.6)
    with accelerator_sizes():
        size = block_size(option, method)
        task = GreeksTask(option, method, [], ["delta", "gamma"])
        smaller = task.block_size(method.lanes(option), {})

    @functools.partial(jax.jit, static_argnums=0)
    def digest(n):
        values = jax.random.normal(jax.random.key(0), (n,))
        return Digest.of(Block(values, values * 0 + 1, values, values / 2, faults.NONE), n)

    worker, outputs = jobs.Worker(size, jobs.blank_split(option, method, size)), digest(size)
    job = jobs.Job((0, 0), 0, size)
    values = _draws_a_second(
        size, lambda: worker.do(lambda *_: (outputs, None, None), job).tally, Tally.merged
    )
    rows = jax.jit(lambda: summarised(jnp.sin(jnp.ones((2 * assets, smaller)).cumsum(1)), smaller))
    scored = Scored(digest(smaller), rows(), [])
    greeks = _draws_a_second(smaller, lambda: task.tally(scored, smaller), Tally.merged)
    return {"assets": assets, "values": values, "greeks": greeks}


def beside_busy_cores():
    """Seconds of a warm fit: alone, and beside two processes that spin."""

    def fit(key):
        began = time.perf_counter()
        mj.fit_guide(cases.max_call(5), key)
        return time.perf_counter() - began

    _, quiet = fit(0), fit(1)
    spin = "import time\nend = time.time() + 120\nwhile time.time() < end: pass"
    others = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(2)]
    try:
        return {"quiet": quiet, "busy": fit(2)}
    finally:
        for process in others:
            process.kill()


def _plain(n, path):
    return mj.estimate(cases.basket_put(100), 0, n, checkpoint=path, method=mj.MUSE(r=0.6))


def start_elsewhere(path):
    with accelerator_sizes():
        return {"n": _plain(1000, path).n}


def go_on(path=None):
    """300,000 draws in all, from this checkpoint or afresh."""
    with tempfile.TemporaryDirectory() as folder:
        began, path = time.perf_counter(), path or Path(folder, "run.json")
        result = _plain(300_000, path)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"n": result.n, "seconds": time.perf_counter() - began, "megabytes": megabytes}
