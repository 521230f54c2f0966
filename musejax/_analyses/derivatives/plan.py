"""Which route each figure takes, by trial draws, and what a run then draws for it."""

import enum
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy

from musejax._analyses.derivatives import paths, weights
from musejax._analyses.derivatives.differences import MISFIT, Case, Differences, Points, Trials
from musejax._analyses.derivatives.paths import Following
from musejax._analyses.derivatives.stencil import SURE, TERMS, Input, Stencil, tangent
from musejax._analyses.derivatives.weights import Weighing
from musejax._base.settings import in_this_threads_settings
from musejax._contracts.american import American
from musejax._contracts.clauses import rules_of
from musejax._driver.refining import Arrays, Choice
from musejax._driver.task import Task, immediate_reward
from musejax._engine.current import current
from musejax._engine.random import fold
from musejax._estimator.keys import FIRST_DATE, FIT, TRIAL
from musejax._guides.guide import Guide
from musejax._guides.reach import require_undrifted_reach
from musejax._market.correlation import Pairs
from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._problem.problem import Problem
from musejax._problem.substeps import halved
from musejax._result import tails
from musejax._result.identity import Source
from musejax._result.moments import Moments
from musejax._result.tally import Tally

_STORED = "derivatives."  # begins the names of a plan's arrays in a checkpoint


class Route(enum.IntEnum):
    DIFFERENCES = 0
    WEIGHTS = 1
    PATHS = 2


class Term(NamedTuple):
    """A derivative in one input, times a number."""

    moving: Input
    order: int
    factor: float = 1.0


class Figure(NamedTuple):
    """An array of derivatives, such as each asset's vega."""

    size: int
    entries: Callable[[], list[list[Term]]]  # each as a sum. Every call gives the same inputs.
    routes: tuple[Route, ...] = (Route.DIFFERENCES,)  # that it may take, the best first
    is_dear: bool = False  # whether it has too many inputs to take differences by choice


Figures = dict[str, Figure]


class Plan(NamedTuple):
    routes: dict[str, Route]  # none if stopping today is surely best
    stencils: list[Stencil]  # for each input that takes differences
    drifts: bool = False  # whether the rewards are too rare to do without them
    first_date: float = 0.0  # that weighted draws step to, with exercise at any time

    def named(self, route: Route) -> list[str]:
        return [name for name, own in self.routes.items() if own == route]

    def entries(self, wanted: Figures, route: Route) -> list[list[Term]]:
        return [entry for name in self.named(route) for entry in wanted[name].entries()]

    def orders(self, wanted: Figures) -> dict[Input, int]:
        """The inputs that take differences, each with the highest order that is wanted."""
        found: dict[Input, int] = {}
        for entry in self.entries(wanted, Route.DIFFERENCES):
            for term in entry:
                found[term.moving] = max(found.get(term.moving, 0), term.order)
        return found

    def among(self, fitted: Arrays) -> Arrays:
        fields = self._asdict() | {"routes": list(self.routes.values())}
        return fitted | {_STORED + name: np.array(x, float) for name, x in fields.items()}

    @classmethod
    def split(cls, fitted: Arrays, wanted: Figures) -> tuple["Plan", Arrays]:
        """The inverse of `among`. Release 0.3.0 stored none, and took each figure's best route."""
        others = {name: x for name, x in fitted.items() if not name.startswith(_STORED)}
        if len(others) == len(fitted):
            return cls({name: x.routes[0] for name, x in wanted.items()}, []), others
        routes, stencils, drifts, first = (fitted[_STORED + name].tolist() for name in cls._fields)
        stencils = [Stencil(step, int(side), *map(bool, flags)) for step, side, *flags in stencils]
        routes = dict(zip(wanted, map(Route, routes), strict=False))
        return cls(routes, stencils, bool(drifts), first), others


