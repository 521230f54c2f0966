"""The numbers about a state that a guide looks at.

Going on depends on a state only through where its next step leads. So the factors are read after
a step with no noise, together with how far the noise moves them. That tells a calm asset from a
wild one, whichever is in the lead.
"""

import copy
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base import limits
from musejax._base.checks import Array
from musejax._base.pytree import Number, Record, Stage, State
from musejax._base.ranks import leaders
from musejax._base.rows import total
from musejax._engine.batch import Batch, blank_noise
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import lanewise
from musejax._estimator.controls import SHORTEST
from musejax._guides.ending import Ending
from musejax._guides.tuning import Networks
from musejax._problem.control import Taken, own_state
from musejax._problem.problem import has_directions
from musejax._problem.user import UserFunction, vector

_NO_DERIVATIVE = ValueError, TypeError, NotImplementedError  # as of a step with a while loop


class Lens(Record):
    """How states are read."""

    features: UserFunction | None
    side: Array  # 1 if the default factors follow the largest numbers, -1 if the smallest
    ending: Ending | None = None


class Outlook(NamedTuple):
    """A tile's states, as rows of numbers."""

    inputs: (
        Array  # first the reward, and last the factors that controls follow: none with key noise
    )
    sizes: Array  # the standard deviation of each one's move, to first order
    gradients: Array  # (factors, normals, lanes) of that move

    @property
    def moved(self) -> Array:
        return self.inputs[len(self.inputs) - len(self.sizes) :]

    def without_gradients(self) -> "Outlook":
        return self._replace(gradients=self.sizes[..., :0, :])


def outlook(batch: Batch, lens: Lens, k: Stage, x: State, reward: Array, floor: Array) -> Outlook:
    def read() -> tuple[jax.Array, jax.Array]:
        factors, vectors, later = _ahead(batch, lens.side, k, x)
        state = x if batch.ways == 1 else after_action(batch, k, x)
        # Stage 0 has no reward, whatever the user's function returns there.
        now = jnp.where((k == 0) | jnp.isnan(reward), 0, reward)[None]
        if (features := lens.features) is not None:
            own = lanewise(lambda x: vector("features", features, k, own_state(x)), state)
            return jnp.concatenate([now, own, jnp.zeros_like(vectors[:, 0])]), vectors
        gains = _finite(jnp.stack([later, floor]) - now)
        most = Networks.MEDIUM_ARRAY if batch.problem.factors is None else Networks.SMALL_ARRAY
        arrays = [leaf.reshape(-1, reward.size).astype(float) for leaf in jax.tree.leaves(state)]
        arrays.sort(key=len)
        sums = np.cumsum([len(rows) for rows in arrays])
        kept = [
            len(rows) <= most and so_far <= Networks.ALL_ARRAYS
            for rows, so_far in zip(arrays, sums, strict=True)
        ]
        small = [_finite(rows) for rows in itertools.compress(arrays, kept)]
        # No true path need take the step with no noise, so a factor may fail there.
        moved, others = jnp.split(_finite(factors), [len(vectors)])
        return jnp.concatenate([now, gains, *small, others, moved]), vectors

    inputs, vectors = materialise(read, k)
    sizes = materialise(lambda: jnp.sqrt(total(vectors**2, 1)), k)
    return Outlook(inputs, sizes, vectors)


def after_action(batch: Batch, k: Stage, x: State) -> State:
    """What an action does to the state shows after a step with no noise."""
    law, noise = batch.problem.noise, blank_noise(batch.problem)
    after = lanewise(lambda x: batch.step_one(k + 1, x, noise).state, x)
    if has_directions(batch.problem):
        return Taken(after, ())
    # No key or outcome is neutral, so the state itself is kept too.
    chances = lanewise(lambda x: [p[:, 1:] for p in law.chances(k + 1, x)], x) if law else []
    return Taken(after, (x.state, np.arange(batch.ways)[:, None] == x.action, chances))


def gradients(batch: Batch, lens: Lens, k: Stage, x: State) -> jax.Array:
    """Those of `outlook` alone."""
    if has_directions(batch.problem) and blank_noise(batch.problem).size == 1:
        return jnp.ones((1, 1, jax.tree.leaves(x)[0].shape[-1]))
    return materialise(lambda: _ahead(batch, lens.side, k, x)[1], k)


