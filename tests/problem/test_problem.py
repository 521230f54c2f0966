"""What `Problem` takes, and what it says about the rest."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import musejax as mj
from musejax._engine.batch import Batch

ONE_LINE = r"\A{} .*: .*\Z"


def walk(k, x, z):
    return x + z


def total(k, x):
    return jnp.sum(x)


def problem(**changes):
    usual = {"init": 0.0, "step": walk, "reward": total, "horizon": 3, "noise": mj.Normal()}
    return mj.Problem(**usual | changes)


def one_stage(problem):
    """The state and reward of stage 1 in two lanes, whose normals are 0.5 and 1.5."""

    def run(problem):
        batch, k = Batch(problem), problem.start + 1
        x = batch.step(k, batch.start(2), jnp.array([0.5, 1.5]))
        return x, batch.worth(k, x)

    return jax.jit(run)(problem)


@pytest.mark.parametrize(
    "init",
    [[1, 2], [1.0, np.float32(2)], np.array([1, 2]), jnp.array([1, 2]), pd.Series([1, 2])]
    + [np.float32([1, 2]), np.uint8([1, 2]), pd.DataFrame([[1, 2]])],
    ids=lambda init: type(init).__name__,
)
def test_ordinary_states_become_floats_when_step_makes_them_so(init):
    assert one_stage(problem(init=init))[1].tolist() == [4, 6]


class State(NamedTuple):
    level: float
    lagged: float
    counts: dict


def test_a_pytree_state_keeps_its_integers_and_booleans():
    def step(k, x, z):
        counts = {"ups": x.counts["ups"] + (z > 1), "ever": x.counts["ever"] | (z > 1)}
        return State(x.level + z, x.level, counts)

    init = State(0, 0, {"ups": 0, "ever": False})
    x, paid = one_stage(problem(init=init, step=step, reward=lambda k, x: x.counts["ever"]))
    assert [leaf.dtype.kind for leaf in jax.tree.leaves(x)] == ["f", "f", "b", "i"]
    assert paid.tolist() == [0, 1]


@dataclasses.dataclass
class Unhashable:
    scale: float

    def __call__(self, k, x):
        return self.scale * x


def scaled(scale, k, x):
    return scale * x


@pytest.mark.parametrize(
    "reward",
    [Unhashable(2), functools.partial(scaled, 2), Partial(scaled, 2), jax.jit(lambda k, x: 2 * x)]
    + [lambda *args: 2 * args[1], lambda k, x, scale=2: jnp.array([scale * x])],
)
def test_any_callable_is_a_reward(reward):
    assert one_stage(problem(reward=reward))[1].tolist() == [1, 3]


def test_a_step_may_ignore_its_noise():
    assert one_stage(problem(step=lambda k, x, z: x + np.float32(2) * k))[1].tolist() == [2, 2]


def test_a_problem_is_immutable_and_keeps_its_own_numbers():
    init = np.zeros(2)
    made = problem(init=init)
    init[0] = 5
    assert made.init.tolist() == [0, 0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        made.horizon = 4


def test_given_changes_leaves_only():
    whole = problem(init=[0.0, 0.0])
    later = whole.given(2, pd.Series([3, 4]))
    assert jax.tree.structure(later) == jax.tree.structure(whole)
    assert (later.start, later.init.tolist(), later.init.dtype) == (2, [3, 4], whole.init.dtype)
    assert (whole.start, whole.init.tolist()) == (0, [0, 0])
    assert problem(init=0).given(1, 0.5).init == 0.5


@pytest.mark.parametrize(
    ("name", "value"),
    [("init", x) for x in (np.nan, [1, np.nan], "1", 1j, None, {}, [[1, 2], [3]], object())]
    + [("step", x) for x in (None, 3, lambda x, z: x)]
    + [("reward", x) for x in (0.0, lambda x: x)]
    + [("horizon", x) for x in (0, -1, 2.5, "3", True, None, math.inf, math.nan)]
    + [("noise", x) for x in (3, "normal", mj.Normal)]
    + [("min_reward", x) for x in (np.nan, [0, 1], "0")]
    + [("factors", 1)],
)
def test_bad_arguments(name, value):
    with pytest.raises((TypeError, ValueError), match=ONE_LINE.format(name)):
        problem(**{name: value})


def test_a_key_is_not_a_state():
    with pytest.raises(TypeError, match="init holds a key"):
        problem(init=(0.0, jax.random.key(0)))


@pytest.mark.parametrize("shape", [0, -1, 2.5, (2, 0), None])
def test_bad_noise_shapes(shape):
    with pytest.raises((TypeError, ValueError), match=ONE_LINE.format("shape")):
        mj.Normal(shape)


@pytest.mark.parametrize(
    ("name", "k", "x"),
    [("k", k, 0.0) for k in (-1, 3, 1.5, None)]
    + [("x", 1, x) for x in ([1, 2], np.nan, "1", {"a": 1}, None)],
)
def test_bad_arguments_of_given(name, k, x):
    with pytest.raises((TypeError, ValueError), match=ONE_LINE.format(name)):
        problem().given(k, x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda k, x, z: jnp.append(x, z)}, "step turns a state of shape"),
        ({"step": lambda k, x, z: {"x": z}}, "step turns a state of shape"),
        ({"step": lambda k, x, z: None}, "step turns a state of shape"),
        ({"step": lambda k, x, z: x + z if z > 0 else x}, "step cannot be traced"),
        ({"step": lambda k, x, z: np.exp(z)}, "step cannot be traced"),
        ({"step": lambda k, x, z: [0.1, 0.2, 0.3][k - 1] * z}, "step cannot be traced"),
        ({"step": lambda k, x, z: x + np.random.normal()}, "step draws random numbers outside"),
        (
            {"step": lambda k, x, z: x + np.random.default_rng().random(2), "init": [0, 0]},
            "step draws random numbers outside",
        ),
        ({"noise": None}, "step uses its key as a number"),
        ({"noise": None, "step": lambda k, x, z: z}, "step uses its key as a number"),
        ({"reward": lambda k, x: jnp.stack([x, x])}, "reward returns float"),
        ({"reward": lambda k, x: x * 1j}, "reward returns complex"),
        ({"reward": lambda k, x: None}, "reward returns NoneType"),
        ({"reward": lambda k, x: (x, x)}, "reward returns tuple"),
        ({"reward": lambda k, x: max(x, 0)}, "reward cannot be traced"),
        ({"reward": lambda k, x: math.exp(-k) * x}, "reward cannot be traced"),
        ({"reward": lambda k, x: np.ones(4)[k] * x}, "reward cannot be traced"),
        ({"reward": lambda k, x: x[None][x[None] > 0].sum()}, "reward cannot be traced"),
        ({"reward": lambda k, x: x[:k].sum(), "init": [0, 0]}, "reward cannot be traced"),
        ({"reward": lambda k, x: {1: 0.9, 2: 0.8}[k] * x}, "reward cannot be traced"),
    ],
)
def test_bad_functions_are_named_before_anything_is_compiled(changes, message):
    with pytest.raises(
        (TypeError, ValueError), match=rf"\A{message}.*: .*(\nFor simplicity|\n-|\Z)"
    ):
        mj.sample(problem(**changes), 0, 10)
