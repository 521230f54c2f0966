"""The entry point: check the call, and run what it asks for."""

import time
from typing import Any

import numpy as np

from musejax._base.bar import checked_progress
from musejax._base.checks import brief, whole
from musejax._base.pytree import is_traced
from musejax._contracts.bermudan import Bermudan
from musejax._driver.devices import beside, chosen_devices
from musejax._driver.start import immediate_reward
from musejax._engine.program import versioned
from musejax._engine.random import key_words
from musejax._greeks.frozen_rule import rule_draws
from musejax._greeks.job import FIT, Job
from musejax._greeks.likelihood import weighted_draws
from musejax._greeks.report import Report
from musejax._greeks.request import BY_RULE, BY_WEIGHTS, has_own_greeks, wanted
from musejax._greeks.result import Greeks
from musejax._methods.choose import default_method
from musejax._methods.guided.method import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.plain.muse import MUSE
from musejax._methods.sample import check_job
from musejax._result.moments import Estimate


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
    """An option's value, delta, gamma, vega and rho, each with its standard error.

    Delta and gamma are unbiased. Vega and rho hold a fitted exercise rule fixed, so they are
    **not**, and the result says so. Where exercise today is best, all are the payoff's own. Memory
    does not grow with `n`, and the result does not depend on the number of devices.

    Args:
        option: from `bermudan`.
        key: a JAX key of either style, or an int.
        n: the number of draws, and of further paths for vega and rho.
        which: one or more of "delta", "gamma", "vega" and "rho"; one that the option does not
            have is an error. By default, all that it has. Leaving out the last two saves time.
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
    method = _checked_method(option, method, n, max_nodes)
    immediate = immediate_reward(option)
    report = Report(option)
    waiting = Estimate(0.0, 0.0)

    if option.horizon:
        # Shares compiled code with the option without today.
        later = versioned(option._replace(_today=False))
        job = Job(option=later, key=words, n=n, devices=devices, progress=progress)
        weighted = [name for name in names if name in BY_WEIGHTS and name not in missing]
        with beside(chosen):
            method = method.ready(later, job.key_for(FIT))
            draws = weighted_draws(job, method, weigh=bool(weighted))
        waiting = draws.value.estimate()
        report.doubt_value(draws)
        report.warnings += method.doubts(option)

    exercised = report.decide(immediate, waiting)
    if exercised:
        own = has_own_greeks(option)
        missing = {name: why for name, why in missing.items() if name in BY_WEIGHTS and not own}
        report.add_own([name for name in names if name not in missing])
    elif option.horizon:
        report.add_weighted(weighted, draws, method.bias)
        if by_rule := [name for name in names if name in BY_RULE and name not in missing]:
            with beside(chosen):
                report.add_by_rule(by_rule, rule_draws(job, method))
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
        bias=method.bias,
        caveat=option.caveat,
        warnings=tuple(report.warnings),
        n=n if option.horizon else 0,
        seconds=time.monotonic() - began,
    )


def _checked_method(option: Bermudan, method: Any, n: int, max_nodes: Any) -> Method:
    if method is None:
        method = default_method(option) if option.horizon else MUSE()
    if not isinstance(method, MUSE | Guided):
        name = method.name if isinstance(method, Method) else brief(method)
        raise TypeError(f"method is {name}: pass mj.MUSE() or mj.Guided()")
    if option.horizon:
        check_job(option, method, n, max_nodes)
    return method
