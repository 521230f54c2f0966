"""Fit a guide: scout, fit its values, then let a pilot set the drifts and the audits."""

from typing import Any

import jax
import numpy as np

from musejax._base.bar import checked_progress
from musejax._base.checks import Array, whole
from musejax._base.clock import work_time
from musejax._base.pytree import State, is_traced
from musejax._base.settings import in_trace, outside_any_mesh
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._engine.stack import fetched
from musejax._estimator.keys import GUIDE, REGRESSION
from musejax._guides.budget import UNKNOWN, Budget
from musejax._guides.drift import mixture_of
from musejax._guides.family import Brief, Values
from musejax._guides.grid.design import GRID
from musejax._guides.grid.grid import Grid
from musejax._guides.guide import Guide, OwnPolicy
from musejax._guides.network.learning import NETWORK, NetworkDesign, cut_short
from musejax._guides.origin import Signature, origin_of
from musejax._guides.outlook import Lens
from musejax._guides.pilot import Pilot
from musejax._guides.plan import guessed_audits, no_audits
from musejax._guides.reach import require_undrifted_reach
from musejax._guides.scouts import Scouting, scout
from musejax._guides.tuning import Learning, Pilots
from musejax._problem.problem import Problem, checked_problem, require_choices
from musejax._problem.user import UserFunction, optional_function

# The first that suits a problem serves it.
FAMILIES = [GRID, NETWORK]


@outside_any_mesh
def fit_guide(
    problem: Problem,
    key: int | Array,
    *,
    paths: int | None = None,
    features: UserFunction | None = None,
    continuation: UserFunction | None = None,
    policy: UserFunction | None = None,
    progress: bool | None = None,
) -> Guide:
    """Fit a stopping rule, control variates and audit rates for `Guided(guide=...)`.

    The guided method is unbiased for any guide; a poor one costs variance. A guide also serves
    `problem.given(k, x)` and nearby spots, and is refitted where it meets any other problem. Call
    this outside `jit`. Its random numbers never recur in draws, even under the same key.

    Args:
        problem: a `Problem`, or an option from `bermudan`.
        key: a JAX key or an int.
        paths: training paths, by default 32,768. More also train for longer, and suit a long run.
            Without this or `features`, a small state gets a table or a grid, and no network.
        features: `features(k, x)`, a flat array to regress on in place of the network. A constant
            and the reward are always added.
        continuation: `continuation(k, x)`, your own estimate of the value of going on from
            `X_k = x`, discounted like the reward. The rule stops where the reward exceeds it. For a
            `Control` it gives one estimate for each action, without that action's reward.
        policy: `policy(k, x)`, your own rule in place of `continuation`. It gives what `mj.policy`
            would: True to stop, or an action. A result's `rule` is then its value, and `gap` what
            it loses.
        progress: whether to show a bar. By default, on long fits in terminals and notebooks.

    Returns:
        The guide, a pytree. `guide.save(path)` keeps it for `load_guide`.
    """
    problem, key = checked_problem(problem), key_words(key)
    if is_traced((problem, key)) or in_trace():
        raise TypeError("fit_guide cannot be traced: fit outside jit, and pass the guide in")
    paths, features, continuation = checked_options(paths, features, continuation, policy)
    require_choices(problem, "fit_guide")
    budget = Budget(progress=checked_progress(progress))
    problem, functions = current(problem, (features, continuation))
    guide = with_origin(fit_within(budget, problem, key, paths, *functions), problem)
    return guide.with_functions(features, continuation)


