"""Simulate as many training paths as the job is worth, and learn a guide's values from them."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from musejax._base import limits
from musejax._base.bar import new_bar
from musejax._base.checks import Array
from musejax._engine import faults
from musejax._engine.random import fold
from musejax._guides.budget import Budget
from musejax._guides.guide import Values
from musejax._guides.network.backward import learn, rehearsed
from musejax._guides.network.effort import Effort, multiple_for
from musejax._guides.scouts import Scouting
from musejax._guides.training import CHUNK, Stage, simulate
from musejax._problem.problem import Problem

_MOST_STORED = 2**28  # numbers, which bounds the default number of paths


def learned(
    problem: Problem,
    key: Array,
    paths: int | None,
    scouting: Scouting,
    budget: Budget,
    memory: float,
) -> tuple[Values, float]:
    """The values, and the multiple of a quick fit's effort that the budget called for.

    It ends at about `budget.until`.
    """

    def with_effort(effort: Effort, label: str = "fitting") -> tuple[Values, float]:
        chunks: list[dict[int, Stage]] = []
        now, stages = time.monotonic(), len(effort.passes)
        until = math.inf if paths else budget.until
        with _reporter(budget.progress, label) as report:
            for chunk, count in _chunks(problem, key, paths, scouting, effort):
                if not chunks:
                    budget.foresee(rehearsed(chunk, scouting.lens))
                chunks.append(chunk)
                report(0.25 * len(chunks) / count)
                if time.monotonic() > now + (until - now) / 4:
                    break
            return learn(
                {k: [chunk.pop(k) for chunk in chunks] for k in list(chunks[0])},
                effort.passes,
                until,
                lambda k: report(0.25 + 0.75 * (problem.horizon - k) / stages),
                lens=scouting.lens,
                memory=memory,
            )

    if paths:
        return with_effort(Effort.for_paths(problem, paths))[0], 1
    values, deviation = with_effort(Effort.of(problem, spent := multiple_for(problem, budget)))
    while (multiple := multiple_for(problem, budget, deviation, spent)) > spent:
        values, deviation = with_effort(Effort.of(problem, spent := multiple), "fitting for longer")
    return values, spent


def _chunks(
    problem: Problem, key: Array, paths: int | None, scouting: Scouting, effort: Effort
) -> Iterator[tuple[dict[int, Stage], int]]:
    """Each chunk, and how many there will be: at least one, and no more than memory allows."""

    def chunk(i: int) -> dict[int, Stage]:
        stages = simulate(problem, scouting.lens, fold(key, i), scouting.steering)
        faults.raise_if_any([stage.fault for stage in stages.values()])
        unused: dict[str, Any] = dict.fromkeys(("fault", "state", "flags", "leaning"))
        return {k: stage._replace(**unused) for k, stage in stages.items()}

    first = chunk(0)
    stored = sum(x.size for x in jax.tree.leaves(first))
    count = effort.chunks if paths else min(effort.chunks, max(_MOST_STORED // stored, 1))
    remedy = "pass fewer paths or features"
    limits.at_most("the fit", count * stored, limits.ARRAY_NUMBERS, "numbers to keep", remedy)
    if paths and paths < CHUNK:
        which = np.arange(CHUNK) * paths // CHUNK  # These fill the one chunk.
        first = jax.tree.map(lambda x: np.asarray(x)[..., which], first)
    yield first, count
    for i in range(1, count):
        yield chunk(i), count


@contextlib.contextmanager
def _reporter(show: bool | None, label: str) -> Iterator[Callable[[float], Any]]:
    """A function to call with the share that is done."""
    bar = new_bar(show, total=1.0, desc=label, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
    with contextlib.nullcontext() if bar is None else bar:
        yield lambda done: bar is None or bar.update(done - bar.n)
