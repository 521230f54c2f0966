"""Trial steps from the host: what the noise does to a state, and which states can be reached."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from musejax._base.checks import Array
from musejax._base.clock import work_time
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree, State
from musejax._base.rows import from_numbers, numbers
from musejax._engine import faults
from musejax._engine.batch import Batch, first_state
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream
from musejax._estimator.quadrature import Lattice, tables_of
from musejax._guides.exploration import Paths
from musejax._guides.grid.lattices import (
    MOST_WIDE,
    Boxes,
    boxes_for,
    boxes_of,
    lattice_for,
    of_keys,
)
from musejax._guides.grid.modes import Rounding, States, unique_columns
from musejax._guides.tuning import Grids, Lattices, Tables
from musejax._problem.control import own_numbers
from musejax._problem.noise import Noise, chances_at
from musejax._problem.problem import Problem, width

_LANES = 4096
_TILE_NUMBERS = 2**17  # at most, in a tile of wide nodes
_AT_ONCE = 2**20  # steps that the host holds


class Steps(NamedTuple):
    """JAX's arrays, until `stepped` joins the tiles."""

    after: Any  # (numbers, steps)
    outcomes: Any  # (discrete numbers, steps)
    chances: Any  # of those
    fault: Any


class Nodes(NamedTuple):
    allowed: Any  # (ways, nodes)
    worth: Any  # if their stage were the last
    fault: Any


def stepped(
    problem: Problem,
    k: int,
    states: States,
    outcomes: Int[np.ndarray, "discrete states"] | None = None,
    z: Float[np.ndarray, "normals states"] | None = None,
) -> Steps:
    """From these states of stage k, with random normals, and outcomes, where none are given."""
    law = problem.noise
    count = states.shape[1]
    if z is None:
        z = np.random.default_rng(k).standard_normal((law.size if law else 0, count))
    if outcomes is None or not len(outcomes):
        outcomes = np.full((law.discrete.sum() if law else 0, count), -1)
    steps = _by_tile(_stepped, problem, k, states, outcomes.astype(np.int32), z)
    return steps._replace(after=numbers(steps.after))


def nodes_at(problem: Problem, k: int, states: States) -> Nodes:
    return _by_tile(_nodes, problem, k, states)


def is_multiplier(problem: Problem, explored: Paths, number: int) -> bool:
    """Whether this number of the state only scales what is paid, as a path's discount does."""
    k = problem.horizon - 1
    states = explored[k - problem.horizon - 1, :, :_LANES]
    twice = 1.0 + (np.arange(len(states)) == number)[:, None]
    after, scaled = (stepped(problem, k, x).after for x in (states, twice * states))
    if not np.allclose(twice * after, scaled):
        return False
    paid, doubled = (nodes_at(problem, k + 1, x).worth for x in (after, scaled))
    return bool(paid.any()) and np.allclose(2 * paid, doubled)


def _by_tile(
    program: Callable[..., PyTree], problem: Problem, k: int, states: States, *more: np.ndarray
) -> Any:
    """States go to the device and back in their own types, as floats would round integers."""
    count = states.shape[1]
    lanes = _lanes(problem)
    fixed = jax.device_put(problem)
    arrays = from_numbers(states, first_state(problem)), *more
    tiles = []
    for first in range(0, count, lanes):
        some = np.arange(first, first + lanes) % count
        args = jax.tree.map(lambda x, some=some: x.take(some, axis=-1), arrays)
        tiles.append(program(fixed, np.int32(k), np.uint32(first), *args))
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :count], *tiles)


def _lanes(problem: Problem) -> int:
    return int(np.clip(_TILE_NUMBERS >> (width(problem) - 1).bit_length(), 32, _LANES))


@compiled
def _stepped(
    problem: Problem, k: Array, tile: Array, x: State, outcomes: jax.Array, z: jax.Array
) -> Steps:
    batch = Batch(problem)
    law = problem.noise
    lanes = z.shape[-1]
    z = z.reshape(*law.shape, -1) if law else Stream.of(jnp.uint32([k, tile])).keys(lanes)
    chances = jnp.ones(outcomes.shape)
    if law and len(outcomes):
        drawn = lanewise(lambda x, z: law.outcomes(k + 1, x, z), x, z)
        outcomes = jnp.where(outcomes < 0, drawn, outcomes)
        chances = chances_at(tables_of(law, k + 1, x), outcomes)
    after = batch.step(k + 1, x, z, outcomes=outcomes if len(outcomes) else None)
    is_bad = jnp.broadcast_to(batch.has_bad_chances(k + 1, x), (lanes,))
    return Steps(
        after, outcomes, chances, faults.note(faults.NONE, faults.BAD_CHANCES, k + 1, is_bad)
    )


