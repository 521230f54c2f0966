"""How many audits to make, and with how many children M, given what the pilot measured.

A node's audit probability is a rate times its *risk*: about the root mean square of the correction
that an audit would find there. Each node also keeps a floor, against errors that the pilot missed.

- Audits add variance in inverse proportion to their work. So a given error is reached soonest if
  they add the same share to both, and that sets their work.
- Children go first to making audits sharp, until their noise is as small as the guide's error, and
  then to making more than the fewest audits.
- Nested audits are about as frequent as the wrong decisions on a child's path.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from musejax._base.checks import Array
from musejax._engine.tiles import RUN
from musejax._estimator.advice import Schedule, most_reach
from musejax._estimator.guided import UNITS, Draw
from musejax._guides.tuning import Pilots, Plans, Rounds, Shrinking

# The expected children of an audit that stays in doubt, over M. About a third stay so for long.
_LARGEST_FAMILY = 1 + math.fsum(2**n / 2 * most_reach(n, Rounds.PATIENCE) for n in range(1, 64))
_USUAL_FAMILY = 1 + (_LARGEST_FAMILY - 1) / 3


class AuditPlan(NamedTuple):
    """A depth is the number of audits above a path. The last entries hold for all deeper ones."""

    children: Float[Array, ""]  # M. This and `budget` are as in `Schedule`.
    rate: Float[Array, "depths"]  # a node's audit probability, for each unit of its risk
    budget: Float[Array, "depths"]
    far: Float[Array, "2"]  # the risk that a node keeps however far it is from the boundary
    error: Float[Array, "stages"]  # of the value near the boundary, where the pilot saw one
    trust_own: Bool[Array, ""]  # whether the user's continuation is the better estimate
    # The share of a child's noise that is left between two ways, which have the same numbers.
    kept: Float[Array, ""] | None = None

    @property
    def schedule(self) -> Schedule:
        return Schedule(
            children=self.children,
            budget=self.budget,
            patience=Rounds.PATIENCE,
            clear=Rounds.CLEAR,
            least_doubt=Rounds.LEAST_DOUBT,
            growth=Shrinking.GROWTH,
            steepness=Shrinking.STEEPNESS,
        )


class PathRisks(NamedTuple):
    """The sums of `PathNotes`, on pilot paths that make no audit."""

    risks: Float[np.ndarray, "paths"]
    choices: Float[np.ndarray, "paths"]
    deviation: float  # of a path's value
    weights: Float[np.ndarray, "paths"] | float = 1.0  # how often a draw is like each path

    @classmethod
    def of(cls, draws: Draw, deviation: float, undrifted: bool = False) -> "PathRisks":
        """`undrifted` says that the draws will not drift as these paths did."""
        risks, choices, weight = (
            np.nan_to_num(np.asarray(x, float)) for x in (*draws.notes[:2], draws.weight)
        )
        return cls(risks, choices, deviation, weight + 1e-300 if undrifted else 1.0)

    @property
    def far(self) -> float:
        """As in `AuditPlan`. Where risks are small, it makes nearly all the audits."""
        weight = Plans.FAR_SHARE * self.risks.mean() + 1e-3 * self.deviation + 1e-30
        return weight / max(self.choices.mean(), 1e-20 * weight, 1e-30)

    def rate(self, audits: float) -> float:
        """That at which a path has this many audits."""
        totals = self.risks + self.far * self.choices
        rate = min(audits / (totals.mean() + 1e-37), 1e36)
        most = min(Plans.MOST_RAISED * rate, 1e36)
        # A few paths may hold most of the risk, and can have but one audit each.
        for _ in range(8):
            odds = rate * totals / self.weights
            made = np.mean(self.weights * odds / (1 + odds))
            rate = min(rate * audits / (made + 1e-200), most)
        return float(rate)

    @property
    def relative(self) -> float:
        """A path's mean risk, over its deviation."""
        return min(self.risks.mean() / (self.deviation + 1e-37), 1e3)


class Quality(NamedTuple):
    """Of a guide near its boundary."""

    error: Float[np.ndarray, "stages"]
    error_share: float  # of one child's standard deviation
    trust_own: bool
    most_work: float  # that audits may add
    kept: float  # as in `AuditPlan`
    ways: int
    # How much longer a tile of paths runs than a tile of children. Each runs to about the horizon,
    # however soon most of its lanes stop.
    lengths: float


