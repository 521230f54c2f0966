"""Greeks against quadrature, closed forms and QuantLib."""

import contracts
import jax.numpy as jnp
import numpy as np
import pytest
import references
import zoo
from finance_reference import (
    TODAY,
    bend,
    black,
    days,
    european_heston,
    quadrature,
    quantlib_gbm,
    slope,
)
from reference import assert_agrees
from scipy.stats import norm, poisson

import musejax as mj

slow = pytest.mark.slow
PLAIN = mj.MUSE(r=0.6)
GUIDED = mj.Guided()
NETWORK = mj.Guided(paths=2**14)
WEIGHTED = ("delta", "gamma")
WEEKS = np.arange(1, 51) / 50


def assert_greek(greek, truth, *, cap, slack=0.0):
    """Each asset's. `slack` is the reference's error, or what a fitted rule may be off by."""
    for value, stderr, exact in np.broadcast(greek.value, greek.stderr, truth):
        assert_agrees(value, stderr, exact, cap=cap, truth_stderr=slack / 4)


@pytest.mark.parametrize(
    ("name", "method", "which", "n", "caps"),
    [
        ("put", PLAIN, WEIGHTED, 500_000, (0.006, 4e-4)),
        ("deep_put", PLAIN, WEIGHTED, 500_000, (0.03, 0.004)),
        # All guided tests of the weekly put ask for every Greek, and so share one program.
        pytest.param("put_50_dates_36", GUIDED, None, 20_000, (0.002, 0.002), marks=slow),
        pytest.param("put_50_dates_44", GUIDED, None, 20_000, (0.002, 0.002), marks=slow),
    ],
)
def test_delta_and_gamma_match_the_reference_values(name, method, which, n, caps):
    contract = contracts.EXACT[name]
    found = mj.greeks(contract.build(), 0, n, method=method, which=which)
    assert_agrees(found.value, found.stderr, contract.value, cap=0.3, truth_stderr=1e-4 / 4)
    assert_greek(found.delta, contract.delta, cap=caps[0], slack=1e-5)
    assert_greek(found.gamma, contract.gamma, cap=caps[1], slack=1e-5)
    assert found.delta.bias is None and found.gamma.bias is None
    assert (found.vega is None) == (found.rho is None) == (which is not None)


def test_the_tests_quadrature_gives_the_reference_values():
    def price(spot):
        return quadrature(spot, 40, 0.06, 0.2, WEEKS)

    exact = contracts.EXACT["put_50_dates_40"]
    found = price(40), slope(price, 40, 0.1), bend(price, 40, 0.1)
    np.testing.assert_allclose(found, (exact.value, exact.delta, exact.gamma), atol=2e-4)


@slow
def test_controls_that_move_with_the_vol_make_vega_quiet():
    found = mj.greeks(contracts.put(dates=WEEKS), 0, 100_000)
    assert_greek(found.vega, 37.477, cap=0.01, slack=0.001)
    assert_greek(found.rho, -30.424, cap=0.025, slack=0.001)
    assert "difference" in found.vega.bias and found.vega.remaining_bias < 0.005


@slow
def test_plain_muses_vega_and_rho_are_near_the_optimal_rules_and_labelled():
    spot, strike, rate, dates = 100, 100, 0.05, [1, 2, 3]
    found = mj.greeks(contracts.put(spot, strike, rate, dates=dates), 1, 50_000, method=PLAIN)
    vega = slope(lambda vol: quadrature(spot, strike, rate, vol, dates), 0.2, 0.002)
    rho = slope(lambda rate: quadrature(spot, strike, rate, 0.2, dates), rate, 0.001)
    assert_greek(found.vega, vega, cap=0.01 * vega, slack=0.01 * vega)
    assert_greek(found.rho, rho, cap=-0.01 * rho, slack=-0.01 * rho)
    assert "frozen" in found.vega.bias and "frozen" in found.rho.bias
    assert "biased        vega, rho: under a frozen" in str(found)


