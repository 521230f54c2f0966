"""Guided MUSE: follow a fitted rule, and spend MUSE only on what that rule loses."""

import numpy as np
from jaxtyping import Bool

from musejax._base.checks import Array, brief
from musejax._base.pytree import Number
from musejax._engine.audits import Followed
from musejax._engine.shapes import Key
from musejax._engine.split import Split
from musejax._engine.tiles import Tile, guided_tile, whole_runs
from musejax._estimator.guided import Mode, draws
from musejax._guides.advising import Advising
from musejax._guides.budget import Budget
from musejax._guides.fit import checked_options, fit_within
from musejax._guides.guide import Guide
from musejax._guides.runner import Notes, followed
from musejax._methods.method import Block, Fitted, Method, checked_tile
from musejax._problem.problem import Problem
from musejax._problem.refinement import Refinement
from musejax._problem.user import UserFunction


class Guided(Fitted):
    """Guided MUSE: unbiased values at long horizons, at a cost about linear in the stages.

    Paths follow a fitted rule, the *guide*. Now and then a node is audited: MUSE estimates what the
    rule loses there, and that is added back. The mean is right for any guide, and a poor one costs
    only variance. A result gives the rule's own value as `rule`, and what it loses as `gap`.

    It serves every problem but `Nested`, and `estimate` takes it by default. There is nothing to
    tune. A draw is usually worth hundreds of plain MUSE's, so ask for `tol=` or `max_seconds=`
    rather than for millions of draws. Before the first draw, the fit and its compilation take some
    seconds.

    Args:
        guide: from `fit_guide` or `load_guide`. `sample` needs one, and `estimate` fits one if
            there is none. A guide that meets another problem is refitted first. A problem with
            other shapes or another horizon is refused.
        paths: training paths of the network, as in `fit_guide`. This and the next three are options
            of the fit, and are refused beside a `guide`.
        features: `features(k, x)`, a flat array to regress on in place of the network.
        continuation: `continuation(k, x)`, your own estimate of the value of going on. `res.rule`
            is then the value of your rule, and `res.gap` what it loses.
        policy: `policy(k, x)`, your own decisions, as `mj.policy` gives them. They are audited in
            the same way.
        tile: how many paths are stepped together. By default that follows from the state's size and
            the device. A smaller one takes less memory, and gives other draws of the same law.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> res = mj.estimate(option, key=0, tol=0.001, method=mj.Guided())
        >>> guide = mj.fit_guide(option, key=1)  # Fit once, to draw under jit or vmap.
        >>> draws = mj.sample(option, key=0, n=10_000, method=mj.Guided(guide=guide))
    """

    _auditing: Bool[Array, ""]
    _runs_on_host = _refines = True

    def __init__(
        self,
        *,
        guide: Guide | None = None,
        paths: int | None = None,
        features: UserFunction | None = None,
        continuation: UserFunction | None = None,
        policy: UserFunction | None = None,
        tile: int | None = None,
    ) -> None:
        if guide is not None and not isinstance(guide, Guide):
            raise TypeError(f"guide is {brief(guide)}: pass what mj.fit_guide returns")
        options = paths, features, continuation, policy
        if guide is not None and any(option is not None for option in options):
            raise ValueError("guide is already fitted: pass the options of a fit to fit_guide")
        paths, features, continuation = checked_options(*options)
        self._set(guide=guide, paths=paths, features=features, continuation=continuation)
        self._set(tile=checked_tile(tile), _auditing=np.asarray(True))

    @property
    def name(self) -> str:
        return "Guided"

    @property
    def bias(self) -> str | None:
        return None if self._auditing else "biased: it values the guide's rule, with no audits"

    def _fit(self, problem: Problem, key: Key, budget: Budget) -> Guide:
        return fit_within(budget, problem, key, self.paths, self.features, self.continuation)

    def expected_nodes(self, problem: Problem) -> float:
        # Paths stop early, and the pilot gives audits a few times their work.
        return 3.0 * problem._horizon.usual_length

    def lanes(self, problem: Problem, n: int | None = None) -> int:
        return whole_runs(problem, self._lanes_for(guided_tile(problem), n))

    def draw(
        self, problem: Problem, key: Key, n: int, count: Number, split: Split | None = None
    ) -> Block:
        if self.guide is None:
            raise ValueError(
                "method has no guide, and sample cannot fit one: pass "
                "mj.Guided(guide=mj.fit_guide(problem, key)), or call mj.estimate"
            )
        guide = self.guide.starting_at(problem.start)
        problem = guide.timed(problem)
        mode = Mode(in_walk=np.bool_(True), drifts=np.bool_(True), audits=self._auditing)

        def follow(tile: Tile) -> Followed:
            return followed(problem, guide, tile, mode)[:2]

        values, paths = draws(
            problem,
            Advising(guide),
            follow,
            key,
            n=n,
            count=count,
            lanes=self.lanes(problem, n),
            notes=len(Notes._fields),
        )
        block = Block(values, paths.nodes, paths.levels, paths.rule, paths.fault)
        return block._replace(notes=Notes(*paths.notes))

    def _following(self, guide: Guide) -> "Guided":
        """The method that only values this guide's rule. It shares the compiled code."""
        return Guided(guide=guide, tile=self.tile)._replace(_auditing=np.asarray(False))

    def on_levels(self, refinement: Refinement) -> list[Method]:
        """Levels that share a fitted rule leave its audits to the central one.

        A user's rule may lose far more, and so more on one level than on another.
        """
        guide = self.guide
        if guide is not None and refinement.central is None:
            return [self._replace(guide=own) for own in guide.by_grid]
        if guide is None or guide.own_continuation is not None:
            return super().on_levels(refinement)
        follower = self._replace(_auditing=np.asarray(False))
        return [
            self if i == refinement.central else follower for i in range(len(refinement.levels))
        ]
