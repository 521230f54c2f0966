"""The walk for long horizons, where nearly every node has one child and a few are audited.

A tile of paths runs forward with no stack. Each may have one node picked for an audit, which joins
a queue. When enough have gathered they become a frame, whose children are paths again, one level of
nesting down. There is one frame and one queue for each level.

Each child is there once for each of its node's ways, in adjacent lanes with the same noise.

Following a tile and keeping these books are two programs, which a loop takes in turn. On the host
they are compiled side by side, and the books serve every problem with the same shape of state.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.compile import compiled, repeat
from musejax._base.pytree import Number, PyTree, State
from musejax._base.rows import total
from musejax._engine import faults
from musejax._engine.batch import check_stack, gather, in_lanes
from musejax._engine.line import LARGEST_FAMILY, Children, Line
from musejax._engine.random import Stream, fold
from musejax._engine.split import Parent, PutOff, Split
from musejax._engine.stack import at, put, stack_of
from musejax._engine.sums import add_into, prefix_sum, scatter_sum
from musejax._problem.problem import Problem, last_stage, state_size

# Levels of nesting at most. Each has fewer paths than the last, and a full stack is a fault.
DEEPEST = 48
_SHALLOW = 6  # levels, for short paths: making a deep stack would take a tenth of their time
_SMALL = 8  # numbers in a state


class Pick(NamedTuple):
    """The node that each path puts up for an audit."""

    state: State
    stage: jax.Array
    node: PyTree  # whatever the rule wants to remember; it has a field `scale`


class Tile(NamedTuple):
    """Paths to follow."""

    x: State
    since: Array  # as in a `Path`
    key: Array
    depth: Number  # the audits above them. If any, each run of so many `ways` shares its noise.


class Ends(NamedTuple):
    """What each of a tile's paths came to."""

    value: jax.Array  # the reward where it stopped, minus the controls on the way
    presumed: jax.Array  # a correction known without an audit
    nodes: jax.Array
    notes: PyTree  # whatever the rule wants summed over the draws' own paths
    audited: jax.Array
    pick: Pick  # valid where `audited`
    fault: jax.Array


class AuditRule(Protocol):
    """How many children an audit has, and what it makes of them. A pytree."""

    @property
    def ways(self) -> int: ...

    def no_nodes(self, lanes: int) -> PyTree:
        """Placeholders in the shape of `Pick.node`."""

    def branched(self, x: State, node: PyTree, nested: Number, /) -> tuple[State, jax.Array]:
        """The states that children start from, and whether each lane has a child."""

    def excess(self, node: PyTree, value: jax.Array, /) -> jax.Array:
        """What an audit sums of each child's value."""

    def family(self, stream: Stream, lanes: int, depth: Number) -> tuple[jax.Array, ...]:
        """Each audit's level, its probability, and the even number of children."""

    def split(self, node: PyTree, size: jax.Array, correction: jax.Array, /) -> list[jax.Array]:
        """A child's correction in the two parts that its audit sums apart."""

    def settle(
        self, node: PyTree, level: jax.Array, p: jax.Array, means: jax.Array, /
    ) -> jax.Array:
        """The correction that each audit adds to its path's value.

        `means` (4, 2, ways, lanes) holds, for the odd and the even children, the means of the
        excess, of its square plus the correction's in units of `scale`, and of that one's parts.
        """


class Paths(NamedTuple):
    """For each draw."""

    rule: jax.Array
    correction: jax.Array
    nodes: jax.Array
    levels: jax.Array
    notes: PyTree  # summed over them
    fault: jax.Array  # ()
    put_off: PutOff | None
    sums: jax.Array  # flat, of the children of a split's parent


class _Audit(NamedTuple):
    state: State
    stage: jax.Array
    node: PyTree
    owner: jax.Array  # the path's slot in the frame above, or at the top the index of its draw


class _Frame(NamedTuple):
    audits: _Audit
    level: jax.Array
    chance: jax.Array
    size: jax.Array
    line: Line
    sums: jax.Array  # channels: nodes, and the four whose means `settle` takes


