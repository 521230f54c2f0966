"""Everything that compiles is run twice on one cache, in new processes, and gives the same."""

import json
import os
import shlex
import subprocess
import sys

import pytest

CALLS = """
import sys, warnings
import jax, jax.numpy as jnp, numpy as np, musejax as mj

mj.cache_programs(sys.argv[1])
warnings.simplefilter("ignore")
put = lambda vol=0.2: mj.bermudan(mj.GBM(100.0, vol, 0.05), mj.Put(100), [1, 2, 3])
pair = mj.bermudan(mj.GBM([100.0] * 2, 0.2, 0.05, corr=0.3), mj.BasketPut(100), [1, 2])
plain = mj.MUSE()

def solved(k, x, z):
    return x + jnp.linalg.solve(jnp.eye(2) * k + jnp.outer(x, x), z)

solving = mj.Problem(np.ones(2), solved, lambda k, x: x[0], 2, noise=mj.Normal(2))
"""
FUNCTIONS = {
    "a step that calls LAPACK": "print(mj.sample(solving, 0, 64).values.mean())",
    "greeks": "print(mj.greeks(put(), 0, 2000).delta, mj.greeks(pair, 0, 2000, method=plain).vega)",
    "prices": """
print(mj.estimate(put(), 0, 2000).value, mj.estimate(put(), 0, 2000, method=plain).value)
print(mj.estimate(pair, 0, 2000, method=mj.Guided(paths=256)).value)
print(mj.bounds(put(), 0, 2000).interval(), mj.tune_r(put(), 0, 2000).value)
print(mj.chain(put(), 0, 2000, strikes=[95, 105]).value)
print(mj.implied_vol(put(), 9, key=0, n=2000).value)
print(mj.sensitivity(put, 0.2, 0, 2000).value)
""",
    "guides": """
guide = mj.refit(mj.fit_guide(put(), 0), put(0.3), 0)
method = mj.Guided(guide=guide)
print(mj.sample(put(0.3), 0, 64, method=method).values.mean())
print(mj.price(put(), 0, 64, method=method))
print(jax.grad(lambda vol: mj.price(put(vol), 0, 64, method=method))(0.3))
print(mj.policy(put(0.3), guide)(1, 80.0), mj.decide(put(), 1, [80.0], key=0).stop)
print(mj.stopping_time(put(), 2, key=0).stage)
""",
    "baselines": """
for name in mj.baselines.__all__:
    if name[0].isupper() and name != "Bounds":
        print(mj.estimate(put(), 0, 64, method=getattr(mj.baselines, name)()).value)
print(mj.baselines.tree_bounds(put(), 0, 64).interval())
""",
}
COMMANDS = [
    "price --payoff put --dates 1,2 --greeks",
    "price --payoff put --dates 1,2 --method muse",
    "price --payoff put --maturity 1 --exercises 4 --rights 2",
    "price --payoff put --american --maturity 1",
    "price",
    "swaption --dates 1,2,3 --payments 2,3,4 --strike 0.04 --notional 100",
]


def twice(*args, cache):
    env = os.environ | {"XDG_CACHE_HOME": str(cache)}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    return [subprocess.check_output([sys.executable, *args], env=env, text=True) for _ in range(2)]


@pytest.mark.parametrize(
    "name", [x if "LAPACK" in x else pytest.param(x, marks=pytest.mark.slow) for x in FUNCTIONS]
)
def test_a_function(name, tmp_path):
    first, second = twice("-c", CALLS + FUNCTIONS[name], tmp_path / "kept", cache=tmp_path)
    assert first == second != ""


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_a_command(command, tmp_path):
    words = *shlex.split(command), "--draws", "2000", "--json"
    first, second = map(json.loads, twice("-m", "musejax", *words, cache=tmp_path))
    assert first["value"] == second["value"]
