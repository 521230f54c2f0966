"""What every estimator offers to `sample` and to the driver."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float, Int

from musejax._base.checks import whole
from musejax._base.pytree import Frozen, Number, is_traced, static
from musejax._engine.batch import default_tile, whole_families
from musejax._engine.line import LARGEST_TILE
from musejax._engine.random import STREAM
from musejax._engine.shapes import Index, Key
from musejax._engine.split import PutOff, Split
from musejax._guides.budget import UNKNOWN, Budget
from musejax._guides.guide import Guide, checked_guide
from musejax._guides.refit import suited
from musejax._guides.runner import Notes
from musejax._guides.saved import from_arrays
from musejax._problem.control import require_stopping
from musejax._problem.node import Stopping
from musejax._problem.problem import Problem, require_choices
from musejax._problem.refinement import Refinement
from musejax._problem.user import UserFunction

# The expected number of nodes above which a job is refused: hours on one CPU core.
MAX_NODES = 1e12


class Draws(NamedTuple):
    """What `sample` returns: independent, identically distributed draws of the value of waiting.

    Attributes:
        values: the `n` draws. Under `jit`, one that met a fault, such as a reward that is not
            finite, is NaN.
        nodes: the cost of each draw in simulated states, as floats so that totals cannot wrap.
        levels: the level $N$ of each draw's top node. For the guided method that is the last round
            of the path's audit, or -1 if it had none.
        rule: for the guided method, draws of the value of the guide's own rule, on the same paths.
            `values - rule` are draws of what that rule loses. For other methods it is None.
        fault: an internal code for the first fault met.
    """

    values: Float[Array, "n"]
    nodes: Float[Array, "n"]
    levels: Int[Array, "n"]
    rule: Float[Array, "n"] | None
    fault: Index


class Block(NamedTuple):
    """`Draws`, and what the driver alone needs."""

    values: Float[Array, "n"]
    nodes: Float[Array, "n"]
    levels: Int[Array, "n"]
    rule: Float[Array, "n"] | None
    fault: Index
    notes: Notes | None = None
    put_off: PutOff | None = None
    sums: Float[Array, "numbers"] | None = None  # of the children of a split's parent
    grids: Float[Array, "measures n"] | None = None  # a refinement's `Measures`


class Method(Frozen):
    """An estimator. Everything but `ready` is pure and can be traced."""

    tile: int | None = static()
    _runs_on_host = False  # whether `draw` may also be called with no trace, to run its programs
    _refines = False  # whether it extrapolates a stepped model's sub-steps

    @property
    def name(self) -> str:
        """The method and its main settings, for a result's summary."""
        raise NotImplementedError

    @property
    def bias(self) -> str | None:
        """Why and which way the draws are biased, or None if they are not."""
        return None

    def bias_on(self, problem: Problem) -> str | None:
        """`bias` takes the usual case, of one party who maximises."""
        return self.bias

    @property
    def stream(self) -> str:
        """Names how a key and `fitted_arrays` become draws. A stored run of another migrates."""
        return STREAM

    def ready(self, problem: Problem, key: Key, *, budget: Budget = UNKNOWN) -> "Method":
        """The method with all fitted that `draw` needs. It cannot be traced."""
        return self

    def suited(self, problem: Problem) -> "Method":
        """The same with any guide of another problem refitted. It can be traced."""
        return self

    def on_levels(self, refinement: Refinement) -> list["Method"]:
        """As it draws each of them."""
        return [self] * len(refinement.levels)

    def unfitted(self) -> "Method":
        """The method with which `ready` fits anew."""
        return self

    def fitted_arrays(self) -> dict[str, np.ndarray]:
        """What `ready` fitted, as plain arrays for a checkpoint or for other processes."""
        return {}

    def restored(self, arrays: dict[str, np.ndarray]) -> "Method":
        """What `ready` returned, rebuilt from its `fitted_arrays` without fitting again."""
        return self

    def check(self, problem: Problem) -> None:
        """Raise if this method cannot serve the problem."""
        require_stopping(problem, self.name, "use mj.Guided()")
        if problem._node != Stopping():
            raise ValueError(
                f"problem has cash, cancel or minimize, which {self.name} does not serve: use "
                "mj.Guided()"
            )

    def doubts(self, problem: Problem) -> list[str]:
        """Reasons to distrust the error bar that are known before any draw, with remedies."""
        return []

    def expected_nodes(self, problem: Problem) -> float:
        """About how many nodes a draw takes. Needs concrete numbers."""
        raise NotImplementedError

    def draw(
        self, problem: Problem, key: Key, n: int, count: Number, split: Split | None = None
    ) -> Block:
        """`count` draws in arrays of static length `n >= count`; the rest is to be ignored.

        A method whose families are never huge may ignore `split`.
        """
        raise NotImplementedError

    def lanes(self, problem: Problem, n: int | None = None) -> int:
        """The tile size: as set, or else by state size and device, and no larger than n needs."""
        return whole_families(problem, self._lanes_for(default_tile(problem), n))

    def _lanes_for(self, default: int, n: int | None) -> int:
        if self.tile or n is None:
            return self.tile or default
        return min(default, max(64, 1 << (n - 1).bit_length()))


class Fitted(Method):
    """A method that uses a guide. Without one it holds the options of a fit, which `ready` does."""

    guide: Guide | None
    features: UserFunction | None
    continuation: Any  # as in `Guide.own_continuation`
    paths: int | None = static()

    @property
    def stream(self) -> str:
        return f"{super().stream}/guide-7"

    def _fit(self, problem: Problem, key: Key, budget: Budget) -> Guide:
        raise NotImplementedError

    def ready(self, problem: Problem, key: Key, *, budget: Budget = UNKNOWN) -> Self:
        if self.guide is not None and self.guide.serves(problem):
            return self
        fitter = self.unfitted()  # The host can choose anew what suits: that is more than `refit`.
        told = budget._replace(foresee=lambda like: budget.foresee(self._replace(guide=like)))
        return self._replace(guide=fitter._fit(problem, key, told))

    def unfitted(self) -> Self:
        guide = self.guide
        if guide is None:
            return self
        functions = {"features": guide.feature_map.features, "continuation": guide.own_continuation}
        return self._replace(guide=None, **functions)

    def suited(self, problem: Problem) -> Self:
        return self._replace(guide=self.guide and suited(self.guide, problem).void_if_damaged())

    def fitted_arrays(self) -> dict[str, np.ndarray]:
        return self.guide.to_arrays() if self.guide else {}

    def restored(self, arrays: dict[str, np.ndarray]) -> Self:
        if not arrays:
            return self
        own = (self.guide.feature_map.features, self.guide.own_continuation) if self.guide else None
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


def checked_tile(tile: object) -> int | None:
    return None if tile is None else whole("tile", tile, maximum=LARGEST_TILE)
