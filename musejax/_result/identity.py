"""Which problem and which draws a result is about, so that stored runs are never confused.

A hash of a problem's numbers would not survive another machine's rounding. So each array is stored
as a few sums of its entries, and those are compared with a tolerance that grows with the root of
its length. What is compared depends on who wrote the other fingerprint:

- The same releases of musejax and JAX, on the same kind of machine: every setting, operation and
  whole number exactly, and every other number to about 1e-6 of itself, or 1e-12 with x64.
- Another kind of machine: the same, with room for a few 1e-6 of the array's scale too.
- Another release or precision: in that way, every array that both hold in the same place, and the
  numbers of every function that both trace alike.
- Any of these: on 32 fixed paths, to about 1e-3, the last states, every amount that is offered, the
  discount, the chances and the user's floor.

So after an upgrade a changed clause goes unnoticed only if no path meets it and its operations are
traced differently. Files of 0.3.0 and earlier hold only norms.
"""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

# An array's norm and two projections. An infinity or a huge entry hides all the others.
Norms = tuple[float, float, float]
# The tolerance, and then the mean and two projections of the entries on a logarithmic scale.
Sketch = tuple[float, float, float, float]

_NORMS_TOLERANCE = 1e-6
PROBES_TOLERANCE = 1e-4  # Probes gather float32 rounding along whole paths.
_GOLDEN_ANGLE = 2.399963229728653  # Its multiples never repeat.
# Their places on the logarithmic scale, where no finite number gets so far.
_INFINITY = 2000.0
_NAN = 3000.0
_OTHER_ARRAYS = "0.1.", "0.2."  # releases that held a problem's numbers in other arrays


class Source(NamedTuple):
    """With the problem and the method, this fixes every draw of a run."""

    key: tuple[int, int]
    stream: str
    float_bits: int
    tile: int
    block_size: int


class Leaf(NamedTuple):
    """One array of a traced problem."""

    name: str  # a hash of its place, shape and kind, and of the operations that read it
    rough: Sketch  # An entry near zero may be all rounding, which differs between machines.
    fine: Sketch  # Each entry counts by its own digits.


class Detail(NamedTuple):
    """All of a traced problem's arrays, and all that the engine can ask of it on fixed paths."""

    machine: str
    leaves: tuple[Leaf, ...]
    probes: tuple[Sketch, ...]


class Fingerprint(NamedTuple):
    """A problem, seen in several ways. The sharper the view, the fewer installations share it."""

    shapes: str
    release: str
    tracer: str
    program: str  # a hash of all but the numbers, comparable for one release and tracer
    detail: Detail | None  # None in files before version 4, which have only the norms below
    probes: tuple[Norms, ...]  # of what step and reward return on fixed paths
    # Before version 4 these cover every array of a problem, and since then those that a user gave.
    leaves: tuple[Norms, ...]  # as it was stated
    constants: tuple[Norms, ...]  # once it was traced

    def matches(self, other: "Fingerprint") -> bool:
        is_same_code = (self.release, self.tracer) == (other.release, other.tracer)
        if self.shapes != other.shapes or not close(self.probes, other.probes, PROBES_TOLERANCE):
            return False
        if is_same_code and self.program != other.program:
            return False
        ours = self.detail
        theirs = other.detail
        if ours is None or theirs is None:
            return self._has_the_norms_of(other)
        view = "fine" if is_same_code and ours.machine == theirs.machine else "rough"
        # With the same code all names are shared. Otherwise those that are still mean the same.
        named = {leaf.name: getattr(leaf, view) for leaf in theirs.leaves}
        pairs = [(getattr(x, view), named[x.name]) for x in ours.leaves if x.name in named]
        pairs += zip(ours.probes, theirs.probes, strict=False)
        return len(ours.probes) == len(theirs.probes) and all(_agree(*pair) for pair in pairs)

    def is_earlier_form_of(self, other: "Fingerprint") -> bool:
        """Whether a file before version 4 has its stages and numbers, if not its steps or noise."""
        stages = {x.shapes.partition(", noise")[0] for x in (self, other)}
        return self.detail is None and len(stages) == 1 and self._has_the_norms_of(other)

    def _has_the_norms_of(self, other: "Fingerprint") -> bool:
        """Norms have no names, so the newer file's need only be among the older one's."""
        older, newer = (other, self) if self.detail else (self, other)
        lists = [(newer.leaves, older.leaves)]
        if self.tracer == other.tracer:
            lists.append((newer.constants, older.constants))
        if self.release == other.release:
            return all(close(*pair) for pair in lists)
        if any(x.release.startswith(_OTHER_ARRAYS) for x in (self, other)):
            return True
        return all(any(close((x,), (y,)) for y in old) for new, old in lists for x in new)


def sketch(array: Any, unit: float, tolerance: float) -> Sketch:
    """It shows a change of any one entry x by `tolerance * (|x| + unit)`, whatever the others are.

    The tolerance grows as the rounding of many entries adds up. Whole numbers are compared exactly.
    """
    x = np.asarray(array).ravel()
    if x.dtype.kind in "biu":
        digest = hashlib.sha256(x.astype("<i8").tobytes()).digest()
        return 0.0, float(int.from_bytes(digest[:6])), 0.0, 0.0
    x = _real(x)
    with np.errstate(over="ignore"):
        y = np.clip(np.arcsinh(x / unit), -_INFINITY, _INFINITY)
    y = np.where(np.isnan(y), _NAN, y)
    mean = float(y.sum()) / max(y.size, 1) + math.log(unit)
    return tolerance * (1 + math.sqrt(y.size) / 2), mean, *_projections(y)


def magnitudes(array: Any) -> np.ndarray:
    """Those of the entries that are finite and not zero."""
    x = np.abs(_real(array))
    return x[np.isfinite(x) & (x > 0)]


def _agree(a: Sketch, b: Sketch) -> bool:
    return all(abs(x - y) <= max(a[0], b[0]) for x, y in zip(a[1:], b[1:], strict=True))


def norms(array: Any) -> Norms:
    x = _real(array)
    # Infinite bounds and NaN fill values are ordinary in programs, and JSON cannot hold them.
    x = np.where(np.isfinite(x), x, np.where(np.isnan(x), 0.123, np.sign(x) * 1e38))
    return float(np.hypot.reduce(np.abs(x), initial=0.0)), *_projections(x)


def close(
    these: tuple[Norms, ...],
    those: tuple[Norms, ...],
    tolerance: float = _NORMS_TOLERANCE,
) -> bool:
    return len(these) == len(those) and all(
        abs(x - y) <= tolerance * max(a[0], b[0])
        for a, b in zip(these, those, strict=True)
        for x, y in zip(a, b, strict=True)
    )


def _real(array: Any) -> np.ndarray:
    """Flat and in float64. A complex entry gives two."""
    x = np.asarray(array).ravel()
    return (np.append(x.real, x.imag) if np.iscomplexobj(x) else x).astype(np.float64)


def _projections(x: np.ndarray) -> tuple[float, float]:
    angles = np.arange(1, x.size + 1) * _GOLDEN_ANGLE
    return float(np.sum(x * np.cos(angles))), float(np.sum(x * np.sin(angles)))
