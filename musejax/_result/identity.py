"""Which problem and which draws a result is about, so that stored runs are never confused."""

from typing import Any, NamedTuple

import numpy as np

# An array as its norm and two fixed projections. Unlike a hash, that survives rounding.
Sketch = tuple[float, float, float]

_NUMBERS_TOLERANCE = 1e-6
PROBES_TOLERANCE = 1e-4  # Probes gather float32 rounding along whole paths.


class Source(NamedTuple):
    """With the problem and the method, this fixes every draw of a run."""

    key: tuple[int, int]
    stream: str
    float_bits: int
    tile: int
    block_size: int


class Fingerprint(NamedTuple):
    """A problem, seen in three ways. The sharper the view, the fewer releases share it."""

    shapes: str
    probes: tuple[Sketch, ...]  # what step and reward return on fixed noise
    release: str
    leaves: tuple[Sketch, ...]  # comparable within a musejax release
    tracer: str
    program: str  # a hash of the traced operations, comparable within a JAX release too
    constants: tuple[Sketch, ...]

    def matches(self, other: "Fingerprint") -> bool:
        if self.shapes != other.shapes or not close(self.probes, other.probes, PROBES_TOLERANCE):
            return False
        if self.release != other.release:
            return True
        if not close(self.leaves, other.leaves):
            return False
        if self.tracer != other.tracer:
            return True
        return self.program == other.program and close(self.constants, other.constants)


def sketch(array: Any) -> Sketch:
    x = np.asarray(array, np.float64).ravel()
    # Infinite bounds and NaN fill values are ordinary in programs, and JSON cannot hold them.
    x = np.where(np.isfinite(x), x, np.where(np.isnan(x), 0.123, np.sign(x) * 1e38))
    angles = np.arange(1, x.size + 1) * 2.399963229728653  # The golden angle never repeats.
    norm = np.hypot.reduce(np.abs(x), initial=0.0)
    return float(norm), float(np.sum(x * np.cos(angles))), float(np.sum(x * np.sin(angles)))


def close(
    these: tuple[Sketch, ...], those: tuple[Sketch, ...], tolerance: float = _NUMBERS_TOLERANCE
) -> bool:
    return len(these) == len(those) and all(
        abs(x - y) <= tolerance * max(a[0], b[0])
        for a, b in zip(these, those, strict=True)
        for x, y in zip(a, b, strict=True)
    )
