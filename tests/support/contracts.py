"""Options whose values are known from outside this library."""

import dataclasses
from collections.abc import Callable

import numpy as np

import musejax as mj

QUADRATURE = "quadrature on a log-price grid, good to 1e-4"
PAPER = "Zhou, Wang, Blanchet and Glynn, Unbiased Optimal Stopping via the MUSE"
ANDERSEN_BROADIE = "Andersen and Broadie 2004, as quoted by public replications"
BROADIE_CAO = "Broadie and Cao 2008, as quoted by public replications"


@dataclasses.dataclass(frozen=True)
class Contract:
    """`build()` makes the option. `value` is that of waiting: it leaves out exercise today."""

    build: Callable[[], mj.Problem]
    value: float
    source: str
    stderr: float = 0.0
    delta: float | None = None
    gamma: float | None = None
    interval: tuple[float, float] | None = None  # 95%, from a lower and an upper bound


def put(spot=100.0, strike=100.0, rate=0.05, vol=0.2, dates=(1, 2, 3)):
    return mj.bermudan(mj.GBM(spot, vol, rate), mj.Put(strike), dates)


def call(spot=100.0, strike=100.0, rate=0.05, vol=0.2, dates=(1, 2, 3)):
    return mj.bermudan(mj.GBM(spot, vol, rate), mj.Call(strike), dates)


def weekly_put(spot=36.0, vol=0.2, dates=50):
    """Longstaff and Schwartz's put, with 50 dates a year."""
    return put(spot, 40.0, 0.06, vol, np.arange(1, dates + 1) / 50)


def geometric_put(assets=5, corr=None, dates=(1, 2, 3)):
    model = mj.GBM([100.0] * assets, 0.2, 0.05, corr=corr)
    return mj.bermudan(model, mj.GeometricPut(100.0), dates)


def max_call(assets=2, spot=100.0):
    model = mj.GBM([spot] * assets, 0.2, 0.05, dividend=0.1)
    return mj.bermudan(model, mj.MaxCall(100.0), np.arange(1, 10) / 3)


def basket_put(assets=5):
    """The paper's option."""
    return mj.bermudan(mj.GBM([100.0] * assets, 0.2, 0.05), mj.BasketPut(100.0), [0, 1, 2, 3])


def _exact(build, value, delta=None, gamma=None):
    return Contract(build, value, QUADRATURE, delta=delta, gamma=gamma)


def _paper(assets, value, stderr):
    return Contract(lambda: basket_put(assets), value, PAPER, stderr)


def _bounds(assets, spot, low, high, source):
    middle, stderr = (low + high) / 2, (high - low) / (2 * 1.96)
    return Contract(lambda: max_call(assets, spot), middle, source, stderr, interval=(low, high))


EXACT = {
    "put": _exact(put, 8.19084, -0.34662, 0.01374),
    "deep_put": _exact(lambda: put(60.0), 35.30794, -0.96146, 0.00641),  # 40 with date 0
    "call": _exact(call, 20.92436, 0.72782, 0.00958),  # equals the European
    "put_50_dates_36": _exact(lambda: weekly_put(36.0), 4.47781, -0.69586, 0.08671),
    "put_50_dates_40": _exact(lambda: weekly_put(40.0), 2.31407, -0.40402, 0.05967),
    "put_50_dates_44": _exact(lambda: weekly_put(44.0), 1.10987, -0.21359, 0.03646),
    "put_100_dates": _exact(lambda: weekly_put(36.0, 0.4, 100), 8.50678, -0.44308, 0.02464),
    "geometric_5": _exact(geometric_put, 2.87676),
    "geometric_100": _exact(lambda: geometric_put(100, 0.3), 3.93079),
    "geometric_1000": _exact(lambda: geometric_put(1000, 0.3), 3.87438),
    "geometric_20_12_dates": _exact(lambda: geometric_put(20, 0.3, np.arange(1, 13) / 4), 4.45381),
    "max_call_2_90": _exact(lambda: max_call(2, 90.0), 8.0728),
    "max_call_2_100": _exact(lambda: max_call(2, 100.0), 13.9018),
    "max_call_2_110": _exact(lambda: max_call(2, 110.0), 21.3438),
}

PUBLISHED = {
    "basket_5": _paper(5, 2.161, 0.004),
    "basket_10": _paper(10, 0.985, 0.002),
    "basket_20": _paper(20, 0.355, 0.001),
    "basket_100": _paper(100, 0.0043, 1e-4),  # the paper gives the error as "< 1e-4"
    "basket_1000": _paper(1000, 0.0, 0.0),  # no draw was ever in the money
    "max_call_3_90": _bounds(3, 90.0, 11.265, 11.308, ANDERSEN_BROADIE),
    "max_call_3_100": _bounds(3, 100.0, 18.661, 18.728, ANDERSEN_BROADIE),
    "max_call_3_110": _bounds(3, 110.0, 27.512, 27.663, ANDERSEN_BROADIE),
    "max_call_5_90": _bounds(5, 90.0, 16.620, 16.653, BROADIE_CAO),
    "max_call_5_100": _bounds(5, 100.0, 26.115, 26.164, BROADIE_CAO),
    "max_call_5_110": _bounds(5, 110.0, 36.710, 36.798, BROADIE_CAO),
    "max_call_5_90_wide": _bounds(5, 90.0, 16.602, 16.655, ANDERSEN_BROADIE),
    "max_call_5_100_wide": _bounds(5, 100.0, 26.109, 26.292, ANDERSEN_BROADIE),
    "max_call_5_110_wide": _bounds(5, 110.0, 36.704, 36.832, ANDERSEN_BROADIE),
}

CONTRACTS = EXACT | PUBLISHED
