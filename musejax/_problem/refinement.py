"""A problem at several step sizes on shared noise, whose values are extrapolated to a step of zero.

What shrinks is a stepped model's sub-steps, or the time between the dates of exercise.
`_methods/extrapolation.py` combines the levels' draws, `_result/remaining.py` reads off them how
far that is from the limit, and `_driver/refining.py` halves the steps until that is small.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from musejax._base.checks import Array
from musejax._base.pytree import Record, static
from musejax._problem.substeps import halved, substeps_in

LEVELS = 3
_MOST_SUBSTEPS = 2**10  # on a whole path of the finest level, once it is finer than at first


class Refinement(Record):
    """Its levels have the same shapes, and each has steps twice as long as the one before."""

    levels: tuple[Any, ...]  # problems
    orders: tuple[float, ...] = static()  # the powers of the step in their errors
    # Levels with the same stages share the guide of this one. With None each has its own.
    central: int | None = static(default=None)
    # The share of the draws that is made on every level. The rest are of the central one alone.
    share: Float[Array, ""] | None = None
    # Whether the value is the central level's, and the others only measure its error.
    is_fixed: bool = static(default=False)

    @classmethod
    def of_substeps(cls, problem: Any, halvings: int, share: float) -> "Refinement | None":
        """None for a model whose steps are exact. At first, the central level is as stated."""
        found = substeps_in(problem)
        if not found or not problem.horizon:
            return None
        first = _first_finest(problem)
        is_fixed = any(steps.is_fixed for steps in found)
        return cls(
            levels=tuple(halved(problem, first + halvings - i) for i in range(LEVELS)),
            orders=(min(steps.order for steps in found),),
            central=first + halvings if is_fixed or not halvings else 1,
            share=np.asarray(share),
            is_fixed=is_fixed,
        )

    @property
    def parts(self) -> tuple[Any, ...]:
        """The levels that each take a guide."""
        return self.levels if self.central is None else (self.levels[self.central],)

    @property
    def undercuts(self) -> bool:
        """Whether a level has fewer sub-steps than were stated, which may be unstable."""
        return any(steps.taken < steps.count for steps in substeps_in(self.levels[-1]))

    @property
    def weights(self) -> list[float]:
        """Of the levels in the extrapolation. Any that it leaves out serve to check it."""
        return cancelling(self.orders)

    @property
    def bias(self) -> str | None:
        """For a result's summary."""
        if self.is_fixed:
            return None
        used = self.levels[: len(self.weights)]
        if self.central is None:
            counts = [level.horizon - int(level.start) for level in used]
            return f"extrapolated from Bermudan options with {_listed(counts)} dates"
        counts = [substeps_in(level)[0].taken for level in used]
        return f"extrapolated from {_listed(counts)} sub-steps a date"


def cancelling(orders: tuple[float, ...]) -> list[float]:
    """Weights that add up to 1, and cancel errors in proportion to these powers of the step."""
    found = np.ones(1)
    for order in orders:
        found = np.convolve(found, [2**order, -1]) / (2**order - 1)
    return found.tolist()


def most_halvings(problem: Any) -> int:
    """Of the sub-steps that `Refinement.of_substeps` starts with."""
    found = substeps_in(problem)
    if not found or any(steps.is_fixed for steps in found):
        return 0
    on_a_path = found[0].count * (problem.horizon - int(problem.start)) << _first_finest(problem)
    return max((_MOST_SUBSTEPS // on_a_path).bit_length() - 1, 1)


def _first_finest(problem: Any) -> int:
    """The fewest halvings of the stated sub-steps that leave room for the coarser levels."""
    return LEVELS - 1 + max(steps.coarsest for steps in substeps_in(problem))


def _listed(counts: list[int]) -> str:
    finest, *others = map(str, counts)
    return f"{', '.join(others[::-1])} and {finest}"
