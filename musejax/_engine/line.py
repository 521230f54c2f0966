"""A tile of parents lays its children on one line, which is then read a tile at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

# A line holds under three times this many children, so that positions fit int32. A larger
# family is laid out in several lines, one after the other.
_PIECE = 2**29


class Children(NamedTuple):
    """One tile of children, in order. The live lanes come first."""

    parent: jax.Array  # (lanes,) a valid parent for every lane, live or not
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
        return (position % groups).astype(jnp.int32) * parents + self.parent


class Line(NamedTuple):
    """The children that a tile of parents has yet to visit.

    The parents that have children must be adjacent lanes.
    """

    later: jax.Array  # (parents,) children left for later lines; floats hold 2^N exactly
    starts: jax.Array  # (parents,) position of each parent's first child
    length: jax.Array  # ()
    position: jax.Array  # () of the next child
    more: jax.Array  # () whether `later` holds any

    @classmethod
    def of(cls, counts: jax.Array, piece: int = _PIECE) -> "Line":
        """Lay out `counts` children: the first line of them, if they are very many."""
        taken = jnp.minimum(counts, piece).astype(jnp.int32)
        ends = jnp.cumsum(taken, dtype=jnp.int32)
        lanes = lax.iota(jnp.int32, counts.size)
        # Sums past `last` may have wrapped. They are not used.
        last = jnp.where((counts > piece) | (ends >= 2 * piece), lanes, counts.size - 1).min()
        length = ends[last]
        later = counts - jnp.where(lanes <= last, taken, 0)
        starts = jnp.where(lanes <= last, ends - taken, length)
        return cls(later, starts, length, jnp.int32(0), later.max() > 0)

    @property
    def ended(self) -> jax.Array:
        """Whether this line is read to its end. `renew` then lays out the next one."""
        return self.position >= self.length

    @property
    def finished(self) -> jax.Array:
        return self.ended & ~self.more

    def renew(self) -> "Line":
        return lax.cond(self.ended & self.more, lambda: Line.of(self.later), lambda: self)

    def read(self, lanes: int) -> tuple["Line", Children]:
        """The next `lanes` children, and the line after them.

        A bit marks each lane where a new family begins, so a lane's parent is a count of bits.
        """
        offset = self.starts - self.position
        begins = (offset > 0) & (offset < lanes) & (self.starts < self.length)
        words = -(-lanes // 32)
        bit = jnp.where(begins, jnp.uint32(1) << (offset & 31).astype(jnp.uint32), jnp.uint32(0))
        word = jnp.where(begins, offset >> 5, words)
        marks = jnp.zeros(words, jnp.uint32).at[word].add(bit, mode="drop")
        per_word = lax.population_count(marks).astype(jnp.int32)
        before = jnp.cumsum(per_word, dtype=jnp.int32) - per_word
        up_to = jnp.uint32(0xFFFFFFFF) >> (31 - lax.iota(jnp.uint32, 32))
        within = lax.population_count(marks[:, None] & up_to).astype(jnp.int32)
        first = jnp.sum(offset <= 0, dtype=jnp.int32) - 1
        parent = (first + before[:, None] + within).reshape(-1)[:lanes]
        count = jnp.minimum(self.length - self.position, lanes)
        return self._replace(position=self.position + count), Children(parent, self.position, count)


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
