"""The field's benchmarks, through the public interface, with their published 95% intervals.

The intervals are those of Becker, Cheridito and Jentzen, "Deep optimal stopping" (2019).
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
    "note 5": _row(callable_note, 5, 0.6, published=(-94.894, -94.837), narrower=3),
    "note 30": _row(callable_note, 30, 0.1, published=(-72.760, -71.830), narrower=3),
    "knock-out 8": Row(functools.partial(knock_out, 8), None, 0.005, 120),
}
