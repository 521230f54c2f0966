"""How long the paths of an option that may be exercised at any time surely go on.

Gamma's and theta's weights grow as the first step shrinks, and such an option's is very short.
Dates on which no path stops add nothing to the value, so the Greeks take them in one step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.random import Stream
from musejax._engine.rollout import Visit
from musejax._guides.guide import Guide
from musejax._problem.problem import Problem

# If none of so many stops on a date, about one path in a thousand at most stops before it. Each
# loses only what it costs to wait for that date, which is far below the extrapolation's error.
_PATHS = 2**12


def first_date(option: Any, guide: Guide, key: Array) -> float:
    """The latest that one step may reach with no path stopping there or before, or else 0."""
    found = 0.0
    for date in option._early_dates():
        if _any_stops(from_date(option, date)._parts[0], guide.by_grid[0], key):
            break
        found = date
    return found


def from_date(option: Any, date: float) -> Any:
    """The option with the same stages, of which those before this date are skipped."""
    return option._from(date)


@compiled
def _any_stops(grid: Problem, guide: Guide, key: Array) -> jax.Array:
    batch, stream, k = Batch(grid), Stream.of(key), jnp.asarray(grid.start + 1, np.int32)
    x = batch.step(k, in_lanes(batch.init, _PATHS), batch.noise(stream, _PATHS))
    return (guide.consult(Visit.at(batch, k, x, stream), batch.floor(k, x)).option > 0).any()
