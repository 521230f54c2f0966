"""The slopes of any problem's value in any of its inputs."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from musejax._analyses.derivatives.plan import Figure, Plan, Term
from musejax._analyses.derivatives.report import Reading, of_reward, today
from musejax._analyses.derivatives.stencil import Input
from musejax._analyses.derivatives.task import SlopesTask
from musejax._base.checks import Array, brief, floats, whole
from musejax._base.pytree import PyTree, is_traced
from musejax._base.settings import outside_any_mesh
from musejax._driver.devices import Devices, workers
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.stored import run_task
from musejax._engine.random import key_words
from musejax._market.labels import row_labels
from musejax._methods.choose import default_method
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.sample import check_job
from musejax._problem.problem import Problem, checked_problem
from musejax._result import display
from musejax._result.result import Result

_SCALE_AT_ZERO = 0.016  # for an input that has no size of its own. Its step is then 0.001.


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sensitivity:
    """What `sensitivity` returns. The first five are pytrees like its `at`.

    Attributes:
        value, stderr: each slope, for a change of 1 in its input, and its standard error.
        bias: for each leaf, why its slopes are biased, or None if they are not.
        remaining_bias: about how far that moves each.
        step: by how much each input was moved.
        n, warnings, seconds: as in a `Result`.
    """

    value: PyTree
    stderr: PyTree
    bias: PyTree
    remaining_bias: PyTree
    step: PyTree
    n: int
    warnings: tuple[str, ...]
    seconds: float

    def __repr__(self) -> str:
        others = (np.hstack(jax.tree.leaves(x), dtype=float) for x in self._flat())
        rows = [
            (f"{name} ", display.with_bias(value, stderr, bias))
            for name, value, stderr, bias in zip(_names(self.value), *others, strict=True)
        ]
        rows += [("method", bias) for bias in dict.fromkeys(jax.tree.leaves(self.bias))]
        return display.as_text(rows + [("warning", warning) for warning in self.warnings])

    def _flat(self) -> PyTree:
        return jax.tree.map(np.ravel, (self.value, self.stderr, self.remaining_bias))


@outside_any_mesh
def sensitivity(
    make: Callable[[PyTree], Problem],
    at: PyTree,
    key: int | Array,
    n: float,
    *,
    step: PyTree = None,
    method: Method | None = None,
    devices: Devices = None,
) -> Sensitivity:
    """The slopes of the value of `make(at)` in each number of `at`, through jumps in a payoff too.

    Each is a difference of unbiased values at four points on the same random numbers. It is
    **biased** by the fourth power of its step, and the result says about how much. Each number
    takes four times the draws of `estimate`. If `make` raises a `ValueError` on one side, as for a
    chance of 1, the difference takes the other. It keeps out of an American option's exercise
    region in the same way.

    Args:
        make: gives any problem, from a pytree like `at`. It gets plain numbers, NumPy arrays, and
            pandas objects with their labels.
        at: the inputs: numbers, arrays, Series and DataFrames, in any pytree.
        key: a JAX key of either style, or an int.
        n: the number of draws.
        step: how far to move each input: one number, or a pytree like `at`. By default a 16th of
            each number's size, or 0.001 at zero and where noise would hide so small a step. Trial
            draws then divide it by 4 until its bias is under the standard error.
        method: as for `estimate`.
        devices: as for `estimate`.

    Returns:
        A record whose `value`, `stderr`, `bias`, `remaining_bias` and `step` are pytrees like `at`,
            with its labels. It also has `n`, `warnings` and `seconds`.

    Examples:
        >>> def put(p): return mj.bermudan(mj.GBM(p["spot"], p["vol"], 0.05), mj.Put(100), [1, 2])
        >>> mj.sensitivity(put, {"spot": 100.0, "vol": 0.2}, key=0, n=10**5).value["vol"]
    """
    goal = Goal.checked("sensitivity", whole("n", n, minimum=2), None, None)
    words = key_words(key)
    if is_traced((at, words)):
        raise TypeError("sensitivity runs on the host: under jit, use jax.grad of mj.price")
    if not callable(make) or isinstance(make, Problem):
        raise TypeError(f"make is {brief(make)}: pass a function from the inputs to a problem")
    structure: Any
    originals, structure = jax.tree.flatten(at)
    leaves = [np.asarray(floats("at", leaf)) for leaf in originals]
    if not leaves:
        raise ValueError(f"at is {brief(at)}: pass the numbers to take slopes in")
    inputs = np.hstack([leaf.ravel() for leaf in leaves])
    given = _checked_steps(step, structure, originals)

    def like_at(flat: np.ndarray) -> PyTree:
        parts = np.split(np.array(flat), np.cumsum([leaf.size for leaf in leaves])[:-1])
        return structure.unflatten(map(_like, originals, parts))

    def moved(i: int, by: float) -> Problem:
        return make(like_at(inputs + by * (np.arange(inputs.size) == i)))

    problem = make(like_at(inputs))
    if not isinstance(problem, Problem):
        raise TypeError(f"make returns {brief(problem)}: return a problem, as mj.contract gives")
    problem = checked_problem(problem)
    method = default_method(problem) if method is None else method
    if problem.horizon:
        check_job(problem, method, goal.certain_draws, MAX_NODES)
    steps = [None] * inputs.size if given is None else given.tolist()
    entries = [
        [Term(Input(partial(moved, i), _scales(inputs[i]), step=steps[i]), 1)]
        for i in range(inputs.size)
    ]

    def report(task: SlopesTask, result: Result, plan: Plan) -> Sensitivity:
        if today(task.problem, result.immediate, result._tally)[0]:
            found, reason = [*map(of_reward, entries)], "a difference of what stopping today pays"
        else:
            reading = Reading(task, result, plan)
            found, reason = reading.slopes("at"), str(reading.label("at"))
        value, stderr, bias, used = map(like_at, np.array([x[:4] for x in found]).T)
        named = zip(_names(value), found, strict=True)
        return Sensitivity(
            value=value,
            stderr=stderr,
            bias=structure.unflatten(
                [", and ".join(filter(None, [f"biased: {reason}", result.caveat]))] * len(leaves)
            ),
            remaining_bias=bias,
            step=used,
            n=result.n,
            warnings=(
                *result.warnings,
                *(f"{name}: {x}" for name, one in named for x in one.doubts),
            ),
            seconds=result.seconds,
        )

    wanted = {"at": Figure(len(entries), lambda: entries)}
    task = SlopesTask(problem, method, workers(devices), wanted, report)
    return run_task(task, np.asarray(words), goal, None, Team(alone=True), None, MAX_NODES)


def _scales(number: float) -> tuple[float, ...]:
    """A small number may be as good as zero, as a rate is."""
    is_small = abs(number) < _SCALE_AT_ZERO / 2
    return (abs(number),) * bool(number) + (_SCALE_AT_ZERO,) * bool(is_small)


def _like(leaf: Any, flat: np.ndarray) -> Any:
    """These numbers in the shape of a leaf, and with its labels."""
    numbers = flat.reshape(np.shape(leaf))
    if row_labels(leaf) is not None:
        return 0 * leaf.astype(float) + numbers
    return numbers if numbers.ndim else numbers.item()


def _checked_steps(step: PyTree, structure: Any, leaves: list[Any]) -> np.ndarray | None:
    if step is None:
        return None

    def for_each(own: Any, leaf: Any) -> np.ndarray:
        if row_labels(own) is not None and row_labels(leaf) is not None:
            own = own.reindex_like(leaf)
        return np.broadcast_to(floats("step", own), np.shape(leaf)).ravel()

    try:
        parts = [step] * len(leaves) if np.isscalar(step) else structure.flatten_up_to(step)
        steps = np.hstack(list(map(for_each, parts, leaves)))
    except (TypeError, ValueError):
        steps = np.zeros(1)
    if not (steps > 0).all():
        raise ValueError(
            f"step is {brief(step)}: pass a positive number, or a pytree of them like at"
        )
    return steps


def _names(tree: PyTree) -> list[str]:
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "at")
        + (str([*index]) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in itertools.product(*getattr(leaf, "axes", map(range, np.shape(leaf))))
    ]
