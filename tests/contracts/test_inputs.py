"""Bad input is refused in one line that names it, and ordinary input just works."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from finance_reference import TODAY, days

import musejax as mj

ONE, TWO, PUT = mj.GBM(100, 0.2), mj.GBM([100, 90], 0.2), mj.Put(100)
AB, BA = pd.Series([0.1, 0.2], ["a", "b"]), pd.Series([0.2, 0.1], ["b", "a"])
DATED = pd.Series([0.01, 0.02], pd.to_datetime(days(1, 2)))
HESTON = {"v0": 0.04, "kappa": 1, "theta": 0.04, "xi": 0.3, "rho": 0}
JUMPS = {"intensity": 1, "jump_mean": 0, "jump_vol": 0.1}
OU = mj.OrnsteinUhlenbeck(0, 1, mean=0, speed=1)


def option(dates, **kwargs):
    return mj.bermudan(ONE, PUT, dates, **kwargs)


class Unfinished(mj.Model):
    def init(self):
        return 1.0


class Hidden(Unfinished):
    def init(self):
        return 1.0, 2.0

    def discount(self, t):
        return 1.0


class NumPyDiscount(Unfinished):
    def discount(self, t):
        return np.exp(-t)


class Spread(mj.Payoff):
    weights: np.ndarray

    def __call__(self, spots):
        return spots @ self.weights


class ThirdPeak(mj.PathPayoff):
    def first(self, spots):
        return spots[0]

    def update(self, spots, peak, n):
        return jnp.maximum(peak, spots[2])

    def __call__(self, spots, peak):
        return peak


def asian(past, dates=(0, 1), model=ONE, weights=None):
    return mj.bermudan(model, mj.AsianPut(1, weights=weights), dates, today=TODAY, past=past)


BAD = [
    ("dates is empty", lambda: option([])),
    ("dates contains -1", lambda: option([-1, 1])),
    ("dates is not sorted", lambda: option([2, 1])),
    ("dates repeats", lambda: option([1, 1])),
    ("dates contains NaN", lambda: option([1, np.nan])),
    ("dates has shape", lambda: option([[1, 2]])),
    ("dates must be real", lambda: option([[1, 2], 3])),
    ("dates must be real", lambda: option(None)),
    ("dates holds durations", lambda: option(pd.to_timedelta([30], "D"))),
    ("dates has calendar dates", lambda: option(days(1))),
    ("dates holds '1/2/2030'", lambda: option(["1/2/2030"], today=TODAY)),
    ("dates holds 1.5", lambda: option([TODAY, 1.5], today=TODAY)),
    ("dates holds", lambda: option(pd.to_datetime([TODAY, None]), today=TODAY)),
    ("dates holds NaT", lambda: option([TODAY, pd.NaT], today=TODAY)),
    ("dates all lie before today", lambda: option(days(-2, -1), today=TODAY)),
    ("dates cannot be traced", lambda: jax.jit(option)(jnp.ones(1))),
    ("today holds 0", lambda: option([1], today=0)),
    ("spot contains -1", lambda: mj.GBM([100, -1], 0.2)),
    ("spot is 0", lambda: mj.GBM(0, 0.2)),
    ("spot is empty", lambda: mj.GBM([], 0.2)),
    ("spot has shape", lambda: mj.GBM([[100]], 0.2)),
    ("spot must be real", lambda: mj.GBM("100", 0.2)),
    ("spot cannot be a Curve", lambda: mj.GBM(mj.Curve(1, 100), 0.2)),
    ("vol is -0.2", lambda: mj.GBM(100, -0.2)),
    ("vol contains -0.2", lambda: mj.GBM(100, mj.Curve([1, 2], [0.2, -0.2]))),
    ("vol contains NaN", lambda: mj.GBM(100, np.nan)),
    ("vol is for 3 asset", lambda: mj.GBM([100, 90], [0.2] * 3)),
    ("vol is indexed by dates", lambda: mj.GBM(100, DATED)),
    ("vol is indexed by dates", lambda: mj.GBM(100, DATED.set_axis(days(1, 2)))),
    ("vol is indexed by dates", lambda: mj.GBM(100, DATED.set_axis(DATED.index.astype(str)))),
    ("vol is indexed by dates", lambda: mj.GBM(100, DATED.to_period("D"))),
    ("vol is indexed by dates or times", lambda: mj.GBM(100, DATED.set_axis([0.5, 1]))),
    ("rate contains NaN", lambda: mj.GBM(100, 0.2, np.inf)),
    ("rate has shape", lambda: mj.GBM([100, 90], 0.2, [0.01, 0.02])),
    ("rate is indexed by dates", lambda: mj.GBM(100, 0.2, DATED)),
    ("rate is a Curve with several", lambda: mj.GBM(100, 0.2, mj.Curve(1, [[0.1, 0.2]]))),
    ("dividend is a yield", lambda: mj.GBM(100, 0.2, dividend=mj.Dividends(1, cash=1))),
    ("corr is 1.2", lambda: mj.GBM([1, 1], 0.2, corr=1.2)),
    ("corr is -0.6: 3 assets", lambda: mj.GBM([1, 1, 1], 0.2, corr=-0.6)),
    ("corr has shape", lambda: mj.GBM([1, 1], 0.2, corr=[0.1, 0.2])),
    ("corr is for 3 asset", lambda: mj.GBM([1, 1], 0.2, corr=np.eye(3))),
    ("corr is not symmetric", lambda: mj.GBM(1, 0.2, corr=[[1, 0.5], [0.4, 1]])),
    ("corr has a diagonal", lambda: mj.GBM(1, 0.2, corr=0.04 * np.eye(2))),
    ("corr is not positive", lambda: mj.GBM(1, 0.2, corr=1.9 * np.eye(3) - 0.9)),
    ("vol is labelled", lambda: mj.GBM(AB, pd.Series([0.1, 0.2], ["a", "c"]))),
    ("corr is labelled", lambda: mj.GBM(AB, 0.2, corr=pd.DataFrame(np.eye(2), None, AB.index))),
    ("spot repeats a label", lambda: mj.GBM(pd.Series([1, 2], ["a", "a"]), 0.2)),
    ("spot has no labels", lambda: mj.GBM([100, 90], AB, dividend=BA)),
    ("until starts at 0", lambda: mj.Curve([0, 1], [0.1, 0.2])),
    ("until is not sorted", lambda: mj.Curve([2, 1], [0.1, 0.2])),
    ("values has 3 rows", lambda: mj.Curve([1, 2], [0.1, 0.2, 0.3])),
    ("values is indexed by", lambda: mj.Curve(days(1, 9), DATED)),
    ("cash is indexed by", lambda: mj.Dividends([1, 2], cash=AB)),
    ("dates is empty", lambda: mj.Dividends([], cash=[1])),
    ("cash is -1", lambda: mj.Dividends(1, cash=-1)),
    ("proportional is 2", lambda: mj.Dividends(1, proportional=2)),
    ("Dividends takes one kind", lambda: mj.Dividends(1)),
    ("discrete_dividends is", lambda: mj.GBM(100, 0.2, discrete_dividends=[(1, 2)])),
    ("a Curve has", lambda: mj.bermudan(mj.GBM(1, mj.Curve(days(9), 0.2)), PUT, 1)),
    ("strike contains NaN", lambda: mj.Put(np.nan)),
    ("strike has shape", lambda: mj.BasketPut([90, 100])),
    ("weights has 3", lambda: mj.bermudan(TWO, mj.BasketPut(1, weights=[1, 1, 1]), 1)),
    ("model is 100", lambda: mj.bermudan(100, PUT, 1)),
    ("model Unfinished lacks discount", lambda: mj.bermudan(Unfinished(), PUT, 1)),
    ("model.spots must give", lambda: mj.bermudan(Hidden(), PUT, 1)),
    ("model.discount cannot be traced", lambda: mj.bermudan(NumPyDiscount(), PUT, 1)),
    ("payoff.weights is a pandas Series", lambda: mj.bermudan(TWO, Spread(AB), 1)),
    ("payoff reads past the end", lambda: mj.bermudan(TWO, lambda s: jnp.exp(s[2]), 1)),
    ("payoff reads past the end", lambda: mj.bermudan(TWO, ThirdPeak(), 1)),
    ("payoff is 100", lambda: mj.bermudan(ONE, 100, 1)),
    ("payoff is a class", lambda: mj.bermudan(ONE, mj.Put, 1)),
    ("payoff Put is for one asset", lambda: mj.bermudan(TWO, PUT, 1)),
    ("payoff GeometricPut needs positive", lambda: mj.bermudan(OU, mj.GeometricPut(1), 1)),
    ("payoff returns shape", lambda: mj.bermudan(TWO, lambda s: s, 1)),
    ("payoff returns NoneType", lambda: mj.bermudan(TWO, lambda s: None, 1)),
    ("payoff cannot be traced", lambda: mj.bermudan(ONE, lambda s: max(s[0] - 1, 0), 1)),
    ("past has 0 rows", lambda: mj.bermudan(ONE, mj.AsianPut(1), days(-1, 1), today=TODAY)),
    ("past has shape", lambda: mj.bermudan(TWO, mj.AsianPut(1), 1, past=[1, 2])),
    ("past is -1", lambda: asian([-1])),
    ("past has rows after today", lambda: asian(pd.Series([1, 2], days(-1, 1)))),
    ("past has a row for today", lambda: asian(pd.Series([1, 2], pd.to_datetime(days(-1, 0))))),
    ("spot has no labels", lambda: asian(BA.to_frame().T, model=TWO, weights=AB)),
    ("past is for path-dependent", lambda: option(1, past=[100])),
    ("intensity is -1", lambda: mj.Merton(100, 0.2, **JUMPS | {"intensity": -1})),
    ("speed is -1", lambda: mj.OrnsteinUhlenbeck(0, 1, mean=0, speed=-1)),
    ("hurst is 1", lambda: mj.FractionalBrownian(0, 1, hurst=1)),
    ("v0 is for 3 asset", lambda: mj.Heston([1, 2], **HESTON | {"v0": [0.1] * 3})),
    ("v0 is -1", lambda: mj.Heston(100, **HESTON | {"v0": -1})),
    ("rho is 2", lambda: mj.Heston(100, **HESTON | {"rho": 2})),
    ("substeps is 0", lambda: mj.Heston(100, **HESTON, substeps=0)),
    ("k has no later date", lambda: option(0).given(0, 100)),
]


@pytest.mark.parametrize(("start", "build"), BAD, ids=[start for start, _ in BAD])
def test_bad_input(start, build):
    with pytest.raises((TypeError, ValueError)) as caught:
        build()
    message = str(caught.value).split("\n--------------------")[0]
    assert message.startswith(start) and ": " in message and "\n" not in message


@pytest.mark.parametrize(
    ("text", "build"),
    [
        ("vol 20 means 2000%", lambda: mj.GBM(100, 20)),
        ("vol 25 means", lambda: mj.GBM(100, mj.Curve([1, 2], [20, 25]))),
        ("rate 5 means 500%", lambda: mj.GBM(100, 0.2, 5)),
        ("dividend 2 means", lambda: mj.Merton(100, 0.2, dividend=2, **JUMPS)),
        ("v0 20 is a variance", lambda: mj.Heston(100, **HESTON | {"v0": 20})),
        ("xi 50 means", lambda: mj.Heston(100, **HESTON | {"xi": 50})),
    ],
)
def test_likely_mistakes_warn_at_the_callers_line(text, build):
    with pytest.warns(mj.MuseWarning, match=text) as caught:
        build()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array, pd.Series])
def test_ordinary_containers(kind):
    model = mj.GBM(kind([100, 90]), kind([1, 0]), -0.01, kind([0, 0]), corr=0)
    built = mj.bermudan(model, mj.BasketPut(100, weights=kind([0, 1])), kind([0, 1, 2]))
    assert (built.horizon, built.immediate(), built.init.dtype) == (2, 10, np.float64)


@pytest.mark.parametrize("index", [days(-1, -2), [-0.1, -0.2]])
def test_past_is_put_in_the_order_of_its_dates(index):
    class Latest(mj.PathPayoff):
        def first(self, spots):
            return spots[0]

        def update(self, spots, memory, n):
            return spots[0]

        def __call__(self, spots, memory):
            return memory

    past = pd.Series([1, 2], index)
    assert mj.bermudan(mj.GBM(100, 0.2), Latest(), [1], past=past).init[1] == 1


def test_a_row_for_today_counts_once_if_today_is_no_date():
    assert asian(pd.Series([1, 2], days(-1, 0)), dates=[1]).init[1] == 1.5


@pytest.mark.filterwarnings("error")
def test_a_payoff_may_use_what_only_jax_arrays_have():
    def payoff(spots):
        return spots[jnp.argmin(spots)] + spots.at[0].set(0).sum()

    assert mj.bermudan(TWO, payoff, 0).immediate() == 180


def test_any_input_can_set_the_number_of_assets():
    assert mj.GBM(100, [0.1, 0.2]).spot.shape == mj.GBM(100, 0.2, corr=np.eye(2)).spot.shape == (2,)


def test_a_rank_deficient_sample_correlation_in_float32_is_accepted():
    sample = np.corrcoef(np.random.default_rng(0).normal(size=(200, 20))).astype(np.float32)
    assert mj.GBM(100, 0.2, corr=sample).spot.size == 200
