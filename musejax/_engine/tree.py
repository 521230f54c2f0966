"""The walk over ragged trees, depth first, one tile of one stage at a time.

A frame is a tile of nodes that wait for their children. The stack has one frame a stage, so memory
does not depend on the levels drawn and compile time does not depend on the horizon. The nodes of a
stage are met in the order of a plain recursion, whatever the tile size, and take their random
numbers in that order.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from musejax._checks import Array
from musejax._engine import faults
from musejax._engine.batch import Batch, gather
from musejax._engine.line import LARGEST_FAMILY, Children, Line, add_into, scatter_sum
from musejax._engine.random import Stream
from musejax._engine.stack import at, put, stack_of
from musejax._problem import Problem
from musejax._pytree import PyTree


class Rule(Protocol):
    """How many children a node has, and what it makes of their values."""

    @property
    def channels(self) -> int:
        """How many values a node returns. A leaf returns its reward in each."""

    @property
    def groups(self) -> int:
        """Siblings are dealt out to this many groups, and summed within each."""

    @property
    def base(self) -> int:
        """A node of level N has `base * 2^N` children."""

    def levels(self, stream: Stream, k: jax.Array, lanes: int) -> tuple[jax.Array, jax.Array]:
        """The level of each node of stage k, and its probability."""

    def centre(self, reward: jax.Array, level: jax.Array) -> jax.Array:
        """What is taken off each child's value before it is summed. Zero where the reward is."""

    def combine(
        self, reward: jax.Array, excess: jax.Array, level: jax.Array, chance: jax.Array
    ) -> jax.Array:
        """Values (channels, lanes) from `excess` (channels, groups, lanes), the sums of
        `child - centre`. NaN in either argument must give NaN."""


class Trees(NamedTuple):
    values: jax.Array  # (channels, n)
    nodes: jax.Array  # (n,)
    levels: jax.Array  # (n,) of each tree's top node
    fault: jax.Array  # ()


class _Frame(NamedTuple):
    state: PyTree
    reward: jax.Array
    level: jax.Array
    chance: jax.Array
    place: Children  # where these nodes sit on the line of the frame above
    line: Line
    excess: jax.Array  # running sums of child - centre, by lane and group
    nodes: jax.Array  # below each lane so far; floats never wrap


class _Walk(NamedTuple):
    k: jax.Array  # the stage of the top frame
    frames: _Frame
    streams: Stream
    fault: jax.Array


