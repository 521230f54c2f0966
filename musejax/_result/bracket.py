"""A lower and an upper bound on a value."""

import dataclasses

from musejax._result import display, moments
from musejax._result.moments import Batches, Estimate


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Bracket:
    """What `bounds` returns, and a result has if its error bar is in doubt.

    Attributes:
        low: an `Estimate` that is biased low: the value of the guide's rule, less what a party that
            minimises could gain over it, by a martingale's bound.
        high: one that is biased high: that value, plus what a party that maximises could gain.
        n: the draws of the rule's value.
        caveat: what the bounds hold for, if that is not the model as stated.
        complete: False if the run ended short of the `n` or `tol` asked for.
        warnings: reasons to take care, each with its remedy.
        seconds: wall time, with fitting and compilation.
    """

    low: Estimate
    high: Estimate
    n: int
    caveat: str | None
    complete: bool
    warnings: tuple[str, ...]
    seconds: float = dataclasses.field(compare=False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """From the lower limit of `low` to the upper limit of `high`.

        It holds the value in at least this share of runs, unless the rule's losses are too rare
        for the upper bound's paths to meet. More draws cannot narrow it past the two biases.

        Args:
            level: the coverage.

        Returns:
            The pair `(low, high)`.
        """
        low, high = (
            moments.interval(side, Batches.empty(), level, "clt", 0)
            for side in (self.low, self.high)
        )
        return low[0], high[1]

    def _shown(self) -> str:
        error = max(self.low.stderr, self.high.stderr)
        return "[{}, {}]".format(*(display.rounded(end, error) for end in self.interval()))

    def _rows(self) -> display.Rows:
        rows = [
            ("low", f"{display.plus_minus(*self.low)}, biased low"),
            ("high", f"{display.plus_minus(*self.high)}, biased high"),
            ("95% interval", self._shown() + ("" if self.complete else "  (incomplete)")),
            ("work", f"{self.n:,} draws, {display.duration(self.seconds)}"),
        ]
        rows += [("note", self.caveat)] if self.caveat else []
        return rows + [("warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        return display.as_text(self._rows())

    def _repr_html_(self) -> str:
        return display.as_html(self._rows())
