"""`greeks`: check the call, run what it asks for, and name what was found."""

import functools
import os
from collections.abc import Collection, Mapping
from typing import Any, cast

import numpy as np

from musejax._analyses.derivatives.inputs import IN_SPOTS, Inputs, Trade
from musejax._analyses.derivatives.payoff import payoff_greeks
from musejax._analyses.derivatives.plan import Plan, Route
from musejax._analyses.derivatives.report import Reading, Slope, of_reward, today
from musejax._analyses.derivatives.request import tolerances, wanted
from musejax._analyses.derivatives.result import SCALARS, Greek, Greeks
from musejax._analyses.derivatives.task import SlopesTask
from musejax._analyses.estimate import chosen_method
from musejax._base.bar import checked_progress
from musejax._base.checks import Array, brief
from musejax._base.files import GREEKS_CHECKPOINT
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._contracts.contract import Contract
from musejax._driver.checkpoint import Checkpoint
from musejax._driver.devices import Devices, workers
from musejax._driver.goal import Goal, Target
from musejax._driver.hosts import Team
from musejax._driver.stored import run_task
from musejax._driver.task import immediate_reward
from musejax._engine.random import key_words
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.muse import MUSE
from musejax._methods.sample import check_job
from musejax._result.result import Result
from musejax._result.tally import Tally

_AS_IN_A_RESULT = ["stderr", "remaining_bias", "continuation", "immediate", "n", "seconds"]
_AS_IN_A_RESULT += ["method", "bias", "caveat", "complete"]


@outside_any_mesh
def greeks(
    option: Trade,
    key: int | Array,
    n: float | None = None,
    *,
    tol: float | Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    which: str | Collection[str] | None = None,
    method: Method | None = None,
    devices: Devices = None,
    checkpoint: str | os.PathLike[str] | None = None,
    save_every: float | None = None,
    progress: bool | None = None,
    max_nodes: float = MAX_NODES,
) -> Greeks:
    """A trade's value, delta, gamma, vega, rho and theta, each with its errors.

    Each Greek has a `stderr`, and a `bias` that is None or says what it is. `remaining_bias` is
    about how large that is, and `interval()` includes it. All see a jump in a payoff.

    | Greek | Where | How | Bias |
    |---|---|---|---|
    | Delta, gammas, theta | the first step has a density | likelihood ratios | none |
    | Vega, rho, other deltas and thetas | a network or plain MUSE | along paths | the rule's |
    | Any other | | differences on shared noise | the step's |

    `GBM`, `Merton` and `OrnsteinUhlenbeck` have that density, and for the spots `Heston` has. It
    does not serve a continuous barrier, fixings, a swing or rewards that only importance sampling
    reaches. Its weights grow as the first step shrinks, delta's as $1/\\sqrt{t}$ and the others' as
    $1/t$. Stepped models and exercise at any time are extrapolated, as in `estimate`.

    Vega moves a vol's whole curve or surface, and under `Heston` the roots of `v0` and `theta`
    together. Rho moves the whole curve. At a rate of exactly zero it is that of the side with no
    early exercise. `HullWhite` has no delta, and an `SDE` no vega or rho. A Greek that the trade
    lacks is None, with a warning. Where exercise today is best, all are those of what it pays.

    Give at least one of `n`, `tol` and `max_seconds`; the first to be reached ends the run. Memory
    does not grow with the draws. With `n` or `tol`, the result does not depend on the number of
    devices, nor on interruptions.

    Args:
        option: from `bermudan`, `american`, `contract`, `bond`, `swaption` or `swing`.
        key: a JAX key of either style, or an int.
        n: the number of draws.
        tol: the value's standard error, or several by name, as in `{"delta": 1e-3, "vega": 0.05}`.
            The names are "value" and those of `which`. A Greek's holds for each asset.
        which: one or more of "delta", "gamma", "vega", "rho", "theta" and "cross_gamma"; one that
            the trade lacks is an error. By default the first five, less any that it lacks or that
            would take differences in over 8 assets.
        method: `MUSE(...)` or `Guided(...)`. By default, the one that suits the option.
        max_seconds: as for `estimate`.
        devices: as for `estimate`, but only this process's.
        checkpoint: as for `estimate`. An extended run keeps its stored guide and steps.
            A file of another option, key, method or `which` is refused and left untouched.
        save_every: as for `estimate`.
        progress: as for `estimate`.
        max_nodes: as for `estimate`.

    Returns:
        The `Greeks`.

    Raises:
        Interrupted: on Ctrl-C. Its `result` has the Greeks of the finished work.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> mj.greeks(option, key=0, n=10**6).delta.value  # about [-0.347]
    """
    if is_traced((option, key, n, method)):
        raise TypeError("greeks runs on the host: call it outside jit, vmap and grad")
    if not isinstance(option, Trade):
        raise TypeError(
            f"option is {brief(option)}: pass what mj.bermudan or mj.contract returns, or for a "
            "problem of your own use mj.sensitivity"
        )
    file = Checkpoint.checked(checkpoint, save_every, GREEKS_CHECKPOINT)
    inputs = Inputs(option)
    names, missing = wanted(inputs, which)
    if which is None and file and file.saved and set(file.saved.figures) <= set(names):
        names = list(file.saved.figures)  # An earlier release gave fewer.
    tols = tolerances(tol, names)
    # The least tolerance stands for all of them, until the task is made.
    goal = Goal.checked("greeks", n, min(tols.values(), default=None), max_seconds)
    job: dict[str, Any] = {
        "method": method,
        "devices": devices,
        "progress": checked_progress(progress),
    }
    return run_greeks(inputs, names, missing, key, goal, tols, file, max_nodes, **job)