def walk(problem: Problem, rule: Rule, key: Array, n: int, count: Any, lanes: int) -> Trees:
    """Grow `count <= n` independent trees from the problem's start. Ignore the rest."""
    batch, horizon, groups = Batch(problem), problem.horizon, rule.groups
    start, count = jnp.asarray(problem.start, jnp.int32), jnp.asarray(count, jnp.int32)
    no_excess = jnp.zeros((2, rule.channels, lanes * groups))

    def grow(k: jax.Array, state: PyTree, children: Children, stream: Stream) -> tuple[Any, Any]:
        x = batch.step(k, gather(state, children.slot // groups), batch.noise(stream, lanes))
        return x, batch.reward(k, x)

    def collect(excess: jax.Array, centre: jax.Array, children: Children, values: Any) -> jax.Array:
        values = jnp.where(children.live, values - gather(centre, children.slot // groups), 0)
        return add_into(excess, children.slot, values)

    def by_group(excess: jax.Array) -> jax.Array:
        return excess[0].reshape(rule.channels, lanes, groups).swapaxes(1, 2)

    def add_leaves(frame: _Frame, k: jax.Array, stream: Stream, fault: jax.Array) -> Any:
        """Most nodes are leaves. They need no level, line or frame, so they get a tight loop."""
        centre = rule.centre(frame.reward, frame.level)

        def tile(carry: Any) -> Any:
            line, excess, stream, fault = carry
            line, leaves = line.read(lanes, groups)
            _, reward = grow(k + 1, frame.state, leaves, stream)
            fault = faults.note(fault, faults.NOT_FINITE, horizon, leaves.live & jnp.isnan(reward))
            values = jnp.broadcast_to(reward, (rule.channels, lanes))
            excess = collect(excess, centre, leaves, values)
            return line, excess, stream.advance(leaves.count), fault

        line, excess, stream, fault = lax.while_loop(
            lambda carry: (k == horizon - 1) & (carry[0].left > 0),
            tile,
            (frame.line, frame.excess, stream, fault),
        )
        return frame._replace(line=line, excess=excess), stream, fault

    def descend(w: _Walk) -> tuple[_Frame, _Walk]:
        """Open a frame for the next tile of the top frame's children."""
        k, above, stream = w.k + 1, at(w.frames, w.k), at(w.streams, w.k + 1)
        line, children = above.line.read(lanes, groups)
        x, reward = grow(k, above.state, children, stream)
        level, chance = rule.levels(stream, k, lanes)
        branches = children.live & (k < horizon)
        level = jnp.where(branches, level, 0)
        size = jnp.where(branches, family_size(rule.base, level), 0)
        too_large = size > LARGEST_FAMILY
        fault = faults.note(w.fault, faults.NOT_FINITE, k, children.live & jnp.isnan(reward))
        fault = faults.note(fault, faults.TOO_LARGE, k, too_large)
        reward, size = jnp.where(too_large, jnp.nan, reward), jnp.where(too_large, groups, size)
        frame = _Frame(x, reward, level, chance, children, Line.of(size), no_excess, size)
        streams = put(w.streams, k, stream.advance(children.count))

        frame, stream, fault = add_leaves(frame, k, at(streams, horizon), fault)
        cursors = put(w.frames.line.cursor, w.k, line.cursor)
        frames = w.frames._replace(line=w.frames.line._replace(cursor=cursors))
        return frame, _Walk(k, frames, put(streams, horizon, stream), fault)

    def ascend(frames: _Frame, k: jax.Array, excess: jax.Array, nodes: jax.Array) -> Any:
        """Turn the finished frame k into values, and add them to the sums of the frame above."""
        top, above = at(frames, k), at(frames, k - 1)
        values = rule.combine(top.reward, by_group(excess), top.level, top.chance)
        values = jnp.where(k == horizon, top.reward, values)
        excess = collect(above.excess, rule.centre(above.reward, above.level), top.place, values)
        return k - 1, excess, above.nodes + scatter_sum(top.place.slot // groups, nodes, lanes)

    def iterate(w: _Walk) -> _Walk:
        frame, w = descend(w)
        frames = put(w.frames, w.k, frame)
        k, *sums = lax.while_loop(
            lambda carry: (carry[0] > start) & (at(frames.line, carry[0]).left == 0),
            lambda carry: ascend(frames, *carry),
            (w.k, frame.excess, frame.nodes),
        )
        excess, nodes = put([w.frames.excess, w.frames.nodes], k, sums)
        return w._replace(k=k, frames=frames._replace(excess=excess, nodes=nodes))

    def tile_of_trees(w: _Walk, first: jax.Array) -> tuple[_Walk, Any]:
        # Above the trees sits a frame whose lanes have one child each, and hand its value on.
        root = Line.singles(jnp.clip(count - first, 0, lanes), lanes), no_excess, jnp.ones(lanes)
        line, excess, nodes = put((w.frames.line, w.frames.excess, w.frames.nodes), start, root)
        w = w._replace(frames=w.frames._replace(line=line, excess=excess, nodes=nodes))
        w = lax.while_loop(lambda w: at(w.frames.line, w.k).left > 0, iterate, w)
        done = at(w.frames, start)
        values = sum(by_group(done.excess).swapaxes(0, 1))
        return w, (values, done.nodes, at(w.frames.level, start + 1))

    zeros, whole, zero = jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32), jnp.int32(0)
    place = Children(whole.astype(jnp.uint32), zero)
    line = jax.tree.map(jnp.zeros_like, Line.singles(zero, lanes))
    blank = _Frame(batch.start(lanes), zeros, whole, zeros, place, line, no_excess, zeros)
    streams = Stream.per_stage(key, horizon + 1)
    w = _Walk(start, stack_of(blank, horizon + 1), streams, whole + faults.NONE)
    w, (values, nodes, levels) = lax.scan(tile_of_trees, w, jnp.arange(0, n, lanes, jnp.int32))
    values = values.swapaxes(0, 1).reshape(rule.channels, -1)
    return Trees(values[:, :n], nodes.reshape(-1)[:n], levels.reshape(-1)[:n], w.fault.min())


def family_size(base: Any, level: jax.Array) -> jax.Array:
    """`base * 2^level`, exactly: `exp2` would round."""
    exponent = jnp.minimum(level, 64) + 127
    return base * lax.bitcast_convert_type(exponent << 23, jnp.float32).astype(float)
