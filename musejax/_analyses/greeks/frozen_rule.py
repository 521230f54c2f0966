"""Greeks under a frozen rule: each path's derivative, or its score where the payoff may jump."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from musejax._analyses.greeks.rule_paths import follow_rule, ruled
from musejax._base.arrays import row
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree
from musejax._contracts.clauses import Clauses, Date, Rules
from musejax._contracts.contract import Contract
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile, in_lanes
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Path, Visit, rollout
from musejax._guides.guide import Guide
from musejax._models.model import Process

_STEP = 1e-6  # of the differences, in float64
_TIME_STEP = 1e-4  # as a share of the first step


class Shift(NamedTuple):
    process: Process
    state: PyTree  # the model's, today
    # If the clauses read the model's numbers: their tables, and what exercise pays today.
    clauses: Clauses | None
    paid_today: Number | None


def shift_of(option: Contract, name: str) -> Shift:
    """On the host, the tables keep their shapes and digits."""
    terms = option._terms
    # With today as the only date, any later one gives the clock somewhere to move.
    dates = terms.grid if option.horizon else np.array([[0.0, 1.0]])
    stated = terms.model, dates, terms.clauses if terms.clauses.reads_model else None
    model, grid, clauses = jax.tree.map(lambda x: np.asarray(x, np.float64), stated)
    now, following = grid[int(option.start), :2]
    step = _TIME_STEP * (following - now) if name == "time" else _STEP

    def tables(by: float) -> Shift:
        moved = model._shifted(vol=by * (name == "vol"), rate=by * (name == "rate"))
        moved = moved._replace(spot=moved.spot + by) if name == "spot" else moved
        dates = grid + by * (name == "time") * (grid <= now)
        process, state = moved._process(dates)
        own = paid = None
        if clauses is not None:
            own = clauses.on(moved, process, dates, terms.today)
            paid = own.holder_today(Date(0, 0.0, process.spots(0, state)), None)
        # A state that `given` set is not the model's to move.
        state = jax.tree.map(lambda x: x * (now == 0 or name == "spot"), state)
        return Shift(process, state, own, paid)

    def slope(*tables: np.ndarray) -> np.ndarray:
        moves = tables[0] != tables[2]  # Some tables hold infinities, which do not.
        here, near, far = (np.where(moves, table, 0) for table in tables)
        return (4 * (near - here) - (far - here)) / (2 * step)

    # Upwards only: a vol of zero has nothing below it.
    return jax.tree.map(slope, tables(0.0), tables(step), tables(2 * step))


class _Slopes(NamedTuple):
    """The derivatives of one path's state."""

    model: list[PyTree]  # in each shift
    memory: jax.Array  # (numbers remembered, rows)


