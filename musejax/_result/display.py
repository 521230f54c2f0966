"""Figures, and labelled rows of them as text and as a notebook table."""

import html
import math

Rows = list[tuple[str, str]]


def as_text(rows: Rows) -> str:
    return "\n".join(f"{label:<14}{text}" for label, text in rows)


def as_html(rows: Rows) -> str:
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    cells = (cell("th", label) + cell("td", html.escape(text)) for label, text in rows)
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


def plus_minus(value: float, stderr: float) -> str:
    return f"{rounded(value, stderr)} ± {rounded(stderr, stderr)}"


def with_bias(value: float, stderr: float, bias: float) -> str:
    """The bias is shown where it adds over a tenth to the error."""
    return plus_minus(value, stderr) + f", bias about {bias:.1g}" * bool(bias > stderr / 10)


def duration(seconds: float) -> str:
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds:.2f} s"


def rounded(value: float, stderr: float) -> str:
    """`value` down to the second digit of `stderr`."""
    if not 0 < stderr < math.inf:
        return f"{value:.7g}"
    places = 1 - math.floor(math.log10(stderr))
    if -6 <= places <= 9:
        return f"{value:.{max(places, 0)}f}"
    digits = math.floor(math.log10(abs(value))) + places if value else 0
    return f"{value:.{min(max(digits, 1), 16)}e}"
