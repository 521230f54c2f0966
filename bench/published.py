"""The field's benchmarks, through the public interface, with their published 95% intervals.

The intervals are those of Becker, Cheridito and Jentzen, "Deep optimal stopping" (2019). That of
the rough Bergomi put lies between the two bounds of Bayer, Pelizzari and Schoenmakers' notebook.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import musejax as mj


def max_call(assets, unequal=False, spot=100.0):
    vols = np.full(assets, 0.2)
    if unequal:
        many = 0.1 + np.arange(1, assets + 1) / (2 * assets)
        vols = np.linspace(0.08, 0.4, assets) if assets <= 5 else many
    model = mj.GBM([spot] * assets, vols, 0.05, dividend=0.1)
    return mj.bermudan(model, mj.MaxCall(100.0), np.arange(1, 10) / 3)


def fractional(hurst):
    model = mj.FractionalBrownian(0.0, 1.0, hurst=hurst)
    return mj.bermudan(model, lambda level: level[0], np.arange(1, 101) / 100)


def callable_note(assets, corr):
    """A reverse convertible whose issuer minimises, so the value is minus the note's."""
    days, daily = 21, 0.2 / np.sqrt(252)
    own, common = np.sqrt(1 - corr), np.sqrt(corr)

    def step(k, state, z):
        spots, hit = state
        logs, lowest = jnp.log(spots), jnp.inf
        for day in range(days):
            logs += daily * (own * z[day, 1:] + common * z[day, 0]) - daily**2 / 2
            logs += jnp.where((k - 1) * days + day + 1 == 126, np.log(0.95), 0)
            lowest = jnp.minimum(lowest, logs)
        return jnp.exp(logs), hit | (lowest.min() <= np.log(70))

    def reward(k, state):
        spots, hit = state
        redemption = jnp.where(hit & (k == 12), jnp.minimum(spots.min(), 100), 100)
        return -(k * 7 / 12 + redemption)

    start = np.full(assets, 100.0), False
    return mj.Problem(start, step, reward, 12, noise=mj.Normal((days, assets + 1)))


def note_as_term_sheet(assets, corr):
    """The same note."""

    def redemption(t, s, hit):
        return jnp.where(hit & (t == 1), jnp.minimum(s.min(), 100), 100)

    dividends = mj.Dividends([0.5], proportional=0.05)
    return mj.contract(
        mj.GBM([100.0] * assets, 0.2, 0, corr=corr, discrete_dividends=dividends),
        np.arange(1, 13) / 12,
        pays=lambda t, s, hit: 7 / 12,
        holder=lambda t, s, hit: jnp.where(t == 1, redemption(t, s, hit), -jnp.inf),
        issuer=redemption,
        remember=lambda t, s, hit: hit | (s.min() <= 70),
        memory=False,
        fixings=np.arange(1, 253) / 252,
    )


def rough_bergomi(hurst=0.1, eta=1.9, rho=-0.9, forward=0.09, rate=0.05, strike=1.05):
    """A put on 12 dates, with ten steps of the hybrid scheme between two.

    The state is the log-spot, and what past noise adds to the Volterra process at each later step.
    """
    power, dt = hurst - 0.5, 1 / 120
    lags = np.maximum(np.arange(121) - np.arange(10)[:, None], 0)
    kernel = (lags ** (power + 1) - np.maximum(lags - 1, 0) ** (power + 1)) / (power + 1)
    rest = (lags == 1) * np.sqrt(1 / (2 * hurst) - 1 / (power + 1) ** 2)
    loadings = np.sqrt(2 * hurst) * dt**hurst * np.array([kernel, rest])

    def variance(k, volterra):
        times = (10 * k + jnp.arange(volterra.size)) * dt
        return forward * jnp.exp(eta * volterra - eta**2 * times ** (2 * hurst) / 2)

    def step(k, state, z):
        log, ahead = state
        ahead += jnp.tensordot(z[:2], loadings)
        each = variance(k - 1, ahead[:10]) * dt
        shocks = rho * z[0] + np.sqrt(1 - rho**2) * z[2]
        log += (rate * dt - each / 2 + jnp.sqrt(each) * shocks).sum()
        return log, jnp.pad(ahead[10:], (0, 10))

    def reward(k, state):
        return jnp.exp(-rate * k / 12) * jnp.maximum(strike - jnp.exp(state[0]), 0)

    def factors(k, state):
        log, ahead = state
        return jnp.array([log, ahead[1:10].mean(), ahead[10:40].mean(), ahead[0]])

    options = {"noise": mj.Normal((3, 10)), "min_reward": 0, "factors": factors}
    return mj.Problem((0.0, np.zeros(121)), step, reward, 12, **options)


def knock_out(assets, spot=100.0):
    """Ciocan and Mišić's max-call, which dies once any asset is at 170 or above on a date."""
    years = 1 / 18

    def step(k, state, z):
        spots, alive = state
        spots *= jnp.exp(0.03 * years + 0.2 * np.sqrt(years) * z)
        return spots, alive & (spots.max() < 170)

    def reward(k, state):
        spots, alive = state
        return jnp.exp(-0.05 * years * k) * jnp.maximum(spots.max() - 100, 0) * alive

    start = np.full(assets, spot), True
    return mj.Problem(start, step, reward, 54, noise=mj.Normal(assets), min_reward=0)


class Row(NamedTuple):
    problem: Callable[[], mj.Problem]
    published: tuple[float, float] | None
    tol: float  # the standard error that is asked of us
    seconds: float  # and the time allowed


def _row(problem, *args, published, narrower=10, seconds=120):
    tol = (published[1] - published[0]) / narrower / (2 * 1.96)
    return Row(functools.partial(problem, *args), published, tol, seconds)


ROWS = {
    "max-call 5": _row(max_call, 5, published=(26.138, 26.174)),
    "max-call 10": _row(max_call, 10, published=(38.300, 38.367)),
    "max-call 50": _row(max_call, 50, published=(69.560, 69.945)),
    "max-call 100": _row(max_call, 100, published=(83.357, 83.862), seconds=300),
    "max-call 500": _row(max_call, 500, published=(116.210, 116.685), seconds=300),
    "unequal 5": _row(max_call, 5, True, published=(37.940, 38.014)),
    "unequal 10": _row(max_call, 10, True, published=(104.603, 104.864)),
    "unequal 50": _row(max_call, 50, True, published=(227.247, 228.605)),
    "unequal 100": _row(max_call, 100, True, published=(301.924, 303.843), seconds=300),
    "unequal 500": _row(max_call, 500, True, published=(538.499, 540.817), seconds=300),
    "fractional 0.1": _row(fractional, 0.1, published=(1.048, 1.050)),
    "fractional 0.45": _row(fractional, 0.45, published=(0.066, 0.075)),
    "fractional 0.7": _row(fractional, 0.7, published=(0.205, 0.208)),
    "note 5": _row(callable_note, 5, 0.6, published=(-94.894, -94.837), narrower=5),
    "note 30": _row(callable_note, 30, 0.1, published=(-72.760, -71.830), narrower=5),
    "note 5, term sheet": _row(note_as_term_sheet, 5, 0.6, published=(94.837, 94.894), narrower=5),
    "note 30, term sheet": _row(note_as_term_sheet, 30, 0.1, published=(71.83, 72.76), narrower=5),
    "knock-out 8": Row(functools.partial(knock_out, 8), None, 0.005, 120),
    "rough Bergomi": _row(rough_bergomi, published=(0.1038, 0.1095), seconds=300),
    "max-call 5000": Row(functools.partial(max_call, 5000), None, 0.1, 300),
}
