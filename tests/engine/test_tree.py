"""The tiled walk against the paper's recursion, and the traps that give silently wrong answers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hardware import as_accelerator
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import musejax as mj
from musejax._base import hardware
from musejax._engine.batch import default_tile
from musejax._engine.random import Stream, fold, key_words
from musejax._engine.tree import walk
from musejax._estimator.levels import draw_levels
from musejax._estimator.plain import Plain
from musejax._methods.method import Block
from musejax._methods.sample import _sample

HORIZON, DRAWS, TILE, RANKS = 4, 37, 5, 2**15
R = [0.6, 0.62, 0.58]


def step(k, x, z):
    spots = 0.8 * x["spots"] + z[:2] + 0.1 * k
    return {"spots": spots, "ups": x["ups"] + (z[2] > 0), "mark": z[0] + 10 * z[2]}


def reward(shift, marks, poison, k, x, xp=jnp):
    """`shift` is added by stage. A node with one of `marks` pays `poison`."""
    paid = x["spots"].max() - 0.3 * x["ups"] + shift[k]
    return xp.where((xp.abs(x["mark"] - marks[k]) < 1e-5).any(), poison, paid)


class Case:
    """Every case shares one compiled program."""

    def __init__(self, key, *, r=R, cap=40, shift=(0,) * 5, start=0, poison=np.nan):
        self.key, self.r, self.cap, self.start = key, r, cap, start
        self.shift, self.poison = np.array(shift, float), np.array(poison)
        self.marks = np.full((HORIZON + 1, TILE), 1e9)
        self.init = {"spots": np.array([0.5, -0.25]) * (1 + start), "ups": start, "mark": 0.0}
        self.noise, self.levels = {}, {}
        for k, chance in enumerate([*r, 0.6], start=1):
            noise, levels = stage_numbers(fold(key_words(key), k), chance)
            self.noise[k], self.levels[k] = np.asarray(noise, float).T, np.asarray(levels)

    def poison_from(self, k, rank, count=1):
        z = self.noise[k][rank : rank + count]
        self.marks[k, :count] = z[:, 0] + 10 * z[:, 2]

    def engine(self, *, raising=True):
        paid = Partial(reward, self.shift, self.marks, self.poison)
        problem = mj.Problem(self.init, step, paid, HORIZON, noise=mj.Normal(3))
        problem = problem.given(self.start, self.init)
        method = mj.MUSE(r=self.r, max_level=self.cap, tile=TILE)
        if raising:
            return mj.sample(problem, self.key, DRAWS, method=method)
        return _sample(problem, method, key_words(self.key), DRAWS)

    def recursion(self):
        """Algorithm 2 as printed, in float64: each draw's value, nodes and top level."""
        self.used, self.largest = dict.fromkeys(self.noise, 0), 0
        return np.array([self._node(self.start + 1, self.init) for _ in range(DRAWS)]).T

    def _node(self, k, before):
        rank = self.used[k]
        self.used[k] += 1
        x = step(k, before, self.noise[k][rank])
        f = float(reward(self.shift, self.marks, self.poison, k, x, np))
        if k == HORIZON:
            return f, 1, 0
        level, r = min(int(self.levels[k][rank]), self.cap), self.r[k - 1]
        self.largest = max(self.largest, 2**level)
        y, nodes, _ = np.array([self._node(k + 1, x) for _ in range(2**level)]).T
        delta = np.maximum(f, y.mean())
        if level > 0:
            delta -= (np.maximum(f, y[0::2].mean()) + np.maximum(f, y[1::2].mean())) / 2
        return delta / ((1 - r) ** level * (1 if level == self.cap else r)), 1 + nodes.sum(), level


@jax.jit
def stage_numbers(key, r):
    stream = Stream.of(key)
    return stream.normals((3,), RANKS), draw_levels(stream, RANKS, r)[0]


def assert_same_draws(case, **options):
    values, nodes, levels = case.recursion()
    draws = case.engine(**options)
    np.testing.assert_array_equal(draws.nodes, nodes)
    np.testing.assert_array_equal(draws.levels, levels)
    np.testing.assert_allclose(draws.values, values, rtol=2e-4, atol=2e-4)
    return values


@pytest.mark.parametrize("key", range(3))
def test_the_walk_is_the_recursion_when_families_span_tiles(key):
    case = Case(key)
    values = assert_same_draws(case)
    assert case.largest > 3 * TILE
    assert np.count_nonzero(values) > DRAWS / 3


