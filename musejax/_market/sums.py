"""Sums over ranges of a table's rows, in memory that grows with the rows plus the ranges."""

from musejax._base.arrays import namespace
from musejax._base.checks import Array


def range_sums(rows: Array, low: Array, high: Array) -> Array:
    """`rows[low:high].sum(0)` for each pair of indices. The rows have shape (n, d).

    A range is made of sums of 1, 2, 4, ... rows that lie inside it. A difference of running sums
    would lose a short range's digits in float32, and could make a variance negative.
    """
    xp = namespace(rows, low, high)
    rows = xp.asarray(rows)
    total: Array = xp.zeros((*low.shape, rows.shape[1]))
    while len(rows):
        # An end that has no partner inside the range is added now. The rest are added in pairs.
        for end, index in (low, low), (high, high - 1):
            alone = (low < high) & (end % 2 == 1)
            total = total + xp.where(alone[..., None], xp.take(rows, index, 0, mode="clip"), 0.0)
        rows, low, high = rows[:-1:2] + rows[1::2], (low + 1) // 2, high // 2
    return total
