"""The identities that the guided estimator's mean rests on."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_mean

from musejax._engine.audits import DEEPEST
from musejax._estimator.advice import Schedule
from musejax._estimator.audit import difference, limited
from musejax._estimator.guided import UNITS, Picked, chance_units
from musejax._guides.plan import R
from musejax._methods.tail_index import tail_index
from musejax._problem.control import Actions
from musejax._problem.node import Stopping

seeds = st.integers(0, 2**32 - 1)
GO_ON, STOP = range(2)


@jax.jit
def term(children, picked, level, means):
    """D_N at a node that may stop, from means (4, 2, audits)."""
    schedule = Schedule(children, None, None, growth=1 / 8, steepness=1 / 6)
    picked = picked._replace(offers=np.zeros((2, means.shape[-1])))
    return difference(Stopping(), schedule, picked, level, means[:, :, None])


@given(seeds, st.floats(-9, 2), st.floats(0.001, 0.9))
def test_a_path_stays_within_its_budget(seed, scale, budget):
    wishes = (10**scale * np.random.default_rng(seed).random(1000) ** 40).astype(np.float32)
    units = jax.jit(chance_units)(wishes, np.cumsum(wishes) - wishes, np.float32(budget))
    assert units.min() > 0 and np.sum(units, dtype=float) <= budget * UNITS * 1.001 + wishes.size


@given(seeds, st.sampled_from([GO_ON, STOP]), st.sampled_from([0.0, 3.7, 30.0]))
def test_an_audits_levels_telescope_to_the_loss_at_the_last(seed, option, caution):
    """Exactly, over every outcome of up to eight children that each take one of two values."""
    excess, correction = np.random.default_rng(seed).normal(size=(2, 2)) * [[1], [4]]
    picked, total = Picked(None, option, None, 0.0, presumed=0.3, scale=0.7, caution=caution), 0.3
    outcomes = np.array(list(itertools.product([0, 1], repeat=8))).T
    for level, size in enumerate([2, 4, 8]):
        values, corrections = excess[outcomes[:size]], limited(picked, size, correction)
        squares = (excess**2 + correction**2)[outcomes[:size]]
        parts = [values, squares / 0.7**2, *np.array(corrections)[:, outcomes[:size]]]
        total += np.mean(term(2, picked, level, np.reshape(parts, (4, -1, 2, 256)).mean(axis=1)))
    held = np.clip(correction, -0.7 * 4, 0.7 * 4)
    loss = np.maximum((2 * option - 1) * (excess + held)[outcomes].mean(axis=0), 0)
    z2 = caution * (1 + 2 / 8)
    variance = values.var(axis=0) + (correction**2)[outcomes].mean(axis=0)
    kept = np.minimum(loss / (np.sqrt(z2 * variance / 8) + 1e-12), 1) ** (z2 / 6)
    assert total == pytest.approx(np.mean(loss * kept), abs=1e-4)


def audit_terms(mean, caution, levels=11, audits=4000):
    """Each level's `D` (levels, audits) for normal children of deviation 1, with M = 32."""
    picked = Picked(None, STOP, None, 0.0, presumed=0.0, scale=1.0, caution=caution)
    random, terms = np.random.default_rng(0), []
    for level in range(levels):
        half = 16 * 2**level
        values = random.normal(mean, half**-0.5, (2, audits))
        squares = values**2 + random.chisquare(half - 1, (2, audits)) / half
        terms.append(term(32, picked, level, np.array([values, squares, 0 * values, 0 * values])))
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


@pytest.mark.parametrize(("way", "correction"), [(0, -8.0), (1, 8.0)])
def test_one_childs_correction_is_not_taken_for_a_loss_between_twin_actions(way, correction):
    """Their children agree exactly, but for one of 8,192 whose own audit found something."""
    picked = Picked(np.zeros((2, 1)), 0, None, 0.0, 0.0, scale=1.0, caution=10.0)
    means = np.zeros((4, 2, 2, 1))
    means[1:3, 0, way, 0] = correction**2 / 4096, correction / 4096
    # The halves' own terms would cancel an unshrunk one, so this is level 0.
    schedule = Schedule(8192, None, None, 1 / 8, 1 / 6)
    found = jax.jit(lambda: difference(Actions(2, 1), schedule, picked, 0, means))()
    assert found == pytest.approx(8 / 8192 * 10 ** (-10 / 12), rel=0.01)


def test_a_forbidden_action_never_competes_in_an_audit():
    """Action 0 is taken and its children are corrected downwards. Action 1 is worse still."""
    picked = Picked(np.array([[0.0], [0.0], [-np.inf]]), 0, None, 0.0, 0.0, 1.0, 0.0)
    means = np.zeros((4, 2, 3, 1))
    means[0, :, 1], means[1, :, 1], means[2, :, 0] = -5, 25, -1
    schedule = Schedule(2, None, None, 0, 0)
    assert jax.jit(lambda: difference(Actions(3, 1), schedule, picked, 0, means))() == 0
