"""A right value from an exact guide carries no warning, however few audits a short run makes."""

import contracts
import numpy as np
import pytest
from reference import assert_agrees

import musejax as mj


def walk(reward):
    return mj.Problem(0, lambda k, x, i: x + 2 * i - 1, reward, 6, noise=mj.Discrete([0.5, 0.5]))


def by_induction(reward):
    value = reward(6, np.arange(-6, 7, 2))
    for k in range(5, 0, -1):
        value = np.maximum((value[1:] + value[:-1]) / 2, reward(k, np.arange(-k, k + 1, 2)))
    return value.mean()


def quadratic(a, b, c, fee):
    return lambda k, x: a * x * x + b * x + c - fee * k


@pytest.mark.parametrize("n", [200, 2000])
@pytest.mark.parametrize(
    "reward",
    [quadratic(-0.3, 1.0, 0.5, 0.1), quadratic(0.0, 0.1, 0.3, 0.0), quadratic(0.0, 1.0, 0.0, 0.0)],
    ids=["choices", "ties", "a value of zero"],
)
def test_a_table_on_discrete_noise(reward, n):
    res = mj.estimate(walk(reward), 0, n)
    assert_agrees(res.value, res.stderr, by_induction(reward), cap=1e-6)
    assert res.audits < 30 and res.warnings == () and res.bounds is None


@pytest.mark.slow
def test_a_grid():
    res = mj.estimate(contracts.put(), 0, 2000)
    assert_agrees(res.value, res.stderr, contracts.EXACT["put"].value, cap=0.01)
    assert res.audits < 30 and res.warnings == ()


@pytest.mark.slow
@pytest.mark.parametrize("key", [0, 7])
def test_a_poor_rule_with_as_few_draws_is_still_doubted(key):
    """Neither key meets a large negative correction, so both values are over 3 errors high."""
    method = mj.Guided(features=lambda k, x: x[:1] * 0 + 1)
    res = mj.estimate(contracts.weekly_put(), key, 1000, method=method)
    assert res.rule.value < 4.4778 - 2 * res.rule.stderr and res.warnings
