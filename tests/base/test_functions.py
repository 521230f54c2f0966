"""A call prices the user's functions as they are now, and compiles only for new structure."""

import gc
import logging
from pathlib import Path
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import assert_agrees

import musejax as mj

AMOUNT = 1.0


def certain(reward):
    """A problem whose value is `reward(1.0)`."""
    return mj.Problem(1.0, lambda k, x, z: x, lambda k, x: reward(x), 1, noise=mj.Normal())


def drawn(problem):
    return float(mj.sample(problem, 0, 64).values[0])


def _adds(x):
    return x + AMOUNT


def _body(i, x):
    return x + AMOUNT


@jax.custom_jvp
def _custom(x):
    return x + AMOUNT


_custom.defjvps(lambda t, y, x: t)
_jitted = jax.jit(_adds)

READERS = {
    "plain": _adds,
    "cond": lambda x: lax.cond(x > 0, _adds, jnp.negative, x),
    "loop": lambda x: lax.fori_loop(0, 1, _body, x),
    "jit": _jitted,
    "inlined": jax.jit(lambda x: x + AMOUNT, inline=True),
    "ufunc": jnp.frompyfunc(_adds, 1, 1),
    "remat": jax.checkpoint(_adds),
    "custom_jvp": _custom,
}
QUICK = "plain", "jit", "inlined", "ufunc"  # One program serves these.


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in READERS],
)
def test_an_edited_global_is_seen(name, monkeypatch):
    problem = certain(READERS[name])
    assert drawn(problem) == 2
    monkeypatch.setitem(globals(), "AMOUNT", 5.0)
    assert drawn(problem) == 6


@pytest.mark.slow
def test_every_entry_point_sees_an_array_edited_in_place():
    bonus = np.zeros(2)
    problem, method = certain(lambda x: (x + bonus).sum()), mj.MUSE()
    for amount in 0, 3:
        bonus[0] = amount
        assert drawn(problem) == 2 + amount
        assert mj.price(problem, 0, 64, method=method) == 2 + amount
        assert mj.estimate(problem, 0, 64).value == 2 + amount
        assert mj.decide(problem, 1, 1.0, key=0).reward == 2 + amount


@pytest.mark.slow
def test_a_payoff_reads_todays_strike():
    strike = 100.0
    option = mj.bermudan(mj.GBM(100, 0.2, 0.05), lambda s: jnp.maximum(strike - s[0], 0), [1])
    for strike, black_scholes in (100.0, 5.5735), (120.0, 17.395):  # noqa: B007
        result = mj.estimate(option, 0, 200_000)
        assert_agrees(result.value, result.stderr, black_scholes, cap=0.04)


@pytest.mark.slow
def test_a_continuation_reads_todays_threshold():
    problem, level = mj.Problem(0.0, lambda k, x, z: z, lambda k, x: x, 2, noise=mj.Normal()), 0.0
    method = mj.Guided(continuation=lambda k, x: level + 0 * x)
    # A rule that stops above c is worth the normal density at c.
    for level, cap in (0.0, 1e-6), (1.0, 0.0015):
        rule = mj.estimate(problem, 0, 50_000, method=method).rule
        assert_agrees(*rule, NormalDist().pdf(level), cap=cap)


def _cell(seed):
    weights = np.random.default_rng(seed).normal(size=3)
    network = jax.jit(lambda x: jnp.tanh(weights * x).sum())
    problem = certain(lambda x: lax.cond(x > 0, network, lambda x: x, x) + seed / 8)
    assert drawn(problem) == pytest.approx(np.tanh(weights).sum() + seed / 8, abs=1e-4)


@pytest.mark.parametrize("runs", [20, pytest.param(200, marks=pytest.mark.slow)])
def test_a_cell_that_is_run_again_compiles_and_keeps_nothing(runs, caplog):
    def held():
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return np.array([pages * 4 / 1024, Path("/proc/self/maps").read_text().count("\n")])

    if not Path("/proc/self/maps").exists():
        pytest.skip("needs Linux's record of memory")
    _cell(1)
    before = held()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for seed in range(2, runs + 2):
            _cell(seed)
    assert "Compiling" not in caplog.text
    megabytes, maps = held() - before
    assert megabytes < 10 + 0.2 * runs and maps < 100


@pytest.mark.parametrize("init", [3_000_000_000, {"x": np.array([1, -(2**40)])}])
def test_whole_numbers_that_do_not_fit_are_refused(init):
    def first(k, x):
        return jax.tree.leaves(x)[0].sum()

    problem = mj.Problem(init, lambda k, x, z: x, first, 1, noise=mj.Normal())
    if jax.config.jax_enable_x64:
        assert mj.estimate(problem, 0, 128).value == first(0, jax.tree.map(np.asarray, init))
        return
    with pytest.raises(ValueError, match=r"init holds .* does not fit int32: write it as a float"):
        mj.estimate(problem, 0, 128)
    small = mj.Problem(jax.tree.map(np.zeros_like, init), problem.step, first, 2, noise=mj.Normal())
    with pytest.raises(ValueError, match=r"x holds .* does not fit"):
        mj.decide(small, 1, init, key=0)
