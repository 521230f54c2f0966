"""The files that users keep: JSON with a format's name and version, written whole or not at all."""

import base64
import contextlib
import io
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from musejax._base import checksum, disk
from musejax._base.checks import brief
from musejax._base.records import Malformed, typed

T = TypeVar("T")
Content = dict[str, Any]  # a JSON object

RESULT, CHECKPOINT, GUIDE = "musejax result", "musejax checkpoint", "musejax guide"
GREEKS_CHECKPOINT = "musejax greeks checkpoint"
VERSIONS = {RESULT: 4, CHECKPOINT: 4, GUIDE: 3, GREEKS_CHECKPOINT: 2}
_HEAD = 64  # bytes, among which a JSON object opens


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
        self.name, self._format = f"{argument} {os.fspath(path)}", format
        # Resolved, so that writing replaces a link's target and not the link.
        self.path = Path(os.path.realpath(os.path.expanduser(path)))
        self._known = b""  # what this object last read or wrote

    def read(self, reader: Callable[[Content], T]) -> T:
        """What `reader` makes of the content."""
        try:
            text = disk.with_retries(self._text)
        except FileNotFoundError:
            raise FileNotFoundError(f"{self.name} does not exist: pass a {self._format}") from None
        except OSError as error:
            raise self._unusable(error) from None
        found, self._known = self._read(text, reader), text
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
        with self.path.open("rb") as file:
            head = file.read(_HEAD)
            # An unrelated file may be huge, and is read no further.
            return head + file.read() if b"{" in head else head

    def is_new(self) -> bool:
        """Whether there is no such file yet. Then one can be written, or this raises."""
        try:
            if self.path.exists():
                return False
            with disk.temporary_beside(self.path, b""):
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
            disk.put(self.path, self._sealed(content), may_replace)
        except OSError as error:
            raise self._unusable(error) from None

    def update(self, content: Content, supersedes: Callable[[Content], bool]) -> None:
        """Write. If someone else has written since, their content goes to `supersedes` first."""

        def may_replace() -> bool:
            text = self._text()
            return text == self._known or self._read(text, supersedes)

        if disk.put(self.path, data := self._sealed(content), may_replace):
            self._known = data

    def _sealed(self, content: Content) -> bytes:
        spelled = checksum.respelled(content)
        envelope = {"format": self._format, "version": VERSIONS[self._format]}
        record = envelope | {"sha256": checksum.checksum(spelled), "content": spelled}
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
        text = text.lstrip("\ufeff") if isinstance(text, str) else text
        # jq writes -0.0 as -0.
        return json.loads(text, parse_int=lambda digits: -0.0 if digits == "-0" else int(digits))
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
        if isinstance(content, dict) and checksum.matches(content, record.get("sha256")):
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
