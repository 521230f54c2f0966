"""Problems with several actions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from finance_reference import normal_nodes
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees

import musejax as mj
from musejax._base.rows import first_largest
from musejax._guides.grid.modes import Modes

# A chain of four states. Each action pays by the state, and changes where the chain goes next.
_RANDOM = np.random.default_rng(15)
CHANCES, PAID = _RANDOM.dirichlet(np.ones(4), (4, 3)), _RANDOM.normal(size=(4, 3))
ALLOWED = np.array([[1, 1, 1], [0, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


def _move(k, x, a, key):
    return (jax.random.uniform(key) > jnp.asarray(CHANCES.cumsum(-1))[x, a, :-1]).sum()


def _pay(k, x, a):
    return jnp.where(jnp.asarray(ALLOWED)[x, a], jnp.asarray(PAID)[x, a], jnp.nan)


def _mask(k, x):
    return jnp.asarray(ALLOWED)[x]


def chain(horizon, **options):
    return mj.Control(0, _move, _pay, horizon, actions=3, allowed=_mask, **options)


def enumerated(horizon, discount=1.0):
    """The value, and those of stage 1's states and actions."""
    going_on = np.zeros((4, 3))
    for _ in range(horizon):
        values = discount * np.where(ALLOWED, PAID + going_on, -np.inf)
        going_on = CHANCES @ values.max(axis=1)
    return going_on[0, 0], values


def _greedy(k, x):
    """It is NaN for the actions that are forbidden, which are never read."""
    return jnp.where(_mask(k, x), jnp.array([0.0, 0.0, 1.2]), jnp.nan)


@pytest.mark.slow
def test_a_poor_guide_on_an_enumerated_problem():
    res = mj.estimate(chain(6), 0, 100_000, method=mj.Guided(continuation=_greedy))
    assert_agrees(res.value, res.stderr, enumerated(6)[0], cap=0.006)
    assert res.gap.value > 10 * res.stderr


@pytest.mark.slow
def test_actions_with_no_last_stage():
    problem, truth = chain(None, discount=0.8), enumerated(200, 0.8)[0]
    res = mj.estimate(problem, 0, 100_000)
    assert_agrees(res.value, res.stderr, truth, cap=0.0004)
    low, high = mj.bounds(problem, 0, 10_000).interval(0.9999)
    assert low < truth < high


STORE = zoo.storage(3, 3, 0.8, 0.4, 0.02, capacity=2, stages=5)


@pytest.fixture(scope="module")
def guide():
    return mj.fit_guide(STORE.option(), 0)


@pytest.mark.slow
def test_a_store_gets_a_grid_with_modes_that_can_be_saved(guide, tmp_path):
    guide.save(tmp_path / "guide")
    method = mj.Guided(guide=mj.load_guide(tmp_path / "guide"))
    mj.estimate(STORE.option(), 0, 1000, method=method, checkpoint=tmp_path / "run")
    res = mj.estimate(STORE.option(), 0, 50_000, method=method, checkpoint=tmp_path / "run")
    assert res == mj.estimate(STORE.option(), 0, 50_000, method=mj.Guided(guide=guide), devices=1)
    assert_agrees(res.value, res.stderr, STORE.truth(), cap=4e-5, truth_stderr=2e-6)
    assert not res.warnings


def _seen(k, x, a, z):
    return z


def _line(k, x, a):
    return x * (a - 6) / 2 - (a - 6) ** 2 / 8


@pytest.mark.parametrize("method", [mj.MUSE(r=0.6), mj.Guided()])
@pytest.mark.slow
def test_thirteen_actions(method):
    """The best of these tangents is about the parabola x² / 2."""
    z, weights = normal_nodes(4001)
    truth = 2 * weights @ _line(0, z[:, None], np.arange(13)).max(axis=1)
    problem = mj.Control(0.0, _seen, _line, 2, actions=13, noise=mj.Normal())
    res = mj.estimate(problem, 0, 100_000, method=method)
    assert_agrees(res.value, res.stderr, truth, cap=0.01)


