"""Run a tile of paths forward under the guide's rule, each until it stops or is audited."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._engine import faults
from musejax._engine.audits import Ends
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream
from musejax._guide.basis import TUNE
from musejax._guide.controls import controls, project
from musejax._guide.guide import MISMATCH, Advice, Guide, above_floor
from musejax._pytree import PyTree


class Node(NamedTuple):
    """What an audit remembers of its node."""

    reward: jax.Array
    side: jax.Array  # 1 where the rule stops, -1 where it goes on
    chance: jax.Array  # q, the probability that this audit had
    reach: jax.Array  # about how far the continuation value is from the reward
    # For the pilot:
    continuation: jax.Array
    fitted: jax.Array
    spread: jax.Array
    exposure: jax.Array  # the sum of q / rate along the path


def audit_weight(
    guide: Guide, advice: Advice, k: jax.Array, reward: jax.Array, children: Any
) -> tuple[jax.Array, jax.Array]:
    """How much a node deserves an audit, 1 on the boundary, and its `reach`.

    That follows the root mean square of an audit's finding: it falls with the distance from the
    boundary in units of the audit's noise and the guide's error, slowly enough for errors with
    fat tails, and it rises where a second opinion says that the rule is wrong.
    """
    audits = guide.audits
    opinion = jnp.where(audits.trust_own, advice.continuation, advice.fitted)
    safety = jnp.where(advice.stops, reward - opinion, opinion - reward)
    blur = jnp.sqrt(jnp.asarray(audits.error)[k] ** 2 + advice.spread**2 / children)
    blur = blur + 1e-6 * jnp.abs(reward) + 1e-30
    distance = jnp.clip(safety / (TUNE["c"] * blur), -2, 1e6)
    near = 1 / jnp.sqrt(1 + distance**2)
    weight = jnp.where(distance < 0, 1 - distance, near ** TUNE["pow"]) + audits.far
    return weight, jnp.abs(safety) + blur


TUNE.update(c=1.5, pow=3)


def follow(
    batch: Batch, guide: Guide, x: PyTree, since: jax.Array, stream: Stream, nested: Any
) -> Ends:
    """Follow each lane from its state `x` at stage `since`; from the horizon if it is unused."""
    horizon, floor, lanes = batch.problem.horizon, batch.problem.min_reward, since.size
    rate = jnp.where(nested, guide.audits.rate[1], guide.audits.rate[0])
    children = jnp.where(nested, guide.audits.children[1], guide.audits.children[0])

    def checked(fault: Any, k: Any, live: jax.Array, reward: jax.Array) -> tuple[Any, jax.Array]:
        """Note a live lane's faults, and make its reward NaN if it has one."""
        fault = faults.note(fault, faults.NOT_FINITE, k, live & jnp.isnan(reward))
        if floor is None:
            return fault, reward
        fault = faults.note(fault, faults.BELOW_FLOOR, k, live & (reward < floor))
        return fault, jnp.where(reward < floor, jnp.nan, reward)

    def stage(carry: Any) -> Any:
        # `until` is the stage at which a lane ended, and the horizon while it runs.
        k, stream, x, until, value, node, fault = carry
        reward = batch.reward(k, x)
        advice = guide.advise(batch, k, x, reward)
        arrived = (since < k) & (until == horizon)
        fault, reward = checked(fault, k, arrived, reward)
        confused = jnp.isnan(advice.continuation) | ~jnp.isfinite(advice.fitted + advice.spread)
        fault = faults.note(fault, faults.BAD_GUIDE, k, arrived & confused)
        reward = jnp.where(confused, jnp.nan, reward)

        def decide() -> jax.Array:
            """The chance that the audit had where there is one, -1 for a stop, 0 to go on."""
            weight, _ = audit_weight(guide, advice, k, reward, children)
            # A whole number of 2^-24, so that the audit has exactly the chance divided by.
            tickets = jnp.clip(jnp.ceil(rate * weight * 2**24), 1, 2**24)
            audited = ((stream.bits(lanes) >> 8).astype(jnp.int32) < tickets) & (rate > 0)
            audited &= above_floor(reward, floor)
            stops = advice.stops | jnp.isnan(reward)
            return jnp.where(arrived, jnp.where(audited, tickets * 2.0**-24, -1.0 * stops), 0)

        verdict = materialise(decide, k)
        ends = verdict != 0
        weight, reach = audit_weight(guide, advice, k, reward, children)
        side = jnp.where(advice.stops, 1.0, -1.0)
        here = Node(
            reward, side, verdict, reach, advice.continuation, advice.fitted, advice.spread, 0
        )
        exposure = node.exposure + jnp.where(arrived & above_floor(reward, floor), weight, 0)
        node = jax.tree.map(lambda new, old: jnp.where(ends, new, old), here, node)
        node = node._replace(exposure=exposure)
        until = jnp.where(ends, k, until)

        moves = (since <= k) & (until == horizon)
        noise = batch.noise(stream, lanes)
        control = _control(batch, k, x, noise, advice.slopes)
        value += jnp.where(ends, reward, 0) - jnp.where(moves, control, 0)
        x = batch.step(k + 1, x, noise, only=moves)
        return k + 1, stream.advance(lanes), x, until, value, node, fault

    def running(carry: Any) -> jax.Array:
        k, _, _, until, *_ = carry
        return (k < horizon) & jnp.any((until == horizon) & (since < horizon))

    zeros, at_horizon = jnp.zeros(lanes), jnp.full(lanes, horizon, jnp.int32)
    no_node, no_fault = Node(*[zeros] * len(Node._fields)), jnp.full(lanes, faults.NONE)
    carry = (since.min(), stream, x, at_horizon, zeros, no_node, no_fault)
    _, _, x, until, value, node, fault = lax.while_loop(running, stage, carry)
    last = (until == horizon) & (since < horizon)
    fault, reward = checked(fault, horizon, last, batch.reward(jnp.int32(horizon), x))
    value += jnp.where(last, reward, 0)
    return Ends(x, until, value, (until - since).astype(float), node.chance > 0, node, fault)


def _control(batch: Batch, k: jax.Array, x: PyTree, noise: jax.Array, slopes: jax.Array) -> Any:
    """The control of the step from stage k: slopes that depend on `x`, times zero-mean terms."""
    terms = controls(project(batch, k + 1, x, noise))
    if len(terms) != len(slopes):
        raise ValueError(MISMATCH)
    # A slope depends on the state alone, so a zero in place of a broken one keeps the mean zero.
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    return sum(slope * term for slope, term in zip(slopes, terms, strict=True))
