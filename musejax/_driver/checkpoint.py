"""A run's state as one JSON file, replaced atomically and never if it belongs to another run.

The file is written once the guide is fitted, at the end, and after each `pause` between. A kill
during a save may leave a hidden `.tmp` file beside it, which can be deleted. If a save fails, the
run warns and goes on. A run that has draws to make locks its path through a hidden `.lock` file.
The lock ends with its process, and reading needs none.

Beside `format`, `version` and the checksum `sha256`, the file has a `content` with these keys:

    result    the result so far, as from `Result.to_json`
    whole     the same without a short last block, which a longer run draws again in full
    setting   the method as it was passed
    fitted    the arrays of a guide that the run fitted or adapted, each a `.npy` file in base 64
    kept      how many draws precede the last migration. Version 1 lacks it, and it is 0
    figures   in a checkpoint of Greeks, their names. Their moments are in `result.tally.rows`
"""

import contextlib
import functools
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from musejax._base import files
from musejax._base.checks import positive
from musejax._base.records import plain, typed
from musejax._driver.fingerprint import Setting
from musejax._result import stored
from musejax._result.result import Result

_AT_RISK = 0.25  # the share of a run's time that a kill may lose
_PAUSES = 2, 300  # the least and the most seconds between two saves
_SAVING = 0.02  # the share of a run's time that saving may take


class RunState(NamedTuple):
    """All that a run needs to go on."""

    result: Result
    # What a longer run goes on from: without the short last block, which it must draw again in
    # full, and without a trial's measures. None if that is `result`.
    whole: Result | None
    setting: Setting
    fitted: dict[str, np.ndarray]
    kept: int = 0  # draws from before the last source of `result`, which made the rest
    figures: tuple[str, ...] = ()  # as in `Task`

    def is_same_run(self, other: "RunState") -> bool:
        """Whether both are states of one run, however far each has come."""
        return (
            (self.result._sources, self.kept, self.figures)
            == (other.result._sources, other.kept, other.figures)
            and self.result._fingerprint.matches(other.result._fingerprint)
            and self.setting.matches(other.setting)
            and files.encoded(self.fitted) == files.encoded(other.fitted)
        )

    def record(self) -> dict[str, Any]:
        return {
            "result": stored.result_record(self.result),
            "whole": self.whole and stored.result_record(self.whole),
            "setting": plain(self.setting),
            "fitted": files.encoded(self.fitted),
            "kept": self.kept,
        } | ({"figures": list(self.figures)} if self.figures else {})

    @classmethod
    def read(cls, record: dict[str, Any]) -> "RunState":
        return cls(
            result=stored.read_result(Result, record["result"]),
            whole=record["whole"] and stored.read_result(Result, record["whole"]),
            setting=typed(Setting, record["setting"]),
            fitted=files.decoded(record["fitted"]),
            kept=typed(int, record.get("kept", 0), "kept"),  # Version 1 has one source.
            figures=typed(tuple[str, ...], record.get("figures", []), "figures"),
        )


class Checkpoint(files.SealedFile):
    def __init__(
        self, path: object, every: float | None = None, format: str = files.CHECKPOINT
    ) -> None:
        super().__init__("checkpoint", path, format)
        self._every = every
        self._held = contextlib.ExitStack()

    def __enter__(self) -> None:
        """A `claim` lasts to the end of the block."""

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def claim(self) -> None:
        """Keep other runs from saving here. One that only reads the file needs no claim."""
        try:
            self._held.enter_context(files.locked(self.path))
        except TimeoutError:
            remedy = "wait for that to end, or pass another path"
            raise self.refusal("is in use by another run", remedy) from None
        except OSError as error:
            raise self._unusable(error) from None

    @classmethod
    def checked(
        cls, path: object, every: object, format: str = files.CHECKPOINT
    ) -> "Checkpoint | None":
        if path is None and every is not None:
            raise ValueError("save_every needs a file to save in: pass checkpoint too")
        return None if path is None else cls(path, positive("save_every", every), format)

    def pause(self, run: float, save: float) -> float:
        """Seconds until the next save, after this call has run so long and a save took so long.

        A mounted Drive may never upload a file that is replaced every second.
        """
        return self._every or max(float(np.clip(run * _AT_RISK, *_PAUSES)), save / _SAVING)

    @functools.cached_property
    def saved(self) -> RunState | None:
        """What the file held at first, or None if there is no file yet and one can be written."""
        return None if self.is_new() else self.read(RunState.read)

    def set_aside(self) -> Path:
        """Move the file to a name beside it that nothing has, so that a new run may begin."""
        names = (f"{self.path.name}.old{i or ''}" for i in itertools.count())
        other = next(x for x in map(self.path.with_name, names) if not x.exists())
        try:
            files.with_retries(lambda: self.path.rename(other))
        except OSError as error:
            raise self._unusable(error) from None
        return other

    def save(self, state: RunState) -> None:
        """A synced folder shares no lock between machines. Of one run, the longer state stays."""

        def supersedes(record: dict[str, Any]) -> bool:
            other = RunState.read(record)
            if not state.is_same_run(other):
                raise self.refusal("was written by another run meanwhile")
            return state.result.n >= other.result.n

        self.update(state.record(), supersedes)
