"""What a guide advises the estimator at a tile of nodes.

At each node it takes the option that its values favour. That option's *rival* is the best other
one, and the *margin* is what the option gains over it. The margin and the errors around it set the
node's audit probability, and how warily an audit there takes a small loss.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from musejax._base.checks import Array
from musejax._base.pytree import Number
from musejax._base.rows import chosen, first_largest, largest, row_index
from musejax._engine.fusion import either, materialise
from musejax._engine.packed import Packed
from musejax._engine.rollout import Visit
from musejax._engine.shapes import Floats
from musejax._engine.stack import at
from musejax._estimator.advice import Advice, Schedule, by_depth
from musejax._estimator.controls import Unless
from musejax._estimator.drift import Mixture
from musejax._guides.guide import Guide
from musejax._guides.tuning import Risks, Shrinking
from musejax._problem.node import Node

Worths = Float[jax.Array, "options lanes"]


class Probe(NamedTuple):
    """What the pilot wants to know of a node that was picked."""

    rival: Int[Array, "lanes"]
    side: Int[Array, "lanes"]  # as in `Node.sides`
    worth: Float[Array, "lanes"]  # of the option taken
    # What the rival gains over it, by the guide's values and by the user's.
    fitted: Float[Array, "lanes"]
    own: Float[Array, "lanes"]
    leverage: Float[Array, "lanes"]
    spread: Float[Array, "lanes"]


class PathNotes(NamedTuple):
    """Sums over a path's nodes that may lose, by their importance weights, and its picked node."""

    risk: Float[Array, "lanes"]
    choices: Float[Array, "lanes"]  # each counted by its leverage squared
    probe: Packed[Probe]


class NodeRisk(NamedTuple):
    """How sure the guide is of a node's decision."""

    uncertainty: Floats  # how far an audit's mean may fall from the guide's value
    risk: Floats  # about the root mean square of the correction that an audit would find
    p_real: Floats  # the probability that a loss which it finds is real, and not its own noise

    @classmethod
    def of(cls, margin: Floats, error: Floats, noise: Floats, contested: jax.Array) -> "NodeRisk":
        """From the margin, the guide's error and an audit's noise.

        A node is `contested` unless the bounds on the continuation value already decide it.
        """
        uncertainty = jnp.maximum(error, noise) + 0.4 * jnp.minimum(error, noise)  # about hypot

        def near(scale: Floats) -> Floats:
            # It falls with the cube of the distance, slowly enough for errors with fat tails.
            distance = jnp.clip(margin / (Risks.BAND * scale), 0, 1e6)
            return lax.rsqrt(1 + distance**2) ** 3 * (contested | (margin < 0))

        p_real = jnp.where(margin < -uncertainty, 1, error / uncertainty * near(error))
        kept = jnp.minimum(Risks.NOISE_KEPT + Risks.KEPT_PER_CHANCE * p_real, 1)
        risk = (kept * noise + error) * near(uncertainty)
        return cls(uncertainty, jnp.where(risk >= 0, risk, 0), p_real)

    @property
    def z_squared(self) -> Floats:
        """An audit leaves a loss under z of its standard errors to later levels."""
        # A float's bits are its logarithm to within 0.06, at a small part of `log`'s cost.
        bits = lax.bitcast_convert_type(self.p_real.astype(jnp.float32), jnp.int32)
        logarithm = math.log(2) * (bits.astype(float) * 2.0**-23 - 127)
        least, most = Shrinking.RANGE
        return jnp.clip(least - Shrinking.PER_LOG_CHANCE * logarithm, least, most)


