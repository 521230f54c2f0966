"""How much to spend on learning a guide. It follows from the job and the device."""

import math
from typing import NamedTuple

import numpy as np

from musejax._base.hardware import hardware
from musejax._guides.budget import Budget
from musejax._guides.training import chunk_size
from musejax._guides.tuning import Efforts, Training
from musejax._problem.problem import Problem, state_size


class Effort(NamedTuple):
    chunks: int
    passes: np.ndarray  # by stage, from the problem's start

    @classmethod
    def of(cls, problem: Problem, multiple: float) -> "Effort":
        """This multiple of a quick fit's."""
        ahead = np.arange(problem.horizon - int(problem.start), 0, -1)
        quick = max(Efforts.EVERY + Efforts.SHARED / ahead.size**0.75, Efforts.FEWEST)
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
        chunk = Efforts.POLISH_SECONDS + Training.CHUNK * _node_seconds(problem)
        return float(np.sum(self.chunks * chunk + self.passes * Efforts.PASS_SECONDS))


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
    one = (
        Efforts.NODE_SECONDS
        + Efforts.NORMAL_SECONDS * normals
        + Efforts.NUMBER_SECONDS * state_size(problem)
    )
    return one * problem._node.ways
