"""Controls have mean zero at any conditioning, scale and dimension."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from reference import assert_agrees
from scipy.stats import norm

import musejax as mj
from musejax._engine.batch import Batch
from musejax._methods.guided.guide.controls import move
from musejax._methods.guided.guide.grid import Grid


def _step(matrix, k, x, z):
    return matrix @ z


def _size(weights, k, x):
    return jnp.abs(weights @ x)


def chain(seed, normals, apart):
    """Four factors, each nearly the one before, and a reward of what only the last one adds."""
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(normals, 4)))[0].T
    mixing = np.eye(4, k=-1) + np.diag([1, apart, apart, apart])
    reward = Partial(_size, np.linalg.inv(mixing)[3])
    return mixing @ q, lambda matrix: mj.Problem(
        np.zeros(4), Partial(_step, matrix), reward, 1, noise=mj.Normal(normals)
    )


@jax.jit
def _projections(problem):
    """Of each unit vector of the noise, which are the directions' entries."""
    batch, size = Batch(problem), problem.noise.size
    with jax.default_matmul_precision("highest"):
        return move(
            batch, jnp.int32(1), batch.start(size), jnp.eye(size), jnp.zeros(size)
        ).projected


@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([4, 37, 1500]),
    st.one_of(st.floats(0.09, 0.13), st.floats(-7, 1).map(lambda power: 10**power)),
    st.lists(st.floats(-20, 20), min_size=4, max_size=4),
)
def test_projections_are_independent_standard_normals_or_absent(seed, normals, apart, powers):
    """Every control's mean is a multiple of an entry of this covariance's error."""
    matrix, problem = chain(seed, normals, apart)
    projected = np.array(_projections(problem(matrix * 10 ** np.array(powers)[:, None])), float)
    directions, exists = projected[:4], projected[4:8, 0]
    np.testing.assert_allclose(directions @ directions.T, np.diag(exists), atol=3e-6)


@pytest.mark.parametrize("seed", range(3))
def test_nearly_dependent_factors_do_not_bias_the_value(seed):
    matrix, problem = chain(seed, 4, 0.11)
    res = mj.estimate(problem(matrix), 0, 10**6, method=mj.Guided())
    assert_agrees(res.value, res.stderr, math.sqrt(2 / math.pi), cap=0.0004)


def test_a_grids_controls_have_mean_zero():
    z = np.linspace(-9, 9, 18001)
    terms = np.array(Grid(0, 1, False).controls([z]))
    assert len(terms) == 9 and np.abs(terms @ norm.pdf(z) * 0.001).max() < 1e-6
