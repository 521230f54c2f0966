"""Algorithm 3 along whole paths, simulated or given. They have axes (path, stage, ...)."""

import dataclasses
import functools
import math
import numbers
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._analyses.stopping.judge import Amounts, Judge, amounts_along, require_concrete
from musejax._base import limits
from musejax._base.checks import Array, brief, whole
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, State
from musejax._base.settings import outside_any_mesh
from musejax._engine.batch import Batch
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Path, Visit, rollout
from musejax._engine.stack import put, stack_of
from musejax._methods.method import MAX_NODES, Method
from musejax._problem.control import require_stopping
from musejax._problem.problem import Problem, check_fits, checked_problem, state_size


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StoppingTimes:
    """What `stopping_time` returns for m paths. For a single path the axis m is left out.

    Attributes:
        stage: (m,) where each path stopped. One that never chose to stops at the horizon.
        reward: (m,) what it got there, and any cash on the way.
        resolved: (m,) whether every decision on the way was clear, as in `Decision`.
        continuation: (m, horizon + 1) the estimated value of going on, indexed by stage. NaN
            where a path has no choice: before its start, after its stop and at the horizon.
        margin: (m, horizon + 1) half the width of each estimate's interval.
        paths: the states, with leaves (m, stages, ...), from stage 1 to the horizon.
        n: draws taken, over all decisions.
        nodes: their cost.
        method: the method's name.
        bias: why and which way the method's estimates are biased, or None.
        cancelled: (m,) whether it was the other party that stopped, for `cancel`.
    """

    stage: np.ndarray
    reward: np.ndarray
    resolved: np.ndarray
    continuation: np.ndarray
    margin: np.ndarray
    paths: PyTree
    n: int
    nodes: float
    method: str
    bias: str | None
    cancelled: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    _biased: str = dataclasses.field(default="biased low", kw_only=True)

    @property
    def value(self) -> float:
        """The mean reward. For the optimum it is **biased**: low, for a holder who maximises."""
        return float(np.mean(self.reward))

    @property
    def stderr(self) -> float:
        """The standard error of `value` over independent paths; NaN for a single one."""
        m = np.size(self.reward)
        return float(np.std(self.reward, ddof=1)) / math.sqrt(m) if m > 1 else math.nan

    def __repr__(self) -> str:
        if np.size(self.stage) == 1:
            outcome = f"stage {np.max(self.stage)}, reward {self.value:.5g}"
            outcome += "" if np.all(self.resolved) else ", unresolved"
        else:
            outcome = (
                f"{self.stage.size:,} paths, mean reward {self.value:.5g} ± {self.stderr:.2g} "
                f"({self._biased}), {np.sum(~self.resolved):,} with an unresolved decision"
            )
        bias = f", {self.bias}" if self.bias else ""
        return f"StoppingTimes({outcome}, {self.n:,} draws of {self.method}{bias})"


