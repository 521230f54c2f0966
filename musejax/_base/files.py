"""The files that users keep: JSON with a format's name and version, written whole or not at all.

A release reads every earlier version of a format, and refuses a later one. No file holds a pickle.
Reading accepts UTF-8, 16 and 32, a byte-order mark, any whitespace or order of keys, and any
spelling of a number, so a file that `jq` or PowerShell has rewritten still opens.
"""

import base64
import contextlib
import hashlib
import io
import json
import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import filelock
import numpy as np

from musejax._base.checks import brief
from musejax._base.records import Malformed, typed

T = TypeVar("T")
Content = dict[str, Any]  # a JSON object

RESULT = "musejax result"
CHECKPOINT = "musejax checkpoint"
GUIDE = "musejax guide"
GREEKS_CHECKPOINT = "musejax greeks checkpoint"
BOOK_CHECKPOINT = "musejax book checkpoint"
VERSIONS = {RESULT: 4, CHECKPOINT: 4, GUIDE: 3, GREEKS_CHECKPOINT: 2, BOOK_CHECKPOINT: 1}
_LARGEST = 2**32  # bytes. A larger file is none of ours, and is not read.
_PAUSES = 0.01, 0.03, 0.1, 0.3, 1.0  # seconds before each new try of a file that is in use

# The fields that hold integers. All other numbers are floats. Stored checksums depend on this.
_WHOLE = {
    *("version", "n", "nodes", "blocks", "stages", "kept"),
    *("audits", "corrections", "made", "exposed"),
    *("key", "float_bits", "tile", "block_size"),
}


class TooNew(ValueError):
    """A version of a format that this release does not know."""


class Refusal(ValueError):
    """A file that is neither used nor changed."""

    reason = ""  # what the file is or was, as in "is empty"


class SealedFile:
    """A file of one format, with a checksum. Errors call it by the `argument` that named it."""

    def __init__(self, argument: str, path: object, format: str) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"{argument} is {brief(path)}: pass the path of a file")
        self.name = f"{argument} {os.fspath(path)}"
        self._format = format
        # Resolved, so that writing replaces a link's target and not the link.
        self.path = Path(os.path.realpath(os.path.expanduser(path)))
        self._known = b""  # what this object last read or wrote

    def read(self, reader: Callable[[Content], T]) -> T:
        """What `reader` makes of the content."""
        try:
            text = with_retries(self._text)
        except FileNotFoundError:
            raise FileNotFoundError(f"{self.name} does not exist: pass a {self._format}") from None
        except OSError as error:
            raise self._unusable(error) from None
        found = self._read(text, reader)
        self._known = text
        return found

    def _read(self, text: bytes, reader: Callable[[Content], T]) -> T:
        try:
            return reader(unsealed(self._parsed(text), self._format))
        except TooNew:
            raise self.refusal("needs a later musejax", "upgrade it") from None
        except (Malformed, KeyError) as error:
            raise self.refusal(f"is damaged ({error})") from None

    def _parsed(self, text: bytes) -> Content:
        """Refuses another kind of file. One that only opens as ours do is `Malformed`."""
        try:
            record = parse(text)
        except Malformed:
            if text.startswith(json.dumps({"format": self._format})[:-1].encode()):
                raise
            record = None
        if format_of(record) != self._format:
            raise self.refusal(f"is not a {self._format}" if text else "is empty")
        return record

    def _text(self) -> bytes:
        if self.path.exists() and not self.path.is_file():
            raise self.refusal("is not a regular file")
        if self.path.stat().st_size > _LARGEST:
            raise self.refusal(f"is not a {self._format}")
        return self.path.read_bytes()

    def is_new(self) -> bool:
        """Whether there is no such file yet. Then one can be written, or this raises."""
        try:
            if self.path.exists():
                return False
            with _temporary_beside(self.path, b""):
                return True
        except OSError as error:
            raise self._unusable(error) from None

    def replace(self, content: Content) -> None:
        """Write, unless the file holds something of another kind."""

        def may_replace() -> bool:
            if text := self._text():
                with contextlib.suppress(Malformed):
                    self._parsed(text)
            return True

        try:
            put(self.path, self._sealed(content), may_replace)
        except OSError as error:
            raise self._unusable(error) from None

    def update(self, content: Content, supersedes: Callable[[Content], bool]) -> None:
        """Write. If someone else has written since, their content goes to `supersedes` first."""

        def may_replace() -> bool:
            text = self._text()
            return text == self._known or self._read(text, supersedes)

        data = self._sealed(content)
        if put(self.path, data, may_replace):
            self._known = data

    def _sealed(self, content: Content) -> bytes:
        spelled = _respelled(content)
        envelope = {"format": self._format, "version": VERSIONS[self._format]}
        record = envelope | {"sha256": _checksum(spelled), "content": spelled}
        return json.dumps(record).encode() + b"\n"

    def refusal(self, reason: str, remedy: str = "pass another path") -> Refusal:
        error = Refusal(f"{self.name} {reason}, and was left untouched: {remedy}")
        error.reason = reason
        return error

    def _unusable(self, error: OSError) -> OSError:
        return type(error)(
            f"{self.name} cannot be used ({error.strerror}): pass a path in an existing folder "
            "that you can read and write"
        )


