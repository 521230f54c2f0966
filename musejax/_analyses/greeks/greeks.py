"""The entry point: check the call, and run what it asks for."""

import math
import time
from typing import Any

import numpy as np

from musejax._analyses.greeks.frozen_rule import rule_draws
from musejax._analyses.greeks.job import FIT, GRIDS, Job
from musejax._analyses.greeks.likelihood import weighted_draws
from musejax._analyses.greeks.report import Report
from musejax._analyses.greeks.request import IN_SPOTS, has_own_greeks, takes_weights, wanted
from musejax._analyses.greeks.result import Greeks
from musejax._base.bar import checked_progress
from musejax._base.checks import brief, whole
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._contracts.bermudan import Bermudan
from musejax._driver.devices import beside, chosen_devices
from musejax._driver.start import immediate_reward
from musejax._engine.current import current
from musejax._engine.random import key_words
from musejax._methods.choose import default_method
from musejax._methods.extrapolation import weights
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.muse import MUSE
from musejax._methods.sample import check_job
from musejax._result.moments import Estimate


@outside_any_mesh
def greeks(
    option: Bermudan,
    key: Any,
    n: Any,
    *,
    which: Any = None,
    method: Method | None = None,
    devices: Any = None,
    progress: bool | None = None,
    max_nodes: float = MAX_NODES,
) -> Greeks:
    """An option's value, delta, gamma, vega, rho and theta, each with its standard error.

    Delta, gamma and mostly theta are unbiased. Vega and rho hold a fitted exercise rule fixed, so
    they are **not**, and each Greek's `bias` says which it is.
    Where exercise today is best, all are the payoff's own. Memory
    does not grow with `n`, and the result does not depend on the number of devices.

    Args:
        option: from `bermudan`, `american` or `swaption`.
        key: a JAX key of either style, or an int.
        n: the number of draws, and of further paths for vega and rho.
        which: one or more of "delta", "gamma", "vega", "rho" and "theta"; one that the option does
            not have is an error. By default, all that it has. Without vega and rho it is quicker.
        method: `MUSE(...)` or `Guided(...)`. By default, the one that suits the option.
        devices, progress, max_nodes: as for `estimate`.

    Example:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> mj.greeks(option, key=0, n=10**6).delta.value  # about [-0.347]
    """
    began = time.monotonic()
    if is_traced((option, key, n, method)):
        raise TypeError("greeks runs on the host: call it outside jit, vmap and grad")
    if not isinstance(option, Bermudan):
        raise TypeError(f"option is {brief(option)}: pass what mj.bermudan returns")
    progress = checked_progress(progress)
    n, words = whole("n", n), np.asarray(key_words(key))
    chosen = chosen_devices(devices)
    names, missing = wanted(option, which)
    found = [name for name in names if name not in missing]
    weighted = [name for name in found if option.horizon and takes_weights(option, name)]
    if method is None and option.horizon > 1 and weighted != found:
        method = Guided()  # A rule has to be fitted anyway.
    method = _checked_method(option, method, n, max_nodes)
    doubts = option._doubts(n)
    option, method = current(option, method)
    immediate = immediate_reward(option)
    report = Report(option)
    waiting = Estimate(0.0, 0.0)

    runs = []
    if option.horizon:
        later = option._waiting()
        job = Job(option=later, key=words, n=n, devices=devices, progress=progress)
        with beside(chosen):
            method = method.ready(later, job.key_for(FIT))
            runs = [(*run, weighted_draws(*run[1:], weighted)) for run in _runs(job, method)]
        for weight, *_, draws in runs:
            value, stderr = draws.value.estimate()
            waiting = Estimate(
                waiting.value + weight * value, math.hypot(waiting.stderr, weight * stderr)
            )
            report.doubt_value(draws)
        report.warnings += method.doubts(option) + doubts

    # By the finest grid: where an American option is best exercised, waiting extrapolates to a tie.
    exercised = report.decide(immediate, runs[0][-1].value.estimate() if runs else waiting)
    if exercised:
        own = has_own_greeks(option)
        missing = {name: why for name, why in missing.items() if name in IN_SPOTS and not own}
        report.add_own([name for name in names if name not in missing])
    for weight, job, own_method, draws in [] if exercised else runs:
        report.add_weighted(weighted, draws, method.bias, weight)
        if by_rule := [name for name in found if name not in weighted]:
            with beside(chosen):
                report.add_by_rule(by_rule, rule_draws(job, own_method, by_rule), weight)
    for why in dict.fromkeys(missing.values()):
        lacking = " or ".join(name for name in missing if missing[name] == why)
        report.warnings.append(f"there is no {lacking}, as {why}")

    return Greeks(
        **report.found,
        value=waiting.value if immediate is None else max(immediate, waiting.value),
        stderr=waiting.stderr,
        continuation=waiting.value,
        immediate=immediate,
        exercised=exercised,
        assets=report.assets,
        method=method.name,
        bias=option._bias or method.bias,
        caveat=option.caveat,
        warnings=tuple(dict.fromkeys(report.warnings)),
        n=n if option.horizon else 0,
        seconds=time.monotonic() - began,
    )


def _runs(job: Job, method: Any) -> list[tuple[float, Job, Method]]:
    """Independent ones, each with its weight."""
    if not job.option._grids:
        return [(1, job, method)]
    return [
        (weight, job._replace(option=grid, key=job.key_for(GRIDS + i)), own)
        for i, (weight, (grid, own)) in enumerate(
            zip(weights(job.option), method.by_grid(job.option), strict=False)
        )
    ]


def _checked_method(option: Bermudan, method: Any, n: int, max_nodes: Any) -> Method:
    if method is None:
        method = default_method(option) if option.horizon else MUSE()
    if not isinstance(method, MUSE | Guided):
        name = method.name if isinstance(method, Method) else brief(method)
        raise TypeError(f"method is {name}: pass mj.MUSE() or mj.Guided()")
    if option.horizon:
        check_job(option, method, n, max_nodes)
    return method
