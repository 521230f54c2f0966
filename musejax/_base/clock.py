"""The time that counts against `max_seconds`, and the limit past which no program is launched."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar

_LIMIT = ContextVar("limit", default=math.inf)


class Overdue(TimeoutError):
    """The work that was under way is lost."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "max_seconds ran out before the least fit and one block of draws were done, "
            "compilation apart: raise max_seconds"
        )


class _Stopwatch:
    """It runs while any thread is within it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads = 0
        self._since = 0.0
        self._seconds = 0.0

    def read(self) -> float:
        with self._lock:
            return self._seconds + (time.monotonic() - self._since) * bool(self._threads)

    def __enter__(self) -> None:
        self._count(1)

    def __exit__(self, *error: object) -> None:
        self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            now = time.monotonic()
            self._seconds += (now - self._since) * bool(self._threads)
            self._threads = self._threads + change
            self._since = now


compiling = _Stopwatch()  # of waiting for a program to be traced and compiled


def work_time() -> float:
    """A monotonic clock that stands still while a call waits for a compilation."""
    return time.monotonic() - compiling.read()


@contextlib.contextmanager
def time_limit(ends: float) -> Iterator[None]:
    """Within this, a program that is launched after this `work_time` raises `Overdue`.

    A limit that is in force already stays, as that of the whole call.
    """
    token = _LIMIT.set(ends if _LIMIT.get() == math.inf else _LIMIT.get())
    try:
        yield
    finally:
        _LIMIT.reset(token)


def is_overdue() -> bool:
    return work_time() > _LIMIT.get()
