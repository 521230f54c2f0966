"""Richardson's extrapolation: one draw from the draws of a `Refinement`'s levels."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.arrays import namespace
from musejax._base.compile import compiled
from musejax._base.pytree import Number
from musejax._engine.stack import each, stacked
from musejax._guides.runner import Notes
from musejax._methods.method import Block, Method
from musejax._problem.problem import Problem
from musejax._problem.refinement import Refinement, cancelling

T = TypeVar("T")

_FEWEST = 2**10  # of a block's draws are made on every level
# At a kink in a surface or a corner of a payoff, errors need not fall evenly, and extrapolations
# may agree by chance. So this share of what the last term adds counts as bias in any case.
_DISTRUST = 1 / 4


class Measures(NamedTuple, Generic[T]):
    """What each draw tells of the levels. Results up to release 0.3.0 have the first two only."""

    finest: T
    both_gains: T  # what the extrapolation and the next best one add to that, together
    apart: T  # the extrapolation less the next best one
    last_gain: T  # the finest level less the second
    gain_before: T  # the second less the third
    certain: T  # what counts as bias however well the extrapolations agree


class Plan(NamedTuple):
    """A `Refinement` without its problems."""

    orders: tuple[float, ...]
    central: int | None = None
    is_fixed: bool = False
    by_rule: bool = False  # whether only the central level has audits


def refined_draws(
    refinement: Refinement,
    method: Method,
    draw: Callable[[Problem, Method, Number], Block],
    count: Number,
) -> Block:
    """`draw(level, method, count)` must take the same random numbers at each call."""
    cases, plan, some = levels_of(refinement, method, count)
    blocks = each(lambda case: draw(*case), cases)
    return extrapolated(plan, blocks, namespace(count).asarray(count, np.int32), some)


def levels_of(
    refinement: Refinement, method: Method, count: Number
) -> tuple[list[tuple[Problem, Method, Number]], Plan, Number]:
    """Each level with its method and its count of draws, the plan, and the least of the counts."""
    central = refinement.central
    some = count
    if refinement.share is not None:
        xp = namespace(count, refinement.share)
        some = xp.clip(xp.ceil(count * refinement.share), xp.minimum(count, _FEWEST), count)
    count, some = (namespace(x).asarray(x, np.int32) for x in (count, some))
    methods = method.on_levels(refinement)
    counts = [count if i == central else some for i in range(len(methods))]
    # A guide of an earlier release may have none for the last level, which is only a check.
    cases: list[Any] = list(zip(refinement.levels, methods, counts, strict=False))
    by_rule = central is not None and any(own is not method for own in methods)
    return cases, Plan(refinement.orders, central, refinement.is_fixed, by_rule), some


@functools.partial(compiled, static_argnums=0, light=True)
def extrapolated(plan: Plan, blocks: list[Block], count: Number, some: Number) -> Block:
    """From a block of each level, of which all but the central one have only `some` draws."""
    levels = stacked([block._replace(put_off=None, sums=None) for block in blocks])
    by = cancelling(plan.orders)
    base = plan.central or 0
    is_drawn = jnp.arange(levels.values.shape[1]) < some

    values = levels.values[base]
    rule = None if levels.rule is None else levels.rule[base]
    of_rules = None if levels.rule is None else _over_base(plan, levels.rule, count, some)
    excess = _over_base(plan, levels.values, count, some)
    # What a fitted rule loses is small, so the central level's audits may stand for those of all.
    excess = of_rules if plan.by_rule and of_rules is not None else excess
    gain = _weighed(by, excess)
    if not plan.is_fixed:
        values += gain
        rule = None if rule is None else rule + _weighed(by, of_rules)
    audited = levels.levels[: len(by)].max(axis=0) if plan.central is None else levels.levels[base]
    return Block(
        values=values,
        nodes=levels.nodes[base] + jnp.where(is_drawn, levels.nodes.sum(0) - levels.nodes[base], 0),
        levels=audited,
        rule=rule,
        fault=levels.fault.min(),
        notes=levels.notes and _notes(plan, levels.notes),
        grids=jnp.stack(_measures(plan, levels.values[base], excess)),
    )


def extrapolated_rows(plan: Plan, levels: jax.Array, count: Number, some: Number) -> jax.Array:
    """The same for any figures (levels, ..., n), as `with_errors` gives them."""
    base = levels[plan.central or 0]
    excess = _over_base(plan, levels, count, some)
    values = base if plan.is_fixed else base + _weighed(cancelling(plan.orders), excess)
    return with_errors(values, _measures(plan, base, excess))


def with_errors(values: jax.Array, measures: Any) -> jax.Array:
    """Draws, stacked with their `apart` and their `certain` if they have any `Measures`."""
    if measures is None:
        return values[None]
    if len(measures) < len(Measures._fields):
        return jnp.stack([values, values - measures[0], 0 * values])
    found = Measures(*measures)
    return jnp.stack([values, found.apart, found.certain])


def _over_base(plan: Plan, levels: jax.Array, count: Number, some: Number) -> jax.Array:
    """Differences lose no digits, however large their weights are."""
    is_drawn = jnp.arange(levels.shape[-1]) < some
    return jnp.where(is_drawn, (levels - levels[plan.central or 0]) * (count / some), 0)


def _weighed(by: list[float], rows: Any) -> jax.Array:
    return sum(weight * rows[i] for i, weight in enumerate(by))  # type: ignore[return-value]


def _notes(plan: Plan, notes: Notes) -> Notes:
    if plan.central is not None:
        return Notes(*(x[plan.central] for x in notes))
    sizes = np.abs(cancelling(plan.orders)).tolist()
    return Notes(_weighed(sizes, notes.risk), notes.exposed[0], _weighed(sizes, notes.rounding))


def _measures(plan: Plan, base: jax.Array, excess: jax.Array) -> tuple[jax.Array, ...]:
    """With under three levels, the first two of `Measures`."""
    by = cancelling(plan.orders)
    best = _weighed(by, excess)
    # The next best is the same on the coarser levels, or with none to spare, has a term fewer.
    shorter = _weighed(cancelling(plan.orders[:-1]), excess)
    check = _weighed(by, excess[1:]) if len(by) < len(excess) else shorter
    finest, both_gains = base + excess[0], best + check - 2 * excess[0]
    if len(excess) < 3:
        return finest, both_gains
    is_even = plan.central is None and len(plan.orders) == 1  # dates, and a payoff with no corner
    certain = best if plan.is_fixed else (best - shorter) * (0 if is_even else _DISTRUST)
    gains = excess[:-1] - excess[1:]
    return Measures(finest, both_gains, best - check, gains[0], gains[1], certain)
