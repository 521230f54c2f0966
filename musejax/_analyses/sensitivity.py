"""The slopes of any problem's value in any of its inputs.

A value is smooth in an input even where a payoff jumps, so differences of values find what a
derivative along paths misses. Each side of a difference is an unbiased draw, on the same random
numbers, and the guide's controls leave so little noise that the step can be short.
"""

import dataclasses
import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from musejax._base.checks import Array, brief, floats, whole
from musejax._base.pytree import PyTree, is_traced
from musejax._base.settings import outside_any_mesh
from musejax._driver.blocks import Blocks
from musejax._driver.devices import Device, Devices, beside, workers
from musejax._driver.goal import Goal
from musejax._driver.jobs import Job, as_key
from musejax._driver.run import Run
from musejax._driver.task import block_size, immediate_reward
from musejax._engine import faults
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._estimator.keys import FIT, TRIAL
from musejax._guides.budget import Budget
from musejax._guides.refit import refitted
from musejax._market.labels import row_labels
from musejax._methods.choose import default_method
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.sample import check_job, drawn
from musejax._problem.problem import Problem, checked_problem
from musejax._result import display, tails
from musejax._result.moments import Moments
from musejax._result.tally import Tally

_FIRST_STEP, _STEP_AT_ZERO = 0.01, 1e-3  # as a share of the input's size; and where it has none
# A trial block has the step divided or multiplied by 4, up to three times, while its bias or its
# noise passes this share of the slope. Twice the longest step is a third of the input.
_ENOUGH, _TRIES, _LONGEST = 0.01, 3, 16
# Where the value is taken, in steps. The first two give a rougher slope, to judge the bias by.
_STENCILS = np.array([[-1, 1, -2, 2], [0, 1, 2, 3], [0, -1, -2, -3]])


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sensitivity:
    """What `sensitivity` returns. The first five are pytrees like its `at`.

    Attributes:
        value, stderr: each slope, for a change of 1 in its input, and its standard error.
        bias: for each leaf, why its slopes are biased, or None if they are not.
        remaining_bias: about how large that is at most: how far a rougher difference lies.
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
            (f"{name} ", f"{display.plus_minus(value, stderr)}, bias under about {bias:.1g}")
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

    Each is a difference of four unbiased values on the same random numbers. It is **biased** by the
    fourth power of its step, and the result says about how much. Each number costs about four runs
    of `estimate`. If `make` raises a `ValueError` on one side, as for a chance of 1, the difference
    takes the other.

    Args:
        make: gives any problem, from a pytree like `at`. It gets plain numbers, NumPy arrays, and
            pandas objects with their labels.
        at: the inputs: numbers, arrays, Series and DataFrames, in any pytree.
        key: a JAX key of either style, or an int.
        n: the number of draws.
        step: how far to move each input: one number, or a pytree like `at`. By default 1% of each
            number's size, or 0.001 at zero and where rounding would hide so small a step. A trial
            then moves it by factors of 4 while the noise or the bias passes 1% of the slope.
        method: as for `estimate`.
        devices: as for `estimate`.

    Returns:
        A record whose `value`, `stderr`, `bias`, `remaining_bias` and `step` are pytrees like `at`,
            with its labels. `remaining_bias` is how far a difference of two values lies from the
            slope, which as a rule is far more than its bias. It also has `n`, `warnings` and
            `seconds`.

    Examples:
        >>> def put(p): return mj.bermudan(mj.GBM(p["spot"], p["vol"], 0.05), mj.Put(100), [1, 2])
        >>> mj.sensitivity(put, {"spot": 100.0, "vol": 0.2}, key=0, n=10**5).value["vol"]
    """
    began = time.monotonic()
    n = whole("n", n, minimum=2)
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
    on = workers(devices)
    with beside(on):
        runs = _Runs(problem, method, np.asarray(words), n, on)
        usual = np.where(inputs == 0, _STEP_AT_ZERO, _FIRST_STEP * np.abs(inputs))
        steps = usual if given is None else given
        found = [runs.slope(partial(moved, i), h, given is None) for i, h in enumerate(steps)]
    value, stderr, bias, used = (like_at(x) for x in np.array([x[:4] for x in found]).T)
    reason = "biased: a difference of values, off by the fourth power of its step"
    others = problem._bias, runs.method.bias_on(problem), problem._unmeasured
    reason = ", and ".join(filter(None, [reason, *others]))
    doubts = [
        f"{name}: {x}" for name, one in zip(_names(value), found, strict=True) for x in one.doubts
    ]
    return Sensitivity(
        value=value,
        stderr=stderr,
        bias=structure.unflatten([reason] * len(leaves)),
        remaining_bias=bias,
        step=used,
        n=n,
        warnings=(*problem._doubts(n), *doubts),
        seconds=time.monotonic() - began,
    )


class _Slope(NamedTuple):
    value: float
    stderr: float
    bias: float
    step: float
    doubts: list[str]