def parse(text: str | bytes) -> Any:
    """JSON in UTF-8, 16 or 32, with or without a byte-order mark."""
    try:
        data = text.encode() if isinstance(text, str) else text
        # jq writes -0.0 as -0.
        return json.loads(data, parse_int=lambda digits: -0.0 if digits == "-0" else int(digits))
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not valid JSON: {error}") from None


def format_of(record: object) -> object:
    return record.get("format") if isinstance(record, dict) else None


def check_envelope(record: Any, name: str) -> None:
    if format_of(record) != name:
        raise Malformed(f'it lacks "format": "{name}"')
    version = typed(int, record.get("version"), "version")
    if version > VERSIONS[name]:
        raise TooNew(f"version {version} of the {name} format needs a later musejax: upgrade it")


def unsealed(record: Any, name: str) -> Content:
    check_envelope(record, name)
    content = record.get("content")
    with contextlib.suppress(RecursionError):
        if isinstance(content, dict) and _has_checksum(content, record.get("sha256")):
            return content
    raise Malformed("its checksum is wrong")


def encoded(arrays: dict[str, np.ndarray]) -> dict[str, str]:
    """Each array in NumPy's own format, without pickle, as base 64."""

    def text(array: np.ndarray) -> str:
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        return base64.b64encode(buffer.getvalue()).decode()

    return {name: text(array) for name, array in arrays.items()}


def decoded(texts: dict[str, str]) -> dict[str, np.ndarray]:
    try:
        buffers = {name: io.BytesIO(base64.b64decode(text)) for name, text in texts.items()}
        return {name: np.load(buffer, allow_pickle=False) for name, buffer in buffers.items()}
    except (ValueError, TypeError, AttributeError, EOFError):
        raise Malformed("an array cannot be read") from None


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
    with _temporary_beside(path, data) as temporary:

        def attempt() -> bool:
            allowed = not path.exists() or may_replace()
            if allowed:
                temporary.replace(path)
            return allowed

        return with_retries(attempt)


@contextlib.contextmanager
def _temporary_beside(path: Path, data: bytes) -> Iterator[Path]:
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


def _checksum(content: object) -> str:
    """Of Python's text for the data, which tells 1 from 1.0."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _has_checksum(content: object, stated: object) -> bool:
    """jq and JavaScript write 1.0 as 1, so each number may first get back its field's type."""
    if stated == _checksum(content):
        return True
    return stated == _checksum(_respelled(content, signed_zero=True))


def _respelled(data: object, *, signed_zero: bool = False) -> object:
    """With each number of its field's type. JavaScript cannot write -0.0, so that becomes 0.0."""

    def walk(item: object, whole: bool) -> object:
        if isinstance(item, dict):
            return {name: walk(part, name in _WHOLE) for name, part in item.items()}
        if isinstance(item, list):
            return [walk(part, whole) for part in item]
        if isinstance(item, bool) or not isinstance(item, int | float):
            return item
        if not abs(item) <= sys.float_info.max:  # NaN, infinity, or an int that no float holds
            return item
        if whole and item % 1 == 0:
            return int(item)
        return float(item) if item or signed_zero else 0.0

    return walk(data, False)
