"""How many audits to make, and with how many children M, given what the pilot measured.

A node's audit probability is a rate times its *risk*: about the root mean square of the correction
that an audit would find there. Each node also keeps a floor, against errors that the pilot missed.
The rate, the floor and M are planned here, to add little variance and work to the rule's own.

- M is a multiple of 8, from 32 up. Audits that would be noisy get more children, since a few sharp
  audits have lighter tails than many blunt ones.
- One draw in 200 is audited, or more if audits would add over half of the rule's variance.
- An audit's child expects a tenth of a child of its own, or more if the rule is poor. From the
  fifth nested audit on it expects less than one, so the expected cost is finite for any guide.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from musejax._base.checks import Array
from musejax._engine.tiles import RUN
from musejax._estimator.advice import Schedule
from musejax._estimator.guided import UNITS, Draw
from musejax._guides.tuning import Pilots, Plans, Shrinking

# The r of an audit's level, by the number of audits above it, and the mean of its 2^N.
R = 1 - 2 ** -(1 + Plans.FIRST * Plans.FALL ** np.arange(Plans.DEPTHS))
_FAMILY = R / (2 * R - 1)
# Of M and the stages, so that chances that are rounded up add under a quarter of a child to a path.
_LARGEST_PRODUCT = UNITS / 4 / _FAMILY[-1]


class AuditPlan(NamedTuple):
    """A depth is the number of audits above a path. The last entries hold for all deeper ones."""

    children: Float[Array, ""]  # M. This, `r` and `budget` are as in `Schedule`.
    r: Float[Array, "depths"]
    rate: Float[Array, "depths"]  # a node's audit probability, for each unit of its risk
    budget: Float[Array, "depths"]
    far: Float[Array, "2"]  # the risk that a node keeps however far it is from the boundary
    error: Float[Array, "stages"]  # of the value near the boundary, where the pilot saw one
    trust_own: Bool[Array, ""]  # whether the user's continuation is the better estimate
    # The share of a child's noise that is left between two ways, which have the same numbers.
    kept: Float[Array, ""] | None = None

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.children, self.r, self.budget, Shrinking.GROWTH, Shrinking.STEEPNESS)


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
    def needed(self) -> float:
        """The audits a path at which they add no more variance than they may."""
        relative = min(self.risks.mean() / (self.deviation + 1e-37), 1e3)
        return Plans.NOISE * (1 + Plans.FAR_SHARE) * relative**2 / Plans.MOST_NOISE


class Quality(NamedTuple):
    """Of a guide near its boundary. Shares are of one child's standard deviation."""

    error: Float[np.ndarray, "stages"]
    error_share: float
    loss_share: float  # of what the rule clearly loses at a node there
    trust_own: bool
    is_learned: bool
    most_work: float  # that audits may add
    kept: float  # as in `AuditPlan`
    # How much longer a tile of paths runs than a tile of children. Each runs to about the horizon,
    # however soon most of its lanes stop.
    lengths: float


