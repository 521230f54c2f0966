"""The identities that the guided estimator's mean rests on."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_mean

from musejax._engine.audits import DEEPEST
from musejax._guides.auditor import Auditor
from musejax._guides.follow import UNITS, Node, _chance_units
from musejax._guides.plan import FINITE_R
from musejax._methods.tail_index import tail_index

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.floats(-9, 2), st.floats(0.001, 0.9))
def test_a_path_stays_within_its_budget(seed, scale, budget):
    wanted = (10**scale * (1e-6 + np.random.default_rng(seed).random(1000) ** 4)).astype(np.float32)
    units = (
        np.asarray(_chance_units(wanted, np.cumsum(wanted) - wanted, np.float32(budget)), np.int64)
        + 1
    )
    assert units.sum() <= budget * UNITS * 1.001 + wanted.size


@given(seeds, st.sampled_from([-1.0, 1.0]), st.sampled_from([1.0, 0.1, 1e-9]))
def test_an_audits_levels_telescope_to_the_loss_at_the_last(seed, side, odds):
    """Exactly, over every outcome of up to eight children that each take one of two values."""
    excess, correction = np.random.default_rng(seed).normal(size=(2, 2)) * [[1], [4]]
    node = Node.blank(1, 1)._replace(side=side, presumed=0.3, gap=0.7, odds=odds)
    auditor, total = Auditor(SimpleNamespace(audits=SimpleNamespace(children=2)), 1), node.presumed
    for level, size in enumerate([2, 4, 8]):
        outcomes = np.array(list(itertools.product([0, 1], repeat=size))).T
        values = excess[outcomes]
        parts = np.array(
            [values, (values / 0.7) ** 2, *auditor.split(node, size, correction[outcomes])]
        )
        means = parts.reshape(4, -1, 2, 2**size).mean(axis=1)
        total += np.mean(auditor.settle(node, level, 1.0, means[:, :, None]))
    held = np.clip(correction, -0.7 * 4, 0.7 * 4)
    loss = np.maximum(side * (excess + held)[outcomes].mean(axis=0), 0)
    z2 = np.clip(-4 * np.log(4 * odds), 0, 30) * (1 + 2 / 8)
    kept = np.minimum(loss / (np.sqrt(z2 * values.var(axis=0) / 8) + 1e-12), 1) ** (z2 / 6)
    assert total == pytest.approx(np.mean(loss * kept), abs=1e-4)


def audit_terms(mean, odds, levels=11, audits=4000):
    """Each level's `D` (levels, audits) for normal children of deviation 1, with M = 32."""
    node = Node.blank(1, 1)._replace(presumed=0.0, odds=odds)
    auditor = Auditor(SimpleNamespace(audits=SimpleNamespace(children=32)), 1)
    random, terms = np.random.default_rng(0), []
    for level in range(levels):
        half = 16 * 2**level
        values = random.normal(mean, half**-0.5, (2, audits))
        squares = values**2 + random.chisquare(half - 1, (2, audits)) / half
        terms.append(
            auditor.settle(
                node, level, 1.0, np.array([values, squares, 0 * values, 0 * values])[:, :, None]
            )
        )
    return np.array(terms, float)


def test_shrinking_gives_an_exact_tie_a_finite_variance():
    chances = FINITE_R[0] * (1 - FINITE_R[0]) ** np.arange(11)
    plain, shrunk = ((audit_terms(0.0, odds) ** 2).mean(axis=1) / chances for odds in (1.0, 1e-9))
    assert plain[-1] > 2 * plain[1] and shrunk[-1] < shrunk[1] / 10
    assert shrunk.sum() < plain.sum() / 100


@pytest.mark.parametrize("loss", [0.1, 0.5])
def test_shrinking_only_defers_a_real_loss(loss):
    terms = audit_terms(loss, 1e-9)
    assert terms[0].mean() < loss / 2
    assert_mean(terms.sum(axis=0), loss, cap=0.005)


def test_audits_levels_keep_the_variance_finite_at_every_depth():
    r = FINITE_R[np.minimum(np.arange(DEEPEST), FINITE_R.size - 1)]
    assert min(tail_index(r[:depth]) for depth in range(1, DEEPEST)) > 2
