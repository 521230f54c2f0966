"""The control by quadrature has mean zero for any lattice, and is sharp for a good one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_mean
from scipy import stats

import musejax as mj
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.random import Stream
from musejax._engine.rollout import Visit
from musejax._estimator.controls import Kink, Ramp, counted
from musejax._estimator.quadrature import Lattice, Surprise
from musejax._guides.grid.lattices import Boxes, boxes_for, boxes_of, lattice_for, of_keys
from musejax._guides.grid.modes import Modes, Rounding

LANES = 2**16
CHANCES = [np.array([0.7, 0.2, 0.1]), np.array([0.4, 0.6])]


def _step(k, x, z):
    (a, b), jumps = z["moves"], z["jumps"]
    return x + a + jumps * (b + 0.5) + z["u"] * z["coin"]


NOISE = {"moves": mj.Normal(2), "u": mj.Uniform(), "jumps": mj.Discrete(CHANCES[0])}
NOISE["coin"] = mj.Discrete(lambda k, x: CHANCES[1] + jnp.array([x, -x]))
MIXED = mj.Problem(0.1, _step, lambda k, x: x, 2, noise=NOISE)
KEYED = mj.Problem(0.1, lambda k, x, key: jax.random.exponential(key), lambda k, x: x, 2)


def _leaving(problem):
    batch = Batch(problem)
    return Visit.at(batch, 0, batch.start(LANES), Stream.of(jnp.zeros(2, jnp.uint32))).take(0)


@jax.jit
def controls(problem, lattice):
    """And what they are to follow. That has a kink, and no value in one tail."""
    leaving = _leaving(problem)

    def value(x):
        return jnp.where(x > 9, jnp.nan, jnp.maximum(x, 0))

    control = Surprise(value, jnp.full(LANES, 0.3), lattice).on(leaving, leaving.noise)
    return control, jnp.nan_to_num(value(leaving.step().x), nan=0.3)


def random_lattice(seed):
    random = np.random.default_rng(seed)
    return Lattice(
        used=np.int32(random.integers(3, 9)),
        outcomes=random.integers(0, 3, (8, 2), np.int32),
        places=random.integers(0, 2**32, (8, 3), np.uint32),
        widths=random.uniform(0.9, 2, 2),
        mirrors=random.normal(size=(2, 3)) * [[1], [seed > 0]],
    )


@pytest.mark.parametrize("seed", range(4))
def test_any_lattice_leaves_a_mean_of_zero(seed):
    """Its outcomes repeat, are missing or cannot occur, and its points and mirrors are random."""
    assert_mean(controls(current(MIXED, None)[0], random_lattice(seed))[0], 0, cap=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_any_boxes_leave_a_mean_of_zero(seed):
    """They overlap, and reach past the outcomes at both ends."""
    lattice, bits = random_lattice(seed), np.random.default_rng(seed).integers(0, 2, (8, 2))
    lattice = lattice._replace(outcomes=lattice.outcomes - 1, bits=bits.astype(np.int32))
    assert_mean(controls(current(MIXED, None)[0], lattice)[0], 0, cap=0.01)


@pytest.mark.parametrize(
    ("field", "value"),
    [("widths", x) for x in (0, -2, 0.3, np.nan)]
    + [("mirrors", x) for x in (1e-16, 1e30, np.nan)]
    + [("used", x) for x in (-1, 99)]
    + [("bits", -3)],
)
def test_a_lattice_that_no_fit_would_make_leaves_a_mean_of_zero(field, value):
    sound = random_lattice(1)._replace(bits=np.zeros((8, 2), np.int32))
    lattice = sound._replace(**{field: np.full_like(getattr(sound, field), value)})
    assert_mean(controls(current(MIXED, None)[0], lattice)[0], 0, cap=0.008)


class Script(NamedTuple):
    """A stream whose noise and spare words are given."""

    noise: np.ndarray
    words: np.ndarray

    def normals(self, shape, lanes):
        return self.noise

    def bits(self, lanes, index):
        return self.words

    def advance(self, lanes):
        return self


def test_a_lattice_and_the_counts_have_mean_zero_exactly():
    """Over an even grid of two normals, and of a discrete number whose chances are eighths."""

    def step(k, x, z):
        normals, jump = z
        return (
            jnp.tanh(normals[0] - normals[1] / 2 + 0.4)
            + jnp.cos(normals[1] - normals[0] / 2)
            + jump
        )

    @jax.jit
    def both(problem, lattice, script):
        batch, lanes = Batch(problem), script.noise.shape[1]
        leaving = Visit.at(batch, 0, batch.start(lanes), script).take(0)
        surprise = Surprise(lambda x: jnp.minimum(x, 3), jnp.full(lanes, -0.7), lattice)
        return surprise.on(leaving, leaving.noise), *counted(leaving, leaving.noise)

    noise = mj.Normal(2), mj.Discrete([0.5, 0.375, 0.125])
    problem = current(mj.Problem(0.0, step, lambda k, x: x, 2, noise=noise), None)[0]
    sides = np.array([[256], [256], [8]])
    uniforms = (np.indices(sides.ravel()).reshape(3, -1) + 0.5) / sides
    lattice = Lattice(
        used=np.int32(4),
        outcomes=np.int32([[0], [0], [1], [2], [1]]),  # Boxes repeat and overlap.
        bits=np.int32([[0], [0], [1], [1], [0]]),
        places=np.arange(10, dtype=np.uint32).reshape(5, 2) * 23 << 24,
        widths=np.array([1.3]),
        mirrors=np.array([[0.6, -1.1]]),
    )
    script = Script(stats.norm.ppf(uniforms), (uniforms * 2**32).astype(np.uint32))
    found = np.array(both(problem, lattice, script), float)
    assert found.shape[0] == 3
    assert (found.std(axis=1) > 0.2).all()
    assert (abs(found.mean(axis=1)) < [1e-3, 1e-6, 1e-6]).all()


def test_a_lattice_for_other_noise_is_refused():
    with pytest.raises(ValueError, match="its quadrature is not for this problem's noise"):
        controls(current(MIXED, None)[0], lattice_for(Boxes.none(), 2, np.eye(2)))


@pytest.mark.parametrize("shape", [Ramp(1, 0.4, -0.5), Ramp(1, 0.4, 0), Kink(1, np.float32(3e7))])
def test_a_shape_with_absurd_numbers_has_mean_zero(shape):
    z = stats.norm.ppf((np.arange(2**14) + 0.5) / 2**14)
    assert abs(np.asarray(shape(jnp.asarray(z)), float).mean()) < 2e-4


@given(st.integers(0, 2**32 - 1), st.sampled_from([[1500], [40, 50], [3] * 7]))
@settings(max_examples=6)
def test_boxes_hold_each_outcome_once_and_a_weighty_one_alone(seed, counts):
    random = np.random.default_rng(seed)
    weights = [random.random(count) * 1e-6 for count in counts]
    weighty = [random.integers(count) for count in counts]
    for own, which in zip(weights, weighty, strict=True):
        own[which] = 1
    corners, sides = boxes_of(lattice_for(boxes_for(weights, 0, False), 0, np.eye(0)))
    every = np.indices(counts).reshape(len(counts), -1).T
    assert (((every[:, None] - corners) // sides == 0).all(2).sum(1) == 1).all()
    assert ((corners == weighty) & (sides == 1)).all(1).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "lattice", "left"),
    [
        (MIXED, lattice_for(boxes_for(CHANCES[::-1], 0, True), 3, np.eye(3)), 0.05),
        (MIXED, lattice_for(Boxes.none(), 5, np.eye(5)[1:3]), 0.3),
        (KEYED, of_keys(), 0.2),
    ],
    ids=["summed", "not summed", "keys"],
)
def test_a_guides_lattice_leaves_little_of_the_noise(problem, lattice, left):
    control, value = controls(current(problem, None)[0], lattice)
    assert_mean(control, 0, cap=0.006)
    assert np.std(value - control) < left * np.std(value)


def test_the_counts_of_chances_that_depend_on_the_state_have_mean_zero():
    @jax.jit
    def counts(problem):
        leaving = _leaving(problem)
        return counted(leaving, leaving.noise)

    rows = counts(current(MIXED, None)[0])
    assert len(rows) == 3
    for row in rows:
        assert_mean(row, 0, cap=0.003)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 40, 3000]), st.sampled_from([1, 0.1, 7e3]))
def test_every_mode_is_found_and_no_other(seed, count, unit):
    random, counted = np.random.default_rng(seed), np.array([True, False, True, True])
    states = random.integers(-5, 25, (4, count)) * np.array([[unit], [1], [1], [1]])
    states[2] **= 2
    modes = jax.tree.map(lambda x: x[0], Modes.of([states], counted))
    asked = np.resize(states.T, (4096, 4)).T * (1 + 1e-7 * random.normal(size=(4, 4096)))
    asked[1], asked[3, -1] = random.normal(size=4096), 77
    mode, astray = jax.jit(Modes.find)(modes, asked)
    np.testing.assert_allclose(modes.table[counted][:, mode[:-1]], asked[counted, :-1], rtol=1e-5)
    assert astray.tolist() == [False] * 4095 + [True]


find = jax.jit(Modes.find)


@given(st.lists(st.integers(-(2**31), 2**31 - 4), min_size=1, max_size=4))
def test_whole_numbers_are_told_apart_exactly(starts):
    values = np.unique(np.add.outer(starts, [0, 1, 3]))
    modes = Modes.of([values[None].astype(float)], np.array([True]), like=np.int32(0))
    asked = np.resize(np.append(values, starts[0] + 2), 16).astype(np.int32)
    mode, astray = find(jax.tree.map(lambda x: x[0], modes), asked)
    assert astray.tolist() == (~np.isin(asked, values)).tolist()
    held = modes.table[0, 0].astype(float) + (0 if modes.lows is None else modes.lows[0, 0])
    assert (held[mode] == asked)[~astray].all()


@pytest.mark.parametrize(("start", "step", "far"), [(0, 0.1, 2e9), (1e4, 0.01, 0), (1e6, 0.5, -7)])
def test_small_steps_are_told_apart_beside_a_large_number(start, step, far):
    walks = np.cumsum(np.random.default_rng(0).choice([-1, 1], (12, 999)), axis=0)
    paths = np.float32(start + step * walks).astype(float)
    paths[5:, :3] = far
    values = (rounding := Rounding.of(paths)).levels(paths)
    assert values.size == np.unique(walks).size + 1
    modes = jax.tree.map(lambda x: x[0], Modes.of([values[None]], np.array([True]), [rounding]))
    mode, astray = find(modes, np.float32(values * (1 + 1e-7 * (values != far))))
    assert np.unique(mode).size == values.size and not astray.any()
