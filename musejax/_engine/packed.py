"""Many arrays as the rows of one. Moving them then takes one kernel, and not one for each."""

import math
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import Record, static

T = TypeVar("T")


class Packed(Generic[T], Record):
    """A pytree whose arrays all have the lanes as their last axis. It works in NumPy too."""

    words: Int[Array, "rows lanes"]  # They hold the bits of any floats
    structure: Any = static()
    types: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()  # of one lane of each array

    @classmethod
    def of(cls, tree: T) -> "Packed[T]":
        leaves, structure = jax.tree.flatten(tree)
        types = tuple((x.shape[:-1], jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
        xp = namespace(leaves)
        blocks = []
        for kind in _kinds():
            own = [x for x in leaves if _widened(x.dtype) == kind]
            rows = [x.astype(kind).reshape(-1, x.shape[-1]) for x in own]
            blocks += [xp.concatenate(rows).view(word())] if rows else []
        return cls(xp.concatenate(blocks), structure, types)

    def opened(self) -> T:
        leaves = {}
        first = 0
        for kind in _kinds():
            for i, (shape, dtype) in enumerate(self.types):
                if _widened(dtype) == kind:
                    rows = self.words[first : first + math.prod(shape)].view(kind)
                    leaves[i] = rows.astype(dtype).reshape(*shape, rows.shape[-1])
                    first += len(rows)
        return self.structure.unflatten(leaves[i] for i in sorted(leaves))


def word() -> np.dtype:
    return jnp.result_type(int)


def _kinds() -> tuple[np.dtype, np.dtype]:
    """In the order of their rows. XLA would give each change of kind a kernel of its own."""
    return jnp.result_type(float), word()


def _widened(dtype: np.dtype) -> np.dtype:
    return jnp.result_type(float) if jnp.issubdtype(dtype, jnp.floating) else word()
