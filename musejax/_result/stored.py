"""A result's JSON record, and the checks on reading one.

A record's fields are its stored form. Changing one needs a new version and a reader for the old.
Some relations hold between a result's sums whatever the draws were, so an edit of one shows.

Versions 1 to 3 lack `problem.detail`, `has_lower_bound` and all but two of `tally.grids`. Versions
1 and 2 lack `bracket` and `doubts`. Version 1 lacks `tally.grids`, and the `stake`, `exposed`
and `rounding` of `tally.audits`.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from musejax._base.files import CHECKPOINT, RESULT, VERSIONS, check_envelope, format_of, unsealed
from musejax._base.records import Malformed, plain, typed
from musejax._methods.extrapolation import Measures
from musejax._result.bracket import Bracket
from musejax._result.moments import Estimate, Moments
from musejax._result.summary import EXTREMES
from musejax._result.tally import Tally

_OPEN = {"low": Estimate(-math.inf, math.inf), "high": Estimate(math.inf, math.inf)}

_HOST = 1e-9  # the rounding of the host's float64, as a share of the draws' size
_DEVICE = 1e-3  # and that of a device's float32
_TINY = 1e-30  # Below this a device flushes differences to zero, and powers underflow.


def result_record(result: Any) -> dict[str, Any]:
    """The figures that other programs want, and then the fields that they derive from."""
    headline = _figures(result) | {"warnings": list(result.warnings)}
    fields = plain(dataclasses.replace(result, _problem=result._fingerprint, _bracket=None))
    if result._tally.rows is None:  # Only a result within a checkpoint of Greeks has any.
        del fields["tally"]["rows"]
    fields["bracket"] = bracket_record(result._bracket)
    return {"format": RESULT, "version": VERSIONS[RESULT], **headline, **fields}


def read_result(kind: Any, record: Any) -> Any:
    """The result in a result's record or in a checkpoint's."""
    if format_of(record) == CHECKPOINT:
        record = unsealed(record, CHECKPOINT).get("result")
    check_envelope(record, RESULT)
    record = _upgraded(record)
    result = typed(kind, record | {"bracket": None})
    result = dataclasses.replace(result, _bracket=read_bracket(record["bracket"]))
    if not result._sources:
        raise Malformed("sources is empty")
    if fault := contradiction(result._tally):
        raise Malformed(fault)
    if sum(device.nodes for device in result.devices) != result.nodes:
        raise Malformed("the devices' nodes do not add up to the tally's")
    figures = _figures(result)
    if record["version"] < 4:  # Their interval had no margin.
        figures["interval"] = [_finite(end) for end in result._interval(0.0, 0.95, "clt", 0)]
    if record["version"] == 2 and result._tally.grids:  # It counted noise as bias.
        del figures["remaining_bias"]
    # Some figures are differences of numbers of this size, and a tool may keep only 15 digits.
    slack = 1e-12 * (abs(figures["continuation"] or 0) + (figures["stderr"] or 0))
    for name, derived in figures.items():
        # The figures that version 1 lacks are None for its results.
        if not _agrees(record.get(name), derived, slack):
            raise Malformed(f"{name} does not agree with the tally")
    return result


def bracket_record(bracket: Bracket | None) -> dict[str, Any] | None:
    """JSON has no infinity: `null` is the value of an open side, or the error of a single draw."""
    if bracket is None:
        return None
    record = plain(bracket)
    for side in _OPEN:
        record[side] = {name: _finite(x) for name, x in record[side].items()}
    return record


def read_bracket(record: Any) -> Bracket | None:
    if record is None:
        return None
    if not (isinstance(record, dict) and all(isinstance(record.get(x), dict) for x in _OPEN)):
        raise Malformed("bracket is not of the right type")
    nulls = {
        side: {
            name: x for name, x in infinite._asdict().items() if record[side].get(name, 0) is None
        }
        for side, infinite in _OPEN.items()
    }
    finite = {side: record[side] | dict.fromkeys(nulls[side], 0) for side in _OPEN}
    bracket = typed(Bracket, record | finite, "bracket")
    sides = {side: getattr(bracket, side)._replace(**nulls[side]) for side in _OPEN}
    return dataclasses.replace(bracket, **sides)


def _figures(result: Any) -> dict[str, Any]:
    return {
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
        "remaining_bias": result.remaining_bias and _finite(result.remaining_bias),
    }


def _agrees(stated: Any, derived: Any, slack: float) -> bool:
    if isinstance(derived, dict) and isinstance(stated, dict):
        return all(_agrees(stated.get(name), part, slack) for name, part in derived.items())
    if isinstance(derived, list) and isinstance(stated, list) and len(stated) == len(derived):
        return all(_agrees(*pair, slack) for pair in zip(stated, derived, strict=True))
    if isinstance(derived, float) and type(stated) in (int, float):
        return math.isclose(typed(float, stated), derived, rel_tol=1e-9, abs_tol=slack)
    return bool(stated == derived)


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """A result's record with the fields that later versions added."""
    tally = record.get("tally")
    problem = record.get("problem")
    if not (isinstance(tally, dict) and isinstance(problem, dict)):
        return record
    if record["version"] < 4:
        record = record | {"problem": problem | {"detail": None}}
    if record["version"] == 1 and isinstance(tally.get("audits"), dict):
        tally = tally | {"audits": tally["audits"] | {"stake": None, "exposed": 0, "rounding": 0}}
    added: dict[str, Any] = {"doubts": [], "bracket": None, "has_lower_bound": True}
    return added | record | {"tally": {"grids": [], "rows": None} | tally}


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _estimate(value: float, stderr: float) -> dict[str, float | None]:
    return {"value": value, "stderr": _finite(stderr)}


