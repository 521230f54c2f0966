"""What `greeks` returns."""

import dataclasses
import html
from collections.abc import Hashable
from typing import Any

import numpy as np

from musejax._result.display import duration, plus_minus, with_bias
from musejax._result.moments import normal_quantile

USUAL = "delta", "gamma", "vega", "rho", "theta"
NAMES = *USUAL, "cross_gamma"
SCALARS = "rho", "theta"
_MOST_SHOWN = 10  # assets


@dataclasses.dataclass(frozen=True, eq=False)
class Greek:
    """A derivative and its errors. They are floats for rho and theta, and else arrays by asset.

    Attributes:
        value, stderr: the estimate and its standard error.
        bias: why it is not unbiased, or None if it is.
        remaining_bias: about how far that moves it.
    """

    value: Any
    stderr: Any
    bias: str | None = None
    remaining_bias: Any = 0.0

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """A confidence interval `(low, high)`, widened on each side by `remaining_bias`."""
        width = normal_quantile(level) * self.stderr + self.remaining_bias
        return self.value - width, self.value + width


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Greeks:
    """A trade's value and sensitivities. Printing it gives a summary.

    A Greek is None if it was not asked for, or does not exist; then a warning says why.

    Attributes:
        delta, gamma: the first and second derivative in each asset's own spot.
        cross_gamma: the second derivative in each pair of spots, of shape (d, d).
        vega, rho: the derivative in each asset's vol, and in the rate, per unit (not per 1%).
        theta: the derivative in today's date, per year, with all other dates fixed.
        value: `continuation`, or `immediate` if that is allowed and larger.
        stderr: the standard error of `continuation`.
        continuation: the value of waiting.
        immediate: the payoff today, or None if today is no exercise date.
        exercised: whether exercise today is best, so that the Greeks are the payoff's own.
        assets: the labels of pandas inputs, or else 0..d - 1.
        method, bias, remaining_bias, caveat, complete, warnings, n, seconds: as in a `Result`.
    """

    delta: Greek | None = None
    gamma: Greek | None = None
    vega: Greek | None = None
    rho: Greek | None = None
    theta: Greek | None = None
    cross_gamma: Greek | None = None
    value: float
    stderr: float
    remaining_bias: float | None = None
    continuation: float
    immediate: float | None
    exercised: bool
    assets: tuple[Hashable, ...]
    method: str
    bias: str | None
    caveat: str | None
    complete: bool = True
    warnings: tuple[str, ...]
    n: int
    seconds: float

    def __repr__(self) -> str:
        above, table, below = self._parts()
        widths = [max(map(len, column)) + 3 for column in zip(*table, strict=True)]
        lines = [(label, "".join(map(str.ljust, cells, widths[1:]))) for label, *cells in table]
        return "\n".join(f"{label:<13} {text}".rstrip() for label, text in above + lines + below)

    def _repr_html_(self) -> str:
        above, table, below = self._parts()
        columns = max(len(table[0]) - 1, 1) if table else 1

        def cell(tag: str, text: str, span: int = 1) -> str:
            return f'<{tag} colspan="{span}" style="text-align: left">{html.escape(text)}</{tag}>'

        def line(label: str, *texts: str) -> str:
            cells = (cell("td", text, columns // len(texts)) for text in texts)
            return f"<tr>{cell('th', label)}{''.join(cells)}</tr>"

        return "<table>" + "".join(line(*row) for row in (*above, *table, *below)) + "</table>"

    def _parts(self) -> tuple[list[tuple[str, str]], list[list[str]], list[tuple[str, str]]]:
        """Labelled lines, a table with a row for each asset, and more lines."""
        mark = "" if self.complete else "  (incomplete)"
        above = [("value", plus_minus(self.value, self.stderr) + mark)]
        if self.immediate is not None:
            waiting = plus_minus(self.continuation, self.stderr)
            choice = "exercise" if self.exercised else "wait"
            own = ", so the Greeks are the payoff's own" if self.exercised else ""
            above.append(
                ("today", f"{choice}: {self.immediate:.7g} now against {waiting} for waiting{own}")
            )
        found = {name: greek for name in NAMES if (greek := getattr(self, name)) is not None}
        below = [(x, _shown(found[x])) for x in SCALARS if x in found]
        below.append(("method", self.method))
        by_bias = {self.bias: ["value"]}
        for name, greek in found.items():
            by_bias.setdefault(greek.bias, []).append(name)
        for bias, names in by_bias.items():
            listed = ", ".join(names)
            below.append(("unbiased", listed) if bias is None else ("biased", f"{listed}: {bias}"))
        below.append(("work", f"{self.n:,} draws, {duration(self.seconds)}"))
        if self.caveat:
            below.append(("note", self.caveat))
        found = {name: greek for name, greek in found.items() if name not in SCALARS}
        return above, self._table(found), below + [("warning", text) for text in self.warnings]

    def _table(self, greeks: dict[str, Greek]) -> list[list[str]]:
        if not greeks:
            return []
        shown = range(min(len(self.assets), _MOST_SHOWN))
        columns: list[tuple[str, Greek, tuple[int, ...]]]
        columns = [(name, greek, ()) for name, greek in greeks.items() if name in USUAL]
        if self.cross_gamma:
            columns += [(f"cross_gamma {self.assets[j]}", self.cross_gamma, (j,)) for j in shown]
        table = [["asset", *(name for name, *_ in columns)]]
        for i in shown:
            table.append([str(self.assets[i]), *(_shown(x, i, *j) for _, x, j in columns)])
        if hidden := len(self.assets[_MOST_SHOWN:]):
            table.append([f"{hidden:,} more", *["..."] * len(columns)])
        return table


def _shown(greek: Greek, *index: int) -> str:
    numbers = greek.value, greek.stderr, greek.remaining_bias
    value, stderr, bias = (np.asarray(x)[index] + 0.0 for x in numbers)
    return with_bias(value, stderr, bias)
