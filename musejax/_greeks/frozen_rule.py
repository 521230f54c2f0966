"""Vega and rho under a fitted rule: the derivative of each path's reward, at the stage it stopped.

A rule that is frozen as a function of the noise stays a stopping time when vol or rate moves. At
the optimal rule, moving the rule too would change nothing to first order, so this would be exact.
A fitted rule leaves an error of the order of its boundary's.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from musejax._base.arrays import row
from musejax._base.checks import Array
from musejax._base.pytree import PyTree
from musejax._contracts.bermudan import Bermudan
from musejax._contracts.contract import Contract
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream, fold
from musejax._greeks.job import FIT, RULE_PATHS, Job
from musejax._greeks.rows import Rows, summarised
from musejax._methods.guided.fit import fit_rule
from musejax._methods.guided.guide.guide import Guide
from musejax._methods.method import Method
from musejax._models.model import Process
from musejax._result.summary import Summary
from musejax._result.tally import Tally

_TILES = 16  # in a block
_STEP = 1e-6  # of the differences that give a process's derivative, in float64


class _Pair(NamedTuple):
    """Derivatives in the vols, all moving together, and in the rate."""

    vol: PyTree
    rate: PyTree


class _Slopes(NamedTuple):
    """The derivatives of one path's state."""

    model: _Pair
    memory: jax.Array  # (numbers remembered, d + 1): in each vol, and in the rate


def rule_draws(job: Job, method: Method) -> Rows:
    """Draws of each asset's vega, then of rho, under the method's rule or else a new one."""
    option, paths = job.option, job._replace(key=job.key_for(RULE_PATHS))
    guide = getattr(method, "guide", None)
    if guide is None and option.horizon > 1:
        guide = fit_rule(option, job.key_for(FIT))
    shifts, total = process_slopes(option), None
    with job.bar() as bar:
        for rows in paths.blocks(_block, (guide, shifts), _summary, _TILES * default_tile(option)):
            total = rows if total is None else total.merged(rows)
            n, *sums = total.moments
            rho = total.moments._make([n, *(float(x[-1]) for x in sums)])
            bar.show(Tally.empty()._replace(moments=rho))
    assert total is not None
    return total


def process_slopes(option: Bermudan) -> _Pair:
    return _Pair(_process_slope(option, "vol"), _process_slope(option, "rate"))


def _process_slope(option: Bermudan, name: str) -> Process:
    """The derivative of each of the process's tables. On the host, they keep shape and digits."""
    model, grid = jax.tree.map(lambda x: np.asarray(x, np.float64), (option.model, option._grid))
    step = _STEP if name in model._shifts else 0.0

    def process(shift: float) -> Process:
        return model._shifted(**{"vol": 0.0, "rate": 0.0, name: shift})._process(grid)[0]

    def slope(*tables: np.ndarray) -> np.ndarray:
        moves = tables[0] != tables[2]  # Some tables hold infinities, which do not.
        here, near, far = (np.where(moves, table, 0) for table in tables)
        return (4 * (near - here) - (far - here)) / (2 * _STEP)

    # Upwards only: a vol of zero has nothing below it.
    return jax.tree.map(slope, process(0.0), process(step), process(2 * step))


def _summary(outputs: tuple[Summary, jax.Array], count: int) -> Rows:
    faults.raise_if_any(outputs[1])
    return Rows.of(outputs[0])


