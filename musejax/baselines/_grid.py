"""A stochastic grid: values on simulated paths, projected on a few coordinates at each stage."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, Stage, State
from musejax._base.rows import numbers, total
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile, gather
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream, fold
from musejax._problem.noise import Normal
from musejax._problem.problem import Problem

_INPUTS = 256  # A linear regression on more would outweigh the simulation.
_LEADING = 6  # inputs that are coordinates themselves: the basis grows as their square
_PIECES = 8  # of each coordinate's range
_RIDGE = 1e-6  # It keeps the slopes of collinear terms small enough for float32.

Found = tuple[jax.Array, jax.Array]  # (2, states) means and their standard errors, and a fault


def _inputs(batch: Batch, k: Stage, x: State, reward: jax.Array) -> jax.Array:
    """(inputs, lanes): the reward, the problem's factors, and the numbers of the state."""
    factors = batch.problem.factors
    rows = numbers((reward, None if factors is None else lanewise(lambda x: factors(k, x), x), x))
    return jnp.where(jnp.isfinite(rows), rows, 0)[:_INPUTS]


def _regress(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The slopes of a least-squares fit with a constant."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    gram = rows @ rows.T + _RIDGE * target.size * np.eye(len(rows))
    return np.linalg.solve(gram, rows @ (target - target.mean()))


class Grid(NamedTuple):
    """The fitted value of going on from one stage, or those of stages 1 to the horizon, stacked."""

    centre: Float[Array, "*stages inputs"]
    axes: Float[Array, "*stages coordinates inputs"]
    knots: Float[Array, "*stages pieces+1 coordinates"]
    # Of the coordinates' products, then of their distances to the knots.
    slopes: Float[Array, "*stages coordinates+pieces coordinates"]
    constant: Float[Array, "*stages"]
    limits: Float[Array, "*stages 2"]  # the least and the largest value on the grid
    error: Float[Array, "*stages"]  # the standard deviation of the residuals

    @classmethod
    def of(cls, rows: np.ndarray, target: np.ndarray) -> Self:
        """One stage, from the inputs of its states and their values of going on."""
        centre, spread = rows.mean(axis=1), rows.std(axis=1)
        scale = 1 / np.where(spread > 1e-6 * abs(centre) + 1e-30, spread, np.inf)
        rows = (rows - centre[:, None]) * scale[:, None]
        # The last coordinate is the best linear predictor, through which every input counts.
        linear = _regress(rows, target)
        axes = np.vstack([np.eye(len(rows))[:_LEADING], linear / ((linear @ rows).std() or 1)])
        u = axes @ rows
        shares = np.linspace(0, 1, _PIECES + 1)
        # Ties count once, or a reward that is mostly zero would have all its knots there.
        knots = np.stack([np.quantile(np.unique(row), shares) for row in u], axis=1)
        terms = np.concatenate([*(u[:, None] * u), *abs(u - knots[:-1, :, None])])
        slopes = _regress(terms, target).reshape(-1, len(u))
        rest = target - slopes.ravel() @ terms
        limits = target.min(), target.max()
        parts = centre, axes * scale, knots, slopes, rest.mean(), limits, rest.std()
        return cls._make(np.asarray(part, jnp.result_type(float)) for part in parts)

    @classmethod
    def blank(cls, batch: Batch) -> Self:
        """All stages, in the shapes of a fit."""
        rows = jax.eval_shape(lambda: _inputs(batch, jnp.int32(1), batch.start(1), jnp.zeros(1)))
        stage = cls.of(np.zeros(rows.shape), np.zeros(1))
        return cls._make(np.repeat(part[None], batch.last, axis=0) for part in stage)

    def at(self, k: Stage) -> Self:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, k - 1, keepdims=False), self)

    def going_on(self, batch: Batch, k: Stage, x: State, reward: jax.Array) -> jax.Array:
        """From stage k. Minus infinity at the last, where a path must stop."""
        centre, axes, knots, slopes, constant, limits, _ = self.at(k)
        u = axes @ (_inputs(batch, k, x, reward) - centre[:, None])
        u = jnp.clip(u, knots[0, :, None], knots[-1, :, None])
        kinks = zip(slopes[len(u) :, :, None], knots[:-1, :, None], strict=True)
        terms = u * (slopes[: len(u)] @ u) + sum(slope * abs(u - knot) for slope, knot in kinks)
        value = jnp.clip(constant + total(materialise(lambda: terms, k)), *limits)
        return jnp.where(k < batch.last, value, -jnp.inf)


