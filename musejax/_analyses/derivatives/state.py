"""Move the spots of a first state that need not be the spots themselves, such as their logs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from musejax._base.checks import Array
from musejax._base.pytree import State

_TURNS = 32


class MovableState:
    """Its real numbers move by the least that gives the wanted spots. Others stay."""

    def __init__(self, init: State, spots: Callable[[State], Array]) -> None:
        structure: Any
        leaves, structure = jax.tree.flatten(init)
        flat, unravel = ravel_pytree({i: x for i, x in enumerate(leaves) if x.dtype.kind == "f"})

        def state(flat: Any) -> State:
            moved = unravel(flat)
            return structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])

        self._state, self._spots, self._flat = state, spots, np.asarray(flat)
        self._slopes = np.asarray(jax.jacfwd(lambda flat: spots(state(flat)))(flat), float)

    @property
    def moves_each_spot(self) -> bool:
        slopes = self._slopes
        return bool(slopes.size) and np.linalg.matrix_rank(slopes, rtol=1e-5) == len(slopes)

    def with_spots(self, wanted: np.ndarray) -> State:
        flat, inverse = self._flat, np.linalg.pinv(self._slopes)
        for _ in range(_TURNS):
            missing = wanted - np.asarray(self._spots(self._state(flat)))
            if (np.abs(missing) <= 8 * np.spacing(np.abs(wanted).astype(flat.dtype))).all():
                return jax.device_get(self._state(flat))
            flat = (flat + inverse @ missing).astype(flat.dtype)
        raise ValueError("the model has no state with such spots")
