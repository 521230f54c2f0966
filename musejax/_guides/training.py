"""The paths that a guide is fitted on. They never stop, since audits look past the rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile
from musejax._engine.lanewise import chosen, first_largest, largest, numbers, total
from musejax._engine.random import Stream, fold
from musejax._guides.controls import Move, move
from musejax._guides.ending import scalars
from musejax._guides.outlook import Lens, Outlook, after_action, leaning, outlook
from musejax._problem.problem import Problem, state_size

CHUNK = 2**11  # paths that are simulated, kept and learned from together
_MOST_WEIGHT = 4.0  # of one step. The cap biases the guide alone, and spares it wild targets.
_GRID_NUMBERS = 8
# Paths try actions at random, each by likings of its own, which last for about half the horizon. So
# some hoard their rights or fill a store, and others do not. That alone would leave few paths in
# between, so most steer for a level of their own, in the numbers that actions move.
_LIKING, _CHANGES, _STEERED = 3.0, 2, 0.85


class Options(NamedTuple):
    """Every action of a stage's nodes, along a first axis."""

    offers: Any
    seen: Outlook  # without gradients
    taken: Any  # whether it is the path's own


class Stage(NamedTuple):
    """What a chunk of paths keeps of one stage, on the device. The last axis is the path."""

    reward: Any  # the best offer, where there are actions
    floor: Any  # of the value of going on
    seen: Outlook  # In place of the gradients are their products, (factors², paths).
    step: Move  # that follows, without its noise
    weight: Any  # which undoes that step's drift
    fault: Any
    options: Options | None
    ends: Any  # whether the step ends the path, which then goes on from another one's state
    # For the scouts alone:
    state: Any  # as rows, if it is small enough for a grid
    flags: Any  # its `scalars`
    leaning: Any


class Steering(NamedTuple):
    """Path i drifts by `drifts[i % len(drifts)]` a step, until its reward passes its stage's."""

    drifts: np.ndarray
    until: np.ndarray  # (horizon + 1,)
    starts: PyTree = None  # (..., CHUNK), if not the problem's own


