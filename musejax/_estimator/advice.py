"""What the estimator asks of a guide, and the checks of what the proof needs of the answers.

A guide that fails a check gives no number. On the host it is refused. Under `jit`, where nothing
can be raised, its draws are NaN. Numbers that are merely wrong pass, and cost only variance.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, is_traced
from musejax._base.rows import chosen
from musejax._engine.rollout import Visit
from musejax._engine.shapes import Flags, Floats, Ints, Offers
from musejax._estimator.controls import Variate
from musejax._estimator.drift import PARTS, Mixture


class Advice(NamedTuple):
    """For each lane. It may depend on the path so far, and on nothing later."""

    option: Ints
    value: Floats  # of going on, as a guess
    leading: Float[jax.Array, "normals lanes"] | None  # where to drift. Key noise has none.
    controls: Sequence[Variate]  # for the next step
    audit_rate: Floats  # the chance of an audit that it asks for, which the budget may lower
    presumed: Floats  # what the option loses, as a guess
    scale: Floats  # positive: the error up to which children's corrections count
    caution: Floats  # z², positive: a loss under z standard errors is left to later rounds
    broken: Flags  # whether it has failed here
    # For its own records: `noted(notes, weight, picked)` gives the path's notes after this node.
    noted: Callable[[PyTree, Floats, Flags], PyTree]


class Schedule(NamedTuple):
    """A path's depth is the number of audits above it. The last entries hold for all deeper."""

    children: Float[Array, ""]  # M, of an audit's first round
    budget: Float[Array, "depths"]  # bounds the sum of a path's chances of an audit
    patience: float  # the rounds after which an audit in doubt becomes ever less likely to go on
    clear: float  # the standard errors between two options at which the doubt is a half
    least_doubt: float
    growth: float  # of z², with each round
    steepness: float  # A loss is shrunk by a power of this times z².


def most_reach(n: Number, patience: Number) -> Number:
    """The chance that an audit which stays in doubt reaches round n.

    Each round costs twice the last. So this must fall faster than 2^-n for the cost to be finite.
    If it fell as any higher power, every nesting would make the tails heavier.
    """
    return 0.5**n / (1 + (n / patience) ** 8)


class Adviser(Protocol):
    """A guide, as the estimator sees it."""

    @property
    def schedule(self) -> Schedule: ...

    @property
    def mixture(self) -> Mixture: ...

    def advise(self, visit: Visit, floor: Floats, depth: Number, weight: Floats) -> Advice:
        """`depth` counts the audits above these paths, and `weight` undoes their drift.

        The visit has no stream, so that the noise ahead cannot be seen.
        """

    def blank_notes(self, lanes: int) -> PyTree: ...


def by_depth(table: Float[Array, "depths"], depth: Number) -> jax.Array:
    return jnp.asarray(table)[jnp.minimum(depth, len(table) - 1)]


def needs(schedule: Schedule, mixture: Mixture) -> dict[str, Array | np.bool_]:
    """Whether each thing that the proof needs of a guide's numbers holds."""
    xp = namespace(schedule, mixture)
    shares = mixture.shares
    return {
        "a path's chances of an audit sum to under 1": _within(schedule.budget, 0, 1),
        "an audit has children": schedule.children >= 1,
        "every round has a chance": xp.asarray(schedule.patience >= 1) & (schedule.least_doubt > 0),
        "each drift has a share": np.bool_(shares.shape == mixture.drifts.shape),
        "the drifts' shares are the chances drawn with": (
            (shares >= 0).all() & (shares * PARTS % 1 == 0).all() & (shares.sum() == 1)
        ),
        "shrinking ends": xp.isfinite(schedule.growth + schedule.steepness),
        "some paths never drift": (shares[0] > 0) & (mixture.drifts[0] == 0),
        "the drifts are finite": xp.isfinite(mixture.drifts).all() & xp.isfinite(mixture.anchor),
    }


def require_sound(name: str, schedule: Schedule, mixture: Mixture) -> None:
    """Refuse a guide that fails one of the `needs`. Traced numbers are left to `is_sound`."""
    if is_traced((schedule, mixture)):
        return
    for need, holds in needs(schedule, mixture).items():
        if not np.all(holds):
            raise ValueError(
                f"{name} would bias the draws, as they need that {need}: fit it again with "
                "fit_guide"
            )


def is_sound(guide: Adviser) -> Array | np.bool_:
    """Whether it meets all the `needs`. Every block of draws asks this."""
    numbers = guide.schedule, guide.mixture
    if not is_traced(numbers):
        numbers = jax.device_get(numbers)
    return functools.reduce(operator.and_, needs(*numbers).values())


def is_usable(advice: Advice, offers: Offers) -> Flags:
    """The same for one node's advice. A control that is not finite leaves a draw that is not."""
    guards = advice.scale, advice.caution
    finite = jnp.isfinite(advice.value + advice.audit_rate + advice.presumed + sum(guards))
    allowed = chosen(1 * (offers > -jnp.inf), advice.option) > 0
    return finite & allowed & (jnp.minimum(*guards) > 0) & ~advice.broken


def _within(values: Array, low: float, high: float) -> Array | np.bool_:
    return ((values > low) & (values < high)).all()
