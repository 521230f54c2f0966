"""What holds between a result's sums whatever the draws were, so that an edit of one shows."""

import math
from collections.abc import Iterator

import numpy as np

from musejax._result.moments import Moments
from musejax._result.summary import EXTREMES
from musejax._result.tally import Tally

# Rounding, as a share of the draws' size: of the host's float64, and of a device's float32.
_HOST, _DEVICE = 1e-9, 1e-3
_TINY = 1e-30  # Below this a device flushes differences to zero, and powers underflow.


def contradiction(tally: Tally) -> str | None:
    """The first thing that no draws could have given."""
    with np.errstate(all="ignore"):
        return next((fault for holds, fault in _claims(tally) if not holds), None)


def _claims(tally: Tally) -> Iterator[tuple[bool | np.bool_, str]]:
    """Each may rely on those before it."""
    n, whole, audits, extremes = tally.n, tally.moments, tally.audits, np.array(tally.extremes)
    sizes, sums, m2 = tally.batches.sizes, tally.batches.sums, tally.batches.m2
    parts = (audits.rule, audits.gap) if audits else ()
    yield len(tally.grids) in (0, 2), "tally.grids has the wrong length"
    yield sizes.size == sums.size == m2.size, "tally.batches has lists of different lengths"
    yield (sizes >= 1).all() and sizes.sum() == n, "tally.batches does not add up to n"
    yield extremes.size == min(n, 2 * EXTREMES), "tally.extremes has the wrong length"
    for moments in whole, *parts, *tally.grids:
        yield moments.n == n, "the tally's counts of draws differ"
        yield _are_possible(moments), "the tally has moments that no draws can have"
    if audits:
        yield 0 <= audits.corrections <= audits.made <= n, "tally.audits has impossible counts"
    if not n:
        return

    means, spread = sums / sizes, _spread(whole)
    slack = _HOST * _size(whole) + _TINY
    yield abs(sums.sum() / n - whole.mean) <= slack, "tally.batches does not add up to the mean"
    pooled = np.sqrt((m2 + sizes * (means - whole.mean) ** 2).sum() / n)
    agrees = (m2 >= 0).all() and abs(pooled - spread) <= slack
    yield agrees, "tally.batches does not add up to the variance"

    slack += _DEVICE * np.ptp(extremes)
    within = extremes.min() - slack <= means.min() and means.max() <= extremes.max() + slack
    yield within, "tally.batches has a mean beyond the extreme draws"
    held = np.sqrt(((extremes - whole.mean) ** 2).sum())
    yield held <= math.sqrt(whole.m2) + slack, "tally.extremes holds more than all the variance"
    if audits:
        # Each row was rounded on the scale of its own spread, and the gap as it was taken.
        slack = _DEVICE * (spread + _spread(audits.rule) + _size(audits.gap))
        slack += _HOST * _size(whole) + _TINY
        apart = whole.mean - audits.rule.mean - audits.gap.mean
        yield abs(apart) <= slack, "rule and gap do not add up to the mean"


def _are_possible(m: Moments) -> bool:
    """m2² / n <= m4 <= m2² and m3² <= m2 m4, compared as roots so that nothing overflows."""
    if min(m.m2, m.m4) < 0:
        return False
    second, third, fourth = m.m2 ** (1 / 2), abs(m.m3) ** (1 / 3), m.m4 ** (1 / 4)
    slack = _DEVICE * second + _TINY
    return (
        second / max(m.n, 1) ** (1 / 4) - slack <= fourth <= second + slack
        and third <= second ** (1 / 3) * fourth ** (2 / 3) + slack
    )


def _spread(m: Moments) -> float:
    return math.sqrt(m.m2 / m.n)


def _size(m: Moments) -> float:
    return abs(m.mean) + _spread(m)
