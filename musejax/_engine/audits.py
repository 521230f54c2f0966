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
from musejax._engine.fusion import materialise
from musejax._engine.line import LARGEST_FAMILY
from musejax._engine.packed import Packed, word
from musejax._engine.random import Stream, fold
from musejax._engine.split import Parent, PutOff, Split
from musejax._engine.stack import at, put, stack_of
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
    """Where a walk stands in its top frame. They are kept as one array."""

    depth: jax.Array  # Frame 0 has one node, whose children are the draws.
    # On the stack: the frame's audits, and above them its children's, which wait for a frame.
    first: jax.Array
    end: jax.Array
    height: jax.Array
    runs: jax.Array
    dealt: jax.Array  # of those
    tiles: jax.Array  # that the whole walk has followed


class Walk(NamedTuple):
    # (room, words): each audit's pick, and last its owner. That is the index of its draw, or for a
    # nested one its parent's place in the frame times the groups, plus the child's group.
    stack: jax.Array
    marks: jax.Array
    earlier: jax.Array  # by level: the marks of the frames below the top
    frames: Packed[_Frame]  # by level
    # (levels, 2, audits, channels, groups). A group is one way of the odd or the even children.
    sums: jax.Array
    parents: jax.Array  # of each run of the tile that is being followed
    out: jax.Array  # (n + lanes, 4) as in `Paths`; the last tile is scratch
    notes: jax.Array
    fault: jax.Array
    put_off: PutOff | None

    @property
    def top(self) -> _Marks:
        return _Marks(*self.marks)

    def paths(self, n: int) -> Paths:
        value, correction, nodes, level = self.out[:n].T
        totals = self.notes, self.fault, self.put_off, self.sums[0, 0, 0].ravel()
        return Paths(value, correction, nodes, level.astype(jnp.int32), *totals)


class _Job(NamedTuple):
    key: Array
    draws: Number
    root: Packed[Pick]
    split: Split | None

    @property
    def origin(self) -> Parent:
        """The node whose children are drawn. Its `numbers` count the audits above those."""
        own = Parent(jnp.zeros(()), jnp.int32(0), self.root.words[:, 0], numbers=jnp.int32(0))
        return self.split.root(own) if self.split else own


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
    job = _Job(key, count, root, split)
    first = _begin(job, (n, lanes, rule.ways, rule.run * rule.ways, notes, DEEPEST))
    return repeat(lambda w, tile, _: _advance(w, tile.parents, follow(tile), rule, job), first)[0]


