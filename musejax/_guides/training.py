"""The paths that a guide is fitted on. They never stop, since audits look past the rule."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base import limits
from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.hardware import hardware
from musejax._base.pytree import Number, PyTree, Stage, State
from musejax._base.rows import chosen, first_largest, numbers, row_index, total
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile, first_state
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Departure, Visit
from musejax._engine.stack import Series, fetched, scan
from musejax._estimator.controls import Move, bend, counted
from musejax._estimator.drift import Trail
from musejax._guides.ending import scalars
from musejax._guides.outlook import Lens, Outlook, after_action, leading, leaning, outlook
from musejax._guides.tuning import Grids, Networks, Training
from musejax._problem.problem import Problem, state_size, width


class Options(NamedTuple):
    """Every way of a stage's nodes, along a first axis."""

    seen: Outlook  # without gradients
    taken: Array  # whether it is the path's own


class Moves(NamedTuple):
    """What controls read of a step. It is far smaller to keep than the noise and the gradients."""

    along: Array
    shifts: Array  # (factors, lanes): how far each factor moves, to first order
    bend: Array
    normals: Array  # themselves, if they get controls of their own
    crossed: Array | None  # the contract's edges, if it has any
    counts: Array  # as `counted` gives them

    @classmethod
    def of(cls, leaving: Departure, move: Move, seen: Outlook, lens: Lens) -> "Moves":
        law, counts = leaving.batch.problem.noise, seen.sizes[:0]
        if law is not None and 0 < law.discrete.sum() <= Networks.FEW_COUNTS:
            counts = counted(leaving, move.noise)
        if move.direction is None:
            return cls(move.along, seen.sizes, move.along, seen.sizes, None, counts)
        shifts, edges = total(seen.gradients * move.normals, 1), lens.ending and lens.ending.edges
        crossed = edges.crossed(seen.moved, seen.sizes, shifts) if edges else None
        return cls(
            move.along, shifts, bend(move), move.normals[: own_normals(seen)], crossed, counts
        )


def own_normals(seen: Outlook) -> int:
    """All, if they are few and the factors leave some out: a calm leader can hide a wild asset."""
    factors, normals, _ = seen.gradients.shape
    return normals if 0 < factors < normals <= Networks.FEW_NORMALS else 0


class Sample(NamedTuple):
    """What a chunk of paths keeps of one stage, on the device. The last axis is the path."""

    reward: Array  # what the nodes would be worth if their stage were the last
    offers: Any
    floor: Array  # of the value of going on
    seen: Outlook  # In place of the gradients are their products, (factors², paths).
    step: Moves  # that follows
    weight: Array  # which undoes that step's drift
    fault: Array
    options: Options | None
    ends: Array | None  # whether the step ends the path, which then takes another one's state
    # For the scouts alone:
    state: State  # if it is small enough for a grid
    flags: Array  # its `scalars`
    leaning: Array

    def for_learning(self) -> "Sample":
        return self._replace(**dict.fromkeys(("fault", "state", "flags", "leaning")))  # type: ignore[arg-type]


class Steering(NamedTuple):
    """Path i drifts by `drifts[i % len(drifts)]` a step, until its reward passes its stage's."""

    drifts: Array
    until: np.ndarray  # (horizon + 1,)
    starts: State = None  # (..., paths), in turn, if not the problem's own

    @classmethod
    def none(cls, problem: Problem) -> "Steering":
        return cls(np.zeros(1), np.full(problem.horizon + 1, np.inf))


