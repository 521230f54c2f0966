"""A book: its table, its bad trades and its checkpoint."""

import json

import contracts
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import zoo
from finance_reference import slope
from reference import assert_agrees

import musejax as mj
from musejax._analyses.quotes import book as module

slow = pytest.mark.slow


def expiring(spot, strike=100):
    """It is worth its payoff, so nothing is compiled."""
    return mj.bermudan(mj.GBM(spot, 0.2), mj.Put(strike), [0])


def test_a_table_has_a_row_for_each_name_and_goes_to_pandas():
    pair = mj.bermudan(mj.GBM([80, 90], 0.2), mj.BasketPut(100), [0])
    swaption = mj.swaption(mj.HullWhite(0.04, 0.05, 0.01), 0.03, [0], [1, 2])
    trades = pd.Series({"one": expiring(90), "two": pair, "rates": swaption})
    table = mj.book(trades, 0, 10, which=["delta", "rho"])
    frame = pd.DataFrame(table.columns).set_index("trade")
    assert list(frame.value[:2]) == [10, 15] and frame.rho["rates"] > 1 and not table.errors
    assert frame.delta["one"] == -1 and list(frame.delta["two"]) == [-0.5, -0.5]
    assert np.isnan(frame.delta["rates"]) and "rates: there is no delta" in table.warnings[0]
    assert {"delta_stderr", "rho_remaining_bias", "error"} < set(frame) and "-0.5" in str(table)


def test_a_bad_trade_is_named_and_the_others_are_priced():
    broken = mj.bermudan(mj.GBM(90, 0.2), lambda s: jnp.log(-s[0]), [0])
    trades = {"a": expiring(90), "typo": lambda: expiring(-1), "none": None, "nan": broken}
    table = mj.book(trades | {"b": lambda: expiring(80)}, 0, 10)
    np.testing.assert_array_equal(table.value, [10, np.nan, np.nan, np.nan, 20])
    assert list(table.errors) == ["typo", "none", "nan"] and "spot is -1" in table.errors["typo"]
    assert table.columns["error"][0] is None and "typo has no price" in str(table)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trades": []}, "trades is empty"),
        ({"trades": expiring(90)}, "pass a list of trades"),
        ({"trades": pd.DataFrame({"spot": [1]})}, "pass a list of trades"),
        ({"trades": pd.Series([expiring(90)] * 2, ["a", "a"])}, "repeats the name a"),
        ({"n": None}, "book needs to know when to stop"),
        ({"which": "vanna"}, "which is 'vanna'"),
        ({"tol": [1, 2, 3]}, "tol has 3 numbers for 2 trades"),
        ({"tol": [1, -1]}, "tol is -1"),
        ({"tol": pd.Series({"a": 1, "b": 2})}, "tol is not indexed by the trades' names"),
        ({"tol": {"delta": 1}}, "tol is"),
        ({"devices": 99}, "devices is"),
        ({"checkpoint": 3}, "checkpoint is 3"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.book(**{"trades": [expiring(90), expiring(80)], "key": 0, "n": 10} | changes)


@pytest.fixture
def priced(monkeypatch):
    """The first states of the trades that were priced. One of 66 is a Ctrl-C."""
    seen, row = [], module._row

    def watched(problem, *job):
        if problem.init == 66 and not seen.count(66):
            seen.append(66)
            raise KeyboardInterrupt
        seen.append(problem.init.item())
        return row(problem, *job)

    monkeypatch.setattr(module, "_row", watched)
    return seen


def test_an_interrupted_book_goes_on_from_its_checkpoint(tmp_path, priced):
    trades, path = [expiring(spot) for spot in (90, 66, 70)], tmp_path / "book.json"
    with pytest.raises(mj.Interrupted) as caught:
        mj.book(trades, 0, tol=1, checkpoint=path, devices=1)
    np.testing.assert_array_equal(caught.value.result.value, [10, np.nan, np.nan])
    assert list(mj.book(trades, 0, tol=1, checkpoint=path).value) == [10, 34, 30]
    assert priced == [90, 66, 66, 70]
    mj.book(trades[:2], 0, tol=[2, 0.5], checkpoint=path)
    assert priced[4:] == [66] and len(json.loads(path.read_text())["content"]["trades"]) == 3


def test_another_books_checkpoint_is_refused_and_left_untouched(tmp_path):
    call = {"trades": {"a": expiring(90)}, "key": 0, "n": 10, "checkpoint": tmp_path / "book"}
    mj.book(**call)
    before = call["checkpoint"].read_bytes()
    for changes, reason in [
        ({"key": 1}, "another key"),
        ({"which": "delta"}, r"which=\[\]"),
        ({"trades": {"a": expiring(90, 101)}}, "another trade under the name a"),
    ]:
        with pytest.raises(ValueError, match=f"{reason}.*left untouched"):
            mj.book(**call | changes)
    with pytest.raises(ValueError, match="is not a musejax checkpoint"):
        mj.estimate(contracts.put(), 0, 10, checkpoint=call["checkpoint"])
    assert call["checkpoint"].read_bytes() == before


def count_compilations(run):
    events = []

    def note(event, seconds, **_):
        events.extend([event] * ("jaxpr_to_mlir" in event))

    jax.monitoring.register_event_duration_secs_listener(note)
    return run(), len(events)


@slow
def test_unlike_options_compile_once_and_do_not_depend_on_their_order():
    terms = [
        ("Put", 36, 40, 0.06, 0, 0.2, 50, 1),
        ("Call", 100, 95, 0.02, 0.05, 0.3, 7, 2),
        ("Put", 5, 4.5, 0.03, 0.01, 0.5, 20, 0.5),
        ("Call", 900, 1000, 0.04, 0.06, 0.15, 64, 3),
        ("Put", 100, 110, 0.05, 0, 0.25, 12, 1),
    ]
    known = {i: zoo.single(*x) for i, x in enumerate(terms)}
    trades = {i: x.option() for i, x in known.items()}
    call = {"key": 0, "which": ["delta", "vega"]}
    first = mj.book({4: trades[4]}, tol=0.01, **call)
    table, compiled = count_compilations(
        lambda: mj.book(trades, tol=[1e-4 * x[1] for x in terms], **call)
    )
    assert not compiled and table.columns["vega"][4] == first.columns["vega"][0]
    for i, row in pd.DataFrame(table.columns).iterrows():
        assert_agrees(row.value, row.stderr, known[i].truth(), cap=1e-4 * terms[i][1])
        vega = slope(lambda by, i=i: known[i].truth((by, 0)), 0, 1e-3)
        assert_agrees(row.vega, row.vega_stderr, vega, cap=0.005 * vega)


@slow
@pytest.mark.parametrize(
    "model",
    [
        lambda x: mj.OrnsteinUhlenbeck(100, 100 * x, mean=100, speed=1),
        lambda x: mj.LocalVol(100, lambda t, s: x * (s / 100) ** -0.2, substeps=1),
    ],
)
def test_other_models_share_their_programs_too(model):
    mj.book([mj.bermudan(model(0.2), mj.Put(100), zoo.even(5, 1))], 0, 1000)
    trades = [mj.bermudan(model(0.3), mj.Call(105), zoo.even(9, 0.5))]
    table, compiled = count_compilations(lambda: mj.book(trades, 0, 1000))
    assert not compiled and not table.errors
