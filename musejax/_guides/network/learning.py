"""Simulate as many training paths as the job is worth, and learn a guide's values from them.

A run of a given `n` or `max_seconds` learns for about a quarter of its time. With `tol`, each fit
shows how long the run will be, and whether a longer fit pays. Under `max_seconds` a few passes of
descent are timed first, and the fit is planned at that speed.

Where actions lead to many states, a rough fit on paths that act at random comes first. In the
second, half of the paths follow its policy, with slips. So the values are sharp where the rule goes
and one step off it, where audits look, and an error that the rough policy exploits is mended.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from musejax._base import limits
from musejax._base.arrays import namespace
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
from musejax._guides.family import Family, Request, Values
from musejax._guides.inputs import REWARDS, FeatureMap
from musejax._guides.network.backward import learn
from musejax._guides.network.descent import Learner
from musejax._guides.network.network import Network
from musejax._guides.network.polish import compared
from musejax._guides.training import Policy, Sample, Sampling, chunk_of_paths, chunk_size
from musejax._guides.tuning import Efforts, Grids, Learning, Networks, Training
from musejax._problem.problem import Problem, state_size

_SIMULATING = 0.25  # the share of a fit's time that its paths may take


class Effort(NamedTuple):
    """How long a network learns."""

    chunks: int
    passes: Int[np.ndarray, "stages"]  # from the problem's start

    @classmethod
    def of(cls, problem: Problem, multiple: float) -> "Effort":
        """This multiple of a quick fit's."""
        ahead = np.arange(problem.horizon - int(problem.start), 0, -1)
        quick = max(Efforts.SHARED / ahead.size**0.65, Learning.FEW_PASSES)
        quick += Efforts.LAST / ahead**2 + Efforts.FIRST / ahead[::-1] ** 2
        quick += Efforts.ACTING / ahead**0.5 * (problem._node.ways > 1)
        chunks = Efforts.QUICK_CHUNKS * min(problem._node.ways, 2) * multiple**0.8
        return cls(math.ceil(chunks), np.ceil(multiple * quick).astype(np.int32))

    @classmethod
    def for_paths(cls, problem: Problem, paths: int) -> "Effort":
        chunks = -(-paths // chunk_size(problem))
        multiple = min(max(chunks / Efforts.QUICK_CHUNKS, 1), Efforts.MOST)
        return cls.of(problem, multiple)._replace(chunks=chunks)

    def seconds(self, problem: Problem) -> float:
        """An accelerator's larger chunks take about as long, as its kernels are as many."""
        chunk = Efforts.PASS_SECONDS + Training.CHUNK * _node_seconds(problem)  # to polish and make
        fits = 1 + Efforts.LEAST * (problem._node.ways > 1)
        return float(fits * np.sum(self.chunks * chunk + self.passes * Efforts.PASS_SECONDS))


def multiple_for(problem: Problem, budget: Budget, deviation: float = 0, spent: float = 1) -> float:
    """Of a quick fit's effort. `deviation` is that of a draw after a fit with the multiple `spent`.

    A draw's variance falls about as the root of the effort. So a run of a given length should learn
    for a quarter of it, and a run to a given error should learn for half as long as it draws.
    Even a quick fit is cut down if it would take over half of the time.
    """
    quick = Effort.of(problem, 1).seconds(problem)
    speed = hardware().speed
    draw = Efforts.AUDITS * (problem.horizon - int(problem.start)) * _node_seconds(problem) / speed
    in_time = budget.seconds / budget.slowness / 4 / quick
    multiples = [in_time, budget.n * draw / 2 / 4 / quick]
    if budget.tol is not None:
        draws = min(deviation / budget.tol, 1e9) ** 2 * spent**0.5
        # By steps, since on some problems the variance falls far faster.
        multiples.append(min((draws * draw / 2 / quick) ** (2 / 3), Efforts.LONGEST_STEP * spent))
    multiple = min(multiples)
    if not deviation and in_time < 1 / Efforts.LEAST_GAIN:
        return max(Efforts.LEAST_GAIN * in_time, Efforts.LEAST)
    is_worth_it = Efforts.LEAST_GAIN * spent <= multiple < math.inf
    return min(multiple, Efforts.MOST) if is_worth_it else spent


def _node_seconds(problem: Problem) -> float:
    normals = problem.noise.size if problem.noise else 1
    seconds = Efforts.NODE_SECONDS + Efforts.NORMAL_SECONDS * normals
    return (seconds + Efforts.NUMBER_SECONDS * state_size(problem)) * problem._node.ways


class NetworkDesign(NamedTuple):
    request: Request
    memory: float  # as in `learn`

    def fit(self, problem: Problem, key: Array) -> tuple[Values, float]:
        """With a goal for the error, each fit shows whether a longer one would pay."""
        problem = cut_short(problem)
        _, exploration, paths, budget = self.request
        first = self._chunk(problem, key, 0)
        size = chunk_size(problem)
        if paths and paths < size:
            which = np.arange(size) * paths // size  # These fill the one chunk.
            first = jax.tree.map(lambda x: np.asarray(x)[..., which], first)

        def last_stage(passes: int) -> Values:
            stages = np.full(1, passes)
            return learn(problem, exploration.feature_map, [first[-2:]], stages, self.memory)[0]

        with rehearsal():
            like = last_stage(1)
        budget.foresee(like)
        if paths:
            effort = Effort.for_paths(problem, paths)
            return self._learned(problem, key, first, effort, UNKNOWN, "fitting")[0], 1
        if budget.until < math.inf:
            budget = budget._replace(slowness=_slowness(last_stage))
        multiple = multiple_for(problem, budget)
        spent = 0.0
        while multiple > spent:
            label = "fitting for longer" if spent else "fitting"
            spent = multiple
            effort = Effort.of(problem, spent)
            values, deviation = self._learned(problem, key, first, effort, budget, label)
            multiple = multiple_for(problem, budget, deviation, spent)
        return values, max(spent, 1)

    def _chunk(
        self, problem: Problem, key: Array, i: int, policy: Policy | None = None
    ) -> list[Sample]:
        found = self.request.exploration
        stages = chunk_of_paths(
            problem,
            found.feature_map,
            fold(key, i),
            found.sampling,
            int(problem.start),
            policy=policy,
        )
        assert isinstance(stages, list)
        faults.raise_if_any(jax.device_get([stage.fault for stage in stages]))
        return [stage.for_learning() for stage in stages]

    def _learned(
        self,
        problem: Problem,
        key: Array,
        first: list[Sample],
        effort: Effort,
        budget: Budget,
        label: str,
    ) -> tuple[Values, float]:
        """From this first chunk of paths and more. It ends at about the budget's `until`."""
        feature_map = self.request.exploration.feature_map
        count = _affordable(effort, first, is_fixed=bool(self.request.paths))
        is_twice = _needs_policy(first[len(first) // 2])
        at_random = math.ceil(Efforts.LEAST * count) if is_twice else count
        with _reporter(self.request.budget.progress, label) as report:

            def simulated(which: range, policy: Policy | None) -> Iterator[list[Sample]]:
                until = budget.first(_SIMULATING * len(which) / count).until
                for i in which:
                    if work_time() < until:
                        yield self._chunk(problem, key, i, policy)
                        report(_SIMULATING * (i % count) / count if policy or not is_twice else 0)

            chunks: list[Series[Sample]] = [first, *simulated(range(1, at_random), None)]
            if is_twice and work_time() < budget.until:
                passes = np.ceil(Efforts.LEAST * effort.passes).astype(np.int32)
                pace = _Pace(passes, budget.first(Efforts.LEAST).until, id)
                rough, _ = learn(problem, feature_map, chunks, passes, self.memory, pace=pace)
                chunks.clear()  # Their memory is needed.
                chunks += simulated(range(count, 2 * count), _following(problem, rough))
                chunks = chunks or [first]
            pace = _Pace(effort.passes, budget.until, report)
            values, deviation = learn(
                problem, feature_map, chunks, effort.passes, self.memory, pace=pace
            )
        return values, float(deviation)


def _needs_policy(sample: Sample) -> bool:
    """Whether actions move more than a few counts, such as the rights left.

    Random paths cover those evenly, and a policy's would crowd out the states of its rivals.
    """
    if sample.options is None:
        return False
    rows = np.asarray(sample.options.inputs.rows)[:, REWARDS:]
    moved = np.hstack(list(rows[:, (rows != rows[0]).any(axis=(0, 2))]))
    return bool((moved % 1).any()) or len(set(zip(*moved, strict=True))) > Grids.MOST_LEVELS


def _following(problem: Problem, values: Values) -> Policy:
    """Every other path takes the action that these values favour, or one nearly as good."""
    last = len(values.coefficients) - 1

    def policy(k: Stage, sample: Sample, key: Array) -> Array:
        j = namespace(k).minimum(k, last)
        network, coefficients = jax.tree.map(lambda x: x[j], values[:2])
        return compared(problem._node, network, coefficients[0], sample.for_learning(), key).tried

    return policy


def _slowness(last_stage: Callable[[int], object]) -> float:
    """How many times longer than on a usual core a pass of descent takes, here and now."""

    def seconds(passes: int) -> float:
        began = work_time()
        last_stage(passes)
        return work_time() - began

    # The first waits for the programs. Each call also takes about two passes' time to polish.
    _, *timed = (seconds(passes) for passes in (1, 6, 6, 6))
    return min(timed) / 8 / Efforts.PASS_SECONDS


def refit_network(problem: Problem, values: Values, feature_map: FeatureMap, key: Array) -> Values:
    """A quick fit that starts from these values' last stage, and takes them for its rough fit."""
    kept = problem.horizon
    added = 0 if problem._horizon.is_finite else min(4 * kept, Networks.MOST_STAGES)
    problem = problem._ended_at(kept + added)
    last = at(values, kept - 1)
    effort = Effort.of(problem._replace(start=np.int32(0)), 1)
    assert isinstance(last.basis, Network)

    def chunk(i: Stage) -> Series[Sample]:
        policy = _following(problem, values) if problem._node.ways > 1 else None
        job = problem, feature_map, fold(key, i), Sampling.plain(problem), 0
        return Stack(stacked(chunk_of_paths(*job, policy=policy)).for_learning())

    chunks = series(chunk, _affordable(effort, jax.eval_shape(chunk, 0)))
    learner = Learner.of(last.basis, last.coefficients)
    values, _ = learn(problem, feature_map, chunks, effort.passes, Learning.MEMORY, learner=learner)
    return jax.tree.map(lambda x: x[:kept], values)


NETWORK = Family(lambda request: NetworkDesign(request, Learning.MEMORY), Network, refit_network)


def cut_short(problem: Problem) -> Problem:
    return problem._ended_at(problem._horizon.far_enough(Networks.MOST_STAGES))


def kept_stages(problem: Problem) -> int:
    """Of an endless problem's fit. The last serves all later ones, though its paths' states may
    spread ever further, as counts do. So it comes late, unless it would be too near the fit's end.
    """
    fitted, wanted = (problem._horizon.far_enough(i * Networks.MOST_STAGES) for i in (1, 2))
    return problem.horizon + (fitted - problem.horizon) // 4 * (fitted == wanted)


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
        self._passes = passes
        self._until = until
        self._report = report
        self._left = len(passes)  # stages
        self._share = 1.0  # of their passes
        self._speeds: list[float] = []
        self._began = work_time()  # the last stage
        self._work = 0.0  # that it was given

    def __call__(self, chunks: int, passes: int) -> tuple[int, int]:
        now = work_time()
        self._speeds.append(self._work / max(now - self._began, 1e-9))
        work = self._share * self._passes[: self._left].sum() + chunks * self._left
        # Of the last two stages, the quicker shows the usual speed.
        share = max(self._speeds[-2:]) * (self._until - now) / work
        if len(self._speeds) > 2 and share < 1:
            share = max(share, 0.1)
            self._share *= share
            chunks = max(round(share * chunks), 1)
            self._speeds = self._speeds[:1]
        passes = math.ceil(self._share * passes)
        self._began = now
        self._work = passes + chunks
        self._left -= 1
        self._report(1 - (1 - _SIMULATING) * self._left / len(self._passes))
        return chunks, passes


@contextlib.contextmanager
def _reporter(show: bool | None, label: str) -> Iterator[Callable[[float], object]]:
    """A function to call with the share that is done."""
    bar = new_bar(show, total=1.0, desc=label, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
    with contextlib.nullcontext() if bar is None else bar:
        yield lambda done: bar is None or bar.update(done - bar.n)
