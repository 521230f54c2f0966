"""A guide's values on a grid, for a state with one free number that its normals move one way.

There quadrature replaces regression. It has no noise, so it is accurate where stopping and going
on nearly tie, and far out where no training path would go.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.pytree import Number, State
from musejax._base.rows import numbers
from musejax._engine.fusion import materialise
from musejax._estimator.controls import Kink, Leading, Parabola, Shape, Straight, Variate
from musejax._guides.family import Reading, Site, fields
from musejax._guides.grid.modes import Modes
from musejax._guides.outlook import gradients, leading
from musejax._guides.tuning import Grids


class Place(NamedTuple):
    """Of each lane in a row of values, which holds each mode's points in turn."""

    point: jax.Array  # a fraction, and perhaps past the ends
    first: Number  # the mode's first entry
    astray: Number  # steps between the state and that mode


class Grid(NamedTuple):
    """Points that are evenly spaced in the free number, or in its logarithm."""

    first: Array
    spacing: Array
    in_logs: Array
    modes: Modes | None = None  # None for a state of one number

    @classmethod
    def over(cls, numbers: np.ndarray, points: int, modes: Modes | None) -> "Grid":
        """In whichever scale puts the median of these free numbers nearer the middle."""
        ends = np.quantile(np.asarray(numbers, float), [0, 0.5, 1])
        scales = [ends, np.log(ends)] if ends[0] > 0 else [ends]
        aside = [abs(2 * mid - low - high) / (high - low + 1e-300) for low, mid, high in scales]
        in_logs = bool(np.argmin(aside))
        low, middle, high = scales[in_logs]
        # Room for nearby starts, and for points that float32 can tell apart.
        room = Grids.ROOM * (high - low) + 1e-3 * (1 if in_logs else abs(middle)) + 1e-30
        low = low - room if in_logs or low < 0 else max(low - room, 0)
        spacing = (high + room - low) / (points - 1)
        return cls(np.asarray(low), np.asarray(spacing), np.asarray(in_logs), modes)

    @property
    def accuracy(self) -> float:
        return Grids.ACCURACY

    @property
    def is_learned(self) -> bool:
        return False

    @classmethod
    def stored_in(cls, arrays: Mapping[str, np.ndarray]) -> "Grid | None":
        if "spacing" not in arrays:
            return None
        modes = fields(Modes, arrays, "modes.")
        return cls(**fields(cls, arrays), modes=Modes(**modes) if modes else None)

    def read(self, coefficients: Array, site: Site) -> Reading:
        """Leverage grows past the grid's ends, and with another reward than the one fitted."""
        continuation, spread, rewards, *slopes = coefficients
        k, points = site.k, self._points(continuation)
        place = materialise(lambda: self.place(site.x, points), k)
        moved = jnp.zeros(())
        if site.lens.reused:
            rows = continuation, rewards
            moved = materialise(lambda: self._moved(*rows, place, site.reward) * (k > 0), k)
        beyond = jnp.abs(place.point - place.point.clip(0, points - 1)) + 8 * place.astray
        leverage = jnp.where(moved == 0, 1, Grids.MOVED_LEVERAGE) + beyond.clip(0, points)

        def for_step() -> tuple[jax.Array | None, list[Variate]]:
            here = [self.linear(row, place) for row in slopes]
            return leading(gradients(site.batch, site.lens, k, site.x)), [Leading(shapes(here))]

        value = self.cubic(continuation, place) + moved
        return Reading(value, self.linear(spread, place), leverage, for_step)

    def states(self, like: State, points: int) -> State:
        """Those of all entries of a row."""
        scaled = self.first + self.spacing * jnp.arange(points)
        free = jnp.where(self.in_logs, jnp.exp(scaled), scaled)
        rows = free[None] if self.modes is None else self.modes.states(free)
        leaves, structure = jax.tree.flatten(like)
        parts = jnp.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1])
        arrays = [
            (part if x.dtype.kind == "f" else part.round()).reshape(*x.shape, -1).astype(x.dtype)
            for part, x in zip(parts, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, arrays)

    def place(self, x: State, points: int) -> Place:
        rows = numbers(x)
        free, mode, astray = (rows[0], 0, 0) if self.modes is None else self.modes.read(rows)
        scaled = jnp.where(self.in_logs, jnp.log(jnp.maximum(free, 1e-37)), free)
        return Place((scaled - self.first) / self.spacing, jnp.uint32(mode * points), astray)

    def linear(self, row: jax.Array, place: Place) -> jax.Array:
        t, (a, b) = self._around(row, place, 0, 1)
        return a + t * (b - a)

    def cubic(self, row: jax.Array, place: Place) -> jax.Array:
        t, (a, b, c, d) = self._around(row, place, 1, 2)
        left, middle, right = b - a, c - b, d - c
        bend = (2 - t) * (middle - left) + (1 + t) * (right - middle)
        return b + t * (middle + (t - 1) * bend / 6)

    def _points(self, row: jax.Array) -> int:
        return row.size if self.modes is None else row.size // self.modes.table.shape[-1]

    def _around(
        self, row: jax.Array, place: Place, before: int, after: int
    ) -> tuple[jax.Array, list[jax.Array]]:
        """How far each place is past a point, and the row's values around that point."""
        last = self._points(row) - 1
        within = jnp.where(place.point > 0, jnp.minimum(place.point, last), 0)
        point = jnp.clip(within.astype(jnp.int32), before, last - after).astype(jnp.uint32)
        entry = point - before if self.modes is None else place.first + point - before
        shifted = (row[i:] for i in range(before + after + 1))
        return within - point, [x.at[entry].get(mode="promise_in_bounds") for x in shifted]

    def _moved(
        self, continuation: jax.Array, rewards: jax.Array, place: Place, reward: jax.Array
    ) -> jax.Array:
        """What to add to the continuation value where the reward is not the one that was fitted.

        Under another strike, say, it should move as it would with the state. It stays as it is for
        any difference that interpolation can account for.
        """
        (_, (a, b, c, d)), (_, (_, low, high, _)) = (
            self._around(x, place, 1, 2) for x in (rewards, continuation)
        )
        difference = reward - self.cubic(rewards, place)
        slack = jnp.abs(d - a - 3 * (c - b)) + jnp.abs(a + d - b - c) + 1e-5 * jnp.abs(reward)
        share = jnp.where(b == c, 0.5, jnp.clip((high - low) / (c - b), 0, 1))
        return jnp.where(jnp.abs(difference) > slack, share * difference, 0)


def shapes(slopes: Sequence[Array | float]) -> list[Shape]:
    """Of the leading projection."""
    return [Straight(slopes[0]), Parabola(slopes[1]), *map(Kink, slopes[2:], Grids.KINKS)]
