"""One thread for each device, each taking the next block as soon as it is free."""

import collections
import math
import queue
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from musejax._driver.devices import Device, Launch, device_name
from musejax._engine.random import fold

# (outputs on the host, number of the block's first draw, how many count) -> a small summary.
Reduce = Callable[[Any, int, int], Any]


class Layout(NamedTuple):
    """Block i holds the draws from `i * size`, and its randomness depends on `key` and i alone."""

    key: np.ndarray
    size: int
    n: float  # infinite if the run has no fixed end

    @property
    def blocks(self) -> float:
        return math.inf if self.n == math.inf else -(-self.n // self.size)

    def count(self, block: int) -> int:
        return int(min(self.size, self.n - block * self.size))


class Finished(NamedTuple):
    block: int
    device: str
    seconds: float
    outcome: Any  # the summary, or the exception that the block raised


class Pool:
    def __init__(
        self, devices: Sequence[Device], launches: Sequence[Launch], layout: Layout, reduce: Reduce
    ) -> None:
        self.layout, self._reduce = layout, reduce
        self.unfinished = 0
        self._todo: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        self._done: queue.SimpleQueue[Finished] = queue.SimpleQueue()
        self._recent: collections.deque[float] = collections.deque(maxlen=32)
        self._closed = False
        self._threads = []
        for device, launch in zip(devices, launches, strict=True):
            args = device_name(device), launch, threading.Lock()
            # A second thread keeps an accelerator busy while the first reduces on the host.
            for _ in range(1 if device.platform == "cpu" else 2):
                # Not daemons: Python aborts if it exits while one of them is inside XLA.
                self._threads.append(threading.Thread(target=self._work, args=args, name="musejax"))

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closed = True
        for _ in self._threads:
            self._todo.put(None)
        # A huge tree in a block that is no longer wanted must not hold the result back.
        deadline = time.monotonic() + 1
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def room(self, seconds: float) -> int:
        """How many more blocks would keep every thread busy for this long."""
        ahead = seconds / max(statistics.median(self._recent), 1e-3) if self._recent else 0
        return max(math.ceil(len(self._threads) * (1 + ahead)) - self.unfinished, 0)

    def submit(self, block: int) -> None:
        self.unfinished += 1
        self._todo.put(block)

    def collect(self, seconds: float, *, eager: bool) -> list[Finished]:
        """What finishes in this time, or by when the pool is idle; if eager, by the first block."""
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

    def _work(self, name: str, launch: Launch, busy: threading.Lock) -> None:
        while (block := self._todo.get()) is not None and not self._closed:
            count, seconds = self.layout.count(block), 0.0
            try:
                with busy:
                    began = time.perf_counter()
                    outputs = launch(np.asarray(fold(self.layout.key, block)), count)
                    seconds = time.perf_counter() - began
                outcome = self._reduce(jax.device_get(outputs), block * self.layout.size, count)
            except Exception as error:
                outcome = error
            self._done.put(Finished(block, name, seconds, outcome))
