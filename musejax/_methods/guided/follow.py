"""Run a tile of paths forward under the rule, and pick at most one node of each to audit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.audits import Ends, Pick
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream
from musejax._methods.guided.guide.controls import controls, project
from musejax._methods.guided.guide.guide import MISMATCH, Advice, Guide, above_floor, stops_at

# A node's chance of an audit is a whole number of 2^-24ths, so it is exactly the chance divided by.
_UNITS = 2**24
_BAND = 1.5  # uncertainties from the boundary, at which a node is worth about a third of one on it


class Node(NamedTuple):
    """What an audit remembers of its node."""

    reward: jax.Array
    side: jax.Array  # 1 where the rule stops, -1 where it goes on
    chance: jax.Array  # q, the probability that this node had of being picked
    presumed: jax.Array  # what the rule loses here, by the better estimate
    gap: jax.Array  # about how far the continuation value is from the reward
    # For the pilot alone:
    continuation: Any
    fitted: Any


class _Lanes(NamedTuple):
    x: PyTree
    until: jax.Array  # the stage at which the path stopped, and the horizon while it runs
    value: jax.Array
    presumed: jax.Array
    exposure: jax.Array
    countdown: jax.Array  # a uniform number less the chances so far: passing zero picks a node
    pick: Pick
    fault: jax.Array


def follow(
    batch: Batch, guide: Guide, x: PyTree, since: jax.Array, stream: Stream, depth: Any
) -> Ends:
    """Follow each lane from its state `x` at stage `since`; from the horizon if it is unused.

    `depth` is the number of audits above these paths.
    """
    horizon, floor, lanes = batch.problem.horizon, batch.problem.min_reward, since.size
    rate, far, budget = (
        jnp.asarray(by_depth)[jnp.minimum(depth, len(by_depth) - 1)]
        for by_depth in (guide.audits.rate, guide.audits.far, guide.audits.budget)
    )

    def checked(fault: Any, k: Any, live: jax.Array, reward: jax.Array) -> tuple[Any, jax.Array]:
        """Note a live lane's faults, and make its reward NaN if it has one."""
        fault = faults.note(fault, faults.NOT_FINITE, k, live & jnp.isnan(reward))
        if floor is None:
            return fault, reward
        fault = faults.note(fault, faults.BELOW_FLOOR, k, live & (reward < floor))
        return fault, jnp.where(reward < floor, jnp.nan, reward)

    def stage(carry: tuple[jax.Array, Stream, _Lanes]) -> tuple[jax.Array, Stream, _Lanes]:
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
        stops = stops_at(reward, jnp.where(depth > 0, best, advice.continuation), floor)
        side = jnp.where(stops, 1.0, -1.0)
        safety, uncertainty = side * (reward - best), _uncertainty(guide, advice, k, reward)
        has_choice = arrived & above_floor(reward, floor)
        weight = materialise(
            lambda: jnp.where(has_choice, _weight(advice, safety / uncertainty, far), 0), k
        )
        units = _chance_units(rate * weight, rate * now.exposure, budget)
        picked = (now.countdown >= 0) & (now.countdown < units)
        presumed = jnp.where(has_choice & (safety < 0) & (rate > 0), -safety, 0)
        node = Node(
            reward=reward,
            side=side,
            chance=units * (1 / _UNITS),
            presumed=presumed,
            gap=jnp.abs(safety) + uncertainty,
            continuation=advice.continuation,
            fitted=advice.fitted,
        )
        pick = jax.tree.map(lambda a, b: jnp.where(picked, a, b), Pick(now.x, k, node), now.pick)

        ends = arrived & (stops | jnp.isnan(reward))
        until = jnp.where(ends, k, now.until)
        moves = (since <= k) & (until == horizon)
        noise = batch.noise(stream, lanes)
        control = _control(batch, k, now.x, noise, advice.slopes)
        after = _Lanes(
            x=batch.step(k + 1, now.x, noise, only=moves),
            until=until,
            value=now.value + jnp.where(ends, reward, 0) - jnp.where(moves, control, 0),
            presumed=now.presumed + presumed,
            exposure=now.exposure + weight,
            countdown=now.countdown - units,
            pick=pick,
            fault=fault,
        )
        return k + 1, stream.advance(lanes), after

    def running(carry: tuple[jax.Array, Stream, _Lanes]) -> jax.Array:
        k, _, now = carry
        return (k < horizon) & jnp.any((now.until == horizon) & (since < horizon))

    zeros, at_horizon = jnp.zeros(lanes), jnp.full(lanes, horizon, jnp.int32)
    first = _Lanes(
        x=x,
        until=at_horizon,
        value=zeros,
        presumed=zeros,
        exposure=zeros,
        countdown=(stream.bits(lanes) >> 8).astype(jnp.int32),
        pick=Pick(x, at_horizon, Node(*[zeros] * len(Node._fields))),
        fault=jnp.full(lanes, faults.NONE),
    )
    _, _, end = lax.while_loop(running, stage, (since.min(), stream, first))
    last = (end.until == horizon) & (since < horizon)
    fault, reward = checked(end.fault, horizon, last, batch.reward(jnp.int32(horizon), end.x))
    return Ends(
        value=end.value + jnp.where(last, reward, 0),
        presumed=end.presumed,
        nodes=(end.until - since).astype(float),
        exposure=end.exposure,
        audited=end.countdown < 0,
        pick=end.pick,
        fault=fault,
    )


def _uncertainty(guide: Guide, advice: Advice, k: jax.Array, reward: jax.Array) -> jax.Array:
    """How far an audit's mean may fall from the guide's value, by the errors of both."""
    error = jnp.asarray(guide.audits.error)[k] * advice.leverage
    uncertainty = jnp.sqrt(error**2 + advice.spread**2 / guide.audits.children)
    return uncertainty + 1e-6 * jnp.abs(reward) + 1e-30


def _weight(advice: Advice, distance: jax.Array, far: jax.Array) -> jax.Array:
    """How much a node deserves an audit: about 1 on the boundary or its wrong side, and never 0.

    That follows the root mean square of an audit's finding. It falls with the distance from the
    boundary, slowly enough for errors with fat tails, and rises where training paths were few.
    """
    near = lax.rsqrt(1 + jnp.clip(distance / _BAND, 0, 1e6) ** 2) ** 3
    weight = near * (advice.above_least | (distance < 0)) + jnp.minimum(far * advice.leverage**2, 1)
    return jnp.where(jnp.isnan(weight), 1, weight)


def _chance_units(wanted: jax.Array, before: jax.Array, budget: jax.Array) -> jax.Array:
    """A node's chance: as wanted at first, then damped so that a path's sum stays under budget.

    These are the increments of `budget * s / (budget + s)`, with `s` the sum of wanted chances.
    """
    damped = wanted * (budget / (budget + before)) * (budget / (budget + before + wanted))
    return jnp.where(wanted > 0, jnp.floor(damped * _UNITS) + 1, 0).astype(jnp.int32)


def _control(batch: Batch, k: jax.Array, x: PyTree, noise: jax.Array, slopes: jax.Array) -> Any:
    """The control of the step from stage k: slopes that depend on `x`, times zero-mean terms."""
    terms = controls(project(batch, k + 1, x, noise))
    if len(terms) != len(slopes):
        raise ValueError(MISMATCH)
    # A slope depends on the state alone, so a zero in place of a broken one keeps the mean zero.
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return sum(slope * term for slope, term in zip(slopes, terms, strict=True))
