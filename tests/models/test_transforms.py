"""What every model must do: be traced, keep its structure, and give true scores.

To test a new model, add it to `MODELS`, and to `SCORED` if its process has a `score`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_mean

import musejax as mj
from musejax._market.correlation import Pairs

MATRIX = np.array([[1, 0.6], [0.6, 1]])


def curve(level):
    return mj.Curve([0.3, 0.8, 2], level * np.array([1, 1.5, 0.8]))


def gbm(spot, vol, rate, **kwargs):
    return mj.GBM(spot * np.array([1, 1.1]), vol, rate, 0.01, **kwargs)


MODELS = {
    "independent": gbm,
    "equal": lambda s, v, r: gbm(s, v, r, corr=-v),
    "matrix": lambda s, v, r: gbm(s, v, r, corr=np.eye(2) + 3 * v * (1 - np.eye(2))),
    "curves": lambda s, v, r: gbm(s, curve(v), curve(r), corr=MATRIX),
    "cash": lambda s, v, r: gbm(s, v, r, discrete_dividends=mj.Dividends([0.2, 0.7], cash=3)),
    "proportional": lambda s, v, r: gbm(
        s, v, r, discrete_dividends=mj.Dividends(0.2, proportional=0.1)
    ),
    "merton": lambda s, v, r: mj.Merton(s, v, r, intensity=1, jump_mean=-0.1, jump_vol=0.1),
    "reverting": lambda s, v, r: mj.OrnsteinUhlenbeck(s, 90 * v, r, mean=90, speed=1, corr=MATRIX),
    "fractional": lambda s, v, r: mj.FractionalBrownian(s, 90 * v, r, hurst=v),
    "heston": lambda s, v, r: mj.Heston(
        s, rate=r, v0=v**2, kappa=1, theta=0.04, xi=v, rho=-0.5, substeps=8
    ),
    "hestons": lambda s, v, r: mj.Heston(
        s * np.array([1, 1.1]),
        **{"rate": curve(r), "v0": v**2, "kappa": 1, "theta": 0.04, "xi": 9 * v, "rho": -0.5},
        corr=v,
        discrete_dividends=mj.Dividends([0.2, 0.7], cash=3),
        substeps=2,
    ),
}
SCORED = ["independent", "equal", "matrix", "curves", "cash", "proportional", "merton", "reverting"]


def quick(names, *chosen):
    return [n if n in chosen else pytest.param(n, marks=pytest.mark.slow) for n in names]


def build(name, spot=100.0, vol=0.2, rate=0.05, strike=150.0, dates=(0, 0.5, 1)):
    return mj.bermudan(MODELS[name](spot, vol, rate), mj.BasketPut(strike), dates)


def along_one_path(option):
    x, z = option.init, jnp.full(option.noise.shape, 0.3)
    for k in (1, 2):
        x = option.step(option.start + k, x, z)
    return option.reward(2, x) + option.factors(2, x).sum()


@pytest.mark.parametrize("name", quick(MODELS, "equal"))
def test_traced_numbers_give_what_concrete_ones_do(name):
    def value(numbers):
        option = build(name, *numbers)
        return along_one_path(option) + option.immediate()

    rows = np.array([[100, 0.2, 0.05, 150], [90, 0.3, -0.01, 160]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(rows)
    options = [build(name, *numbers) for numbers in rows]
    exact = [jax.jit(along_one_path)(option) + option.immediate() for option in options]
    np.testing.assert_allclose(values, exact, rtol=1e-5)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("name", MODELS)
def test_new_numbers_keep_the_structure_and_stay_on_the_host(name):
    one, other = build(name), build(name, 90, 0.3, 0, 95, [0, 0.6, 1.5])
    for a, b in (one, other), (one.given(0, one.init), other.given(1, other.init)):
        assert jax.tree.structure(a) == jax.tree.structure(b)
        for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
            assert isinstance(x, np.ndarray | np.generic)
            assert (x.shape, x.dtype) == (y.shape, y.dtype)
    assert one.given(0, one.init).immediate() is None


def test_a_traced_correlation_that_is_invalid_gives_nan():
    def value(corr):
        return along_one_path(mj.bermudan(mj.GBM([1] * 3, 0.2, corr=corr), mj.MaxCall(1), [1, 2]))

    assert np.isnan(jax.jit(value)(-0.9)) and np.isnan(jax.jit(value)(1.9 * np.eye(3) - 0.9))


@pytest.mark.parametrize("name", quick(SCORED, "merton", "reverting"))
def test_scores_differentiate_an_expectation(name):
    """Against automatic derivatives of a smooth function of the step, on the same noise."""
    model = MODELS[name](100.0, 0.2, 0.05)
    process, spots = model._process(model._grid(np.array([0.5, 1])))
    k = 2 if name == "curves" else 1
    assert process.no_score(k) is None

    @jax.jit
    def gaps(process, x, noise):
        def gap(z):
            def smooth(x):
                return jnp.sin(process.step(k, x, z).prod() ** (1 / x.size) / 15)

            pairs = Pairs(x.size, is_whole=True)
            delta, gamma = process.score(k, x, z, pairs)
            second = jax.hessian(smooth)(x)[pairs.indices]
            return delta * smooth(x) - jax.grad(smooth)(x), gamma * smooth(x) - second

        return jax.vmap(gap)(noise)

    noise = np.random.default_rng(0).normal(size=(400_000, *process.noise.shape))
    delta, gamma = gaps(process, spots, noise)
    for asset in range(spots.size):
        assert_mean(delta[:, asset], 0, cap=3e-4)
    for pair in gamma.T:
        assert_mean(pair, 0, cap=5e-5)


@pytest.mark.parametrize(
    ("reason", "model", "payoff"),
    [
        ("vol is zero", mj.GBM(100, [0.2, 0]), mj.MaxCall(1)),
        ("vol is zero", mj.GBM(100, mj.Curve([1, 2], [0, 0.2])), mj.Put(1)),
        ("corr is singular", mj.GBM([1, 1], 0.2, corr=1), mj.MaxCall(1)),
        ("corr is singular", mj.GBM([1, 1, 1], 0.2, corr=-0.5), mj.MaxCall(1)),
        ("corr is singular", mj.GBM(1, 0.2, corr=np.ones((2, 2))), mj.MaxCall(1)),
        ("today's spot", mj.GBM(1, 0.2), mj.AsianPut(1)),
        ("no density", mj.FractionalBrownian(0, 1, hurst=0.3), mj.Put(1)),
        ("rho at", mj.Heston(1, v0=1, kappa=1, theta=1, xi=1, rho=-1), mj.Put(1)),
    ],
)
def test_missing_scores_have_a_reason(reason, model, payoff):
    assert reason in mj.bermudan(model, payoff, [0, 1, 2])._no_score()


@pytest.mark.parametrize("name", ["independent", "cash", "proportional", "merton"])
def test_a_shifted_model_is_the_model_with_shifted_inputs(name):
    shifted = MODELS[name](100.0, 0.2, 0.05)._shifted("vol", 0.05)._shifted("rate", 0.02)
    exact = MODELS[name](100.0, 0.25, 0.07)
    for a, b in zip(jax.tree.leaves(shifted), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
