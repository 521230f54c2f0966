"""How much to spend on learning a guide. It follows from the job, and never from the clock.

The seconds here are those of one usual CPU core. Only their ratios matter, but for `max_seconds`.
"""

import math
from typing import NamedTuple

from musejax._base.compile import on_cpu
from musejax._guides.budget import Budget
from musejax._guides.training import CHUNK
from musejax._problem.problem import Problem, state_size

_QUICK_CHUNKS = 16
# The passes of a quick fit: at every stage, and more near the horizon and the start, where
# each stage differs most from its neighbour.
_EVERY, _SHARED, _FEWEST, _LAST, _FIRST = 4, 100, 12, 80, 24
# Where rewards add up, values keep changing shape long before the horizon.
_ACTING = 160
_PASS_SECONDS, _POLISH_SECONDS = 0.003, 0.002  # for a chunk
_NODE_SECONDS, _NORMAL_SECONDS, _NUMBER_SECONDS = 3e-7, 5e-8, 3e-9
_AUDITS = 3  # what they multiply a run's time by, for a given error
_ACCELERATOR = 30  # times faster at draws, and no faster at learning's small steps
_LONGEST_STEP = 6
_LEAST_GAIN, _MOST = 2, 64  # Between the two, a multiple of a quick fit's effort is worth it.


class Effort(NamedTuple):
    chunks: int
    passes: dict[int, int]  # by stage

    @classmethod
    def of(cls, problem: Problem, multiple: float) -> "Effort":
        """This multiple of a quick fit's."""
        stages = range(int(problem.start), problem.horizon)
        each = max(_EVERY + _SHARED / len(stages) ** 0.75, _FEWEST)
        quick = {
            k: each + _LAST / (problem.horizon - k) ** 2 + _FIRST / (k + 1 - stages[0]) ** 2
            for k in stages
        }
        if problem._ways > 1:
            quick = {
                k: count + _ACTING / (problem.horizon - k) ** 0.5 for k, count in quick.items()
            }
        passes = {k: math.ceil(multiple * count) for k, count in quick.items()}
        return cls(math.ceil(_QUICK_CHUNKS * min(problem._ways, 2) * multiple**0.8), passes)

    @classmethod
    def for_paths(cls, problem: Problem, paths: int) -> "Effort":
        chunks = -(-paths // CHUNK)
        return cls.of(problem, min(max(chunks / _QUICK_CHUNKS, 1), _MOST))._replace(chunks=chunks)

    def seconds(self, problem: Problem) -> float:
        chunk = _POLISH_SECONDS + CHUNK * _node_seconds(problem)
        return sum(self.chunks * chunk + count * _PASS_SECONDS for count in self.passes.values())


def multiple_for(problem: Problem, budget: Budget, deviation: float = 0, spent: float = 1) -> float:
    """Of a quick fit's effort. `deviation` is that of a draw after a fit with the multiple `spent`.

    A draw's variance falls about as the root of the effort. So a run of a given length should learn
    for a quarter of it, and a run to a given error should learn for half as long as it draws.
    """
    quick = Effort.of(problem, 1).seconds(problem)
    speed = 1 if on_cpu() else _ACCELERATOR
    draw = _AUDITS * (problem.horizon - int(problem.start)) * _node_seconds(problem) / speed
    multiples = [min(budget.max_seconds, budget.n * draw / 2) / 4 / quick]
    if budget.tol is not None:
        draws = min(deviation / budget.tol, 1e9) ** 2 * spent**0.5
        # By steps, since on some problems the variance falls far faster.
        multiples.append(min((draws * draw / 2 / quick) ** (2 / 3), _LONGEST_STEP * spent))
    multiple = min(multiples)
    return min(multiple, _MOST) if _LEAST_GAIN * spent <= multiple < math.inf else spent


def _node_seconds(problem: Problem) -> float:
    normals = problem.noise.size if problem.noise else 1
    one = _NODE_SECONDS + _NORMAL_SECONDS * normals + _NUMBER_SECONDS * state_size(problem)
    return one * problem._ways
