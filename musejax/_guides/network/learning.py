"""Simulate as many training paths as the job is worth, and learn a guide's values from them."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from musejax._base import limits
from musejax._base.bar import new_bar
from musejax._base.checks import Array
from musejax._base.clock import work_time
from musejax._base.compile import rehearsal
from musejax._base.hardware import hardware
from musejax._base.pytree import PyTree, Stage
from musejax._engine import faults
from musejax._engine.random import fold
from musejax._engine.stack import Series, Stack, at, series, stacked
from musejax._guides.budget import UNKNOWN, Budget
from musejax._guides.family import Brief, Family, Values
from musejax._guides.network.backward import learn
from musejax._guides.network.descent import Learner
from musejax._guides.network.effort import Effort, multiple_for
from musejax._guides.network.network import Network
from musejax._guides.outlook import Lens
from musejax._guides.training import Sample, Steering, chunk_of_paths, chunk_size
from musejax._guides.tuning import Efforts, Learning, Networks, Training
from musejax._problem.problem import Problem

_SIMULATING = 0.25  # the share of a fit's time that its paths may take


class NetworkDesign(NamedTuple):
    brief: Brief
    memory: float  # as in `learn`

    def fit(self, problem: Problem, key: Array) -> tuple[Values, float]:
        """With a goal for the error, each fit shows whether a longer one would pay."""
        problem, (_, scouting, paths, budget) = cut_short(problem), self.brief
        first = self._chunk(problem, key, 0)
        if paths and paths < (size := chunk_size(problem)):
            which = np.arange(size) * paths // size  # These fill the one chunk.
            first = jax.tree.map(lambda x: np.asarray(x)[..., which], first)

        def last_stage(passes: int) -> Values:
            stages = np.full(1, passes)
            return learn(problem, scouting.lens, [first[-2:]], stages, self.memory)[0]

        with rehearsal():
            like = last_stage(1)
        budget.foresee(like)
        if paths:
            effort = Effort.for_paths(problem, paths)
            return self._learned(problem, key, first, effort, UNKNOWN, "fitting")[0], 1
        if budget.until < math.inf:
            budget = budget._replace(slowness=_slowness(last_stage))
        multiple, spent = multiple_for(problem, budget), 0.0
        while multiple > spent:
            label, spent = "fitting for longer" if spent else "fitting", multiple
            effort = Effort.of(problem, spent)
            values, deviation = self._learned(problem, key, first, effort, budget, label)
            multiple = multiple_for(problem, budget, deviation, spent)
        return values, max(spent, 1)

    def _chunk(self, problem: Problem, key: Array, i: int) -> Any:
        lens, steering = self.brief.scouting.lens, self.brief.scouting.steering
        stages: Any = chunk_of_paths(problem, lens, fold(key, i), steering, int(problem.start))
        faults.raise_if_any(jax.device_get([stage.fault for stage in stages]))
        return [stage.for_learning() for stage in stages]

    def _learned(
        self, problem: Problem, key: Array, first: Any, effort: Effort, budget: Budget, label: str
    ) -> tuple[Values, float]:
        """From this first chunk of paths and more. It ends at about the budget's `until`."""
        chunks, lens = [first], self.brief.scouting.lens
        count = _affordable(effort, first, is_fixed=bool(self.brief.paths))
        simulating = budget.first(_SIMULATING)
        with _reporter(self.brief.budget.progress, label) as report:
            while len(chunks) < count and work_time() < simulating.until:
                chunks.append(self._chunk(problem, key, len(chunks)))
                report(_SIMULATING * len(chunks) / count)
            pace = _Pace(effort.passes, budget.until, report)
            values, deviation = learn(problem, lens, chunks, effort.passes, self.memory, pace=pace)
        return values, float(deviation)


def _slowness(last_stage: Callable[[int], object]) -> float:
    """How many times longer than on a usual core a pass of descent takes, here and now."""

    def seconds(passes: int) -> float:
        began = work_time()
        last_stage(passes)
        return work_time() - began

    # The first waits for the programs. Each call also takes about two passes' time to polish.
    _, *timed = (seconds(passes) for passes in (1, 6, 6, 6))
    return min(timed) / 8 / Efforts.PASS_SECONDS


def refit_network(problem: Problem, values: Values, lens: Lens, key: Array) -> Values:
    """A quick fit that starts from these values' last stage."""
    kept = problem.horizon
    added = 0 if problem._horizon.is_finite else min(4 * kept, Networks.MOST_STAGES)
    problem, last = problem._ended_at(kept + added), at(values, kept - 1)
    effort = Effort.of(problem._replace(start=np.int32(0)), 1)
    assert isinstance(last.basis, Network)

    def chunk(i: Stage) -> Series[Sample]:
        stages = chunk_of_paths(problem, lens, fold(key, i), Steering.none(problem), 0)
        return Stack(stacked(stages).for_learning())

    chunks = series(chunk, _affordable(effort, jax.eval_shape(chunk, 0)))
    learner = Learner.of(last.basis, last.coefficients)
    values, _ = learn(problem, lens, chunks, effort.passes, Learning.MEMORY, learner=learner)
    return jax.tree.map(lambda x: x[:kept], values)


NETWORK = Family(lambda brief: NetworkDesign(brief, Learning.MEMORY), Network, refit_network)


def cut_short(problem: Problem) -> Problem:
    return problem._ended_at(problem._horizon.far_enough(Networks.MOST_STAGES))


def _affordable(effort: Effort, chunk: PyTree, is_fixed: bool = False) -> int:
    """How many such chunks to keep: at least one, and no more than memory allows."""
    each = sum(x.size for x in jax.tree.leaves(chunk))
    room = max(Training.MOST_STORED, Training.STORED_PARTS * hardware().part_numbers)
    count = effort.chunks if is_fixed else min(effort.chunks, max(room // each, 1))
    remedy = "pass fewer paths or features"
    limits.at_most("the fit", count * each, limits.ARRAY_NUMBERS, "numbers to keep", remedy)
    return count


class _Pace:
    """Gives each stage, from the last back, the chunks and the passes that there is time for."""

    def __init__(self, passes: np.ndarray, until: float, report: Callable[[float], object]) -> None:
        self._passes, self._until, self._report = passes, until, report
        self._left, self._share = len(passes), 1.0  # stages, and of their passes
        self._speeds: list[float] = []
        self._began, self._work = work_time(), 0.0

    def __call__(self, chunks: int, passes: int) -> tuple[int, int]:
        now = work_time()
        self._speeds.append(self._work / max(now - self._began, 1e-9))
        work = self._share * self._passes[: self._left].sum() + chunks * self._left
        # Of the last two stages, the quicker shows the usual speed.
        if (
            len(self._speeds) > 2
            and (share := max(self._speeds[-2:]) * (self._until - now) / work) < 1
        ):
            share = max(share, 0.1)
            self._share *= share
            chunks = max(round(share * chunks), 1)
            self._speeds = self._speeds[:1]
        passes = math.ceil(self._share * passes)
        self._began, self._work = now, passes + chunks
        self._left -= 1
        self._report(1 - (1 - _SIMULATING) * self._left / len(self._passes))
        return chunks, passes


@contextlib.contextmanager
def _reporter(show: bool | None, label: str) -> Iterator[Callable[[float], object]]:
    """A function to call with the share that is done."""
    bar = new_bar(show, total=1.0, desc=label, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
    with contextlib.nullcontext() if bar is None else bar:
        yield lambda done: bar is None or bar.update(done - bar.n)
