"""How far the best that one could do who saw all the noise ahead lies above a rule for actions.

Foresight is charged the guide's controls. Those have mean zero under any policy that lacks it, so
the bound holds for any guide. While a path's actions lead to few states, its best actions are found
exactly, by keeping the best total that leads to each. Beyond that, `Cells` bound the best total.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from musejax._analyses.bounds.boxes import Layout
from musejax._analyses.bounds.cells import Boxes, Cells
from musejax._analyses.bounds.charges import Step, charged_step, in_tiles
from musejax._analyses.bounds.operations import Unbounded
from musejax._analyses.bounds.partition import ROUNDING
from musejax._base.pytree import State
from musejax._engine import faults
from musejax._engine.batch import default_tile, take
from musejax._engine.random import fold
from musejax._engine.shapes import Key
from musejax._guides.guide import Guide
from musejax._guides.training import start_states
from musejax._problem.control import Control
from musejax._problem.problem import last_stage, state_size

_MOST_STATES = 4096  # that are listed at one stage of one path
_CORNERS = 256  # at which the guide is read, at one stage of a path that has more states
_TRIAL_PATHS = 16
_NUMBERS = 2**25  # in the states of the paths that are taken together, at most


class Foresight(NamedTuple):
    """A way to draw the bound."""

    guide: Guide
    cells: Cells
    most_states: int  # A path with more goes on in cells.

    @classmethod
    def planned(cls, problem: Control, guide: Guide, key: Key, nodes: float) -> "Foresight":
        """The tightest on trial paths. Cells take about so many nodes a path, or the fewest.

        Wide cells of many numbers misplace the charges, and then it is tighter to charge nothing.
        """
        layout = Layout.of(problem)
        each = nodes / problem._horizon.usual_length / problem.actions
        corners = np.clip(each, _CORNERS // 4, _CORNERS)
        most = max(int(corners) // (layout.directions + 1), 1)
        problem, guide = jax.device_put((problem, guide))
        cells = Cells(problem, guide, layout, most, min(default_tile(problem), 2**13))
        if not cls(guide, cells, _MOST_STATES)._listed(key, _TRIAL_PATHS)[1]:
            return cls(guide, cells, 4 * _MOST_STATES)  # with room for rarer paths
        ways = cls(guide, cells, most), cls(guide, cells._replace(guide=None, most=1), 1)
        means = [way._best_totals(key, _TRIAL_PATHS).mean() for way in ways]
        if min(means) == math.inf:
            raise Unbounded
        return ways[np.argmin(means)]

    @property
    def charges(self) -> bool:
        return self.cells.guide is not None

    def gaps(self, key: Key, n: int) -> Float[np.ndarray, "n"]:
        """Independent draws of the gain over the rule. Raises `Unbounded` if one is infinite."""
        problem = self.cells.problem
        # Each action of each state leads to a node, which has an offer for each action.
        each = max(state_size(problem), problem.actions**2 // 8, self.cells.layout.directions**2)
        together = max(_NUMBERS // _MOST_STATES // each, 1)
        found = []
        for i, size in enumerate(np.diff(np.append(np.arange(0, n, together), n))):
            best = self._best_totals(fold(key, i), size)
            if not np.isfinite(best).all():
                raise Unbounded
            found.append(best - self._rule_totals(fold(key, i), size))
        return np.concatenate(found)

    def _step(self, k: int, key: Key, x: State, path: np.ndarray) -> Step:
        problem = self.cells.problem
        advance = functools.partial(charged_step, problem, self.guide, np.int32(k), fold(key, k))
        return in_tiles(advance, self.cells.lanes, x, path)

    def _rule_totals(self, key: Key, n: int) -> Float[np.ndarray, "n"]:
        """Less their controls, and on the same noise as the best, so that most of that cancels."""
        problem = self.cells.problem
        last = last_stage(problem)
        total = np.zeros(n)
        x = start_states(problem, n)
        path = np.arange(n, dtype=np.int32)
        for k in range(int(problem.start), last):
            step = self._step(k, key, x, path)
            total[path] -= step.charge
            path, step = take((path, step), np.flatnonzero(step.lasts))
            if not path.size:
                break
            action = step.offers.argmax(0)
            if k + 1 < last:
                action = self._step(k + 1, key, step.x, path).option
            total[path] += step.earned + step.offers[action, np.arange(path.size)]
            x = step.x._replace(action=action.astype(np.int32))
        return total

    def _best_totals(self, key: Key, n: int) -> Float[np.ndarray, "n"]:
        best, crowded = self._listed(key, n)
        for k, boxes in crowded:
            best = np.maximum(best, self.cells.best_totals(boxes, k, key, n))
        return best

    def _listed(self, key: Key, n: int) -> tuple[Float[np.ndarray, "n"], list[tuple[int, Boxes]]]:
        """The best totals of the paths with few states. The others come back at their stages."""
        problem = self.cells.problem
        best = np.full(n, -math.inf)
        crowded = []
        # Each node has a state, the path that it belongs to, and the total that leads to it.
        x = start_states(problem, n)
        path = np.arange(n, dtype=np.int32)
        total = np.zeros(n)
        for k in range(int(problem.start), last_stage(problem)):
            step = self._step(k, key, x, path)
            faults.raise_if_any(step.fault)
            promise = total + self.charges * step.value
            total = total - self.charges * step.charge
            np.maximum.at(best, path[~step.lasts], total[~step.lasts])
            total = total + step.earned
            kept = _best_of_each_state(path, step.x, total)
            kept = kept[step.lasts[kept]]

            is_crowded = np.bincount(path[kept])[path[kept]] > self.most_states
            if is_crowded.any():
                nodes = take((path, step.x, total, promise), kept[is_crowded])
                crowded.append((k + 1, Boxes.of_points(self.cells.layout, *nodes)))
            kept = kept[~is_crowded]
            if not kept.size:
                return best, crowded
            action, which = np.nonzero(step.offers[:, kept] > -math.inf)
            node = kept[which]
            path = path[node]
            total = total[node] + step.offers[action, node]
            x = take(step.x, node)._replace(action=action.astype(np.int32))
        np.maximum.at(best, path, total)
        return best, crowded


def _best_of_each_state(path: np.ndarray, x: State, total: np.ndarray) -> np.ndarray:
    rows = np.vstack([path, *(leaf.reshape(-1, path.size) for leaf in jax.tree.leaves(x))])
    rows = np.nan_to_num(rows.astype(float))
    # Each path has its own scale, since a price may be far larger on one than on another.
    scale = np.zeros((path.max() + 1, len(rows)))
    np.maximum.at(scale, path, np.abs(rows.T))
    # However large they are, two whole numbers are never one.
    rows[1:] = np.round(rows / np.clip(ROUNDING * scale[path].T, 1e-300, 1))[1:]
    order = np.lexsort([-total, *rows])
    return order[np.append(True, np.diff(rows[:, order]).any(axis=0))]
