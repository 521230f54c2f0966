"""Guided MUSE, first half: follow the guide's rule, and pick at most one node of a path to audit.

At each node the rule's option loses `h = value - worth of that option`, at the true means. So for
any rule, the problem's value is the mean of what a path is paid, plus the sum of `h` along it. Each
node that may lose has a chance q > 0 of being picked, so its `h / q` stands for the whole sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.pytree import Number, PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.fusion import choice, either, materialise
from musejax._engine.packed import Packed
from musejax._engine.rollout import Departure, Path, Visit, rollout
from musejax._engine.tiles import Pick
from musejax._estimator.advice import Advice, Adviser, by_depth, is_usable
from musejax._estimator.controls import Move, controlled
from musejax._estimator.drift import Trail
from musejax._problem.node import Node
from musejax._problem.problem import Problem

# A node's chance of an audit is a whole number of 2^-30ths, so it is exactly the chance divided by.
UNITS = 2**30


class Picked(NamedTuple):
    """What an audit knows of its node. The last four are the guide's `Advice`."""

    offers: Any
    option: Any
    chance: Any  # q, over its path's weight
    value: Any
    presumed: Any
    scale: Any
    caution: Any

    @classmethod
    def blank(cls, node: Node, lanes: int) -> "Picked":
        ones = np.ones(lanes)
        return cls(np.ones((node.options, lanes)), np.zeros(lanes, np.int32), *[ones] * 5)


class Draw(NamedTuple):
    """What each path has gathered besides its pay."""

    control: jax.Array  # the sum over its steps
    presumed: jax.Array  # the sum over its nodes, by their weights. Audits subtract it again.
    trail: Trail
    weight: jax.Array  # which undoes its drift
    hedge: jax.Array  # a control for the weight's own steps
    wished: jax.Array  # the sum of the chances that the guide asked for
    given: jax.Array  # the sum of the chances, in units
    audited: jax.Array
    pick: Packed[Pick]  # valid where `audited`
    notes: PyTree  # the guide's own


def follow(
    problem: Problem, guide: Adviser, path: Path, depth: Number, drifting: Number
) -> tuple[Path, Draw]:
    """`depth` is the number of audits above these paths. If `drifting`, they are the mixture's."""
    batch, lanes, mixture = Batch(problem), path.since.size, guide.mixture
    drifting = drifting & mixture.any_drifts
    words = materialise(lambda: path.stream.bits(lanes, np.arange(2)[:, None]), path.k)
    uniform, drift = (words[0] >> 2).astype(jnp.int32), mixture.pick(words[1], drifting)
    # An audit's child is one path for each way, and those share the budget.
    budget = by_depth(guide.schedule.budget, depth) / jnp.where(depth > 0, batch.ways, 1)

    def policy(visit: Visit, draw: Draw) -> tuple[Path, Draw]:
        k, floor = visit.k, materialise(lambda: batch.floor(visit.k, visit.x), visit.k)
        advice = guide.advise(visit.without_stream(), floor, depth, draw.weight)

        def chances() -> jax.Array:
            settled = batch.node.is_settled(visit.offers, advice.option, floor)
            return (visit.arrived & ~settled) * chance_units(wish, draw.wished, budget)

        # The chances cut the unit interval into pieces, and one uniform number makes the pick.
        wish = jnp.maximum(advice.wish, 0)
        may_lose = (units := materialise(chances, k)) > 0
        picked = (draw.given <= uniform) & (uniform - draw.given < units)
        presumed = jnp.where(may_lose, advice.presumed, 0)
        chance = units * (1 / UNITS) / draw.weight
        guesses = advice.value, presumed, advice.scale, advice.caution
        node = Picked(visit.offers, advice.option, chance, *guesses)
        pick = Packed.of(Pick(visit.x, jnp.full(lanes, k), node))
        usable = materialise(lambda: is_usable(advice, visit.offers), k)
        visit = visit.failing(faults.BAD_GUIDE, ~usable)
        visit = visit.failing(faults.BAD_PLAN, units > UNITS - draw.given)

        leaving = visit.take(advice.option)
        move = Move.of(k, leaving.noise, advice.leading, drift)
        trail = draw.trail.after(move, leaving.moves)

        def reweighted() -> tuple[jax.Array, jax.Array]:
            # Under the mixture, the next weight has the present one as its mean. So their
            # difference, times anything that is known before the step, is a control. This one lets
            # what a path has gained so far count with the weight that it had then.
            weight = mixture.weight(trail)
            so_far = leaving.path.paid + advice.value - draw.control - mixture.anchor
            so_far = jnp.where(leaving.moves & visit.arrived, so_far, 0)
            return weight, draw.hedge + (weight - draw.weight) * so_far

        weight, hedge = choice(drifting, reweighted, lambda: (draw.weight, draw.hedge))
        return leaving.step(move.noise), Draw(
            control=draw.control + step_control(leaving, advice, move),
            presumed=draw.presumed + draw.weight * presumed,
            trail=trail,
            weight=weight,
            hedge=hedge,
            wished=draw.wished + jnp.where(may_lose, wish, 0),
            given=draw.given + units,
            audited=draw.audited | picked,
            pick=either(picked, pick, draw.pick),
            notes=advice.noted(draw.notes, jnp.where(may_lose, draw.weight, 0), picked),
        )

    zeros, none = jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32)
    first = Draw(
        control=zeros,
        presumed=zeros,
        trail=Trail(zeros, zeros),
        weight=zeros + 1,
        hedge=zeros,
        wished=zeros,
        given=none,
        audited=none > 0,
        pick=Packed.of(Pick(path.x, path.until, Picked.blank(batch.node, lanes))),
        notes=guide.blank_notes(lanes),
    )
    return rollout(batch, path, policy, first)


def rule_value(guide: Adviser, path: Path, draw: Draw, drifting: Number) -> jax.Array:
    """An unbiased draw of what the rule is paid, from what `follow` returned."""
    mixture = guide.mixture
    subtracts = mixture.controlled | ~jnp.asarray(drifting)
    value = path.paid - jnp.where(subtracts, draw.control, 0)
    weighted = draw.weight * value + (1 - draw.weight) * mixture.anchor
    return jnp.where(drifting, weighted - jnp.where(subtracts, draw.hedge, 0), value)


def step_control(leaving: Departure, advice: Advice, move: Move) -> jax.Array:
    """The sum of the guide's controls, in the lanes that go on."""
    control = controlled(advice.controls, leaving, move)
    if (ending := leaving.ending) is not None:
        # A path that outlasts the chance of ending is worth more by that much, and the guide's
        # value is a control for that chance too: the two cases have mean zero together.
        lasting = (control + ending * advice.value) / (1 - ending)
        control = jnp.where(leaving.moves, lasting, -advice.value)
    return jnp.where(leaving.goes_on, control, 0)


def chance_units(wish: jax.Array, before: jax.Array, budget: Number) -> jax.Array:
    """A node's chance: as wished at first, then damped so that a path's sum stays under budget.

    These are the increments of `budget * s / (budget + s)`, with `s` the sum of the wishes, rounded
    up so that none is zero.
    """
    damped = budget * (budget / (budget + before)) * (wish / (budget + before + wish))
    return (jnp.where(damped > 0, damped, 0) * UNITS).astype(jnp.int32) + 1
