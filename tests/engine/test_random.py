"""The generator and the normals."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import special, stats

from musejax._base.bits import minus_twice_log, threefry
from musejax._engine.random import Stream, fold, key_words

WORD = st.integers(0, 2**32 - 1)
KEY = np.array([3, 5], np.uint32)


def words(*values):
    return np.array(values, np.uint32)


# From kat_vectors of Random123 (Salmon et al. 2011): threefry2x32, 20 rounds.
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(counter, key, expected):
    assert tuple(fold(words(*key), *counter)) == expected
    assert tuple(map(int, jax.jit(threefry)(words(*key), *words(*counter)))) == expected


@given(st.tuples(WORD, WORD), st.tuples(WORD, WORD))
def test_threefry_is_the_generator_of_jax(key, counter):
    expected = threefry_2x32(words(*key), words(*counter))
    np.testing.assert_array_equal(fold(words(*key), *counter), expected)


@given(st.integers(0, 2**31 - 1))
def test_a_seed_and_both_styles_of_key_agree(seed):
    for key in (seed, np.int64(seed), jax.random.key(seed), jax.random.PRNGKey(seed)):
        np.testing.assert_array_equal(key_words(key), [0, seed])
    np.testing.assert_array_equal(jax.jit(key_words)(seed), [0, seed])


def test_wide_seeds_and_keys_keep_all_their_bits():
    np.testing.assert_array_equal(key_words(2**40 + 7), [256, 7])
    wide = [words(1, 2, 3, 4) + flip for flip in np.eye(5, 4, dtype=np.uint32)]
    keys = [jax.random.wrap_key_data(data, impl="rbg") for data in wide]
    assert len({tuple(key_words(key).tolist()) for key in keys}) == 5


def test_ranks_never_wrap_onto_used_numbers():
    stream, seen = Stream.of(jnp.asarray(KEY)), set()
    for _ in range(12):
        seen.add(tuple(stream.state.tolist()))
        stream = jax.jit(Stream.advance)(stream, 2**30)
    assert len(seen) == 12


@pytest.fixture(scope="module")
def node_numbers():
    """Three normals and a level's word, for each of a million nodes."""

    @jax.jit
    def draw(stream):
        return stream.normals((3,), 2**20), stream.bits(2**20)

    return [np.asarray(x, np.float64) for x in draw(Stream.of(KEY))]


def test_normals_have_the_law_of_jax_random_normal(node_numbers):
    normals = node_numbers[0]
    for row in normals:
        assert stats.kstest(row, "norm").pvalue > 1e-4
    theirs = jax.random.normal(jax.random.key(0), (2**20,))
    assert stats.ks_2samp(normals.ravel(), np.asarray(theirs)).pvalue > 1e-4
    for far in (3, 4):
        expected = normals.size * stats.norm.sf(far)
        for side in (normals, -normals):
            assert abs((side > far).sum() - expected) < 4 * math.sqrt(expected)


def test_a_nodes_numbers_are_uncorrelated_with_each_other_and_the_next_nodes(node_numbers):
    normals, bits = node_numbers
    rows = np.vstack([normals, bits])
    rows = np.vstack([rows[:, 1:], rows[:, :-1]])
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(8)).max() < 4 / math.sqrt(bits.size)


class Hashed(Stream):
    """A stream whose hash outputs are the last two rows of its state."""

    @property
    def rank(self):
        return self.state[0, 0]

    def _words(self, lanes, purpose):
        return self.state[1:2], self.state[2:3]


def normals_from(a, b):
    state = np.array([a, a, b], np.uint32)
    return np.asarray(jax.jit(lambda state: Hashed(state).normals((2,), len(a)))(state))


def test_normals_reach_further_than_jax_random_normal():
    normals = normals_from([0] * 4, np.arange(4) * 2**30)
    # It maps a uniform in (-1, 1) through the inverse error function.
    theirs = math.sqrt(2) * special.erfcinv(float(np.finfo(normals.dtype).epsneg))
    assert 5.4 < theirs < 8.3
    assert (normals.max(axis=1) > theirs + 1).all()
    assert (normals.min(axis=1) < -theirs - 1).all()


def test_normals_are_box_and_mullers_to_rounding():
    rng = np.random.default_rng(0)
    a = np.concatenate([2 ** np.arange(12, 32), rng.integers(2**12, 2**32 - 2**24, 5000)])
    b = rng.integers(0, 2**32, a.size)
    a[-2:], b[-2:] = 2**32 - 1, (2**31, 2**32 - 1)
    radius, angle = np.sqrt(-2 * np.log((a + 0.5) / 2**32)), (b + 0.5) / 2**32 * 2 * np.pi
    error = np.abs(normals_from(a, b) - radius * [np.cos(angle), np.sin(angle)])
    assert error[:, 20:-2].max() < 3e-6
    assert error.max() < 1e-4


def test_the_radius_is_within_a_few_roundings_at_every_magnitude():
    u = np.concatenate([np.geomspace(2.0**-33, 1, 2**20), 1 - np.arange(2**12) * 2.0**-24])
    u = u.astype(np.float32)
    exact = -2 * np.log(u.astype(np.float64))
    error = np.asarray(jax.jit(minus_twice_log)(u), np.float64) - exact
    assert (np.abs(error) <= 3e-7 * exact).all()
    assert abs(np.mean(error[exact > 0] / exact[exact > 0])) < 2.0**-26
