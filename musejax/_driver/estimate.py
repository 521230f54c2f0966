"""Stream blocks of draws into a result."""

import functools
import time
from typing import Any

import jax
import numpy as np

from musejax._checks import whole
from musejax._choose import default_method
from musejax._engine import faults
from musejax._engine.random import fold, key_words
from musejax._method import MAX_NODES, Method
from musejax._problem import Problem
from musejax._result.result import DeviceWork, Result
from musejax._result.tally import Tally
from musejax._sample import check_job, draw_block

_block = jax.jit(draw_block, static_argnums=3)


def estimate(
    problem: Problem,
    key: Any,
    n: Any = None,
    *,
    tol: Any = None,
    method: Method | None = None,
    max_nodes: Any = MAX_NODES,
) -> Result:
    """The value of a stopping problem, from `n` draws or to the standard error `tol`."""
    began = time.perf_counter()
    if n is None and tol is None:
        raise TypeError("estimate needs to know when to stop: pass n or tol")
    n = None if n is None else whole("n", n)
    method = default_method(problem) if method is None else method
    check_job(problem, method, n or 1, max_nodes)
    key = np.asarray(key_words(key))
    method = method.ready(problem, fold(key, 0, 1))
    size, parts = 8 * method.lanes(problem), []
    while True:
        first = len(parts) * size
        count = size if n is None else min(size, n - first)
        draws = jax.device_get(_block(problem, method, fold(key, len(parts)), size, count))
        faults.raise_if_any(draws.fault)
        parts.append(
            Tally.of(jax.tree.map(lambda x, c=count: x[:c] if x.ndim else x, draws), first)
        )
        tally = (
            functools.reduce(Tally.merged, parts) if len(parts) == 1 else tally.merged(parts[-1])
        )
        if tally.n == n or (tol is not None and tally.moments.stderr <= tol):
            break
    immediate, seconds = problem.immediate(), time.perf_counter() - began
    return Result(
        method=method.name,
        bias=method.bias,
        caveat=getattr(problem, "caveat", None),
        immediate=None if immediate is None else float(np.reshape(immediate, ())),
        seconds=seconds,
        devices=(DeviceWork(str(jax.local_devices()[0]), seconds, tally.nodes, len(parts)),),
        complete=True,
        _stages=problem.horizon - int(problem.start),
        _tally=tally,
    )
