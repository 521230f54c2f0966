"""Files that releases wrote still open whole, extend and merge."""

import json
import math
import shutil
from pathlib import Path

import contracts
import pytest
import zoo
from driver_jobs import precision, rewritten
from reference import assert_agrees
from released import FOLDER, GREEKS_DRAWS, PROGRAMS, greeks

import musejax as mj
from musejax._base import files

CHECKPOINTS, RESULTS, GUIDES, GREEKS = (
    sorted(FOLDER.glob(f"*/{kind}-*.json")) for kind in ("checkpoint", "result", "guide", "greeks")
)
MORE = 100_000


def each(paths, slow=()):
    cases = [pytest.param(p, marks=[pytest.mark.slow] * p.stem.endswith(slow)) for p in paths]
    return pytest.mark.parametrize("path", cases, ids=lambda p: f"{p.parent.name}-{p.stem}")


# Running these compiles programs that no other quick test needs. All files are opened, though.
OWN_COMPILATION = (
    *("own-problem", "regression", "default", "given-guide"),
    *("table", "lattice", "network", "two-parties"),
)


def program_of(path):
    return PROGRAMS["-".join(path.stem.split("-")[2:]) or "plain"]


def holds(now, then):
    """Whether everything in the old record is in the new, which may have more fields."""
    if isinstance(then, dict):
        return all(holds(now[name], part) for name, part in then.items())
    return now == then


def guide_content(path):
    """Without the audits that versions 1 and 2 planned for other problems, which get a refit."""
    content = json.loads(path.read_text())["content"]
    arrays = {name: x for name, x in content["arrays"].items() if "origin.audits." not in name}
    return content | {"arrays": arrays}


def assert_true(res, program):
    assert_agrees(res.value, res.stderr, program.truth, cap=program.spread / math.sqrt(res.n))


@pytest.fixture(autouse=True)
def single_precision():
    with precision(x64=False):
        yield


def test_each_format_has_a_file_of_its_current_version():
    records = [json.loads(path.read_text()) for path in CHECKPOINTS + RESULTS + GUIDES + GREEKS]
    assert {(r["format"], r["version"]) for r in records} >= set(files.VERSIONS.items())


@each(CHECKPOINTS + RESULTS)
def test_a_file_opens_whole(path):
    then = json.loads(path.read_text())
    then = then["content"]["result"] if "content" in then else then
    now = json.loads(mj.Result.from_json(path).to_json())
    assert now["interval"] == pytest.approx(then.pop("interval"))
    # Warnings derive from the tally, and a needless one may go. The run's own are in `notes`.
    assert then.pop("warnings") or not now["warnings"]
    assert holds(now, then | {"version": now["version"]})


@each(CHECKPOINTS, slow=OWN_COMPILATION)
def test_a_checkpoint_gives_its_value_then_extends_and_merges(path, tmp_path, monkeypatch):
    # As in a later release. Within one, a guide that another machine refits counts as another.
    monkeypatch.setattr("musejax._driver.start.VERSION", "later")
    program, old = program_of(path), mj.Result.from_json(path)
    copy = Path(shutil.copy(path, tmp_path))
    assert program.run(old.n, checkpoint=copy) == old and copy.read_bytes() == path.read_bytes()

    longer = program.run(old.n + MORE, checkpoint=copy)
    assert longer.n == old.n + MORE and longer.seconds > old.seconds
    assert longer == mj.Result.from_json(copy)
    assert_true(longer, program)
    assert_true(longer.merge(program.run(MORE, key=1)), program)


@each(GREEKS)
@pytest.mark.parametrize("stream", [None, "a later stream"])
def test_a_checkpoint_of_greeks_gives_its_figures_then_extends(path, stream, tmp_path, monkeypatch):
    for module in "start", "fingerprint":  # As in a later release.
        monkeypatch.setattr(f"musejax._driver.{module}.VERSION", "later")
    if stream:
        monkeypatch.setattr(mj.Guided, "stream", stream)
    then, copy = json.loads(path.read_text())["content"]["result"], rewritten(path, tmp_path / "x")
    old = greeks(GREEKS_DRAWS, checkpoint=copy)
    assert (old.value, *old.delta.value) == (then["value"], then["tally"]["rows"]["sums"][0][0])
    longer = greeks(GREEKS_DRAWS + MORE, checkpoint=copy)
    assert longer.n == GREEKS_DRAWS + MORE
    assert_agrees(*longer.delta.value, *longer.delta.stderr, contracts.EXACT["put"].delta, cap=0.02)
    assert not stream or len(json.loads(copy.read_text())["content"]["result"]["sources"]) == 2


@each(RESULTS, slow=OWN_COMPILATION)
def test_a_result_merges_with_a_new_run(path):
    program, old = program_of(path), mj.Result.from_json(path)
    merged = old.merge(program.run(MORE, key=1))
    assert merged.n == old.n + MORE and mj.Result.from_json(merged.to_json()) == merged
    assert_true(merged, program)


@each(GUIDES, slow=OWN_COMPILATION)
def test_a_saved_guide_opens_whole_and_is_as_good_as_it_was(path, tmp_path):
    program, guide = program_of(path), mj.load_guide(path)
    guide.save(tmp_path / "again")
    assert holds(guide_content(tmp_path / "again"), guide_content(path))
    assert_true(mj.estimate(program.problem(), 0, MORE, method=mj.Guided(guide=guide)), program)


@each(CHECKPOINTS + RESULTS + GUIDES)
def test_a_file_that_another_tool_rewrote_is_the_same_file(path, tmp_path):
    copy = rewritten(path, tmp_path / "copy")
    if path in GUIDES:
        mj.load_guide(copy).save(copy)
        assert holds(guide_content(copy), guide_content(path))
    else:
        assert mj.Result.from_json(copy) == mj.Result.from_json(path)


def test_an_old_result_still_refuses_another_problem_and_its_own_key():
    old = mj.Result.from_json(FOLDER / "0.1.0/result-1-plain.json")
    other = mj.estimate(contracts.put(100.1, dates=[0, 1, 2, 3]), 1, 10, method=mj.MUSE())
    with pytest.raises(ValueError, match="different problems"):
        old.merge(other)
    with pytest.raises(ValueError, match="share draws"):
        old.merge(PROGRAMS["plain"].run(10))


@each([path for path in CHECKPOINTS if path.stem.endswith(("-plain", "-guided"))])
def test_a_stream_that_keeps_its_name_keeps_its_draws(path):
    """If keys now lead to other draws, the method's `stream` needs a new name."""
    old = mj.Result.from_json(path)
    method = mj.MUSE(r=float(old.method[7:-1])) if "MUSE" in old.method else mj.Guided()
    new = mj.estimate(program_of(path).problem(), 0, old.n, method=method)
    # Only the first few of each block: over many, another processor's rounding may move a level.
    then, now = (res._tally.batches.sums[[0, -1]] for res in (old, new))
    assert new._sources[0].stream != old._sources[0].stream or now == pytest.approx(then, rel=1e-3)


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
