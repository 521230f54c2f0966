"""Fill a grid by backward induction, with quadrature over each step's normals."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Number, PyTree, State
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream
from musejax._engine.stack import put
from musejax._estimator.controls import Move
from musejax._guides.family import Brief, Family, Values
from musejax._guides.grid.grid import Grid, shapes
from musejax._guides.grid.modes import Modes
from musejax._guides.outlook import Lens, gradients, leading
from musejax._guides.tuning import Grids
from musejax._problem.problem import Problem, width


class GridDesign(NamedTuple):
    grid: Grid
    points: int

    def fit(self, problem: Problem, key: Array) -> tuple[Values, float] | None:
        problem = _cut_short(problem)
        coefficients, least, most = jax.device_get(fit_grid(problem, self.grid, self.points))
        if not np.isfinite(coefficients[int(problem.start) :]).all():
            return None
        grids = jax.tree.map(lambda x: np.stack([x] * problem.horizon), self.grid)
        return Values(grids, coefficients, np.zeros_like(least), least, most), 1


def design(brief: Brief) -> GridDesign | None:
    """From the states that the scouts met."""
    problem, states = _cut_short(brief.problem), brief.scouting.states
    if states is None or brief.paths or brief.scouting.lens.features is not None:
        return None
    if width(problem) > Grids.MOST_NORMALS or not np.isfinite(states).all():
        return None
    modes, points = None, Grids.MOST_POINTS
    if len(states) > 1:
        if (modes := Modes.among(states)) is None:
            return None
        rows, states = problem.horizon * modes.table.shape[1], states[modes.free]
        wished = 2 ** round(math.log2(Grids.USUAL_ENTRIES / rows))
        points = int(np.clip(wished, Grids.FEWEST_POINTS, points))
        if rows * points > Grids.MOST_ENTRIES:
            return None
    return GridDesign(Grid.over(states, points, modes), points)


GRID = Family(design, Grid)


def _cut_short(problem: Problem) -> Problem:
    return problem._ended_at(problem._horizon.far_enough(Grids.MOST_STAGES))


@functools.partial(compiled, static_argnums=2)
def fit_grid(problem: Problem, grid: Grid, points: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """By stage: a guide's coefficients, and the least and the most of the next values.

    The coefficients are NaN if other directions matter too, as jumps do.
    """
    # Even spacing copes with a payoff's kink far better than Gauss and Hermite's rule does.
    nodes = np.linspace(-Grids.REACH, Grids.REACH, Grids.NODES)
    chances = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    batch, terms = (
        Batch(problem),
        np.array([shape(nodes) for shape in shapes([1] * (2 + len(Grids.KINKS)))]),
    )
    assert problem.noise is not None
    shape, normals = problem.noise.shape, problem.noise.size
    # Least squares of a function of the normal on a constant and the controls.
    columns = np.vstack([np.ones_like(nodes), terms])
    solve = np.linalg.solve(columns * chances @ columns.T, columns * chances)[1:]
    x = grid.states(batch.init, points)
    entries = jax.tree.leaves(x)[0].shape[-1]
    parents = jax.tree.map(lambda leaf: jnp.tile(leaf, Grids.NODES), x)

    def children(k: jax.Array) -> tuple[State, Number]:
        """Each entry's states after each normal, and whether they will do."""
        along = jnp.repeat(jnp.asarray(nodes), entries)
        if normals == 1:
            return batch.step(k, parents, along.reshape(*shape, -1)), True
        vectors = gradients(batch, Lens(None, np.ones(())), k - 1, x)
        unit = Move.of(k, jnp.zeros((*shape, entries)), leading(vectors), jnp.ones(entries))
        direction = jnp.tile(unit.noise.reshape(normals, -1), Grids.NODES)

        def after(others: jax.Array) -> PyTree:
            noise = others + (along - (others * direction).sum(axis=0)) * direction
            return batch.step(k, parents, noise.reshape(*shape, -1))

        # Alternating signs give the other directions their mean and their variance.
        signs = 1 - 2 * (np.arange(Grids.NODES) >> np.arange(normals)[:, None] % 3 & 1)
        smooth = after(jnp.repeat(jnp.asarray(signs, float), entries, axis=1))
        rough = after(Stream.of(jnp.full(2, k, jnp.uint32)).normals((normals,), along.size))
        a, b = (
            (place.first + place.point.clip(0, points)).reshape(-1, entries)
            for place in (grid.place(y, points) for y in (smooth, rough))
        )
        aside, moved = ((chances @ (a - y) ** 2).sum() for y in (b, a[len(a) // 2]))
        return smooth, aside <= Grids.MOST_ASIDE**2 * moved

    def valued(k: jax.Array, x: State, later: PyTree) -> tuple[jax.Array, ...]:
        """The states' values, and the variance that later steps add."""
        continuation, variance, least, most = later
        node, offers = batch.node, batch.offers(k, x)
        means = batch.each_way(lambda x: grid.cubic(continuation, grid.place(x, points)), x)
        worths = node.worths(offers, jnp.clip(means, least, most))
        option = materialise(lambda: node.choose(worths), k)
        noise = grid.linear(variance, grid.place(node.taking(x, option), points))
        value = jnp.where(k < problem.horizon, node.value(worths), node.last(offers))
        # The grid holds states that no path reaches, and those may allow nothing.
        value = jnp.where(jnp.isfinite(value), value, 0)
        return value, jnp.where(option < node.ways, noise, 0)

    def stage(later: PyTree, k: jax.Array) -> tuple[PyTree, PyTree]:
        after, will_do = children(k + 1)
        found = valued(k + 1, after, later)
        least, most = found[0].min(), found[0].max()
        value, later_noise = (y.reshape(-1, entries) for y in found)
        # Centred, since the chances do not add up to exactly 1.
        centre = jnp.where(will_do, value[len(value) // 2], jnp.nan)
        mean, slopes = jnp.asarray(chances) @ (value - centre), jnp.matmul(solve, value - centre)
        variance = chances @ ((value - centre - mean - terms.T @ slopes) ** 2 + later_noise)
        # Stage 0 has no reward.
        here = jnp.where(k > 0, jnp.nan_to_num(batch.node.centre(batch.offers(k, x))), 0)
        rows = jnp.vstack([centre + mean, jnp.sqrt(variance), here, slopes])
        return (centre + mean, variance, least, most), (rows, least, most)

    zeros, zero = jnp.zeros(entries), jnp.zeros(())
    found = jnp.zeros((problem.horizon, 3 + len(terms), entries)), *jnp.zeros((2, problem.horizon))

    def earlier(i: jax.Array, carry: PyTree) -> PyTree:
        later, own = stage(carry[0], k := problem.horizon - 1 - i)
        return later, put(carry[1], k, own)

    count = jnp.asarray(problem.horizon - problem.start, jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, earlier, ((zeros, zeros, zero, zero), found))[1]
