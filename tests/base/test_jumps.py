"""A jump is found anywhere in a function's branches and loops, and only where there is one."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from musejax._base.jumps import JUMPS, MOVES, STILL, kinds_of_results


def passed_along(x, last):
    """`x` takes two turns to reach the place where `last` reads it."""

    def turn(carried, _):
        return (x, carried[0], last(carried[1])), None

    return lax.scan(turn, (0.0, 0.0, 0.0), length=5)[0][2]


# Functions of a number x that moves, and of one y that does not.
CASES = {
    "a branch on x": (JUMPS, lambda x, y: lax.cond(x > 0, lambda: 1.0, lambda: y)),
    "a jump in one branch": (JUMPS, lambda x, y: lax.cond(y > 0, jnp.sin, jnp.floor, x)),
    "a branch on y": (MOVES, lambda x, y: lax.cond(y > 0, lambda: x * (y > 1), lambda: x)),
    "a jump after some turns": (JUMPS, lambda x, y: passed_along(x, jnp.sign)),
    "no jump after any": (MOVES, lambda x, y: passed_along(x, jnp.sin)),
    "a loop that x ends": (JUMPS, lambda x, y: lax.while_loop(lambda a: a < x, jnp.exp, y)),
    "a loop that y ends": (
        MOVES,
        lambda x, y: lax.fori_loop(0, y.astype(int), lambda i, a: a * x, 1.0),
    ),
    "a checkpoint": (JUMPS, lambda x, y: jax.checkpoint(jnp.round)(x)),
    "an update": (MOVES, lambda x, y: jnp.zeros(3).at[y.astype(int)].add(x)),
    "an index": (JUMPS, lambda x, y: jnp.zeros(3).at[x.astype(int)].add(y)),
    "a custom derivative": (MOVES, lambda x, y: jax.nn.relu(x)),
    "a detached test": (STILL, lambda x, y: jnp.where(lax.stop_gradient(x) > 0, y, 0)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_kind_of_a_result(name):
    kind, function = CASES[name]
    assert kinds_of_results(jax.make_jaxpr(function)(1.0, 2.0), [MOVES, STILL]) == [kind]
