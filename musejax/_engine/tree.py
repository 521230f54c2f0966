"""The walk over ragged trees, depth first, one tile of one stage at a time.

A node has 2^N children and N has no upper limit, so trees cannot be padded to one size. The walk
pads a stage instead. A *tile* holds one node in each of its *lanes*.

1. A tile of parents draws its levels. A prefix sum lays all their children on one line.
2. A loop reads that line a tile at a time: it finds each lane's parent, steps, and goes down a
   stage. One family may span many tiles.
3. Each finished child is added to its parent's odd or even sum.
4. With all children in, the rule turns the parents' sums into values for the stage above.

A *frame* is a tile of nodes that wait for their children. The stack has one frame a stage, so
memory does not depend on the levels drawn and compile time does not depend on the horizon. The
nodes of a stage are met in the order of a plain recursion, whatever the tile size, and take their
random numbers in that order. A family above 2^40 is a fault: none is cut or redrawn.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from musejax._base.pytree import Number, PyTree, State
from musejax._base.rows import chosen, first_largest
from musejax._engine import faults
from musejax._engine.batch import Batch, check_stack, gather, in_lanes
from musejax._engine.fusion import materialise
from musejax._engine.line import LARGEST_FAMILY, Children, Line
from musejax._engine.random import Stream
from musejax._engine.shapes import Floats, Index, Ints, Key, Offers
from musejax._engine.split import Parent, PutOff, Split
from musejax._engine.stack import at, put, stack_of
from musejax._engine.sums import compensated, family_sums
from musejax._problem.problem import Problem

Values = Float[Array, "channels lanes"]
Sums = Float[Array, "channels groups lanes"]  # of children's values, less their parent's centre
_RunningSums = Float[Array, "2 channels lanes*groups"]  # with Kahan's compensation


class Parents(NamedTuple):
    """A tile of nodes whose children are all in."""

    k: Index
    x: State
    offers: Offers
    level: Ints
    chance: Floats  # of that level


class Rule(Protocol):
    """How many children a node has, and what it makes of their values."""

    @property
    def channels(self) -> int:
        """How many values a node returns. A node that makes no choice has as many offers."""

    @property
    def groups(self) -> int:
        """Siblings are dealt out to this many groups, and summed within each.

        Each child is there once for each of the node's ways, with the same noise. So `excess` holds
        each group's ways in turn.
        """

    @property
    def base(self) -> int:
        """A node of level N has `base * 2^N` children."""

    def levels(self, stream: Stream, k: Index, lanes: int) -> tuple[Ints, Floats]:
        """The level of each node of stage k, and its probability."""

    def centre(self, offers: Offers, level: Ints) -> Floats:
        """What is taken off each child's value before it is summed. Zero where the offers are."""

    def combine(self, parents: Parents, excess: Sums) -> Values:
        """NaN in either argument must give NaN."""


class Trees(NamedTuple):
    values: Float[Array, "channels n"]
    nodes: Float[Array, "n"]
    levels: Int[Array, "n"]  # of each tree's top node
    fault: Index
    put_off: PutOff | None
    sums: Float[
        Array, "numbers"
    ]  # of the children of a split's parent: their excess, then their nodes


class _Frame(NamedTuple):
    state: State
    offers: Offers
    level: Ints
    chance: Floats
    place: Children  # where these nodes sit on the line of the frame above
    line: Line
    excess: _RunningSums
    nodes: Floats  # below each lane so far; floats never wrap


class _Tile(NamedTuple):
    """Nodes that have just been stepped."""

    state: State
    offers: Offers
    place: Children


class _Walk(NamedTuple):
    k: Index  # the stage of the top frame
    top: _Frame  # kept off the stack, where a CPU would read it without vectorising
    stack: _Frame  # the earlier stages
    streams: Stream
    settled: Ints  # the levels of the frame that was finished last
    fault: Ints
    put_off: PutOff | None


