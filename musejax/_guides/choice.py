"""What the rule does at a tile of nodes: stop or go on, or take one of several actions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import chosen, first_largest, largest
from musejax._guides.guide import Advice, Guide


class Actions(NamedTuple):
    """Of a node that has them."""

    offers: jax.Array  # (actions, lanes)
    taken: jax.Array
    rival: jax.Array  # the best of the others


class Choice(NamedTuple):
    """For each lane. An audit weighs `reward` against a value that it has to estimate.

    Those are the reward and the value of going on; or the values of the action taken and of the
    best other one.
    """

    x: PyTree  # with the action taken
    advice: Advice  # for going on from there
    paid: jax.Array  # now. It is NaN at a fault, where the path ends.
    stops: jax.Array
    is_open: jax.Array  # whether there is another way that no floor rules out
    reward: jax.Array
    side: jax.Array  # 1 if the rule took `reward`, else -1
    fitted: jax.Array  # the guide's estimate of the other value
    continuation: jax.Array  # the same, or else the user's
    safety: jax.Array  # how much the rule gains, by the better of those
    actions: Actions | None
    fault: jax.Array


def choose(batch: Batch, guide: Guide, k: Any, x: PyTree, depth: Any, arrived: Any) -> Choice:
    """Only the draws' own paths must follow a user's rule. Audits take the better of the two."""
    choice = (_whether if batch.ways == 1 else _which)(batch, guide, k, x, depth, arrived)
    advice, broken = choice.advice, jnp.isnan(choice.continuation) | jnp.isnan(choice.fitted)
    confused = arrived & (broken | ~jnp.isfinite(advice.fitted + advice.spread))
    return choice._replace(
        paid=jnp.where(confused, jnp.nan, choice.paid),
        fault=faults.note(choice.fault, faults.BAD_GUIDE, k, confused & ~jnp.isnan(choice.paid)),
    )


def checked(batch: Batch, k: Any, live: jax.Array, reward: jax.Array) -> tuple[Any, jax.Array]:
    """A live lane's faults, and its reward, made NaN if it has one."""
    fault, floor = faults.note_reward(faults.NONE, k, live, reward), batch.problem.min_reward
    if floor is not None:
        fault = faults.note(fault, faults.BELOW_FLOOR, k, live & (reward < floor))
    return fault, jnp.where(fault == faults.NONE, reward, jnp.nan)


def _whether(batch: Batch, guide: Guide, k: Any, x: PyTree, depth: Any, arrived: Any) -> Choice:
    advice = guide.advise(batch, k, x, reward := batch.reward(k, x))
    fault, reward = checked(batch, k, arrived, reward)
    best = jnp.where(guide.audits.trust_own, advice.continuation, advice.fitted)
    stops = jnp.where(depth > 0, (reward > best) & advice.may_stop, advice.stops)
    side = jnp.where(stops, 1.0, -1.0)
    return Choice(
        x=x,
        advice=advice,
        paid=jnp.where(stops | jnp.isnan(reward), reward, 0),
        stops=stops,
        is_open=stops | advice.may_stop,
        reward=reward,
        side=side,
        fitted=advice.fitted,
        continuation=advice.continuation,
        safety=side * (reward - best),
        actions=None,
        fault=fault,
    )


def _which(batch: Batch, guide: Guide, k: Any, x: PyTree, depth: Any, arrived: Any) -> Choice:
    offers = materialise(lambda: batch.offers(k, x), k)
    fault, top = checked(batch, k, arrived, largest(offers))
    fitted, own = (
        jnp.where(offers > -jnp.inf, offers + y, -jnp.inf) for y in guide.weigh(batch, k, x)
    )
    best = jnp.where(guide.audits.trust_own, own, fitted)
    taken = materialise(lambda: first_largest(jnp.where(depth > 0, best, own)), k)
    others = jnp.where(batch.actions[:, None] == taken, -jnp.inf, best)
    rival, is_open = first_largest(others), largest(others) > -jnp.inf
    x, reward = batch.taking(x, taken, only=arrived), chosen(best, taken)

    def gain(values: jax.Array) -> jax.Array:
        return chosen(values, taken) - chosen(values, jnp.where(is_open, rival, taken))

    return Choice(
        x=x,
        advice=guide.advise(batch, k, x, jnp.zeros_like(reward)),
        paid=jnp.where(jnp.isnan(top), jnp.nan, chosen(offers, taken)),
        stops=jnp.zeros_like(arrived),
        is_open=is_open,
        reward=reward,
        side=jnp.ones_like(reward),
        fitted=reward - gain(fitted),
        continuation=reward - gain(own),
        safety=gain(best),
        actions=Actions(offers, taken, rival),
        fault=fault,
    )
