"""How many audits to make, and with how many children, given what the pilot measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from musejax._guides.follow import UNITS, Path
from musejax._guides.guide import Audits

# The r of an audit's level, by the number of audits above it; the last holds beyond. θ = -log2(1-r)
# falls to 1 fast enough for `tail_index` to stay above 2 at every depth that the stack holds.
FINITE_R = 1 - 2 ** -(1 + 0.22 * 0.6 ** np.arange(9))
# That makes deep families dear. A rule that clearly loses this share of a child's deviation needs
# many nested audits, and at a given cost it has far smaller errors with the paper's r.
_POOR, _CHEAP_R = 0.02, np.full_like(FINITE_R, 0.6)

_FEWEST_CHILDREN, _USUAL_CHILDREN = 8, 32
_SHARP = 0.01  # a guide's error, as a share of a child's deviation
FEWEST_AUDITS = 1 / 200  # a draw, so that 100,000 draws have hundreds
_MUCH_NEEDED = FEWEST_AUDITS / 4
# The variance of an audit's finding, over the square of its node's stake. Much of it lies in rare
# high levels, so M is sized as if it were this many times more.
_NOISE, _RESERVE = 2.0, 12.0
_MOST_NOISE, _MOST_WORK = 0.5, 6.0  # that audits may add, as multiples of the rule's
_MOST_THRIFT = 4  # A long run has many audits anyway, and makes them up to this much rarer.
_MOST_MADE_UP = 30  # the factor on a rate, for the audits that paths cannot take
_GUESSED_ERROR = 0.25  # of a guide that no pilot has measured, as a share of its spread
_FAR_SHARE = 0.25  # The audits far from the boundary, as a share of those near it.
# The audit children that a nested path may expect: at least, and at most by depth. The last holds
# for all deeper paths and is below 1, so a draw's expected cost is linear in the horizon.
_LEAST_OFFSPRING, _MOST_OFFSPRING = 0.1, np.array([6, 6, 6, 6, 0.7])
# Nested audits add about this times their `needed` over their number to a child's variance.
_LUMPS, _SMOOTH_OFFSPRING = 0.05, 0.65
# The nodes that those children may take, and the children that any horizon can afford.
_NESTED_NODES, _CHEAP_OFFSPRING = 40, 0.4
_WHOLE_BUDGET = 0.9  # of the chance that a path has an audit; the rest allows for rounding up


def _mean_family(r: np.ndarray) -> np.ndarray:
    """Of 2^N."""
    return r / (2 * r - 1)


# Of M and the stages, so that chances that are rounded up add under a quarter of a child to a path.
_LARGEST_PRODUCT = UNITS / 4 / _mean_family(FINITE_R)[-1]


class Look(NamedTuple):
    """Means over paths that make no audit."""

    stake: float
    choices: float  # the nodes that could be audited, each counted by its leverage squared
    deviation: float  # of a path's value
    each: Any = None  # by path: the stake, the choices, and how often a draw is like that path

    @classmethod
    def of(cls, paths: Path, deviation: float, undrifted: bool = False) -> "Look":
        """`undrifted` says that the draws will not drift as these paths did."""
        stake, choices = (np.nan_to_num(np.asarray(x, float)) for x in (paths.stake, paths.choices))
        often = np.nan_to_num(np.asarray(paths.weight, float)) + 1e-300 if undrifted else 1.0
        each = stake / often, choices / often, often
        return cls(float(stake.mean()), float(choices.mean()), deviation, each)

    @property
    def far(self) -> float:
        """Where little is at stake, nearly all audits guard against an error the pilot missed."""
        weight = _FAR_SHARE * self.stake + 1e-3 * self.deviation + 1e-30
        return weight / max(self.choices, 1e-20 * weight, 1e-30)

    def rate(self, audits: float) -> float:
        """That at which a path has this many audits."""
        first = rate = min(audits / (self.stake + self.far * self.choices + 1e-37), 1e36)
        # A few paths may hold most of the stake, and can have but one audit each.
        for _ in range(8 if self.each else 0):
            rate = min(rate * audits / (self.made(rate) + 1e-200), _MOST_MADE_UP * first, 1e36)
        return float(rate)

    def made(self, rate: float) -> float:
        """The audits a path at this rate."""
        stake, choices, often = self.each
        wanted = rate * (stake + self.far * choices)
        return float(np.mean(often * wanted / (1 + wanted)))

    @property
    def needed(self) -> float:
        """The audits a path at which they add no more variance than they may."""
        relative = min(self.stake / (self.deviation + 1e-37), 1e3)
        return _NOISE * (1 + _FAR_SHARE) * relative**2 / _MOST_NOISE


class Quality(NamedTuple):
    """Of a guide near its boundary. Shares are of one child's standard deviation."""

    error: np.ndarray  # (stages,)
    error_share: float
    loss_share: float  # of what the rule clearly loses at a node there
    trust_own: bool
    # How much longer a tile of paths runs than a tile of children. Each runs to about the horizon,
    # however soon most of its lanes stop.
    lengths: float


