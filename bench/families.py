"""Problems with jumps, stochastic vol, discrete outcomes, two parties or large states.

Each is written as a user would, and has a generator of others like it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import exact
import jax
import jax.numpy as jnp
import numpy as np
import references
from scipy import stats

import musejax as mj


class Contract(NamedTuple):
    option: Callable[[], mj.Problem]
    truth: Callable[..., float]  # Some take `bump`: what to add to the first vol and to the rate.
    slack: float = 0.0  # how far off the truth may be, where that is not far below our errors


def even(count, years):
    return np.arange(1, count + 1) * years / count


def merton(spot, strike, rate, vol, intensity, mean, jump_vol, dates, years):
    model = mj.Merton(spot, vol, rate, intensity=intensity, jump_mean=mean, jump_vol=jump_vol)
    terms = spot, strike, rate, vol, intensity, mean, jump_vol, dates, years
    return Contract(
        lambda: mj.bermudan(model, mj.Put(strike), even(dates, years)),
        lambda: exact.merton_put(*terms),
    )


def heston(spot, strike, rate, dividend, v0, kappa, theta, xi, rho, days, dates):
    """The slack is for the finite differences, and for our own sub-steps."""
    law = {"v0": v0, "kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
    model = mj.Heston(spot, rate=rate, dividend=dividend, **law)
    return Contract(
        lambda: mj.bermudan(model, mj.Put(strike), even(dates, dates * days / 365)),
        lambda: exact.heston_put(spot, strike, rate, dividend, *law.values(), days, dates),
        slack=1e-5 * spot,
    )


def regimes(leave, means, deviations, discount, stages):
    def option():
        switch = jnp.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])
        mean, deviation = jnp.array(means), jnp.array(deviations)

        def step(k, x, z):
            now = z["regime"]
            return {"log": x["log"] + mean[now] + deviation[now] * z["move"], "regime": now}

        def reward(k, x):
            return jnp.maximum(jnp.expm1(x["log"]), 0)

        noise = {"move": mj.Normal(), "regime": mj.Discrete(lambda k, x: switch[x["regime"]])}
        start = {"log": 0.0, "regime": 0}
        return mj.Problem(start, step, reward, stages, discount=discount, noise=noise)

    return Contract(option, lambda: exact.regimes(leave, means, deviations, discount, stages), 2e-7)


def bandit(priors, pulls, discount=None, *, keyed=False):
    """The state has each arm's losses and wins, those of its prior included.

    Either `pulls` or `discount` is None.
    """

    def chances(k, x, a):
        return x[a] / x[a].sum()

    def step(k, x, a, noise):
        won = jax.random.bernoulli(noise, chances(k, x, a)[1]) if keyed else noise
        return x + jnp.outer(jnp.arange(len(priors)) == a, jnp.arange(2) == won)

    def option():
        return mj.Control(
            np.array(priors)[:, ::-1],
            step,
            lambda k, x, a: chances(k, x, a)[1],
            pulls,
            actions=len(priors),
            noise=None if keyed else mj.Discrete(chances),
            discount=discount,
            decide_at_start=True,
        )

    if pulls is None:
        return Contract(option, lambda: exact.discounted_bandit(priors, discount), slack=1e-4)
    if (priors, pulls) == ([UNIFORM] * 5, 50):
        return Contract(option, lambda: 38.106014027)  # from bench/bandit.cpp
    is_small = pulls <= 16 or len(priors) * pulls <= 100
    return Contract(option, lambda: exact.bandit(priors, pulls) if is_small else np.nan)


def inventory(stages, top, fixed, unit, mean, holding, short):
    demand = stats.poisson.pmf(np.arange(40), mean)
    demand /= demand.sum()

    def cost(k, stock, order, left, asked):
        missed = jnp.maximum(asked - stock - order, 0)
        return fixed * (order > 0) + unit * order + holding * left + short * missed

    def option():
        return mj.Control(
            0,
            lambda k, stock, order, asked: jnp.maximum(stock + order - asked, 0),
            cost,
            stages,
            actions=top + 1,
            allowed=lambda k, stock, order: stock + order <= top,
            noise=mj.Discrete(demand),
            minimize=True,
            decide_at_start=True,
        )

    return Contract(
        option, lambda: exact.inventory(stages, top, fixed, unit, demand, holding, short)
    )


def machine(chances, most, running, reset, discount):
    def option():
        return mj.Control(
            0,
            lambda k, wear, a, more: jnp.minimum(wear * (1 - a) + more, most),
            lambda k, wear, a: jnp.where(a == 1, reset, running * wear),
            None,
            actions=2,
            discount=discount,
            noise=mj.Discrete(chances),
            minimize=True,
        )

    return Contract(option, lambda: exact.machine(chances, most, running, reset, discount))


def store(capacity, rate, mean, decay, noise, cost, stages, *, whole=False):
    """It fills more slowly the fuller it is, and empties more slowly the emptier.

    If `noise` is a list, the price is the sum of so many factors. They revert at one speed, so
    their sum is one such factor.
    """
    deviations = np.array(noise)
    level = mean / deviations.size

    def change(xp, held, a):
        into = rate * (1 - held / capacity)
        out = xp.minimum(rate * xp.sqrt(xp.maximum(held, 0) / capacity), held)
        into, out = (xp.ceil(x - 1e-3) if whole else x for x in (into, out))
        return xp.where(a == 1, into, xp.where(a == 2, -out, 0))

    def step(k, x, a, z):
        price = level + decay * (x["price"] - level) + deviations * z
        return {"price": price, "held": x["held"] + change(jnp, x["held"], a)}

    def cash(k, x, a):
        bought = change(jnp, x["held"], a)
        return -bought * x["price"].sum() - cost * abs(bought)

    start = {"price": np.full(deviations.shape, level), "held": 0.0}
    terms = mean, decay, np.linalg.norm(deviations), cost, stages
    return Contract(
        lambda: mj.Control(start, step, cash, stages, actions=3, noise=mj.Normal(deviations.shape)),
        lambda: exact.store(functools.partial(change, np), capacity, *terms),
        slack=1e-4,
    )


def _geometric(shape, spot, vols, corr, rate, dividend):
    """A model and a payoff, and then the payoff, vol and dividend of the geometric mean.

    That mean is one lognormal asset.
    """
    vols = np.array(vols)
    variance = corr * vols.mean() ** 2 + (1 - corr) * (vols**2).mean() / vols.size
    sign = 1 if shape == "Call" else -1
    return (
        mj.GBM([spot] * vols.size, vols, rate, dividend, corr),
        mj.GeometricCall(100) if shape == "Call" else mj.GeometricPut(100),
        lambda s: np.maximum(sign * (s - 100), 0),
        variance**0.5,
        dividend + ((vols**2).mean() - variance) / 2,
    )


def basket(shape, spot, vols, corr, rate, dividend, dates, years):
    """A put or call on the geometric mean, with a strike of 100."""
    model, payoff, paid, vol, drain = _geometric(shape, spot, vols, corr, rate, dividend)
    times = even(dates, years)
    return Contract(
        lambda: mj.bermudan(model, payoff, times),
        lambda: references.one_asset(paid, spot, rate, drain, vol, times, edge=100),
    )


def basket_swing(shape, spot, vols, corr, rate, dividend, dates, years, rights, blocked=0):
    """Several such puts or calls. An exercise blocks so many later dates."""
    model, payoff, paid, vol, drain = _geometric(shape, spot, vols, corr, rate, dividend)
    refraction = (blocked + 1) * years / dates * (blocked > 0)
    terms = paid, spot, rate, vol, dates, years, rights
    return Contract(
        lambda: mj.swing(model, payoff, even(dates, years), rights=rights, refraction=refraction),
        lambda: references.swing(*terms, blocked=blocked, dividend=drain),
    )


def sheet(spot, vol, rate, dividend, dates, pays, holder, issuer):
    """Each clause takes NumPy or JAX's, a time and one spot."""

    def option():
        def clause(function):
            return lambda t, spots, memory: function(jnp, t, spots[0])

        clauses = {"pays": clause(pays), "holder": clause(holder), "issuer": clause(issuer)}
        return mj.contract(mj.GBM(spot, vol, rate, dividend), dates, **clauses)

    clauses = [functools.partial(x, np) for x in (pays, holder, issuer)]
    return Contract(option, lambda: exact.term_sheet(spot, vol, rate, dividend, dates, *clauses))


