"""The best total with foresight, at most, where a path's actions lead to too many states to list.

At each stage a few cells cover all the states that the path's actions can lead to. Each cell has a
linear function that no total exceeds at any state in it. An action takes a cell to a box, by
`box_step`, and the boxes are cut into the next stage's cells.

Within a cell the charge for foresight is linear too: it is interpolated between the guide's
controls at some corners. The cells depend only on the noise so far, so that charge has mean zero.
The slope of a cell's total is minus that of the guide's value. Any slope would be valid, and with
this one what a cell gives away falls with the square of its width.
"""

import functools
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from musejax._analyses.bounds.boxes import BoxStep, Layout, box_step
from musejax._analyses.bounds.charges import charged_step, in_tiles
from musejax._analyses.bounds.enclosure import Enclosure
from musejax._analyses.bounds.partition import (
    ROUNDING,
    Partition,
    largest_by,
    leading,
    middles,
    partition,
    widths,
)
from musejax._base.pytree import State
from musejax._engine.batch import take
from musejax._engine.random import fold
from musejax._engine.shapes import Key
from musejax._estimator.keys import TRIAL
from musejax._guides.guide import Guide
from musejax._problem.control import Control, Taken
from musejax._problem.problem import last_stage

_TILE_NUMBERS = 2**13  # slopes in a tile of boxes
_HALVINGS = 6  # of the steps that are enclosed worst
_HALVED = 1 / 8  # steps each time, for each cell


class Linear(NamedTuple):
    """`middle + slopes @ e` over each box, as in `Enclosure`."""

    middle: Float[np.ndarray, "boxes"]
    slopes: Float[np.ndarray, "directions boxes"]

    def plus(self, other: "Linear", times: int = 1) -> "Linear":
        return Linear(self.middle + times * other.middle, self.slopes + times * other.slopes)

    @property
    def most(self) -> Float[np.ndarray, "boxes"]:
        most = self.middle + np.abs(self.slopes).sum(0)
        return np.where(np.isfinite(most), most, np.inf)


class Boxes(NamedTuple):
    """They hold all the states of one stage that their paths' actions lead to."""

    path: Int[np.ndarray, "boxes"]
    x: State  # the numbers that no action moves
    numbers: Any  # an `Enclosure` of the others, over the box that each came from
    total: Linear  # at most, over that box too
    promise: Float[np.ndarray, "boxes"]  # the total at the end, by the guide

    @classmethod
    def of_points(
        cls, layout: Layout, path: np.ndarray, x: Taken, total: np.ndarray, promise: np.ndarray
    ) -> "Boxes":
        at = layout.numbers(x)
        flat = np.zeros((layout.directions, path.size))
        slopes = np.broadcast_to(flat, (len(at), *flat.shape))
        error = np.where(np.isfinite(at), 0, np.inf)
        numbers = Enclosure._make([at, at, np.nan_to_num(at), error, slopes])
        return cls(path, x, numbers, Linear(total, flat), promise)

    def least_level(self, slope: Float[np.ndarray, "directions boxes"]) -> np.ndarray:
        """The least `level` for which no total exceeds `level + slope @ state`."""
        _, _, middle, error, slopes = (part[: len(slope)] for part in self.numbers)
        least = _dot(slope, middle) - _dot(np.abs(slope), error)
        along = Linear(least, _dot(slope[:, None], slopes))
        return self.total.plus(along, -1).most

    def levels(self, cells: Partition, slope: Float[np.ndarray, "directions cells"]) -> np.ndarray:
        """The same for each cell. A box's own slope lets it leave out its parts in other cells."""
        slope = slope[:, cells.cell]
        whole = take(self._replace(x=None), cells.box).least_level(slope)
        own = self.total.slopes / np.einsum("iin->in", self.numbers.slopes[: len(slope)])
        own = np.nan_to_num(own, posinf=0, neginf=0)
        apart = own[:, cells.box] - slope
        corner = np.where(apart > 0, cells.part_high[: len(slope)], cells.part_low[: len(slope)])
        part = self.least_level(own)[cells.box] + _dot(apart, corner)
        return largest_by(cells.cell, np.fmin(whole, part), cells.path.size)


