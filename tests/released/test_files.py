"""Files that releases wrote still open whole, extend and merge."""

import functools
import json
import math
import re
import shutil
import sys
from pathlib import Path

import contracts
import pytest
import zoo
from driver_jobs import precision, rewritten
from reference import assert_agrees
from released import FOLDER, GREEKS_DRAWS, PROGRAMS, book, greeks

import musejax as mj
from musejax._base import files

KINDS = "checkpoint", "result", "guide", "greeks", "book"
CHECKPOINTS, RESULTS, GUIDES, GREEKS, BOOKS = (sorted(FOLDER.glob(f"*/{x}-*.json")) for x in KINDS)
MORE = 100_000


def name_of(path):
    return "-".join(path.stem.split("-")[2:]) or "plain"


def program_of(path):
    return PROGRAMS[name_of(path)]


def each(paths, *, runs=False):
    """A test that `runs` a file's program is slow, unless other quick tests compile that too."""

    def case(path):
        is_slow = runs and name_of(path) not in ("plain", "guided")
        marks = [pytest.mark.slow] if is_slow else []
        return pytest.param(path, marks=marks, id=f"{path.parent.name}-{path.stem}")

    return pytest.mark.parametrize("path", [case(path) for path in paths])


def oldest(paths, *names):
    return [next(path for path in paths if name_of(path) == name) for name in names]


def stored_result(path):
    record = json.loads(path.read_text())
    return record["content"]["result"] if "content" in record else record


@functools.cache
def new_run(name):
    """Under another key than the files'. A saved guide, if there is one, spares the fit."""
    program = PROGRAMS[name]
    guides = [path for path in GUIDES if name_of(path) == name]
    if not guides:
        return program.run(MORE, key=1)
    return mj.estimate(
        program.problem(), 1, MORE, method=mj.Guided(guide=mj.load_guide(guides[-1]))
    )


def holds(now, then):
    """Whether everything in the old record is in the new, which may have more fields."""
    if isinstance(then, dict):
        return all(holds(now[name], part) for name, part in then.items())
    return now == then


def guide_content(path):
    """Without two things of versions 1 and 2 that no draw uses: audits for other problems, which
    now get a refit, and the law of an audit's level, which now goes by rounds."""
    content = json.loads(path.read_text())["content"]
    unused = re.compile(r"origin\.audits\.|audits\.r$")
    arrays = {name: x for name, x in content["arrays"].items() if not unused.search(name)}
    return content | {"arrays": arrays}


def assert_true(res, program):
    assert_agrees(res.value, res.stderr, program.truth, cap=program.spread / math.sqrt(res.n))


@pytest.fixture(autouse=True)
def single_precision():
    with precision(x64=False):
        yield


@pytest.fixture
def later_release(monkeypatch):
    """Within one release, a guide that another machine fits again counts as another guide."""
    for name, module in list(sys.modules.items()):
        if name.startswith("musejax.") and hasattr(module, "VERSION"):
            monkeypatch.setattr(module, "VERSION", "later")


def test_each_format_has_a_file_of_its_current_version():
    records = [
        json.loads(path.read_text()) for path in CHECKPOINTS + RESULTS + GUIDES + GREEKS + BOOKS
    ]
    assert {(r["format"], r["version"]) for r in records} >= set(files.VERSIONS.items())


@each(CHECKPOINTS + RESULTS)
def test_a_file_opens_whole(path):
    then = stored_result(path)
    now = json.loads(mj.Result.from_json(path).to_json())
    assert now["interval"] == pytest.approx(then.pop("interval"))
    # Warnings derive from the tally, and a needless one may go. The run's own are in `notes`.
    assert len(now["warnings"]) <= len(then.pop("warnings"))
    assert holds(now, then | {"version": now["version"]})


@each(CHECKPOINTS, runs=True)
def test_the_same_call_gives_a_checkpoints_value(path, tmp_path, later_release):
    old, copy = mj.Result.from_json(path), Path(shutil.copy(path, tmp_path))
    assert program_of(path).run(old.n, checkpoint=copy) == old
    assert copy.read_bytes() == path.read_bytes()


# A run of another stream goes on with a new fit, whatever guide it holds. So each version of the
# format is extended, and of the other programs one for each way of passing a method.
@each(
    [path for path in CHECKPOINTS if name_of(path) in ("plain", "guided", "short-default")]
    + oldest(CHECKPOINTS, "given-guide", "own-problem", "regression", "stepped"),
    runs=True,
)
def test_a_checkpoint_extends_and_merges(path, tmp_path, later_release):
    program, old = program_of(path), mj.Result.from_json(path)
    copy = Path(shutil.copy(path, tmp_path))
    longer = program.run(old.n + MORE, checkpoint=copy)
    assert longer.n == old.n + MORE and longer.seconds > old.seconds
    assert longer == mj.Result.from_json(copy)
    assert_true(longer, program)
    assert_true(longer.merge(new_run(name_of(path))), program)


