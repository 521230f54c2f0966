"""Plain MUSE: its formula, its settings, and values known from elsewhere."""

import math
import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts import CONTRACTS, put
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_mean, iid, iid_value

import musejax as mj
from musejax._estimator import plain
from musejax._problem.node import Stopping

NUMBER = st.floats(-(2.0**100), 2.0**100, width=32).filter(lambda x: x == 0 or abs(x) > 1e-30)


def antithetic_difference(a, b):
    """At a reward of zero."""
    a, b = a.reshape(1, -1), b.reshape(1, -1)
    return plain.antithetic_difference(Stopping(), np.zeros((2, a.size), a.dtype), a, b)


PAPERS = mj.MUSE(r=0.6)


def draws_of(problem, n, blocks, method=PAPERS):
    """Under the keys 0, 1, ..., so that any number of draws takes one compilation."""
    return np.concatenate([mj.sample(problem, i, n, method=method).values for i in range(blocks)])


@settings(max_examples=300)
@given(NUMBER, NUMBER)
def test_the_difference_is_the_papers_with_no_rounding_at_all(a, b):
    x, y = Fraction(a), Fraction(b)
    exact = max(0, (x + y) / 2) - Fraction(max(0, x) + max(0, y), 2)
    assert Fraction(jax.jit(antithetic_difference)(np.float32(a), np.float32(b)).item()) == exact


def test_the_difference_passes_a_nan_on():
    a, b = np.float32([[np.nan, np.nan, 1, -1], [1, -1, np.nan, np.nan]])
    assert np.isnan(jax.jit(antithetic_difference)(a, b)).all()


@pytest.mark.parametrize(
    ("stages", "blocks", "cap"), [(1, 64, 0.002), (2, 64, 0.003), (3, 64, 0.01), (4, 64, 0.02)]
)
def test_the_last_stages_of_iid_normals(stages, blocks, cap):
    problem = iid(4).given(4 - stages, 0.0)
    assert_mean(draws_of(problem, 2**14, blocks), iid_value(stages), cap=cap)


@pytest.mark.slow
def test_the_papers_longest_horizon():
    assert_mean(draws_of(iid(7), 2**16, 2), iid_value(7), cap=0.06)


def assert_prices(name, n, blocks, cap):
    contract = CONTRACTS[name]
    draws = draws_of(contract.build(), n, blocks)
    assert_mean(draws, contract.value, cap=cap, truth_stderr=contract.stderr)


@pytest.mark.parametrize(("name", "cap"), [("put", 0.05), ("deep_put", 0.1), ("basket_5", 0.015)])
def test_known_prices(name, cap):
    assert_prices(name, 2**14, 64, cap)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n", "blocks", "cap"),
    [
        ("geometric_1000", 2**12, 8, 0.15),
        ("basket_100", 2**14, 32, 0.0005),
    ],
)
def test_more_known_prices(name, n, blocks, cap):
    assert_prices(name, n, blocks, cap)


FLIPS = 4


def chance_of_heads(flips):
    """Every earlier flip matters, and its place too. Flips still to come are zero."""
    return 0.5 + (flips * np.array([0.25, -0.15, 0.08, 0])).sum()


def winnings(k, flips):
    return flips[k - 1] * (1 + 0.5 * flips[0]) + 0.3 * k * flips[0] * flips[1] + 0.13 * k


def enumerated(k, flips):
    """The value of going on after k flips."""
    value = 0.0
    for flip, chance in ((1, chance_of_heads(flips)), (-1, 1 - chance_of_heads(flips))):
        after = np.where(np.arange(FLIPS) == k, flip, flips)
        later = enumerated(k + 1, after) if k + 1 < FLIPS else -math.inf
        value += chance * max(winnings(k + 1, after), later)
    return value


def flip(k, flips, key):
    heads = jax.random.bernoulli(key, chance_of_heads(flips))
    return flips.at[k - 1].set(jnp.where(heads, 1, -1))


@pytest.mark.slow
@pytest.mark.parametrize("seen", [[], [1], [-1, 1]])
def test_a_problem_with_history_matches_its_enumeration(seen):
    flips = seen + [0] * (FLIPS - len(seen))
    problem = mj.Problem([0] * FLIPS, flip, winnings, FLIPS).given(len(seen), flips)
    assert_mean(draws_of(problem, 2**14, 32), enumerated(len(seen), np.array(flips)), cap=0.025)


def test_max_level_is_biased_high_and_the_result_says_so():
    result = mj.estimate(put(), key=0, n=2**18, method=mj.MUSE(max_level=1))
    assert result.value > CONTRACTS["put"].value + 10 * result.stderr
    assert "biased high" in result.bias
    assert "biased high" in str(result)
    assert mj.MUSE().bias is None


def test_draws_that_are_all_zero_are_not_passed_off_as_exact():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.MuseWarning)
        result = mj.estimate(put(strike=1.0), key=0, n=1000, method=mj.MUSE(max_level=1))
    assert result.value == 0
    assert any("below this run's resolution" in warning for warning in result.warnings)


@given(
    st.lists(st.floats(0.55, 0.64), min_size=3, max_size=3), st.integers(0, 3), st.integers(0, 9)
)
def test_expected_nodes_are_the_sum_over_levels(r, start, cap):
    problem, level = iid(4).given(start, 0.0), np.arange(500)
    for max_level, sizes in ((None, 2.0**level), (cap, 2.0 ** np.minimum(level, cap))):
        children = [(p * (1 - p) ** level * sizes).sum() for p in r[start:]]
        expected = 1 + np.cumprod(children).sum()
        method = mj.MUSE(r=r, max_level=max_level)
        assert method.expected_nodes(problem) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "value"),
    [("r", r) for r in (0.5, 1, 0.3, -1, 60, np.nan, "0.6", [0.6, 0.5], [[0.6]], 0.6j)]
    + [("max_level", level) for level in (-1, 1.5, 41, True, "3")]
    + [("tile", tile) for tile in (0, 2.5, 2**30, math.inf)],
)
def test_bad_settings_get_one_line_with_the_remedy(name, value):
    with pytest.raises((TypeError, ValueError), match=rf"\A{name} .*: pass .*\Z"):
        mj.MUSE(**{name: value})


def test_r_warns_only_where_the_variance_is_infinite():
    with pytest.warns(mj.MuseWarning, match="above 0.646") as caught:
        mj.MUSE(r=[0.6, 0.647])
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mj.MUSE(r=0.646).name == "MUSE(r=0.646)"


@pytest.mark.parametrize("count", [0, 1, 5])
def test_r_needs_a_value_for_each_stage(count):
    with pytest.raises(ValueError, match=f"r has {count} values: pass one number, or 3"):
        mj.sample(iid(4), 0, 10, method=mj.MUSE(r=[0.6] * count))
