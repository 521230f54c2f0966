"""An audit: an unbiased estimate of what the rule loses at one node, in rounds.

Round 0 draws M children, each a guided draw from the node, and every later round doubles them.
`L_n` estimates the loss `h` from all the children of rounds 0 to n. `D_0` is `L_0`, and `D_n` is
`L_n` less the average of `L_{n-1}` on the old children and on the new ones. The means of `D_n`
telescope to the limit of `E L_n`, which is `h`.

After each round the audit goes on with a chance that depends on what it has seen. It adds each
`D_n` over `P_n`, the product of those chances before round n. Any positive chances give the right
mean, so they are free to be small where the decision is clear.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from musejax._base.pytree import Number, Record, static
from musejax._base.rows import chosen, first_largest, largest, row_index
from musejax._engine.audits import Ends, Means, Rounds
from musejax._engine.random import fold
from musejax._engine.shapes import Flags, Floats, Ints, Key, Offers
from musejax._engine.tiles import RUN
from musejax._estimator import keys
from musejax._estimator.advice import Schedule, most_reach
from musejax._problem.node import Node

# A chance of going on is a whole number of 2^-24ths, which float32 holds exactly.
_BITS = 24


class Picked(NamedTuple):
    """What an audit knows of its node. The last four are from the guide's `Advice`."""

    offers: Offers
    option: Ints
    chance: Floats  # q, over its path's importance weight
    value: Floats
    presumed: Floats
    scale: Floats
    caution: Floats

    @classmethod
    def blank(cls, node: Node, lanes: int) -> "Picked":
        """In NumPy, for paths that start from no audit."""
        arrays = np.ones((node.options, lanes)), np.zeros(lanes, np.int32)
        return cls._make([*arrays, *np.ones((5, lanes))])


class Evidence(NamedTuple):
    """What some children say of each option."""

    gains: Offers  # over the rule's option
    errors: Offers  # their standard errors
    z_squared: Floats


