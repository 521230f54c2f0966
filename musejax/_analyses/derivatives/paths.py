"""First derivatives along the paths of a frozen rule, in all of a problem's numbers at once.

A rule that is frozen stays a stopping time when a number moves. At the optimal rule, moving the
rule too would change nothing to first order. A fitted rule leaves an error of its boundary's order.

A path's derivative would miss a jump in what it is paid. So where one may move, the model's steps
are held, and the pay is weighted by their scores. A jump that those do not cover is refused.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Float

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.hardware import hardware
from musejax._base.jumps import JUMPS, STILL, kinds_of_results
from musejax._base.pytree import Number, PyTree, Record, Stage, State, is_traced, static
from musejax._base.rows import chosen
from musejax._contracts.clauses import Rules, rules_of
from musejax._contracts.contract import Contract
from musejax._engine import faults
from musejax._engine.batch import Batch, blank_noise, default_tile
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Departure, Path, Visit, rollout
from musejax._estimator.controls import Move, controlled
from musejax._estimator.keys import RULE_PATHS
from musejax._guides.family import Reading
from musejax._guides.guide import Guide
from musejax._market.correlation import Independent
from musejax._market.inputs import numbers
from musejax._methods.extrapolation import Plan, extrapolated_rows
from musejax._models.model import BaseModel
from musejax._problem.problem import Problem, has_declared_outcomes, width
from musejax._problem.substeps import halved

_READ = "init", "step", "reward", "cash", "cancel", "noise", "_ending"  # by paths, of a problem
_GROUPS = 32  # of a block's paths. A backward pass gives a group's sum, and they the error bar.
# At a tie, stopping costs no value but changes rho outright. The optimal rule tends to go on there,
# so this one stops only for a gain of this share of the reward, which rounding cannot make.
_TIE = 2.5e-6


class Reach(NamedTuple):
    """What a derivative moves."""

    moved: tuple[bool, ...]  # for each leaf of the problem
    by_scores: bool  # whether the model's tables do so by scores, and not along paths

    @classmethod
    def of(cls, problem: Problem, moved: Any, has_scores: bool) -> "Reach | None":
        """`moved` is the problem with a bool for each leaf. None if a jump would be missed."""
        still = jax.tree.map(lambda _: False, moved)
        moved = still._replace(**{name: getattr(moved, name) for name in _READ})
        jumps = may_jump(problem, moved)
        if jumps and (not has_scores or may_jump(problem, _holding(moved, still))):
            return None
        return cls(tuple(jax.tree.leaves(moved)), jumps)


def has_scores(problem: Problem) -> bool:
    return isinstance(problem, Contract) and problem._rules.has_density and has_noise(problem.model)


def has_noise(model: BaseModel) -> bool:
    """Whether no zero vol or singular correlation keeps the spots from having a density."""
    vol, mixer = getattr(model, "vol", np.ones(())), getattr(model, "_mixer", Independent())
    return (is_traced(vol) or bool(np.all(numbers(vol)))) and not mixer.is_singular()


def may_jump(problem: Problem, moved: Any) -> bool:
    """Whether what a path is paid may jump as these leaves move, by the operations on the way."""
    leaves, structure = jax.tree.flatten(problem)
    types = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
    return _may_jump(structure, types, tuple(jax.tree.leaves(moved)))


@functools.lru_cache(maxsize=64)
def _may_jump(structure: Any, types: tuple[Any, ...], moved: tuple[bool, ...]) -> bool:
    def stage(problem: Problem, x: State, k: Stage, noise: jax.Array) -> tuple[jax.Array, State]:
        x = Batch(problem).step_one(k, x, noise)
        return jnp.stack([problem._amount(name, k, x) for name in ("reward", "cash", "cancel")]), x

    problem = structure.unflatten(types)
    first = jax.eval_shape(lambda problem: Batch(problem).init, problem)
    program = jax.make_jaxpr(stage)(problem, first, np.int32(1), blank_noise(problem))
    state = list(map(int, jax.tree.leaves(structure.unflatten(moved).init)))
    while True:  # What moves or jumps at one stage is in the state of the next.
        amounts, *after = kinds_of_results(program, [*moved, *state, STILL, STILL])
        after = list(map(max, state, after))
        if after == state:
            return amounts == JUMPS
        state = after


def _holding(problem: Problem, other: Problem) -> Problem:
    """The problem, stepping with `other`'s tables wherever a score stands for them."""
    rules = rules_of(problem)
    held = rules._replace(process=rules.process.with_law_of(rules_of(other).process))
    return problem._replace(step=Partial(Rules.step, held))


