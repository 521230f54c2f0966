"""A declared outcome counts by what it adds to the value, and whole numbers are exact."""

import families
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agrees
from scipy import stats

import musejax as mj

slow = pytest.mark.slow
STAGES, DRAWS = 5, 10_000


def check(problem, truth, cap, n=DRAWS, **options):
    res = mj.estimate(problem, 0, n, **options)
    assert_agrees(res.value, res.stderr, truth, cap=cap)


def offers(amounts, chances):
    """Fresh at each stage, and their exact value."""
    table, value = jnp.asarray(amounts, float), -np.inf
    for _ in range(STAGES):
        value = np.dot(chances, np.maximum(amounts, value))
    noise = mj.Discrete(chances)
    return mj.Problem(0.0, lambda k, x, i: table[i], lambda k, x: x, STAGES, noise=noise), value


def beside_normals(chance, prize):
    """The exact value of standard normal offers, which a prize replaces with this chance."""
    value = chance * prize
    for _ in range(STAGES - 1):
        usual = value * stats.norm.cdf(value) + stats.norm.pdf(value)
        value = (1 - chance) * usual + chance * prize
    return value


def flagged(chance):
    return {"z": mj.Normal(), "flag": mj.Discrete([1 - chance, chance])}


def flag_in_the_state(chance, prize):
    return mj.Problem(
        (0.0, 0),
        lambda k, x, z: (z["z"], z["flag"]),
        lambda k, x: jnp.where(x[1] == 1, prize, x[0]),
        STAGES,
        noise=flagged(chance),
    )


def walk(start, moves, chances, pays):
    """It takes the moves with the chances of its parity, and is paid by how far it has come."""
    first, moves = jnp.asarray(start), jnp.asarray(moves)
    chances, (slope, level, prize) = jnp.asarray(chances), jnp.asarray(pays)

    def reward(k, x):
        return (
            slope * jnp.maximum(x - first, 0).clip(max=9) + prize * (x - first <= -level)
        ) * 0.9**k

    noise = mj.Discrete(lambda k, x: chances[x % 2])
    return mj.Problem(np.int32(start), lambda k, x, i: x + moves[i], reward, STAGES, noise=noise)


def walk_value(start, moves, chances, pays):
    slope, level, prize = pays
    stages = [{start}]
    for _ in range(STAGES):
        stages.append({x + move for x in stages[-1] for move in moves})
    going_on = dict.fromkeys(stages[-1], -np.inf)
    for k in range(STAGES, 0, -1):
        value = {
            x: max((slope * np.clip(x - start, 0, 9) + prize * (x - start <= -level)) * 0.9**k, c)
            for x, c in going_on.items()
        }
        going_on = {x: chances[x % 2] @ [value[x + m] for m in moves] for x in stages[k - 1]}
    return going_on[start]


def check_walk(start, fall, exponents, up, prize):
    """One rare fall pays the prize, or it takes two."""
    rare = 10.0 ** -np.array(exponents)[:, None]
    chances = np.hstack([(1 - rare) * [up, 1 - up], rare])
    falls = 1 + (max(exponents) <= 6)
    pays = 1.0, falls * fall - 5.5, prize / rare.max() ** falls
    truth = walk_value(start, (1, -1, -fall), chances, pays)
    res = mj.estimate(walk(start, (1, -1, -fall), chances, pays), 0, 1000)
    # Each chance and each discount is rounded to float32, and a path has several.
    assert_agrees(res.value, res.stderr, truth, cap=1e-6 * truth, truth_stderr=2e-7 * truth)


WALKS = {
    "fall": st.sampled_from([20, 33, 1001, 50_000]),
    "exponents": st.tuples(st.integers(2, 12), st.integers(2, 12)),
    "up": st.floats(0.2, 0.8),
    "prize": st.floats(0.01, 10),
}


@given(start=st.integers(2**25, 2**31 - 6) | st.integers(300_000 - 2**31, -(2**25)), **WALKS)
@settings(max_examples=6)
def test_generated_walks_among_large_integers_agree_with_induction(start, **terms):
    check_walk(start, **terms)


@slow
@given(start=st.integers(-(10**7), 10**7), **WALKS)
@settings(max_examples=10)
def test_generated_walks_among_smaller_integers_agree_with_induction(start, **terms):
    check_walk(start, **terms)


@slow
def test_a_walk_from_a_large_whole_float():
    start = 1e6
    problem = mj.Problem(
        start,
        lambda k, x, up: x + 2 * up - 1,
        lambda k, x: jnp.maximum(x - start, 0) * 0.9**k,
        20,
        noise=mj.Discrete([0.5, 0.5]),
    )
    value, gains = np.zeros(43), np.maximum(np.arange(-21, 22), 0)
    for k in range(20, 0, -1):
        value = np.convolve(np.maximum(value, gains * 0.9**k), [0.5, 0, 0.5], "same")
    assert value[21] == pytest.approx(0.775913, abs=1e-6)
    res = mj.estimate(problem, 0, DRAWS)
    assert_agrees(res.value, res.stderr, value[21], cap=1e-6, truth_stderr=1e-7)


