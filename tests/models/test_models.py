"""Each model against an independent reference."""

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from finance_reference import (
    TODAY,
    black,
    days,
    draws,
    european_heston,
    normal_nodes,
    quantlib_heston,
    simulate,
    stop_optimally,
    tree,
)
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean
from scipy.stats import norm, poisson

import musejax as mj

MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
SINGULAR = np.array([[1, 1, -0.5], [1, 1, -0.5], [-0.5, -0.5, 1]])


def first(spots):
    return spots[0]


def log_return_law(option, k=1):
    """The mean and covariance of one step's log-returns, which are affine in the noise."""
    units = jnp.eye(option.noise.size + 1)[:, 1:].reshape(-1, *option.noise.shape)
    moved = jax.jit(jax.vmap(lambda o, z: o.step(k, o.init, z), (None, 0)))(option, units)
    returns = np.log(np.asarray(moved, np.float64) / option.init)
    loadings = returns[1:] - returns[0]
    return returns[0], loadings.T @ loadings


@pytest.mark.parametrize("corr", [None, 0.4, -0.5, 1, MATRIX, SINGULAR, np.ones((3, 3))])
def test_gbm_steps_have_the_exact_law(corr):
    vol, dividend = np.array([0.1, 0.2, 0.4]), np.array([0.0, 0.03, 0.08])
    model = mj.GBM([90, 100, 110], vol, -0.01, dividend, corr)
    mean, covariance = log_return_law(mj.bermudan(model, first, [0.25, 2]), k=2)
    matrix = np.where(np.eye(3), 1, 0 if corr is None else corr)
    np.testing.assert_allclose(mean, (-0.01 - dividend - vol**2 / 2) * 1.75, atol=1e-6)
    np.testing.assert_allclose(covariance, matrix * np.outer(vol, vol) * 1.75, atol=1e-6)


@given(st.floats(0, 1))
def test_any_feasible_common_correlation_is_met(position):
    corr = -1 / 3 + position * 4 / 3
    option = mj.bermudan(mj.GBM([1] * 4, 1, corr=corr), mj.MaxCall(1), [1])
    np.testing.assert_allclose(log_return_law(option)[1], np.where(np.eye(4), 1, corr), atol=1e-5)


def test_vol_curves_that_cross_keep_the_exact_covariance():
    vol = mj.Curve([0.3, 2], [[0.1, 0.5], [0.4, 0.2]])
    _, covariance = log_return_law(mj.bermudan(mj.GBM(100, vol, corr=0.8), first, [1]))
    exact = 0.3 * np.outer([0.1, 0.5], [0.1, 0.5]) + 0.7 * np.outer([0.4, 0.2], [0.4, 0.2])
    np.testing.assert_allclose(covariance, exact * [[1, 0.8], [0.8, 1]], atol=1e-6)


JUMPS = {"intensity": 0.8, "jump_mean": -0.15, "jump_vol": 0.2}


def merton_mixture(time, vol, carry, intensity, jump_mean, jump_vol):
    """The log-return is normal given the count: weights, means and variances by count."""
    count = np.arange(400)
    drift = carry - vol**2 / 2 - intensity * np.expm1(jump_mean + jump_vol**2 / 2)
    variance = vol**2 * time + count * jump_vol**2
    return poisson.pmf(count, intensity * time), drift * time + count * jump_mean, variance


def merton_case(stages):
    weight, mean, variance = merton_mixture(0.5, 0.2, 0.06, **JUMPS)
    nodes = np.linspace(-2, 1.2, 201)
    density = norm.pdf(nodes[:, None], mean, np.sqrt(variance)) @ weight
    spots = tree(100, lambda k, s, r: s * np.exp(r), nodes, stages)
    rewards = [np.exp(-0.04 * k) * np.maximum(105 - s, 0) for k, s in enumerate(spots, 1)]
    option = mj.bermudan(
        mj.Merton(100, 0.2, 0.08, 0.02, **JUMPS), mj.Put(105), [0.5, 1, 1.5][:stages]
    )
    return option, stop_optimally(rewards, density / density.sum())


def ornstein_uhlenbeck_case(stages):
    z, weights = normal_nodes()
    times = np.array([0, 0.25, 1, 1.5][: stages + 1])

    def move(k, x, z):
        decay = np.exp(-1.5 * (times[k] - times[k - 1]))
        return -1 + (x + 1) * decay + 3 * np.sqrt((1 - decay**2) / 3) * z

    levels = tree(0.5, move, z, stages)
    rewards = [np.exp(-0.05 * times[k]) * np.maximum(x + 0.5, 0) for k, x in enumerate(levels, 1)]
    model = mj.OrnsteinUhlenbeck(0.5, 3, 0.05, mean=-1, speed=1.5)
    return mj.bermudan(model, mj.Call(-0.5), times[1:]), stop_optimally(rewards, weights)


