"""American exercise, by extrapolation."""

import json
import lzma
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean

import musejax as mj
from musejax._contracts.american import _nested, _with_middles, _without_middles
from musejax._engine.batch import Batch
from musejax._engine.random import Stream
from musejax._market.dates import INSTANT

slow = pytest.mark.slow
MODEL, PUT = mj.GBM(36, 0.2, 0.06), mj.Put(40)
OPTION = mj.american(MODEL, PUT, 1)


def assert_close(res, truth, cap):
    """The bias that a result admits to is small, and accounts for the rest."""
    assert_agrees(res.value, res.stderr, truth, cap=cap, truth_stderr=res.remaining_bias / 2)
    assert res.remaining_bias < 3e-4 * truth and not res.warnings


@pytest.mark.slow
def test_the_reference_put_is_labelled_and_stored_whole(tmp_path):
    mj.estimate(OPTION, 0, 1000, checkpoint=tmp_path / "run")
    res = mj.estimate(OPTION, 0, 20_000, checkpoint=tmp_path / "run")
    assert_close(res, 4.486674, cap=1e-4)
    assert "extrapolated" in res.bias and "bias left" in str(res) and res.immediate == 4
    finest = zoo.references.one_asset(
        lambda s: np.maximum(40 - s, 0), 36, 0.06, 0, 0.2, OPTION.times, edge=40, cells=60
    )
    assert_agrees(*res.lower_bound, finest, cap=1e-4)
    assert mj.Result.from_json(res.to_json()) == res


@slow
def test_the_other_reference_values():
    assert_close(
        mj.estimate(mj.american(mj.GBM(100, 0.2, 0.05), mj.Put(100), 3), 0, 50_000), 8.710653, 3e-4
    )
    paid = mj.GBM(2900, 0.2, discrete_dividends=mj.Dividends([27 / 365], cash=40))
    assert_close(
        mj.estimate(mj.american(paid, mj.Call(2800), 28 / 365), 0, 50_000), 124.3031, 0.002
    )


@slow
def test_a_short_put_far_out_of_the_money_against_quantlib():
    contract = zoo.american("Put", 100, 80, 0.03, 0, 0.45, 9)
    assert_close(
        mj.estimate(contract.option(), 0, 800_000), truth := contract.truth(), 0.002 * truth
    )


def band(lowest, **terms):
    """Each is a one-touch at 100, worth 9.7264."""
    model = mj.GBM(105, 0.2, 0.1)
    return mj.american(model, lambda s: 15.0 * ((s[0] >= lowest) & (s[0] <= 100)), 0.5, **terms)


@slow
@pytest.mark.parametrize("lowest", [99.9, 99.99])
def test_the_interval_holds_at_a_narrow_band(lowest):
    res = mj.estimate(band(lowest), 0, 10_000)
    low, high = res.interval()
    assert low < 9.7264 < high and "1024 dates" in res.bias and "may be off" in res.warnings[-1]


@slow
def test_dates_are_added_until_the_bias_is_small():
    with pytest.warns(mj.MuseWarning, match="75%"):
        put = mj.american(mj.GBM(100, 0.25, 0.01, 0.75), mj.Put(120), 10)
    res = mj.estimate(put, 0, 20_000)
    low, high = res.interval()
    assert low < 112.22343 < high < low + 5e-4 and "1024 dates" in res.bias


def stored(name):
    """What the release of that name wrote for an option with steps=8."""
    return lzma.decompress((Path(__file__).parent / f"stored/{name}.json.xz").read_bytes())


@pytest.mark.parametrize("name", ["0.2.0-put-result", "0.3.0-digital-result"])
def test_results_of_earlier_releases_open(name):
    res, record = mj.Result.from_json(stored(name)), json.loads(stored(name))
    assert (res.value, res.lower_bound.value) == (record["value"], record["lower_bound"]["value"])
    assert res.remaining_bias == pytest.approx(record["remaining_bias"], rel=0.02)
    assert res.interval()[1] == pytest.approx(record["interval"][1] + res.remaining_bias)
    assert mj.Result.from_json(res.to_json()) == res


@slow
def test_a_guide_and_a_checkpoint_of_an_earlier_release_go_on(tmp_path):
    for kind in "guide", "checkpoint":
        (tmp_path / kind).write_bytes(stored(f"0.3.0-digital-{kind}"))
    option = mj.american(mj.GBM(105, 0.2, 0.1), lambda s: 15.0 * (s[0] <= 100), 0.5, steps=8)
    how = {"method": mj.Guided(guide=mj.load_guide(tmp_path / "guide"))}
    before = mj.Result.from_json(tmp_path / "checkpoint")
    res = mj.estimate(option, 0, 20_000, checkpoint=tmp_path / "checkpoint", **how)
    assert res.n == 20_000 and res.trace.n[-1] == res.n and res.bias == before.bias
    assert_agrees(res.value, res.stderr, before.value, cap=0.1, truth_stderr=before.stderr)
    assert mj.estimate(option, 1, 1000, **how).merge(res).n == 21_000


