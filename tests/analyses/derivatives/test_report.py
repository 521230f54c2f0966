"""Exercise today, the warnings and the summary of `greeks`, and bad input."""

import dataclasses

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import musejax as mj

PLAIN = {"method": mj.MUSE(r=0.6), "which": ("delta", "gamma")}


def today_put(spot):
    return contracts.put(spot, dates=[0, 1, 2, 3])


@pytest.mark.slow
def test_exercise_today_gives_the_payoffs_greeks():
    found = mj.greeks(today_put(60), 0, 100_000, method=mj.MUSE(r=0.6))
    assert found.exercised and found.value == 40 and "payoff's own" in str(found)
    values = [np.sum(getattr(found, name).value) for name in ("delta", "gamma", "vega", "rho")]
    assert values == [-1, 0, 0, 0] and found.delta.stderr == [0] and found.vega.bias is None


def test_waiting_gives_the_greeks_without_today():
    found, later = (mj.greeks(o, 0, 20_000, **PLAIN) for o in (today_put(100), contracts.put()))
    assert not found.exercised and found.delta.value == later.delta.value
    assert found.delta.value != mj.greeks(contracts.put(), 1, 20_000, **PLAIN).delta.value


def test_a_near_tie_is_reported():
    # Quadrature puts today's boundary between 80 and 83.
    assert "jump between" in " ".join(mj.greeks(today_put(82), 0, 5_000, **PLAIN).warnings)


def test_a_worthless_option_says_that_it_is_below_resolution():
    found = mj.greeks(today_put(1e5), 0, 5_000, **PLAIN)
    assert not found.exercised and found.delta.value == [0]
    assert len(found.warnings) == 1 and "resolution" in found.warnings[0]


def test_rare_payoffs_and_few_draws_cast_doubt():
    # About two draws of each run are paid, and in one run of nine none is.
    runs = [mj.greeks(contracts.put(300), key, 20_000, **PLAIN) for key in range(5)]
    assert any(text.startswith("gamma: 3 draws hold") for run in runs for text in run.warnings)
    assert "too few" in mj.greeks(contracts.put(), 0, 1, **PLAIN).warnings[0]


@pytest.mark.slow
def test_a_truncated_method_marks_delta_as_biased():
    found = mj.greeks(contracts.put(), 0, 1000, method=mj.MUSE(max_level=2), which="delta")
    assert "max_level" in found.delta.bias and "unbiased" not in str(found)


@pytest.mark.slow
def test_a_payoffs_changed_global_is_noticed():
    scale = 1.0
    option = mj.bermudan(mj.GBM(100, 0.2), lambda spots: scale * spots[0], [1])
    before = mj.greeks(option, 0, 1000, method=mj.MUSE(r=0.6))
    scale = 2.0
    after = mj.greeks(option, 0, 1000, method=mj.MUSE(r=0.6))
    assert after.delta.value == pytest.approx(2 * before.delta.value)
    assert after.vega.value == pytest.approx(2 * before.vega.value)


def test_expiry_today_needs_no_weights_and_the_summary_is_escaped():
    spot = pd.Series({"<b>A&B": 50.0, "C": 128.0})
    found = mj.greeks(mj.bermudan(mj.GBM(spot, 0), mj.GeometricPut(100), [0]), 0, 10)
    np.testing.assert_allclose(found.delta.value, -40 / spot, rtol=1e-5)
    np.testing.assert_allclose(found.gamma.value, 20 / spot**2, rtol=1e-4)
    assert found.assets == ("<b>A&B", "C") and found.warnings == () and found.n == 0
    page = dataclasses.replace(found, caveat="<i>")._repr_html_()
    assert "&lt;b&gt;A&amp;B" in page and "<b>" not in page and "<i>" not in page


def test_expiry_today_has_the_payoffs_cross_gammas():
    option = mj.bermudan(mj.GBM([2, 3], 0.2), lambda s: s[0] ** 2 * s[1], [0])
    found = mj.greeks(option, 0, 10, which="cross_gamma")
    np.testing.assert_allclose(found.cross_gamma.value, [[6, 4], [4, 0]])
    assert "cross_gamma 1" in str(found)


def test_a_path_payoff_that_expires_today_counts_todays_spot():
    option = mj.bermudan(mj.GBM(110, 0.2), mj.AsianCall(90), [0], past=[100, 90, 100])
    assert mj.greeks(option, 0, 10).delta.value == pytest.approx(1 / 4, rel=1e-4)


def test_a_kink_at_todays_spots_is_reported():
    option = mj.bermudan(mj.GBM([90, 90], 0.2), mj.MaxPut(100), [0])
    assert "kink" in mj.greeks(option, 0, 10).warnings[0]


class Own(mj.Model):
    def init(self):
        return 1.0

    def step(self, t0, t1, x, key):
        return x + jax.random.normal(key)

    def discount(self, t):
        return 1.0


def max_of(t, x):
    return jnp.maximum(t, x)


def option_on(model, payoff=jnp.sum):
    return mj.bermudan(model, payoff, [0, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"option": mj.Problem(0.0, max, max, 2)}, "option is .*bermudan"),
        ({"n": 0}, "n is 0"),
        ({"n": None}, "greeks needs to know when to stop"),
        ({"tol": 0}, "tol is 0"),
        ({"tol": {}}, "tol is {}"),
        ({"tol": {"delta": -1}}, r"tol\['delta'\] is -1"),
        ({"tol": {"vega": 1}, "which": "delta"}, r"tol is .*\['value', 'delta'\]"),
        ({"max_seconds": 0}, "max_seconds is 0"),
        ({"save_every": 1}, "pass checkpoint too"),
        ({"key": "a"}, "key is"),
        ({"which": "vanna"}, "which is 'vanna'"),
        ({"which": []}, "which is"),
        ({"which": 3}, "which is"),
        ({"progress": 1}, "progress is"),
        ({"devices": 999}, "devices is"),
        ({"method": "guided"}, "method is 'guided'"),
        ({"method": mj.baselines.LongstaffSchwartz()}, "method is LongstaffSchwartz"),
        ({"option": contracts.weekly_put(), "method": mj.MUSE(r=0.6)}, "use mj.Guided"),
        ({"option": option_on(Own()), "which": "vega"}, r"no field named vol.*'gamma', 'theta'"),
        ({"option": option_on(mj.HullWhite(0, 0, 0.01)), "which": "delta"}, "has no spot"),
        ({"option": option_on(mj.SDE(1, max_of, max_of)), "which": "rho"}, "mj.sensitivity"),
        ({"option": option_on(mj.GBM([1] * 300, 0.2)), "which": "cross_gamma"}, "300 assets"),
    ],
)
def test_bad_input_gets_one_line(changes, message):
    with pytest.raises((TypeError, ValueError), match=message) as error:
        mj.greeks(**{"option": contracts.put(), "key": 0, "n": 100} | changes)
    assert "\n" not in str(error.value)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda spot: mj.greeks(contracts.put(spot), 0, 100).value)(100.0)