def fit_within(
    budget: Budget,
    problem: Problem,
    key: Array,
    paths: int | None,
    features: UserFunction | None,
    continuation: UserFunction | None,
    starts: list[State] | None = None,
) -> Guide:
    """`fit_guide` on checked arguments. It does less where it would not end in time.

    With `starts`, the guide serves all those first states, and has no drifts.
    """
    began = work_time()
    if problem.horizon == 0:
        return fit_rule(problem, key)
    if problem._grids:
        guides, options = [], (paths, features, continuation, starts)
        for i, grid in enumerate(problem._grids):
            # The first compiles for all, and each has half the stages of the one before.
            share = budget.first(1 if grid is problem._grids[-1] else 0.7)._replace(
                foresee=lambda like: budget.foresee(Guide.of_grids([like] * len(problem._grids)))
            )
            guides.append(
                fit_within(share._replace(foresee=id) if i else share, grid, key, *options)
            )
        return Guide.of_grids(guides)
    # Draws use small second words under their key, so this key is apart from all of theirs.
    key = fold(np.asarray(key), 0, GUIDE)
    scouting = scout(cut_short(problem), features, fold(key, 2), starts)
    pilot_takes = Pilots.SCOUTINGS * (work_time() - began)

    def guide_of(values: Values) -> Guide:
        # Of an endless problem, the last stage that is kept serves all later ones.
        values = jax.tree.map(lambda x: x[: problem.horizon], values)
        # Only learning needs an ending. Others would compile anew wherever the scouts found one.
        lens = scouting.lens if values.basis.is_learned else scouting.lens._replace(ending=None)
        return _unplanned(problem, values, lens)._replace(own_continuation=continuation)

    def foresee(like: Values) -> None:
        Pilot.foresee(problem, guide_of(like))
        budget.foresee(guide_of(like))

    brief = Brief(problem, scouting, paths, budget.first(0.6)._replace(foresee=foresee))
    designs = filter(None, (family.design(brief) for family in FAMILIES))
    values, effort = next(filter(None, (design.fit(problem, fold(key, 0)) for design in designs)))
    guide = guide_of(values)
    # Values that are not learned are sharp and quick, and would be wasted without a pilot.
    may_skip_pilot = values.basis.is_learned and not scouting.must_drift
    if work_time() + pilot_takes > budget.until and may_skip_pilot:
        spread = np.asarray(guide.values.least_spread) / Learning.LEAST_SPREAD
        return guide._replace(audits=guessed_audits(spread))
    trial = scouting.trial.stopped() if starts else scouting.trial
    pilot = Pilot(problem, guide, trial, fold(key, 1), budget.first(0.6).until, starts, budget.tol)
    if scouting.must_drift and pilot.drifts_failed:
        require_undrifted_reach(problem)
    return guide._replace(mixture=pilot.mixture, audits=pilot.audits(effort))


def with_origin(guide: Guide, problem: Problem) -> Guide:
    """For one that leaves the call which fitted it, and so may meet other problems."""
    if problem.horizon == 0:
        return guide
    return guide._replace(origin=fetched(origin_of(guide.timed((problem._grids or [problem])[0]))))


def fit_rule(
    problem: Problem,
    key: int | Array,
    paths: int | None = None,
    features: UserFunction | None = None,
    *,
    memory: float = Learning.MEMORY,
    budget: Budget = UNKNOWN,
) -> Guide:
    """A network with no drifts or audits, on paths apart from those of draws and guides."""
    scouting = Scouting.none(problem, features)
    if problem.horizon == 0:
        # With today as the only date there is no stage to fit, and the guide is never consulted.
        nothing = np.zeros((1, 0, 0))
        values = Values(Grid(nothing, nothing, nothing), nothing, nothing, nothing, nothing)
    else:
        key = fold(np.asarray(key_words(key)), 0, REGRESSION)
        brief = Brief(problem, scouting, paths, budget._replace(foresee=id))
        values, _ = NetworkDesign(brief, memory).fit(problem, key)
    return _unplanned(problem, values, scouting.lens)


def checked_options(
    paths: object, features: object, continuation: object, policy: object = None
) -> tuple[int | None, UserFunction | None, Any]:
    """The last is the user's own rule, as a guide holds it."""
    if continuation is not None and policy is not None:
        raise ValueError("continuation and policy each give a rule: pass one of them")
    rule = optional_function("policy", policy)
    return (
        None if paths is None else whole("paths", paths, minimum=16, maximum=2**26),
        optional_function("features", features),
        optional_function("continuation", continuation) if rule is None else OwnPolicy(rule),
    )


def _unplanned(problem: Problem, values: Values, lens: Lens) -> Guide:
    return Guide(
        values=values,
        audits=no_audits(len(values.coefficients)),
        mixture=mixture_of(1),
        start=np.asarray(int(problem.start)),
        lens=lens,
        own_continuation=None,
        origin=None,
        shape=Signature.of(problem),
    )
