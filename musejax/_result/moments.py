"""Central moments in float64 that merge without cancellation."""

import math
from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A mean and its standard error."""

    value: float
    stderr: float


class Moments(NamedTuple):
    """A count, a mean, and the sums of the deviations' second, third and fourth powers."""

    n: int = 0
    mean: float = 0.0
    m2: float = 0.0
    m3: float = 0.0
    m4: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        if values.size == 0:
            return cls()
        # Centring on a draw first leaves equal draws with a variance of exactly zero.
        d = np.subtract(values, values[0], dtype=np.float64)
        shift = d.mean()
        d -= shift
        d2 = d * d
        # Not `dot`: the rounding of BLAS depends on its number of threads.
        sums = d2.sum(), np.einsum("i,i", d2, d), np.einsum("i,i", d2, d2)
        return cls(values.size, float(values[0]) + float(shift), *map(float, sums))

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both samples together, by Pébay's pairwise formulas."""
        a, b = self, other
        if not a.n or not b.n:
            return a if a.n else b
        n, d = a.n + b.n, b.mean - a.mean
        p, q = a.n / n, b.n / n
        between = n * p * q * d * d
        m3 = a.m3 + b.m3 + between * d * (p - q) + 3 * d * (p * b.m2 - q * a.m2)
        m4 = a.m4 + b.m4 + between * d * d * (p * p - p * q + q * q)
        m4 += 6 * d * d * (p * p * b.m2 + q * q * a.m2) + 4 * d * (p * b.m3 - q * a.m3)
        return Moments(n, a.mean + q * d, a.m2 + b.m2 + between, m3, m4)

    @property
    def stderr(self) -> float:
        """Infinite until there are two draws to compare."""
        return math.sqrt(self.m2 / (self.n - 1) / self.n) if self.n > 1 else math.inf

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.mean, self.stderr)
