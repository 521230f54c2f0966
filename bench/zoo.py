"""Ordinary contracts with independent references, and a generator of more."""

import functools

import families
import jax.numpy as jnp
import numpy as np
import references
from families import Contract, even
from jax.tree_util import Partial

import musejax as mj

# Of one spot and a strike, in NumPy or JAX. As payoffs, these reach musejax as plain functions.
SHAPES = {
    "put": lambda xp, s, k: xp.maximum(k - s, 0),
    "call": lambda xp, s, k: xp.maximum(s - k, 0),
    # No floor can be read off these two.
    "put by cases": lambda xp, s, k: xp.where(s < k, k - s, 0),
    "call by cases": lambda xp, s, k: xp.where(s > k, s - k, 0),
    "capped call": lambda xp, s, k: xp.clip(s - k, 0, 0.2 * k),
    "digital put": lambda xp, s, k: xp.where(s < k, 1.0, 0.0),
    "straddle": lambda xp, s, k: xp.abs(s - k),
    "butterfly": lambda xp, s, k: xp.maximum(0.1 * k - xp.abs(s - k), 0),
    "power put": lambda xp, s, k: xp.maximum(k - s, 0) ** 2 / k,
}
BUILT_IN = {"Put": mj.Put, "Call": mj.Call}


@functools.cache
def _function(shape):
    return lambda strike, spots: SHAPES[shape](jnp, spots[0], strike)


def single(shape, spot, strike, rate, dividend, vol, dates, years, cash=(), barrier=None):
    """`shape` names a built-in payoff if it has a capital, and else a plain function."""
    times = even(dates, years)

    def option():
        paid = mj.Dividends([t for t, _ in cash], cash=[c for _, c in cash]) if cash else None
        model = mj.GBM(spot, vol, rate, dividend, discrete_dividends=paid)
        own = shape not in BUILT_IN
        payoff = Partial(_function(shape), np.float64(strike)) if own else BUILT_IN[shape](strike)
        return mj.bermudan(model, payoff, times, barrier=barrier and mj.Barrier(**barrier))

    def truth(bump=(0, 0)):
        payoff = functools.partial(SHAPES[shape.lower()], np, k=strike)
        terms = spot, rate + bump[1], dividend, vol + bump[0], times
        if barrier:
            return references.knock_out(payoff, *terms, **barrier)
        return references.one_asset(payoff, *terms, edge=strike, cash=cash)

    return Contract(option, truth)


def pair(payoff, paid, spots, rate, dividend, vols, corr, dates, years):
    """`paid` is `payoff` over the last axis, in NumPy."""
    times = even(dates, years)
    return Contract(
        lambda: mj.bermudan(mj.GBM(spots, vols, rate, dividend, corr), payoff, times),
        lambda bump=(0, 0): references.two_assets(
            paid, spots, rate + bump[1], dividend, np.add(vols, [bump[0], 0]), corr, times
        ),
    )


def geometric(shape, assets, spot, rate, dividend, corr, dates, years):
    """The geometric mean of lognormal assets is one lognormal asset."""

    def truth(bump=(0, 0)):
        vols = 0.2 + bump[0] * (np.arange(assets) == 0)
        variance = corr * vols.mean() ** 2 + (1 - corr) * (vols**2).mean() / assets
        terms = rate + bump[1], dividend + ((vols**2).mean() - variance) / 2, variance**0.5
        return single(shape, spot, 100, *terms, dates, years).truth()

    payoff = {"Put": mj.GeometricPut, "Call": mj.GeometricCall}[shape](100)
    model = mj.GBM([spot] * assets, 0.2, rate, dividend, corr)
    return Contract(lambda: mj.bermudan(model, payoff, even(dates, years)), truth)


def american(shape, spot, strike, rate, dividend, vol, days):
    model, payoff = mj.GBM(spot, vol, rate, dividend), BUILT_IN[shape](strike)
    return Contract(
        lambda: mj.american(model, payoff, days / 365),
        lambda: references.american(shape, spot, strike, rate, dividend, vol, days),
    )


def swaption(rate, speed, vol, strike, period, payments, payer=True):
    """On 100. It may be exercised at the start of each period, from a year on."""
    ends, model = 1 + period * np.arange(payments + 1), mj.HullWhite(rate, speed, vol)
    return Contract(
        lambda: mj.swaption(model, strike, ends[:-1], ends[1:], payer=payer, notional=100),
        lambda: 100 * references.swaption(rate, speed, vol, strike, ends, payer),
    )


def swing(spot, rate, vol, dates, years, rights, blocked=0):
    """A put with a strike of 100."""
    refraction = (blocked + 1) * years / dates * (blocked > 0)
    model, paid = mj.GBM(spot, vol, rate), functools.partial(SHAPES["put"], np, k=100)
    return Contract(
        lambda: mj.swing(
            model, mj.Put(100), even(dates, years), rights=rights, refraction=refraction
        ),
        lambda: references.swing(paid, spot, rate, vol, dates, years, rights, blocked=blocked),
    )


