"""Uniform and discrete noise: their laws, their errors, and derivatives in a chance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean
from scipy import stats

import musejax as mj
from musejax._base.bits import quantile
from musejax._problem.noise import Discrete

EVEN = stats.norm.ppf((np.arange(2**14) + 0.5) / 2**14)
WEIGHTS = st.sampled_from([0, 0, 1e-3, 0.3, 1, 2.5])


@jax.jit
def outcomes(probs, z):
    return jax.vmap(lambda z: Discrete(probs).drawn(1, 0.0, z))(z)


@given(st.sampled_from([3, 12, 70]).flatmap(lambda n: st.lists(WEIGHTS, min_size=n, max_size=n)))
def test_each_outcome_comes_as_often_as_its_chance(weights):
    probs = np.array(weights, float) + (sum(weights) == 0)
    probs /= probs.sum()
    counts = np.bincount(outcomes(probs, EVEN), minlength=probs.size)
    assert np.abs(counts - probs * EVEN.size).max() <= 1.01 and not counts[probs == 0].any()


def test_a_rare_outcome_keeps_its_digits_at_either_end():
    z = stats.norm.ppf(np.array([0.99e-9, 1.01e-9]))
    assert outcomes(np.array([1e-9, 1 - 3e-9, 2e-9]), z).tolist() == [0, 1]
    assert outcomes(np.array([2e-9, 1 - 3e-9, 1e-9]), -z).tolist() == [2, 1]


def test_a_uniform_stays_inside_its_interval():
    u = mj.Uniform(EVEN.shape).made(jnp.asarray(EVEN), None)
    np.testing.assert_allclose(u, stats.norm.cdf(EVEN), rtol=3e-6)
    ends = mj.Uniform(2).made(jnp.array([-40.0, 40.0]), None)
    assert 0 < ends[0] < ends[1] < 1


def test_a_uniforms_tails_reach_as_far_as_is_stated():
    """By quadrature over the normals behind it, as far as those of float32 go."""
    z = np.linspace(-6.76, 6.76, 2**14)
    u, weights = (
        np.asarray(mj.Uniform(z.shape).made(jnp.asarray(z), None), float),
        stats.norm.pdf(z),
    )
    assert np.average(-np.log1p(-u), weights=weights) == pytest.approx(1, abs=1e-7)
    assert np.average(u**-0.75, weights=weights) == pytest.approx(4, rel=0.002)
    assert np.average((1 - u) ** -0.75, weights=weights) == pytest.approx(4, rel=0.013)


def test_the_lattices_quantiles_are_scipys():
    words = np.r_[np.arange(0, 2**32, 2**18), 2**31 - 256, 2**31].astype(np.uint32)
    bits = min(jnp.finfo(jnp.result_type(float)).nmant + 1, 32)
    exact = stats.norm.ppf(0.5 + ((words.view(np.int32) >> 32 - bits) + 0.5) / 2**bits)
    np.testing.assert_allclose(jax.jit(quantile)(words), exact, rtol=1e-6)


def tree(chance):
    """Each part of the noise moves the mean, and the second step's chance depends on the first."""

    def probs(k, x):
        return jnp.array([[1 - chance, chance], [1 - x[0] / 2, x[0] / 2]])

    def step(k, x, z):
        coins, (u, normals) = z["coins"], z["rest"]
        return jnp.stack([coins[0] * 1.0, x[1] + coins[1] + z["die"] * u + normals.prod() ** 2])

    noise = {"die": mj.Discrete([0.5, 0, 0.5]), "coins": mj.Discrete(probs)}
    noise["rest"] = mj.Uniform(), mj.Normal(2)
    return mj.Problem(np.zeros(2), step, lambda k, x: x[1], 2, noise=noise)


def test_step_gets_the_tree_that_was_declared():
    assert_mean(mj.sample(tree(0.3), 0, 2**17).values, 3 + 0.3 / 2, cap=0.03)


