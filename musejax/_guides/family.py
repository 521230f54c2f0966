"""The protocol behind every family of guides, such as grids and networks.

A family's `design` function looks at the exploratory paths on the host, and settles shapes and
effort. Its `Design` then fits the `Values`, whose `Basis` reads a tile of states.

To add a family, write those three and put a `Family` in `FAMILIES` (`fit.py`). Every array of its
`Values` has a first axis of stages, and `read` gets one stage of it. Its control variates come
from `_estimator/`. The pilot then sizes its audits, and files store it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import Float

from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, State
from musejax._engine.batch import Batch
from musejax._estimator.controls import Variate
from musejax._guides.budget import Budget
from musejax._guides.exploration import Exploration
from musejax._guides.inputs import FeatureMap
from musejax._problem.problem import Problem

# The direction to drift in and the control variates of the next step, as in `Advice`.
ForStep = tuple[Float[jax.Array, "normals lanes"] | None, Sequence[Variate]]


class Site(NamedTuple):
    """A tile of states at which the continuation value is wanted."""

    batch: Batch
    feature_map: FeatureMap
    k: Stage
    x: State
    reward: Float[jax.Array, "lanes"]  # the nodes' `centre`
    floor: Float[jax.Array, "lanes"]
    later: Callable[[], "Values"] = NotImplemented  # the next stage's; `Guide.read` sets it


class Reading(NamedTuple):
    """What a guide's values say at a `Site`."""

    value: Float[jax.Array, "lanes"]  # the continuation value
    spread: Float[jax.Array, "lanes"]  # the standard deviation of one child's draw
    # The fit's error here, as a multiple of the usual. It is high where training paths were few,
    # and where a coarse grid has a kink.
    leverage: Float[jax.Array, "lanes"]
    for_step: Callable[[], ForStep]  # a function, since many callers do not need it
    lean: Callable[[], Number] = lambda: 0  # how far `value` was moved on purpose, to break ties


class Basis(Protocol):
    """A pytree of arrays."""

    @property
    def accuracy(self) -> float:
        """The value's usual error, as a share of a child's standard deviation."""

    @property
    def is_learned(self) -> bool:
        """Whether it comes from random paths, which is slow, and leaves a rough fit."""

    def read(self, coefficients: Float[Array, "rows functions"], site: Site) -> Reading:
        """The first three rows of `coefficients` must be enough for all but `for_step`."""

    @classmethod
    def stored_in(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        """From its fields by their dotted names, or None if those are another family's."""


class Values(NamedTuple):
    """What was fitted at one stage, or stacked by stage 0..horizon - 1."""

    basis: Basis
    coefficients: Float[Array, "*stages rows functions"]
    least_spread: Float[Array, "*stages"]
    # Bounds on the continuation value: the lowest and the highest that the fit saw at later stages.
    least_value: Float[Array, "*stages"]
    most_value: Float[Array, "*stages"]


class Request(NamedTuple):
    """What a family is asked to fit."""

    problem: Problem
    exploration: Exploration
    paths: int | None  # as the user asked
    budget: Budget  # Its `foresee` takes `Values`.


class Design(Protocol):
    def fit(self, problem: Problem, key: Array) -> tuple[Values, float] | None:
        """The values, and how many times a quick fit's effort they took. None if it has failed."""


class Family(NamedTuple):
    design: Callable[[Request], Design | None]  # None if it does not suit the problem
    basis: type[Basis]
    # Pure: values like these, for another problem of the same shape. By default they stay.
    refit: Callable[[Problem, Values, FeatureMap, Array], Values] = lambda problem, values, *_: (
        values
    )


def fields(kind: type, arrays: Mapping[str, np.ndarray], at: str = "") -> dict[str, np.ndarray]:
    """Those of a named tuple that are stored as arrays under this prefix."""
    names: tuple[str, ...] = kind._fields  # type: ignore[attr-defined]
    return {name: arrays[at + name] for name in names if at + name in arrays}
