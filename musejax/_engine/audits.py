"""The walk for long horizons, where nearly every node has one child and a few are audited.

A tile of paths runs forward. Each may have one node picked for an audit, which goes on a stack.
When enough have gathered, the newest become a *frame*. Its children are paths again, one level of
nesting down, and their own audits go on the stack above it. Once all of those are settled, the
frame's audits are settled too, and leave the stack.

Following a tile and keeping these books are two programs, which the host takes in turn, or under
`jit` a `while_loop`. The books serve every problem with the same shape of state. Children come in
*runs* of eight, so that a parent is searched for and added to only once a run.

The walk only counts, adds and divides by counts. Every formula is its rule's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from musejax._base.compile import compiled, repeat
from musejax._base.pytree import Number, PyTree
from musejax._base.rows import total
from musejax._engine import faults
from musejax._engine.batch import check_stack, gather
from musejax._engine.fusion import materialise
from musejax._engine.line import LARGEST_FAMILY
from musejax._engine.packed import Packed, word
from musejax._engine.random import Stream
from musejax._engine.shapes import Flags, Floats, Index, Ints, Key
from musejax._engine.split import Parent, PutOff, Split
from musejax._engine.stack import at, put, stack_of
from musejax._engine.sums import compensated, family_sums, prefix_sum
from musejax._engine.tiles import Pick, Tile, parents_of
from musejax._problem.problem import Problem

# Levels of nesting at most. Each has far fewer paths than the last, and a full stack is a fault.
DEEPEST = 48
# The stack has room for a tile of audits of the draws' own paths, and twice as many nested ones.
_TILES = 3
_LEAST_ROOM = 2**12
_CHANNELS = 5  # of an audit's sums: nodes, and the four whose means `settle` takes
_MOST_RUNS = 2.0**30  # in a frame, so that they can be counted. Larger families are put off.


class Ends(NamedTuple):
    """What each of a tile's paths came to."""

    exists: Flags  # whether the lane had a path
    value: Floats  # the reward where it stopped, minus the controls on the way
    presumed: Floats  # a correction known without an audit
    nodes: Floats
    notes: Float[Array, "notes lanes"]  # that the rule wants summed over the draws' own paths
    audited: Flags
    fault: Ints


Followed = tuple[Packed[Ends], Packed[Pick]]  # A pick is valid where its path is `audited`.


class AuditRule(Protocol):
    """How many children an audit has, and what it makes of them. A pytree."""

    @property
    def ways(self) -> int: ...

    @property
    def run(self) -> int:
        """The children in a run, for each way. It is even."""

    def paths_key(self, key: Key, number: Number, are_children: Number, /) -> Key: ...

    def levels_key(self, key: Key, number: Number, /) -> Key: ...

    def family(self, stream: Stream, lanes: int, depth: Number) -> tuple[Ints, Floats, Floats]:
        """Each audit's level, its probability, and its children, which make whole runs."""

    def of_path(self, node: PyTree, ends: Ends, /) -> list[Floats]:
        """What a child's path adds to the first two of its parent's four sums."""

    def of_correction(self, node: PyTree, size: Floats, correction: Floats, /) -> list[Floats]:
        """What a child's own audit adds to the last three."""

    def settle(
        self, node: PyTree, level: Ints, p: Floats, means: Float[Array, "4 2 ways lanes"], /
    ) -> Floats:
        """What each audit adds to its path's value, from the odd and the even children's means."""


class Paths(NamedTuple):
    """What a walk found."""

    rule: Float[Array, "n"]
    correction: Float[Array, "n"]
    nodes: Float[Array, "n"]
    levels: Int[Array, "n"]
    notes: tuple[Float[Array, ""], ...]  # summed over the draws
    fault: Index
    put_off: PutOff | None
    sums: Float[Array, "numbers"]  # of the children of a split's parent


class _Frame(NamedTuple):
    level: Int[Array, "audits"]
    chance: Float[Array, "audits"]
    size: Float[Array, "audits"]  # its children, once for each way
    # Children are dealt in order of stage, so that a part's paths begin together.
    order: Int[Array, "audits"]
    ends: Int[Array, "audits"]  # in that order: the runs of this audit and of all before it


class _Marks(NamedTuple):
    """Where a walk stands in its top frame. They are kept as one array."""

    depth: Index  # Frame 0 has one node, whose children are the draws.
    # On the stack: the frame's audits, and above them its children's, which wait for a frame.
    first: Index
    end: Index
    height: Index
    runs: Index
    dealt: Index  # of those
    tiles: Index  # that the whole walk has followed


