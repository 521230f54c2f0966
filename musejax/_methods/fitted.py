"""What all methods that fit a guide share: holding it, storing it and checking that it fits."""

from typing import Any, Self

import numpy as np

from musejax._base.checks import Array
from musejax._base.pytree import is_traced, static
from musejax._guides.budget import UNKNOWN, Budget
from musejax._guides.guide import Guide, checked_guide
from musejax._guides.refit import suited
from musejax._guides.saved import from_arrays
from musejax._methods.method import Method
from musejax._problem.problem import Problem, require_choices
from musejax._problem.user import UserFunction


class Fitted(Method):
    """Without a guide it holds the options for fitting one, and `ready` does that."""

    guide: Guide | None
    features: UserFunction | None
    continuation: Any  # as in `Guide.own_continuation`
    paths: int | None = static()

    @property
    def stream(self) -> str:
        return f"{super().stream}/guide-6"

    def _fit(self, problem: Problem, key: Array, budget: Budget) -> Guide:
        raise NotImplementedError

    def ready(self, problem: Problem, key: Array, *, budget: Budget = UNKNOWN) -> Self:
        if self.guide is not None and self.guide.serves(problem):
            return self
        fitter, guide = self, self.guide
        if guide is not None:  # The host can choose anew what suits, and so does more than `refit`.
            fitter = self._replace(
                features=guide.lens.features, continuation=guide.own_continuation
            )
        told = budget._replace(foresee=lambda like: budget.foresee(self._replace(guide=like)))
        return self._replace(guide=fitter._fit(problem, key, told))

    def suited(self, problem: Problem) -> Self:
        return self._replace(guide=self.guide and suited(self.guide, problem))

    def fitted_arrays(self) -> dict[str, np.ndarray]:
        return self.guide.to_arrays() if self.guide else {}

    def restored(self, arrays: dict[str, np.ndarray]) -> Self:
        if not arrays:
            return self
        own = (self.guide.lens.features, self.guide.own_continuation) if self.guide else None
        functions = own or (self.features, self.continuation)
        guide = from_arrays(arrays)
        guide.check_plan("the stored run's guide")
        return self._replace(guide=guide.with_functions(*functions))

    def check(self, problem: Problem) -> None:
        require_choices(problem, self.name)
        if self.guide is None:
            return
        checked_guide(self.guide, problem)
        if not is_traced((problem.start, self.guide.start)) and problem.start < self.guide.start:
            raise ValueError(
                f"guide was fitted from stage {self.guide.start} on, and this problem starts at "
                f"stage {problem.start}: call fit_guide on the whole problem"
            )
