"""A run's state as one JSON file, replaced atomically and never if it belongs to another run."""

import base64
import contextlib
import functools
import io
import json
import os
import secrets
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from musejax._base.checks import brief
from musejax._driver.fingerprint import Setting
from musejax._result import stored
from musejax._result.records import Malformed, plain, typed
from musejax._result.result import Result

_HEAD = 64  # bytes, among which a JSON object opens


class State(NamedTuple):
    """All that a run needs to go on."""

    result: Result
    # Without the short last block, which a longer run must draw again in full. None if the same.
    whole: Result | None
    setting: Setting
    fitted: dict[str, np.ndarray]
    kept: int = 0  # draws from before the last source of `result`, which made the rest

    def record(self) -> dict[str, Any]:
        return {
            "result": stored.result_record(self.result),
            "whole": self.whole and stored.result_record(self.whole),
            "setting": plain(self.setting),
            "fitted": {name: _encoded(array) for name, array in self.fitted.items()},
            "kept": self.kept,
        }

    @classmethod
    def read(cls, record: dict[str, Any]) -> "State":
        return cls(
            result=stored.read_result(Result, record["result"]),
            whole=record["whole"] and stored.read_result(Result, record["whole"]),
            setting=typed(Setting, record["setting"]),
            fitted={name: _decoded(text) for name, text in record["fitted"].items()},
            kept=typed(int, record.get("kept", 0), "kept"),  # Version 1 has one source.
        )


class Checkpoint:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"checkpoint is {brief(path)}: pass the path of a file")
        self.name = os.fspath(path)
        # Resolved, so that saving replaces a link's target and not the link.
        self.path = Path(os.path.realpath(os.path.expanduser(path)))

    @functools.cached_property
    def saved(self) -> State | None:
        """What the file held at first, or None if there is no file yet and one can be written."""
        try:
            if not self.path.exists():
                self._write_beside(b"").unlink()
                return None
            if not self.path.is_file():
                raise self.refusal("is not a regular file")
            with self.path.open("rb") as file:
                text = file.read(_HEAD)
                # An unrelated file may be huge, and is read no further.
                if b"{" in text:
                    text += file.read()
            # Dropping the zeros finds the name in UTF-16 and 32 too.
            if stored.CHECKPOINT.encode() not in text.replace(b"\0", b""):
                raise self.refusal("is not a musejax checkpoint" if text else "is empty")
        except OSError as error:
            raise type(error)(
                f"checkpoint {self.name} cannot be used ({error.strerror}): pass a path in an "
                "existing folder that you can read and write"
            ) from None
        try:
            return State.read(stored.unsealed(stored.parse(text)))
        except stored.TooNew as error:
            raise ValueError(f"checkpoint {self.name}: {error}") from None
        except (Malformed, KeyError) as error:
            raise self.refusal(f"is damaged ({error})") from None

    def save(self, state: State) -> None:
        temporary = self._write_beside(json.dumps(stored.sealed(state.record())).encode() + b"\n")
        try:
            temporary.replace(self.path)
        finally:
            temporary.unlink(missing_ok=True)

    def refusal(self, reason: str, remedy: str = "pass another path") -> ValueError:
        return ValueError(f"checkpoint {self.name} {reason}, and was left untouched: {remedy}")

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


def _encoded(array: np.ndarray) -> str:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return base64.b64encode(buffer.getvalue()).decode()


def _decoded(text: str) -> np.ndarray:
    return np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)
