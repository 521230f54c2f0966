"""Run a tile of paths forward under the rule, and pick at most one node of each to audit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.audits import Pick
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream
from musejax._guides.choice import Actions, checked, choose
from musejax._guides.controls import move
from musejax._guides.drift import Trail
from musejax._guides.guide import Advice, Guide
from musejax._problem.problem import Problem

# A node's chance of an audit is a whole number of 2^-30ths, so it is exactly the chance divided by.
UNITS = 2**30
_BAND = 1.5  # uncertainties from the boundary, at which a node is worth about a third of one on it
_NOISE_KEPT = 0.15  # the least share of an audit's noise that shrinking leaves in its finding


class Node(NamedTuple):
    """What an audit remembers of its node."""

    reward: jax.Array  # as in `Choice`
    side: jax.Array
    actions: Actions | None
    chance: jax.Array  # q, the probability that it had of being picked, over its path's weight
    presumed: jax.Array  # what the rule loses here, by the better estimate
    gap: jax.Array  # about how far the continuation value is from the reward; never 0
    odds: jax.Array  # that a loss which an audit finds here is real, and not its noise
    # For the pilot alone:
    continuation: Any
    fitted: Any
    leverage: Any

    @classmethod
    def blank(cls, lanes: int, ways: int) -> "Node":
        ones, none = jnp.ones(lanes), jnp.zeros(lanes, jnp.int32)
        actions = Actions(jnp.ones((ways, lanes)), none, none) if ways > 1 else None
        return cls._make([ones] * len(cls._fields))._replace(actions=actions)


class Path(NamedTuple):
    """Each lane's path so far."""

    x: PyTree
    until: jax.Array  # the stage at which it stopped, and the horizon while it runs
    reward: jax.Array  # all that it was paid
    control: jax.Array  # the sum over its steps
    presumed: jax.Array
    # A node's weight is its stake, plus `far` for each choice that it counts as. Their sums:
    stake: jax.Array
    choices: jax.Array
    wanted: jax.Array  # the sum of its chances before damping
    trail: Trail
    weight: jax.Array  # which undoes its drift; 1 if no path drifts
    hedge: jax.Array  # a control for the weight's own steps
    countdown: jax.Array  # a uniform number less the chances so far: passing zero picks a node
    pick: Pick  # valid where `audited`
    fault: jax.Array
    nodes: Any = None  # once it has ended

    @property
    def value(self) -> jax.Array:
        return self.reward - self.control

    @property
    def audited(self) -> jax.Array:
        return self.countdown < 0


