"""The JSON envelopes of results and checkpoints: a format's name, its version and its checks.

A record's fields are its stored form. Changing one needs a new version and a reader for the old.
"""

import hashlib
import json
import math
from typing import Any

from musejax._result.records import Malformed, plain, typed

RESULT, CHECKPOINT = "musejax result", "musejax checkpoint"
VERSIONS = {RESULT: 2, CHECKPOINT: 2}


def result_record(result: Any) -> dict[str, Any]:
    """The figures that other programs want, and then the fields that they derive from."""
    headline = {
        "value": _finite(result.value),
        "stderr": _finite(result.stderr),
        "interval": [_finite(end) for end in result.interval()],
        "continuation": _finite(result.continuation),
        "n": result.n,
        "nodes": result.nodes,
        "rule": result.rule and _estimate(*result.rule),
        "gap": result.gap and _estimate(*result.gap),
        "audits": result.audits,
        "corrections": result.corrections,
        "warnings": list(result.warnings),
    }
    return {"format": RESULT, "version": VERSIONS[RESULT], **headline, **plain(result)}


def read_result(kind: Any, record: Any) -> Any:
    """The result in a result's record or in a checkpoint's."""
    if _format(record) == CHECKPOINT:
        record = unsealed(record).get("result")
    _check_envelope(record, RESULT)
    result = typed(kind, _upgraded(record))
    tally, batches = result._tally, result._tally.batches
    if not (
        result._sources
        and batches.sizes.size == batches.sums.size == batches.m2.size
        and (batches.sizes >= 1).all()
        and batches.sizes.sum() == tally.n
        and min(tally.moments.m2, tally.moments.m4, *batches.m2) >= 0
    ):
        raise Malformed("its tally is inconsistent")
    for name in "value", "stderr", "n":
        stated, derived = record.get(name), _finite(getattr(result, name))
        if stated is None and derived is None:
            continue
        if derived is None or not math.isclose(typed(float, stated, name), derived, rel_tol=1e-9):
            raise Malformed(f"{name} does not agree with the tally")
    return result


def sealed(content: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's record, with a checksum of its content."""
    version = VERSIONS[CHECKPOINT]
    return {"format": CHECKPOINT, "version": version, "sha256": _hash(content), "content": content}


def unsealed(record: Any) -> dict[str, Any]:
    _check_envelope(record, CHECKPOINT)
    content = record.get("content")
    if not isinstance(content, dict) or record.get("sha256") != _hash(content):
        raise Malformed("its checksum is wrong")
    return content


def parse(text: str | bytes) -> Any:
    """JSON in UTF-8, 16 or 32, with or without a byte-order mark."""
    try:
        return json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise Malformed(f"it is not valid JSON: {error}") from None


class TooNew(ValueError):
    """A version of a format that this release does not know."""


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """A result's record with the fields that later versions added."""
    tally = record.get("tally")
    if record["version"] == 1 and isinstance(tally, dict) and isinstance(tally.get("audits"), dict):
        audits = tally["audits"] | {"stake": None, "exposed": 0, "rounding": 0}
        return record | {"tally": tally | {"audits": audits}}
    return record


def _check_envelope(record: Any, name: str) -> None:
    if _format(record) != name:
        raise Malformed(f'it lacks "format": "{name}"')
    version = typed(int, record.get("version"), "version")
    if version > VERSIONS[name]:
        raise TooNew(f"version {version} of the {name} format needs a later musejax: upgrade it")


def _format(record: Any) -> Any:
    return record.get("format") if isinstance(record, dict) else None


def _hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _estimate(value: float, stderr: float) -> dict[str, float | None]:
    return {"value": value, "stderr": _finite(stderr)}
