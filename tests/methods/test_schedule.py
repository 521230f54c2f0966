"""The theorems' r, the cost of a schedule, and the study that picks r."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, iid, iid_value
from scipy.integrate import quad
from scipy.stats import norm

import musejax as mj
from musejax._methods.schedule import largest_r


@given(st.integers(2, 7), st.integers(1, 249))
def test_schedule_is_the_formula_of_theorem_2(horizon, thousandths):
    delta, ten = Fraction(thousandths, 1000), Fraction(10)
    schedule = mj.theorem_r(horizon, delta=float(delta))
    assert schedule.shape == (horizon - 1,)
    for i, r in enumerate(schedule, start=1):
        d = delta * ten ** (i + 1 - horizon)
        exponent = (2 + 9 * d / (80 + 40 * d)) / (2 + delta * ten ** (i - horizon))
        assert r == pytest.approx(1 - 2 ** -float(exponent), abs=1e-15)
        assert 0.5 < r < 0.5 + 1.3e-4


def test_default_delta_is_about_the_cheapest():
    costs = [mj.expected_cost(mj.theorem_r(2, delta=d), 2) for d in np.arange(1, 25) / 100]
    assert mj.expected_cost(mj.theorem_r(2), 2) == pytest.approx(min(costs))
    assert min(costs) > 1900


@given(st.lists(st.floats(0.52, 0.64), max_size=4))
def test_cost_is_the_sum_over_stages_of_products_of_mean_families(schedule):
    families = [sum(r * (2 - 2 * r) ** level for level in range(2000)) for r in schedule]
    expected = 1 + np.cumprod(families).sum()
    assert mj.expected_cost(schedule, len(schedule) + 1) == pytest.approx(expected)


def test_cost_of_the_papers_r():
    assert mj.expected_cost(0.6, 7) == pytest.approx((3**7 - 1) / 2)
    assert mj.expected_cost(0.6, 1000) == math.inf


def two_stage_variance(r):
    """Of a draw on two i.i.d. normals, by quadrature: the sum of E[Δ_N²] / p(N), less U²."""

    # For N > 0, Δ_N is half the smaller of |a| and |b| where their signs differ. The half means
    # minus the reward are a, b = u ± v for independent normals u and v, so that is |v| - |u|.
    def second_moment(level):
        v = 2 ** (-level / 2)
        u = math.sqrt(1 + v * v)

        def polar(angle):
            return (v * math.cos(angle) - u * math.sin(angle)) ** 2 / math.pi

        return quad(polar, 0, math.atan2(v, u), epsabs=0)[0]

    first = quad(lambda x: x * x * 2 * norm.pdf(x) * norm.cdf(x), -9, 9)[0] / r
    later = sum(second_moment(level) / (r * (1 - r) ** level) for level in range(1, 120))
    return first + later - iid_value(2) ** 2


@pytest.mark.slow
def test_study_matches_the_exact_variance_and_optimum():
    grid, n = [0.52, 0.55, 0.61, 0.7], 400_000
    study = mj.tune_r(iid(2), 0, n, r=grid[::-1])
    assert study.r.tolist() == grid and study.trusted.tolist() == [True, True, True, False]
    exact = np.array([two_stage_variance(r) for r in grid[:3]])
    # The fourth moment is infinite, so the sample variance has no standard error to test by. At
    # 0.61 a fifth of the variance lies in levels that 400,000 draws are unlikely to show.
    assert study.variance[:2] == pytest.approx(exact[:2], rel=0.1)
    assert study.best == grid[np.argmin(exact * study.cost[:3])] == 0.61
    assert "not trusted" in repr(study).splitlines()[-1]
    for value, variance in zip(study.value[:3], study.variance, strict=False):
        assert_agrees(value, math.sqrt(variance / n), iid_value(2), cap=0.003)
    assert study.nodes[3] == pytest.approx(study.cost[3], rel=0.1)
    assert (study.seconds > 0).all()


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: mj.theorem_r(0), "horizon"),
        (lambda: mj.theorem_r(30), "horizon"),
        (lambda: mj.theorem_r(3, delta=0.25), "delta"),
        (lambda: mj.theorem_r(3, delta=0), "delta"),
        (lambda: mj.expected_cost(0.5, 3), "r"),
        (lambda: mj.expected_cost([0.6] * 5, 3), "r"),
        (lambda: mj.expected_cost(0.6, 2.5), "horizon"),
        (lambda: mj.tune_r(None, 0), "problem"),
        (lambda: mj.tune_r(iid(1), 0), "problem"),
        (lambda: mj.tune_r(iid(2), 0, 1), "n"),
        (lambda: mj.tune_r(iid(2), 0, r=[0.4, 0.6]), "r"),
        (lambda: mj.tune_r(iid(2), 0, r=[0.7]), "r"),
        (lambda: mj.tune_r(iid(2), 0, r=[]), "r"),
        (lambda: mj.tune_r(iid(30), 0), "method"),
    ],
)
def test_bad_input_is_named_in_one_line(call, name):
    with pytest.raises((TypeError, ValueError), match=rf"^{name} [^\n]*$"):
        call()


@pytest.mark.parametrize(("horizon", "limit"), [(2, 0.646), (3, 0.588), (4, 0.564), (5, 0.550)])
def test_the_r_at_which_the_variance_turns_infinite(horizon, limit):
    theta = -np.log2(1 - largest_r(horizon - 1))
    assert (theta - 0.5) * theta ** (horizon - 2) == pytest.approx(1)
    assert largest_r(horizon - 1) == pytest.approx(limit, abs=5e-4)


@given(st.integers(2, 300))
def test_finite_variance_r_meets_the_condition(horizon):
    r = mj.finite_variance_r(horizon)
    theta = -np.log2(1 - r)
    assert r.shape == (horizon - 1,) and ((r > 0.5) & (r <= 0.6)).all()
    assert (theta[-1] - 0.5) * theta[:-1].prod() < 0.95


def test_one_stage_has_no_level():
    assert mj.finite_variance_r(1).size == 0


@pytest.mark.slow
def test_plain_muse_warns_at_horizons_where_its_intervals_fail():
    def warns(stages, r=0.6, **options):
        res = mj.estimate(iid(6).given(6 - stages, 0.0), 0, 1000, method=mj.MUSE(r=r, **options))
        return any("infinite variance" in warning for warning in res.warnings)

    assert [warns(stages) for stages in (4, 5, 6)] == [False, True, True]
