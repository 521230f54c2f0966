"""Statistics, intervals, warnings, JSON and merging."""

import dataclasses
import functools
import itertools
import json
import math
import operator
import pickle
import re

import numpy as np
import pytest
import scipy.stats
from driver_jobs import PROBLEM, run, tally_of
from hypothesis import given
from hypothesis import strategies as st
from reference import iid_value
from released import FOLDER

import musejax as mj
from musejax._result import display, moments
from musejax._result.stored import contradiction
from musejax._result.summary import EXTREMES
from musejax._result.tally import Tally

NORMAL = np.random.default_rng(0).normal(size=10_000)


@pytest.fixture(scope="module")
def result():
    return run(n=5000)


@pytest.fixture
def result_of(result):
    return lambda values, **more: dataclasses.replace(result, _tally=tally_of(values, **more))


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=6), st.sampled_from([0, 1e8]))
def test_merged_tallies_equal_one_pass(sizes, offset):
    values = offset + np.random.default_rng(sum(sizes)).lognormal(size=sum(sizes) + 1)
    firsts = np.cumsum([0, *sizes]).tolist()
    parts = map(tally_of, np.split(values, firsts[1:]))
    tally = functools.reduce(Tally.merged, parts, Tally.empty())
    d = values - values.mean()
    wanted = [values.size, values.mean(), *((d**power).sum() for power in (2, 3, 4))]
    np.testing.assert_allclose(tally.moments, wanted, rtol=1e-6, atol=1e-6)
    ordered = np.sort(values).tolist()
    assert set(tally.extremes) == set(ordered[:EXTREMES] + ordered[-EXTREMES:])
    trace = tally.batches.trace()
    assert len(trace.n) <= moments.MOST and trace.n[-1] == values.size
    for i in 1, len(trace.n) // 2, -1:
        seen = values[: trace.n[i]]
        np.testing.assert_allclose(trace.value[i], seen.mean(), rtol=1e-12)
        np.testing.assert_allclose(trace.stderr[i], scipy.stats.sem(seen - offset), rtol=1e-4)


@given(st.integers(2, 4000), st.sampled_from([1e-30, 1, 1e30]), st.sampled_from([0, 1e3]))
def test_a_device_reduces_float32_draws_of_any_scale(size, scale, offset):
    values = (scale * (offset + np.random.default_rng(size).standard_t(2, size))).astype("float32")
    found, exact = (tally_of(x) for x in (values, values.astype(float)))
    assert abs(found.moments.mean - exact.moments.mean) < 1e-4 * exact.moments.stderr
    assert found.moments.m2 == pytest.approx(exact.moments.m2, rel=1e-5, abs=0)
    assert found.moments.m4 == pytest.approx(exact.moments.m4, rel=1e-5, abs=0)
    assert found.extremes == exact.extremes


def test_long_float32_sums_keep_the_mean():
    block = tally_of(np.full(2**16, 0.1, np.float32))
    total = functools.reduce(Tally.merged, [block] * 2**10)
    assert total.moments.estimate == (float(np.float32(0.1)), 0)
    assert moments.MOST // 2 < total.batches.sizes.size <= moments.MOST


@pytest.mark.slow
def test_the_three_intervals_cover():
    seeds, methods = 400, ("clt", "bootstrap", "bca")
    covered = dict.fromkeys(methods, 0)
    for seed in range(seeds):
        res = run(n=5000, key=seed)
        for method in methods:
            low, high = res.interval(0.9, method=method, resamples=499)
            covered[method] += low < iid_value(3) < high
    for method in methods:
        assert abs(covered[method] / seeds - 0.9) < 4 * math.sqrt(0.9 * 0.1 / seeds), covered


@pytest.mark.parametrize(("method", "scipys"), [("bootstrap", "percentile"), ("bca", "BCa")])
def test_batches_give_the_interval_of_the_draws_themselves(method, scipys, result_of):
    values = np.exp(1.5 * NORMAL[:3001])  # Skewed, and with a short last batch.
    res = result_of(values)
    wanted = scipy.stats.bootstrap((values,), np.mean, method=scipys, batch=500, rng=1)
    # An end from 9999 resamples is itself uncertain by 0.03 to 0.05 standard errors.
    assert res.interval(method=method) == pytest.approx(
        tuple(wanted.confidence_interval), abs=0.25 * res.stderr
    )


