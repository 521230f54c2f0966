"""The walk for long horizons, where nearly every node has one child and a few are audited.

A tile of paths runs forward. Each may have one node picked for an audit, which goes on a stack.
When enough have gathered, the newest become a *frame*, and take their next round together. Its
children are paths again, one level of nesting down, and their own audits go on the stack above it.
Once all of those have ended, so does the round. The audits that go on then wait on the stack again.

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
from jaxtyping import Array, Bool, Float, Int, UInt32

from musejax._base.compile import compiled, repeat
from musejax._base.pytree import Number, PyTree
from musejax._base.rows import total
from musejax._engine import faults
from musejax._engine.batch import check_stack, gather
from musejax._engine.fusion import materialise
from musejax._engine.packed import Packed, word
from musejax._engine.random import Stream
from musejax._engine.shapes import Flags, Floats, Index, Ints, Key
from musejax._engine.stack import at, put, stack_of
from musejax._engine.sums import compensated, family_sums, prefix_sum
from musejax._engine.tiles import Pick, Tile, parents_of
from musejax._problem.problem import Problem

# Levels of nesting at most. Each has far fewer paths than the last, and a full stack is a fault.
DEEPEST = 48
# The stack has room for a tile of audits of the draws' own paths, and twice as many nested ones.
_TILES = 3
_LEAST_ROOM = 2**12
_CHANNELS = 5  # of a round's sums: nodes, and the four of `Means`
_MOST_RUNS = 2.0**30  # in a frame, so that they can be counted

# Over some of an audit's children: two terms of their paths, and two of their own audits.
Means = Float[Array, "4 ways audits"]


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


class Rounds(NamedTuple):
    """What audits have seen so far."""

    done: Floats
    reach: Floats  # the chance of having come to the next round
    means: Means


class AuditRule(Protocol):
    """How many children a round has, and what an audit makes of them. A pytree."""

    @property
    def ways(self) -> int: ...

    @property
    def run(self) -> int:
        """The children in a run, for each way."""

    def paths_key(self, key: Key, number: Number, are_children: Number, /) -> Key: ...

    def rounds_key(self, key: Key, number: Number, /) -> Key: ...

    def size(self, rounds: Rounds, /) -> Floats:
        """The children of each audit's next round, which make whole runs."""

    def of_path(self, node: PyTree, ends: Ends, /) -> list[Floats]:
        """What a child's path adds to the first two of its parent's four sums."""

    def of_correction(self, node: PyTree, correction: Floats, /) -> list[Floats]:
        """What a round of a child's own audit adds to the last two."""

    def after_round(
        self, node: PyTree, rounds: Rounds, new: Means, words: UInt32[Array, "audits"], /
    ) -> tuple[Floats, Rounds, Flags]:
        """What each audit adds to its path's value, what it has seen, and whether it goes on."""


class Paths(NamedTuple):
    """What a walk found."""

    rule: Float[Array, "n"]
    correction: Float[Array, "n"]
    nodes: Float[Array, "n"]
    levels: Int[Array, "n"]  # the last round of each draw's audit, or -1
    notes: tuple[Float[Array, ""], ...]  # summed over the draws
    fault: Index


class _Frame(NamedTuple):
    size: Float[Array, "audits"]  # the children of its round. It is NaN if they are too many.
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
    # Each audit's pick, its `Rounds`, and last its owner. That is the index of its draw, or for a
    # nested one its parent's place in the frame times the ways, plus the child's way.
    stack: Int[Array, "room words"]
    marks: Int[Array, "marks"]
    earlier: Int[Array, "depths marks"]  # of the frames below the top
    frames: Packed[_Frame]  # by depth
    sums: Float[Array, "depths 2 audits channels ways"]  # with Kahan's compensation
    parents: Int[Array, "audits"]  # of each run of the tile that is being followed
    out: Float[Array, "n+lanes 4"]  # as in `Paths`; the last tile is scratch
    notes: Float[Array, "notes"]
    fault: Index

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
        )


class _Job(NamedTuple):
    key: Key
    draws: Number
    root: Packed[Pick]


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
) -> Walk:
    """Run `count <= n` independent paths from `root`, which has one lane, with all their audits.

    The `lanes` make whole runs, and each path has so many `notes`.
    """
    check_stack(problem, _TILES, lanes)
    job = _Job(key, count, root)
    first = _begin(rule, job, (n, lanes, notes, DEEPEST))
    return repeat(lambda w, tile, _: _advance(w, tile.parents, follow(tile), rule, job), first)[0]


