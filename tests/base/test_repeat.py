"""A loop of compiled programs gives the same on the host as under a trace."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from musejax._base.compile import compiled, repeat


@functools.partial(compiled, static_argnums=1)
def _grown(x, power, terms):
    return x**power + terms["added"]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "traced"])
def test_each_turn_sees_its_own_arguments(wrap):
    def total(first, added):
        terms = {"added": added}

        def turn(x, total, _):
            x = _grown(x, 1, terms)
            return x, total + _grown(x, 2, terms), x < 5

        return repeat(turn, (first, 0 * first, jnp.asarray(True)))[1]

    assert wrap(total)(jnp.zeros(()), np.float32(1)) == sum(x**2 + 1 for x in range(1, 6))
    assert wrap(total)(jnp.zeros(()), np.float32(2)) == sum(x**2 + 2 for x in (2, 4, 6))
    # Afterwards the same function takes other shapes again.
    assert _grown(jnp.ones(2), 1, {"added": 1.0, "unused": 0.0}).tolist() == [2, 2]
