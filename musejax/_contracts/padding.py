"""Contracts on one asset or rate in a common form, so that a book of unlike ones compiles once."""

import numpy as np

from musejax._base.checks import Array
from musejax._base.pytree import Number, is_traced, static
from musejax._contracts.contract import Contract
from musejax._models.fractional import FractionalBrownian
from musejax._models.model import Model
from musejax._problem.problem import Problem
from musejax._problem.substeps import halved, substeps_in

# Stages are added in front, up to the next of these numbers. Paths start after them, so they take
# memory and no time. A refinement's first dates are a few more than 256 with dividends.
_SHARED_HORIZONS = 64, 320


class _Shared(Problem):
    """A contract without its terms, since how those were written is part of their structure."""

    _blend: Array | None = None
    caveat: str | None = static(default=None)


def in_common_form(problem: Problem) -> Problem:
    """The same value in shapes that many contracts share, so that a book of them compiles once.

    Its stages are numbered from further on. A problem with no such form stays as it is.
    """
    if not isinstance(problem, Contract) or not problem.horizon or is_traced(problem):
        return problem
    clauses = problem._terms.clauses.shared()
    horizon = next((x for x in _SHARED_HORIZONS if x >= problem.horizon), None)
    # A fractional state has an entry for each date, and a user's model may fail on an empty step.
    is_apart = isinstance(problem.model, FractionalBrownian | Model)
    if clauses is None or horizon is None or is_apart:
        return problem
    added = horizon - problem.horizon

    def longer(rows: Array, fill: Number = 0) -> Array:
        return np.pad(rows, ((added, 0), (0, 0)), constant_values=fill)

    def shared(own: Contract) -> Problem:
        grid = own._terms.grid
        wide = Contract(own._terms._replace(clauses=clauses, grid=longer(grid, grid[0, 0])))
        for steps in substeps_in(own.step)[:1]:
            wide = halved(wide, steps.halvings)
        found = own._refinement
        bare = object.__new__(_Shared)
        bare._set(**{name: x for name, x in vars(wide).items() if name not in ("times", "_terms")})
        bare._set(
            init=own.init,
            caveat=own.caveat,
            start=np.asarray(own.start + added, np.int32),
            _blend=None if own._blend is None else longer(own._blend),
            _attached=found and found._replace(levels=tuple(map(shared, found.levels))),
        )
        return bare

    return shared(problem)
