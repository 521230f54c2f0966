"""An upper bound where there are actions: the best that one could do who saw all the noise ahead.

Foresight is charged the guide's controls. Those have mean zero under any policy that lacks it, so
the bound holds for any guide. Each path's best actions are found exactly, by keeping the best total
that leads to each distinct state.
"""

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, Stage, State
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile, take
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Path, Visit
from musejax._estimator.controls import Move
from musejax._estimator.guided import step_control
from musejax._guides.advising import Advising
from musejax._guides.guide import Guide
from musejax._guides.training import start_states
from musejax._problem.problem import Problem, last_stage, state_size

_MOST_STATES = 4096  # that one path's actions may lead to
_NUMBERS = 2**25  # in the states of the paths that are taken together, at most
_ROUNDING = 2e-6  # States that differ by less, as a share of the largest, are one.


class TooManyStates(ValueError):
    def __init__(self, stage: int) -> None:
        self.cause = (
            f"problem's actions lead to over {_MOST_STATES:,} states on one path by stage {stage}"
        )
        super().__init__(f"{self.cause}, too many for a bound: use estimate, whose rule gives one")


def best_totals(problem: Problem, guide: Guide, key: Array, n: int) -> np.ndarray:
    """`n` independent draws of the bound."""
    # Each action of each state leads to a node, which has an offer for each action.
    each = max(state_size(problem), problem._node.ways**2 // 8)
    together = max(_NUMBERS // _MOST_STATES // each, 1)
    problem, guide = jax.device_put((problem, guide))
    sizes = np.diff(np.append(np.arange(0, n, together), n))
    return np.concatenate(
        [_paths(problem, guide, fold(key, i), size) for i, size in enumerate(sizes)]
    )


def _paths(problem: Problem, guide: Guide, key: Array, n: int) -> np.ndarray:
    sign = problem._node.sign
    best = np.full(n, -np.inf)  # of each path
    # Each node has a state, the path that it belongs to, and the total that leads to it.
    x = start_states(problem, n)
    path = np.arange(n)
    total = np.zeros(n)
    for k in range(int(problem.start), last_stage(problem)):
        x, charge, lasts, offers = _in_tiles(problem, guide, k, fold(key, k), x, path)
        total = total - sign * charge
        np.maximum.at(best, path[~lasts], total[~lasts])
        kept = _best_of_each_state(path, x, total)
        kept = kept[lasts[kept]]
        if not kept.size:
            return sign * best
        if np.bincount(path[kept]).max() > _MOST_STATES:
            raise TooManyStates(k + 1)
        action, which = np.nonzero(offers[:, kept] > -np.inf)
        node = kept[which]
        path = path[node]
        total = total[node] + sign * offers[action, node]
        x = take(x, node)._replace(action=action.astype(np.int32))
    np.maximum.at(best, path, total)
    return sign * best


def _best_of_each_state(path: np.ndarray, x: State, total: np.ndarray) -> np.ndarray:
    rows = np.vstack([path, *(leaf.reshape(-1, path.size) for leaf in jax.tree.leaves(x))])
    rows = np.nan_to_num(rows.astype(float))
    # Each path has its own scale, since a price may be far larger on one than on another.
    scale = np.zeros((path.max() + 1, len(rows)))
    np.maximum.at(scale, path, np.abs(rows.T))
    # However large they are, two whole numbers are never one.
    rows[1:] = np.round(rows / np.clip(_ROUNDING * scale[path].T, 1e-300, 1))[1:]
    order = np.lexsort([-total, *rows])
    return order[np.append(True, np.diff(rows[:, order]).any(axis=0))]


def _in_tiles(
    problem: Problem, guide: Guide, k: int, key: Array, x: State, path: np.ndarray
) -> PyTree:
    lanes = min(default_tile(problem), 2**13)
    tiles = []
    for first in range(0, path.size, lanes):
        some = take((x, path.astype(np.uint32)), np.arange(first, first + lanes) % path.size)
        tiles.append(_advance(problem, guide, np.int32(k), key, *some))
    *found, fault = jax.tree.map(lambda *y: np.concatenate(y, axis=-1)[..., : path.size], *tiles)
    faults.raise_if_any(fault)
    return found


@compiled
def _advance(
    problem: Problem, guide: Guide, k: Stage, key: Array, x: State, path: jax.Array
) -> PyTree:
    """The states of stage k + 1. All nodes of one path get the same noise."""
    batch = Batch(problem)
    stream = Stream.of(key)._replace(places=path)
    visit = Visit.of(batch, Path.begun(batch, x, k, stream))  # Its action is taken already.
    advice = Advising(guide).advise(visit, batch.floor(k, x), 0, jnp.ones(path.size))
    leaving = visit.take(advice.option)
    charge = step_control(leaving, advice, Move.of(k, leaving.noise, advice.leading, 0.0 * path))
    after = Visit.of(batch, leaving.step())
    return after.x, charge, leaving.moves, after.offers, after.path.fault
