"""A problem's and a method's functions as they are now. Every public call starts here."""

from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp

from musejax._base.functions import is_live, traced
from musejax._base.pytree import PyTree
from musejax._base.structure import off_mesh
from musejax._engine.batch import Batch, blank_noise
from musejax._problem.control import own_state
from musejax._problem.problem import Problem, check_fits, checked_problem
from musejax._problem.user import call_user

P = TypeVar("P", bound=Problem)
M = TypeVar("M")


class HasDefaults:
    """A method that leaves some settings to the problem."""

    def with_defaults(self, problem: Problem) -> Self:
        raise NotImplementedError


def current(problem: P, method: M) -> tuple[P, M]:
    """Both, checked and with no live function. A method's or a guide's functions take (k, x)."""

    def use(both: tuple[Problem, PyTree]) -> None:
        problem, method = both
        k = jnp.ones((), jnp.int32)
        x = one_step(problem, k)[0]
        functions = [f for f in jax.tree.leaves(method, is_leaf=is_live) if is_live(f)]
        for function in functions:
            call_user(function.name, function, k, own_state(x))
        if problem.factors is not None:
            call_user("factors", problem.factors, k, x)

    checked: Any = checked_problem(problem)
    if isinstance(method, HasDefaults):
        method = method.with_defaults(checked)
    check_fits("init", checked.init)
    check_fits("a function's argument", (checked, method))
    checked, method = jax.tree.map(off_mesh, (checked, method))
    return traced((checked, method), use) if checked.horizon else (checked, method)


def one_step(problem: Problem, k: jax.Array) -> tuple[PyTree, jax.Array, jax.Array]:
    """The next state, its reward and its floor: all that decides a problem's value."""
    batch = Batch(problem)
    x = batch.step_one(k, batch.init, blank_noise(problem))
    return x, batch.worth_one(k, x), batch.floor(k, batch.start(1))
