"""The walk for long horizons, where nearly every node has one child and a few are audited.

A tile of paths runs forward. Each may have one node picked for an audit, which goes on a stack.
When enough have gathered, the newest become a *frame*. Its children are paths again, one level of
nesting down, and their own audits go on the stack above it. Once all of those are settled, the
frame's audits are settled too, and leave the stack.

Following a tile and keeping these books are two programs, which a loop takes in turn. The books
serve every problem with the same shape of state, and do nearly all their work once for each run.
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
from musejax._base.pytree import Number, PyTree
from musejax._base.rows import total
from musejax._engine import faults
from musejax._engine.batch import check_stack, gather
from musejax._engine.line import LARGEST_FAMILY
from musejax._engine.packed import Packed, word
from musejax._engine.random import Stream, fold
from musejax._engine.split import Parent, PutOff, Split
from musejax._engine.stack import at, put
from musejax._engine.sums import compensated, family_sums, prefix_sum
from musejax._engine.tiles import Pick, Tile, parents_of
from musejax._problem.problem import Problem

# Levels of nesting at most. Each has far fewer paths than the last, and a full stack is a fault.
DEEPEST = 48
# The stack has room for a tile of audits of the draws' own paths, and twice as many nested ones.
_TILES, _LEAST_ROOM = 3, 2**12
_CHANNELS = 5  # of an audit's sums: nodes, and the four whose means `settle` takes
_MOST_RUNS = 2.0**30  # in a frame, so that they can be counted. Larger families are put off.


class Ends(NamedTuple):
    """What each of a tile's paths came to."""

    exists: jax.Array  # whether the lane had a path
    value: jax.Array  # the reward where it stopped, minus the controls on the way
    presumed: jax.Array  # a correction known without an audit
    nodes: jax.Array
    notes: jax.Array  # (rows, lanes) that the rule wants summed over the draws' own paths
    audited: jax.Array
    fault: jax.Array


Followed = tuple[Packed[Ends], Packed[Pick]]  # A pick is valid where its path is `audited`.


class AuditRule(Protocol):
    """How many children an audit has, and what it makes of them. A pytree."""

    @property
    def ways(self) -> int: ...

    @property
    def run(self) -> int:
        """The children in a run, for each way. It is even."""

    def excess(self, node: PyTree, value: jax.Array, /) -> jax.Array:
        """What an audit sums of each child's value."""

    def family(self, stream: Stream, lanes: int, depth: Number) -> tuple[jax.Array, ...]:
        """Each audit's level, its probability, and its children, which make whole runs."""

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
    notes: jax.Array  # summed over them
    fault: jax.Array  # ()
    put_off: PutOff | None
    sums: jax.Array  # flat, of the children of a split's parent


class _Frame(NamedTuple):
    """For each of its audits."""

    level: jax.Array
    chance: jax.Array
    size: jax.Array  # its children, once for each way
    # Children are dealt in order of stage, so that a part's paths begin together.
    order: jax.Array
    ends: jax.Array  # in that order: the runs of this audit and of all before it


class _Marks(NamedTuple):
    """Of a frame. Audits above its `end` are those of its children, and wait for a frame."""

    first: jax.Array  # on the stack
    end: jax.Array
    dealt: jax.Array  # runs
    runs: jax.Array


class Walk(NamedTuple):
    key: Array
    given: jax.Array  # the draws to make, and the audits above this walk's first paths
    # (room, words): each audit's pick, and last its owner. That is the index of its draw, or for a
    # nested one its parent's place in the frame times the groups, plus the child's group.
    stack: jax.Array
    height: jax.Array
    depth: jax.Array  # of the top frame; frame 0 has one node, whose children are the draws
    marks: jax.Array  # (levels, 4)
    frames: Packed[_Frame]  # by level
    # (levels, 2, audits, channels, groups). A group is one way of the odd or the even children.
    sums: jax.Array
    parents: jax.Array  # of each run of the tile that is being followed
    tiles: jax.Array  # followed so far
    out: jax.Array  # (n + lanes, 4) as in `Paths`; the last tile is scratch
    notes: jax.Array  # by lane, as is the fault
    fault: jax.Array
    put_off: PutOff | None

    @property
    def top(self) -> _Marks:
        return _Marks(*at(self.marks, self.depth))

    def paths(self, n: int) -> Paths:
        value, correction, nodes, level = self.out[:n].T
        totals = self.notes.sum(axis=1), self.fault.min(), self.put_off, self.sums[0, 0, 0].ravel()
        return Paths(value, correction, nodes, level.astype(jnp.int32), *totals)


