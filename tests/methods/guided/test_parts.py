"""The identities that the guided estimator's mean rests on."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from musejax._methods.guided.follow import _UNITS, Node, _chance_units
from musejax._methods.guided.guide.controls import controls, orthonormalise
from musejax._methods.guided.guide.regression import Design, fit_slopes
from musejax._methods.guided.method import _Auditor

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("exists", [(1, 1), (1, 0), (0, 1)])
def test_controls_have_mean_zero(exists):
    grid = np.linspace(-8, 8, 801)
    z = np.stack(np.meshgrid(grid, grid)).reshape(2, -1)
    weights = norm.pdf(z).prod(axis=0) * 0.02**2
    bend = 0.6 * (z[0] ** 2 - 1) + 0.8 * (z[1] ** 2 - 1)
    terms = controls([*(z * np.array(exists)[:, None]), *exists, bend]) + controls([z[0]])
    assert len(terms) == 17 and np.abs(np.array(terms) @ weights).max() < 1e-4


@given(seeds, st.sampled_from([0.0, 1e-4, 0.2, 5.0]))
def test_directions_are_orthonormal_or_absent(seed, apart):
    a, b, c = np.random.default_rng(seed).normal(size=(3, 5, 8)).astype(np.float32)
    vectors = [jnp.asarray(v) for v in (a, a + apart * b, c)]
    directions, scales = map(np.array, orthonormalise(vectors, vectors))
    overlaps = np.einsum("inl,jnl->lij", directions, directions)
    np.testing.assert_allclose(overlaps, (scales.T > 0)[:, None] * np.eye(3), atol=1e-3)


@given(seeds, st.floats(-9, 2), st.floats(0.001, 0.9))
def test_every_node_can_be_picked_and_a_path_stays_within_its_budget(seed, scale, budget):
    wanted = (10**scale * (1e-6 + np.random.default_rng(seed).random(1000) ** 4)).astype(np.float32)
    units = np.asarray(_chance_units(wanted, np.cumsum(wanted) - wanted, np.float32(budget)))
    assert units.min() >= 1 and units.sum() <= budget * _UNITS * 1.001 + wanted.size


@given(seeds, st.sampled_from([-1.0, 1.0]))
def test_an_audits_levels_telescope_to_the_loss_at_the_last(seed, side):
    """Exactly, over every outcome of up to eight children that each take one of two values."""
    excess, correction = np.random.default_rng(seed).normal(size=(2, 2)) * [[1], [4]]
    node = Node(reward=0, side=side, chance=1.0, presumed=0.3, gap=0.7, continuation=0, fitted=0)
    auditor, total = _Auditor(None), node.presumed
    for level, size in enumerate([2, 4, 8]):
        outcomes = np.array(list(itertools.product([0, 1], repeat=size))).T
        parts = np.array([excess[outcomes], *auditor.split(node, size, correction[outcomes])])
        means = parts.reshape(3, -1, 2, 2**size).mean(axis=1)
        total += np.mean(auditor.settle(node, level, 1.0, means))
    held = np.clip(correction, -0.7 * 4, 0.7 * 4)
    last = np.maximum(side * (excess + held)[outcomes].mean(axis=0), 0).mean()
    assert total == pytest.approx(last, abs=1e-5)


def test_slopes_match_a_dense_least_squares_fit():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    functions, terms = np.stack([x**0, x, np.abs(x)]), np.stack([z, z * z - 1])
    target = (1 + 2 * x) * z - np.abs(x) * (z * z - 1) + noise
    dense = np.linalg.lstsq((terms[:, None] * functions).reshape(6, -1).T, target)[0]
    found = fit_slopes(Design.of(functions), terms, target)
    np.testing.assert_allclose(found.ravel(), dense, atol=0.005)
