"""The two regression methods, on the guide's network, controls and least squares."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Path
from musejax._engine.split import Split
from musejax._estimator.guided import follow
from musejax._guides.advising import Advising
from musejax._guides.budget import Budget
from musejax._guides.family import Site
from musejax._guides.fit import checked_options, fit_rule
from musejax._guides.guide import Guide
from musejax._methods.method import Block, Fitted, Method, checked_tile
from musejax._problem.problem import Problem
from musejax._problem.user import UserFunction


def _classical(problem: Problem) -> Problem:
    """These methods decide by their regression, with no help from proven floors."""
    return problem._replace(min_continuation=None)


class _Regression(Fitted):
    """Fit on one set of paths, then draw on others."""

    _memory = 1.0

    def __init__(
        self,
        *,
        paths: int | None = None,
        features: UserFunction | None = None,
        tile: int | None = None,
    ) -> None:
        paths, features, _ = checked_options(paths, features, None)
        self._set(guide=None, features=features, continuation=None, paths=paths)
        self._set(tile=checked_tile(tile))

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({'' if self.paths is None else f'paths={self.paths}'})"

    def check(self, problem: Problem) -> None:
        Method.check(self, problem)
        super().check(problem)

    def _fit(self, problem: Problem, key: int | Array, budget: Budget) -> Guide:
        options: Any = {"memory": self._memory, "budget": budget}
        return fit_rule(_classical(problem), key, self.paths, self.features, **options)

    def draw(
        self, problem: Problem, key: Array, n: int, count: Number, split: Split | None = None
    ) -> Block:
        guide = self.guide
        batch = Batch(_classical(problem))
        lanes = self.lanes(problem, n)
        if guide is None:
            raise ValueError(
                "method is not fitted, and sample cannot fit it: pass method.ready(problem, key), "
                "or call mj.estimate"
            )

        def tile(index: jax.Array, carry: PyTree) -> PyTree:
            values, nodes, fault = carry
            live = index * lanes + lax.iota(jnp.int32, lanes) < count
            value, cost, found = self._tile(batch, guide, Stream.of(fold(key, index)), live)
            fault = jnp.minimum(fault, found.min())
            return values.at[index].set(value), nodes.at[index].set(cost), fault

        empty = jnp.zeros((-(-n // lanes), lanes))
        tiles = jnp.asarray(-(-count // lanes), jnp.int32)
        start = empty, empty, jnp.int32(faults.NONE)
        values, nodes, fault = lax.fori_loop(jnp.int32(0), tiles, tile, start)
        return Block(values.ravel()[:n], nodes.ravel()[:n], jnp.zeros(n, jnp.int32), None, fault)

    def _tile(
        self, batch: Batch, guide: Guide, stream: Stream, live: jax.Array
    ) -> tuple[jax.Array, ...]:
        """Each lane's draw, nodes and fault."""
        raise NotImplementedError


class LongstaffSchwartz(_Regression):
    """Least-squares Monte Carlo. **Biased low**: this is the guided method without its audits.

    Later cash flows are regressed on the state, backwards. The rule that this gives is then valued
    on fresh paths. A guided result has the same kind of estimate as `rule`, and its bias as `gap`.

    It uses the guided method's fit, with no grid, importance sampling or `min_continuation`. So it
    differs from the textbook version, and from other libraries' figures:

    - Without `features`, the basis is a small learned network.
    - All training paths enter each regression, not only those in the money. Those near the exercise
      boundary get more weight, and the rule never stops at the problem's `min_reward`.
    - A fitted value is held between the lowest and the highest later rewards on the training paths.
    - Control variates lower the noise of the fit and of the draws, where the noise is declared.

    Args:
        paths: training paths, as for `fit_guide`.
        features: `features(k, x)`, a flat array to regress on in place of the network. A
            constant and the reward are always added.
        tile: lanes a tile. Another size gives other draws of the same law.
    """

    @property
    def bias(self) -> str:
        return "biased low: it values a fitted rule, and no rule beats the optimum"

    def expected_nodes(self, problem: Problem) -> float:
        return float(problem.horizon - problem.start)

    def _tile(
        self, batch: Batch, guide: Guide, stream: Stream, live: jax.Array
    ) -> tuple[jax.Array, ...]:
        since = jnp.where(live, batch.problem.start, batch.problem.horizon).astype(jnp.int32)
        path = Path.begun(batch, batch.start(live.size), since, stream)
        path, draw = follow(batch.problem, Advising(guide), path, depth=0, drifting=False)
        return path.paid - draw.control, (path.until - since).astype(float), path.fault


class TsitsiklisVanRoy(_Regression):
    """Regression on fitted values. **Usually biased high**, though a poor basis can err either way.

    The larger of the reward and the fitted continuation value is regressed on the state before,
    backwards. A draw is that larger one after a fresh first step. The fit is that of
    `LongstaffSchwartz`, with the same differences from the textbook, but for the weights.

    The standard error holds the fit fixed. The fit's noise goes straight into the value and can be
    much the larger, so compare several keys. A basis that is linear in the spots errs low on the
    two-asset max-call.

    Args:
        paths: training paths, as for `fit_guide`.
        features: `features(k, x)`, a flat array to regress on in place of the network. A
            constant and the reward are always added.
        tile: lanes a tile. Another size gives other draws of the same law.
    """

    _memory = 0.0

    @property
    def bias(self) -> str:
        return (
            "biased high as a rule: errors of the fit pass through a maximum at every stage, and "
            "the standard error leaves them out"
        )

    def expected_nodes(self, problem: Problem) -> float:
        return 1.0

    def _tile(
        self, batch: Batch, guide: Guide, stream: Stream, live: jax.Array
    ) -> tuple[jax.Array, ...]:
        problem = batch.problem
        k = jnp.asarray(problem.start, jnp.int32) + 1
        x = batch.step(k, batch.start(live.size), batch.noise(stream, live.size))
        reward = batch.worth(k, x)
        before = jnp.minimum(k, problem.horizon - 1)
        later = guide.read(
            Site(batch, guide.feature_map, before, x, reward, batch.floor(before, x))
        ).value
        value = jnp.where(k == problem.horizon, reward, jnp.maximum(reward, later))
        fault = faults.note(faults.NONE, faults.NOT_FINITE, k, live & jnp.isnan(reward))
        fault = faults.note(fault, faults.BAD_GUIDE, k, live & ~jnp.isfinite(value))
        return value, jnp.ones(live.size), fault