@slow
def test_deep_in_the_money_it_is_exercised_today():
    res = mj.estimate(mj.american(mj.GBM(25, 0.2, 0.06), PUT, 1), 0, 10_000)
    assert res.value == pytest.approx(15, abs=1e-4) and res.lower_bound.value == 15
    assert "exercise: 15 now" in str(res)


@slow
def test_a_saved_guide_serves_sample_and_greeks(tmp_path):
    mj.fit_guide(OPTION, 0).save(tmp_path / "guide")
    method = mj.Guided(guide=mj.load_guide(tmp_path / "guide"))
    draws = jax.jit(lambda key: mj.sample(OPTION, key, 20_000, method=method).values)(1)
    assert_mean(draws, 4.486674, cap=1e-4, truth_stderr=2e-5)
    found = mj.greeks(OPTION, 0, 50_000, method=method)
    up, down = (zoo.references.american("Put", s, 40, 0.06, 0, 0.2, 365) for s in (36.01, 35.99))
    assert_agrees(*found.delta.value, *found.delta.stderr, (up - down) / 0.02, cap=5e-4)
    assert "extrapolated" in found.delta.bias


@slow
def test_several_assets_take_a_network():
    model = mj.GBM([100] * 3, 0.2, 0.05, corr=0.4)
    res = mj.estimate(mj.american(model, mj.GeometricPut(100), 1), 0, 50_000)
    truth = zoo.references.american("Put", 100, 100, 0.05, 0.008, 0.024**0.5, 365)
    assert_agrees(res.value, res.stderr, truth, cap=0.003, truth_stderr=res.remaining_bias / 4)


def test_the_grids_share_their_paths():
    def last_spots(option):
        batch, stream = Batch(option), Stream.of(jnp.zeros(2, jnp.uint32))

        def stage(k, carry):
            noise, stream = batch.path_noise(k, carry[1], 8)
            return batch.step(k + 1, carry[0], noise), stream

        return jax.lax.fori_loop(option.start, option.horizon, stage, (batch.start(8), stream))[0]

    fine, *others = map(jax.jit(last_spots), mj.american(MODEL, PUT, 1, steps=16)._parts)
    np.testing.assert_allclose(others, [fine, fine], rtol=1e-5)


@given(
    st.floats(1e-4, 30),
    st.lists(st.floats(-0.1, 1.1), max_size=5, unique=True),
    st.integers(8, 300),
)
def test_grids_are_nested_and_hold_each_dividends_eve(maturity, shares, steps):
    ex_dates = np.unique(shares) * maturity
    fine, coarse, coarsest = _nested(maturity, ex_dates, steps)
    assert set(coarsest) <= set(coarse) <= set(fine) and coarsest[-1] == maturity
    finer, fourth = _with_middles(fine), _without_middles(coarsest)
    assert set(fourth) <= set(coarsest) and set(fine) <= set(finer) and fourth[-1] == maturity
    assert (np.diff(finer, prepend=0) > 0).all() and (np.diff(fine, prepend=0) > 0).all()
    for date in ex_dates[(ex_dates > 2 * INSTANT) & (ex_dates <= maturity)]:
        assert date in fourth and np.abs(coarsest - (date - 2 * INSTANT)).min() <= 2 * INSTANT


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.american(MODEL, PUT, [1, 2]), "maturity is"),
        (lambda: mj.american(MODEL, PUT, -1), "maturity is -1"),
        (lambda: mj.american(MODEL, PUT, 1, steps=3), "steps is 3"),
        (lambda: mj.american(MODEL, mj.AsianPut(40), 1), "depends on the path"),
        (lambda: mj.american(MODEL, PUT, 1, barrier=mj.Barrier(up=50)), "continuous=True"),
        (lambda: mj.bounds(OPTION, 0, 10), "option.bermudan"),
        (lambda: mj.sample(OPTION, 0, 10), "American option"),
        (lambda: mj.estimate(OPTION, 0, 10, method=mj.baselines.LongstaffSchwartz()), "American"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_expiry_now_is_worth_the_payoff():
    assert mj.estimate(mj.american(MODEL, PUT, 0), 0, 10).value == 4