def leading(gradients: Array) -> jax.Array | None:
    """The direction for drifts: the first factor's, unless that is a reward and flat here."""
    if not len(gradients):
        return None
    first, second = gradients[0], gradients[min(len(gradients) - 1, 1)]
    return jnp.where(total(first * first) > SHORTEST, first, second)


def _ahead(
    batch: Batch, side: Number, k: Stage, x: State
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next stage's factors, their gradients and its reward. Or else this stage's."""
    noise, lanes = batch.problem.noise, jax.tree.leaves(x)[0].shape[-1]
    if noise is None or not has_directions(batch.problem):
        factors = lanewise(lambda x: factors_of(batch, k, x, side), x)
        return factors, jnp.zeros((0, 1, lanes)), jnp.full(lanes, jnp.nan)

    def moved(x: State, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        after = batch.step_one(k + 1, x, z)
        # A guide has learned an endless problem's discount as a weight, and no chance of ending.
        later = copy.copy(batch)
        later.problem = batch.problem._weighted_for(batch.problem.horizon + 1)
        return factors_of(later, k + 1, after, side), later.worth_one(k + 1, after)

    def with_gradients(x: State) -> tuple[jax.Array, jax.Array, jax.Array]:
        factors, pull_back, reward = jax.vjp(lambda z: moved(x, z), zero, has_aux=True)
        rows = np.eye(factors.size, dtype=factors.dtype)[: Networks.MOST_MOVED]
        return factors, jax.vmap(pull_back)(rows)[0].reshape(len(rows), -1), reward

    zero, count = (
        np.zeros(noise.shape, jnp.result_type(float)),
        min(noise.size, Networks.MOST_MOVED),
    )
    axes = jnp.broadcast_to(jnp.eye(count, noise.size)[..., None], (count, noise.size, lanes))
    try:
        if noise.size > 1:
            factors, vectors, reward = lanewise(with_gradients, x, anchor=k)
            return factors, jnp.where(jnp.abs(vectors) < 1e15, vectors, 0), reward
    except _NO_DERIVATIVE:
        pass
    factors, reward = lanewise(lambda x: moved(x, jnp.asarray(zero)), x)
    return jnp.pad(factors, ((0, max(count - len(factors), 0)), (0, 0))), axes, reward


def factors_of(batch: Batch, k: Stage, x: State, side: Number = 1) -> jax.Array:
    """The problem's factors of one state, or a default that serves any problem."""
    if batch.problem.factors is not None:
        factors = vector("factors", batch.problem.factors, k, x)
        limits.at_most("factors", factors.size, limits.FACTORS, "numbers", "return fewer")
        return factors
    arrays = [_finite(jnp.ravel(leaf).astype(float)) for leaf in jax.tree.leaves(own_state(x))]
    state, reward = jnp.concatenate(arrays), _finite(batch.worth_one(k, x))[None]
    if state.size <= Networks.SMALL_STATE:
        return jnp.concatenate([state, reward]) if state.size > 1 else state
    # The largest array is taken for like things, such as assets.
    like = max(arrays, key=len)
    like = like if like.size > 1 else state
    others = jnp.stack([like.mean(), (side * like).min() * side])
    return jnp.concatenate([reward, others[:1], side * leaders(like * side), others[1:]])


def leaning(batch: Batch, k: Stage, x: State) -> jax.Array:
    """In each lane: positive if the reward follows the state's largest numbers, else negative."""

    def one(x: State) -> jax.Array:
        leaves, structure = jax.tree.flatten(x)
        which = max(range(len(leaves)), key=lambda i: leaves[i].size)
        like = leaves[which]

        def reward(array: jax.Array) -> jax.Array:
            parts = [array if i == which else leaf for i, leaf in enumerate(leaves)]
            return batch.worth_one(k, jax.tree.unflatten(structure, parts))

        return _finite(jnp.sign((jnp.abs(jax.grad(reward)(like)) * (like - like.mean())).sum()))

    try:
        if batch.problem.factors is None:
            return lanewise(one, x)
    except _NO_DERIVATIVE:
        pass
    return jnp.zeros(jax.tree.leaves(x)[0].shape[-1])


def _finite(x: jax.Array) -> jax.Array:
    """An infinity, such as a running maximum's start, counts as zero."""
    return jnp.where(jnp.isfinite(x), x, 0)
