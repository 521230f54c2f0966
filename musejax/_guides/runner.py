"""Follow any number of paths from the host, in tiles of the one size that is compiled."""

from typing import NamedTuple

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, State
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile, take
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Path
from musejax._estimator.guided import Draw, follow
from musejax._guides.guide import Guide
from musejax._problem.problem import Problem, last_stage


class Trial(NamedTuple):
    paid: np.ndarray
    fault: np.ndarray
    draw: Draw

    @property
    def value(self) -> np.ndarray:
        """With its controls, and without its weight."""
        return np.asarray(self.paid - self.draw.control, float)


class Runner:
    """Each call takes random numbers that no earlier one had. A copy takes the same ones."""

    def __init__(self, problem: Problem, key: Array) -> None:
        # The pilot has too few paths to fill an accelerator.
        self.lanes, self._problem = min(default_tile(problem), 2**13), jax.device_put(problem)
        self._key, self._tiles = key, 0

    def __call__(
        self,
        guide: Guide,
        x: State,
        since: Array,
        which: np.ndarray,
        *,
        depth: int = 1,
        drifting: bool = False,
        states: bool = False,
    ) -> Trial:
        """A path from each of the nodes `which`, of states `x` at stages `since`.

        Paths come back without their picks unless those are asked for. A fault is raised, unless
        its path may have drifted to where no true path goes.
        """
        fixed, tiles = jax.device_put(guide), []
        for first in range(0, which.size, self.lanes):
            lane = np.arange(first, first + self.lanes)
            state, stage = take((x, since), which[lane % which.size])
            stage = np.where(lane >= which.size, last_stage(self._problem), stage).astype(np.int32)
            settings = fold(self._key, self._tiles), np.int32(depth), np.bool_(drifting)
            self._tiles += 1
            paid, fault, draw = _follow(self._problem, fixed, state, stage, *settings)
            tiles.append(Trial(paid, fault, draw if states else draw._replace(pick=None)))
        paths = jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : which.size], *tiles)
        if not drifting:
            faults.raise_if_any(paths.fault)
        return paths


@compiled
def _follow(
    problem: Problem, guide: Guide, x: State, since: Array, key: Array, *how: Array
) -> PyTree:
    batch = Batch(problem)
    path, draw = follow(problem, guide, Path.begun(batch, x, since, Stream.of(key)), *how)
    return path.paid, path.fault, draw
