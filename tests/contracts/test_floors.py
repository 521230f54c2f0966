"""A floor that is too high is a bias, so each is held to quadrature."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.stats import norm

import musejax as mj
from musejax._contracts.own_payoffs import study_payoff

DATES = [0.5, 1.25]
DIVIDENDS = {"dividend": 0.03, "discrete_dividends": mj.Dividends([1.0], proportional=0.04)}
ONE = {
    "gbm": mj.GBM(
        100, mj.Curve([0.7, 2], [0.2, 0.4]), mj.Curve([1, 2], [0.05, -0.01]), **DIVIDENDS
    ),
    "cash": mj.GBM(100, 0.3, 0.02, discrete_dividends=mj.Dividends([1.25], cash=60)),
    "merton": mj.Merton(100, 0.2, 0.03, intensity=0.5, jump_mean=-0.1, jump_vol=0.15),
    "reverting": mj.OrnsteinUhlenbeck(100, 30, 0.03, mean=90, speed=1),
    "fractional": mj.FractionalBrownian(100, 30, 0.03, hurst=0.3),
}
TWO = mj.GBM([100, 90], [0.2, 0.4], 0.03, [0.0, 0.02], corr=0.4)
ON_ONE = [mj.Put(100), mj.Call(100), lambda s: jnp.abs(s[0] - 95), lambda s: jnp.minimum(s[0], 95)]
ON_ONE += [
    kind(strike)
    for kind in (mj.AsianPut, mj.AsianCall, mj.LookbackPut, mj.LookbackCall)
    for strike in (100, None)
]
ON_TWO = [kind(95) for kind in (mj.MaxPut, mj.MaxCall, mj.MinPut, mj.MinCall)]
ON_TWO += [
    kind(strike, weights=weights)
    for kind in (mj.BasketPut, mj.BasketCall, mj.GeometricPut, mj.GeometricCall)
    for strike, weights in [(95, None), (1, [1, -1]), (900, [1, 0.5])]
]


def floor_and_value(option, z):
    """At the first date after noise `z`. One date is left, so going on is a plain integral."""
    size, shape = option.noise.size, option.noise.shape
    axes = [np.linspace(-7, 7, n) for n in {1: [2801], 2: [281, 281], 3: [57, 801, 29]}[size]]
    nodes = np.array(np.meshgrid(*axes)).reshape(size, -1).T
    chances = norm.pdf(nodes).prod(axis=1)

    @jax.jit
    def both(option, nodes):
        x = option.step(1, option.init, jnp.full(shape, z))
        later = jax.vmap(lambda z: option.reward(2, option.step(2, x, z.reshape(shape))))(nodes)
        return option.min_continuation(1, x), later

    floor, later = both(option, nodes)
    return float(floor), chances @ np.asarray(later, float) / chances.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "payoff"),
    [*itertools.product(ONE.values(), ON_ONE[:4]), *itertools.product([ONE["gbm"]], ON_ONE[4:])]
    + [(TWO, payoff) for payoff in ON_TWO],
)
def test_no_floor_is_above_the_value_of_going_on(model, payoff):
    option = mj.bermudan(model, payoff, DATES)
    slack = 2e-3 if isinstance(model, mj.Merton) else 1e-5  # The jumps' count is a step function.
    for z in -2.0, 0.1, 2.0:
        floor, value = floor_and_value(option, z)
        assert floor <= value + slack * (abs(value) + 10)


@pytest.mark.parametrize(
    ("model", "payoff"),
    [(ONE["gbm"], mj.Put(100)), (ONE["gbm"], mj.Call(100)), (TWO, mj.GeometricCall(95))]
    + [(TWO, mj.GeometricPut(1, weights=[1, -1]))],
)
def test_a_lognormal_levels_floor_is_its_european_value(model, payoff):
    for z in -2.0, 0.1, 2.0:
        floor, value = floor_and_value(mj.bermudan(model, payoff, DATES), z)
        assert floor == pytest.approx(value, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        (mj.GBM(100, 0.2), mj.Put(100)),
        (mj.GBM(100, 0.2, 0.05), mj.Call(100)),
        (mj.GBM([100] * 3, 0.2, corr=0.3), mj.BasketPut(100)),
        (mj.GBM([100] * 3, 0.2, 0.01), mj.MaxCall(100)),
        (mj.GBM([100] * 3, 0.2), lambda s: jnp.maximum(s.mean() - 100, 0)),
    ],
)
def test_floors_settle_every_node_where_waiting_is_always_right(model, payoff):
    option = mj.bermudan(model, payoff, np.arange(1, 51) / 50)
    spots = jnp.exp(jax.random.normal(jax.random.key(0), (500, option.init.size)) + 4.6)
    for k in 1, 49:
        floor, reward = (
            jax.vmap(f, (None, 0))(k, spots) for f in (option.min_continuation, option.reward)
        )
        assert (floor >= reward).all()


def test_a_cash_dividend_leaves_only_its_eve_unsettled():
    model = mj.GBM(100, 0.2, discrete_dividends=mj.Dividends([0.6], cash=2))
    call, spot = mj.bermudan(model, mj.Call(90), [0.25, 0.5, 0.75, 1]), jnp.array([120.0])
    assert [bool(call.min_continuation(k, spot) >= 30) for k in (1, 2, 3)] == [True, False, True]


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + jnp.abs(b)),
    lambda a, b: a / -2.0 + 3.0 * b,
    lambda a, b: -2.0 * a,
    lambda a, b: jnp.abs(a),
    lambda a, b: a**2,
    lambda a, b: jnp.exp(a / 9),
    lambda a, b: jnp.where(b > 0, a, 0.0),
    lambda a, b: jnp.clip(a, 0, b),
    lambda a, b: jax.nn.relu(a),
    lambda a, b: jnp.stack([a, b]) @ np.array([1.0, -1.0]),
    lambda a, b: jnp.stack([a, b]).mean(),
    lambda a, b: jnp.stack([a, b]).min(),
    lambda a, b: jnp.stack([a, -a])[(b > 0).astype(int)],
    lambda a, b: a.astype(int).astype(float),
    lambda a, b: a.astype(jnp.bfloat16).astype(float),
    jnp.maximum,
    jnp.minimum,
]
LEAVES = st.sampled_from(
    [lambda p, s: s[0], lambda p, s: s[1], lambda p, s: p, lambda p, s: jnp.ones(())]
)
FORMULAS = st.recursive(
    LEAVES,
    lambda parts: st.builds(
        lambda op, a, b: lambda p, s: op(a(p, s), b(p, s)),
        st.sampled_from(OPERATIONS),
        parts,
        parts,
    ),
    max_leaves=6,
)


def test_what_is_read_off_a_payoffs_code_is_true():
    a, b = 2 * np.random.default_rng(0).normal(size=(2, 400, 2))
    claims = collections.Counter()

    @given(st.lists(FORMULAS, min_size=8, max_size=8), st.sampled_from([-1.5, 1.5]))
    def check(formulas, parameter):
        for formula in formulas:
            proven = study_payoff(Partial(formula, 1.0), jnp.ones(2)).convexity
            at = jax.vmap(Partial(formula, jnp.asarray(parameter)))
            left, middle, right = (np.asarray(at(s), float) for s in (a, (a + b) / 2, b))
            bend = left + right - 2 * middle
            slack = 1e-4 * (1 + np.abs(left) + np.abs(right))
            holds = {"convex": bend >= -slack, "concave": bend <= slack, "nonnegative": left >= 0}
            claimed = [name for name in holds if getattr(proven, name)]
            assert [name for name in claimed if not holds[name].all()] == []
            claims.update(claimed)

    check()
    assert min(claims[name] for name in ("convex", "concave", "nonnegative")) > 20


@pytest.mark.parametrize(
    ("payoff", "convex", "nonnegative"),
    [
        (lambda s: jnp.maximum(s[0] - s[1] - 5, 0), True, True),
        (lambda s: jnp.clip(s.max() - 100, 0), True, True),
        (lambda s: jnp.stack([s[0] - 100, 90 - s[1]]).max(), True, False),
        (lambda s: jnp.clip(s[0] - 100, 0, 20), False, True),
        (lambda s: jnp.where(s[0] < 100, 1.0, 0.0), False, True),
        (lambda s: s @ np.array([1.0, -1.0]), True, False),
        (lambda s: s @ jax.random.uniform(jax.random.key(0), (2,)), True, False),
        (lambda s: jnp.take(jnp.abs(s), np.array([0, 5]), fill_value=-9.0).sum(), True, False),
    ],
)
def test_everyday_payoffs_are_recognised(payoff, convex, nonnegative):
    proven = study_payoff(Partial(payoff), jnp.ones(2)).convexity
    assert (proven.convex, proven.nonnegative) == (convex, nonnegative)
