"""Chains and implied vols."""

import contracts
import numpy as np
import pandas as pd
import pytest
import zoo
from finance_reference import quadrature
from reference import assert_agrees

import musejax as mj

slow = pytest.mark.slow
WEEKS = np.arange(1, 51) / 50


def assert_rows(chain, truths, cap):
    for value, stderr, truth in zip(chain.value, chain.stderr, truths, strict=True):
        assert_agrees(value, stderr, truth, cap=cap * truth**0.5, truth_stderr=1e-6 * truth)
    assert not chain.warnings


def weekly(spot, strike, vol=0.2):
    return zoo.single("Put", spot, strike, 0.06, 0, vol, 50, 1)


@slow
def test_a_chain_of_strikes_from_far_out_to_deep_in():
    strikes = [20, 34, 37, 40, 55]
    chain = mj.chain(weekly(36, 40).option(), 0, 50_000, strikes=strikes)
    assert_rows(chain, [weekly(36, strike).truth() for strike in strikes], cap=2e-4)
    assert list(pd.DataFrame(chain.columns)) == ["strike", "value", "stderr"]
    assert len(str(chain).splitlines()) == 7 and "unbiased" in chain._repr_html_()


@slow
def test_a_chain_that_is_out_of_time_has_every_row_and_says_so():
    put = contracts.put(dates=[0, 1, 2, 3])
    chain = mj.chain(put, 0, 10**9, spots=[100, 110], max_seconds=1e-9, method=mj.MUSE())
    assert_agrees(chain.value[0], chain.stderr[0], contracts.EXACT["put"].value, cap=0.3)
    assert any(x.startswith("spot 110: the run ran out of max_seconds") for x in chain.warnings)


@slow
def test_a_chain_of_spots_to_a_given_error():
    chain = mj.chain(weekly(36, 40).option(), 0, tol=1e-4, spots=[36, 40, 44])
    assert_rows(chain, [weekly(spot, 40).truth() for spot in (36, 40, 44)], cap=1e-4)


@slow
def test_cash_dividends_do_not_scale():
    def paying(strike):
        return zoo.single("Put", 100, strike, 0.05, 0, 0.25, 12, 1, zoo.QUARTERLY)

    chain = mj.chain(paying(100).option(), 0, 50_000, strikes=[90, 120])
    assert_rows(chain, [paying(90).truth(), paying(120).truth()], cap=5e-4)


@slow
def test_an_american_puts_chain_and_vol():
    american = mj.american(mj.GBM(36, 0.2, 0.06), mj.Put(1), 1)
    chain = mj.chain(american, 0, 20_000, strikes=[36, 40, 50])
    truths = [zoo.references.american("Put", 36, k, 0.06, 0, 0.2, 365) for k in (36, 40, 50)]
    np.testing.assert_allclose(chain.value, truths, atol=3e-4)
    assert "extrapolated" in chain.bias and "remaining_bias" in chain.columns

    found = mj.implied_vol(mj.american(mj.GBM(36, 0.35, 0.06), mj.Put(40), 1), 4.486674, key=0)
    assert found.value == pytest.approx(0.2, abs=5e-5) and "extrapolated" in repr(found)


@slow
def test_a_swaptions_chain_and_vol():
    chain = mj.chain(zoo.ZOO["payer swaption"].option(), 0, 50_000, strikes=[0.03, 0.05])
    truths = [zoo.swaption(0.04, 0.05, 0.01, strike, 1, 9).truth() for strike in (0.03, 0.05)]
    assert_rows(chain, truths, cap=5e-4)

    found = mj.implied_vol(zoo.swaption(0.04, 0.05, 0.004, 0.04, 1, 9).option(), 4.5530, key=0)
    assert_agrees(found.value, found.stderr, 0.01, cap=5e-6)


@slow
def test_a_max_calls_chain_and_vol():
    chain = mj.chain(contracts.max_call(), 0, 100_000, spots=[[90, 90], [100, 100], [110, 110]])
    assert_rows(chain, [8.0728, 13.9018, 21.3438], cap=0.0015)

    model = mj.GBM([100, 100], [0.1, 0.4], 0.05, 0.1)
    found = mj.implied_vol(mj.bermudan(model, mj.MaxCall(100), zoo.even(9, 3)), 13.9018, key=0)
    assert_agrees(found.value, found.stderr, 0.2, cap=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "pass strikes=, spots="),
        ({"strikes": [1, 2], "spots": [1]}, "as many of each"),
        ({"strikes": []}, "needs its rows"),
        ({"spots": [-1]}, "spots is -1"),
        ({"spots": [[1, 2]]}, "spots has 2 columns"),
        ({"strikes": [1], "n": None}, "when to stop"),
        ({"strikes": [1], "option": mj.bermudan(mj.GBM(1, 0.2), abs, [1])}, "built-in payoff"),
        ({"spots": [1], "option": zoo.ZOO["payer swaption"].option()}, "model with a spot"),
    ],
)
def test_a_bad_chain(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.chain(**{"option": contracts.put(), "key": 0, "n": 10} | changes)


@slow
@pytest.mark.parametrize(("vol", "guess"), [(0.2, 0.9), (0.75, 0.05)])
def test_a_known_vol_is_recovered(vol, guess):
    found = mj.implied_vol(
        weekly(36, 40, guess).option(), quadrature(36, 40, 0.06, vol, WEEKS), key=0
    )
    assert_agrees(found.value, found.stderr, vol, cap=5e-5, truth_stderr=1e-6)


@slow
@pytest.mark.parametrize(
    ("option", "price", "message"),
    [
        (weekly(36, 40).option(), 41, r"outside the range from 3\.95\d* to 3\d\."),
        (weekly(36, 40).option(), 3, "outside the range"),
        (weekly(20, 40).option(), 40 * np.exp(-0.06 / 50) - 20, "hardly depends on vol"),
        (mj.american(mj.GBM(20, 0.2, 0.06), mj.Put(40), 1), 20, "does not depend on vol"),
        (
            mj.bermudan(mj.Heston(1, v0=1, kappa=1, theta=1, xi=1, rho=0), mj.Put(1), [1]),
            1,
            "no one vol",
        ),
    ],
)
def test_a_price_with_no_vol(option, price, message):
    with pytest.raises(ValueError, match=message):
        mj.implied_vol(option, price, key=0)