@outside_any_mesh
def stopping_time(
    problem: Problem,
    paths: int | PyTree | None = None,
    *,
    key: int | Array,
    n: int = 2**14,
    tolerance: float | str = "adaptive",
    confidence: float = 0.95,
    method: Method | None = None,
    max_nodes: float = MAX_NODES,
) -> StoppingTimes:
    """Follow each path until `decide` says stop: the paper's Algorithm 3.

    A decision sees its own stage and state only. What happens on path i depends on the key, on i
    and on that path, not on the others. Exercise today is decided once, for all paths.

    Args:
        problem: a `Problem` or a contract, with a last stage and no actions. For
            `problem.given(k, x)`, paths begin at stage k + 1.
        paths: None to simulate one path; an int to simulate that many; or the states `X_1..X_T`,
            structured like `problem.init` with leading axes (T,) for one path or (m, T) for m.
        key: a JAX key or an int.
        n: draws for each decision with a fixed tolerance; the most with an adaptive one.
        tolerance: the paper's ε, or "adaptive". See `decide`.
        confidence: the level of each decision's interval.
        method: chosen as `estimate` does by default. A guide is fitted once, for all decisions.
        max_nodes: refuse a stage that is expected to visit more nodes than this.

    Returns:
        A `StoppingTimes`. Its mean reward is **biased** as an estimate of the optimum, since no
            rule beats that: use `estimate` for a price. Its `continuation`, by path and stage,
            gives an exposure profile.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> int(mj.stopping_time(option, [105.0, 70.0, 90.0], key=0).stage)
        2
    """
    require_concrete(paths=paths)
    require_stopping(checked_problem(problem), "stopping_time", "use mj.decide stage by stage")
    judge = Judge(
        problem,
        key,
        n=n,
        tolerance=tolerance,
        confidence=confidence,
        method=method,
        max_nodes=max_nodes,
    )
    if paths is None or isinstance(paths, numbers.Real):
        single = paths is None
        count = 1 if single else whole("paths", paths, maximum=2**30)
        paths = _simulated_paths(judge.problem, judge.paths_key, count)
    else:
        paths, single = _checked_paths(problem, paths)
        count = len(jax.tree.leaves(paths)[0])

    times = _follow(judge, paths, count)
    if not single:
        return times
    names = "stage", "reward", "resolved", "continuation", "margin", "paths", "cancelled"
    first = {name: jax.tree.map(lambda x: x[0], getattr(times, name)) for name in names}
    return dataclasses.replace(times, **first)


def _follow(judge: Judge, paths: PyTree, count: int) -> StoppingTimes:
    problem = judge.problem
    horizon = problem.horizon
    start = int(problem.start)
    today = problem.immediate()

    # Column k holds stage k's amounts. Of those up to the start, only today's reward is read.
    along = amounts_along(problem, later_stages(problem), paths, count)
    padding = (0, 0), (start + 1, 0)
    amounts = Amounts(
        cash=np.pad(along.cash, padding),
        reward=np.pad(along.reward, padding, constant_values=np.nan if today is None else today),
        cancel=np.pad(along.cancel, padding, constant_values=np.inf),
    )

    # Each path is taken to reach the horizon, until a decision ends it sooner.
    stage = np.full(count, horizon)
    paid, cancelled = amounts.at(slice(None), horizon).at_the_end(problem._node.sign)
    resolved = np.ones(count, bool)
    continuation, margin = np.full((2, count, horizon + 1), np.nan)
    live = np.arange(count)
    n, nodes = 0, 0.0
    for k in range(start + (today is None), horizon):
        if k == 0:  # All paths share today's state, and so its decision.
            asked = live[:1]
            states = jax.tree.map(lambda x: np.asarray(x)[None], problem.init)
        else:
            asked = live
            states = jax.tree.map(operator.itemgetter((live, k - start - 1)), paths)
        verdicts = judge(k, states, amounts.at(asked, k), asked)
        continuation[live, k] = verdicts.continuation
        margin[live, k] = verdicts.margin
        resolved[live] &= verdicts.resolved
        n += int(verdicts.n.sum())
        nodes += float(verdicts.nodes.sum())

        option = np.broadcast_to(verdicts.option, live.shape)
        stops = option > 0
        ended = live[stops]
        stage[ended] = k
        cancelled[ended] = option[stops] == 2
        paid[ended] = np.where(cancelled[ended], amounts.cancel[ended, k], amounts.reward[ended, k])
        live = live[~stops]
        if live.size == 0:
            break

    cash = np.cumsum(amounts.cash, axis=1, dtype=float)[np.arange(count), stage]
    side = "low" if problem._node.sign > 0 else "high"
    return StoppingTimes(
        stage=stage,
        reward=paid + cash,
        resolved=resolved,
        continuation=continuation,
        margin=margin,
        paths=paths,
        n=n,
        nodes=nodes,
        method=judge.method.name,
        bias=judge.bias,
        cancelled=cancelled,
        _biased="biased" if np.isfinite(amounts.cancel).any() else f"biased {side}",
    )