def first_key(key: Array, first_draw: Number) -> Array:
    """That of the tile of paths that begins with this draw."""
    return fold(key, first_draw, 0)


def walk(
    problem: Problem,
    root: Packed[Pick],
    follow: Callable[[Tile], Followed],
    rule: AuditRule,
    notes: int,
    key: Array,
    n: int,
    count: Number,
    lanes: int,
    split: Split | None = None,
) -> Walk:
    """Run `count <= n` independent paths from `root`, which has one lane, with all their audits.

    The `lanes` make whole runs, and each path has so many `notes`.
    """
    check_stack(problem, _TILES, lanes)
    shape = n, lanes, rule.ways, rule.run * rule.ways, notes, DEEPEST
    first = _begin(root, key, count, split, shape)
    return repeat(lambda w, tile, _: _advance(w, follow(tile), rule, split), first)[0]


@functools.partial(compiled, static_argnums=4, light=True)
def _begin(
    root: Packed[Pick], key: Array, count: Number, split: Split | None, shape: tuple[int, ...]
) -> tuple[Walk, Tile, jax.Array]:
    n, lanes, ways, run, notes, levels = shape
    count = jnp.asarray(count, jnp.int32)
    width = lanes // run
    origin = Parent(jnp.zeros(()), jnp.int32(0), root.words[:, 0], numbers=jnp.int32(0))
    origin = split.root(origin) if split else origin
    room = max(_TILES * lanes, _LEAST_ROOM) + parents_of(lanes, run)
    zeros = jnp.zeros(width, jnp.int32)
    runs = -(-count // run)
    frame = _Frame(zeros, zeros + 1.0, zeros + origin.size + run, order=zeros, ends=zeros + runs)
    w = Walk(
        key=key,
        given=jnp.stack([count, origin.numbers]),
        stack=jnp.broadcast_to(jnp.append(origin.state, 0), (room, origin.state.size + 1)),
        height=jnp.int32(1),
        depth=jnp.int32(0),
        marks=jnp.broadcast_to(jnp.int32([0, 1, 0, runs]), (levels, 4)),
        frames=jax.tree.map(lambda x: jnp.broadcast_to(x, (levels, *x.shape)), Packed.of(frame)),
        sums=jnp.zeros((levels, 2, width, _CHANNELS, 2 * ways)),
        parents=zeros,
        tiles=jnp.uint32(0),
        out=jnp.zeros((-(-n // lanes) * lanes + lanes, 4)),
        notes=jnp.zeros((notes, lanes)),
        fault=jnp.full(lanes, faults.NONE),
        put_off=split and split.none_put_off(),
    )
    parents = root._replace(words=w.stack[: parents_of(lanes, run), :-1].T)
    which = jnp.zeros(lanes, jnp.int32)
    tile = Tile(parents, which, jnp.minimum(count, lanes), first_key(key, 0), origin.numbers)
    return w, tile, jnp.asarray(True)


@functools.partial(compiled, donated=0, light=True)
def _advance(
    w: Walk, followed: Followed, rule: AuditRule, split: Split | None
) -> tuple[Walk, Tile, jax.Array]:
    """Take in what a tile came to. Also gives the next tile, and whether it has any path."""
    ends, picks = followed[0].opened(), followed[1]
    lanes, width, levels = ends.value.size, w.parents.size, len(w.marks)
    ways, groups, run = rule.ways, 2 * rule.ways, rule.run * rule.ways
    scratch, room = len(w.out) - lanes, len(w.stack) - parents_of(lanes, run)
    draws_to_make, above_root = w.given
    lane, seat = lax.iota(jnp.int32, lanes), lax.iota(jnp.int32, width)

    def audits_of(w: Walk, first: jax.Array, size: int = width) -> tuple[Packed[Pick], jax.Array]:
        """The picks from this place of the stack on, and their owners."""
        words = lax.dynamic_slice_in_dim(w.stack, first, size, allow_negative_indices=False).T
        return picks._replace(words=words[:-1]), words[-1].astype(jnp.int32)

    def added(w: Walk, parents: jax.Array, terms: jax.Array) -> Walk:
        """To the top frame's sums. The terms (width, channels, groups) of a family are adjacent."""
        sums = compensated(at(w.sums, w.depth), family_sums(parents, terms, width))
        return w._replace(sums=put(w.sums, w.depth, sums))

    def taken_in(w: Walk) -> Walk:
        top, nested, audited = w.top, w.depth > 0, ends.audited & ends.exists
        place = w.height - 1 + prefix_sum(audited.astype(jnp.int32)[None])[0]
        is_full = above_root + w.depth == levels - 1
        no_room = audited & ((place >= room) | is_full)
        value = jnp.where(no_room, jnp.nan, ends.value)
        fault = faults.note(ends.fault, faults.TOO_DEEP, picks.opened().stage, no_room)

        nodes = gather(audits_of(w, w.top.first)[0].opened().node, w.parents)
        nodes = jax.tree.map(lambda x: x.repeat(run, axis=-1), nodes)
        excess = jnp.where(ends.exists, rule.excess(nodes, value + ends.presumed), 0)
        terms = jnp.stack([ends.nodes, excess, _square(excess, nodes)])
        terms = total(terms.reshape(3, width, rule.run // 2, groups), 2).swapaxes(0, 1)
        w = added(w, w.parents, jnp.pad(terms, ((0, 0), (0, _CHANNELS - 3), (0, 0))))

        drawn = top.dealt * run
        owner = jnp.where(nested, w.parents.repeat(run) * groups + lane % groups, drawn + lane)
        audits = jnp.vstack([picks.words, owner.astype(word())]).T
        stacked = jnp.where(audited & ~no_room, place, len(w.stack))
        draws = jnp.stack([value, ends.presumed, ends.nodes, jnp.full(lanes, -1.0)], axis=1)
        dealt = jnp.minimum(top.dealt + width, top.runs)
        return w._replace(
            stack=w.stack.at[stacked].set(audits, mode="drop", wrap_negative_indices=False),
            height=jnp.where(is_full, w.height, jnp.minimum(place[-1] + 1, room)),
            marks=put(w.marks, w.depth, jnp.stack(top._replace(dealt=dealt))),
            tiles=w.tiles + 1,
            out=lax.dynamic_update_slice_in_dim(w.out, draws, jnp.where(nested, scratch, drawn), 0),
            notes=w.notes + jnp.where(ends.exists & ~nested, ends.notes, 0),
            fault=jnp.where(ends.exists, jnp.minimum(w.fault, fault), w.fault),
        )

    def open_frame(w: Walk) -> Walk:
        """Make the newest audits the top frame."""
        first, depth = jnp.maximum(w.top.end, w.height - width), above_root + w.depth
        live = seat < w.height - first
        audits, _ = audits_of(w, first)
        stage = jnp.asarray(audits.opened().stage)
        level, chance, size = rule.family(Stream.of(fold(w.key, w.tiles, 2)), width, depth)
        size = jnp.where(live, size * ways, 0)
        own = jnp.where(size > LARGEST_FAMILY, run, size)
        put_off, sums = w.put_off, jnp.zeros(w.sums.shape[1:])
        if split and put_off:
            parents = Parent(own, stage, audits.words, numbers=depth + 1)
            put_off, own, sums = split.put_off(put_off, parents, sums, add_known, kept=run)
        # All but the few that are past their share of the count fit beside each other.
        is_huge = own > _MOST_RUNS / width * run
        too_large = (size > LARGEST_FAMILY) | (is_huge & (own.sum() > _MOST_RUNS * run))
        runs = jnp.where(too_large, 1, own / run).astype(jnp.int32)
        _, order = lax.sort_key_val(stage, seat)
        counted = prefix_sum(gather(runs, order)[None])[0]
        frame = _Frame(level, jnp.where(too_large, jnp.nan, chance), size, order, counted)
        fault = faults.note(faults.NONE, faults.TOO_LARGE, stage, too_large)
        return w._replace(
            depth=w.depth + 1,
            marks=put(w.marks, w.depth + 1, jnp.stack([first, w.height, 0 * first, counted[-1]])),
            frames=put(w.frames, w.depth + 1, Packed.of(frame)),
            sums=put(w.sums, w.depth + 1, sums),
            fault=jnp.minimum(w.fault, fault.repeat(run)),
            put_off=put_off,
        )

    def add_known(sums: jax.Array, place: jax.Array, known: jax.Array) -> jax.Array:
        return sums.at[0, place].set(known.reshape(_CHANNELS, groups))

    def close_frame(w: Walk) -> Walk:
        """Settle the finished top frame's audits, and hand the results to their paths' owners."""
        top, (audits, owner) = at(w.frames, w.depth).opened(), audits_of(w, w.top.first)
        live, outermost = top.size > 0, w.depth == 1
        sums = jnp.moveaxis(at(w.sums, w.depth)[0], 0, -1)
        means = sums[1:].reshape(4, 2, ways, width) / (top.size / groups)
        correction = rule.settle(audits.opened().node, top.level, top.chance, means)
        nodes = total(sums[0])

        w = w._replace(depth=w.depth - 1, height=w.top.first)
        parents = jnp.where(live & ~outermost, owner // groups, 0)
        above = audits_of(w, w.top.first)[0].opened().node, at(w.frames, w.depth).opened().size
        node, size = gather(above, parents)
        parts = rule.split(node, size / ways, correction)
        terms = jnp.stack([nodes, jnp.zeros(width), _square(correction, node), *parts], axis=1)
        is_own = (owner % groups)[:, None, None] == np.arange(groups)
        w = added(w, jnp.where(live, parents, width), jnp.where(is_own, terms[..., None], 0))
        found = jnp.stack([0 * nodes, correction, nodes, top.level + 1.0], axis=1)
        draws = jnp.where(live & outermost, owner, len(w.out))
        return w._replace(out=w.out.at[draws].add(found, mode="drop", wrap_negative_indices=False))

    def is_finished(w: Walk) -> jax.Array:
        return (w.depth > 0) & (w.top.dealt == w.top.runs) & (w.height == w.top.end)

    def is_due(w: Walk) -> jax.Array:
        return w.height - w.top.end >= jnp.where(w.top.dealt == w.top.runs, 1, width)

    w = lax.while_loop(is_finished, close_frame, taken_in(w))
    w = lax.while_loop(is_due, open_frame, w)
    top, frame, nested = w.top, at(w.frames, w.depth).opened(), w.depth > 0
    parents = gather(frame.order, _places(frame.ends, top.dealt + seat))
    runs, drawn = jnp.minimum(top.runs - top.dealt, width), top.dealt * run
    used = jnp.where(nested, runs * run, jnp.minimum(draws_to_make - drawn, lanes))
    key = fold(w.key, jnp.where(nested, w.tiles, drawn.astype(jnp.uint32)), nested)
    table, _ = audits_of(w, top.first, parents_of(lanes, run))
    tile = Tile(table, parents.repeat(run), used, key, above_root + w.depth)
    # A run that is not in use adds to no family.
    return w._replace(parents=jnp.where(seat < runs, parents, width)), tile, runs > 0


def _places(ends: jax.Array, runs: jax.Array) -> jax.Array:
    """For each run, the first of these ascending ends that lies past it, or else the last."""

    def halved(place: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        later = jnp.minimum(place + step, ends.size - 1)
        return jnp.where(gather(ends, jnp.maximum(later - 1, 0)) <= runs, later, place), None

    steps = 2 ** np.arange((ends.size - 1).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halved, jnp.zeros_like(runs), jnp.asarray(steps))[0]


def _square(x: jax.Array, node: PyTree) -> jax.Array:
    """In units of the node's `scale`, and small enough that sums of them stay finite."""
    return jnp.clip(x / node.scale, -1e12, 1e12) ** 2