def geometric_case(spot, vol, corr, dates):
    """A put on a geometric mean is a put on one asset, which gives each asset's Greeks."""
    model = mj.GBM(spot, vol, 0.05, corr=corr)
    d = len(spot)
    matrix, level = np.where(np.eye(d), 1, corr), np.exp(np.log(spot).mean())

    def price(level=level, vol=vol, rate=0.05):
        variance = vol @ matrix @ vol / d**2
        dividend = ((vol**2).mean() - variance) / 2
        return quadrature(level, 100, rate, np.sqrt(variance), dates, dividend)

    first, second, share = slope(price, level, 0.25), bend(price, level, 0.25), level / (d * spot)
    exact = {
        "delta": first * share,
        "gamma": second * share**2 + first * share * (1 / d - 1) / spot,
        "cross_gamma": (second + first / level) * np.outer(share, share)
        - np.diag(first * share / spot),
        "vega": [slope(lambda h, e=e: price(vol=vol + h * e), 0, 0.002) for e in np.eye(d)[:3]],
        "rho": slope(lambda rate: price(rate=rate), 0.05, 0.001),
    }
    return mj.bermudan(model, mj.GeometricPut(100), dates), exact


SPOT, VOL = np.array([80.0, 100, 120]), np.array([0.15, 0.25, 0.35])
MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])


@slow
def test_correlated_assets_each_get_their_own():
    option, exact = geometric_case(SPOT, VOL, MATRIX, [1, 2, 3])
    found = mj.greeks(option, 0, 400_000, method=NETWORK, which=list(exact))
    assert_greek(found.cross_gamma, exact["cross_gamma"], cap=5e-5)
    assert found.cross_gamma.bias is None and found.cross_gamma.value.shape == (3, 3)
    assert_greek(found.delta, exact["delta"], cap=4e-4)
    assert_greek(found.gamma, exact["gamma"], cap=5e-5)
    assert_greek(found.vega, exact["vega"], cap=0.1, slack=0.2)
    assert_greek(found.rho, exact["rho"], cap=0.2, slack=0.5)


@slow
def test_hundreds_of_assets():
    option, exact = geometric_case(np.full(400, 100.0), np.full(400, 0.2), 0.3, [1])
    found = mj.greeks(option, 0, 50_000, method=PLAIN)
    for name in WEIGHTED:
        greek = getattr(found, name)
        errors = (greek.value - exact[name]) / greek.stderr
        assert abs(errors).max() < 5 and errors.std() == pytest.approx(1, abs=0.15)
    assert found.delta.value.sum() == pytest.approx(exact["delta"].sum(), rel=0.02)
    assert found.vega.value.sum() == pytest.approx(400 * exact["vega"][0], rel=0.03)
    assert "390 more" in str(found)


@slow
def test_a_poor_guide_costs_delta_only_variance():
    option, exact = contracts.put(), contracts.EXACT["put"]
    guide = mj.fit_guide(option, 0, paths=2**14, continuation=lambda k, x: 2.0)
    found = mj.greeks(option, 0, 500_000, method=mj.Guided(guide=guide), which=WEIGHTED)
    assert_greek(found.delta, exact.delta, cap=0.005)
    assert_greek(found.gamma, exact.gamma, cap=5e-4)


def test_greeks_from_a_later_state():
    def price(spot):
        return np.exp(-0.05) * quadrature(spot, 100, 0.05, 0.2, [1, 2])

    found = mj.greeks(contracts.put().given(1, 90.0), 0, 500_000, method=PLAIN, which=WEIGHTED)
    assert_greek(found.delta, slope(price, 90, 0.25), cap=0.004)
    assert_greek(found.gamma, bend(price, 90, 0.25), cap=4e-4)


@slow
def test_guided_greeks_from_a_later_state():
    def price(spot):
        return np.exp(-0.06 * 0.8) * quadrature(spot, 40, 0.06, 0.2, WEEKS[:10])

    option = contracts.weekly_put().given(40, 39.0)
    found = mj.greeks(option, 0, 30_000, method=GUIDED)
    assert_greek(found.delta, slope(price, 39, 0.1), cap=0.002, slack=2e-4)
    assert_greek(found.gamma, bend(price, 39, 0.1), cap=0.002, slack=2e-4)


