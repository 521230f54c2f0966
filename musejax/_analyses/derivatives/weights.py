"""Unbiased deltas, gammas and theta: the draws, times likelihood ratios of their first step.

The spots and today's date reach the value of waiting through that step's density p alone. So its
derivatives are `E[Y p'/p]` and `E[Y p''/p]`, and no draw Y is ever differentiated.

A weight W has a large variance when the step is short, and multiplies all of Y. So a Greek's draw
is `W (Y - g) + E[W g]`, for a polynomial g of the step's noise that is close to Y. The last term is
exact. The even draws fit the g of the odd ones and the reverse, so the mean is `E[W Y]` for any g.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Record, static
from musejax._contracts.american import American
from musejax._contracts.clauses import rules_of
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream, fold
from musejax._engine.rollout import Visit
from musejax._engine.stack import at
from musejax._engine.tiles import parts_of
from musejax._estimator.keys import first_key
from musejax._guides.guide import Guide
from musejax._guides.inputs import factors_of
from musejax._market.correlation import Pairs
from musejax._methods.extrapolation import Plan, extrapolated, extrapolated_rows, levels_of
from musejax._methods.guided import Guided
from musejax._methods.method import Block, Method
from musejax._methods.sample import drawn
from musejax._models.model import Process
from musejax._problem.problem import Problem
from musejax._problem.substeps import halved

_MOST_DIRECTIONS = 6
_DRAWS_A_TERM = 8  # With fewer, a fitted polynomial would add more noise than it takes away.
# If none of so many paths stops on a date, about one in a thousand at most stops before it. Each
# loses only what it costs to wait for that date, which is far below the extrapolation's error.
_QUIET_PATHS = 2**12

Rows = Float[jax.Array, "weights n"]


class Weighing(Record):
    """The weights are each asset's delta, then the gamma of each pair, and with a clock theta."""

    problem: Problem
    method: Method  # as `bare` gives it
    clock: Process | None  # the process's derivative in today's date
    kept: Int[Array, "entries"]  # which weights are wanted
    pairs: Pairs = static()

    def draws(self, key: Array, n: int, count: Array) -> tuple[Block, jax.Array]:
        """Those of the value, and rows of the entries as `with_errors` gives them."""
        refinement = self.problem._refinement
        if refinement is None:
            block = drawn(self.problem, self.method, key, n, count)
            return self._weighed((self.problem, self.method, count), block, None, key)
        cases, plan, some = levels_of(refinement, self.method, count)
        blocks = [drawn(problem, method, key, n, own) for problem, method, own in cases]
        audited = blocks[plan.central or 0] if plan.by_rule else None
        found = [self._weighed(*each, audited, key) for each in zip(cases, blocks, strict=True)]
        blocks, rows = map(list, zip(*found, strict=True))
        return extrapolated(plan, blocks, count, some), _extrapolated(plan, rows, count, some)

    def _weighed(
        self, case: tuple[Problem, Method, Any], block: Block, audited: Block | None, key: Array
    ) -> tuple[Block, jax.Array]:
        problem, method, count = case
        lanes = method.lanes(problem, block.values.size) if isinstance(method, Guided) else None
        draws = block.values, block.rule, audited and (audited.values, audited.rule)
        job = problem, self.clock, self.kept, draws, key, count
        values, rule, rows = _weighed(*job, self.pairs, lanes)
        return block._replace(values=values, rule=rule), rows


def bare(problem: Problem, method: Method) -> Method:
    """The same method, with no drift, and subtracting no control of the first step.

    Such a control has mean zero, but its product with a weight has not: it would cancel most of
    the delta.
    """
    if not isinstance(method, Guided) or method.guide is None:
        return method
    guides = [
        own._replace(bare_step=part.start, mixture=own.mixture.stopped())
        for own, part in zip(method.guide.by_grid, problem._parts, strict=False)
    ]
    return method._replace(guide=Guide.of_grids(guides))


@functools.partial(compiled, static_argnums=(6, 7))
def _weighed(
    problem: Problem,
    clock: Process | None,
    kept: Array,
    draws: tuple[jax.Array, jax.Array | None, tuple[jax.Array, jax.Array] | None],
    key: Array,
    count: Array,
    pairs: Pairs,
    lanes: int | None,
) -> tuple[jax.Array, jax.Array | None, jax.Array]:
    """A level with no audits of its own takes those of the one that has them."""
    values, rule, audited = draws
    whole = values if audited is None or rule is None else rule + (audited[0] - audited[1])

    def weights(z: jax.Array) -> jax.Array:
        rules, k = rules_of(problem), problem.start + 1
        market = rules.market(problem.init)
        parts = [*rules.process.score(k, market, z, pairs)]
        if clock is not None:
            parts.append(rules.process.log_density(k, market, z, clock).sum()[None])
        return jnp.concatenate(parts)

    z = _first_noise(problem, key, values.size, lanes)
    surprise, rows = _controlled(problem, weights, z, whole, count)
    if clock is not None:
        rate = clock.discounts[-1] / rules_of(problem).process.discounts[-1]
        rows = rows.at[-1].add(rate * (whole - surprise))
    # The polynomial serves the value too.
    return values - surprise, None if rule is None else rule - surprise, rows[kept][None]


@functools.partial(compiled, static_argnums=0, light=True)
def _extrapolated(plan: Plan, rows: list[jax.Array], count: Array, some: Array) -> jax.Array:
    return extrapolated_rows(plan, jnp.concatenate(rows), count, some)