def sized_audits(
    quality: Quality, measure: Callable[[AuditPlan], tuple[PathRisks, PathRisks]], length: float
) -> AuditPlan:
    """`measure` follows the draws' own paths, and audits' children, under a plan with no audits.

    `length` is how many times longer than a quick one the run will be.
    """
    stages = quality.error.size
    error = quality.error_share
    loss = quality.loss_share
    thinning = min(length, Plans.MOST_THINNING)
    fewest = Plans.FEWEST_AUDITS / thinning

    def plan(size: int, rate: ArrayLike = 0, far: ArrayLike = 0) -> AuditPlan:
        measured = {"trust_own": np.array(quality.trust_own), "kept": np.array(quality.kept)}
        return _plan(size, rate, far, quality.error)._replace(**measured)

    # A few sharp audits have far lighter tails than many blunt ones. So where audits would be
    # noisy, M grows first: until their noise is well under the guide's error, or they are too dear.
    affordable = quality.most_work / thinning * quality.lengths / _FAMILY[0]  # children a path
    # Where that error makes real losses, blunter audits find them, and more of those can be nested.
    most = min(np.clip(2 * loss, error / 4, error / 2) ** -2, _LARGEST_PRODUCT / stages)
    size = _whole_runs(min(most, Plans.USUAL_CHILDREN))
    outer, nested = measure(plan(size))
    # A poor rule needs many nested audits. The rarer they are, the more one correction moves
    # its parent's mean, so some of M is given up to make them more frequent.
    offspring = (Plans.PER_LOSS * loss) ** 2 + (Plans.PER_ERROR * error) ** 2
    offspring = max(offspring, Plans.LEAST_OFFSPRING)
    most_offspring = np.clip(
        Plans.NESTED_NODES / stages, Plans.CHEAP_OFFSPRING, Plans.MOST_OFFSPRING[0]
    )
    variance = Plans.NESTED_VARIANCE * nested.needed * size * _FAMILY[1]
    smooth = min(variance**0.5, Plans.SMOOTH_OFFSPRING, most_offspring)
    if smooth > offspring:
        affordable = affordable * (1 - smooth) / (1 - offspring)
        offspring = smooth
    # Real losses are another matter. No M removes their noise, and only more audits do.
    losses = outer.needed * min(10 * loss, 1) ** 2
    most = min(most, affordable / max(losses, fewest))
    larger = _whole_runs(min(most, size * Plans.RESERVE * outer.needed / Plans.FEWEST_AUDITS))
    # Many actions make each child dear, which is a waste where there is next to nothing to find.
    idle = _whole_runs(Plans.IDLE_WORK * quality.lengths / _FAMILY[0] / Plans.FEWEST_AUDITS)
    other = larger if larger > size or quality.is_learned else max(larger, min(idle, size))
    if other > 1.5 * size or (other < size / 1.5 and not quality.is_learned):
        size = other
        outer, nested = measure(plan(size))
    # With hundreds of actions, even the fewest audits would take many times the work that any may.
    fewest = min(fewest, Plans.MOST_WORK * quality.lengths / _FAMILY[0] / size)
    audits = max(min(outer.needed, affordable / size), fewest)
    offspring = min(offspring, most_offspring)
    rate = outer.rate(audits), nested.rate(float(offspring / (size * _FAMILY[1])))
    planned = plan(size, rate, [outer.far, nested.far])
    # Paths with far more risk than the pilot's must not multiply the cost.
    spare = max(Plans.SPARE * offspring, Plans.MOST_OFFSPRING[-1]) / (size * _FAMILY[1:])
    return planned._replace(budget=np.minimum(planned.budget, np.append(1, spare)))


def probing_audits(paths: PathRisks, stages: int) -> AuditPlan:
    """A fair share of paths picks a node, and not all of them an early one."""
    plan = _plan(Plans.USUAL_CHILDREN, paths.rate(0.3), paths.far / 10, np.zeros(stages))
    return plan._replace(budget=np.full_like(plan.budget, Plans.WHOLE_BUDGET))


def blind_audits(stages: int) -> AuditPlan:
    """Floors settled every node that the pilot met. Nothing is known, so any other is suspect."""
    chances = np.array([0.3, 1 / (Plans.USUAL_CHILDREN * _FAMILY[1] * stages)])
    tiny = 1e-25  # A rate at which no risk counts, so that `far` alone sets the chance.
    return _plan(Plans.USUAL_CHILDREN, tiny, chances / tiny, np.zeros(stages))


def guessed_audits(spread: np.ndarray) -> AuditPlan:
    """With no time for a pilot: few audits, for a rough guide with this spread by stage."""
    error = Pilots.GUESSED_ERROR * spread
    size = Plans.USUAL_CHILDREN
    risk = Pilots.GUESSED_CONTESTED * error.sum(keepdims=True, dtype=float)
    paths = PathRisks(risk, np.array([spread.size]), float(spread.max()))
    nested = Plans.LEAST_OFFSPRING / (size * _FAMILY[1])
    return _plan(size, [paths.rate(Plans.FEWEST_AUDITS), paths.rate(nested)], paths.far, error)


def no_audits(stages: int) -> AuditPlan:
    """The plan of a guide that no pilot has seen yet."""
    return _plan(Plans.USUAL_CHILDREN, 0, 0, np.zeros(stages))


def _plan(children: int, rate: ArrayLike, far: ArrayLike, error: np.ndarray) -> AuditPlan:
    """`rate` and `far` are one number, or one for the draws' own paths and one for nested paths."""
    offspring = np.take(Plans.MOST_OFFSPRING, np.arange(R.size - 1), mode="clip")
    outer, nested = np.full(2, rate, float)
    return AuditPlan(
        children=np.asarray(children, float),
        r=R.copy(),
        # Deeper families are larger, so they are made as much rarer.
        rate=np.append(outer, nested * _FAMILY[1] / _FAMILY[1:]),
        budget=np.append(Plans.WHOLE_BUDGET, offspring / (_FAMILY[1:] * children)),
        far=np.full(2, far, float),
        error=np.asarray(error, float),
        trust_own=np.asarray(False),
        kept=np.ones(()),
    )


def _whole_runs(size: float) -> int:
    return RUN * max(round(size / RUN), 1)
