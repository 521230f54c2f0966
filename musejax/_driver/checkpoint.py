"""A run's state as one JSON file, replaced atomically and never if it belongs to another run."""

import functools
from typing import Any, NamedTuple

import numpy as np

from musejax._base import files
from musejax._base.records import plain, typed
from musejax._driver.fingerprint import Setting
from musejax._result import stored
from musejax._result.result import Result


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
            "fitted": files.encoded(self.fitted),
            "kept": self.kept,
        }

    @classmethod
    def read(cls, record: dict[str, Any]) -> "State":
        return cls(
            result=stored.read_result(Result, record["result"]),
            whole=record["whole"] and stored.read_result(Result, record["whole"]),
            setting=typed(Setting, record["setting"]),
            fitted=files.decoded(record["fitted"]),
            kept=typed(int, record.get("kept", 0), "kept"),  # Version 1 has one source.
        )


class Checkpoint(files.SealedFile):
    def __init__(self, path: Any) -> None:
        super().__init__("checkpoint", path, files.CHECKPOINT)

    @functools.cached_property
    def saved(self) -> State | None:
        """What the file held at first, or None if there is no file yet and one can be written."""
        return None if self.is_new() else self.read(State.read)

    def save(self, state: State) -> None:
        self.write(state.record())
