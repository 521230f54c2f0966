"""Statistics of draws that merge: moments, consecutive batches, and intervals from both."""

import dataclasses
import math
import numbers
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from musejax._base.checks import brief

MOST = 1024

_RESAMPLED = {"bootstrap": "percentile", "bca": "BCa"}


class Estimate(NamedTuple):
    """A mean and its standard error, as a pair that unpacks: `value, stderr = result.rule`.

    Attributes:
        value: the mean.
        stderr: its standard error, which is infinite until there are two draws.
    """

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
        a = self
        b = other
        if not a.n or not b.n:
            return a if a.n else b
        n = a.n + b.n
        d = b.mean - a.mean
        p = a.n / n
        q = b.n / n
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
        new_sizes = np.add.reduceat(sizes, starts)
        new_sums = np.add.reduceat(sums, starts)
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


def normal_quantile(level: Any) -> float:
    """The standard errors on each side of an interval with this coverage."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level is {brief(level)}: pass a number between 0 and 1, such as 0.95")
    return -NormalDist().inv_cdf((1 - float(level)) / 2)


def interval(
    estimate: Estimate, batches: Batches, level: Any, method: Any, resamples: int
) -> tuple[float, float]:
    quantile = normal_quantile(level)
    if not isinstance(method, str) or method.lower() not in ("clt", *_RESAMPLED):
        raise ValueError(f"method is {brief(method)}: pass 'clt', 'bootstrap' or 'bca'")
    mean, stderr = estimate
    if method.lower() == "clt" or stderr in (0, math.inf):
        return mean - quantile * stderr, mean + quantile * stderr

    # Imported here because it takes most of a second, which every other run would pay.
    from scipy.stats import bootstrap

    # Centred sums give a short last batch the small weight that it has in the mean.
    sizes = batches.sizes
    sums = batches.sums
    shares = (sums - sizes * mean) / sizes.mean()
    if np.ptp(shares) == 0:
        return mean, mean
    low, high = bootstrap(
        (shares,),
        np.mean,
        n_resamples=resamples,
        batch=500,
        confidence_level=float(level),
        method=_RESAMPLED[method.lower()],
        rng=np.random.default_rng(0),
    ).confidence_interval
    return mean + float(low), mean + float(high)
