"""Paths under a frozen rule, in a form that can be differentiated backwards.

A rule that is frozen stays a stopping time when a number moves. At the optimal rule, moving the
rule too would change nothing to first order. A fitted rule leaves an error of its boundary's order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream
from musejax._guides.choice import choose
from musejax._guides.controls import move
from musejax._guides.guide import Advice, Guide

# At a tie, stopping costs no value but changes rho outright. The optimal rule tends to go on there,
# so this one stops only for a gain of this share of the reward, which rounding cannot make.
_TIE = 2.5e-6


class Followed(NamedTuple):
    paid: jax.Array  # differentiable along the path
    until: jax.Array  # the stage at which it stopped
    weighed: Any  # the reward times the sum of the steps' scores, less controls
    fault: jax.Array


def advised(batch: Batch, guide: Guide, k: Any, x: Any, reward: jax.Array) -> Advice:
    advice = guide.advise(batch, k, x, reward)
    return advice._replace(stops=advice.stops & (reward - advice.continuation > _TIE * abs(reward)))


def follow_rule(
    live: Batch,
    frozen: Batch,
    guide: Guide | None,
    stream: Stream,
    lanes: int,
    score: Callable[[Any, Any, jax.Array], jax.Array] | None = None,
) -> Followed:
    """`live` steps and pays, and the guide decides by `frozen`, which has the same numbers.

    `score(k, x, z)` gives a vector of mean zero for one path's step. With a score the rule is
    frozen as a function of the state, and rewards may jump. One date needs no guide.
    """
    start, horizon = frozen.problem.start, frozen.problem.horizon

    def stage(carry: Any, index: jax.Array) -> tuple[Any, None]:
        stream, x, scores, now = carry
        k, seen, zeros = jnp.maximum(index, start), lax.stop_gradient(x), jnp.zeros(lanes)
        arrived, at = (index > start) & (now.until == horizon), jnp.maximum(index, start + 1)
        noise, pays, baseline, control = frozen.noise(stream, lanes), False, zeros, zeros
        if guide is not None and live.ways > 1:
            action = choose(frozen, guide, k, seen, 0, arrived).x.action
            x, pays = live.taking(x, action, only=arrived), arrived
        elif guide is not None:
            advice = advised(frozen, guide, k, seen, frozen.reward(at, seen))
            pays, baseline = arrived & advice.stops, advice.fitted
            control = advice.control(move(advice.gradients, k, noise, zeros))
            confused = arrived & jnp.isnan(advice.continuation)
            fault = faults.note(now.fault, faults.BAD_GUIDE, k, confused)
            now = now._replace(until=jnp.where(pays, k, now.until), fault=fault)
        reward = lanewise(functools.partial(live.reward_one, at), x)
        now = now._replace(paid=now.paid + jnp.where(pays, reward, 0))
        moves = (index >= start) & (now.until == horizon)
        if score is not None:
            more = jnp.where(moves, lanewise(functools.partial(score, k + 1), seen, noise), 0)
            hedge = jnp.where(moves, more * baseline + scores * control, 0)
            scores, now = scores + more, now._replace(weighed=now.weighed - hedge)
        after = lanewise(functools.partial(live.step_one, k + 1), x, noise)
        x = jax.tree.map(lambda new, old: jnp.where(moves, new, old), after, x)
        return (stream.advance(lanes), x, scores, now), None

    x, scores = live.start(lanes), jnp.zeros(())
    if score is not None:
        one = jax.eval_shape(score, start + 1, frozen.init, frozen.noise(stream, 1)[..., 0])
        scores = jnp.zeros((one.size, lanes))
    until = jnp.full(lanes, horizon, jnp.int32)
    first = stream, x, scores, Followed(jnp.zeros(lanes), until, scores, until * 0 + faults.NONE)
    _, x, scores, end = lax.scan(stage, first, jnp.arange(horizon, dtype=jnp.int32))[0]
    last = lanewise(functools.partial(live.worth_one, jnp.int32(horizon)), x)
    paid = end.paid + jnp.where(end.until == horizon, last, 0)
    return end._replace(
        paid=paid,
        weighed=end.weighed + scores * lax.stop_gradient(paid),
        fault=faults.note(end.fault, faults.NOT_FINITE, end.until, ~jnp.isfinite(paid)),
    )
