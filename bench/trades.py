"""Generated trades of every kind, each with its Greeks from an independent reference."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffusions
import jax.numpy as jnp
import numpy as np
import references
import zoo
from families import even
from scipy import stats
from scipy.signal import fftconvolve

import musejax as mj

SPOT = 100.0


class Trade(NamedTuple):
    name: str
    option: mj.Problem
    greeks: Callable[[], dict]  # by name: the reference, and about how far off it may be


def derivative(value, step, order=1):
    """At 0, by five points. The error is a tenth of what three points are off by."""
    near, far = ([value(i * step) for i in (-side, side)] for side in (1, 2))
    if order == 1:
        short, long = (near[1] - near[0]) / 2, (far[1] - far[0]) / 4
    else:
        centre = value(0.0)
        short, long = sum(near) - 2 * centre, (sum(far) - 2 * centre) / 4
    return np.array([4 * short - long, abs(short - long) / 10]) / 3 / step**order


def of_value(value, **steps):
    """`value` takes what to add to each of `spot`, `vol`, `rate` and `today` that has a step."""
    value = functools.cache(value)
    names = {"delta": "spot", "gamma": "spot", "vega": "vol", "rho": "rate", "theta": "today"}
    still = dict.fromkeys(steps, 0.0)
    return {
        name: derivative(lambda by, x=x: value(**still | {x: by}), steps[x], 1 + (name == "gamma"))
        for name, x in names.items()
        if x in steps
    }


def with_theta(greeks, value, rate, dividend, vol):
    """By the equation of Black and Scholes, which holds until the first date."""
    drift, bend = (rate - dividend) * SPOT, (vol * SPOT) ** 2 / 2
    (delta, off), (gamma, further) = greeks["delta"], greeks["gamma"]
    theta = rate * value - drift * delta - bend * gamma
    return greeks | {"theta": np.array([theta, abs(drift) * off + bend * further])}


def by_induction(market, dates, node, jumps=(0, 0, 0)):
    """The Greeks on one asset that may jump. `node(t, spots, going on)` is a date's value."""
    own_vol, own_rate, dividend = market
    intensity, mean, jump_vol = jumps
    spacing = own_vol * np.diff(dates, prepend=0).min() ** 0.5 / 1000
    reach = (7 * own_vol + 0.2) * dates[-1] ** 0.5 + 2 * bool(intensity)
    logs = (np.arange(-int(reach / spacing), int(reach / spacing)) + 0.5) * spacing

    def value(spot, vol, rate, today):
        vol, rate = own_vol + vol, own_rate + rate
        drift = rate - dividend - vol**2 / 2 - intensity * np.expm1(mean + jump_vol**2 / 2)

        def chances(moves, years):
            counts = np.arange(stats.poisson.isf(1e-10, intensity * years) + 1 if intensity else 1)
            deviations = np.sqrt(vol**2 * years + counts * jump_vol**2)
            each = stats.norm.pdf(moves[:, None], drift * years + counts * mean, deviations)
            found = each @ stats.poisson.pmf(counts, intensity * years)
            return np.exp(-rate * years) * found / found.sum()

        kernel = functools.cache(
            lambda years: chances(-np.append(logs - spacing / 2, -logs[0]), years)
        )
        worth = node(dates[-1], SPOT * np.exp(logs), 0 * logs)
        for start, end in zip(dates[-2::-1], dates[:0:-1], strict=True):
            padded = np.pad(worth, logs.size // 2, "edge")
            going_on = fftconvolve(padded, kernel(round(end - start, 12)), mode="valid")
            worth = node(start, SPOT * np.exp(logs), going_on)
        return chances(logs - np.log1p(spot / SPOT), dates[0] - today) @ worth

    spot = 5 * own_vol * dates[0] ** 0.5
    return of_value(value, spot=spot, vol=own_vol / 100, rate=own_rate / 50, today=dates[0] / 50)


def _option(x, one, shapes, jumps=None, barrier=None):
    market = x(0.12, 0.5), x(0.01, 0.08), one(0, x(0.005, 0.06))
    shape, strike, dates = one(*shapes), x(85, 115), even(one(1, 4, 12, 24), x(0.25, 3))
    paid = functools.partial(zoo.SHAPES[shape.lower()], k=strike)
    payoff = zoo.BUILT_IN[shape](strike) if shape in zoo.BUILT_IN else lambda s: paid(jnp, s[0])
    law = dict(zip(("intensity", "jump_mean", "jump_vol"), jumps or (), strict=False))
    model = (mj.Merton if jumps else mj.GBM)(SPOT, *market, **law)

    def node(t, s, going_on):
        return np.maximum(paid(np, s), going_on) * (s < (barrier or np.inf))

    option = mj.bermudan(model, payoff, dates, barrier=barrier and mj.Barrier(up=barrier))
    name = f"{shape} at {strike:g}, {dates.size} dates"
    return Trade(name, option, lambda: by_induction(market, dates, node, jumps or (0, 0, 0)))


def bermudan(x, one):
    return _option(x, one, ["Put", "Call", "straddle", "butterfly", "capped call"])


def digital(x, one):
    return _option(x, one, ["digital put"])


def merton(x, one):
    return _option(x, one, ["Put", "digital put"], jumps=(x(0.2, 2), x(-0.2, 0.05), x(0.05, 0.2)))


def knock_out(x, one):
    if one(True, False):
        return _option(x, one, ["Put", "Call"], barrier=x(118, 140))
    vol, rate, strike, down, dates = x(0.15, 0.4), x(0.01, 0.08), x(90, 110), x(80, 97), even(6, 1)
    terms = {"down": down, "continuous": True}

    def made(spot=0.0, vol_=0.0, rate_=0.0):
        return zoo.single(
            "Call", SPOT + spot, strike, rate + rate_, 0.04, vol + vol_, 6, 1, barrier=terms
        )

    def greeks():
        found = of_value(
            lambda spot, vol, rate: made(spot, vol, rate).truth(), spot=1, vol=0.005, rate=0.002
        )
        return with_theta(found, made().truth(), rate, 0.04, vol)

    return Trade(
        f"Call at {strike:g}, always above {down:g}, {dates.size} dates", made().option(), greeks
    )


def american(x, one):
    shape, strike, days = one("Put", "Put", "Call"), x(90, 110), int(x(90, 900))
    own_vol, own_rate, dividend = x(0.15, 0.5), x(0.01, 0.08), one(0.01, x(0.02, 0.07))

    def made(spot=0.0, vol=0.0, rate=0.0):
        return zoo.american(
            shape, SPOT + spot, strike, own_rate + rate, dividend, own_vol + vol, days
        )

    def greeks():
        found = of_value(lambda **by: made(**by).truth(), spot=0.5, vol=0.002, rate=2e-4)
        return with_theta(found, made().truth(), own_rate, dividend, own_vol)

    return Trade(f"{shape} at {strike:g}, {days} days", made().option(), greeks)


def _sheet(name, x, one, dates, pays, holder, issuer):
    market = x(0.15, 0.45), x(0.01, 0.06), one(0, x(0.005, 0.04))

    def node(t, s, going_on):
        return pays(np, t, s) + np.maximum(holder(np, t, s), np.minimum(issuer(np, t, s), going_on))

    clauses = {"pays": pays, "holder": holder, "issuer": issuer}
    clauses = {name: lambda t, s, m, f=f: f(jnp, t, s[0]) for name, f in clauses.items()}
    option = mj.contract(mj.GBM(SPOT, *market), dates, **clauses)
    return Trade(name, option, lambda: by_induction(market, dates, node))


def autocall(x, one):
    quarters, coupon, level, floor = one(4, 8, 12), x(1, 3), x(65, 90), x(50, 70)
    trigger = x(95, 110)

    def ends(never, xp, t, s):
        early = xp.where(s >= trigger, 100, never)
        return xp.where(t == quarters / 4, xp.where(s < floor, s, 100), early)

    rights = (functools.partial(ends, never) for never in (-np.inf, np.inf))
    dates, name = even(quarters, quarters / 4), f"at {trigger:g}, {quarters} quarters"
    return _sheet(name, x, one, dates, lambda xp, t, s: coupon * (s >= level), *rights)


def convertible(x, one):
    ratio, coupon, call = x(0.6, 1), x(0.2, 1.5), x(102, 115)
    return _sheet(
        f"into {ratio:g}, called at {call:g}",
        x,
        one,
        even(12, 3),
        lambda xp, t, s: coupon,
        lambda xp, t, s: xp.maximum(ratio * s, xp.where(t == 3, 100, 0)),
        lambda xp, t, s: xp.where(t >= 1, call, xp.inf),
    )


def swing(x, one):
    own_vol, own_rate, dates, rights = x(0.15, 0.5), x(0.02, 0.08), one(8, 12), one(2, 3, 5)

    def made(spot=0.0, vol=0.0, rate=0.0):
        return zoo.swing(SPOT + spot, own_rate + rate, own_vol + vol, dates, 1, rights)

    def value(spot=0.0, vol=0.0, rate=0.0):
        terms = SPOT + spot, own_rate + rate, own_vol + vol, dates, 1, rights
        return references.swing(lambda s: np.maximum(100 - s, 0), *terms, cells=600)

    def greeks():
        found = of_value(value, spot=1.0, vol=0.005, rate=0.001)
        return with_theta(found, value(), own_rate, 0, own_vol)

    return Trade(f"{rights} puts on {dates} dates", made().option(), greeks)


def rates(x, one):
    """A callable bond is a plain one, less the right to receive its coupons for par."""
    own_rate, speed, own_vol, years = x(0.01, 0.06), x(0.01, 0.2), x(0.004, 0.015), one(5, 8)
    coupon, is_bond = own_rate + x(-0.005, 0.01), one(True, False)
    ends, model = np.arange(1.0, years + 1), mj.HullWhite(own_rate, speed, own_vol)

    def value(vol, rate):
        terms = own_rate + rate, speed, own_vol + vol, coupon, ends, not is_bond
        right = 100 * references.swaption(*terms, points=2001)
        plain = 100 * (coupon + (ends == years)) @ np.exp(-(own_rate + rate) * ends)
        return plain - right if is_bond else right

    if is_bond:
        option = mj.bond(model, coupon, ends, call_dates=ends[:-1])
    else:
        option = mj.swaption(model, coupon, ends[:-1], ends[1:], notional=100)
    name = f"{'callable bond' if is_bond else 'swaption'}, {years} years"
    return Trade(name, option, lambda: of_value(value, vol=own_vol / 20, rate=own_vol / 10))


def heston(x, one):
    """A European put, or a digital one, which is that put's slope in its strike."""
    law = {"kappa": x(1, 4), "xi": x(0.2, 0.8), "rho": x(-0.8, 0)}
    now, later, own_rate, years, strike = (
        x(0.15, 0.35),
        x(0.15, 0.35),
        x(0.01, 0.06),
        x(0.25, 1),
        x(90, 110),
    )
    is_digital = one(True, False)

    def value(spot, vol, rate, today):
        def put(by):
            terms = SPOT + spot, strike + by, own_rate + rate, 0, years - today
            return diffusions.heston_put(
                *terms, v0=(now + vol) ** 2, theta=(later + vol) ** 2, **law
            )

        return derivative(put, 0.5)[0] if is_digital else put(0)

    model = mj.Heston(SPOT, v0=now**2, theta=later**2, rate=own_rate, **law)
    payoff = (lambda s: 1.0 * (s[0] < strike)) if is_digital else mj.Put(strike)
    steps = {"spot": 1.0, "vol": 0.004, "rate": 0.002, "today": years / 50}
    name = f"{'digital put' if is_digital else 'Put'} at {strike:g}"
    return Trade(name, mj.bermudan(model, payoff, [years]), lambda: of_value(value, **steps))


def elastic(x, one):
    """A put or a digital one whose vol is a power of the spot, as a `LocalVol` or as an `SDE`."""
    power, own_rate, years, strike = x(0.4, 0.9), x(0.01, 0.06), x(0.25, 1.5), x(90, 110)
    scale, is_digital, is_local = (
        x(0.15, 0.35) * SPOT ** (1 - power),
        one(True, False),
        one(True, False),
    )

    def value(spot, today, rate=0.0):
        def put(by):
            terms = SPOT + spot, strike + by, own_rate + rate, scale, power, years - today
            return diffusions.cev_put(*terms)

        return derivative(put, 0.5)[0] if is_digital else put(0)

    if is_local:
        model = mj.LocalVol(SPOT, lambda t, s: scale * s ** (power - 1), own_rate)
    else:
        model = mj.SDE(
            SPOT, lambda t, s: own_rate * s, lambda t, s: scale * s**power, rate=own_rate
        )
    payoff = (lambda s: 1.0 * (s[0] < strike)) if is_digital else mj.Put(strike)
    steps = {"spot": 1.0, "today": years / 50} | ({"rate": 0.002} if is_local else {})
    name = f"{'digital put' if is_digital else 'Put'} at {strike:g}, {type(model).__name__}"
    return Trade(name, mj.bermudan(model, payoff, [years]), lambda: of_value(value, **steps))


def basket(x, one):
    """A put on a geometric mean, which is one lognormal asset."""
    vols = np.array([x(0.15, 0.45) for _ in range(one(2, 4, 5))])
    corr, own_rate, dates, strike = x(0, 0.6), x(0.02, 0.08), even(one(4, 9), x(0.5, 3)), x(95, 115)
    size = vols.size

    @functools.cache
    def value(level=0.0, rate=0.0, today=0.0, asset=0, vol=0.0):
        own = vols + vol * (np.arange(size) == asset)
        variance = corr * own.mean() ** 2 + (1 - corr) * (own**2).mean() / size
        terms = own_rate + rate, ((own**2).mean() - variance) / 2, variance**0.5, dates - today
        return references.one_asset(
            lambda s: np.maximum(strike - s, 0), SPOT + level, *terms, edge=strike
        )

    def greeks():
        slope, bend = (derivative(lambda by: value(level=by), 0.5, order) for order in (1, 2))
        across = (bend + slope / SPOT) / size**2
        own = np.array([across[0] - slope[0] / SPOT / size, across[1]])
        vegas = [derivative(lambda by, i=i: value(asset=i, vol=by), 0.004) for i in range(size)]
        return {
            "delta": slope / size,
            "vega": np.transpose(vegas),
            "rho": derivative(lambda by: value(rate=by), 0.001),
            "theta": derivative(lambda by: value(today=by), dates[0] / 50),
            "cross_gamma": np.where(np.eye(size), own[:, None, None], across[:, None, None]),
        }

    model = mj.GBM([SPOT] * size, vols, own_rate, corr=corr)
    option = mj.bermudan(model, mj.GeometricPut(strike), dates)
    return Trade(f"{size} assets, {dates.size} dates", option, greeks)


KINDS = [
    *(bermudan, digital, merton, knock_out, american, autocall, convertible),
    *(swing, rates, heston, elastic, basket),
]


def generated(seed):
    """Seeds take the kinds in turn."""
    random = np.random.default_rng([39, seed])
    kind = KINDS[seed % len(KINDS)]

    def between(low, high):
        return float(f"{random.uniform(low, high):.3g}")

    trade = kind(between, lambda *choices: choices[random.integers(len(choices))])
    return trade._replace(name=f"{kind.__name__.replace('_', '-')}: {trade.name}")
