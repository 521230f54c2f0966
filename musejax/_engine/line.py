"""A tile of parents lays its children on one line, which is then read a tile at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._engine.fusion import materialise

# A line holds under twice this many children, so that positions fit int32. A larger
# family is laid out in several lines, one after the other.
_PIECE = 2**29


class Children(NamedTuple):
    """One tile of children, in order. The live lanes come first."""

    parent: jax.Array  # (lanes,) uint32: a valid parent for every lane, live or not
    position: jax.Array  # () of lane 0 on the line; siblings have consecutive positions
    count: jax.Array  # () live lanes

    @property
    def live(self) -> jax.Array:
        return lax.iota(jnp.int32, self.parent.size) < self.count

    def slots(self, groups: int, parents: int) -> jax.Array:
        """Where each child's value goes in an array `(groups, parents)`, flattened.

        Siblings are dealt out to the groups in turn: two groups hold the odd and the even ones.
        """
        position = (self.position + lax.iota(jnp.int32, self.parent.size)).astype(jnp.uint32)
        return (position % groups) * parents + self.parent


class Line(NamedTuple):
    """The children that a tile of parents has yet to visit.

    The parents that have children must be adjacent lanes.
    """

    later: jax.Array  # (parents,) children left for later lines; floats hold 2^N exactly
    starts: jax.Array  # (parents,) position of each parent's first child, or -1 if it has none
    length: jax.Array  # ()
    position: jax.Array  # () of the next child
    parent: jax.Array  # () of the last child read
    resume: jax.Array  # () the first parent of the next line, or -1 if there is no next line

    @classmethod
    def of(cls, counts: jax.Array, first: Any = 0) -> "Line":
        """Lay out `counts` children, the first of them from parent `first`."""
        taken = jnp.minimum(counts, _PIECE).astype(jnp.int32)
        ends = jnp.cumsum(taken, dtype=jnp.int32)
        lanes = lax.iota(jnp.int32, counts.size)
        # The line is cut after the parent that fills it. Sums past it may wrap, and are not used.
        cut = jnp.where(ends >= _PIECE, lanes, counts.size).min()
        taken = jnp.where(lanes <= cut, taken, 0)
        later = counts - taken
        last = jnp.minimum(cut, counts.size - 1)
        resume = jnp.where(cut == counts.size, -1, cut + (later[last] == 0))
        starts = jnp.where(taken > 0, ends - taken, -1)
        return cls(later, starts, ends[last], jnp.int32(0), jnp.int32(first - 1), resume)

    @classmethod
    def singles(cls, count: jax.Array, parents: int) -> "Line":
        """One child for each of the first `count` parents."""
        lanes, none = lax.iota(jnp.int32, parents), jnp.int32(-1)
        starts = jnp.where(lanes < count, lanes, -1)
        return cls(jnp.zeros(parents), starts, count, jnp.int32(0), none, none)

    @property
    def finished(self) -> jax.Array:
        return (self.position >= self.length) & (self.resume < 0)

    def renew(self) -> "Line":
        """This line, or the next one if this one is read to its end."""
        ended = (self.position >= self.length) & (self.resume >= 0)
        return lax.cond(ended, lambda: Line.of(self.later, self.resume), lambda: self)

    def read(self, lanes: int) -> tuple["Line", Children]:
        """The next `lanes` children, and the line after them.

        A bit marks each lane where a new family begins, so a lane's parent is a count of bits.
        """
        offset = (self.starts - self.position).astype(jnp.uint32)  # Negative wraps to huge.
        words = -(-lanes // 32)
        bit = (offset < lanes).astype(jnp.uint32) << (offset & 31)
        marks = scatter_sum((offset >> 5) % words, bit, words)
        per_word = lax.population_count(marks).astype(jnp.int32)
        before = self.parent + jnp.cumsum(per_word, dtype=jnp.int32) - per_word

        def parents() -> jax.Array:
            up_to = jnp.uint32(0xFFFFFFFF) >> (31 - lax.iota(jnp.uint32, 32))
            within = lax.population_count(marks[:, None] & up_to).astype(jnp.int32)
            return jnp.maximum(before[:, None] + within, 0).astype(jnp.uint32)

        parent = materialise(parents, self.position).reshape(-1)[:lanes]
        count = jnp.minimum(self.length - self.position, lanes)
        after = self._replace(position=self.position + count, parent=parent[-1].astype(jnp.int32))
        return after, Children(parent, self.position, count)


class Sums(NamedTuple):
    """Running sums with Kahan's compensation: one parent may add up millions of tiles."""

    total: jax.Array
    lost: jax.Array

    @classmethod
    def zeros(cls, *shape: int) -> "Sums":
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, slots: jax.Array, values: jax.Array) -> "Sums":
        """Add `values` (channels, lanes) at `slots` of the sums (channels, slots)."""
        term = jnp.stack([scatter_sum(slots, row, self.total.shape[1]) for row in values])
        term -= self.lost
        total = self.total + term
        return Sums(total, (total - self.total) - term)


def scatter_sum(slots: jax.Array, values: jax.Array, size: int) -> jax.Array:
    return jnp.zeros(size, values.dtype).at[slots].add(values, mode="promise_in_bounds")
