"""What a device sends of a block's draws: a few sums for each chunk, and the extremes.

The chunks are short, centred and scaled, so float32 serves them. The host joins them in float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from musejax._base.checks import Array
from musejax._base.rows import largest
from musejax._engine.fusion import materialise, pair
from musejax._result.moments import Batches, Moments

EXTREMES = 10  # How many of the smallest draws, and of the largest, are kept.
_CHUNKS = 512  # of all rows together

_Chunked = Float[jax.Array, "rows chunks width"]
_Live = Bool[jax.Array, "chunks width"]


def in_chunks(
    rows: Float[jax.Array, "rows n"], count: int | Array, chunks: int
) -> tuple[_Chunked, _Live]:
    """The first `count` entries of each row in chunks, and which places there hold one.

    Each chunk takes the least power of two that will do.
    """
    width = 1 << (-(-rows.shape[1] // chunks) - 1).bit_length()
    taken = 1 << (32 - lax.clz(jnp.asarray((count - 1) // chunks, jnp.int32)))
    chunk, place = (lax.broadcasted_iota(jnp.int32, (chunks, width), axis) for axis in (0, 1))
    live = (place < taken) & (chunk * taken + place < count)
    # What is not live repeats a draw, so it is as finite as they are.
    draw = jnp.minimum(chunk * taken + place * live, count - 1)
    return materialise(lambda: (rows.at[:, draw].get(mode="promise_in_bounds"), live), count)


class Summary(NamedTuple):
    """Of several rows of draws. Its arrays are JAX's until `on_host`."""

    sizes: np.ndarray  # (chunks,)
    # (rows, chunks): the first draw, the mean's distance from it, and the unit of `powers`.
    first: np.ndarray
    shift: np.ndarray
    unit: np.ndarray
    powers: np.ndarray  # the sums of the deviations' second, third and fourth powers
    # (2, rows, EXTREMES): the highest, and the lowest negated. They are infinite past the last.
    ends: np.ndarray

    @classmethod
    def of(cls, draws: _Chunked, live: _Live, ranked: int | None = None) -> "Summary":
        """From `in_chunks`. Extremes are those of the first `ranked` rows."""
        sizes = live.sum(axis=1, dtype=draws.dtype)
        first = draws[..., 0]
        # Centring on a draw first leaves equal draws with a variance of exactly zero.
        apart = draws - first[..., None]
        signed = pair(draws, -draws)
        ends = signed.max(axis=3)
        unit = jnp.maximum(largest(ends - pair(first, -first)), jnp.finfo(draws.dtype).tiny)
        shift = apart.sum(axis=2) / jnp.maximum(sizes, 1)
        d = jnp.where(live, (apart - shift[..., None]) / unit[..., None], 0)
        powers = (d * d * jnp.stack([jnp.ones_like(d), d, d * d])).sum(axis=3)
        # The highest draws lie in the chunks with the highest maxima.
        ends = jnp.where(sizes > 0, ends[:, :ranked], -jnp.inf)
        _, chunks = lax.top_k(ends, min(EXTREMES, len(sizes)))
        some = jnp.take_along_axis(signed[:, :ranked], chunks[..., None], 2)
        some = jnp.where(live[chunks], some, -jnp.inf).reshape(*chunks.shape[:2], -1)
        extremes, _ = lax.top_k(some, min(EXTREMES, some.shape[2]))
        return cls._make([sizes, first, shift, unit, powers, extremes])

    def on_host(self) -> "Summary":
        """In float64, without the empty chunks."""
        wide = jax.tree.map(lambda x: np.asarray(x, np.float64), self)
        used = np.count_nonzero(wide.sizes)
        return Summary._make([*(x[..., :used] for x in wide[:-1]), wide.ends])

    def moments(self) -> Moments:
        """With an array (rows,) in place of each sum."""
        m2, m3, m4 = self._sums()
        n = self.sizes.sum()
        apart = self.first - self.first[:, :1] + self.shift
        shift = (self.sizes * apart).sum(axis=1) / n
        d = apart - shift[:, None]
        between = self.sizes * d * d
        m4 = m4 + d * (4 * m3 + d * (6 * m2 + between))
        sums = m2 + between, m3 + d * (3 * m2 + between), m4
        return Moments._make([int(n), self.first[:, 0] + shift, *(x.sum(axis=1) for x in sums)])

    def batches(self) -> Batches:
        """Of the first row."""
        means = self.first[0] + self.shift[0]
        return Batches(self.sizes, self.sizes * means, self.powers[0][0] * self.unit[0] ** 2)

    def extremes(self) -> np.ndarray:
        """Each row's smallest and largest few, ascending, and no draw twice."""
        n = int(self.sizes.sum())
        lowest = -self.ends[1, :, :n]
        highest = self.ends[0, :, : max(n - EXTREMES, 0)]
        return np.hstack([lowest, highest[:, ::-1]])

    def _sums(self) -> tuple[np.ndarray, ...]:
        square = self.unit * self.unit
        m2, m3, m4 = self.powers
        return m2 * square, m3 * square * self.unit, m4 * square * square


def extremes_of(values: np.ndarray) -> np.ndarray:
    """The smallest and the largest few along the last axis, ascending."""
    values = np.sort(values)
    if values.shape[-1] <= 2 * EXTREMES:
        return values
    return np.concatenate([values[..., :EXTREMES], values[..., -EXTREMES:]], axis=-1)


class Rows(NamedTuple):
    """Each array has one entry for each row."""

    n: int
    sums: tuple[np.ndarray, ...]  # the fields of `Moments` after n
    extremes: tuple[np.ndarray, ...]  # ascending

    @classmethod
    def of(cls, summary: Summary) -> "Rows":
        summary = jax.device_get(summary).on_host()
        return cls._of(summary.moments(), summary.extremes())

    @classmethod
    def _of(cls, moments: Moments, extremes: np.ndarray) -> "Rows":
        return cls(moments.n, tuple(map(np.asarray, moments[1:])), tuple(extremes.T))

    def resized(self, rows: int) -> "Rows":
        """The first so many. Any that are added have draws of zero."""
        sums, extremes = (
            tuple(np.pad(x, (0, rows))[:rows] for x in part) for part in (self.sums, self.extremes)
        )
        return Rows(self.n, sums, extremes)

    def merged(self, later: "Rows") -> "Rows":
        """A run that has migrated may go on with more rows."""
        if len(self.sums[0]) < len(later.sums[0]):
            return self.resized(len(later.sums[0])).merged(later)
        moments = Moments.merged(*(Moments._make([x.n, *x.sums]) for x in (self, later)))
        return self._of(moments, extremes_of(np.transpose(self.extremes + later.extremes)))


def summarised(draws: Float[jax.Array, "rows n"], count: Array) -> Summary:
    """Of the first `count` draws of each row."""
    chunks = 1 << max((_CHUNKS // len(draws)).bit_length() - 1, 0)
    return Summary.of(*in_chunks(draws, count, chunks))
