"""Whether a table or a grid suits a problem, and its shape, from the exploratory paths' states.

A number of the state is *free* if it takes many values, and is otherwise *counted* in the modes.

- With no free number, trial steps find every state that can be reached, and a table holds them: up
  to about four million entries over all stages.
- With up to three, each mode gets a grid over them. One normal that moves one number takes 512 even
  points, or down to 128 with many modes. Other steps take up to 512, 160 or 64 points on each of
  one, two or three axes, closer where paths are. A longer run earns more of them.

Either needs a state of at most 16 numbers, and a step of at most 64 normals.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from musejax._base.checks import Array
from musejax._base.clock import work_time
from musejax._base.compile import rehearsal
from musejax._base.hardware import hardware
from musejax._engine.batch import first_state
from musejax._estimator.quadrature import Lattice
from musejax._guides.exploration import Paths
from musejax._guides.family import Family, Request, Values
from musejax._guides.grid.grid import Grid
from musejax._guides.grid.induction import fit_grid, refit_grid, repeats
from musejax._guides.grid.modes import Modes, Rounding, States, unique_columns
from musejax._guides.grid.rare import with_rare_outcomes
from musejax._guides.grid.survey import is_multiplier, moves, quadrature, reachable
from musejax._guides.tuning import Grids, Lattices
from musejax._problem.control import own_numbers
from musejax._problem.problem import Problem


class GridDesign(NamedTuple):
    grids: Grid  # by stage
    room: int  # for entries in a row
    request: Request

    def fit(self, problem: Problem, key: Array) -> tuple[Values, float] | None:
        with rehearsal():
            like = fit_grid(problem, self.grids, self.room)
        budget = self.request.budget
        budget.foresee(like._replace(basis=self.grids))
        overrun = self._overrun(problem)
        if overrun > 1:
            # Fewer points are tried once. Failing that, a network may take less time.
            slower = self.request._replace(budget=budget._replace(slowness=2 * overrun))
            coarser = design(slower) if budget.slowness == 1 and self.grids.first.size else None
            return coarser and coarser.fit(problem, key)
        values = jax.device_get(fit_grid(problem, self.grids, self.room))
        start = int(problem.start)
        if not np.isfinite(values.coefficients[start:]).all():
            return None
        grids = self.grids
        if grids.usual_spread is not None:
            grid = jax.tree.map(lambda x: x[start], grids)
            entries = problem._node.ways * grid.entries_a_way(grid.counts(self.room))
            usual = np.median(values.coefficients[start, 1, :entries])
            grids = grids._replace(usual_spread=np.full(problem.horizon, usual, float))
        return values._replace(basis=grids), 1

    def _overrun(self, problem: Problem) -> float:
        """The time that filling it will take, by its last stage, over the time that it may take."""
        budget = self.request.budget
        if budget.until == math.inf or self.grids.lattice is None or repeats(problem):
            return 0
        last = problem._replace(start=np.asarray(problem.horizon - 1, np.int32))
        began = work_time()
        jax.block_until_ready(fit_grid(last, self.grids, self.room))
        whole = (work_time() - began) * (problem.horizon - int(problem.start) + 1)
        return whole / max(budget.until - work_time(), Grids.LEAST_SECONDS)


class _Met(NamedTuple):
    """The states that the exploratory paths met, and those that rare outcomes lead to."""

    pooled: States
    roundings: list[Rounding]  # by number
    levels: list[np.ndarray]  # the distinct values of each number


def design(request: Request) -> GridDesign | None:
    problem = request.problem
    explored = request.exploration.states
    if explored is None or request.paths or request.exploration.feature_map.features is not None:
        return None
    if (problem.noise.size if problem.noise else 1) > Lattices.MOST_NORMALS:
        return None
    if not np.isfinite(explored).all():
        return None
    paths, importance = with_rare_outcomes(problem, explored)
    pooled = np.hstack(list(paths))
    roundings = [Rounding.of(row) for row in paths.swapaxes(0, 1)]
    met = _Met(pooled, roundings, [*map(Rounding.levels, roundings, pooled)])
    counts = own_numbers(problem) * [row.size for row in met.levels]
    free = counts > Grids.MOST_LEVELS
    may_count = not free.any()
    if importance is not None and problem.noise and problem.noise.discrete.all():
        # Such a number takes many values, but maybe not too many, if it is whole or if only rare
        # outcomes give it so many.
        may_count = all(
            (met.levels[i] % 1 == 0).all()
            or roundings[i].levels(paths[:, i, : explored.shape[2]]).size <= Grids.MOST_LEVELS
            for i in np.flatnonzero(free)
        )
    most_axes = len(Grids.MOST_POINTS)
    if free.sum() > most_axes and not may_count:
        return None
    lattice = quadrature(problem, explored, free, importance)
    found = _table(request, paths, roundings, lattice) if may_count and lattice else None
    if found is None and problem._node.ways > 1:
        # Actions may lead a number to ever new values, though the paths met only a few hundred.
        is_open = [_is_open(*each) for each in zip(met.levels, pooled, strict=True)]
        if (opened := (counts >= Grids.FEWEST_LEVELS) & ~free & is_open).any():
            free |= opened
            lattice = quadrature(problem, explored, free, importance)
    while found is None and free.sum() <= most_axes:
        found = _grid(request, met, free, lattice) if free.any() else None
        if found is None:
            # A number with many values may do better as an axis, where its modes would be too many.
            left = np.where(free, 0, counts)
            if left.max() < Grids.FEWEST_LEVELS or free.sum() == most_axes:
                return None
            free[left.argmax()] = True
            lattice = lattice or quadrature(problem, explored, free, importance)
    return found


GRID = Family(design, Grid, refit_grid)


def _table(
    request: Request, paths: Paths, roundings: list[Rounding], lattice: Lattice
) -> GridDesign | None:
    problem = request.problem
    ways = problem._node.ways
    until = max(request.budget.until, work_time() + Grids.LEAST_SECONDS)
    if ways > Grids.FEW_WAYS:  # Any other guide would take longer than the rest of the search.
        until = math.inf
    stages = reachable(problem, paths, lattice, roundings, until)
    if not stages:
        return None
    stages = stages[:1] * int(problem.start) + stages
    modes = Modes.of(stages, own_numbers(problem), roundings, first_state(problem))
    if modes is None:
        return None
    none = np.zeros(0)
    no_axes = np.zeros(0, np.int32)
    grid = Grid(none, none, none > 0, free=no_axes, points=no_axes, lattice=lattice)
    if request.exploration.must_drift:
        grid = grid._replace(has_rare_rewards=np.asarray(True))
    room = _room(ways * modes.keys.shape[1])
    return GridDesign(_by_stage(grid, problem)._replace(modes=modes), room, request)


def _grid(
    request: Request, met: _Met, free: Bool[np.ndarray, "numbers"], lattice: Lattice | None
) -> GridDesign | None:
    problem = request.problem
    exploration = request.exploration
    axes = int(free.sum())
    counted = own_numbers(problem) & ~free
    states = _combinations(met, counted) if counted.any() else None
    grids = problem._node.ways * (1 if states is None else states.shape[1])
    room = 2 ** round(math.log2(Grids.USUAL_ENTRIES / problem.horizon))
    # Each choice of an action leaves a kink in what it moves, and those of later stages pile up.
    finer = min(problem._node.ways, axes, 2)
    cells = (room if lattice is None else _affordable(request, lattice, axes, finer)) / grids
    explored = exploration.states
    assert explored is not None
    usual = np.hstack(list(explored[1:, free, : exploration.undrifted]))
    noise = moves(problem, explored)[free] if lattice else [None]
    is_scalar = len(free) == 1
    if axes == 1:
        least = Grids.MOST_POINTS if is_scalar else Grids.FEWEST_POINTS
        points = np.clip([cells], least[0], Grids.MOST_POINTS[0]).astype(np.int32)
    else:
        # Noise smooths the value's kinks. So a number that it hardly moves needs more points,
        # unless the value is only in proportion to it.
        need = (noise / (usual.std(axis=1) + 1e-300) + 1e-9) ** -0.5
        quietest = need.argmax()
        is_line = np.zeros(axes, bool)
        is_line[quietest] = is_multiplier(problem, explored, np.flatnonzero(free)[quietest])
        need = np.minimum(need / need.min(), finer * Grids.MOST_UNEVEN)[~is_line]
        cells /= Grids.FEWEST_LEVELS ** is_line.sum()
        fewest = min((cells / need.prod()) ** (1 / need.size), Grids.MOST_POINTS[need.size - 1])
        points = np.full(axes, Grids.FEWEST_LEVELS, np.int32)
        points[~is_line] = need * fewest
    entries = grids * int(points.prod())
    is_coarse = points.prod() < Grids.FEWEST_POINTS[axes - 1] ** axes
    if is_coarse or entries * problem.horizon > Grids.MOST_ENTRIES:
        return None
    modes = None
    if states is not None:
        modes = Modes.of([states] * problem.horizon, counted, met.roundings, first_state(problem))
        if modes is None:
            return None
    reach = [x and Grids.REACH * x * problem.horizon**0.5 for x in noise]
    each = map(_axis, np.hstack(list(explored[:, free])), met.pooled[free], usual, points, reach)
    grid = jax.tree.map(lambda *x: np.stack(x), *each)
    if lattice:
        grid = grid._replace(lattice=lattice, usual_spread=np.zeros(()))
    if lattice and (np.any(exploration.sampling.drifts) or exploration.must_drift):
        grid = grid._replace(has_rare_rewards=np.asarray(True))
    if is_scalar:
        return GridDesign(_by_stage(grid, problem), int(points[0]), request)
    grid = grid._replace(free=np.flatnonzero(free).astype(np.int32), points=points)
    # With the same room for any number of modes, another number of them compiles nothing.
    room = max(min(room, Grids.USUAL_ROOM) * (modes is not None), _room(entries))
    return GridDesign(_by_stage(grid, problem)._replace(modes=modes), room, request)


def _affordable(request: Request, lattice: Lattice, axes: int, finer: int) -> float:
    """The entries of a stage. A long run earns a finer grid, and a short one has less time."""
    problem = request.problem
    budget = request.budget
    stages = problem.horizon - int(problem.start) + int(repeats(problem))
    each = Grids.STEP_SECONDS + Grids.NORMAL_SECONDS * lattice.places.shape[1]
    each += Grids.POINT_SECONDS * 4**axes * (1 + (1 < problem._node.ways <= Grids.FEW_WAYS))
    path = stages * int(lattice.used) * each / hardware().speed
    seconds = min(budget.n * path, budget.seconds) / 4
    quick = finer * Grids.SECONDS * min(problem._node.ways, Grids.FEW_WAYS)
    seconds = np.clip(seconds if seconds < math.inf else 0, quick, 16 * Grids.SECONDS)
    seconds = min(seconds, (budget.until - work_time()) / 2)
    return min(
        max(seconds, 0) / budget.slowness / (Grids.COPIES * path),
        Grids.MOST_ENTRIES / problem.horizon / 2,
    )


def _combinations(met: _Met, counted: Bool[np.ndarray, "numbers"]) -> States:
    """All combinations of the counted numbers' values if they are few, and else those met."""
    rows = [_filled(x) if counts else x[:1] for x, counts in zip(met.levels, counted, strict=True)]
    middles = [(row[1:] + row[:-1]) / 2 for row in rows]
    nearest = np.array([*map(np.searchsorted, middles, met.pooled)])
    kept = nearest[:, unique_columns(nearest)]
    if math.prod(row.size for row in rows) <= Grids.UNMET * kept.shape[1]:
        kept = np.indices([row.size for row in rows]).reshape(len(rows), -1)
    return np.array([row[which] for row, which in zip(rows, kept, strict=True)])


