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
    problem: Problem, guide: Guide, option: int, nodes: float, key: Array, n: int
) -> np.ndarray:
    """`n` independent draws of what the party who may take this option could gain.

    Each takes about so many nodes at most, if one inner path at each of its stages allows that.
    """
    run = Runner(problem, fold(key, 0))
    fixed: tuple[Problem, Guide] = jax.device_put((problem, guide))
    lanes = min(default_tile(problem), run.lanes, _MOST_OUTER)
    gaps = []
    for first in range(0, n, lanes):
        size = min(n - first, lanes)
        x, since, seen, weight = _outer_nodes(*fixed, fold(key, first, 1), option, size, lanes)

        # C at each node is the mean of its inner paths, which follow the rule.
        lengths = np.maximum(problem._horizon.ahead(since), 1)
        inner = _afforded(seen.inner, lengths, nodes * size)
        origins = np.arange(inner.size).repeat(inner)
        going_on = np.zeros(inner.size)
        at_once = 16 * run.lanes
        for begin in range(0, origins.size, at_once):
            some = origins[begin : begin + at_once]
            values = run(guide._replace(origin=None), x, since, some, depth=0).value
            going_on += np.bincount(some, values / inner[some], inner.size)

        gains = problem._node.side_of(option) * np.where(inner > 0, going_on - seen.reward, 0)
        gains = gains.reshape(-1, size)  # (stages, paths)
        forgone = gains * seen.stops.reshape(-1, size)
        # D is 0 where the rule first stops, so its maximum is at least that.
        gap = (np.cumsum(forgone, axis=0) - gains).max(axis=0, initial=0)
        gaps.append(np.maximum(gap, forgone.sum(axis=0)) * weight)
    return np.concatenate(gaps)


def _outer_nodes(
    problem: Problem, guide: Guide, key: Array, option: int, size: int, lanes: int
) -> tuple[State, np.ndarray, _Seen, Array]:
    """The nodes of `size` paths, stage after stage along one axis, and each path's weight."""
    zeros = np.zeros(lanes, jnp.result_type(float))
    outer = _Outer(start_states(problem, lanes), Trail(zeros, zeros), zeros)
    live = np.arange(lanes) < size
    stages = []
    for k in range(int(problem.start), last_stage(problem)):
        x = outer.x
        advanced = _advance(problem, guide, outer, np.int32(k), key, np.int32(option))
        outer, seen = jax.device_get(advanced)
        faults.raise_if_any(np.where(live, seen.fault, faults.NONE))
        own = x, np.full(lanes, k), seen._replace(inner=seen.inner * live)
        stages.append(take(own, np.arange(size)))
        live = live & seen.lasts
        if not live.any():
            break
    x, since, seen = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *stages)
    return x, since, seen, outer.weight[:size]


def _afforded(inner: Array, lengths: np.ndarray, nodes: float) -> np.ndarray:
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
    guide = guide.starting_at(problem.start)
    visit = Visit.at(batch, k, outer.x, Stream.of(fold(key, k)))
    floor = batch.floor(k, outer.x)
    option, reading, *_ = guide.consult(visit, floor)
    offer = chosen(visit.offers, own)
    is_settled = batch.node.is_settled(visit.offers, option, floor)
    is_over = (option != 0) & ((option != own) | is_settled)
    reward = offer - visit.offers[0]
    leaving = visit.take(jnp.where(is_over, option, 0))
    inner = (reading.spread / (_CLEARANCE * (reward - reading.value))) ** 2
    inner = jnp.fmax(jnp.fmin(inner, _MOST_INNER), _FEWEST_INNER).astype(jnp.int32)
    inner *= visit.arrived & ~is_settled & ~is_over & (offer > -jnp.inf)
    drift = guide.mixture.pick(Stream.of(key).bits(visit.lanes), True)
    move = Move.of(k, leaving.noise, reading.for_step()[0], drift)
    path = leaving.step(move.noise)
    trail = outer.trail.after(move, leaving.moves)
    seen = _Seen(reward, option == own, inner, path.fault, leaving.moves)
    return _Outer(path.x, trail, guide.mixture.weight(trail)), seen
