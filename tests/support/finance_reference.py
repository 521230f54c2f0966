"""Prices that owe nothing to musejax, and plain simulation of an option's paths."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.stats import norm

import musejax as mj

TODAY = datetime.date(2030, 1, 1)


def days(*offsets):
    return [TODAY + datetime.timedelta(offset) for offset in offsets]


def draws(option, n, seed=0):
    return mj.sample(option, jax.random.key(seed), n=n).values


@jax.jit
def _simulate(option, noise):
    def advance(x, stage):
        x = option.step(stage[0], x, stage[1])
        return x, (x, option.reward(stage[0], x))

    def path(noise):
        return jax.lax.scan(advance, option.init, (jnp.arange(option.horizon) + 1, noise))[1]

    return jax.vmap(path)(noise)


def simulate(option, n, seed=0):
    """States, with leading axes (n, T), and discounted rewards of shape (n, T)."""
    noise = np.random.default_rng(seed).normal(size=(n, option.horizon, *option.noise.shape))
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), _simulate(option, noise))


def black(forward, strike, variance, sign=1):
    """The undiscounted call (or with sign -1, put) on a lognormal variable."""
    sd = np.sqrt(variance)
    d = np.log(forward / strike) / sd + sd / 2
    return sign * (forward * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - sd)))


def normal_nodes(count=161):
    z = np.linspace(-6, 6, count)
    return z, norm.pdf(z) / norm.pdf(z).sum()


def stop_optimally(rewards, weights):
    """Backward induction on a full tree. Reward k is an array over the first k nodes' axes."""
    value = rewards[-1] @ weights
    for reward in reversed(rewards[:-1]):
        value = np.maximum(reward, value) @ weights
    return float(value)


def tree(start, move, nodes, stages):
    """The paths of a full tree: entry k has k axes, and `move(k, parents, nodes)` made it."""
    levels = [np.asarray(start, float)]
    for k in range(1, stages + 1):
        levels.append(move(k, levels[-1][..., None], nodes))
    return levels[1:]


def _quantlib(rate, dividend):
    ql = pytest.importorskip("QuantLib")

    def date(day):
        return ql.Date(day.day, day.month, day.year)

    def yields(curve):
        until, values = curve if isinstance(curve, tuple) else (days(10_000), [curve])
        knots = [date(day) for day in [TODAY, *until]]
        forwards = ql.ForwardCurve(knots, [values[0], *values], ql.Actual365Fixed())
        return ql.YieldTermStructureHandle(forwards)

    ql.Settings.instance().evaluationDate = date(TODAY)
    return ql, date, yields(rate), yields(dividend)


def _price(ql, date, engine, kind, strike, dates):
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, kind), strike)
    option = ql.VanillaOption(payoff, ql.BermudanExercise([date(day) for day in dates]))
    option.setPricingEngine(engine)
    return option


def quantlib_gbm(kind, strike, dates, *, spot, vol, rate, dividend=0.0, cash=()):
    """QuantLib's finite-difference Bermudan. A curve is `(until, values)`, `cash` is pairs."""
    ql, date, rates, dividends = _quantlib(rate, dividend)
    until, vols = vol if isinstance(vol, tuple) else (days(10_000), [vol])
    years = np.array([(day - TODAY).days / 365 for day in until])
    implied = np.sqrt(np.cumsum(np.square(vols) * np.diff(years, prepend=0)) / years)
    surface = ql.BlackVarianceCurve(
        date(TODAY), [date(day) for day in until], list(implied), ql.Actual365Fixed()
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        dividends,
        rates,
        ql.BlackVolTermStructureHandle(surface),
    )
    paid = ql.DividendVector([date(day) for day, _ in cash], [amount for _, amount in cash])
    engine = ql.FdBlackScholesVanillaEngine(process, paid, 1500, 800)
    return _price(ql, date, engine, kind, strike, dates)


def quantlib_heston(kind, strike, dates, *, spot, rate, dividend, v0, kappa, theta, xi, rho):
    """Extrapolated from two grids, since the finer alone can be 2e-3 low."""
    ql, date, rates, dividends = _quantlib(rate, dividend)
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(ql.HestonProcess(rates, dividends, quote, v0, kappa, theta, xi, rho))
    coarse, fine = (
        _price(ql, date, ql.FdHestonVanillaEngine(model, *grid), kind, strike, dates).NPV()
        for grid in ((50, 100, 40), (100, 200, 80))
    )
    return (4 * fine - coarse) / 3


def european_heston(strike, day, *, spot, rate, dividend, v0, kappa, theta, xi, rho):
    """A put, by Heston's formula."""
    ql, date, rates, dividends = _quantlib(rate, dividend)
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(ql.HestonProcess(rates, dividends, quote, v0, kappa, theta, xi, rho))
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(date(day)))
    option.setPricingEngine(ql.AnalyticHestonEngine(model))
    return option.NPV()


def quadrature(spot, strike, rate, vol, times, dividend=0.0, sign=-1):
    """A Bermudan put (or with sign 1, call), by convolution on a grid of log-prices."""
    step = 0.0005
    logs = step * np.arange(-10_000, 10_001)
    payoff = np.maximum(sign * (spot * np.exp(logs) - strike), 0)
    value = np.zeros_like(payoff)
    for dt in np.diff(times, prepend=0)[::-1]:
        kernel = norm.pdf(-logs, (rate - dividend - vol**2 / 2) * dt, vol * np.sqrt(dt)) * step
        value = np.exp(-rate * dt) * fftconvolve(np.maximum(value, payoff), kernel, "same")
    return value[10_000]


def slope(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


def bend(function, at, step):
    return (function(at + step) - 2 * function(at) + function(at - step)) / step**2
