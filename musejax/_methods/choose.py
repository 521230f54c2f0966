"""The method that is used when none is given."""

from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._methods.muse import MUSE
from musejax._methods.schedule import PAPERS_R
from musejax._problem.problem import Problem

# Each stage triples a plain draw's cost and multiplies its variance. Up to here, a plain run has
# an answer before a guide could be fitted and compiled, which takes about so many seconds.
_LONGEST_PLAIN = 3
_GUIDE_SECONDS = 10


def default_method(problem: Problem, max_seconds: float | None = None) -> Method:
    """The one with the smaller error for the time. That is the guided one, given time to fit."""
    stages = problem.horizon - int(problem.start)
    if not problem._node.chooses:
        return MUSE()
    is_short = problem._horizon.is_finite and stages <= _LONGEST_PLAIN - (problem._node.ways > 1)
    is_hurried = max_seconds is not None and max_seconds < _GUIDE_SECONDS
    return MUSE() if not stages or (is_short and is_hurried) else Guided()


def as_stored(method: Method | None, name: str, problem: Problem) -> Method:
    """What a call leaves to a default is as in the stored run, whose method has this name."""
    if method is None:
        method = Guided() if name == Guided().name and problem._node.chooses else MUSE()
    if isinstance(method, MUSE) and method.r is None:
        papers = MUSE(r=PAPERS_R, tile=method.tile)  # the default up to release 0.3.0
        return papers if name == papers.name else method
    return method
