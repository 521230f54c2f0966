"""The entry point: check the call, and run what it asks for."""

import functools
import os
from collections.abc import Collection, Mapping

import numpy as np

from musejax._analyses.estimate import chosen_method
from musejax._analyses.greeks.job import GreeksTask
from musejax._analyses.greeks.report import report, today
from musejax._analyses.greeks.request import takes_weights, tolerances, wanted
from musejax._analyses.greeks.result import Greeks
from musejax._base.bar import checked_progress
from musejax._base.checks import Array, brief
from musejax._base.files import GREEKS_CHECKPOINT
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._contracts.contract import Contract, is_option
from musejax._driver.checkpoint import Checkpoint
from musejax._driver.devices import Devices, workers
from musejax._driver.goal import Goal, Target
from musejax._driver.hosts import Team
from musejax._driver.run import Interrupted
from musejax._driver.stored import run_task
from musejax._driver.task import immediate_reward
from musejax._engine.random import key_words
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.muse import MUSE
from musejax._methods.sample import check_job
from musejax._result.tally import Tally


@outside_any_mesh
def greeks(
    option: Contract,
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
    """An option's value, delta, gamma, vega, rho and theta, each with its standard error.

    Delta, gamma and mostly theta are unbiased: they weigh unbiased draws by the likelihood ratio of
    the first step, so the payoff may jump. Those weights grow as the first step shrinks, delta's as
    $1/\\sqrt{t}$ and the others' as $1/t$, and as the correlation nears a singular one.

    Vega and rho follow a fitted exercise rule that is held fixed, so they are **biased** by about
    as much as its boundary is off, and each Greek's `bias` says so. Where the payoff may jump, each
    step is weighted by its score, which needs `GBM`, `Merton` or `OrnsteinUhlenbeck`. At a rate of
    exactly zero, rho is that of the side with no early exercise.

    | Model or option | Delta, gamma | Vega, rho | Theta |
    |---|---|---|---|
    | `GBM`, `Merton`, `OrnsteinUhlenbeck`, with any barrier on dates | unbiased | rule | unbiased |
    | The same with a zero vol or a singular `corr` | none | rule | rule; none for `Merton` |
    | The same with a path payoff that observes today | none | rule | rule; none for `Merton` |
    | `Heston`, whose vega moves the roots of `v0` and `theta` together | unbiased | rule | rule |
    | `FractionalBrownian` | delta by the rule | rule | rule |
    | `HullWhite`, whose rho moves the whole curve | none | rule | rule |
    | A continuous barrier, or your own `Model` | none | none | none |

    A Greek that the option lacks is None, with a warning, and `sensitivity` serves it. Where
    exercise today is best, all are those of what it pays. An American option's are extrapolated
    from independent draws on each grid. Its gamma and theta skip the first dates on which no pilot
    path stops, up to a step of the coarsest grid.

    Give at least one of `n`, `tol` and `max_seconds`; the first to be reached ends the run. Memory
    does not grow with the draws. With `n` or `tol`, the result does not depend on the number of
    devices, nor on interruptions.

    Args:
        option: from `bermudan`, `american` or `swaption`.
        key: a JAX key of either style, or an int.
        n: the number of draws, and of further paths for vega and rho.
        tol: the value's standard error, or several by name, as in `{"delta": 1e-3, "vega": 0.05}`.
            The names are "value" and those of `which`. A Greek's holds for each asset.
        which: one or more of "delta", "gamma", "vega", "rho" and "theta"; one that the option does
            not have is an error. By default, all that it has. Without vega and rho it is quicker.
        method: `MUSE(...)` or `Guided(...)`. By default, the one that suits the option.
        max_seconds: as for `estimate`.
        devices: as for `estimate`, but only this process's.
        checkpoint: as for `estimate`. An extended run keeps its stored guide and control variate.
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
    if not is_option(option):
        raise TypeError(f"option is {brief(option)}: pass what mj.bermudan returns")
    names, missing = wanted(option, which)
    tols = tolerances(tol, names)
    # The least tolerance stands for all of them, until the method is chosen.
    goal = Goal.checked("greeks", n, min(tols.values(), default=None), max_seconds)
    progress, words = checked_progress(progress), np.asarray(key_words(key))
    devices, team = workers(devices), Team(alone=True)
    file = Checkpoint.checked(checkpoint, save_every, GREEKS_CHECKPOINT)
    if method is None and option.horizon > 1 and not all(takes_weights(option, x) for x in names):
        method = Guided()  # A rule has to be fitted anyway.
    method = chosen_method(method, option, goal, file, team)
    if not isinstance(method, MUSE | Guided):
        name = method.name if isinstance(method, Method) else brief(method)
        raise TypeError(f"method is {name}: pass mj.MUSE() or mj.Guided()")
    if option.horizon:
        check_job(option, method, goal.certain_draws, max_nodes)
    task = GreeksTask(option, method, devices, names)
    goal = goal._replace(tol=tols.pop("value", None))
    if tols:
        immediate = immediate_reward(task.problem)
        goal = goal._replace(others=functools.partial(_targets, task, immediate, tols))
    try:
        return report(task, run_task(task, words, goal, file, team, progress, max_nodes), missing)
    except Interrupted as interrupt:
        raise Interrupted(report(task, interrupt.result, missing)) from None


def _targets(
    task: GreeksTask, immediate: float | None, tols: dict[str, float], tally: Tally
) -> list[Target]:
    """Each Greek's noisiest entry. Where exercise today is clearly best, none has any error."""
    if tally.rows is None or all(today(task.problem, immediate, tally)):
        return []
    squares = tally.rows.sums[1]
    noisiest = {name: max(task.rows[name], key=lambda i: squares[i]) for name in tols}
    return [
        Target(f"tol={x:g} for {name}", x, tally.row(noisiest[name])) for name, x in tols.items()
    ]