@pytest.mark.parametrize("rows", [2, 13])
def test_the_first_largest_row_is_an_index(rows):
    values = np.random.default_rng(rows).integers(4, size=(rows, 50)).astype(np.float32)
    found = first_largest(jnp.asarray(values))
    assert found.dtype == np.int32 and (found == values.argmax(axis=0)).all()


@pytest.mark.slow
def test_bounds_hold_the_value(guide):
    low, high = mj.bounds(STORE.option(), 0, 50_000, method=mj.Guided(guide=guide)).interval(0.999)
    assert low < STORE.truth() < high < low + 0.01


@pytest.mark.slow
def test_the_policy_is_plotted(guide):
    def state(price):
        return {"price": price, "held": 1.0}

    names = ["hold", "inject", "withdraw"]
    ax = mj.plot.policy(STORE.option(), [1.5, 3, 4.5], guide=guide, state=state, labels=names)
    actions = np.reshape(ax.collections[0].get_array(), (3, 5))
    assert actions[:, 0].tolist() == [1, 0, 2] and (actions[:, -1] == 2).all()


@pytest.mark.slow
def test_decide_buys_low_sells_high_and_takes_no_forbidden_action(guide):
    def decided(price, held):
        state = {"price": price, "held": held}
        return mj.decide(STORE.option(), 1, state, key=0, method=mj.Guided(guide=guide))

    cheap, dear, empty = decided(1.5, 1.0), decided(4.5, 1.0), decided(4.5, 0.0)
    assert [(found.resolved, int(found)) for found in (cheap, dear)] == [(True, 1), (True, 2)]
    assert empty.action == 0 and empty.values[2] == -np.inf


def _stay(k, x, a, z):
    return x + z


def _nothing_high(k, x, a):
    return x < 1


@pytest.mark.parametrize("method", [mj.MUSE(r=0.6), mj.Guided()])
def test_a_state_with_no_action_is_an_error(method):
    options = {"actions": 2, "allowed": _nothing_high, "noise": mj.Normal()}
    with pytest.raises(ValueError, match="no action is allowed in a state of stage 1"):
        mj.estimate(mj.Control(0.0, _stay, lambda k, x, a: x, 2, **options), 0, 999, method=method)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": 1}, "actions is 1"),
        ({"step": lambda k, x, z: x}, r"step takes \(k, x, z\)"),
        ({"step": lambda k, x, a, z: (x, x)}, "step turns a state"),
        ({"reward": lambda k, x, a: jnp.ones(2)}, r"reward returns float\d+ of shape \(2,\)"),
        ({"allowed": lambda k, x: jnp.ones(3, bool)}, "allowed returns shape"),
        ({"discount": 1.0}, "discount is 1: pass a factor between 0 and 1"),
        ({"horizon": None}, "needs a discount"),
    ],
)
def test_bad_input(changes, message):
    given = {"step": _stay, "reward": lambda k, x, a: x, "horizon": 2, "actions": 2} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        mj.estimate(mj.Control(0.0, **given, noise=mj.Normal()), 0, 10)


def test_what_serves_only_stopping_says_so():
    with pytest.raises(ValueError, match="has actions"):
        mj.stopping_time(chain(2), 5, key=0)
    for method in mj.baselines.LongstaffSchwartz(), mj.baselines.PathMaximum():
        with pytest.raises(ValueError, match="has actions"):
            mj.estimate(chain(2), 0, 10, method=method)


@given(st.integers(2, 30), st.sampled_from([1, 0.1, 2500]), st.integers(0, 2))
def test_modes_are_found_on_any_lattice(count, step, free):
    random = np.random.default_rng(count)
    rows = [np.float32(step) * random.integers(count, size=2000), random.integers(2, size=2000)]
    rows.insert(free, random.normal(size=2000))
    states, counted = np.array(rows, np.float32), np.arange(3) != free
    modes = jax.tree.map(lambda x: x[0], Modes.of([states], counted))
    mode, astray = jax.jit(Modes.find)(modes, states)
    np.testing.assert_allclose(modes.table[counted][:, mode], states[counted], atol=1e-2)
    assert not astray.any() and jax.jit(Modes.find)(modes, states + 2 * step * count)[1].all()