def _trade(terms, k, x, a, z):
    mean, decay, noise = terms
    return {"price": mean + decay * (x["price"] - mean) + noise * z, "held": x["held"] + _change(a)}


def _change(a):
    """Hold, inject, withdraw."""
    return (a == 1) * 1.0 - (a == 2)


def _cash(cost, k, x, a):
    return -_change(a) * x["price"] - cost * (a > 0)


def _fits(capacity, k, x, a):
    return (x["held"] + _change(a) >= 0) & (x["held"] + _change(a) <= capacity)


def storage(price, mean, decay, noise, cost, capacity, stages):
    def option():
        step = Partial(_trade, np.array([mean, decay, noise]))
        cash, fits = Partial(_cash, np.float64(cost)), Partial(_fits, np.float64(capacity))
        start = {"price": float(price), "held": 0.0}
        return mj.Control(start, step, cash, stages, actions=3, allowed=fits, noise=mj.Normal())

    terms = price, mean, decay, noise, cost, capacity, stages
    return Contract(option, lambda: references.storage(*terms))


def _revert(terms, k, x, z):
    return terms[0] * x + terms[1] * z


def _level(k, x):
    return x


def endless(start, pull, noise, discount):
    """Sell once, at a price that reverts to zero."""
    step, reach = (
        Partial(_revert, np.array([pull, noise])),
        abs(start) + 8 * noise / (1 - pull**2) ** 0.5,
    )
    return Contract(
        lambda: mj.Problem(float(start), step, _level, None, discount=discount, noise=mj.Normal()),
        lambda: references.endless(lambda x: x, start, pull, noise, discount, reach),
    )


def _spread(spots):
    return jnp.maximum(spots[0] - spots[1] - 5, 0)


def _on(level, strike, sign):
    return lambda s: np.maximum(sign * (level(s, axis=-1) - strike), 0)


