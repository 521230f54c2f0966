"""How heavy the tails of MUSE's draws are. docs/theory.md derives this and checks it."""

import numpy as np


def tail_index(r: np.ndarray) -> float:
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
    low, high = 0.5, 1.0
    for _ in range(40):
        r = (low + high) / 2
        low, high = (r, high) if tail_index(np.full(max(decisions, 1), r)) > index else (low, r)
    return low
