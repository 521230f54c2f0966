"""The value of a guide's rule, and around it what each party could gain over that rule."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from musejax._analyses.bounds.dual import dual_gaps
from musejax._analyses.bounds.foresight import Foresight
from musejax._analyses.bounds.operations import Unbounded
from musejax._base.bar import checked_progress
from musejax._base.checks import Array, brief
from musejax._base.clock import work_time
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._driver.blocks import Blocks
from musejax._driver.devices import Device, Devices, beside, workers
from musejax._driver.goal import Goal, Target
from musejax._driver.hosts import Team
from musejax._driver.jobs import Job, as_key
from musejax._driver.run import Run
from musejax._driver.task import block_size, immediate_reward, value_blocks
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._estimator.keys import DUAL, FIT
from musejax._guides.guide import Guide
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES
from musejax._methods.sample import check_job
from musejax._problem.control import Control
from musejax._problem.problem import Problem, checked_problem, require_dates
from musejax._result import tails
from musejax._result.bracket import Bracket
from musejax._result.moments import Estimate
from musejax._result.remaining import remaining_bias
from musejax._result.result import Result
from musejax._result.tally import Tally

# A path of the upper bound costs about as much as this many of the lower's.
_DRAWS_PER_OUTER, _FEWEST_OUTER = 512, 512
# Paths in a block of the upper bound. Fewer leave lanes idle, but let a timed run stop sooner.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 64, 2048
# Of the time that is left, the fit may plan for this share, and then the lower bound takes this.
_FIT_SHARE, _LOW_SHARE = 1 / 2, 1 / 3

_LOOSE = (
    "the bound on what other actions could gain is valid but loose, as they lead to too many "
    "states to charge for foresight: rely on the rule's side, or let actions move fewer numbers"
)
_OPEN = (
    "one side is open, as actions lead to too many states to list, and step or reward has no "
    "finite bound on a range of them: put jnp.clip around any ratio, loop or sampler of the state"
)


@outside_any_mesh
def bounds(
    problem: Problem,
    key: int | Array,
    n: float | None = None,
    *,
    tol: float | None = None,
    max_seconds: float | None = None,
    method: Guided | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    max_nodes: float = MAX_NODES,
) -> Bracket:
    """The value between a fitted rule's and the upper bound of Andersen and Broadie.

    Both are **biased**, in opposite directions, for any guide. Neither makes an audit, so their
    error bars hold where audits give `estimate` heavy tails. More draws cannot narrow the interval
    past the two biases, and a better guide can.

    The upper bound takes up to 1,024 inner paths at each node, so its cost grows with the square of
    the number of dates. A loss too rare for its paths to meet goes unseen. With `minimize` the two
    sides change places, and with two parties each side is such a bound. For a `Control` it is the
    best of all actions with foresight, less the guide's control variates. Where one path's actions
    lead to over 4,096 states, whole ranges of them are bounded at once. That is tight if actions
    move one or two numbers of the state. If they move many it is loose, and the result says so.

    Give at least one of `n`, `tol` and `max_seconds`; the first to be reached ends each side.
    Ctrl-C keeps nothing.

    Args:
        problem: a `Problem`, a `Control` or a contract.
        key: a JAX key of either style, or an int.
        n: draws of the rule's value. The upper bound takes n / 512 nested paths, at least 512.
        tol: the standard error for each side to reach.
        max_seconds: for the fit and both sides. The fit aims to end within 3/8 of it, and the lower
            bound takes a third of what is left. Each side makes one block at least, however late.
        method: `Guided(...)`, for its guide or for the options of the fit.
        devices: as for `estimate`. The upper bound runs on one device.
        progress: as for `estimate`.
        max_nodes: as for `estimate`.

    Returns:
        A record with the estimates `low` and `high`, and their joint `interval(level)`. If it ends
            short of `n` or `tol`, or with under 512 nested paths, `complete` is False and
            `warnings` says why.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> low, high = mj.bounds(option, key=0, n=10**5).interval(0.95)  # around 8.1908
    """
    method = Guided() if method is None else method
    if is_traced((problem, key, n, method)):
        raise TypeError("bounds runs on the host: call it outside jit, vmap and grad")
    if not isinstance(method, Guided):
        raise TypeError(f"method is {brief(method)}: pass mj.Guided(...), or leave it out")
    goal = Goal.checked("bounds", n, tol, max_seconds)
    progress = checked_progress(progress)
    devices = workers(devices)
    words = np.asarray(key_words(key))
    stated = checked_problem(problem)
    check_job(stated, method, goal.certain_draws, max_nodes)
    problem, method = current(problem, method)
    require_dates(problem, "bounds")
    problem = problem._extrapolated()
    stages = problem.horizon - int(problem.start)
    each = _for_each_side(goal)
    with beside(devices), goal.enforced():
        budget = goal.first(_FIT_SHARE).budget(progress)
        guide = method.ready(problem, fold(words, 0, FIT), budget=budget).guide
        assert guide is not None
        follower = method._following(guide)

        rule = Tally.empty()
        if stages:
            size = block_size(problem, follower)
            blocks = value_blocks(problem, follower, as_key(words), size, devices)()
            run = Run(each.first(_LOW_SHARE if stages > 1 else 1), rule, Team())
            rule = run.draw(blocks, progress, max_nodes)
        value = rule.estimate() if stages else Estimate(0.0, 0.0)
        nodes = rule.nodes // (rule.n or 1)
        gaps = _Gaps(problem._parts[0], guide, words, devices, immediate_reward(problem), nodes)
        bias = remaining_bias(rule) if rule.grids and problem._bias else 0.0
        low, high, paths, notes = gaps.around(value, bias, each, progress, max_nodes)
    missed = _shortfalls(goal, rule.n, paths, max(low.stderr, high.stderr)) if stages else []
    # With one stage only the tails are judged, which is all that a run without audits has.
    doubts = tails.doubts(rule, min(stages, 1), remedy="give the guide factors")
    return Bracket(
        low=low,
        high=high,
        n=rule.n,
        caveat=problem._bias or problem._unmeasured,
        complete=not missed and _OPEN not in notes,
        warnings=(*missed, *notes, *stated._doubts(rule.n or 1), *doubts),
        seconds=goal.seconds,
    )


def bracket_of(
    result: Result, problem: Problem, guide: Guide, key: Array, devices: list[Device], goal: Goal
) -> Bracket:
    """Around a guided run's own draws of its rule, with no more nodes than the run took."""
    assert result.rule is not None
    each = result.nodes / max(result.n // _DRAWS_PER_OUTER, _FEWEST_OUTER) / 2
    gaps = _Gaps(problem, guide, key, devices, result.immediate, result.nodes // result.n, each)
    with beside(devices):
        found = gaps.around(result.rule, 0.0, goal._replace(n=result.n), False, MAX_NODES)
    low, high, paths, notes = found
    if paths < _FEWEST_OUTER:
        notes.append(_too_few(paths, "call mj.bounds, which takes the time that it needs"))
    return Bracket(
        low=low,
        high=high,
        n=result.n,
        caveat=result.bias or result.caveat,
        complete=paths >= _FEWEST_OUTER and _OPEN not in notes,
        warnings=tuple(notes),
        seconds=goal.seconds,
    )


class _Gaps(NamedTuple):
    """What each party could gain over a guide's rule, at most."""

    problem: Problem
    guide: Guide
    key: Array
    devices: list[Device]
    immediate: float | None
    nodes: int  # that a draw of the rule takes
    most_nodes: float = math.inf  # for each path of a bound

    def around(
        self, rule: Estimate, bias: float, goal: Goal, progress: bool | None, max_nodes: float
    ) -> tuple[Estimate, Estimate, float, list[str]]:
        """The two bounds, the fewest paths behind either, and any warnings.

        The rule's value may be off by `bias`, which is what an extrapolation leaves.
        """
        node = self.problem._node
        has_choice = self.problem.horizon - int(self.problem.start) > 1
        ends = {side: rule._replace(value=rule.value + side * bias) for side in (-1, 1)}
        paths = math.inf
        notes: list[str] = []
        # Each option that ends a path is one party's. Actions are all the holder's.
        parties = (range(node.ways, node.options) or [0]) if has_choice else []
        for i, option in enumerate(parties):
            side = node.side_of(option)
            try:
                blocks = self._blocks(option, notes)
                found = _outer_paths(
                    blocks, goal.first(1 / (len(parties) - i)), progress, max_nodes
                )
            except Unbounded:
                ends[side] = Estimate(side * math.inf, 0.0)
                notes = [_OPEN]
                continue
            # Most gaps are zero and a few are large, so their variance is itself uncertain.
            stderr = math.hypot(rule.stderr, tails.cautious_stderr(found))
            ends[side] = Estimate(ends[side].value + side * found.moments.mean, stderr)
            paths = min(paths, found.n)
        least = -math.inf if self.immediate is None else self.immediate
        low, high = (end._replace(value=max(end.value, least)) for end in (ends[-1], ends[1]))
        return low, high, paths, notes

    def _blocks(self, option: int, notes: list[str]) -> Blocks:
        """Of the gaps of the party who has this option. Any warning is added to `notes`."""
        timed = self.guide.timed(self.problem)
        worth = timed._horizon.worth_from(int(timed.start))
        upper: Callable[[Array, int], np.ndarray]
        if isinstance(timed, Control):
            trial = fold(self.key, 1, DUAL)
            foresight = Foresight.planned(timed, self.guide, trial, self.most_nodes)
            notes += [] if foresight.charges else [_LOOSE]
            upper = foresight.gaps
        else:
            upper = functools.partial(dual_gaps, timed, self.guide, option, self.most_nodes)

        def draw(job: Job) -> Tally:
            key = job.block_key(1)  # Blocks differ in size, so their first path numbers them.
            draws = np.asarray(upper(key, job.count) * worth, np.float64)
            return Tally.of_values(draws, job.count * _DRAWS_PER_OUTER * self.nodes)

        key = as_key(fold(self.key, option // 2, DUAL))
        return Blocks.on_host(draw, key, _LARGEST_BLOCK, self.devices)


def _for_each_side(goal: Goal) -> Goal:
    """The upper bound may add a gap to the rule's value, so each takes half of `tol`'s variance."""
    tol = goal.tol
    if tol is None:
        return goal
    return goal._replace(tol=None, others=lambda x: [Target(f"tol={tol:g}", tol / 2**0.5, x)])


def _outer_paths(blocks: Blocks, goal: Goal, progress: bool | None, max_nodes: float) -> Tally:
    """Under a time limit, one small block comes first, and its time sets the size of the rest."""
    paths = goal.n and max(goal.n // _DRAWS_PER_OUTER, _FEWEST_OUTER)
    first = Tally.empty()
    if goal.max_seconds:
        began = work_time()
        first = Run(Goal(_SMALLEST_BLOCK), first).draw(blocks)
        now = work_time()
        if now >= goal.deadline:
            return first
        # A block takes at most a quarter of the time left, even if it is in proportion to its size.
        size = first.n * (goal.deadline - now) / 4 / max(now - began, 1e-6)
        blocks = blocks._replace(size=int(np.clip(size, _SMALLEST_BLOCK, _LARGEST_BLOCK)))
    return Run(goal._replace(n=paths, least=_FEWEST_OUTER), first).draw(blocks, progress, max_nodes)


def _shortfalls(goal: Goal, draws: int, paths: float, stderr: float) -> list[str]:
    """A warning for each way in which the bounds were cut short."""
    found = []
    at_n = goal.n is not None and min(draws, (paths + 1) * _DRAWS_PER_OUTER) >= goal.n
    is_short = stderr > goal.tol if goal.tol else goal.n and not at_n
    if is_short:
        aim = f"tol={goal.tol:g}" if goal.tol else f"n={goal.n:,}"
        cause, limit = ("reached n", "n") if at_n else ("ran out of max_seconds", "max_seconds")
        found.append(f"the run {cause} before {aim}: raise {limit}")
    if paths < _FEWEST_OUTER:
        remedy = f"raise max_seconds, until it takes {_FEWEST_OUTER} and this warning goes"
        found.append(_too_few(paths, remedy))
    return found


def _too_few(paths: float, remedy: str) -> str:
    return (
        f"the upper bound had time for {paths} paths, which may have missed the rule's rarer "
        f"losses: {remedy}"
    )