class Walk(NamedTuple):
    # Each audit's pick, and last its owner. That is the index of its draw, or for a nested one its
    # parent's place in the frame times the groups, plus the child's group.
    stack: Int[Array, "room words"]
    marks: Int[Array, "marks"]
    earlier: Int[Array, "depths marks"]  # of the frames below the top
    frames: Packed[_Frame]  # by depth
    # With Kahan's compensation. A group is one way of the odd or the even children.
    sums: Float[Array, "depths 2 audits channels groups"]
    parents: Int[Array, "audits"]  # of each run of the tile that is being followed
    out: Float[Array, "n+lanes 4"]  # as in `Paths`; the last tile is scratch
    notes: Float[Array, "notes"]
    fault: Index
    put_off: PutOff | None

    @property
    def top(self) -> _Marks:
        return _Marks(*self.marks)

    def paths(self, n: int) -> Paths:
        rule, correction, nodes, levels = self.out[:n].T
        return Paths(
            rule=rule,
            correction=correction,
            nodes=nodes,
            levels=levels.astype(jnp.int32),
            notes=tuple(self.notes),
            fault=self.fault,
            put_off=self.put_off,
            sums=self.sums[0, 0, 0].ravel(),
        )


class _Job(NamedTuple):
    key: Key
    draws: Number
    root: Packed[Pick]
    split: Split | None

    @property
    def origin(self) -> Parent:
        """The node whose children are drawn. Its `numbers` count the audits above those."""
        own = Parent(jnp.zeros(()), jnp.int32(0), self.root.words[:, 0], numbers=jnp.int32(0))
        return self.split.root(own) if self.split else own


