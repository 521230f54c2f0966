"""The one recursion: a node maps the means of its children to a value.

A node has *options*. Each pays something now, its *offer*. The first few go on, and are the node's
*ways*: each has children of its own. The others end the path. An option's *worth* is its offer plus
the mean of its children, and the node's value is a map of the worths that picks one of them.
"""

from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from musejax._base.pytree import Number, Stage, State
from musejax._base.rows import chosen, first_largest, largest, row_index

_HUGE = 1e37  # stands for any mean, and its differences are finite

ByOption = Float[Array, "options *lanes"]  # offers or worths
ByLane = Float[Array, " *lanes"]
Choice = Int[Array, " *lanes"]  # of an option
Amount = Float[Array, ""]  # in one state


class Pays(Protocol):
    """What a node reads of its problem: the amounts in one state, discounted."""

    def _paid(self, k: Stage, x: State) -> Amount: ...

    def _amount(self, name: str, k: Stage, x: State, otherwise: float = 0) -> Amount: ...


class Node:
    """A kind of node. It has either one way, or no option that ends the path.

    Arrays have a row for each option, or for `means` each way, and a column for each lane. An offer
    or a worth of minus infinity stands for an option that is forbidden, whoever chooses.

    To add a kind, set `options`, `ways` and `names`, write `offers`, and return it from the `_node`
    property of a subclass of `Problem`. If its value is not the largest worth, also override
    `value`, `choose` and `sides`, as `Game` does. With several ways, `taking` notes the way in the
    state, as `Actions` does. Plain and guided MUSE and the grid then serve it.
    """

    options: int
    ways: int
    names: tuple[str, ...]  # of the options
    chooses = True  # whether its value is one of the worths. Only plain MUSE serves any other.

    def __init__(self, sign: int = 1) -> None:
        self.sign = sign  # -1 if the holder minimises

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), self.options, self.sign))

    def offers(self, problem: Pays, k: Stage, x: State) -> Float[Array, " options"]:
        """In one state, discounted. NaN is a fault."""
        raise NotImplementedError

    def value(self, worths: ByOption) -> ByLane:
        """The node's map. It must be continuous, equal one of the worths, and pass a NaN on."""
        return self.sign * largest(self.signed(worths))

    def choose(self, worths: ByOption) -> Choice:
        """The option that is worth `value`."""
        return first_largest(self.signed(worths))

    def sides(self, option: Choice) -> Number:
        """For each other option: 1 if it takes the place of `option` by being worth more, -1 if by
        being worth less, and 0 if no mean could make it."""
        return self.sign

    def side_of(self, option: int) -> int:
        """1 if the party who may take this option maximises, and else -1."""
        return self.sign

    def last(self, offers: ByOption) -> ByLane:
        """The value at the last stage, where going on adds nothing."""
        return self.value(offers)

    def centre(self, offers: ByOption) -> ByLane:
        """A mean at which the choice turns. Children are summed less this, to keep their digits."""
        return jnp.zeros_like(offers[0])

    def taking(self, x: State, way: Number, only: Number = True) -> State:
        """The state that the children of this way step from. Lanes outside `only` keep theirs."""
        return x

    def is_settled(self, offers: ByOption, option: Choice, floor: Number) -> Bool[Array, " *lanes"]:
        """Whether `option` is right for all means of at least `floor`."""
        own = row_index(offers) == option
        sides = jnp.where(own | (offers == -jnp.inf), 0, self.sides(option))
        # A rival does best when its mean and the option's lie at opposite ends of their range.
        lowest = self.worths(offers, jnp.fmax(floor, -_HUGE))
        highest = self.worths(offers, _HUGE)
        rise = highest - chosen(lowest, option)
        fall = chosen(highest, option) - lowest
        return largest(jnp.where(sides > 0, rise, jnp.where(sides < 0, fall, 0))) <= 0

    def signed(self, worths: ByOption) -> ByOption:
        """As the holder ranks them."""
        return worths if self.sign > 0 else jnp.where(worths > -jnp.inf, -worths, worths)

    def worths(self, offers: ByOption, means: Number) -> ByOption:
        return offers + jnp.where(self.goes_on(offers), means, 0)

    def goes_on(self, offers: ByOption) -> Bool[Array, "options *lanes"]:
        """Whether each option is a way, and is allowed. The mean of any other is never read."""
        return (row_index(offers) < self.ways) & (offers > -jnp.inf)

    def centred(self, offers: ByOption, centre: ByLane) -> ByOption:
        """The offers that go with children less `centre`. Every worth is then as much lower."""
        return self.worths(offers, centre) - centre


