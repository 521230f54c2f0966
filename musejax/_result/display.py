"""A result as text and as a notebook table."""

import html
import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from musejax._result.result import Result


def as_text(result: "Result") -> str:
    return "\n".join(f"{label:<14}{text}" for label, text in _rows(result))


def as_html(result: "Result") -> str:
    cell = '<{0} style="text-align: left">{1}</{0}>'.format
    rows = (cell("th", label) + cell("td", html.escape(text)) for label, text in _rows(result))
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def plus_minus(value: float, stderr: float) -> str:
    return f"{_rounded(value, stderr)} ± {_rounded(stderr, stderr)}"


def duration(seconds: float) -> str:
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds:.2f} s"


def _rounded(value: float, stderr: float) -> str:
    """`value` down to the second digit of `stderr`."""
    if not 0 < stderr < math.inf:
        return f"{value:.7g}"
    places = 1 - math.floor(math.log10(stderr))
    if -6 <= places <= 9:
        return f"{value:.{max(places, 0)}f}"
    digits = math.floor(math.log10(abs(value))) + places if value else 0
    return f"{value:.{min(max(digits, 1), 16)}e}"


def _rows(r: "Result") -> list[tuple[str, str]]:
    low, high = (_rounded(end, r.stderr) for end in r.interval())
    rows = [
        ("value", plus_minus(r.value, r.stderr) + ("" if r.complete else "  (incomplete)")),
        ("95% interval", f"[{low}, {high}]"),
    ]
    if r.immediate is not None:
        choice = "exercise" if r.immediate > r.continuation else "wait"
        waiting = plus_minus(r.continuation, r.stderr)
        rows.append(("today", f"{choice}: {r.immediate:.7g} now against {waiting} for waiting"))
    rows.append(("method", f"{r.method}, {r.bias or 'unbiased'}"))
    if r.rule is not None and r.gap is not None:
        rows.append(("guide's rule", f"{plus_minus(*r.rule)}, which loses {plus_minus(*r.gap)}"))
        rows.append(("audits", f"{r.audits:,}, of which {r.corrections:,} corrected the rule"))
    used = sum(device.blocks > 0 for device in r.devices)
    where = f" on {used} devices" if used > 1 else ""
    rows.append(("work", f"{r.n:,} draws, {r.nodes:,} nodes, {duration(r.seconds)}{where}"))
    if r.caveat:
        rows.append(("note", r.caveat))
    return rows + [("warning", warning) for warning in r.warnings]
