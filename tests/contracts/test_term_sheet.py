"""Cash flows, two parties and costs, in every method and analysis."""

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from guides import replanned, shifted
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_agrees, assert_mean
from scipy import stats

import musejax as mj
from musejax._problem.node import Game

slow = pytest.mark.slow
AMOUNTS = st.sampled_from([-2.0, -1.0, 0.0, 0.5, 3.0])


@given(st.sampled_from([1, -1]), AMOUNTS, AMOUNTS | st.none(), AMOUNTS | st.none(), AMOUNTS)
def test_a_games_node_is_its_formula(sign, cash, stop, cancel, mean):
    node = Game(sign)
    offers = cash + jnp.array([[0.0], *([-np.inf if x is None else x] for x in (stop, cancel))])
    stop, cancel = (
        -np.inf if stop is None else sign * stop,
        np.inf if cancel is None else sign * cancel,
    )

    def value(mean):
        return cash + sign * max(stop, min(cancel, sign * mean))

    worths = node.worths(offers, mean)
    option = node.choose(worths)
    assert node.value(worths) == worths[option[0]] == value(mean)
    right = [node.worths(offers, x)[option[0], 0] == value(x) for x in (mean, mean + 0.1, 99.0)]
    assert node.is_settled(offers, option, mean) == all(right)


def bounded_walk(sign):
    """Three independent normals. Both parties' rights matter, and so does the cash."""
    return mj.Problem(
        0.0,
        lambda k, x, z: z,
        lambda k, x: sign * jnp.where(k == 1, -jnp.inf, x),
        3,
        noise=mj.Normal(),
        cash=lambda k, x: sign * (0.1 + x * x / 4),
        cancel=lambda k, x: sign * (x + 0.6),
        minimize=sign < 0,
    )


def walk_value():
    z, value = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6), 0.35
    value = 0.35 + np.maximum(z, np.minimum(z + 0.6, value)).mean()
    return 0.35 + np.minimum(z + 0.6, value).mean()


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=slow)])
def test_plain_muse_serves_two_parties(sign):
    method = mj.MUSE(r=mj.finite_variance_r(3))
    assert_mean(
        mj.sample(bounded_walk(sign), 0, 2**19, method=method).values,
        sign * walk_value(),
        cap=0.006,
    )


@slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_poor_rule_gives_the_value_of_a_game_and_bounds_on_both_sides(sign):
    problem, truth = bounded_walk(sign), sign * walk_value()
    method = mj.Guided(guide=replanned(problem, shifted(mj.fit_guide(problem, 0), 0.7)))
    res = mj.estimate(problem, 0, 2**17, method=method)
    assert_agrees(res.value, res.stderr, truth, cap=0.003)
    assert abs(res.gap.value) > 8 * res.stderr
    found = mj.bounds(problem, 0, 2**19, method=method)
    assert found.low.value < truth < found.high.value < found.low.value + 0.4


@slow
@pytest.mark.parametrize(
    ("sign", "method"), [(1, mj.Guided()), (-1, mj.Guided(paths=2**14))], ids=["grid", "network"]
)
def test_each_guide_serves_two_parties(sign, method):
    res = mj.estimate(bounded_walk(sign), 0, 2**17, method=method)
    assert_agrees(res.value, res.stderr, sign * walk_value(), cap=3e-4)


@slow
def test_minimising_is_the_mirror_of_maximising():
    costs = mj.Problem(0.0, lambda k, x, z: z, lambda k, x: x, 2, noise=mj.Normal(), minimize=True)
    for method in mj.MUSE(r=0.6), mj.Guided():
        res = mj.estimate(costs, 0, 2**18, method=method)
        assert_agrees(res.value, res.stderr, -stats.norm.pdf(0), cap=0.005)
    found = mj.bounds(costs, 0, 2**16, method=mj.Guided(continuation=lambda k, x: 1.0))
    assert found.low.value - 4 * found.low.stderr < -stats.norm.pdf(0) < found.high.value - 0.1
    assert mj.decide(costs, 1, -0.5, key=0) and not mj.decide(costs, 1, 0.5, key=0)


