"""Put a file in place whole or not at all, while other programs read and write the same path."""

import contextlib
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import filelock

T = TypeVar("T")

_PAUSES = 0.01, 0.03, 0.1, 0.3, 1.0  # seconds


def with_retries(action: Callable[[], T]) -> T:
    """Windows refuses a file for as long as a reader, a virus scanner or a backup has it open."""
    for pause in _PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def put(path: Path, data: bytes, may_replace: Callable[[], bool]) -> bool:
    """Whether the data is now at the path. `may_replace` is asked about any file already there."""
    with temporary_beside(path, data) as temporary:

        def attempt() -> bool:
            allowed = not path.exists() or may_replace()
            if allowed:
                temporary.replace(path)
            return allowed

        return with_retries(attempt)


@contextlib.contextmanager
def temporary_beside(path: Path, data: bytes) -> Iterator[Path]:
    """A hidden file with the data, in the path's folder, and with the mode of any file there."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(OSError):  # There may be no file yet, or no modes on its disk.
                shutil.copymode(path, temporary)
            file.write(data)
            file.flush()
            # Without this, a power cut could leave the new name on data never written.
            os.fsync(file.fileno())
        yield temporary
    finally:
        with contextlib.suppress(OSError):
            with_retries(temporary.unlink)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Raises `TimeoutError` if another holds the lock. The system frees that of a dead process."""
    marker = path.with_name(f".{path.name}.lock")
    with filelock.FileLock(marker, timeout=0):
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # On Windows, releasing the lock deletes it.
                marker.unlink()