def fractional_covariance(times, hurst):
    s, t = np.meshgrid(times, times)
    return (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2


def fractional_case(stages, hurst):
    z, weights = normal_nodes()
    times = [0.2, 0.5, 1.0][:stages]
    factor = np.linalg.cholesky(fractional_covariance(times, hurst))
    levels = [
        sum(factor[k, j] * axis for j, axis in enumerate(np.ix_(*[z] * (k + 1))))
        for k in range(stages)
    ]
    option = mj.bermudan(mj.FractionalBrownian(0, 1, hurst=hurst), first, times)
    return option, stop_optimally(levels, weights)


def heston_case(stages, substeps=8, **changes):
    market = {"spot": 100.0, "rate": 0.06, "dividend": 0.01}
    market |= {"v0": 0.06, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7} | changes
    dates = days(120, 240, 365)[-stages:]
    option = mj.bermudan(mj.Heston(**market, substeps=substeps), mj.Put(105), dates, today=TODAY)
    return option, quantlib_heston("Put", 105, dates, **market)


CASES = {
    "merton": (merton_case, 0.06),
    "ornstein_uhlenbeck": (ornstein_uhlenbeck_case, 0.006),
    "fractional_rough": (lambda stages: fractional_case(stages, 0.15), 0.004),
    "fractional_smooth": (lambda stages: fractional_case(stages, 0.85), 0.002),
    "heston": (heston_case, 0.06),
    "heston_far_from_feller": (lambda stages: heston_case(stages, xi=1, kappa=0.8, rho=0.3), 0.06),
}


@pytest.mark.parametrize(
    ("name", "stages", "n"),
    [(name, 2, 500_000) for name in ("merton", "heston")]
    + [pytest.param("heston_far_from_feller", 2, 500_000, marks=pytest.mark.slow)]
    + [
        pytest.param(name, 3, 4_000_000, marks=pytest.mark.slow)
        for name in ("ornstein_uhlenbeck", "fractional_rough", "fractional_smooth")
    ],
)
def test_bermudan_agrees_with_reference(name, stages, n):
    build, cap = CASES[name]
    option, truth = build(stages)
    assert_mean(draws(option, n), truth, cap=cap)


@pytest.mark.slow
def test_guided_heston_agrees_closely_with_quantlib():
    option, truth = heston_case(2, substeps=16)
    result = mj.estimate(option, 0, 100_000, method=mj.Guided())
    assert_agrees(result.value, result.stderr, truth, cap=0.015)


@pytest.mark.parametrize("intensity", [0.0, 0.8, 150.0])
def test_merton_matches_his_series(intensity):
    jumps = {"intensity": intensity, "jump_mean": -0.02, "jump_vol": 0.03}
    weight, mean, variance = merton_mixture(1, 0.2, 0.05, **jumps)
    truth = np.exp(-0.05) * weight @ black(100 * np.exp(mean + variance / 2), 100, variance, -1)
    option = mj.bermudan(mj.Merton(100, 0.2, 0.05, **jumps), mj.Put(100), [1])
    assert_mean(simulate(option, 200_000)[1], truth, cap=0.05)


def test_merton_keeps_each_assets_forward():
    model = mj.Merton(100, 0.2, 0.05, corr=0.5, intensity=[0.3, 2], jump_mean=-0.2, jump_vol=0.1)
    spots, _ = simulate(mj.bermudan(model, first, [0.5, 2]), 200_000)
    for asset in range(2):
        assert_mean(spots[:, 1, asset], 100 * np.exp(0.1), cap=0.2)


@pytest.mark.slow
def test_a_traced_intensity_counts_the_same_jumps_or_gives_nan():
    def move(intensity):
        model = mj.Merton(100, 0.2, intensity=intensity, jump_mean=-0.1, jump_vol=0.1)
        return mj.bermudan(model, mj.Put(100), [1]).step(1, model.spot, jnp.ones((3, 1)))

    traced = jax.jit(move)
    np.testing.assert_allclose(traced(5.0), move(5.0), rtol=1e-5)
    assert np.isnan(traced(500.0)).all()


def test_ornstein_uhlenbeck_without_reversion_is_brownian():
    model = mj.OrnsteinUhlenbeck([1, -1], [2, 3], mean=7, speed=0)
    option = mj.bermudan(model, first, [4])
    np.testing.assert_allclose(option.step(1, option.init, jnp.ones(2)), [5, 5])


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.99])
def test_fractional_paths_have_the_exact_covariance(hurst):
    times = np.cumsum(np.linspace(0.01, 0.03, 50))
    option = mj.bermudan(mj.FractionalBrownian(0, 2, hurst=hurst), first, times)

    def last_state(noise):
        stages = jnp.arange(1, 51), noise
        return jax.lax.scan(lambda x, s: (option.step(s[0], x, s[1]), 0), option.init, stages)[0]

    loadings = np.asarray(jax.vmap(last_state)(jnp.eye(50)), np.float64)[:, 1:]
    exact = 4 * fractional_covariance(times, hurst)
    np.testing.assert_allclose(loadings.T @ loadings, exact, atol=1e-5)


