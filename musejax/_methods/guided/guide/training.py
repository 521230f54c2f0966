"""The paths that a guide is fitted on. They never stop, since audits look past the rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile
from musejax._engine.lanewise import total
from musejax._engine.random import Stream, fold
from musejax._methods.guided.guide.controls import Move, move
from musejax._methods.guided.guide.outlook import Lens, Outlook, leaning, outlook
from musejax._problem import Problem, state_size

CHUNK = 2**11  # paths that are simulated, kept and learned from together
_MOST_WEIGHT = 4.0  # of one step. The cap biases the guide alone, and spares it wild targets.


class Stage(NamedTuple):
    """What a chunk of paths keeps of one stage, on the device. The last axis is the path."""

    reward: Any
    floor: Any  # of the value of going on
    seen: Outlook  # In place of the gradients are their products, (factors², paths).
    step: Move  # that follows, without its noise
    weight: Any  # which undoes that step's drift
    fault: Any
    state: Any  # if that is one number, else None
    leaning: Any


class Steering(NamedTuple):
    """Path i drifts by `drifts[i % len(drifts)]` a step, until its reward passes its stage's."""

    drifts: np.ndarray
    until: np.ndarray  # (horizon + 1,)


def simulate(problem: Problem, lens: Lens, key: Array, steering: Steering) -> dict[int, Stage]:
    """One chunk's stages, from the problem's start to its horizon."""
    lanes = min(default_tile(problem), CHUNK)
    x = jax.tree.map(lambda x: np.stack([x] * (CHUNK // lanes)), start_states(problem, lanes))
    drift = np.resize(steering.drifts, (CHUNK // lanes, lanes)).astype(jnp.result_type(float))
    fixed, keys = jax.device_put((problem, lens)), fold(key, np.arange(problem.horizon + 1))
    stages = {}
    for k in range(int(problem.start), problem.horizon + 1):
        x, drift, stages[k] = _advance(*fixed, np.int32(k), x, drift, steering.until[k], keys[k])
    return stages


def start_states(problem: Problem, lanes: int) -> PyTree:
    return jax.tree.map(lambda x: np.repeat(np.asarray(x), lanes, axis=-1), _start(problem))


@compiled
def _start(problem: Problem) -> PyTree:
    return Batch(problem).start(1)


@compiled
def _advance(
    problem: Problem, lens: Lens, k: Any, x: PyTree, drift: jax.Array, until: Any, key: Array
) -> tuple[PyTree, jax.Array, Stage]:
    """`x` and `drift` have a first axis of tiles."""
    batch, before = Batch(problem), jnp.minimum(k, problem.horizon - 1)

    def tile(stream: Stream, lanes: tuple[PyTree, jax.Array]) -> tuple[Stream, Any]:
        x, drift = lanes
        reward, floor, leaves = batch.reward(k, x), batch.floor(before, x), jax.tree.leaves(x)
        seen = outlook(batch, lens, before, x, reward, floor)
        drift = jnp.where(reward > until, 0, drift)
        step = move(seen.gradients, k, batch.noise(stream, drift.size), drift)
        weight = jnp.exp(drift * (drift * step.drifted / 2 - step.along))
        confused = (k < problem.horizon) & ~jnp.isfinite(total(seen.inputs * 0))
        fault = faults.note(faults.NONE, faults.BAD_GUIDE, k, confused)
        products = total(seen.gradients[:, None] * seen.gradients, 2).reshape(-1, drift.size)
        stage = Stage(
            reward=reward,
            floor=floor,
            seen=seen._replace(gradients=products),
            step=step._replace(noise=None, drifted=None),
            weight=jnp.minimum(weight, _MOST_WEIGHT),
            fault=faults.note(fault, faults.NOT_FINITE, k, (k > problem.start) & jnp.isnan(reward)),
            state=leaves[0].ravel() if state_size(problem) == 1 == len(leaves) else None,
            leaning=leaning(batch, k, x),
        )
        return stream.advance(drift.size), (batch.step(before + 1, x, step.noise), drift, stage)

    x, drift, stage = lax.scan(tile, Stream.of(key), (x, drift))[1]
    return (
        x,
        drift,
        jax.tree.map(lambda y: jnp.moveaxis(y, 0, -2).reshape(*y.shape[1:-1], CHUNK), stage),
    )