def assert_all_four(found, price, spot, vol, rate, *, share=0.02, slack=0.0):
    """`price(spot, vol, rate)` is the reference. Standard errors are under `share` of each."""
    exact = {
        "delta": slope(lambda s: price(s, vol, rate), spot, spot / 100),
        "gamma": bend(lambda s: price(s, vol, rate), spot, spot / 100),
        "vega": slope(lambda v: price(spot, v, rate), vol, vol / 100),
        "rho": slope(lambda r: price(spot, vol, r), rate, 0.002),
    }
    for name, truth in exact.items():
        off = abs(truth) * (slack if name in ("vega", "rho") else 1e-3)
        assert_greek(getattr(found, name), truth, cap=share * abs(truth), slack=off)


@slow
def test_curves_and_cash_dividends_against_quantlib():
    dates, cash = days(545), [(*days(100), 2.0), (*days(400), 3.0)]

    def curves(vol, rate):
        return {
            "vol": (days(200, 800), [vol + 0.1, vol]),
            "rate": (days(300, 800), [rate - 0.02, rate]),
        }

    def price(spot, vol, rate):
        return quantlib_gbm("Put", 100, dates, spot=spot, cash=cash, **curves(vol, rate)).NPV()

    paid = mj.Dividends([day for day, _ in cash], cash=[amount for _, amount in cash])
    market = {name: mj.Curve(*curve) for name, curve in curves(0.2, 0.06).items()}
    model = mj.GBM(100, **market, discrete_dividends=paid)
    option = mj.bermudan(model, mj.Put(100), dates, today=TODAY)
    assert_all_four(mj.greeks(option, 0, 400_000, method=PLAIN), price, 100, 0.2, 0.06, slack=0.01)


@slow
def test_merton_against_his_series():
    def price(spot, vol, rate, years=1):
        count = np.arange(40)
        forward = spot * np.exp((rate - 0.8 * np.expm1(-0.13)) * years - 0.13 * count)
        calls = black(forward, 100, vol**2 * years + 0.04 * count)
        return np.exp(-rate * years) * poisson.pmf(count, 0.8 * years) @ calls

    model = mj.Merton(100, 0.2, 0.05, intensity=0.8, jump_mean=-0.15, jump_vol=0.2)
    found = mj.greeks(mj.bermudan(model, mj.Call(100), [1]), 0, 2 * 10**6, method=PLAIN)
    assert_all_four(found, price, 100, 0.2, 0.05)
    assert_greek(found.theta, -slope(lambda t: price(100, 0.2, 0.05, t), 1, 0.001), cap=0.03)


@slow
def test_ornstein_uhlenbeck_against_bachelier():
    def price(spot, vol, rate, years=1):
        mean = -1 + (spot + 1) * np.exp(-1.5 * years)
        sd = vol * np.sqrt(-np.expm1(-3 * years) / 3)
        return np.exp(-rate * years) * (mean * norm.cdf(mean / sd) + sd * norm.pdf(mean / sd))

    model = mj.OrnsteinUhlenbeck(2, 3, 0.05, mean=-1, speed=1.5)
    found = mj.greeks(mj.bermudan(model, mj.Call(0), [1]), 0, 2 * 10**6, method=PLAIN)
    assert_all_four(found, price, 2, 3, 0.05)
    assert_greek(found.theta, -slope(lambda t: price(2, 3, 0.05, t), 1, 0.001), cap=0.002)


@slow
def test_an_asian_put_on_one_of_two_assets():
    """With one fixing at 90 and one to come, it is half a put struck at 110."""

    def price(spot, vol, rate):
        return np.exp(-rate) * black(spot * np.exp(rate), 110, vol**2, -1) / 2

    model, payoff = mj.GBM([50, 100], [0.1, 0.3], 0.08), mj.AsianPut(100, weights=[0, 1])
    found = mj.greeks(mj.bermudan(model, payoff, [1], past=[[50, 90]]), 0, 10**6, method=PLAIN)
    assert_greek(found.delta, [0, slope(lambda s: price(s, 0.3, 0.08), 100, 0.1)], cap=0.01)
    vega = slope(lambda v: price(100, v, 0.08), 0.3, 0.003)
    assert found.vega.value[0] == 0
    assert_agrees(found.vega.value[1], found.vega.stderr[1], vega, cap=0.05)
    assert_greek(found.rho, slope(lambda r: price(100, 0.3, r), 0.08, 0.002), cap=0.05)


