"""Greeks under a frozen rule: each path's derivative, or its score where the payoff may jump."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from musejax._analyses.greeks.rule_paths import follow_rule, ruled
from musejax._analyses.greeks.shifts import Shift
from musejax._base.arrays import row
from musejax._base.checks import Array
from musejax._base.pytree import PyTree
from musejax._contracts.clauses import Clauses, Date, Rules
from musejax._contracts.contract import Contract
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile, in_lanes
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Path, Visit, rollout
from musejax._guides.guide import Guide
from musejax._models.model import Process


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
