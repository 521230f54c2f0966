"""One thread for each device, each taking the next job as soon as it is free."""

import collections
import math
import queue
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from musejax._base import clock
from musejax._base.pytree import PyTree
from musejax._base.settings import in_this_threads_settings
from musejax._driver.devices import Device, Launch, device_name
from musejax._driver.jobs import Job

# Does a job with a device's launch, in that device's thread.
Work = Callable[[Launch, Job], object]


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
        self._threads, serve = [], in_this_threads_settings(self._work)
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
        deadline, found = time.monotonic() + seconds, []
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