def rule_draws(
    option: Contract,
    guide: Guide | None,
    shifts: list[Shift],
    by_scores: bool,
    key: Array,
    n: int,
    count: Array,
) -> tuple[jax.Array, jax.Array]:
    """Draws (rows, n): a row for each asset's vega, then one for each other shift. And a fault."""
    batch, lanes = Batch(option), min(default_tile(option), n)
    follow = _weigh if by_scores else _differentiate

    def tile(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        draws, fault = carry
        found, faulty = follow(batch, guide, shifts, Stream.of(fold(key, index)), lanes)
        first = index * lanes
        faulty = jnp.where(first + lax.iota(jnp.int32, lanes) < count, faulty, faults.NONE)
        draws = lax.dynamic_update_slice_in_dim(draws, found, first, 1)
        return draws, jnp.minimum(fault, faulty.min())

    tiles = jnp.asarray(-(-count // lanes), jnp.int32)
    start = jnp.zeros((option._assets + len(shifts) - 1, n)), jnp.int32(faults.NONE)
    return lax.fori_loop(jnp.int32(0), tiles, tile, start)


def _rows(by_asset: list[jax.Array]) -> jax.Array:
    """From an array (..., d) for each shift."""
    return jnp.concatenate([by_asset[0], *(x.sum(-1, keepdims=True) for x in by_asset[1:])], -1)


def _weigh(batch: Batch, guide: Any, shifts: list[Shift], stream: Stream, lanes: int) -> Any:
    """As `_differentiate`, by the scores of the steps."""
    option: Any = batch.problem
    rules = option._rules
    process = rules.process

    def score(k: Any, x: PyTree, z: jax.Array) -> jax.Array:
        state = rules.market(x)
        return _rows([process.log_density(k, state, z, shift.process) for shift in shifts])

    end = follow_rule(batch, batch, guide, stream, lanes, score)
    others = [row(s.process.discounts / process.discounts, end.until) for s in shifts[1:]]
    return end.weighed + end.paid * jnp.vstack(
        [jnp.zeros((option._assets, lanes)), *others]
    ), end.fault


def _differentiate(
    batch: Batch, guide: Guide | None, shifts: list[Shift], stream: Stream, lanes: int
) -> Any:
    """A tile of paths: the derivatives (rows, lanes) of the rewards they stop at, and faults."""
    option: Any = batch.problem
    rules = option._rules

    def policy(visit: Visit, so_far: tuple[_Slopes, jax.Array]) -> tuple[Path, PyTree]:
        leaving, (slopes, found) = ruled(visit, guide)[0], so_far
        step = functools.partial(_step, rules, shifts, visit.k + 1)
        x, slopes, paid = lanewise(step, visit.x, slopes, leaving.noise)
        x = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, batch.init)
        return leaving.to(x), (slopes, jnp.where(leaving.moves, paid, found))

    columns = option._assets + len(shifts) - 1
    states = in_lanes([jax.tree.map(jnp.asarray, shift.state) for shift in shifts], lanes)
    remembered = ravel_pytree(rules.clauses.split(batch.init).memory)[0].size
    first = _Slopes(states, jnp.zeros((remembered, columns, lanes))), jnp.zeros((columns, lanes))
    path = Path.begun(batch, batch.start(lanes), option.start, stream)
    path, (_, found) = rollout(batch, path, policy, first)
    return found, path.fault


def _tangent(table: jax.Array, slope: jax.Array) -> Array:
    """In the type that JAX asks for. The numbers of a user's local vol may be of any type."""
    moves = jnp.issubdtype(table.dtype, jnp.floating)
    return slope.astype(table.dtype) if moves else np.zeros(table.shape, jax.dtypes.float0)


def _step(
    rules: Rules, shifts: list[Shift], k: jax.Array, x: PyTree, slopes: _Slopes, z: jax.Array
) -> tuple[PyTree, _Slopes, jax.Array]:
    """One path's next state, its derivatives, and those (rows,) of the reward there.

    An asset's vol moves no other asset, so one derivative of the model serves all d vols. Only the
    payoff mixes them, and it is differentiated backwards: the cost is O(d), not O(d²).
    """

    def advance(process: Process, state: PyTree) -> tuple[PyTree, Array, jax.Array]:
        state = process.step(k, state, z)
        return state, process.spots(k, state), process.discount(k, state)

    market, memory = rules.clauses.split(x)
    moved = []
    for shift, slope in zip(shifts, slopes.model, strict=True):
        tangent = jax.tree.map(_tangent, rules.process, shift.process)
        moved.append(jax.jvp(advance, (rules.process, market), (tangent, slope)))
    market, spots, discount = moved[0][0]
    states, by_spots, by_discount = zip(*(tangents for _, tangents in moved), strict=True)
    before, unravel = ravel_pytree(memory)
    dtype = before.dtype

    def observe(spots: Array, before: Array, clauses: Clauses) -> tuple[jax.Array, PyTree]:
        """The payoff and then the new memory, as one array. With it come the two as they are."""
        date = Date(k, row(rules.times, k), spots)
        memory = clauses.remember(date, unravel(jnp.asarray(before, dtype)), None)
        paid = jnp.asarray(clauses.holder(date, memory), float).reshape(1)
        return jnp.concatenate([paid, ravel_pytree(memory)[0].astype(float)]), (memory, paid[0])

    seen = spots, before.astype(float)
    both = jax.jacrev(observe, (0, 1), has_aux=True)
    (in_spots, in_memory), (memory, paid) = both(*seen, rules.clauses)
    total = _rows([in_spots * slope for slope in by_spots])
    if before.size:
        total += (in_memory[:, :, None] * slopes.memory).sum(1)
    # Clauses and discounts that move with vol are those of a model with one asset.
    if rules.clauses.reads_model:
        tangents = [jax.tree.map(_tangent, rules.clauses, shift.clauses) for shift in shifts]
        linear = jax.linearize(lambda clauses: observe(*seen, clauses)[0], rules.clauses)[1]
        total += jnp.stack([linear(tangent) for tangent in tangents], axis=1)
    discounts = jnp.append(jnp.zeros(spots.size - 1), jnp.stack(by_discount))
    reward = discount * total[0] + paid * discounts
    return rules.clauses.joined(market, memory), _Slopes(list(states), total[1:]), reward
