"""Running statistics of many figures at once, such as an option's Greeks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._result.moments import Moments
from musejax._result.summary import Summary, extremes_of

_CHUNKS = 512  # of all rows together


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

    def merged(self, later: "Rows") -> "Rows":
        moments = Moments.merged(*(Moments._make([x.n, *x.sums]) for x in (self, later)))
        return self._of(moments, extremes_of(np.transpose(self.extremes + later.extremes)))


def summarised(draws: jax.Array, count: Array) -> Summary:
    """Of the first `count` of draws (rows, n), where n is a power of two."""
    rows, n = draws.shape
    chunks = min(1 << max((_CHUNKS // rows).bit_length() - 1, 0), n)
    live = (jnp.arange(n) < count).reshape(chunks, -1)
    draws = draws.reshape(rows, chunks, -1)
    return Summary.of(jnp.where(live, draws, draws[..., :1]), live)
