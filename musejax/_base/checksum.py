"""A checksum of what JSON data says, however a tool has spelled it.

The sum is of Python's text for the data, which tells 1 from 1.0. JSON does not, and jq and
JavaScript write both as 1. So each number first gets back the type that its field has.
"""

import hashlib
import json
import sys

# The fields that hold integers. All other numbers are floats. Stored checksums depend on this.
_WHOLE = {
    *("version", "n", "nodes", "blocks", "stages", "kept"),
    *("audits", "corrections", "made", "exposed"),
    *("key", "float_bits", "tile", "block_size"),
}


def checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def matches(content: object, stated: object) -> bool:
    return stated == checksum(content) or stated == checksum(respelled(content, signed_zero=True))


def respelled(data: object, *, signed_zero: bool = False) -> object:
    """With each number of its field's type. JavaScript cannot write -0.0, so that becomes 0.0."""

    def walk(item: object, whole: bool) -> object:
        if isinstance(item, dict):
            return {name: walk(part, name in _WHOLE) for name, part in item.items()}
        if isinstance(item, list):
            return [walk(part, whole) for part in item]
        if isinstance(item, bool) or not isinstance(item, int | float):
            return item
        if not abs(item) <= sys.float_info.max:  # NaN, infinity, or an int that no float holds
            return item
        if whole and item % 1 == 0:
            return int(item)
        return float(item) if item or signed_zero else 0.0

    return walk(data, False)