def _is_open(levels: np.ndarray, met: np.ndarray) -> bool:
    """Whether uneven levels are likely to be only some of many, as several were met just once."""
    times = np.bincount(np.searchsorted((levels[1:] + levels[:-1]) / 2, met))
    return (times == 1).sum() > levels.size**0.5 and _filled(levels) is levels


def _filled(values: np.ndarray) -> np.ndarray:
    """Evenly spaced values, with any that the paths missed in between."""
    steps = (values - values[0]) / np.diff(values).min(initial=np.inf)
    is_even = np.abs(steps - steps.round()).max() < 1e-3 and steps[-1] < 2 * values.size
    return np.linspace(values[0], values[-1], round(steps[-1]) + 1) if is_even else values


def _axis(
    met: Float[np.ndarray, "met"],
    far: Float[np.ndarray, "far"],
    usual: Float[np.ndarray, "usual"],
    points: int,
    reach: float | None,
) -> Grid:
    """In whichever scale puts the median of the numbers that paths `met` nearer the middle.

    Given how far noise can take the number, its points lie closer where it usually is. They then
    go on, ever further apart, to the numbers that only rare outcomes lead to, which are in `far`.
    """
    is_uneven = reach is not None
    if np.ptp(met) == 0:
        met = usual = far
    ends = np.quantile(met, [0, 0.5, 1])
    scales = [ends, np.log(ends)] if far.min() > 0 else [ends]
    aside = [abs(2 * mid - low - high) / (high - low + 1e-300) for low, mid, high in scales]
    in_logs = np.asarray(np.argmin(aside) > 0)
    low, middle, high = scales[int(in_logs)]
    # Room for nearby starts and rare paths, and for points that float32 can tell apart.
    below = above = Grids.ROOM * (high - low)
    if reach is not None:
        reach /= ends[1] if in_logs else 1
        met, usual = (np.log(x) if in_logs else x for x in (met, usual))
        # An end where the paths crowd is a bound, and gets none.
        tails = np.quantile(met, [Grids.TAIL, 1 - Grids.TAIL])
        below, above = np.minimum(Grids.BEYOND_TAILS * np.abs(tails - [low, high]), reach)
    least = 1e-3 * (1 if in_logs else abs(middle)) + 1e-30
    least *= not is_uneven or high - low < 10 * least
    low = low - below - least if in_logs or low < 0 else max(low - below - least, 0)
    high += above + least
    if not is_uneven:
        return Grid(np.asarray(low), (high - low) / (points - 1), in_logs)
    left, centre, right = np.quantile(usual, [0.1, 0.5, 0.9])
    width = max((right - left) / 2, (high - low) / 100)
    lowest, highest = (np.log(x) if in_logs else x for x in (far.min(), far.max()))
    if lowest < low:
        low = lowest - Grids.ROOM * (centre - lowest) if in_logs or lowest < 0 else 0
    if highest > high:
        high = highest + Grids.ROOM * (highest - centre)
    low, high = np.arcsinh((np.array([low, high]) - centre) / width)
    return Grid(low, (high - low) / (points - 1), in_logs, centre, width)


def _room(entries: int) -> int:
    return 2 ** math.ceil(math.log2(entries))


def _by_stage(grid: Grid, problem: Problem) -> Grid:
    return jax.tree.map(lambda x: np.stack([x] * problem.horizon), grid)
