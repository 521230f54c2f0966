"""The method that is used when none is given."""

from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._methods.muse import MUSE
from musejax._methods.schedule import finite_variance_r
from musejax._problem.problem import Problem

# Each stage triples a plain draw's cost and multiplies its variance. Up to here, a run of
# everyday size ends before a guide would be fitted and compiled.
_LONGEST_PLAIN = 3
# A run that is allowed this long has time for a guide.
_LONG_SECONDS = 60


def default_method(
    problem: Problem, tol: float | None = None, max_seconds: float | None = None
) -> Method:
    """Guided, unless the horizon is short and the run asks for no particular accuracy."""
    stages = problem.horizon - int(problem.start)
    for_accuracy = tol is not None if max_seconds is None else max_seconds >= _LONG_SECONDS
    longest = _LONGEST_PLAIN - (problem._node.ways > 1)
    if not problem._horizon.is_finite or stages > longest or (stages > 0 and for_accuracy):
        return Guided()
    return _plain(stages)


def default_named(name: str) -> Method:
    """The default method that a stored run with this method's name would have been given."""
    return next((m for m in (Guided(), _plain(_LONGEST_PLAIN)) if m.name == name), MUSE())


def _plain(stages: int) -> MUSE:
    return MUSE(r=finite_variance_r(max(stages, 2))[0])