@pytest.mark.parametrize("chance", [-0.1, 1.2, np.nan])
def test_bad_chances_are_an_error(chance):
    with pytest.raises(ValueError, match="probs are negative, not finite or do not sum to 1"):
        mj.sample(tree(chance), 0, 2**17)


@pytest.mark.slow
def test_bad_chances_give_nan_under_jit_and_vmap_and_an_error_for_a_guide():
    mean = jax.jit(jax.vmap(lambda p: mj.sample(tree(p), 0, 4096).values.mean()))
    assert np.isfinite(mean(jnp.array([0.3, 0.5]))).all()
    assert np.isnan(mean(jnp.array([0.3, 1.5]))).tolist() == [False, True]
    with pytest.raises(ValueError, match="on a step to stage 1"):
        mj.estimate(tree(1.5), 0, 1000)


@pytest.mark.parametrize(
    ("noise", "error", "words"),
    [
        (lambda: mj.Discrete([0.5, 0.4]), ValueError, "the sum of probs is 0.9"),
        (lambda: mj.Discrete([1.5, -0.5]), ValueError, "probs contains -0.5"),
        (lambda: mj.Discrete([np.nan, 1]), ValueError, "probs contains NaN"),
        (lambda: mj.Discrete(0.3), ValueError, r"probs has shape \(\): .* \[1 - p, p\]"),
        (lambda: mj.Discrete(lambda k, x: 0.3), ValueError, r"probs returns shape \(\)"),
        (lambda: mj.Discrete(lambda x: x), TypeError, r"pass a function probs\(k, x\)"),
        (lambda: {"a": mj.Normal(), "b": 3}, TypeError, "or a pytree of them"),
        (lambda: [mj.Normal(), None], TypeError, "or a pytree of them"),
        (lambda: mj.Uniform, TypeError, "or a pytree of them"),
    ],
)
def test_bad_noise_is_refused(noise, error, words):
    with pytest.raises(error, match=words):
        mj.Problem(0.0, lambda k, x, z: x, lambda k, x: x, 2, noise=noise())


class Defaulting(mj.Model):
    """A spot that falls to zero at a rate that is higher where it is low."""

    hazard: float

    @property
    def noise(self):
        def probs(t0, t1, x):
            lasts = jnp.exp(-self.hazard * (t1 - t0) * 100 / jnp.maximum(x, 100))
            return jnp.stack([1 - lasts, lasts])

        return mj.Discrete(probs)

    def init(self):
        return 200.0

    def step(self, t0, t1, x, lasts):
        return x * lasts / 2

    def discount(self, t):
        return 1.0


@pytest.mark.slow
def test_a_users_model_declares_chances_in_every_kind_of_contract():
    model, dead = Defaulting(0.4), 1 - np.exp(-0.2 - 0.4 * 2)

    def after_default(s):
        return 1.0 * (s[0] == 0)

    problems = [
        mj.bermudan(model, after_default, [1, 3], barrier=mj.Barrier(up=500)),
        mj.swing(model, after_default, [0, 1, 3], rights=1),
        mj.contract(model, [0, 1, 3], holder=lambda t, s, m: after_default(s)),
    ]
    for problem in problems:
        assert_mean(mj.sample(problem, 0, 2**17).values, dead, cap=0.008)


@pytest.mark.slow
def test_a_price_has_the_right_derivative_in_a_chance():
    def coins(p):
        """Stop at the first win, which comes more readily after a loss."""
        noise = mj.Discrete(lambda k, x: jnp.array([1 - p * k, p * k]))
        return mj.Problem(0, lambda k, x, win: win, lambda k, x: x, 2, discount=0.9, noise=noise)

    method, p = mj.Guided(guide=mj.fit_guide(coins(0.3), 0)), 0.3
    slope = jax.jit(jax.vmap(jax.grad(lambda p, key: mj.price(coins(p), key, 8192, method=method))))
    slopes = np.asarray(slope(jnp.full(32, p), jnp.arange(32)))
    exact = 0.9 + 0.81 * (2 - 4 * p)
    assert_agrees(slopes.mean(), slopes.std(ddof=1) / 32**0.5, exact, cap=0.004)