class Advising(NamedTuple):
    """A guide as the estimator's `Adviser`."""

    guide: Guide

    @property
    def mixture(self) -> Mixture:
        return self.guide.mixture

    @property
    def schedule(self) -> Schedule:
        return self.guide.audits.schedule

    def blank_notes(self, lanes: int) -> PathNotes:
        zeros = jnp.zeros(lanes)
        none = jnp.zeros(lanes, jnp.int32)
        return PathNotes(zeros, zeros, Packed.of(Probe(none, none, *[zeros] * 5)))

    def advise(self, visit: Visit, floor: Floats, depth: Number, weight: Floats) -> Advice:
        batch = visit.batch
        node = batch.node
        k = visit.k
        plan = self.guide.audits
        here = at(self.guide.values, k)
        nested = jnp.greater(depth, 0)
        option, reading, fitted, own, best, _, spreads = self.guide.consult(visit, floor, nested)
        rival, side = _rival(node, best, option)

        def gain(worths: Worths, theirs: Worths | None = None) -> Floats:
            theirs = worths if theirs is None else theirs
            return side * (chosen(theirs, rival) - chosen(worths, option))

        def compared() -> tuple[jax.Array, jax.Array, jax.Array]:
            low, high = (node.worths(visit.offers, x) for x in (here.least_value, here.most_value))
            return -gain(best), chosen(best, option), (gain(low, high) > 0) | (gain(high, low) > 0)

        margin, worth, contested = materialise(compared, k)
        # Two ways share their noise, but at least the difference of their spreads is left.
        theirs = chosen(spreads, rival)
        spread = jnp.maximum(reading.spread, theirs)
        kept = spread * (1 if plan.kept is None else plan.kept)
        left = jnp.maximum(kept, jnp.abs(reading.spread - theirs))
        usual = jnp.asarray(plan.error)[k] + here.basis.accuracy * spread
        noise = left * lax.rsqrt(jnp.asarray(plan.children))
        found = NodeRisk.of(margin, usual * reading.leverage + 1e-30, noise, contested)
        risk, choices = materialise(
            lambda: (found.risk, jnp.fmin(reading.leverage, Risks.MOST_LEVERAGE) ** 2), k
        )
        probe = Probe(rival, side, worth, gain(fitted), gain(own), reading.leverage, spread)

        def noted(notes: PathNotes, weight: Floats, picked: jax.Array) -> PathNotes:
            return PathNotes(
                notes.risk + weight * risk,
                notes.choices + weight * choices,
                either(picked, Packed.of(probe), notes.probe),
            )

        # A path that has drifted far counts for little, and so do its losses.
        rate = by_depth(plan.rate, depth) * weight
        chance = rate * (risk + by_depth(plan.far, depth) * choices)
        # An early node must not use up the budget, or later ones would weigh far too much.
        most = Risks.EARLY_SHARE * by_depth(plan.budget, depth) / batch.horizon.ahead(k)
        leading, controls = reading.for_step()
        controls = [Unless(k == self.guide.bare_step, control) for control in controls]
        return Advice(
            option=option,
            value=reading.value,
            leading=leading,
            controls=controls,
            audit_rate=jnp.minimum(chance, most) / jnp.where(depth > 0, batch.ways, 1),
            presumed=side * jnp.maximum(-margin, 0),
            scale=(jnp.abs(margin) + found.uncertainty) / 2 + 1e-6 * jnp.abs(worth),  # or rounding
            caution=found.z_squared,
            broken=jnp.isnan(largest(own)) | ~jnp.isfinite(reading.spread),
            noted=noted,
        )


def _rival(node: Node, worths: Worths, option: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The best option but the one taken, and its side as in `Node.sides`."""
    sides = jnp.where((row_index(worths) == option) | (worths == -jnp.inf), 0, node.sides(option))
    gains = jnp.where(sides == 0, -jnp.inf, sides * (worths - chosen(worths, option)))
    # An exact tie is with a twin, such as selling from an empty store, and must hide no other.
    ranked = jnp.where(gains == 0, jnp.finfo(gains.dtype).min, gains)
    rival = jnp.where(largest(gains) > -jnp.inf, first_largest(ranked), option)
    return rival, chosen(sides, rival).astype(jnp.int32)
