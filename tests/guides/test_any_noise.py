"""Tables and grids under jumps, stochastic vol and discrete outcomes, against exact values."""

import math

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from guides import replanned
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees

import musejax as mj
from musejax._guides.grid.modes import Rounding
from musejax._guides.tuning import Grids

slow = pytest.mark.slow


def check(contract, cap, n=100_000, **options):
    res = mj.estimate(contract.option(), 0, n, **options)
    assert_agrees(res.value, res.stderr, contract.truth(), cap=cap, truth_stderr=contract.slack / 4)
    return res


@slow
@pytest.mark.parametrize(
    ("name", "cap"),
    [
        ("Merton put", 6e-4),
        ("Heston put", 7e-4),
        ("machine", 4e-6),
    ],
)
def test_the_error_is_small_and_quiet(name, cap):
    res = check(zoo.ZOO[name], cap)
    assert not res.warnings and res.bounds is None
    assert res.stderr < 2 * res.rule.stderr and res.nodes < 120 * res.n


@slow
@pytest.mark.parametrize("rho", [-0.86, -0.96])
def test_numbers_that_move_nearly_as_one_keep_the_error_small(rho):
    res = check(families.heston(100, 104, 0.04, 0.01, 0.033, 1.8, 0.078, 0.44, rho, 15, 12), 3e-4)
    assert not res.warnings and res.stderr < 2 * res.rule.stderr


@slow
def test_states_with_no_noise_do_not_draw_audits_away_from_the_boundary():
    """An empty store near its last stage has none. Audits there find nothing to correct."""
    res = check(families.HARD["store, any rates"], 2e-5)
    assert res.stderr < 3 * res.rule.stderr
    assert not any("corrected" in warning for warning in res.warnings)


@slow
def test_a_table_is_exact_and_one_that_is_wrong_still_gives_the_value():
    """Its values are then off by chance, so the rule errs, and the control is no longer exact."""
    contract = families.bandit([(1, 1), (3, 1)], 3)
    guide = mj.fit_guide(problem := contract.option(), 0)
    assert not check(contract, 1e-6, method=mj.Guided(guide=guide)).warnings
    rows = np.array(guide.values.coefficients)
    rows[:, ::2] += np.random.default_rng(0).normal(0, [[0.3], [0.02]], rows[:, ::2].shape)
    rows[:, 1] = 0.3
    guide = replanned(problem, guide._replace(values=guide.values._replace(coefficients=rows)))
    res = check(contract, 0.003, n=2**20, method=mj.Guided(guide=guide))
    assert res.gap.value > 8 * res.stderr


@given(st.floats(0.1, 8), st.floats(1, 1e12), st.floats(1e-6, 1e6))
def test_a_far_outlier_does_not_make_a_price_look_like_a_count(spread, outlier, unit):
    """It would get a table, in which no path finds its state."""
    random = np.random.default_rng(0)
    prices = np.append(np.exp(spread * random.normal(size=10_000)), outlier)
    counts = np.append(np.cumsum(np.full(50, 0.1, np.float32)), np.arange(51) / 10)
    many, few = (Rounding().levels(unit * x).size for x in (prices, counts))
    assert many > Grids.MOST_LEVELS > few > 50


@slow
def test_an_american_put_under_heston_agrees_with_ikonen_and_toivanen():
    model = mj.Heston(10, rate=0.1, v0=0.0625, kappa=5, theta=0.16, xi=0.9, rho=0.1)
    res = mj.estimate(mj.american(model, mj.Put(10), 0.25), 0, 20_000)
    truth = 0.520038
    assert_agrees(res.value, res.stderr, truth, cap=1e-4, truth_stderr=res.remaining_bias / 4)
    assert res.remaining_bias < 1e-3 * truth


@slow
def test_three_free_numbers_get_a_grid():
    contract = zoo.geometric("Put", 3, 100, 0.05, 0, 0.3, 3, 2)
    guide = mj.fit_guide(contract.option(), 0)
    assert guide.values.basis.first.shape[1] == 3
    check(contract, 2e-4, method=mj.Guided(guide=guide))


@slow
def test_uniform_noise_and_many_discrete_numbers():
    """A walk of whole steps, each the sum of a uniform's sign and of twelve coins."""

    def step(k, x, z):
        return x + 2 * (z[0] < 0.4) - 7 + z[1].sum()

    noise = mj.Uniform(), mj.Discrete(np.full((12, 2), 0.5))
    problem = mj.Problem(0, step, lambda k, x: jnp.abs(x), 6, discount=0.85, noise=noise)
    law = np.convolve([0.6, 0, 0.4], [math.comb(12, i) / 4096 for i in range(13)])
    value = np.zeros(201)
    for _ in range(6):
        value = 0.85 * np.correlate(np.maximum(value, abs(np.arange(-100, 101))), law, "same")
    check(families.Contract(lambda: problem, lambda: value[100]), 0.002)


@slow
def test_a_grid_under_key_noise_loses_little_and_says_how_to_do_better():
    """With keys taken at random for its fit, the rule loses 0.025 and the error is 0.03 or more."""

    def step(k, x, key):
        z = sum(map(jax.random.normal, jax.random.split(key))) / 2**0.5
        return x * jnp.exp(0.04 / 50 + 0.2 * z / 50**0.5)

    put = mj.Problem(
        36.0, step, lambda k, x: jnp.maximum(40 - x, 0), 50, discount=math.exp(-0.0012)
    )
    res = mj.estimate(put, 0, 100_000)
    assert_agrees(res.value, res.stderr, 4.47781, cap=0.004)
    assert res.rule.value > 4.47781 - 0.01
    too_short = mj.estimate(put, 0, 1000)
    assert any("mj.Discrete" in warning for warning in too_short.warnings)


@slow
@pytest.mark.parametrize("key", range(3))
def test_a_flank_of_exact_ties_is_quiet(key):
    option = zoo.single("butterfly", 6490, 6550, 0, 0, 0.0846, 250, 0.04).option()
    res = mj.estimate(option, key, 100_000)
    assert_agrees(res.value, res.stderr, 595, cap=6e-4)
    assert not res.warnings


@slow
def test_other_rights_compile_nothing(caplog):
    def swing(rights):
        return zoo.swing(100, 0.05, 0.3, 50, 1, rights)

    check(swing(5), 0.002, n=20_000)
    with jax.log_compiles():
        check(swing(12), 0.004, n=20_000)
    assert "Compiling" not in caplog.text


@slow
def test_a_network_learns_controls_for_discrete_noise():
    res = check(families.bandit([(1, 1)] * 2, 4), 0.002, method=mj.Guided(paths=2**14))
    assert res.rule.stderr < 1e-4  # Without them it is 0.002.


@pytest.mark.slow
def test_a_paths_discount_takes_few_of_a_grids_points():
    """Noise hardly moves it. With most of the points, it left the rate too few for a good rule."""
    model = mj.SDE(0.05, lambda t, r: 0.05 - r, lambda t, r: 0.1 * r**0.5, rate=lambda t, r: r[0])
    guide = mj.fit_guide(mj.bermudan(model, mj.Call(0.05), [0.1, 0.2, 0.3]), 0)
    on_rate, on_discount = guide.values.basis.points[0]
    assert on_rate > 10 * on_discount
