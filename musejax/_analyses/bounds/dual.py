"""How far Andersen and Broadie's upper bound lies above a rule's value.

Let L be the rule's value from a node on: the reward where it stops, and else C, its value of going
on. The martingale of L gives the bound `L_0 + E max_k D_k`, where D_k is `reward - L` at stage k
plus the sum of `C - reward` over the earlier stages at which the rule stopped. Each C is a mean of
inner paths. Their noise can only raise the maximum's mean, so any number of them is valid.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.random import Stream, fold
from musejax._guides.controls import move
from musejax._guides.drift import Trail
from musejax._guides.follow import roulette
from musejax._guides.guide import Guide
from musejax._guides.outlook import gradients
from musejax._guides.runner import Runner
from musejax._guides.training import start_states
from musejax._problem.problem import Problem, last_stage

# A node takes inner paths until their mean's error is this share of its distance to the boundary.
_CLEARANCE = 1 / 6
_FEWEST_INNER, _MOST_INNER = 2, 1024


class _Outer(NamedTuple):
    """A tile of paths that never stop, at one stage."""

    x: PyTree
    trail: Trail
    weight: Any  # which undoes the drift so far


class _Seen(NamedTuple):
    reward: Any
    stops: Any
    lasts: Any  # False once an endless problem's discount has ended the path
    inner: Any  # the paths to take; none where a floor proves going on, as the maximum skips those


def dual_gaps(problem: Problem, guide: Guide, key: Array, n: int) -> np.ndarray:
    """`n` independent draws of the gap. The guide must plan no audits."""
    run, gaps = Runner(problem, fold(key, 0)), []
    fixed, lanes = jax.device_put((problem, guide)), run.lanes
    for first in range(0, n, lanes):
        zeros, live = np.zeros(lanes, jnp.result_type(float)), np.arange(lanes) < n - first
        outer = _Outer(start_states(problem, lanes), Trail(zeros, zeros), zeros)
        # D is 0 where the rule first stops, so its maximum is at least that.
        gap, passed, counted = np.zeros(lanes), np.zeros(lanes), live
        for k in range(int(problem.start) + 1, last_stage(problem)):
            outer, seen = jax.device_get(_advance(*fixed, outer, np.int32(k), fold(key, first, 1)))
            if not (live := live & seen.lasts).any():
                break
            broken = live & np.isnan(seen.reward)
            faults.raise_if_any(np.where(broken, faults.code(faults.NOT_FINITE, k), faults.NONE))
            inner = seen.inner * live
            if not inner.any():
                continue
            which = np.arange(lanes).repeat(inner)
            values = run(
                guide._replace(origin=None), outer.x, np.full(lanes, k), which, depth=0
            ).value
            going_on = np.bincount(which, values, lanes) / np.maximum(inner, 1) - seen.reward
            gap = np.where(inner > 0, np.maximum(gap, passed - going_on * ~seen.stops), gap)
            passed += np.where(seen.stops & live, going_on, 0)
        gaps.append((np.maximum(gap, passed) * outer.weight)[counted])
    return np.concatenate(gaps)


@compiled
def _advance(problem: Problem, guide: Guide, before: _Outer, k: Any, key: Array) -> Any:
    """The paths at stage k. They drift as the draws' own do, to meet the same rare rewards."""
    batch, lanes = Batch(problem), before.weight.size
    guide = guide.suited_to(batch)
    drift = guide.mixture.pick(Stream.of(key).bits(lanes), True)
    vectors = gradients(batch, guide.lens, k - 1, before.x)
    step = move(vectors, k, batch.noise(Stream.of(fold(key, k)), lanes), drift)
    x = batch.step(k, before.x, step.noise)
    trail = Trail(before.trail.along + step.along, before.trail.steps + step.drifted)
    reward = batch.reward(k, x)
    advice = guide.advise(batch, k, x, reward)
    inner = (advice.spread / (_CLEARANCE * (reward - advice.fitted))) ** 2
    inner = jnp.fmax(jnp.fmin(inner, _MOST_INNER), _FEWEST_INNER).astype(jnp.int32)
    lasts, _ = roulette(problem, k - 1, Stream.of(fold(key, k)), reward, 0)
    seen = _Seen(reward, advice.stops, lasts, jnp.where(advice.stops | advice.may_stop, inner, 0))
    return _Outer(x, trail, guide.mixture.weight(trail)), seen
