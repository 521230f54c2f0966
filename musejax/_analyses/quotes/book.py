"""Many unlike trades, with their Greeks, as one table."""

import collections
import contextlib
import hashlib
import math
import os
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from musejax._analyses.derivatives.greeks import run_greeks
from musejax._analyses.derivatives.inputs import Inputs, Trade
from musejax._analyses.derivatives.request import checked_names, tolerances
from musejax._analyses.estimate import ValueTask
from musejax._analyses.quotes.book_file import BookFile, Figure, Row
from musejax._analyses.quotes.table import Table, side_by_side
from musejax._base.bar import checked_progress
from musejax._base.checks import Array, brief
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._driver.devices import Devices, workers
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.run import Interrupted
from musejax._driver.stored import run_task
from musejax._engine.random import fold, key_words
from musejax._market.labels import row_labels
from musejax._methods.choose import default_method
from musejax._methods.method import MAX_NODES
from musejax._methods.sample import check_job
from musejax._problem.problem import Problem, checked_problem

Stated = Problem | Callable[[], Problem]

# No `tol` ends a trade's run sooner. Its guide's pilot has looked for rare draws in twice as many.
_LEAST_DRAWS = 2**12
_NOT_REACHED = "the book was interrupted before it"


@outside_any_mesh
def book(
    trades: Iterable[Stated] | Mapping[Hashable, Stated],
    key: int | Array,
    n: float | None = None,
    *,
    tol: Any = None,
    max_seconds: float | None = None,
    which: str | Collection[str] = (),
    devices: Devices = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Table:
    """Each trade's value and Greeks, as one table.

    Trades on one asset or rate share their compiled programs, if they are of one kind and under one
    kind of model. Several are priced at once. Each has random numbers of its own, which depend on
    the key and its name alone. So errors add in squares, and the trades' order changes nothing.

    A trade that cannot be built or priced has NaN in its row and the reason in `errors`, and the
    others are still priced. A Greek that a trade lacks, as a swaption lacks delta, is NaN too.

    Args:
        trades: a mapping or a Series from names to trades, or a sequence, whose names are 0, 1 and
            so on. A trade is any problem, or a function of no arguments that builds one.
        key: as for `estimate`.
        n: the draws of each trade.
        tol: the standard error of each value, or several by name as for `greeks`. Each may be one
            number, or a sequence or Series with one for each trade.
            It ends no run before 4,096 draws.
        max_seconds: for the whole book. Each trade takes an equal share of the time that is left
            when it starts, and has a warning if it ends short of `n` or `tol`.
        which: the Greeks, as for `greeks`. By default there are none.
        devices: as for `estimate`, but only this process's.
        checkpoint: a file that keeps each finished trade. The same call goes on with the others,
            and prices again those for which it asks more. Trades may be added or left out. A file
            of another key or `which`, or with another trade under one of the names, is refused.
        progress: as for `estimate`.

    Returns:
        A table. `pandas.DataFrame(table.columns)` has the columns "trade", "value", "stderr" and
        "remaining_bias", then as many for each Greek, such as "delta", "delta_stderr" and
        "delta_remaining_bias", and last "error". A trade on several assets has arrays in its cells.

    Raises:
        Interrupted: on Ctrl-C. Its `result` has the finished trades.

    Examples:
        >>> model = mj.GBM(100, 0.2, 0.05)
        >>> trades = {
        ...     "put": mj.bermudan(model, mj.Put(95), [1, 2]),
        ...     "call": mj.bermudan(model, mj.Call(110), [0.5]),
        ... }
        >>> print(mj.book(trades, key=0, tol=0.01, which=["delta", "vega"]))
    """
    named = _named(trades)
    if is_traced((list(named.values()), key)):
        raise TypeError("book runs on the host: under jit, use mj.price")
    names, words = list(named), np.asarray(key_words(key))
    is_none = which is None or (isinstance(which, Collection) and which != "" and not len(which))
    greeks = [] if is_none else checked_names(which)
    tols = _tolerances(tol, greeks, names)
    goal = Goal.checked("book", n, min(tols[0].values(), default=None), max_seconds)
    progress = checked_progress(progress)
    workers(devices)
    file = None if checkpoint is None else BookFile(checkpoint, words, greeks)

    rows: dict[int, Row] = {}
    errors: dict[int, str] = {}
    problems: dict[int, Problem] = {}
    for i, stated in enumerate(named.values()):
        with _noting(errors, i):
            problems[i] = _built(stated)
            if file:
                file.recognise(names[i], problems[i])

    def priced(i: int, devices: Devices, seconds: float | None) -> Row | None:
        own = Goal.checked("book", n, tols[i].get("value") or goal.tol, seconds)
        own = own._replace(least=_LEAST_DRAWS)
        with _noting(errors, i):
            return _row(problems[i], _key_of(words, names[i]), own, tols[i], greeks, devices)
        return None

    with file or contextlib.nullcontext():
        wanted = [i for i in problems if i not in errors]
        for i in wanted:
            if file and (found := file.kept(names[i], goal.n, tols[i])):
                rows[i] = found
        try:
            left = [i for i in wanted if i not in rows]
            for i, row in side_by_side(priced, left, goal, devices, progress):
                if row:
                    rows[i] = row
                    if file:
                        file.add(names[i], row)
        except KeyboardInterrupt:
            errors |= {i: _NOT_REACHED for i in wanted if i not in rows}
            raise Interrupted(_table(names, greeks, rows, errors, goal)) from None
    return _table(names, greeks, rows, errors, goal)


def _named(trades: Any) -> dict[Hashable, Any]:
    if (
        isinstance(trades, Problem | str)
        or getattr(trades, "ndim", 1) != 1
        or not isinstance(trades, Iterable)
    ):
        raise TypeError(
            f"trades is {brief(trades)}: pass a list of trades, or a dict of them by name"
        )
    pairs = list(trades.items() if hasattr(trades, "items") else enumerate(trades))
    counts = collections.Counter(str(name) for name, _ in pairs)
    if not pairs:
        raise ValueError("trades is empty: pass at least one")
    if len(counts) < len(pairs):
        raise ValueError(
            f"trades repeats the name {counts.most_common(1)[0][0]}: give each its own"
        )
    return dict(pairs)


def _tolerances(tol: Any, greeks: list[str], names: list[Hashable]) -> list[dict[str, float]]:
    """For each trade."""

    def each(given: Any) -> list[Any]:
        labels = row_labels(given)
        if labels is not None and (len(labels) != len(names) or set(labels) != set(names)):
            raise ValueError("tol is not indexed by the trades' names: index it so, or pass a list")
        listed = (
            [given[name] for name in names]
            if labels
            else np.ravel(np.array(given, object)).tolist()
        )
        if len(listed) not in (1, len(names)):
            raise ValueError(
                f"tol has {len(listed)} numbers for {len(names)} trades: pass one, or one each"
            )
        return listed * (len(names) // len(listed))

    if not isinstance(tol, Mapping):
        return [tolerances(x, greeks) for x in each(tol)]
    lists = {name: each(given) for name, given in tol.items()}
    return [tolerances({x: lists[x][i] for x in lists}, greeks) for i in range(len(names))]


@contextlib.contextmanager
def _noting(errors: dict[int, str], i: int) -> Any:
    """A user's function may raise anything."""
    try:
        yield
    except Exception as error:
        errors[i] = f"{type(error).__name__}: {' '.join(str(error).split())}"


def _built(stated: Any) -> Problem:
    return checked_problem(stated() if callable(stated) else stated)


def _key_of(key: np.ndarray, name: Hashable) -> np.ndarray:
    words = np.frombuffer(hashlib.sha256(str(name).encode()).digest(), "<u4")
    return np.asarray(fold(key, words[0], words[1]))


def _row(
    problem: Problem,
    key: np.ndarray,
    goal: Goal,
    tols: dict[str, float],
    greeks: list[str],
    devices: Devices,
) -> Row:
    found: Any
    inputs = Inputs(problem) if greeks and isinstance(problem, Trade) else None
    reasons = {
        x: inputs.lacks(x) if inputs else "it has no model: use mj.sensitivity" for x in greeks
    }
    names = [name for name in greeks if not reasons[name]]
    if not set(tols) & {"value", *names} and tols and not (goal.n or goal.max_seconds):
        raise ValueError("tol names only Greeks that this trade lacks: add one for its value")
    if inputs and names:
        found = run_greeks(inputs, names, {}, key, goal, tols, devices=devices)
    else:
        method = default_method(problem, goal.max_seconds)
        if problem.horizon:
            check_job(problem, method, goal.certain_draws, MAX_NODES)
        task = _RowTask(problem, method, workers(devices))
        goal = goal._replace(tol=tols.get("value"))
        found = run_task(task, key, goal, None, Team(alone=True), False, MAX_NODES)
    figures = [Figure.of("value", found), *(Figure.of(x, getattr(found, x)) for x in names)]
    lacking = [f"there is no {name}, as {reason}" for name, reason in reasons.items() if reason]
    asked = tuple(tols.items())
    return Row(
        tuple(figures), found.caveat, (*found.warnings, *lacking), found.n, asked, found.complete
    )


class _RowTask(ValueTask):
    has_bracket = False


def _table(
    names: list[Hashable],
    greeks: list[str],
    rows: dict[int, Row],
    errors: dict[int, str],
    goal: Goal,
) -> Table:
    found = [{x.name: x for x in rows[i].figures} if i in rows else {} for i in range(len(names))]

    def column(name: str, part: str) -> Any:
        cells = [
            getattr(x[name], part).reshape(x[name].shape) if name in x else math.nan for x in found
        ]
        cells = [np.asarray(x).item() if np.size(x) == 1 else x for x in cells]
        return cells if any(map(np.ndim, cells)) else np.array(cells)

    columns: dict[str, Any] = {"trade": names}
    biases = []
    for name in "value", *greeks:
        prefix = "" if name == "value" else f"{name}_"
        columns[name] = column(name, "value")
        columns |= {prefix + part: column(name, part) for part in ("stderr", "remaining_bias")}
        labels = "; ".join(x[name].bias or "" for x in found if name in x)
        # Each trade's steps would make a long list.
        reasons = dict.fromkeys(
            filter(None, re.sub("(?<=extrapolated) from [^;]*", "", labels).split("; "))
        )
        biases += [f"{name}: {', or '.join(reasons)}"] * bool(reasons)
    columns["error"] = [errors.get(i) for i in range(len(names))]
    warnings = [f"{names[i]} has no price: {errors[i]}" for i in sorted(errors)]
    warnings += [f"{names[i]}: {text}" for i in sorted(rows) for text in rows[i].warnings]
    return Table(
        columns=columns,
        bias="; ".join(biases) or None,
        caveat="; ".join(dict.fromkeys(x.caveat for _, x in sorted(rows.items()) if x.caveat))
        or None,
        warnings=tuple(warnings),
        seconds=goal.seconds,
        errors={names[i]: errors[i] for i in sorted(errors)},
    )