class Cells(NamedTuple):
    """A way to relax a problem's paths."""

    problem: Control
    guide: Guide | None  # Without one nothing is charged.
    layout: Layout
    most: int  # for each path
    lanes: int  # of a tile of states

    @np.errstate(all="ignore")  # An unknown number is infinite, and then so is the result.
    def best_totals(self, boxes: Boxes, first: int, key: Key, paths: int) -> np.ndarray:
        """From these boxes of stage `first`. A path that has none gets minus infinity."""
        best = np.full(paths, -np.inf)
        last = last_stage(self.problem)
        is_whole = np.array(self.layout.is_whole, bool)
        for k in range(first, last + 1):
            low, high, *_ = boxes.numbers
            cells = partition(boxes.path, low, high, boxes.promise, is_whole, self.most)
            cell, x, step = self._steps(k, fold(key, k), boxes, cells)
            path = cells.path[cell]
            reward = self._above(step.reward)
            value = charge = Linear(*(np.zeros_like(part) for part in reward))
            if k < last and self.guide is not None:
                value, charge = self._charges(k, fold(key, k), x, path, step)
            total = self._totals(boxes, cells, cell, step, reward.plus(value)).plus(reward)
            promise = total.plus(value).most
            total = total.plus(charge, -1)

            lasts = step.lasts & (k < last)
            np.maximum.at(best, path[~lasts], total.most[~lasts])
            total = total.plus(self._above(step.earned))
            boxes = take(Boxes(path, step.x, step.after, total, promise), np.flatnonzero(lasts))
            if not lasts.any():
                break
        return best

    def _above(self, amount: Enclosure) -> Linear:
        """Without the guide's slopes to set against its own, an amount's highest end is tighter."""
        _, high, middle, error, slopes = (np.asarray(part, float) for part in amount)
        return Linear(high, 0 * slopes) if self.guide is None else Linear(middle + error, slopes)

    def _steps(
        self, k: int, key: Key, boxes: Boxes, cells: Partition
    ) -> tuple[Int[np.ndarray, "steps"], Taken, BoxStep]:
        """Of each cell under each action that it may allow, and the cell that each is from.

        At a kink or a jump, the error falls only as fast as the width. So the worst are halved.
        Other noise shows which those are, as a charge on boxes that had seen their own would not
        have mean zero.
        """
        member = np.empty(cells.path.size, int)
        member[cells.cell] = cells.box
        slopes = max(self.layout.size * self.layout.directions, 1)
        lanes = int(np.clip(_TILE_NUMBERS // slopes, 8, self.lanes // 4))
        advance = functools.partial(box_step, self.problem, self.layout, np.int32(k))
        trial = functools.partial(advance, fold(key, 0, TRIAL))
        is_whole = np.array(self.layout.is_whole, bool)
        paths = cells.path.max() + 1
        spans = largest_by(cells.path, cells.high, paths)
        spans += largest_by(cells.path, -cells.low, paths)
        spans = np.where(spans > 0, spans, np.inf)

        action, cell = np.indices((self.problem.actions, cells.path.size), np.int32).reshape(2, -1)
        corners = np.array([cells.low, cells.high], jax.dtypes.canonicalize_dtype(float))[..., cell]
        found = []
        for left in range(_HALVINGS, -1, -1):
            x = take(boxes.x, member[cell])._replace(action=action)
            path = cells.path[cell]
            step = in_tiles(trial, lanes, x, path, *corners)
            shares = widths(step.low, step.high) / spans[:, path]
            may_halve = step.may_be_allowed & shares.any(axis=0) & (left > 0)
            error = may_halve * _roughness(step, path, spans)
            is_halved = (error > ROUNDING) & leading(path, error, int(_HALVED * self.most))
            is_final = step.may_be_allowed & ~is_halved
            found.append(take((cell, x, step.low, step.high), np.flatnonzero(is_final)))
            if not is_halved.any():
                break
            which = np.flatnonzero(is_halved)
            corners = _halves(step.low[:, which], step.high[:, which], shares[:, which], is_whole)
            action, cell = take((action, cell), np.tile(which, 2))
        cell, x, *box = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *found)
        step = in_tiles(functools.partial(advance, key), lanes, x, cells.path[cell], *box)
        return take((cell, x, step), np.flatnonzero(step.may_be_allowed))

    def _charges(
        self, k: int, key: Key, x: Taken, path: np.ndarray, step: BoxStep
    ) -> tuple[Linear, Linear]:
        """The guide's value of going on and its charge, from a corner and its neighbours."""
        low = np.nan_to_num(step.low, posinf=0, neginf=0)
        number, lane = np.nonzero(self._widths(step))
        corners = np.hstack([low, low[:, lane]])
        corners[number, path.size + np.arange(lane.size)] = step.high[number, lane]
        lanes = np.append(np.arange(path.size), lane)
        advance = functools.partial(charged_step, self.problem, self.guide, np.int32(k), key)
        found = in_tiles(
            lambda *args: attrgetter("value", "charge")(advance(*args)),
            self.lanes,
            self.layout.placed(take(x, lanes), corners),
            path[lanes].astype(np.int32),
        )

        def interpolated(amounts: np.ndarray) -> Linear:
            # A corner may be a state that no path reaches, where the guide knows nothing.
            amounts = np.where(np.isfinite(found[0]), amounts.astype(float), 0)
            slopes = np.zeros((self.layout.directions, path.size))
            slopes[number, lane] = (amounts[path.size :] - amounts[lane]) / 2
            return Linear(amounts[: path.size] + slopes.sum(0), slopes)

        return interpolated(found[0]), interpolated(found[1])

    def _widths(self, step: BoxStep) -> Float[np.ndarray, "directions steps"]:
        """Zero where a slope would be only rounding."""
        low, high = np.array([step.low, step.high], float)[:, : self.layout.directions]
        width = widths(low, high)
        return np.where(width > ROUNDING * np.abs(high), width, 0)

    def _totals(
        self, boxes: Boxes, cells: Partition, cell: np.ndarray, step: BoxStep, worth: Linear
    ) -> Linear:
        """Those so far, at most, over each step's box. A cell takes its best action's slope."""
        width = self._widths(step)
        order = np.lexsort([worth.most, cell])
        best = order[np.append(np.diff(cell[order]) > 0, True)]
        slope = np.zeros((len(width), cells.path.size))
        slope[:, cell[best]] = np.where(width > 0, -2 * worth.slopes / width, 0)[:, best]
        level = boxes.levels(cells, slope)[cell]
        slope = slope[:, cell]
        low, high = np.array([step.low, step.high], float)[:, : len(width)]
        return Linear(level + _dot(slope, (low + high) / 2), slope * widths(low, high) / 2)


def _roughness(step: BoxStep, path: np.ndarray, spans: np.ndarray) -> Float[np.ndarray, "steps"]:
    """The errors of its enclosures, as shares of the most that each number spans on the path."""
    amounts = np.abs(step.reward.middle) + np.abs(step.earned.middle)
    largest = largest_by(path, amounts, spans.shape[1])[path]
    errors = step.reward.error + step.earned.error
    shares = np.vstack([step.after.error / spans[:, path], errors / largest])
    return np.nan_to_num(shares, posinf=1).sum(axis=0)


def _halves(
    low: np.ndarray, high: np.ndarray, shares: np.ndarray, is_whole: np.ndarray
) -> np.ndarray:
    """The corners of the boxes' lower halves and then of their upper ones, cut where widest."""
    number = shares.argmax(axis=0)
    end, begin = middles(low, high, number, is_whole)
    is_cut = np.arange(len(low))[:, None] == number
    lows = np.hstack([low, np.where(is_cut, begin, low)])
    highs = np.hstack([np.where(is_cut, end, high), high])
    return np.array([lows, highs], low.dtype)


def _dot(slopes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Over the first axis. A number with no slope adds nothing, even if it is infinite."""
    return np.where(slopes == 0, 0, slopes * numbers).sum(0)
