"""One option at many strikes or spots."""

import contextlib
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from musejax._analyses.estimate import estimate
from musejax._analyses.quotes.table import Table, shown, side_by_side
from musejax._base import limits
from musejax._base.arrays import require
from musejax._base.bar import checked_progress
from musejax._base.checks import Array, brief, floats
from musejax._base.pytree import Number, is_traced
from musejax._base.settings import outside_any_mesh
from musejax._contracts.contract import Contract, is_option
from musejax._driver.devices import Devices, beside, chosen_devices
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._estimator.keys import FIT, PILOT
from musejax._guides.budget import Budget
from musejax._guides.fit import fit_within
from musejax._guides.reach import Unreached
from musejax._guides.runner import Runner
from musejax._guides.training import start_states
from musejax._market.labels import align, asset_labels, row_labels
from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._models.gbm import Lognormal
from musejax._models.heston import Heston
from musejax._models.model import Model
from musejax._result.result import Result, joined_biases

_MOST_ROWS = 1024
# A row needs drifts, and so a guide of its own, if fewer than this share of so many paths is paid.
_RARE = 0.03
_PATHS = 512


@outside_any_mesh
def chain(
    option: Contract,
    key: int | Array,
    n: float | None = None,
    *,
    strikes: ArrayLike | None = None,
    spots: ArrayLike | None = None,
    tol: float | None = None,
    max_seconds: float | None = None,
    method: Method | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Table:
    """The option's value at each of several strikes or spots, with one compilation.

    It is a `book` whose trades differ in so little that they can share more.

    Rows share their random numbers, so their errors are not independent. They share one guide too,
    if they differ in spot, or in strike where the value scales with spot and strike together: under
    `GBM`, `Merton` and `Heston`, with no cash dividend, barrier or `past`. A row far out of the
    money gets a guide of its own.

    Args:
        option: from `bermudan`, `american` or `swaption`.
        key: as for `estimate`.
        n: the draws of each row.
        tol: the standard error of each row.
        max_seconds: for the whole table. Each row takes an equal share of the time that is left
            when it starts, and has a warning if it ends short of `n` or `tol`.
        strikes: one for each row, in place of a built-in payoff's.
        spots: one for each row, or a row with one for each asset. With `strikes`, as many of each.
        method: by default the guided one. Under one that is given, each row is fitted apart.
        devices: as for `estimate`.
        progress: as for `estimate`.

    Returns:
        A table, as from `book`. Its columns are "strike" or "spot" as given, "value", "stderr" and,
        where steps are refined, "remaining_bias".

    Examples:
        >>> put = mj.american(mj.GBM(100, 0.2, 0.05), mj.Put(100), maturity=1)
        >>> print(mj.chain(put, key=0, n=20_000, strikes=range(90, 111, 5)))
    """
    progress = checked_progress(progress)
    if is_traced((option, key, strikes, spots)):
        raise TypeError("chain runs on the host: under jit, use vmap with mj.price")
    if not is_option(option) or int(option.start):
        raise TypeError(f"option is {brief(option)}: pass what mj.bermudan or mj.american returns")
    goal, given = Goal.checked("chain", n, tol, max_seconds), _checked(option, strikes, spots)
    rows = [dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True)]
    shares = method is None and option.horizon > 0 and not isinstance(option.model, Model)
    scales = np.ones(len(rows))
    if "strike" in given and (shares := shares and _scales(option) and given["strike"].min() > 0):
        scales = given["strike"] / (middle := np.median(given["strike"]))
        own = getattr(option.model, "spot", None)
        rows = [
            {"strike": middle, "spot": x.get("spot", own) / s}
            for x, s in zip(rows, scales, strict=True)
        ]
    options = [_moved(option, **row) for row in rows]
    methods = [Guided() if method is None else method] * len(rows)
    if shares and len(rows) > 1:
        budget = goal._replace(n=goal.n and goal.n * len(rows)).budget(progress)
        # Rows that need drifts keep guides of their own.
        with beside(chosen_devices(devices)), goal.enforced(), contextlib.suppress(Unreached):
            methods = _shared(options, np.asarray(key_words(key)), budget)

    def priced(i: int, devices: Devices, share: float | None) -> Result:
        return estimate(
            options[i],
            key,
            goal.n,
            tol=goal.tol and goal.tol / scales[i],
            max_seconds=Team().exchange(share)[0],  # Processes must call `estimate` alike.
            method=methods[i],
            devices=devices,
            progress=False,
        )

    with goal.enforced():
        by_row = dict(side_by_side(priced, range(len(rows)), goal, devices, progress))
    results = [by_row[i] for i in range(len(rows))]
    found = [x for x in ("value", "stderr", "remaining_bias") if getattr(results[0], x) is not None]
    names = [", ".join(f"{x} {shown(given[x][i])}" for x in given) for i in range(len(rows))]
    columns = {name: x if x.ndim == 1 else list(x) for name, x in given.items()}
    return Table(
        columns=columns | {x: scales * [getattr(r, x) for r in results] for x in found},
        bias=functools.reduce(joined_biases, (r.bias for r in results)),
        caveat=results[0].caveat,
        warnings=tuple(
            f"{x}: {text}" for x, r in zip(names, results, strict=True) for text in r.warnings
        ),
        seconds=goal.seconds,
    )


