"""Local vol: the scheme's law, and its place among the contracts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equity_reference import by_quantlib, random_surface
from finance_reference import TODAY, black, days, draws, normal_nodes
from own_quadrature import own_value
from reference import assert_agrees, assert_mean
from scipy.stats import norm

import musejax as mj

PUT, SPOTS = mj.Put(100), 100 * np.exp(0.2 * np.sinh(np.linspace(-4.8, 3.2, 241)))
QUARTERS = days(91, 182, 273, 364)


def skew(t, s):
    return 0.3 * (s / 100) ** -0.5


def by_sub_steps(market, payoff, times):
    """For evenly spaced dates, with each of the default sub-steps as a stage of its own."""
    count = mj.bermudan(mj.LocalVol(**market), payoff, times).noise.size
    fine = np.linspace(0, times[-1], count * len(times) + 1)[1:]
    option = mj.bermudan(mj.LocalVol(**market, substeps=1), payoff, fine)
    return own_value(option, SPOTS, every=count)


@pytest.mark.slow
def test_the_default_law_against_quantlib():
    kind, strike, market = random_surface(0)
    value = by_sub_steps(market, getattr(mj, kind)(strike), np.arange(1, 5) * 91 / 365)
    assert value == pytest.approx(by_quantlib(kind, strike, QUARTERS, **market), abs=2e-4)


@pytest.mark.slow
def test_a_vol_that_jumps_in_time_inside_a_sub_step():
    market = {"spot": 100, "vol": lambda t, s: jnp.where(t < 0.37, 0.3, 0.2)}
    truth = black(100, 100, 0.09 * 0.37 + 0.04 * 0.63, -1)
    assert by_sub_steps(market, PUT, [1]) == pytest.approx(truth, abs=1e-3)


@pytest.mark.slow
def test_a_spot_that_reaches_zero_stays_there():
    """Bachelier's model, absorbed at zero, by reflection. One path in 22 ends there."""
    d = np.array([0, -4])
    call = 50 * (d * norm.cdf(d) + norm.pdf(d)) @ [1, -1]
    value = by_sub_steps({"spot": 100, "vol": lambda t, s: 50 / s}, PUT, [1])
    assert value == pytest.approx(call, abs=2e-3)


def test_sub_steps_compose_and_keep_the_forward():
    rate = mj.Curve([0.3, 1], [0.02, 0.08])
    whole, halves = (
        mj.bermudan(mj.LocalVol(100, skew, rate, 0.01, substeps=count), PUT, dates)
        for count, dates in ((2, [1]), (1, [0.5, 1]))
    )

    def ends(z):
        stepwise = halves.step(2, halves.step(1, halves.init, z[:1]), z[1:])
        return whole.step(1, whole.init, z)[0], stepwise[0]

    z, weights = normal_nodes(41)
    one, other = jax.jit(jax.vmap(ends))(np.stack(np.meshgrid(z, z), -1).reshape(-1, 2))
    np.testing.assert_allclose(one, other, rtol=1e-5)
    assert np.outer(weights, weights).ravel() @ one == pytest.approx(100 * np.exp(0.052), rel=1e-6)


@pytest.mark.slow
def test_the_function_is_traced_afresh(caplog):
    level = [0.2]
    option = mj.bermudan(mj.LocalVol(100, lambda t, s: level[0], substeps=1), PUT, [1])
    assert_mean(draws(option, 50_000), black(100, 100, 0.2**2, -1), cap=0.1)
    level[0] = 0.4
    with jax.log_compiles():
        assert_mean(draws(option, 50_000), black(100, 100, 0.4**2, -1), cap=0.1)
    assert "Compiling" not in caplog.text


def test_every_contract_takes_it_and_says_that_it_is_discretised():
    model, weekly = mj.LocalVol(100, skew, 0.05), np.arange(1, 53) / 52
    for problem in (
        mj.bermudan(model, PUT, weekly),
        mj.american(model, PUT, 1),
        mj.swing(model, PUT, weekly, rights=2),
        mj.contract(model, weekly, holder=lambda t, s, m: s[0]),
    ):
        assert "discretised in 1 sub-step" in problem.caveat and problem.noise.size == 1


@pytest.mark.slow
def test_a_bermudan_option_on_a_random_surface():
    kind, strike, market = random_surface(2)
    option = mj.bermudan(mj.LocalVol(**market), getattr(mj, kind)(strike), QUARTERS, today=TODAY)
    res = mj.estimate(option, 0, 200_000)
    assert_agrees(res.value, res.stderr, by_quantlib(kind, strike, QUARTERS, **market), cap=4e-4)
    assert "extrapolated" in res.bias and res.caveat is None


@pytest.mark.slow
def test_greeks_of_a_flat_table_are_black_and_scholes():
    model = mj.LocalVol(100, lambda t, s: jnp.interp(s, SPOTS, 0.2 + 0 * SPOTS), 0.05, substeps=2)
    found = mj.greeks(mj.bermudan(model, PUT, [1]), 0, 100_000, method=mj.MUSE())
    assert_agrees(*found.delta.value, *found.delta.stderr, -norm.cdf(-0.35), cap=2e-3)
    assert_agrees(*found.vega.value, *found.vega.stderr, 100 * norm.pdf(0.35), cap=0.2)
    assert_agrees(found.rho.value, found.rho.stderr, -95.1229 * norm.cdf(-0.15), cap=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vol": 0.2}, r"pass a function vol\(t, s\)"),
        ({"vol": lambda s: 0.2}, r"pass a function vol\(t, s\)"),
        ({"vol": lambda t, s: 0.2 if s > 90 else 0.3}, "vol cannot be traced"),
        ({"vol": lambda t, s: jnp.ones(2)}, "vol returns"),
        ({"vol": lambda t, s: -0.2}, "vol at today's spot is -0.2"),
        ({"vol": lambda t, s: np.nan}, "vol at today's spot is nan"),
        ({"spot": 0}, "spot is 0"),
        ({"spot": [1, 2], "vol": [skew] * 3}, "vol is for 3 asset"),
        ({"vol": [skew, 0.2]}, r"vol\[1\] is 0.2"),
        ({"substeps": 0}, "substeps is 0"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.LocalVol(**{"spot": 100, "vol": skew} | changes)
