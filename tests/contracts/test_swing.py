"""Swing options, against grids."""

import numpy as np
import pytest
import references
from reference import assert_agrees
from zoo import even

import musejax as mj

MODEL, PUT = mj.GBM(100, 0.3, 0.05), mj.Put(100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rights", "refraction", "truth"),
    [(5, 0, 48.32003), (25, 0, 215.12611), (3, 0.1, 28.0929)],
)
def test_fifty_dates(rights, refraction, truth):
    option = mj.swing(MODEL, PUT, even(50, 1), rights=rights, refraction=refraction)
    res = mj.estimate(option, 0, 100_000)
    assert_agrees(res.value, res.stderr, truth, cap=0.002, truth_stderr=5e-5)
    assert not res.warnings


def _forward(spots):
    return spots[0] - 110


@pytest.mark.slow
def test_compulsory_rights_with_a_wait():
    option = mj.swing(MODEL, _forward, even(6, 1), rights=3, min_rights=2, refraction=1 / 3)
    truth = references.swing(lambda s: s - 110, 100, 0.05, 0.3, 6, 1, 3, least=2, blocked=1)
    res = mj.estimate(option, 0, 50_000)
    assert_agrees(res.value, res.stderr, truth, cap=0.003, truth_stderr=2e-5)


@pytest.mark.slow
def test_today_takes_a_right_of_its_own():
    deep = mj.GBM(60, 0.2, 0.05)
    res = mj.estimate(mj.swing(deep, PUT, [0, 1], rights=2), 0, 400_000)
    later = references.one_asset(lambda s: np.maximum(100 - s, 0), 60, 0.05, 0, 0.2, [1], edge=100)
    assert_agrees(res.value, res.stderr, 40 + later, cap=0.15)


@pytest.mark.slow
def test_five_assets():
    model = mj.GBM([100] * 5, 0.3, 0.05, corr=0.3)
    vol, dates = 0.3 * np.sqrt(0.3 + 0.7 / 5), even(12, 1)
    res = mj.estimate(mj.swing(model, mj.GeometricPut(100), dates, rights=3), 0, 100_000)
    one = mj.GBM(100, vol, 0.05, (0.09 - vol**2) / 2)  # It is the geometric mean.
    grid = mj.estimate(mj.swing(one, PUT, dates, rights=3), 0, 100_000)
    assert_agrees(res.value, res.stderr, grid.value, cap=0.01, truth_stderr=grid.stderr)


def test_a_state_may_be_a_plain_tuple():
    later = mj.swing(MODEL, PUT, even(4, 1), rights=3).given(1, ([90.0], 2, 0), action=1)
    assert later.init.state.rights == 2 and later.init.action == 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"rights": 0}, "rights is 0"),
        ({"rights": 2, "min_rights": 3}, "min_rights is 3, above rights"),
        ({"rights": 9, "min_rights": 5}, "permit 4 exercises"),
        ({"rights": 3, "min_rights": 3, "refraction": 0.5}, "permit 2 exercises"),
        ({"rights": 3, "refraction": -1}, "refraction is -1"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(ValueError, match=message):
        mj.swing(MODEL, PUT, even(4, 1), **terms)