@slow
@pytest.mark.parametrize(
    ("contract", "published", "cap", "shift"),
    [
        (zoo.ZOO["convertible"], 103.6814, 0.0012, 0.2),
        (zoo.ZOO["autocall"], 99.2745, 0.006, 0.2),
        (families.game_put(110, 0.4, 0.06, 26, 5), 4.2330, 7e-4, 0.04),
    ],
    ids=["convertible", "autocall", "game put"],
)
def test_term_sheets_agree_with_induction_under_a_good_guide_and_a_spoiled_one(
    contract, published, cap, shift
):
    """A put's shift is under a week's interest on its strike, or it would never be exercised."""
    problem, truth = contract.option(), contract.truth()
    assert truth == pytest.approx(published, abs=6e-5)
    res = mj.estimate(problem, 0, 200_000)
    assert_agrees(res.value, res.stderr, truth, cap=cap)
    assert not res.warnings
    spoiled = replanned(problem, shifted(mj.fit_guide(problem, 0), shift))
    res = mj.estimate(problem, 0, 200_000, method=mj.Guided(guide=spoiled))
    assert_agrees(res.value, res.stderr, truth, cap=0.01)


@slow
def test_memory_is_updated_first_and_today_is_a_stage():
    """It pays the number of dates so far, and the issuer ends it before the third is paid."""
    note = mj.contract(
        mj.GBM(100, 0.2, 0.05),
        [0, 1, 2],
        pays=lambda t, s, m: m["dates"] * s[0] / 100,
        issuer=lambda t, s, m: jnp.where(t == 1, 0, jnp.inf),
        remember=lambda t, s, m: {"dates": m["dates"] + 1},
        memory={"dates": 0},
    )
    assert note.times.tolist() == [0, 1, 2]
    assert_mean(mj.sample(note, 0, 2**20).values, 1 + 2, cap=0.004)


def average(model, dates, fixings):
    """It pays the mean spot so far on each date."""
    return mj.contract(
        model,
        dates,
        pays=lambda t, s, m: m[0] / m[1],
        remember=lambda t, s, m: (m[0] + s[0], m[1] + 1),
        memory=(0, 0),
        fixings=fixings,
    )


JUMPS = mj.Merton(1, 0.2, 0.3, intensity=1, jump_mean=-0.1, jump_vol=0.1)


@pytest.mark.parametrize(
    ("model", "times"),
    [(mj.GBM(1, 0.2, 0.3), [0.5, 1]), pytest.param(JUMPS, [0, 0.1, 0.2, 0.5, 0.8, 1], marks=slow)],
)
def test_fixings_update_the_memory_once_each_and_pay_nothing(model, times):
    note = average(model, [0.5, 1], [-0.1, 0, 0.1, 0.2, 0.5 + 1e-13, 0.8])
    assert note.times.tolist() == times
    forwards = np.exp(0.3 * np.array([0, 0.1, 0.2, 0.5, 0.8, 1]))
    truth = forwards[:4].mean() * np.exp(-0.15) + forwards.mean() * np.exp(-0.3)
    res = mj.estimate(note, 0, 20_000)
    assert_agrees(res.value, res.stderr, truth, cap=2e-4)


def test_fixings_that_cannot_count_are_refused():
    with pytest.raises(ValueError, match="fixings runs past the last of dates"):
        average(JUMPS, [1], [0.5, 2])
    with pytest.raises(TypeError, match="fixings has nothing to update: pass remember="):
        mj.contract(JUMPS, [1], pays=lambda t, s, m: 1, fixings=[0.5])


@slow
def test_decisions_and_stopping_times_say_who_ends_it():
    problem = bounded_walk(1)
    method = mj.Guided(guide=mj.fit_guide(problem, 0))
    found = [mj.decide(problem, 2, x, key=0, method=method) for x in (-1.0, 0.1, 1.0)]
    assert [(x.stop, x.cancelled) for x in found] == [(True, True), (False, False), (True, False)]
    assert [found[0].reward, found[2].reward] == pytest.approx([-0.4, 1.0])
    times = mj.stopping_time(problem, 2000, key=0, n=1024, method=method)
    assert_agrees(times.value, times.stderr, walk_value(), cap=0.03)
    assert times.cancelled[times.stage == 1].all() and not times.cancelled[times.stage == 3].any()
    choices = jax.vmap(mj.policy(problem, method.guide), (None, 0))(2, jnp.array([-1.0, 0.1, 1.0]))
    assert choices.tolist() == [2, 0, 1]


