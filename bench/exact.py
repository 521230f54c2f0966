"""Values under jumps, regimes and discrete outcomes, and of term sheets, in NumPy and QuantLib.

Nothing here uses musejax.
"""

import functools

import numpy as np
from scipy import stats
from scipy.interpolate import interp1d
from scipy.signal import fftconvolve


def _mean(values, spacing, laws):
    """Over a step that is a mixture of normals, each a (chance, mean, deviation)."""
    half = int(max(abs(mean) + 9 * deviation for _, mean, deviation in laws) / spacing)
    moves = np.arange(half, -half - 1, -1) * spacing
    kernel = sum(p * stats.norm.pdf(moves, mean, deviation) for p, mean, deviation in laws)
    return fftconvolve(np.pad(values, half, "edge"), kernel / kernel.sum(), mode="valid")


def merton_put(spot, strike, rate, vol, intensity, mean, jump_vol, dates, years):
    step, growth = years / dates, np.expm1(mean + jump_vol**2 / 2)
    drift, spacing = (rate - vol**2 / 2 - intensity * growth) * step, vol * step**0.5 / 400
    chances = stats.poisson.pmf(np.arange(40), intensity * step)
    laws = [
        (p, drift + n * mean, (vol**2 * step + n * jump_vol**2) ** 0.5)
        for n, p in enumerate(chances)
        if p > 1e-12
    ]
    jumps = stats.poisson.isf(1e-9, intensity * years)
    half = int((8 * vol * years**0.5 + jumps * abs(mean) + 6 * jump_vol * jumps**0.5) / spacing)
    paid = np.maximum(strike - spot * np.exp(np.arange(-half, half + 1) * spacing), 0)
    value = 0 * paid
    for _ in range(dates):
        value = np.exp(-rate * step) * _mean(np.maximum(value, paid), spacing, laws)
    return float(value[half])


def heston_put(spot, strike, rate, dividend, v0, kappa, theta, xi, rho, days, dates):
    """By QuantLib's finite differences on two grids, extrapolated. Exercise is every so many days.

    The finer grid alone is up to 1e-4 of the value low, where the variance often reaches zero.
    """
    import QuantLib as ql

    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2030)
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed()))
        for x in (rate, dividend)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.HestonModel(ql.HestonProcess(*curves, quote, v0, kappa, theta, xi, rho))
    exercise = ql.BermudanExercise([today + days * (i + 1) for i in range(dates)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)

    def on_grid(points):
        steps = dates * -(-360 // dates)  # Each date ends a step.
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, steps, points, points))
        return option.NPV()

    return (4 * on_grid(400) - on_grid(200)) / 3


def regimes(leave, means, deviations, discount, stages):
    """A log-value from 0, in regime 0, that pays `(value - 1)+`. Each step switches, then moves."""
    spacing = min(deviations) / 400
    half = int((7 * max(deviations) * stages**0.5 + stages * np.abs(means).max()) / spacing)
    logs = np.arange(-half, half + 1) * spacing
    paid, value = np.maximum(np.expm1(logs), 0), np.zeros((2, logs.size))
    switch = np.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])
    for _ in range(stages):
        laws = zip(np.maximum(value, paid), means, deviations, strict=True)
        value = discount * switch @ [_mean(x, spacing, [(1, *law)]) for x, *law in laws]
    return float(value[0, half])


def bandit(priors, pulls):
    """Bernoulli arms, each with a Beta prior (wins, losses). Their order does not matter."""

    @functools.cache
    def value(arms, left):
        def pulled(i, wins, losses):
            def after(*arm):
                return value(tuple(sorted([*arms[:i], arm, *arms[i + 1 :]])), left - 1)

            p = wins / (wins + losses)
            return p * (1 + after(wins + 1, losses)) + (1 - p) * after(wins, losses + 1)

        return max(pulled(arms.index(arm), *arm) for arm in set(arms)) if left else 0.0

    return value(tuple(sorted(map(tuple, priors))), pulls)