def walk(
    problem: Problem,
    root: Packed[Pick],
    follow: Callable[[Tile], Followed],
    rule: AuditRule,
    notes: int,
    key: Key,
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
    first = _begin(rule, job, (n, lanes, notes, DEEPEST))
    return repeat(lambda w, tile, _: _advance(w, tile.parents, follow(tile), rule, job), first)[0]


@functools.partial(compiled, static_argnums=2, light=True)
def _begin(
    rule: AuditRule, job: _Job, shape: tuple[int, ...]
) -> tuple[Walk, Tile, Bool[Array, ""]]:
    n, lanes, notes, depths = shape
    origin = job.origin
    count = jnp.asarray(job.draws, jnp.int32)
    run = rule.run * rule.ways
    runs = -(-count // run)
    width = lanes // run
    room = max(_TILES * lanes, _LEAST_ROOM) + parents_of(lanes, run)
    zeros = jnp.zeros(width, jnp.int32)
    frame = _Frame(zeros, zeros + 1.0, zeros + origin.size + run, order=zeros, ends=zeros + runs)
    marks = jnp.int32([0, 0, 1, 1, runs, 0, 0])
    w = Walk(
        stack=jnp.broadcast_to(jnp.append(origin.state, 0), (room, origin.state.size + 1)),
        marks=marks,
        earlier=jnp.zeros((depths, marks.size), jnp.int32),
        frames=stack_of(Packed.of(frame), depths),
        sums=jnp.zeros((depths, 2, width, _CHANNELS, 2 * rule.ways)),
        parents=zeros,
        out=jnp.zeros((-(-n // lanes) * lanes + lanes, 4)),
        notes=jnp.zeros(notes),
        fault=jnp.int32(faults.NONE),
        put_off=job.split and job.split.none_put_off(),
    )
    tile = Tile(
        parents=job.root._replace(words=w.stack[: parents_of(lanes, run), :-1].T),
        which=jnp.zeros(lanes, jnp.int32),
        used=jnp.minimum(count, lanes),
        key=rule.paths_key(job.key, 0, False),
        depth=origin.numbers,
    )
    return w, tile, jnp.asarray(True)


@functools.partial(compiled, donated=0, light=True)
def _advance(
    w: Walk, table: Packed[Pick], followed: Followed, rule: AuditRule, job: _Job
) -> tuple[Walk, Tile, Bool[Array, ""]]:
    """Take in what a tile with these parents came to. Gives the next, and whether it has a path."""
    ends = followed[0].opened()
    picks = followed[1]
    above_root = job.origin.numbers
    lanes = ends.value.size
    width = w.parents.size  # the audits in a frame, and the runs in a tile
    groups = 2 * rule.ways
    run = rule.run * rule.ways
    scratch = len(w.out) - lanes
    room = len(w.stack) - parents_of(lanes, run)
    lane = lax.iota(jnp.int32, lanes)
    seat = lax.iota(jnp.int32, width)

    def audits_of(w: Walk, first: Index, size: int = width) -> tuple[Packed[Pick], Ints]:
        """The picks from this place of the stack on, and their owners."""
        words = lax.dynamic_slice_in_dim(w.stack, first, size, allow_negative_indices=False).T
        return picks._replace(words=words[:-1]), words[-1].astype(jnp.int32)

    def added(
        w: Walk, depth: Index, parents: Ints, terms: Float[Array, "audits channels groups"]
    ) -> Array:
        """The sums, with terms that are adjacent within each family."""
        sums = compensated(at(w.sums, depth), family_sums(parents, terms, width))
        return put(w.sums, depth, sums)

    def taken_in(w: Walk) -> Walk:
        """Add the tile's paths to their parents or to the draws, and stack their picks."""
        top = w.top
        nested = top.depth > 0
        drawn = top.dealt * run
        audited = ends.audited & ends.exists
        place = top.height - 1 + prefix_sum(audited.astype(jnp.int32)[None])[0]
        limit = jnp.where(above_root + top.depth == len(w.earlier) - 1, top.height, room)
        no_room = audited & (place >= limit)
        value = jnp.where(no_room, jnp.nan, ends.value)
        fault = faults.note(ends.fault, faults.TOO_DEEP, picks.opened().stage, no_room)

        nodes = gather(table.opened().node, w.parents)
        nodes = jax.tree.map(lambda x: x.repeat(run, axis=-1), nodes)
        terms = jnp.stack([ends.nodes, *rule.of_path(nodes, ends._replace(value=value))])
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
        first = jnp.maximum(top.end, top.height - width)
        depth = above_root + top.depth
        audits, _ = audits_of(w, first)
        stage = jnp.asarray(audits.opened().stage)
        stream = Stream.of(rule.levels_key(job.key, top.tiles))
        level, chance, size = rule.family(stream, width, depth)
        size = jnp.where(seat < top.height - first, size * rule.ways, 0)
        own = jnp.where(size > LARGEST_FAMILY, run, size)
        put_off = w.put_off
        sums = jnp.zeros(w.sums.shape[1:])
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
        opened = top._replace(
            depth=top.depth + 1, first=first, end=top.height, runs=counted[-1], dealt=0 * first
        )
        return w._replace(
            marks=jnp.stack(opened),
            earlier=put(w.earlier, top.depth, w.marks),
            frames=put(w.frames, top.depth + 1, Packed.of(frame)),
            sums=put(w.sums, top.depth + 1, sums),
            fault=faults.note(w.fault, faults.TOO_LARGE, stage, too_large).min(),
            put_off=put_off,
        )

    def add_known(sums: Array, place: Index, known: Float[Array, "numbers"]) -> Array:
        return sums.at[0, place].set(known.reshape(_CHANNELS, groups))

    def close_frame(w: Walk) -> Walk:
        """Settle the finished top frame's audits, and hand the results to their paths' owners."""
        top = w.top
        below = _Marks(*at(w.earlier, top.depth - 1))
        frame = at(w.frames, top.depth).opened()
        audits, owner = audits_of(w, top.first)
        live = frame.size > 0
        outermost = top.depth == 1
        # Read before the sums change, or they would all be copied.
        sums = materialise(lambda: jnp.moveaxis(at(w.sums, top.depth)[0], 0, -1), top.depth)
        means = sums[1:].reshape(4, 2, rule.ways, width) / (frame.size / groups)
        correction = rule.settle(audits.opened().node, frame.level, frame.chance, means)
        nodes = total(sums[0])

        parents = jnp.where(live & ~outermost, owner // groups, 0)
        node = gather(audits_of(w, below.first)[0].opened().node, parents)
        size = gather(at(w.frames, below.depth).opened().size, parents)
        parts = rule.of_correction(node, size / rule.ways, correction)
        terms = jnp.stack([nodes, jnp.zeros(width), *parts], axis=1)
        is_own = (owner % groups)[:, None, None] == np.arange(groups)
        terms = jnp.where(is_own, terms[..., None], 0)
        found = jnp.stack([0 * nodes, correction, nodes, frame.level + 1.0], axis=1)
        draws = jnp.where(live & outermost, owner, len(w.out))
        return w._replace(
            marks=jnp.stack(below._replace(height=top.first, tiles=top.tiles)),
            sums=added(w, below.depth, jnp.where(live, parents, width), terms),
            out=w.out.at[draws].add(found, mode="drop", wrap_negative_indices=False),
        )

    def is_finished(w: Walk) -> Bool[Array, ""]:
        return (w.top.depth > 0) & (w.top.dealt == w.top.runs) & (w.top.height == w.top.end)

    def is_due(w: Walk) -> Bool[Array, ""]:
        return w.top.height - w.top.end >= jnp.where(w.top.dealt == w.top.runs, 1, width)

    w = lax.while_loop(is_finished, close_frame, taken_in(w))
    w = lax.while_loop(is_due, open_frame, w)
    top = w.top
    frame = at(w.frames, top.depth).opened()
    parents = gather(frame.order, _places(frame.ends, top.dealt + seat))
    nested = top.depth > 0
    runs = jnp.minimum(top.runs - top.dealt, width)
    drawn = top.dealt * run
    tile = Tile(
        parents=audits_of(w, top.first, parents_of(lanes, run))[0],
        which=parents.repeat(run),
        used=jnp.where(nested, runs * run, jnp.minimum(jnp.int32(job.draws) - drawn, lanes)),
        key=rule.paths_key(job.key, jnp.where(nested, top.tiles, drawn), nested),
        depth=above_root + top.depth,
    )
    # A run that is not in use adds to no family.
    return w._replace(parents=jnp.where(seat < runs, parents, width)), tile, runs > 0


def _places(ends: Int[Array, "audits"], runs: Ints) -> Ints:
    """For each run, the first of these ascending ends that lies past it, or else the last."""

    def halved(place: Ints, step: Index) -> tuple[Ints, None]:
        later = jnp.minimum(place + step, ends.size - 1)
        return jnp.where(gather(ends, jnp.maximum(later - 1, 0)) <= runs, later, place), None

    steps = 2 ** np.arange((ends.size - 1).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halved, jnp.zeros_like(runs), jnp.asarray(steps))[0]