def _first_noise(problem: Problem, key: Array, n: int, lanes: int | None) -> jax.Array:
    """The noise `(*shape, n)` of the draws' first step, once more. Only a guide's have `lanes`."""
    batch = Batch(problem)
    if lanes is None:
        return batch.noise(at(Stream.per_stage(key, problem.horizon + 1), problem.start + 1), n)
    parts = parts_of(problem, lanes)

    def noise(i: jax.Array) -> jax.Array:
        stream = Stream.of(fold(first_key(key, i // parts * lanes), i % parts))
        return batch.path_noise(problem.start, stream, lanes // parts)[0]

    tiles = lax.map(noise, jnp.arange(-(-n // lanes) * parts, dtype=jnp.uint32))
    return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :n]


def _controlled(
    problem: Problem,
    weights: Callable[[jax.Array], jax.Array],
    z: jax.Array,
    values: jax.Array,
    count: Array,
) -> tuple[jax.Array, Rows]:
    """Each draw's g less its mean, and `W (Y - g) + E[W g]`."""
    directions = _directions(problem)
    lane = jnp.arange(values.size)

    def terms_at(z: jax.Array) -> Float[jax.Array, "terms n"]:
        return _terms(directions @ z.reshape(-1, values.size))

    def fitted(used: jax.Array) -> Float[jax.Array, "terms"]:
        centre = jnp.where(used, values, 0).sum() / jnp.maximum(used.sum(), 1)
        # The weights are largest in the tails, so the fit should be good there.
        emphasised = terms * used * (1 + terms[1] ** 2)
        target = emphasised @ jnp.where(used, values - centre, 0)
        found = jnp.linalg.solve(emphasised @ terms.T, target)
        return jnp.where(used.sum() > _DRAWS_A_TERM * len(terms), found, 0).at[0].add(centre)

    def own(by_half: Float[jax.Array, "2 *rows #n"]) -> jax.Array:
        return jnp.where(lane % 2 == 0, by_half[1], by_half[0])

    def surprise(terms: jax.Array) -> jax.Array:
        return own(coefficients[:, 1:] @ terms[1:])

    terms = terms_at(z)
    coefficients = jax.vmap(fitted)((lane % 2 == np.arange(2)[:, None]) & (lane < count))
    rows = lanewise(weights, z) * (values - surprise(terms) - own(coefficients[:, :1]))
    if rules_of(problem).has_density:
        # A weight is quadratic with mean zero. By Gaussian integration by parts, its products with
        # the terms up to degree two have its derivatives as their means, and the others none.
        slopes = jax.jacfwd(lambda w: weights((w @ directions).reshape(z.shape[:-1])))
        zero = jnp.zeros(len(directions))
        first, second = np.transpose(_pairs(len(directions)))
        means = jnp.hstack([slopes(zero), jax.jacfwd(slopes)(zero)[:, first, second]]).T
        return surprise(terms), rows + own((coefficients[:, 1 : 1 + len(means)] @ means)[..., None])

    def product(node: jax.Array) -> Rows:
        return lanewise(weights, z.at[0].set(node)) * surprise(terms_at(z.at[0].set(node)))

    # These weights are quadratic in the first normal only. Quadrature in that one is exact.
    nodes, masses = np.polynomial.hermite_e.hermegauss(4)
    means = jnp.tensordot(masses / masses.sum(), lax.map(product, jnp.asarray(nodes)), 1)
    return surprise(terms), rows + means


def _terms(w: Float[jax.Array, "directions n"]) -> Float[jax.Array, "terms n"]:
    """Hermite polynomials: to degree two in all directions, and to degree four in the first."""
    square = w[0] * w[0]
    products = (w[i] * w[j] - (i == j) for i, j in _pairs(len(w)))
    return jnp.stack([1 + 0 * square, *w, *products, w[0] * (square - 3), (square - 3) ** 2 - 6])


def _pairs(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(count), 2))


def _directions(problem: Problem) -> Float[jax.Array, "directions normals"]:
    """Orthonormal ones in the noise: those that move the factors, filled up with others."""
    batch, k, noise = Batch(halved(problem, None)), problem.start + 1, problem.noise
    assert noise is not None
    smooth = rules_of(problem).process.smooth_normals
    count = min(smooth, _MOST_DIRECTIONS)

    def factors(z: jax.Array) -> jax.Array:
        return factors_of(batch, k, batch.step_one(k, batch.init, z.reshape(noise.shape)))[:count]

    try:
        moves = jax.jacrev(factors)(jnp.zeros(noise.size))
    except (ValueError, TypeError, NotImplementedError):
        moves = jnp.ones((1, noise.size))  # A payoff that JAX cannot differentiate.
    moves = jnp.where(jnp.abs(moves) < 1e15, moves, 0)[:, :smooth]
    # Householder's Q is orthonormal even where the columns are dependent or zero.
    directions = jnp.linalg.qr(jnp.vstack([moves, jnp.eye(count, smooth)])[:count].T)[0].T
    return jnp.pad(directions, ((0, 0), (0, noise.size - smooth)))


def quiet_until(
    option: American, as_drawn: Callable[..., Problem], guide: Guide, key: Array
) -> float:
    """The latest date that one step may reach with no path stopping there or before, or else 0.

    The first step of an option with exercise at any time is very short, and gamma's weights are
    then huge. Dates on which no path stops add nothing to the value, and may be skipped.
    """
    found = 0.0
    for date in option._early_dates():
        if _any_stops(as_drawn(option._from(date))._parts[0], guide.by_grid[0], key):
            break
        found = date
    return found


@compiled
def _any_stops(grid: Problem, guide: Guide, key: Array) -> jax.Array:
    batch, stream, k = Batch(grid), Stream.of(key), jnp.asarray(grid.start + 1, np.int32)
    x = batch.step(k, in_lanes(batch.init, _QUIET_PATHS), batch.noise(stream, _QUIET_PATHS))
    return (guide.consult(Visit.at(batch, k, x, stream), batch.floor(k, x)).option > 0).any()
