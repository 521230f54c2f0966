"""Paths under a frozen rule, in a form that can be differentiated backwards.

A rule that is frozen stays a stopping time when a number moves. At the optimal rule, moving the
rule too would change nothing to first order. A fitted rule leaves an error of its boundary's order.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.pytree import Stage, State
from musejax._base.rows import chosen
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream
from musejax._engine.rollout import Departure, Path, Visit, rollout
from musejax._estimator.controls import Move, controlled
from musejax._guides.family import Reading
from musejax._guides.guide import Guide

# At a tie, stopping costs no value but changes rho outright. The optimal rule tends to go on there,
# so this one stops only for a gain of this share of the reward, which rounding cannot make.
_TIE = 2.5e-6


class Followed(NamedTuple):
    paid: jax.Array  # differentiable along the path
    until: jax.Array  # the stage at which it stopped
    weighed: jax.Array  # the reward times the sum of the steps' scores, less controls
    fault: jax.Array


class _Live(NamedTuple):
    """The differentiable copy of a tile of paths."""

    x: State
    paid: jax.Array
    scores: jax.Array
    control: jax.Array  # a control variate for the reward times the scores


def ruled(visit: Visit, guide: Guide | None) -> tuple[Departure, jax.Array, Reading | None]:
    """The rule's step, its option, and what the guide reads there. One date needs no guide."""
    if guide is None:
        return visit.take(0), jnp.zeros(visit.lanes, jnp.int32), None
    option, reading, _, own, *_ = guide.consult(visit, visit.batch.floor(visit.k, visit.x))
    worth = chosen(own, option)
    near = _TIE * abs(worth) + reading.lean()
    is_tie = (option >= visit.batch.ways) & (abs(worth - own[0]) <= near)
    is_tie &= ~visit.batch.node.is_settled(visit.offers, option, -jnp.inf)
    option = jnp.where(is_tie, 0, option)
    return visit.failing(faults.BAD_GUIDE, jnp.isnan(worth)).take(option), option, reading


def _chances_score(live: Batch, k: Stage, x: State, z: jax.Array) -> jax.Array:
    """Zero, with the derivative of the logarithm of the outcome's chance."""
    law = live.problem.noise
    assert law is not None
    chance = law.chance_of(k, x, law.outcomes(k, x, z))
    fixed = lax.stop_gradient(chance)
    return (chance - fixed) / jnp.maximum(fixed, 1e-30)


def follow_rule(
    live: Batch,
    frozen: Batch,
    guide: Guide | None,
    stream: Stream,
    lanes: int,
    score: Callable[[Stage, State, jax.Array], jax.Array] | None = None,
    by_chances: bool = False,
) -> Followed:
    """`live` steps and pays, and the guide decides by `frozen`, which has the same numbers.

    `score(k, x, z)` gives a vector of mean zero for one path's step. With a score the rule is
    frozen as a function of the state, and rewards may jump. With `by_chances`, the score of each
    discrete outcome is added.
    """
    start = frozen.problem.start

    def policy(visit: Visit, own: _Live) -> tuple[Path, _Live]:
        leaving, option, reading = ruled(visit, guide)
        # The user's functions need have no derivative at the stages before they are used.
        k = jnp.maximum(visit.k, start)
        noise = leaving.noise
        moves = leaving.moves
        offer = chosen(live.offers(jnp.maximum(k, start + 1), own.x), option)
        own = own._replace(paid=own.paid + jnp.where(visit.arrived, offer, 0))
        x = live.node.taking(own.x, option, only=visit.arrived)
        if score is not None or by_chances:
            more = jnp.zeros(lanes)
            if score is not None:
                more += lanewise(functools.partial(score, k + 1), visit.x, noise)
            if by_chances:
                more += lanewise(functools.partial(_chances_score, live, k + 1), x, noise)
            more = jnp.where(moves, more, 0)
            # What was paid before a step does not depend on it, and nor does the guide's guess.
            control = more * lax.stop_gradient(own.paid)
            if reading is not None:
                leading, controls = reading.for_step()
                move = Move.of(k, noise, leading, jnp.zeros(lanes))
                control += more * reading.value + own.scores * controlled(controls, leaving, move)
            control = own.control + jnp.where(moves, control, 0)
            own = own._replace(control=control, scores=own.scores + more)
        after = lanewise(functools.partial(live.step_one, k + 1), x, noise)
        x = jax.tree.map(lambda new, old: jnp.where(moves, new, old), after, x)
        return leaving.to(lax.stop_gradient(x)), own._replace(x=x)

    x = live.start(lanes)
    scores = jnp.zeros(lanes)
    if score is not None:
        one = jax.eval_shape(score, start + 1, frozen.init, frozen.noise(stream, 1)[..., 0])
        scores = jnp.zeros((one.size, lanes))
    path = Path.begun(frozen, lax.stop_gradient(x), start, stream)
    first = _Live(x, jnp.zeros(lanes), scores, scores)
    path, own = rollout(frozen, path, policy, first, every_stage=True)
    paid = own.paid + jnp.where(path.running(frozen), live.worth(jnp.int32(live.last), own.x), 0)
    weighed = own.scores * lax.stop_gradient(paid) - own.control
    return Followed(paid + 0 * path.paid, path.until, weighed, path.fault)  # A fault leaves a NaN.
