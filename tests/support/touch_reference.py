"""American values where the holder stops at a touch. They owe nothing to musejax."""

import numpy as np
from scipy.linalg import solve_banded
from scipy.stats import norm


def one_touch(spot, level, rate, dividend, vol, years):
    """Reiner and Rubinstein's value of 1 paid when the spot first meets the level."""
    drift, side, sd = (rate - dividend) / vol**2 - 0.5, np.sign(spot - level), vol * years**0.5
    root = np.sqrt(drift**2 + 2 * rate / vol**2)
    return sum(
        (level / spot) ** (drift + r) * norm.cdf(side * (np.log(level / spot) / sd + r * sd))
        for r in (root, -root)
    )


def by_differences(payoff, spot, rate, dividend, vol, years, knots, rebate=None, cells=1500):
    """Finite differences in the log-spot, with nodes on the `knots`, and any time to exercise.

    `payoff(spots, t)` counts at the higher of its limits. With a `rebate`, the knots are barriers.
    """
    at, here = np.log(np.atleast_1d(knots)), np.log(spot)
    span = at[-1] - at[0] or 1.0
    dx = span / np.ceil(span * cells / (10 * vol * years**0.5))
    x = at[0] + dx * np.arange(-cells, cells + 1)
    if rebate is not None:
        low, high = at[at < here].max(initial=-np.inf), at[at > here].min(initial=np.inf)
        x = x[(x > low - dx / 2) & (x < high + dx / 2)]

    def paid(t):
        below, above = (payoff(np.exp(x + side), t) for side in (-1e-9, 1e-9))
        best = np.maximum(below, above)
        best[[0, -1]] = np.maximum([above[0], below[-1]], -np.inf if rebate is None else rebate)
        return best

    spread, push = vol**2 / 2 / dx**2, (rate - dividend - vol**2 / 2) / 2 / dx

    def solved(steps):
        dt, value, stops = years / steps, paid(years), np.zeros(x.size, bool)
        rows = np.outer([-spread - push, 2 * spread + rate + 1 / dt, push - spread], 0 * x + dt)
        for t in dt * np.arange(steps)[::-1]:
            floor, later = paid(t), value
            for _ in range(x.size):  # Howard's iteration for the nodes that stop
                stops[[0, -1]] = True
                bands = np.where(stops, [[0], [1], [0]], rows)
                bands = np.stack([np.roll(bands[0], 1), bands[1], np.roll(bands[2], -1)])
                value = solve_banded((1, 1), bands, np.where(stops, floor, later))
                around = np.stack([np.roll(value, -1), value, np.roll(value, 1)])
                before, stops = stops, (rows * around).sum(0) - later > value - floor + 1e-10
                if (before == stops)[1:-1].all():
                    break
        return np.interp(here, x, value)

    return 2 * solved(800) - solved(400)
