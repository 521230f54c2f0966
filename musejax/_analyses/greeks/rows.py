"""Running statistics of many quantities at once, one for each asset."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._result.moments import Moments
from musejax._result.summary import Summary, extremes_of
from musejax._result.tally import Tally

_CHUNKS = 512  # of all rows together


class Rows(NamedTuple):
    """As a `Tally`, with an array in place of each number."""

    moments: Any  # `Moments` of arrays (rows,)
    extremes: np.ndarray  # (rows, at most 2 * EXTREMES), ascending

    @classmethod
    def of(cls, summary: Summary) -> "Rows":
        summary = jax.device_get(summary).on_host()
        return cls(summary.moments(), summary.extremes())

    def merged(self, later: "Rows") -> "Rows":
        extremes = extremes_of(np.concatenate([self.extremes, later.extremes], axis=1))
        return Rows(self.moments.merged(later.moments), extremes)

    def tallies(self) -> list[Tally]:
        n, *sums = self.moments
        return [
            Tally.empty()._replace(moments=Moments(n, *row), extremes=tuple(extremes))
            for row, extremes in zip(
                np.transpose(sums).tolist(), self.extremes.tolist(), strict=True
            )
        ]


def summarised(draws: jax.Array, count: Any) -> Summary:
    """Of the first `count` of draws (rows, n), where n is a power of two."""
    rows, n = draws.shape
    chunks = min(1 << max((_CHUNKS // rows).bit_length() - 1, 0), n)
    live = (jnp.arange(n) < count).reshape(chunks, -1)
    draws = draws.reshape(rows, chunks, -1)
    return Summary.of(jnp.where(live, draws, draws[..., :1]), live)
