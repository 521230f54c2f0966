"""What a stored run fits and draws, and how many draws make one of its blocks."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from musejax._base.hardware import hardware
from musejax._driver.blocks import Blocks
from musejax._driver.devices import Device, traced_for
from musejax._driver.goal import Goal
from musejax._driver.jobs import Key, Worker, blank_split, digest_block
from musejax._driver.refining import Arrays as Arrays
from musejax._driver.refining import Choice, Refiner
from musejax._engine.batch import default_tile, whole_families
from musejax._engine.current import current
from musejax._engine.random import fold
from musejax._engine.tiles import whole_runs
from musejax._estimator.keys import FIT, TRIAL
from musejax._guides.budget import Budget
from musejax._guides.grid.rare import Unsummed
from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._problem.problem import Problem, has_declared_outcomes, width
from musejax._problem.user import real_scalar
from musejax._result.bracket import Bracket
from musejax._result.identity import Source
from musejax._result.result import Result
from musejax._result.tally import Tally

# A node costs about as much as this many numbers of state, on top of its own.
_OVERHEAD = 4
# Guided audits are rare, and run in full parts only if a block has many paths to gather them from.
# Long paths take fewer parts, so that a block still ends soon.
_GUIDED_PARTS = 32
_FEWEST_PARTS = 4
_PART_STAGES = 2**8 * 3
_DEAR = 4


class Task:
    """A problem's value. A subclass draws other figures beside it, as the tally's `rows`."""

    figures: tuple[str, ...] = ()  # their names
    keeping = "keep this result with to_json"  # what to do if the checkpoint cannot be saved
    has_bracket = False

    def __init__(self, problem: Problem, method: Method, devices: list[Device]) -> None:
        self.stated = (problem, method)
        self.devices = devices
        self.problem, self.method = current(problem, method)
        self._drawn = functools.cache(functools.partial(self.as_drawn, self.problem))
        self.stages = problem.horizon - int(problem.start)
        self.stream = method.stream

    def as_drawn(self, problem: Problem, choice: Choice) -> Problem:
        """The problem that is fitted and drawn. It has the same value, and may start later."""
        return problem._refined(*choice) if self.method._refines else problem

    @property
    def _most_halvings(self) -> int:
        return self.problem._most_halvings

    def restored(self, fitted: Arrays) -> tuple[Problem, Method]:
        """As they are drawn. With nothing fitted, as they are at first."""
        choice, others = Choice.split(fitted)
        return self._drawn(choice), self.method.restored(others)

    def block_size(self, tile: int, fitted: Arrays) -> int:
        problem, method = self.restored(fitted)
        return self._block_size(problem, method._replace(tile=tile))

    def _block_size(self, problem: Problem, method: Method) -> int:
        return block_size(problem, method)

    def fit(self, source: Source, budget: Budget) -> Arrays:
        """All that `blocks` needs, and that the same call could not make again at once."""

        def fit(choice: Choice, is_first: bool) -> Arrays:
            problem = self._drawn(choice)
            method = self.method if is_first else self.method.unfitted()
            told = budget._replace(foresee=lambda like: self._traced(problem, like, source))
            return fitted_arrays(method, problem, source, told)

        if self._drawn(Choice())._refinement is None:
            return fit(Choice(), True)
        return Refiner(
            problem=self._drawn,
            fit=fit,
            blocks=functools.partial(Task.blocks, self, source),
            key=fold(np.array(source.key, np.uint32), 0, TRIAL),
            most=self._most_halvings,
            immediate=immediate_reward(self.problem),
            budget=budget,
        ).fitted()

    def blocks(self, source: Source, fitted: Arrays) -> Blocks:
        return self._traced(*self.restored(fitted), source)()

    def outdates(self, stream: str) -> bool:
        """Whether an earlier release's draws of this stream had a bias that it did not measure."""
        return False

    def migrated(self, tally: Tally) -> Tally:
        """What a run keeps, if it goes on with another fit."""
        return tally

    def reported(self, result: Result, fitted: Arrays) -> Any:
        """What the caller gets."""
        return result

    def bracket(self, result: Result, fitted: Arrays, goal: Goal) -> Bracket:
        """For a result whose error bar is in doubt, if the task `has_bracket`."""
        raise NotImplementedError

    def doubts(self, tally: Tally) -> list[str]:
        return self.method.doubts(self.problem) + self.stated[0]._doubts(tally.n)

    def unsummed(self, fitted: Arrays, draws: int) -> Unsummed | None:
        """What a run of at least so many draws may miss."""
        if not has_declared_outcomes(self.problem):
            return None
        problem, method = self.restored(fitted)
        return Unsummed.of(problem, getattr(method, "guide", None), draws)

    def remedies(self) -> list[str]:
        """For an error bar that is in doubt, beyond those that each doubt names."""
        return []

    def _traced(self, problem: Problem, method: Method, source: Source) -> Callable[[], Blocks]:
        method = method._replace(tile=source.tile)
        size = self._block_size(problem, method)
        return value_blocks(problem, method, source.key, size, self.devices)


def immediate_reward(problem: Problem) -> float | None:
    reward: Any = problem.immediate()
    if reward is None:
        return None
    if not isinstance(reward, np.ndarray | np.generic) or reward.size != 1:
        reward = real_scalar("reward", reward)
    if not math.isfinite(reward.item()):
        raise ValueError("reward is NaN or infinite at stage 0: make it finite at today's state")
    return float(reward.item())


def fitted_arrays(method: Method, problem: Problem, source: Source, budget: Budget) -> Arrays:
    fitted = method.ready(problem, fold(np.array(source.key, np.uint32), 0, FIT), budget=budget)
    # A guide that the caller passed, and that needed no change, is passed again to resume.
    return {} if fitted is method else fitted.fitted_arrays()


def value_blocks(
    problem: Problem, method: Method, key: Key, size: int, devices: list[Device]
) -> Callable[[], Blocks]:
    """Blocks that each give a `Tally` of a ready method's draws. The function returned compiles."""
    split = blank_split(problem, method, size)
    job = method._replace(tile=method.lanes(problem))
    launches = traced_for(digest_block, (problem, job), size, devices, split)
    work = Worker(size, split).do
    return lambda: Blocks(key, size, devices, launches(), work, True, method._runs_on_host)


def block_size(problem: Problem, method: Method) -> int:
    """About a power of two. It depends on shapes, the method's cost and the hardware alone.

    The same draws then come out for any `n`, `tol` and number of devices, and another spot or
    strike compiles nothing. Nor does another starting stage, unless trees from stage 0 are so
    large that a block of as many later ones would leave a tile idle.
    """
    nodes = hardware().block_numbers / (width(problem) + _OVERHEAD)
    draws = nodes / method.expected_nodes(problem._replace(start=np.zeros((), np.int32)))
    draws = min(draws, hardware().block_draws)
    if not isinstance(method, Guided):
        late = min(nodes / method.expected_nodes(problem), default_tile(problem))
        return whole_families(problem, _power_of_two(max(draws, late)))
    parts = np.clip(_PART_STAGES // problem._horizon.usual_length, _FEWEST_PARTS, _GUIDED_PARTS)
    lanes = method.lanes(problem)
    draws = max(draws, parts * min(lanes, default_tile(problem)))
    # A lattice takes many steps at each node.
    is_dear = method.guide and getattr(method.guide.values.basis, "lattice", None)
    return whole_runs(problem, _power_of_two(max(draws / (_DEAR if is_dear else 1), lanes)))


def _power_of_two(draws: float) -> int:
    return 2 ** round(math.log2(max(draws, 1)))
