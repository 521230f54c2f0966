"""The numbers about a state that a guide looks at.

The continuation value depends on a state only through where its next step leads. So the factors are
read after a step with no noise, together with how far the noise moves the first six. That tells a
calm asset from a wild one, whichever is in the lead. The other inputs are the reward, its floor,
and the state's small arrays. Actions have no floor. Its place goes to the next reward times the
stock, such as the rights left. The value is much like that product, which layers learn poorly.

The factors are the problem's or the payoff's own. Failing that, a small state is its own factors,
and those of a large one are the reward, the mean, the largest few in order and two soft maxima.
Where the reward follows the smallest numbers, those take the place of the largest.
"""

import copy
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from musejax._base import limits
from musejax._base.checks import Array
from musejax._base.pytree import Number, Record, Stage, State
from musejax._base.rows import leaders, total
from musejax._engine.batch import Batch, blank_noise
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import lanewise
from musejax._estimator.controls import SHORTEST
from musejax._guides.arms import by_rank
from musejax._guides.knock_out import KnockOut
from musejax._guides.tuning import Networks
from musejax._problem.control import Taken, own_state
from musejax._problem.problem import has_directions
from musejax._problem.substeps import halved
from musejax._problem.user import UserFunction, vector

Gradients = Float[jax.Array, "factors normals lanes"]
REWARDS = 3  # the first rows of the inputs: the reward, and what the next and the floor gain on it
_NO_DERIVATIVE = ValueError, TypeError, NotImplementedError  # as of a step with a while loop


class FeatureMap(Record):
    """What the inputs depend on, besides the problem."""

    features: UserFunction | None
    side: Float[
        Array, ""
    ]  # 1 if the default factors follow the largest numbers, -1 if the smallest
    knock_out: KnockOut | None = None
    has_arms: Bool[Array, ""] | None = None  # there if the actions are alike: see `arms.py`


class Inputs(NamedTuple):
    """A tile's states, as rows of numbers."""

    # First the reward, and last the factors that control variates follow: none with key noise.
    rows: Float[Array, "inputs lanes"]
    sizes: Float[Array, "factors lanes"]  # the standard deviation of each move, to first order
    gradients: Float[Array, "factors normals lanes"]  # of that move

    @property
    def moved(self) -> Float[Array, "factors lanes"]:
        """The factors that control variates follow."""
        return self.rows[len(self.rows) - len(self.sizes) :]

    def without_gradients(self) -> "Inputs":
        return self._replace(gradients=self.sizes[..., :0, :])


def inputs_at(
    batch: Batch,
    feature_map: FeatureMap,
    k: Stage,
    x: State,
    reward: Float[Array, "lanes"],
    floor: Float[Array, "lanes"],
) -> Inputs:
    def read() -> tuple[jax.Array, Gradients]:
        factors, vectors, later = _ahead(batch, feature_map.side, k, x)
        state = x if batch.ways == 1 else after_action(batch, k, x)
        # Stage 0 has no reward, whatever the user's function returns there.
        now = jnp.where((k == 0) | jnp.isnan(reward), 0, reward)[None]
        features = feature_map.features
        if features is not None:
            own = lanewise(lambda x: vector("features", features, k, own_state(x)), state)
            return jnp.concatenate([now, own, jnp.zeros_like(vectors[:, 0])]), vectors
        gauge = floor if batch.ways == 1 else later * _stock(batch, state.state)
        gains = finite_or_zero(jnp.stack([later, gauge]) - now)
        if feature_map.has_arms is not None:
            state = by_rank(batch, k, x)
            factors = factors if batch.problem.factors is not None else factors[: len(vectors)]
        most = Networks.MEDIUM_ARRAY if batch.problem.factors is None else Networks.FEW
        arrays = [leaf.reshape(-1, reward.size).astype(float) for leaf in jax.tree.leaves(state)]
        arrays.sort(key=len)
        sums = np.cumsum([len(rows) for rows in arrays])
        small = [
            finite_or_zero(rows)
            for rows, so_far in zip(arrays, sums, strict=True)
            if len(rows) <= most and so_far <= Networks.ALL_ARRAYS
        ]
        # No true path need take the step with no noise, so a factor may fail there.
        moved, others = jnp.split(finite_or_zero(factors), [len(vectors)])
        return jnp.concatenate([now, gains, *small, others, moved]), vectors

    rows, vectors = materialise(read, k)
    sizes = materialise(lambda: jnp.sqrt(total(vectors**2, 1)), k)
    return Inputs(rows, sizes, vectors)


def _stock(batch: Batch, x: State) -> Number:
    """The sum of the single numbers that actions move, in a tile of a `Control`'s own states."""
    moved = itertools.compress(jax.tree.leaves(x), batch.moved_by_actions())
    return sum(leaf.astype(float).reshape(-1) for leaf in moved if leaf.size == leaf.shape[-1])