def convertible(spot, vol, rate, dividend, quarters, coupon, put, call):
    """`put` and `call` are a quarter and an amount. The call holds from its quarter on."""

    def holder(xp, t, s):
        return xp.maximum(s, xp.where(t == quarters / 4, 100, put[1] * (t == put[0] / 4)))

    def issuer(xp, t, s):
        return xp.where(t >= call[0] / 4, call[1], xp.inf)

    dates = even(quarters, quarters / 4)
    return sheet(spot, vol, rate, dividend, dates, lambda xp, t, s: coupon, holder, issuer)


def autocall(spot, vol, rate, dividend, quarters, coupon, coupon_level, barrier):
    def ends(never, xp, t, s):
        early = xp.where(s >= 100, 100, never)
        return xp.where(t == quarters / 4, xp.where(s < barrier, s, 100), early)

    def pays(xp, t, s):
        return coupon * (s >= coupon_level)

    rights = (functools.partial(ends, never) for never in (-np.inf, np.inf))
    return sheet(spot, vol, rate, dividend, even(quarters, quarters / 4), pays, *rights)


def game_put(spot, vol, rate, weeks, penalty):
    def put(xp, t, s):
        return xp.maximum(100 - s, 0)

    rights = put, lambda *args: put(*args) + penalty
    return sheet(spot, vol, rate, 0, even(weeks, weeks / 52), lambda *_: 0.0, *rights)


