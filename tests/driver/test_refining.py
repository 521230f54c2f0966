"""Stepped models in continuous time: steps are halved until their error is small, and measured."""

import lzma
from pathlib import Path

import diffusions
import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_agrees, assert_mean

import musejax as mj
from musejax._driver import refining
from musejax._result.moments import Moments
from musejax._result.tally import Tally

slow = pytest.mark.slow
PLAIN = mj.MUSE()
HESTON = {"v0": 0.04, "theta": 0.04, "kappa": 1.5, "xi": 1.0, "rho": -0.9}
CALL = 0.711919  # under that, by QuantLib's analytic engine
STIFF, STIFF_CALL = {"v0": 0.01, "kappa": 10.0, "xi": 2.0, "rho": -0.8}, 0.787720


def call(**terms):
    return mj.bermudan(mj.Heston(100, **HESTON | terms), mj.Call(105), [120 / 365])


def finest(res):
    return int(res.bias.split()[-4])


def assert_continuous(res, truth, cap):
    """The bias that it admits to is small beside its noise, and accounts for the rest."""
    assert_agrees(res.value, res.stderr, truth, cap=cap, truth_stderr=res.remaining_bias / 4)
    assert res.remaining_bias < 2 * res.stderr and not res.warnings
    assert "extrapolated" in res.bias and res.caveat is None and res.lower_bound is None


@pytest.mark.parametrize(("terms", "truth"), [({}, CALL), (STIFF, STIFF_CALL)])
def test_heston_calls_with_a_wild_variance(terms, truth):
    res = mj.estimate(call(**terms), 0, 2_000_000, method=PLAIN)
    assert_continuous(res, truth, cap=0.002)
    low, high = res.interval()
    assert (high - low) / 2 == pytest.approx(1.959964 * res.stderr + res.remaining_bias)
    assert mj.Result.from_json(res.to_json()) == res and "bias left" in str(res)


def test_a_smaller_error_takes_shorter_steps_and_the_runs_merge():
    rough = mj.estimate(call(**STIFF), 0, 2000, method=PLAIN)
    sharp = mj.estimate(call(**STIFF), 1, tol=0.002, method=PLAIN)
    assert finest(rough) < finest(sharp)
    both = sharp.merge(rough)
    assert_continuous(both, STIFF_CALL, cap=0.002)
    assert both.n == rough.n + sharp.n and rough.bias.split("from")[1] in both.bias


def test_a_checkpoint_keeps_its_steps(tmp_path):
    how = {"method": PLAIN, "checkpoint": tmp_path / "run"}
    first = mj.estimate(call(**STIFF), 0, 200_000, **how)
    assert first == mj.estimate(call(**STIFF), 0, 200_000, method=PLAIN) and finest(first) > 8
    longer = mj.estimate(call(**STIFF), 0, 600_000, **how)
    assert longer.bias == first.bias and longer == mj.Result.from_json(tmp_path / "run")
    assert longer == mj.estimate(call(**STIFF), 0, 600_000, **how)  # The trial counts once.
    assert_continuous(longer, STIFF_CALL, cap=0.003)
    with pytest.raises(ValueError, match="another"):
        mj.estimate(call(**STIFF, substeps=8), 0, 700_000, **how)


def test_given_substeps_fix_the_grid_and_its_error_is_measured():
    res = mj.estimate(call(**STIFF, substeps=8), 0, 2_000_000, method=PLAIN)
    error = res.value - STIFF_CALL
    assert res.bias is None and "8 sub-steps" in res.caveat and not res.warnings
    assert 4 * res.stderr < error < res.remaining_bias + 4 * res.stderr < 10 * error
    with pytest.raises(ValueError, match="merge runs"):
        res.merge(mj.estimate(call(**STIFF), 1, 1000, method=PLAIN))


def test_a_checkpoint_of_an_earlier_scheme_is_kept_aside(tmp_path):
    old = lzma.decompress((Path(__file__).parent / "stored/0.3.0-heston.json.xz").read_bytes())
    (path := tmp_path / "run").write_bytes(old)
    with pytest.raises(ValueError, match="another problem"):
        mj.estimate(call(xi=0.9), 0, 2000, method=PLAIN, checkpoint=path)
    with pytest.warns(mj.MuseWarning, match="starts afresh"):
        res = mj.estimate(call(), 0, 2000, method=PLAIN, checkpoint=path)
    assert res == mj.estimate(call(), 0, 2000, method=PLAIN) == mj.Result.from_json(path)
    assert (tmp_path / "run.old").read_bytes() == old


