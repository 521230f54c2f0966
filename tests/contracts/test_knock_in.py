"""Options that a barrier knocks in."""

import numpy as np
import pytest
from equity_reference import knock_in, random_knock_in
from finance_reference import TODAY, _quantlib, days, simulate
from reference import assert_agrees, assert_mean

import musejax as mj
from musejax._cli import flags, job
from musejax._engine.current import current

MARKET = {"spot": 100, "vol": 0.3, "rate": 0.1, "dividend": 0.03}
MODEL, PUT = mj.GBM(**MARKET), mj.Put(100)


def closed_form(side, level):
    ql, date, rates, dividends = _quantlib(0.1, 0.03)
    vol = ql.BlackConstantVol(date(TODAY), ql.NullCalendar(), 0.3, ql.Actual365Fixed())
    spot, vol = ql.QuoteHandle(ql.SimpleQuote(100)), ql.BlackVolTermStructureHandle(vol)
    terms = ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(date(*days(365)))
    option = ql.BarrierOption(
        {"down": ql.Barrier.DownIn, "up": ql.Barrier.UpIn}[side], level, 5, *terms
    )
    process = ql.BlackScholesMertonProcess(spot, dividends, rates, vol)
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return option.NPV()


@pytest.mark.parametrize(("side", "level", "cap"), [("down", 80, 0.02), ("up", 115, 0.012)])
def test_the_last_date_pays_quantlibs_european_value(side, level, cap):
    barrier = mj.Barrier(**{side: level}, continuous=True, rebate=5, knock_in=True)
    states, rewards = simulate(mj.bermudan(MODEL, PUT, [0.3, 1], barrier=barrier), 300_000)
    assert_mean(rewards[:, -1], closed_form(side, level), cap=cap)
    assert not rewards[states.status[:, 0] == 1, 0].any()
    assert knock_in(
        lambda s: np.maximum(100 - s, 0), [1], level, 5, True, **MARKET
    ) == pytest.approx(closed_form(side, level), abs=1e-4)


def test_on_dates_it_comes_in_at_the_level_and_stays_in():
    barrier = mj.Barrier(down=85, up=125, knock_in=True)
    (spots, status), rewards = simulate(mj.bermudan(MODEL, PUT, [0.5, 1], barrier=barrier), 1000)
    is_in = ((spots <= 85) | (spots >= 125))[..., 0].cumsum(1) > 0
    paid = np.exp([-0.05, -0.1]) * np.maximum(100 - spots[..., 0], 0)
    np.testing.assert_allclose(rewards, is_in * paid, atol=1e-4)
    assert ((status == 0) == is_in).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "watched", "cap"),
    [(2, "on dates", 4e-4), (0, "always", 8e-4), (2, "american", 1e-3)],
)
def test_random_knock_ins(seed, watched, cap):
    option, truth = random_knock_in(seed, watched)
    res = mj.estimate(option, 0, 200_000)
    assert_agrees(res.value, res.stderr, truth, cap=cap)


@pytest.mark.slow
def test_a_holder_who_may_have_to_pay_cannot_leave_while_it_waits():
    times, barrier = np.arange(7) / 6, mj.Barrier(down=90, knock_in=True)
    res = mj.estimate(mj.bermudan(MODEL, lambda s: s[0] - 110, times, barrier=barrier), 0, 200_000)
    truth = knock_in(lambda s: s - 110, times[1:], 90, 0, False, **MARKET)
    assert truth < -1 and res.immediate is None
    assert_agrees(res.value, res.stderr, truth, cap=3e-3)


def test_a_users_payoff_that_is_never_negative_has_a_finite_reward_while_it_waits():
    class Straddle(mj.Payoff):
        nonnegative = True

        def __call__(self, spots):
            return abs(spots[0] - 100)

    option = mj.bermudan(MODEL, Straddle(), [1, 2], barrier=mj.Barrier(down=80, knock_in=True))
    assert option.cash is None and current(option, None)[0].reward(1, option.init) == 0


def test_today():
    def immediate(level, dates, payoff=PUT):
        barrier = mj.Barrier(down=level, rebate=2, knock_in=True)
        return mj.bermudan(mj.GBM(90, 0.2), payoff, dates, barrier=barrier).immediate()

    assert (immediate(80, [0, 1]), immediate(80, [0])) == (0, 2)
    assert immediate(80, [0, 1], lambda s: s[0] - 100) is None
    with pytest.warns(mj.MuseWarning, match="knocked in today"):
        assert immediate(90, [0, 1]) == 10


def test_the_flag_and_bad_input():
    option, line = job.option(flags.parse(["price", "--barrier-down", "80", "--knock-in"]))
    assert option.init.status == 1 and line.endswith("knock-in")
    with pytest.raises(ValueError, match="--barrier-down"):
        job.option(flags.parse(["price", "--knock-in"]))
    with pytest.raises(TypeError, match="knock_in is 'yes'"):
        mj.Barrier(down=80, knock_in="yes")