@slow
def test_a_price_has_derivatives_in_a_coupon_and_a_call_price():
    def bond(coupon, call):
        clauses = lambda xp, t, s: coupon, lambda xp, t, s: s, lambda xp, t, s: call + 0 * s
        return families.sheet(80, 0.3, 0.06, 0.02, [1, 2, 3], *clauses)

    method = mj.Guided(guide=mj.fit_guide(bond(3.0, 100.0).option(), 0))
    slope = jax.grad(lambda x: mj.price(bond(*x).option(), 0, 2**18, method=method))([3.0, 100.0])
    steps = (0.05, 0), (0, 0.05)
    true = [(bond(3 + a, 100 + b).truth() - bond(3 - a, 100 - b).truth()) / 0.1 for a, b in steps]
    assert slope == pytest.approx(true, abs=0.01)


@slow
def test_a_convertible_approaches_ayache_forsyth_and_vetzals_value():
    def accrued(xp, t):
        return 4 * (xp.round(24 * t) % 12) / 12

    clauses = (
        lambda xp, t, s: 4.0 * ((accrued(xp, t) == 0) & (t < 5)),
        lambda xp, t, s: xp.maximum(s, 105.0 * (t == 3) + 104.0 * (t == 5)),
        lambda xp, t, s: xp.where(t >= 2, 110 + accrued(xp, t), xp.inf),
    )
    dates = np.arange(1, 121) / 24
    res = mj.estimate(families.sheet(100, 0.2, 0.05, 0, dates, *clauses).option(), 0, 200_000)
    assert res.stderr < 3e-4 and 0 < res.value - 125.9529 < 0.01


MODEL = mj.GBM(100, 0.2, 0.05)


@pytest.mark.parametrize(
    ("clauses", "error", "words"),
    [
        ({}, TypeError, "pays nothing"),
        ({"pays": 1.0}, TypeError, r"pass a function pays\(t, spots, memory\)"),
        ({"holder": lambda t, s: s}, TypeError, r"holder takes \(t, s\)"),
        ({"issuer": lambda t, s, m: jnp.ones(2)}, ValueError, r"issuer returns .* shape \(2,\)"),
        ({"pays": lambda t, s, m: s[1]}, ValueError, "pays reads past the end"),
        ({"pays": lambda t, s, m: max(s[0], 1)}, TypeError, "pays cannot be traced"),
        ({"pays": lambda t, s, m: m, "remember": lambda t, s, m: m}, TypeError, "pass memory="),
        (
            {"pays": lambda t, s, m: m, "remember": lambda t, s, m: s, "memory": 0},
            ValueError,
            "remember turns",
        ),
        ({"pays": lambda t, s, m: 1, "dates": [2, 1]}, ValueError, "dates"),
        ({"pays": lambda t, s, m: 1, "dates": [0]}, ValueError, "none after today"),
    ],
)
def test_bad_clauses_are_refused(clauses, error, words):
    with pytest.raises(error, match=words):
        mj.contract(MODEL, **{"dates": [1, 2]} | clauses)


@pytest.mark.parametrize(
    "amounts", [(np.inf, 1, 9), (np.nan, 1, 9), (0, np.inf, 9), (0, np.nan, 9), (0, 1, -np.inf)]
)
def test_an_amount_that_is_not_finite_where_it_is_paid_is_an_error(amounts):
    def clause(amount):
        return lambda t, s, m: jnp.where(t == 1, float(amount), 1.0)

    clauses = dict(zip(["pays", "holder", "issuer"], map(clause, amounts), strict=True))
    with pytest.raises(ValueError, match="NaN or infinite at stage 1"):
        mj.sample(mj.contract(MODEL, [1, 2], **clauses), 0, 64)


def test_the_biased_baselines_refuse_what_they_do_not_serve():
    for method in (
        mj.baselines.LongstaffSchwartz(),
        mj.baselines.StochasticGrid(),
        mj.baselines.PathMaximum(),
    ):
        with pytest.raises(ValueError, match="has cash, cancel or minimize"):
            mj.estimate(bounded_walk(1), 0, 10, method=method)
