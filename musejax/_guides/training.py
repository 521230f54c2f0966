"""The paths that a network is fitted on. They never stop, since audits look past the rule.

If few would meet a reward, most drift until they do. Where there are actions, paths choose them at
random, and most steer for a level of their own in what the actions move, such as the rights left.
They can also follow a policy.
Paths are simulated, kept and learned from in *chunks* of one size, which share compiled programs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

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
from musejax._estimator.controls import Move, across, bend, counted
from musejax._estimator.drift import Trail
from musejax._guides.inputs import FeatureMap, Inputs, after_action, inputs_at, leading, reward_side
from musejax._guides.knock_out import scalars
from musejax._guides.tuning import Grids, Networks, Training
from musejax._problem.problem import Problem, state_size, width


class Options(NamedTuple):
    """Every way of a stage's nodes, along a first axis."""

    inputs: Inputs  # without gradients
    taken: Bool[Array, "ways paths"]  # whether it is the path's own


class Moves(NamedTuple):
    """What control variates read of a step. It is far smaller than the noise and the gradients."""

    along: Float[Array, "paths"]  # the normals' projection on the leading direction
    shifts: Float[Array, "factors paths"]  # how far each factor moves, to first order
    bend: Float[Array, "paths"]
    across: Float[Array, "4 paths"] | None  # None with no direction, and so is `crossed`
    normals: Float[Array, "normals paths"]  # themselves, if they get controls of their own
    crossed: Float[Array, "paths"] | None  # the contract's barriers, if it has any
    counts: Float[Array, "counts paths"]  # as `counted` gives them

    @classmethod
    def of(cls, leaving: Departure, move: Move, inputs: Inputs, feature_map: FeatureMap) -> "Moves":
        law = leaving.batch.problem.noise
        counts = inputs.sizes[:0]
        if law is not None and 0 < law.discrete.sum() <= Networks.FEW:
            counts = counted(leaving, move.noise)
        if move.direction is None:
            return cls(move.along, inputs.sizes, move.along, None, inputs.sizes, None, counts)
        shifts = total(inputs.gradients * move.normals, 1)
        barriers = feature_map.knock_out and feature_map.knock_out.barriers
        crossed = barriers.crossed(inputs.moved, inputs.sizes, shifts) if barriers else None
        normals = move.normals[: own_normals(inputs)]
        return cls(move.along, shifts, bend(move), across(move), normals, crossed, counts)


def own_normals(inputs: Inputs) -> int:
    """All, if they are few and the factors leave some out: a calm leader can hide a wild asset."""
    factors, normals, _ = inputs.gradients.shape
    return normals if 0 < factors < normals <= Networks.FEW else 0


class Sample(NamedTuple):
    """What a chunk of paths keeps of one stage, on the device."""

    reward: Float[Array, "paths"]  # what the nodes would be worth if their stage were the last
    offers: Any  # (options, paths), or None where `options` are not kept
    floor: Float[Array, "paths"]  # of the continuation value
    inputs: Inputs  # In place of the gradients are their products, (factors², paths).
    step: Moves  # that follows
    weight: Float[Array, "paths"]  # the importance weight of that step
    fault: Int[Array, "paths"]
    options: Options | None
    ends: Bool[Array, "paths"] | None  # whether that step knocks the path out
    # For exploration alone:
    state: State  # if it is small enough for a grid
    flags: Float[Array, "scalars paths"]
    side: Float[Array, "paths"]  # as `reward_side` gives it

    def for_learning(self) -> "Sample":
        return self._replace(**dict.fromkeys(("fault", "state", "flags", "side")))  # type: ignore[arg-type]


# From a stage, its nodes and a key: the way that each path takes, or -1 for one at random.
Policy = Callable[[Stage, Sample, Array], Int[Array, "paths"]]


class Sampling(NamedTuple):
    """Path i drifts by `drifts[i % len(drifts)]` a step, until its reward passes its stage's."""

    drifts: Float[Array, "some"]
    until: Float[np.ndarray, "horizon+1"]
    starts: State = None  # a tile of first states to take in turn, if not the problem's own

    @classmethod
    def plain(cls, problem: Problem) -> "Sampling":
        return cls(np.zeros(1), np.full(problem.horizon + 1, np.inf))