QUARTERLY = [(0.11, 1.0), (0.36, 1.0), (0.61, 1.0), (0.86, 1.0)]
EVE = [(27 / 365, 40)]
# fmt: off
ZOO = {
    #                                 shape, spot, strike, rate, dividend, vol, dates, years
    "put at the money":        single("Put", 100, 100, 0.05, 0, 0.2, 50, 1),
    "put, far":                single("Put", 180, 100, 0.05, 0, 0.2, 50, 1),
    "put, out":                single("Put", 160, 100, 0.05, 0, 0.2, 50, 1),
    "put, deep in":            single("Put", 60, 100, 0.05, 0, 0.2, 50, 1),
    "put, zero rate":          single("Put", 80, 100, 0, 0, 0.2, 50, 1),
    "put, tiny rate":          single("Put", 90, 100, 0.001, 0, 0.2, 50, 1),
    "put, negative rate":      single("Put", 95, 100, -0.01, -0.03, 0.15, 50, 2),
    "put, a week":             single("Put", 101, 100, 0.04, 0, 0.3, 5, 7 / 365),
    "put, spot 0.01":          single("Put", 0.01, 0.011, 0.03, 0.01, 0.6, 12, 1),
    "put, 250 dates":          single("Put", 36, 40, 0.06, 0, 0.2, 250, 1),
    "put, cash dividends":     single("Put", 100, 100, 0.05, 0, 0.25, 12, 1, QUARTERLY),
    "call, zero rate":         single("Call", 100, 100, 0, 0, 0.2, 50, 1),
    "call, low dividend":      single("Call", 100, 100, 0.04, 0.015, 0.25, 50, 1),
    "call, high dividend":     single("Call", 100, 100, 0.02, 0.08, 0.3, 50, 3),
    "call, negative rate":     single("Call", 110, 100, -0.005, 0, 0.15, 12, 1),
    "call, five years":        single("Call", 320, 290, 0.01, 0, 0.25, 250, 5),
    "call, deep in":           single("Call", 150, 100, 0.03, 0, 0.2, 12, 0.25),
    "call, far":               single("Call", 60, 100, 0.03, 0.04, 0.2, 12, 0.5),
    "call, spot 10,000":       single("Call", 10_000, 9500, 0.03, 0.03, 0.7, 12, 5),
    "call, cash on a date":    single("Call", 2900, 2800, 0, 0, 0.2, 28, 28 / 365, EVE),
    "call, cash dividends":    single("Call", 100, 90, 0.02, 0, 0.25, 12, 1, QUARTERLY),
    "own call, zero rate":     single("call", 100, 100, 0, 0, 0.2, 50, 1),
    "own put, cash dividends": single("put", 100, 100, 0.01, 0, 0.25, 12, 1, QUARTERLY),
    "no floor: put, zero rate":  single("put by cases", 80, 100, 0, 0, 0.2, 50, 1),
    "no floor: put, far":        single("put by cases", 170, 100, 0.05, 0, 0.2, 50, 1),
    "no floor: call":            single("call by cases", 120, 100, 0.001, 0, 0.3, 50, 1),
    "capped call":             single("capped call", 100, 100, 0.03, 0.01, 0.3, 50, 1),
    "digital put":             single("digital put", 110, 100, 0.05, 0, 0.2, 50, 1),
    "digital put, zero rate":  single("digital put", 105, 100, 0, 0, 0.2, 12, 1),
    "straddle":                single("straddle", 100, 100, 0.03, 0.02, 0.25, 50, 2),
    "butterfly":               single("butterfly", 115, 100, 0.03, 0, 0.2, 12, 1),
    "power put":               single("power put", 100, 100, 0.06, 0, 0.3, 12, 2),
    #                               spots, rate, dividend, vols, corr, dates, years
    "max-call, 2 assets":      pair(mj.MaxCall(100), _on(np.max, 100, 1),
                                    [100, 100], 0.05, 0.1, [0.2, 0.2], 0, 9, 3),
    "basket put, 2 assets":    pair(mj.BasketPut(100), _on(np.mean, 100, -1),
                                    [100, 95], 0.04, 0, [0.2, 0.35], 0.4, 12, 1),
    "basket call, 2 assets":   pair(mj.BasketCall(100), _on(np.mean, 100, 1),
                                    [100, 95], 0.03, 0.015, [0.2, 0.35], 0.4, 12, 1),
    "min-put, 2 assets":       pair(mj.MinPut(100), _on(np.min, 100, -1),
                                    [110, 105], 0.01, 0, [0.25, 0.2], 0.5, 12, 1),
    "own spread, 2 assets":    pair(_spread, lambda s: np.maximum(s[..., 0] - s[..., 1] - 5, 0),
                                    [100, 95], 0.03, 0.04, [0.3, 0.2], 0.6, 12, 1),
    #                                    shape, assets, spot, rate, dividend, corr, dates, years
    "geometric put, 20 assets":  geometric("Put", 20, 100, 0.05, 0, 0.3, 12, 3),
    "geometric put, 5, far":     geometric("Put", 5, 140, 0.03, 0, 0.3, 12, 1),
    "geometric call, 5 assets":  geometric("Call", 5, 100, 0.03, 0, 0.5, 24, 2),
    #                                spot, rate, vol, dates, years, rights
    "swing, 5 rights":         swing(100, 0.05, 0.3, 50, 1, 5),
    #                                  price, mean, decay, noise, cost, capacity, stages
    "storage":                 storage(3, 3, 0.85, 0.3, 0.02, 8, 30),
    #                                  start, pull, noise, discount
    "endless":                 endless(0, 0.8, 1, 0.95),
    #                                 shape, spot, strike, rate, dividend, vol, days
    "American put":            american("Put", 36, 40, 0.06, 0, 0.2, 365),
    "American call":           american("Call", 100, 105, 0.02, 0.05, 0.35, 200),
    "up-and-out put":          single("Put", 100, 100, 0.05, 0, 0.2, 50, 1, barrier={"up": 115}),
    "double knock-out call":   single("Call", 100, 100, 0.03, 0.01, 0.25, 12, 1,
                                      barrier={"down": 80, "up": 130, "rebate": 2}),
    "continuous down-and-out": single("Call", 100, 100, 0.03, 0.05, 0.25, 12, 1,
                                      barrier={"down": 88, "continuous": True}),
    #                                   rate, speed, vol, strike, period, payments
    "payer swaption":          swaption(0.04, 0.05, 0.01, 0.04, 1, 9),
    "receiver swaption":       swaption(0.03, 0.02, 0.008, 0.025, 0.5, 38, payer=False),
} | families.ZOO
# fmt: on


def random_contract(seed):
    """A description and a contract. Seeds from 1000 on take all the families in turn."""
    makers = [random_option, *families.GENERATORS]
    return makers[seed % len(makers) if seed >= 1000 else 0](seed)


def random_large(seed):
    """A description and a contract with a large state. Seeds take the families in turn."""
    return families.LARGE[seed % len(families.LARGE)](seed)


def random_option(seed):
    """A description and a contract on one asset, over the ranges that users bring."""
    random = np.random.default_rng([12, seed])

    def between(low, high):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    shape = str(random.choice([*BUILT_IN] * 4 + [*SHAPES]))
    spot, vol, years = between(0.01, 1e4), between(0.08, 0.7), between(7 / 365, 5)
    strike = float(f"{spot * np.exp(random.uniform(-3.5, 3.5) * vol * np.sqrt(years)):.3g}")
    rate = float(random.choice([0, 0.001, -0.005, between(0.005, 0.1), between(0.02, 0.08)]))
    dividend = float(random.choice([0, 0, between(0.002, 0.02), between(0.02, 0.1)]))
    dates = int(random.choice([5, 12, 12, 24, 50, 50, 100, 250]))
    cash = ()
    if random.random() < 0.15:
        amount = float(f"{spot * between(0.003, 0.03) * min(years, 1):.3g}")
        cash = [(round(years * random.uniform(0.1, 0.95), 4), amount)]
    terms = spot, strike, rate, dividend, vol, dates, years
    name = f"{shape} {' '.join(f'{x:g}' for x in terms)}"
    return name + (f" cash {cash[0][1]:g} at {cash[0][0]:g}" if cash else ""), single(
        shape, *terms, cash
    )
