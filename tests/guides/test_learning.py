"""The learned guide: what it sees, how good it gets, and what it spends."""

import io
import math
import sys

import cases
import families
import jax
import jax.numpy as jnp
import numpy as np
import published
import pytest
from contracts import geometric_put, max_call
from hardware import as_accelerator
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from reference import assert_agrees

import musejax as mj
from musejax._base import hardware
from musejax._base.clock import work_time
from musejax._base.compile import compiled, rehearsal
from musejax._base.rows import leaders
from musejax._engine.current import current
from musejax._guides.arms import has_arms
from musejax._guides.budget import Budget
from musejax._guides.inputs import Inputs
from musejax._guides.network.descent import whitening
from musejax._guides.network.learning import Effort, multiple_for
from musejax._guides.network.network import Scales
from musejax._guides.network.polish import _solve
from musejax._guides.tuning import Efforts

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.sampled_from([3, 7, 300]), st.floats(-8, 8))
def test_leaders_are_the_largest_in_order(seed, size, power):
    values = (np.random.default_rng(seed).normal(size=size) * 10**power).astype(np.float32)
    found = jax.jit(leaders)(values)
    np.testing.assert_allclose(found[:4], np.sort(values)[::-1][:4], rtol=1e-4)
    assert np.isfinite(found).all()


def test_tied_leaders_follow_distinct_values():
    assert np.array_equal(jax.jacrev(leaders)(jnp.ones(9))[:4], np.eye(4, 9))


@given(seeds, st.sampled_from([2, 12, 40]))
def test_whitening_inverts_a_gram_matrix_of_any_rank(seed, paths):
    rows = np.random.default_rng(seed).uniform(-1, 1, (12, paths))
    gram = rows @ rows.T / paths
    white = np.asarray(jax.jit(whitening)(gram, 0.01))
    np.testing.assert_allclose(white @ (gram + 0.01 * np.eye(12)) @ white.T, np.eye(12), atol=1e-4)
    assert not np.triu(white, 1).any()


def test_a_factor_that_is_positive_only_at_early_stages_keeps_its_rows():
    def seen(levels):
        return Inputs(np.array([levels], np.float32), np.full((1, 3), 2, np.float32), None)

    late, early = Scales.over(seen([-1, 2, 5]), linear=False), seen([1, 2, 4])
    assert Scales.over(early, linear=False).scale.all()
    assert np.array_equal(Scales.over(early, False, late).scale > 0, late.scale > 0)


@given(seeds, st.floats(-5.5, -4))
def test_a_polish_is_not_misled_by_products_that_rounding_left_indefinite(seed, power):
    random = np.random.default_rng(seed)
    noise = random.normal(0, 10**power, (12, 18))
    noise[:, :12] = (noise[:, :12] + noise[:, :12].T) / 2
    assert np.abs(_solve(np.float32([1 + noise] * 2), np.eye(12)).rows[0]).max() < 1e3


def test_a_rehearsal_gives_zeros_and_leaves_later_calls_alone():
    traces = []
    doubled = compiled(lambda x: traces.append(x) or 2 * x)
    with rehearsal():
        assert doubled(np.ones(3)).tolist() == [0, 0, 0]
    assert doubled(np.ones(3)).tolist() == [2, 2, 2] and len(traces) == 1


def within(seconds):
    return Budget(deadline=lambda: work_time() + seconds)


def test_a_slow_machine_plans_a_fit_that_it_has_time_for():
    option = max_call()
    for seconds, slowness in (60, 1), (60, 4), (60, 40), (5, 4):
        multiple = multiple_for(option, within(seconds)._replace(slowness=slowness))
        assert seconds / 8 < slowness * Effort.of(option, multiple).seconds(option) < 0.75 * seconds
    assert multiple_for(option, within(1e-3)) == Efforts.LEAST


