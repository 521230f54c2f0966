"""The method that `estimate` uses when it is given none."""

from musejax._guided import Guided
from musejax._method import Method
from musejax._muse import MUSE
from musejax._problem import Problem

# Each stage triples a plain draw's cost and multiplies its variance. Up to here, a run of
# everyday size ends before a guide would be fitted and compiled.
_LONGEST_PLAIN = 3


def default_method(problem: Problem) -> Method:
    return MUSE() if problem.horizon - int(problem.start) <= _LONGEST_PLAIN else Guided()
