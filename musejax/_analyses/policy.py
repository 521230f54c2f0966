"""A guide's decisions, as a pure function for a user's own simulation."""

import jax
import jax.numpy as jnp

from musejax._base.compile import compiled
from musejax._base.pytree import Number, Record, Stage, State
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.current import current
from musejax._engine.random import Stream
from musejax._engine.rollout import Visit
from musejax._guides.guide import Guide, Verdict, checked_guide
from musejax._guides.refit import suited
from musejax._problem.node import Stopping
from musejax._problem.problem import Problem


class Policy(Record):
    """What `policy` returns. It is a pytree, and works under `jit`, `vmap` and `scan`."""

    _problem: Problem
    _guide: Guide
    _has_today: Number  # whether stage 0 has a choice

    def __call__(self, k: Stage, x: State) -> jax.Array:
        """The choice at stage k in one state: True to stop, or for a `Control` the action.

        With `cash` or `cancel` it is 0 to go on, 1 if the holder stops, and 2 if the other party
        cancels. At the last stage a path never goes on.
        """
        return _choice(self, k, self._problem.as_state("x", x))

    def continuation(self, k: Stage, x: State) -> jax.Array:
        """The guide's value of going on, in the units of `reward(k, x)`. It is a fit, and biased.

        For a `Control` there is one for each action, without that action's reward. All are 0 at the
        last stage.
        """
        return _continuation(self, k, self._problem.as_state("x", x))

    def _verdict(self, k: Stage, x: State) -> tuple[Visit, Verdict]:
        batch = Batch(self._problem)
        x = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), x, batch.init)
        x = in_lanes(x, 1)
        k = jnp.asarray(k, jnp.int32)
        visit = Visit.at(batch, k, x, Stream.of(jnp.zeros(2, jnp.uint32)))
        return visit, self._guide.consult(visit, batch.floor(k, x))


def policy(problem: Problem, guide: Guide) -> Policy:
    """The rule that `Guided(guide=guide)` follows, and whose value a result gives as `rule`.

    Args:
        problem: the guide's problem, or one of its shape, to which it is then refitted. With
            exercise at any time, the finest grid is meant: `option.bermudan`.
        guide: from `fit_guide`, `refit` or `load_guide`.

    Returns:
        A pytree that works under `jit`, `vmap` and `scan`. Called with a stage and one state, as
            `(k, x)`, it gives True to stop, or for a `Control` the action. With `cash` or `cancel`
            it gives 0 to go on, 1 if the holder stops and 2 if the other party cancels. Its
            `continuation(k, x)` is the guide's value of going on, in the units of `reward(k, x)`,
            or for a `Control` one for each action. That is a fit, and so **biased**.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> stops = mj.policy(option, mj.fit_guide(option, key=0))
        >>> bool(stops(1, 70.0)), float(stops.continuation(1, 70.0))
    """
    problem, guide = current(problem, checked_guide(guide, problem))
    guide = suited(guide, problem)
    finest = guide.timed(problem._parts[0])
    return Policy(finest, guide.by_grid[0]._replace(origin=None), problem.immediate() is not None)


@compiled
def _choice(policy: Policy, k: Stage, x: State) -> jax.Array:
    visit, verdict = policy._verdict(k, x)
    node = visit.batch.node
    is_last = visit.k >= visit.batch.last
    last = node.choose(visit.offers)
    if node.options > node.ways:
        last = jnp.where(visit.offers[1] > -jnp.inf, 1, jnp.maximum(last, 1))
    option = jnp.where(is_last, last, verdict.option)[0] * ((visit.k > 0) | policy._has_today)
    return option > 0 if isinstance(node, Stopping) else option


@compiled
def _continuation(policy: Policy, k: Stage, x: State) -> jax.Array:
    visit, verdict = policy._verdict(k, x)
    batch = visit.batch
    means = verdict.means[:, 0] / batch.horizon.discounted(visit.k, jnp.ones(()))
    means = jnp.where(visit.k >= batch.last, 0, means)
    return means[0] if batch.ways == 1 else means
