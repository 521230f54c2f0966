"""The Greeks of every kind of trade and model."""

import jax.numpy as jnp
import numpy as np
import pytest
import trades
from finance_reference import bend, black, slope
from scipy.stats import norm

import musejax as mj

slow = pytest.mark.slow
PLAIN = mj.MUSE(r=0.6)


def assert_holds(greek, truth, share, slack=0.0):
    """Its whole error is under this share of the reference."""
    assert np.all(abs(greek.value - truth) <= 4 * greek.stderr + greek.remaining_bias + slack)
    assert np.all(greek.stderr + greek.remaining_bias < share * np.abs(truth).max())


@slow
@pytest.mark.parametrize(
    ("seed", "share"),
    [(3, 0.1), (5, 0.03), (6, 0.01), (7, 0.01), (8, 0.003), (20, 0.003)],
    ids=["continuous barrier", "autocall", "convertible", "swing", "bond", "swaption"],
)
def test_a_generated_trade(seed, share):
    trade = trades.generated(seed)
    references = trade.greeks()
    found = mj.greeks(trade.option, seed, 50_000, which=list(references))
    for name, (truth, slack) in references.items():
        assert_holds(getattr(found, name), truth, share, slack)


@slow
def test_a_digital_under_a_local_vol():
    model = mj.LocalVol(100, lambda t, s: 0.2, 0.05, substeps=1)
    option = mj.bermudan(model, lambda s: jnp.where(s[0] < 100, 100.0, 0), [1])
    found = mj.greeks(option, 0, 200_000, which=["delta", "vega", "rho"])
    for greek, truth in (found.delta, -1.8762), (found.vega, 65.67), (found.rho, -229.48):
        assert_holds(greek, truth, 0.03)


@slow
def test_theta_is_todays_where_a_local_vol_soon_jumps():
    model = mj.LocalVol(100, lambda t, s: jnp.where(t < 0.3, 0.3, 0.15))
    found = mj.greeks(mj.bermudan(model, mj.Put(100), [1]), 0, 200_000, which="theta")
    truth = -0.09 * slope(lambda variance: black(100, 100, variance, -1), 0.04275, 1e-5)
    assert_holds(found.theta, truth, 0.1)  # The mean variance would give half of it.


class Bachelier(mj.Model):
    spot: float
    vol: float
    rate: float
    noise = mj.Normal()

    def init(self):
        return self.spot

    def step(self, t0, t1, x, z):
        return x + self.vol * jnp.sqrt(t1 - t0) * z

    def discount(self, t):
        return jnp.exp(-self.rate * t)


@slow
def test_your_own_model_is_moved_by_its_fields():
    def price(spot=1.0, vol=2.0, rate=0.05, years=1.5):
        sd = vol * years**0.5
        return np.exp(-rate * years) * (spot * norm.cdf(spot / sd) + sd * norm.pdf(spot / sd))

    found = mj.greeks(mj.bermudan(Bachelier(1.0, 2.0, 0.05), mj.Call(0), [1.5]), 0, 200_000)
    assert_holds(found.delta, slope(price, 1, 1e-3), 0.002)
    assert_holds(found.gamma, bend(price, 1, 1e-3), 0.01)
    assert_holds(found.vega, slope(lambda x: price(vol=x), 2, 1e-3), 0.002)
    assert_holds(found.rho, slope(lambda x: price(rate=x), 0.05, 1e-4), 0.002)
    assert_holds(found.theta, -slope(lambda x: price(years=x), 1.5, 1e-3), 0.005)


class InLogs(mj.Model):
    noise = mj.Normal(2)

    def init(self):
        return jnp.log(jnp.array([2.0, 3.0]))

    def step(self, t0, t1, x, z):
        return x + 0.2 * jnp.sqrt(t1 - t0) * z - 0.02 * (t1 - t0)

    def discount(self, t):
        return 1.0

    def spots(self, x):
        return jnp.exp(x)


@slow
def test_cross_gammas_by_differences_move_a_state_that_is_not_the_spots():
    option = mj.bermudan(InLogs(), lambda s: s[0] ** 2 * s[1], [1])
    found = mj.greeks(option, 0, 200_000, method=PLAIN, which=["delta", "cross_gamma"])
    assert_holds(found.delta, np.exp(0.04) * np.array([12, 4]), 0.003)
    assert_holds(found.cross_gamma, np.exp(0.04) * np.array([[6, 4], [4, 0]]), 0.003, 1e-3)


@slow
def test_correlated_heston_assets_have_cross_gammas():
    """With no vol of vol, they are lognormal."""
    model = mj.Heston(
        [2, 3], v0=0.04, kappa=1, theta=0.04, xi=0, rho=[-0.6, 0.3], corr=0.5, substeps=4
    )
    option = mj.bermudan(model, lambda s: s[0] ** 2 * s[1], [1])
    found = mj.greeks(option, 0, 10**6, method=PLAIN, which="cross_gamma")
    assert_holds(found.cross_gamma, np.exp(0.08) * np.array([[6, 4], [4, 0]]), 0.05)
    assert found.cross_gamma.bias is None


@slow
def test_a_term_sheet_with_today_and_fixings():
    """It pays 1 today, and then the mean of two fixings."""

    def price(spot=100.0, rate=0.05):
        return 1 + spot * (1 + np.exp(-rate / 2)) / 2

    sheet = mj.contract(
        mj.GBM(100, 0.2, 0.05),
        [0, 1],
        fixings=[0.5],
        memory=0.0,
        remember=lambda t, s, m: m + (t > 0) * s[0] / 2,
        pays=lambda t, s, m: jnp.where(t > 0, m, 1),
    )
    found = mj.greeks(sheet, 0, 50_000, which=["delta", "rho", "theta"])
    assert_holds(found.delta, slope(price, 100, 0.1), 0.002)
    assert_holds(found.rho, slope(lambda x: price(rate=x), 0.05, 1e-3), 0.01)
    assert abs(found.theta.value) < 4 * found.theta.stderr < 0.2


@slow
def test_a_put_that_only_drifts_reach():
    def price(spot=300.0, vol=0.2):
        return np.exp(-0.05) * black(spot * np.exp(0.05), 100, vol**2, -1)

    found = mj.greeks(mj.bermudan(mj.GBM(300, 0.2, 0.05), mj.Put(100), [1]), 0, 100_000)
    assert_holds(found.delta, slope(price, 300, 0.01), 0.03)
    assert_holds(found.vega, slope(lambda x: price(vol=x), 0.2, 1e-5), 0.03)


def test_many_assets_leave_out_a_gamma_that_would_take_differences():
    option = mj.bermudan(mj.GBM([1] * 9, 0.2), mj.AsianPut(1), [0, 1])
    found = mj.greeks(option, 0, 100, method=PLAIN)
    assert found.gamma is None and found.delta.value.shape == (9,)
    assert "no gamma" in found.warnings[-1] and "name it in which" in found.warnings[-1]
