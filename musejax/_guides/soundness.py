"""What a guide's arrays must be like. No fit makes others, so those are damage, and are refused.

The mean does not rest on this file: `_estimator/` makes its own checks of all that its proof needs.
These catch damage early, and name it. Types and shapes are known under `jit` too, and numbers not.

| Damage | Loaded or passed | Under `jit` |
|---|---|---|
| An array that is missing, or of the wrong type or shape | refused | refused |
| A number out of its range, such as a spacing of 0 or a budget of 1 | refused | the draws are NaN |
| NaN anywhere | refused | the draws are NaN, or it only costs variance |
| Advice that is not finite, or a forbidden option | an error | the draws are NaN |

Values that are merely wrong pass, as the proof holds for them. Audits that were planned for the
right values are then too few, and a short run's error bar can be too small.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from musejax._base.pytree import is_traced
from musejax._estimator.quadrature import MOST_BITS, NARROWEST, WIDEST
from musejax._guides.tuning import Drifts

_KINDS = {"real": "fiu", "whole": "iu", "word": "u", "flag": "b"}
# By the end of each array's name: its kind, and its axes. Axes of one name have one size. Under
# `values` a first axis of stages is left out.
_FORMS = {
    "start": "whole",
    "side": "real",
    "audits.children": "real",
    "audits.rate": "real rates",
    "audits.budget": "real budgets",
    "audits.far": "real fars",
    "audits.error": "real stages",
    "audits.trust_own": "flag",
    "audits.kept": "real",
    "mixture.drifts": "real drifts",
    "mixture.shares": "real drifts",
    "mixture.anchor": "real",
    "mixture.controlled": "flag",
    "values.coefficients": "real rows room",
    "values.least_spread": "real",
    "values.least_value": "real",
    "values.most_value": "real",
    "basis.centre": "real axes",
    "basis.width": "real axes",
    "basis.free": "whole axes",
    "basis.points": "whole axes",
    "basis.usual_spread": "real",
    "lattice.used": "whole",
    "lattice.outcomes": "whole points discrete",
    "lattice.bits": "whole points discrete",
    "lattice.places": "word points normals",
    "lattice.widths": "real wide",
    "lattice.mirrors": "real mirrors normals",
    "modes.low": "real numbers",
    "modes.per": "real numbers",
    "modes.mix": "word numbers",
    "modes.keys": "word modes",
    "modes.buckets": "word buckets",
    "modes.table": "real numbers modes",
    "modes.lows": "word numbers modes",
    "modes.cuts": "real numbers cuts",
    "modes.used": "whole",
    "modes.steps": "whole",
}
_MAY_BE_INFINITE = "values.least_value", "values.most_value", "modes.cuts", "origin.init", "ending"


def _between(low: float, high: float = np.inf) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: (x >= low) & (x <= high)


_RANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "start": _between(0),
    "audits.rate": _between(0),
    "audits.far": _between(0),
    "audits.error": _between(0),
    "audits.kept": _between(0, 1),
    "values.least_spread": _between(0),
    "basis.spacing": lambda x: x > 0,
    "basis.width": lambda x: x > 0,
    "basis.points": _between(4),
    "lattice.used": _between(1),
    "lattice.outcomes": _between(0),
    "lattice.bits": _between(0, MOST_BITS),
    "lattice.widths": _between(NARROWEST, WIDEST),
    "modes.used": _between(1),
    "modes.steps": _between(0, 32),
    "modes.keys": lambda x: x[:, 1:] >= x[:, :-1],
    # The weights are at most the inverse of this share, which the pilot rounds down a little.
    "mixture.shares": lambda x: x[:1] > Drifts.UNDRIFTED / 2,
}


def check_arrays(name: str, arrays: Mapping[str, Any]) -> None:
    """`arrays` are those of one grid's guide, by their names in a file."""
    for fault in _faults(arrays):
        raise ValueError(
            f"{name} would bias the draws, as its {fault}: fit it again with fit_guide"
        )


def in_range(arrays: Mapping[str, Any]) -> Any:
    """Whether their numbers are, which under `jit` is known only when the program runs."""
    checks = [
        _RANGES[_last_two(name)](x).all()
        for name, x in arrays.items()
        if _last_two(name) in _RANGES and is_traced(x) and x.size
    ]
    return functools.reduce(operator.and_, checks, np.True_)


def _faults(arrays: Mapping[str, Any]) -> Iterator[str]:
    # With today as the only date there are no values, and none is read.
    unread = ("shape.", "values.") if not np.size(arrays["values.coefficients"]) else ("shape.",)
    arrays = {name: x for name, x in arrays.items() if not name.startswith(unread)}
    sizes: dict[str, int] = {}
    for name, x in arrays.items():
        dtype = x.dtype if hasattr(x, "dtype") else np.result_type(x)
        shape = np.shape(x)
        kind, *axes = _FORMS.get(_last_two(name), "any").split()
        if dtype.kind not in _KINDS.get(kind, "fiub"):
            yield f"{name} has the type {dtype}"
        axes = ["stages"] * name.startswith("values.") + axes
        fits = len(shape) >= len(axes) if kind == "any" else len(shape) == len(axes)
        fits &= all(sizes.setdefault(a, n) == n for a, n in zip(axes, shape, strict=False))
        if not fits or (0 in shape and not name.startswith(("values.basis", "ending"))):
            yield f"{name} has the shape {shape}"
    known = {name: np.asarray(x) for name, x in arrays.items() if not is_traced(x)}
    for name, x in known.items():
        if np.isnan(x).any():
            yield f"{name} holds NaN"
        if np.isinf(x).any() and not any(each in name for each in _MAY_BE_INFINITE):
            yield f"{name} is infinite"
        if not np.all(_RANGES.get(_last_two(name), np.isreal)(x)):
            yield f"{name} is out of range"
    for name, room in ("lattice.used", "points"), ("modes.used", "modes"):
        if np.any(known.get(f"values.basis.{name}", 0) > sizes.get(room, 0)):
            yield f"values.basis.{name} is out of range"
    if np.any(known.get("values.least_value", -np.inf) > known.get("values.most_value", np.inf)):
        yield "values.least_value is above its most_value"


def _last_two(name: str) -> str:
    return ".".join(name.split(".")[-2:])
