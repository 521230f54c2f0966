"""How heavy the tails of MUSE's draws are, and the r that a finite variance needs.

docs/theory.md derives the condition.
"""

import math

import numpy as np
from jaxtyping import Float

from musejax._base import limits
from musejax._base.checks import floats, whole

PAPERS_R = 0.6
_INDEX = 2.1  # of the tails that `finite_variance_r` gives: a margin above 2
_WITHIN = 0.9  # the share that `nested_r` takes of the range that is proven

ByStage = Float[np.ndarray, "horizon-1"]


def tail_index(r: Float[np.ndarray, "decisions"]) -> float:
    """The order from which a draw's moments are infinite, given the r of each decision in turn.

    The variance is finite above 2. This assumes that rewards have a density at the boundary.
    """
    spare = np.inf  # the index, less one
    for theta in -np.log2(1 - np.asarray(r, np.float64))[::-1]:
        # The half means straddle the hinge by their noise, or because one child is huge.
        spare = min(1 / (theta - 0.5), spare / theta)
    return 1 + spare


def largest_r(decisions: int, index: float = 2.0) -> float:
    """The r at which so many decisions in a row have this tail index."""
    low = 0.5
    high = 1.0
    for _ in range(40):
        r = (low + high) / 2
        if tail_index(np.full(max(decisions, 1), r)) > index:
            low = r
        else:
            high = r
    return low


def finite_variance_r(horizon: int) -> ByStage:
    r"""An `r` for `MUSE(r=...)` that keeps the variance finite. `MUSE()` takes it by default.

    With $\theta_k = -\log_2(1 - r_k)$, the variance is finite if
    $(\theta_{T-1} - 1/2) \, \theta_{T-2} \cdots \theta_1 < 1$. That is derived for rewards with a
    density at the boundary, and not proven. The paper's 0.6 fails it from three stages on. This `r`
    meets it with a margin, at a tail index of 2.1. It is cheap at three stages and dear past four:
    see `expected_cost`, and use `Guided` there.

    Args:
        horizon: the last stage, $T$.

    Returns:
        One value for each of the stages 1 to `horizon - 1`. They are all equal, and at most 0.6.

    Examples:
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


def theorem_r(horizon: int, *, delta: float = 0.12) -> ByStage:
    r"""The `r` of the paper's Theorem 2 (Theorem 1 at two stages), for `MUSE(r=...)`.

    These are the values for which a finite variance is proven. They lie within 0.00013 of 1/2, and
    about ten times closer with each stage back, so a node has thousands of children: see
    `expected_cost`. In practice use `finite_variance_r`.

    Args:
        horizon: the last stage. One so long that `r` would round to 1/2 is refused.
        delta: the states have a finite moment of order $2 + \delta$. It must be below 1/4, where
            `r` reaches 1/2. The default gives about the cheapest schedule.

    Returns:
        One value for each of the stages 1 to `horizon - 1`.

    Examples:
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
