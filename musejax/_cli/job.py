"""From flags to an option and a method. Nothing here starts JAX's backend."""

import argparse
from itertools import chain
from typing import Any

import numpy as np

import musejax as mj
from musejax._base import limits
from musejax._cli.flags import PAYOFFS
from musejax._methods.method import Method


def option(flags: argparse.Namespace) -> tuple[mj.Problem, str]:
    """The option, and a line that describes it."""
    given = {name: [*chain(*getattr(flags, name))] for name in ("spot", "vol", "dividend")}
    sizes = {name: len(values) for name, values in given.items() if len(values) > 1}
    if isinstance(flags.corr, list):
        sizes["corr"] = len(flags.corr)
    usual = 1 if flags.payoff in ("put", "call") else 5
    assets = flags.assets or next(iter(sizes.values()), usual)
    limits.at_most("--assets", assets, limits.ASSETS, "assets")
    for name, size in sizes.items():
        if size != assets:
            raise ValueError(f"--{name} is for {size} assets, not {assets}: pass 1 or {assets}")
    spot, vol, dividend = (np.broadcast_to(values, assets) for values in given.values())
    model = mj.GBM(spot, vol, flags.rate, dividend=dividend, corr=flags.corr)
    dates = _dates(flags)
    terms, kind = (model, PAYOFFS[flags.payoff](flags.strike), dates), ""
    if flags.rights:
        rights = {"min_rights": flags.min_rights or 0, "refraction": flags.refraction or 0.0}
        problem: mj.Problem = mj.swing(*terms, rights=flags.rights, **rights, today=flags.today)
        kind = f", up to {flags.rights} exercises"
    elif flags.min_rights is not None or flags.refraction is not None:
        raise ValueError("--min-rights and --refraction are for a swing: pass --rights too")
    else:
        problem = mj.bermudan(*terms, today=flags.today)
    shown = [date if isinstance(date, str) else f"{date:.4g}" for date in dates]
    if len(shown) > 5:
        shown = [*shown[:2], "...", f"{shown[-1]} ({len(dates)} in all)"]
    return problem, (
        f"{flags.payoff} on {assets} asset{'s' * (assets > 1)}, strike {flags.strike:g}, "
        f"dates {', '.join(shown)}{kind}"
    )


def method(flags: argparse.Namespace) -> Method | None:
    """None leaves the choice to `estimate`."""
    settings: dict[str, Any] = {}
    if flags.r is not None:
        settings["r"] = flags.r[0] if len(flags.r) == 1 else flags.r
    if flags.max_level is not None:
        settings["max_level"] = flags.max_level
    if flags.method == "guided":
        if settings:
            raise ValueError(
                "--r and --max-level are for plain MUSE: drop them, or --method guided"
            )
        return mj.Guided()
    return mj.MUSE(**settings) if settings or flags.method == "muse" else None


def _dates(flags: argparse.Namespace) -> list[Any]:
    if flags.maturity is None and flags.exercises is None:
        dates = [*chain(*flags.dates)] if flags.dates else [0, 1, 2, 3]
        if len({isinstance(date, str) for date in dates}) > 1:
            raise ValueError("--dates mixes years and calendar dates: pass one kind")
        return dates
    if flags.dates or flags.maturity is None or flags.exercises is None:
        raise ValueError("pass either --dates, or both --maturity and --exercises")
    if not 0 < flags.maturity < np.inf:
        raise ValueError(f"--maturity is {flags.maturity:g}: pass a positive number of years")
    limits.at_most("--exercises", flags.exercises, limits.DATES, "dates")
    return (np.arange(1, flags.exercises + 1) * flags.maturity / flags.exercises).tolist()
