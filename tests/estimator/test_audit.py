"""What keeps the guided estimator's cost and variance finite. `test_proof.py` has its mean."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_mean

from musejax._engine.audits import DEEPEST
from musejax._estimator.advice import Schedule
from musejax._estimator.guided import UNITS, Auditor, Picked, chance_units
from musejax._guides.plan import R
from musejax._methods.schedule import tail_index
from musejax._problem.node import Stopping

seeds = st.integers(0, 2**32 - 1)


@jax.jit
def term(caution, level, means):
    """D_N at a node that stops for 0, with M = 32, from means (4, 2, audits)."""
    auditor = Auditor(Schedule(32, None, None, growth=1 / 8, steepness=1 / 6), Stopping())
    offers = np.zeros((2, means.shape[-1]))
    picked = Picked(offers, option=1, chance=1, value=0.0, presumed=0.0, scale=1, caution=caution)
    return auditor.settle(picked, level, 1, means[:, :, None])


@given(seeds, st.floats(-9, 2), st.floats(0.001, 0.9))
def test_a_path_stays_within_its_budget(seed, scale, budget):
    asked = (10**scale * np.random.default_rng(seed).random(1000) ** 40).astype(np.float32)
    units = jax.jit(chance_units)(asked, np.cumsum(asked) - asked, np.float32(budget))
    assert units.min() > 0
    assert np.sum(units, dtype=float) <= budget * UNITS * 1.001 + asked.size


def audit_terms(mean, caution, levels=11, audits=4000):
    """Each level's `D` (levels, audits) for normal children of deviation 1, with M = 32."""
    random, terms = np.random.default_rng(0), []
    for level in range(levels):
        half = 16 * 2**level
        values = random.normal(mean, half**-0.5, (2, audits))
        squares = values**2 + random.chisquare(half - 1, (2, audits)) / half
        terms.append(term(caution, level, np.array([values, squares, 0 * values, 0 * values])))
    return np.array(terms, float)


def test_shrinking_gives_an_exact_tie_a_finite_variance():
    chances = R[0] * (1 - R[0]) ** np.arange(11)
    plain, shrunk = ((audit_terms(0.0, z2) ** 2).mean(axis=1) / chances for z2 in (0.0, 30.0))
    assert plain[-1] > 2 * plain[1] and shrunk[-1] < shrunk[1] / 10
    assert shrunk.sum() < plain.sum() / 100


@pytest.mark.parametrize("loss", [0.1, 0.5])
def test_shrinking_only_defers_a_real_loss(loss):
    terms = audit_terms(loss, 30.0)
    assert terms[0].mean() < loss / 2
    assert_mean(terms.sum(axis=0), loss, cap=0.005)


def test_audits_levels_keep_the_variance_finite_at_every_depth():
    r = R[np.minimum(np.arange(DEEPEST), R.size - 1)]
    assert min(tail_index(r[:depth]) for depth in range(1, DEEPEST)) > 2
