"""A run of any length as a bounded number of consecutive batches."""

import dataclasses
from typing import NamedTuple

import numpy as np

MOST = 1024


class Trace(NamedTuple):
    """The running estimate of the value of waiting: `value[i]` is the mean of `n[i]` draws."""

    n: np.ndarray
    value: np.ndarray
    stderr: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Batches:
    """Each batch's number of draws, their sum, and their sum of squared deviations, as floats."""

    sizes: np.ndarray
    sums: np.ndarray
    m2: np.ndarray

    @classmethod
    def empty(cls) -> "Batches":
        return cls(np.zeros(0), np.zeros(0), np.zeros(0))

    def merged(self, later: "Batches") -> "Batches":
        """Both in sequence, with neighbours joined so that at most `MOST` remain."""
        both = Batches(*map(np.concatenate, zip(self._arrays, later._arrays, strict=True)))
        return both.within(int(both.sizes.sum()))

    def within(self, n: int) -> "Batches":
        """With neighbours joined as they would be in a run of n draws."""
        sizes, sums, m2 = self._arrays
        group = (np.cumsum(sizes) - sizes).astype(np.int64) // _width(n)
        begins = np.ones(sizes.size, bool)
        begins[1:] = group[1:] != group[:-1]
        starts = np.flatnonzero(begins)
        new_sizes, new_sums = np.add.reduceat(sizes, starts), np.add.reduceat(sums, starts)
        centre = (new_sums / new_sizes)[np.cumsum(begins) - 1]
        m2 = m2 + sizes * (sums / sizes - centre) ** 2
        return Batches(new_sizes, new_sums, np.add.reduceat(m2, starts))

    def trace(self) -> Trace:
        n = np.cumsum(self.sizes).astype(np.int64)
        mean = np.cumsum(self.sums) / n
        step = self.sums / self.sizes - np.roll(mean, 1)
        m2 = np.cumsum(self.m2 + step**2 * self.sizes * (1 - self.sizes / n))
        return Trace(n, mean, np.where(n > 1, np.sqrt(m2 / np.maximum(n - 1, 1) / n), np.inf))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.sizes, self.sums, self.m2

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Batches) and all(map(np.array_equal, self._arrays, other._arrays))


def _width(n: int) -> int:
    """The least power of two that cuts n draws into at most `MOST` batches."""
    return 1 << (max(n - 1, 0) // MOST).bit_length()
