"""Many prices as one table: the rows are priced side by side, and shown together."""

import contextlib
import dataclasses
import html
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from musejax._base.bar import new_bar
from musejax._base.settings import in_this_threads_settings
from musejax._driver.devices import Device, Devices, workers
from musejax._driver.goal import Goal
from musejax._result.display import duration, with_bias

T = TypeVar("T")

_A_CARD = 4  # rows at once. Each leaves it idle for most of the time, while the host works.
_MOST_SHOWN = 60  # rows
_ERRORS = "stderr", "remaining_bias"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Table:
    """What `book` and `chain` return. Printing it gives a summary.

    Attributes:
        columns: arrays and lists by name, as `pandas.DataFrame` takes them.
        value, stderr: those two columns.
        errors: why each trade that has no price has none, by its name.
        bias, caveat, warnings, seconds: as in a `Result`. A warning names its row.
    """

    columns: dict[str, Any]
    bias: str | None
    caveat: str | None
    warnings: tuple[str, ...]
    seconds: float
    errors: dict[Any, str] = dataclasses.field(default_factory=dict)

    @property
    def value(self) -> np.ndarray:
        return self.columns["value"]

    @property
    def stderr(self) -> np.ndarray:
        return self.columns["stderr"]

    def __repr__(self) -> str:
        names = [x for x in self.columns if not x.endswith((*_ERRORS, "error"))]
        count = min(len(self.value), _MOST_SHOWN)
        table = [[name, *(self._cell(name, i) for i in range(count))] for name in names]
        padded = [[cell.ljust(max(map(len, column)) + 3) for cell in column] for column in table]
        lines = ["".join(row).rstrip() for row in zip(*padded, strict=True)]
        lines += [f"{len(self.value) - count:,} more rows"] * (count < len(self.value))
        notes = [self.bias or "unbiased", self.caveat, duration(self.seconds)]
        lines.append("; ".join(filter(None, notes)))
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])

    def _cell(self, name: str, i: int) -> str:
        entry = self.columns[name][i]
        prefix = "" if name == "value" else f"{name}_"
        if prefix + "stderr" not in self.columns or np.ndim(entry):
            return str(entry) if name == "trade" else shown(entry)
        errors = [self.columns[prefix + x][i] if prefix + x in self.columns else 0 for x in _ERRORS]
        return "-" if np.isnan(entry) else with_bias(entry + 0.0, *errors)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def shown(numbers: ArrayLike) -> str:
    listed = np.ravel(numbers)
    return " ".join(f"{x:g}" for x in listed[:5]) + " ..." * (listed.size > 5)


def side_by_side(
    priced: Callable[[int, Devices, float | None], T],
    rows: Sequence[int],
    goal: Goal,
    devices: Devices,
    progress: bool | None,
) -> Iterator[tuple[int, T]]:
    """Each row with what `priced(row, devices, max_seconds)` gives, as they end.

    Many rows each take one core or a share of one card, which then never waits for another's last
    block. Each has an equal share of the time that is left when it starts.
    """
    seats = [x for x in workers(devices) for _ in range(1 if x.platform == "cpu" else _A_CARD)]
    free: queue.SimpleQueue[Device] = queue.SimpleQueue()
    for seat in seats:
        free.put(seat)

    def seconds(place: int, at_once: int) -> float | None:
        return goal.first(min(at_once / (len(rows) - place), 1)).max_seconds

    def seated(place: int) -> tuple[int, T]:
        seat = free.get()
        try:
            return rows[place], priced(rows[place], [seat], seconds(place, len(seats)))
        finally:
            free.put(seat)

    def found() -> Iterator[tuple[int, T]]:
        is_many = len(rows) > 2 * len(seats) > 2 and jax.process_count() == 1
        for place in range(1 if is_many else len(rows)):  # The first compiles for all.
            yield rows[place], priced(rows[place], devices, seconds(place, 1))
        if is_many:
            work = in_this_threads_settings(seated)
            futures = [threads.submit(work, place) for place in range(1, len(rows))]
            yield from (future.result() for future in as_completed(futures))

    threads = ThreadPoolExecutor(len(seats), "musejax")
    bar = new_bar(progress, total=len(rows), desc="pricing")
    try:
        with contextlib.nullcontext() if bar is None else bar:
            for each in found():
                if bar is not None:
                    bar.update()
                yield each
    finally:
        threads.shutdown(cancel_futures=True)
