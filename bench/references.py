"""Values by induction on fine grids in NumPy, and by QuantLib. Nothing here uses musejax."""

import numpy as np
from scipy.signal import fftconvolve


def one_asset(payoff, spot, rate, dividend, vol, dates, *, edge, cash=(), cells=200):
    """The value of waiting, good to about 1e-7 of it.

    `payoff` maps an array of spots. `edge` is where it jumps, if it does, and is put between two
    points. `cash` holds (time, amount) pairs; exercise on an ex-date is ex-dividend.
    """
    dates, cash = np.asarray(dates, float), {round(t, 9): amount for t, amount in cash}
    exercise = set(np.round(dates, 9))
    times = sorted({0.0, *dates, *(t for t in cash if t not in exercise and t < dates[-1])})
    drift, spread = rate - dividend - vol**2 / 2, vol * np.sqrt(times[-1])
    spacing = vol * np.sqrt(np.median(np.diff(times))) / cells
    reach = 9 * spread + spread**2 + abs(drift) * times[-1] + 3 * sum(cash.values()) / spot
    ends = np.sort([np.log(spot / edge), 0]) + [-reach, reach]
    logs = np.log(edge) + (np.arange(*np.round(ends / spacing)) + 0.5) * spacing
    spots, value = np.exp(logs), np.zeros(logs.size)
    for start, end in reversed(list(zip(times, times[1:], strict=False))):
        if round(end, 9) in exercise:
            value = np.maximum(value, np.exp(-rate * end) * payoff(spots))
        if round(end, 9) in cash:
            value = np.interp(spots - cash[round(end, 9)], spots, value)
        mean, deviation = drift * (end - start), vol * np.sqrt(end - start)
        if start == 0:
            weights = np.exp(-(((logs - np.log(spot) - mean) / deviation) ** 2) / 2)
            return float(weights @ value / weights.sum())
        half = int((9 * deviation + deviation**2 + abs(mean)) / spacing)
        kernel = np.exp(-(((np.arange(half, -half - 1, -1) * spacing - mean) / deviation) ** 2) / 2)
        value = fftconvolve(np.pad(value, half, "edge"), kernel / kernel.sum(), mode="valid")


