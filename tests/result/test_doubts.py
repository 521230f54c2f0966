"""What a result cannot vouch for, it says."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_agrees

import musejax as mj


def with_cost(cost):
    return mj.Problem(0.0, lambda k, x, z: z, lambda k, x: x - cost * k, 10, noise=mj.Normal())


@pytest.mark.slow
def test_price_warns_of_a_guide_that_is_far_from_its_problem():
    method = mj.Guided(guide=mj.fit_guide(with_cost(0.1), 0))

    def price(cost):
        return mj.price(with_cost(cost), 1, 20_000, method=method)

    swept = jax.jit(jax.vmap(price))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert swept(np.full(2, 0.1))[0] == pytest.approx(0.8194, abs=0.002)
        swept(np.array([0.1, 0.11])).block_until_ready()
    for cost in 0.3, 1.0:
        with pytest.warns(mj.MuseWarning, match="fitted to a problem far from this one"):
            swept(np.array([0.1, cost])).block_until_ready()
    with pytest.warns(mj.MuseWarning, match="call fit_guide on this problem"):
        price(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("pays", [lambda p: p != 0, lambda p: ~(p == 0)])
def test_a_jump_made_by_an_equality_counts_in_vega(pays):
    def payoff(s):
        p = jnp.maximum(100 - s[0], 0)
        return jnp.where(pays(p), p + 10, 0)

    option = mj.bermudan(mj.GBM(100, 0.2, 0.05), payoff, [1])
    vega = mj.greeks(option, 0, 10**6, which="vega").vega
    assert_agrees(vega.value[0], vega.stderr[0], 44.09, cap=0.35)
