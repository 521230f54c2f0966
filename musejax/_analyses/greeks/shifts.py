"""The derivatives of an option's tables, as its vols, its rate, today's date or its spot move."""

from typing import NamedTuple

import jax
import numpy as np

from musejax._base.pytree import PyTree
from musejax._contracts.bermudan import Bermudan
from musejax._models.model import Process

_STEP = 1e-6  # of the differences, in float64
_TIME_STEP = 1e-4  # as a share of the first step


class Shift(NamedTuple):
    process: Process
    state: PyTree  # the model's, today


def shift_of(option: Bermudan, name: str) -> Shift:
    """On the host, the tables keep their shapes and digits."""
    model, grid = jax.tree.map(
        lambda x: np.asarray(x, np.float64), (option.model, option._terms.grid)
    )
    now, following = grid[int(option.start), :2]
    step = _TIME_STEP * (following - now) if name == "time" else _STEP

    def tables(by: float) -> Shift:
        moved = model._shifted(vol=by * (name == "vol"), rate=by * (name == "rate"))
        moved = moved._replace(spot=moved.spot + by) if name == "spot" else moved
        process, state = moved._process(grid + by * (name == "time") * (grid <= now))
        # A state that `given` set is not the model's to move.
        return Shift(process, jax.tree.map(lambda x: x * (now == 0 or name == "spot"), state))

    def slope(*tables: np.ndarray) -> np.ndarray:
        moves = tables[0] != tables[2]  # Some tables hold infinities, which do not.
        here, near, far = (np.where(moves, table, 0) for table in tables)
        return (4 * (near - here) - (far - here)) / (2 * step)

    # Upwards only: a vol of zero has nothing below it.
    return jax.tree.map(slope, tables(0.0), tables(step), tables(2 * step))
