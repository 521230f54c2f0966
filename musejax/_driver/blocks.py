"""Deal blocks to whichever device is free, and hand their summaries back in index order.

A block is some tens of milliseconds of draws. Each device has a thread, which takes the next job as
soon as it is free. Large trees are slow and carry the negative corrections. Taking blocks as they
finish would favour cheap trees and bias a run that is cut short; taking a prefix does not.
"""

import collections
import enum
import functools
import math
import queue
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from musejax._base import clock
from musejax._base.clock import Overdue
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._base.records import plain, typed
from musejax._base.settings import in_this_threads_settings
from musejax._driver.devices import Device, Launch, device_name, traced_for
from musejax._driver.goal import Goal, Mergeable
from musejax._driver.hosts import Team, error_record, read_error
from musejax._driver.jobs import Done, Job, Key, Layout, Then, finish

# Does a job with a device's launch, in that device's thread.
Work = Callable[[Launch, Job], object]

# Seconds between two exchanges of several processes, and the longest wait for news in one.
ROUND = 0.2
# How many spans may be dealt beyond one that is still running. It bounds the summaries held.
LEAD = 2**16


class Finished(NamedTuple):
    number: int  # of the job
    device: str
    seconds: float
    outcome: object  # what the work returned, or the exception that it raised


class Pool:
    def __init__(self, devices: Sequence[Device], launches: Sequence[Launch], work: Work) -> None:
        self._do = work
        self.unfinished = 0
        self._todo: queue.PriorityQueue[tuple[bool, int, Job | None]] = queue.PriorityQueue()
        self._done: queue.SimpleQueue[Finished] = queue.SimpleQueue()
        self._recent: collections.deque[float] = collections.deque(maxlen=32)
        self._closed = False
        self._threads = []
        serve = in_this_threads_settings(self._work)
        for device, launch in zip(devices, launches, strict=True):
            # A second block keeps an accelerator busy while the first waits for the host.
            in_flight = 1 if device.platform == "cpu" else 2
            args = device_name(device), launch, in_flight
            for _ in range(in_flight):
                # Not daemons: Python aborts if it exits while one of them is inside XLA.
                self._threads.append(threading.Thread(target=serve, args=args, name="musejax"))

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closed = True
        for _ in self._threads:
            self._todo.put((False, -1, None))
        # A huge tree in a block that is no longer wanted must not hold the result back.
        deadline = time.monotonic() + (0 if clock.is_overdue() else 1)
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    @property
    def usual_seconds(self) -> float:
        """Of a job. Zero until one has ended."""
        return statistics.median(self._recent) if self._recent else 0.0

    def room(self, seconds: float) -> int:
        """How many more jobs would keep every thread busy for this long."""
        ahead = seconds / max(self.usual_seconds, 1e-3) if self._recent else 0
        return max(math.ceil(len(self._threads) * (1 + ahead)) - self.unfinished, 0)

    def submit(self, number: int, job: Job) -> None:
        self.unfinished += 1
        # A block that waits for a huge family comes before new ones.
        self._todo.put((not (job.parent or job.sums), number, job))

    def collect(self, seconds: float, *, eager: bool) -> list[Finished]:
        """What finishes in this time, or by when the pool is idle; if eager, by the first job."""
        deadline = time.monotonic() + seconds
        found = []
        while True:
            try:
                found.append(self._done.get(timeout=max(deadline - time.monotonic(), 0)))
            except queue.Empty:
                return found
            self.unfinished -= 1
            self._recent.append(found[-1].seconds)
            if eager or not self.unfinished:
                deadline = 0

    def _work(self, name: str, launch: Launch, in_flight: int) -> None:
        def timed(*args: PyTree) -> PyTree:
            began = time.perf_counter()
            outputs = launch(*args)
            seconds.append((time.perf_counter() - began) / in_flight)
            return outputs

        while True:
            _, number, job = self._todo.get()
            if job is None or self._closed:
                return
            seconds: list[float] = []
            try:
                outcome = self._do(timed, job)
            except Exception as error:
                outcome = error
            self._done.put(Finished(number, name, sum(seconds), outcome))


class Halt(enum.IntEnum):
    """Why to deal no more blocks. Among processes, the largest wins."""

    NO = 0
    TIME = 1
    INTERRUPT = 2
    OVERDUE = 3  # Even those that were dealt are given up.


class _Report(NamedTuple):
    finished: list[Finished]
    room: int
    halt: Halt


