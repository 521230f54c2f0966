"""A tile of paths that start from a table of nodes, and are followed a part at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from musejax._base.checks import Array
from musejax._base.hardware import hardware
from musejax._base.pytree import Number, PyTree, State
from musejax._engine.batch import default_tile, gather
from musejax._engine.packed import Packed
from musejax._engine.random import fold
from musejax._engine.shapes import Flags, Index, Key
from musejax._problem.problem import Problem

T = TypeVar("T")

# Children come in runs of so many, once for each way. A run is summed without a search.
RUN = 8
_MOST_PARTS = 16
_FEWEST_PARENTS = 256


class Pick(NamedTuple):
    """A node that children start from."""

    state: State
    stage: Int[Array, "lanes"]
    node: PyTree  # whatever its audit must remember


class Tile(NamedTuple):
    parents: Packed[Pick]  # in as many lanes as `parents_of` says
    which: Int[Array, "lanes"]  # the parent of each
    used: Number  # lanes, which come first
    key: Key
    depth: Number  # the audits above them


def guided_tile(problem: Problem) -> int:
    """A part fits a CPU's cache. A tile has several, as each launch costs the host time."""
    return min(hardware().tile_lanes, _MOST_PARTS * default_tile(problem))


def whole_runs(problem: Problem, lanes: int) -> int:
    run = RUN * problem._node.ways
    unit = run * (16 if lanes >= 128 * run else 1)  # Such a number can be cut into parts.
    return max(lanes - lanes % unit, unit)


def parents_of(lanes: int, run: int) -> int:
    """The room for them in a tile: one for each run of lanes, and enough for a pilot's probes."""
    return max(lanes // run, _FEWEST_PARENTS)


def parts_of(problem: Problem, lanes: int) -> int:
    """Into how many equal parts a tile is cut. A child's ways stay together."""
    part = min(default_tile(problem), hardware().path_lanes)
    wanted = max(2 ** round(math.log2(lanes / part)), 1)
    return math.gcd(lanes // problem._node.ways, min(wanted, _MOST_PARTS))


def in_parts(follow: Callable[[Pick, Flags, Key], T], tile: Tile, parts: int) -> T:
    """`follow(parents, is_used, key)` of each part, joined along the lanes.

    A part with no lane in use is skipped, and gives zeros.
    """
    lanes = tile.which.size // parts

    @jax.jit  # so that it is traced once
    def part(i: Index) -> T:
        which = lax.dynamic_slice_in_dim(tile.which, i * lanes, lanes, allow_negative_indices=False)
        is_used = i * lanes + lax.iota(jnp.int32, lanes) < tile.used
        return follow(gather(tile.parents.opened(), which), is_used, fold(tile.key, i))

    def filled(i: Index, whole: T) -> T:
        def write(array: jax.Array, own: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(
                array, own, i * lanes, -1, allow_negative_indices=False
            )

        return jax.tree.map(write, whole, part(i))

    if parts == 1:
        return part(jnp.int32(0))
    like = jax.eval_shape(part, jnp.int32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], parts * lanes), x.dtype), like)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-tile.used // lanes)), filled, empty)
