"""A network finds the states in which a contract is knocked out, and the barriers to them."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees
from scipy.stats import norm

import musejax as mj
from musejax._guides.knock_out import Barriers, KnockOut

DATES, YEARS, VOL, RATE = 12, 1.0, 0.25, 0.05


def _flags(*rows):
    return np.array(rows, np.float32).T[:, :, None].repeat(40, axis=2)


@pytest.mark.parametrize(
    ("flag", "rewards", "found"),
    [
        ([1, 1, 0, 0], [3, 4, 0, 0], [np.inf, 0]),
        ([1, 0, 1, 0], [3, 0, 4, 0], None),  # It comes back.
        ([1, 1, 0, 0], [3, 4, 1, 2], None),  # It goes on paying, as a knock-in does.
        ([0, 0, 0, 0], [0, 0, 0, 0], None),  # It is not yet knocked in.
        ([1, 1, 1, np.nan], [3, 4, 1, 0], None),  # Paths drifted to where the step fails.
    ],
)
def test_a_knock_out_lasts_and_always_pays_the_same(flag, rewards, found):
    spots = np.random.default_rng(0).random((4, 1, 40), np.float32)
    knock_out = KnockOut.among(np.hstack([spots, _flags(flag)]), _flags(rewards)[:, 0])
    assert (knock_out and knock_out.flags.tolist()) == found


def test_paths_that_are_over_go_on_from_live_ones():
    knock_out = KnockOut(np.array([np.inf, 0.0]), np.array(0.5))
    state = jnp.arange(5.0), jnp.array([False, True, False, True, False])
    (spots, alive), ends = knock_out.replaced(state)
    assert spots.tolist() == [3, 1, 1, 3, 3]
    assert alive.all()
    assert (ends != state[1]).all()


def test_each_barrier_is_found_once():
    random = np.random.default_rng(0)
    price, rate = random.uniform(80, 120, 50_000), random.normal(0, 1, 50_000)
    z = random.normal(size=(2, 50_000))
    ends = (price * np.exp(0.1 * z[0]) > 130) | (rate + 0.5 * z[1] < -2)
    factors, sizes = (
        np.stack([price, price, rate]),
        np.stack([price / 10, price / 10, 0.5 + 0 * rate]),
    )
    barriers = Barriers.among(factors, sizes, sizes * z[[0, 0, 1]], ends)
    found = sorted(zip(barriers.side, barriers.factor, barriers.logs, barriers.level, strict=True))
    expected = [(-1, 2, 0, 2), (0, 0, 0, 0), (0, 0, 0, 0), (1, 0, 1, np.log(130))]
    np.testing.assert_allclose(found, expected, atol=2e-3)


@given(st.floats(-3, 9), st.floats(0, 3), st.floats(-3, 3), st.sampled_from([1, -1]), st.booleans())
def test_crossing_a_barrier_is_a_control_of_mean_zero(factor, size, level, side, logs):
    barriers = Barriers(*(np.array([x]) for x in (0, side, logs, level)))
    z = np.linspace(-9, 9, 18001)
    crossed = barriers.crossed(*(jnp.asarray(x + 0 * z)[None] for x in (factor, size, size * z)))
    assert abs(np.asarray(crossed, float) @ norm.pdf(z) * 0.001) < 1e-6


def induced(payoff, barrier, spots):
    """The value on two independent assets, by cells of the log spots that end at the barrier."""
    side, years = np.sign(100 - barrier), YEARS / DATES
    walls = np.sort(np.log(barrier) + side * np.linspace(0, 1.6, 1601))
    cells = np.exp((walls[1:] + walls[:-1]) / 2)

    def chances(spots):
        mean = np.log(spots)[:, None] + (RATE - VOL**2 / 2) * years
        return np.diff(norm.cdf(walls, mean, VOL * years**0.5)) * np.exp(-RATE * years / 2)

    value = paid = np.maximum(payoff(cells[:, None], cells), 0)
    step, first = chances(cells), chances(np.asarray(spots, float))
    for _ in range(DATES - 1):
        value = np.maximum(paid, step @ value @ step.T)
    return first[0] @ value @ first[1]


@pytest.mark.slow
def test_a_saved_network_keeps_the_knock_out_that_a_user_wrote(tmp_path):
    def step(k, state, z):
        spots = state["spots"] * jnp.exp((RATE - VOL**2 / 2) / DATES + VOL * z / DATES**0.5)
        return {"spots": spots, "out": jnp.maximum(state["out"], spots.min() <= 70)}

    def reward(k, state):
        paid = jnp.maximum(100 - state["spots"].min(), 0) * (1 - state["out"])
        return jnp.exp(-RATE * k / DATES) * paid

    start = {"spots": np.full(2, 100.0), "out": 0.0}
    problem = mj.Problem(start, step, reward, DATES, noise=mj.Normal(2), min_reward=0)
    truth = induced(lambda a, b: 100 - np.minimum(a, b), 70, [100, 100])
    mj.fit_guide(problem, 0, paths=2**15).save(tmp_path / "guide")
    guide = mj.load_guide(tmp_path / "guide")
    assert guide.feature_map.knock_out.barriers.side.any()
    res = mj.estimate(problem, 0, 200_000, method=mj.Guided(guide=guide))
    assert_agrees(res.value, res.stderr, truth, cap=0.005)