class Planner:
    """For a task whose value has been `fitted`. Plain MUSE has its `guide` from another fit."""

    def __init__(
        self, task: Task, wanted: Figures, source: Source, fitted: Arrays, guide: Guide | None
    ) -> None:
        self._task = task
        self._wanted = wanted
        self._guide = guide
        self._tile = source.tile
        self._key = np.array(source.key, np.uint32)
        self._choice = Choice.split(fitted)[0]
        self._problem, self._method = task.restored(fitted)
        self._around = functools.cache(self._differences)
        self._tangents = functools.cache(self._tangents_of)

    def plan(self, size: int, draws: float) -> Plan:
        """For a run of about so many draws, in blocks of this size."""
        trials = Trials(fold(self._key, 1, TRIAL), size, draws)
        if self._stops_today(trials):
            return Plan({}, [])
        drifts = self._needs_drifts(trials)
        plan = Plan({name: self._route(x, drifts) for name, x in self._wanted.items()}, [], drifts)
        option = self._task.problem
        if isinstance(option, American) and any("gamma" in x for x in plan.named(Route.WEIGHTS)):
            key = fold(self._key, 0, FIRST_DATE)
            first = weights.quiet_until(option, self._moved, cast(Guide, self._guide), key)
            plan = plan._replace(first_date=first)
        orders = plan.orders(self._wanted)
        if not orders:
            return plan
        around = self._around(drifts)
        choose = in_this_threads_settings(lambda x: around.chosen(x, orders[x], trials))
        with ThreadPoolExecutor(len(self._task.devices), "musejax") as threads:
            return plan._replace(stencils=list(threads.map(choose, orders)))

    def _stops_today(self, trials: Trials) -> bool:
        """Whether waiting surely gains no more than rounding."""
        immediate, floor = immediate_reward(self._task.problem), self._problem.min_reward
        if immediate is None or (floor is not None and immediate <= floor):
            return False
        found = trials.draw(self.centre(drifts=True))
        waiting = Moments.of(found.values)
        return waiting.mean + SURE * (waiting.stderr - found.rounding) < immediate

    def _needs_drifts(self, trials: Trials) -> bool:
        """Only if the draws fail without them, as they add to a slope's noise."""
        guide = self._guide if isinstance(self._method, Guided) else None
        if guide is None or not guide.mixture.any_drifts:
            return False
        if any(x.is_dear for x in self._wanted.values()):
            require_undrifted_reach(self._task.problem, trials.run)
            return False
        drifted, plain = (trials.draw(self.centre(drifts)).values for drifts in (True, False))
        apart = Moments.of(drifted - plain)
        is_in_doubt = bool(tails.doubts(Tally.of_values(plain, 0), 1))
        is_rare = plain.std() > MISFIT * drifted.std()
        return is_in_doubt or is_rare or abs(apart.mean) > SURE * apart.stderr

    def _route(self, figure: Figure, drifts: bool) -> Route:
        has_grid = self._around(drifts).has_grid
        # A grid's differences are far quieter than weights of the shortest steps, or than paths.
        is_american = isinstance(self._task.problem, American)
        if Route.WEIGHTS in figure.routes and not (drifts or (has_grid and is_american)):
            return Route.WEIGHTS
        # Paths take the sub-steps as they were stated, so those must be enough.
        if Route.PATHS not in figure.routes or drifts or self._choice.halvings:
            return Route.DIFFERENCES
        # But no control cancels a jump, and scores do better there.
        may_jump = not all(term.moving.is_smooth for (term,) in figure.entries())
        if has_grid and (is_american or not (may_jump and paths.has_scores(self._task.problem))):
            return Route.DIFFERENCES
        following = self._following(figure.entries())
        return (
            Route.PATHS
            if following and (following.reach.by_scores or not has_grid)
            else Route.DIFFERENCES
        )

    def centre(self, drifts: bool) -> Case:
        return self._problem, self._as_used(self._method, drifts)

    def points(self, plan: Plan) -> Points | None:
        stencils = dict(zip(plan.orders(self._wanted), plan.stencils, strict=True))
        if not stencils:
            return None
        around = self._around(plan.drifts)
        cases = [case for x, stencil in stencils.items() for case in around.cases(x, stencil)]
        terms = scipy.linalg.block_diag(*(x.terms for x in stencils.values()))
        by_input = dict(zip(stencils, terms.reshape(len(stencils), TERMS, -1), strict=True))

        def row(term: Term) -> np.ndarray:
            scale = math.factorial(term.order) / stencils[term.moving].step ** term.order
            return term.factor * scale * by_input[term.moving][term.order - 1]

        rows = [sum(map(row, entry)) for entry in plan.entries(self._wanted, Route.DIFFERENCES)]
        return Points([around.centre, *cases], np.array(rows), terms)

    def weighing(self, plan: Plan) -> Weighing | None:
        names = plan.named(Route.WEIGHTS)
        if not names:
            return None
        problem, method = self.centre(drifts=False)
        if plan.first_date:
            problem = self._moved(cast(American, self._task.problem)._from(plan.first_date))
        rules = rules_of(problem)
        clock = None
        if "theta" in names:
            ((term,),) = self._wanted["theta"].entries()
            clock = tangent(term.moving, lambda x: rules_of(self._moved(x)).process, rules.process)
        assets = cast(Any, self._task.problem)._assets
        pairs = Pairs(assets, is_whole="cross_gamma" in names)
        bends = assets + np.arange(len(pairs.indices[0]))
        own = {"delta": np.arange(assets), "gamma": bends[np.equal(*pairs.indices)]}
        own |= {"cross_gamma": bends, "theta": bends[-1:] + 1}
        kept = np.concatenate([own[name] for name in names])
        return Weighing(problem, weights.bare(problem, method), clock, kept, pairs)

    def following(self, plan: Plan) -> Following | None:
        entries = plan.entries(self._wanted, Route.PATHS)
        return self._following(entries) if entries else None

    def _following(self, entries: list[list[Term]]) -> Following | None:
        """None if paths would miss a jump."""
        moves = [self._tangents(term.moving) for (term,) in entries]
        guide = self._guide if self._task.stages > 1 else None
        return Following.of(self._problem, guide, moves, paths.has_scores(self._task.problem))

    def _tangents_of(self, moving: Input) -> paths.Moves:
        def leaves(problem: Problem) -> list[list[Any]]:
            return [jax.tree.leaves(halved(part, None)) for part in problem._parts]

        found = tangent(moving, lambda x: leaves(self._moved(x)), leaves(self._problem))
        return [
            {i: scipy.sparse.coo_array(x.reshape(1, -1)) for i, x in enumerate(part) if x.any()}
            for part in found
        ]

    def _differences(self, drifts: bool) -> Differences:
        def fit(problem: Problem) -> Method:
            fitted = self._method.unfitted().ready(problem, fold(self._key, 0, FIT))
            return self._as_used(fitted, drifts)

        return Differences(self.centre(drifts), self._moved, fit)

    def _moved(self, stated: Problem) -> Problem:
        problem = self._task.as_drawn(current(stated, None)[0], self._choice)
        return _with_terms(problem, self._problem)

    def _as_used(self, method: Method, drifts: bool) -> Method:
        if isinstance(method, Guided) and method.guide and not drifts:
            guides = [x._replace(mixture=x.mixture.stopped()) for x in method.guide.by_grid]
            method = method._replace(guide=Guide.of_grids(guides))
        return method._replace(tile=self._tile)


def _with_terms(problem: Any, centre: Any) -> Problem:
    """No path reads a contract's terms. With the centre's, it shares that one's programs."""
    if type(problem) is not type(centre) or not hasattr(centre, "_terms"):
        return problem
    found = problem._attached
    if found and centre._attached:
        levels = map(_with_terms, found.levels, centre._attached.levels)
        found = found._replace(levels=tuple(levels))
    return problem._replace(_terms=centre._terms, _attached=found)