def run_greeks(
    inputs: Inputs,
    names: list[str],
    missing: dict[str, str],
    key: int | Array,
    goal: Goal,
    tols: dict[str, float],
    file: Checkpoint | None = None,
    max_nodes: float = MAX_NODES,
    *,
    method: Method | None = None,
    devices: Devices = None,
    progress: bool | None = False,
) -> Greeks:
    """`greeks` on checked arguments."""
    trade, words, team = inputs.trade, np.asarray(key_words(key)), Team(alone=True)
    figures = {name: inputs.figure(name) for name in names}
    is_weighed = all(x.routes[0] == Route.WEIGHTS for x in figures.values())
    if method is None and trade.horizon > 1 and not is_weighed:
        method = Guided()  # A guide has to be fitted anyway.
    method = chosen_method(method, trade, goal, file, team)
    if not isinstance(method, MUSE | Guided):
        name = method.name if isinstance(method, Method) else brief(method)
        raise TypeError(f"method is {name}: pass mj.MUSE() or mj.Guided()")
    if trade.horizon:
        check_job(trade, method, goal.certain_draws, max_nodes)
    report = functools.partial(_report, inputs, missing, tols)
    task = SlopesTask(trade, method, workers(devices), figures, report)
    goal = goal._replace(tol=tols.get("value"))
    if set(tols) - {"value"}:
        immediate = immediate_reward(task.problem)
        goal = goal._replace(others=functools.partial(_targets, task, immediate, tols))
    return run_task(task, words, goal, file, team, progress, max_nodes)


def _targets(
    task: SlopesTask, immediate: float | None, tols: dict[str, float], tally: Tally
) -> list[Target]:
    """Each Greek's noisiest entry. Where exercise today is clearly best, none has any error."""
    if tally.rows is None or all(today(task.problem, immediate, tally)):
        return []
    squares = tally.rows.sums[1]
    return [
        Target(
            f"tol={tols[name]:g} for {name}", tols[name], tally.row(max(places, key=squares.item))
        )
        for name, places in task.places.items()
        if name in tols
    ]


def _report(
    inputs: Inputs,
    missing: dict[str, str],
    tols: dict[str, float],
    task: SlopesTask,
    result: Result,
    plan: Plan,
) -> Greeks:
    assets = inputs.trade._order or tuple(range(inputs.assets))
    warnings = list(result.warnings)
    exercised, is_clear = today(task.problem, result.immediate, result._tally)
    if not is_clear:
        warnings.append(
            "exercising today and waiting are within 3 standard errors, and the Greeks jump "
            f"between the two; these are for {'exercising' if exercised else 'waiting'}: take more "
            "draws, or leave today out of dates for those of waiting"
        )
    fields: dict[str, Any] = {name: getattr(result, name) for name in _AS_IN_A_RESULT}
    reading = None if exercised else Reading(task, result, plan)
    for name in task.figures:
        slopes = reading.slopes(name) if reading else _of_exercise(inputs, task, name)
        columns = np.array([slope[:3] for slope in slopes]).T
        found, stderr, bias = (_shaped(name, len(assets), x) for x in columns)
        fields[name] = Greek(found, stderr, reading.label(name) if reading else None, bias)
        places = _shaped(name, len(assets), np.arange(len(slopes)))
        warnings += _doubts(name, slopes, np.asarray(places), assets)
        if fields["complete"] and np.max(stderr) > tols.get(name, np.inf):
            fields["complete"] = False
            warnings.append(
                f"rounding keeps {name} from its tol: raise that, or set JAX_ENABLE_X64=1"
            )
    for why in dict.fromkeys(missing.values()):
        lacking = " or ".join(name for name in missing if missing[name] == why)
        warnings.append(f"there is no {lacking}, as {why}")
    value = result.immediate if exercised and result.immediate is not None else result.value
    warnings = list(dict.fromkeys(warnings))
    return Greeks(
        **fields, value=value, exercised=exercised, assets=assets, warnings=tuple(warnings)
    )


def _of_exercise(inputs: Inputs, task: SlopesTask, name: str) -> list[Slope]:
    clauses, figure = inputs.trade._terms.clauses, task.wanted[name]
    if name in IN_SPOTS and not clauses.reads_path:
        return payoff_greeks(cast(Contract, inputs.trade), name)
    if name in IN_SPOTS or clauses.reads_model:
        return [*map(of_reward, figure.entries())]
    return [Slope(0.0, 0.0, 0.0)] * figure.size


def _shaped(name: str, assets: int, entries: np.ndarray) -> Any:
    if name != "cross_gamma":
        return entries.item() if name in SCALARS else entries
    matrix = np.zeros((assets, assets), entries.dtype)
    first, second = np.triu_indices(assets)
    matrix[first, second] = matrix[second, first] = entries
    return matrix


def _doubts(
    name: str, slopes: list[Slope], places: np.ndarray, assets: tuple[Any, ...]
) -> list[str]:
    doubtful = [i for i, slope in enumerate(slopes) if slope.doubts]
    if not doubtful:
        return []
    own = " and ".join(str(assets[i]) for i in np.argwhere(places == doubtful[0])[0])
    subject = name if len(slopes) == 1 else f"{name} of asset {own}"
    others = f" and {len(doubtful) - 1:,} more" if len(doubtful) > 1 else ""
    return [f"{subject}{others}: {slopes[doubtful[0]].doubts[0]}"]
