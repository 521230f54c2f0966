"""What `bermudan` asks of a model."""

from typing import Any

import jax

from musejax._checks import Array
from musejax._problem import Normal
from musejax._pytree import Frozen, PyTree


class Process(Frozen):
    """A model on fixed dates, with whatever its steps need worked out in advance."""

    init: PyTree
    discounts: Array  # (T + 1,), for stages 0..T

    @property
    def noise(self) -> Normal | None:
        raise NotImplementedError

    def step(self, k: Any, x: PyTree, z: jax.Array) -> PyTree:
        raise NotImplementedError

    def spots(self, k: Any, x: PyTree) -> Any:
        """What the payoff sees of the state, of shape (d,)."""
        return x


class BaseModel(Frozen):
    """A law for the spots and a discount curve, not yet tied to dates."""

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated."""
        return None

    def _process(self, times: Array) -> Process:
        raise NotImplementedError
