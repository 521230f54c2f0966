"""The law that levels are drawn with is exactly the one that draws are divided by."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from musejax._engine.random import Stream
from musejax._estimator.levels import draw_levels

KEY = np.array([3, 5], np.uint32)


class Script(NamedTuple):
    """A stream whose words are given: one row for each word of a lane."""

    table: jax.Array

    def bits(self, lanes, index):
        return self.table[index]


@jax.jit
def scripted_levels(table, r, cap):
    return draw_levels(Script(table), table.shape[1], r, cap)


@given(st.floats(0.5001, 0.9999), st.integers(0, 2), st.sampled_from([3, 12, 20, 40]))
def test_the_law_of_levels_is_exactly_the_one_divided_by(r, deferred, cap):
    """Count the words that give each level, after `deferred` words that pass the choice on."""
    cap, levels = max(cap, 12 * deferred), 12 * deferred + np.arange(13)

    def run(word):
        table = np.full((4, 13), 2**32 - 1, np.uint32)
        table[:deferred], table[deferred] = 0, word
        return [np.asarray(x) for x in scripted_levels(table, r, cap)]

    # Levels fall as the word rises, so bisection finds how many words reach each level.
    low, high = np.zeros(13, np.int64), np.full(13, 2**32)
    while (low < high).any():
        middle = np.minimum((low + high) // 2, 2**32 - 1)
        reaches = run(middle)[0] >= levels
        low, high = np.where(reaches, middle + 1, low), np.where(reaches, high, middle)
    passed_on = max(round((1 - r) ** 12 * 2**32), 1) / 2**32
    counted = -np.diff(low) / 2**32
    drawn, chance = (x[:12][counted > 0] for x in run(np.maximum(low - 1, 0)))
    np.testing.assert_array_equal(drawn, levels[:12][levels[:12] <= cap])
    assert drawn[-1] == min(cap, levels[11])
    # The share of the words that pass on, from a script with no cap in reach.
    share = _share_passed_on(r)
    assert abs(share - passed_on) < 4 / 2**32
    np.testing.assert_allclose(chance, counted[counted > 0] * share**deferred, rtol=1e-6)


def _share_passed_on(r):
    low, high = 0, 2**32 - 1
    while low < high:
        table = np.full((4, 13), 2**32 - 1, np.uint32)
        table[0] = middle = (low + high) // 2
        passes = np.asarray(scripted_levels(table, r, 40)[0])[0] >= 12
        low, high = (middle + 1, high) if passes else (low, middle)
    return low / 2**32


def test_levels_have_no_last_one():
    table = np.full((4, 13), 2**32 - 1, np.uint32)
    table[:1, 1], table[:2, 2], table[:3, 3] = 0, 0, 0
    level, chance = scripted_levels(table, 0.6, 40)
    assert level[:4].tolist() == [0, 12, 24, 36]
    np.testing.assert_allclose(chance[:4], 0.6 * 0.4 ** np.array([0, 12, 24, 36]), rtol=1e-4)


@pytest.mark.parametrize("r", [0.51, 0.6])
def test_levels_are_geometric(r):
    level, chance = map(np.asarray, _many_levels(Stream.of(KEY), r))
    expected = np.append(r * (1 - r) ** np.arange(14), (1 - r) ** 14) * level.size
    assert stats.chisquare(np.bincount(np.minimum(level, 14)), expected).pvalue > 1e-4
    np.testing.assert_allclose(chance, r * (1 - r) ** level, rtol=1e-4)


@jax.jit
def _many_levels(stream, r):
    return draw_levels(stream, 2**22, r)
