"""Guides in a user's own JAX code: policies, refits, and audits of a user's own policy."""

import contracts
import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from reference import assert_agrees, assert_mean
from scipy import stats

import musejax as mj

slow = pytest.mark.slow


def search(cost):
    return mj.Problem(0.0, lambda k, x, z: z, lambda k, x: x - cost * k, 10, noise=mj.Normal())


def search_values(cost):
    """Of going on from stages 0 to 9, before the costs so far."""
    values = [-cost]
    for _ in range(9):
        values.append(values[-1] * stats.norm.cdf(values[-1]) + stats.norm.pdf(values[-1]) - cost)
    return values[::-1]


@pytest.fixture(scope="module")
def guide():
    return mj.fit_guide(search(0.1), 0)


@slow
def test_a_users_own_scan_earns_the_rules_value(guide):
    stops = mj.policy(search(0.1), guide)

    def path(z):
        def stage(paid, now):
            return jnp.where(jnp.isnan(paid) & stops(*now), now[1] - 0.1 * now[0], paid), None

        return jax.lax.scan(stage, jnp.nan, (jnp.arange(1, 11), z))[0]

    paid = jax.jit(jax.vmap(path))(np.random.default_rng(0).normal(size=(2**17, 10)))
    assert_mean(paid, search_values(0.1)[0], cap=0.0025)
    assert stops.continuation(3, 0.0) == pytest.approx(search_values(0.1)[3] - 0.3, abs=1e-3)
    assert stops.continuation(10, 0.0) == 0 and stops(10, -9.0).item() is True


@slow
def test_a_sweep_refits_and_prices_inside_one_jit(guide):
    def value(cost):
        method = mj.Guided(guide=mj.refit(guide, search(cost), 1))
        return mj.price(search(cost), 0, 20_000, method=method)

    costs = np.linspace(0.05, 1.5, 8)
    found = jax.jit(jax.vmap(value))(costs)
    assert found.tolist() == pytest.approx([search_values(c)[0] for c in costs], abs=0.001)


@slow
def test_another_shape_is_refused_with_the_cause(guide):
    other = mj.Problem(0.0, lambda k, x, z: z, lambda k, x: x, 9, noise=mj.Normal())
    for call in lambda: mj.refit(guide, other, 0), lambda: mj.policy(other, guide):
        with pytest.raises(ValueError, match="10 stages, where this one has 9"):
            call()
    with pytest.raises(TypeError, match="guide is"):
        mj.refit(other, guide, 0)
    with pytest.raises(ValueError, match="pass one of them"):
        mj.Guided(policy=lambda k, x: True, continuation=lambda k, x: 0.0)


@slow
def test_a_refitted_network_is_sharp_on_its_new_problem():
    typical = zoo.geometric("Put", 5, 100, 0.05, 0, 0.3, 6, 2)
    other = zoo.geometric("Put", 5, 90, 0.03, 0, 0.6, 6, 2)
    guide = mj.refit(mj.fit_guide(typical.option(), 0), other.option(), 0)
    res = mj.estimate(other.option(), 0, 100_000, method=mj.Guided(guide=guide))
    assert_agrees(res.value, res.stderr, other.truth(), cap=0.001)


@slow
def test_a_users_policy_for_a_control_is_audited(tmp_path):
    """Resetting a machine at a wear of 4 is too soon."""
    machine, chances = zoo.ZOO["machine"], np.array([0.35, 0.6, 0.05])

    def early(k, wear):
        return wear >= 4

    wear = np.arange(8)
    moves = sum(p * np.eye(8)[np.where(wear >= 4, 0, wear) + i] for i, p in enumerate(chances))
    costs = np.linalg.solve(np.eye(8) - 0.95 * moves, np.where(wear >= 4, 10, 0.2 * wear))
    mj.fit_guide(machine.option(), 0, policy=early).save(tmp_path / "guide")
    with pytest.raises(ValueError, match="pass the same function as policy="):
        mj.load_guide(tmp_path / "guide")
    method = mj.Guided(guide=mj.load_guide(tmp_path / "guide", policy=early))
    res = mj.estimate(machine.option(), 0, 100_000, method=method)
    assert_agrees(res.value, res.stderr, exact.machine(chances, 30, 0.2, 10, 0.95), cap=1e-5)
    assert_agrees(*res.rule, 0.95 * chances @ costs[:3], cap=0.03)
    assert mj.policy(machine.option(), method.guide)(3, 4) == 1
    with pytest.raises(ValueError, match="takes what is not allowed"):
        mj.estimate(machine.option(), 0, 1000, method=mj.Guided(policy=lambda k, wear: wear))


@slow
def test_a_controls_policy_gives_actions_and_values_in_the_rewards_units():
    machine = zoo.ZOO["machine"]
    best = mj.policy(machine.option(), mj.fit_guide(machine.option(), 0))
    assert jax.vmap(best, (None, 0))(500, jnp.array([0, 30])).tolist() == [0, 1]
    for k in 1, 500:
        assert best.continuation(k, 0).tolist() == pytest.approx([machine.truth()] * 2, rel=1e-4)


@slow
def test_an_option_may_be_exercised_today():
    option = contracts.put(dates=[0, 1, 2, 3])
    stops = mj.policy(option, mj.fit_guide(option, 0))
    assert stops(0, 60.0) and not stops(0, 100.0)
    assert stops.continuation(0, 100.0) == pytest.approx(8.19084, abs=0.002)
