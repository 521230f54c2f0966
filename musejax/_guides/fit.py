"""Fit a guide: explore, fit its values, then let a pilot set the drifts and the audits."""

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
from musejax._guides.exploration import Exploration, explore, mixture_of
from musejax._guides.family import Request, Values
from musejax._guides.grid.design import GRID
from musejax._guides.grid.grid import Grid
from musejax._guides.guide import Guide, OwnPolicy, OwnRule
from musejax._guides.inputs import FeatureMap
from musejax._guides.network.learning import NETWORK, NetworkDesign, cut_short, kept_stages
from musejax._guides.origin import Signature, origin_of
from musejax._guides.pilot import Pilot
from musejax._guides.plan import guessed_audits, no_audits
from musejax._guides.reach import require_undrifted_reach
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

    The guided method is unbiased for any guide, and a poor one only costs variance. `estimate` fits
    its own. Fit one here to reuse it, to save it, or to draw under `jit`, `vmap` or `pmap`. This
    function itself cannot be traced. Its random numbers never recur in draws, even under one key.

    A state with few possible values gets a table, one in which up to three numbers move freely gets
    a grid, and any other gets a small neural network for each stage. The network needs no help
    where the value follows the largest or the smallest of many like things. Otherwise give the
    problem `factors`. Where stopping and going on tie, a proven `min_continuation` helps as much.

    The guide also serves `problem.given(k, x)`, and first states within a third of a path's noise
    of its own. One with a table or with importance sampling needs the very same first state. On any
    other problem of the same shapes and horizon it is first fitted again, and on others refused.

    Args:
        problem: a `Problem`, a `Control` or a contract.
        key: a JAX key or an int.
        paths: the network's training paths, from 16 to $2^{26}$. The default is 32,768, twice that
            with actions, up to eight times that on an accelerator, and fewer where they would take
            over 1 GB. More paths also train for longer, and suit a long run. Past 2,048 they are
            rounded up to a multiple of that. With this or `features` there is no table or grid.
        features: `features(k, x)`, a flat array to regress on in place of the network. A constant
            and the reward are always added.
        continuation: `continuation(k, x)`, your own estimate of the value of going on from
            $X_k = x$, discounted like the reward. The rule stops where the reward exceeds it. For a
            `Control` it gives one estimate for each action, without that action's reward. A
            result's `rule` is then your rule's value, and `gap` what it loses.
        policy: `policy(k, x)`, your own rule in place of `continuation`, and audited likewise. It
            gives what `mj.policy` would: True to stop, an action, or the choice of two parties.
        progress: whether to show a bar. By default, on long fits in terminals and notebooks.

    Returns:
        The guide, an opaque pytree. `guide.save(path)` writes it to a file for `load_guide`.

    Examples:
        >>> guide = mj.fit_guide(option, key=1)
        >>> method = mj.Guided(guide=guide)
        >>> jax.jit(lambda key: mj.sample(option, key, 100_000, method=method))(0)
    """
    problem = checked_problem(problem)
    key = key_words(key)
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
    continuation: OwnRule,
    starts: list[State] | None = None,
) -> Guide:
    """`fit_guide` on checked arguments. It does less where it would not end in time.

    With `starts`, the guide serves all those first states, and has no drifts.
    """
    began = work_time()
    if problem.horizon == 0:
        return fit_rule(problem, key)
    if problem._refinement:
        parts = problem._parts
        guides: list[Guide] = []
        # The first compiles for all, and each has half the stages of the one before.
        ahead = budget._replace(foresee=lambda x: budget.foresee(Guide.of_grids([x] * len(parts))))
        for part in parts:
            share = ahead.first(1 if part is parts[-1] else 0.7)
            guides.append(fit_within(share, part, key, paths, features, continuation, starts))
            ahead = budget._replace(foresee=id)
        return Guide.of_grids(guides)
    # Draws use small second words under their key, so this key is apart from all of theirs.
    key = fold(np.asarray(key), 0, GUIDE)
    exploration = explore(cut_short(problem), features, fold(key, 2), starts)
    pilot_takes = Pilots.EXPLORATIONS * (work_time() - began)

    def guide_of(values: Values) -> Guide:
        # Of an endless problem, the last stage that is kept serves all later ones.
        stages = kept_stages(problem) if values.basis.is_learned else problem.horizon
        values = jax.tree.map(lambda x: x[:stages], values)
        feature_map = exploration.feature_map
        if not values.basis.is_learned:  # Only a network reads it, and others would compile anew.
            feature_map = feature_map._replace(knock_out=None)
        return _unplanned(problem, values, feature_map)._replace(own_continuation=continuation)

    def foresee(like: Values) -> None:
        guide = guide_of(like)
        Pilot.foresee(guide.timed(problem), guide)
        budget.foresee(guide)

    request = Request(problem, exploration, paths, budget.first(0.6)._replace(foresee=foresee))
    designs = filter(None, (family.design(request) for family in FAMILIES))
    values, effort = next(filter(None, (design.fit(problem, fold(key, 0)) for design in designs)))
    guide = guide_of(values)
    problem = guide.timed(problem)
    # Values that are not learned are sharp and quick, and would be wasted without a pilot.
    may_skip_pilot = values.basis.is_learned and not exploration.must_drift
    if work_time() + pilot_takes > budget.until and may_skip_pilot:
        spread = np.asarray(guide.values.least_spread) / Learning.LEAST_SPREAD
        return guide._replace(audits=guessed_audits(spread))
    trial = exploration.trial.stopped() if starts else exploration.trial
    pilot = Pilot(problem, guide, trial, fold(key, 1), budget.first(0.6).until, starts, budget.tol)
    if exploration.must_drift and pilot.drifts_failed:
        require_undrifted_reach(problem)
    return guide._replace(mixture=pilot.mixture, audits=pilot.audits(effort))


def with_origin(guide: Guide, problem: Problem) -> Guide:
    """For one that leaves the call which fitted it, and so may meet other problems."""
    if problem.horizon == 0:
        return guide
    return guide._replace(origin=fetched(origin_of(guide.timed(problem._parts[0]))))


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
    exploration = Exploration.none(problem, features)
    if problem.horizon == 0:
        # With today as the only date there is no stage to fit, and the guide is never consulted.
        nothing = np.zeros((1, 0, 0))
        values = Values(Grid(nothing, nothing, nothing), nothing, nothing, nothing, nothing)
    else:
        key = fold(np.asarray(key_words(key)), 0, REGRESSION)
        request = Request(problem, exploration, paths, budget._replace(foresee=id))
        values, _ = NetworkDesign(request, memory).fit(problem, key)
    return _unplanned(problem, values, exploration.feature_map)


def checked_options(
    paths: object, features: object, continuation: object, policy: object = None
) -> tuple[int | None, UserFunction | None, OwnRule]:
    """The last is the user's own rule, as a guide holds it."""
    if continuation is not None and policy is not None:
        raise ValueError("continuation and policy each give a rule: pass one of them")
    rule = optional_function("policy", policy)
    return (
        None if paths is None else whole("paths", paths, minimum=16, maximum=2**26),
        optional_function("features", features),
        optional_function("continuation", continuation) if rule is None else OwnPolicy(rule),
    )


def _unplanned(problem: Problem, values: Values, feature_map: FeatureMap) -> Guide:
    return Guide(
        values=values,
        audits=no_audits(len(values.coefficients)),
        mixture=mixture_of(1),
        start=np.asarray(int(problem.start)),
        feature_map=feature_map,
        own_continuation=None,
        origin=None,
        shape=Signature.of(problem),
    )