def later_stages(problem: Problem) -> np.ndarray:
    """The stages that a path holds."""
    return np.arange(int(problem.start) + 1, problem.horizon + 1, dtype=np.int32)


def _simulated_paths(problem: Problem, key: np.ndarray, count: int) -> PyTree:
    """`count` paths. Path i depends on the key and i alone."""
    if problem.horizon == 0:
        return jax.tree.map(lambda x: np.zeros((count, 0, *x.shape), x.dtype), problem.init)
    limits.at_most(
        "paths", count * problem.horizon * state_size(problem), limits.ARRAY_NUMBERS, "numbers"
    )
    paths = _simulate(problem, key, count)
    return jax.tree.map(
        lambda x: np.moveaxis(x[int(problem.start) :], -1, 0), jax.device_get(paths)
    )


@functools.partial(compiled, static_argnums=2)
def _simulate(problem: Problem, key: jax.Array, count: int) -> State:
    """(stages, ..., paths)."""

    def policy(visit: Visit, states: State) -> tuple[Path, State]:
        path = visit.take(0).step(batch.noise(Stream.of(fold(key, visit.k)), count))
        return path, put(states, visit.k, path.x)

    batch = Batch(problem)
    x = batch.start(count)
    first = Path.begun(batch, x, problem.start, Stream.of(key))
    return rollout(batch, first, policy, stack_of(x, problem.horizon))[1]


def _checked_paths(problem: Problem, paths: Any) -> tuple[PyTree, bool]:
    """Given paths with both leading axes, and whether they came as one path without the first."""
    stages = len(later_stages(problem))
    structure: Any
    templates, structure = jax.tree.flatten(problem.init)
    if hasattr(paths, "iterrows") and np.size(templates[0]) > 1:
        # A table's columns may name the assets in another order than the model's.
        paths = np.array([problem.as_state("paths", row) for _, row in paths.iterrows()])
    try:
        parts = [np.asarray(part) for part in structure.flatten_up_to(paths)]
        fits = [
            _with_both_axes(part, like, stages) for part, like in zip(parts, templates, strict=True)
        ]
        (lead,) = {lead for lead, _ in fits}
    except (TypeError, ValueError):
        got = f"has shape {paths.shape}" if hasattr(paths, "shape") else f"is {brief(paths)}"
        wanted = jax.tree.map(lambda x: (stages, *np.shape(x)), problem.init)
        raise ValueError(
            f"paths {got}: pass how many to simulate, or the states of stages "
            f"{int(problem.start) + 1}..{problem.horizon} with shape {wanted}, after an optional "
            "axis of paths"
        ) from None
    if lead == (0,):
        raise ValueError("paths is empty: pass at least one path")
    if any(np.isnan(part).any() for part in parts):
        raise ValueError("paths contains NaN: pass whole paths, or use mj.decide stage by stage")
    leaves = [leaf for _, leaf in fits]
    check_fits("paths", leaves)
    return structure.unflatten(leaves), lead == ()


def _with_both_axes(part: np.ndarray, like: Any, stages: int) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the leaf's axis of paths, which may be (), and the leaf with that axis."""
    if part.dtype.kind not in "biuf":
        raise TypeError("not real numbers")
    # A state of one number, such as one asset's spot, may come without its axis.
    for tail in [(stages, *like.shape)] + [(stages,)] * (like.size == 1):
        lead = part.shape[: -len(tail)]
        if part.shape[-len(tail) :] == tail and len(lead) <= 1:
            if jnp.issubdtype(like.dtype, jnp.floating):
                part = part.astype(like.dtype)
            return lead, part.reshape(*(lead or (1,)), stages, *like.shape)
    raise ValueError("shapes differ")
