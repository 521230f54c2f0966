"""Running estimates of the value of going on, for many states of one stage at once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.compile import compiled
from musejax._base.hardware import hardware
from musejax._base.pytree import PyTree
from musejax._driver.blocks import Blocks
from musejax._driver.devices import workers
from musejax._driver.goal import Goal
from musejax._driver.jobs import Job
from musejax._driver.run import Listed, Run
from musejax._engine import faults
from musejax._engine.random import fold
from musejax._methods.method import Method
from musejax._methods.sample import draw_block
from musejax._problem.problem import Problem
from musejax._result.moments import Moments

# A piece is one block of draws from one state. Both sizes are fixed, so that every stage, number of
# states and number of draws shares one compilation.
_PIECES_PER_CALL = 64


def block_size() -> int:
    """Draws a piece: few on a CPU, where a clear case should be cheap; enough to fill a GPU."""
    return 2**10 if hardware().is_cpu else 2**15


class Continuations:
    """Moments of draws from the problem's start, with each of `states` (first axis) as `init`.

    Block j of state i depends on `keys[i]` and j alone, not on which other states are sampled.
    """

    def __init__(self, problem: Problem, method: Method, states: PyTree, keys: np.ndarray) -> None:
        self._fixed = jax.device_put((problem, method))
        self._states, self._keys = states, keys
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
