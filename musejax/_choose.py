"""The method that `estimate` uses when it is given none."""

from musejax._method import Method
from musejax._muse import MUSE
from musejax._problem import Problem


def default_method(problem: Problem) -> Method:
    return MUSE()
