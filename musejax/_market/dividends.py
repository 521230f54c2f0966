"""Dividends paid on given dates."""

import numpy as np
from numpy.typing import ArrayLike

from musejax._base.arrays import checked, namespace, range_sums
from musejax._base.checks import Array
from musejax._base.pytree import is_traced, static
from musejax._market.dates import INSTANT, Dated, DatesLike


class Dividends(Dated):
    """Drops of the spots on ex-dividend dates: pass either `cash` or `proportional`.

    `GBM`, `Heston` and `LocalVol` take them. The spot follows its model between ex-dates: this is
    the spot model, not the escrowed one. A spot lower than a cash dividend pays what it has and
    stays at zero.

    **Exercise on an ex-date is ex-dividend.** To exercise before the drop, list the day before.
    QuantLib's finite differences allow that on the ex-date itself. A dividend dated today or
    earlier is taken to be out of the quoted spot.

    Dividends cut the interval between two exercise dates into pieces, but for proportional ones
    under `GBM`. Every step costs as much as the one with the most pieces, and a change in that
    number compiles again. Delta and gamma get noisier when the first piece is short.

    Args:
        dates: the ex-dates, in years or as calendar dates.
        cash: the amount: one number, one per date, or one row per date with one per asset.
        proportional: the fraction of the spot that is paid, in the same shapes.

    Examples:
        >>> model = GBM(100, 0.25, 0.05, discrete_dividends=Dividends([0.25, 0.75], cash=1.5))
    """

    _cash: bool = static()

    def __init__(
        self,
        dates: DatesLike,
        *,
        cash: ArrayLike | None = None,
        proportional: ArrayLike | None = None,
    ) -> None:
        if (cash is None) == (proportional is None):
            raise TypeError("Dividends takes one kind: pass either cash= or proportional=")
        self._set(_cash=cash is not None)
        name, amounts = ("cash", cash) if self._cash else ("proportional", proportional)
        if _is_empty(dates) and (_is_empty(amounts) or np.isscalar(amounts)):
            dates, amounts = 0.0, 0.0  # A table needs a row, and this one pays nothing.
        self._read("dates", dates, name, amounts, earlier=True)
        if self._cash:
            values = checked(name, self.values, lambda c: c >= 0, "pass amounts of 0 or more")
        else:
            remedy = "pass fractions from 0 to below 1, such as 0.02 for 2%"
            values = checked(name, self.values, lambda p: (p >= 0) & (p < 1), remedy)
        self._set(values=values)

    def _total(self, start: Array, end: Array) -> Array:
        """Over each interval (start, end]: the cash paid, or the log of the fraction kept."""
        xp = namespace(self.times, start, end)
        due = self.times - INSTANT
        amounts = self._table if self._cash else namespace(self).log1p(-self._table)
        return range_sums(amounts, *(xp.searchsorted(due, t, side="right") for t in (start, end)))

    def _over(self, start: Array, end: Array) -> tuple[Array | None, Array | None]:
        """Over each interval: the fraction kept and the cash paid, of which one is None."""
        total = self._total(start, end)
        return (None, total) if self._cash else (namespace(total).exp(total), None)


def _is_empty(values: object) -> bool:
    return not is_traced(values) and np.asarray(values, object).size == 0
