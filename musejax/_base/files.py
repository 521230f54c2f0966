"""The files that users keep: JSON with a format's name and version, written whole or not at all."""

import base64
import contextlib
import hashlib
import io
import json
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from musejax._base.checks import brief
from musejax._base.records import Malformed, typed

T = TypeVar("T")

RESULT, CHECKPOINT, GUIDE = "musejax result", "musejax checkpoint", "musejax guide"
VERSIONS = {RESULT: 2, CHECKPOINT: 2, GUIDE: 1}
_HEAD = 64  # bytes, among which a JSON object opens


class TooNew(ValueError):
    """A version of a format that this release does not know."""


class SealedFile:
    """A file of one format, with a checksum. Errors call it by the `argument` that named it."""

    def __init__(self, argument: str, path: Any, format: str) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"{argument} is {brief(path)}: pass the path of a file")
        self.name, self._format = f"{argument} {os.fspath(path)}", format
        # Resolved, so that writing replaces a link's target and not the link.
        self.path = Path(os.path.realpath(os.path.expanduser(path)))

    def read(self, reader: Callable[[dict[str, Any]], T]) -> T:
        """What `reader` makes of the content."""
        text = self._text()
        try:
            return reader(unsealed(parse(text), self._format))
        except TooNew as error:
            raise ValueError(f"{self.name}: {error}") from None
        except (Malformed, KeyError) as error:
            raise self.refusal(f"is damaged ({error})") from None

    def _text(self) -> bytes:
        """The bytes, if they are of this format at all."""
        try:
            if self.path.exists() and not self.path.is_file():
                raise self.refusal("is not a regular file")
            with self.path.open("rb") as file:
                text = file.read(_HEAD)
                # An unrelated file may be huge, and is read no further.
                if b"{" in text:
                    text += file.read()
        except OSError as error:
            if isinstance(error, FileNotFoundError):
                raise FileNotFoundError(
                    f"{self.name} does not exist: pass a {self._format}"
                ) from None
            raise self._unusable(error) from None
        # Dropping the zeros finds the name in UTF-16 and 32 too.
        if self._format.encode() not in text.replace(b"\0", b""):
            raise self.refusal(f"is not a {self._format}" if text else "is empty")
        return text

    def is_new(self) -> bool:
        """Whether there is no such file yet. Then one can be written, or this raises."""
        try:
            if self.path.exists():
                return False
            self._write_beside(b"").unlink()
        except OSError as error:
            raise self._unusable(error) from None
        return True

    def replace(self, content: dict[str, Any]) -> None:
        """`write`, unless the file holds something of another kind."""
        if not self.is_new() and (not self.path.is_file() or self.path.stat().st_size):
            text = self._text()
            if not text.startswith(json.dumps({"format": self._format})[:-1].encode()):
                raise self.refusal(f"is not a {self._format}")
        try:
            self.write(content)
        except OSError as error:
            raise self._unusable(error) from None

    def write(self, content: dict[str, Any]) -> None:
        envelope = {"format": self._format, "version": VERSIONS[self._format]}
        record = envelope | {"sha256": _hash(content), "content": content}
        temporary = self._write_beside(json.dumps(record).encode() + b"\n")
        try:
            temporary.replace(self.path)
        finally:
            temporary.unlink(missing_ok=True)

    def refusal(self, reason: str, remedy: str = "pass another path") -> ValueError:
        return ValueError(f"{self.name} {reason}, and was left untouched: {remedy}")

    def _unusable(self, error: OSError) -> OSError:
        return type(error)(
            f"{self.name} cannot be used ({error.strerror}): pass a path in an existing folder "
            "that you can read and write"
        )

    def _write_beside(self, data: bytes) -> Path:
        temporary = self.path.with_name(f".{self.path.name}.{secrets.token_hex(4)}.tmp")
        try:
            with temporary.open("xb") as file:
                file.write(data)
                file.flush()
                # Without this, a power cut could leave the new name on data never written.
                os.fsync(file.fileno())
        except BaseException:
            with contextlib.suppress(OSError):
                temporary.unlink()
            raise
        return temporary


def parse(text: str | bytes) -> Any:
    """JSON in UTF-8, 16 or 32, with or without a byte-order mark."""
    try:
        return json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not valid JSON: {error}") from None


def format_of(record: Any) -> Any:
    return record.get("format") if isinstance(record, dict) else None


def check_envelope(record: Any, name: str) -> None:
    if format_of(record) != name:
        raise Malformed(f'it lacks "format": "{name}"')
    version = typed(int, record.get("version"), "version")
    if version > VERSIONS[name]:
        raise TooNew(f"version {version} of the {name} format needs a later musejax: upgrade it")


def unsealed(record: Any, name: str) -> dict[str, Any]:
    check_envelope(record, name)
    content = record.get("content")
    if not isinstance(content, dict) or record.get("sha256") != _hash(content):
        raise Malformed("its checksum is wrong")
    return content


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


def _hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