def _block(
    option: Bermudan, guide: Guide | None, shifts: _Pair, key: Array, n: int, count: Any
) -> tuple[Summary, jax.Array]:
    batch, lanes = Batch(option), min(default_tile(option), n)

    def tile(index: jax.Array, carry: Any) -> Any:
        draws, fault = carry
        found, faulty = _follow(batch, guide, shifts, Stream.of(fold(key, index)), lanes)
        first = index * lanes
        faulty = jnp.where(first + lax.iota(jnp.int32, lanes) < count, faulty, faults.NONE)
        draws = lax.dynamic_update_slice_in_dim(draws, found, first, 1)
        return draws, jnp.minimum(fault, faulty.min())

    tiles = jnp.asarray(-(-count // lanes), jnp.int32)
    start = jnp.zeros((option._assets + 1, n)), jnp.int32(faults.NONE)
    with jax.default_matmul_precision("highest"):
        draws, fault = lax.fori_loop(jnp.int32(0), tiles, tile, start)
    return summarised(draws, count), fault


def _follow(batch: Batch, guide: Guide | None, shifts: _Pair, stream: Stream, lanes: int) -> Any:
    """A tile of paths: the derivatives (d + 1, lanes) of the rewards they stop at, and faults."""
    option: Any = batch.problem
    contract, horizon = option._contract, option.horizon

    def stage(carry: Any) -> Any:
        k, stream, x, slopes, running, found, fault = carry
        k, noise = k + 1, batch.noise(stream, lanes)
        step = functools.partial(_step, contract, shifts, k)
        x, slopes, paid = lanewise(step, x, slopes, noise)
        x = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, batch.init)
        reward = batch.reward(k, x)
        fault = faults.note(fault, faults.NOT_FINITE, k, running & jnp.isnan(reward))
        found = jnp.where(running, paid, found)
        if guide is not None:  # One date needs no rule.
            advice = guide.advise(batch, jnp.minimum(k, horizon - 1), x, reward)
            confused = running & (k < horizon) & jnp.isnan(advice.continuation)
            fault = faults.note(fault, faults.BAD_GUIDE, k, confused)
            running &= ~advice.stops
        return k, stream.advance(lanes), x, slopes, running, found, fault

    x, columns = batch.start(lanes), option._assets + 1
    still = jax.tree.map(jnp.zeros_like, contract.model_state(x))
    remembered = ravel_pytree(contract.memory(batch.init))[0].size
    slopes = _Slopes(_Pair(still, still), jnp.zeros((remembered, columns, lanes)))
    k, running = jnp.asarray(option.start, jnp.int32), jnp.ones(lanes, bool)
    carry = k, stream, x, slopes, running, jnp.zeros((columns, lanes)), jnp.full(lanes, faults.NONE)
    return lax.while_loop(lambda c: (c[0] < horizon) & c[4].any(), stage, carry)[-2:]


def _step(
    contract: Contract, shifts: _Pair, k: jax.Array, x: PyTree, slopes: _Slopes, z: jax.Array
) -> tuple[PyTree, _Slopes, jax.Array]:
    """One path's next state, its derivatives, and those (d + 1,) of the reward there.

    An asset's vol moves no other asset, so one derivative of the model serves all d vols. Only the
    payoff mixes them, and it is differentiated backwards: the cost is O(d), not O(d²).
    """

    def advance(process: Process, state: PyTree) -> tuple[PyTree, jax.Array, jax.Array]:
        state = process.step(k, state, z)
        return state, process.spots(k, state), row(process.discounts, k)

    primals = contract.process, contract.model_state(x)
    (state, spots, discount), (by_vol, spots_by_vol, _) = jax.jvp(
        advance, primals, (shifts.vol, slopes.model.vol)
    )
    by_rate, spots_by_rate, discount_by_rate = jax.jvp(
        advance, primals, (shifts.rate, slopes.model.rate)
    )[1]
    before, unravel = ravel_pytree(contract.memory(x))

    def observe(spots: jax.Array, before: jax.Array) -> tuple[jax.Array, tuple[PyTree, jax.Array]]:
        memory = contract.remember(k, spots, unravel(before.astype(dtype)))
        paid = jnp.asarray(contract.pay(spots, memory), float).reshape(1)
        return jnp.concatenate([paid, ravel_pytree(memory)[0].astype(float)]), (memory, paid[0])

    dtype = before.dtype
    both = jax.jacrev(observe, (0, 1), has_aux=True)
    (in_spots, in_memory), (memory, paid) = both(spots, before.astype(float))
    by_rate_alone = (in_spots * spots_by_rate).sum(1, keepdims=True)
    total = jnp.hstack([in_spots * spots_by_vol, by_rate_alone])
    if before.size:
        total += (in_memory[:, :, None] * slopes.memory).sum(1)
    reward = discount * total[0]
    reward = jnp.append(reward[:-1], reward[-1] + discount_by_rate * paid)
    return contract.joined(state, memory), _Slopes(_Pair(by_vol, by_rate), total[1:]), reward