def sized_audits(
    quality: Quality, looks: Callable[[Audits], tuple[Look, Look]], length: float
) -> Audits:
    """`looks` follows the draws' own paths, and audits' children, under a plan with no audits.

    `length` is how many times longer than a quick one the run will be.
    """
    thrift = min(length, _MOST_THRIFT)
    fewest = FEWEST_AUDITS / thrift
    r = _CHEAP_R if quality.loss_share > _POOR else FINITE_R

    def plan(size: int, rate: Any = 0, far: Any = 0) -> Audits:
        return _plan(size, rate, far, quality.error, quality.trust_own, r)

    # A few sharp audits have far lighter tails than many blunt ones. So where audits would be
    # noisy, M grows first: until their noise is well under the guide's error, or they are too dear.
    affordable = _MOST_WORK / thrift * quality.lengths / _mean_family(r)[0]  # children a path
    # Where that error makes real losses, blunter audits find them, and more of those can be nested.
    noise = np.clip(2 * quality.loss_share, quality.error_share / 4, quality.error_share / 2)
    most = min(noise**-2, _LARGEST_PRODUCT / quality.error.size)
    # A guide whose error is not negligible may err most where the pilot saw nothing.
    margin = _MOST_THRIFT / thrift if quality.error_share > _SHARP else 1
    size = _even(min(most, margin * _USUAL_CHILDREN))
    outer, nested = looks(plan(size))
    # A poor rule needs many nested audits. Any finding is also a lump in its parent's mean, and the
    # larger the rarer they are, so some of M is given up to make them smaller.
    offspring = max(
        (12 * quality.loss_share) ** 2 + (2 * quality.error_share) ** 2, _LEAST_OFFSPRING
    )
    most_offspring = np.clip(
        _NESTED_NODES / quality.error.size, _CHEAP_OFFSPRING, _MOST_OFFSPRING[0]
    )
    lumps = _LUMPS * nested.needed * size * _mean_family(r)[1]
    smooth = min(lumps**0.5, _SMOOTH_OFFSPRING, most_offspring)
    if smooth > offspring:
        offspring, affordable = smooth, affordable * (1 - smooth) / (1 - offspring)
    # Real losses are another matter. No M removes their noise, and only more audits do.
    losses = outer.needed * min(10 * quality.loss_share, 1) ** 2
    most = min(most, affordable / max(losses, fewest))
    # Where few paths can be audited at all, each audit weighs much, and can be sharper.
    scarce = (fewest / (outer.made(outer.rate(fewest)) + 1e-30)) ** 2
    larger = _even(min(most, size * max(_RESERVE * outer.needed / FEWEST_AUDITS, scarce)))
    if larger > 1.5 * size:
        size, (outer, nested) = larger, looks(plan(larger))
    # With much at stake, it takes more audits to show that the rule loses little.
    fewest *= np.clip((outer.needed / _MUCH_NEEDED) ** 0.5, 1, 2)
    audits = max(min(outer.needed, affordable / size), fewest)
    offspring = min(offspring, most_offspring)
    rate = outer.rate(audits), nested.rate(float(offspring / (size * _mean_family(r)[1])))
    planned = plan(size, rate, [outer.far, nested.far])
    # Paths with far more at stake than the pilot's must not multiply the cost.
    spare = max(4 * offspring, _MOST_OFFSPRING[-1]) / (size * _mean_family(r)[1:])
    return planned._replace(budget=np.minimum(planned.budget, np.append(1, spare)))


def probing_audits(look: Look, stages: int) -> Audits:
    """A fair share of paths picks a node, and not all of them an early one."""
    plan = _plan(_USUAL_CHILDREN, look.rate(0.3), look.far / 10, np.zeros(stages))
    return plan._replace(budget=np.full_like(plan.budget, _WHOLE_BUDGET))


def blind_audits(stages: int) -> Audits:
    """Floors settled every node that the pilot met. Nothing is known, so any other is suspect."""
    chances = np.array([0.3, 1 / (_USUAL_CHILDREN * _mean_family(FINITE_R)[1] * stages)])
    tiny = 1e-25  # A rate at which no stake counts, so that `far` alone sets the chance.
    return _plan(_USUAL_CHILDREN, tiny, chances / tiny, np.zeros(stages))


def guessed_audits(spread: np.ndarray) -> Audits:
    """With no time for a pilot: few audits, for a rough guide with this spread by stage."""
    error, size = _GUESSED_ERROR * spread, _USUAL_CHILDREN
    # As if one node in 24 were on the boundary.
    look = Look(stake=float(error.sum()) / 24, choices=spread.size, deviation=float(spread.max()))
    nested = _LEAST_OFFSPRING / (size * _mean_family(_CHEAP_R)[1])
    return _plan(size, [look.rate(FEWEST_AUDITS), look.rate(nested)], look.far, error, r=_CHEAP_R)


def no_audits(stages: int) -> Audits:
    """The plan that only follows the rule."""
    return _plan(_USUAL_CHILDREN, 0, 0, np.zeros(stages))


def _plan(
    children: int,
    rate: Any,
    far: Any,
    error: np.ndarray,
    trust_own: Any = False,
    r: np.ndarray = FINITE_R,
) -> Audits:
    """`rate` and `far` are one number, or one for the draws' own paths and one for nested paths."""
    family = _mean_family(r)
    depths = np.minimum(np.arange(r.size - 1), _MOST_OFFSPRING.size - 1)
    budget = [_WHOLE_BUDGET, *_MOST_OFFSPRING[depths] / (family[1:] * children)]
    outer, nested = np.full(2, rate, float)
    return Audits(
        children=np.asarray(children, float),
        r=r.copy(),
        # Deeper families are larger, so they are made as much rarer.
        rate=np.append(outer, nested * family[1] / family[1:]),
        budget=np.array(budget),
        far=np.full(2, far, float),
        error=np.asarray(error, float),
        trust_own=np.asarray(trust_own),
    )


def _even(size: float) -> int:
    return 2 * int(max(size, _FEWEST_CHILDREN) / 2)
