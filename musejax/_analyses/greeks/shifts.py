"""The derivatives of an option's tables, as its vols, its rate, today's date or its spot move."""

from typing import NamedTuple

import jax
import numpy as np

from musejax._base.pytree import Number, PyTree
from musejax._contracts.clauses import Clauses, Date
from musejax._contracts.contract import Contract
from musejax._models.model import Process

_STEP = 1e-6  # of the differences, in float64
_TIME_STEP = 1e-4  # as a share of the first step


class Shift(NamedTuple):
    process: Process
    state: PyTree  # the model's, today
    # If the clauses read the model's numbers: their tables, and what exercise pays today.
    clauses: Clauses | None
    paid_today: Number | None


def shift_of(option: Contract, name: str) -> Shift:
    """On the host, the tables keep their shapes and digits."""
    terms = option._terms
    # With today as the only date, any later one gives the clock somewhere to move.
    dates = terms.grid if option.horizon else np.array([[0.0, 1.0]])
    stated = terms.model, dates, terms.clauses if terms.clauses.reads_model else None
    model, grid, clauses = jax.tree.map(lambda x: np.asarray(x, np.float64), stated)
    now, following = grid[int(option.start), :2]
    step = _TIME_STEP * (following - now) if name == "time" else _STEP

    def tables(by: float) -> Shift:
        moved = model._shifted(vol=by * (name == "vol"), rate=by * (name == "rate"))
        moved = moved._replace(spot=moved.spot + by) if name == "spot" else moved
        dates = grid + by * (name == "time") * (grid <= now)
        process, state = moved._process(dates)
        own = paid = None
        if clauses is not None:
            own = clauses.on(moved, process, dates, terms.today)
            paid = own.holder_today(Date(0, 0.0, process.spots(0, state)), None)
        # A state that `given` set is not the model's to move.
        state = jax.tree.map(lambda x: x * (now == 0 or name == "spot"), state)
        return Shift(process, state, own, paid)

    def slope(*tables: np.ndarray) -> np.ndarray:
        moves = tables[0] != tables[2]  # Some tables hold infinities, which do not.
        here, near, far = (np.where(moves, table, 0) for table in tables)
        return (4 * (near - here) - (far - here)) / (2 * step)

    # Upwards only: a vol of zero has nothing below it.
    return jax.tree.map(slope, tables(0.0), tables(step), tables(2 * step))