def after_action(batch: Batch, k: Stage, x: State) -> State:
    """What an action does to the state shows after a step with no noise."""
    law = batch.problem.noise
    noise = blank_noise(batch.problem)
    after = lanewise(lambda x: batch.step_one(k + 1, x, noise).state, x)
    if has_directions(batch.problem):
        return Taken(after, ())
    # No key or outcome is neutral, so the state itself is kept too.
    chances = lanewise(lambda x: [p[:, 1:] for p in law.chances(k + 1, x)], x) if law else []
    return Taken(after, (x.state, np.arange(batch.ways)[:, None] == x.action, chances))


def gradients(batch: Batch, feature_map: FeatureMap, k: Stage, x: State) -> Gradients:
    """Those of `inputs_at` alone."""
    if has_directions(batch.problem) and blank_noise(batch.problem).size == 1:
        return jnp.ones((1, 1, jax.tree.leaves(x)[0].shape[-1]))
    return materialise(lambda: _ahead(batch, feature_map.side, k, x)[1], k)


def leading(gradients: Array) -> Float[jax.Array, "normals lanes"] | None:
    """The direction for drifts: the first factor's, unless that is a reward and flat here."""
    if not len(gradients):
        return None
    first = gradients[0]
    second = gradients[min(len(gradients) - 1, 1)]
    return jnp.where(total(first * first) > SHORTEST, first, second)


def _ahead(
    batch: Batch, side: Number, k: Stage, x: State
) -> tuple[Float[jax.Array, "all_factors lanes"], Gradients, Float[jax.Array, "lanes"]]:
    """The next stage's factors, their gradients and its reward. Or else this stage's."""
    noise = batch.problem.noise
    lanes = jax.tree.leaves(x)[0].shape[-1]
    if noise is None or not has_directions(batch.problem):
        factors = lanewise(lambda x: factors_of(batch, k, x, side), x)
        return factors, jnp.zeros((0, 1, lanes)), jnp.full(lanes, jnp.nan)

    # Only the sub-steps as they were stated can be differentiated backwards.
    batch = copy.copy(batch)
    batch.problem = halved(batch.problem, None)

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

    zero = np.zeros(noise.shape, jnp.result_type(float))
    count = min(noise.size, Networks.MOST_MOVED)
    axes = jnp.broadcast_to(jnp.eye(count, noise.size)[..., None], (count, noise.size, lanes))
    try:
        if noise.size > 1:
            factors, vectors, reward = lanewise(with_gradients, x, anchor=k)
            return factors, jnp.where(jnp.abs(vectors) < 1e15, vectors, 0), reward
    except _NO_DERIVATIVE:
        pass
    factors, reward = lanewise(lambda x: moved(x, jnp.asarray(zero)), x)
    return jnp.pad(factors, ((0, max(count - len(factors), 0)), (0, 0))), axes, reward


def factors_of(batch: Batch, k: Stage, x: State, side: Number = 1) -> Float[jax.Array, "factors"]:
    """The problem's factors of one state, or a default that serves any problem."""
    if batch.problem.factors is not None:
        factors = vector("factors", batch.problem.factors, k, x)
        limits.at_most("factors", factors.size, limits.FACTORS, "numbers", "return fewer")
        return factors
    arrays = [
        finite_or_zero(jnp.ravel(leaf).astype(float)) for leaf in jax.tree.leaves(own_state(x))
    ]
    state = jnp.concatenate(arrays)
    reward = finite_or_zero(batch.worth_one(k, x))[None]
    if state.size <= Networks.SMALL_STATE:
        return jnp.concatenate([state, reward]) if state.size > 1 else state
    # The largest array is taken for like things, such as assets.
    like = max(arrays, key=len)
    like = like if like.size > 1 else state
    others = jnp.stack([like.mean(), (side * like).min() * side])
    return jnp.concatenate([reward, others[:1], side * leaders(like * side), others[1:]])


def reward_side(batch: Batch, k: Stage, x: State) -> Float[jax.Array, "lanes"]:
    """1 where the reward follows the state's largest numbers, and -1 where the smallest."""

    def one(x: State) -> jax.Array:
        leaves, structure = jax.tree.flatten(x)
        which = max(range(len(leaves)), key=lambda i: leaves[i].size)
        like = leaves[which]

        def reward(array: jax.Array) -> jax.Array:
            parts = [array if i == which else leaf for i, leaf in enumerate(leaves)]
            return batch.worth_one(k, jax.tree.unflatten(structure, parts))

        slopes = jnp.abs(jax.grad(reward)(like))
        return finite_or_zero(jnp.sign((slopes * (like - like.mean())).sum()))

    try:
        if batch.problem.factors is None:
            return lanewise(one, x)
    except _NO_DERIVATIVE:
        pass
    return jnp.zeros(jax.tree.leaves(x)[0].shape[-1])


def finite_or_zero(x: Array) -> jax.Array:
    """For numbers such as a running maximum, which starts at an infinity."""
    return jnp.where(jnp.isfinite(x), x, 0)