def lanes_for(problem: Problem, paths: int) -> int:
    """Of a tile. A backward pass keeps the states and the noise of all its stages."""
    room = max(hardware().block_numbers // (problem.horizon * width(problem)), 1)
    return min(default_tile(problem), 1 << room.bit_length() - 1, 1 << (paths - 1).bit_length())


def gradient(
    problem: Problem, guide: Guide | None, reach: Reach, key: Array, lanes: int, tiles: Number
) -> tuple[list[jax.Array], jax.Array]:
    """That of the rule's value in each leaf that moves, over tiles of paths. And a fault."""
    structure: Any
    leaves, structure = jax.tree.flatten(problem)

    def mean(moved: list[jax.Array], tile: jax.Array) -> tuple[jax.Array, jax.Array]:
        own, score = iter(moved), None
        live = structure.unflatten(
            [next(own) if m else x for x, m in zip(leaves, reach.moved, strict=True)]
        )
        if reach.by_scores:
            rules, tables = rules_of(problem), rules_of(live).process
            live = _holding(live, problem)

            def score(k: Stage, x: State, z: jax.Array) -> jax.Array:
                return rules.process.log_density(k, rules.market(x), z, tables).sum()

        stream = Stream.of(fold(key, tile))
        paid, fault = _followed(Batch(live), Batch(problem), guide, stream, lanes, score)
        return paid.mean() / tiles, fault.min()

    def add(tile: jax.Array, so_far: PyTree) -> PyTree:
        slopes, fault = jax.grad(mean, has_aux=True)(moved, tile)
        return jax.tree.map(jnp.add, so_far[0], slopes), jnp.minimum(so_far[1], fault)

    moved = [x for x, is_moved in zip(leaves, reach.moved, strict=True) if is_moved]
    first = [jnp.zeros_like(x) for x in moved], jnp.int32(faults.NONE)
    return lax.fori_loop(jnp.int32(0), jnp.asarray(tiles, jnp.int32), add, first)


Moves = list[dict[int, Any]]  # by part and leaf: the slopes of its numbers, as one sparse row


class Following(Record):
    """What a run draws. With exercise at any time there is a part for each grid of dates."""

    # With each, how the entries' inputs move the numbers of its moved leaves, as a sparse matrix.
    parts: list[tuple[Problem, Guide | None, tuple[Array, Array, Array]]]
    reach: Reach = static()
    entries: int = static()
    orders: tuple[float, ...] = static()  # as in a `Refinement`

    @classmethod
    def of(
        cls, problem: Problem, guide: Guide | None, moves: list[Moves], has_scores: bool
    ) -> "Following | None":
        """With `moves` for each entry. None if paths would miss a jump."""
        parts = [halved(part, None) for part in problem._parts]
        structure: Any
        leaves, structure = jax.tree.flatten(parts[0])
        is_moved = [any(i in own[0] for own in moves) for i in range(len(leaves))]
        reach = Reach.of(parts[0], structure.unflatten(is_moved), has_scores)
        if reach is None:
            return None
        still = {
            i: scipy.sparse.coo_array((1, np.size(leaves[i])))
            for i in np.flatnonzero(reach.moved).tolist()
        }

        def matrix(part: int) -> tuple[Array, Array, Array]:
            rows = [[own[part].get(i, zeros) for i, zeros in still.items()] for own in moves]
            found = (
                scipy.sparse.block_array(rows, format="coo")
                if still
                else scipy.sparse.coo_array((1, 1))
            )
            return found.row, found.col, found.data

        guides = guide.by_grid if guide else [None] * len(parts)
        each = zip(parts, guides, map(matrix, range(len(parts))), strict=False)
        orders = problem._refinement.orders if problem._refinement else ()
        return cls(list(each), reach, len(moves), orders)

    def draws(self, key: Array, n: int, count: Array) -> tuple[jax.Array, jax.Array]:
        """Rows of the entries, as `with_errors` gives them, and a fault."""
        job = key, count, self.reach, self.entries, n
        found = [_by_group(*part, *job) for part in self.parts]
        return _as_draws(found, count, n, self.orders)


@functools.partial(compiled, static_argnums=(5, 6, 7))
def _by_group(
    problem: Problem,
    guide: Guide | None,
    matrix: tuple[Array, Array, Array],
    key: Array,
    count: Array,
    reach: Reach,
    entries: int,
    n: int,
) -> tuple[Float[jax.Array, "entries groups"], jax.Array]:
    rows, columns, moves = matrix
    at_once = None if hardware().is_cpu else _GROUPS
    lanes = min(lanes_for(problem, n) // (at_once or 1), hardware().path_lanes, n // _GROUPS) or 1

    def group(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        tiles = -(-count // (lanes * _GROUPS))
        slopes, fault = gradient(problem, guide, reach, fold(key, i, RULE_PATHS), lanes, tiles)
        flat = jnp.concatenate([*map(jnp.ravel, slopes), jnp.zeros(1)])
        return jnp.zeros(entries).at[rows].add(flat[columns] * moves), fault

    means, fault = lax.map(group, jnp.arange(_GROUPS, dtype=jnp.uint32), batch_size=at_once)
    return means.T, fault.min()


@functools.partial(compiled, static_argnums=(2, 3), light=True)
def _as_draws(
    found: list[tuple[jax.Array, jax.Array]], count: Array, n: int, orders: tuple[float, ...]
) -> tuple[jax.Array, jax.Array]:
    """Rows whose first `count` numbers have the mean of the groups, and its standard error."""
    means, fault = (jnp.stack(part) for part in zip(*found, strict=True))
    if len(means) > 1:
        means = extrapolated_rows(Plan(orders), means, _GROUPS, _GROUPS)
    centre = means.mean(axis=-1, keepdims=True)
    apart = (means - centre)[..., np.arange(n) % _GROUPS]
    apart -= jnp.where(jnp.arange(n) < count, apart, 0).sum(axis=-1, keepdims=True) / count
    return centre + apart * jnp.sqrt(count / (_GROUPS - 1)), fault.min()


class _Live(NamedTuple):
    """The differentiable copy of a tile of paths."""

    x: State
    paid: jax.Array
    scores: jax.Array
    control: jax.Array  # a control variate for the reward times the scores


def _ruled(visit: Visit, guide: Guide | None) -> tuple[Departure, jax.Array, Reading | None]:
    """The rule's step, its option, and what the guide reads there. One date needs no guide."""
    if guide is None:
        return visit.take(0), jnp.zeros(visit.lanes, jnp.int32), None
    option, reading, _, own, *_ = guide.consult(visit, visit.batch.floor(visit.k, visit.x))
    worth = chosen(own, option)
    near = _TIE * abs(worth) + reading.lean()
    is_tie = (option >= visit.batch.ways) & (abs(worth - own[0]) <= near)
    is_tie &= ~visit.batch.node.is_settled(visit.offers, option, -jnp.inf)
    option = jnp.where(is_tie, 0, option)
    return visit.failing(faults.BAD_GUIDE, jnp.isnan(worth)).take(option), option, reading


def _chances_score(live: Batch, k: Stage, x: State, z: jax.Array) -> jax.Array:
    """Zero, with the derivative of the logarithm of the outcome's chance."""
    law = live.problem.noise
    assert law is not None
    chance = law.chance_of(k, x, law.outcomes(k, x, z))
    fixed = lax.stop_gradient(chance)
    return (chance - fixed) / jnp.maximum(fixed, 1e-30)


def _followed(
    live: Batch,
    frozen: Batch,
    guide: Guide | None,
    stream: Stream,
    lanes: int,
    score: Callable[[Stage, State, jax.Array], jax.Array] | None,
) -> tuple[jax.Array, jax.Array]:
    """For each path: a number whose derivative is a draw of the rule's slope, and a fault.

    `live` steps and pays, and the guide decides by `frozen`, which has the same numbers.
    `score(k, x, z)` has the derivative of one step's log-density. With it the rule is frozen as a
    function of the state. The scores of the outcomes whose chances a user stated are always added.
    """
    by_chances = has_declared_outcomes(frozen.problem)
    start = frozen.problem.start

    def policy(visit: Visit, own: _Live) -> tuple[Path, _Live]:
        leaving, option, reading = _ruled(visit, guide)
        # The user's functions need have no derivative at the stages before they are used.
        k = jnp.maximum(visit.k, start)
        noise = leaving.noise
        moves = leaving.moves
        offer = chosen(live.offers(jnp.maximum(k, start + 1), own.x), option)
        own = own._replace(paid=own.paid + jnp.where(visit.arrived, offer, 0))
        x = live.node.taking(own.x, option, only=visit.arrived)
        if score is not None or by_chances:
            more = jnp.zeros(lanes)
            if score is not None:
                more += lanewise(functools.partial(score, k + 1), visit.x, noise)
            if by_chances:
                more += lanewise(functools.partial(_chances_score, live, k + 1), x, noise)
            more = jnp.where(moves, more, 0)
            # What was paid before a step does not depend on it, and nor does the guide's guess.
            control = more * lax.stop_gradient(own.paid)
            if reading is not None:
                leading, controls = reading.for_step()
                move = Move.of(k, noise, leading, jnp.zeros(lanes))
                control += more * reading.value + own.scores * controlled(controls, leaving, move)
            control = own.control + jnp.where(moves, control, 0)
            own = own._replace(control=control, scores=own.scores + more)
        after = jax.checkpoint(lanewise, static_argnums=0)(
            functools.partial(live.step_one, k + 1), x, noise
        )
        x = jax.tree.map(lambda new, old: jnp.where(moves, new, old), after, x)
        return leaving.to(lax.stop_gradient(x)), own._replace(x=x)

    x = live.start(lanes)
    path = Path.begun(frozen, lax.stop_gradient(x), start, stream)
    first = _Live(x, *jnp.zeros((3, lanes)))
    path, own = rollout(frozen, path, policy, first, every_stage=True)
    paid = own.paid + jnp.where(path.running(frozen), live.worth(jnp.int32(live.last), own.x), 0)
    weighed = own.scores * lax.stop_gradient(paid) - own.control
    return paid + weighed + 0 * path.paid, path.fault  # A fault leaves a NaN.
