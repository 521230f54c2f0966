"""Running statistics of many quantities at once, one for each asset."""

from typing import Any, NamedTuple

import numpy as np

from musejax._result.moments import Moments
from musejax._result.tally import Tally, extremes_of


class Rows(NamedTuple):
    """As a `Tally`, with an array in place of each number."""

    moments: Any  # `Moments` of arrays (rows,)
    extremes: np.ndarray  # (rows, at most 2 * EXTREMES), ascending

    @classmethod
    def of(cls, draws: np.ndarray) -> "Rows":
        """From draws (rows, n)."""
        d = np.subtract(draws, draws[:, :1], dtype=np.float64)
        shift = d.mean(axis=1)
        d -= shift[:, None]
        d2 = d * d
        sums = d2.sum(axis=1), np.einsum("ij,ij->i", d2, d), np.einsum("ij,ij->i", d2, d2)
        return cls(Moments(draws.shape[1], draws[:, 0] + shift, *sums), extremes_of(draws))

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
