"""Fill a grid by backward induction, with quadrature over each step's normals."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine.batch import Batch
from musejax._engine.lanewise import first_largest, largest
from musejax._engine.random import Stream
from musejax._engine.stack import put
from musejax._guides.controls import move
from musejax._guides.grid.grid import Grid, controls
from musejax._guides.grid.modes import Modes
from musejax._guides.guide import Values
from musejax._guides.outlook import Lens, gradients
from musejax._problem.problem import Problem, width

_NODES = 128  # of the quadrature
_MOST_ASIDE = 0.05  # what the other directions may move the state by, as a share of the first
_MOST_NORMALS = 16  # of a step, for a grid to be worth trying
# Many modes get fewer points each. The entries of all stages: as wished for, and at most.
_MOST_POINTS, _FEWEST_POINTS, _USUAL_ENTRIES, _MOST_ENTRIES = 512, 128, 2**19, 2**22


def on_grid(problem: Problem, states: np.ndarray) -> Values | None:
    """From the states (numbers, many) that scouts met. None if no grid suits the problem."""
    if width(problem) > _MOST_NORMALS or not np.isfinite(states).all():
        return None
    if not jnp.issubdtype(states.dtype, jnp.floating):
        return None
    modes, points = None, _MOST_POINTS
    if len(states) > 1:
        if (modes := Modes.among(states)) is None:
            return None
        rows, states = problem.horizon * modes.table.shape[1], states[modes.free]
        points = int(np.clip(2 ** round(math.log2(_USUAL_ENTRIES / rows)), _FEWEST_POINTS, points))
        if rows * points > _MOST_ENTRIES:
            return None
    grid = Grid.over(states, points, modes)
    coefficients, least, most = jax.device_get(fit_grid(problem, grid, points))
    if not np.isfinite(coefficients[int(problem.start) :]).all():
        return None
    grids = jax.tree.map(lambda x: np.stack([x] * problem.horizon), grid)
    return Values(grids, coefficients, np.zeros_like(least), least_value=least, most_value=most)


@functools.partial(compiled, static_argnums=2)
def fit_grid(problem: Problem, grid: Grid, points: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """By stage: a guide's coefficients, and the least and the most of all later rewards.

    The coefficients are NaN if other directions matter too, as jumps do.
    """
    # Even spacing copes with a payoff's kink far better than Gauss and Hermite's rule does.
    nodes = np.linspace(-6.5, 6.5, _NODES)
    chances = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    batch, terms = Batch(problem), np.array(controls(nodes))
    assert problem.noise is not None
    shape, normals = problem.noise.shape, problem.noise.size
    # Least squares of a function of the normal on a constant and the controls.
    design = np.vstack([np.ones_like(nodes), terms])
    solve = np.linalg.solve(design * chances @ design.T, design * chances)[1:]
    x = grid.states(batch.init, points)
    entries = jax.tree.leaves(x)[0].shape[-1]
    parents = jax.tree.map(lambda leaf: jnp.tile(leaf, _NODES), x)

    def children(k: jax.Array) -> tuple[PyTree, Any]:
        """Each entry's states after each normal, and whether they will do."""
        along = jnp.repeat(jnp.asarray(nodes), entries)
        if normals == 1:
            return batch.step(k, parents, along.reshape(*shape, -1)), True
        vectors = gradients(batch, Lens(None, np.ones(())), k - 1, x)
        unit = move(vectors, k, jnp.zeros((*shape, entries)), jnp.ones(entries))
        direction = jnp.tile(unit.noise.reshape(normals, -1), _NODES)

        def after(others: jax.Array) -> PyTree:
            noise = others + (along - (others * direction).sum(axis=0)) * direction
            return batch.step(k, parents, noise.reshape(*shape, -1))

        # Alternating signs give the other directions their mean and their variance.
        signs = 1 - 2 * (np.arange(_NODES) >> np.arange(normals)[:, None] % 3 & 1)
        smooth = after(jnp.repeat(jnp.asarray(signs, float), entries, axis=1))
        rough = after(Stream.of(jnp.full(2, k, jnp.uint32)).normals((normals,), along.size))
        a, b = (
            (place.first + place.point.clip(0, points)).reshape(-1, entries)
            for place in (grid.place(y, points) for y in (smooth, rough))
        )
        aside, moved = ((chances @ (a - y) ** 2).sum() for y in (b, a[len(a) // 2]))
        return smooth, aside <= _MOST_ASIDE**2 * moved

    def stopping(k: jax.Array, x: PyTree, later: Any) -> Any:
        """The states' values, the variance that later steps add, and the range of going on."""
        continuation, variance, least, most = later
        reward, place = batch.reward(k, x), grid.place(x, points)
        going_on = jnp.minimum(jnp.maximum(grid.cubic(continuation, place), least), most)
        goes = (k < problem.horizon) & (reward <= going_on)
        noise = jnp.where(goes, grid.linear(variance, place), 0)
        ends = jnp.maximum(least, reward.min()), jnp.maximum(most, reward.max())
        return jnp.where(goes, going_on, reward), noise, *ends

    def acting(k: jax.Array, x: PyTree, later: Any) -> Any:
        def value(action: jax.Array) -> jax.Array:
            taken = batch.taking(x, action)
            return batch.reward(k, taken) + grid.cubic(later[0], grid.place(taken, points))

        values = lax.map(value, batch.actions)
        noise = grid.linear(later[1], grid.place(batch.taking(x, first_largest(values)), points))
        # The grid holds states that no path reaches, and those may allow nothing.
        best = largest(values)
        return jnp.where(jnp.isfinite(best), best, 0), noise, later[2], -later[2]

    def stage(later: Any, k: jax.Array) -> tuple[Any, Any]:
        after, will_do = children(k + 1)
        *found, least, most = (stopping if batch.ways == 1 else acting)(k + 1, after, later)
        value, later_noise = (y.reshape(-1, entries) for y in found)
        # Centred, since the chances do not add up to exactly 1.
        centre = jnp.where(will_do, value[len(value) // 2], jnp.nan)
        mean, slopes = jnp.asarray(chances) @ (value - centre), jnp.matmul(solve, value - centre)
        variance = chances @ ((value - centre - mean - terms.T @ slopes) ** 2 + later_noise)
        # Stage 0 has no reward.
        here = jnp.where((k > 0) & (batch.ways == 1), batch.reward(k, x), 0)
        rows = jnp.vstack([centre + mean, jnp.sqrt(variance), here, slopes])
        return (centre + mean, variance, least, most), (rows, least, most)

    zeros, lowest = jnp.zeros(entries), jnp.full((), -jnp.inf, float)
    found = jnp.zeros((problem.horizon, 3 + len(terms), entries)), *jnp.zeros((2, problem.horizon))

    def earlier(i: Any, carry: Any) -> Any:
        later, own = stage(carry[0], k := problem.horizon - 1 - i)
        return later, put(carry[1], k, own)

    count = jnp.asarray(problem.horizon - problem.start, jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, earlier, ((zeros, zeros, lowest, lowest), found))[1]
