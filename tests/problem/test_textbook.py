"""A decision process as it is printed: a first choice at the start, and rewards by outcome."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_agrees, assert_mean

import musejax as mj

RANDOM = np.random.default_rng(0)
MOVES = RANDOM.dirichlet(np.ones(4), size=(4, 2))  # state, action, next state
REWARDS = RANDOM.normal(size=(4, 2, 4))


def process(horizon, **options):
    return mj.Control(
        1,
        lambda k, x, a, after: after,
        lambda k, x, a, after: jnp.asarray(REWARDS)[x, a, after] + k * (horizon is not None),
        horizon,
        actions=2,
        discount=0.9,
        noise=mj.Discrete(lambda k, x, a: jnp.asarray(MOVES)[x, a]),
        **options,
    )


def action_values(stages, by_stage=True):
    """At stage 1."""
    worths = np.zeros((4, 2))
    for k in range(stages, 0, -1):
        worths = (MOVES * (REWARDS + k * by_stage + 0.9 * worths.max(axis=1))).sum(axis=2)
    return worths


def test_plain_muse_decides_at_the_start_and_pays_by_outcome():
    draws = mj.sample(process(2, decide_at_start=True), 0, 2**17, method=mj.MUSE(r=0.575))
    assert_mean(draws.values, action_values(2)[1].max(), cap=0.025)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "at_start"), [(6, True), (None, False)])
def test_a_table_gives_the_value_of_value_iteration(horizon, at_start):
    values = action_values(horizon or 300, horizon is not None).max(axis=1)
    res = mj.estimate(process(horizon, decide_at_start=at_start), 0, 2**15)
    truth = values[1] if at_start else 0.9 * MOVES[1, 0] @ values
    assert_agrees(res.value, res.stderr, truth, cap=3e-6, truth_stderr=3e-7)


@pytest.mark.slow
def test_each_action_is_valued_with_its_outcomes_reward():
    found = mj.decide(process(6, decide_at_start=True), 1, 1, key=0)
    assert found.values == pytest.approx(action_values(6)[1], abs=1e-4)


@pytest.mark.parametrize("minimize", [False, True])
def test_the_best_allowed_action_is_the_largest_reward_or_the_smallest_cost(minimize):
    def paid(k, x, a):
        return jnp.array([2.0, -9.0, 1.0, 3.0])[a]

    terms = {"actions": 4, "allowed": lambda k, x, a: a != 1, "minimize": minimize}
    problem = mj.Control(0.0, lambda k, x, a, z: z, paid, 2, noise=mj.Normal(), **terms)
    found = mj.decide(problem, 2, 0.0, key=0, method=mj.MUSE(max_level=3))
    assert found.action == (2 if minimize else 3)
    assert found.bias.startswith("biased low" if minimize else "biased high")