def walk(
    problem: Problem,
    rule: Rule,
    key: Key,
    n: int,
    count: Number,
    lanes: int,
    split: Split | None = None,
) -> Trees:
    """Grow `count <= n` independent trees from the problem's start. Ignore the rest."""
    batch = Batch(problem)
    horizon = problem.horizon
    node = batch.node
    ways = batch.ways
    groups = rule.groups * ways
    no_offers = jnp.zeros(node.options)
    check_stack(problem, horizon, lanes)
    origin = Parent(0.0, jnp.asarray(problem.start, jnp.int32), batch.init, numbers=no_offers)
    origin = split.root(origin) if split else origin
    start = origin.stage
    count = jnp.asarray(count, jnp.int32)
    shared = origin.size > 0  # whether the trees are the children of a split's parent
    no_excess = jnp.zeros((2, rule.channels, lanes * groups))

    def frame(tile: _Tile, level: Ints, chance: Floats, line: Line, nodes: Floats) -> _Frame:
        return _Frame(tile.state, tile.offers, level, chance, tile.place, line, no_excess, nodes)

    def collect(parents: _Frame, place: Children, values: Values) -> _RunningSums:
        """The parents' `excess` once these children's values are added."""
        centre = rule.centre(parents.offers, parents.level)
        values -= gather(centre, place.slot // groups)
        rows = jnp.where(place.live, values, 0)
        terms = [family_sums(place.slot, row, lanes * groups, groups) for row in rows]
        return compensated(parents.excess, jnp.stack(terms))

    def branched(k: Index, top: _Frame, place: Children) -> State:
        """Each child's parent. An allowed way stands in for one that is not."""
        x, offers = gather((top.state, top.offers), place.slot // groups)
        way = (place.slot % ways).astype(int)
        way = jnp.where(chosen(offers, way) > -jnp.inf, way, first_largest(offers))
        return node.taking(x, way, only=has_parents(k))

    def has_parents(k: Index) -> Array:
        return shared | (k > start + 1)

    def by_group(excess: _RunningSums) -> Sums:
        return excess[0].reshape(rule.channels, lanes, groups).swapaxes(1, 2)

    def grow(w: _Walk) -> tuple[_Walk, _Tile]:
        """Step the top frame's next tile of children, or all of them if they are leaves.

        Most nodes are leaves. They need no level, line or frame, and stay within this loop.
        """
        k = w.k + 1

        def next_tile(carry: PyTree) -> PyTree:
            _, top, stream, fault, _ = carry
            line, place = top.line.read(lanes, groups)
            noise = batch.noise(stream.shared(lanes, ways, has_parents(k)), lanes)
            parent = branched(k, top, place)
            x = batch.step(k, parent, noise)
            offers = batch.offers(k, x)
            bad = batch.has_bad_chances(k, parent)
            if bad is not False:
                fault = faults.note(fault, faults.BAD_CHANCES, k, bad & place.live)
                offers = jnp.where(bad, jnp.nan, offers)
            last = node.last(offers)
            if node.chooses:
                fault = faults.note_reward(fault, k, place.live, last)
            else:
                fault = faults.note(fault, faults.BAD_MAP, k, place.live & jnp.isnan(last))
            leaves = place._replace(count=jnp.where(k == horizon, place.count, 0))
            values, offers = (jnp.where(jnp.isfinite(last), y, jnp.nan) for y in (last, offers))
            values = values[None] if node.chooses else offers
            top = top._replace(line=line, excess=collect(top, leaves, values))
            again = (k == horizon) & (line.left > 0)
            return again, top, stream.advance(place.count), fault, _Tile(x, offers, place)

        unused = _Tile(w.top.state, w.top.offers, w.top.place)
        _, top, stream, fault, tile = lax.while_loop(
            lambda carry: carry[0], next_tile, (True, w.top, at(w.streams, k), w.fault, unused)
        )
        return w._replace(top=top, streams=put(w.streams, k, stream), fault=fault), tile

    def descend(w: _Walk, tile: _Tile, streams: Stream) -> _Walk:
        """Draw the tile's levels, and make it the top frame."""
        k = w.k + 1
        live = tile.place.live
        level, chance = rule.levels(at(streams, k).shared(lanes, ways, has_parents(k)), k, lanes)
        level = jnp.where(live, level, 0)
        size = jnp.where(live, family_size(rule.base * ways, level), 0)
        too_large = size > LARGEST_FAMILY
        fault = faults.note(w.fault, faults.TOO_LARGE, k, too_large)
        offers = jnp.where(too_large, jnp.nan, tile.offers)
        size = jnp.where(too_large, groups, size)
        put_off = w.put_off
        sums = no_excess, size
        if split and put_off and lanes % groups == 0:
            parents = Parent(size, k, tile.state, offers)
            put_off, size, sums = split.put_off(put_off, parents, sums, add_known, kept=groups)
        top = frame(tile._replace(offers=offers), level, chance, Line.of(size), nodes=sums[1])
        top = top._replace(excess=sums[0])
        stack = put(w.stack, w.k, w.top)
        return w._replace(k=k, top=top, stack=stack, fault=fault, put_off=put_off)

    def add_known(sums: PyTree, lane: Index, known: Float[Array, "numbers"]) -> Any:
        excess = known[: rule.channels * groups]
        corner = 0 * lane, 0 * lane, lane * groups
        return (
            lax.dynamic_update_slice(sums[0], excess.reshape(1, -1, groups), corner),
            sums[1].at[lane].add(known[excess.size]),
        )

    def ascend(w: _Walk) -> _Walk:
        """Turn the finished top frame into values, and add them to the sums of the frame above."""
        done = w.top
        above = at(w.stack, w.k - 1)
        parents = Parents(w.k, done.state, done.offers, done.level, done.chance)
        excess = materialise(lambda: by_group(done.excess), w.k)
        values = materialise(lambda: rule.combine(parents, excess), w.k)
        if not node.chooses:
            is_new = jnp.isnan(values.sum(0)) & ~jnp.isnan(excess.sum((0, 1)) + done.offers[0])
            w = w._replace(
                fault=faults.note(w.fault, faults.BAD_MAP, w.k, is_new & done.place.live)
            )
        nodes = above.nodes + family_sums(done.place.slot // groups, done.nodes, lanes)
        top = above._replace(excess=collect(above, done.place, values), nodes=nodes)
        return w._replace(k=w.k - 1, top=top, settled=done.level)

    def iterate(w: _Walk) -> _Walk:
        k = w.k + 1
        streams = w.streams
        w, tile = grow(w)
        # A loop that runs once or not at all: a conditional would copy the stack.
        w = lax.while_loop(
            lambda w: w.k < jnp.minimum(k, horizon - 1), lambda w: descend(w, tile, streams), w
        )
        return lax.while_loop(lambda w: (w.k > start) & (w.top.line.left == 0), ascend, w)

    def root(trees: Index) -> _Frame:
        """The frame above the trees. Its lanes have one child each, and hand its value on.

        A split's parent is its first lane, and has all the children.
        """
        zeros = jnp.zeros(lanes)
        whole = jnp.zeros(lanes, jnp.int32)
        lines = Line.one_family(trees, lanes), Line.singles(trees, lanes)
        line = jax.tree.map(lambda *both: jnp.where(shared, *both), *lines)
        place = Children(whole.astype(jnp.uint32), trees)
        tile = _Tile(in_lanes(origin.state, lanes), in_lanes(origin.numbers, lanes), place)
        return frame(tile, level=whole + shared, chance=zeros, line=line, nodes=zeros + 1 - shared)

    def tile_of_trees(w: _Walk, first: Index) -> tuple[_Walk, Any]:
        w = w._replace(top=root(jnp.clip(count - first, 0, lanes)))
        w = lax.while_loop(lambda w: w.top.line.left > 0, iterate, w)
        excess = by_group(w.top.excess)
        sums = jnp.append(excess[..., 0], w.top.nodes[0])
        return w, (sum(excess.swapaxes(0, 1)), w.top.nodes, w.settled, sums)

    blank = jax.tree.map(jnp.zeros_like, root(count))
    w = _Walk(
        k=start,
        top=blank,
        stack=stack_of(blank, max(horizon - 1, 1)),
        streams=Stream.per_stage(key, horizon + 1),
        settled=blank.level,
        fault=blank.level + faults.NONE,
        put_off=split and split.none_put_off(),
    )
    firsts = jnp.arange(0, n, lanes, jnp.int32)
    w, (values, nodes, levels, sums) = lax.scan(tile_of_trees, w, firsts)
    return Trees(
        values=values.swapaxes(0, 1).reshape(rule.channels, -1)[:, :n],
        nodes=nodes.reshape(-1)[:n],
        levels=levels.reshape(-1)[:n],
        fault=w.fault.min(),
        put_off=w.put_off,
        sums=sums.sum(axis=0),
    )


def family_size(base: Number, level: Ints) -> Floats:
    """`base * 2^level`, exactly: `exp2` would round."""
    exponent = jnp.minimum(level, 64) + 127
    return lax.bitcast_convert_type(exponent << 23, jnp.float32).astype(float) * base
