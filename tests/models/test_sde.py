"""Diffusions as users write them: the scheme's order, its edges, its discount and its errors."""

import itertools

import diffusions
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from finance_reference import black, draws, simulate
from hypothesis import given
from hypothesis import strategies as st
from own_quadrature import own_value
from reference import assert_agrees, assert_mean
from scipy.linalg import expm
from scipy.stats import norm

import musejax as mj

slow = pytest.mark.slow
PUT = mj.Put(100)


def still(t, x):
    return 0.0


def first(spots):
    return spots[0]


def cir_bond(rate, speed, mean, vol, years):
    root = np.sqrt(speed**2 + 2 * vol**2)
    growth = np.expm1(root * years)
    scale = 2 * root + (speed + root) * growth
    level = 2 * root * np.exp((speed + root) * years / 2) / scale
    return level ** (2 * speed * mean / vol**2) * np.exp(-2 * growth / scale * rate)


def test_noise_that_does_not_commute_is_stepped_to_order_two():
    """A linear equation's second moments are a matrix exponential, and the scheme's a product."""
    drift = np.array([[-1.0, 0.7], [-0.4, 0.2]])
    loadings = np.array([[[0.1, 0.6], [0.3, 0]], [[0.4, -0.2], [0.5, -0.3]]])
    corr = np.array([[1, -0.6], [-0.6, 1]])
    generator = np.kron(drift, np.eye(2)) + np.kron(np.eye(2), drift)
    for i, j in np.ndindex(2, 2):
        generator += corr[i, j] * np.kron(loadings[i], loadings[j])
    model = mj.SDE(
        [1, 2], lambda t, x: drift @ x, lambda t, x: (loadings @ x).T, corr=corr, substeps=1
    )
    z, weights = np.polynomial.hermite_e.hermegauss(5)
    nodes = np.array(list(itertools.product(z, z)))
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)

    def error(count):
        option = mj.bermudan(model, first, np.array([1, 2]) / count)
        moments = np.eye(4)
        for k in (1, 2):
            step = np.asarray(_slopes(option, k, nodes), float)
            moments = np.einsum("n,nab,ncd->acbd", weights, step, step).reshape(4, 4) @ moments
        return np.abs(np.linalg.matrix_power(moments, count // 2) - expm(generator)).max()

    errors = np.array([error(count) for count in (4, 8, 16)])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.15)


@jax.jit
def _slopes(option, k, nodes):
    return jax.vmap(lambda z: jax.jacfwd(option.step, 1)(k, option.init, z))(nodes)


@pytest.mark.parametrize("power", [0.2, pytest.param(0.7, marks=slow)])
def test_a_power_that_reaches_zero_converges_to_schroders_formula(power):
    scale = 0.6 * 100 ** (1 - power)
    model = mj.SDE(100, lambda t, x: 0.05 * x, lambda t, x: scale * x**power, rate=0.05, substeps=1)
    option = mj.bermudan(model, PUT, np.arange(1, 65) / 64)
    value = own_value(option, np.linspace(0, 40, 401) ** 2, every=64, nodes=121)
    assert value == pytest.approx(diffusions.cev_put(100, 100, 0.05, scale, power, 1), rel=1e-4)


def test_a_rate_far_from_fellers_condition_discounts_along_its_path():
    model = mj.SDE(
        0.0,
        lambda t, r: 0.5 * (0.08 - r),
        lambda t, r: 0.6 * jnp.sqrt(r),
        rate=lambda t, r: r[0],
    )
    (rates, _), paid = simulate(mj.bermudan(model, lambda r: 1.0, [1, 2]), 40_000)
    assert rates.min() >= 0
    for date in (1, 2):
        assert_mean(paid[:, date - 1], cir_bond(0, 0.5, 0.08, 0.6, date), cap=4e-4)


@jax.jit
def _reach(numbers, z):
    """The ends of paths between two edges, and the slopes of their mean."""

    def mean(numbers):
        start, low, speed, vol, power = numbers
        model = mj.SDE(
            low + start,
            lambda t, x: speed * (low + 0.2 - x),
            lambda t, x: vol * ((x - low) * (low + 1 - x)) ** power,
            substeps=4,
        )
        option = mj.bermudan(model, first, [1])
        ends = jax.vmap(lambda z: option.step(1, option.init, z))(z)
        return ends.mean(), ends

    return jax.grad(mean, has_aux=True)(numbers)


@given(
    start=st.sampled_from([0, 1e-6, 0.04, 0.9]),
    low=st.sampled_from([0, -0.03, 2]),
    speed=st.sampled_from([0, 1, 300]),
    vol=st.floats(0.125, 3),
    power=st.floats(0.25, 1),
)
def test_no_path_passes_an_edge(start, low, speed, vol, power):
    z = 2 * np.random.default_rng(0).normal(size=(300, 4))
    slopes, ends = _reach(np.array([start, low, speed, vol, power]), z)
    assert (np.abs(ends - low - 0.5) <= 0.5 + 1e-6).all() and np.isfinite(slopes).all()


@slow
def test_a_level_that_is_an_edge_only_today_is_passed():
    """With y = t, x - y is lognormal with a drift of -1, which takes it below zero."""
    model = mj.SDE(
        [0.3, 0], lambda t, x: jnp.array([0, 1]), lambda t, x: jnp.array([x[0] - x[1], 0])
    )
    ends = simulate(mj.bermudan(model, first, [1]), 40_000)[0][:, 0, 0]
    assert_mean(ends, 0.3, cap=3e-3)
    # Its second moment m solves m' = m - 2 (0.3 - t), and that of x follows.
    assert_mean(ends**2, 1.49 * np.e - 3.4 - 0.49 + 0.09, cap=0.02)


@slow
def test_a_shifted_forward_that_is_absorbed_stays_a_fair_game():
    model = mj.SDE(-0.02, still, lambda t, x: 0.1 * (x + 0.03) ** 0.3, substeps=64)
    ends = simulate(mj.bermudan(model, first, [1]), 100_000)[1]
    assert np.median(ends) == pytest.approx(-0.03, abs=1e-7)
    assert_mean(ends, -0.02, cap=1e-4)


@slow
def test_coefficients_may_jump_in_time_within_a_sub_step():
    def diffusion(t, x):
        return jnp.where(t < 0.51, 3.0, 1.0)

    model = mj.SDE(0, lambda t, x: 20.0 * (t > 0.3), diffusion, substeps=2)
    assert_mean(simulate(mj.bermudan(model, first, [1]), 400_000)[1], 14, cap=0.01)
    model = mj.SDE(0, still, diffusion, substeps=2)
    assert_mean(simulate(mj.bermudan(model, first, [1]), 400_000)[1] ** 2, 5.08, cap=0.02)


@slow
@pytest.mark.parametrize("form", ["elementwise", "entries", "matrix"])
def test_each_form_of_two_lognormal_assets_gives_margrabes_value(form):
    vols = np.array([0.2, 0.4])
    diffusion = {
        "elementwise": lambda t, x: vols * x,
        "entries": lambda t, x: [0.2 * x[0], 0.4 * x[1]],
        "matrix": lambda t, x: jnp.diag(vols * x),
    }[form]
    model = mj.SDE([100, 95], lambda t, x: 0.03 * x, diffusion, rate=0.03, corr=0.6, substeps=4)
    paid = simulate(mj.bermudan(model, mj.BasketCall(0, weights=[1, -1]), [1]), 400_000)[1]
    assert_mean(paid, black(100, 95, 0.04 + 0.16 - 2 * 0.6 * 0.08), cap=0.03)


@slow
def test_a_hybrid_of_a_stock_and_a_gaussian_rate():
    """Under Ho and Lee's rate with no drift, the forward is lognormal."""
    model = mj.SDE(
        [100, 0.03],
        lambda t, x: jnp.array([x[1] * x[0], 0]),
        lambda t, x: jnp.array([0.2 * x[0], 0.05]),
        rate=lambda t, x: x[1],
        corr=-0.5,
        spots=first,
        substeps=8,
    )
    bond = np.exp(-0.03 * 3 + 0.05**2 * 27 / 6)
    variance = 0.04 * 3 - 0.5 * 0.2 * 0.05 * 9 + 0.05**2 * 9
    truth = bond * black(100 / bond, 100, variance, -1)
    assert_mean(draws(mj.bermudan(model, PUT, [3]), 400_000), truth, cap=0.03)


@slow
def test_a_bermudan_option_on_a_short_rate_is_priced_in_continuous_time():
    contract = diffusions.short_rate("Bermudan", 4, 0.04, 0.5, 0.05, 0.35, 2)
    res = mj.estimate(contract.option(), 0, 100_000)
    assert_agrees(res.value, res.stderr, contract.truth(), cap=2e-3, truth_stderr=contract.slack)
    assert res.remaining_bias < 2e-3 and not res.warnings


@slow
def test_the_gradient_in_a_functions_own_numbers():
    def mean(vol):
        model = mj.SDE(100, still, lambda t, x: vol * x, substeps=4)
        option = mj.bermudan(model, PUT, [1])
        return jax.vmap(lambda z: option.reward(1, option.step(1, option.init, z)))(noise)

    noise = np.random.default_rng(0).normal(size=(100_000, 4))
    vegas = jax.jit(jax.vmap(jax.jacfwd(mean)))(np.array([0.2, 0.4]))
    for vol, vega in zip((0.2, 0.4), vegas, strict=True):
        assert_mean(vega, 100 * norm.pdf(vol / 2), cap=0.15)


@slow
def test_new_numbers_compile_nothing(caplog):
    def mean(vol):
        model = mj.SDE(100, still, lambda t, x: vol * x, substeps=2)
        return draws(mj.bermudan(model, PUT, [1]), 50_000)

    assert_mean(mean(0.2), black(100, 100, 0.04, -1), cap=0.1)
    with jax.log_compiles():
        assert_mean(mean(0.3), black(100, 100, 0.09, -1), cap=0.1)
    assert "Compiling" not in caplog.text


def test_corr_is_matched_to_init_by_label():
    names = ["a", "b", "c"]
    corr = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], names, names)
    model = mj.SDE(pd.Series(1.0, ["c", "a", "b"]), still, still, corr=corr)
    assert model.corr[0].tolist() == [1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda t, x: x**2}, "a path of the SDE blows up at t = 0.[0-9]+ from x"),
        pytest.param(
            {"drift": lambda t, x: -9.0, "diffusion": lambda t, x: jnp.sqrt(x)},
            "diffusion is NaN or infinite on a path",
            marks=slow,
        ),
        pytest.param({"rate": lambda t, x: jnp.log(x[0]) / 9}, "rate is NaN or inf", marks=slow),
        pytest.param({"spots": jnp.log}, "spots is NaN or infinite on a path", marks=slow),
    ],
)
def test_a_path_that_fails_names_the_cause(changes, message):
    model = mj.SDE(**{"init": 1.0, "drift": still, "diffusion": lambda t, x: 1.0} | changes)
    with pytest.raises(ValueError, match=message):
        mj.bermudan(model, mj.Put(1), [2])


