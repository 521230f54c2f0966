"""Files that earlier releases wrote, on other machines, still load, merge and resume."""

import json
import shutil
from pathlib import Path

import contracts
import pytest
from driver_jobs import N, precision, run
from reference import assert_agrees, iid_value

import musejax as mj
from musejax._result import stored

FOLDER = Path(__file__).parent / "fixtures"
PUT = contracts.EXACT["put"].value


def price(n, key=0, spot=100.0, **options):
    return mj.estimate(contracts.put(spot, dates=[0, 1, 2, 3]), key, n, method=mj.MUSE(), **options)


@pytest.fixture
def copy(tmp_path):
    with precision(x64=False):
        yield lambda name: Path(shutil.copy(FOLDER / name, tmp_path))


def test_each_format_has_a_file_of_its_current_version():
    records = [json.loads(path.read_text()) for path in FOLDER.glob("*.json")]
    assert {(r["format"], r["version"]) for r in records} >= set(stored.VERSIONS.items())


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.name)
def test_a_file_gives_the_figures_that_it_states(path):
    record = json.loads(path.read_text())
    record = record["content"]["result"] if "content" in record else record
    res = mj.Result.from_json(path)
    assert (res.n, res.nodes, res.method) == (record["n"], record["nodes"], record["method"])
    assert (res.value, *res.interval()) == pytest.approx((record["value"], *record["interval"]))
    assert json.loads(res.to_json()).keys() >= record.keys()


def test_a_stored_result_merges_with_a_new_run():
    old = mj.Result.from_json(FOLDER / "result-1.json")
    merged = old.merge(price(200_000, key=1))
    assert merged.n == old.n + 200_000
    assert_agrees(merged.value, merged.stderr, PUT, cap=0.15)
    with pytest.raises(ValueError, match="different problems"):
        old.merge(price(10, key=1, spot=100.1))
    with pytest.raises(ValueError, match="share draws"):
        old.merge(price(10))


def test_the_recorded_stream_still_means_the_same_draws(copy):
    """If keys now lead to other draws, STREAM needs a new name."""
    old = mj.Result.from_json(copy("checkpoint-1-plain.json"))
    # Only the first few of each block: over many, another processor's rounding may move a level.
    then, now = (res._tally.batches.sums[[0, -1]] for res in (old, price(old.n)))
    assert now == pytest.approx(then, rel=1e-3)


def test_a_stored_plain_run_goes_on(copy):
    path = copy("checkpoint-1-plain.json")
    old = mj.Result.from_json(path)
    res = price(3 * old.n, checkpoint=path)
    assert_agrees(res.value, res.stderr, PUT, cap=0.15)
    assert res.n == 3 * old.n and res.seconds > old.seconds


def test_a_stored_guided_run_goes_on_with_its_guide(copy, monkeypatch):
    path = copy("checkpoint-1-guided.json")
    guide = json.loads(path.read_text())["content"]["fitted"]
    n = mj.Result.from_json(path).n + N
    monkeypatch.setattr(mj.Guided, "ready", None)
    res = run("guided", n, checkpoint=path)
    assert_agrees(res.value, res.stderr, iid_value(3), cap=0.001)
    assert res.n == n and json.loads(path.read_text())["content"]["fitted"] == guide
