"""Turn a run's tally into Greeks, each with its label, and gather the reasons to take care."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._analyses.greeks.frozen_rule import shift_of
from musejax._analyses.greeks.job import GreeksTask
from musejax._analyses.greeks.request import (
    IN_SPOTS,
    SHIFTS,
    has_jump,
    has_own_greeks,
    is_degenerate,
    takes_scores,
)
from musejax._analyses.greeks.result import NAMES, SCALARS, Greek, Greeks
from musejax._contracts.clauses import Date
from musejax._contracts.contract import Contract
from musejax._result import tails
from musejax._result.result import Result
from musejax._result.tally import Tally

_TIE = 3  # standard errors
_AS_IN_A_RESULT = ["value", "stderr", "continuation", "immediate", "n", "seconds"]
_AS_IN_A_RESULT += ["method", "bias", "caveat", "complete"]

_FROZEN = "under a frozen, fitted exercise rule, whose error is not in the standard error"
_CONTINUOUS = "wrong if the payoff jumps, as a digital or a barrier does"
_ON_A_KINK = "wrong if paths sit on the payoff's kink, as a zero vol or a singular corr lets them"

_NUDGE = 1e-5  # of each spot, to look for a kink
_AT_ONCE = 64  # assets


def today(option: Contract, immediate: float | None, tally: Tally) -> tuple[bool, bool]:
    """Whether to exercise today, and whether that choice is clear."""
    floor = option.min_reward
    if option.horizon == 0 or immediate is None or (floor is not None and immediate <= floor):
        return option.horizon == 0, True
    # By the finest grid: where it is best to exercise at once, waiting extrapolates to a tie.
    waiting, stderr = tally.estimate(*tally.grids[:1])
    return immediate > waiting, abs(immediate - waiting) > _TIE * stderr


def report(task: GreeksTask, result: Result, missing: dict[str, str]) -> Greeks:
    """`missing` has the Greeks asked for that waiting does not have, and why not."""
    option, tally, warnings = task.problem, result._tally, [*result._notes, *result._doubts]
    assets = option._order or tuple(range(option._assets))
    # The control variate alone would make draws of zero look like information.
    paid = bool(tally.n) and any(tally.row(-1).extremes)
    warnings += tails.doubts(tally if paid else tally._replace(extremes=(0.0,)), task.stages)
    exercised, clear = today(option, result.immediate, tally)
    if not clear:
        warnings.append(
            f"exercising today and waiting are within {_TIE} standard errors, and the Greeks "
            f"jump between the two; these are for {'exercising' if exercised else 'waiting'}: "
            "take more draws, or leave today out of dates for those of waiting"
        )
    found: dict[str, Greek] = {}
    if exercised:
        names, own = [*task.figures, *missing], has_own_greeks(option)
        missing = {name: why for name, why in missing.items() if name in IN_SPOTS and not own}
        found, kink = _own(option, [x for x in NAMES if x in names and x not in missing])
        warnings += kink
    for name in () if exercised else task.figures:
        rows = [tally.row(i) for i in task.rows[name]]
        value, stderr = np.transpose([row.moments.estimate for row in rows])
        figures = (value.item(), stderr.item()) if name in SCALARS else (value, stderr)
        found[name] = Greek(*figures, _bias(task, name))
        if paid and tally.n >= tails.FEW_DRAWS:
            warnings += _doubts(name, rows, assets, guided=tally.audits is not None)
    for why in dict.fromkeys(missing.values()):
        lacking = " or ".join(name for name in missing if missing[name] == why)
        warnings.append(f"there is no {lacking}, as {why}")
    fields: dict[str, Any] = found | {name: getattr(result, name) for name in _AS_IN_A_RESULT}
    return Greeks(
        **fields,
        exercised=exercised,
        assets=assets,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _own(option: Contract, names: list[str]) -> tuple[dict[str, Greek], list[str]]:
    """The payoff's own Greeks, and a warning if it has a kink."""
    zeros = np.zeros(option._assets)
    warnings = []
    values: dict[str, Any] = {"vega": zeros, "rho": 0.0, "theta": 0.0}
    if option._terms.clauses.reads_model:
        values |= {name: shift_of(option, SHIFTS[name]).paid_today for name in ("rho", "theta")}
    if set(names) & set(IN_SPOTS):
        own = payoff_greeks(option)
        values |= {"delta": own.delta, "gamma": own.gamma}
        if own.kinked:
            warnings.append(
                "the payoff has a kink at today's spots, so delta differs on either side and "
                "gamma leaves the kink out: move a spot to the side that you need"
            )
    return {x: Greek(values[x], 0.0 if x in SCALARS else zeros.copy()) for x in names}, warnings


def _bias(task: GreeksTask, name: str) -> str | None:
    option, bias = task.problem, task.method.bias
    reasons = [bias and f"the value's draws are {bias}"]
    if name not in task.weighted:
        reasons = [_FROZEN] * (task.stages > 1)
        reasons += [_CONTINUOUS] * (has_jump(option) and not takes_scores(option))
        reasons += [_ON_A_KINK] * is_degenerate(option.model)
    return "; ".join(filter(None, [option._bias, *reasons])) or None


def _doubts(
    name: str, rows: list[Tally], assets: tuple[Hashable, ...], *, guided: bool
) -> list[str]:
    # With one stage, only the tails are judged: the value has answered for the audits.
    remedy = "give the guide factors" if guided else "use the guided method"
    doubts = {i: x[0] for i, row in enumerate(rows) if (x := tails.doubts(row, 1, remedy=remedy))}
    if not doubts:
        return []
    first = next(iter(doubts))
    subject = name if len(rows) == 1 else f"{name} of asset {assets[first]}"
    others = f" and {len(doubts) - 1:,} more" if len(doubts) > 1 else ""
    return [f"{subject}{others}: {doubts[first]}"]


class Own(NamedTuple):
    delta: np.ndarray
    gamma: np.ndarray
    kinked: bool


def payoff_greeks(option: Contract) -> Own:
    """For a payoff of the spots alone."""
    rules = option._rules
    spots = jnp.asarray(rules.spots_today(option.init), float)
    memory = rules.clauses.split(option.init).memory

    def paid(spots: jax.Array) -> jax.Array:
        amount = rules.clauses.holder_today(Date(0, 0.0, spots), memory)
        return jnp.asarray(amount, float).reshape(())

    slope = jax.grad(paid)

    def derivatives(spots: jax.Array, i: jax.Array) -> Any:
        axis = (jnp.arange(spots.size) == i).astype(spots.dtype)
        delta, gamma = jax.jvp(slope, (spots,), (axis,))
        nudge = _NUDGE * jnp.where(spots[i] == 0, 1, jnp.abs(spots[i]))
        up, down = slope(spots + nudge * axis)[i], slope(spots - nudge * axis)[i]
        # Across a kink, the slope changes by more than the curvature accounts for.
        jump = jnp.abs(up - down - 2 * nudge * gamma[i])
        return (
            delta[i],
            gamma[i],
            jump > 1e-3 * (jnp.abs(up) + jnp.abs(down) + nudge * abs(gamma[i])),
        )

    @jax.jit
    def of_all(spots: jax.Array) -> Any:
        return lax.map(lambda i: derivatives(spots, i), jnp.arange(spots.size), batch_size=_AT_ONCE)

    with jax.default_matmul_precision("highest"):
        delta, gamma, kinked = jax.device_get(of_all(spots))
    return Own(delta.astype(np.float64), gamma.astype(np.float64), bool(kinked.any()))
