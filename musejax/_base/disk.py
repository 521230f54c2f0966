"""Put a file in place whole or not at all, while other programs read and write the same path."""

import contextlib
import os
import secrets
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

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
    """Whether the data is now at the path. `may_replace` is asked about any file already there.

    Of several writers that find no file at the same moment, only one goes unasked.
    """
    with temporary_beside(path, data) as temporary:

        def attempt() -> bool:
            if not path.exists() and _created(path, temporary):
                return True
            if allowed := may_replace():
                temporary.replace(path)
            return allowed

        return with_retries(attempt)


@contextlib.contextmanager
def temporary_beside(path: Path, data: bytes) -> Iterator[Path]:
    """A hidden file with the data, in the path's folder."""
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            # Without this, a power cut could leave the new name on data never written.
            os.fsync(file.fileno())
        yield temporary
    finally:
        with contextlib.suppress(OSError):
            with_retries(temporary.unlink)


def _created(path: Path, source: Path) -> bool:
    """Give the source this name, unless it is taken. A rename would not notice that."""
    try:
        os.link(source, path)
        return True
    except FileExistsError:
        return False
    except OSError:
        pass  # FAT and mounted cloud drives have no links. There an empty file takes the name.
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    try:
        with_retries(lambda: source.replace(path))
    except OSError:
        path.unlink(missing_ok=True)
        raise
    return True
