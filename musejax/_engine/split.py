"""Huge families, put off by one walk so that other walks can share out their children.

A walk that meets one keeps its first few children, and records the parent. Other walks start from
that record, each with some of the remaining children, and return their sums. The first walk then
runs again with those sums. It meets the same nodes, as no random number depends on a value.

The driver puts off a family that would take two blocks' work. About one block in a hundred has one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt

from musejax._base.checks import Array
from musejax._base.pytree import PyTree
from musejax._engine.shapes import Floats, Index
from musejax._problem.problem import Problem, state_size

T = TypeVar("T")

SLOTS = 4  # families that one walk may put off; it grows any more itself
_NUMBERS = 16  # of its record beside the state, at most


class Parent(NamedTuple):
    """The record of one family."""

    size: Any  # of the children that were put off. It is 0 in the record of no family.
    stage: Index
    state: PyTree
    numbers: PyTree  # whatever else their sums depend on


class PutOff(NamedTuple):
    found: Index
    parents: UInt[jax.Array, "slots words"]


class Split(NamedTuple):
    """What a walk is told."""

    most: Float[Array, "stages"]  # the children of one node that are not worth sharing out
    parent: UInt[Array, "words"]  # whose children to grow in place of draws, or zeros
    sums: Float[Array, "slots numbers"]  # those of the families that it puts off, or zeros

    @classmethod
    def blank(cls, problem: Problem, most: Any) -> "Split":
        words = np.zeros(state_size(problem) + problem._node.options + _NUMBERS, _word())
        return cls(
            np.asarray(most, float),
            words,
            np.zeros((SLOTS, 2 * (problem._node.options + 1))),
        )

    def root(self, otherwise: Parent) -> Parent:
        """The parent to start from."""
        given = _unpacked(jnp.asarray(self.parent), otherwise)
        return jax.tree.map(lambda a, b: jnp.where(given.size > 0, a, b), given, otherwise)

    def none_put_off(self) -> PutOff:
        return PutOff(jnp.int32(0), jnp.zeros((SLOTS, len(self.parent)), _word()))

    def put_off(
        self,
        so_far: PutOff,
        parents: Parent,
        sums: T,
        add: Callable[[T, jax.Array, jax.Array], T],
        kept: int,
    ) -> tuple[PutOff, Floats, T]:
        """Cut a tile's huge families to `kept` children. Also gives the sizes, and the `sums`.

        `add(sums, lane, known)` takes in a family's flat sums.
        """
        most = jnp.maximum(jnp.asarray(self.most).at[parents.stage].get(mode="clip"), kept)

        def one(carry: PyTree) -> PyTree:
            (found, records), size, sums = carry
            lane = jnp.argmax(size > most).astype(jnp.int32)
            parent = jax.tree.map(lambda x: x[..., lane] if jnp.ndim(x) else x, parents)
            record = _packed(parent._replace(size=parent.size - kept))
            records = lax.dynamic_update_slice(records, record[None], (found, 0 * found))
            sums = add(sums, lane, jnp.asarray(self.sums)[found])
            return PutOff(found + 1, records), size.at[lane].set(kept), sums

        def any_left(carry: PyTree) -> jax.Array:
            return ((carry[1] - most).max() > 0) & (carry[0].found < SLOTS)

        return lax.while_loop(any_left, one, (so_far, parents.size, sums))


def size_and_stage(record: np.ndarray) -> tuple[int, int]:
    return int(record[:1].view(f"f{record.itemsize}")[0]), int(record[1])


def _word() -> np.dtype:
    return np.dtype(f"u{jnp.result_type(float).itemsize}")


def _wide(x: jax.Array) -> Any:
    return jnp.result_type(float if jnp.issubdtype(x.dtype, jnp.floating) else int)


def _packed(tree: PyTree) -> jax.Array:
    leaves = [x.astype(_wide(x)).ravel() for x in jax.tree.leaves(tree)]
    return jnp.concatenate([lax.bitcast_convert_type(x, _word()) for x in leaves])


def _unpacked(words: jax.Array, like: T) -> T:
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, like))
    parts = jnp.split(words, np.cumsum([x.size for x in leaves]))
    arrays = (
        lax.bitcast_convert_type(part, _wide(x)).reshape(x.shape).astype(x.dtype)
        for part, x in zip(parts, leaves, strict=False)
    )
    return jax.tree.unflatten(structure, arrays)
