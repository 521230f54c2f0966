"""Contracts that can end early, on a network."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees
from scipy.stats import norm

import musejax as mj
from musejax._guides.ending import Edges, Ending

DATES, YEARS, VOL, RATE = 12, 1.0, 0.25, 0.05


def _flags(*rows):
    return np.array(rows, np.float32).T[:, :, None].repeat(40, axis=2)


@pytest.mark.parametrize(
    ("flag", "rewards", "found"),
    [
        ([1, 1, 0, 0], [3, 4, 0, 0], True),
        ([1, 0, 1, 0], [3, 0, 4, 0], False),  # It comes back.
        ([1, 1, 0, 0], [3, 4, 1, 2], False),  # It goes on paying, as a knock-in does.
        ([0, 0, 0, 0], [0, 0, 0, 0], False),  # It is not yet knocked in.
        ([1, 1, 1, np.nan], [3, 4, 1, 0], False),  # Scouts drifted to where the step fails.
    ],
)
def test_an_ending_lasts_and_always_pays_the_same(flag, rewards, found):
    spots = np.random.default_rng(0).random((4, 1, 40), np.float32)
    ending = Ending.among(np.hstack([spots, _flags(flag)]), _flags(rewards)[:, 0])
    assert (ending is not None) == found
    assert not found or ending.flags.tolist() == [np.inf, 0]


def test_paths_that_are_over_go_on_from_live_ones():
    ending = Ending(np.array([np.inf, 0.0]), np.array(0.5))
    state = jnp.arange(5.0), jnp.array([False, True, False, True, False])
    (spots, alive), ends = ending.replaced(state)
    assert spots.tolist() == [3, 1, 1, 3, 3]
    assert alive.all()
    assert (ends != state[1]).all()


def test_each_edge_is_found_once():
    random = np.random.default_rng(0)
    price, rate = random.uniform(80, 120, 50_000), random.normal(0, 1, 50_000)
    z = random.normal(size=(2, 50_000))
    ends = (price * np.exp(0.1 * z[0]) > 130) | (rate + 0.5 * z[1] < -2)
    factors, sizes = (
        np.stack([price, price, rate]),
        np.stack([price / 10, price / 10, 0.5 + 0 * rate]),
    )
    edges = Edges.among(factors, sizes, sizes * z[[0, 0, 1]], ends)
    found = sorted(zip(edges.side, edges.factor, edges.logs, edges.level, strict=True))
    expected = [(-1, 2, 0, 2), (0, 0, 0, 0), (0, 0, 0, 0), (1, 0, 1, np.log(130))]
    np.testing.assert_allclose(found, expected, atol=2e-3)


@given(st.floats(-3, 9), st.floats(0, 3), st.floats(-3, 3), st.sampled_from([1, -1]), st.booleans())
def test_crossing_an_edge_is_a_control_of_mean_zero(factor, size, level, side, logs):
    edges = Edges(*(np.array([x]) for x in (0, side, logs, level)))
    z = np.linspace(-9, 9, 18001)
    crossed = edges.crossed(*(jnp.asarray(x + 0 * z)[None] for x in (factor, size, size * z)))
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


def knock_out(payoff, **barrier):
    model, dates = mj.GBM([100.0, 100.0], VOL, RATE), np.arange(1, DATES + 1) * YEARS / DATES
    return mj.bermudan(model, payoff, dates, barrier=mj.Barrier(**barrier))


@pytest.mark.slow
def test_a_knock_out_has_its_value_and_delta_and_its_guide_can_be_saved(tmp_path):
    def truth(spot):
        return induced(lambda a, b: np.maximum(a, b) - 100, 140, [spot, 100])

    option = knock_out(mj.MaxCall(100.0), up=140.0)
    mj.fit_guide(option, 0).save(tmp_path / "guide")
    method = mj.Guided(guide=mj.load_guide(tmp_path / "guide"))
    res = mj.estimate(option, 1, 200_000, method=method)
    assert_agrees(res.value, res.stderr, truth(100), cap=0.005)
    delta = mj.greeks(option, 2, 200_000, method=method).delta
    assert max(delta.stderr) < 0.01
    assert (abs(delta.value - (truth(100.5) - truth(99.5))) < 4 * delta.stderr).all()


@pytest.mark.slow
def test_a_knock_out_that_a_user_wrote():
    def step(k, state, z):
        spots = state["spots"] * jnp.exp((RATE - VOL**2 / 2) / DATES + VOL * z / DATES**0.5)
        return {"spots": spots, "out": jnp.maximum(state["out"], spots.min() <= 70)}

    def reward(k, state):
        paid = jnp.maximum(100 - state["spots"].min(), 0) * (1 - state["out"])
        return jnp.exp(-RATE * k / DATES) * paid

    start = {"spots": np.full(2, 100.0), "out": 0.0}
    problem = mj.Problem(start, step, reward, DATES, noise=mj.Normal(2), min_reward=0)
    truth = induced(lambda a, b: 100 - np.minimum(a, b), 70, [100, 100])
    res = mj.estimate(problem, 0, 200_000)
    assert_agrees(res.value, res.stderr, truth, cap=0.005)
