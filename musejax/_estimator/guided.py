"""Guided MUSE: follow a guide's rule, and add an unbiased estimate of what the rule loses.

At each node the rule's option loses `h = value - worth of that option`, at the true means. So for
any rule, the problem's value is the mean of what a path is paid, plus the sum of `h` along it.

1. `follow` walks a path under the rule, and `rule_value` is its pay less its controls: R.
2. On the way it picks at most one node. Each that may lose is picked with a chance q > 0, so its
   `h / q` stands for the whole sum.
3. An audit (`audit.py`) estimates that node's `h` from children, each a guided draw from there.
4. `draws` returns R plus that estimate over q, or R if no node was picked.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from musejax._base.compile import compiled
from musejax._base.pytree import Number, PyTree
from musejax._base.rows import chosen
from musejax._engine import audits, faults
from musejax._engine.audits import Ends
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.fusion import choice, either, materialise
from musejax._engine.packed import Packed
from musejax._engine.random import Stream
from musejax._engine.rollout import Departure, Path, Visit, rollout
from musejax._engine.shapes import Flags, Floats, Index, Ints, Key
from musejax._engine.tiles import Pick, Tile
from musejax._estimator import keys
from musejax._estimator.advice import Advice, Adviser, by_depth, is_sound, is_usable
from musejax._estimator.audit import Auditor, Picked, lane_ways
from musejax._estimator.controls import Move, controlled
from musejax._estimator.drift import Trail
from musejax._problem.problem import Problem

# A node's chance of an audit is a whole number of 2^-30ths, so it is exactly the chance divided by.
UNITS = 2**30

Switch = Array | np.ndarray | np.bool_


class Draw(NamedTuple):
    """What each path has gathered besides its pay."""

    control: Floats  # the sum over its steps
    presumed: Floats  # the sum over its nodes, by their weights. Audits subtract it again.
    trail: Trail
    weight: Floats  # the importance weight, which undoes its drift
    weight_control: Floats  # a control variate made of that weight's own steps
    asked: Floats  # the sum of the chances of an audit that the guide asked for
    given: Ints  # the sum of the chances that it got, in `UNITS`
    audited: Flags
    pick: Packed[Pick]  # valid where `audited`
    notes: PyTree  # the guide's own


class Mode(NamedTuple):
    """What paths are for. These are arrays, so that one program serves draws and trial runs."""

    in_walk: Switch  # whether those below depth 0 are audits' children
    drifts: Switch  # whether the others take the guide's drifts
    audits: Switch  # Without audits the draws are the rule's, and biased.

    def are_children(self, depth: Number) -> Array:
        return jnp.logical_and(self.in_walk, jnp.greater(depth, 0))


def paths_from(
    problem: Problem,
    guide: Adviser,
    parents: Pick,
    is_used: Flags,
    stream: Stream,
    depth: Number,
    mode: Mode,
) -> tuple[Ends, Path, Draw]:
    """Steps 1 and 2, for a path from each lane's parent.

    An audit's child never drifts. It takes a lane for each way, all with the same noise, and a way
    that is forbidden has no path.
    """
    batch = Batch(problem)
    are_children = mode.are_children(depth)
    drifting = jnp.logical_and(mode.drifts, ~are_children)
    way = lane_ways(batch.node, parents.node)
    x = batch.node.taking(parents.state, way, only=are_children)
    exists = is_used & (chosen(parents.node.offers, way) > -jnp.inf)
    stream = stream.shared(is_used.size, batch.ways, are_children)
    first = Path.begun(batch, x, jnp.where(exists, parents.stage, batch.last), stream)
    path, draw = follow(problem, guide, first, depth, drifting, are_children)
    ends = Ends(
        exists=path.since < batch.last,
        value=rule_value(guide, path, draw, drifting),
        presumed=jnp.where(mode.audits, draw.presumed, 0),
        nodes=(path.until - path.since).astype(float),
        notes=jnp.zeros((0, is_used.size)),
        audited=draw.audited & mode.audits,
        fault=path.fault,
    )
    return ends, path, draw


def follow(
    problem: Problem,
    guide: Adviser,
    path: Path,
    depth: Number,
    drifting: Number,
    are_children: Number = False,
) -> tuple[Path, Draw]:
    """Walk paths to their ends under the rule, and pick at most one node of each.

    `depth` is the number of audits above them. If `drifting`, they are drawn from the mixture. If
    they `are_children`, their lanes take the ways of each child in turn.
    """
    batch = Batch(problem)
    lanes = path.since.size
    mixture = guide.mixture
    drifting = drifting & mixture.any_drifts
    words = materialise(lambda: path.stream.bits(lanes, np.arange(2)[:, None]), path.k)
    uniform = (words[keys.AUDIT_WORD] >> 2).astype(jnp.int32)
    drift = mixture.pick(words[keys.DRIFT_WORD], drifting)
    # An audit's child is one path for each way, and those share the budget.
    budget = by_depth(guide.schedule.budget, depth) / jnp.where(depth > 0, batch.ways, 1)

    def policy(visit: Visit, draw: Draw) -> tuple[Path, Draw]:
        k = visit.k
        floor = materialise(lambda: batch.floor(k, visit.x), k)
        advice = guide.advise(visit.without_stream(), floor, depth, draw.weight)
        asked = jnp.maximum(advice.audit_rate, 0)

        def chances() -> Ints:
            settled = batch.node.is_settled(visit.offers, advice.option, floor)
            if batch.ways > 1:
                settled |= are_children & _is_common(visit, advice.option)
            return (visit.arrived & ~settled) * chance_units(asked, draw.asked, budget)

        # The chances cut the unit interval into pieces, and one uniform number makes the pick.
        units = materialise(chances, k)
        may_lose = units > 0
        picked = (draw.given <= uniform) & (uniform - draw.given < units)
        presumed = jnp.where(may_lose, advice.presumed, 0)
        node = Picked(
            offers=visit.offers,
            option=advice.option,
            chance=units * (1 / UNITS) / draw.weight,
            value=advice.value,
            presumed=presumed,
            scale=advice.scale,
            caution=advice.caution,
        )
        pick = Packed.of(Pick(visit.x, jnp.full(lanes, k), node))
        usable = materialise(lambda: is_usable(advice, visit.offers), k)
        visit = visit.failing(faults.BAD_GUIDE, ~usable)
        visit = visit.failing(faults.BAD_PLAN, units > UNITS - draw.given)

        leaving = visit.take(advice.option)
        move = Move.of(k, leaving.noise, advice.leading, drift)
        trail = draw.trail.after(move, leaving.moves)

        def reweighted() -> tuple[Floats, Floats]:
            # Under the mixture, the next weight has the present one as its mean. So their
            # difference, times anything that is known before the step, is a control. This one lets
            # what a path has gained so far count with the weight that it had then.
            weight = mixture.weight(trail)
            so_far = leaving.path.paid + advice.value - draw.control - mixture.anchor
            so_far = jnp.where(leaving.moves & visit.arrived, so_far, 0)
            return weight, draw.weight_control + (weight - draw.weight) * so_far

        unweighted = draw.weight, draw.weight_control
        weight, weight_control = choice(drifting, reweighted, lambda: unweighted)
        return leaving.step(move.noise), Draw(
            control=draw.control + step_control(leaving, advice, move),
            presumed=draw.presumed + draw.weight * presumed,
            trail=trail,
            weight=weight,
            weight_control=weight_control,
            asked=draw.asked + jnp.where(may_lose, asked, 0),
            given=draw.given + units,
            audited=draw.audited | picked,
            pick=either(picked, pick, draw.pick),
            notes=advice.noted(draw.notes, jnp.where(may_lose, draw.weight, 0), picked),
        )

    zeros = jnp.zeros(lanes)
    first = Draw(
        control=zeros,
        presumed=zeros,
        trail=Trail(zeros, zeros),
        weight=zeros + 1,
        weight_control=zeros,
        asked=zeros,
        given=jnp.zeros(lanes, jnp.int32),
        audited=jnp.zeros(lanes, bool),
        pick=Packed.of(Pick(path.x, path.until, Picked.blank(batch.node, lanes))),
        notes=guide.blank_notes(lanes),
    )
    return rollout(batch, path, policy, first)


def chance_units(asked: Floats, before: Floats, budget: Number) -> Ints:
    """A node's q: as asked at first, then damped so that a path's sum stays under the budget.

    These are the increments of `budget * s / (budget + s)`, with `s` the sum of what was asked,
    rounded up so that none is zero.
    """
    damped = budget * (budget / (budget + before)) * (asked / (budget + before + asked))
    return (jnp.where(damped > 0, damped, 0) * UNITS).astype(jnp.int32) + 1


def step_control(leaving: Departure, advice: Advice, move: Move) -> Floats:
    """The sum of the guide's controls, in the lanes that go on."""
    control = controlled(advice.controls, leaving, move)
    ending = leaving.ending
    if ending is not None:
        # A path that outlasts the chance of ending is worth more by that much, and the guide's
        # value is a control for that chance too: the two cases have mean zero together.
        lasting = (control + ending * advice.value) / (1 - ending)
        control = jnp.where(leaving.moves, lasting, -advice.value)
    return jnp.where(leaving.goes_on, control, 0)