def test_clt_interval_and_bad_arguments(result):
    wanted = scipy.stats.norm.interval(0.99, result.value, result.stderr)
    assert result.interval(0.99) == pytest.approx(wanted)
    for name, value in ("level", 95), ("level", math.nan), ("method", "t"), ("resamples", 1):
        with pytest.raises(ValueError, match=f"^{name} is"):
            result.interval(**{name: value})


def test_heavy_tails_warn(result_of):
    assert result_of(NORMAL).warnings == ()
    (warning,) = result_of(np.append(NORMAL, -300)).warnings
    assert "90% of the variance" in warning and "more draws" in warning


@pytest.mark.parametrize(("corrections", "text"), [(0, "lower bound"), (5, "only 5"), (500, None)])
def test_too_few_corrections_warn(corrections, text, result_of):
    res = result_of(NORMAL + (np.arange(NORMAL.size) < corrections), rule=NORMAL)
    assert res.corrections == corrections and res.gap.value == pytest.approx(corrections / res.n)
    assert [text in warning for warning in res.warnings] == ([True] if text else [])
    assert dataclasses.replace(res, _stages=1).warnings == ()


def carried_by_audits(result_of, size=30):
    """So many audits, for so little at stake, that their count raises no doubt."""
    gap = size * (np.random.default_rng(1).random(NORMAL.size) < 0.05)
    res = result_of(NORMAL + gap, rule=NORMAL)
    tally = res._tally._replace(audits=res._tally.audits._replace(stake=1.0))
    work = res.devices[0]._replace(nodes=res.nodes)
    return dataclasses.replace(res, _stages=3, _tally=tally, devices=(work,))


@pytest.mark.parametrize("method", ["clt", "bootstrap"])
def test_an_interval_that_audits_carry_reaches_past_the_rules_value(method, result_of):
    res = carried_by_audits(result_of)
    (warning,) = res.warnings
    assert "audits carry the error bar" in warning
    low, high = res.interval(method=method)
    assert low < res.rule.value - 2 * res.rule.stderr
    assert high - res.value == pytest.approx(res.gap.value + 1.96 * res.stderr, abs=res.stderr / 4)


@pytest.mark.parametrize(("size", "stages"), [(30, 2), (5, 3), (np.resize([30, -30], 10_000), 3)])
def test_audits_are_trusted_if_unnested_or_quiet_or_they_find_no_loss(size, stages, result_of):
    res = dataclasses.replace(carried_by_audits(result_of, size), _stages=stages)
    assert res.warnings == ()
    assert res.interval() == pytest.approx(scipy.stats.norm.interval(0.95, res.value, res.stderr))


def test_an_earlier_version_opens_with_the_narrow_interval_that_it_stored(result_of):
    res = carried_by_audits(result_of)
    narrow = scipy.stats.norm.interval(0.95, res.value, res.stderr)
    record = json.loads(res.to_json()) | {"version": 3, "interval": list(narrow)}
    assert mj.Result.from_json(json.dumps(record)).interval() == res.interval()


def test_html_is_escaped(result):
    html = dataclasses.replace(result, caveat="<script>&", method="<b>")._repr_html_()
    assert html.startswith("<table>") and "&lt;script&gt;&amp;" in html and "<b>" not in html


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_printing_keeps_the_digits_that_matter(value, stderr):
    shown, error = map(float, display.plus_minus(value, stderr).split("±"))
    assert shown == pytest.approx(value, rel=1e-15, abs=0.06 * stderr)
    assert error == pytest.approx(stderr, rel=0.06, abs=0)


@pytest.mark.parametrize("encoding", [None, "utf-8", "utf-8-sig", "utf-16"])
def test_json_round_trip(result, encoding):
    text = result.to_json()
    again = mj.Result.from_json(text.encode(encoding) if encoding else text)
    assert again == result == pickle.loads(pickle.dumps(result)) and again.to_json() == text
    assert again.interval(method="bca") == result.interval(method="bca")
    assert mj.Result.from_json(f"\ufeff{text}") == result  # As `read_text` leaves such a file.


def places(node, before=()):
    """The path to each part of a JSON record. One entry stands for a list."""
    keys = list(node) if isinstance(node, dict) else [0] if isinstance(node, list) and node else []
    for key in keys:
        yield (*before, key)
        yield from places(node[key], (*before, key))


