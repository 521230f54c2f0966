"""`sample`: its arguments, what compiles, and JAX's transformations."""

import logging
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contracts import CONTRACTS, put, weekly_put
from jax import export
from reference import assert_mean, iid
from scipy.stats import norm

import musejax as mj

N = 5000  # Not a multiple of the tile.


def values(key=0, spot=100.0, strike=100.0, **market):
    return mj.sample(put(spot, strike, **market), key, N).values


def assert_close(got, expected):
    """The same draws from another program, which may round differently."""
    np.testing.assert_allclose(got, expected, rtol=1e-3, atol=1e-2)


def test_every_draw_is_there_and_they_are_independent():
    draws = [mj.sample(put(), key, N) for key in range(100)]
    assert {x.shape for x in draws[0][:3]} == {(N,)}
    assert draws[0].values.dtype == jnp.result_type(float)
    assert all((np.asarray(d.nodes) >= 1 + 2 * 2.0 ** np.asarray(d.levels)).all() for d in draws)
    table = np.array([d.values for d in draws])
    assert_mean(table[:, 4096:], CONTRACTS["put"].value, cap=0.3)
    paid = np.sign(table)
    for first, second in [
        (paid[1:], paid[:-1]),
        (paid[:, 1:], paid[:, :-1]),
        (paid[:, 4096:], paid[:, : N - 4096]),
    ]:
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 4 / math.sqrt(first.size)


def test_a_seed_and_both_styles_of_key_give_the_same_draws():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int32(7)):
        np.testing.assert_array_equal(values(key), values(7))
    assert not np.array_equal(values(7), values(8))


def test_new_numbers_compile_nothing(caplog):
    keys = jax.random.key(1), jax.random.PRNGKey(2)
    before = values(), values(keys[0]), values(keys[1])
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        values(3), values(spot=90), values(strike=np.float32(95)), values(vol=0.3, rate=-0.01)
        values(keys[0], dates=[0.5, 1, 4])
        mj.sample(put().given(1, 80), 0, float(N), method=mj.MUSE(r=0.55))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(before[0])
        assert caplog.records


def test_zero_vol_and_a_negative_rate():
    # The spot falls for certain, and money gains by waiting: the last date is best.
    draws = np.concatenate([values(key, vol=0, rate=-0.02) for key in range(40)])
    assert_mean(draws, 100 * math.exp(0.06) - 100, cap=0.05)


def test_one_date_is_a_european_option():
    draws = mj.sample(put(dates=[1]), 0, 2**18)
    black_scholes = 100 * (math.exp(-0.05) * norm.cdf(-0.15) - norm.cdf(-0.35))
    assert_mean(draws.values, black_scholes, cap=0.02)
    assert (np.asarray(draws.nodes) == 1).all()


def test_with_today_as_the_only_date_waiting_is_worth_nothing():
    assert mj.sample(put(90, dates=[0]), 0, 3).values.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("name", "value"),
    [("problem", x) for x in (None, mj.Put(100))]
    + [("key", x) for x in (None, -1, 1.5, "0", True, 2**64, [0, 1], np.zeros(2))]
    + [("key", np.zeros((3, 2), np.uint32))]
    + [("n", x) for x in (0, -5, 2.5, None, "10", 2**31)]
    + [("method", x) for x in ("muse", mj.MUSE)]
    + [("max_nodes", x) for x in (0, None, math.nan)],
)
def test_bad_arguments_get_one_line_with_the_remedy(name, value):
    with pytest.raises((TypeError, ValueError), match=rf"\A{name} .*: pass .*\Z"):
        mj.sample(**{"problem": put(), "key": 0, "n": N, name: value})


def test_n_cannot_be_traced():
    with pytest.raises(TypeError, match="n sets a shape"):
        jax.jit(lambda n: mj.sample(put(), 0, n))(10)


@pytest.mark.parametrize("problem", [weekly_put(), iid(1000)])
def test_a_job_without_end_is_refused_under_jit_too(problem):
    for run in (lambda p: mj.sample(p, 0, 1), jax.jit(lambda p: mj.sample(p, 0, 1))):
        with pytest.raises(ValueError, match="above max_nodes=1.0e.12: use mj.Guided"):
            run(problem)


def test_the_size_limit_can_be_moved():
    with pytest.raises(ValueError, match="needs about 9.8e.04 nodes"):
        mj.sample(put(), 0, N, max_nodes=90_000)
    assert mj.sample(put(), 0, N, max_nodes=100_000).values.size == N


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_differentiating_raises_and_says_why(derivative):
    with pytest.raises(TypeError, match="infinite variance.*mj.greeks"):
        jax.eval_shape(derivative(lambda spot: values(spot=spot).mean()), 100.0)


