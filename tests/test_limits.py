"""Past a stated limit comes an error that names it, and no large allocation."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from contracts import put
from reference import iid

import musejax as mj
from musejax._cli import main


def many(size, value=100.0):
    return np.broadcast_to(value, size)


def problem(init=0.0, horizon=3, noise=None):
    return mj.Problem(init, lambda k, x, z: x, lambda k, x: 0.0, horizon, noise=noise)


def heston(substeps):
    return mj.Heston(100, v0=0.04, kappa=1, theta=0.04, xi=0.5, rho=0, substeps=substeps)


DAILY = np.arange(1, 3651) / 365


@pytest.mark.parametrize(
    ("call", "limit"),
    [
        (lambda: put(dates=np.arange(1, 10**5) / 365), "10,000"),
        (lambda: put(dates=range(10**12)), "10,000"),
        (lambda: mj.Curve(range(1, 10**9), 0.1), "10,000"),
        (lambda: mj.GBM(many(10**10), 0.2), "100,000"),
        (lambda: mj.GBM(100, many(10**7, 0.2)), "100,000"),
        (lambda: mj.bermudan(mj.GBM(many(50_000), 0.2), mj.BasketPut(1), DAILY), "67,108,864"),
        (
            lambda: mj.bermudan(
                mj.FractionalBrownian(0, 1, hurst=0.3), mj.Call(0), np.arange(1, 9000) / 99
            ),
            "5,000",
        ),
        (lambda: mj.bermudan(heston(10**8), mj.Put(100), [1]), "100,000"),
        (lambda: mj.bermudan(mj.GBM(100, 0.2), mj.AsianPut(1), [1], past=many(10**9)), "100,000"),
        (lambda: mj.Discrete(many(10**10, 1e-10)), "1,000,000"),
        (lambda: problem(noise=mj.Discrete(lambda k, x: jnp.ones(10**9) / 10**9)), "1,000,000"),
        (lambda: problem(horizon=10**9), "10,000"),
        (lambda: problem({"history": many((10**5, 10**5))}), "100,000"),
        (lambda: problem(noise=mj.Normal((10**5, 10**5))), "100,000"),
        (
            lambda: mj.sample(problem(many(10**5)), 0, 10, method=mj.MUSE(tile=2**18)),
            "2,147,483,648",
        ),
        (lambda: mj.fit_guide(iid(20), 0, paths=2**26), "2,147,483,648"),
        (lambda: mj.stopping_time(iid(3), 2**30, key=0), "2,147,483,648"),
    ],
)
def test_too_large_a_problem_is_refused(call, limit):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"above the limit of {limit}: ") as error:
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**8 and "\n" not in str(error.value)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("flags", ["--assets 1e7", "--maturity 1 --exercises 1e10"])
def test_the_command_line_has_the_same_limits(flags, capsys):
    assert main(["price", *flags.split()]) == 2 and "above the limit" in capsys.readouterr().err


def test_what_users_bring_is_within_the_limits():
    assert put(dates=DAILY).horizon == 3650
    assert mj.bermudan(mj.GBM(many(10_000), 0.2), mj.BasketPut(100), DAILY[::73]).horizon == 50
