"""Running estimates of the value of going on, for many states of one stage at once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.compile import compiled, on_cpu
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.random import fold
from musejax._methods.method import Method
from musejax._methods.sample import draw_block
from musejax._problem.problem import Problem

# A job is one block of draws from one state. Both sizes are fixed, so that every stage, number of
# states and number of draws shares one compilation.
_JOBS_PER_CALL = 64


def block_size() -> int:
    """Draws a job: few on a CPU, where a clear case should be cheap; enough to fill a GPU."""
    return 2**10 if on_cpu() else 2**15


class Continuations:
    """Moments of draws from the problem's start, with each of `states` (first axis) as `init`.

    Block j of state i depends on `keys[i]` and j alone, not on which other states are sampled.
    """

    def __init__(self, problem: Problem, method: Method, states: PyTree, keys: np.ndarray) -> None:
        self._job = jax.device_put((problem, method))
        self._states, self._keys = states, keys
        self.n = np.zeros(len(keys), np.int64)
        self.nodes = np.zeros(len(keys))
        # Sums are taken about each state's first draw: nothing cancels, and equal draws give 0.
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
        for first in range(0, len(which) * blocks, _JOBS_PER_CALL):
            jobs = np.arange(first, min(first + _JOBS_PER_CALL, len(which) * blocks))
            block = done // size + jobs % blocks
            self._run(which[jobs // blocks], block, np.minimum(total - block * size, size))
        self.n[which] = total

    def _run(self, state: np.ndarray, block: np.ndarray, count: np.ndarray) -> None:
        jobs = (
            jax.tree.map(lambda x: x[state], self._states),
            fold(self._keys[state].T, block),
            count.astype(np.int32),
        )
        padded = jax.tree.map(lambda x: x[np.arange(_JOBS_PER_CALL) % len(state)], jobs)
        values, nodes, fault = _draw(*self._job, padded, len(state), block_size())
        faults.raise_if_any(fault)
        values = np.asarray(values, np.float64)[: len(state)]
        self._centre[state[block == 0]] = values[block == 0, 0]
        live = np.arange(block_size()) < count[:, None]
        centred = np.where(live, values - self._centre[state, None], 0)
        np.add.at(self._sum, state, centred.sum(axis=1))
        np.add.at(self._squares, state, (centred**2).sum(axis=1))
        np.add.at(self.nodes, state, np.asarray(nodes)[: len(state)])


@functools.partial(compiled, static_argnums=4)
def _draw(problem: Problem, method: Method, jobs: Any, live: Any, size: int) -> Any:
    """The first `live` jobs, one after the other: under vmap all would wait for the slowest."""

    def run(i: jax.Array, carry: Any) -> Any:
        values, nodes, fault = carry
        x, key, count = jax.tree.map(lambda leaf: leaf[i], jobs)
        draws = draw_block(problem.given(problem.start, x), method, key, size, count)
        cost = jnp.where(jnp.arange(size) < count, draws.nodes, 0).sum()
        return (
            values.at[i].set(draws.values),
            nodes.at[i].set(cost),
            jnp.minimum(fault, draws.fault),
        )

    empty = jnp.zeros((_JOBS_PER_CALL, size)), jnp.zeros(_JOBS_PER_CALL), jnp.int32(faults.NONE)
    return lax.fori_loop(0, live, run, empty)
