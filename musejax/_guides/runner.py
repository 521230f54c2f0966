"""The one program that follows a guide along a tile of paths, for draws and trial runs alike."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import State
from musejax._engine import faults
from musejax._engine.audits import Ends
from musejax._engine.batch import Batch, take
from musejax._engine.fusion import choice
from musejax._engine.packed import Packed
from musejax._engine.random import Stream, fold
from musejax._engine.shapes import Flags, Key
from musejax._engine.tiles import (
    RUN,
    Pick,
    Tile,
    guided_tile,
    in_parts,
    parents_of,
    parts_of,
    whole_runs,
)
from musejax._estimator.audit import Picked
from musejax._estimator.guided import Draw, Mode, paths_from
from musejax._guides.advising import Advising
from musejax._guides.guide import Guide
from musejax._guides.rounding import rounding_error
from musejax._problem.problem import Problem

_MOST_READ = 2**15  # lanes of a trial's tile. An accelerator's has far more than any trial needs.
# Of a `Draw`: its `Ends` and its pick have all that is needed of these.
_UNUSED: Any = dict.fromkeys(("presumed", "weight_control", "asked", "given", "audited", "pick"))


class Notes(NamedTuple):
    """What a guided run's error bar cannot show. Each is a sum over paths."""

    # What the rule may lose at the nodes that no floor settles, by the guide's own error.
    risk: Float[Array, ""]
    exposed: Float[Array, ""]  # the paths that met such a node, each by its weight
    rounding: Float[Array, ""]  # how far rounding the problem's numbers moves the reward


class Trial(NamedTuple):
    paid: Float[np.ndarray, "paths"]
    fault: Int[np.ndarray, "paths"]
    draw: Draw
    pick: Any = None  # a `Pick`, if asked for

    @property
    def value(self) -> Float[np.ndarray, "paths"]:
        """With its controls, and without its weight."""
        return np.asarray(self.paid - self.draw.control, float)


class Runner:
    """Trial runs. Each call takes random numbers that no earlier one had. A copy takes the same."""

    def __init__(self, problem: Problem, key: Key) -> None:
        self._tile = whole_runs(problem, guided_tile(problem))
        self.lanes = min(self._tile, whole_runs(problem, _MOST_READ))
        self._problem = jax.device_put(problem)
        self._key = key
        self._tiles = 0

    def __call__(
        self,
        guide: Guide,
        x: State,
        since: Int[Array, "nodes"],
        which: Int[np.ndarray, "paths"],
        *,
        depth: int = 1,
        drifting: bool = False,
        states: bool = False,
    ) -> Trial:
        """A path from each of the nodes `which`, of states `x` at stages `since`.

        Paths come back without their picks unless those are asked for. A fault is raised, unless
        its path may have drifted to where no true path goes.
        """
        starts = Pick(x, since.astype(np.int32), Picked.blank(self._problem._node, since.size))
        mode = Mode(in_walk=np.bool_(False), drifts=np.bool_(drifting), audits=np.bool_(True))
        return self._paths(guide, starts, which, depth, mode, states)

    def children(self, guide: Guide, picks: Pick, which: Int[np.ndarray, "paths"]) -> Trial:
        """As audits of these picks draw them, with a lane for each way of each child."""
        mode = Mode(in_walk=np.bool_(True), drifts=np.bool_(False), audits=np.bool_(True))
        return self._paths(guide, picks, which, 1, mode, states=False)

    def _paths(
        self,
        guide: Guide,
        starts: Pick,
        which: Int[np.ndarray, "paths"],
        depth: int,
        mode: Mode,
        states: bool,
    ) -> Trial:
        guide = jax.device_put(guide)
        room = parents_of(self._tile, RUN * self._problem._node.ways)
        tiles = []
        while which.size:
            # As many paths as there are lanes for, from as many nodes as there is room for.
            some = which[: self.lanes]
            nodes = some[np.sort(np.unique(some, return_index=True)[1])]
            some = some if nodes.size <= room else some[: np.argmax(some == nodes[room])]
            nodes, places = np.unique(some, return_inverse=True)
            parents = Packed.of(take(starts, nodes))
            tile = Tile(
                parents=jax.tree.map(lambda words: _padded(words, room), parents),
                which=_padded(places.astype(np.int32), self._tile),
                used=np.int32(some.size),
                key=fold(self._key, self._tiles),
                depth=np.int32(depth),
            )
            self._tiles += 1
            found = followed(self._problem, guide, tile, mode)
            if self.lanes < self._tile:
                found = _first_lanes(found, self.lanes)
            tiles.append((some.size, found))
            which = which[some.size :]

        def trial(size: int, found: Any) -> Trial:
            ends, picks, gathered = jax.tree.map(lambda x: np.asarray(x)[:, :size], found)
            ends = ends.opened()
            paid, draw = gathered.opened()
            draw = draw._replace(audited=ends.audited)
            return Trial(paid, ends.fault, draw, picks.opened() if states else None)

        paths = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *(trial(*x) for x in tiles))
        if not mode.drifts:
            faults.raise_if_any(paths.fault)
        return paths


def _padded(array: np.ndarray, lanes: int) -> np.ndarray:
    """With copies of the last lane, which no path needs but the user's functions are run on."""
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, lanes - array.shape[-1])], "edge")


@functools.partial(compiled, static_argnums=1)
def _first_lanes(tree: Any, lanes: int) -> Any:
    return jax.tree.map(lambda x: x[..., :lanes], tree)


@compiled
def followed(
    problem: Problem, guide: Guide, tile: Tile, mode: Mode
) -> tuple[Packed[Ends], Packed[Pick], Packed[tuple[jax.Array, Draw]]]:
    """The estimator's paths, with their `Notes`. Also gives what each was paid, and gathered."""
    batch = Batch(problem)
    discount = batch.horizon.worth_from(problem.start)

    def part(parents: Pick, is_used: Flags, key: Key) -> Any:
        stream = Stream.of(key)
        ends, path, draw = paths_from(
            problem, Advising(guide), parents, is_used, stream, tile.depth, mode
        )
        control = jnp.where(guide.mixture.controlled, draw.control, 0)
        rounding = choice(
            mode.are_children(tile.depth),
            lambda: draw.weight,
            lambda: draw.weight * rounding_error(batch, path, control),
        )
        risk, choices = draw.notes[:2]
        notes = Notes(discount * risk, draw.weight * (choices > 0), discount * rounding)
        ends = ends._replace(notes=jnp.stack(notes))
        return Packed.of(ends), draw.pick, Packed.of((path.paid, draw._replace(**_UNUSED)))

    return in_parts(part, tile, parts_of(problem, tile.which.size))
