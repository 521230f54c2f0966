"""Swing options from a cold start, and how a draw's cost grows with dates and actions."""

import resource
import time

import jax.numpy as jnp
import zoo

import musejax as mj


def swing_row(assets, rights, goal):
    """A put on 50 dates, or a basket put, which has no reference."""
    option, truth, _ = zoo.swing(100, 0.05, 0.3, 50, 1, rights)
    if assets > 1:
        model = mj.GBM([100] * assets, 0.3, 0.05, corr=0.3)
        problem = mj.swing(model, mj.BasketPut(100), zoo.even(50, 1), rights=rights)
    began = time.perf_counter()
    res = mj.estimate(problem if assets > 1 else option(), 0, **goal)
    found = {"assets": assets, "rights": rights, "value": res.value, "stderr": res.stderr}
    found["seconds"] = time.perf_counter() - began
    found["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if assets == 1 and abs(res.value - truth()) > 5 * res.stderr:
        raise SystemExit(f"wrong answer: {res}")
    return found | {"warned": len(res.warnings)}


def nodes_a_draw(stages, actions):
    """A store that trades any of `actions` amounts, in steps of one unit."""

    def change(a):
        return a - actions // 2

    def step(k, x, a, z):
        return 3 + 0.85 * (x[0] - 3) + 0.3 * z, x[1] + (k > 1) * change(a)

    def cash(k, x, a):
        return -change(a) * x[0] - 0.02 * change(a) ** 2

    def fits(k, x, a):
        return jnp.abs(x[1] + change(a) - 6) <= 6

    store = mj.Control(
        (3.0, 0), step, cash, stages, actions=actions, allowed=fits, noise=mj.Normal()
    )
    res = mj.estimate(store, 0, 100_000)
    return {"stages": stages, "actions": actions, "nodes": res.nodes / res.n}
