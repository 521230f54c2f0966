"""Bermudan values by backward induction on fine grids, in NumPy. Nothing here uses musejax."""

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
