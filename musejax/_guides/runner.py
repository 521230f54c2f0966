"""Follow any number of paths from the host, in tiles of the one size that is compiled."""

from typing import Any

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile
from musejax._engine.random import Stream, fold
from musejax._guides.follow import Path, follow
from musejax._guides.guide import Guide
from musejax._problem.problem import Problem, last_stage


class Runner:
    """Each call takes random numbers that no earlier one had. A copy takes the same ones."""

    def __init__(self, problem: Problem, key: Array) -> None:
        # The pilot has too few paths to fill an accelerator.
        self.lanes, self._problem = min(default_tile(problem), 2**13), jax.device_put(problem)
        self._key, self._tiles = key, 0

    def __call__(
        self,
        guide: Guide,
        x: PyTree,
        since: Any,
        which: np.ndarray,
        *,
        depth: int = 1,
        drifting: Any = False,
        states: bool = False,
    ) -> Path:
        """A path from each of the nodes `which`, of states `x` at stages `since`.

        Paths come back without their states unless those are asked for. A fault is raised, unless
        its path may have drifted to where no true path goes.
        """
        fixed, tiles = jax.device_put(guide), []
        for first in range(0, which.size, self.lanes):
            lane = np.arange(first, first + self.lanes)
            state, stage = take((x, since), which[lane % which.size])
            stage = np.where(lane >= which.size, last_stage(self._problem), stage).astype(np.int32)
            settings = fold(self._key, self._tiles), np.int32(depth), np.bool_(drifting)
            self._tiles += 1
            path = _follow(self._problem, fixed, state, stage, *settings)._replace(x=None)
            tiles.append(path if states else path._replace(pick=None))
        paths = jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : which.size], *tiles)
        if not drifting:
            faults.raise_if_any(paths.fault)
        return paths


def take(tree: PyTree, lanes: np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x)[..., lanes], tree)


@compiled
def _follow(problem: Problem, guide: Guide, x: PyTree, since: Any, key: Array, *how: Any) -> Path:
    return follow(Batch(problem), guide, x, since, Stream.of(key), *how)
