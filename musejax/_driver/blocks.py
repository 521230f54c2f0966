"""Deal blocks to whichever device is free, and hand their summaries back in index order.

Large trees are slow and carry the negative corrections. Taking blocks as they finish would favour
cheap trees and bias a run that is cut short; taking a prefix does not.
"""

import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from musejax._base.records import plain, typed
from musejax._driver.devices import launches_for, workers
from musejax._driver.hosts import Team, error_record, read_error
from musejax._driver.pool import Finished, Layout, Pool, Reduce

# Seconds between two exchanges of several processes, and the longest wait for news in one.
ROUND = 0.2
# How many blocks may be dealt beyond one that is still running. It bounds the summaries held.
LEAD = 2**16


class Halt(enum.IntEnum):
    """Why to deal no more blocks. Among processes, the largest wins."""

    NO = 0
    TIME = 1
    INTERRUPT = 2


class _Report(NamedTuple):
    finished: list[Finished]
    room: int
    halt: Halt


def run_blocks(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    reduce: Reduce,
    *,
    key: np.ndarray,
    size: int,
    n: int,
    devices: Any = None,
) -> Iterator[Any]:
    """The summaries of `n` draws in blocks of `size`, in order, from this process's devices.

    Args:
        function: `function(*args, block_key, size, count)`, pure, with `size` static and `count`
            traced. It is compiled here, once for each function object and shape of `args`.
        args: pytrees of arrays.
        reduce: `reduce(outputs, first, count)` makes a summary of the NumPy outputs, of which only
            `count` lanes are valid. It runs in the device's thread; its errors are raised in order.
        key: two words from `key_words`. Block i gets `fold(key, i)`.
    """
    devices = workers(devices)
    launches = launches_for(function, args, size, devices)
    with Pool(devices, launches, Layout(np.asarray(key), size, n), reduce) as pool:
        for ready in Dealer(pool, Team(alone=True)).rounds(lambda: Halt.NO):
            yield from (finished.outcome for finished in ready)


class Dealer:
    """Every process runs one. They see the same reports, so they make the same decisions."""

    def __init__(self, pool: Pool, team: Team, first: int = 0, summary: Any = None) -> None:
        """`summary` is the record type of the outcomes, needed to send them between processes."""
        self.pool, self.team, self.summary = pool, team, summary
        self.halt = Halt.NO
        self._first = self._next = self._dealt = first
        self._waiting: dict[int, Finished] = {}

    def rounds(self, halt: Callable[[], Halt]) -> Iterator[Iterator[Finished]]:
        """Several times a second, the blocks that have come next in order, if any.

        After a halt, the blocks already dealt are finished, however slow: whether a block counts
        is then settled before anything is known about it.
        """
        alone = self.team.size == 1
        finished: list[Finished] = []
        while True:
            # Between exchanges a process cannot ask for more, so it keeps two rounds in hand.
            report = _Report(finished, self.pool.room(0 if alone else 2 * ROUND), halt())
            reports = [report] if alone else self._exchange(report)
            self._waiting |= {f.block: f for report in reports for f in report.finished}
            self.halt = max(self.halt, *(report.halt for report in reports))
            yield self._ready()
            end = self.pool.layout.blocks
            if self.halt:
                # Even a run whose time went on compiling gives one block.
                end = min(end, max(self._dealt, self._first + (self.halt == Halt.TIME)))
            if self._next >= end:
                return
            self._deal([report.room for report in reports], min(end, self._next + LEAD))
            finished = self.pool.collect(ROUND, eager=alone)

    def _ready(self) -> Iterator[Finished]:
        while self._next in self._waiting:
            finished = self._waiting.pop(self._next)
            if isinstance(finished.outcome, BaseException):
                raise finished.outcome
            self._next += 1
            yield finished

    def _deal(self, rooms: list[int], end: float) -> None:
        """In turns, so that the last blocks of a run are spread over the processes."""
        for turn in range(max(rooms)):
            for rank, room in enumerate(rooms):
                if turn < room and self._dealt < end:
                    if rank == self.team.rank:
                        self.pool.submit(self._dealt)
                    self._dealt += 1

    def _exchange(self, report: _Report) -> list[_Report]:
        def sent(outcome: Any) -> Any:
            return error_record(outcome) if isinstance(outcome, Exception) else plain(outcome)

        def received(outcome: Any) -> Any:
            return (
                read_error(outcome) if isinstance(outcome, list) else typed(self.summary, outcome)
            )

        blocks = [[*finished[:-1], sent(finished.outcome)] for finished in report.finished]
        return [
            _Report([Finished(b, d, s, received(o)) for b, d, s, o in blocks], room, Halt(halt))
            for blocks, room, halt in self.team.exchange([blocks, report.room, report.halt])
        ]
