"""Make leaves of the traced numbers that a problem's functions close over."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from musejax._base.pytree import Record, is_traced, static
from musejax._engine.batch import Batch, blank_noise
from musejax._problem import Problem, call_user


class Hoisted(Record):
    """A function as its traced program."""

    closed_over: list[Any]
    leaves: list[Any]
    jaxpr: Any = static()
    results: Any = static()
    arguments: int = static()

    def __call__(self, *args: Any) -> Any:
        given = [*self.leaves, *jax.tree.leaves(args[: self.arguments])]
        inputs = [
            x
            if jax.dtypes.issubdtype(v.aval.dtype, jax.dtypes.prng_key)
            else jnp.asarray(x, v.aval.dtype)
            for x, v in zip(given, self.jaxpr.invars, strict=True)
        ]
        return self.results.unflatten(
            jaxpr_as_fun(ClosedJaxpr(self.jaxpr, self.closed_over))(*inputs)
        )


def hoisted(problem: Problem) -> Problem:
    """The same problem. A custom derivative sees its arguments only."""
    if problem._grids:
        problem = problem._replace(_grids=tuple(map(hoisted, problem._grids)))
    at = np.int32(1), Batch(problem).init
    for name in "step", "reward", "factors", "min_continuation", "allowed":
        if (function := getattr(problem, name, None)) is None:
            continue
        args = (*at, blank_noise(problem)) if name == "step" else at
        fixed = (problem._ways,) * (name == "allowed")
        trace = jax.make_jaxpr(lambda f, *a, fixed=fixed: f(*a, *fixed), return_shape=True)
        program, results = call_user(name, trace, function, *args)
        if is_traced(program.consts):
            leaves, tree = jax.tree.leaves(function), jax.tree.structure(results)
            own = Hoisted(list(program.consts), leaves, program.jaxpr, tree, len(args))
            problem = problem._replace(**{name: own})
    return problem
