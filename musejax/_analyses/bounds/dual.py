"""How far Andersen and Broadie's upper bound lies above a rule's value.

Let L be the rule's value from a node on: the reward where it stops, and else C, its value of going
on. The martingale of L gives the bound `L_0 + E max_k D_k`, where D_k is `reward - L` at stage k
plus the sum of `C - reward` over the earlier stages at which the rule stopped. Each C is a mean of
inner paths. Their noise can only raise the maximum's mean, so any number of them is valid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Stage, State
from musejax._engine import faults
from musejax._engine.batch import Batch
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


class _Outer(NamedTuple):
    """A tile of paths that never stop, at one stage."""

    x: State
    trail: Trail
    weight: Array  # which undoes the drift so far


class _Seen(NamedTuple):
    reward: Array  # less anything that going on pays now
    stops: Array
    inner: Array  # the paths to take; none where a floor proves going on: the maximum skips those
    fault: Array
    lasts: Array  # False if an endless problem's discount ends the path after this stage


def dual_gaps(problem: Problem, guide: Guide, key: Array, n: int) -> np.ndarray:
    """`n` independent draws of the gap."""
    run, gaps = Runner(problem, fold(key, 0)), []
    fixed, lanes = jax.device_put((problem, guide)), run.lanes
    for first in range(0, n, lanes):
        zeros, live = np.zeros(lanes, jnp.result_type(float)), np.arange(lanes) < n - first
        outer = _Outer(start_states(problem, lanes), Trail(zeros, zeros), zeros)
        # D is 0 where the rule first stops, so its maximum is at least that.
        gap, passed, counted = np.zeros(lanes), np.zeros(lanes), live
        for k in range(int(problem.start), last_stage(problem)):
            x = outer.x
            outer, seen = jax.device_get(_advance(*fixed, outer, np.int32(k), fold(key, first, 1)))
            faults.raise_if_any(np.where(live, seen.fault, faults.NONE))
            if (inner := seen.inner * live).any():
                which = np.arange(lanes).repeat(inner)
                values = run(
                    guide._replace(origin=None), x, np.full(lanes, k), which, depth=0
                ).value
                going_on = np.bincount(which, values, lanes) / np.maximum(inner, 1) - seen.reward
                gap = np.where(inner > 0, np.maximum(gap, passed - going_on * ~seen.stops), gap)
                passed += np.where(seen.stops & live, going_on, 0)
            if not (live := live & seen.lasts).any():
                break
        gaps.append((np.maximum(gap, passed) * outer.weight)[counted])
    return np.concatenate(gaps)


@compiled
def _advance(
    problem: Problem, guide: Guide, outer: _Outer, k: Stage, key: Array
) -> tuple[_Outer, _Seen]:
    """Stage k, and the step from it. Paths drift as the draws' own do, to meet rare rewards."""
    batch = Batch(problem)
    guide, visit = guide.suited_to(batch), Visit.at(batch, k, outer.x, Stream.of(fold(key, k)))
    option, reading, *_ = guide.consult(visit, floor := batch.floor(k, outer.x))
    reward, leaving = batch.node.centre(visit.offers), visit.take(0)
    inner = (reading.spread / (_CLEARANCE * (reward - reading.value))) ** 2
    inner = jnp.fmax(jnp.fmin(inner, _MOST_INNER), _FEWEST_INNER).astype(jnp.int32)
    inner *= visit.arrived & ~batch.node.is_settled(visit.offers, option, floor)
    drift = guide.mixture.pick(Stream.of(key).bits(visit.lanes), True)
    move = Move.of(k, leaving.noise, reading.for_step()[0], drift)
    path, trail = leaving.step(move.noise), outer.trail.after(move, leaving.moves)
    seen = _Seen(reward, option >= batch.ways, inner, path.fault, leaving.moves)
    return _Outer(path.x, trail, guide.mixture.weight(trail)), seen