class Blocks(NamedTuple):
    """What a `Run` draws: `work(launch, job)` is what is kept of a job, on that launch's device."""

    key: Key
    size: int
    devices: list[Device]
    launches: list[Launch]
    work: Work
    splits: bool = False  # if `work` is a `Worker`'s, which takes spans and puts off huge families
    are_sharp: bool = False  # whether the first draws may be enough, as a guide's often are

    def opening(self, goal: Goal) -> int:
        """As in `Layout`: about the goal's fewest draws. Against the clock, they also come soon."""
        draws = 1 << (goal.least - 1).bit_length()
        if goal.max_seconds is not None:
            draws = min(draws, self.size // 4)
        return draws if self.are_sharp and draws < self.size else 0

    @classmethod
    def compiled(
        cls,
        function: Callable[..., PyTree],
        args: tuple[PyTree, ...],
        reduce: Callable[[PyTree, int], Mergeable],
        key: Key,
        size: int,
        devices: list[Device],
    ) -> "Blocks":
        """Of the pure `function(*args, block_key, size, count)`, whose `size` is static.

        `reduce(outputs, count)` runs in the device's thread, and its errors are raised in order.
        """

        def work(launch: Launch, job: Job) -> Mergeable:
            return reduce(launch(job.block_key(size), np.int32(job.count)), job.count)

        function = compiled(function, static_argnums=len(args) + 1)
        return cls(key, size, devices, traced_for(function, args, size, devices)(), work)

    @classmethod
    def on_host(
        cls, draw: Callable[[Job], Mergeable], key: Key, size: int, devices: list[Device]
    ) -> "Blocks":
        """Of a function that launches its own programs, and so on JAX's default device alone."""
        devices = devices if devices[0].platform == "cpu" else devices[:1]
        return cls(key, size, devices, [draw] * len(devices), lambda launch, job: launch(job))


class Span(NamedTuple):
    job: Job
    outcome: Any  # what is kept of its draws, or the exception that they raised
    work: list[tuple[str, float]]  # devices and their seconds: first the job's own, then helpers'


class Dealer:
    """Every process runs one. They see the same reports, so they make the same decisions."""

    def __init__(
        self, pool: Pool, team: Team, layout: Layout, first: int = 0, *, splits: bool = False
    ) -> None:
        """Spans begin with draw `first`. With `splits`, the pool's work must return a `Done`."""
        self.pool = pool
        self.team = team
        self.layout = layout
        self._splits = splits
        self.halt = Halt.NO
        self._first = self._dealt = first
        self._spans: collections.deque[list[Span]] = collections.deque()  # empty until finished
        self._undealt: collections.deque[tuple[Job, Then]] = collections.deque()
        self._running: dict[int, Then] = {}
        self._jobs = 0

    def rounds(self, halt: Callable[[], Halt]) -> Iterator[Iterator[Span]]:
        """Several times a second, the spans that have come next in order, if any.

        After a halt, the spans already dealt are finished: whether a block counts is then settled
        before anything is known about it. If that takes too long, it raises `Overdue`.
        """
        alone = self.team.size == 1
        finished: list[Finished] = []
        while True:
            # Between exchanges a process cannot ask for more, so it keeps two rounds in hand.
            report = _Report(finished, self.pool.room(0 if alone else 2 * ROUND), halt())
            reports = [report] if alone else self._exchange(report)
            for job in (job for report in reports for job in report.finished):
                self._running.pop(job.number)(job)
            self.halt = max(self.halt, *(report.halt for report in reports))
            self._deal([report.room for report in reports])
            yield self._ready()
            if not self._spans and not self._has_more():
                return
            if self.halt == Halt.OVERDUE:
                raise Overdue
            finished = self.pool.collect(ROUND * bool(self._running), eager=alone)

    @property
    def backlog(self) -> float:
        """About the seconds that the huge families met so far will still take."""
        return len(self._undealt) * self.pool.usual_seconds / max(len(self._running), 1)

    def _has_more(self) -> bool:
        # Even a run whose time went on compiling gives one block.
        owed = self.halt == Halt.TIME and self._dealt == self._first
        return self._dealt < self.layout.n and (owed or not self.halt)

    def _ready(self) -> Iterator[Span]:
        while self._spans and self._spans[0]:
            (span,) = self._spans.popleft()
            if isinstance(span.outcome, BaseException):
                raise span.outcome
            yield span

    def _deal(self, rooms: list[int]) -> None:
        """In turns, so that the last jobs of a run are spread over the processes."""
        for turn in range(max(rooms)):
            for rank in (rank for rank, room in enumerate(rooms) if turn < room):
                # The opening span may be enough, so no other begins until it is merged.
                lead = 1 if self._dealt == self.layout.opening else LEAD
                if not self._undealt and self._has_more() and len(self._spans) < lead:
                    self._open_span()
                if not self._undealt:
                    return
                job, self._running[self._jobs] = self._undealt.popleft()
                if rank == self.team.rank:
                    self.pool.submit(self._jobs, job)
                self._jobs += 1

    def _open_span(self) -> None:
        span = Span(self.layout.job(self._dealt), None, [])
        self._dealt += span.job.count
        place: list[Span] = []
        self._spans.append(place)

        def start(job: Job, then: Then) -> None:
            def take(finished: Finished) -> None:
                span.work.append((finished.device, finished.seconds))
                then(finished.outcome)

            self._undealt.append((job, take))

        def close(outcome: object) -> None:
            kept = outcome.tally if isinstance(outcome, Done) else outcome
            place.append(span._replace(outcome=kept))

        begin = functools.partial(finish, self.layout.size, start) if self._splits else start
        begin(span.job, close)

    def _exchange(self, report: _Report) -> list[_Report]:
        def sent(outcome: object) -> object:
            return error_record(outcome) if isinstance(outcome, Exception) else plain(outcome)

        def received(outcome: object) -> Done | BaseException:
            return read_error(outcome) if isinstance(outcome, list) else typed(Done, outcome)

        blocks = [[*finished[:-1], sent(finished.outcome)] for finished in report.finished]
        return [
            _Report([Finished(b, d, s, received(o)) for b, d, s, o in blocks], room, Halt(halt))
            for blocks, room, halt in self.team.exchange([blocks, report.room, report.halt])
        ]