def sized_audits(
    quality: Quality, measure: Callable[[AuditPlan], tuple[PathRisks, PathRisks]], length: float
) -> AuditPlan:
    """`measure` follows the draws' own paths, and audits' children, under a plan with no audits.

    `length` is how many times longer than a quick one the run will be.
    """
    error = quality.error_share
    thinning = min(length, Plans.MOST_THINNING)
    fewest = Plans.FEWEST_AUDITS / thinning
    per_child = _USUAL_FAMILY / quality.lengths  # in draws, for each child of a first round

    def plan(size: int, rate: ArrayLike = 0, far: ArrayLike = 0) -> AuditPlan:
        measured = {"trust_own": np.array(quality.trust_own), "kept": np.array(quality.kept)}
        return _plan(size, rate, far, quality.error)._replace(**measured)

    def work(paths: PathRisks, size: int) -> float:
        """That audits should add, as a multiple of the rule's."""
        best = paths.relative * (Plans.NOISE * size * per_child / thinning) ** 0.5
        return min(best, quality.most_work)

    size = Plans.USUAL_CHILDREN
    outer, nested = measure(plan(size))
    # With many actions each child is dear, and even the fewest audits need fewer children.
    idle = min(size, Plans.IDLE_WORK / per_child / fewest)
    sharp = min(max(work(outer, size) / per_child / fewest, idle), Plans.SHARP / error**2)
    # Chances are rounded up, which must add under a quarter of a child to a path.
    most = UNITS / 4 / _LARGEST_FAMILY / quality.error.size / quality.ways
    other = RUN * max(round(min(sharp, most) / RUN), 1)
    if not size / 1.5 < other < 1.5 * size:
        size = other
        outer, nested = measure(plan(size))

    # Each node in doubt has a risk of about an audit's noise and the guide's error together. Only
    # the error's share of that is a real loss, which a parent passes on whole.
    wrong = nested.relative * error / (1 / size + error**2)
    offspring = float(np.clip(Plans.NESTED * wrong, *Plans.NESTED_RANGE))
    family = size * _USUAL_FAMILY
    # Each depth lies later, where about half as many nodes are left.
    cost = family / quality.lengths * (1 + offspring / (1 - offspring / 2))
    audits = max(work(outer, size) / cost, min(fewest, Plans.MOST_WORK / cost))
    rate = outer.rate(audits), nested.rate(offspring / family)
    return plan(size, rate, [outer.far, nested.far])


def probing_audits(paths: PathRisks, stages: int) -> AuditPlan:
    """A fair share of paths picks a node, and not all of them an early one."""
    plan = _plan(Plans.USUAL_CHILDREN, paths.rate(0.3), paths.far / 10, np.zeros(stages))
    return plan._replace(budget=np.full_like(plan.budget, Plans.WHOLE_BUDGET))


def blind_audits(stages: int) -> AuditPlan:
    """Floors settled every node that the pilot met. Nothing is known, so any other is suspect."""
    chances = np.array([0.3, 1 / (Plans.USUAL_CHILDREN * _LARGEST_FAMILY * stages)])
    tiny = 1e-25  # A rate at which no risk counts, so that `far` alone sets the chance.
    return _plan(Plans.USUAL_CHILDREN, tiny, chances / tiny, np.zeros(stages))


def guessed_audits(spread: np.ndarray) -> AuditPlan:
    """With no time for a pilot: few audits, for a rough guide with this spread by stage."""
    error = Pilots.GUESSED_ERROR * spread
    size = Plans.USUAL_CHILDREN
    risk = Pilots.GUESSED_CONTESTED * error.sum(keepdims=True, dtype=float)
    paths = PathRisks(risk, np.array([spread.size]), float(spread.max()))
    nested = Plans.NESTED_RANGE[0] / (size * _USUAL_FAMILY)
    return _plan(size, [paths.rate(Plans.FEWEST_AUDITS), paths.rate(nested)], paths.far, error)


def no_audits(stages: int) -> AuditPlan:
    """The plan of a guide that no pilot has seen yet."""
    return _plan(Plans.USUAL_CHILDREN, 0, 0, np.zeros(stages))


def _plan(children: int, rate: ArrayLike, far: ArrayLike, error: np.ndarray) -> AuditPlan:
    """`rate` and `far` are one number, or one for the draws' own paths and one for nested paths."""
    nested = np.array(Plans.MOST_OFFSPRING) / (_LARGEST_FAMILY * children)
    return AuditPlan(
        children=np.asarray(children, float),
        rate=np.full(2, rate, float),
        budget=np.append(Plans.WHOLE_BUDGET, nested),
        far=np.full(2, far, float),
        error=np.asarray(error, float),
        trust_own=np.asarray(False),
        kept=np.ones(()),
    )