def rule_value(guide: Adviser, path: Path, draw: Draw, drifting: Number) -> Floats:
    """R, an unbiased draw of what the rule is paid, from what `follow` returned."""
    mixture = guide.mixture
    subtracts = mixture.controlled | ~jnp.asarray(drifting)
    value = path.paid - jnp.where(subtracts, draw.control, 0)
    weighted = draw.weight * value + (1 - draw.weight) * mixture.anchor
    return jnp.where(drifting, weighted - jnp.where(subtracts, draw.weight_control, 0), value)


def _is_common(visit: Visit, option: Ints) -> Flags:
    """Whether all the ways of a lane's child have come to one node, and take one option there.

    Its loss is then the same in every way's worth. Their audit compares them, so it needs none.
    """
    batch = visit.batch
    words = Packed.of((batch.node.taking(visit.x, 0 * option), option)).words
    words = words.reshape(len(words), -1, batch.ways)
    arrived = visit.arrived.reshape(-1, batch.ways)
    exists = (visit.path.since < batch.last).reshape(-1, batch.ways)
    limits = jnp.iinfo(words.dtype)
    highest = words.max(axis=2, where=arrived, initial=limits.min)
    lowest = words.min(axis=2, where=arrived, initial=limits.max)
    return ((highest == lowest).all(axis=0) & (arrived == exists).all(axis=1)).repeat(batch.ways)


