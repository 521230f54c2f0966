"""What keeps the guided estimator's cost and variance finite. `test_proof.py` has its mean."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_mean
from scipy.stats import norm

from musejax._engine.audits import Rounds
from musejax._estimator.advice import most_reach
from musejax._estimator.audit import Auditor, Evidence, Picked
from musejax._estimator.guided import UNITS, chance_units
from musejax._guides.plan import no_audits
from musejax._problem.node import Stopping

seeds = st.integers(0, 2**32 - 1)
AUDITS = 4000
AUDITOR = Auditor(no_audits(1).schedule, Stopping())  # with the library's own numbers
after_round = jax.jit(Auditor.after_round)


@given(seeds, st.floats(-9, 2), st.floats(0.001, 0.9))
def test_a_path_stays_within_its_budget(seed, scale, budget):
    asked = (10**scale * np.random.default_rng(seed).random(1000) ** 40).astype(np.float32)
    units = jax.jit(chance_units)(asked, np.cumsum(asked) - asked, np.float32(budget))
    assert units.min() > 0
    assert np.sum(units, dtype=float) <= budget * UNITS * 1.001 + asked.size


def audits(mean, caution=8.0, count=24, seed=0):
    """Each round's D, P and children (rounds, audits), for normal children of deviation 1.

    The rule stops for 0, and every audit is followed through all the rounds.
    """
    random = np.random.default_rng(seed)
    ones = np.ones(AUDITS)
    stops = np.ones(AUDITS, np.int32)
    scale = ones * 32**-0.5  # as where the guide expects a tie
    picked = Picked(np.zeros((2, AUDITS)), stops, ones, 0 * ones, 0 * ones, scale, caution * ones)
    rounds = Rounds(0 * ones, ones, np.zeros((4, 1, AUDITS)))
    found = []
    for n in range(count):
        size = 32 * 2 ** max(n - 1, 0)
        values = random.normal(mean, size**-0.5, AUDITS)
        squares = values**2 + random.chisquare(size - 1, AUDITS) / size
        means = np.array([values, squares / scale**2, 0 * ones, 0 * ones])[:, None]
        reach = np.asarray(rounds.reach, float)
        term, rounds, _ = after_round(AUDITOR, picked, rounds, means, stops.astype(np.uint32))
        found.append([term * reach, reach, size * ones])
    return np.moveaxis(found, 1, 0)


@pytest.mark.parametrize("caution", [0.1, 8.0, 36.0])
def test_shrinking_gives_an_exact_tie_a_finite_variance(caution):
    """By quadrature over a mean in standard errors. `L_n` bounds the size of `D_n`."""
    schedule = AUDITOR.schedule
    t = np.linspace(0, 10, 1001)

    def added(n):
        z_squared = np.full(t.size, caution + schedule.growth * n)
        losses = np.asarray(AUDITOR.loss(Evidence(np.stack([t, 0 * t]), 1.0, z_squared)), float)
        return losses**2 @ norm.pdf(t) / 2.0**n / most_reach(n, schedule.patience)

    assert 0 < added(90) < added(70) / 10 < added(50) / 100


@pytest.mark.parametrize("loss", [0.02, 0.1, 0.5])
def test_shrinking_only_defers_a_real_loss(loss):
    differences, _, _ = audits(loss, caution=36.0)
    assert differences[0].mean() < loss / 2
    assert_mean(differences.sum(axis=0), loss, cap=0.005)


@given(seeds, st.floats(-3, 3), st.floats(8, 36))
def test_the_expected_cost_is_bounded_and_every_round_has_a_chance(seed, mean, caution):
    _, reach, sizes = audits(mean, caution, count=12, seed=seed)
    assert (np.diff(reach, axis=0) <= 0).all() and reach.min() > 2.0**-11 / 64 / 7
    assert (reach * sizes).sum(axis=0).max() < 5.5 * 32


@pytest.mark.parametrize("gain", [-2.0, 2.0])
def test_a_clear_decision_ends_an_audit_and_doubt_prolongs_it(gain):
    clear, tied = ((reach * sizes).sum(axis=0).mean() for _, reach, sizes in map(audits, (gain, 0)))
    assert clear < 1.15 * 32 and tied > 3 * 32


def test_huge_audits_are_rare_even_at_a_tie():
    assert audits(0.0)[1][15].max() < 1 / 1.9e6  # a million children
