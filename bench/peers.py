"""What musejax is measured against. Each peer prices the problem itself, so it can be checked."""

import math
import random

import numba
import numpy as np
import QuantLib as ql

# The paper's basket put.
SPOT, STRIKE, RATE, VOL, HORIZON, R = 100.0, 100.0, 0.05, 0.2, 3, 0.6
DRIFT = RATE - VOL**2 / 2


def python_recursion(assets, n, seed):
    """Algorithm 2 as it reads, with NumPy for the assets. Returns the draws and the node count."""
    normals, coins = np.random.default_rng(seed), random.Random(seed)
    nodes = 0

    def draw(k, spots):
        nonlocal nodes
        nodes += 1
        spots = spots * np.exp(DRIFT + VOL * normals.standard_normal(assets))
        reward = math.exp(-RATE * k) * max(STRIKE - spots.sum() / assets, 0.0)
        if k == HORIZON:
            return reward
        level = 0
        while coins.random() > R:
            level += 1
        children = [draw(k + 1, spots) for _ in range(2**level)]
        if level == 0:
            return max(reward, children[0]) / R
        half = 2 ** (level - 1)
        odd, even = sum(children[::2]) / half, sum(children[1::2]) / half
        difference = max(reward, (odd + even) / 2) - (max(reward, odd) + max(reward, even)) / 2
        return difference / (R * (1 - R) ** level)

    draws = np.array([draw(1, np.full(assets, SPOT)) for _ in range(n)])
    return draws, nodes


@numba.njit(fastmath=True)
def _numba_draw(rng, spots, discounts, k):
    """One row of `spots` for each stage, so the recursion allocates nothing."""
    total = 0.0
    for i in range(spots.shape[1]):
        spots[k, i] = spots[k - 1, i] * math.exp(DRIFT + VOL * rng.standard_normal())
        total += spots[k, i]
    reward = discounts[k] * max(STRIKE - total / spots.shape[1], 0.0)
    if k == HORIZON:
        return reward, 1
    children, chance = 1, R
    while rng.random() > R:
        children, chance = 2 * children, chance * (1 - R)
    odd, even, nodes = 0.0, 0.0, 1
    for child in range(children):
        value, below = _numba_draw(rng, spots, discounts, k + 1)
        nodes += below
        if child % 2:
            even += value
        else:
            odd += value
    if children == 1:
        return max(reward, odd) / chance, nodes
    odd, even = 2 * odd / children, 2 * even / children
    difference = max(reward, (odd + even) / 2) - (max(reward, odd) + max(reward, even)) / 2
    return difference / chance, nodes


@numba.njit
def _numba_draws(rng, assets, n):
    spots = np.full((HORIZON + 1, assets), SPOT)
    discounts = np.exp(-RATE * np.arange(HORIZON + 1))
    draws, nodes = np.empty(n), 0
    for i in range(n):
        draws[i], size = _numba_draw(rng, spots, discounts, 1)
        nodes += size
    return draws, nodes


def numba_recursion(assets, n, seed):
    """The same, compiled, on NumPy's fastest normals (PCG64 and the ziggurat)."""
    return _numba_draws(np.random.default_rng(seed), assets, n)


def quantlib(payoff, assets, dividend, dates, samples, seed):
    """QuantLib's Longstaff–Schwartz basket engine with antithetics, over three years.

    `payoff` is "basket-put" or "max-call". Returns the value and its standard error.
    """
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    days = ql.Actual360()  # Whole days then give years and thirds of years exactly.

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))

    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), VOL, days))
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    one = [ql.BlackScholesMertonProcess(spot, curve(dividend), curve(RATE), vol)] * assets
    process = ql.StochasticProcessArray(one, np.eye(assets).tolist())
    if payoff == "basket-put":
        basket = ql.AverageBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, STRIKE), assets)
    else:
        basket = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, STRIKE))
    exercise = ql.BermudanExercise([today + 1080 * i // dates for i in range(1, dates + 1)])
    option = ql.BasketOption(basket, exercise)
    option.setPricingEngine(
        ql.MCAmericanBasketEngine(
            process,
            "pseudorandom",
            timeSteps=dates,
            antitheticVariate=True,
            requiredSamples=samples,
            nCalibrationSamples=20_000,
            seed=seed + 1,  # Zero would mean a seed from the clock.
        )
    )
    return option.NPV(), option.errorEstimate()


def stopt(payoff, assets, dividend, dates, samples, seed):
    """Longstaff and Schwartz on StOpt's cubic Hermite regression, with antithetic NumPy paths.

    The arguments and the result are those of `quantlib`.
    """
    from pystopt.regression import GlobalHermiteRegression

    random, step = np.random.default_rng(seed), 3 / dates

    def paths(pairs):
        z = random.standard_normal((dates, assets, pairs))
        logs = np.concatenate([z, -z], axis=2) * VOL * step**0.5 + (DRIFT - dividend) * step
        spots = SPOT * np.exp(logs.cumsum(axis=0))
        paid = STRIKE - spots.mean(axis=1) if payoff == "basket-put" else spots.max(axis=1) - STRIKE
        return spots, np.maximum(paid, 0) * np.exp(-RATE * step * np.arange(1, dates + 1))[:, None]

    def cash_flows(pairs, fits):
        spots, rewards = paths(pairs)
        cash = rewards[-1]
        for k in reversed(range(dates - 1)):
            paying = np.flatnonzero(rewards[k])
            states = np.asfortranarray(spots[k][:, paying])
            if k not in fits:
                regression = GlobalHermiteRegression(False, states, 3)
                fits[k] = regression, regression.getCoordBasisFunction(cash[paying])
            stops = paying[rewards[k, paying] > fits[k][0].getValues(states, fits[k][1])]
            cash[stops] = rewards[k, stops]
        return (cash[:pairs] + cash[pairs:]) / 2

    cash_flows(10_000, fits := {})
    draws = np.concatenate([cash_flows(4096, fits) for _ in range(-(-samples // 4096))])
    return draws.mean(), draws.std() / math.sqrt(draws.size)
