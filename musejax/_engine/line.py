"""A tile of parents lays its children on one line, which is then read a tile at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32

from musejax._engine.fusion import materialise, pair
from musejax._engine.shapes import Flags, Floats, Index
from musejax._engine.sums import prefix_sum, scatter_sum

# Positions outgrow int32, and int64 needs x64, so a position is a pair: high * _LOW + low.
_BITS = 11
_LOW = 2**_BITS
LARGEST_TILE = 2**20  # The low parts of one tile's families add up within int32.
LARGEST_LEVEL = 40
LARGEST_FAMILY = 2.0**LARGEST_LEVEL  # A larger one is reported as a fault: it would not finish.

_START = np.zeros(2, np.int32)
_NOBODY = np.full(1, -1, np.int32)


class Children(NamedTuple):
    """One tile of children, in order. The live lanes come first."""

    slot: UInt32[Array, "lanes"]  # the parent's lane times `groups`, plus the child's group
    count: Index  # type: ignore[assignment]  # of live lanes; hides tuple.count

    @property
    def live(self) -> Flags:
        return lax.iota(jnp.int32, self.slot.size) < self.count


class Line(NamedTuple):
    """The children that a tile of parents has yet to visit. Parents with none come last."""

    starts: Int[Array, "2 parents"]  # the position of each parent's first child
    cursor: Int[Array, "5"]  # the next position, the end position, and the last parent read

    @classmethod
    def of(cls, sizes: Floats) -> "Line":
        """Lay out families of these sizes, which are whole numbers held in floats."""
        high = jnp.floor(sizes / _LOW)
        parts = pair(high, sizes - high * _LOW).astype(jnp.int32)
        ends = prefix_sum(parts)
        return cls(ends - parts, jnp.concatenate([_START, ends[:, -1], _NOBODY]))

    @classmethod
    def singles(cls, count: Index, parents: int) -> "Line":
        """One child for each of the first `count` parents."""
        lanes = lax.iota(jnp.int32, parents)
        end = jnp.stack([0 * count, count])
        return cls(jnp.stack([0 * lanes, lanes]), jnp.concatenate([_START, end, _NOBODY]))

    @classmethod
    def one_family(cls, count: Index, parents: int) -> "Line":
        """`count` children, all of the first parent."""
        end = jnp.stack([0 * count, count])
        starts = end[:, None] * (lax.iota(jnp.int32, parents) > 0)
        return cls(starts, jnp.concatenate([_START, end, _NOBODY]))

    def _ahead(self, high: Array, low: Array) -> Array:
        """How far a position is past the next child. Exact when near; far stays far."""
        blocks = high + (low >> _BITS) - self.cursor[..., 0]
        return jnp.clip(blocks, -(2**16), 2**16) * _LOW + (low & (_LOW - 1)) - self.cursor[..., 1]

    @property
    def left(self) -> Index:
        """The number of children left, or some large number if that is large."""
        return self._ahead(self.cursor[..., 2], self.cursor[..., 3])

    def read(self, lanes: int, groups: int) -> tuple["Line", Children]:
        """The next `lanes` children, and the line after them.

        A bit marks each lane where a new family begins, so a lane's parent is a count of bits.
        Siblings are dealt out to the groups in turn: two groups hold the odd and the even ones.
        """
        high, low, end_high, end_low, last_parent = self.cursor
        count = jnp.minimum(self.left, lanes)
        offset = self._ahead(*self.starts).astype(jnp.uint32)  # A negative one wraps to huge.
        words = -(-lanes // 32)
        bit = (offset < count.astype(jnp.uint32)).astype(jnp.uint32) << (offset & 31)
        # A GPU adds atomically, so the parents with no mark add their zeros to many words.
        word = jnp.where(bit > 0, offset >> 5, lax.iota(jnp.uint32, offset.size) % words)
        marks = scatter_sum(word, bit, words)
        per_word = lax.population_count(marks).astype(jnp.int32)
        through = last_parent + prefix_sum(per_word[None])[0]

        def slots() -> Array:
            lane = lax.iota(jnp.uint32, words * 32).reshape(words, 32)
            later = lax.population_count(marks[:, None] >> (lane & 31) >> 1)
            parent = jnp.maximum(through[:, None] - later.astype(jnp.int32), 0)
            turn = (high % groups * (_LOW % groups) + low).astype(jnp.uint32)
            return parent.astype(jnp.uint32) * groups + (turn + lane) % groups

        position = high + ((low + count) >> _BITS), (low + count) & (_LOW - 1)
        cursor = jnp.stack([*position, end_high, end_low, through[-1]])
        children = Children(materialise(slots, low).reshape(-1)[:lanes], count)
        return self._replace(cursor=cursor), children
