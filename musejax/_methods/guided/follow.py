"""Run a tile of paths forward under the rule, and pick at most one node of each to audit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.audits import Pick
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream
from musejax._methods.guided.guide.controls import move
from musejax._methods.guided.guide.drift import Trail
from musejax._methods.guided.guide.guide import Advice, Guide

# A node's chance of an audit is a whole number of 2^-30ths, so it is exactly the chance divided by.
UNITS = 2**30
_BAND = 1.5  # uncertainties from the boundary, at which a node is worth about a third of one on it
_NOISE_KEPT = 0.15  # the least share of an audit's noise that shrinking leaves in its finding


class Node(NamedTuple):
    """What an audit remembers of its node."""

    reward: jax.Array
    side: jax.Array  # 1 where the rule stops, -1 where it goes on
    chance: jax.Array  # q, the probability that it had of being picked, over its path's weight
    presumed: jax.Array  # what the rule loses here, by the better estimate
    gap: jax.Array  # about how far the continuation value is from the reward; never 0
    odds: jax.Array  # that a loss which an audit finds here is real, and not its noise
    # For the pilot alone:
    continuation: Any
    fitted: Any
    leverage: Any

    @classmethod
    def blank(cls, lanes: int) -> "Node":
        return cls._make([jnp.ones(lanes)] * len(cls._fields))


class Path(NamedTuple):
    """Each lane's path so far."""

    x: PyTree
    until: jax.Array  # the stage at which it stopped, and the horizon while it runs
    reward: jax.Array  # there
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
    horizon, floor, lanes = batch.problem.horizon, batch.problem.min_reward, since.size
    plan = guide.audits.at(depth)
    rate, far, budget = plan.rate, plan.far, plan.budget
    drifting = drifting & (guide.mixture.shares[0] < 1)
    drift = guide.mixture.pick(stream.bits(lanes, 1), drifting)

    def checked(fault: Any, k: Any, live: jax.Array, reward: jax.Array) -> tuple[Any, jax.Array]:
        """Note a live lane's faults, and make its reward NaN if it has one."""
        fault = faults.note(fault, faults.NOT_FINITE, k, live & jnp.isnan(reward))
        if floor is None:
            return fault, reward
        fault = faults.note(fault, faults.BELOW_FLOOR, k, live & (reward < floor))
        return fault, jnp.where(reward < floor, jnp.nan, reward)

    def stage(carry: tuple[jax.Array, Stream, Path]) -> tuple[jax.Array, Stream, Path]:
        k, stream, now = carry
        reward = batch.reward(k, now.x)
        advice = guide.advise(batch, k, now.x, reward)
        arrived = (since < k) & (now.until == horizon)
        fault, reward = checked(now.fault, k, arrived, reward)
        confused = jnp.isnan(advice.continuation) | ~jnp.isfinite(advice.fitted + advice.spread)
        fault = faults.note(fault, faults.BAD_GUIDE, k, arrived & confused)
        reward = jnp.where(confused, jnp.nan, reward)

        # Only the draws' own paths must follow a user's rule. Audits take the better of the two.
        best = jnp.where(guide.audits.trust_own, advice.continuation, advice.fitted)
        stops = jnp.where(depth > 0, (reward > best) & advice.may_stop, advice.stops)
        side = jnp.where(stops, 1.0, -1.0)
        safety, has_choice = side * (reward - best), arrived & (stops | advice.may_stop)
        doubt = _Doubt.of(guide, advice, k, reward, safety)

        def weights() -> tuple[jax.Array, jax.Array]:
            # A path that has drifted far counts for little, and so do its losses.
            counts = has_choice * now.weight
            stake = jnp.where(has_choice & (doubt.stake >= 0), counts * doubt.stake, 0)
            return stake, jnp.where(has_choice, counts * jnp.fmin(advice.leverage, 30) ** 2, 0)

        stake, choices = materialise(weights, k)
        # An early node must not use up the budget, or later ones would weigh far too much.
        wanted = jnp.minimum(rate * (stake + far * choices), 3 * budget / (horizon - k))
        units = _chance_units(wanted, now.wanted, budget)
        units = jnp.where(has_choice & (rate > 0), units + 1, 0)
        picked = (now.countdown >= 0) & (now.countdown < units)
        presumed = jnp.where(has_choice & (safety < 0) & (rate > 0), -safety, 0)
        node = Node(
            reward=reward,
            side=side,
            chance=units * (1 / UNITS) / now.weight,
            presumed=presumed,
            gap=jnp.abs(safety) + doubt.uncertainty,
            odds=doubt.odds,
            continuation=advice.continuation,
            fitted=advice.fitted,
            leverage=advice.leverage,
        )
        pick = jax.tree.map(lambda a, b: jnp.where(picked, a, b), Pick(now.x, k, node), now.pick)

        ends = arrived & (stops | jnp.isnan(reward))
        until = jnp.where(ends, k, now.until)
        moves = (since <= k) & (until == horizon)
        step = move(advice.gradients, k, batch.noise(stream, lanes), drift)
        control, along, drifted = (
            jnp.where(moves, term, 0) for term in (advice.control(step), step.along, step.drifted)
        )
        trail = Trail(now.trail.along + along, now.trail.steps + drifted)

        def reweighted() -> tuple[jax.Array, jax.Array]:
            # What a path has gained or lost so far should count with the weight that it had then.
            # The weight's step has mean zero, so any multiple that is known before it is a control.
            weight = guide.mixture.weight(trail)
            so_far = advice.fitted - now.control - guide.mixture.anchor
            so_far = jnp.where(moves & (since < k) & ~confused, so_far, 0)
            return weight, now.hedge + (weight - now.weight) * so_far

        weight, hedge = lax.cond(drifting, reweighted, lambda: (now.weight, now.hedge))
        after = Path(
            x=batch.step(k + 1, now.x, step.noise, only=moves),
            until=until,
            reward=jnp.where(ends, reward, now.reward),
            control=now.control + control,
            presumed=now.presumed + presumed,
            stake=now.stake + stake,
            choices=now.choices + choices,
            wanted=now.wanted + wanted,
            trail=trail,
            weight=weight,
            hedge=hedge,
            countdown=now.countdown - units,
            pick=pick,
            fault=fault,
        )
        return k + 1, stream.advance(lanes), after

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
        pick=Pick(x, at_horizon, Node.blank(lanes)),
        fault=jnp.full(lanes, faults.NONE),
    )
    _, _, end = lax.while_loop(running, stage, (since.min(), stream, first))
    last = (end.until == horizon) & (since < horizon)
    fault, reward = checked(end.fault, horizon, last, batch.reward(jnp.int32(horizon), end.x))
    nodes = (end.until - since).astype(float)
    return end._replace(reward=jnp.where(last, reward, end.reward), fault=fault, nodes=nodes)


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