@slow
def test_heston_against_his_formula():
    market = {"spot": 100.0, "dividend": 0.0, "kappa": 1.5, "xi": 0.5, "rho": -0.7, "rate": 0.06}

    def changed(vol=0.0, **changes):
        return market | {"v0": (0.25 + vol) ** 2, "theta": (0.2 + vol) ** 2} | changes

    def price(late=0, **changes):
        return european_heston(105, *days(182 - round(late * 365)), **changed(**changes))

    option = mj.bermudan(mj.Heston(**changed()), mj.Put(105), days(182), today=TODAY)
    found = mj.greeks(option, 0, 10**6, method=PLAIN)
    assert_greek(found.delta, slope(lambda s: price(spot=s), 100, 0.5), cap=1e-3, slack=1e-3)
    assert_greek(found.gamma, bend(lambda s: price(spot=s), 100, 2), cap=2e-4, slack=2e-4)
    assert_greek(found.vega, slope(lambda v: price(vol=v), 0, 0.005), cap=0.15, slack=0.2)
    assert_greek(found.rho, slope(lambda r: price(rate=r), 0.06, 0.005), cap=0.15, slack=0.2)
    assert_greek(found.theta, slope(price, 0, 5 / 365), cap=0.03, slack=0.03)
    assert found.delta.bias == "extrapolated from 8 and 16 sub-steps a date"


@slow
def test_fractional_brownian_motion_moves_all_its_forecasts():
    option = mj.bermudan(mj.FractionalBrownian(0, 3, hurst=0.2), mj.Call(0), [2])
    found = mj.greeks(option, 0, 200_000, method=PLAIN)
    assert_greek(found.delta, 0.5, cap=0.002)
    assert_greek(found.vega, 2**0.2 * norm.pdf(0), cap=0.002)
    assert_greek(found.theta, -0.6 * 2**-0.8 * norm.pdf(0), cap=0.001)
    assert_greek(found.gamma, norm.pdf(0) / 3 / 2**0.2, cap=0.002)


@slow
def test_a_digital_has_unbiased_greeks():
    def price(spot, vol, rate, years=1):
        d = (np.log(spot / 100) + (rate - vol**2 / 2) * years) / (vol * years**0.5)
        return np.exp(-rate * years) * norm.cdf(d)

    option = mj.bermudan(mj.GBM(90, 0.2, 0.02), lambda spots: jnp.where(spots[0] > 100, 1, 0), [1])
    found = mj.greeks(option, 0, 400_000, method=PLAIN)
    assert_all_four(found, price, 90, 0.2, 0.02)
    assert_greek(found.theta, -slope(lambda t: price(90, 0.2, 0.02, t), 1, 0.001), cap=0.001)
    assert found.vega.bias is None


@slow
def test_vega_and_rho_through_a_barrier():
    name = "up-and-out put"
    contract = zoo.ZOO[name]
    found = mj.greeks(contract.option(), 0, 500_000, which=["vega", "rho"])
    for greek, direction in (found.vega, np.array([1, 0])), (found.rho, np.array([0, 1])):
        truth = slope(lambda by, direction=direction: contract.truth(by * direction), 0, 1e-4)
        assert_greek(greek, truth, cap=0.02 * abs(truth))


@slow
def test_rho_where_stopping_nearly_ties():
    """At so low a rate, a rule that stops too soon loses next to no value, but much rho."""
    found = mj.greeks(contracts.put(rate=0.002, dates=WEEKS), 0, 200_000, method=GUIDED)
    rho = slope(lambda rate: quadrature(100, 100, rate, 0.2, WEEKS), 0.002, 1e-4)
    assert_greek(found.rho, rho, cap=0.15)


@slow
@pytest.mark.parametrize(("payoff", "sign"), [(mj.Put(100), -1), (mj.Call(100), 1)])
def test_rho_at_a_rate_of_zero_is_that_of_the_side_with_no_early_exercise(payoff, sign):
    found = mj.greeks(mj.bermudan(mj.GBM(100, 0.2), payoff, WEEKS), 0, 50_000, which="rho")
    assert_greek(found.rho, sign * 100 * norm.cdf(-sign * 0.1), cap=0.1)


