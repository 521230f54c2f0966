"""Swaptions with a floating leg of their own, a spread, amortisation and a vol curve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from finance_reference import normal_nodes, slope
from hypothesis import given
from hypothesis import strategies as st
from own_quadrature import own_value
from rates_reference import RATES, random_swaption
from reference import assert_agrees

import musejax as mj
from musejax._cli import flags, job

MODEL = mj.HullWhite(0.04, 0.05, 0.01)


def swap_value(k, rate, *terms, **more):
    """Discounted to today: a payer's swaption less a receiver's."""
    sides = [mj.swaption(*terms, payer=payer, **more) for payer in (True, False)]
    return sides[0].reward(k, jnp.array([rate])) - sides[1].reward(k, jnp.array([rate]))


@jax.jit
def mean_rewards(option):
    """On the second date, by quadrature over both steps."""
    z, weights = normal_nodes(21)

    def paid(first, second):
        return option.reward(2, option.step(2, option.step(1, option.init, first), second))

    return (
        weights @ jax.vmap(jax.vmap(paid, (None, 0)), (0, None))(z[:, None], z[:, None]) @ weights
    )


def test_the_law_and_cash_flows_against_quantlib():
    option, truth = random_swaption(3, years=3, months=6, points=256)
    assert own_value(option, RATES) == pytest.approx(truth, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_random_swaptions(seed):
    option, truth = random_swaption(seed, years=5, months=3, points=1024)
    res = mj.estimate(option, 0, 200_000)
    assert_agrees(res.value, res.stderr, truth, cap=1.2e-4, truth_stderr=2e-6)


@given(st.floats(0, 0.5), st.floats(0, 0.02), st.floats(0.02, 0.06), st.floats(0.01, 0.48))
def test_a_stub_enters_the_rest_of_both_running_periods(speed, vol, projected, into):
    model, day = mj.HullWhite(0.04, speed, mj.Curve([0.4, 1.2, 9], [0.01, vol, 0.005])), 1.5 + into
    floating = np.array([1.5, 2.01, 2.5, 3.01])  # Business days move two of them.
    terms = {"floating": floating, "projection": projected, "spread": 0.002, "notional": [100, 60]}
    payer, receiver = (
        mj.swaption(model, 0.03, [1, day], [2, 3], stub=True, payer=side, **terms)
        for side in (True, False)
    )
    ends = np.array([day, 2.01, 2.5, 3.01])
    rates = np.expm1(projected * np.diff(ends)) + 0.002 * np.diff(floating)
    received = ([100, 60, 60] * rates) @ np.exp(-0.04 * ends[1:])
    paid = np.exp(-0.04 * np.array([2, 3])) @ [3, 1.8]
    settled = 100 * (0.03 * (day - 1) - 0.002 * into) * np.exp(-0.04 * day)
    swap = mean_rewards(payer) - mean_rewards(receiver)
    assert swap == pytest.approx(received - paid + settled, abs=1e-5)


def test_terms_that_change_nothing():
    def swaps(model=MODEL, strike=0.04, **terms):
        return [swap_value(k, 0.055, model, strike, [1, 2], [2, 3], **terms) for k in (1, 2)]

    for same in (
        swaps(floating=np.arange(5, 13) / 4, projection=0.04, notional=[1, 1]),
        swaps(strike=0.05, spread=0.01),
        swaps(strike=0.06, spread=0.01, floating_accruals=2),
        swaps(mj.HullWhite(0.04, 0.05, mj.Curve([0.3, 1.5, 1.6], 0.01))),
    ):
        np.testing.assert_allclose(same, swaps(), atol=1e-8)


@pytest.mark.slow
def test_its_numbers_may_be_traced():
    def swap(x):
        terms = {"projection": mj.Curve.from_zero_rates([2], x[:1]), "spread": x[1]}
        option = mj.swaption(MODEL, 0.04, [0], [1, 2], floating=[2], notional=x[2:], **terms)
        return option.immediate()

    slopes = jax.jit(jax.grad(swap))(np.array([0.04, 0.0, 1, 1]))
    far, near = np.exp(-0.08), np.exp(-0.04)
    np.testing.assert_allclose(slopes, [2, 2 * far, 1 - far - 0.04 * near, -0.04 * far], rtol=1e-5)


@pytest.mark.slow
def test_vega_and_rho_move_whole_curves_and_an_implied_vol_is_flat():
    def option(vol=0.0, rate=0.0, vols=(0.01, 0.008)):
        model = mj.HullWhite(0.04 + rate, 0.05, mj.Curve([0.5, 2], np.add(vols, vol)))
        terms = {"floating": [1.5, 2, 2.5, 3], "notional": [100, 60], "spread": 0.001}
        return mj.swaption(model, 0.04, [1], [2, 3], projection=0.045 + rate, **terms)

    def value(*shifts, **vols):
        return own_value(option(*shifts, **vols), RATES, nodes=2001)

    found = mj.greeks(option(), 0, 100_000)
    assert_agrees(*found.vega.value, *found.vega.stderr, slope(value, 0, 2e-4), cap=0.35)
    assert_agrees(
        found.rho.value, found.rho.stderr, slope(lambda r: value(0, r), 0, 2e-4), cap=0.25
    )
    vol = mj.implied_vol(option(), value(vols=(0.012, 0.012)), key=0)
    assert_agrees(vol.value, vol.stderr, 0.012, cap=2e-6)


def test_legs_that_start_apart_get_a_warning():
    with pytest.warns(mj.MuseWarning, match="two legs 182 days apart"):
        mj.swaption(MODEL, 0.04, [1, 1.5], [2, 3], floating=[1.5, 2, 2.5, 3], stub=False)
    with pytest.raises(ValueError, match="two legs 182 days apart"):
        mj.swaption(MODEL, 0.04, [1, 2], [2, 3], floating=[2.5, 3])


def test_flags():
    line = "swaption --dates 1 --payments 2,3 --floating 1.5,3 --notional 2,1 --spread 1e-3"
    option = job.option(flags.parse([*line.split(), "--projection", "0.05"]))[0]
    terms = {"floating": [1.5, 3], "notional": [2, 1], "spread": 1e-3, "projection": 0.05}
    same = mj.swaption(MODEL, 0.04, [1], [2, 3], **terms)
    assert option.reward(1, option.init) == same.reward(1, same.init) > 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"floating": [1.5, 2]}, "floating ends 365 days"),
        ({"floating": [1, 2, 3]}, "floating begins"),
        ({"floating": [3, 2]}, "floating is not sorted"),
        ({"floating": [3], "floating_accruals": [1, 1]}, "floating_accruals has 2"),
        ({"notional": [3, 2, 1]}, "notional has 3"),
        ({"projection": "libor"}, "projection must be"),
        ({"spread": [0.01, 0.02]}, "spread has shape"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.swaption(MODEL, 0.04, [1, 2], [2, 3], **changes)