def two_assets(payoff, spots, rate, dividend, vols, corr, dates, points=1201):
    """The same on a grid of two independent Brownian motions; good to about 1e-5 of the value."""
    times, vols = np.append(0.0, dates), np.asarray(vols)
    axis = np.linspace(-7, 7, points) * np.sqrt(times[-1])
    # Turned, so that no kink of a symmetric payoff lies along the grid.
    a, b = np.meshgrid(axis, axis)
    first, other = 0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a
    moves = np.stack([first, corr * first + np.sqrt(1 - corr**2) * other], axis=-1) * vols
    value, growth = np.zeros(a.shape), np.asarray(spots) * np.exp(moves)
    for start, end in reversed(list(zip(times, times[1:], strict=False))):
        prices = growth * np.exp((rate - dividend - vols**2 / 2) * end)
        value = np.maximum(value, np.exp(-rate * end) * payoff(prices))
        kernel = np.exp(-((axis[:, None] - axis) ** 2) / (2 * (end - start)))
        kernel[kernel < 1e-30] = 0
        kernel /= kernel.sum(axis=1, keepdims=True)
        value = kernel @ value @ kernel.T
    return float(value[points // 2, points // 2])


def with_modes(levels, kernel, discounts, moves, first):
    """Actions that move a mode, on a price that they do not move. The value by starting level.

    `kernel(k, values)` takes values (modes, levels) of stage k to their means at stage k - 1.
    `moves(k, mode)` yields each allowed action's next mode and what it pays at the `levels`.
    """
    reached = [{first}]
    for k in range(1, len(discounts) + 1):
        reached.append({after for mode in reached[-1] for after, _ in moves(k, mode)})
    value = dict.fromkeys(reached[-1], np.zeros(levels.size))
    for k in range(len(discounts), 0, -1):
        modes = list(reached[k - 1])
        best = [
            np.max([discounts[k - 1] * paid + value[after] for after, paid in moves(k, mode)], 0)
            for mode in modes
        ]
        value = dict(zip(modes, kernel(k, np.array(best)), strict=True))
    return value[first]


def swing(payoff, spot, rate, vol, dates, years, rights, least=0, blocked=0, cells=60, dividend=0):
    """On even dates. An exercise blocks so many later ones. Good to about 1e-6 of the value."""
    step, half = years / dates, int(8 * cells * np.sqrt(dates))
    logs = np.arange(-half, half + 1) * vol * np.sqrt(step) / cells
    weights = np.exp(-((np.arange(-8 * cells, 8 * cells + 1) / cells) ** 2) / 2)

    def kernel(k, values):
        padded = np.pad(values, ((0, 0), (8 * cells, 8 * cells)), "edge")
        return fftconvolve(padded, weights[None] / weights.sum(), mode="valid", axes=1)

    def moves(k, mode):
        used, wait = mode
        if used + -(-(dates - k - max(wait - 1, 0)) // (blocked + 1)) >= least or used >= least:
            yield (used, max(wait - 1, 0)), 0.0
        if used < rights and not wait:
            spots = spot * np.exp(logs + (rate - dividend - vol**2 / 2) * step * k)
            yield (used + 1, blocked), payoff(spots)

    discounts = np.exp(-rate * step * np.arange(1, dates + 1))
    return float(with_modes(logs, kernel, discounts, moves, (0, 0))[half])


def storage(price, mean, decay, noise, cost, capacity, stages, points=2001):
    """One unit a stage in or out, at the price plus or minus `cost`. The store starts empty."""
    levels = price + np.linspace(-1, 1, points) * (
        abs(price - mean) + 8 * noise / np.sqrt(1 - decay**2)
    )
    chances = np.exp(-(((levels - (mean + decay * (levels[:, None] - mean))) / noise) ** 2) / 2)
    chances /= chances.sum(axis=1, keepdims=True)

    def moves(k, held):
        for change in -1, 0, 1:
            if 0 <= held + change <= capacity:
                yield held + change, -change * levels - abs(change) * cost

    values = with_modes(levels, lambda k, v: v @ chances.T, np.ones(stages), moves, 0)
    return float(values[points // 2])


def endless(reward, start, pull, noise, discount, reach, points=3001):
    """Stopping `x <- pull * x + noise * z` with no last stage, by iterating on the policy."""
    levels = start + np.linspace(-reach, reach, points)
    chances = np.exp(-(((levels - pull * levels[:, None]) / noise) ** 2) / 2)
    chances *= discount / chances.sum(axis=1, keepdims=True)
    paid, stops = reward(levels), np.ones(points, bool)
    while True:
        value = np.linalg.solve(np.eye(points) - chances * ~stops[:, None], paid * stops)
        going_on = chances @ value
        if np.array_equal(stops, stops := paid >= going_on):
            return float(going_on[points // 2])


def knock_out(
    payoff, spot, rate, dividend, vol, dates, down=None, up=None, rebate=0, continuous=False
):
    """By the midpoint rule between the barriers; good to about 1e-6 of the value.

    A continuous barrier is a single one, with no rebate.
    """
    times, reach = np.append(0.0, dates), 7 * vol * np.sqrt(dates[-1])
    low, high = np.log(down / spot) if down else -reach, np.log(up / spot) if up else reach
    logs = low + (np.arange(3000) + 0.5) * (spacing := (high - low) / 3000)
    value, kernels = np.zeros(logs.size), {}
    for start, end in reversed(list(zip(times, times[1:], strict=False))):
        value = np.maximum(value, np.exp(-rate * end) * payoff(spot * np.exp(logs)))
        if (step := (round(end - start, 12), start == 0)) not in kernels:
            here, variance = (logs[:, None] if start else np.zeros((1, 1))), vol**2 * (end - start)
            moves = logs - here - (rate - dividend) * (end - start) + variance / 2
            kernel = np.exp(-(moves**2) / 2 / variance) * spacing / np.sqrt(2 * np.pi * variance)
            level = low if down else high
            met = continuous * np.exp(-2 * (here - level) * (logs - level) / variance)
            kernels[step] = kernel * (1 - met)
        value = kernels[step] @ value + (1 - kernels[step].sum(1)) * rebate * np.exp(-rate * end)
    return float(value[0])


def swaption(rate, speed, vol, strike, ends, payer, points=3001):
    """Hull and White's, on a flat curve, under the risk-neutral measure. The notional is 1.

    Each step is taken under its own forward measure, and discounted by its own bond.
    """

    def decay(k, t):
        return (1 - np.exp(-k * t)) / k

    def bond(t, end, y):
        b = decay(speed, end - t)
        return np.exp(-rate * (end - t) - b * y - b * b * vol**2 * decay(2 * speed, t) / 2)

    y = np.linspace(-8, 8, points) * vol * np.sqrt(decay(2 * speed, ends[-2]))  # r less the forward
    value, times = np.zeros(points), np.append(0.0, ends[:-1])
    for i in range(len(times) - 1, 0, -1):
        start, t = times[i - 1 : i + 1]
        fixed = sum((b - a) * bond(t, b, y) for a, b in zip(ends[i - 1 :], ends[i:], strict=False))
        value = np.maximum(value, (2 * payer - 1) * (1 - bond(t, ends[-1], y) - strike * fixed))
        before = vol**2 * decay(2 * speed, start)
        mean = np.exp(-speed * (t - start)) * (y + decay(speed, t - start) * before)
        kernel = np.exp(-((y - mean[:, None]) ** 2) / (2 * vol**2 * decay(2 * speed, t - start)))
        value = bond(start, t, y) * (kernel @ value) / kernel.sum(axis=1)
    return float(value[points // 2])


def _black_scholes(ql, spot, rate, dividend, vol):
    """QuantLib's process, and its today."""
    ql.Settings.instance().evaluationDate = today = ql.Date(1, 1, 2030)
    count = ql.Actual365Fixed()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (dividend, rate)
    )
    vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, count))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vols), today


def american(shape, spot, strike, rate, dividend, vol, days):
    """By QuantLib's fixed-point engine."""
    import QuantLib as ql

    process, today = _black_scholes(ql, spot, rate, dividend, vol)
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, shape), strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
    engine = ql.QdFpAmericanEngine
    option.setPricingEngine(engine(process, engine.highPrecisionScheme()))
    return option.NPV()


def bermudan_risk(shape, spot, strike, rate, dividend, vol, days, points=200):
    """The value, delta and vega by QuantLib's finite differences, on so many steps and points."""
    import QuantLib as ql

    def option(vol):
        process, today = _black_scholes(ql, spot, rate, dividend, vol)
        payoff = ql.PlainVanillaPayoff(getattr(ql.Option, shape), strike)
        made = ql.VanillaOption(payoff, ql.BermudanExercise([today + int(x) for x in days]))
        made.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, points, points))
        return made

    here = option(vol)
    return (
        here.NPV(),
        here.delta(),
        (option(1.01 * vol).NPV() - option(0.99 * vol).NPV()) / vol / 0.02,
    )