UNIFORM = 1, 1
# fmt: off
ZOO = {
    "Merton put":          merton(100, 100, 0.05, 0.15, 0.1, -0.9, 0.45, 16, 0.25),
    "Heston put":          heston(100, 95, 0.04, 0.01, 0.03, 1.5, 0.06, 1, -0.75, 15, 24),
    "regimes":             regimes((0.05, 0.2), (0.015, -0.03), (0.05, 0.15), 0.98, 40),
    "bandit, 2 arms":      bandit([UNIFORM] * 2, 20),
    "inventory":           inventory(12, 15, 8, 1, 4, 0.5, 6),
    "machine":             machine((0.35, 0.6, 0.05), 30, 0.2, 10, 0.95),
    "store, whole rates":  store(20, 4, 3, 0.85, 0.3, 0.02, 30, whole=True),
    "convertible":         convertible(80, 0.3, 0.06, 0.02, 20, 0.75, (12, 102), (8, 105)),
    "autocall":            autocall(100, 0.25, 0.03, 0.02, 8, 1.75, 70, 60),
    "game put":            game_put(90, 0.4, 0.06, 26, 5),
}
# Their rules meet many near ties, which makes their error bars the hardest to hold.
HARD = {
    "store, any rates":    store(10, 2, 3, 0.85, 0.3, 0.02, 30),
    "swing, 5 assets":     basket_swing("Put", 100, [0.3] * 5, 0.3, 0.05, 0, 50, 1, 5),
    "bandit, 5 arms":      bandit([UNIFORM] * 5, 50),
    "put, 5 assets, 252 dates": basket("Put", 100, [0.3] * 5, 0.3, 0.05, 0, 252, 1),
}
# fmt: on


