"""The numbers of a state that take a few evenly spaced values, such as rights left or a flag.

Each combination of them is a *mode*. A grid over the one other number serves each mode.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.rows import total

MOST_MODES = 1024
_FEWEST_FREE = 300  # values, among the scouts' thousands, of a number that moves freely
_SLACK = 1e-3  # of a step, for rounding


class Modes(NamedTuple):
    """One entry for each number of the state."""

    free: Array  # True for the one number that the grid is over
    low: Array
    step: Array
    count: Array  # type: ignore[assignment]  # hides tuple.count
    stride: Array
    table: Array  # (numbers, modes): their values

    @classmethod
    def among(cls, states: np.ndarray) -> "Modes | None":
        """From states (numbers, many). None unless exactly one number moves freely."""
        found = [_lattice(row) for row in np.asarray(states, float)]
        free = np.array([lattice is None for lattice in found])
        low, step, count = np.array([lattice or (0, 1, 1) for lattice in found], float).T
        if free.sum() != 1 or math.prod(count) > MOST_MODES:
            return None
        if np.unique(states[free]).size < _FEWEST_FREE:
            return None
        stride = np.cumprod(count) / count
        index = np.arange(math.prod(count)) // stride[:, None] % count[:, None]
        return cls(free, low, step, count, stride, low[:, None] + step[:, None] * index)

    def read(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each lane's free number, its nearest mode, and how many steps away that is."""
        free, low, step, count, stride = (jnp.asarray(x)[:, None] for x in self[:5])
        place = jnp.where(free, 0, jnp.nan_to_num((numbers - low) / step))
        nearest = jnp.round(place).clip(0, count - 1)
        mode = total(nearest * stride).astype(jnp.uint32)
        return total(jnp.where(free, numbers, 0)), mode, total(jnp.abs(place - nearest))

    def states(self, points: jax.Array) -> jax.Array:
        """(numbers, modes * points)."""
        each = jnp.where(self.free[:, None, None], points, self.table[..., None])
        return each.reshape(len(each), -1)


def _lattice(values: np.ndarray) -> tuple[float, float, int] | None:
    """The lowest value, the step and the count, or None."""
    values = np.unique(values)
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-5 * np.abs(values).max()]
    if not gaps.size:
        return values[0], 1, 1
    if gaps.size >= MOST_MODES:
        return None
    for parts in range(1, 11):  # Steps of 2 and 3 lie on a lattice of 1, even if no gap shows it.
        count = round(np.ptp(values) / gaps.min() * parts)
        place = (values - values[0]) / (step := np.ptp(values) / count)
        if count < MOST_MODES and np.abs(place - place.round()).max() < _SLACK:
            return values[0], step, count + 1
    return None
