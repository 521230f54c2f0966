"""How a run converged, and where its time and variance went."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy

from musejax._base.checks import brief, floats
from musejax._driver.tune import Tuning
from musejax._methods.method import Draws
from musejax._result.result import Result
from musejax.plot._canvas import canvas, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more devices than this, a bar for each cannot be read.
_MOST_BARS = 32


def running_mean(
    result: Result,
    *,
    level: float = 0.95,
    truth: float | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The running estimate of the value of waiting, in its pointwise confidence band.

    Args:
        result: from `estimate`.
        level: the band's nominal coverage at each point.
        truth: a known value, drawn as a dotted line.
        label: the legend's entry; by default the method, and its bias if it has one.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _require("result", result, Result, "mj.estimate")
    if not 0 < floats("level", level, max_ndim=0) < 1:
        raise ValueError(f"level is {level}: pass a number between 0 and 1, such as 0.95")
    if result.n < 2:
        raise ValueError(f"result has {result.n} draws: pass one with more")
    known = None if truth is None else float(floats("truth", truth, max_ndim=0))
    ax = canvas(ax)
    n, value, stderr = (column[result.trace.n > 1] for column in result.trace)
    margin = scipy.special.ndtri((1 + level) / 2) * stderr
    if label is None:
        label = result.method + (f", {result.bias.partition(':')[0]}" if result.bias else "")
    (line,) = ax.plot(n, value, label=literal(label))
    ax.fill_between(n, value - margin, value + margin, color=line.get_color(), alpha=0.2, lw=0)
    if known is not None:
        ax.axhline(known, color="black", linestyle=":", linewidth=1)
    ax.set(xscale="log", xlabel="draws", ylabel=f"running mean and {100 * level:g}% band")
    ax.legend()
    return ax


def by_level(draws: Draws, *, ax: "Sequence[Axes] | np.ndarray | None" = None) -> np.ndarray:
    """Each level's share of the cost and of the variance. Both should fall as the level rises.

    Args:
        draws: from `sample`. A draw belongs to the level N of its top node. A guided draw belongs
            to the level of its audit, or to "none".
        ax: two axes to draw on. By default, those of a new figure.

    Returns:
        The two axes.
    """
    _require("draws", draws, Draws, "mj.sample")
    values = np.asarray(draws.values, np.float64).ravel()
    if not np.isfinite(values).all():
        raise ValueError("draws contains NaN: call mj.sample outside jit to see the cause")
    levels, which = np.unique(np.ravel(draws.levels), return_inverse=True)
    axes = canvas(ax, 2)
    parts = {"cost": np.ravel(draws.nodes), "variance": (values - values.mean()) ** 2}
    for panel, (name, part) in zip(axes, parts.items(), strict=True):
        totals = np.bincount(which, part)
        panel.bar(levels, totals / (totals.sum() or 1))
        ticks = np.arange(levels[0], levels[-1] + 1, 1 + np.ptp(levels) // 12)
        panel.set_xticks(ticks, ["none" if tick < 0 else str(tick) for tick in ticks])
        panel.set(xlabel="level N", ylabel=f"share of the {name}", title=f"{values.size:,} draws")
        panel.set_yscale("log" if totals.any() else "linear")
    return axes


def device_times(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The busy seconds of each device and their mean: bars, or a histogram for many devices.

    Args:
        result: from `estimate`.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    _require("result", result, Result, "mj.estimate")
    if not result.devices:
        raise ValueError("result used no device: pass one with draws")
    ax = canvas(ax)
    seconds = np.array([device.seconds for device in result.devices])
    if seconds.size > _MOST_BARS:
        ax.hist(seconds, bins="sqrt")
        ax.set_ylabel("devices")
    else:
        names = [literal(device.name) for device in result.devices]
        ax.barh(np.arange(seconds.size), seconds, tick_label=names)
        ax.invert_yaxis()
    ax.axvline(seconds.mean(), color="black", linestyle=":", label=f"mean {seconds.mean():.3g} s")
    ax.set(xlabel="busy seconds", title=f"{result.n:,} draws")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def tuning(study: Tuning, *, ax: "Sequence[Axes] | np.ndarray | None" = None) -> np.ndarray:
    """The cost of a draw, and cost times variance, against r.

    Args:
        study: from `tune_r`.
        ax: two axes to draw on. By default, those of a new figure.

    Returns:
        The two axes.
    """
    _require("study", study, Tuning, "mj.tune_r")
    cost, work = axes = canvas(ax, 2)
    cost.plot(study.r, study.cost, label="expected")
    cost.plot(study.r, study.nodes, "o", markersize=4, label="measured")
    work.plot(study.r, study.work, "o-", markersize=4)
    work.axvline(study.best, color="black", linestyle=":", label=f"least at r = {study.best:g}")
    if not study.trusted.all():
        label = "variance typically infinite"
        work.axvspan(study.limit, study.r[-1], color="0.9", zorder=0, label=label)
    for panel, name in (cost, "nodes a draw"), (work, "expected nodes × variance"):
        panel.set(xlabel="r", ylabel=name, yscale="log", title=f"{study.n:,} draws for each r")
        panel.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
        panel.legend()
    return axes


def _require(name: str, value: object, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is {brief(value)}: pass what {maker} returns")
