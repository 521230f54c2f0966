"""A program that calls a library runs twice on one cache, in new processes, and gives the same."""

import json
import os
import subprocess
import sys

import pytest

SOLVING = """
import sys
import jax.numpy as jnp, numpy as np, musejax as mj

def step(k, x, z):
    return x + jnp.linalg.solve(jnp.eye(2) * k + jnp.outer(x, x), z)

mj.cache_programs(sys.argv[1])
problem = mj.Problem(np.ones(2), step, lambda k, x: x[0], 2, noise=mj.Normal(2))
print(mj.sample(problem, 0, 64).values.mean())
"""


def twice(*args, cache):
    env = os.environ | {"XDG_CACHE_HOME": str(cache)}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    return [subprocess.check_output([sys.executable, *args], env=env, text=True) for _ in range(2)]


def test_a_step_that_calls_lapack(tmp_path):
    first, second = twice("-c", SOLVING, tmp_path / "kept", cache=tmp_path)
    assert float(first) == float(second)


@pytest.mark.slow
def test_greeks(tmp_path):
    line = "-m musejax price --payoff put --dates 1,2 --greeks --draws 2000 --json"
    first, second = map(json.loads, twice(*line.split(), cache=tmp_path))
    assert first == second and first["delta"]["value"][0] < 0
