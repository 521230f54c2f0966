"""`price` under JAX's transformations. An error bar comes from sixteen keys."""

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from finance_reference import black, quadrature, slope
from reference import assert_mean, iid_value
from scipy.stats import norm, poisson

import musejax as mj

slow = pytest.mark.slow
PLAIN, KEYS = mj.MUSE(r=0.6), jax.random.split(jax.random.key(0), 16)


def gradients(build, at, method, n=20_000):
    """(numbers, keys)."""

    def price(numbers, key):
        return mj.price(build(*numbers), key, n, method=method)

    return np.array(jax.jit(jax.vmap(jax.grad(price), (None, 0)))(tuple(map(float, at)), KEYS))


def put(spot=100.0, vol=0.2, rate=0.05, strike=100.0, dates=(1, 2, 3)):
    return mj.bermudan(mj.GBM(spot, vol, rate), mj.Put(strike), dates)


@slow
def test_delta_needs_no_guide():
    assert_mean(gradients(put, [100], PLAIN)[0], contracts.EXACT["put"].delta, cap=0.005)


@slow
def test_every_number_of_a_put():
    method, at = mj.Guided(guide=mj.fit_guide(put(), 0)), np.array([100, 0.2, 0.05, 100])
    found = gradients(put, at, method)
    for i, cap in enumerate([2e-4, 0.3, 0.3, 0.002]):

        def exact(h, i=i):
            spot, vol, rate, strike = at + h * at * np.eye(4)[i]
            return quadrature(spot, strike, rate, vol, [1, 2, 3]) / at[i]

        assert_mean(found[i], slope(exact, 0, 0.002), cap=cap)


@slow
def test_a_calibration_of_an_american_put_differentiates_through_a_refit():
    def american(spot, vol):
        return mj.american(mj.GBM(spot, vol, 0.06), mj.Put(40), 1, steps=32)

    def exact(spot, vol):
        return zoo.references.american("Put", spot, 40, 0.06, 0, vol, 365)

    guide = mj.fit_guide(american(36, 0.35), 0)

    def value(spot, vol):
        option = american(spot, vol)
        return mj.price(option, 0, 2**16, method=mj.Guided(guide=mj.refit(guide, option, 0)))

    found, (delta, vega) = jax.jit(jax.value_and_grad(value, (0, 1)))(36.0, 0.2)
    assert found == pytest.approx(exact(36, 0.2), abs=0.002)
    assert delta == pytest.approx(slope(lambda spot: exact(spot, 0.2), 36, 0.01), abs=0.002)
    assert vega == pytest.approx(slope(lambda vol: exact(36, vol), 0.2, 0.01), rel=0.03)


def _scaled(scale, shift):
    return mj.Problem(0.0, lambda k, x, z: scale * z, lambda k, x: x + shift, 5, noise=mj.Normal())


@slow
def test_an_own_problem_that_closes_over_its_numbers():
    by_scale, by_shift = gradients(
        _scaled, [1, 0], mj.Guided(guide=mj.fit_guide(_scaled(1.0, 0.0), 0))
    )
    assert_mean(by_scale, iid_value(5), cap=0.002)
    np.testing.assert_allclose(by_shift, 1, rtol=1e-5)


@slow
def test_a_swing_follows_its_frozen_policy():
    def swing(vol):
        return mj.swing(mj.GBM(100, vol, 0.05), mj.Put(100), zoo.even(8, 1), rights=3)

    truth = slope(lambda vol: zoo.swing(100, 0.05, vol, 8, 1, 3).truth(), 0.3, 0.003)
    assert_mean(
        gradients(swing, [0.3], mj.Guided(guide=mj.fit_guide(swing(0.3), 0)))[0], truth, cap=0.4
    )


def digital(vol=0.2, strike=100.0):
    return mj.bermudan(mj.GBM(90, vol), lambda s: jnp.where(s[0] > strike, 1.0, 0.0), [1])