@slow
def test_theta_with_early_exercise():
    theta = -slope(lambda h: quadrature(36, 40, 0.06, 0.2, WEEKS + h), 0, 0.001)
    found = mj.greeks(contracts.weekly_put(), 0, 20_000, method=GUIDED)
    assert_greek(found.theta, theta, cap=0.005, slack=0.002)
    assert found.theta.bias is None


@slow
def test_zero_vol_has_the_forwards_greeks():
    option = mj.bermudan(mj.GBM(90, 0, 0.05), mj.Put(100), [1])
    found = mj.greeks(option, 0, 10_000, method=PLAIN)
    assert found.delta.value == pytest.approx(-1, rel=1e-3)
    assert found.rho.value == pytest.approx(-100 * np.exp(-0.05), rel=1e-5)
    assert "kink" in found.vega.bias and "kink" in found.rho.bias


@slow
def test_vega_where_a_piece_of_the_vol_curve_is_zero():
    def price(shift):
        vols = np.array([[0.2, 0.3], [0.0, 0.3]]) + shift
        variance = np.einsum("ti,ij,tj", vols, [[1, 0.8], [0.8, 1]], vols) / 8
        return black(100 * np.exp(variance / 2 - (vols**2).sum() / 8), 100, variance)

    model = mj.GBM(100, mj.Curve([0.5, 1], [[0.2, 0.3], [0, 0.3]]), corr=0.8)
    option = mj.bermudan(model, mj.GeometricCall(100), [1])
    found = mj.greeks(option, 0, 200_000, method=PLAIN, which="vega")
    exact = [slope(lambda h, e=e: price(h * e), 0, 1e-4) for e in np.eye(2)]
    assert_greek(found.vega, exact, cap=0.15)


@slow
def test_error_bars_cover_over_many_keys():
    exact = contracts.EXACT["put_50_dates_36"]
    option = exact.build()
    method = mj.Guided(guide=mj.fit_guide(option, 0))
    runs = [mj.greeks(option, key, 4000, method=method) for key in range(60)]
    for name in WEIGHTED:
        greeks = [getattr(run, name) for run in runs]
        errors = np.array([(g.value - getattr(exact, name)) / g.stderr for g in greeks])
        assert abs(errors.mean()) < 4 / np.sqrt(60) and 0.65 < errors.std() < 1.4


@slow
@pytest.mark.parametrize(
    ("spot", "vol", "rate", "years", "exact"),
    [
        (81.1, 0.2, 0.05, 1, {"gamma": 0.03803, "theta": -0.038}),
        (81.3, 0.2, 0.05, 1, {"gamma": 0.03787, "theta": -0.072}),
        (49, 0.4, 0.06, 5, {"delta": -0.98527, "gamma": 0.0311}),
    ],
)
def test_american_greeks_hold_beside_the_exercise_boundary(spot, vol, rate, years, exact):
    """The references are differences of QuantLib's fixed-point engine, to the digits shown."""
    option = mj.american(mj.GBM(spot, vol, rate), mj.Put(100), years)
    found = mj.greeks(option, 0, 20_000, which=list(exact))
    assert not found.exercised and found.value > 100 - spot
    for name, truth in exact.items():
        greek, cap = getattr(found, name), {"delta": 1e-3, "gamma": 6e-4, "theta": 5e-3}[name]
        slack = greek.remaining_bias + cap / 10
        assert (
            abs(greek.value - truth) < 4 * greek.stderr + slack and max(slack, greek.stderr) < cap
        )


@slow
@pytest.mark.parametrize("spot", [60, 80.7])
def test_an_american_put_is_exercised_up_to_its_boundary(spot):
    assert references.american("Put", spot, 100, 0.05, 0, 0.2, 365) == pytest.approx(100 - spot)
    found = mj.greeks(mj.american(mj.GBM(spot, 0.2, 0.05), mj.Put(100), 1), 0, 20_000)
    assert found.exercised and found.value == 100 - spot and not found.warnings
    assert (found.delta.value, found.gamma.value, found.theta.value) == (-1, 0, 0)
