"""Sub-steps of any length follow one Brownian path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_mean

from musejax._problem.substeps import Substeps, halved

STEPS = Substeps(4, order=2.0, is_fixed=False)


@jax.jit
def sums(steps, z, until):
    """For two Brownian motions: where they are then, their squared moves, and ∫ W₁ dW₂."""

    def substep(x, start, end, normals):
        move = normals * jnp.sqrt(end - start) * (end <= until)
        return x[0] + move, x[1] + move**2, x[2] + x[0][0] * move[1]

    return jax.vmap(lambda z: steps.run(substep, (jnp.zeros(2), jnp.zeros(2), 0.0), z))(z)


NORMALS = np.random.default_rng(0).normal(size=(20_000, 4, 2))


@given(st.integers(-2, 4), st.integers(0, 63))
def test_a_finer_level_passes_through_the_points_of_a_coarser_one(halvings, point):
    count = 2 ** (2 + halvings)
    until = (point % count + 1) / count
    coarse, fine = (sums(halved(STEPS, halvings + i), NORMALS[:8], until)[0] for i in (0, 1))
    np.testing.assert_allclose(coarse, fine, atol=1e-5)


def test_with_no_halving_the_steps_are_as_stated():
    for own, stated in zip(
        *(sums(halved(STEPS, x), NORMALS[:8], 1.0) for x in (0, None)), strict=True
    ):
        np.testing.assert_allclose(own, stated, atol=1e-5)


@pytest.mark.parametrize("halvings", [-1, 1, 4])
def test_the_moves_are_independent_normals(halvings):
    count = 2 ** (2 + halvings)
    _, squares, area = sums(halved(STEPS, halvings), NORMALS, 1.0)
    assert_mean(squares[:, 0], 1, cap=0.01)
    assert_mean((squares[:, 1] - 1) ** 2 * count / 2, 1, cap=0.03)
    assert_mean(area**2, (1 - 1 / count) / 2, cap=0.01)