def test_effort_follows_the_job():
    option = max_call()
    for quick in Budget(), Budget(n=10**5), within(5), Budget(n=10**5, tol=1e-9):
        assert multiple_for(option, quick, deviation=1.0) == 1
    by_tol = [multiple_for(option, Budget(tol=tol), deviation=1.0) for tol in (1e-2, 5e-4, 2e-4)]
    assert 1 == by_tol[0] < by_tol[1] <= by_tol[2]
    assert multiple_for(option, Budget(tol=1e-4), deviation=1.0, spent=by_tol[2]) > by_tol[2]
    assert multiple_for(option, Budget(n=10**8)) > 2
    minute = Effort.of(option, multiple_for(option, within(60)))
    assert 5 < minute.seconds(option) < 20


def test_an_accelerator_draws_a_long_run_sooner_and_so_learns_less_for_it():
    with as_accelerator(hardware.CPU):
        usual = multiple_for(max_call(), Budget(n=10**9))
    with as_accelerator(hardware.accelerator(60 * 10**9)):
        assert multiple_for(max_call(), Budget(n=10**9)) < usual / 4


@pytest.mark.slow
def test_the_fit_shows_progress(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    option = geometric_put(corr=0.3)
    mj.fit_guide(option, 0, paths=100, progress=False)
    assert not screen.getvalue()
    mj.estimate(option, 0, 10, method=mj.Guided(paths=100), progress=True)
    assert "fitting" in screen.getvalue()


def rule_of(option, **options):
    """What the rule of a new guide earns. Without audits, only the guide is judged."""
    guide = mj.fit_guide(option, 0, **options)
    return mj.estimate(option, 0, 2**15, method=mj.Guided()._following(guide))


def arms(bonus):
    """Four arms, of which the first wins more often than its record says."""

    def chances(k, x, a):
        won = x[a, 1] / x[a].sum() + bonus * (a == 0)
        return jnp.stack([1 - won, won])

    def step(k, x, a, won):
        return x + jnp.outer(jnp.arange(4) == a, jnp.arange(2) == won)

    def reward(k, x, a, after, won):
        return won

    return mj.Control(np.ones((4, 2)), step, reward, 5, actions=4, noise=mj.Discrete(chances))


def test_only_actions_that_are_alike_are_read_by_rank():
    def stock(k, x, a, z):
        return x + a * z

    unlike = mj.Control(np.ones(3), stock, lambda k, x, a: x[a], 5, actions=3, noise=mj.Uniform())
    alike = families.bandit([(1, 1), (2, 1), (1, 4)], 5).option()
    found = [has_arms(current(x, None)[0]) for x in (alike, arms(0), arms(0.01), unlike)]
    assert found == [True, True, False, False]


@pytest.mark.slow
@pytest.mark.parametrize(("pulls", "discount"), [(8, None), (None, 0.8)])
def test_it_learns_a_bandit_and_keeps_what_it_learned_in_a_file(pulls, discount, tmp_path):
    bandit = families.bandit([(2, 1), (1, 1), (1, 2), (1, 1)], pulls, discount)
    option = bandit.option()
    mj.fit_guide(option, 0, paths=2**14).save(tmp_path / "guide")
    rule = mj.Guided()._following(mj.load_guide(tmp_path / "guide"))
    res = mj.estimate(option, 0, 2**12, method=rule)
    assert_agrees(res.value, res.stderr, bandit.truth(), cap=1e-4, truth_stderr=1e-4)


@pytest.mark.slow
def test_a_bandits_network_is_refitted_to_other_priors():
    typical, other = (families.bandit([prior] * 4, 8) for prior in ((2, 1), (1, 2)))
    guide = mj.refit(mj.fit_guide(typical.option(), 0, paths=2**12), other.option(), 0)
    res = mj.estimate(other.option(), 0, 2**12, method=mj.Guided()._following(guide))
    assert_agrees(res.value, res.stderr, other.truth(), cap=1e-4, truth_stderr=1e-4)


@pytest.mark.slow
def test_audits_add_little_to_the_error_of_a_swing_on_five_assets():
    swing = families.HARD["swing, 5 assets"]
    res = mj.estimate(swing.option(), 0, 50_000)
    assert_agrees(res.value, res.stderr, swing.truth(), cap=4e-3)
    assert res.stderr < 3 * res.rule.stderr


@pytest.mark.slow
def test_it_learns_what_follows_a_late_exercise_that_blocks_a_date():
    """Paths that only steer for a level never show it, and leave a deviation of 20 or more."""
    terms = "Call", 109, [0.36, 0.16, 0.35, 0.2, 0.16], 0.47, 0.04, 0, 50, 1.9, 3
    swing = families.basket_swing(*terms, blocked=1)
    res = rule_of(swing.option())
    assert res.stderr * res.n**0.5 < 12
    assert -4 * res.stderr < swing.truth() - res.value < 0.7


@pytest.mark.slow
def test_the_interval_holds_a_store_that_its_network_serves_poorly():
    store = families.store(12, 1.02, 4.52, 0.89, [0.211, 0.198, 0.159], 0.0413, 20)
    low, high = mj.estimate(store.option(), 1, 100_000).interval(0.9999)
    assert low < store.truth() < high < low + 0.05


@pytest.mark.slow
def test_a_baskets_kink_is_followed():
    """Controls with fixed kinks leave a deviation of 0.12, however long they learn."""
    res = rule_of(cases.basket_put(), paths=2**18)
    assert_agrees(res.value, res.stderr, 2.1613, cap=0.08 / res.n**0.5)


@pytest.mark.slow
def test_a_level_that_actions_lead_anywhere_is_an_axis():
    """In so few stages, the exploratory paths meet under 300 of its values."""
    store = families.store(10, 2, 3, 0.85, 0.3, 0.02, 12)
    res = rule_of(store.option())
    assert_agrees(res.value, res.stderr, store.truth(), cap=2e-5, truth_stderr=store.slack / 4)


def assert_within(res, published, cap):
    low, high = published
    assert_agrees(res.value, res.stderr, (low + high) / 2, cap=cap, truth_stderr=(high - low) / 8)
    assert res.stderr < 2 * res.rule.stderr and not res.warnings


@pytest.mark.slow
def test_it_learns_for_two_parties():
    contract = families.game_put(110, 0.4, 0.06, 4, 5)
    res = mj.estimate(contract.option(), 0, 2**17, method=mj.Guided(paths=2**14))
    assert_agrees(res.value, res.stderr, contract.truth(), cap=0.005)


@pytest.mark.slow
def test_it_finds_the_order_statistics_of_a_users_own_state():
    """The five unequal assets, negated so that the smallest matter, in a state with a clock."""
    vols = np.linspace(0.08, 0.4, 5) / math.sqrt(3)

    def step(k, x, z):
        return {"owed": x["owed"] * jnp.exp(vols * z - vols**2 / 2 - 0.05 / 3), "clock": k}

    def reward(k, x):
        return jnp.exp(-0.05 / 3 * x["clock"]) * jnp.maximum(-x["owed"].min() - 100, 0)

    start = {"owed": np.full(5, -100.0), "clock": 0}
    res = mj.estimate(mj.Problem(start, step, reward, 9, noise=mj.Normal(5)), 0, 2**19)
    assert_within(res, published.ROWS["unequal 5"].published, cap=0.01)


@pytest.mark.slow
def test_it_reads_more_than_six_factors():
    """Only the last of twelve matters. It is stopped as independent normals are."""
    problem = mj.Problem(
        np.zeros(12), lambda k, x, z: z, lambda k, x: x[-1], 5, noise=mj.Normal(12), factors=_all
    )
    res = mj.estimate(problem, 0, 2**20)
    assert_agrees(res.value, res.stderr, 0.912660, cap=0.0003)


def _all(k, x):
    return x


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit"), [(1000.0, 1.0), (0.0, 1e-12), (0.0, 1e12)])
def test_an_offset_or_a_unit_of_the_reward_does_not_matter(offset, unit):
    """Nor do factors that fail at the horizon, where no decision reads them."""
    problem = mj.Problem(
        np.zeros(2),
        _normals,
        Partial(_shifted, np.float32(offset), np.float32(unit)),
        5,
        noise=mj.Normal(2),
        factors=_infinite_at_five,
    )
    res = mj.estimate(problem, 0, 2**17)
    assert_agrees(res.value / unit - offset, res.stderr / unit, 0.912660, cap=0.0005)


def _normals(k, x, z):
    return z


def _shifted(offset, unit, k, x):
    return offset + unit * x[0]


def _infinite_at_five(k, x):
    return jnp.append(x, 1 / (5.0 - k))
