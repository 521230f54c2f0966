"""Actions that are alike, such as a bandit's arms: each has a row of the state, and no other trait.

A network then reads the row of the action taken, and those of the best few actions in order. So all
actions share what is learned of one. The ranked rows are the same whichever is taken, and most of
the fit's error therefore cancels in the difference between two actions.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, Stage, State
from musejax._base.rows import chosen, first_largest, row_index
from musejax._engine.batch import Batch, blank_noise
from musejax._engine.lanewise import lanewise
from musejax._guides.tuning import Networks
from musejax._problem.problem import Problem


def has_arms(problem: Problem) -> bool:
    """Whether a change in the order of the rows only changes that of the actions."""
    ways = problem._node.ways
    if ways == 1:
        return False
    numbers = sum(np.size(x) for x in jax.tree.leaves(problem.init.state) if _has_rows(x, ways))
    return 0 < numbers <= ways * Networks.FEW and bool(_are_alike(problem))


def _has_rows(x: Array, ways: int) -> bool:
    return np.shape(x)[:1] == (ways,)


@functools.partial(compiled, light=True)
def _are_alike(problem: Problem) -> Bool[jax.Array, ""]:
    """Along one path that takes each action in turn, and its twin with the rows moved on by one."""
    batch = Batch(problem)
    ways = batch.ways

    def rolled(x: State) -> State:
        rows = jax.tree.map(lambda y: jnp.roll(y, 1, 0) if _has_rows(y, ways) else y, x.state)
        return x._replace(state=rows, action=(x.action + 1) % ways)

    def step(x: State, i: jax.Array) -> tuple[State, jax.Array]:
        k = jnp.minimum(i + 1, problem.horizon - 1)
        x = batch.node.taking(x, i % ways)
        after, twin = (batch.step_one(k + 1, y, blank_noise(problem)) for y in (x, rolled(x)))
        seen = rolled(after).state, jnp.roll(_traits(batch, k, x), 1, 1)
        same = jax.tree.map(_close, seen, (twin.state, _traits(batch, k, rolled(x))))
        return after, jnp.stack(jax.tree.leaves(same)).all()

    return lax.scan(step, batch.init, lax.iota(jnp.int32, 2 * ways))[1].all()


def _close(x: jax.Array, y: jax.Array) -> Bool[jax.Array, ""]:
    return jnp.isclose(x, y, rtol=1e-4, atol=0).all()


def _traits(batch: Batch, k: Stage, x: State) -> Float[jax.Array, "traits ways"]:
    """In one state: each action's offer, and the mean of its first discrete outcome if any."""
    offers = batch.node.offers(batch.problem, k, x)
    law = batch.problem.noise
    if law is None or not law.has_functions:
        return offers[None]

    def mean(way: jax.Array) -> jax.Array:
        chances = law.chances(k + 1, batch.node.taking(x, way))[0][0]
        return (chances * np.arange(chances.size)).sum()

    return jnp.stack([offers, jax.vmap(mean)(lax.iota(jnp.int32, batch.ways))])


def by_rank(batch: Batch, k: Stage, x: State) -> list[PyTree]:
    """A tile's states, with the rows of the action taken and of the best few in place of all."""
    traits = lanewise(functools.partial(_traits, batch, k), x)
    ranks = jnp.maximum(batch.node.signed(traits[0]), -1e30)
    # A reward that depends on the outcome is paid a stage later, and ranks nothing yet.
    if x.earned is not None:
        ranks = jnp.where(traits[0] > -jnp.inf, traits[-1], ranks)
    leaves = jax.tree.leaves(x.state)
    arrays = [y for y in leaves if y.ndim > 1 and _has_rows(y, batch.ways)]
    rows = jnp.hstack([y.reshape(batch.ways, -1, y.shape[-1]).astype(float) for y in arrays])
    rows = jnp.vstack([traits, rows.swapaxes(0, 1)])
    found = [chosen(rows, x.action)]
    for _ in range(min(batch.ways, Networks.MOST_MOVED)):
        way = first_largest(ranks)
        found.append(chosen(rows, way))
        ranks = jnp.where(row_index(ranks) == way, -jnp.inf, ranks)
    # A count matters most while it is small.
    parts = [(own[: len(traits)], jnp.arcsinh(own[len(traits) :])) for own in found]
    return [parts, [y for y in leaves if not any(y is array for array in arrays)]]
