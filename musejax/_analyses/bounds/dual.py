"""How far Andersen and Broadie's upper bound lies above a rule's value.

Let L be the rule's value from a node on: the reward where it stops, and else C, its value of going
on. The martingale of L gives the bound `L_0 + E max_k D_k`, where D_k is `reward - L` at stage k
plus the sum of `C - reward` over the earlier stages at which the rule stopped. Each C is a mean of
inner paths. Their noise can only raise the maximum's mean, so any number of them is valid.

With two parties, one is bounded in this way while the other keeps to the rule. For a party that
minimises, all signs change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Stage, State
from musejax._base.rows import chosen
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile, take
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Visit
from musejax._estimator.controls import Move
from musejax._estimator.drift import Trail
from musejax._guides.guide import Guide
from musejax._guides.runner import Runner
from musejax._guides.training import start_states
from musejax._problem.problem import Problem, last_stage

# A node takes inner paths until their mean's error is this share of its distance to the boundary.
_CLEARANCE = 1 / 6
_FEWEST_INNER, _MOST_INNER = 2, 1024
_MOST_OUTER = 2048  # paths in a tile


class _Outer(NamedTuple):
    """A tile of paths that never stop, at one stage."""

    x: State
    trail: Trail
    weight: Array  # which undoes the drift so far


class _Seen(NamedTuple):
    reward: Array  # of the party's option, less anything that going on pays now
    stops: Array  # whether the rule takes that option
    inner: Array  # the paths to take; none where a floor proves going on: the maximum skips those
    fault: Array
    lasts: Array  # False if the other party or an endless problem's discount ends the path here


def dual_gaps(
    problem: Problem, guide: Guide, key: Array, n: int, option: int, nodes: float
) -> np.ndarray:
    """`n` independent draws of what the party who may take this option could gain.

    Each takes about so many nodes at most, if one inner path at each of its stages allows that.
    """
    run, gaps = Runner(problem, fold(key, 0)), []
    fixed, lanes = (
        jax.device_put((problem, guide)),
        min(default_tile(problem), run.lanes, _MOST_OUTER),
    )
    for first in range(0, n, lanes):
        zeros, size = np.zeros(lanes, jnp.result_type(float)), min(n - first, lanes)
        outer = _Outer(start_states(problem, lanes), Trail(zeros, zeros), zeros)
        live, stages = np.arange(lanes) < size, []
        for k in range(int(problem.start), last_stage(problem)):
            x, job = outer.x, (np.int32(k), fold(key, first, 1), np.int32(option))
            outer, seen = jax.device_get(_advance(*fixed, outer, *job))
            faults.raise_if_any(np.where(live, seen.fault, faults.NONE))
            own = x, np.full(lanes, k), seen._replace(inner=seen.inner * live)
            stages.append(take(own, np.arange(size)))
            if not (live := live & seen.lasts).any():
                break
        x, since, seen = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *stages)
        inner = _afforded(seen.inner, np.maximum(problem._horizon.ahead(since), 1), nodes * size)
        which, going_on = np.arange(inner.size).repeat(inner), np.zeros(inner.size)
        for some in np.split(which, np.arange(most := 16 * run.lanes, which.size, most)):
            if some.size:
                values = run(guide._replace(origin=None), x, since, some, depth=0).value
                going_on += np.bincount(some, values / inner[some], inner.size)
        going_on = problem._node.side_of(option) * np.where(inner > 0, going_on - seen.reward, 0)
        gains, stops = going_on.reshape(-1, size), seen.stops.reshape(-1, size)
        # D is 0 where the rule first stops, so its maximum is at least that.
        gap = (np.cumsum(gains * stops, axis=0) - gains).max(axis=0, initial=0)
        gaps.append(np.maximum(gap, (gains * stops).sum(axis=0)) * outer.weight[:size])
    return np.concatenate(gaps)


def _afforded(inner: np.ndarray, lengths: np.ndarray, nodes: float) -> np.ndarray:
    most = _MOST_INNER
    while most > 1 and np.sum(np.minimum(inner, most) * lengths, dtype=float) > nodes:
        most //= 2
    return np.minimum(inner, most)


@compiled
def _advance(
    problem: Problem, guide: Guide, outer: _Outer, k: Stage, key: Array, own: Array
) -> tuple[_Outer, _Seen]:
    """Stage k, and the step from it. Paths drift as the draws' own do, to meet rare rewards."""
    batch = Batch(problem)
    guide, visit = (
        guide.starting_at(problem.start),
        Visit.at(batch, k, outer.x, Stream.of(fold(key, k))),
    )
    option, reading, *_ = guide.consult(visit, floor := batch.floor(k, outer.x))
    node, offer = batch.node, chosen(visit.offers, own)
    is_settled = node.is_settled(visit.offers, option, floor)
    is_over = (option != 0) & ((option != own) | is_settled)
    reward, leaving = offer - visit.offers[0], visit.take(jnp.where(is_over, option, 0))
    inner = (reading.spread / (_CLEARANCE * (reward - reading.value))) ** 2
    inner = jnp.fmax(jnp.fmin(inner, _MOST_INNER), _FEWEST_INNER).astype(jnp.int32)
    inner *= visit.arrived & ~is_settled & ~is_over & (offer > -jnp.inf)
    drift = guide.mixture.pick(Stream.of(key).bits(visit.lanes), True)
    move = Move.of(k, leaving.noise, reading.for_step()[0], drift)
    path, trail = leaving.step(move.noise), outer.trail.after(move, leaving.moves)
    seen = _Seen(reward, option == own, inner, path.fault, leaving.moves)
    return _Outer(path.x, trail, guide.mixture.weight(trail)), seen