@pytest.fixture(scope="module")
def batched():
    """Five rows under `jit` and `vmap`. The last two have a NaN spot and a stage too late."""

    def row(key, spot, strike, k):
        return mj.sample(put(spot, strike).given(k, spot), key, N).values

    keys = jax.vmap(jax.random.key)(np.arange(5))
    spots, strikes = np.array([100, 90, 100, np.nan, 100]), np.array([100.0, 105, 95, 100, 100])
    return np.asarray(jax.jit(jax.vmap(row))(keys, spots, strikes, np.array([0, 0, 1, 0, 3])))


def test_jit_and_vmap_over_keys_spots_strikes_and_stages(batched):
    assert_close(batched[:2], [values(0), values(1, 90, 105)])
    assert_close(batched[2], mj.sample(put(100, 95).given(1, 100), 2, N).values)


def test_under_jit_bad_input_gives_nan_draws(batched):
    assert np.isnan(batched[3:]).all()


@pytest.mark.slow
def test_vmap_over_one_argument_without_jit():
    strikes = np.array([90, 110])
    found = jax.vmap(lambda strike: values(strike=strike))(strikes)
    assert_close(found, [values(strike=strike) for strike in strikes])


@pytest.mark.slow
def test_vmap_over_a_number_that_the_reward_closes_over():
    def draws(shift):
        problem = mj.Problem(0.0, lambda k, x, z: z, lambda k, x: x + shift, 1, noise=mj.Normal())
        return mj.sample(problem, 0, 64).values

    low, high = jax.vmap(draws)(np.array([0.0, 2.0]))
    assert_close(high, low + 2)


def on_two_devices(script, folder):
    """The arrays that a script saves as `out`. Devices are fixed when JAX starts."""
    head = """
import sys, jax, numpy as np, musejax as mj
from jax.sharding import Mesh, PartitionSpec as P
from contracts import put
keys, mesh = jax.vmap(jax.random.key)(np.arange(2)), Mesh(jax.devices(), ("d",))
"""
    env = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "PYTHONPATH": str(Path(contracts.__file__).parent),
    }
    code = f"{head}{script}\nnp.savez(sys.argv[1], *out)"
    command = [sys.executable, "-W", "error::DeprecationWarning", "-c", code, folder / "out.npz"]
    subprocess.run(command, env=env | {"JAX_PLATFORMS": "cpu"}, check=True)
    with np.load(folder / "out.npz") as arrays:
        return list(arrays.values())


@pytest.mark.slow
def test_pmap_and_shard_map(tmp_path):
    script = f"""
def local(keys):
    draws = mj.sample(put(), keys[0], {N}).values
    return draws[None], jax.lax.pmean(draws.mean(), "d")
out = (
    jax.pmap(lambda key: mj.sample(put(), key, {N}).values)(keys),
    *jax.jit(jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=(P("d"), P())))(keys),
)"""
    mapped, sharded, mean = on_two_devices(script, tmp_path)
    expected = np.array([values(0), values(1)])
    assert_close(mapped, expected)
    assert_close(sharded, expected)
    assert_close(mean, expected.mean())


@pytest.mark.slow
def test_shard_map_over_spots_with_a_guide(tmp_path):
    script = f"""
method = mj.Guided(guide=mj.fit_guide(put(), 0))
def local(spots):
    return mj.sample(put(spots[0]), 1, {N}, method=method).values[None]
spots = np.array([100.0, 60.0])
out = [jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=P("d"))(spots)]"""
    ((at_the_money, deep),) = on_two_devices(script, tmp_path)
    assert_mean(at_the_money, CONTRACTS["put"].value, cap=0.1)
    assert_mean(deep, CONTRACTS["deep_put"].value, cap=0.5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_program_for_an_accelerator(platform):
    model = mj.GBM([100] * 12, 0.2, 0.05, corr=0.3 ** np.abs(np.subtract.outer(*[range(12)] * 2)))
    option = mj.bermudan(model, lambda spots: jnp.maximum(spots @ np.ones(12) - 1200, 0), [1, 2, 3])
    run = jax.jit(lambda option, key: mj.sample(option, key, N).values)
    text = export.export(run, platforms=[platform])(option, jax.random.PRNGKey(0)).mlir_module()
    operations = set(re.findall(r"stablehlo\.(\w+)", text))
    assert "while" in operations
    assert not operations & {"custom_call", "infeed", "outfeed", "send", "recv"}
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
def test_vmap_takes_about_the_memory_of_one_case():
    def mean(key, spot):
        option = mj.bermudan(mj.GBM(spot * np.ones(5), 0.2, 0.05), mj.BasketPut(100), [1, 2, 3])
        return mj.sample(option, key, 4096).values.mean()

    def scratch(function, *args):
        return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes

    keys, spots = jax.random.split(jax.random.key(0), 32), jnp.linspace(90, 110, 32)
    one = scratch(mean, keys[0], 100.0)
    assert scratch(jax.vmap(mean, (0, None)), keys, 100.0) < 4 * one
    assert scratch(jax.vmap(mean, (None, 0)), keys[0], spots) < 4 * one
