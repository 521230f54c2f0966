"""A constant index outside its array is refused in any function of a user's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import musejax as mj
from musejax._engine.current import current

PAIR = mj.GBM([100.0, 90.0], 0.2, 0.05)
OUTSIDE = {
    "computed": lambda s: jnp.log(s)[2],
    "negative": lambda s: jnp.log(s)[-3],
    "several": lambda s: jnp.log(s)[np.array([0, 2])].sum(),
    "range": lambda s: jnp.log(s)[jnp.arange(2) + 1].sum(),
    "column": lambda s: jnp.outer(s, s)[:, 2].sum(),
    "pairs": lambda s: jnp.outer(s, s)[jnp.array([0, 1]), jnp.array([1, 2])].sum(),
    "take": lambda s: jnp.where(jnp.take(jnp.log(s), 2) > 0, 1.0, 0.0),
    "update": lambda s: jnp.log(s).at[2].add(1.0).sum(),
    "branch": lambda s: lax.cond(s[0] > 0, lambda i: jnp.log(s)[i], lambda i: 0.0, 2),
    "loop": lambda s: lax.fori_loop(0, 2, lambda i, x: x + jnp.log(s)[2], 0.0),
    "while": lambda s: lax.while_loop(lambda x: x < jnp.log(s)[2], lambda x: x + 1, 0.0),
    "remat": lambda s: jax.checkpoint(lambda x, i: x[i])(s, 2),
    "jit": lambda s: jax.jit(lambda x, i: x[i])(s, 2),
    "vmap": lambda s: jax.vmap(lambda row: row[2])(jnp.outer(s, s)).sum(),
}
MEANT = {
    "last": lambda s: s[-2] + s[jnp.array([1, -1])].sum() + s[1:5].sum(),
    "clip": lambda s: s.at[np.array([0, 2])].get(mode="clip").sum() + s[jnp.clip(5, 0, 1)],
    "fill": lambda s: s.at[2].get(mode="fill", fill_value=0.0),
    "shift": lambda s: s.at[jnp.arange(2) + 1].set(s, mode="drop").sum(),
    "loop": lambda s: lax.scan(lambda i, _: (i - 1, s[i - 1]), 2, length=2)[1].sum(),
    "library": lambda s: (
        jnp.repeat(s, np.array([2, 0])).sum()
        + jnp.interp(s[0], s, s)
        + jnp.median(jnp.roll(s, 3))
        + jnp.linalg.det(jnp.diag(jnp.tile(s, 2)))
        + jnp.unique(s, size=4).sum()
        + jnp.histogram(s, 3)[0].sum()
    ),
}


def problem(step=lambda k, x, z: x, reward=lambda k, x: x[0], **more):
    return mj.Problem(np.ones(2), step, reward, 2, **more)


@pytest.mark.parametrize("name", OUTSIDE)
def test_a_payoff_with_an_index_outside_is_refused(name):
    with pytest.raises(ValueError, match=r"payoff reads past the end.*index (2|-3) of 2 entries"):
        mj.estimate(mj.bermudan(PAIR, OUTSIDE[name], [1]), 0, 10)


@pytest.mark.parametrize("name", MEANT)
def test_an_index_inside_or_meant_to_be_outside_is_accepted(name):
    traced = current(problem(reward=lambda k, x: MEANT[name](x)), None)[0]
    assert jax.eval_shape(traced.reward, 1, jnp.ones(2)).shape == ()


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("step", lambda f: problem(step=lambda k, x, z: x + f(x))),
        ("reward", lambda f: problem(reward=lambda k, x: f(x))),
        ("cash", lambda f: problem(cash=lambda k, x: f(x))),
        ("probs", lambda f: problem(noise=mj.Discrete(lambda k, x: f(x) * jnp.ones(2)))),
        ("outer", lambda f: mj.Nested(np.ones(2), lambda k, x, z: x, lambda k, x, m: f(x), 2)),
        ("issuer", lambda f: mj.contract(PAIR, [1], issuer=lambda t, s, m: f(s))),
        ("payoff", lambda f: mj.bermudan(PAIR, f, [0])),
    ],
)
def test_every_kind_of_function_is_checked(name, build):
    with pytest.raises(ValueError, match=f"{name} reads past the end"):
        mj.estimate(build(OUTSIDE["computed"]), 0, 10)
