"""Problems with a discount, and with no last stage."""

from statistics import NormalDist

import jax
import pytest
import zoo
from reference import assert_agrees, assert_mean, iid

import musejax as mj


def normals(discount):
    like = iid(1)
    return mj.Problem(0.0, like.step, like.reward, None, discount=discount, noise=mj.Normal())


def exact(discount, stages=2000):
    value = 0.0
    for _ in range(stages - 1):
        value = discount * (value * NormalDist().cdf(value) + NormalDist().pdf(value))
    return value


@pytest.fixture(scope="module")
def guide():
    return mj.fit_guide(normals(0.9), 0)


@pytest.mark.slow
def test_independent_normals(guide):
    res = mj.estimate(normals(0.9), 0, 100_000, method=mj.Guided(guide=guide))
    assert_agrees(res.value, res.stderr, 0.901462, cap=2e-4)
    assert normals(0.9).horizon is None and not res.warnings


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.05, 0.998])
def test_other_discounts(discount):
    res = mj.estimate(normals(discount), 0, 100_000)
    assert_agrees(res.value, res.stderr, exact(discount, 20_000), cap=3e-4)


@pytest.mark.slow
def test_a_late_start_is_discounted_to_today(guide):
    res = mj.estimate(normals(0.9).given(100, 0.0), 0, 100_000, method=mj.Guided(guide=guide))
    assert_agrees(res.value / 0.9**100, res.stderr / 0.9**100, 0.901462, cap=3e-4)


@pytest.mark.slow
def test_bounds(guide):
    low, high = mj.bounds(normals(0.9), 0, 50_000, method=mj.Guided(guide=guide)).interval(0.999)
    assert low < 0.901462 < high < low + 0.005


@pytest.mark.slow
def test_decide_and_a_traced_discount(guide):
    method = mj.Guided(guide=guide)
    assert mj.decide(normals(0.9), 50, 1.0, key=0, method=method).stop
    assert not mj.decide(normals(0.9), 50, 0.8, key=0, method=method).stop
    # At another discount the rule loses at every depth, and rare nested audits hold the variance.
    draws = jax.jit(lambda d: mj.sample(normals(d), 0, 400_000, method=method).values)(0.89)
    assert_mean(draws, exact(0.89), cap=0.002)


def test_bad_input():
    for discount in 0, 1, -0.5, 0.99999:
        with pytest.raises(ValueError, match="discount is"):
            normals(discount)
    with pytest.raises(ValueError, match="never end without a last stage"):
        mj.sample(normals(0.9), 0, 10)


@pytest.mark.slow
def test_a_network_learns_under_a_steep_discount_in_the_reward():
    """After 150 stages, what is cut off is worth under 1e-6."""
    contract = zoo.ZOO["endless"]
    problem = mj.Problem(0.0, contract.option().step, _discounted, 150, noise=mj.Normal())
    res = mj.estimate(problem, 0, 100_000, method=mj.Guided(paths=2**14))
    assert_agrees(res.value, res.stderr, contract.truth(), cap=0.0002, truth_stderr=5e-6)


def _discounted(k, x):
    return 0.95**k * x