def discounted_bandit(priors, discount):
    """The same arms, pulled for ever. Good to about 1e-6 of the value.

    Let `f(m)` be one arm's value to a player who may retire with the lump sum `m`, and `top` the
    most that play can earn. All the arms are worth `top` less the integral from 0 to `top` of the
    product of their slopes `f'(m)`: Whittle, "Multi-armed bandits and the Gittins index" (1980).
    """
    top = 1 / (1 - discount)
    depth = int(10 * top)

    def slopes(lumps, wins, losses):
        def chances(pulls):
            return (wins + np.arange(pulls + 1)[:, None]) / (wins + losses + pulls)

        value = np.maximum(lumps, top * chances(depth))
        for pulls in reversed(range(depth)):
            p = chances(pulls)
            value = np.maximum(lumps, p + discount * (p * value[1:] + (1 - p) * value[:-1]))
        return np.diff(value[0]) / np.diff(lumps)

    lumps = np.linspace(0, top, 200)
    while True:
        by_prior = {arm: slopes(lumps, *arm) for arm in set(priors)}
        product = np.prod([by_prior[arm] for arm in priors], axis=0)
        # The slopes jump at the Gittins indices, so cells are cut up where they change fast.
        widths = np.diff(lumps)
        coarse = widths * np.gradient(product) ** 2 > 1e-7
        if not coarse.any():
            return float(top - widths @ product)
        lumps = np.union1d(lumps, lumps[:-1][coarse] + np.outer([0.25, 0.5, 0.75], widths[coarse]))


def inventory(stages, top, fixed, unit, demand, holding, short):
    """The least cost with lost sales, from an empty store. `demand` has each amount's chance."""
    stock, asked = np.arange(top + 1), np.arange(len(demand))
    left, order = np.maximum(stock[:, None] - asked, 0), stock - stock[:, None]
    stage = holding * left + short * np.maximum(asked - stock[:, None], 0)
    value = np.zeros(top + 1)
    for _ in range(stages):
        costs = fixed * (order > 0) + unit * order + (stage + value[left]) @ demand
        value = np.where(order >= 0, costs, np.inf).min(axis=1)
    return float(value[0])


def machine(chances, most, running, reset, discount):
    """The least cost, counted from a new machine's first step."""
    wear, value = np.arange(most + 1), np.zeros(most + 1)
    after = np.minimum(wear[:, None] + np.arange(len(chances)), most)
    for _ in range(int(40 / (1 - discount))):
        going_on = discount * value[after] @ chances
        value = np.minimum(running * wear + going_on, reset + going_on[0])
    return float(going_on[0])


def store(change, capacity, mean, decay, noise, cost, stages):
    """From empty, at the mean price. `change(levels, a)` is what each of three actions adds."""
    levels = np.linspace(0, capacity, 4001)
    prices = mean + np.linspace(-7, 7, 401) * noise / (1 - decay**2) ** 0.5
    kernel = stats.norm.pdf(prices, mean + decay * (prices[:, None] - mean), noise)
    kernel /= kernel.sum(axis=1, keepdims=True)
    value, moves = np.zeros((levels.size, prices.size)), [change(levels, a) for a in range(3)]
    for _ in range(stages):
        later = interp1d(levels, value, axis=0)
        worths = [
            later((levels + x).clip(0, capacity)) - np.outer(x, prices) - cost * abs(x)[:, None]
            for x in moves
        ]
        value = np.max(worths, axis=0) @ kernel.T
    return float(value[0, prices.size // 2])


def term_sheet(spot, vol, rate, dividend, dates, pays, holder, issuer):
    """Each clause maps a time and an array of spots. The mean of several shifted grids resolves
    their jumps, to about 1e-6 of the value."""
    times, found = np.append(0, dates), []
    spacing, drift = vol * np.diff(times).min() ** 0.5 / 2000, rate - dividend - vol**2 / 2
    half = int((7 * vol * times[-1] ** 0.5 + abs(drift) * times[-1]) / spacing)
    for shift in (np.arange(16) + 0.5) / 16:
        logs = (np.arange(-half, half + 1) + shift) * spacing
        spots, value = spot * np.exp(logs), 0 * logs
        for start, t in zip(times[-2::-1], times[:0:-1], strict=True):
            value = pays(t, spots) + np.maximum(
                holder(t, spots), np.minimum(issuer(t, spots), value)
            )
            law = 1, drift * (t - start), vol * (t - start) ** 0.5
            value = np.exp(-rate * (t - start)) * _mean(value, spacing, [law])
        found.append(np.interp(0, logs, value))
    return float(np.mean(found))
