"""An enclosure holds every value that its function takes on the box. The bound's proof needs it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from musejax._analyses.bounds.enclosure import Enclosure
from musejax._analyses.bounds.operations import enclosed
from musejax._base.compile import compiled

TABLE = np.random.default_rng(0).normal(size=(6, 3))
KNOTS = np.array([-2, -0.5, 0, 1, 1.5, 4])


def _whole(x):
    return x.astype(jnp.int32)


def _arithmetic(x):
    a, b, c = x
    return [a * b - c, a / (b + 5), a / b, jnp.minimum(a, b * c), abs(a - b), jnp.clip(a, b, 1.0)]


def _choices(x):
    a, b, c = x
    flags = jnp.stack([a < b, a <= 1, (a == c) | (b != 0), (a > 0) & ~(c >= b), (a > 1) ^ (b > 1)])
    return [jnp.where(a > b, a + c, c), flags, flags.any(), flags.all(), x.argmax(), x.argmin()]


def _curves(x):
    shapes = [jnp.exp, jnp.tanh, lax.erfc, jnp.sin, jnp.cos, jnp.square, jax.nn.softplus]
    roots = [jnp.sqrt, jnp.log, lambda y: y**0.7, lambda y: y ** x[1]]
    return [*(f(x[0]) for f in shapes), *(f(abs(x[0]) + 0.1) for f in roots), x**3, x**-2]


def _not_numbers(x):
    root = jnp.sqrt(x[0])
    return [jnp.where(jnp.isnan(root), 7, root), jnp.where(jnp.isfinite(1 / x[1]), x[2], 0)]


def _whole_numbers(x):
    i, j, _ = _whole(3 * x)
    small = (i + 120).astype(jnp.int8) + jnp.int8(5)
    return [i // 4, i % 3, i * j, i & j, small, jnp.round(x), jnp.sign(x), x[0] % 1.5]


def _indices(x):
    table = jnp.asarray(TABLE)
    i, j, _ = _whole(x)
    several = jnp.stack([i, j])
    read = [table[i, j], table[several], x[i], jnp.take(x, several, fill_value=9)]
    read.append(x.at[0].apply(jnp.exp))
    return [*read, x.at[i].add(x[1]), x.at[j].set(2), x.at[several].add(1), x.at[1].set(x[0])]


def _arrays(x):
    lines = [jnp.interp(x, KNOTS, TABLE[:, 0]), jnp.searchsorted(KNOTS, x)]
    lines.append(x + jnp.interp(x, np.array([-2, 0, 0, 1, 1, 2.0]), TABLE[:, 1]))
    moved = [jnp.roll(x, 1), jnp.pad(x[::-1], 1), jnp.cumsum(x), jnp.sort(x), x.max()]
    return [*lines, *moved, TABLE @ x, x @ x, x.prod()]


def _loops(x):
    a, b, c = x
    scanned = lax.scan(lambda y, t: (y * t + b, y), a, jnp.asarray(KNOTS))
    counted = lax.while_loop(lambda y: y < 2, lambda y: y + 1, a)
    return [*scanned, counted, lax.cond(c > 0, lambda: a + 1, lambda: -b), jax.nn.relu(a)]


def _flat(function, x):
    return jnp.concatenate([jnp.ravel(y).astype(float) for y in function(x)])


@functools.partial(compiled, static_argnums=0, light=True)
def _both(function, low, high, points):
    flat = functools.partial(_flat, function)
    return enclosed(flat, [low], [Enclosure.of_box(low, high, 3)]), jax.vmap(flat)(points)


def three(*numbers):
    return st.lists(st.sampled_from(numbers), min_size=3, max_size=3).map(np.array)


@pytest.mark.parametrize(
    "function",
    [_arithmetic, _not_numbers]
    + [
        pytest.param(function, marks=pytest.mark.slow)
        for function in (_choices, _curves, _whole_numbers, _indices, _arrays, _loops)
    ],
)
def test_it_holds_the_function_all_over_the_box(function):
    random = np.random.default_rng(1)
    ends = np.arange(-24, 25) / 8
    # Eighths are exact, and land on the kinks and jumps.
    for low, width in zip(
        random.choice(ends, (400, 3)),
        random.choice([0, 0, 1 / 8, 1 / 2, 1, 4], (400, 3)),
        strict=True,
    ):
        e = np.vstack([random.integers(-1, 2, (60, 3)), random.integers(-16, 17, (60, 3)) / 16])
        found, values = jax.device_get(_both(function, low, low + width, low + width * (e + 1) / 2))
        slack = 1e-5 * (1 + np.abs(values))
        with np.errstate(invalid="ignore"):
            is_outside = (values < found.low - slack) | (values > found.high + slack)
            is_outside |= np.abs(values - found.middle - e @ found.slopes.T) > found.error + slack
        assert not is_outside.any(), (low, width, np.flatnonzero(is_outside.any(axis=0)))


def _smooth(x):
    return [x[0] * jnp.sqrt(x[1]) - x[0], x[0] / x.sum()]


@given(three(1.0, 1.5, 4.0), three(0.0, 1.0, 30.0))
def test_its_error_is_of_second_order_and_a_share_is_sharp(low, width):
    narrow, _ = _both(_smooth, low, low + 1e-2, low[None])
    assert (np.asarray(narrow.error) < 1e-4).all()
    wide, _ = _both(_smooth, low, low + width, low[None])
    assert wide.high[1] == pytest.approx((low + width)[0] / (low.sum() + width[0]), abs=1e-4)