class Auditor(Record):
    """The walk draws each round's children, and takes the means of the terms given here."""

    schedule: Schedule
    node: Node = static()
    run: int = static(default=RUN)

    @property
    def ways(self) -> int:
        return self.node.ways

    def paths_key(self, key: Key, number: Number, are_children: Number) -> Key:
        return fold(key, number, jnp.where(are_children, keys.CHILD_PATHS, keys.OWN_PATHS))

    def rounds_key(self, key: Key, number: Number) -> Key:
        return fold(key, number, keys.ROUNDS)

    def children(self, n: Floats) -> Floats:
        """Those of rounds 0 to n. M is rounded up to whole runs, as any M gives the right mean."""
        first = self.run * jnp.ceil(self.schedule.children / self.run)
        return jnp.ldexp(first, jnp.asarray(n).astype(jnp.int32))

    def size(self, rounds: Rounds) -> Floats:
        """The children of the next round."""
        return self.children(jnp.maximum(rounds.done - 1, 0))

    def of_path(self, picked: Picked, ends: Ends) -> list[Floats]:
        """A child's excess, and its square. Its lanes take the ways in turn.

        The excess is its draw of its way's worth, before its own audit, and less an amount that is
        the same for every option.
        """
        node = self.node
        way = lane_ways(node, picked)
        excess = chosen(_centred(node, picked), way) + (ends.value + ends.presumed - picked.value)
        if node.options == node.ways:
            # The same child's worth under the rule's option takes out the noise that they share.
            own = jnp.where(way == picked.option, excess, 0).reshape(-1, node.ways).sum(axis=1)
            excess -= jnp.repeat(own, node.ways)
        excess = jnp.where(ends.exists, excess, 0)
        return [excess, _square(excess, picked)]

    def of_correction(self, picked: Picked, correction: Floats) -> list[Floats]:
        """What a round of a child's own audit adds, and its square."""
        return [correction, _square(correction, picked)]

    def after_round(
        self, picked: Picked, rounds: Rounds, new: Means, words: UInt32[Array, "lanes"]
    ) -> tuple[Floats, Rounds, Flags]:
        """`D_n / (q P_n)`, what the audit has seen by now, and whether it goes on.

        In round 0 the presumed loss is taken off, as the path has added that. `words` are uniform.
        """
        n = rounds.done
        means = jnp.where(n == 0, new, (rounds.means + new) / 2)
        evidence = self.evidence(picked, n, means)
        old, fresh = (self.loss(self.evidence(picked, n - 1, x)) for x in (rounds.means, new))
        difference = self.loss(evidence) - jnp.where(n == 0, picked.presumed, (old + fresh) / 2)
        term = difference / (picked.chance * rounds.reach)

        wanted = most_reach(n + 1, self.schedule.patience) * self.doubt(picked, n, evidence)
        units = jnp.ceil(jnp.minimum(wanted / rounds.reach, 1) * 2**_BITS)
        goes_on = (words >> (32 - _BITS) < units) & jnp.isfinite(term)
        return term, Rounds(n + 1, rounds.reach * units * 2.0**-_BITS, means), goes_on

    def evidence(self, picked: Picked, n: Floats, means: Means) -> Evidence:
        """From the means over `M 2^n` children."""
        node = self.node
        excess, square, correction, correction_square = means
        children = self.children(n)
        offers = _centred(node, picked)
        goes_on = node.goes_on(offers)

        def gains(worths: Offers) -> Offers:
            return worths - chosen(worths, picked.option)

        # These two variances are of the means, in units of the node's scale.
        of_excess = jnp.maximum(square - (excess / picked.scale) ** 2, 0) / children
        of_correction = correction_square / children
        if node.ways > 1:  # The corrections of the rule's own way are in every gain.
            of_correction += chosen(of_correction, picked.option)
        # Few children have an audit, and one such correction could carry the mean across the
        # boundary from afar. So their mean counts only as far as its error is under the scale.
        share = 1 / (1 + of_correction**2)
        added = share * gains(jnp.where(goes_on, correction, 0))
        return Evidence(
            gains=gains(jnp.where(goes_on, excess, offers)) + added,
            errors=picked.scale * jnp.sqrt(of_excess + of_correction * share**2),
            z_squared=picked.caution + self.schedule.growth * n,
        )

    def loss(self, evidence: Evidence) -> Floats:
        """`L_n`."""
        # At an exact tie half of all means show a gain, in every round, and the variance would be
        # infinite. So one under z standard errors is shrunk. As z² grows only in proportion to n,
        # z standard errors tend to 0.
        gains, errors, z_squared = evidence
        share = jnp.abs(gains) / (errors * jnp.sqrt(z_squared))
        kept = jnp.where(share < 1, share ** (self.schedule.steepness * z_squared), 1)
        return self.node.value(gains * kept)

    def doubt(self, picked: Picked, n: Floats, evidence: Evidence) -> Floats:
        """Near 1 if more children may well change the loss, and else near its least value."""
        gains, errors, z_squared = evidence
        sides = self.node.sides(picked.option)
        # An option that neither differs from the rule's nor varies beside it is the same one.
        is_rival = (sides != 0) & (gains > -jnp.inf) & ((gains != 0) | (errors != 0))
        is_own = row_index(gains) == picked.option
        errors = jnp.where(is_own, 0, errors)
        # A rival's gain is in doubt while it is being shrunk: from about z / 2 errors to z.
        z = jnp.sqrt(z_squared)
        leads = jnp.where(is_own | is_rival, sides * gains - 0.75 * z * errors, -jnp.inf)
        best = first_largest(leads)
        error = jnp.hypot(errors, chosen(errors, best))
        behind = jnp.maximum(largest(leads) - leads - z / 4 * error, 0)
        # The children so far say nothing of a rare one, such as one with a large correction.
        distance = behind / jnp.hypot(error, picked.scale * jnp.exp2(-n / 2))
        doubts = (row_index(gains) != best) / (1 + (distance / self.schedule.clear) ** 4)
        return jnp.fmax(largest(doubts), self.schedule.least_doubt)


def lane_ways(node: Node, picked: Picked) -> Ints:
    """The way that each lane of an audit's children takes."""
    return lax.iota(jnp.int32, picked.option.size) % node.ways


def _centred(node: Node, picked: Picked) -> Offers:
    """The worths at the guide's guess, less that of its option. Sums then keep their digits."""
    worths = node.worths(picked.offers, picked.value)
    return worths - chosen(worths, picked.option)


def _square(x: Floats, picked: Picked) -> Floats:
    """In units of the node's `scale`, and small enough that sums of them stay finite."""
    return jnp.clip(x / picked.scale, -1e12, 1e12) ** 2
