"""Fill a grid by backward induction, with quadrature over each step's noise.

`fit_grid` is one pure function, for a first fit and for a refit alike. A step that one normal makes
takes 128 nodes. Any other takes 8 copies of the draws' own lattice, or keys that stand in for it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.hardware import hardware
from musejax._base.pytree import Number, PyTree, Stage, State
from musejax._base.rows import first_largest, numbers
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Path, Visit, rollout
from musejax._engine.stack import at, put
from musejax._estimator.controls import Move
from musejax._estimator.quadrature import tables_of
from musejax._guides.family import Values
from musejax._guides.grid.grid import Grid, keeps_values, shapes, valued
from musejax._guides.grid.lattices import refined, refined_outcomes
from musejax._guides.inputs import FeatureMap, finite_or_zero, gradients, leading
from musejax._guides.tuning import Grids, Lattices
from musejax._problem.node import Stopping
from musejax._problem.noise import chances_at
from musejax._problem.problem import Problem

_SLOPES = 2 + len(Grids.KINKS)
_REFIT_PATHS = 512


class _Found(NamedTuple):
    """At some entries of a stage."""

    rows: Float[jax.Array, "rows entries"]
    least: Float[jax.Array, ""]  # of the next stage's values
    most: Float[jax.Array, ""]


@functools.partial(compiled, static_argnums=2, light=lambda _, grids, __: not grids.lattice)
def fit_grid(problem: Problem, grids: Grid, room: int) -> Values:
    """The values on each stage's grid, in rows with room for so many entries."""
    batch = Batch(problem)
    is_plain = grids.lattice is None
    nodes = Grids.NODES if grids.lattice is None else Grids.COPIES * grids.lattice.places.shape[1]
    lanes = min(room, max((2**14 if hardware().is_cpu else 2**20) // nodes, 16))
    lanes = 1 << lanes.bit_length() - 1

    def stage(k: jax.Array, values: Values) -> Values:
        grid = at(grids, k)
        later = at(values, k + 1)
        points = grid.counts(room)
        a_way = grid.entries_a_way(points)

        def entries(chunk: jax.Array, count: Number) -> jax.Array:
            return jnp.minimum(chunk * lanes + lax.iota(jnp.int32, lanes), count - 1)

        keys = None
        if problem.noise is None:
            few = jnp.linspace(0, batch.ways * a_way - 1, Lattices.KEYED_STATES).astype(jnp.int32)
            keys = _even_keys(batch, k, grid.states(batch, few, points), nodes)

        def going_on(chunk: jax.Array, found: _Found) -> _Found:
            some = entries(chunk, batch.ways * a_way)
            x = materialise(lambda: grid.states(batch, some, points), k)
            job = batch, k, grid, later, x
            own = _by_shapes(*job) if is_plain else _by_lattice(*job, keys)
            rows = lax.dynamic_update_slice_in_dim(found.rows, own.rows, chunk * lanes, 1)
            return _Found(rows, jnp.fmin(found.least, own.least), jnp.fmax(found.most, own.most))

        def choosing(chunk: jax.Array, row: jax.Array) -> jax.Array:
            own = entries(chunk, a_way)
            offers = batch.offers(k, grid.states(batch, own, points))
            means = found.rows[0][own + a_way * jnp.arange(batch.ways)[:, None]]
            value = batch.node.value(batch.node.worths(offers, means))
            value = jnp.where(jnp.isfinite(value), value, means[0])
            return lax.dynamic_update_slice_in_dim(row, value, chunk * lanes, 0)

        def chunks(count: Number) -> jax.Array:
            return jnp.asarray(-(-count // lanes), jnp.int32)

        blank = _Found(jnp.zeros_like(later.coefficients), *jnp.full(2, jnp.nan))
        found = lax.fori_loop(jnp.int32(0), chunks(batch.ways * a_way), going_on, blank)
        if keeps_values(grid, batch.ways):
            row = lax.fori_loop(jnp.int32(0), chunks(a_way), choosing, found.rows[2])
            found = found._replace(rows=found.rows.at[2].set(row))
        rows, least, most = put((values.coefficients, *values[3:]), k, tuple(found))
        return values._replace(coefficients=rows, least_value=least, most_value=most)

    zeros = jnp.zeros(problem.horizon)
    first = Values(grids, jnp.zeros((problem.horizon, 3 + _SLOPES * is_plain, room)), *[zeros] * 3)
    # An endless problem's last stage stands for all later ones, and is repeated until it settles.
    top = jnp.asarray(problem.horizon - 1 + repeats(problem), jnp.int32)
    values = lax.fori_loop(
        jnp.int32(0),
        top + 1 - jnp.asarray(problem.start, jnp.int32),
        lambda i, values: stage(jnp.minimum(top - i, problem.horizon - 1), values),
        first,
    )
    if is_plain and isinstance(batch.node, Stopping):
        rows = values.coefficients
        ties = jax.vmap(Grid.lean)(grids, rows[:, 0])
        values = values._replace(coefficients=rows.at[:, 0].add(-batch.node.sign * ties))
    return values._replace(basis=None)


def refit_grid(problem: Problem, values: Values, feature_map: FeatureMap, key: Array) -> Values:
    """Fill it anew for another problem, with longer axes if that problem's paths go further."""
    grids = values.basis
    assert isinstance(grids, Grid)
    room = values.coefficients.shape[-1]
    grid = at(grids, 0)
    if grid.first.size:
        last = jnp.array(grid.counts(room)) - 1
        low, high = _ends(problem._ended_at(problem.horizon), grid, room, key)
        low, high = (x.reshape(grid.first.shape) for x in (jnp.fmin(low, 0), jnp.fmax(high, last)))
        spacing = grids.spacing * (high - low) / last.reshape(low.shape)
        grids = grids._replace(first=grids.first + grids.spacing * low, spacing=spacing)
    return fit_grid(problem, grids, room)._replace(basis=grids)


def _ends(problem: Problem, grid: Grid, room: int, key: Array) -> tuple[jax.Array, jax.Array]:
    """On each axis, in points: just beyond where paths go that never stop, and act at random."""
    batch = Batch(problem)
    preferences = Stream.of(fold(key, 1)).normals((batch.ways,), _REFIT_PATHS)

    def places(path: Path) -> jax.Array:
        points = jnp.stack(grid.place(batch, path.x, grid.counts(room)).points)
        return jnp.stack([-points, points])

    def policy(visit: Visit, furthest: jax.Array) -> tuple[Path, jax.Array]:
        allowed = visit.offers[: batch.ways] > -jnp.inf
        way = first_largest(jnp.where(allowed, preferences, -jnp.inf))
        path = visit.take(way).step()
        return path, jnp.fmax(furthest, places(path))

    first = Path.begun(batch, batch.start(_REFIT_PATHS), problem.start, Stream.of(key))
    furthest = rollout(batch, first, policy, places(first))[1]
    ends = furthest.max(axis=2)
    ends += Grids.BEYOND_TAILS * (ends - jnp.quantile(furthest, 0.9, axis=2))
    return -ends[0], ends[1]


def repeats(problem: Problem) -> Number:
    """How many more times an endless problem's last stage is filled, for it to settle."""
    if problem._horizon.is_finite:
        return 0
    ending: Any = problem._ending
    return (Grids.DISCOUNTED_AWAY / ending).clip(max=Grids.MOST_STAGES).astype(np.int32)


def _by_shapes(batch: Batch, k: Stage, grid: Grid, later: Values, x: State) -> _Found:
    """For a step that one normal makes. The controls' slopes are found too."""
    # Even spacing copes with a payoff's kink far better than Gauss and Hermite's rule does.
    nodes = np.linspace(-Grids.REACH, Grids.REACH, Grids.NODES)
    chances = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    terms = np.array([shape(nodes) for shape in shapes([1] * _SLOPES)])
    # Least squares of a function of the normal on a constant and the controls.
    columns = np.vstack([np.ones_like(nodes), terms])
    solve = np.linalg.solve(columns * chances @ columns.T, columns * chances)[1:]
    law = batch.problem.noise
    lanes = jax.tree.leaves(x)[0].shape[-1]
    assert law is not None
    # Rounding errors that were the same at each stage would add up like a drift. So the nodes move
    # a little, and a child is placed as far from its parent's point as it is found from its parent.
    moved = nodes + Grids.JITTER * jnp.sin(2.4 * k)
    noise = jnp.repeat(moved, lanes)
    chances = jax.nn.softmax(-(moved**2) / 2)
    if law.size > 1:
        vector = leading(gradients(batch, FeatureMap(None, np.ones(())), k, x))
        move = Move.of(k, jnp.zeros((*law.shape, lanes)), vector, jnp.ones(lanes))
        direction = jnp.tile(move.normals, Grids.NODES)
        # Alternating signs give the other directions their mean and their variance.
        signs = 1 - 2 * (np.arange(Grids.NODES) >> np.arange(law.size)[:, None] % 3 & 1)
        others = jnp.repeat(jnp.asarray(signs, float), lanes, axis=1)
        noise = others + (noise - (others * direction).sum(axis=0)) * direction
    after = batch.step(k + 1, _tiled(x, Grids.NODES), noise.reshape(*law.shape, -1))
    (point,) = grid.place(batch, x, grid.counts(later.coefficients.shape[-1])).points
    nudge = materialise(lambda: _tiled(finite_or_zero(jnp.round(point) - point), Grids.NODES), k)
    value, spread = (y.reshape(-1, lanes) for y in _valued(batch, k, later, after, nudge))
    # Centred, since the chances do not add up to exactly 1.
    centre = finite_or_zero(value[len(value) // 2])
    excess = finite_or_zero(value - centre)
    mean = chances @ excess
    slopes = jnp.matmul(solve, excess)
    # In units that keep the squares of a wild reward from overflowing.
    size = 1 + jnp.abs(centre) + jnp.abs(mean)
    variance = chances @ (((excess - mean - terms.T @ slopes) / size) ** 2 + (spread / size) ** 2)
    rows = jnp.vstack([centre + mean, size * jnp.sqrt(variance), _centre(batch, k, x), slopes])
    return _Found(rows, (centre + excess).min(), (centre + excess).max())


def _by_lattice(
    batch: Batch, k: Stage, grid: Grid, later: Values, x: State, keys: jax.Array | None
) -> _Found:
    """The draws' own lattice, several times over with other shifts. Together they are a finer one,
    and their spread is about that of a draw's quadrature."""
    assert grid.lattice is not None
    lattice = grid.lattice.harmless()
    law = batch.problem.noise
    lanes = jax.tree.leaves(x)[0].shape[-1]
    size = len(lattice.places)
    has_normals = lattice.places.shape[1] > 0
    is_exact = law is not None and not has_normals and lattice.bits is None
    copies = 1 if is_exact else Grids.COPIES
    noise, weights = materialise(lambda: refined(lattice, copies), k)
    if law is None:
        assert keys is not None
        noise = keys
    else:
        rows = np.cumsum(~lattice.summed_rows(law.discrete)).clip(1) - 1
        noise = noise[rows] if has_normals else jnp.zeros((law.size, copies * size))
        noise = noise.reshape(*law.shape, -1)
    weights = jnp.repeat(weights, lanes).reshape(copies, size, lanes)
    outcomes = None
    if law is not None and lattice.outcomes.shape[1]:
        outcomes, sizes = refined_outcomes(lattice, copies)
        tables = [table[:, :, None] for table in tables_of(law, k + 1, x)]
        chances = sizes[:, None] * chances_at(tables, outcomes[..., None]).prod(0)
        weights *= chances.reshape(copies, size, -1)
        outcomes = jnp.repeat(outcomes, lanes, axis=1)
    noise = jnp.repeat(noise, lanes, axis=-1)
    after = batch.step(k + 1, _tiled(x, copies * size), noise, outcomes=outcomes)
    value, spread = (y.reshape(weights.shape) for y in _valued(batch, k, later, after))
    weights = jnp.where(jnp.isfinite(value), weights, 0)
    weights /= weights.sum((0, 1)) + 1e-30

    def mean(y: jax.Array) -> jax.Array:
        return jnp.ones(copies * size) @ jnp.where(weights > 0, weights * y, 0).reshape(-1, lanes)

    rough = mean(value)
    excess = jnp.where(weights > 0, value - rough, 0)
    variance = copies * ((weights * excess).sum(1) ** 2).sum(0)
    variance += mean((Grids.LEAST_MISSED * excess) ** 2 * (not is_exact) + spread**2)
    rows = jnp.stack([rough + mean(excess), jnp.sqrt(variance), _centre(batch, k, x)])
    return _Found(rows, (rough + excess).min(), (rough + excess).max())


def _even_keys(batch: Batch, k: Stage, x: State, count: int) -> UInt32[jax.Array, "2 count"]:
    """So many keys, at even quantiles of how far they move these states in the main direction.

    A few hundred keys at random have a mean that is off by some hundredths of a step's noise. Every
    state of a stage shares them, so that error would act as a drift, and can outweigh the true one.
    Their order is random, so that a part of them varies as fresh keys would.
    """
    size = Lattices.KEY_POOL
    states = jax.tree.leaves(x)[0].shape[-1]
    pool = Stream.of(fold(np.zeros(2, np.uint32), k)).keys(size)
    after = batch.step(k + 1, jax.tree.map(lambda y: y.repeat(size, -1), x), jnp.tile(pool, states))
    moves = numbers(after).reshape(-1, size)
    moves -= moves[:, :1]  # Exactly zero, then, for a number that the noise does not move.
    moves -= moves.mean(1, keepdims=True)
    moves /= jnp.abs(moves).mean(1, keepdims=True)
    moves = jnp.where(jnp.isfinite(moves), moves, 0)

    def sharpened(_: jax.Array, score: jax.Array) -> jax.Array:
        score = moves @ score @ moves
        return score / (jnp.abs(score).max() + 1e-30)

    score = lax.fori_loop(0, 4, sharpened, jnp.ones(size).at[size // 2 :].set(0))
    return pool[..., jnp.sort(jnp.argsort(score)[size // count // 2 :: size // count])]


def _valued(batch: Batch, k: Stage, *args: PyTree) -> tuple[jax.Array, jax.Array]:
    return materialise(lambda: valued(batch, k, *args), k)


def _centre(batch: Batch, k: Stage, x: State) -> jax.Array:
    # Stage 0 has no reward.
    return jnp.where(k > 0, finite_or_zero(batch.node.centre(batch.offers(k, x))), 0)


def _tiled(x: State, times: int) -> State:
    return jax.tree.map(lambda leaf: jnp.tile(leaf, times), x)