class _Walk(NamedTuple):
    key: Array
    horizon: Array
    above_root: jax.Array  # the audits above this walk's first paths
    depth: jax.Array  # of the top frame; frame 0 has one lane, whose children are the draws
    frames: _Frame
    queues: _Audit  # queue j holds audits met by the children of frame j
    queued: jax.Array
    # The tile that is being followed: its places, its parents' nodes, and which lanes have a path.
    children: Children
    parents: PyTree
    exists: jax.Array
    drawn: jax.Array  # draws begun
    tiles: jax.Array  # tiles run
    out: jax.Array  # (4, n + lanes) as in `Paths`; the last tile is scratch
    notes: PyTree
    fault: jax.Array
    put_off: PutOff | None


def first_key(key: Array, first_draw: Number) -> Array:
    """That of the tile of paths that begins with this draw."""
    return fold(key, first_draw, 0)


def walk(
    problem: Problem,
    init: State,
    follow: Callable[[Tile], Ends],
    rule: AuditRule,
    no_notes: PyTree,
    key: Array,
    n: int,
    count: Number,
    lanes: int,
    split: Split | None = None,
) -> Paths:
    """Run `count <= n` independent paths from `init`, with all their audits.

    `no_notes` are zeros in the shape of one lane's `Ends.notes`.
    """
    levels = min(last_stage(problem), DEEPEST)
    if state_size(problem) <= _SMALL:  # There is room for horizons to share a size, and a program.
        levels = _SHALLOW if last_stage(problem) <= _SHALLOW else DEEPEST
    width = _width(lanes, rule)
    check_stack(problem, levels, (-(-lanes // width) + 2) * width)
    start = init, problem.start, np.int32(last_stage(problem))
    first = _begin(rule, start, no_notes, key, count, split, n, lanes, levels)
    w, *_ = repeat(lambda w, tile, _: _advance(w, follow(tile), rule, split), first)
    return _paths(w, n, 2 * rule.ways)


def _square(x: jax.Array, node: PyTree) -> jax.Array:
    """In units of the node's `scale`, and small enough that sums of them stay finite."""
    return jnp.clip(x / node.scale, -1e12, 1e12) ** 2


def _width(lanes: int, rule: AuditRule) -> int:
    """The audits in a frame."""
    return -(-lanes // max(4, 2 * rule.ways))


@functools.partial(compiled, static_argnums=(6, 7, 8))
def _begin(
    rule: AuditRule,
    start: tuple[State, Array, Array],
    no_notes: PyTree,
    key: Array,
    count: Number,
    split: Split | None,
    n: int,
    lanes: int,
    levels: int,
) -> tuple[_Walk, Tile, jax.Array]:
    (init, stage, horizon), width, groups = start, _width(lanes, rule), 2 * rule.ways
    numbers = jnp.int32(0), jax.tree.map(lambda x: x[..., 0], rule.no_nodes(1))
    origin = Parent(jnp.zeros(()), jnp.asarray(stage, jnp.int32), init, numbers)
    origin = split.root(origin) if split else origin

    def no_audits(size: int) -> _Audit:
        state, stage, node = in_lanes((origin.state, origin.stage, origin.numbers[1]), size)
        return _Audit(state, stage, node, jnp.zeros(size, jnp.uint32))

    size = jnp.full(width, origin.size + groups)
    line = Line.one_family(jnp.asarray(count, jnp.int32), width)
    level, sums = jnp.zeros(width, jnp.int32), jnp.zeros((2, 5, groups * width))
    blank = _Frame(no_audits(width), level=level, chance=size, size=size, line=line, sums=sums)
    # The first tile needs no search for its parent.
    line, children = line.read_one_family(lanes, groups)
    w = _Walk(
        key=key,
        horizon=horizon,
        above_root=origin.numbers[0],
        depth=jnp.int32(0),
        frames=stack_of(blank._replace(line=line), levels),
        queues=stack_of(no_audits((-(-lanes // width) + 1) * width), levels),
        queued=jnp.zeros(levels, jnp.int32),
        children=children,
        parents=None,
        exists=children.live,
        drawn=jnp.uint32(0),
        tiles=jnp.uint32(0),
        out=jnp.zeros((4, -(-n // lanes) * lanes + lanes)),
        notes=in_lanes(no_notes, lanes),
        fault=jnp.full(lanes, faults.NONE),
        put_off=split and split.none_put_off(),
    )
    return *_with_tile(w, rule, no_audits(lanes)), jnp.asarray(True)


def _with_tile(w: _Walk, rule: AuditRule, parents: _Audit) -> tuple[_Walk, Tile]:
    """For the walk's `children`."""
    nested, depth = w.depth > 0, w.above_root + w.depth
    x, exists = rule.branched(parents.state, parents.node, depth > 0)
    since = jnp.where(exists := exists & w.children.live, parents.stage, w.horizon)
    key = fold(w.key, jnp.where(nested, w.tiles, w.drawn), nested)
    return w._replace(parents=parents.node, exists=exists), Tile(x, since, key, depth)


@functools.partial(compiled, static_argnums=(1, 2))
def _paths(w: _Walk, n: int, groups: int) -> Paths:
    value, correction, nodes, level = w.out[:, :n]
    notes = jax.tree.map(jnp.sum, w.notes)
    sums, level = w.frames.sums[0, 0, :, :groups].ravel(), level.astype(jnp.int32)
    return Paths(value, correction, nodes, level, notes, w.fault.min(), w.put_off, sums)


@functools.partial(compiled, donated=0)
def _advance(
    w: _Walk, ends: Ends, rule: AuditRule, split: Split | None
) -> tuple[_Walk, Tile, jax.Array]:
    """Take in what a tile came to. Also gives the next tile, and whether it has any path."""
    lanes, levels, ways, groups = ends.value.size, w.queued.size, rule.ways, 2 * rule.ways
    width, scratch = _width(lanes, rule), w.out.shape[1] - lanes
    rounds, seat = -(-lanes // width), lax.iota(jnp.uint32, width)
    key, horizon, above_root = w.key, w.horizon, w.above_root

    def taken_in(w: _Walk) -> _Walk:
        children, nested, depth = w.children, w.depth > 0, above_root + w.depth
        excess = jnp.where(w.exists, rule.excess(w.parents, ends.value + ends.presumed), 0)
        too_deep = ends.audited & (depth == levels - 1)
        excess = jnp.where(too_deep, jnp.nan, excess)
        square = _square(excess, w.parents)
        # Nothing reads the draws' own sums. A GPU adds atomically, so they are spread out.
        spread = lax.iota(jnp.uint32, lanes) % (groups * width)
        slot = jnp.where(children.live & (depth > 0), children.slot, spread)
        sums = at(w.frames.sums, w.depth)[:, :3]
        sums = add_into(sums, slot, jnp.stack([ends.nodes, excess, square]))
        sums = lax.dynamic_update_slice(w.frames.sums, sums[None], (w.depth, *[jnp.int32(0)] * 3))
        draws = jnp.stack([ends.value, ends.presumed, ends.nodes, jnp.full(lanes, -1.0)])
        out = lax.dynamic_update_slice_in_dim(w.out, draws, jnp.where(nested, scratch, w.drawn), 1)
        owner = jnp.where(nested, children.slot, w.drawn + lax.iota(jnp.uint32, lanes))
        w = enqueue(w, _Audit(*ends.pick, owner), ends.audited & ~too_deep)
        drawn = w.drawn + jnp.where(nested, 0, lanes).astype(jnp.uint32)
        fault = faults.note(ends.fault, faults.TOO_DEEP, ends.pick.stage, too_deep)
        own = children.live & ~nested
        notes = jax.tree.map(lambda a, b: a + jnp.where(own, b, 0), w.notes, ends.notes)
        w = w._replace(notes=notes, fault=jnp.minimum(w.fault, fault))
        return w._replace(
            frames=w.frames._replace(sums=sums), drawn=drawn, tiles=w.tiles + 1, out=out
        )

    def enqueue(w: _Walk, audits: _Audit, wanted: jax.Array) -> _Walk:
        """Append the wanted lanes, a frame's width at a time: usually once is enough."""
        rank = prefix_sum(wanted.astype(jnp.int32)[None])[0]
        lane = lax.iota(jnp.int32, lanes)
        place = jnp.where(wanted, rank - 1, lanes - 1 - (lane - rank))  # The others fill the end.
        order = scatter_sum(place.astype(jnp.uint32), lane.astype(jnp.uint32), rounds * width)

        def append(carry: tuple[jax.Array, _Audit]) -> tuple[jax.Array, _Audit]:
            done, queues = carry
            some = gather(audits, lax.dynamic_slice_in_dim(order, done, width))

            def write(queue: jax.Array, rows: jax.Array) -> jax.Array:
                middle = [jnp.int32(0)] * (rows.ndim - 1)
                corner = (w.depth, *middle, w.queued[w.depth] + done)
                return lax.dynamic_update_slice(queue, rows[None], corner)

            return done + width, jax.tree.map(write, queues, some)

        _, queues = lax.while_loop(lambda c: c[0] < rank[-1], append, (jnp.int32(0), w.queues))
        return w._replace(
            queues=queues, queued=put(w.queued, w.depth, w.queued[w.depth] + rank[-1])
        )

    def open_frame(w: _Walk) -> _Walk:
        """Make the newest audits of the top queue the top frame."""
        queue, taken = at(w.queues, w.depth), jnp.minimum(w.queued[w.depth], width)
        rest, live = w.queued[w.depth] - taken, seat < taken.astype(jnp.uint32)
        places = rest.astype(jnp.uint32) + seat
        # In order of stage, so that a tile's paths begin together and its lanes stay busy.
        _, places = lax.sort_key_val(jnp.where(live, gather(queue.stage, places), horizon), places)
        audits = gather(queue, places)
        depth = above_root + w.depth
        level, chance, size = rule.family(Stream.of(fold(key, w.tiles, 2)), width, depth)
        size *= ways
        too_large = live & (size > LARGEST_FAMILY)
        fault = faults.note(faults.NONE, faults.TOO_LARGE, audits.stage, too_large)
        chance, size = (
            jnp.where(too_large, jnp.nan, chance),
            jnp.where(too_large, groups, size) * live,
        )
        whole, put_off, sums = size, w.put_off, jnp.zeros(w.frames.sums.shape[1:])
        if split and put_off:
            numbers = depth + 1, audits.node
            parents = Parent(size, audits.stage, audits.state, numbers)
            put_off, size, sums = split.put_off(put_off, parents, sums, add_known, kept=groups)
        frame = _Frame(audits, level, chance, whole, Line.of(size), sums)
        return w._replace(
            put_off=put_off,
            depth=w.depth + 1,
            frames=put(w.frames, w.depth + 1, frame),
            queued=put(w.queued, w.depth, rest),
            fault=w.fault.at[:width].min(fault),
        )

    def add_known(sums: jax.Array, lane: jax.Array, known: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice(
            sums, known.reshape(1, 5, groups), (0 * lane, 0 * lane, groups * lane)
        )

    def close_frame(w: _Walk) -> _Walk:
        """Settle the finished top frame's audits, and hand the results to their paths' owners."""
        top, above, outermost = at(w.frames, w.depth), at(w.frames, w.depth - 1), w.depth == 1
        live = top.size > 0
        sums = top.sums[0].reshape(5, width, groups).swapaxes(1, 2)
        means = sums[1:].reshape(4, 2, ways, width) / (top.size / groups)
        correction = rule.settle(top.audits.node, top.level, top.chance, means)
        nodes = total(sums[0])

        # A split's parent deals its children out to its groups in turn.
        slot = jnp.where(outermost, top.audits.owner % groups, top.audits.owner)
        slot = jnp.where(live & (above_root + w.depth > 1), slot, seat)
        owner, size = gather((above.audits.node, above.size), slot // groups)
        parts = rule.split(owner, size / ways, correction)
        rows = jnp.stack([nodes, jnp.zeros(width), _square(correction, owner), *parts])
        rows = jnp.where(live, rows, 0)
        sums = put(w.frames.sums, w.depth - 1, add_into(above.sums, slot, rows))
        draw = jnp.where(outermost & live, top.audits.owner, scratch + seat)
        out = w.out.at[1:, draw].add(jnp.stack([correction, nodes, top.level + 1.0]))
        return w._replace(depth=w.depth - 1, frames=w.frames._replace(sums=sums), out=out)

    def all_read(w: _Walk) -> jax.Array:
        return at(w.frames.line, w.depth).left == 0

    def finished(w: _Walk) -> jax.Array:
        return all_read(w) & (w.queued[w.depth] == 0)

    def due(w: _Walk) -> jax.Array:
        return w.queued[w.depth] >= jnp.where(all_read(w), 1, width)

    # Afterwards the top queue holds less than a frame, so it has room for a whole tile.
    w = lax.while_loop(lambda w: (w.depth > 0) & finished(w), close_frame, taken_in(w))
    w = lax.while_loop(due, open_frame, w)
    top = at(w.frames, w.depth)
    line, children = top.line.read(lanes, groups)
    line = w.frames.line._replace(cursor=put(w.frames.line.cursor, w.depth, line.cursor))
    w = w._replace(frames=w.frames._replace(line=line), children=children)
    return *_with_tile(w, rule, gather(top.audits, children.slot // groups)), children.count > 0
