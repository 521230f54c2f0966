"""The r that a finite variance needs, in theory and in practice."""

import math

import numpy as np

from musejax._base import limits
from musejax._base.checks import floats, whole
from musejax._methods.tail_index import largest_r

PAPERS_R = 0.6
_INDEX = 2.1  # of the tails that `finite_variance_r` gives: a margin above 2
_WITHIN = 0.9  # the share that `nested_r` takes of the range that is proven


def finite_variance_r(horizon: int) -> np.ndarray:
    """`r_1..r_{horizon-1}` for `MUSE(r=...)` that keep the variance finite. They are all equal.

    `MUSE()` takes these. With the paper's 0.6 the variance is infinite from three stages on.
    The remedy is cheap at three stages and dear past four: see `expected_cost`, and use `Guided`
    there. The condition is derived for rewards with a density at the boundary, and not proven.

    Args:
        horizon: the last stage.

    Example:
        >>> mj.finite_variance_r(3).tolist()
        [0.575, 0.575]
    """
    horizon = whole("horizon", horizon, maximum=limits.DATES)
    digits = 10.0 ** (3 + int(math.log10(horizon)))
    r = math.floor(largest_r(horizon - 1, _INDEX) * digits) / digits
    return np.full(horizon - 1, min(r, PAPERS_R))


def nested_r(horizon: int) -> np.ndarray:
    """For `Nested`: within the condition for a kink, and Syed and Wang's for a smooth map."""
    depths = np.arange(1.0, min(horizon, 20))
    smooth = 1 - 2 ** -(1 + _WITHIN / (2**depths - 1))
    smooth = np.pad(smooth, (0, horizon - 1 - depths.size), "edge") if depths.size else smooth
    return np.minimum(finite_variance_r(horizon), smooth) if horizon > 1 else np.asarray(PAPERS_R)


def theorem_r(horizon: int, *, delta: float = 0.12) -> np.ndarray:
    """`r_1..r_{horizon-1}` of Theorem 2 (Theorem 1 at horizon 2), for `MUSE(r=...)`.

    These are the values for which finite variance is proven. They lie within 1.3e-4 of 1/2 and
    about ten times closer with each stage back, so a node has thousands of children: see
    `expected_cost`. In practice use `finite_variance_r`.

    Args:
        horizon: the last stage.
        delta: the states have a finite moment of order `2 + delta`. It must be below 1/4, where
            r reaches 1/2. The default gives about the cheapest schedule.

    Example:
        >>> mj.theorem_r(3).round(6).tolist()
        [0.500025, 0.500127]
    """
    horizon = whole("horizon", horizon, maximum=10**6)
    delta = float(floats("delta", delta, max_ndim=0))
    if not 0 < delta < 0.25:
        raise ValueError(f"delta is {delta:g}: pass a number between 0 and 1/4, such as 0.12")
    # Each stage keeps a tenth of the spare moment that the next one hands it.
    spare = delta * 10.0 ** (np.arange(1, horizon) + 1 - horizon)
    # The theorem's exponent minus one, simplified so that nothing cancels.
    beyond_one = spare * (1 - 4 * spare) / (4 * (2 + spare) * (20 + spare))
    r = 0.5 - np.expm1(-math.log(2) * beyond_one) / 2
    if np.any(r <= 0.5):
        raise ValueError(
            f"horizon {horizon} with delta {delta:g} puts r closer to 1/2 than float64 can hold: "
            "pass a shorter horizon, or use mj.finite_variance_r"
        )
    return r