@compiled
def _nodes(problem: Problem, k: Array, tile: Array, x: State) -> Nodes:
    batch = Batch(problem)
    offers = batch.offers(k, x)
    allowed = offers[: batch.ways] > -jnp.inf
    return Nodes(allowed, batch.node.last(offers), batch.fault(k, True, offers))


@compiled
def _likeliest(problem: Problem, k: Array, x: State) -> list[jax.Array]:
    """The most chance (numbers, outcomes) that any of these states gives each outcome."""
    assert problem.noise is not None
    return [table.max(axis=2) for table in tables_of(problem.noise, k + 1, x)]


def outcome_counts(problem: Problem) -> list[int]:
    """Of each discrete number."""
    assert problem.noise is not None
    tables = jax.eval_shape(problem.noise.chances, np.int32(1), problem.init)
    return [table.shape[1] for table in tables for _ in range(table.shape[0])]


def _some_stages(problem: Problem, paths: Paths) -> dict[int, States]:
    stages = np.unique(np.linspace(0, len(paths) - 2, Lattices.SURVEYED).round().astype(int))
    return {int(problem.start) + i: paths[i] for i in stages}


def moves(problem: Problem, paths: Paths) -> Float[np.ndarray, "numbers"]:
    """The standard deviation that the noise of one step gives each number."""
    steps = (stepped(problem, k, x.repeat(2, 1)) for k, x in _some_stages(problem, paths).items())
    after = np.nan_to_num(np.hstack([each.after for each in steps]))
    return np.sqrt(np.mean((after[:, ::2] - after[:, 1::2]) ** 2, axis=1) / 2)


def quadrature(
    problem: Problem,
    paths: Paths,
    free: Bool[np.ndarray, "numbers"],
    importance: list[np.ndarray] | None,
) -> Lattice | None:
    """For the states of the exploratory paths. None if one normal makes each step.

    `importance` is what the outcomes that a user declared count for, beyond their chances.
    """
    law = problem.noise
    if law is None:
        return of_keys()
    if law.size == 1 == free.sum() and not law.discrete.any():
        return None
    seen = _some_stages(problem, paths)
    boxes = Boxes.none()
    if law.discrete.any():
        like = first_state(problem)
        some = np.arange(_lanes(problem)) % paths.shape[2]
        found = [
            _likeliest(problem, np.int32(k), from_numbers(x[:, some], like))
            for k, x in seen.items()
        ]
        weights = [row for each in zip(*found, strict=True) for row in np.max(each, axis=0)]
        # What a user's outcome pays has no bound, and a state that no path met may give it a
        # chance. So none is too rare to sum.
        least = Lattices.RARE if importance is None else 0
        for own, more in zip(weights, importance or [], strict=False):
            np.maximum(own, np.maximum(more, Lattices.UNSEEN), out=own)
        boxes = boxes_for(weights, least, has_normals=not law.discrete.all())
    outcomes = boxes.outcomes
    others = ~(law.discrete & (outcomes.shape[1] > 0))
    normals = int(others.sum())
    if normals <= MOST_WIDE and (law.discrete.any() or free.sum() != 1):
        return lattice_for(boxes, normals, np.eye(normals))
    slopes = np.vstack([_slopes(problem, law, *each, outcomes, others) for each in seen.items()])
    slopes = np.nan_to_num(slopes / (np.sqrt((slopes**2).mean((0, 1, 3), keepdims=True)) + 1e-30))
    squares = np.linalg.svd(slopes.reshape(len(slopes), -1, normals), compute_uv=False) ** 2
    is_one = squares[:, 1:].sum() <= Grids.MOST_ASIDE**2 * squares[:, 0].sum()
    if is_one and free.sum() == 1 and not law.discrete.any():
        return None
    _, sizes, directions = np.linalg.svd(slopes.reshape(-1, normals), full_matrices=False)
    shares = np.where(np.arange(sizes.size) < free.sum(), Grids.MOST_ASIDE, Lattices.LEAST_BEND)
    wide = min((sizes >= shares * sizes[0]).sum(), MOST_WIDE, free.sum() + 1)
    return lattice_for(boxes, normals, directions[:wide])


