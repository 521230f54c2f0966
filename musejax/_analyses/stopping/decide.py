"""One step of Algorithm 3: stop now or go on, or for a `Control` which action to take."""

import dataclasses
import itertools

import jax
import numpy as np

from musejax._analyses.stopping.judge import Judge, amounts_at, require_concrete
from musejax._base.checks import Array, whole
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, Stage
from musejax._base.settings import outside_any_mesh
from musejax._engine import faults
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.current import current
from musejax._methods.method import MAX_NODES, Method
from musejax._problem.control import Control
from musejax._problem.problem import Problem, checked_problem, last_stage


@dataclasses.dataclass(frozen=True, repr=False)
class Decision:
    """What `decide` returns. Its truth value is `stop`.

    Amounts are discounted like the reward: for an option, to today.

    Attributes:
        stop: whether to stop now.
        resolved: whether the choice is clear: the reward lies outside the interval, or is at its
            floor, or the stage is the last. If not, the two choices are within sampling error.
        reward: what stopping pays, or if `cancelled` what that pays. Cash comes on top.
        continuation: the estimated value of going on; minus infinity at the last stage. An
            adaptive run ends on a look that separates, which biases this away from the reward.
        stderr: its standard error.
        interval: its confidence interval, widened for every look that an adaptive run may take.
        n: draws taken.
        nodes: their cost.
        method: the method's name.
        bias: why and which way the method is biased, or None.
        cancelled: whether it is the other party that stops, for `cancel` or an `issuer`.
    """

    stop: bool
    resolved: bool
    reward: float
    continuation: float
    stderr: float
    interval: tuple[float, float]
    n: int
    nodes: float
    method: str
    bias: str | None
    cancelled: bool = dataclasses.field(default=False, kw_only=True)

    def __bool__(self) -> bool:
        return self.stop

    def __repr__(self) -> str:
        choice = "cancel" if self.cancelled else "stop" if self.stop else "go on"
        choice += "" if self.resolved else " (unresolved)"
        if self.n == 0:
            return f"Decision({choice}: reward {self.reward:.5g} at the last stage)"
        low, high = self.interval
        return (
            f"Decision({choice}: reward {self.reward:.5g}, continuation {self.continuation:.5g} "
            f"in [{low:.5g}, {high:.5g}], {self.n:,} draws of {self.method}"
            f"{f', {self.bias}' if self.bias else ''})"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Action:
    """What `decide` returns for a `Control`. It serves as an index, and `int` gives the action.

    Attributes:
        action: the one with the highest estimated value, or with `minimize` the lowest.
        resolved: whether its interval lies clear of those of all others.
        values: each action's reward and value of going on; minus infinity if it is not allowed.
        stderr: their standard errors.
        n, nodes: the draws taken for all actions, and their cost.
        method, bias: as in a `Decision`.
    """

    action: int
    resolved: bool
    values: np.ndarray
    stderr: np.ndarray
    n: int
    nodes: float
    method: str
    bias: str | None

    def __index__(self) -> int:
        return self.action

    def __repr__(self) -> str:
        pairs = zip(self.values, self.stderr, strict=True)
        each = ", ".join(f"{v:.5g} ± {e:.2g}" if v > -np.inf else "not allowed" for v, e in pairs)
        doubt = "" if self.resolved else " (unresolved)"
        bias = f", {self.bias}" if self.bias else ""
        return f"Action({self.action}{doubt}: {each}; {self.n:,} draws of {self.method}{bias})"


@outside_any_mesh
def decide(
    problem: Problem,
    k: int,
    x: PyTree,
    *,
    key: int | Array,
    n: int = 2**17,
    tolerance: float | str = "adaptive",
    confidence: float = 0.95,
    method: Method | None = None,
    max_nodes: float = MAX_NODES,
) -> Decision | Action:
    """Whether to stop at stage `k`, having seen the state `x`; for a `Control`, what to do.

    This is one step of the paper's Algorithm 3. It estimates the value of going on, and stops if
    `reward > continuation - tolerance`. Another party decides alike on `cancel`. Unlike the paper's
    rule, it always goes on at the problem's `min_reward`, as for a put out of the money, since that
    cannot lose. It runs on the host: under `jit`, use `policy`.

    An adaptive run starts at 1,024 draws on a CPU and 32,768 elsewhere, and doubles them. Its looks
    share the error rate `1 - confidence` equally, so its interval is wider than `1.96 * stderr`.
    Draws that are all equal never end it early, as they may have missed a rare payoff. It ends on a
    look that separates, which pushes `continuation` away from the reward: for an unbiased value,
    call `estimate` on `problem.given(k, x)`.

    Intervals are normal approximations. A first look may meet none of the rare, large draws, and
    `resolved` is then overconfident. For a close call that matters, pass `tolerance=0` and a large
    `n`.

    Args:
        problem: a `Problem`, a `Control` or a contract.
        k: the stage, from 1 to the horizon; 0 for an option that can be exercised today.
        x: the state at that stage, shaped like `problem.init`.
        key: a JAX key or an int. One key may serve every stage.
        n: draws to take with a fixed tolerance; the most to take with an adaptive one.
        tolerance: the paper's ε, or "adaptive": double the draws until the interval leaves out
            the reward or `n` is reached, then compare reward and estimate.
        confidence: the level of the interval.
        method: chosen as `estimate` does by default. `Guided()` fits a guide on every call: for
            many decisions pass `Guided(guide=fit_guide(...))`.
        max_nodes: refuse a job that is expected to visit more nodes than this.

    Returns:
        A `Decision`. For a `Control`, a record with the best `action`, whether that is `resolved`,
            and each action's `values` and `stderr`.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> mj.decide(option, 1, 70.0, key=0).stop
        True
    """
    require_concrete(problem=problem, k=k, x=x)
    first = 1 if current(problem, None)[0].immediate() is None else 0
    k = whole("k", k, minimum=first, maximum=last_stage(problem))
    x = problem.as_state("x", x)
    # Anything that the method fits is fitted on paths from x, where it will be used.
    later = checked_problem(problem.given(k, x)) if k < last_stage(problem) else problem
    judge = Judge(
        later,
        key,
        n=n,
        tolerance=tolerance,
        confidence=confidence,
        method=method,
        max_nodes=max_nodes,
    )
    if isinstance(problem, Control):
        return _best_action(judge, k, x)
    return _stop_or_go_on(judge, k, x)


def _stop_or_go_on(judge: Judge, k: int, x: PyTree) -> Decision:
    states = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x)
    amounts = amounts_at(judge.problem, k, states)
    if k == last_stage(judge.problem):
        sign = judge.problem._node.sign
        paid, cancels = amounts.at_the_end(sign)
        never = -sign * np.inf
        return Decision(
            stop=True,
            cancelled=cancels.item(),
            resolved=True,
            reward=paid.item(),
            continuation=never,
            stderr=0,
            interval=(never, never),
            n=0,
            nodes=0,
            method=judge.method.name,
            bias=None,
        )
    verdict = judge(k, states, amounts, np.arange(1))
    cancelled = verdict.option.item() == 2
    mean = verdict.continuation.item()
    margin = verdict.margin.item()
    return Decision(
        stop=verdict.option.item() > 0,
        cancelled=cancelled,
        resolved=verdict.resolved.item(),
        reward=(amounts.cancel if cancelled else amounts.reward).item(),
        continuation=mean,
        stderr=verdict.stderr.item(),
        interval=(mean - margin, mean + margin),
        n=verdict.n.item(),
        nodes=verdict.nodes.item(),
        method=judge.method.name,
        bias=judge.bias,
    )


