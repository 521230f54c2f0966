"""Problems of every kind, as functions of the numbers and clauses that their values depend on.

As a script, this prints a result of each, as `tests/released/problems/` holds them.
"""

import inspect
import json

import jax
import jax.numpy as jnp
import numpy as np

import musejax as mj
from musejax._engine import faults
from musejax._methods.method import Block, Method


def problem(init=0.5, drift=0.1, fee=0.2, cap=50.0, cash=0.3, cancel=2.0, discount=0.9, flip=False):
    return mj.Problem(
        init,
        lambda k, x, z: x + drift + z,
        lambda k, x: jnp.where(k > 1, jnp.minimum(x - fee * k, cap), jnp.inf if flip else -jnp.inf),
        3,
        noise=mj.Normal(),
        cash=lambda k, x: cash,
        cancel=lambda k, x: jnp.where(k == 2, cancel, -jnp.inf if flip else jnp.inf),
        discount=discount,
        minimize=flip,
    )


def rare(chance=1e-12, prize=2**30, small=1e-7, huge=1e30, start=1_000_000, floor=-9.0):
    table = np.array([1.0, small, huge])
    return mj.Problem(
        start,
        lambda k, x, i: x + jnp.asarray([0, 1, prize])[i],
        lambda k, x: jnp.asarray(table)[x % 3],
        3,
        noise=mj.Discrete([0.5, 0.5 - chance, chance]),
        min_continuation=lambda k, x: floor,
    )


def endless(discount=0.9, stay=0.8, cost=0.1):
    chances = mj.Discrete(lambda k, x: jnp.where(x > 0, jnp.array([stay, 1 - stay]), 0.5))
    return mj.Problem(
        0.0, lambda k, x, i: x + i, lambda k, x: x - cost, None, discount=discount, noise=chances
    )


def control(mean=5.0, left=2, fee=0.1, most=1, discount=0.95, minimize=False, at_start=False):
    return mj.Control(
        {"offer": 0.0, "left": left},
        lambda k, x, a, z: {"offer": mean + z, "left": x["left"] - a},
        lambda k, x, a: a * (x["offer"] - fee),
        3,
        actions=3,
        allowed=lambda k, x, a: a <= jnp.minimum(x["left"], most),
        noise=mj.Normal(),
        discount=discount,
        minimize=minimize,
        decide_at_start=at_start,
    )


def nested(vol=0.2, strike=1.0, premium=0.05, cap=40.0):
    return mj.Nested(
        1.0,
        lambda k, x, key: x * jnp.exp(vol * jax.random.normal(key)),
        lambda k, x, mean: jnp.clip(jnp.where(k == 2, x - strike, mean - premium), 0, cap),
        2,
    )


def bermudan(spot=100.0, vol=0.2, rate=0.05, dividend=0.01, strike=95.0, last=3.0, call=False):
    payoff = (mj.Call if call else mj.Put)(strike)
    return mj.bermudan(mj.GBM(spot, vol, rate, dividend), payoff, [1, 2, last])


def barrier(corr=0.3, up=900.0, rebate=1.0, weight=0.4, knock_in=False):
    limit = mj.Barrier(up=up, knock_in=True) if knock_in else mj.Barrier(up=up, rebate=rebate)
    model = mj.GBM([100, 90], 0.2, 0.05, corr=corr)
    return mj.bermudan(
        model, lambda s: jnp.maximum(weight * s.sum() - 70, 0), [1, 2], barrier=limit
    )


def american(spot=36.0, vol=0.2, strike=40.0, maturity=1.0, start=0.3):
    return mj.american(mj.GBM(spot, vol, 0.06), mj.Put(strike), maturity, steps=8, start=start)


def bond(vol=0.01, coupon=0.08, call=100.0, put=90.0, redemption=100.0, face=100.0, clean=True):
    return mj.bond(
        mj.HullWhite(0.04, 0.05, vol),
        coupon,
        [1, 2, 3],
        call_dates=[1.5],
        call_prices=call,
        put_dates=[2],
        put_prices=put,
        redemption=redemption,
        face=face,
        clean=clean,
    )


def contract(coupon=0.75, strike=80.0, call=105.0, knock=5.0, memory=0.5):
    return mj.contract(
        mj.GBM(80, 0.3, 0.06),
        [1, 2, 3],
        pays=lambda t, s, m: coupon * m,
        holder=lambda t, s, m: jnp.where(t > 1, jnp.maximum(s[0] - strike, 0), -jnp.inf),
        issuer=lambda t, s, m: jnp.where(t >= 2, call, jnp.inf),
        remember=lambda t, s, m: m * (s[0] > knock),
        memory=memory,
    )


def swaption(speed=0.05, vol=0.01, fixed=0.04, notional=1e6, payer=True):
    model = mj.HullWhite(0.04, speed, vol)
    return mj.swaption(model, fixed, [1, 2], [2, 3], notional=notional, payer=payer)


def swing(vol=0.3, strike=100.0, rights=2):
    return mj.swing(mj.GBM(100, vol, 0.05), mj.Put(strike), [1, 2, 3, 4], rights=rights)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(problem, rare, endless, control, nested),
        *(bermudan, barrier, american, bond, contract, swaption, swing),
    )
}


def terms(kind):
    return {name: x.default for name, x in inspect.signature(KINDS[kind]).parameters.items()}


def changed(value, share):
    """The other clause, the next whole number, or a number that is larger by this share."""
    if isinstance(value, bool):
        return not value
    return value + 1 if isinstance(value, int) else value * (1 + share)


class Blank(Method):
    """Serves any problem with draws of zero, and so has next to nothing to compile."""

    name = "Blank"

    def __init__(self):
        self._set(tile=64)

    def check(self, problem):
        pass

    def expected_nodes(self, problem):
        return 1e4

    def draw(self, problem, key, n, count, split=None):
        zeros = jnp.zeros(n)
        return Block(zeros, zeros, zeros.astype(int), None, jnp.int32(faults.NONE))


def run(problem, key=0, n=1, **options):
    return mj.estimate(problem, key, n, method=Blank(), **options)


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {run(kind()).to_json()}" for name, kind in KINDS.items())
    print("{\n" + ",\n".join(rows) + "\n}")
