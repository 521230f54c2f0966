"""Cut the space around each path's boxes into a few cells, which are finest where it matters."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

ROUNDING = 2e-6  # Numbers that differ by less, as a share of the largest, are one.
_ROUNDS = 6  # in which only the most promising cells are cut. Before those, all are.


class Partition(NamedTuple):
    """Cells, and the parts of the boxes that lie in them. Each cell is the hull of its parts."""

    path: Int[np.ndarray, "cells"]
    low: Float[np.ndarray, "numbers cells"]
    high: Float[np.ndarray, "numbers cells"]
    box: Int[np.ndarray, "parts"]
    cell: Int[np.ndarray, "parts"]
    part_low: Float[np.ndarray, "numbers parts"]
    part_high: Float[np.ndarray, "numbers parts"]

    def fitted(self) -> "Partition":
        low = -largest_by(self.cell, -self.part_low, self.path.size)
        return self._replace(low=low, high=largest_by(self.cell, self.part_high, self.path.size))

    def halved(
        self,
        chosen: Bool[np.ndarray, "cells"],
        number: Int[np.ndarray, "cells"],
        is_whole: np.ndarray,
    ) -> "Partition":
        """The chosen cells are cut across this number. The upper halves come last."""
        end, begin = middles(self.low, self.high, number, is_whole)
        parts = np.flatnonzero(chosen[self.cell])
        parts = parts[self.part_high[number[self.cell[parts]], parts] > end[self.cell[parts]]]
        old = self.cell[parts]
        across = number[old]
        straddles = self.part_low[across, parts] < begin[old]
        new = self.path.size + (np.cumsum(chosen) - 1)[old]

        # A part that straddles the cut stays in the lower half, and gives a copy to the upper.
        both = parts[straddles]
        cell = np.append(self.cell, new[straddles])
        cell[parts[~straddles]] = new[~straddles]
        low = np.hstack([self.part_low, self.part_low[:, both]])
        high = np.hstack([self.part_high, self.part_high[:, both]])
        high[across[straddles], both] = end[old[straddles]]
        low[across[straddles], self.cell.size + np.arange(both.size)] = begin[old[straddles]]
        path = np.append(self.path, self.path[chosen])
        box = np.append(self.box, self.box[both])
        return self._replace(path=path, box=box, cell=cell, part_low=low, part_high=high).fitted()


def partition(
    path: Int[np.ndarray, "boxes"],
    low: Float[np.ndarray, "numbers boxes"],
    high: Float[np.ndarray, "numbers boxes"],
    promise: Float[np.ndarray, "boxes"],
    is_whole: Bool[np.ndarray, "numbers"],
    most: int,
) -> Partition:
    """Into at most so many cells for each path, which together cover its boxes."""
    paths, cell = np.unique(path, return_inverse=True)
    low = low.astype(float)
    high = high.astype(float)
    found = Partition(paths, low, high, np.arange(path.size), cell, low, high).fitted()
    whole_widths = widths(found.low, found.high)
    least = ROUNDING * np.nan_to_num(np.maximum(-found.low, found.high), posinf=0)
    at_once = max(most // (_ROUNDS + 2), 1)
    count = 1
    while count < most and len(low):
        own = np.searchsorted(paths, found.path)
        width = widths(found.low, found.high)
        width *= (width > least[:, own]) | is_whole[:, None]
        shares = width / np.maximum(whole_widths[:, own], 1e-300)
        may_cut = shares.any(axis=0)
        if not may_cut.any():
            break
        best = largest_by(found.cell, promise[found.box], found.path.size)
        cuts = min(count, at_once, most - count)
        chosen = may_cut & leading(own, np.where(may_cut, np.fmax(best, -1e300), -math.inf), cuts)
        found = found.halved(chosen, shares.argmax(axis=0), is_whole)
        count += cuts
    return found


def leading(group: Int[np.ndarray, "n"], score: Float[np.ndarray, "n"], count: int) -> np.ndarray:
    """Whether each is among so many with the highest scores of its group."""
    order = np.lexsort([-score, group])
    rank = np.empty_like(order)
    rank[order] = np.arange(order.size) - np.searchsorted(group[order], group[order])
    return rank < count


def middles(
    low: np.ndarray, high: np.ndarray, number: Int[np.ndarray, "boxes"], is_whole: np.ndarray
) -> tuple[Float[np.ndarray, "boxes"], Float[np.ndarray, "boxes"]]:
    """Where each box's lower half ends along this number, and where its upper half begins."""
    boxes = np.arange(number.size)
    end = (low[number, boxes] + high[number, boxes]) / 2
    end = np.where(is_whole[number], np.floor(end), end)
    return end, end + is_whole[number]


def widths(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Zero where one is not finite."""
    return np.nan_to_num(high - low, posinf=0)


def largest_by(
    group: Int[np.ndarray, "n"], values: Float[np.ndarray, "*rows n"], groups: int
) -> np.ndarray:
    found = np.full((*values.shape[:-1], groups), -math.inf)
    for row, own in zip(np.atleast_2d(found), np.atleast_2d(values.astype(float)), strict=True):
        np.maximum.at(row, group, own)
    return found
