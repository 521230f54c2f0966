"""A result's JSON record, and the checks on reading one.

A record's fields are its stored form. Changing one needs a new version and a reader for the old.
"""

import math
from typing import Any

from musejax._base.files import CHECKPOINT, RESULT, VERSIONS, check_envelope, format_of, unsealed
from musejax._base.records import Malformed, plain, typed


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
        "lower_bound": result.lower_bound and _estimate(*result.lower_bound),
        "remaining_bias": result.remaining_bias,
        "warnings": list(result.warnings),
    }
    return {"format": RESULT, "version": VERSIONS[RESULT], **headline, **plain(result)}


def read_result(kind: Any, record: Any) -> Any:
    """The result in a result's record or in a checkpoint's."""
    if format_of(record) == CHECKPOINT:
        record = unsealed(record, CHECKPOINT).get("result")
    check_envelope(record, RESULT)
    result = typed(kind, _upgraded(record))
    tally, batches = result._tally, result._tally.batches
    if not (
        result._sources
        and batches.sizes.size == batches.sums.size == batches.m2.size
        and (batches.sizes >= 1).all()
        and len(tally.grids) in (0, 2)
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


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """A result's record with the fields that later versions added."""
    tally = record.get("tally")
    if not isinstance(tally, dict):
        return record
    if record["version"] == 1 and isinstance(tally.get("audits"), dict):
        tally = tally | {"audits": tally["audits"] | {"stake": None, "exposed": 0, "rounding": 0}}
    return record | {"tally": {"grids": []} | tally}


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _estimate(value: float, stderr: float) -> dict[str, float | None]:
    return {"value": value, "stderr": _finite(stderr)}