def test_damaged_json_is_refused_or_harmless():
    text = run(n=20).to_json()
    result = mj.Result.from_json(text)
    damages = None, "x", [], {}, -1, math.nan, 10**400
    refused, harmless = set(), set()
    for (*steps, last), damage in itertools.product(places(json.loads(text)), damages):
        record = json.loads(text)
        functools.reduce(operator.getitem, steps, record)[last] = damage
        try:
            read = mj.Result.from_json(json.dumps(record))
        except ValueError as error:
            assert re.search("not an intact musejax result|upgrade", str(error))
            refused.add((*steps, last))
        else:
            assert (read.value, read.stderr, read.n) == (result.value, result.stderr, result.n)
            assert "value" in str(read)
            harmless.add((*steps, last))
    assert {("value",), ("tally", "moments", "mean")} <= refused - harmless
    assert ("warnings",) in harmless


@pytest.mark.parametrize(
    "where",
    [
        *("value", "stderr", "n", "nodes", "interval.0", "continuation", "audits", "gap.value"),
        *("devices.0.nodes", "tally.batches.sums.0", "tally.batches.m2.0", "tally.extremes.0"),
        *("tally.moments.m2", "tally.audits.rule.mean", "tally.audits.gap.n"),
    ],
)
def test_a_figure_that_contradicts_the_sums_is_refused(where):
    record = json.loads((FOLDER / "0.2.0/result-2-guided.json").read_text())
    *steps, last = (int(step) if step.isdigit() else step for step in where.split("."))
    functools.reduce(operator.getitem, steps, record)[last] += 100
    with pytest.raises(ValueError, match="not an intact musejax result"):
        mj.Result.from_json(json.dumps(record))


@given(
    st.lists(st.sampled_from([1, 2, 3, 15, 300, 4000]), min_size=1, max_size=4),
    st.sampled_from([1e-37, 1e-30, 1e-20, 1, 1e25]),
    st.sampled_from([0, 1, 1e4, 1e8]),
    st.sampled_from([0, 0.002, 1]),
    st.sampled_from(["float32", "float64"]),
)
def test_honest_draws_contradict_nothing(sizes, scale, offset, share, kind):
    rng, tally = np.random.default_rng(sizes), Tally.empty()
    for size in sizes:
        rule, gap = rng.standard_t(1.5, (2, size)) * (rng.random((2, size)) < share)
        rule, values = ((scale * (offset + x)).astype(kind) for x in (rule, rule + gap))
        tally = tally.merged(tally_of(values, rule=rule))
        assert contradiction(tally) is None


@pytest.mark.parametrize("text", ["", "result.json", "[]", "{}", '{"value": 1}', b"\xff\x00\x01"])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="not an intact musejax result"):
        mj.Result.from_json(text)


def test_merging_pools_the_draws(result):
    others = [run(n=n, key=key) for key, n in ((1, 20_000), (2, 333))]
    merged = result.merge(*(mj.Result.from_json(other.to_json()) for other in others))
    parts = [result, *others]
    n, mean = 25_333, sum(part.n * part.value for part in parts) / 25_333
    m2 = sum(p.n * ((p.n - 1) * p.stderr**2 + (p.value - mean) ** 2) for p in parts)
    assert (merged.n, merged.value) == (n, pytest.approx(mean))
    assert merged.stderr == pytest.approx(math.sqrt(m2 / (n - 1) / n))
    assert merged.nodes == sum(part.nodes for part in parts) == sum(d.nodes for d in merged.devices)
    assert merged.trace.stderr[-1] == pytest.approx(merged.stderr)
    assert mj.Result.from_json(merged.to_json()) == merged


def test_merging_refuses_shared_draws_and_other_runs(result):
    other = run(n=100, key=1)
    with pytest.raises(ValueError, match="share draws"):
        result.merge(run(n=100))
    with pytest.raises(ValueError, match="share draws"):
        result.merge(other).merge(other)
    with pytest.raises(ValueError, match="different problems"):
        result.merge(mj.estimate(PROBLEM.given(1, 0.0), 1, 100, method=mj.MUSE()))
    with pytest.raises(ValueError, match="one method"):
        result.merge(dataclasses.replace(other, method="Other", bias="biased low"))
    assert result.merge(dataclasses.replace(other, method="Guided")).method.endswith("and Guided")
    with pytest.raises(TypeError, match="pass results"):
        result.merge([other])
