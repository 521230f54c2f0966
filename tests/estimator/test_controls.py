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
from musejax._estimator.controls import (
    Across,
    Along,
    Bend,
    Bow,
    Each,
    Kink,
    Leading,
    Linear,
    Move,
    Parabola,
    Ramp,
    Straight,
    controlled,
)
from musejax._estimator.drift import Mixture, Trail
from musejax._guides.family import Site
from musejax._guides.grid import grid
from musejax._guides.inputs import FeatureMap, inputs_at
from musejax._guides.network.network import Network, Scales, Slopes
from musejax._guides.training import Moves, own_normals

FEATURE_MAP = FeatureMap(None, np.ones(()))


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
def _inputs(problem):
    batch, zeros = Batch(problem), jnp.zeros(2)
    return inputs_at(batch, FEATURE_MAP, jnp.int32(0), batch.start(2), zeros, zeros)


@jax.jit
def _control(problem, network, coefficients, noise):
    batch, k, zeros = Batch(problem), jnp.int32(0), jnp.zeros(noise.shape[1])
    with jax.default_matmul_precision("highest"):
        x = batch.start(zeros.size)
        leading, controls = network.read(
            coefficients, Site(batch, FEATURE_MAP, k, x, zeros, zeros)
        )[3]()
        return sum(control(Move.of(k, noise, leading, zeros)) for control in controls)


@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([4, 1500]),
    st.one_of(st.floats(0.09, 0.13), st.floats(-7, 1).map(lambda power: 10**power)),
    st.lists(st.floats(-20, 20), min_size=4, max_size=4),
)
def test_parabolas_along_any_mixture_of_factors_have_mean_zero(seed, normals, apart, powers):
    """So each mixture's projection is a standard normal, and the kinks have mean zero too."""
    matrix, problem = chain(seed, normals, apart)
    problem = problem(matrix * 10 ** np.array(powers)[:, None])
    seen = jax.device_get(_inputs(problem))
    step = Moves(None, seen.sizes, None, None, range(own_normals(seen)), crossed=None, counts=())
    network, coefficients = Network.initial(Scales.over(seen, linear=False), step, linear=False)
    counts = Slopes.counts_for(network, step)
    coefficients[3:, 0] = np.repeat([n in ("lines", "squares") for n in Slopes._fields], counts)
    # The mean over these points is exact for polynomials of degree three.
    points = math.sqrt(normals) * np.hstack([np.eye(normals), -np.eye(normals)])
    assert abs(np.mean(_control(problem, network, coefficients, points), dtype=float)) < 2e-5


TERMS = lambda at: Kink(1, at), lambda at: Ramp(1, at, 0.07), lambda at: Bow(0.1, at)


@given(st.floats(-6, 6), st.sampled_from(TERMS))
def test_kinks_and_steps_have_mean_zero_wherever_they_are(at, term):
    z = np.linspace(-9, 9, 18001)
    assert (
        abs(np.asarray(term(jnp.asarray(at))(jnp.asarray(z)), float) @ norm.pdf(z) * 0.001) < 1e-6
    )


def plane():
    """Two normals on a grid, the points' chances, and a direction of no special length."""
    line = np.linspace(-7, 7, 401)
    z = np.stack(np.meshgrid(line, line)).reshape(2, -1)
    chances = norm.pdf(z).prod(axis=0)
    return z, chances / chances.sum(), np.array([[1.7], [-0.6]]) + 0 * z


def test_every_control_of_normals_has_mean_zero():
    @jax.jit
    def controls(z, vector):
        move = Move.of(jnp.int32(0), z, vector, 0 * z[0])
        shapes = [Straight(0.4), Parabola(1.0), Kink(1.0, jnp.array(0.3)), Ramp(1.0, -0.7, 0.5)]
        vectors = jnp.stack([vector, 0 * vector, vector[::-1] / 9])
        each = [Leading(shapes), Along(vectors, shapes), Each(shapes)]
        each += [Linear(vectors, jnp.ones((3, 1))), Bend(lambda w: 1 + jnp.tanh(2 * w - 1))]
        return jnp.stack([controlled([control], None, move) for control in each])

    z, chances, vector = plane()
    found = np.asarray(controls(z, vector), float)
    assert (abs(found) @ chances > 0.3).all()
    assert (abs(found @ chances) < 2e-4).all()  # The grid rounds a kink.


@jax.jit
def _across(z, vector, slopes, sway):
    def shapes(rows):
        at = 0.3 + jnp.tanh(sway @ rows)
        return [Straight(rows[0]), Parabola(rows[1]), Kink(1 + rows[1], at), Bow(0.5, at)]

    move = Move.of(jnp.int32(0), z, vector + 0 * z, 0 * z[0])
    return controlled([Across(slopes, shapes)], None, move)


@given(st.integers(0, 2**32 - 1))
def test_a_kink_that_follows_the_rest_of_the_step_has_mean_zero(seed):
    """Gauss and Hermite's points are exact across the direction, where the mean is a polynomial."""
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(3, 3)))[0]
    along = np.linspace(-8, 8, 3201)
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    z = axes @ np.stack(np.meshgrid(along, nodes, nodes, indexing="ij")).reshape(3, -1)
    chances = np.einsum("i,j,k->ijk", norm.pdf(along), weights, weights).ravel()
    slopes = random.uniform(0.5, 1, (4, 1))
    found = np.asarray(_across(z, 3 * axes[:, :1], slopes, random.normal(size=4)), float)
    assert np.average(abs(found), weights=chances) > 0.3
    assert abs(np.average(found, weights=chances)) < 2e-5


@pytest.mark.parametrize("normals", [1, 2])
def test_a_weight_undoes_a_drift_along_any_direction(normals):
    @jax.jit
    def weighted(mixture, z, vector, drift):
        move = Move.of(jnp.int32(0), z, vector, drift + 0 * z[0])
        return mixture.weight(Trail(0, 0).after(move)) * jnp.exp(move.noise.sum(0) / 2)

    mixture = Mixture(np.array([0, 0.5, -0.3]), np.array([0.5, 0.375, 0.125]), 0, True)
    z, chances, vector = plane()
    values = np.array(
        [weighted(mixture, z[:normals], vector[:normals], drift) for drift in mixture.drifts], float
    )
    assert mixture.shares @ values @ chances == pytest.approx(np.exp(normals / 8), abs=1e-5)


@pytest.mark.slow
def test_nearly_dependent_factors_do_not_bias_the_value():
    matrix, problem_of = chain(0, 4, 0.11)
    problem = problem_of(matrix)
    res = mj.estimate(problem, 0, 10**6, method=mj.Guided())
    # The controls leave so little that rounding these arrays shows, by up to 1e-5.
    weights, matrix = (np.array(jnp.asarray(x), float) for x in (problem.reward.args[0], matrix))
    truth = math.sqrt(2 / math.pi) * np.linalg.norm(weights @ matrix)
    assert_agrees(res.value, res.stderr, truth, cap=2e-5)


def test_a_grids_controls_have_mean_zero():
    z = np.linspace(-9, 9, 18001)
    terms = np.array([shape(z) for shape in grid.shapes([1] * 9)])
    assert len(terms) == 9 and np.abs(terms @ norm.pdf(z) * 0.001).max() < 1e-6
