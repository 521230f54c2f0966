"""The paths that a guide is fitted on. They never stop, since audits look past the rule."""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base import limits
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile
from musejax._engine.random import Stream, fold
from musejax._methods.guided.guide.controls import move
from musejax._methods.guided.guide.summary import Summary, summarise
from musejax._problem import Problem, state_size

_PATHS = 2**16  # One factor has fewer coefficients to fit, and takes half.
FEWEST_PATHS = 2**11
_MOST_STORED = 2**27  # numbers, which bounds the default number of paths
_MOST_WEIGHT = 4.0  # of one step. The cap biases the guide alone, and spares it wild targets.


class Stage(NamedTuple):
    """What the training paths keep of one stage."""

    reward: Any  # (paths,)
    summary: Summary
    floor: Any  # (paths,) of the value of going on
    state: Any  # (paths,) if the state is one number, else None
    projected: list[Any]  # each (paths,), from the normals of the step that follows
    weight: Any  # (paths,) which undoes that step's drift


class Steering(NamedTuple):
    """Path i drifts by `drifts[i % len(drifts)]` a step, until its reward passes its stage's."""

    drifts: np.ndarray
    until: np.ndarray  # (horizon + 1,)


def simulate(
    problem: Problem, features: Any, key: Array, paths: int | None, steering: Steering, until: float
) -> dict[int, Stage]:
    """The stages from the problem's start to its horizon, on the host.

    The default number of paths is cut short at the time `until`.
    """
    lanes, stages = fitting_tile(problem), range(int(problem.start), problem.horizon + 1)
    problem, first = jax.device_put((problem, start_states(problem, lanes)))
    dtype = jnp.result_type(float)

    def tile(index: int) -> list[Stage]:
        lane = np.arange(index * lanes, (index + 1) * lanes)
        x, kept = (first, jnp.asarray(np.take(steering.drifts, lane, mode="wrap"), dtype)), []
        keys = fold(key, np.full(problem.horizon + 1, index), np.arange(problem.horizon + 1))
        for k in stages:
            x, stage = _advance(problem, features, np.int32(k), *x, steering.until[k], keys[k])
            kept.append(stage)
        return jax.device_get(kept)

    tiles, fewest = [tile(0)], paths or FEWEST_PATHS
    stored = sum(x.size for x in jax.tree.leaves(tiles)) // lanes
    remedy = "pass fewer paths or features"
    limits.at_most("the fit", fewest * stored, limits.ARRAY_NUMBERS, "numbers to keep", remedy)
    if paths is None:
        wanted = _PATHS // 2 if len(tiles[0][0].summary.factors) == 1 else _PATHS
        paths = int(np.clip(_MOST_STORED // stored, fewest, wanted))
    while (done := len(tiles) * lanes) < paths and (done < fewest or time.monotonic() < until):
        tiles.append(tile(len(tiles)))
    return {
        k: jax.tree.map(
            lambda *x: np.concatenate(x, axis=-1)[..., :paths], *[tile.pop(0) for tile in tiles]
        )
        for k in stages
    }


def broken(stages: dict[int, Stage]) -> np.ndarray:
    """Each path's fault code."""
    first, last = min(stages), max(stages)
    codes = np.full(stages[first].reward.size, faults.NONE)
    for k in reversed(stages):
        if k < last:
            inputs, _ = stages[k].summary.inputs(k, stages[k].reward, full=False)
            codes[~np.isfinite(inputs).all(axis=0)] = faults.code(faults.BAD_GUIDE, k)
        if k > first:
            codes[np.isnan(stages[k].reward)] = faults.code(faults.NOT_FINITE, k)
    return codes


def fitting_tile(problem: Problem) -> int:
    """Lanes a tile for training and the pilot, which have too few paths to fill an accelerator."""
    return min(default_tile(problem), 2**13)


def start_states(problem: Problem, lanes: int) -> PyTree:
    return jax.tree.map(lambda x: np.repeat(np.asarray(x), lanes, axis=-1), _start(problem))


@compiled
def _start(problem: Problem) -> PyTree:
    return Batch(problem).start(1)


@compiled
def _advance(
    problem: Problem, features: Any, k: Any, x: PyTree, drift: jax.Array, until: Any, key: Array
) -> tuple[Any, Stage]:
    batch, after = Batch(problem), jnp.minimum(k + 1, problem.horizon)
    reward, leaves = batch.reward(k, x), jax.tree.leaves(x)
    drift = jnp.where(reward > until, 0, drift)
    step = move(batch, after, x, batch.noise(Stream.of(key), drift.size), drift)
    weight = jnp.exp(drift * (drift * step.drifted / 2 - step.along))
    stage = Stage(
        reward=reward,
        summary=summarise(batch, features, k, x),
        floor=batch.floor(after - 1, x),
        state=leaves[0].ravel() if state_size(problem) == 1 == len(leaves) else None,
        projected=step.projected,
        weight=jnp.minimum(weight, _MOST_WEIGHT),
    )
    return (batch.step(after, x, step.noise), drift), stage