def chunk_size(problem: Problem) -> int:
    """The paths that are simulated, kept and learned from together. Long ones are fewer."""
    affordable = 1 << (Training.CHUNK_NODES // problem.horizon).bit_length() - 1
    return max(min(hardware().training_paths, affordable), Training.CHUNK)


def chunk_of_paths(
    problem: Problem,
    feature_map: FeatureMap,
    key: Array,
    sampling: Sampling,
    first: int,
    options: bool = True,
    policy: Policy | None = None,
) -> Series[Sample]:
    """Its stages from `first` to the horizon. It is pure. `options` take most of their room."""
    size = chunk_size(problem)
    ways = problem._node.ways
    lanes = min(default_tile(problem), size)
    dtype = jnp.result_type(float)
    starts = start_states(problem, 1) if sampling.starts is None else sampling.starts

    def in_parts(x: Array) -> Array:
        """Repeated to fill the chunk, with a first axis of parts."""
        which = np.arange(size).reshape(-1, lanes) % x.shape[-1]
        return namespace(x).moveaxis(x[..., which], -2, 0)

    preferences = np.zeros((size // lanes, ways, lanes), dtype) if ways > 1 else None
    paths = jax.tree.map(in_parts, starts), in_parts(sampling.drifts).astype(dtype), preferences
    at_random = np.full(size, -1, np.int32)
    fixed = jax.device_put((problem, feature_map))

    def stage(paths: PyTree, i: Stage) -> tuple[PyTree, Sample]:
        xp = namespace(i)
        k = xp.int32(first + i)
        job = *fixed, k, paths, xp.asarray(sampling.until)[k], fold(key, k)
        paths, sample = _advance(*job, at_random)
        if policy is not None:  # That showed the options. The stage is now taken again.
            paths, sample = _advance(*job, policy(k, sample, fold(key, k, 2)))
        sample = sample if options else sample._replace(options=None, offers=None)
        kept = sum(x.size for x in jax.tree.leaves(sample)) * (problem.horizon + 1 - first)
        remedy = "take fewer stages or actions"
        limits.at_most("the fit", kept, limits.ARRAY_NUMBERS, "numbers to keep", remedy)
        return paths, sample

    return scan(stage, paths, problem.horizon + 1 - first)[1]


def _off_target(
    batch: Batch, k: Stage, x: State, allowed: Bool[jax.Array, "ways lanes"]
) -> Float[jax.Array, "ways lanes"]:
    """How far each action leaves a path from its own target, a place in the tile's range."""
    after = batch.each_way(lambda x: numbers(after_action(batch, k, x).state), x)
    valid = allowed[:, None] & jnp.isfinite(after)
    low = jnp.where(valid, after, jnp.inf).min(0)
    high = jnp.where(valid, after, -jnp.inf).max(0)
    moved = (high > low).any(axis=1, keepdims=True)
    low = low.min(axis=1, keepdims=True)
    high = high.max(axis=1, keepdims=True)
    random = np.random.default_rng(0)
    target = random.uniform(-0.1, 1.1, after.shape[1:])
    steers = random.random(after.shape[2]) < Training.STEERED
    off = jnp.where(moved & valid, (after - low) / (high - low) - target, 0)
    return (off**2).sum(axis=1) * steers


def start_states(problem: Problem, lanes: int, starts: list[State] | None = None) -> State:
    """The problem's own, or else each of `starts` in an equal share of the lanes."""
    states = fetched([first_state(problem._replace(init=x)) for x in starts or [problem.init]])
    which = np.arange(lanes) % len(states)
    return jax.tree.map(lambda *x: namespace(x).stack(x, axis=-1)[..., which], *states)


@functools.partial(compiled, light=lambda problem, *_: width(problem) <= Grids.MOST_NUMBERS)
def _advance(
    problem: Problem,
    feature_map: FeatureMap,
    k: Stage,
    paths: PyTree,
    until: Number,
    key: Array,
    ways: Int[jax.Array, "paths"],
) -> tuple[PyTree, Sample]:
    """`paths` are the states, drifts and preferences, with a first axis of tiles.

    `ways` are as a `Policy` gives them.
    """
    batch = Batch(problem)
    before = jnp.minimum(k, problem.horizon - 1)

    def random_action(
        visit: Visit, preferences: jax.Array, given: jax.Array
    ) -> tuple[jax.Array, jax.Array, Inputs, Options]:
        """Each path's way, its preferences, and the inputs of its own way and of all."""
        stream = visit.path.stream
        lanes = visit.lanes
        zeros = jnp.zeros(lanes)
        drawn, jitter = Stream.of(fold(key, stream.rank, 1)).normals((2, batch.ways), lanes)
        changes = stream.bits(lanes) * 2.0**-32 < Training.CHANGES / problem.horizon
        changes |= k == problem.start
        preferences = jnp.where(changes, Training.PREFERENCE * drawn, preferences)
        allowed = visit.offers > -jnp.inf
        # A path that has reached its level would never again show what follows the other actions.
        off = jnp.where(changes, 0, _off_target(batch, before, visit.x, allowed))
        scores = preferences + jitter - 1e4 * off
        scores = materialise(lambda: jnp.where(allowed, scores, -jnp.inf), k)
        way = jnp.where(given < 0, first_largest(scores), given)
        way = materialise(lambda: jnp.where(visit.arrived, way, visit.x.action), k)
        inputs = batch.each_way(
            lambda x: inputs_at(batch, feature_map, before, x, zeros, zeros - jnp.inf), visit.x
        )
        own = jax.tree.map(lambda y: chosen(jnp.moveaxis(y, 0, -2), way), inputs)
        taken = row_index(visit.offers) == way
        return way, preferences, own, Options(inputs.without_gradients(), taken)

    def tile(stream: Stream, lanes: PyTree) -> tuple[Stream, PyTree]:
        (x, drift, preferences), given = lanes
        visit = Visit.at(batch, k, x, stream)
        floor = batch.floor(before, x)
        reward = batch.node.last(visit.offers)
        if preferences is None:
            way = jnp.zeros((), jnp.int32)
            options = None
            inputs = inputs_at(
                batch, feature_map, before, x, batch.node.centre(visit.offers), floor
            )
        else:
            way, preferences, inputs, options = random_action(visit, preferences, given)
        is_bad = (k < problem.horizon) & ~jnp.isfinite(total(inputs.rows * 0))
        leaving = visit.take(way)
        drift = jnp.where(reward > until, 0, drift)
        move = Move.of(k, leaving.noise, leading(inputs.gradients), drift)
        path = leaving.step(move.noise)
        after, ends = (
            feature_map.knock_out.replaced(path.x) if feature_map.knock_out else (path.x, None)
        )
        products = total(inputs.gradients[:, None] * inputs.gradients, 2).reshape(-1, drift.size)
        weight = jnp.exp(-Trail(move.along, move.exists).log_ratio(drift))
        sample = Sample(
            reward=reward,
            offers=visit.offers,
            floor=floor,
            inputs=inputs._replace(gradients=products),
            step=Moves.of(leaving, move, inputs, feature_map),
            weight=jnp.minimum(weight, Training.MOST_WEIGHT),
            fault=faults.note(path.fault, faults.BAD_GUIDE, k, is_bad),
            state=leaving.path.x if state_size(problem) <= Grids.MOST_NUMBERS else None,
            flags=scalars(x),
            options=options,
            ends=ends,
            side=reward_side(batch, k, x),
        )
        return path.stream, ((after, drift, preferences), sample)

    def joined(tiles: jax.Array) -> jax.Array:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], chunk_size(problem))

    paths, sample = lax.scan(tile, Stream.of(key), (paths, ways.reshape(paths[1].shape)))[1]
    return paths, jax.tree.map(joined, sample)
