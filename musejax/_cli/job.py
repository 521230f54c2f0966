"""From flags to an option and a method. Nothing here starts JAX's backend."""

import argparse
from itertools import chain
from typing import Any

import numpy as np

import musejax as mj
from musejax._base import limits
from musejax._cli.flags import PAYOFFS
from musejax._market.dates import INSTANT
from musejax._methods.method import Method


def option(flags: argparse.Namespace) -> tuple[mj.Problem, str]:
    """The option, and a line that describes it."""
    if flags.command == "swaption":
        return _swaption(flags)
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
    model = mj.GBM(spot, vol, flags.rate, dividend, flags.corr, discrete_dividends=_cash(flags))
    dates = _dates(flags)
    barrier = _barrier(flags)
    strike = flags.strike
    named = f"strike {strike:g}"
    if flags.strike_by_date:
        strike = _by_date(dates, [*chain(*flags.strike_by_date)])
        named = "strikes by date"
    terms = (model, PAYOFFS[flags.payoff](strike), dates)
    when = f"dates {_shown(dates)}"
    problem: mj.Problem
    if flags.start is not None and not flags.american:
        raise ValueError("--start is for --american: pass that too, or leave out the early dates")
    if flags.rights:
        if flags.american or barrier:
            raise ValueError("--rights makes a swing, which has no barrier and is not --american")
        least = flags.min_rights or 0
        wait = flags.refraction or 0.0
        problem = mj.swing(
            *terms, rights=flags.rights, min_rights=least, refraction=wait, today=flags.today
        )
        when += f", up to {flags.rights} exercises"
    elif flags.min_rights is not None or flags.refraction is not None:
        raise ValueError("--min-rights and --refraction are for a swing: pass --rights too")
    elif flags.american:
        problem = mj.american(
            *terms[:2], dates[0], today=flags.today, barrier=barrier, start=flags.start
        )
        since = "" if flags.start is None else f" from {_shown([flags.start])}"
        when = f"American{since} until {_shown(dates)}"
    else:
        problem = mj.bermudan(*terms, today=flags.today, barrier=barrier)
    out = (", knock-in" if flags.knock_in else ", knock-out") * (barrier is not None)
    return problem, f"{flags.payoff} on {assets} asset{'s' * (assets > 1)}, {named}, {when}{out}"


def _swaption(flags: argparse.Namespace) -> tuple[mj.Problem, str]:
    dates = _one_kind("--dates", flags.dates)
    payments = _one_kind("--payments", flags.payments)
    terms = {"payer": not flags.receiver, "notional": flags.notional, "today": flags.today}
    terms |= {"spread": flags.spread, "projection": flags.projection}
    terms["floating"] = flags.floating and _one_kind("--floating", flags.floating)
    model = mj.HullWhite(flags.rate, flags.speed, flags.vol)
    return mj.swaption(model, flags.strike, dates, payments, stub=flags.stub, **terms), (
        f"{'receiver' if flags.receiver else 'payer'} swaption, strike {flags.strike:g}, "
        f"dates {_shown(dates)}, payments {_shown(payments)}"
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


def _cash(flags: argparse.Namespace) -> mj.Dividends | None:
    if bool(flags.cash) != bool(flags.ex_dates):
        raise ValueError("--cash and --ex-dates go together: pass both")
    return flags.cash and mj.Dividends(
        _one_kind("--ex-dates", flags.ex_dates), cash=_some(flags.cash)
    )


def _barrier(flags: argparse.Namespace) -> mj.Barrier | None:
    if flags.barrier_down or flags.barrier_up:
        levels = {"down": _some(flags.barrier_down), "up": _some(flags.barrier_up)}
        continuous = flags.continuous or flags.american
        rebate = flags.rebate or 0.0
        return mj.Barrier(**levels, continuous=continuous, rebate=rebate, knock_in=flags.knock_in)
    if flags.continuous or flags.knock_in or flags.rebate is not None:
        raise ValueError(
            "--knock-in, --continuous and --rebate need --barrier-down or --barrier-up: pass one"
        )
    return None


def _by_date(dates: list[float | str], strikes: list[float]) -> mj.Curve:
    if len(strikes) != len(dates):
        raise ValueError(f"--strike-by-date has {len(strikes)} numbers: pass {len(dates)}")
    return mj.Curve(dates, strikes) if dates[0] else mj.Curve([INSTANT, *dates[1:]], strikes)


def _some(lists: list[list[float]] | None) -> np.ndarray | None:
    """One number, several, or None."""
    return np.squeeze([*chain(*lists)]) if lists else None


def _shown(dates: list[float | str]) -> str:
    shown = [date if isinstance(date, str) else f"{date:.4g}" for date in dates]
    if len(shown) > 5:
        shown = [*shown[:2], "...", f"{shown[-1]} ({len(dates)} in all)"]
    return ", ".join(shown)


def _one_kind(flag: str, lists: list[list[float | str]]) -> list[float | str]:
    dates = [*chain(*lists)]
    if len({isinstance(date, str) for date in dates}) > 1:
        raise ValueError(f"{flag} mixes years and calendar dates: pass one kind")
    return dates


def _dates(flags: argparse.Namespace) -> list[float | str]:
    if flags.american:
        if flags.maturity is None or flags.dates or flags.exercises:
            raise ValueError("--american has no dates: pass --maturity alone")
        return [flags.maturity]
    if flags.maturity is None and flags.exercises is None:
        return _one_kind("--dates", flags.dates or [[0, 1, 2, 3]])
    if flags.dates or flags.maturity is None or flags.exercises is None:
        raise ValueError("pass either --dates, or --maturity with --exercises or --american")
    if isinstance(flags.maturity, str):
        raise ValueError(
            "--maturity is a calendar date: with --exercises pass years, or use --dates"
        )
    if not 0 < flags.maturity < np.inf:
        raise ValueError(f"--maturity is {flags.maturity:g}: pass a positive number of years")
    limits.at_most("--exercises", flags.exercises, limits.DATES, "dates")
    return (np.arange(1, flags.exercises + 1) * flags.maturity / flags.exercises).tolist()