def _checked(option: Any, strikes: ArrayLike | None, spots: ArrayLike | None) -> dict[str, Any]:
    given, model = {}, option.model
    if strikes is not None:
        if option._terms.clauses.with_strike(np.zeros(())) is None:
            raise ValueError(
                "strikes is for a built-in payoff with a strike: loop over mj.estimate"
            )
        given["strike"] = floats("strikes", strikes, max_ndim=1).reshape(-1)
    if spots is not None:
        if not hasattr(model, "spot"):
            raise ValueError("spots is for a model with a spot, and this has none: leave it out")
        table: Array = np.atleast_1d(floats("spots", spots, max_ndim=2))
        if table.ndim == 2:
            if table.shape[1] != np.size(model.spot):
                raise ValueError(
                    f"spots has {table.shape[1]} columns: pass {np.size(model.spot)}, one per asset"
                )
            table = align("spots", table, asset_labels(spots), option._order)
        elif len(table) > 1 and set(row_labels(spots) or ()) == set(option._order or [None]):
            raise ValueError(
                "spots is labelled by asset, but has one number for each row: pass a DataFrame "
                "with a column per asset"
            )
        if len(table) == len(given.get("strike", ())) and row_labels(spots) != row_labels(strikes):
            table = align("spots", table, row_labels(spots), row_labels(strikes), axis=0)
        if model._negative_spots is False:
            require("spots", table, lambda s: s > 0, "pass positive prices")
        given["spot"] = table
    sizes = {len(column) for column in given.values()}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError("chain needs its rows: pass strikes=, spots=, or as many of each")
    limits.at_most("chain", max(sizes), _MOST_ROWS, "rows")
    return given


def _scales(option: Contract) -> bool:
    """Whether multiplying the spots and the strike multiplies the value."""
    paid = getattr(option.model, "discrete_dividends", None)
    is_proportional = isinstance(option.model, Lognormal | Heston) and not (paid and paid._cash)
    return is_proportional and option._terms.clauses.scales(option._assets)


def _moved(option: Contract, strike: Number | None = None, spot: Number | None = None) -> Contract:
    model: Any = option.model
    clauses: Any = option._terms.clauses
    if spot is not None:
        spots = 0 * np.asarray(model.spot) + spot
        model = model._replace(spot=spots.reshape(np.shape(model.spot)))
    if strike is not None:
        clauses = clauses.with_strike(np.asarray(strike))
    return option._with(model=model, clauses=clauses)


def _shared(options: list[Contract], key: Array, budget: Budget) -> list[Method]:
    """A method for each of some options that differ in their first states alone."""
    middle, starts = current(options[len(options) // 2], None)[0], [x.init for x in options]
    guide = fit_within(budget, middle, fold(key, 0, FIT), None, None, None, starts=starts)
    finest = middle._parts[0]
    states, which = start_states(finest, len(starts), starts), np.arange(len(starts)).repeat(_PATHS)
    since = np.full(len(starts), finest.start)
    paid = Runner(finest, fold(key, 0, PILOT))(guide.by_grid[0], states, since, which).paid
    often = (paid.reshape(-1, _PATHS) > paid.min()).mean(axis=1)
    return [Guided(guide=guide if share >= _RARE else None) for share in often]
