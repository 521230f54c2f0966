"""The paths that a guide is fitted on. They never stop, since audits look past the rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile
from musejax._engine.random import Stream, fold
from musejax._methods.guided.guide.controls import project
from musejax._methods.guided.guide.guide import inputs_of
from musejax._methods.guided.guide.summary import summarise
from musejax._problem import Problem

_PATHS = 2**16  # One factor has fewer coefficients to fit, and takes half.
_MOST_STORED = 2**27  # numbers, which bounds the default number of paths


class Stage(NamedTuple):
    """What the training paths keep of one stage. Their states are not kept."""

    reward: Any  # (paths,)
    factors: Any  # (factors, paths)
    linear: Any  # (features, paths)
    projected: list[Any]  # each (paths,), from the normals of the step that follows


def simulate(problem: Problem, features: Any, key: Array, paths: int | None) -> dict[int, Stage]:
    """The stages from the problem's start to its horizon, on the host."""
    lanes, stages = fitting_tile(problem), range(int(problem.start), problem.horizon + 1)
    problem, first = jax.device_put((problem, start_states(problem, lanes)))

    def tile(index: int) -> list[Stage]:
        x, kept = first, []
        for k in stages:
            x, stage = _advance(problem, features, np.int32(k), x, fold(key, index, k))
            kept.append(stage)
        return jax.device_get(kept)

    tiles = [tile(0)]
    if paths is None:
        stored = sum(x.size for x in jax.tree.leaves(tiles)) // lanes
        wanted = _PATHS // 2 if len(tiles[0][0].factors) == 1 else _PATHS
        paths = int(np.clip(_MOST_STORED // stored, 2**12, wanted))
    tiles += [tile(index) for index in range(1, -(-paths // lanes))]

    joined = {}
    for k in stages:
        parts = [tile.pop(0) for tile in tiles]
        joined[k] = jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :paths], *parts)
        if k > stages[0] and np.isnan(joined[k].reward).any():
            faults.raise_if_any(faults.note(faults.NONE, faults.NOT_FINITE, k, True))
        if k < stages[-1] and not np.isfinite(inputs_of(k, *joined[k][:3])).all():
            faults.raise_if_any(faults.note(faults.NONE, faults.BAD_GUIDE, k, True))
    return joined


def fitting_tile(problem: Problem) -> int:
    """Lanes a tile for training and the pilot, which have too few paths to fill an accelerator."""
    return min(default_tile(problem), 2**13)


def start_states(problem: Problem, lanes: int) -> PyTree:
    return jax.tree.map(lambda x: np.repeat(np.asarray(x), lanes, axis=-1), _start(problem))


@compiled
def _start(problem: Problem) -> PyTree:
    return Batch(problem).start(1)


@compiled
def _advance(problem: Problem, features: Any, k: Any, x: PyTree, key: Array) -> tuple[Any, Stage]:
    batch, after = Batch(problem), jnp.minimum(k + 1, problem.horizon)
    noise = batch.noise(Stream.of(key), jax.tree.leaves(x)[0].shape[-1])
    seen = summarise(batch, features, k, x)
    stage = Stage(batch.reward(k, x), *seen, project(batch, after, x, noise))
    return batch.step(after, x, noise), stage
