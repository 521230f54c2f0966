"""What an action does to a whole box of states, at most and at least.

A box ranges over the numbers of the state that actions can move. The others, such as prices, are
the same for all the states of one path.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from musejax._analyses.bounds.charges import departure
from musejax._analyses.bounds.enclosure import Enclosure
from musejax._analyses.bounds.operations import as_enclosure, enclosed, of_type
from musejax._base.compile import compiled
from musejax._base.pytree import Stage
from musejax._engine.batch import Batch
from musejax._engine.shapes import Key
from musejax._problem.control import Control, Taken, earned

Corner = Float[Array, "numbers *lanes"]

_MOST_DIRECTIONS = 32  # Further numbers of a box have no slopes, whose cost grows with the square.
_HALVINGS = 12  # that find where in a box an action begins to be allowed


class Layout(NamedTuple):
    """Which arrays of a state the actions can move."""

    moved: tuple[bool, ...]  # for each leaf of the state as its user wrote it
    is_whole: tuple[bool, ...]  # for each number of those leaves

    @classmethod
    def of(cls, problem: Control) -> "Layout":
        batch = Batch(problem)
        leaves = jax.tree.leaves(batch.init.state)
        moved = batch.moved_by_actions()
        own = [leaf for leaf, moves in zip(leaves, moved, strict=True) if moves]
        return cls(tuple(moved), tuple(x.dtype.kind in "biu" for x in own for _ in range(x.size)))

    @property
    def size(self) -> int:
        return len(self.is_whole)

    @property
    def directions(self) -> int:
        return min(self.size, _MOST_DIRECTIONS)

    def leaves(self, x: Taken) -> list[Any]:
        return [
            leaf for leaf, moves in zip(jax.tree.leaves(x.state), self.moved, strict=True) if moves
        ]

    def with_leaves(self, x: Taken, leaves: Any) -> Taken:
        old, structure = jax.tree.flatten(x.state)
        new = iter(leaves)
        merged = [next(new) if moves else leaf for leaf, moves in zip(old, self.moved, strict=True)]
        return x._replace(state=jax.tree.unflatten(structure, merged))

    def numbers(self, x: Taken) -> Float[np.ndarray, "numbers lanes"]:
        lanes = x.action.size
        return np.vstack([np.zeros((0, lanes)), *(y.reshape(-1, lanes) for y in self.leaves(x))])

    def placed(self, x: Taken, numbers: Float[np.ndarray, "numbers lanes"]) -> Taken:
        old = self.leaves(x)
        parts = np.split(numbers, np.cumsum([y[..., 0].size for y in old], dtype=int))
        new = (part.reshape(y.shape).astype(y.dtype) for part, y in zip(parts, old, strict=False))
        return self.with_leaves(x, new)


class BoxStep(NamedTuple):
    """All amounts have the sign that the holder ranks by. Each array has the lanes last."""

    may_be_allowed: Bool[Array, "lanes"]
    # The box, less the edges where the action is forbidden. The enclosures are over this.
    low: Corner
    high: Corner
    reward: Enclosure
    lasts: Bool[Array, "lanes"]  # False if an endless problem's discount ends the path
    earned: Enclosure  # on the step itself
    after: Enclosure  # the numbers that actions move
    x: Taken  # the others


@functools.partial(compiled, static_argnums=1, light=True)
def box_step(
    problem: Control,
    layout: Layout,
    k: Stage,
    key: Key,
    x: Taken,
    path: Int[Array, "lanes"],
    low: Corner,
    high: Corner,
) -> BoxStep:
    """`x` has each lane's action, and the numbers that are not the box's."""
    batch = Batch(problem)
    sign = batch.node.sign
    leaving = departure(batch, k, key, x, path)

    def one(x: Taken, low: Corner, high: Corner, noise: Array, lasts: Array) -> BoxStep:
        like = layout.leaves(x)

        def over(function: Callable[[Taken], Any], box: Enclosure) -> Any:
            leaves = _as_leaves(box, like)
            return enclosed(lambda *y: function(layout.with_leaves(x, y)), like, leaves)

        def may_allow(low: Corner, high: Corner) -> Array:
            allows = over(functools.partial(problem._allows, k), Enclosure.between(low, high, 0))
            return as_enclosure(allows, 0).high > 0

        def outcome(x: Taken) -> tuple[Any, ...]:
            after = batch.step_one(k + 1, x, noise)
            moved = [jnp.ravel(leaf).astype(float) for leaf in layout.leaves(after)]
            return (
                sign * problem._paid(k, x),
                sign * jnp.asarray(earned(problem, k + 1, after), float),
                jnp.concatenate([jnp.zeros(0), *moved]),
                layout.with_leaves(after, map(jnp.zeros_like, like)).state,
            )

        if problem.allowed is not None and layout.size:
            low, high = _trimmed(may_allow, low, high, layout)
        *amounts, rest = over(outcome, Enclosure.of_box(low, high, layout.directions))
        reward, won, after = (as_enclosure(y, layout.directions) for y in amounts)
        is_possible = may_allow(low, high) & (low <= high).all()
        return BoxStep(is_possible, low, high, reward, lasts, won, after, x._replace(state=rest))

    return jax.vmap(one, -1, -1)(x, low, high, leaving.noise, leaving.moves)


def _as_leaves(box: Enclosure, like: list[Any]) -> list[Enclosure]:
    leaves = []
    first = 0
    for leaf in like:
        parts = (y[first : first + leaf.size].reshape(leaf.shape + y.shape[1:]) for y in box)
        leaves.append(of_type(Enclosure(*parts), leaf.dtype))
        first += leaf.size
    return leaves


def _trimmed(
    may_allow: Callable[[Corner, Corner], Array], low: Corner, high: Corner, layout: Layout
) -> tuple[Corner, Corner]:
    """Each face in turn moves inwards, past slices in which the action is surely forbidden."""

    def moved(face: Any, ends: Float[Array, "2 numbers"]) -> Float[Array, "2 numbers"]:
        side, number = face % 2, face // 2

        def halved(_: Any, limits: tuple[Array, Array]) -> tuple[Array, Array]:
            passed, kept = limits
            middle = (passed + kept) / 2
            stays = may_allow(*ends.at[1 - side, number].set(middle))
            stays |= ~jnp.isfinite(middle)
            return jnp.where(stays, passed, middle), jnp.where(stays, middle, kept)

        limits = ends[side, number], ends[1 - side, number]
        passed, _ = lax.fori_loop(0, _HALVINGS, halved, limits)
        return ends.at[side, number].set(passed)

    low, high = lax.fori_loop(0, 2 * layout.directions, moved, jnp.stack([low, high]))
    is_whole = np.array(layout.is_whole)
    return jnp.where(is_whole, jnp.ceil(low), low), jnp.where(is_whole, jnp.floor(high), high)