def simulate(problem: Problem, lens: Lens, key: Array, steering: Steering) -> dict[int, Stage]:
    """One chunk's stages, from the problem's start to its horizon."""
    lanes = min(default_tile(problem), CHUNK)
    x = start_states(problem, CHUNK) if steering.starts is None else steering.starts
    x = jax.tree.map(lambda x: np.stack(np.split(x, CHUNK // lanes, axis=-1)), x)
    drift = np.resize(steering.drifts, (CHUNK // lanes, lanes)).astype(jnp.result_type(float))
    fixed, keys = jax.device_put((problem, lens)), fold(key, np.arange(problem.horizon + 1))
    shape, stages = (len(drift), problem._ways, lanes), {}
    likings = np.zeros(shape, drift.dtype) if problem._ways > 1 else None
    for k in range(int(problem.start), problem.horizon + 1):
        (x, drift, likings), stages[k] = _advance(
            *fixed, np.int32(k), (x, drift, likings), steering.until[k], keys[k]
        )
    return stages


def _off_target(batch: Batch, k: Any, x: PyTree, allowed: jax.Array) -> jax.Array:
    """(actions, lanes): how far each action leaves a path from its place in the tile's range."""
    after = lax.map(
        lambda a: numbers(after_action(batch, k, batch.taking(x, a)).state), batch.actions
    )
    valid = allowed[:, None] & jnp.isfinite(after)
    low, high = jnp.where(valid, after, jnp.inf).min(0), jnp.where(valid, after, -jnp.inf).max(0)
    moved = (high > low).any(axis=1, keepdims=True)
    low, high = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)
    random = np.random.default_rng(0)
    place, steers = (
        random.uniform(-0.1, 1.1, after.shape[1:]),
        random.random(after.shape[2]) < _STEERED,
    )
    off = jnp.where(moved & valid, (after - low) / (high - low) - place, 0)
    return steers * (off**2).sum(axis=1)


def start_states(problem: Problem, lanes: int, starts: list[PyTree] | None = None) -> PyTree:
    """The problem's own, or else each of `starts` in an equal share of the lanes."""
    states = [_start(problem._replace(init=x)) for x in starts] if starts else [_start(problem)]
    which = np.arange(lanes) % len(states)
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., which], *states)


@compiled
def _start(problem: Problem) -> PyTree:
    return Batch(problem).start(1)


@compiled
def _advance(
    problem: Problem, lens: Lens, k: Any, paths: Any, until: Any, key: Array
) -> tuple[Any, Stage]:
    """`paths` are the states, drifts and likings, with a first axis of tiles."""
    batch, before = Batch(problem), jnp.minimum(k, problem.horizon - 1)

    def acted(x: PyTree, offers: jax.Array, likings: jax.Array, stream: Stream) -> Any:
        lanes, none = offers.shape[1], jnp.zeros_like(offers[0])
        drawn, whim = Stream.of(fold(key, stream.rank, 1)).normals((2, batch.ways), lanes)
        changes = stream.bits(lanes) * 2.0**-32 < _CHANGES / problem.horizon
        likings = jnp.where(changes | (k == problem.start), _LIKING * drawn, likings)
        allowed = offers > -jnp.inf
        wishes = likings + whim - 1e4 * _off_target(batch, before, x, allowed)
        action = first_largest(jnp.where(allowed, wishes, -jnp.inf))
        x = batch.taking(x, action, only=k > problem.start)

        def look(action: jax.Array) -> Outlook:
            return outlook(batch, lens, before, batch.taking(x, action), none, none - jnp.inf)

        seen, taken = lax.map(look, batch.actions), batch.actions[:, None] == x.action
        own = jax.tree.map(lambda y: chosen(jnp.moveaxis(y, 0, -2), x.action), seen)
        return x, likings, own, Options(offers, seen._replace(gradients=None), taken)

    def tile(stream: Stream, lanes: Any) -> tuple[Stream, Any]:
        (x, drift, likings), options = lanes, None
        offers, floor = batch.offers(k, x), batch.floor(before, x)
        reward = largest(offers)
        if likings is None:
            seen = outlook(batch, lens, before, x, reward, floor)
        else:
            x, likings, seen, options = acted(x, offers, likings, stream)
        drift = jnp.where(reward > until, 0, drift)
        step = move(seen.gradients, k, batch.noise(stream, drift.size), drift)
        weight = jnp.exp(drift * (drift * step.drifted / 2 - step.along))
        confused = (k < problem.horizon) & ~jnp.isfinite(total(seen.inputs * 0))
        fault = faults.note(faults.NONE, faults.BAD_GUIDE, k, confused)
        products = total(seen.gradients[:, None] * seen.gradients, 2).reshape(-1, drift.size)
        after, ends = batch.step(before + 1, x, step.noise), None
        if lens.ending is not None:
            after, ends = lens.ending.replaced(after)
        stage = Stage(
            reward=reward,
            floor=floor,
            seen=seen._replace(gradients=products),
            step=lens.with_edges(seen, step)._replace(noise=None, drifted=None),
            weight=jnp.minimum(weight, _MOST_WEIGHT),
            fault=faults.note_reward(fault, k, k > problem.start, reward),
            state=numbers(x) if state_size(problem) <= _GRID_NUMBERS else None,
            flags=scalars(x),
            options=options,
            ends=ends,
            leaning=leaning(batch, k, x),
        )
        return stream.advance(drift.size), ((after, drift, likings), stage)

    def joined(tiles: jax.Array) -> jax.Array:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], CHUNK)

    paths, stage = lax.scan(tile, Stream.of(key), paths)[1]
    return paths, jax.tree.map(joined, stage)