@slow
def test_a_put_does_not_hide_a_rare_path_that_blows_up():
    model = mj.SDE(0, lambda t, x: jnp.where(x > 4, x**9, 0), lambda t, x: 1.0, substeps=16)
    option = mj.bermudan(model, lambda x: 1.0 * (x[0] < 0), [1])
    with pytest.raises(ValueError, match="NaN or infinite"):
        draws(option, 400_000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"init": []}, "init is empty"),
        ({"init": [[1, 2]]}, "init has shape"),
        ({"init": [1, np.nan]}, "init contains NaN"),
        ({"drift": 0.05}, r"pass a function drift\(t, x\)"),
        ({"drift": lambda x: x}, r"pass a function drift\(t, x\)"),
        ({"drift": lambda t, x: x[0]}, r"drift returns shape \(\): return shape \(2,\)"),
        ({"drift": lambda t, x: jnp.ones(3)}, r"drift returns shape \(3,\)"),
        ({"drift": lambda t, x: jnp.ones(3) * x}, r"drift fails on a state of shape \(2,\)"),
        ({"drift": lambda t, x: None}, "drift returns NoneType"),
        ({"drift": lambda t, x: jnp.array([x[0], x[2]])}, "drift.*index"),
        ({"diffusion": lambda t, x: np.sqrt(x)}, "diffusion cannot be traced"),
        ({"diffusion": lambda t, x: jnp.ones((3, 2))}, r"diffusion returns shape \(3, 2\)"),
        ({"diffusion": lambda t, x: jnp.sqrt(-x)}, "diffusion at init contains nan"),
        ({"diffusion": lambda t, x: jnp.ones((2, 3)), "corr": np.eye(2)}, "3 Brownian"),
        ({"diffusion": lambda t, x: jnp.ones((2, 3)), "corr": -0.6}, "cannot share that"),
        ({"corr": 1.2}, "corr is 1.2"),
        ({"corr": [[1, 0.5], [0.4, 1]]}, "not symmetric"),
        ({"rate": lambda t, x: x}, r"rate returns shape \(2,\)"),
        ({"rate": [0.01, 0.02]}, "rate has shape"),
        ({"spots": lambda t, x: x}, r"pass a function spots\(x\)"),
        ({"spots": lambda x: jnp.outer(x, x)}, r"spots returns shape \(2, 2\)"),
        ({"substeps": 0}, "substeps is 0"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        mj.SDE(**{"init": [1, 2], "drift": still, "diffusion": still} | changes)
