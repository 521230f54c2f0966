"""Which Greeks to compute, and why the others cannot be."""

from collections.abc import Collection, Mapping

import jax
import numpy as np

from musejax._analyses.greeks.jumps import may_jump
from musejax._analyses.greeks.result import NAMES
from musejax._base.checks import brief, positive
from musejax._base.pytree import is_traced
from musejax._contracts.contract import Contract
from musejax._market.correlation import Independent
from musejax._market.inputs import numbers
from musejax._models.merton import Merton
from musejax._models.model import BaseModel

IN_SPOTS = "delta", "gamma"
# What a Greek under a frozen rule moves.
SHIFTS = {"delta": "spot", "vega": "vol", "rho": "rate", "theta": "time"}


def wanted(
    option: Contract, which: str | Collection[str] | None
) -> tuple[list[str], dict[str, str]]:
    """Of the Greeks asked for, those that waiting has, and for the others why not."""
    names = list(NAMES) if which is None else _checked(which)
    missing = {name: reason for name in names if (reason := _obstacle(option, name))}
    if missing and (which is not None or len(missing) == len(names)):
        first = next(iter(missing))
        others = ", ".join(repr(name) for name in NAMES if not _obstacle(option, name))
        remedy = f"pass which=[{others}], or " if others else ""
        raise ValueError(
            f"option has no {first}, as {missing[first]}: {remedy}take differences of mj.estimate"
        )
    return [name for name in names if name not in missing], missing


def tolerances(tol: object, names: list[str]) -> dict[str, float]:
    """The standard errors to reach, by name. A lone number is the value's."""
    if not isinstance(tol, Mapping):
        return {"value": number} if (number := positive("tol", tol)) else {}
    if not tol or not all(name in ("value", *names) and tol[name] is not None for name in tol):
        raise ValueError(f"tol is {brief(tol)}: pass numbers for some of {['value', *names]}")
    return {name: positive(f"tol[{name!r}]", number) or 0 for name, number in tol.items()}


def takes_weights(option: Contract, name: str) -> bool:
    """Whether this Greek comes from unbiased draws, weighted by their first step."""
    moves_first_step = name in IN_SPOTS or (name == "theta" and option._has_density)
    return moves_first_step and option._no_score() is None


def takes_scores(option: Contract) -> bool:
    """Whether the other Greeks weigh each step by its score, since the payoff may jump."""
    return option._has_density and not is_degenerate(option.model) and has_jump(option)


def has_jump(option: Contract) -> bool:
    clauses = option._terms.clauses
    if clauses.must_jump or not clauses.may_jump:
        return clauses.must_jump
    moved = jax.tree.map(lambda _: False, option)
    return may_jump(option, moved._replace(init=jax.tree.map(lambda _: True, option.init)))


def has_own_greeks(option: Contract) -> bool:
    """Whether today's payoff is a function of today's spots alone."""
    clauses = option._terms.clauses
    return not (clauses.reads_path or clauses.reads_model)


def is_degenerate(model: BaseModel) -> bool:
    """Whether a zero vol or a singular correlation keeps the spots from having a density."""
    vol, mixer = getattr(model, "vol", np.ones(())), getattr(model, "_mixer", Independent())
    return (not is_traced(vol) and bool((numbers(vol) == 0).any())) or mixer.is_singular()


def _checked(which: str | Collection[str]) -> list[str]:
    names = [which] if isinstance(which, str) else which
    known = isinstance(names, list | tuple | set | frozenset) and all(
        isinstance(name, str) and name in NAMES for name in names
    )
    if not known or not names:
        raise ValueError(f"which is {brief(which)}: pass one or more of {list(NAMES)}")
    return [name for name in NAMES if name in names]


def _obstacle(option: Contract, name: str) -> str | None:
    if option.horizon == 0 and (name not in IN_SPOTS or has_own_greeks(option)):
        return None
    if takes_weights(option, name):
        return None
    if SHIFTS.get(name) not in option.model._shifts:
        lacks = f"{type(option.model).__name__} has no {SHIFTS.get(name)} that musejax can shift"
        return option._no_score() if name in IN_SPOTS else lacks
    if option._terms.clauses.must_jump and not takes_scores(option):
        return "the payoff jumps at the barrier, and the steps have no density that musejax knows"
    if name == "theta" and isinstance(option.model, Merton) and not takes_scores(option):
        return option._no_score()  # Along paths, it would miss the jumps.
    return None
