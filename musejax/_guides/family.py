"""The one protocol behind every family of guides, such as grids and networks.

A family has a `design` function, which looks at the scouts on the host and settles shapes and
effort. Its `Design` then fits the `Values`, whose `Basis` reads a tile of states.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, State
from musejax._engine.batch import Batch
from musejax._estimator.controls import Variate
from musejax._guides.budget import Budget
from musejax._guides.outlook import Lens
from musejax._guides.scouts import Scouting
from musejax._problem.problem import Problem


class Site(NamedTuple):
    """A tile of states to go on from."""

    batch: Batch
    lens: Lens
    k: Stage
    x: State
    reward: jax.Array  # the nodes' `centre`
    floor: jax.Array
    later: Callable[[], "Values"] = NotImplemented  # the next stage's; `Guide.read` sets it


class Reading(NamedTuple):
    """For each lane."""

    value: jax.Array  # of going on
    spread: jax.Array  # the standard deviation of one child's draw
    leverage: jax.Array  # the fit's error here, as a multiple of the usual
    # The leading direction and the controls, as in `Advice`. Many callers need neither.
    for_step: Callable[[], tuple[jax.Array | None, Sequence[Variate]]]
    lean: Callable[[], Number] = lambda: 0  # how far `value` was moved on purpose, to break ties


class Basis(Protocol):
    """A pytree of arrays."""

    @property
    def accuracy(self) -> float:
        """The value's usual error, as a share of a child's standard deviation."""

    @property
    def is_learned(self) -> bool:
        """Whether it comes from random paths, which is slow, and leaves a rough fit."""

    def read(self, coefficients: Array, site: Site) -> Reading:
        """The first three rows of `coefficients` must be enough for all but `for_step`."""

    @classmethod
    def stored_in(cls, arrays: Mapping[str, np.ndarray]) -> Self | None:
        """From its fields by their dotted names, or None if those are another family's."""


class Values(NamedTuple):
    """What was fitted at one stage, or stacked by stage 0..horizon - 1."""

    basis: Basis
    coefficients: Array  # (rows, functions)
    least_spread: Array
    # Of going on, to judge by the lowest and the highest that the fit saw at later stages.
    least_value: Array
    most_value: Array


class Brief(NamedTuple):
    """What a family is told."""

    problem: Problem
    scouting: Scouting
    paths: int | None  # as the user asked
    budget: Budget  # Its `foresee` takes `Values`.


class Design(Protocol):
    def fit(self, problem: Problem, key: Array) -> tuple[Values, float] | None:
        """The values, and how many times a quick fit's effort they took. None if it has failed."""


class Family(NamedTuple):
    design: Callable[[Brief], Design | None]  # None if it does not suit the problem
    basis: type[Basis]
    # Pure: values like these, for another problem of the same shape. By default they stay.
    refit: Callable[[Problem, Values, Lens, Array], Values] = lambda problem, values, *_: values


def fields(kind: type, arrays: Mapping[str, np.ndarray], at: str = "") -> dict[str, np.ndarray]:
    """Those of a named tuple that are stored as arrays under this prefix."""
    names: tuple[str, ...] = kind._fields  # type: ignore[attr-defined]
    return {name: arrays[at + name] for name in names if at + name in arrays}
