"""An American holder may exercise at the instant of a touch: of a barrier, a jump or a cap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_agrees, assert_mean
from touch_reference import by_differences, one_touch

import musejax as mj
from musejax._engine.current import current

slow = pytest.mark.slow
STOCK = mj.GBM(105, 0.2, 0.1)


def barrier(**terms):
    return mj.Barrier(continuous=True, **terms)


def assert_priced(option, truth, cap):
    res = mj.estimate(option, 0, 50_000)
    assert_agrees(res.value, res.stderr, truth, cap=cap)
    assert res.lower_bound.value < truth + 4 * res.lower_bound.stderr and not res.warnings


def held(option, n=40_000):
    """Draws of what the finest grid pays one who waits for the knock-out, or else the end."""

    def path(option, noise):
        def stage(x, inputs):
            k, z = inputs
            x = option.step(k, x, z)
            return x, jnp.where((x.status != 0) | (k == option.horizon), option.reward(k, x), 0)

        start = jax.tree.map(jnp.asarray, option.init)
        return jax.lax.scan(stage, start, (1 + np.arange(option.horizon), noise))[1].sum()

    noise = np.random.default_rng(0).normal(size=(n, option.horizon, *option.noise.shape))
    return jax.jit(jax.vmap(path, (None, 0)))(option.bermudan, noise)


def test_the_touch_of_a_barrier_pays_the_payoff_there():
    model = mj.GBM(100, 0.25, 0.08, 0.04)
    call = mj.american(model, mj.Call(100), 0.5, barrier=barrier(up=105), steps=32)
    assert_mean(held(call), 3.9216, cap=0.011)


@pytest.mark.parametrize("rebate", [0.0, pytest.param(12.0, marks=slow)])
@pytest.mark.parametrize("years", [0.3, 5.0])
def test_a_corridor_pays_for_the_side_that_is_met_first(years, rebate):
    """With no rate the spot is a fair game, which ends at 96 or 102 with chances 1/3 and 2/3."""
    corridor = barrier(down=96, up=102, rebate=rebate)
    call = mj.american(mj.GBM(100, 0.3), mj.Call(86), years, barrier=corridor, steps=8)
    assert_mean(held(call), max(10, rebate) / 3 + 16 * 2 / 3, cap=0.015)


@slow
def test_under_heston_a_corridor_is_left_as_a_fair_game_is():
    model = mj.Heston(100, v0=0.09, kappa=2, theta=0.09, xi=0.3, rho=-0.5, substeps=2)
    call = mj.american(model, mj.Call(86), 0.3, barrier=barrier(down=96, up=102), steps=64)
    assert_mean(held(call), 14, cap=0.015)


@slow
def test_each_of_two_assets_may_be_the_one_that_touches():
    """A sum of fair games is one too."""
    model, levels = mj.GBM([100, 50], [0.2, 0.4]), barrier(up=[105, 60])
    option = mj.american(model, lambda s: s.sum(), 0.5, barrier=levels)
    assert_mean(held(option), 150, cap=0.08)


@slow
def test_an_up_and_out_call():
    model = mj.GBM(100, 0.25, 0.08, 0.04)
    assert_priced(mj.american(model, mj.Call(100), 0.5, barrier=barrier(up=105)), 3.9216, 0.006)


@slow
def test_a_down_and_out_put_with_a_rebate():
    model, level = mj.GBM(100, 0.3, 0.02, 0.05), barrier(down=85, rebate=3.0)
    truth = by_differences(lambda s, t: np.maximum(100 - s, 0), 100, 0.02, 0.05, 0.3, 1, 85, 3.0)
    assert_priced(mj.american(model, mj.Put(100), 1, barrier=level), truth, 0.01)


@slow
def test_a_one_touch_of_either_side():
    assert_priced(mj.american(STOCK, lambda s: 15.0 * (s[0] <= 100), 0.5), 9.7264, 0.015)
    above = mj.american(mj.GBM(70, 0.3, 0.03, 0.01), lambda s: 1.0 * (s[0] > 100), 2)
    assert_priced(above, one_touch(70, 100, 0.03, 0.01, 0.3, 2), 0.001)


@slow
def test_a_capped_call():
    truth = by_differences(lambda s, t: np.clip(s - 100, 0, 15), 100, 0.05, 0, 0.3, 1, 115)
    capped = mj.american(mj.GBM(100, 0.3, 0.05), lambda s: jnp.clip(s[0] - 100, 0, 15), 1)
    assert_priced(capped, truth, 0.006)


@slow
def test_a_band_that_the_dates_step_over_is_warned_of():
    band = mj.american(STOCK, lambda s: 15.0 * (abs(s[0] - 99.9) <= 0.1), 0.5)
    assert "larger steps=" in mj.estimate(band, 0, 50_000).warnings[-1]


def test_every_grid_has_both_sides_of_a_change_of_strike():
    put = mj.american(STOCK, mj.Put(mj.Curve(until=[0.4, 1], values=[110, 90])), 1, steps=8)
    assert len(put._parts) == 3
    for grid in put._parts:
        last = np.abs(grid.times - 0.4).argmin()
        np.testing.assert_allclose(grid.times[last : last + 2], 0.4, atol=1e-5)
        strikes = [grid.reward(k, np.zeros(1)) * np.exp(0.04) for k in (last + 1, last + 2)]
        np.testing.assert_allclose(strikes, [110, 90], rtol=1e-5)


@pytest.mark.parametrize(
    ("payoff", "grids"),
    [
        (mj.MaxCall(100), 2),
        (mj.GeometricCall(100), 2),
        (lambda s: jnp.maximum(100 - s.mean(), 0), 2),
        (lambda s: jnp.where(s[0] < 100, 100 - s[0], 0), 2),
        (lambda s: jnp.maximum(s[0] * s[1] - 100, 0), 2),
        (mj.MinCall(100), 3),
        (lambda s: jnp.where(s[0] < 90, 100 - s[0], 0), 3),
        (lambda s: jnp.where(s[0] < 100, 0, 100 - s[0]), 3),
        (lambda s: jnp.clip(s[0] - 100, 0, 15), 3),
        (lambda s: jnp.floor(s[0]), 3),
        (lambda s: jax.lax.cond(s[0] > 100, lambda: 1.0, lambda: 0.0), 3),
    ],
)
def test_only_a_corner_takes_the_third_grid(payoff, grids):
    assert (
        len(mj.american(mj.GBM([100, 100], 0.2), payoff, 1, steps=8)._refinement.weights) == grids
    )


def test_an_edited_global_makes_a_corner():
    terms = {"trigger": 100}
    gap = mj.american(STOCK, lambda s: jnp.where(s[0] < terms["trigger"], 100 - s[0], 0), 1)
    before = current(gap, None)[0]
    terms["trigger"] = 90
    assert [len(x._refinement.weights) for x in (before, current(gap, None)[0])] == [2, 3]


def test_an_option_that_is_over_warns_once():
    with pytest.warns(mj.MuseWarning, match="knocked out today") as caught:
        option = mj.american(STOCK, mj.Put(100), 1, barrier=barrier(up=104))
        assert option.bermudan._with(model=mj.GBM(106, 0.2, 0.1)).immediate() == 0
    assert len(caught) == 1


@pytest.mark.slow
def test_an_american_put_in_a_corridor_with_a_rebate():
    barrier = mj.Barrier(down=80, up=120, continuous=True, rebate=3)
    put = mj.american(mj.GBM(100, 0.25, 0.05), mj.Put(100), 1, barrier=barrier)
    res = mj.estimate(put, 0, 20_000)
    assert_agrees(res.value, res.stderr, 8.681, cap=0.004, truth_stderr=3e-4)
