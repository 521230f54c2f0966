"""The one recursion: a node maps the means of its children to a value.

A node has *options*. Each pays something now, its *offer*. The first few go on, and are the node's
*ways*: each has children of its own. The others end the path. An option's *worth* is its offer plus
the mean of its children, and the node's value is a map of the worths that picks one of them.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from musejax._base.pytree import Number, Stage, State
from musejax._base.rows import chosen, first_largest, largest, row_index

if TYPE_CHECKING:
    from musejax._problem.problem import Problem


class Node:
    """A kind of node. It has either one way, or no option that ends the path.

    Arrays have a row for each option, or for `means` each way, and a column for each lane.
    """

    options: int
    ways: int
    names: tuple[str, ...]  # of the options

    def offers(self, problem: "Problem", k: Stage, x: State) -> jax.Array:
        """In one state, discounted. Minus infinity forbids an option, and NaN is a fault."""
        raise NotImplementedError

    def value(self, worths: jax.Array) -> jax.Array:
        """The node's map. It must be continuous, equal one of the worths, and pass a NaN on."""
        return largest(worths)

    def choose(self, worths: jax.Array) -> jax.Array:
        """The option that is worth `value`."""
        return first_largest(worths)

    def last(self, offers: jax.Array) -> jax.Array:
        """The value at the last stage, where going on adds nothing."""
        return self.value(offers)

    def centre(self, offers: jax.Array) -> jax.Array:
        """A mean at which the choice turns. Children are summed less this, to keep their digits."""
        return jnp.zeros_like(offers[0])

    def taking(self, x: State, way: Number, only: Number = True) -> State:
        """The state that the children of this way step from. Lanes outside `only` keep theirs."""
        return x

    def is_settled(self, offers: jax.Array, option: jax.Array, floor: jax.Array) -> jax.Array:
        """For a maximum: whether `option` is right for all means of at least `floor`."""
        at_best = self.worths(offers, jnp.inf)
        others = largest(jnp.where(row_index(offers) == option, -jnp.inf, at_best))
        return chosen(self.worths(offers, floor), option) >= others

    def worths(self, offers: jax.Array, means: Number) -> jax.Array:
        return offers + jnp.where(self.goes_on(offers), means, 0)

    def goes_on(self, offers: jax.Array) -> jax.Array:
        """Whether each option is a way, and is allowed. The mean of any other is never read."""
        return (row_index(offers) < self.ways) & (offers > -jnp.inf)

    def centred(self, offers: jax.Array, centre: jax.Array) -> jax.Array:
        """The offers that go with children less `centre`. Every worth is then as much lower."""
        return self.worths(offers, centre) - centre


class Stopping(Node):
    """`max(C, reward)`. At a tie it goes on, and at the last stage it must stop."""

    options, ways, names = 2, 1, ("go on", "stop")

    def offers(self, problem: "Problem", k: Stage, x: State) -> jax.Array:
        return jnp.where(jnp.arange(2) == 1, finite(problem._paid(k, x)), 0)

    def last(self, offers: jax.Array) -> jax.Array:
        return offers[1]

    def centre(self, offers: jax.Array) -> jax.Array:
        return offers[1]


def finite(amount: jax.Array) -> jax.Array:
    """An infinite amount becomes NaN, which no later maximum can hide."""
    return jnp.where(jnp.isfinite(amount), amount, jnp.nan)