def _branch(batch: Batch, k: Stage, x: State, key: Array) -> tuple[State, jax.Array, jax.Array]:
    """The states, rewards and fault of stage k. With normal noise, the two halves are opposite."""
    lanes = jax.tree.leaves(x)[0].shape[-1]
    stream = materialise(lambda: Stream.of(key), k)
    is_normal = isinstance(batch.problem.noise, Normal)
    noise = batch.noise(stream, lanes // 2 if is_normal else lanes)
    x = batch.step(k, x, jnp.concatenate([noise, -noise], axis=-1) if is_normal else noise)
    offers = materialise(lambda: batch.offers(k, x), k)
    return x, batch.node.last(offers), batch.fault(k, True, offers).min()


class Inner(NamedTuple):
    """Simulations of the value of going on from stage k, on `size` copies of each state."""

    batch: Batch
    grid: Grid
    k: Stage
    size: int

    def run(self, simulate: Callable[..., Found], x: State, chosen: jax.Array, key: Array) -> Found:
        """A few chosen states at a time. The others get a mean of 0 and an infinite error."""
        lanes = chosen.size
        group = min(max(default_tile(self.batch.problem) // self.size, 1), lanes)
        places = jnp.nonzero(chosen, size=lanes + group, fill_value=lanes)[0]

        def some(i: jax.Array, so_far: Found) -> Found:
            these = lax.dynamic_slice_in_dim(places, i * group, group)
            states = gather(x, jnp.where(these < lanes, these, these[0]))
            copies = materialise(lambda: jax.tree.map(lambda a: jnp.tile(a, self.size), states), i)
            means, fault = simulate(self, copies, fold(key, i))
            return so_far[0].at[:, these].set(means, mode="drop"), jnp.minimum(so_far[1], fault)

        unknown = jnp.zeros((2, lanes)).at[1].set(jnp.inf), jnp.int32(faults.NONE)
        return lax.fori_loop(0, -(-chosen.sum() // group), some, unknown)

    def one_step(self, x: State, key: Array) -> Found:
        """The fitted value of the next stage."""
        x, reward, fault = _branch(self.batch, self.k + 1, x, key)
        later = self.grid.going_on(self.batch, self.k + 1, x, reward)
        return self._means(jnp.maximum(reward, later)), fault

    def best_wait(self, x: State, key: Array) -> Found:
        """The most that the fitted rule pays, over the stages at which it might take over."""
        batch = self.batch
        lanes = jax.tree.leaves(x)[0].shape[-1]

        def forward(j: jax.Array, carry: PyTree) -> PyTree:
            x, reward, fault = _branch(batch, j, carry[0], fold(key, j))
            stopped = jnp.where(reward > self.grid.going_on(batch, j, x, reward), reward, -jnp.inf)
            return x, carry[1].at[batch.last - j].set(stopped), jnp.minimum(carry[2], fault)

        def backward(i: jax.Array, carry: PyTree) -> PyTree:
            paid = jnp.where(stopped[i] > -jnp.inf, stopped[i], carry[0])
            means = self._means(paid)
            return paid, jnp.where(means[0] > carry[1][0], means, carry[1])

        # Row i has the rewards at which the rule stops, i stages before the last.
        first = x, jnp.zeros((batch.last, lanes)), jnp.int32(faults.NONE)
        _, stopped, fault = lax.fori_loop(self.k + 1, batch.last + 1, forward, first)
        last = stopped[0], self._means(stopped[0])
        return lax.fori_loop(1, batch.last - self.k, backward, last)[1], fault

    def _means(self, samples: jax.Array) -> jax.Array:
        """Opposite lanes count as one sample. A CPU takes products faster than sums."""
        count = self.size // 2
        first, second = samples.reshape(2, count, -1)
        pairs = (first + second) / 2
        weights = jnp.full(count, 1 / count)
        mean = weights @ pairs
        return jnp.stack([mean, jnp.sqrt(weights @ (pairs - mean) ** 2 / (count - 1))])


@compiled
def _forward(problem: Problem, k: Stage, x: State, key: Array) -> PyTree:
    batch = Batch(problem)
    x, reward, fault = _branch(batch, k, x, key)
    return x, _inputs(batch, k, x, reward), fault


def _backward(problem: Problem, grid: Grid, k: Stage, x: State, size: int, key: Array) -> Found:
    every = jnp.ones(jax.tree.leaves(x)[0].shape[-1], bool)
    return Inner(Batch(problem), grid, k, size).run(Inner.one_step, x, every, key)


def fit_grid(batch: Batch, key: Array, paths: int, branches: int) -> Grid:
    """By backward induction. The last stage, and those up to the problem's start, stay blank."""
    problem = batch.problem
    grid = Grid.blank(batch)
    x = batch.start(paths)
    stages = []
    for k in np.arange(int(problem.start) + 1, problem.horizon, dtype=np.int32):
        x, rows, fault = _forward(problem, k, x, fold(key, k))
        faults.raise_if_any(fault)
        stages.append((k, x, rows))
    backward = compiled(_backward, static_argnums=4)
    for k, x, rows in reversed(stages):
        means, fault = backward(problem, grid, k, x, branches, fold(key, k, 1))
        faults.raise_if_any(fault)
        fitted = Grid.of(np.asarray(rows, float), np.asarray(means, float)[0])
        for part, row in zip(grid, fitted, strict=True):
            part[k - 1] = row
    return grid
