"""A user's JAX settings hold in every thread, and ours in every program."""

import os
import subprocess
import sys

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest

import musejax as mj

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


@pytest.mark.slow
def test_x64_in_a_with_block_reaches_every_thread():
    digits = 1 + 2.0**-40
    problem = mj.Problem(digits, lambda k, x, z: x, lambda k, x: x, 1, noise=mj.Normal())
    for x64 in True, False:
        with enable_x64(x64):
            assert mj.estimate(problem, 0, 100_000).value == (digits if x64 else 1)


def test_every_product_of_a_price_has_the_highest_precision():
    weights = np.array([[0.5, 0.5]])

    def price(spots):
        model = mj.GBM(spots, 0.2, 0.05, corr=np.array([[1, 0.3], [0.3, 1]]))
        option = mj.bermudan(model, lambda s: jnp.maximum(100 - weights @ s, 0)[0], [0, 1])
        return mj.price(option, 0, 64, method=mj.MUSE())

    text = jax.jit(jax.value_and_grad(price)).lower(jnp.array([95.0, 100.0])).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(mj.MuseWarning, match="for 20% pass 0.2") as given:
        mj.GBM(100, 20)
    assert [warning.filename for warning in given] == [__file__]


MESH = """
import jax, jax.numpy as jnp, numpy as np, musejax as mj
from jax.sharding import AxisType, NamedSharding, PartitionSpec

def walk(weights):
    reward = lambda k, x: (weights * x).sum()
    return mj.Problem(jnp.zeros(2), lambda k, x, z: x + z, reward, 2, noise=mj.Normal(2))

def means(keys):
    return jax.vmap(lambda key: mj.sample(plain, key, 64).values.mean())(keys)

plain, keys = walk(np.ones(2, "f")), jax.random.split(jax.random.key(0), 4)
value, expected = mj.estimate(plain, 0, 4096).value, means(keys)
mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))
keys, weights = jax.device_put((keys, np.ones(2, "f")), NamedSharding(mesh, PartitionSpec("x")))
np.testing.assert_allclose(means(keys), expected, atol=1e-5)
with jax.set_mesh(mesh):
    np.testing.assert_allclose(mj.estimate(walk(weights), 0, 4096).value, value, atol=1e-5)
    np.testing.assert_allclose(found := jax.jit(means)(keys), expected, atol=1e-5)
    assert found.sharding.spec == PartitionSpec("x")
"""


@pytest.mark.slow
def test_a_mesh_and_sharded_keys_change_no_result():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", MESH], env=environment, check=True, timeout=300)
