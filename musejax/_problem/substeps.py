"""How a stepped model crosses the time between two dates, at any step size on the same noise.

A step declares the normals of `count` sub-steps. Longer sub-steps take sums of those. Shorter ones
fill in the Brownian bridge, with numbers that are hashed from the declared normals' bits. So every
step size has the same shapes, and they all share one compiled program and one guide.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from musejax._base.bits import quantile, threefry
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, Record, static

T = TypeVar("T")

Declared = Float[jax.Array, "count normals"]
Normals = Float[jax.Array, " normals"]

_MOST_DOUBLINGS = 2  # of a sub-step's length


class Substeps(Record):
    """A field of a stepped model's `Process`. The refinement finds it there."""

    count: int = static()
    order: float = static()  # the scheme's weak order, where all is smooth
    is_fixed: bool = static()  # whether the user chose `count`
    # How often each sub-step is halved, or if negative doubled. With None the loop has a known
    # length, and only then can it be differentiated backwards.
    halvings: Int[Array, ""] | None = None

    @property
    def coarsest(self) -> int:
        """The least value that `halvings` may take."""
        return -max(i for i in range(_MOST_DOUBLINGS + 1) if self.count % 2**i == 0)

    @property
    def taken(self) -> int:
        """How many sub-steps there are, if that is not traced."""
        return int(self.count * 2.0 ** int(0 if self.halvings is None else self.halvings))

    def run(self, substep: Callable[[T, Number, Number, Normals], T], x: T, z: Declared) -> T:
        """`x` after each `substep(x, start, end, normals)` in turn, for one path.

        `start` and `end` are shares of the whole step, from 0 to 1. Each of the standard `normals`
        is a Brownian motion's move over the sub-step, divided by the root of its length.
        """
        if self.halvings is None:
            return self._as_declared(substep, x, z)
        halvings = jnp.asarray(self.halvings, jnp.int32)
        splits, joins = jnp.maximum(halvings, 0), jnp.maximum(-halvings, 0)
        count = (self.count << splits) >> joins
        rows = _with_sums(z, -self.coarsest)
        first = 2 * self.count - (2 * self.count >> joins)

        def turn(i: jax.Array, x: T) -> T:
            whole = lax.dynamic_index_in_dim(rows, first + (i >> splits), keepdims=False)
            normals = _part(whole, z[0, 0], i, splits)
            return substep(x, i.astype(float) / count, (i + 1).astype(float) / count, normals)

        return lax.fori_loop(jnp.int32(0), count, turn, x)

    def _as_declared(
        self, substep: Callable[[T, Number, Number, Normals], T], x: T, z: Declared
    ) -> T:
        if self.count == 1:
            return substep(x, 0.0, 1.0, z[0])
        shares = np.arange(self.count + 1) / self.count
        return lax.scan(lambda x, row: (substep(x, *row), None), x, (shares[:-1], shares[1:], z))[0]


def substeps_in(tree: PyTree) -> list[Substeps]:
    """Those of a problem. One whose steps are exact has none."""
    return [x for x in jax.tree.leaves(tree, is_leaf=_is_substeps) if _is_substeps(x)]


def halved(tree: T, halvings: Number | None) -> T:
    """The same problem with its sub-steps halved so often, or with None, as it was stated."""
    if not substeps_in(tree):
        return tree
    level = np.int32(halvings) if isinstance(halvings, int) else halvings
    return jax.tree.map(
        lambda x: x._replace(halvings=level) if _is_substeps(x) else x, tree, is_leaf=_is_substeps
    )


def _is_substeps(node: object) -> bool:
    return isinstance(node, Substeps)


def _with_sums(z: Declared, doublings: int) -> Float[jax.Array, "rows normals"]:
    """The declared normals, then those of sub-steps twice as long, and so on."""
    tables = [z]
    for _ in range(doublings):
        pairs = tables[-1].reshape(-1, 2, z.shape[1])
        tables.append((pairs[:, 0] + pairs[:, 1]) * 0.5**0.5)
    return jnp.concatenate(tables)


def _part(whole: Normals, other: jax.Array, i: jax.Array, splits: jax.Array) -> Normals:
    """Of the i-th short sub-step, from those of the declared one that holds it (Lévy's method)."""
    key = _bits(whole), _bits(other)
    column = lax.iota(jnp.uint32, whole.size)

    def half(depth: jax.Array, normals: Normals) -> Normals:
        place = i >> (splits - depth - 1)  # of the half that is wanted, among all of its length
        counter = ((place >> 1) * 32 + depth).astype(jnp.uint32)
        apart = quantile(threefry(key, counter, column)[0])
        return (normals + (1 - 2 * (place & 1)) * apart) * 0.5**0.5

    return lax.fori_loop(jnp.int32(0), splits, half, whole)


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(lax.stop_gradient(x).astype(jnp.float32), jnp.uint32)