def test_heston_without_vol_of_vol_is_black_scholes():
    model = mj.Heston(100, v0=0.09, kappa=3, theta=0.01, xi=0, rho=-0.9, substeps=2)
    variance = 0.01 + 0.08 * -np.expm1(-3) / 3
    _, rewards = simulate(mj.bermudan(model, mj.Put(100), [1]), 400_000)
    assert_mean(rewards, black(100, 100, variance, -1), cap=0.02)


@jax.jit
def _step_and_slope(option, z):
    def factors(z):
        return option.factors(1, option.step(1, option.init, z))

    return jax.vmap(factors)(z), jax.vmap(jax.jacrev(factors))(z)


edges = st.sampled_from([0.0, 1e-6, 0.04, 2.0])


@pytest.mark.slow
@given(edges, edges, edges, edges, st.sampled_from([-1, 0, 1]))
def test_heston_is_finite_at_the_edges(v0, kappa, theta, xi, rho):
    model = mj.Heston(100, v0=v0, kappa=kappa, theta=theta, xi=xi, rho=rho, substeps=3)
    z = 1.5 * np.random.default_rng(0).normal(size=(200, 4))
    factors, slopes = _step_and_slope(mj.bermudan(model, mj.Put(100), [1]), z)
    assert np.isfinite(factors).all() and np.isfinite(slopes).all() and (factors >= 0).all()


@pytest.mark.parametrize(
    ("dates", "count"), [([0.004], 1), ([1 / 3, 2 / 3, 1], 8), ([0.1, 5], 120)]
)
def test_hestons_substeps_follow_the_longest_interval(dates, count):
    heston = mj.Heston(100, v0=0.04, kappa=1, theta=0.04, xi=0.3, rho=0)
    assert f" {count} sub-step" in mj.bermudan(heston, mj.Put(100), dates).caveat


@pytest.mark.slow
def test_hestons_default_serves_a_date_five_years_off():
    market = {"spot": 100.0, "rate": 0.03, "dividend": 0.0}
    market |= {"v0": 0.04, "kappa": 2.0, "theta": 0.06, "xi": 1.0, "rho": -0.8}
    option = mj.bermudan(mj.Heston(**market), mj.Put(110), days(1825), today=TODAY)
    truth = european_heston(110, *days(1825), **market)
    assert_mean(draws(option, 1_000_000), truth, cap=0.03)


def test_only_inexact_models_carry_a_caveat():
    heston = mj.Heston(100, v0=0.04, kappa=1, theta=0.04, xi=0.3, rho=0, substeps=5)
    assert "5 sub-steps" in mj.bermudan(heston, mj.Put(100), [1]).caveat
    assert contracts.put().caveat is None


class OwnLognormal(mj.Model):
    spot: float
    vol: float
    noise = mj.Normal()

    def init(self):
        return {"log": jnp.log(self.spot)}

    def step(self, t0, t1, x, z):
        drift = (0.05 - self.vol**2 / 2) * (t1 - t0)
        return {"log": x["log"] + drift + self.vol * jnp.sqrt(t1 - t0) * z}

    def spots(self, x):
        return jnp.exp(x["log"])

    def discount(self, t):
        return jnp.exp(-0.05 * t)


class Keyed(mj.Model):
    caveat = "a toy"

    def init(self):
        return 100

    def step(self, t0, t1, x, key):
        return x + jax.random.uniform(key)

    def discount(self, t):
        return 1


def test_own_model():
    own = mj.bermudan(OwnLognormal(100.0, 0.2), mj.Put(100), [1, 2, 3])
    np.testing.assert_allclose(simulate(own, 100)[1], simulate(contracts.put(), 100)[1], atol=1e-3)


@pytest.mark.slow
def test_own_model_with_a_key_and_a_whole_number_state():
    option = mj.bermudan(Keyed(), mj.Call(99), [0, 1])
    assert (option.caveat, option.immediate()) == ("a toy", 1)
    assert_mean(draws(option, 10_000), 1.5, cap=0.004)
