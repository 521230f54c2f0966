"""Whether a path's pay may jump as a problem's numbers move. A derivative would miss that."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.jumps import JUMPS, STILL, kinds_of_results
from musejax._base.pytree import Stage, State
from musejax._engine.batch import Batch, blank_noise
from musejax._problem.problem import Problem


def may_jump(problem: Problem, moved: Any) -> bool:
    """`moved` is the problem with a bool for each leaf."""

    def stage(problem: Problem, x: State, k: Stage, noise: jax.Array) -> tuple[jax.Array, State]:
        x = Batch(problem).step_one(k, x, noise)
        return jnp.stack([problem._amount(name, k, x) for name in ("reward", "cash", "cancel")]), x

    program = jax.make_jaxpr(stage)(problem, Batch(problem).init, np.int32(1), blank_noise(problem))
    leaves = jax.tree.leaves(moved)
    state = list(map(int, jax.tree.leaves(moved.init)))
    while True:  # What moves or jumps at one stage is in the state of the next.
        amounts, *after = kinds_of_results(program, [*leaves, *state, STILL, STILL])
        after = list(map(max, state, after))
        if after == state:
            return amounts == JUMPS
        state = after
