"""Read a model's arguments: shapes, labels, and numbers that look like percentages."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.arrays import checked
from musejax._base.checks import Array, brief, floats, warn
from musejax._base.pytree import is_traced
from musejax._market.correlation import correlation
from musejax._market.curve import Curve
from musejax._market.dates import Dated, runs_over_time
from musejax._market.dividends import Dividends
from musejax._market.labels import Labels, align, asset_labels, common_order, row_labels

_OF_RATES = "rates", "factors"
_QUOTES = {"rates": "zero rates", "factors": "discount factors", "vols": "implied vols"}


def per_asset(
    *, corr: ArrayLike | None = None, curves: tuple[str, ...] = (), **inputs: object
) -> tuple[dict[str, Any], Labels]:
    """Inputs that are one number or one per asset, in one order, and that order's labels.

    `spot` comes back with shape (d,). The inputs named in `curves` may be tables over dates.
    """
    read: dict[str, Any] = {}
    sizes, labels = {}, {}
    for name, value in inputs.items():
        if name in curves and isinstance(value, Dated):
            read[name] = value
            check_quotes(name, value, ("vols",) if name == "vol" else _OF_RATES)
            if value.values.ndim == 2:
                sizes[name], labels[name] = value.values.shape[1], value._labels
        else:
            read[name] = _constant(name, value, max_ndim=1)
            if read[name].ndim == 1:
                sizes[name], labels[name] = read[name].size, asset_labels(value)
    read["corr"] = None if corr is None else floats("corr", corr, max_ndim=2)
    if corr is not None and read["corr"].ndim > 0:
        if read["corr"].shape != (len(read["corr"]),) * 2:
            raise ValueError(
                f"corr has shape {read['corr'].shape}: pass one number or a square matrix"
            )
        sizes["corr"], labels["corr"] = len(read["corr"]), asset_labels(corr)

    first, assets = next(iter(sizes.items()), ("spot", 1))
    if assets == 0:
        raise ValueError(f"{first} is empty: pass at least one asset")
    for name, size in sizes.items():
        if size != assets:
            raise ValueError(
                f"{name} is for {size} asset(s) but {first} is for {assets}: "
                "pass one number for all, or one per asset"
            )

    order = common_order(labels)
    for name, own in labels.items():
        value = read[name]
        if isinstance(value, Dated):
            read[name] = value._replace(values=align(name, value.values, own, order), _labels=order)
        else:
            read[name] = align(name, value, own, order)
    if "corr" in labels:
        read["corr"] = align("corr", read["corr"], row_labels(corr), order, axis=0)
    read["spot"] = read["spot"] * np.ones(assets)
    return read, order


def equities(
    spot: ArrayLike,
    rate: object,
    dividend: object,
    corr: ArrayLike | None,
    discrete_dividends: object,
    *,
    curves: tuple[str, ...] = (),
    **own: object,
) -> dict[str, Any]:
    """The fields of a model of positive, correlated prices, with its `own` inputs per asset."""
    if any(isinstance(x, Dividends) for x in (dividend, *own.values())):
        raise TypeError("dividend is a yield: pass mj.Dividends as discrete_dividends=")
    if not isinstance(discrete_dividends, Dividends | None):
        raise TypeError(
            f"discrete_dividends is {brief(discrete_dividends)}: pass mj.Dividends(dates, cash=...)"
        )
    paid: dict[str, Any] = {"discrete_dividends": discrete_dividends} if discrete_dividends else {}
    curves = *curves, "dividend", *paid
    read, labels = per_asset(spot=spot, **own, dividend=dividend, **paid, corr=corr, curves=curves)
    read.setdefault("discrete_dividends", None)
    read["spot"] = positive_spots(read["spot"])
    mixer = correlation(read["corr"], read["spot"].size)
    warn_if_percent("dividend", read["dividend"], above=0.5)
    return read | {"rate": read_rate("rate", rate), "_mixer": mixer, "_labels": labels}


def one_asset(spot: ArrayLike) -> Array:
    """The spot of a model that has one asset, with shape (1,)."""
    spots = _constant("spot", spot, max_ndim=1).reshape(-1)
    if spots.size != 1:
        raise ValueError(f"spot has {spots.size} entries but this model has one asset: pass one")
    return spots


def read_rate(
    name: str, value: object, *, quotes: tuple[str, ...] = _OF_RATES, usual: float = 0.5
) -> Curve | Array:
    """One number, or one curve, for all assets. One above `usual` may be a percentage."""
    check_quotes(name, value, quotes)
    rate = value if isinstance(value, Curve) else _constant(name, value, max_ndim=0)
    if isinstance(rate, Curve) and rate._table.shape[1] > 1:
        raise ValueError(f"{name} is a Curve with several columns: pass one number per piece")
    warn_if_percent(name, rate, above=usual)
    return rate


def check_quotes(name: str, value: object, allowed: tuple[str, ...] = ()) -> None:
    if isinstance(value, Curve) and value._quotes and value._quotes not in allowed:
        raise ValueError(
            f"{name} is a Curve of {_QUOTES[value._quotes]}, which do not measure it: pass "
            "mj.Curve(until, values), with its value over each piece"
        )


def numbers(value: Dated | Array) -> Array:
    return value.values if isinstance(value, Dated) else value


def checked_vol(vol: Curve | Array) -> Curve | Array:
    values = checked("vol", numbers(vol), lambda v: v >= 0, "pass a volatility of 0 or more")
    return vol._replace(values=values) if isinstance(vol, Curve) else values


def nonnegative(name: str, value: object) -> Array:
    """One number."""
    return checked(name, floats(name, value, max_ndim=0), lambda x: x >= 0, "pass 0 or more")


def positive_spots(spots: Array) -> Array:
    return checked("spot", spots, lambda s: s > 0, "pass positive prices")


def warn_if_percent(name: str, value: Curve | Array, *, above: float) -> None:
    if isinstance(value, Curve) and value._quotes == "factors":
        return  # The curve itself judges the rates that they imply.
    values = numbers(value)
    if not is_traced(values) and np.abs(values).max() > above:
        worst = np.ravel(values)[np.abs(values).argmax()]
        warn(f"{name} {worst:g} means {100 * worst:g}%: for {worst:g}% pass {worst / 100:g}")


def _constant(name: str, value: Any, *, max_ndim: int) -> Array:
    if isinstance(value, Dated):
        raise TypeError(f"{name} cannot be a {type(value).__name__} here: pass numbers")
    if hasattr(value, "iloc") and runs_over_time(value.index):
        raise ValueError(
            f"{name} is indexed by dates or times: pass today's numbers, or mj.Curve(until, values)"
        )
    limits.length_at_most(name, value, limits.ASSETS, "assets")
    return floats(name, value, max_ndim=max_ndim)


def known_times(name: str, times: Array) -> np.ndarray:
    """The times of a curve or of dividends, where they decide a shape."""
    if is_traced(times):
        raise TypeError(f"{name} has traced dates: build it from plain dates inside the function")
    return np.asarray(times, np.float64)
