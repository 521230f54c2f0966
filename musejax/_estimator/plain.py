"""Plain MUSE: the paper's Algorithms 1 and 2, for any kind of node.

A node draws a level N and 2^N children. With `v` its map, Δ_0 is `v` at its one child, and Δ_N is
`v` at the children's mean less the average of `v` at the means of the odd and the even ones. The
means of Δ_N telescope to `v` at the true mean, so `Δ_N / p(N)` is an unbiased draw of the node's
value. Each child is such a draw from the next stage.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from musejax._base.checks import Array
from musejax._base.rows import chosen
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream
from musejax._engine.shapes import Floats, Index, Ints, Offers
from musejax._engine.tree import Parents, Sums, Values, family_size
from musejax._estimator.levels import draw_levels
from musejax._problem.nested import Nested
from musejax._problem.node import Node

ByWay = Float[jax.Array, "ways lanes"]


@dataclass(frozen=True)
class Plain:
    """A rule for the walk over trees."""

    node: Node
    r: Float[Array, "*stages"]  # one for each stage, the first's first, or one for all
    cap: Int[Array, ""] | None  # of the level, which makes a bias

    channels = 1
    groups = 2  # the odd and the even children
    base = 1

    def levels(self, stream: Stream, k: Index, lanes: int) -> tuple[Ints, Floats]:
        r = jnp.asarray(self.r)
        return draw_levels(stream, lanes, r.at[k - 1].get(mode="clip") if r.ndim else r, self.cap)

    def centre(self, offers: Offers, level: Ints) -> Floats:
        """An only child is taken as it is, since a reward such as -1e9, which forbids stopping,
        would round its value away."""
        return jnp.where(level == 0, 0, self.node.centre(offers))

    def combine(self, parents: Parents, excess: Sums) -> Values:
        _, _, offers, level, chance = parents
        node = self.node
        half = family_size(0.5, level)
        odd, even = excess.reshape(2, node.ways, -1)
        first = node.value(node.worths(offers, odd + even))
        centred = node.centred(offers, node.centre(offers))
        later = antithetic_difference(node, centred, odd / half, even / half)
        return (jnp.where(level == 0, first, later) / chance)[None]


@dataclass(frozen=True)
class Mapped(Plain):
    """For a node whose map is any function of its children's mean, which may be a vector."""

    problem: Nested

    @property
    def channels(self) -> int:  # type: ignore[override]
        return self.node.options

    def combine(self, parents: Parents, excess: Sums) -> Values:
        k, x, offers, level, chance = parents
        odd, even = (excess / family_size(0.5, level)).swapaxes(0, 1)
        # An only child is in one half. The other's mean of zero may lie outside the map's domain.
        mean = (odd + even) / 2
        odd, even = (jnp.where(level == 0, mean, half) for half in (odd, even))
        whole, a, b = (lanewise(partial(self.problem._outer, k), x, y) for y in (mean, odd, even))
        delta = jnp.where(level == 0, whole, ((whole - a) + (whole - b)) / 2)
        return (delta + offers + 0 * mean) / chance  # A NaN passes on, whatever the map does to it.


def antithetic_difference(node: Node, offers: Offers, a: ByWay, b: ByWay) -> Floats:
    """`v((a + b) / 2) - (v(a) + v(b)) / 2`, for the node's map `v`.

    Written as it reads, that leaves a rounding error where it should be zero, which 1 / p(N) then
    magnifies. It is also what each half loses by the choice that is right for their mean, and that
    is exactly zero where they agree.
    """
    option = node.choose(node.worths(offers, (a + b) / 2))
    odd = node.worths(offers, a)
    even = node.worths(offers, b)
    return (chosen(odd, option) - node.value(odd) + (chosen(even, option) - node.value(even))) / 2