@slow
def test_jumps_that_a_score_can_see():
    truth = slope(lambda vol: norm.cdf(np.log(0.9) / vol - vol / 2), 0.2, 1e-4)
    assert_mean(gradients(digital, [0.2], PLAIN)[0], truth, cap=0.015)

    def merton(intensity):
        model = mj.Merton(100, 0.2, intensity=intensity, jump_mean=-0.15, jump_vol=0.2)
        return mj.bermudan(model, mj.Call(100), [1])

    def series(intensity, count=np.arange(40)):  # noqa: B008
        forward = 100 * np.exp(-intensity * np.expm1(-0.13) - 0.13 * count)
        return poisson.pmf(count, intensity) @ black(forward, 100, 0.04 + 0.04 * count)

    assert_mean(gradients(merton, [0.8], PLAIN)[0], slope(series, 0.8, 1e-3), cap=0.1)


@slow
def test_exercise_today_has_the_payoffs_derivative():
    today = jax.value_and_grad(lambda s: mj.price(put(s, dates=[0, 1]), 0, 10_000, method=PLAIN))
    assert today(60.0) == (40, -1)


def _traced(build, at, method=PLAIN, order=jax.grad):
    jax.eval_shape(order(lambda x: mj.price(build(x), 0, 100, method=method)), at)


def test_what_has_no_sound_derivative_is_refused():
    with pytest.raises(TypeError, match="reward jumps.*mj.sensitivity"):
        _traced(lambda strike: digital(strike=strike), 100.0)
    with pytest.raises(TypeError, match="reward jumps"):
        _traced(
            lambda up: mj.bermudan(mj.GBM(1, 0.2), mj.Put(1), [1], barrier=mj.Barrier(up=up)), 2.0
        )
    with pytest.raises(TypeError, match="fit_guide"):
        _traced(lambda vol: put(vol=vol), 0.2)
    with pytest.raises(TypeError, match="differentiated once"):
        _traced(lambda k: put(strike=k, dates=[1]), 100.0, order=jax.hessian)


def _is_refused(build, at):
    try:
        _traced(build, at)
    except TypeError as error:
        assert "reward jumps" in str(error)
        return True
    return False


def test_a_digital_with_no_model_is_refused_and_not_given_zero():
    def own(vol):
        def step(k, x, z):
            return x * jnp.exp(0.05 - vol**2 / 2 + vol * z)

        return mj.Problem(100.0, step, lambda k, x: 95 * (x < 100), 1, noise=mj.Normal())

    assert _is_refused(own, 0.2)


@slow
def test_a_term_sheets_jump_is_seen():
    def sheet(spot, vol, rate):
        return mj.contract(mj.GBM(spot, vol, rate), [1], pays=lambda t, s, m: 100 * (s[0] < 100))

    found = gradients(sheet, [100, 0.2, 0.05], PLAIN)
    for slopes, truth, cap in zip(found, [-1.8762, 65.67, -229.48], [0.003, 1, 1], strict=True):
        assert_mean(slopes, truth, cap=cap)


def _kinks(s):
    clipped = jnp.clip(abs(s[0] - 1), 0, 2) + jax.nn.softplus(s[1])
    ranked = jnp.sort(s)[0] + jax.lax.top_k(s, 1)[0][0]
    return clipped + ranked + jnp.where(jax.lax.stop_gradient(s[0]) > 1, s[0] - 1, 0)


@pytest.mark.parametrize(
    ("payoff", "jumps"),
    [
        (_kinks, False),
        (lambda s: jnp.floor(s[0]), True),
        (lambda s: s.argmax(), True),
        (lambda s: jax.lax.scan(lambda total, x: (total + (x > 1), None), 0.0, s)[0], True),
        (lambda s: jnp.where(jnp.maximum(s[0] - 1, 0) != 0, 1.0, 0.0), True),
        (lambda s: jnp.where(~(jnp.maximum(s[0] - 1, 0) == 0), 1.0, 0.0), True),
    ],
    ids=["kinks", "floor", "argmax", "in a scan", "unequal", "not equal"],
)
def test_jumps_are_read_off_the_code(payoff, jumps):
    def scaled(scale):
        return mj.bermudan(mj.GBM([1, 2], 0.2), lambda s: payoff(scale * s), [1])

    assert _is_refused(scaled, 1.0) == jumps


def test_hestons_scheme_has_no_jump():
    def option(level):
        model = mj.Heston(100, v0=level, kappa=1.5 + level, theta=level, xi=0.5 + level, rho=-level)
        return mj.bermudan(model, mj.Put(100), [1])

    assert not _is_refused(option, 0.04)
