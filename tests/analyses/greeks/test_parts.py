"""The first step's noise and control, exercise today, the summary, and bad input."""

import dataclasses

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from driver_jobs import tally_of
from hypothesis import given
from hypothesis import strategies as st

import musejax as mj
from musejax._analyses.greeks.control import ControlVariate, frame_of, weights
from musejax._analyses.greeks.first_step import first_noise, without_first_control
from musejax._engine.random import key_words
from musejax._result.moments import Moments
from musejax._result.rows import Rows, summarised

PLAIN = {"method": mj.MUSE(r=0.6), "which": ("delta", "gamma")}


@pytest.mark.parametrize("guided", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_noise_drawn_again_is_the_engines(guided):
    mix = np.array([1.0, 10.0, 100.0])
    problem = mj.Problem(0.0, lambda k, x, z: z @ mix, lambda k, x: x, 1, noise=mj.Normal(3))
    method = mj.MUSE(tile=64)
    if guided:
        method = mj.Guided(guide=mj.fit_guide(problem, 0, paths=512), tile=64)
    draws = mj.sample(problem, 7, 300, method=without_first_control(method, 0))
    noise = jax.jit(first_noise, static_argnums=3)(problem, method, key_words(7), 300)
    np.testing.assert_allclose(draws.values, mix @ noise, atol=1e-3)


def test_the_control_is_added_back_exactly():
    """Gauss–Hermite quadrature is exact for the product of a weight and the control."""
    model = mj.GBM([80, 100, 120], [0.1, 0.2, 0.3], corr=np.eye(3) * 0.6 + 0.4)
    option = mj.bermudan(model, mj.GeometricPut(100), [1])
    frame, rng = jax.device_get(frame_of(option)), np.random.default_rng(0)
    control = ControlVariate.fitted(frame, rng.normal(size=(3, 20)), rng.normal(size=20))
    nodes, mass = np.polynomial.hermite_e.hermegauss(5)
    z = np.reshape(np.meshgrid(nodes, nodes, nodes), (3, -1))
    mass = np.prod(np.meshgrid(mass, mass, mass), axis=0).ravel() / mass.sum() ** 3
    scores = np.asarray(jax.jit(jax.vmap(weights, (None, 1), 1))(option, z))
    fitted = control.surprise(frame.directions @ z) + control.coefficients[0]
    np.testing.assert_allclose(scores * fitted @ mass, control.weighted_means, rtol=1e-3, atol=1e-7)
    assert fitted @ mass == pytest.approx(control.coefficients[0], abs=1e-5)


_summarised = jax.jit(summarised)


@given(st.integers(1, 60), st.integers(1, 60))
def test_rows_merge_as_tallies_do(first, second):
    draws = np.random.default_rng(first).standard_t(3, (2, 128)).astype(np.float32)
    parts = [(draws[:, :64], first), (draws[:, first : first + 64], second)]
    rows = Rows.merged(*(Rows.of(_summarised(*part)) for part in parts))
    for i, row in enumerate(draws[:, : first + second]):
        tally = tally_of(row)._replace(rows=rows).row(i)
        np.testing.assert_allclose(tally.moments, Moments.of(row), rtol=1e-5, atol=1e-5)
        assert tally.extremes == tally_of(row).extremes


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
        ({"option": option_on(mj.GBM(1, 0)), "which": "delta"}, r"vol is zero.*'vega', 'rho'"),
        ({"option": option_on(mj.GBM([1, 1], 0.2, corr=1)), "which": "gamma"}, "corr is singular"),
        ({"option": option_on(mj.GBM(1, 0.2), mj.AsianPut(1)), "which": "delta"}, "past="),
        ({"option": option_on(Own())}, "no delta.*differences of mj.estimate"),
    ],
)
def test_bad_input_gets_one_line(changes, message):
    with pytest.raises((TypeError, ValueError), match=message) as error:
        mj.greeks(**{"option": contracts.put(), "key": 0, "n": 100} | changes)
    assert "\n" not in str(error.value)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda spot: mj.greeks(contracts.put(spot), 0, 100).value)(100.0)
