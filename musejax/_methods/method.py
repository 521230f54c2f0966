"""What every estimator offers to `sample` and to the driver."""

from typing import NamedTuple

import jax
import numpy as np

from musejax._base.checks import Array, whole
from musejax._base.pytree import Frozen, Number, static
from musejax._engine.batch import default_tile, whole_families
from musejax._engine.line import LARGEST_TILE
from musejax._engine.random import STREAM
from musejax._engine.split import PutOff, Split
from musejax._guides.budget import UNKNOWN, Budget
from musejax._guides.runner import Notes
from musejax._problem.control import require_stopping
from musejax._problem.node import Stopping
from musejax._problem.problem import Problem

# The expected number of nodes above which a job is refused: hours on one CPU core.
MAX_NODES = 1e12


class Draws(NamedTuple):
    """Independent, identically distributed draws of the value of waiting.

    Attributes:
        values: (n,) the draws. One that met a fault, such as a non-finite reward, is NaN.
        nodes: (n,) the cost of each draw, as floats so that totals cannot wrap.
        levels: (n,) the level N of each draw's top node. For the guided method that is the
            level of the path's audit, or -1 if it had none.
        rule: (n,) guided only: draws of the value of the guide's own stopping rule, on the same
            paths. `values - rule` are draws of what that rule loses.
        fault: () an internal code for the first fault met.
    """

    values: jax.Array
    nodes: jax.Array
    levels: jax.Array
    rule: jax.Array | None
    fault: jax.Array


class Block(NamedTuple):
    """`Draws`, and what the driver alone needs."""

    values: jax.Array
    nodes: jax.Array
    levels: jax.Array
    rule: jax.Array | None
    fault: jax.Array
    notes: Notes | None = None
    put_off: PutOff | None = None
    sums: jax.Array | None = None  # of the children of a split's parent
    grids: jax.Array | None = None  # (2, n) the finest grid's draws, and the next's less the last's


class Method(Frozen):
    """An estimator. Everything but `ready` is pure and can be traced."""

    tile: int | None = static()
    _runs_on_host = False  # whether `draw` may also be called with no trace, to run its programs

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

    def ready(self, problem: Problem, key: Array, *, budget: Budget = UNKNOWN) -> "Method":
        """The method with all fitted that `draw` needs. It cannot be traced."""
        return self

    def suited(self, problem: Problem) -> "Method":
        """The same with any guide of another problem refitted. It can be traced."""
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
        self, problem: Problem, key: Array, n: int, count: Number, split: Split | None = None
    ) -> Block:
        """`count` draws in arrays of static length `n >= count`; the rest is to be ignored.

        A method whose families are never huge may ignore `split`.
        """
        raise NotImplementedError

    def lanes(self, problem: Problem, n: int | None = None) -> int:
        """The tile size: as set, or else by state size and device, and no larger than n needs."""
        return whole_families(problem, self._lanes_for(default_tile(problem), n))

    def _lanes_for(self, default: int, n: int | None) -> int:
        return self.tile or (
            default if n is None else min(default, max(64, 1 << (n - 1).bit_length()))
        )


def checked_tile(tile: object) -> int | None:
    return None if tile is None else whole("tile", tile, maximum=LARGEST_TILE)
