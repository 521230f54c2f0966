"""An input, the points at which a difference moves it, and what that difference leaves out.

The polynomial through the values at those points gives the derivatives. The way that its terms
shrink says what the next one would have added.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from musejax._base.checks import Array
from musejax._base.pytree import PyTree
from musejax._problem.problem import Problem
from musejax._result.moments import Moments
from musejax._result.remaining import beyond

TERMS = 4  # of the polynomial, after its constant
BOTH, ABOVE, BELOW = range(3)
# For each of those sides, where values are taken besides the centre, in steps. Outer ones are last.
_WIDE = (-1, 1, -2, 2), (1, 3, 2, 4), (-1, -3, -2, -4)
_SHORT = (-1, 1), (1, 2), (-1, -2)
# Steps as shares of an input's scale. Either stencil is then off by about 1e-5 of the slope. Noise
# from a jump or an audit is divided by the step, and so calls for the wide one.
_WIDE_STEP, _SHORT_STEP = 1 / 16, 1 / 100
_STEPS = 5  # that are tried, each a quarter of the last
_KINK = 1 / 3  # Terms that shrink more slowly than this are not those of a smooth function.
SURE = 3  # standard errors


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    moved: Callable[[float], Problem]  # by so much. Out of its range it raises a `ValueError`.
    # About how far it must move to change the value's shape, and perhaps a second guess.
    scales: tuple[float, ...]
    is_smooth: bool = False  # whether that scale is known, and no jump moves with it
    is_at_edge: bool = False  # whether the value may be smooth on one side only
    step: float | None = None  # if the user chose it

    def steps(self, scale: float, is_short: bool) -> list[float]:
        first = scale * (_SHORT_STEP if is_short else _WIDE_STEP)
        return [self.step] if self.step else [first / 4**i for i in range(_STEPS)]


class Stencil(NamedTuple):
    step: float
    side: int = BOTH
    is_short: bool = False
    fits_anew: bool = False  # whether each point has a guide of its own

    @property
    def places(self) -> tuple[int, ...]:
        return (_SHORT if self.is_short else _WIDE)[self.side]

    def problems(self, moving: Input) -> list[Problem]:
        return [moving.moved(self.step * place) for place in self.places]

    @property
    def terms(self) -> Float[np.ndarray, "terms points"]:
        """What makes the polynomial's terms at one step, from the values less the centre's."""
        found = polynomial(self.places)
        return np.pad(found, ((0, TERMS - len(found)), (0, 0)))

    def weights(self, order: int) -> Float[np.ndarray, "points"]:
        """The same for a derivative."""
        return self.terms[order - 1] * math.factorial(order) / self.step**order

    def gain(self, order: int) -> float:
        """What a derivative multiplies independent errors of the values by."""
        weights = self.weights(order)
        return math.hypot(*weights, weights.sum())

    def bias(
        self, order: int, terms: Sequence[Moments], rounding: float, doubt: float = 1
    ) -> float:
        """What the next term adds to a derivative. At a kink it spans the slopes on both sides."""
        sizes, leading, ratio = self._shrinking(terms, rounding, doubt)
        power = len(self.places) + 1 + (self.side == BOTH and order == 2)
        following = sizes[leading] * min(ratio, 1 / 2) ** (power - 1 - leading)
        bias = abs(self.weights(order) @ np.power(self.places, power)) * following
        if self.has_kink(terms, rounding):
            bias = max(bias, math.factorial(order) * sizes[1:].sum() / self.step**order)
        return float(bias)

    def has_kink(self, terms: Sequence[Moments], rounding: float) -> bool:
        return not self.is_short and bool(self._shrinking(terms, rounding, SURE)[2] > _KINK)

    def _shrinking(
        self, terms: Sequence[Moments], rounding: float, doubt: float
    ) -> tuple[np.ndarray, int, float]:
        """Each term's size beyond its noise, the leading one, and the ratio of neighbours."""
        noises = np.hypot([x.stderr for x in terms], rounding * np.abs(self.terms).sum(axis=1))
        sizes = np.array([*map(beyond, (x.mean for x in terms), doubt * noises)])
        half = len(self.places) // 2
        leading = int(sizes[:half].argmax())
        sizes[leading] = max(sizes[leading], noises[leading], 1e-300)
        ratios = [(sizes[i] / sizes[leading]) ** (1 / (i - leading)) for i in range(half, 2 * half)]
        return sizes, leading, max(ratios)


def polynomial(places: Sequence[float]) -> Float[np.ndarray, "terms points"]:
    """The coefficients of the one that is 0 at 0, from its values at these places."""
    return np.linalg.inv(np.vander([0, *places], increasing=True))[1:, 1:]


def in_range(moving: Input, is_short: bool) -> tuple[Stencil, list[Problem]]:
    """For numbers that have no noise: the first stencil whose problems can all be made."""
    steps = moving.steps(max(moving.scales), is_short=True)
    *stencils, last = (Stencil(x, side, is_short) for x in steps for side in (BOTH, ABOVE, BELOW))
    for stencil in stencils:
        with contextlib.suppress(ValueError):
            return stencil, stencil.problems(moving)
    return last, last.problems(moving)


def tangent(moving: Input, read: Callable[[Problem], PyTree], centre: PyTree) -> PyTree:
    """The derivative of the tables that are `read` off a problem, which at first are `centre`."""
    stencil, problems = in_range(moving, is_short=True)

    def slope(here: Array, *others: Array) -> np.ndarray:
        moves = np.asarray(others[0] != others[1])  # Tables hold infinities, which do not.
        here, *near = (np.where(moves, x, 0).astype(float) for x in (here, *others))
        return np.tensordot(stencil.weights(1), np.subtract(near, here), 1)

    return jax.tree.map(slope, centre, *map(read, problems))