def _generator(family, terms):
    """`terms(between, one_of)` draws the family's arguments."""

    def generate(seed):
        random = np.random.default_rng([25, seed])

        def between(low, high):
            return float(f"{random.uniform(low, high):.3g}")

        args = terms(between, lambda *options: options[random.integers(len(options))])
        return f"{family.__name__} {' '.join(map(str, args))}", family(*args)

    return generate


# fmt: off
GENERATORS = [
    _generator(merton, lambda x, one: (
        100, x(80, 120), x(0.005, 0.08), x(0.1, 0.4), one(x(0.05, 0.5), x(0.5, 5)), x(-0.4, 0.1),
        x(0.05, 0.3), one(12, 16), x(0.2, 2))),
    _generator(heston, lambda x, one: (
        100, x(85, 115), x(0.01, 0.08), x(0, 0.03), x(0.02, 0.1), x(1, 5), x(0.02, 0.1),
        x(0.2, 1), x(-0.9, 0.1), one(7, 15), 12)),
    _generator(regimes, lambda x, one: (
        (x(0.01, 0.2), x(0.05, 0.4)), (x(0, 0.02), x(-0.05, 0)), (x(0.03, 0.08), x(0.08, 0.2)),
        x(0.95, 0.99), 30)),
    _generator(bandit, lambda x, one: (
        [(one(1, 1, 2, 3), one(1, 1, 2, 4)) for _ in range(one(2, 2, 3))], one(12, 18))),
    _generator(inventory, lambda x, one: (
        one(8, 16), one(10, 20), x(0, 12), x(0.5, 2), x(1.5, 7), x(0.1, 1), x(3, 10))),
    _generator(machine, lambda x, one: (
        (p := x(0.2, 0.5), q := x(0.3, 0.48), round(1 - p - q, 6)), one(20, 50), x(0.1, 0.5),
        x(5, 20), x(0.94, 0.955))),
    _generator(convertible, lambda x, one: (
        x(60, 100), x(0.15, 0.5), x(0.02, 0.08), x(0, 0.04), 16, x(0.2, 1.5),
        (one(6, 10), x(98, 104)), (one(4, 8), x(102, 115)))),
    _generator(autocall, lambda x, one: (
        x(85, 105), x(0.15, 0.45), x(0, 0.06), x(0, 0.04), 12, x(1, 3), x(60, 85), x(50, 70))),
    _generator(game_put, lambda x, one: (x(80, 125), x(0.2, 0.5), x(0.01, 0.08), 26, x(1, 8))),
]
# No table or grid holds these states, but for the store on one factor. Each reduces to a small one.
LARGE = [
    _generator(basket_swing, lambda x, one: (
        one("Put", "Put", "Call"), x(90, 110), [x(0.15, 0.45) for _ in range(one(4, 5, 8))],
        x(0, 0.6), x(0.01, 0.08), x(0, 0.06), one(24, 50), x(0.5, 2), one(2, 3, 5, 8),
        one(0, 0, 0, 1))),
    _generator(store, lambda x, one: (
        x(6, 20), x(1, 4), x(2, 5), x(0.7, 0.95), x(0.15, 0.5), x(0, 0.05), one(20, 30))),
    _generator(bandit, lambda x, one: (
        [(one(1, 1, 2, 3), one(1, 1, 2, 4)) for _ in range(one(4, 5, 8))], None, x(0.85, 0.95))),
    _generator(basket, lambda x, one: (
        one("Put", "Put", "Call"), x(90, 110), [x(0.15, 0.45) for _ in range(one(4, 5, 10))],
        x(0, 0.6), x(0.01, 0.08), x(0, 0.06), one(50, 100, 252), x(0.5, 2))),
    _generator(store, lambda x, one: (
        x(6, 20), x(1, 4), x(2, 5), x(0.7, 0.95), [x(0.05, 0.3) for _ in range(one(3, 4, 6))],
        x(0, 0.05), one(20, 30))),
    _generator(bandit, lambda x, one: (
        [(one(1, 1, 2, 3), one(1, 1, 2, 4))] * one(6, 8, 10), one(14, 16))),
]
# fmt: on
