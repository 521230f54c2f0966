"""An accelerator's loops of known length, ordered sums and short floats give the same values."""

import contracts
import jax
import numpy as np
import pytest
import zoo
from families import regimes
from hardware import as_accelerator
from reference import assert_agrees, iid

import musejax as mj
from musejax._base import hardware


def test_plain_draws_are_those_of_a_cpu():
    def draws(kind):
        with as_accelerator(kind):
            return mj.sample(iid(3), 0, 1000, method=mj.MUSE(tile=128))

    ours, theirs = draws(hardware.CPU), draws(hardware.CPU._replace(is_cpu=False))
    np.testing.assert_array_equal(ours.nodes, theirs.nodes)
    np.testing.assert_allclose(ours.values, theirs.values, rtol=1e-3, atol=1e-4)


def normals():
    like = iid(1)
    return mj.Problem(0.0, like.step, like.reward, None, discount=0.9, noise=mj.Normal())


def case(contract, cap):
    return contract.option, contract.truth, cap


CASES = {
    "no last stage": (normals, lambda: 0.901462, 1e-3),
    "actions and modes": case(zoo.swing(100, 0.05, 0.3, 3, 1, 2), 0.01),
    "a lattice over outcomes": case(
        regimes((0.05, 0.2), (0.015, -0.03), (0.05, 0.15), 0.98, 5), 1e-4
    ),
    "a network": case(zoo.geometric("Put", 5, 100, 0.03, 0, 0.3, 3, 3), 0.005),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_guided_values(name):
    problem, truth, cap = CASES[name]
    with as_accelerator():
        res = mj.estimate(problem(), 0, 2**14)
        assert res == mj.estimate(problem(), 0, 2**14)
    assert_agrees(res.value, res.stderr, truth(), cap=cap)


@pytest.mark.slow
def test_a_delta_weighs_the_noise_of_the_first_step():
    with as_accelerator():
        delta = mj.greeks(contracts.put(), 0, 2**16, which="delta").delta
    assert_agrees(*delta.value, *delta.stderr, contracts.EXACT["put"].delta, cap=0.003)


@pytest.mark.slow
def test_no_loop_of_a_guided_rollout_ends_on_data():
    method = mj.Guided(guide=mj.fit_guide(contracts.put(), 0))
    with as_accelerator():
        program = jax.jit(lambda key: mj.sample(contracts.put(), key, 64, method=method).values)
        text = program.lower(0).compile().as_text()
    loops = [line for line in text.splitlines() if " while(" in line and "/rollout/" in line]
    assert loops and all("known_trip_count" in line for line in loops)