def draws(
    problem: Problem,
    guide: Adviser,
    follow_tile: Callable[[Tile], audits.Followed],
    key: Key,
    *,
    n: int,
    count: Number,
    lanes: int,
    notes: int = 0,
) -> tuple[Float[Array, "n"], audits.Paths]:
    """Step 4: `count <= n` draws, and their parts.

    `follow_tile` runs `paths_from` on a tile of so many `lanes`, and adds so many rows of `notes`.
    """
    auditor = Auditor(guide.schedule, problem._node)
    root = _root(problem)
    walk = audits.walk(problem, root, follow_tile, auditor, notes, key, n, count, lanes)
    discount = problem._horizon.worth_from(problem.start)
    return _finished(walk, n, is_sound(guide), discount, problem.start)


@compiled
def _root(problem: Problem) -> Packed[Pick]:
    """The node that the draws' own paths start from, in one lane."""
    state, stage = in_lanes((Batch(problem).init, jnp.asarray(problem.start, jnp.int32)), 1)
    return Packed.of(Pick(state, stage, Picked.blank(problem._node, 1)))


@functools.partial(compiled, static_argnums=1, light=True)
def _finished(
    walk: audits.Walk, n: int, sound: Array, discount: Number, start: Index
) -> tuple[Float[Array, "n"], audits.Paths]:
    """`discount` is an endless problem's chance of lasting until `start`."""
    paths = walk.paths(n)
    rule = jnp.where(sound, discount * paths.rule, jnp.nan)
    correction = paths.correction * discount
    fault = faults.note(paths.fault, faults.BAD_PLAN, start, ~sound)
    return rule + correction, paths._replace(rule=rule, correction=correction, fault=fault)