NEEDLE = np.where(
    np.arange(100_000) == 61_803,
    [[1e12], [1e-12]],
    [np.arange(100_000) % 3, np.full(100_000, 1e-5)],
)


@slow
@pytest.mark.parametrize(
    ("amounts", "chances", "cap"),
    [
        ([0, 1, 2, 3, 2e9], [(1 - 5e-10) / 4] * 4 + [5e-10], 1e-6),
        (NEEDLE[0], NEEDLE[1] / NEEDLE[1].sum(), 2e-3),
    ],
    ids=["one in two billion", "a needle among a hundred thousand"],
)
def test_rare_offers(amounts, chances, cap):
    check(*offers(amounts, chances), cap, n=2 * DRAWS)


@slow
@pytest.mark.parametrize(("chance", "prize"), [(1e-5, 1e4), (1e-12, 1e11)])
def test_a_rare_flag_beside_normals(chance, prize):
    check(flag_in_the_state(chance, prize), beside_normals(chance, prize), 1e-4)


@slow
def test_a_rare_jump_that_pays_only_later():
    """The state is then far beyond all that ordinary paths meet."""
    problem = mj.Problem(
        0.0,
        lambda k, x, z: x + z["z"] + 1e8 * z["flag"],
        lambda k, x: jnp.where(k == STAGES, x, -1e3),
        STAGES,
        noise=flagged(1e-9),
    )
    check(problem, 0.1 * STAGES, 1e-4)


@slow
def test_a_prize_that_needs_two_flags_at_once():
    flags = 22
    problem = mj.Problem(
        0.0,
        lambda k, x, z: 1e11 * (z[0] & z[1]) + z[-1],
        lambda k, x: x,
        STAGES,
        noise=mj.Discrete(np.tile([1 - 1e-6, 1e-6], (flags, 1))),
    )
    both = offers([0, 1, 1e11], [1 - 1e-6, 1e-6, 1e-12])[1]
    res = mj.estimate(problem, 0, DRAWS)
    # Each flag's chance is rounded to float32.
    assert_agrees(res.value, res.stderr, both, cap=1e-6, truth_stderr=flags * 2e-8 * both)


@slow
def test_insuring_against_a_rare_loss():
    """Cover costs 1 a stage, and the loss is expected to cost 0.5 or 2, by the stage."""
    problem = mj.Control(
        0,
        lambda k, x, a, hit: hit,
        lambda k, x, a, hit: jnp.where(a == 1, 1.0, 1e10 * hit),
        4,
        actions=2,
        noise=mj.Discrete(lambda k, x: jnp.array([1, jnp.where(k % 2, 5e-11, 2e-10)])),
        minimize=True,
    )
    check(problem, 3.0, 1e-6)


def test_plain_muse_refuses_an_outcome_that_its_draws_cannot_meet():
    def mean(chance, prize):
        table, noise = jnp.array([0, 1, prize]), mj.Discrete([0.5, 0.5 - chance, chance])
        problem = mj.Problem(0.0, lambda k, x, i: table[i], lambda k, x: x, 1, noise=noise)
        return np.asarray(mj.sample(problem, 0, 4096).values, float)

    with pytest.raises(
        ValueError, match=r"chance of about 1e-09 that may move the value by (1|0\.9)"
    ):
        mean(1e-9, 1e9)
    draws = mean(1e-9, 1e3)
    assert_agrees(draws.mean(), draws.std() / 64, 0.5, cap=0.01)


@slow
def test_a_network_is_refused_unless_its_run_meets_the_outcome():
    method = mj.Guided(paths=2**12)
    with pytest.raises(ValueError, match="10,000 draws cannot be expected to meet them"):
        mj.estimate(flag_in_the_state(1e-7, 1e7), 0, DRAWS, method=method)
    check(flag_in_the_state(1e-2, 10.0), beside_normals(1e-2, 10), 0.1, n=10**5, method=method)


@slow
def test_a_reward_that_fails_after_a_rare_outcome_is_an_error():
    with pytest.raises(ValueError, match="reward is NaN or infinite at stage 1"):
        mj.estimate(flag_in_the_state(1e-10, np.nan), 0, DRAWS)


@slow
def test_a_table_that_is_refitted_counts_a_prize_that_it_has_no_state_for():
    chances = [(1 - 5e-10) / 4] * 4 + [5e-10]
    guide = mj.fit_guide(offers([0, 1, 2, 3, 2e9], chances)[0], 0)
    check(*offers([0, 1, 2, 3, 4e9], chances), 2e-6, method=mj.Guided(guide=guide))


@slow
def test_a_table_serves_256_actions():
    contract = families.inventory(3, 255, 20, 1, 15, 0.5, 6)
    check(contract.option(), contract.truth(), 1e-4)
