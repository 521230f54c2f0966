"""The line of children, and the sums that they are added into."""

import bisect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hardware import as_accelerator
from hypothesis import given, settings
from hypothesis import strategies as st

from musejax._engine.line import _LOW, Line
from musejax._engine.sums import compensated, family_sums, prefix_sum
from musejax._engine.tree import family_size

PARENTS, LANES = 40, 40  # More than one word of marks, and not a whole number of them.


@jax.jit
def two_tiles(sizes, position, last_parent):
    line = Line.of(sizes)
    line = line._replace(cursor=line.cursor.at[:2].set(position).at[4].set(last_parent))
    line, first = line.read(LANES, 3)
    return first, line.read(LANES, 3)[1]


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from([1, 1, 1, 2, 3, 64, 2**13, 2**31, 2**40]), min_size=1, max_size=15),
    st.integers(0, 25),
    st.data(),
)
def test_children_find_their_parents_past_int32(families, singles, data):
    families = families + [1] * singles
    ends = list(itertools.accumulate(families))
    position = max(data.draw(st.sampled_from(ends)) - data.draw(st.integers(0, 100)), 0)
    tiles = two_tiles(
        np.pad(np.array(families, np.float32), (0, PARENTS - len(families))),
        np.array(divmod(position, _LOW), np.int32),
        np.int32(bisect.bisect(ends, position - 1) if position else -1),
    )
    slots = [slot for tile in tiles for slot in tile.slot.tolist()[: int(tile.count)]]
    children = range(position, min(position + 2 * LANES, ends[-1]))
    assert slots == [3 * bisect.bisect(ends, child) + child % 3 for child in children]
    assert all(max(tile.slot.tolist()) < 3 * PARENTS for tile in tiles)


def test_family_sizes_are_exact_past_int32():
    sizes = jax.jit(family_size)(3, np.arange(45, dtype=np.int32))
    assert sizes.tolist() == [3 * 2**level for level in range(45)]


@pytest.mark.parametrize("lanes", [1, 16, 17, 300, 4096, 5000])
@given(seed=st.integers(0, 2**32))
def test_prefix_sums_are_exact_at_any_width(lanes, seed):
    counts = np.random.default_rng(seed).integers(0, 2**31 // lanes, (2, lanes), np.int32)
    np.testing.assert_array_equal(jax.jit(prefix_sum)(counts), counts.cumsum(axis=1))


@pytest.mark.parametrize(("lanes", "stride"), [(1, 1), (64, 1), (65, 1), (4100, 2), (600, 6)])
def test_an_accelerator_adds_each_family_once_and_in_one_lane(lanes, stride):
    """So its sums have a fixed order. A slot past the end is left out."""
    summed = jax.jit(lambda slots, values: family_sums(slots, values, 50 * stride, stride))

    @given(seed=st.integers(0, 2**32), ending=st.sampled_from([0.001, 0.02, 0.5]))
    def check(seed, ending):
        random = np.random.default_rng(seed)
        slots = np.cumsum(random.random(lanes) < ending) * stride + np.arange(lanes) % stride
        values, wanted = random.integers(-99, 99, (lanes, 3)), np.zeros((slots.max() + 300, 3))
        np.add.at(wanted, slots, values)
        found = summed(slots.astype(np.int32), values.astype(np.float32))
        np.testing.assert_array_equal(found, wanted[: 50 * stride])

    with as_accelerator():
        check()


def test_a_long_sum_keeps_its_mean():
    terms, term = 2**21, np.float32(0.1)

    def add(_, sums):
        return compensated(sums, jnp.full((1, 1), term))

    sums = jax.lax.fori_loop(0, terms, add, jnp.zeros((2, 1, 1), jnp.float32))
    assert abs(sums[0].item() / terms / term - 1) < 1e-6
    assert abs(np.full(terms, term).cumsum()[-1] / terms / term - 1) > 1e-2
