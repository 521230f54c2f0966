"""The stochastic grid method and policy iteration: a grid's rule, checked by inner simulations."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base import limits
from musejax._base.checks import Array, brief, whole
from musejax._base.pytree import Number, PyTree, is_traced, static
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.random import Stream, fold, key_words
from musejax._engine.rollout import Path, Visit, rollout
from musejax._engine.split import Split
from musejax._guides.budget import UNKNOWN, Budget
from musejax._methods.method import Block, Method
from musejax._problem.problem import Problem, width
from musejax.baselines._grid import Grid, Inner, fit_grid

_NEAR = 2  # A choice is checked if the reward is within so many of the fit's errors of the fit.
_SURE = 2  # The check overrules the fit only from so many of its own standard errors away.
_BIASES = {
    "low": "biased low: it values a fitted rule, and no rule beats the optimum",
    "high": "biased high: it stops with hindsight, which a fitted martingale offsets only in part",
    "direct": "biased high as a rule: errors of the fit pass through a maximum at every stage, "
    "and the standard error leaves them out",
}


def _even(name: str, value: object, minimum: int, maximum: int) -> int:
    number = whole(name, value, minimum=minimum, maximum=maximum)
    if number % 2:
        raise ValueError(f"{name} is {number}: pass an even number, as paths are drawn in pairs")
    return number


class _Nested(Method):
    """Fit a grid on one set of paths, then draw on others."""

    grid: Grid | None
    start: Array  # the stage that the grid was fitted from
    side: str = static()
    paths: int | None = static()
    branches: int = static()
    inner: int = static()

    _sides = "low", "direct"
    _iterates = False

    def __init__(
        self, *, side: str = "low", paths: int | None = None, branches: int = 64, inner: int = 512
    ) -> None:
        if not isinstance(side, str) or side not in self._sides:
            raise ValueError(f"side is {brief(side)}: pass {' or '.join(map(repr, self._sides))}")
        paths = None if paths is None else _even("paths", paths, 256, 2**20)
        self._set(grid=None, start=np.zeros((), np.int32), side=side, paths=paths, tile=None)
        self._set(branches=_even("branches", branches, 4, 2**16))
        self._set(inner=_even("inner", inner, 4, 2**16))

    @property
    def name(self) -> str:
        return f"{type(self).__name__}(side={self.side!r})"

    @property
    def bias(self) -> str:
        return _BIASES[self.side]

    def ready(self, problem: Problem, key: int | Array, *, budget: Budget = UNKNOWN) -> Self:
        problem = current(problem, None)[0]
        self.check(problem)
        if self.grid is not None or problem.horizon == 0:
            return self
        each = problem.horizon * (width(problem) + 4)  # about the size of one path
        paths = self.paths or 2 * int(np.clip(2**21 // each, 2**10, 2**14))
        size = max(paths, self.inner) * each
        remedy = "pass a smaller paths or inner"
        limits.at_most("method", size, limits.ARRAY_NUMBERS, "numbers in its paths", remedy)
        batch = Batch(problem)
        budget.foresee(self._replace(grid=Grid.blank(batch)))
        # Under a key of its own, so that `sample` draws fresh paths even from the same key.
        grid = fit_grid(batch, fold(np.asarray(key_words(key)), 0, 1), paths, self.branches)
        return self._replace(grid=grid, start=problem.start)

    def fitted_arrays(self) -> dict[str, np.ndarray]:
        arrays = self.grid._asdict() | {"start": self.start} if self.grid else {}
        return jax.tree.map(np.asarray, arrays)

    def restored(self, arrays: dict[str, np.ndarray]) -> Self:
        if not arrays:
            return self
        return self._replace(grid=Grid._make(map(arrays.get, Grid._fields)), start=arrays["start"])

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not is_traced((problem.start, self.start)) and problem.start < self.start:
            raise ValueError(f"method was fitted from stage {self.start} on: pass a new one")

    def expected_nodes(self, problem: Problem) -> float:
        stages = problem.horizon - int(problem.start)
        if self.side != "low":
            return float(stages * (1 + self.inner) if self.side == "high" else self.branches)
        checks = self.inner * (stages / 2 if self._iterates else 1) / 20  # at one choice in 20
        return stages * (1 + self.branches + checks)

    def draw(
        self, problem: Problem, key: Array, n: int, count: Number, split: Split | None = None
    ) -> Block:
        grid = self.grid
        batch = Batch(problem)
        lanes = min(self.lanes(problem, n), n)
        if grid is None:
            raise ValueError("method is not fitted: pass method.ready(problem, key) to sample")
        if grid.centre.shape != Grid.blank(batch).centre.shape:
            raise ValueError("method was fitted to another horizon or state: pass a new one")

        def tile(index: jax.Array) -> PyTree:
            live = index * lanes + lax.iota(jnp.int32, lanes) < count
            return self._tile(batch, grid, fold(key, index), live)

        values, nodes, fault = lax.map(tile, lax.iota(jnp.int32, -(-n // lanes)))
        values = jnp.where(fault[:, None] == faults.NONE, values, jnp.nan).ravel()[:n]
        return Block(values, nodes.ravel()[:n], jnp.zeros(n, jnp.int32), None, fault.min())

    def _tile(self, batch: Batch, grid: Grid, key: Array, live: jax.Array) -> PyTree:
        """Each lane's draw and nodes, and the first fault."""
        start = jnp.int32(batch.problem.start)
        x = batch.start(live.size)
        zeros = jnp.zeros(live.size)
        size = self.inner if self.side == "high" else self.branches
        if self.side == "direct":
            means, fault = Inner(batch, grid, start, size).run(Inner.one_step, x, live, key)
            return means[0], zeros + size, fault

        def policy(visit: Visit, memory: PyTree) -> tuple[Path, PyTree]:
            # The martingale sums the fitted values, less their means from the state before.
            martingale, best, nodes, fault = memory
            k, x = visit.k, visit.x
            reward = batch.node.last(visit.offers)
            fit = grid.at(k)
            later = grid.going_on(batch, k, x, reward)
            martingale += jnp.where(visit.arrived, jnp.maximum(reward, later), 0)
            best = jnp.where(visit.arrived, jnp.maximum(best, reward - martingale), best)

            stops = jnp.zeros_like(live)
            if self.side == "low":
                near = (abs(reward - later) <= _NEAR * fit.error) & (reward > fit.limits[0])
                near &= visit.arrived
                check = Inner.best_wait if self._iterates else Inner.one_step
                inner = Inner(batch, grid, k, self.inner)
                (mean, stderr), fault_near = inner.run(check, x, near, fold(key, k, 1))
                stops = reward > jnp.clip(later, mean - _SURE * stderr, mean + _SURE * stderr)
                nodes += near * self.inner * (batch.last - k if self._iterates else 1)
                fault = jnp.minimum(fault, fault_near)

            leave = visit.take(stops.astype(jnp.int32))
            inner = Inner(batch, grid, k, size)
            (mean, _), found = inner.run(Inner.one_step, x, leave.moves, fold(key, k, 2))
            nodes += leave.moves * (1 + size)
            return leave.step(), (martingale - mean, best, nodes, jnp.minimum(fault, found))

        path = Path.begun(batch, x, jnp.where(live, start, batch.last), Stream.of(fold(key, 0)))
        memory = zeros, zeros - jnp.inf, zeros, jnp.int32(faults.NONE)
        path, (martingale, best, nodes, fault) = rollout(batch, path, policy, memory)
        # At the last stage the fitted value is the reward, and the two cancel.
        value = jnp.where(path.until == batch.last, 0, path.paid) - martingale
        value = jnp.maximum(value, best) if self.side == "high" else value
        return value, nodes, jnp.minimum(fault, path.fault.min())


