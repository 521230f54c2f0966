"""Which Greeks a call asks for, and to what accuracy."""

from collections.abc import Collection, Mapping

from musejax._analyses.derivatives.inputs import Inputs
from musejax._analyses.derivatives.result import NAMES, USUAL
from musejax._base import limits
from musejax._base.checks import brief, positive

_MOST_CROSSED = 256  # assets


def checked_names(which: str | Collection[str]) -> list[str]:
    names = [which] if isinstance(which, str) else which
    is_listed = isinstance(names, list | tuple | set | frozenset)
    if not (is_listed and names and all(isinstance(x, str) and x in NAMES for x in names)):
        raise ValueError(f"which is {brief(which)}: pass one or more of {list(NAMES)}")
    return [name for name in NAMES if name in names]


def wanted(inputs: Inputs, which: str | Collection[str] | None) -> tuple[list[str], dict[str, str]]:
    """Of the Greeks asked for, those that will be found, and for the others why not."""
    names = list(USUAL) if which is None else checked_names(which)
    if "cross_gamma" in names:
        limits.at_most("cross_gamma", inputs.assets, _MOST_CROSSED, "assets", "ask for gamma")
    missing = {name: reason for name in names if (reason := inputs.lacks(name))}
    if missing and which is not None:
        first = next(iter(missing))
        others = [name for name in USUAL if not inputs.lacks(name)]
        raise ValueError(
            f"option has no {first}, as {missing[first]}: pass which={others}, or use "
            "mj.sensitivity"
        )
    for name in names if which is None and inputs.trade.horizon else ():
        if name not in missing and inputs.is_too_dear(name):
            missing[name] = "each asset would take four more runs: name it in which to have it"
    return [name for name in names if name not in missing], missing


def tolerances(tol: object, names: list[str]) -> dict[str, float]:
    """The standard errors to reach, by name. A lone number is the value's."""
    if not isinstance(tol, Mapping):
        return {"value": number} if (number := positive("tol", tol)) else {}
    if not tol or not all(name in ("value", *names) and tol[name] is not None for name in tol):
        raise ValueError(f"tol is {brief(tol)}: pass numbers for some of {['value', *names]}")
    return {name: positive(f"tol[{name!r}]", number) or 0 for name, number in tol.items()}