def contradiction(tally: Tally) -> str | None:
    """The first thing that no draws could have given."""
    with np.errstate(all="ignore"):
        return next((fault for holds, fault in _claims(tally) if not holds), None)


def _claims(tally: Tally) -> Iterator[tuple[bool | np.bool_, str]]:
    """Each may rely on those before it."""
    n = tally.n
    whole = tally.moments
    audits = tally.audits
    extremes = np.array(tally.extremes)
    sizes = tally.batches.sizes
    sums = tally.batches.sums
    m2 = tally.batches.m2
    parts = (audits.rule, audits.gap) if audits else ()
    yield len(tally.grids) in (0, 2, len(Measures._fields)), "tally.grids has the wrong length"
    yield sizes.size == sums.size == m2.size, "tally.batches has lists of different lengths"
    yield (sizes >= 1).all() and sizes.sum() == n, "tally.batches does not add up to n"
    yield extremes.size == min(n, 2 * EXTREMES), "tally.extremes has the wrong length"
    for moments in whole, *parts, *tally.grids:
        yield moments.n == n, "the tally's counts of draws differ"
        yield _are_possible(moments), "the tally has moments that no draws can have"
    if audits:
        yield 0 <= audits.corrections <= audits.made <= n, "tally.audits has impossible counts"
    if not n:
        return

    means = sums / sizes
    spread = _spread(whole)
    slack = _HOST * _size(whole) + _TINY
    yield abs(sums.sum() / n - whole.mean) <= slack, "tally.batches does not add up to the mean"
    pooled = np.sqrt((m2 + sizes * (means - whole.mean) ** 2).sum() / n)
    agrees = (m2 >= 0).all() and abs(pooled - spread) <= slack
    yield agrees, "tally.batches does not add up to the variance"

    slack += _DEVICE * np.ptp(extremes)
    within = extremes.min() - slack <= means.min() and means.max() <= extremes.max() + slack
    yield within, "tally.batches has a mean beyond the extreme draws"
    held = np.sqrt(((extremes - whole.mean) ** 2).sum())
    yield held <= math.sqrt(whole.m2) + slack, "tally.extremes holds more than all the variance"
    if audits:
        # Each row was rounded on the scale of its own spread, and the gap as it was taken.
        slack = _DEVICE * (spread + _spread(audits.rule) + _size(audits.gap))
        slack += _HOST * _size(whole) + _TINY
        apart = whole.mean - audits.rule.mean - audits.gap.mean
        yield abs(apart) <= slack, "rule and gap do not add up to the mean"


def _are_possible(m: Moments) -> bool:
    """m2² / n <= m4 <= m2² and m3² <= m2 m4, compared as roots so that nothing overflows."""
    if min(m.m2, m.m4) < 0:
        return False
    second = m.m2 ** (1 / 2)
    third = abs(m.m3) ** (1 / 3)
    fourth = m.m4 ** (1 / 4)
    slack = _DEVICE * second + _TINY
    return (
        second / max(m.n, 1) ** (1 / 4) - slack <= fourth <= second + slack
        and third <= second ** (1 / 3) * fourth ** (2 / 3) + slack
    )


def _spread(m: Moments) -> float:
    return math.sqrt(m.m2 / m.n)


def _size(m: Moments) -> float:
    return abs(m.mean) + _spread(m)
