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
from musejax._engine.levels import LARGEST_LEVEL
from musejax._engine.line import Children, Line, Sums, scatter_sum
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

    def combine(
        self, reward: jax.Array, excess: jax.Array, level: jax.Array, chance: jax.Array
    ) -> jax.Array:
        """Values (channels, lanes) from `excess` (channels, groups, lanes), the sums of
        `child - reward`. NaN in either argument must give NaN."""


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
    excess: Sums
    nodes: jax.Array  # in each lane's subtree so far; floats never wrap


class _Walk(NamedTuple):
    k: jax.Array  # the stage of the top frame
    frames: _Frame
    streams: Stream
    fault: jax.Array


def walk(problem: Problem, rule: Rule, key: Array, n: int, count: Any, lanes: int) -> Trees:
    """Grow `count <= n` independent trees from the problem's start. The rest come out as zeros."""
    batch, horizon = Batch(problem), problem.horizon
    start = jnp.asarray(problem.start, jnp.int32)

    def new_frame(x: PyTree, reward: Any, level: Any, chance: Any, place: Any, size: Any) -> _Frame:
        sums = Sums.zeros(rule.channels, rule.groups * lanes)
        return _Frame(x, reward, level, chance, place, Line.of(size), sums, jnp.ones(lanes))

    def grow(k: jax.Array, state: PyTree, children: Children, stream: Stream) -> tuple[Any, Any]:
        x = batch.step(k, gather(state, children.parent), batch.noise(stream, lanes))
        return x, batch.reward(k, x)

    def collect(excess: Sums, reward: jax.Array, children: Children, values: jax.Array) -> Sums:
        # Centring on the parent's reward keeps rounding out of the differences that follow.
        values = jnp.where(children.live, values - gather(reward, children.parent), 0)
        return excess.add(children.slots(rule.groups, lanes), values)

    def add_leaves(frame: _Frame, wanted: jax.Array, stream: Stream, fault: jax.Array) -> Any:
        """Most nodes are leaves. They need no level, line or frame, so they get a tight loop."""

        def tile(carry: Any) -> Any:
            position, excess, stream, fault = carry
            line, children = frame.line._replace(position=position).read(lanes)
            _, reward = grow(jnp.int32(horizon) + 0 * position, frame.state, children, stream)
            fault = faults.note(
                fault, faults.NOT_FINITE, horizon, children.live & jnp.isnan(reward)
            )
            values = jnp.broadcast_to(reward, (rule.channels, lanes))
            excess = collect(excess, frame.reward, children, values)
            return line.position, excess, stream.advance(children.count), fault

        end = jnp.where(wanted, frame.line.length, 0)
        carry = (jnp.int32(0), frame.excess, stream, fault)
        position, excess, stream, fault = lax.while_loop(lambda c: c[0] < end, tile, carry)
        line = frame.line._replace(position=position)
        return frame._replace(line=line, excess=excess), stream, fault

    def descend(w: _Walk) -> _Walk:
        """Make the next tile of the top frame's children the top frame."""
        k, above, stream = w.k + 1, at(w.frames, w.k), at(w.streams, w.k + 1)
        line, children = above.line.renew().read(lanes)
        x, reward = grow(k, above.state, children, stream)
        level, chance = rule.levels(stream, k, lanes)
        branches = children.live & (k < horizon)
        level = jnp.where(branches, level, 0)
        too_large = level > LARGEST_LEVEL
        fault = faults.note(w.fault, faults.NOT_FINITE, k, children.live & jnp.isnan(reward))
        fault = faults.note(fault, faults.TOO_LARGE, k, too_large)
        reward = jnp.where(too_large, jnp.nan, reward)
        size = jnp.where(branches, family_size(rule.base, level), 0)
        frame = new_frame(x, reward, level, chance, children, size)
        streams = put(w.streams, k, stream.advance(children.count))

        frame, stream, fault = add_leaves(frame, k == horizon - 1, at(streams, horizon), fault)
        leaves = jnp.where(k == horizon - 1, size - frame.line.later, 0)
        frames = w.frames._replace(line=put(w.frames.line, w.k, line))
        frames = put(frames, k, frame._replace(nodes=1 + leaves))
        return _Walk(k, frames, put(streams, horizon, stream), fault)

    def ascend(carry: Any) -> Any:
        """Turn the finished top frame into values, and add them into the frame above."""
        k, excess, nodes, frames = carry
        top = at(frames._replace(excess=excess, nodes=nodes), k)
        sums = top.excess.total.reshape(rule.channels, rule.groups, lanes)
        values = rule.combine(top.reward, sums, top.level, top.chance)
        values = jnp.where(k == horizon, top.reward, values)
        above = collect(at(excess, k - 1), frames.reward[k - 1], top.place, values)
        below = scatter_sum(top.place.parent, jnp.where(top.place.live, top.nodes, 0), lanes)
        return k - 1, put(excess, k - 1, above), put(nodes, k - 1, nodes[k - 1] + below), frames

    def iterate(w: _Walk) -> _Walk:
        w = descend(w)
        done = w.frames.line.finished
        k, excess, nodes = lax.while_loop(
            lambda c: (c[0] > start) & done[c[0]],
            lambda c: ascend((*c, w.frames))[:3],
            (w.k, w.frames.excess, w.frames.nodes),
        )
        return w._replace(k=k, frames=w.frames._replace(excess=excess, nodes=nodes))

    def root(first: jax.Array) -> _Frame:
        """Above the trees: each live lane has one child, and hands its value on unchanged."""
        live = first + lax.iota(jnp.int32, lanes) < count
        zeros, whole = jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32)
        place = Children(whole, jnp.int32(0), jnp.int32(0))
        return new_frame(batch.start(lanes), zeros, whole, zeros, place, live.astype(float))

    def tile_of_trees(w: _Walk, first: jax.Array) -> tuple[_Walk, Any]:
        w = w._replace(frames=put(w.frames, start, root(first)))
        w = lax.while_loop(lambda w: ~w.frames.line.finished[w.k], iterate, w)
        done = at(w.frames, start)
        values = done.excess.total.reshape(rule.channels, rule.groups, lanes).sum(axis=1)
        return w, (values, done.nodes - 1, w.frames.level[start + 1])

    firsts = jnp.arange(0, n, lanes, dtype=jnp.int32)
    frames = stack_of(jax.eval_shape(root, firsts[0]), horizon + 1)
    w = _Walk(start, frames, Stream.per_stage(key, horizon + 1), jnp.int32(faults.NONE))
    w, (values, nodes, levels) = lax.scan(tile_of_trees, w, firsts)
    values = values.swapaxes(0, 1).reshape(rule.channels, -1)
    return Trees(values[:, :n], nodes.reshape(-1)[:n], levels.reshape(-1)[:n], w.fault)


def family_size(base: Any, level: jax.Array) -> jax.Array:
    """`base * 2^level` as an exact float. A level too large to finish is given `base`."""
    power = jnp.where(level > LARGEST_LEVEL, 0, level)
    return base * lax.bitcast_convert_type((power + 127) << 23, jnp.float32).astype(float)
