"""The test at the heart of Algorithm 3: is the reward in hand worth more than going on?"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Bool, Float, Int

from musejax._base.checks import Array, brief, floats, whole
from musejax._base.compile import compiled
from musejax._base.hardware import hardware
from musejax._base.pytree import PyTree, State, is_traced
from musejax._driver.blocks import Blocks
from musejax._driver.devices import workers
from musejax._driver.goal import Goal
from musejax._driver.jobs import Job
from musejax._driver.run import Listed, Run
from musejax._engine import faults
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._estimator.keys import STOPPING_DECISIONS, STOPPING_FIT, STOPPING_PATHS
from musejax._methods.choose import default_method
from musejax._methods.method import Method
from musejax._methods.sample import check_job, draw_block
from musejax._problem.problem import (
    Problem,
    checked_problem,
    require_choices,
)
from musejax._result.moments import Moments

# A piece is one block of draws from one state. Both sizes are fixed, so that every stage, number of
# states and number of draws shares one compilation.
_PIECES_PER_CALL = 64


class Amounts(NamedTuple):
    """A problem's, discounted. An infinity stands for no right, as its user writes it."""

    cash: np.ndarray
    reward: np.ndarray
    cancel: np.ndarray

    def at(self, *index: Any) -> "Amounts":
        return Amounts._make(x[index] for x in self)

    def at_the_end(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """What the last stage pays beside its cash, and whether that is by a cancel."""
        cannot_stop = np.isinf(self.reward)
        cancels = cannot_stop & (sign * self.cancel < 0)
        paid = np.where(cannot_stop, np.where(cancels, self.cancel, 0), self.reward)
        return paid, cancels


def amounts_along(problem: Problem, stages: Any, paths: PyTree, count: int) -> Amounts:
    """Each (count, stages), checked as the draws' are."""
    stages = np.asarray(stages, np.int32)
    if problem.horizon == 0:
        # Today is the only date, and the model has no step that could be traced.
        each = 0.0, problem.immediate(), np.inf
        return Amounts._make(np.full((count, stages.size), x) for x in each)
    amounts, fault = _amounts(problem, stages, paths, count)
    faults.raise_if_any(fault)
    return jax.device_get(amounts)


@functools.partial(compiled, static_argnums=3)
def _amounts(problem: Problem, stages: jax.Array, paths: PyTree, count: int) -> Any:
    def one(k: jax.Array, x: State) -> tuple[PyTree, jax.Array]:
        node = problem._node
        cancel = problem._amount("cancel", k, x, node.sign * np.inf)
        amounts = problem._amount("cash", k, x), problem._paid(k, x), cancel
        return Amounts._make(amounts), node.last(node.offers(problem, k, x))

    amounts, worths = jax.vmap(jax.vmap(one), (None, 0), axis_size=count)(stages, paths)
    fault: Any = faults.NONE
    if worths.size:
        fault = faults.note(fault, faults.NOT_FINITE, stages, ~jnp.isfinite(worths))
        if problem.min_reward is not None:
            fault = faults.note(fault, faults.BELOW_FLOOR, stages, worths < problem.min_reward)
    return amounts, fault


def amounts_at(problem: Problem, k: int, states: PyTree) -> Amounts:
    """Those of states of one stage, which lie along a first axis."""
    count = len(jax.tree.leaves(states)[0])
    paths = jax.tree.map(lambda leaf: leaf[:, None], states)
    return amounts_along(problem, [k], paths, count).at(slice(None), 0)


def block_size() -> int:
    """Draws a piece: few on a CPU, where a clear case should be cheap; enough to fill a GPU."""
    return 2**10 if hardware().is_cpu else 2**15


class Continuations:
    """Moments of draws from the problem's start, with each of `states` (first axis) as `init`.

    Block j of state i depends on `keys[i]` and j alone, not on which other states are sampled.
    """

    def __init__(self, problem: Problem, method: Method, states: PyTree, keys: np.ndarray) -> None:
        self._fixed = jax.device_put((problem, method))
        self._states = states
        self._keys = keys
        self.n = np.zeros(len(keys), np.int64)
        self.nodes = np.zeros(len(keys))
        # Sums are taken about a state's first mean: nothing cancels, and equal draws give 0.
        self._centre, self._sum, self._squares = np.zeros((3, len(keys)))

    @property
    def mean(self) -> np.ndarray:
        """NaN for a state without draws."""
        return self._centre + self._sum / self._n_or_nan

    @property
    def stderr(self) -> np.ndarray:
        n = self._n_or_nan
        return np.sqrt(np.maximum(self._squares - self._sum**2 / n, 0) / (n * (n - 1)))

    @property
    def _n_or_nan(self) -> np.ndarray:
        return np.where(self.n > 0, self.n, np.nan)

    def extend(self, which: np.ndarray, done: int, total: int) -> None:
        """Take the states `which` from `done` draws, a whole number of blocks, to `total`."""
        size = block_size()
        blocks = -(-(total - done) // size)

        def draw(job: Job) -> Listed[PyTree]:
            """The driver's draws are pieces here."""
            state, block = np.divmod(job.first + np.arange(job.count), blocks)
            block += done // size
            count = np.minimum(total - block * size, size).astype(np.int32)
            return Listed(job.count, (self._pieces(which[state], block, count),))

        run = Run(Goal(len(which) * blocks), Listed[PyTree]())
        drawn = run.draw(Blocks.on_host(draw, (0, 0), _PIECES_PER_CALL, workers(None)))
        for state, block, count, mean, squares, nodes in drawn.outputs:
            self._centre[state[block == 0]] = mean[block == 0]
            apart = mean - self._centre[state]
            np.add.at(self._sum, state, count * apart)
            np.add.at(self._squares, state, squares + count * apart**2)
            np.add.at(self.nodes, state, nodes)
        self.n[which] = total

    def _pieces(self, state: np.ndarray, block: np.ndarray, count: np.ndarray) -> PyTree:
        """The arguments, and each piece's mean, sum of squared deviations and nodes."""
        states = jax.tree.map(lambda x: x[state], self._states)
        pieces = states, fold(self._keys[state].T, block), count
        padded = jax.tree.map(lambda x: x[np.arange(_PIECES_PER_CALL) % len(state)], pieces)
        values, nodes, fault = jax.device_get(_draw(*self._fixed, padded, len(state), block_size()))
        faults.raise_if_any(fault)
        moments = [Moments.of(row[:n])[1:3] for row, n in zip(values, count, strict=False)]
        return state, block, count, *np.transpose(moments), nodes[: len(state)]


@functools.partial(compiled, static_argnums=4)
def _draw(problem: Problem, method: Method, pieces: PyTree, live: int, size: int) -> PyTree:
    """The first `live` pieces, one after the other: under vmap all would wait for the slowest."""

    def run(i: jax.Array, carry: PyTree) -> PyTree:
        values, nodes, fault = carry
        x, key, count = jax.tree.map(lambda leaf: leaf[i], pieces)
        draws = draw_block(problem.given(problem.start, x), method, key, size, count)
        cost = jnp.where(jnp.arange(size) < count, draws.nodes, 0).sum()
        return (
            values.at[i].set(draws.values),
            nodes.at[i].set(cost),
            jnp.minimum(fault, draws.fault),
        )

    empty = jnp.zeros((_PIECES_PER_CALL, size)), jnp.zeros(_PIECES_PER_CALL), jnp.int32(faults.NONE)
    return lax.fori_loop(0, live, run, empty)


class Verdicts(NamedTuple):
    """One entry for each state. Estimates are NaN where nothing was sampled."""

    option: Int[np.ndarray, "states"]  # 0 to go on, 1 to stop and 2 to cancel
    resolved: Bool[np.ndarray, "states"]
    continuation: Float[np.ndarray, "states"]
    stderr: Float[np.ndarray, "states"]
    margin: Float[np.ndarray, "states"]  # half the interval's width
    n: Int[np.ndarray, "states"]
    nodes: Float[np.ndarray, "states"]


class Judge:
    """Checked settings and a method made ready once, for any number of decisions."""

    def __init__(
        self,
        problem: Problem,
        key: int | Array,
        *,
        n: int,
        tolerance: float | str = "adaptive",
        confidence: float = 0.95,
        method: Method | None,
        max_nodes: float,
    ) -> None:
        require_concrete(problem=problem, key=key, method=method)
        problem = checked_problem(problem)
        require_choices(problem, "a decision")
        method = default_method(problem) if method is None else method
        check_job(problem, method, 0, max_nodes)
        self.problem, self.method = current(problem, method)
        self.max_nodes = max_nodes
        self.bias = self.method.bias_on(self.problem)
        self.key = np.asarray(key_words(key))
        self.tolerance, adaptive = _checked_tolerance(tolerance)
        n = whole("n", n, minimum=2, maximum=2**40)
        self.looks = _doubling(block_size(), n) if adaptive else [n]
        self.confidence = float(floats("confidence", confidence, max_ndim=0))
        if not 0 < self.confidence < 1:
            raise ValueError(f"confidence is {confidence}: pass a level in (0, 1), such as 0.95")
        # Each look is one more chance to be wrong. They share the error rate equally, so that
        # all their intervals hold together, the one that ends the sampling included.
        self.z = -scipy.special.ndtri((1 - self.confidence) / (2 * len(self.looks)))
        self._ready = False

    @property
    def paths_key(self) -> np.ndarray:
        return np.asarray(fold(self.key, STOPPING_PATHS))

    def continuations(self, k: int, states: PyTree, paths: np.ndarray, open: int) -> Continuations:
        """With no draws yet. `open` of the states will take some."""
        later = self.problem.given(k, self.problem.init)
        check_job(later, self.method, max(open * self.looks[0], self.looks[-1]), self.max_nodes)
        if not self._ready:
            self.method = self.method.ready(self.problem, fold(self.key, STOPPING_FIT))
            self._ready = True
        keys = np.asarray(fold(fold(self.key, STOPPING_DECISIONS), paths, np.full(len(paths), k)))
        return Continuations(later, self.method, states, keys)

    def __call__(self, k: int, states: PyTree, amounts: Amounts, paths: np.ndarray) -> Verdicts:
        """Judge states of stage k < horizon. `paths` numbers them, which picks their randomness.

        Where the choice is certain, as at the reward's floor, one look gives the value of going on.
        """
        floor = self.problem.min_reward
        sign = self.problem._node.sign
        stop = sign * amounts.reward
        cancel = sign * amounts.cancel
        at_floor = stop <= (-np.inf if floor is None else np.asarray(floor, stop.dtype))

        def choice(mean: np.ndarray, tolerance: float = 0) -> np.ndarray:
            stops = (stop >= cancel) | (~at_floor & (stop > sign * mean - tolerance))
            return np.where(stops, 1, 2 * (cancel < sign * mean + tolerance))

        is_certain = choice(np.array(1e300)) == choice(np.array(-1e300))
        unsettled = np.arange(stop.size)
        going_on = self.continuations(k, states, paths, len(unsettled))
        for done, total in itertools.pairwise([0, *self.looks]):
            going_on.extend(unsettled, done, total)
            mean = going_on.mean
            margin = self.z * going_on.stderr
            resolved = (choice(mean - margin) == choice(mean + margin)) & (sign * mean != stop)
            resolved |= is_certain
            # Draws that are all equal may have missed a rare payoff, so they end nothing early.
            settled = is_certain | (resolved & (margin > 0))
            unsettled = unsettled[~settled[unsettled]]
        option = choice(mean, self.tolerance)
        return Verdicts(
            option, resolved, going_on.mean, going_on.stderr, margin, going_on.n, going_on.nodes
        )


def require_concrete(**arguments: PyTree) -> None:
    for name, value in arguments.items():
        if is_traced(value):
            raise TypeError(f"{name} is traced, but decisions run on the host: call without jit")


def _checked_tolerance(tolerance: float | str) -> tuple[float, bool]:
    if isinstance(tolerance, str):
        if tolerance == "adaptive":
            return 0.0, True
    elif (number := float(floats("tolerance", tolerance, max_ndim=0))) >= 0:
        return number, False
    raise ValueError(f"tolerance is {brief(tolerance)}: pass 'adaptive' or a number of 0 or more")


def _doubling(first: int, last: int) -> list[int]:
    return [first << i for i in range(last.bit_length()) if first << i < last] + [last]
