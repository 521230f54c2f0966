"""Which Greeks to compute, and why the others cannot be."""

from typing import Any

import numpy as np

from musejax._base.checks import brief
from musejax._contracts.bermudan import Bermudan
from musejax._contracts.path_payoffs import PathPayoff
from musejax._greeks.result import NAMES
from musejax._market.correlation import Independent
from musejax._market.inputs import numbers
from musejax._models.model import BaseModel

BY_WEIGHTS, BY_RULE = NAMES[:2], NAMES[2:]


def wanted(option: Bermudan, which: Any) -> tuple[list[str], dict[str, str]]:
    """The Greeks asked for, and for those that waiting does not have, why not."""
    names = list(NAMES) if which is None else _checked(which)
    missing = {name: reason for name in names if (reason := _obstacle(option, name))}
    if missing and (which is not None or len(missing) == len(names)):
        first = next(iter(missing))
        others = ", ".join(repr(name) for name in NAMES if not _obstacle(option, name))
        remedy = f"pass which=[{others}], or " if others else ""
        raise ValueError(
            f"option has no {first}, as {missing[first]}: {remedy}take differences of mj.estimate"
        )
    return names, missing


def has_own_greeks(option: Bermudan) -> bool:
    """Whether today's payoff is a function of today's spots alone."""
    return not isinstance(option.payoff, PathPayoff)


def is_degenerate(model: BaseModel) -> bool:
    """Whether a zero vol or a singular correlation keeps the spots from having a density."""
    vol, mixer = getattr(model, "vol", np.ones(())), getattr(model, "_mixer", Independent())
    return bool((numbers(vol) == 0).any()) or mixer.is_singular()


def _checked(which: Any) -> list[str]:
    names = [which] if isinstance(which, str) else which
    known = isinstance(names, list | tuple | set | frozenset) and all(
        isinstance(name, str) and name in NAMES for name in names
    )
    if not known or not names:
        raise ValueError(f"which is {brief(which)}: pass one or more of {list(NAMES)}")
    return [name for name in NAMES if name in names]


def _obstacle(option: Bermudan, name: str) -> str | None:
    if option.horizon == 0 and (name in BY_RULE or has_own_greeks(option)):
        return None
    if name in BY_WEIGHTS:
        return option._no_score()
    shift = "vol" if name == "vega" else "rate"
    if shift in option.model._shifts:
        return None
    return f"{type(option.model).__name__} has no {shift} that musejax can shift"
