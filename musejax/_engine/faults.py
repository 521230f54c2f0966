"""What went wrong inside a walk, as one integer that can leave compiled code.

Only the draws that met a fault are NaN. The host raises the error that names the earliest stage,
and under `jit`, where nothing can be raised, the NaN is all that shows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from musejax._base.pytree import Number, Stage
from musejax._engine.line import LARGEST_LEVEL

NONE = np.int32(2**31 - 1)
NOT_FINITE, BELOW_FLOOR, TOO_LARGE, BAD_GUIDE, TOO_DEEP, NO_ACTION, BAD_PLAN, BAD_MAP = range(1, 9)
BAD_CHANCES = 0  # first, as the likeliest cause of any other at its stage

_MESSAGES = {
    BAD_CHANCES: (
        "probs are negative, not finite or do not sum to 1 on a step to stage {stage}: give "
        "mj.Discrete chances that sum to 1 in every state that can be reached"
    ),
    NOT_FINITE: (
        "reward is NaN or infinite at stage {stage}: make step and all that is paid finite there. "
        "Under a diffusion, a path has blown up or has left the states where its functions hold"
    ),
    BELOW_FLOOR: "reward is below min_reward at stage {stage}: lower min_reward or leave it out",
    TOO_LARGE: (
        f"a node at stage {{stage}} drew over 2^{LARGEST_LEVEL} children, too many to finish, and "
        "dropping it would bias the result: raise r"
    ),
    BAD_GUIDE: (
        "the guide is NaN or infinite at stage {stage}, or takes what is not allowed: make its "
        "features, factors and continuation finite, and its policy allowed, in every state"
    ),
    BAD_PLAN: (
        "the guide's chances of an audit, rounds or drifts break what the estimator's proof needs, "
        "as found at stage {stage}: fit it again with fit_guide"
    ),
    BAD_MAP: (
        "outer is NaN or infinite at stage {stage}: make it finite for any mean, since the noisy "
        "mean of a few draws may leave the range of the true one"
    ),
    NO_ACTION: "no action is allowed in a state of stage {stage}: let allowed leave one in each",
    TOO_DEEP: (
        "audits at stage {stage} nested deeper than their stack, and dropping one would bias the "
        "result: fit the guide on this problem, or on more paths"
    ),
}


def code(kind: Number, stage: Stage) -> Number:
    return stage * len(_MESSAGES) + kind


def note(fault: Number, kind: Number, stage: Stage, where: Number) -> jax.Array:
    """Record a fault in the lanes that have it. The earliest stage wins, as the likeliest cause."""
    return jnp.minimum(fault, jnp.where(where, jnp.asarray(code(kind, stage), jnp.int32), NONE))


def note_reward(fault: Number, stage: Stage, live: Number, reward: jax.Array) -> jax.Array:
    """For a reward from `Batch`, or the best of its offers."""
    kind = jnp.where(jnp.isnan(reward), NOT_FINITE, NO_ACTION)
    return note(fault, kind, stage, live & ~jnp.isfinite(reward))


def raise_if_any(fault: ArrayLike) -> None:
    """Raise the error that a fault code, or the smallest of an array of them, stands for."""
    first = int(np.min(fault))
    if first != NONE:
        stage, kind = divmod(first, len(_MESSAGES))
        error = OverflowError if kind in (TOO_LARGE, TOO_DEEP) else ValueError
        raise error(_MESSAGES[kind].format(stage=stage))
