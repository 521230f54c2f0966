"""A guide's values at fixed states: a table of modes, each with a grid over up to three numbers.

There quadrature replaces regression. It has no noise, so it is accurate where options nearly tie,
and far out where no training path would go. A table is a grid with no axes.

Where one normal moves one number, nine control variates with means in closed form follow each step.
Otherwise the control is the guide's own value at the next state, less its mean over a lattice. With
discrete noise of up to 1,024 joint outcomes that mean is exact, so a table's control is perfect.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, State
from musejax._base.rows import from_numbers, numbers
from musejax._engine.batch import Batch
from musejax._engine.fusion import choice, materialise
from musejax._engine.shapes import Floats
from musejax._estimator.controls import Kink, Leading, Parabola, Shape, Straight
from musejax._estimator.quadrature import Lattice, Surprise
from musejax._guides.family import ForStep, Reading, Site, Values, fields
from musejax._guides.grid.modes import Modes
from musejax._guides.inputs import gradients, leading
from musejax._guides.tuning import Grids, Lattices, Plans
from musejax._problem.control import earned

Row = Float[jax.Array, "room"]  # of coefficients, with an entry for each state of the grid


class Place(NamedTuple):
    """Of each lane in a row of values. That holds each way in turn, and within it each mode."""

    points: list[Floats]  # on each axis: a fraction, and perhaps past the ends
    first: Number  # the entry at which its mode begins
    is_unknown: bool | Bool[jax.Array, "lanes"]  # whether the grid lacks its mode


class Grid(NamedTuple):
    """Its rows of coefficients are the value of going on, a child's spread, and the node's centre
    or, if that has several ways, its value. Without a lattice, the slopes of `shapes` follow."""

    # By axis. Its points are evenly spaced in a free number, or in the logarithm of that.
    first: Float[Array, "*axes"]
    spacing: Float[Array, "*axes"]
    in_logs: Bool[Array, "*axes"]
    # If given, the points lie closer within about `width` of `centre`.
    centre: Float[Array, "axes"] | None = None
    width: Float[Array, "axes"] | None = None
    # These three are None for a state of one number, whose points fill the row.
    free: Int[Array, "axes"] | None = None  # which of the state's numbers
    points: Int[Array, "axes"] | None = None  # on each axis
    modes: Modes | None = None
    lattice: Lattice | None = None  # None if one normal, in any direction, makes each step
    # With a lattice, paths drift only if this is there: finding their direction is slow to compile.
    has_rare_rewards: Bool[Array, ""] | None = None
    usual_spread: Float[Array, ""] | None = None  # of a child, if a lattice has filled the grid

    @property
    def accuracy(self) -> float:
        return Grids.ACCURACY if self.lattice is None else Grids.LATTICE_ACCURACY

    @property
    def most_work(self) -> float:
        return Plans.MOST_WORK if self.lattice is None else Lattices.MOST_WORK

    @property
    def is_learned(self) -> bool:
        return False

    @classmethod
    def stored_in(cls, arrays: Mapping[str, np.ndarray]) -> "Grid | None":
        if "spacing" not in arrays:
            return None
        parts: dict[str, Any] = fields(cls, arrays)
        for name, kind in ("modes", Modes), ("lattice", Lattice):
            own = fields(kind, arrays, f"{name}.")
            parts[name] = kind(**own) if own else None
        return cls(**parts)

    def read(self, coefficients: Float[Array, "rows room"], site: Site) -> Reading:
        """Leverage grows past the grid's ends."""
        continuation, spread, _, *slopes = coefficients
        batch = site.batch
        k = site.k
        points = self.counts(continuation.size)
        place = materialise(lambda: self.place(batch, site.x, points), k)
        beyond: Number = sum(
            jnp.abs(x - x.clip(0, n - 1)) for x, n in zip(place.points, points, strict=True)
        )
        beyond += Grids.UNKNOWN_MODE * place.is_unknown
        value = self.cubic(continuation, place)

        def for_step() -> ForStep:
            drifts = self.lattice is None or self.has_rare_rewards is not None
            vector = leading(gradients(batch, site.feature_map, k, site.x)) if drifts else None
            if self.lattice is None:
                return vector, [Leading(shapes([self.linear(row, place) for row in slopes]))]
            later = site.later()
            return vector, [Surprise(lambda x: valued(batch, k, later, x)[0], value, self.lattice)]

        spread = self.linear(spread, place)
        if self.usual_spread is not None:
            # Such a grid is coarse, and errs most at kinks that no noise has smoothed. Leverage
            # multiplies the usual error, so it must not grow where only the spread is small.
            usual = self.accuracy * jnp.maximum(spread, self.usual_spread)
            beyond += self.roughness(continuation, place) / (usual + 1e-30)
        leverage = 1 + jnp.fmin(beyond, Grids.MOST_POINTS[0])

        def lean() -> Number:
            return self.linear(self.lean(continuation), place) if self.lattice is None else 0

        return Reading(value, spread, leverage, for_step, lean)

    def lean(self, row: Row) -> Row:
        """What a row on one axis gives up so that ties stop: some roundings of value and state."""
        (points,) = self.counts(row.size)
        point = jnp.arange(row.size) % points
        slope = jnp.abs(jnp.diff(row, append=row[-1:]))
        size = jnp.where(self.in_logs, 1, jnp.abs(self.first + self.spacing * point)) / self.spacing
        moved = jnp.abs(row) + jnp.where(point < points - 1, size * slope, 0)
        return jnp.finfo(row.dtype).eps * moved * Grids.TIE

    def counts(self, room: int) -> list[Number]:
        """The points on each axis, in a row with this room."""
        return [room] if self.points is None else list(self.points)

    def entries_a_way(self, points: list[Number]) -> Number:
        return math.prod(points) * (1 if self.modes is None else self.modes.used)

    def states(self, batch: Batch, entries: Int[jax.Array, "lanes"], points: list[Number]) -> State:
        """Those that these entries of a row stand for."""
        way, rest = divmod(entries, self.entries_a_way(points))
        steps: list[jax.Array] = []
        for count in reversed(points):
            rest, step = divmod(rest, count)
            steps.insert(0, step)
        free = [self._number(i, step) for i, step in enumerate(steps)]
        if self.free is None:
            return from_numbers(jnp.stack(free), batch.init)
        size = len(numbers(batch.start(1)))
        rows = jnp.zeros((size, entries.size)) if self.modes is None else self.modes.table[:, rest]
        for which, row in zip(self.free, free, strict=True):
            rows = jnp.where(jnp.arange(size)[:, None] == which, row, rows)
        x = from_numbers(rows, batch.init)
        if self.modes is not None and self.modes.lows is not None:
            x = jax.tree.map(jnp.add, x, from_numbers(self.modes.lows[:, rest], batch.init))
        return batch.node.taking(x, jnp.minimum(way, batch.ways - 1))

    def place(self, batch: Batch, x: State, points: list[Number]) -> Place:
        rows = numbers(x)
        if self.free is None:
            return Place([self._point(0, rows[0])], jnp.uint32(0), False)
        mode, is_unknown = (0, False) if self.modes is None else self.modes.find(x)
        way = 0 if batch.ways == 1 else x.action
        first = way * self.entries_a_way(points) + jnp.int32(mode) * math.prod(points)
        axes = [self._point(i, jnp.asarray(rows)[which]) for i, which in enumerate(self.free)]
        return Place(axes, jnp.uint32(first), is_unknown)

    def nearest_below(self, row: Row, place: Place) -> Floats:
        return self._between(row, place, 1, lambda t, a: a)

    def linear(self, row: Row, place: Place) -> Floats:
        return self._between(row, place, 2, lambda t, a, b: a + t * (b - a))

    def cubic(self, row: Row, place: Place) -> Floats:
        def curve(t: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
            left, middle, right = b - a, c - b, d - c
            bend = (2 - t) * (middle - left) + (1 + t) * (right - middle)
            return b + t * (middle + (t - 1) * bend / 6)

        return self._between(row, place, 4, curve)

    def roughness(self, row: Row, place: Place) -> Number:
        """About the error of `cubic`: by fourth differences around the nearest point."""
        counts = self.counts(row.size)
        entry = jnp.int32(place.first)
        lines = []
        for i, (point, count) in enumerate(zip(place.points, counts, strict=True)):
            nearest = jnp.clip(jnp.round(jnp.nan_to_num(point)), 0, count - 1).astype(jnp.int32)
            stride = math.prod(counts[i + 1 :])
            entry += nearest * stride
            lines.append((jnp.clip(nearest, 2, count - 3) - nearest, stride))

        def fourth(inwards: jax.Array, stride: Number) -> jax.Array:
            a, b, c, d, e = (row[entry + (inwards + i) * stride] for i in range(-2, 3))
            return jnp.abs((a - c) + (e - c) - 4 * ((b - c) + (d - c)))

        return sum(fourth(*line) for line in lines) * 3 / 128

    def _point(self, i: int, number: Floats) -> Floats:
        """Where these values lie on axis i, in points."""
        first, spacing, in_logs = (jnp.ravel(x)[i] for x in self[:3])
        if self.centre is None or self.width is None:
            # In a form that keeps the last digits, which decide where options tie.
            growth = jnp.maximum((number - jnp.exp(first)) / jnp.exp(first), -0.9999999)
            return jnp.where(in_logs, jnp.log1p(growth), number - first) / spacing
        scaled = jnp.where(in_logs, jnp.log(jnp.maximum(number, 1e-37)), number)
        u = (scaled - self.centre[i]) / self.width[i]
        return (jnp.sign(u) * jnp.log(jnp.abs(u) + jnp.sqrt(1 + u * u)) - first) / spacing  # arsinh

    def _number(self, i: int, point: Floats) -> Floats:
        """The inverse of `_point`."""
        first, spacing, in_logs = (jnp.ravel(x)[i] for x in self[:3])
        origin = first if self.centre is None else self.centre[i]
        u = spacing * point
        if self.width is not None:
            u = self.width[i] * jnp.sinh(first + u)
            # Rounding must not take the first point of a positive number below zero.
            u = jnp.where(jnp.abs(origin + u) < 1e-5 * self.width[i], -origin, u)
        return jnp.where(in_logs, jnp.exp(origin) * jnp.exp(u), origin + u)

    def _between(self, row: Row, place: Place, size: int, curve: Callable[..., Any]) -> Any:
        """Along each axis in turn, by a `curve` through so many points."""
        counts = [jnp.asarray(count, jnp.int32) for count in self.counts(row.size)]
        before = (size - 1) // 2

        def along(axes: list[jax.Array], entry: Number) -> Any:
            if not axes:
                return row.at[entry].get(mode="promise_in_bounds")
            points, *later = counts[-len(axes) :]
            within = jnp.where(axes[0] > 0, jnp.minimum(axes[0], points - 1), 0)
            point = jnp.clip(within.astype(jnp.int32), before, points - size + before)
            stride = jnp.uint32(math.prod(later))
            entry += (point - before).astype(jnp.uint32) * stride
            if size ** len(axes) <= 16:
                return curve(
                    within - point, *(along(axes[1:], entry + i * stride) for i in range(size))
                )
            # A loop, or the code would take four times as long to compile.
            slices = lax.map(
                lambda i: along(axes[1:], entry + i * stride), lax.iota("uint32", size)
            )
            return curve(within - point, *slices)

        return along(place.points, place.first)


def keeps_values(grid: Grid, ways: int) -> bool:
    """Whether a state's value is read off a row, in place of a choice among all its ways."""
    return ways > (Grids.FEW_WAYS if grid.first.size else 1)


def valued(
    batch: Batch, k: Stage, later: Values, x: State, nudge: Number = 0
) -> tuple[Floats, Floats]:
    """What these states of stage k + 1 are worth at stage k, and the spread of draws from there.

    The value is NaN for a state that the grid lacks, unless that pays enough to stop. `nudge` is
    added to each place on an axis.
    """
    grid = later.basis
    assert isinstance(grid, Grid)
    continuation, spread, values, *_ = later.coefficients
    node = batch.node
    points = grid.counts(continuation.size)
    is_last = jnp.asarray(k) + 1 >= batch.last

    def nudged(place: Place) -> Place:
        return place._replace(points=[point + nudge for point in place.points])

    place = materialise(lambda: nudged(grid.place(batch, x, points)), k)

    def mean(way: int) -> jax.Array:
        own = place._replace(first=place.first + jnp.uint32(way * grid.entries_a_way(points)))
        return jnp.clip(grid.cubic(continuation, own), later.least_value, later.most_value)

    if keeps_values(grid, batch.ways):
        goes_on = ~is_last
        value = choice(
            is_last,
            lambda: batch.worth(k + 1, x),
            lambda: grid.cubic(values, place) + earned(batch.problem, k + 1, x),
        )
    else:
        offers = batch.offers(k + 1, x)
        means = materialise(lambda: [mean(way) for way in range(batch.ways)], k)
        worths = node.worths(offers, means[0] if batch.ways == 1 else jnp.stack(means))
        goes_on = ~is_last & (node.choose(worths) < batch.ways)
        value = jnp.where(is_last, node.last(offers), node.value(worths))
        # The grid holds states that no path reaches, and those may allow nothing.
        value = jnp.where(jnp.isinf(value), means[0], value)
    ending = batch.horizon.chance_of_ending(k)
    value = jnp.where(goes_on & place.is_unknown, jnp.nan, value)
    value *= 1 if ending is None else 1 - ending
    return value, jnp.where(goes_on, grid.nearest_below(spread, place), 0)


def shapes(slopes: Sequence[Array | float]) -> list[Shape]:
    """Of the leading projection."""
    return [Straight(slopes[0]), Parabola(slopes[1]), *map(Kink, slopes[2:], Grids.KINKS)]