class _Drawn(NamedTuple):
    """Draws of a slope, and of how far the rougher one lies from it."""

    tally: Tally
    apart: Moments = Moments()
    rounding: float = 0.0  # summed over the draws

    @property
    def n(self) -> int:
        return self.tally.n

    @property
    def nodes(self) -> int:
        return self.tally.nodes

    def merged(self, later: "_Drawn") -> "_Drawn":
        apart = self.apart.merged(later.apart) if self.n else later.apart
        return _Drawn(self.tally.merged(later.tally), apart, self.rounding + later.rounding)


class _Runs:
    """One fit, and draws on the same numbers for problems near the one that was fitted."""

    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        key: np.ndarray,
        n: int,
        devices: list[Device],
    ) -> None:
        now, self.method = current(problem, method or default_method(checked_problem(problem)))
        check_job(now, self.method, n, MAX_NODES)
        self._key, self._n, self._devices, self._size, self._waits = key, n, devices, 2, False
        if now.horizon:
            self.method = self.method.ready(now, fold(key, 0, FIT), budget=Budget(4 * n))
            self._size, today = block_size(now, self.method), immediate_reward(now)
            self._waits = True
            if today is not None:
                waiting = self._draws([(now, self.method)], np.ones((2, 1)), self._size, TRIAL)
                self._waits = waiting.tally.moments.mean >= today

    def slope(self, moved: Callable[[float], Problem], step: float, adapts: bool) -> _Slope:
        longest, change = _LONGEST * step, 0.0
        for tries in range(_TRIES + 1):
            cases, weights = self._stencil(moved, step)
            if not self._waits:
                slope, apart = weights @ [immediate_reward(problem) or 0 for problem, _ in cases]
                return _Slope(slope, 0.0, abs(apart), step, [])
            if not adapts or tries == _TRIES:
                break
            trial = self._draws(cases, weights, min(self._size, self._n), TRIAL)
            (slope, noise), (apart, doubt) = trial.tally.moments.estimate, trial.apart.estimate
            rounding = trial.rounding / trial.n
            if not tries and longest < _STEP_AT_ZERO and rounding > _LONGEST * _ENOUGH * abs(slope):
                # Even the longest step would be lost in rounding: the input is as good as zero.
                return self.slope(moved, _STEP_AT_ZERO, adapts)
            noise = max(noise * (trial.n / self._n) ** 0.5, rounding)
            if abs(apart) > _ENOUGH * abs(slope) + 3 * doubt + noise and change <= 1:
                step *= (change := 1 / 4)
            elif noise > _ENOUGH * abs(slope) and step < longest and change != 1 / 4:
                step *= (change := 4)
            else:
                break
        drawn = self._draws(cases, weights, self._n, 0)
        slope, stderr = drawn.tally.moments.estimate
        doubts = tails.doubts(drawn.tally, 1, remedy="pass a longer step") if stderr else []
        stderr = float(np.hypot(stderr, drawn.rounding / drawn.n))
        return _Slope(slope, stderr, abs(drawn.apart.mean), step, doubts)

    def _stencil(
        self, moved: Callable[[float], Problem], step: float
    ) -> tuple[list[Any], np.ndarray]:
        """Problems on both sides, or on the one that `make` takes, and two rows of weights."""
        for places in _STENCILS:
            try:
                problems = [moved(step * place) for place in places]
                break
            except ValueError:
                if places[-1] == _STENCILS[-1, -1]:
                    raise
        fine, rough = (
            np.linalg.inv(np.vander(x, increasing=True))[1] for x in (places, places[:2])
        )
        weights = np.array([fine, np.pad(rough, (0, 2)) - fine]) / step
        return [self._case(problem) for problem in problems], weights

    def _case(self, problem: Problem) -> tuple[Problem, Method]:
        """A grid is filled anew, which is quick and adds no noise. A network is kept."""
        problem, method = current(problem, None)[0], self.method
        if self._waits and isinstance(method, Guided) and (guide := method.guide):
            if not guide.values.basis.is_learned:
                # Drifts that were tuned to the value would add to a slope's noise.
                undrifted = [x._replace(mixture=x.mixture.stopped()) for x in guide.by_grid]
                guide = refitted(guide.of_grids(undrifted), problem, self._key)
            method = method._replace(guide=guide)
        return problem, method

    def _draws(self, cases: list[Any], weights: np.ndarray, n: int, purpose: int) -> _Drawn:
        size, cases = self._size, jax.device_put(cases)

        def draw(job: Job) -> _Drawn:
            key, count = job.block_key(size), np.int32(job.count)
            blocks = jax.device_get([drawn(*case, key, size, count) for case in cases])
            faults.raise_if_any([block.fault for block in blocks])
            values = np.array([block.values[:count] for block in blocks], float)
            slopes, apart = weights @ (values - values[0] * (len(cases) > 1))
            notes, digits = blocks[0].notes, np.finfo(blocks[0].values.dtype)
            each = notes.rounding if notes else np.abs(values[0]).sum() * digits.eps / 2
            rounding = np.linalg.norm(weights[0]) * each
            return _Drawn(Tally.of_values(slopes, job.count), Moments.of(apart), float(rounding))

        blocks = Blocks.on_host(draw, as_key(fold(self._key, 1, purpose)), size, self._devices)
        return Run(Goal(n), _Drawn(Tally.empty())).draw(blocks)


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
