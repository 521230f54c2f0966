"""What went wrong inside a walk, as one integer that can leave compiled code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._engine.levels import LARGEST_LEVEL

NONE = np.int32(2**31 - 1)
NOT_FINITE, BELOW_FLOOR, TOO_LARGE, BAD_GUIDE, TOO_DEEP, NO_ACTION = range(6)

_MESSAGES = {
    NOT_FINITE: "reward is NaN or infinite at stage {stage}: make step and reward finite there",
    BELOW_FLOOR: "reward is below min_reward at stage {stage}: lower min_reward or leave it out",
    TOO_LARGE: (
        f"a node at stage {{stage}} drew over 2^{LARGEST_LEVEL} children, too many to finish, and "
        "dropping it would bias the result: raise r"
    ),
    BAD_GUIDE: (
        "the guide is NaN or infinite at stage {stage}: make its features, factors and "
        "continuation finite for every state"
    ),
    NO_ACTION: "no action is allowed in a state of stage {stage}: let allowed leave one in each",
    TOO_DEEP: (
        "audits at stage {stage} nested deeper than their stack, and dropping one would bias the "
        "result: fit the guide on this problem, or on more paths"
    ),
}


def code(kind: Any, stage: Any) -> Any:
    return stage * len(_MESSAGES) + kind


def note(fault: Any, kind: Any, stage: Any, where: Any) -> jax.Array:
    """Record a fault in the lanes that have it. The earliest stage wins, as the likeliest cause."""
    return jnp.minimum(fault, jnp.where(where, jnp.asarray(code(kind, stage), jnp.int32), NONE))


def note_reward(fault: Any, stage: Any, live: Any, reward: jax.Array) -> jax.Array:
    """For a reward from `Batch`, or the best of its offers."""
    kind = jnp.where(jnp.isnan(reward), NOT_FINITE, NO_ACTION)
    return note(fault, kind, stage, live & ~jnp.isfinite(reward))


def raise_if_any(fault: Any) -> None:
    """Raise the error that a fault code, or the smallest of an array of them, stands for."""
    first = int(np.min(fault))
    if first != NONE:
        stage, kind = divmod(first, len(_MESSAGES))
        error = OverflowError if kind in (TOO_LARGE, TOO_DEEP) else ValueError
        raise error(_MESSAGES[kind].format(stage=stage))