@each(GREEKS)
def test_a_checkpoint_of_greeks_gives_its_figures_then_extends(path, tmp_path, later_release):
    then, copy = stored_result(path), rewritten(path, tmp_path / "copy")
    old = greeks(GREEKS_DRAWS, checkpoint=copy)
    assert (old.value, *old.delta.value) == (then["value"], then["tally"]["rows"]["sums"][0][0])
    longer = greeks(GREEKS_DRAWS + MORE, checkpoint=copy)
    assert longer.n == GREEKS_DRAWS + MORE
    assert_agrees(*longer.delta.value, *longer.delta.stderr, contracts.EXACT["put"].delta, cap=0.02)
    streams = [source["stream"] for source in stored_result(copy)["sources"]]
    assert streams[0] == then["sources"][0]["stream"] and streams[-1].startswith(mj.Guided().stream)
    # The old draws are still in the mean, and so is their bias.
    assert old.vega.bias in longer.vega.bias
    assert longer.vega.remaining_bias > old.vega.remaining_bias / 2


@each(BOOKS)
def test_a_books_checkpoint_gives_its_figures(path, tmp_path, later_release):
    put, bond = (x["row"]["figures"] for x in json.loads(path.read_text())["content"]["trades"])
    found = book(GREEKS_DRAWS, checkpoint=shutil.copy(path, tmp_path)).columns
    assert [*found["value"]] == put[0]["value"] + bond[0]["value"]
    assert [found["delta"][0], found["rho"][1]] == put[1]["value"] + bond[1]["value"]


@each(RESULTS, runs=True)
def test_a_result_merges_with_a_new_run(path):
    program, old = program_of(path), mj.Result.from_json(path)
    merged = old.merge(new_run(name_of(path)))
    assert merged.n == old.n + MORE and mj.Result.from_json(merged.to_json()) == merged
    assert_true(merged, program)


@each(GUIDES, runs=True)
def test_a_saved_guide_is_as_good_as_it_was(path):
    program, method = program_of(path), mj.Guided(guide=mj.load_guide(path))
    assert_true(mj.estimate(program.problem(), 0, MORE, method=method), program)


@each(CHECKPOINTS + RESULTS)
def test_a_file_that_another_tool_rewrote_is_the_same_file(path, tmp_path):
    assert mj.Result.from_json(rewritten(path, tmp_path / "copy")) == mj.Result.from_json(path)


@each(GUIDES)
def test_a_saved_guide_opens_whole_even_if_another_tool_rewrote_it(path, tmp_path):
    mj.load_guide(rewritten(path, tmp_path / "copy")).save(tmp_path / "again")
    assert holds(guide_content(tmp_path / "again"), guide_content(path))


def test_an_old_result_still_refuses_another_problem_and_its_own_key():
    old = mj.Result.from_json(FOLDER / "0.1.0/result-1-plain.json")
    other = mj.estimate(contracts.put(100.1, dates=[0, 1, 2, 3]), 1, 10, method=mj.MUSE())
    with pytest.raises(ValueError, match="different problems"):
        old.merge(other)
    with pytest.raises(ValueError, match="share draws"):
        old.merge(PROGRAMS["plain"].run(10))


@pytest.mark.parametrize("name", ["plain", "guided"])
def test_a_stream_that_keeps_its_name_keeps_its_draws(name):
    """If keys now lead to other draws, the method's `stream` needs a new name."""
    stream = PROGRAMS[name].method().stream
    stored = [stored_result(path) for path in CHECKPOINTS if name_of(path) == name]
    same = [then for then in stored if then["sources"][0]["stream"] == stream]
    assert same, f"no file has this stream: record {name} again, as docs/contributing.md says"
    for then in same:
        method = mj.MUSE(r=float(then["method"][7:-1])) if name == "plain" else mj.Guided()
        new = mj.estimate(PROGRAMS[name].problem(), 0, then["n"], method=method)
        # Only the first few of each block: over many, a processor's rounding may move a level.
        old, now = (x["tally"]["batches"]["sums"] for x in (then, json.loads(new.to_json())))
        assert [now[0], now[-1]] == pytest.approx([old[0], old[-1]], rel=1e-3)


@pytest.mark.slow
def test_a_grid_with_modes_from_version_1_decides_as_it_did():
    """Release 0.2.0 wrote this file with `fit_guide(swing.option(), 0).save`.

    That release has a standard error of 0.00153 with it, on 100,000 draws.
    """
    swing = zoo.swing(100, 0.05, 0.3, 3, 1, 2)
    guide = mj.load_guide(FOLDER / "modes/swing-guide-1.json")
    res = mj.estimate(swing.option(), 0, 3 * MORE, method=mj.Guided(guide=guide))
    assert_agrees(res.value, res.stderr, swing.truth(), cap=0.001)
    assert abs(res.gap.value) < 1e-4