@functools.partial(compiled, static_argnums=1, light=True)
def _begin(job: _Job, shape: tuple[int, ...]) -> tuple[Walk, Tile, jax.Array]:
    n, lanes, ways, run, notes, levels = shape
    count, origin, width = jnp.asarray(job.draws, jnp.int32), job.origin, lanes // run
    room = max(_TILES * lanes, _LEAST_ROOM) + parents_of(lanes, run)
    zeros, runs = jnp.zeros(width, jnp.int32), -(-count // run)
    frame = _Frame(zeros, zeros + 1.0, zeros + origin.size + run, order=zeros, ends=zeros + runs)
    marks = jnp.int32([0, 0, 1, 1, runs, 0, 0])
    w = Walk(
        stack=jnp.broadcast_to(jnp.append(origin.state, 0), (room, origin.state.size + 1)),
        marks=marks,
        earlier=jnp.zeros((levels, marks.size), jnp.int32),
        frames=stack_of(Packed.of(frame), levels),
        sums=jnp.zeros((levels, 2, width, _CHANNELS, 2 * ways)),
        parents=zeros,
        out=jnp.zeros((-(-n // lanes) * lanes + lanes, 4)),
        notes=jnp.zeros(notes),
        fault=jnp.int32(faults.NONE),
        put_off=job.split and job.split.none_put_off(),
    )
    parents = job.root._replace(words=w.stack[: parents_of(lanes, run), :-1].T)
    which, used = jnp.zeros(lanes, jnp.int32), jnp.minimum(count, lanes)
    return w, Tile(parents, which, used, first_key(job.key, 0), origin.numbers), jnp.asarray(True)


@functools.partial(compiled, donated=0, light=True)
def _advance(
    w: Walk, table: Packed[Pick], followed: Followed, rule: AuditRule, job: _Job
) -> tuple[Walk, Tile, jax.Array]:
    """Take in what a tile with these parents came to. Gives the next, and whether it has a path."""
    ends, picks, above_root = followed[0].opened(), followed[1], job.origin.numbers
    lanes, width, levels = ends.value.size, w.parents.size, len(w.earlier)
    ways, groups, run = rule.ways, 2 * rule.ways, rule.run * rule.ways
    scratch, room = len(w.out) - lanes, len(w.stack) - parents_of(lanes, run)
    lane, seat = lax.iota(jnp.int32, lanes), lax.iota(jnp.int32, width)

    def audits_of(w: Walk, first: jax.Array, size: int = width) -> tuple[Packed[Pick], jax.Array]:
        """The picks from this place of the stack on, and their owners."""
        words = lax.dynamic_slice_in_dim(w.stack, first, size, allow_negative_indices=False).T
        return picks._replace(words=words[:-1]), words[-1].astype(jnp.int32)

    def added(w: Walk, depth: jax.Array, parents: jax.Array, terms: jax.Array) -> jax.Array:
        """The sums, with terms (width, channels, groups) that are adjacent within each family."""
        return put(
            w.sums, depth, compensated(at(w.sums, depth), family_sums(parents, terms, width))
        )

    def taken_in(w: Walk) -> Walk:
        top, audited = w.top, ends.audited & ends.exists
        nested, drawn = top.depth > 0, top.dealt * run
        place = top.height - 1 + prefix_sum(audited.astype(jnp.int32)[None])[0]
        limit = jnp.where(above_root + top.depth == levels - 1, top.height, room)
        no_room = audited & (place >= limit)
        value = jnp.where(no_room, jnp.nan, ends.value)
        fault = faults.note(ends.fault, faults.TOO_DEEP, picks.opened().stage, no_room)

        nodes = gather(table.opened().node, w.parents)
        nodes = jax.tree.map(lambda x: x.repeat(run, axis=-1), nodes)
        excess = jnp.where(ends.exists, rule.excess(nodes, value + ends.presumed), 0)
        terms = jnp.stack([ends.nodes, excess, _square(excess, nodes)])
        terms = total(terms.reshape(3, width, rule.run // 2, groups), 2).swapaxes(0, 1)
        terms = jnp.pad(terms, ((0, 0), (0, _CHANNELS - 3), (0, 0)))

        owner = jnp.where(nested, w.parents.repeat(run) * groups + lane % groups, drawn + lane)
        audits = jnp.vstack([picks.words, owner.astype(word())]).T
        stacked = jnp.where(audited & ~no_room, place, len(w.stack))
        draws = jnp.stack([value, ends.presumed, ends.nodes, jnp.full(lanes, -1.0)], axis=1)
        later = top._replace(
            height=jnp.minimum(place[-1] + 1, limit),
            dealt=jnp.minimum(top.dealt + width, top.runs),
            tiles=top.tiles + 1,
        )
        return w._replace(
            stack=w.stack.at[stacked].set(audits, mode="drop", wrap_negative_indices=False),
            marks=jnp.stack(later),
            sums=added(w, top.depth, w.parents, terms),
            out=lax.dynamic_update_slice_in_dim(w.out, draws, jnp.where(nested, scratch, drawn), 0),
            notes=w.notes + jnp.where(ends.exists & ~nested, ends.notes, 0).sum(axis=1),
            fault=jnp.minimum(w.fault, jnp.where(ends.exists, fault, faults.NONE).min()),
        )

    def open_frame(w: Walk) -> Walk:
        """Make the newest audits the top frame."""
        top = w.top
        first, depth = jnp.maximum(top.end, top.height - width), above_root + top.depth
        audits, _ = audits_of(w, first)
        stage = jnp.asarray(audits.opened().stage)
        level, chance, size = rule.family(Stream.of(fold(job.key, top.tiles, 2)), width, depth)
        size = jnp.where(seat < top.height - first, size * ways, 0)
        own = jnp.where(size > LARGEST_FAMILY, run, size)
        put_off, sums = w.put_off, jnp.zeros(w.sums.shape[1:])
        if job.split and put_off:
            parents = Parent(own, stage, audits.words, numbers=depth + 1)
            put_off, own, sums = job.split.put_off(put_off, parents, sums, add_known, kept=run)
        # All but the few that are past their share of the count fit beside each other.
        is_huge = own > _MOST_RUNS / width * run
        too_large = (size > LARGEST_FAMILY) | (is_huge & (own.sum() > _MOST_RUNS * run))
        runs = jnp.where(too_large, 1, own / run).astype(jnp.int32)
        _, order = lax.sort_key_val(stage, seat)
        counted = prefix_sum(gather(runs, order)[None])[0]
        frame = _Frame(level, jnp.where(too_large, jnp.nan, chance), size, order, counted)
        opened = top.depth + 1, first, top.height, top.height, counted[-1], 0 * first, top.tiles
        return w._replace(
            marks=jnp.stack(opened),
            earlier=put(w.earlier, top.depth, w.marks),
            frames=put(w.frames, top.depth + 1, Packed.of(frame)),
            sums=put(w.sums, top.depth + 1, sums),
            fault=faults.note(w.fault, faults.TOO_LARGE, stage, too_large).min(),
            put_off=put_off,
        )

    def add_known(sums: jax.Array, place: jax.Array, known: jax.Array) -> jax.Array:
        return sums.at[0, place].set(known.reshape(_CHANNELS, groups))

    def close_frame(w: Walk) -> Walk:
        """Settle the finished top frame's audits, and hand the results to their paths' owners."""
        top, below = w.top, _Marks(*at(w.earlier, w.top.depth - 1))
        frame, (audits, owner) = at(w.frames, top.depth).opened(), audits_of(w, top.first)
        live, outermost = frame.size > 0, top.depth == 1
        # Read before the sums change, or they would all be copied.
        sums = materialise(lambda: jnp.moveaxis(at(w.sums, top.depth)[0], 0, -1), top.depth)
        means = sums[1:].reshape(4, 2, ways, width) / (frame.size / groups)
        correction = rule.settle(audits.opened().node, frame.level, frame.chance, means)
        nodes = total(sums[0])

        parents = jnp.where(live & ~outermost, owner // groups, 0)
        theirs = audits_of(w, below.first)[0].opened().node, at(w.frames, below.depth).opened().size
        node, size = gather(theirs, parents)
        parts = rule.split(node, size / ways, correction)
        terms = jnp.stack([nodes, jnp.zeros(width), _square(correction, node), *parts], axis=1)
        is_own = (owner % groups)[:, None, None] == np.arange(groups)
        terms = jnp.where(is_own, terms[..., None], 0)
        found = jnp.stack([0 * nodes, correction, nodes, frame.level + 1.0], axis=1)
        draws = jnp.where(live & outermost, owner, len(w.out))
        return w._replace(
            marks=jnp.stack(below._replace(height=top.first, tiles=top.tiles)),
            sums=added(w, below.depth, jnp.where(live, parents, width), terms),
            out=w.out.at[draws].add(found, mode="drop", wrap_negative_indices=False),
        )

    def is_finished(w: Walk) -> jax.Array:
        return (w.top.depth > 0) & (w.top.dealt == w.top.runs) & (w.top.height == w.top.end)

    def is_due(w: Walk) -> jax.Array:
        return w.top.height - w.top.end >= jnp.where(w.top.dealt == w.top.runs, 1, width)

    w = lax.while_loop(is_finished, close_frame, taken_in(w))
    w = lax.while_loop(is_due, open_frame, w)
    top, frame = w.top, at(w.frames, w.top.depth).opened()
    parents = gather(frame.order, _places(frame.ends, top.dealt + seat))
    nested, runs, drawn = top.depth > 0, jnp.minimum(top.runs - top.dealt, width), top.dealt * run
    used = jnp.where(nested, runs * run, jnp.minimum(jnp.int32(job.draws) - drawn, lanes))
    key = fold(job.key, jnp.where(nested, top.tiles, drawn), nested)
    theirs, _ = audits_of(w, top.first, parents_of(lanes, run))
    tile = Tile(theirs, parents.repeat(run), used, key, above_root + top.depth)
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
