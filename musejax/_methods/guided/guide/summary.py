"""The few numbers about a state that a guide looks at."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.pytree import PyTree
from musejax._base.ranks import largest
from musejax._engine.batch import Batch
from musejax._engine.lanewise import lanewise
from musejax._problem import call_user

MOST_FACTORS = 6
MISMATCH = "guide was fitted to a problem of another shape: call fit_guide on this problem"

# Without `factors`, a state this small is its own factors ...
_SMALL_STATE = 4
# ... and one up to this size enters the regression linearly, beside four summaries.
_MEDIUM_STATE = 128


def factors_of(batch: Batch, k: Any, x: PyTree) -> jax.Array:
    """The problem's factors of one state, or a default that serves any problem."""
    if batch.problem.factors is not None:
        factors = _vector("factors", call_user("factors", batch.problem.factors, k, x))
        if factors.size > MOST_FACTORS:
            raise ValueError(
                f"factors returns {factors.size} numbers: return at most {MOST_FACTORS}, and pass "
                "any others to fit_guide as features"
            )
        return factors
    state = _coordinates(x)
    if state.size <= _SMALL_STATE:
        return state
    reward = batch.reward_one(k, x)
    reward = jnp.where(jnp.isfinite(reward), reward, 0)
    # Where the largest or the smallest matters, the reward mostly holds it; the runner-up is next.
    return jnp.stack([reward, state.mean(), largest(state, 2)[1], -largest(-state, 2)[1]])


class Summary(NamedTuple):
    """A tile's states, as rows of numbers."""

    factors: Any  # get a nonlinear basis
    linear: Any
    # None unless the state is small, but more than one number. Then its coordinates, or no rows
    # if they are the factors already.
    spare: Any

    def inputs(self, k: Any, reward: Any, full: bool) -> tuple[Any, int]:
        """The regression's inputs, on the host or on a device, and how many are nonlinear.

        The reward follows those. If `full`, they also have the spare rows, or else the reward.
        """
        xp = np if isinstance(reward, np.ndarray) else jnp
        # Stage 0 has no reward, whatever the user's function returns there.
        reward = xp.where((k == 0) | xp.isnan(reward), 0, reward)[None]
        curved = self.factors
        if full and len(self.spare):
            curved = xp.concatenate([curved[: MOST_FACTORS - len(self.spare)], self.spare])
        elif full:
            curved = xp.concatenate([reward, curved])
        return xp.concatenate([curved, reward, self.linear]), len(curved)


def summarise(
    batch: Batch, features: Callable[..., Any] | None, k: jax.Array, x: PyTree
) -> Summary:
    def one(x: PyTree) -> Summary:
        nothing = jnp.zeros(0)
        if features is not None:
            own = _vector("features", call_user("features", features, k, x))
            return Summary(factors=nothing, linear=own, spare=None)
        state, given = _coordinates(x), batch.problem.factors is not None
        return Summary(
            factors=factors_of(batch, k, x),
            linear=state if not given and _SMALL_STATE < state.size <= _MEDIUM_STATE else nothing,
            spare=(state if given else nothing) if 1 < state.size <= _SMALL_STATE else None,
        )

    return lanewise(one, x)


def _coordinates(x: PyTree) -> jax.Array:
    """The state as one vector. An infinity, such as a running maximum's start, counts as zero."""
    state = jnp.concatenate(
        [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(x)] or [jnp.zeros(1)]
    )
    return jnp.where(jnp.isfinite(state), state, 0)


def _vector(name: str, value: Any) -> jax.Array:
    try:
        vector = jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} returns {type(value).__name__}: return a flat array") from None
    if vector.ndim > 1 or vector.size == 0:
        raise ValueError(f"{name} returns shape {vector.shape}: return a flat, non-empty array")
    return vector.reshape(-1)
