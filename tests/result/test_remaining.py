"""The bias that is read off a refinement's levels, where their errors are known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from musejax._engine import faults
from musejax._methods.extrapolation import Plan, extrapolated
from musejax._methods.method import Block
from musejax._result.remaining import remaining_bias
from musejax._result.tally import Digest, Tally

N = 256
DATES, SUBSTEPS = Plan((1,)), Plan((2,), central=0)


def tally(plan, means, noise=0.0, seed=0):
    draws = np.float32(
        np.array(means)[:, None] + noise * np.random.default_rng(seed).normal(size=(3, N))
    )
    blocks = [
        Block(x, np.ones(N), np.zeros(N, np.int32), None, np.int32(faults.NONE)) for x in draws
    ]
    return Tally.of(Digest.of(extrapolated(plan, blocks, N, N), N))


@given(st.sampled_from([DATES, SUBSTEPS]), st.floats(0.5, 3), st.floats(0.01, 1))
def test_it_covers_an_error_of_any_order(plan, order, size):
    found = tally(plan, [-size * 2 ** (order * i) for i in range(3)])
    error = abs(found.moments.mean)
    assert error - 1e-4 <= remaining_bias(found) <= 4 * error + size / 3


def test_gains_that_grow_leave_it_wide():
    assert remaining_bias(tally(DATES, [0.2, 0.2 / 2**0.5, 0.1])) > 10


def test_a_fixed_grid_counts_all_of_its_error():
    found = tally(SUBSTEPS._replace(is_fixed=True), [1.01, 1.04, 1.16])
    assert abs(found.moments.mean - 1.01) < 1e-6 and abs(remaining_bias(found) - 0.01) < 1e-5


def test_noise_alone_is_seldom_taken_for_bias():
    found = [tally(DATES, [1, 1, 1], 0.1, seed) for seed in range(9)]
    assert np.median([remaining_bias(x) / x.moments.stderr for x in found]) < 1
