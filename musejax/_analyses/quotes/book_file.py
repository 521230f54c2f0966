"""A book's finished trades as one JSON file, replaced atomically and never if it is another's.

Beside `format`, `version` and the checksum `sha256`, the file has a `content` with these keys:

    key      the book's two words
    which    its Greeks
    trades   a list of each one's `name` as text, its `problem` as in a result, and its `row`
"""

import time
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from musejax._base import files
from musejax._base.checks import warn
from musejax._base.records import plain, typed
from musejax._driver.checkpoint import Checkpoint
from musejax._driver.fingerprint import fingerprint_later
from musejax._driver.task import immediate_reward
from musejax._engine.current import current
from musejax._problem.problem import Problem
from musejax._result.identity import Fingerprint


class Figure(NamedTuple):
    name: str
    shape: tuple[int, ...]
    # Each is flat.
    value: np.ndarray
    stderr: np.ndarray
    remaining_bias: np.ndarray
    bias: str | None

    @classmethod
    def of(cls, name: str, found: Any) -> "Figure":
        """From a result or a Greek."""
        bias = 0.0 if found.remaining_bias is None else found.remaining_bias
        value, stderr, bias = (np.ravel(x) for x in (found.value, found.stderr, bias))
        return cls(name, np.shape(found.value), value, stderr, bias, found.bias)


class Row(NamedTuple):
    figures: tuple[Figure, ...]
    caveat: str | None
    warnings: tuple[str, ...]
    n: int
    tols: tuple[tuple[str, float], ...]  # that were asked for
    complete: bool

    def meets(self, n: int | None, tols: dict[str, float]) -> bool:
        """Whether a run with this goal would have ended by now. With neither, any row does."""
        own = dict(self.tols)
        is_precise = self.complete and all(own.get(x, np.inf) <= tol for x, tol in tols.items())
        return self.n >= (n or np.inf) or (is_precise if tols else n is None)


class _Trade(NamedTuple):
    name: str
    problem: Fingerprint
    row: Row


class _Content(NamedTuple):
    key: tuple[int, int]
    which: tuple[str, ...]
    trades: tuple[_Trade, ...]


class BookFile(Checkpoint):
    """It is claimed for the length of a `with` block, and saved at its end."""

    def __init__(self, path: object, key: np.ndarray, which: list[str]) -> None:
        super().__init__(path, format=files.BOOK_CHECKPOINT)
        self._content = _Content((int(key[0]), int(key[1])), tuple(which), ())
        self._problems: dict[str, Fingerprint] = {}
        self._trades: dict[str, _Trade] = {}
        self._began = self._due = time.monotonic()
        self._has_news = False
        self._load()

    def _load(self) -> None:
        saved = self._content if self.is_new() else self.read(lambda x: typed(_Content, x))
        if saved.key != self._content.key:
            raise self.refusal("is of a book with another key", "pass that key, or another path")
        if saved.which != self._content.which:
            remedy = "ask for those, or pass another path"
            raise self.refusal(f"is of a book with which={list(saved.which)}", remedy)
        self._trades = {trade.name: trade for trade in saved.trades}

    def recognise(self, name: Hashable, stated: Problem) -> None:
        problem = current(stated, None)[0]
        self._problems[str(name)] = fingerprint_later(problem, stated, immediate_reward(problem))()

    def __enter__(self) -> None:
        self.claim()
        try:
            self._load()  # Another run may have ended since.
            for name, problem in self._problems.items():
                if name in self._trades and not self._trades[name].problem.matches(problem):
                    remedy = "pass that trade, rename this one, or pass another path"
                    raise self.refusal(f"has another trade under the name {name}", remedy)
        except BaseException:
            super().__exit__()
            raise

    def __exit__(self, *error: object) -> None:
        try:
            self._save()
        finally:
            super().__exit__()

    def kept(self, name: Hashable, n: int | None, tols: dict[str, float]) -> Row | None:
        trade = self._trades.get(str(name))
        return trade.row if trade and trade.row.meets(n, tols) else None

    def add(self, name: Hashable, row: Row) -> None:
        """JSON has no infinite error, as of a single draw. A longer row stays."""
        before = self._trades.get(str(name))
        if all(np.isfinite(x[2:5]).all() for x in row.figures) and not (
            before and before.row.n > row.n
        ):
            self._trades[str(name)] = _Trade(str(name), self._problems[str(name)], row)
            self._has_news = True
        if time.monotonic() >= self._due:
            self._save()

    def _save(self) -> None:
        def refuse(_: object) -> bool:
            raise self.refusal("was written by another run meanwhile")

        began = time.monotonic()
        try:
            if self._has_news:
                self.update(
                    plain(self._content._replace(trades=tuple(self._trades.values()))), refuse
                )
            self._has_news = False
        except (OSError, files.Refusal) as error:
            warn(f"{self.name} could not be saved ({error}): keep the table that book returns")
        now = time.monotonic()
        self._due = now + self.pause(now - self._began, now - began)