@settings(max_examples=15)
@given(
    key=st.integers(0, 2**64 - 1),
    r=st.lists(st.floats(0.52, 0.64), min_size=3, max_size=3),
    cap=st.integers(0, 5),
    start=st.integers(0, HORIZON - 1),
)
def test_the_walk_is_the_recursion_for_any_r_cap_and_start(key, r, cap, start):
    assert_same_draws(Case(key, r=r, cap=cap, start=start))


@pytest.mark.parametrize("penalty", [-1e9, -1e30])
def test_a_reward_that_forbids_stopping_rounds_nothing_away(penalty):
    values = assert_same_draws(Case(0, shift=[0, penalty, 0, penalty, 0]))
    assert np.abs(values).max() > 1


def test_a_draw_that_overflows_is_an_error():
    huge = float(jnp.finfo(jnp.result_type(float)).max) / 2
    with pytest.raises(OverflowError, match="overflowed"):
        Case(0, shift=[0, 0, 0, 0, huge]).engine()


@pytest.mark.parametrize("key", range(3))
def test_masked_lanes_leak_no_nan(key):
    # The lanes left over in a stage's last tile get the numbers of the ranks that follow.
    case = Case(key)
    case.recursion()
    for k, used in case.used.items():
        case.poison_from(k, used, TILE)
    assert np.isfinite(assert_same_draws(case)).all()


@pytest.mark.parametrize("stage", range(1, HORIZON + 1))
def test_one_live_nan_spoils_its_own_draw_and_no_other(stage):
    case = Case(0)
    case.recursion()
    case.poison_from(stage, case.used[stage] // 2)
    assert np.isnan(assert_same_draws(case, raising=False)).sum() == 1


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("stage", range(1, HORIZON + 1))
def test_a_reward_that_is_not_finite_is_an_error_naming_the_stage(stage, poison):
    case = Case(0, poison=poison)
    case.poison_from(stage, 20)
    with pytest.raises(ValueError, match=f"reward is NaN or infinite at stage {stage}:"):
        case.engine()
    assert np.isnan(case.engine(raising=False).values).sum() == 1


class Mean(Plain):
    """Every node has the level `r`, and returns its children's mean excess."""

    def levels(self, stream, k, lanes):
        return jnp.full(lanes, self.r, jnp.int32), jnp.ones(lanes)

    def combine(self, parents, excess):
        return excess.sum(axis=1) / 2.0**parents.level + 0 * parents.offers[1]


class OneLevel(mj.MUSE):
    def expected_nodes(self, problem):
        return 1

    def draw(self, problem, key, n, count, split=None):
        trees = walk(problem, Mean(problem._node, self.r, None), key, n, count, self.tile)
        return Block(trees.values[0], trees.nodes, trees.levels, None, trees.fault)


def offset(k, x):
    return jnp.where(k == 2, x, 0) + 1000 + 0.3 * k


def take(k, x, z):
    return z


def one_family(level):
    method = OneLevel(tile=256)._replace(r=np.int32(level))
    return mj.sample(mj.Problem(0.0, take, offset, 2, noise=mj.Normal()), 0, 1, method=method)


def test_a_family_of_2_to_the_25_keeps_its_mean():
    draws = one_family(25)
    assert abs(draws.values.item() - 0.3) < 4 / math.sqrt(2**25)
    assert draws.nodes.item() == pytest.approx(2**25 + 1, rel=1e-7)


@pytest.mark.parametrize("level", [41, 64, 200])
def test_a_family_too_large_to_finish_is_an_error(level):
    with pytest.raises(OverflowError, match="stage 1 drew over 2\\^40 children.*raise r"):
        one_family(level)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (hardware.CPU, [4096, 4096, 256, 32]),
        (hardware.accelerator(11 * 10**9), [2**19, 2**19, 2**16, 2**13]),
        (hardware.accelerator(60 * 10**9), [2**20, 2**20, 2**19, 2**16]),
    ],
)
def test_the_tile_follows_from_state_size_and_device(kind, expected):
    problems = [mj.Problem(np.zeros(d), take, offset, 3) for d in (1, 5, 100, 1000)]
    with as_accelerator(kind):
        assert [default_tile(problem) for problem in problems] == expected
    assert mj.MUSE().lanes(problems[0], 100) == 128
    assert mj.MUSE(tile=7).lanes(problems[0], 100) == 7