def _slopes(
    problem: Problem,
    law: Noise,
    k: int,
    states: States,
    outcomes: np.ndarray,
    moved: np.ndarray,
) -> Float[np.ndarray, "some 2 numbers normals"]:
    """What each normal does to the next state, at two random noises.

    Differences need no derivative of the step, and see its jumps too.
    """
    random = np.random.default_rng(k)
    nudges = np.vstack([np.zeros(law.size), np.eye(law.size)[moved]])
    count = max(_LANES // 2 // len(nudges), 1)
    z = random.normal(size=(count, 2, 1, law.size)) + Lattices.NUDGE * nudges
    which = np.arange(count).repeat(2 * len(nudges))
    own = outcomes[which % min(len(outcomes), Lattices.NUDGED_OUTCOMES)].T
    parents = states[:, which % states.shape[1]]
    after = stepped(problem, k, parents, own, z.reshape(-1, law.size).T).after
    after = after.reshape(-1, count, 2, len(nudges)).transpose(1, 2, 0, 3)
    return np.nan_to_num(after[..., 1:] - after[..., :1], posinf=0, neginf=0)


def reachable(
    problem: Problem,
    paths: Paths,
    lattice: Lattice,
    roundings: Sequence[Rounding],
    until: float,
) -> list[States] | None:
    """The states of each stage from the start on, or None if they are too many.

    Where the lattice sums over all the noise, they are exact. Otherwise trial steps find them.
    It gives up at the time `until`.
    """
    start = int(problem.start)
    stop = start + len(paths) - 2
    ways = problem._node.ways
    is_endless = not problem._horizon.is_finite
    corners, sides = boxes_of(lattice)
    if sides.prod(axis=1, dtype=float).sum() > _AT_ONCE:
        return None
    outcomes = np.array(
        [x + within for x, own in zip(corners, sides, strict=True) for within in np.ndindex(*own)]
    ).T
    count = outcomes.shape[1]
    # An action is part of a state that steps, and is taken to be 0 in one that has arrived.
    kept = own_numbers(problem)[:, None]
    is_action = (np.arange(kept.size) == kept.sum())[:, None]

    def firsts(states: States) -> np.ndarray:
        cells = [own.cells(row) for own, row in zip(roundings, states, strict=True)]
        return unique_columns(np.vstack(cells))

    def distinct(*states: States) -> np.ndarray:
        both = np.hstack(states)
        return both[:, firsts(both)]

    def children(k: int, parents: np.ndarray) -> np.ndarray:
        steps = stepped(problem, k, parents.repeat(count, 1), np.tile(outcomes, parents.shape[1]))
        after = np.where(kept, steps.after, 0)
        return distinct(after[:, (steps.chances > 0).all(0) & np.isfinite(after).all(0)])

    stages = [distinct(paths[0] * kept)]
    leaving = distinct(paths[0])
    work = 0
    for k in range(start, stop):
        # Later stages seldom have fewer states. An endless problem steps from each state once.
        if work + leaving.shape[1] * count * (1 if is_endless else stop - k) > Tables.MOST_STEPS:
            return None
        work += leaving.shape[1] * count
        known = stages[-1] if is_endless else stages[-1][:, :0]
        found = known
        some = _AT_ONCE // count
        for first in range(0, leaving.shape[1], some):
            found = np.hstack([found, children(k, leaving[:, first : first + some])])
            found = found[:, np.sort(firsts(found))]
            entries = found.shape[1] * ways * (problem.horizon - start)
            if entries > Grids.MOST_ENTRIES or work_time() > until:
                return None
        leaving = found[:, known.shape[1] :]
        if leaving.size:
            way, which = np.nonzero(nodes_at(problem, k + 1, leaving).allowed)
            leaving = np.where(is_action, way, leaving[:, which])
        stages.append(distinct(found, paths[k + 1 - start] * kept))
        if stages[-1].shape[1] * ways * (problem.horizon - start) > Grids.MOST_ENTRIES:
            return None
    union = distinct(*stages)
    # Where it costs little, each stage gets them all, and the guide then serves any start.
    is_small = union.shape[1] <= max(2 * max(x.shape[1] for x in stages), Tables.FEW_STATES)
    return [union] * (problem.horizon - start) if is_endless or is_small else stages
