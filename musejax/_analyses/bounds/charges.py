"""One step of many states on their paths' noise, and what the guide charges for foreseeing it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, Stage, State
from musejax._engine.batch import Batch, take
from musejax._engine.random import Stream
from musejax._engine.rollout import Departure, Path, Visit
from musejax._engine.shapes import Key
from musejax._estimator.controls import Move
from musejax._estimator.guided import step_control
from musejax._guides.advising import Advising
from musejax._guides.guide import Guide
from musejax._problem.control import earned
from musejax._problem.problem import Problem


class Step(NamedTuple):
    """From states whose actions are taken. All amounts have the sign that the holder ranks by."""

    value: Float[Array, "lanes"]  # of going on, by the guide
    charge: Float[Array, "lanes"]  # the guide's controls, whose mean is zero before the step
    option: Int[Array, "lanes"]  # the rule's action in the state that the step is from
    lasts: Bool[Array, "lanes"]  # False if an endless problem's discount ends the path
    earned: Float[Array, "lanes"]  # on the step itself. It is taken out of `x` and of `offers`.
    x: State
    offers: Float[Array, "actions lanes"]
    fault: Int[Array, "lanes"]


def in_tiles(function: Callable[..., PyTree], lanes: int, *arrays: PyTree) -> PyTree:
    """Its results on the host, for arrays of any number of lanes."""
    size = jax.tree.leaves(arrays)[0].shape[-1]
    tiles = [
        function(*take(arrays, np.arange(first, first + lanes) % size))
        for first in range(0, size, lanes)
    ]
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :size], *tiles)


def departure(batch: Batch, k: Stage, key: Key, x: State, path: Int[Array, "lanes"]) -> Departure:
    """All nodes of one path get the same noise."""
    stream = Stream.of(key)._replace(places=jnp.asarray(path, jnp.uint32))
    return Visit.of(batch, Path.begun(batch, x, k, stream)).take(0)


@compiled
def charged_step(
    problem: Problem, guide: Guide, k: Stage, key: Key, x: State, path: Int[Array, "lanes"]
) -> Step:
    batch = Batch(problem)
    node = batch.node
    leaving = departure(batch, k, key, x, path)
    visit = Visit.of(batch, Path.begun(batch, x, k, leaving.stream)).without_stream()
    advice = Advising(guide).advise(visit, batch.floor(k, x), 0, jnp.ones(path.size))
    move = Move.of(k, leaving.noise, advice.leading, jnp.zeros(path.size))
    after = Visit.of(batch, leaving.step())
    won = jnp.broadcast_to(earned(problem, k + 1, after.x), path.shape)
    return Step(
        value=node.sign * advice.value,
        charge=node.sign * step_control(leaving, advice, move),
        option=advice.option,
        lasts=leaving.moves,
        earned=node.sign * won,
        x=after.x._replace(earned=jax.tree.map(jnp.zeros_like, after.x.earned)),
        offers=node.signed(after.offers - won),
        fault=after.path.fault,
    )