def chunk_size(problem: Problem) -> int:
    """The paths that are simulated, kept and learned from together. Long ones are fewer."""
    affordable = 1 << (Training.CHUNK_NODES // problem.horizon).bit_length() - 1
    return max(min(hardware().training_paths, affordable), Training.CHUNK)


def chunk_of_paths(
    problem: Problem, lens: Lens, key: Array, steering: Steering, first: int, options: bool = True
) -> Series[Sample]:
    """Its stages from `first` to the horizon. It is pure. `options` take most of their room."""
    size, ways = chunk_size(problem), problem._node.ways
    lanes, dtype = min(default_tile(problem), size), jnp.result_type(float)
    starts = start_states(problem, 1) if steering.starts is None else steering.starts

    def in_parts(x: Array) -> Array:
        """Repeated to fill the chunk, with a first axis of parts."""
        which = np.arange(size).reshape(-1, lanes) % x.shape[-1]
        return namespace(x).moveaxis(x[..., which], -2, 0)

    preferences = np.zeros((size // lanes, ways, lanes), dtype) if ways > 1 else None
    paths = jax.tree.map(in_parts, starts), in_parts(steering.drifts).astype(dtype), preferences
    fixed = jax.device_put((problem, lens))

    def stage(paths: PyTree, i: Stage) -> tuple[PyTree, Sample]:
        xp = namespace(i)
        k = xp.int32(first + i)
        paths, sample = _advance(*fixed, k, paths, xp.asarray(steering.until)[k], fold(key, k))
        sample = sample if options else sample._replace(options=None, offers=None)
        kept = sum(x.size for x in jax.tree.leaves(sample)) * (problem.horizon + 1 - first)
        remedy = "take fewer stages or actions"
        limits.at_most("the fit", kept, limits.ARRAY_NUMBERS, "numbers to keep", remedy)
        return paths, sample

    return scan(stage, paths, problem.horizon + 1 - first)[1]


def simulate(problem: Problem, lens: Lens, key: Array, steering: Steering) -> dict[int, Sample]:
    """For the scouts: `Training.CHUNK` paths on the host, by stage from the problem's start."""
    start = int(problem.start)
    stages = jax.device_get(chunk_of_paths(problem, lens, key, steering, start, options=False))
    return dict(enumerate(jax.tree.map(lambda x: x[..., : Training.CHUNK], stages), start))


def _off_target(batch: Batch, k: Stage, x: State, allowed: jax.Array) -> jax.Array:
    """(actions, lanes): how far each action leaves a path from its place in the tile's range."""
    after = batch.each_way(lambda x: numbers(after_action(batch, k, x).state), x)
    valid = allowed[:, None] & jnp.isfinite(after)
    low, high = jnp.where(valid, after, jnp.inf).min(0), jnp.where(valid, after, -jnp.inf).max(0)
    moved = (high > low).any(axis=1, keepdims=True)
    low, high = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)
    random = np.random.default_rng(0)
    place, steers = (
        random.uniform(-0.1, 1.1, after.shape[1:]),
        random.random(after.shape[2]) < Training.STEERED,
    )
    off = jnp.where(moved & valid, (after - low) / (high - low) - place, 0)
    return (off**2).sum(axis=1) * steers


def start_states(problem: Problem, lanes: int, starts: list[State] | None = None) -> State:
    """The problem's own, or else each of `starts` in an equal share of the lanes."""
    states = fetched([first_state(problem._replace(init=x)) for x in starts or [problem.init]])
    which = np.arange(lanes) % len(states)
    return jax.tree.map(lambda *x: namespace(x).stack(x, axis=-1)[..., which], *states)


@functools.partial(compiled, light=lambda problem, *_: width(problem) <= Grids.MOST_NUMBERS)
def _advance(
    problem: Problem, lens: Lens, k: Stage, paths: PyTree, until: Number, key: Array
) -> tuple[PyTree, Sample]:
    """`paths` are the states, drifts and preferences, with a first axis of tiles."""
    batch, before = Batch(problem), jnp.minimum(k, problem.horizon - 1)

    def explored(
        visit: Visit, preferences: jax.Array
    ) -> tuple[jax.Array, jax.Array, Outlook, Options]:
        """For nodes with several ways: a random one for each path."""
        stream, lanes, none = visit.path.stream, visit.lanes, jnp.zeros(visit.lanes)
        drawn, whim = Stream.of(fold(key, stream.rank, 1)).normals((2, batch.ways), lanes)
        changes = stream.bits(lanes) * 2.0**-32 < Training.CHANGES / problem.horizon
        changes |= k == problem.start
        preferences = jnp.where(changes, Training.PREFERENCE * drawn, preferences)
        allowed = visit.offers > -jnp.inf
        wishes = preferences + whim - 1e4 * _off_target(batch, before, visit.x, allowed)
        wishes = materialise(lambda: jnp.where(allowed, wishes, -jnp.inf), k)
        way = materialise(
            lambda: jnp.where(visit.arrived, first_largest(wishes), visit.x.action), k
        )
        seen = batch.each_way(
            lambda x: outlook(batch, lens, before, x, none, none - jnp.inf), visit.x
        )
        own = jax.tree.map(lambda y: chosen(jnp.moveaxis(y, 0, -2), way), seen)
        taken = row_index(visit.offers) == way
        return way, preferences, own, Options(seen.without_gradients(), taken)

    def tile(stream: Stream, lanes: PyTree) -> tuple[Stream, PyTree]:
        x, drift, preferences = lanes
        visit, floor = Visit.at(batch, k, x, stream), batch.floor(before, x)
        reward = batch.node.last(visit.offers)
        if preferences is None:
            way, options = jnp.zeros((), jnp.int32), None
            seen = outlook(batch, lens, before, x, batch.node.centre(visit.offers), floor)
        else:
            way, preferences, seen, options = explored(visit, preferences)
        confused = (k < problem.horizon) & ~jnp.isfinite(total(seen.inputs * 0))
        leaving, drift = visit.take(way), jnp.where(reward > until, 0, drift)
        move = Move.of(k, leaving.noise, leading(seen.gradients), drift)
        path, ends = leaving.step(move.noise), None
        after = path.x
        if lens.ending is not None:
            after, ends = lens.ending.replaced(after)
        products = total(seen.gradients[:, None] * seen.gradients, 2).reshape(-1, drift.size)
        weight = jnp.exp(-Trail(move.along, move.exists).log_ratio(drift))
        sample = Sample(
            reward=reward,
            offers=visit.offers,
            floor=floor,
            seen=seen._replace(gradients=products),
            step=Moves.of(leaving, move, seen, lens),
            weight=jnp.minimum(weight, Training.MOST_WEIGHT),
            fault=faults.note(path.fault, faults.BAD_GUIDE, k, confused),
            state=leaving.path.x if state_size(problem) <= Grids.MOST_NUMBERS else None,
            flags=scalars(x),
            options=options,
            ends=ends,
            leaning=leaning(batch, k, x),
        )
        return path.stream, ((after, drift, preferences), sample)

    def joined(tiles: jax.Array) -> jax.Array:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], chunk_size(problem))

    paths, sample = lax.scan(tile, Stream.of(key), paths)[1]
    return paths, jax.tree.map(joined, sample)
