"""`lanewise` is `vmap` over the last axis, for whatever a user writes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from musejax._base.rows import total
from musejax._engine.lanewise import lanewise

# As many lanes as a vector has entries: a mixed-up axis then gives no shape error to hide behind.
LANES = 4
RNG = np.random.default_rng(0)
TABLE = RNG.normal(size=(4, 4))
STATE = {
    "s": RNG.normal(size=LANES),
    "v": RNG.normal(size=(4, LANES)),
    "m": RNG.normal(size=(4, 4, LANES)),
    "long": RNG.normal(size=(11, LANES)),
    "i": np.array([2, 0, 3, 1], np.int32),
    "u": RNG.integers(0, 256, (4, LANES)).astype(np.uint8),
    "b": RNG.random((4, LANES)) < 0.5,
    "empty": np.zeros((0, LANES)),
}


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvp(lambda primals, tangents: (doubled(*primals), 3 * tangents[0]))


def arithmetic(k, s, v, m, i, **_):
    return [
        (v * s + TABLE[0], m - v, m / (1 + v[:, None] ** 2), 2.0**v, jnp.abs(v) ** i, v % 0.3),
        (jnp.clip(v, -0.5, s), lax.clamp(-s * s, v, s * s), jnp.where(s > 0, v, TABLE[1])),
        (jnp.exp(v) * k, jnp.outer(v, v), lax.select(s > 0, v, -v), jnp.arctan2(v, s)),
        (lax.complex(v, v * s) * 1j).real,
        v.astype(jnp.bfloat16) + 1.5,
    ]


def shapes(s, v, m, empty, **_):
    return [
        (m.T, m.reshape(2, 8), m.T.ravel(), lax.reshape(m, (16,), (1, 0)), v[None, :, None]),
        (jnp.stack([v, TABLE[0]], axis=1), jnp.append(v, s), jnp.tile(v, 2), jnp.roll(v, 1)),
        (jnp.pad(v, 1, constant_values=s), jnp.split(m, 2), m[::-1], jnp.full((2, 3), s)),
        (jnp.concatenate([empty, v]), jnp.squeeze(m[:1]), jnp.tril(m), list(v)),
    ]


def indexing(k, v, m, i, u, **_):
    table = jnp.asarray(TABLE)
    return [
        (v[k], v[i], m[i, k], m[:, i], table[k] * v, table[i], v[u % 4], v[np.array([3, 0])]),
        (v[-1], m[1:, ::2], jnp.diag(m), lax.dynamic_slice(m, (i, i), (2, 2))),
        lax.dynamic_update_slice(v, m[0, :1], (i,)),
    ]


def updates(k, s, v, m, i, **_):
    return v.at[k].set(s), m.at[i].add(v), jnp.zeros(4).at[i].max(s)


def order(v, m, **_):
    return jnp.sort(v), jnp.argsort(m, axis=0), lax.top_k(v, 2), jnp.argmax(v), jnp.median(v)


def cumulative(v, m, **_):
    return jnp.cumsum(v), jnp.cumprod(m, axis=1), lax.cummax(v), jnp.diff(v)


def products(v, m, **_):
    return v @ v, m @ v, TABLE @ v, v @ TABLE, m @ m, jnp.einsum("ij,i,j", m, v, v)


def linear_algebra(v, m, **_):
    return jnp.linalg.solve(m @ m.T + jnp.eye(4), v), jnp.convolve(v, v)


def reductions(v, m, long, empty, **_):
    return [
        (v.sum(), v.max(), v.min(), v.prod(), v.std(), jnp.log(v).max(), v[:1].sum(), empty.sum()),
        (m.sum(), m.sum(0), m.max(1), m.min(0, keepdims=True), long.mean(), long.max()),
    ]


def integers_and_booleans(k, i, u, b, **_):
    return [
        (u + 200, u // 3, u << 1, u ^ 5, u.max(), u.sum(), i * k - 7, -i % 3, i**2, i / 2),
        (b & (i > 1), ~b | True, b.any(), b.all(), b.sum(), b.max(), jnp.where(b, i, 0.5)),
    ]


def keys(key, v, s, **_):
    first, second = jax.random.split(key)
    chosen = jnp.where(s > 0, first, second)
    return [
        jax.random.normal(chosen, (4,)) * v,
        jax.random.key_data(jnp.stack([first, jax.random.fold_in(second, 1)])),
    ]


def branches(k, s, v, i, **_):
    return [
        lax.cond(s > 0, jnp.sin, jnp.cos, v),
        lax.cond(k > 0, jnp.sin, jnp.cos, v),
        lax.switch(i, [jnp.sin, jnp.cos, jnp.exp], v),
    ]


def loops(s, v, m, i, **_):
    return [
        lax.while_loop(lambda x: x < 5, lambda x: 2 * x, jnp.abs(s)),
        lax.fori_loop(0, i, lambda _, x: x + s, v),
        lax.scan(lambda x, row: (x + row, x @ row), v, m),
    ]


def fixed_loops(k, s, v, m, **_):
    """What is carried may begin alike in all lanes, and differ only after some rounds."""

    def passed_on(carry, row):
        count, a, b = carry
        return (count + 1, b * v[count % 4], row * s), (count, a)

    def nested(x, row):
        return lax.scan(lambda y, z: (y * z + s, None), x, row)[0], None

    return [
        lax.scan(passed_on, (k, 1.0, 2.0), TABLE[0]),
        lax.scan(lambda x, row: (x * row, x), v, m, reverse=True, unroll=2),
        lax.fori_loop(0, 3, lambda i, x: x + v[i], 0.0),
        jax.jacrev(lambda m: lax.scan(nested, v, m)[0])(m),
    ]


def gradients_of_parts(v, m, long, **_):
    def overlapping(m):
        return m[0, 1:] * m[1, 0] + m[:3, 2] ** 2 + (m[1:3, 1:3] * v[:2]).sum() + m[3, 3]

    return [
        jax.jacrev(overlapping)(m),
        jax.grad(lambda x: x[2] * x[7] + 3 * x[0] + (x[::2] ** 2).sum())(long),
        jax.grad(lambda m: (m * m).sum() + m[1][2:][0] ** 3 + m[:0].sum())(m),
        lax.pad(lax.pad(v, 0.0, [(1, 2, 0)]), 0.0, [(2, 0, 0)]) + 1,
    ]


def derivatives(v, **_):
    return doubled(v), jax.nn.relu(v), jax.grad(lambda x: (doubled(x) * x).sum())(v)


def calls(s, v, m, **_):
    inner = jax.jit(lambda x: jax.jit(jnp.multiply)(x, TABLE[0]) + s)
    return inner(v), inner(TABLE[1]), jax.vmap(inner)(m), jax.grad(lambda x: inner(x) @ x)(v)


def constants_and_pytrees(k, s, v, **_):
    return {"same": (v, v), "none": None, "fixed": [1.5, 2, True, TABLE, k, jnp.arange(3)], "s": s}


def assert_same_as_vmap(function, *args):
    """`function(k, *args)`, with a traced stage that all lanes share."""

    def both(k, *args):
        def one(*args):
            return function(k, *args)

        return lanewise(one, *args), jax.vmap(one, -1, -1)(*args)

    ours, theirs = jax.jit(both)(np.int32(1), *args)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for got, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (got.shape, got.dtype) == (expected.shape, expected.dtype)
        got, expected = np.asarray(got, np.float64), np.asarray(expected, np.float64)
        np.testing.assert_allclose(got, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "function",
    [arithmetic, shapes, indexing, updates, order, cumulative, products, linear_algebra]
    + [reductions, integers_and_booleans, keys, branches, loops, derivatives, calls]
    + [fixed_loops, gradients_of_parts, constants_and_pytrees],
)
def test_kinds_of_function(function):
    key = jax.random.split(jax.random.key(0), LANES)
    assert_same_as_vmap(lambda k, x, key: function(k=k, key=key, **x), STATE, key)


# Each takes two arrays whose axes all have length 4 or 1.
OPERATIONS = [
    lambda x, y: x + y,
    lambda x, y: jnp.tanh(x) * y,
    lambda x, y: jnp.where(x > y, x, 0.25),
    lambda x, y: jnp.maximum(x, TABLE[0]),
    lambda x, y: x.T,
    lambda x, y: x[..., None] if x.ndim < 3 else x[1 % len(x)],
    lambda x, y: jnp.atleast_1d(x).sum(0),
    lambda x, y: jnp.atleast_1d(x).min(-1, keepdims=True),
    lambda x, y: jnp.sort(jnp.atleast_1d(x), axis=0),
    lambda x, y: jnp.cumsum(jnp.atleast_1d(x), axis=-1),
    lambda x, y: jnp.atleast_1d(x)[jnp.argmax(y) % len(jnp.atleast_1d(x))],
    lambda x, y: (x * TABLE[1]) @ TABLE / 4,
    lambda x, y: jnp.concatenate([(x * TABLE[2]).ravel()[-3:], y.ravel()[:1]]),
    lambda x, y: x.reshape(x.shape[::-1]),
]
STEP = st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99))


@settings(max_examples=15)
@given(st.lists(STEP, min_size=4, max_size=8))
def test_random_programs(steps):
    def function(k, s, v, m):
        values = [jnp.asarray(TABLE[3]) * k, s, v, m]
        for operation, x, y in steps:
            values.append(operation(values[-1 - x % len(values)], values[y % len(values)]))
        return values[4:]

    assert_same_as_vmap(function, STATE["s"], STATE["v"], STATE["m"])


def test_lanes_stay_last_in_every_array():
    def step(x, z):
        return (x * jnp.exp(TABLE[0] + TABLE[1] * z)).mean()

    program = jax.make_jaxpr(lambda x: lanewise(step, x, x))(np.ones((4, 7)))
    shapes = [v.aval.shape for equation in program.eqns for v in equation.outvars]
    assert (4, 7) in shapes
    assert not any(7 in shape[:-1] for shape in shapes)


@pytest.mark.parametrize("rows", [0, 3, 11, 33, 100, 1009])
def test_total(rows):
    values = (np.arange(rows * LANES, dtype=np.float32) % 97).reshape(rows, LANES)
    np.testing.assert_array_equal(jax.jit(total)(values), values.sum(axis=0))


@pytest.mark.parametrize("rows", [1000, 10_007])
def test_the_roundings_of_a_long_total_do_not_pile_up(rows):
    values = np.full((rows, 64), np.log(100), np.float32)
    np.testing.assert_allclose(jax.jit(total)(values), rows * float(values[0, 0]), rtol=5e-7)
