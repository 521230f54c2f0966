"""A program written against a release keeps working: names, signatures and flags."""

import hashlib
import json

import pytest
from released import FOLDER, command_line, names

TODAY = names() | command_line()
RECORDS = [
    pytest.param(name, entry, id=f"{path.parent.name}-{name}")
    for path in sorted(FOLDER.glob("*/interface.json"))
    for name, entry in json.loads(path.read_text()).items()
]
# Of each released folder's JSON. Those files stand for what users hold, and never change.
DIGESTS = {
    "0.1.0": "2fd9651e8c9d7a44",
    "0.2.0": "5c27d1bf00d89297",
    "0.3.0": "36be7654937d0cc3",
    "0.4.0": "36aafbd1fc70e819",
}
# Defaults that the changelog has an upgrade step for: the parameter, its old default and its new.
NEW_DEFAULTS = {"musejax.MUSE": ("r", "0.6", "None")}


def test_every_release_has_its_record():
    assert {record.id.partition("-")[0] for record in RECORDS} >= set(DIGESTS)


def with_new_defaults(name, signature):
    parameter, old, new = NEW_DEFAULTS.get(name, (None,) * 3)
    return [[*p[:2], new] if (p[0], p[2]) == (parameter, old) else p for p in signature]


def accepts_every_call(now, then):
    """The old parameters are as they were, or optional now, and new ones are optional keywords."""
    # The default of `ready`'s budget is a private object, whose fields are no promise.
    then = [[*p[:2], "<object>"] if p[0] == "budget" else p for p in then]
    now = [[*p[:2], None] if [*p[:2], None] in then else p for p in now]
    added = [p for p in now if p not in then]
    optional = all(kind == "KEYWORD_ONLY" and default is not None for _, kind, default in added)
    return [p for p in now if p in then] == then and optional


@pytest.mark.parametrize(("name", "then"), RECORDS)
def test_what_was_released_is_still_there(name, then):
    now = TODAY[name]
    if isinstance(then, list):
        assert now[:2] == then[:2] and set(now[2]) >= set(then[2])
        return
    assert accepts_every_call(
        now.get("signature", []), with_new_defaults(name, then.get("signature", []))
    )
    assert now.get("tuple") == then.get("tuple")
    for member, signature in then.get("members", {}).items():
        assert accepts_every_call(now["members"][member] or [], signature or []), member


def test_breaks_are_seen():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_every_call([a, b, ["c", "KEYWORD_ONLY", "None"]], [a, b])
    assert accepts_every_call([[*a[:2], "None"], b], [a, b])
    for now in (
        [a],
        [b, a],
        [a, [*b[:2], None]],
        [a, [*b[:2], "2"]],
        [a, b, ["c", "KEYWORD_ONLY", None]],
    ):
        assert not accepts_every_call(now, [a, b])


@pytest.mark.parametrize("release", DIGESTS)
def test_a_releases_records_are_untouched(release):
    paths = sorted((FOLDER / release).glob("*.json"))
    text = json.dumps({path.name: json.loads(path.read_text()) for path in paths})
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == DIGESTS[release]
