"""What `estimate` returns."""

import dataclasses
from typing import NamedTuple

from musejax._checks import whole
from musejax._result import display, intervals, tails
from musejax._result.batches import Trace
from musejax._result.moments import Estimate
from musejax._result.tally import Tally


class DeviceWork(NamedTuple):
    """What one device gave to a result. `seconds` leaves out compilation and waiting."""

    name: str
    seconds: float
    nodes: int
    blocks: int


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Result:
    """An estimate, its error and what it cost. Printing it gives a summary."""

    method: str
    bias: str | None
    caveat: str | None
    immediate: float | None
    seconds: float
    devices: tuple[DeviceWork, ...]
    complete: bool
    _stages: int
    _tally: Tally

    @property
    def value(self) -> float:
        return self._or_immediate(self.continuation)

    @property
    def continuation(self) -> float:
        return self._tally.moments.mean

    @property
    def stderr(self) -> float:
        return self._tally.moments.stderr if self._stages else 0.0

    @property
    def n(self) -> int:
        return self._tally.n

    @property
    def nodes(self) -> int:
        return self._tally.nodes

    @property
    def rule(self) -> Estimate | None:
        return self._tally.audits.rule.estimate if self._tally.audits else None

    @property
    def gap(self) -> Estimate | None:
        return self._tally.audits.gap.estimate if self._tally.audits else None

    @property
    def audits(self) -> int | None:
        return self._tally.audits.made if self._tally.audits else None

    @property
    def corrections(self) -> int | None:
        return self._tally.audits.corrections if self._tally.audits else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(tails.doubts(self._tally, self._stages))

    @property
    def trace(self) -> Trace:
        return self._tally.batches.trace()

    def interval(
        self, level: float = 0.95, *, method: str = "clt", resamples: int = 9999
    ) -> tuple[float, float]:
        low, high = intervals.interval(self._tally, level, method, whole("resamples", resamples))
        return self._or_immediate(low), self._or_immediate(high)

    def _or_immediate(self, waiting: float) -> float:
        return waiting if self.immediate is None else max(self.immediate, waiting)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