class Stopping(Node):
    """`max(C, reward)`. At a tie it goes on, and at the last stage it must stop."""

    options = 2
    ways = 1
    names = ("go on", "stop")

    def offers(self, problem: Pays, k: Stage, x: State) -> Float[Array, " options"]:
        return jnp.where(jnp.arange(2) == 1, finite(problem._paid(k, x)), 0)

    def last(self, offers: ByOption) -> ByLane:
        return offers[1]

    def centre(self, offers: ByOption) -> ByLane:
        return offers[1]


class Game(Node):
    """`cash + max(reward, min(cancel, C))`: the holder may stop, and another party may cancel.

    An infinity that its party would never take means that it has no such right.
    """

    options = 3
    ways = 1
    names = ("go on", "stop", "cancel")

    def offers(self, problem: Pays, k: Stage, x: State) -> Float[Array, " options"]:
        def right(name: str, never: float) -> Amount:
            amount = problem._amount(name, k, x, never)
            return jnp.where(amount == never, -jnp.inf, finite(amount))

        stop = right("reward", -self.sign * jnp.inf)
        cancel = right("cancel", self.sign * jnp.inf)
        return finite(problem._amount("cash", k, x, 0)) + jnp.stack([0.0, stop, cancel])

    def value(self, worths: ByOption) -> ByLane:
        going_on, stop, cancel = self._ranked(worths)
        return self.sign * jnp.maximum(stop, jnp.minimum(cancel, going_on))

    def choose(self, worths: ByOption) -> Choice:
        going_on, stop, cancel = self._ranked(worths)
        stops = (stop > going_on) | (stop >= cancel)
        return jnp.where(stops, 1, jnp.where(cancel < going_on, 2, 0)).astype(jnp.int32)

    def sides(self, option: Choice) -> Number:
        rival = jnp.arange(3)[:, None]
        return self.sign * jnp.where(rival + option == 1, 1, jnp.where(rival + option == 2, -1, 0))

    def side_of(self, option: int) -> int:
        return -self.sign if option == 2 else self.sign

    def last(self, offers: ByOption) -> ByLane:
        """A holder with no right to stop there gets nothing more."""
        value = self.value(offers)
        return jnp.where((offers[1] > -jnp.inf) & ~jnp.isnan(value), offers[1], value)

    def centre(self, offers: ByOption) -> ByLane:
        """The smaller of the two, as a huge number may stand for no right."""
        turns = jnp.where(offers[1:] > -jnp.inf, offers[1:] - offers[0], jnp.inf)
        nearest = jnp.where(jnp.abs(turns[0]) < jnp.abs(turns[1]), turns[0], turns[1])
        return jnp.where(jnp.isinf(nearest), 0, nearest)

    def is_settled(self, offers: ByOption, option: Choice, floor: Number) -> Bool[Array, " *lanes"]:
        _, stop, cancel = self._ranked(offers)
        forced = stop >= cancel
        return jnp.where(forced, option == 1, super().is_settled(offers, option, floor))

    def _ranked(self, worths: ByOption) -> tuple[ByLane, ByLane, ByLane]:
        going_on, stop, cancel = self.signed(worths)
        return going_on, stop, jnp.where(cancel == -jnp.inf, jnp.inf, cancel)


def finite(amount: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """An infinite amount becomes NaN, which no later maximum can hide."""
    return jnp.where(jnp.isfinite(amount), amount, jnp.nan)
