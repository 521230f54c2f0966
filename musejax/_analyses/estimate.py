"""The host layer's entry point."""

import dataclasses
import functools
import os
from typing import Any, cast

import numpy as np

from musejax._analyses.bounds.bounds import bounds, bracket_of
from musejax._base.bar import checked_progress
from musejax._base.checks import Array
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._contracts.padding import in_common_form
from musejax._driver.checkpoint import Checkpoint
from musejax._driver.devices import Devices, workers
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.refining import Choice
from musejax._driver.stored import run_task
from musejax._driver.task import Arrays, Task
from musejax._engine.random import key_words
from musejax._methods.choose import as_stored, default_method
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.muse import MUSE
from musejax._methods.sample import check_job
from musejax._problem.problem import Problem, checked_problem
from musejax._result.bracket import Bracket
from musejax._result.result import Result

_PLAIN_BRACKET = 2**16  # draws


@outside_any_mesh
def estimate(
    problem: Problem,
    key: int | Array,
    n: float | None = None,
    *,
    tol: float | None = None,
    max_seconds: float | None = None,
    method: Method | None = None,
    devices: Devices = None,
    checkpoint: str | os.PathLike[str] | None = None,
    save_every: float | None = None,
    progress: bool | None = None,
    max_nodes: float = MAX_NODES,
) -> Result:
    """The value of a stopping problem, with its standard error.

    Give at least one of `n`, `tol` and `max_seconds`; the first to be reached ends the run. Memory
    does not grow with the draws. With `n` or `tol`, the result does not depend on the number of
    devices or processes, nor on interruptions. Under `jax.distributed`, every process makes the
    same call and gets the same result. If that warns of its error bar, it has `bounds` too.

    A stepped model, or exercise at any time, is priced at three step sizes and extrapolated. The
    steps are halved until the bias that remains is small beside the standard error.

    Args:
        problem: a `Problem`, or an option from `bermudan`.
        key: a JAX key of either style, or an int.
        n: the number of draws.
        tol: the standard error to reach.
        max_seconds: start no block that would end after this long. Fitting and compiling count,
            and the fit does less if it must.
        method: `MUSE(...)` or `Guided(...)`. By default, the one that suits the problem.
        devices: a number of local devices, or a list of devices. By default, all local ones.
        checkpoint: a file to save the run in. The same call resumes it; a larger `n` or a smaller
            `tol` extends it.
        save_every: seconds between saves. By default a quarter of the run so far, up to 5 minutes.
        progress: whether to show a bar. By default, on long runs in terminals and notebooks.
        max_nodes: refuse a job that is expected to visit more nodes than this.

    Returns:
        A `Result`.

    Raises:
        Interrupted: on Ctrl-C. It is a `KeyboardInterrupt` whose `result` has the finished work.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> mj.estimate(option, key=0, tol=0.01).value  # about 8.19
    """
    if is_traced((problem, key, n, method)):
        raise TypeError("estimate runs on the host: under jit, vmap or grad, use mj.sample")
    progress, goal = checked_progress(progress), Goal.checked("estimate", n, tol, max_seconds)
    devices, team = workers(devices), Team()
    file = Checkpoint.checked(checkpoint, save_every)
    problem = checked_problem(problem)
    method = chosen_method(method, problem, goal, file, team)
    # With today as the only date nothing is drawn, so any method serves and no job is too large.
    if not (problem.horizon == 0 and isinstance(method, Method)):
        check_job(problem, method, goal.certain_draws, max_nodes)
    task, words = ValueTask(problem, method, devices), np.asarray(key_words(key))
    asked = [goal.n, goal.tol, goal.max_seconds]
    if any(other != asked for other in team.exchange(asked)):
        raise ValueError("n, tol or max_seconds differ between processes: call estimate alike")
    result: Result = run_task(task, words, goal, file, team, progress, max_nodes)
    if not (isinstance(method, MUSE) and problem._node.chooses):
        return result
    later = functools.partial(
        bounds, task.problem, words, _PLAIN_BRACKET, devices=devices[0], progress=False
    )
    return result._bracketed_by(later)


class ValueTask(Task):
    @property
    def _may_renumber(self) -> bool:
        """A user's guide or function knows the stages by their own numbers."""
        method = self.method
        return isinstance(method, Guided) and not any(
            (method.guide, method.features, method.continuation)
        )

    @property
    def _most_halvings(self) -> int:
        adds_stages = len(self.problem._parts) > 1
        return super()._most_halvings if self._may_renumber or not adds_stages else 0

    def as_drawn(self, problem: Problem, choice: Choice) -> Problem:
        problem = super().as_drawn(problem, choice)
        return in_common_form(problem) if self._may_renumber else problem

    @property
    def has_bracket(self) -> bool:  # type: ignore[override]
        return isinstance(self.method, Guided)

    def remedies(self) -> list[str]:
        if self.problem.noise is not None or not isinstance(self.method, Guided):
            return []
        return [
            "step takes a key, which hides its noise from the guide's controls: for a far smaller "
            'error declare it, as in noise={"move": mj.Normal(), "win": mj.Discrete([0.7, 0.3])}, '
            'and read noise["move"] and noise["win"] in step'
        ]

    def bracket(self, result: Result, fitted: Arrays, goal: Goal) -> Bracket:
        problem, method = self.restored(fitted)
        guide: Any = cast(Guided, method).guide
        key = np.array(result._sources[-1].key, np.uint32)
        found = bracket_of(result, problem._parts[0], guide.by_grid[0], key, self.devices, goal)
        bias = result.remaining_bias or 0.0
        low = found.low._replace(value=result._or_immediate(found.low.value - bias))
        high = found.high._replace(value=found.high.value + bias)
        return dataclasses.replace(found, low=low, high=high)


def chosen_method(
    method: Method | None, problem: Problem, goal: Goal, file: Checkpoint | None, team: Team
) -> Method:
    """A stored run keeps its method, whatever a new goal or a later release would choose."""

    def stored_name() -> str | None:
        return file.saved.setting.name if file and file.saved else None

    name = team.from_leader(stored_name)  # Every process takes part, whatever it was passed.
    if name:
        return as_stored(method, name, problem)
    return default_method(problem, goal.max_seconds) if method is None else method