def test_a_run_against_the_clock_measures_its_bias():
    res = mj.estimate(call(), 0, 20_000, max_seconds=60, method=PLAIN)
    assert_continuous(res, CALL, cap=0.02)


@pytest.mark.parametrize("n", [1, 2, 30])
def test_a_few_draws_claim_nothing(n):
    res = mj.estimate(call(), 0, n, method=PLAIN)
    assert res.n == n and res.warnings and mj.Result.from_json(res.to_json()) == res


@slow
def test_sample_extrapolates_under_jit():
    draws = jax.jit(lambda key: mj.sample(call(), key, 2_000_000).values)(0)
    assert_mean(draws, CALL, cap=0.0012)


@slow
def test_a_surface_with_kinks():
    knots, vols = [80.0, 95, 100, 105, 120], [0.5, 0.35, 0.12, 0.1, 0.2]
    put = diffusions.local_vol("European", 100, 0, 0, np.array(knots), np.array(vols), 0, 1)
    assert_continuous(mj.estimate(put.option(), 0, 800_000, method=PLAIN), put.truth(), cap=0.02)


def test_a_result_pools_its_trials_measures_by_the_draws_on_every_level():
    rng = np.random.default_rng(0)
    tried, drawn = rng.normal(1, 1, 3000), rng.normal(1, 1, 1000)
    # A quarter of the run's draws are made on every level, and count four times.
    own = Tally.of_values(np.pad(4 * drawn, (0, 3000)), 0)
    own = own._replace(grids=(own.moments,) * 6)
    fitted = refining.Choice(share=1 / 4).among({})
    assert refining.with_trial(own, fitted) == own
    fitted[refining._MEASURED] = np.array([Moments.of(tried)] * 6)
    finest, *differences = refining.with_trial(own, fitted).grids
    assert finest == own.moments
    for found in differences:
        assert found.n == own.n and found.mean == pytest.approx(np.mean([*tried, *drawn]))
        assert 4000**-0.5 < found.stderr < own.moments.stderr / 2


@slow
def test_the_bermudan_put_under_heston():
    """The reference is QuantLib's with 720 steps, extrapolated from 400 and 800 points an axis."""
    put = families.ZOO["Heston put"].option()
    assert_continuous(mj.estimate(put, 0, 200_000), 4.10544, cap=4e-4)


def stock(vol):
    """Black and Scholes's, by steps that are not exact."""
    return mj.SDE(100.0, lambda t, x: 0.05 * x, lambda t, x: vol * x, rate=0.05)


@slow
def test_a_stiff_model_is_refined_until_it_settles():
    model = mj.SDE(0.0, lambda t, x: -60 * x, lambda t, x: 10 + 0 * x)
    res = mj.estimate(mj.bermudan(model, mj.Call(0), [1]), 0, 50_000, method=PLAIN)
    assert_continuous(res, 10 / (240 * np.pi) ** 0.5, cap=0.004)


@slow
@pytest.mark.parametrize(
    "contract",
    [
        lambda model: mj.swing(model, mj.Put(100), [1, 2, 3], rights=2),
        lambda model: mj.contract(
            model,
            [1, 2],
            pays=lambda t, s, m: 5.0 * (s[0] > 90),
            issuer=lambda t, s, m: jnp.sqrt(s[0]) / 4,
        ),
        lambda model: mj.bermudan(
            model, mj.Put(100), [1, 2], barrier=mj.Barrier(up=120, continuous=True)
        ),
    ],
    ids=["swing", "term sheet", "barrier"],
)
def test_every_contract_agrees_with_exact_steps(contract):
    res, exact = (
        mj.estimate(contract(model), key, 400_000, method=PLAIN)
        for key, model in enumerate([stock(0.4), mj.GBM(100, 0.4, 0.05)])
    )
    assert_agrees(
        res.value, res.stderr, exact.value, cap=0.01 * exact.value, truth_stderr=exact.stderr
    )
    # The measure of a barrier's bias is itself noisier than the value.
    assert res.remaining_bias < 4 * res.stderr and exact.remaining_bias is None