def follow(
    batch: Batch, guide: Guide, x: PyTree, since: Any, stream: Stream, depth: Any, drifting: Any
) -> Path:
    """Follow each lane from its state `x` at stage `since`; from the horizon if it is unused.

    `depth` is the number of audits above these paths. If `drifting`, they are the mixture's.
    """
    problem, horizon, lanes = batch.problem, batch.last, since.size
    plan = guide.audits.at(depth)
    shared_by = jnp.where(depth > 0, batch.ways, 1)  # A child has a path for each action.
    rate, far, budget = plan.rate / shared_by, plan.far, plan.budget / shared_by
    drifting = drifting & (guide.mixture.shares[0] < 1)
    drift = guide.mixture.pick(stream.bits(lanes, 1), drifting)

    def stage(carry: tuple[jax.Array, Stream, Path]) -> tuple[jax.Array, Stream, Path]:
        k, stream, now = carry
        arrived = (since < k) & (now.until == horizon)
        choice = choose(batch, guide, k, now.x, depth, arrived)
        advice, safety, has_choice = choice.advice, choice.safety, arrived & choice.is_open
        doubt = _Doubt.of(guide, advice, k, choice.reward, safety)

        def weights() -> tuple[jax.Array, jax.Array]:
            # A path that has drifted far counts for little, and so do its losses.
            counts = has_choice * now.weight
            stake = jnp.where(has_choice & (doubt.stake >= 0), counts * doubt.stake, 0)
            return stake, jnp.where(has_choice, counts * jnp.fmin(advice.leverage, 30) ** 2, 0)

        stake, choices = materialise(weights, k)
        # An early node must not use up the budget, or later ones would weigh far too much.
        left = problem.horizon if problem._endless else horizon - k
        wanted = jnp.minimum(rate * (stake + far * choices), 3 * budget / left)
        units = _chance_units(wanted, now.wanted, budget)
        units = jnp.where(has_choice & (rate > 0), units + 1, 0)
        picked = (now.countdown >= 0) & (now.countdown < units)
        presumed = jnp.where(has_choice & (safety < 0) & (rate > 0), -safety, 0)
        node = Node(
            reward=choice.reward,
            side=choice.side,
            actions=choice.actions,
            chance=units * (1 / UNITS) / now.weight,
            presumed=presumed,
            gap=jnp.abs(safety) + doubt.uncertainty,
            odds=doubt.odds,
            continuation=choice.continuation,
            fitted=choice.fitted,
            leverage=advice.leverage,
        )
        pick = jax.tree.map(lambda a, b: jnp.where(picked, a, b), Pick(now.x, k, node), now.pick)

        paid = now.reward + jnp.where(arrived, choice.paid, 0)
        until = jnp.where(arrived & (choice.stops | jnp.isnan(paid)), k, now.until)
        goes_on = (since <= k) & (until == horizon)
        noise, later = batch.path_noise(k, stream, lanes)
        step = move(advice.gradients, k, noise, drift)
        lasts, control = roulette(problem, k, stream, advice.fitted, advice.control(step))
        until, moves = jnp.where(goes_on & ~lasts, k, until), goes_on & lasts
        along, drifted = (jnp.where(moves, term, 0) for term in (step.along, step.drifted))
        trail = Trail(now.trail.along + along, now.trail.steps + drifted)

        def reweighted() -> tuple[jax.Array, jax.Array]:
            # What a path has gained or lost so far should count with the weight that it had then.
            # The weight's step has mean zero, so any multiple that is known before it is a control.
            weight = guide.mixture.weight(trail)
            so_far = paid + advice.fitted - now.control - guide.mixture.anchor
            so_far = jnp.where(moves & (since < k), so_far, 0)
            return weight, now.hedge + (weight - now.weight) * so_far

        weight, hedge = lax.cond(drifting, reweighted, lambda: (now.weight, now.hedge))
        after = Path(
            x=batch.step(k + 1, choice.x, step.noise, only=moves),
            until=until,
            reward=paid,
            control=now.control + jnp.where(goes_on, control, 0),
            presumed=now.presumed + presumed,
            stake=now.stake + stake,
            choices=now.choices + choices,
            wanted=now.wanted + wanted,
            trail=trail,
            weight=weight,
            hedge=hedge,
            countdown=now.countdown - units,
            pick=pick,
            fault=jnp.minimum(now.fault, choice.fault),
        )
        return k + 1, later, after

    def running(carry: tuple[jax.Array, Stream, Path]) -> jax.Array:
        k, _, now = carry
        return (k < horizon) & jnp.any((now.until == horizon) & (since < horizon))

    zeros, at_horizon = jnp.zeros(lanes), jnp.full(lanes, horizon, jnp.int32)
    first = Path(
        x=x,
        until=at_horizon,
        **dict.fromkeys(("reward", "control", "hedge", "presumed", "stake", "choices"), zeros),
        wanted=zeros,
        trail=Trail(zeros, zeros),
        weight=zeros + 1,
        countdown=(stream.bits(lanes) >> 2).astype(jnp.int32),
        pick=Pick(x, at_horizon, Node.blank(lanes, batch.ways)),
        fault=jnp.full(lanes, faults.NONE),
    )
    _, _, end = lax.while_loop(running, stage, (since.min(), stream, first))
    last = (end.until == horizon) & (since < horizon)
    fault, reward = checked(batch, horizon, last, batch.worth(jnp.int32(horizon), end.x))
    return end._replace(
        reward=end.reward + jnp.where(last, reward, 0),
        fault=jnp.minimum(end.fault, fault),
        nodes=(end.until - since).astype(float),
    )


def roulette(problem: Problem, k: Any, stream: Stream, value: jax.Array, control: Any) -> Any:
    """Whether each path outlasts the step from stage k, and that step's whole control.

    Where an endless problem's discount is a chance of ending, the `value` of going on controls that
    chance too. The rest of the control is for discounted values, which those paths' are not.
    """
    if not problem._endless or problem._ending is None:
        return np.True_, control
    ending = jnp.where(k >= problem.horizon - 1, problem._ending, 0)
    lasts = stream.bits(value.size, 2) >= jnp.round(ending * 2.0**32).astype(jnp.uint32)
    return lasts, jnp.where(lasts, (control + ending * value) / (1 - ending), -value)


class _Doubt(NamedTuple):
    """How sure the guide is of a node's decision."""

    uncertainty: jax.Array  # how far an audit's mean may fall from the guide's value
    stake: jax.Array  # about the root mean square of an audit's finding
    odds: jax.Array

    @classmethod
    def of(cls, guide: Guide, advice: Advice, k: Any, reward: Any, safety: Any) -> "_Doubt":
        """`safety` is how far the reward lies on the decision's side of the boundary."""
        usual = jnp.asarray(guide.audits.error)[k] + guide.values.basis.accuracy * advice.spread
        error = usual * advice.leverage + 1e-30
        noise = advice.spread * lax.rsqrt(jnp.asarray(guide.audits.children))
        uncertainty = jnp.maximum(error, noise) + 0.4 * jnp.minimum(error, noise)
        is_open = advice.contested | (safety < 0)

        def near(scale: jax.Array) -> jax.Array:
            # It falls slowly enough for errors with fat tails.
            return lax.rsqrt(1 + jnp.clip(safety / (_BAND * scale), 0, 1e6) ** 2) ** 3 * is_open

        odds = jnp.where(safety < -uncertainty, 1, error / uncertainty * near(error))
        stake = (jnp.minimum(_NOISE_KEPT + 6 * odds, 1) * noise + error) * near(uncertainty)
        return cls(uncertainty + 1e-6 * jnp.abs(reward), stake, odds)


def _chance_units(wanted: Any, before: Any, budget: Any) -> jax.Array:
    """A node's chance: as wanted at first, then damped so that a path's sum stays under budget.

    These are the increments of `budget * s / (budget + s)`, with `s` the sum of wanted chances.
    """
    damped = budget * (budget / (budget + before)) * (wanted / (budget + before + wanted))
    return (damped * UNITS).astype(jnp.int32)