class StochasticGrid(_Nested):
    """The stochastic grid method. **Biased low or high**, as `side` says.

    It follows Jain and Oosterlee (2012), *Pricing high-dimensional Bermudan options using the
    stochastic grid method*, but needs only a problem's step and reward.

    1. Paths are simulated once. Going backwards, a state's value of going on is the mean of the
       next stage's fitted value over `branches` successors. These means are regressed on the state,
       and a fitted value is the larger of that regression and the reward.
    2. The regression's inputs are the reward, the problem's `factors` and the numbers of the state,
       in that order, up to 256. The first six are coordinates, and so is the best linear predictor
       from all. The basis has the coordinates' products, and eight linear pieces in each. If a
       large state's important numbers come late, name them in `factors`.
    3. On a fresh path the regression decides if the reward is more than two residual deviations
       from it, or no higher than the grid's least value of going on. Otherwise the mean over
       `inner` successors checks it, and overrules it if two standard errors say so.
    4. Each fitted value, less its mean over fresh successors of the state before, has mean zero.
       "low" subtracts their sum as a control variate.

    The published method projects on the one number that the payoff depends on, takes the mean over
    a step from that number's law, uses that mean at every choice, and has no such control. A black
    box has no such number or law. So the biases here are not those of the published runs.

    A draw is dear but has little noise, so 10,000 go a long way. The fit does not shrink to meet
    `max_seconds`: lower `paths` for that. The three sizes are even, as successors come in pairs.

    Args:
        side: "low" values the resulting rule on fresh paths: the paper's SGM LB. "direct" is the
            grid's own value, which is usually high. Its standard error, and `tol`, leave out the
            grid's noise and the basis's error. Those can be much the larger, so compare keys.
        paths: in the grid. By default 32,768, and down to 2,048 for long or wide problems.
        branches: successors of a state, for its mean over one step.
        inner: successors of a state near the exercise boundary, for the choice there.
    """


class PolicyIteration(_Nested):
    """Policy iteration, the paper's BKS. **Biased low or high**, as `side` says.

    It follows Bender, Kolodko and Schoenmakers (2006), *Policy iteration for American options:
    overview*. It improves a first rule: stop only if the reward beats waiting until any later stage
    and following that rule from there. Inner paths value those plans. It departs from the published
    method, whose biases are therefore others:

    - The first rule is the regression of `StochasticGrid`, not one made for the contract. It is
      often near the optimum, and then there is little to improve.
    - The rule is improved once, only near the exercise boundary, and only if the inner paths are
      clear. The lower bound has the grid's control variate.
    - The upper bound's martingale comes from the fitted values, by single steps. Its cost is linear
      in the stages, and it holds for any fit.

    The lower bound's cost can grow as the square of the number of stages: on long problems, pass
    `tol` or `max_seconds`. `Bounds(low, high).interval()` joins the results of the two sides.

    Args:
        side: "low" values the improved rule on fresh paths. "high" is a dual upper bound.
        paths: in the stochastic grid that fits the first rule, as for `StochasticGrid`.
        branches: successors of a state, for its mean over one step.
        inner: inner paths for a choice. For "high", successors of each state.
    """

    _sides = "low", "high"
    _iterates = True