def _best_action(judge: Judge, k: int, x: PyTree) -> Action:
    """Actions that are still in the running double their draws, on the same random numbers."""
    problem = judge.problem
    sign = problem._node.sign
    name = judge.method.name
    rewards = np.asarray(_offers(problem, np.int32(k), x), float)
    if not np.isfinite(rewards.max()):
        kind = faults.NOT_FINITE if np.isnan(rewards).any() else faults.NO_ACTION
        faults.raise_if_any(faults.code(kind, k))
    rivals = np.flatnonzero(rewards > -np.inf)

    def best_of(values: np.ndarray) -> int:
        return int(rivals[(sign * values[rivals]).argmax()])

    if k == last_stage(problem):
        exact = np.zeros_like(rewards)
        return Action(best_of(rewards), True, rewards, exact, 0, 0.0, name, judge.bias)

    states = jax.tree.map(lambda leaf: np.stack([leaf] * rewards.size), x)
    states = states._replace(action=np.arange(rewards.size, dtype=np.int32))
    going_on = judge.continuations(k, states, np.zeros(rewards.size, int), rivals.size)
    for done, total in itertools.pairwise([0, *judge.looks]):
        going_on.extend(rivals, done, total)
        values = rewards + np.nan_to_num(going_on.mean)
        stderr = np.nan_to_num(going_on.stderr)
        margin = judge.z * stderr
        at_most = (sign * values + margin)[rivals]
        at_least = (sign * values - margin)[rivals]
        rivals = rivals[at_most >= at_least.max()]
        if rivals.size == 1 and margin.any():
            break
    n = int(going_on.n.sum())
    nodes = float(going_on.nodes.sum())
    return Action(best_of(values), rivals.size == 1, values, stderr, n, nodes, name, judge.bias)


@compiled
def _offers(problem: Problem, k: Stage, x: PyTree) -> jax.Array:
    return Batch(problem).offers(k, in_lanes(x, 1))[:, 0]