@functools.partial(compiled, static_argnums=2, light=True)
def _begin(
    rule: AuditRule, job: _Job, shape: tuple[int, ...]
) -> tuple[Walk, Tile, Bool[Array, ""]]:
    n, lanes, notes, depths = shape
    count = jnp.asarray(job.draws, jnp.int32)
    run = rule.run * rule.ways
    runs = -(-count // run)
    width = lanes // run
    room = max(_TILES * lanes, _LEAST_ROOM) + parents_of(lanes, run)
    zeros = jnp.zeros(width, jnp.int32)
    frame = _Frame(zeros + 1.0, order=zeros, ends=zeros + runs)
    root = _stacked(job.root, _no_rounds(rule, 1), jnp.zeros(1, jnp.int32))
    marks = jnp.int32([0, 0, 1, 1, runs, 0, 0])
    w = Walk(
        stack=jnp.broadcast_to(root, (room, root.size)),
        marks=marks,
        earlier=jnp.zeros((depths, marks.size), jnp.int32),
        frames=stack_of(Packed.of(frame), depths),
        sums=jnp.zeros((depths, 2, width, _CHANNELS, rule.ways)),
        parents=zeros,
        out=jnp.zeros((-(-n // lanes) * lanes + lanes, 4)),
        notes=jnp.zeros(notes),
        fault=jnp.int32(faults.NONE),
    )
    tile = Tile(
        parents=job.root._replace(words=w.stack[: parents_of(lanes, run), : len(job.root.words)].T),
        which=jnp.zeros(lanes, jnp.int32),
        used=jnp.minimum(count, lanes),
        key=rule.paths_key(job.key, 0, False),
        depth=jnp.int32(0),
    )
    return w, tile, jnp.asarray(True)


@functools.partial(compiled, donated=0, light=True)
def _advance(
    w: Walk, table: Packed[Pick], followed: Followed, rule: AuditRule, job: _Job
) -> tuple[Walk, Tile, Bool[Array, ""]]:
    """Take in what a tile with these parents came to. Gives the next, and whether it has a path."""
    ends = followed[0].opened()
    picks = followed[1]
    lanes = ends.value.size
    width = w.parents.size  # the audits in a frame, and the runs in a tile
    ways = rule.ways
    run = rule.run * ways
    scratch = len(w.out) - lanes
    room = len(w.stack) - parents_of(lanes, run)
    lane = lax.iota(jnp.int32, lanes)
    seat = lax.iota(jnp.int32, width)

    def audits_of(w: Walk, first: Index, size: int = width) -> tuple[Packed[Pick], Rounds, Ints]:
        """The picks from this place of the stack on, their rounds and their owners."""
        words = lax.dynamic_slice_in_dim(w.stack, first, size, allow_negative_indices=False).T
        own, seen, owner = jnp.split(words, [len(picks.words), len(words) - 1])
        rounds = _no_rounds(rule, 1)._replace(words=seen).opened()
        return picks._replace(words=own), rounds, owner[0].astype(jnp.int32)

    def pushed(w: Walk, places: Ints, audits: Int[Array, "audits words"]) -> Array:
        """The stack with these audits. Any whose place is past its end is left out."""
        return w.stack.at[places].set(audits, mode="drop", wrap_negative_indices=False)

    def added(
        w: Walk, depth: Index, parents: Ints, terms: Float[Array, "audits channels ways"]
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
        limit = jnp.where(top.depth == len(w.earlier) - 1, top.height, room)
        no_room = audited & (place >= limit)
        value = jnp.where(no_room, jnp.nan, ends.value)
        fault = faults.note(ends.fault, faults.TOO_DEEP, picks.opened().stage, no_room)

        nodes = gather(table.opened().node, w.parents)
        nodes = jax.tree.map(lambda x: x.repeat(run, axis=-1), nodes)
        terms = jnp.stack([ends.nodes, *rule.of_path(nodes, ends._replace(value=value))])
        terms = total(terms.reshape(3, width, rule.run, ways), 2).swapaxes(0, 1)
        terms = jnp.pad(terms, ((0, 0), (0, _CHANNELS - 3), (0, 0)))

        owner = jnp.where(nested, w.parents.repeat(run) * ways + lane % ways, drawn + lane)
        audits = _stacked(picks, _no_rounds(rule, lanes), owner)
        stacked = jnp.where(audited & ~no_room, place, len(w.stack))
        draws = jnp.stack([value, ends.presumed, ends.nodes, jnp.full(lanes, -1.0)], axis=1)
        later = top._replace(
            height=jnp.minimum(place[-1] + 1, limit),
            dealt=jnp.minimum(top.dealt + width, top.runs),
            tiles=top.tiles + 1,
        )
        return w._replace(
            stack=pushed(w, stacked, audits),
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
        audits, rounds, _ = audits_of(w, first)
        stage = jnp.asarray(audits.opened().stage)
        size = jnp.where(seat < top.height - first, rule.size(rounds), 0)
        runs = size / rule.run
        # All but the few that are past their share of the count fit beside each other.
        too_large = (runs > _MOST_RUNS / width) & (runs.sum() > _MOST_RUNS)
        runs = jnp.where(too_large, 1, runs).astype(jnp.int32)
        _, order = lax.sort_key_val(stage, seat)
        counted = prefix_sum(gather(runs, order)[None])[0]
        frame = _Frame(jnp.where(too_large, jnp.nan, size), order, counted)
        opened = top._replace(
            depth=top.depth + 1, first=first, end=top.height, runs=counted[-1], dealt=0 * first
        )
        return w._replace(
            marks=jnp.stack(opened),
            earlier=put(w.earlier, top.depth, w.marks),
            frames=put(w.frames, top.depth + 1, Packed.of(frame)),
            sums=put(w.sums, top.depth + 1, jnp.zeros(w.sums.shape[1:])),
            fault=faults.note(w.fault, faults.TOO_LARGE, stage, too_large).min(),
        )

    def close_frame(w: Walk) -> Walk:
        """End the top frame's round, and hand what it adds to the owners of its audits."""
        top = w.top
        below = _Marks(*at(w.earlier, top.depth - 1))
        audits, rounds, owner = audits_of(w, top.first)
        live = seat < top.end - top.first
        outermost = top.depth == 1
        # Read before the sums change, or they would all be copied.
        sums = materialise(lambda: jnp.moveaxis(at(w.sums, top.depth)[0], 0, -1), top.depth)
        means = sums[1:] / at(w.frames, top.depth).opened().size
        nodes = total(sums[0])
        # Frames of several depths may end after one tile.
        words = Stream.of(rule.rounds_key(job.key, top.tiles)).bits(width, top.depth)
        correction, rounds, goes_on = rule.after_round(audits.opened().node, rounds, means, words)
        goes_on &= live
        place = top.first - 1 + prefix_sum(goes_on.astype(jnp.int32)[None])[0]
        waiting = _stacked(audits, Packed.of(rounds), owner)

        parents = jnp.where(live & ~outermost, owner // ways, 0)
        node = gather(audits_of(w, below.first)[0].opened().node, parents)
        zeros = jnp.zeros(width)
        terms = jnp.stack([nodes, zeros, zeros, *rule.of_correction(node, correction)], axis=1)
        is_own = (owner % ways)[:, None, None] == np.arange(ways)
        terms = jnp.where(is_own, terms[..., None], 0)
        found = jnp.stack([zeros, correction, nodes, zeros + 1], axis=1)
        draws = jnp.where(live & outermost, owner, len(w.out))
        return w._replace(
            stack=pushed(w, jnp.where(goes_on, place, len(w.stack)), waiting),
            marks=jnp.stack(below._replace(height=place[-1] + 1, tiles=top.tiles)),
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
        depth=top.depth,
    )
    # A run that is not in use adds to no family.
    return w._replace(parents=jnp.where(seat < runs, parents, width)), tile, runs > 0


def _no_rounds(rule: AuditRule, audits: int) -> Packed[Rounds]:
    means = jnp.zeros((_CHANNELS - 1, rule.ways, audits))
    return Packed.of(Rounds(done=jnp.zeros(audits), reach=jnp.ones(audits), means=means))


def _stacked(
    picks: Packed[Pick], rounds: Packed[Rounds], owner: Ints
) -> Int[Array, "audits words"]:
    return jnp.vstack([picks.words, rounds.words, owner.astype(word())]).T


def _places(ends: Int[Array, "audits"], runs: Ints) -> Ints:
    """For each run, the first of these ascending ends that lies past it, or else the last."""

    def halved(place: Ints, step: Index) -> tuple[Ints, None]:
        later = jnp.minimum(place + step, ends.size - 1)
        return jnp.where(gather(ends, jnp.maximum(later - 1, 0)) <= runs, later, place), None

    steps = 2 ** np.arange((ends.size - 1).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halved, jnp.zeros_like(runs), jnp.asarray(steps))[0]
