"""Whether a guide is being used on the problem that it was fitted to. It works under `jit`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Number, Stage, State
from musejax._base.rows import first_largest, numbers, row_index
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.random import Stream, fold
from musejax._problem.control import own_state
from musejax._problem.node import Game
from musejax._problem.problem import Problem

MISMATCH = "guide was fitted to a problem of another shape ({}): call fit_guide on this problem"
_STAGES = 16  # that single steps are taken at
_PATHS, _FURTHEST = 256, 6  # and how many deviations the outermost drift by the last stage
_FINEST = 1e6  # Offers under its inverse count as zero.
_TOLERANCE = 1e-4


class Signature(NamedTuple):
    """Of the problems that one guide can serve, in words."""

    horizon: str
    state: str
    noise: str

    @classmethod
    def of(cls, problem: Problem) -> "Signature":
        state = " and ".join(
            str(np.shape(leaf)) for leaf in jax.tree.leaves(own_state(problem.init))
        )
        noise = "keys" if problem.noise is None else f"{problem.noise.size} normals"
        if problem.noise is not None and problem.noise.is_users:
            noise = f"{problem.noise.size} numbers, {problem.noise.discrete.sum()} of them discrete"
        stages = f"{problem.horizon} stages" if problem._horizon.is_finite else "no last stage"
        stages += f" with {problem._node.ways} actions" * (problem._node.ways > 1)
        stages += " with cash or cancel" * isinstance(problem._node, Game)
        stages += " to minimize" * problem.minimize
        return cls(stages, f"a state of shape {state}", noise)

    def check(self, problem: Problem) -> None:
        for own, other in zip(self, Signature.of(problem), strict=True):
            if own != other:
                raise ValueError(MISMATCH.format(f"{own}, where this one has {other}"))


class Origin(NamedTuple):
    """A problem's first state, and what it comes to on fixed noise from there."""

    init: Array  # flat
    outcomes: Array  # of single steps, out to where only a drift would go
    chances: Array | None = None  # of its first steps' outcomes, if a user stated any
    offers: Array | None = None  # (stages, options, 2) along whole paths. Format 2 lacks them.


@functools.partial(compiled, light=True)
def origin_of(problem: Problem) -> Origin:
    batch = Batch(problem)
    init = _flat(batch.init)
    return Origin(init, _outcomes(batch, init), _chances(batch, init), _along_paths(batch, init)[0])


@functools.partial(compiled, light=True)
def is_home(origin: Origin, problem: Problem, fitted_from: Stage, reach: Number) -> jax.Array:
    """Whether a guide with this origin serves the problem as it is.

    The problem must step and pay alike. It may start at a later stage, or from a first state
    within `reach` times what the noise of all the stages moves it by.
    """
    batch = Batch(problem._replace(start=fitted_from))
    offers, move = _along_paths(batch, origin.init)
    found = Origin(origin.init, _outcomes(batch, origin.init), _chances(batch, origin.init), offers)
    is_alike = jnp.asarray(True)
    for ours, theirs in zip(found, origin, strict=True):
        if ours is not None and theirs is not None:
            is_alike &= ours.shape == theirs.shape and _close(ours, theirs).all()
    init, room = _flat(batch.init), reach * move * (problem.horizon - fitted_from) ** 0.5
    is_near = (jnp.abs(init - origin.init) <= room) | (init == origin.init)
    return is_alike & ((problem.start > fitted_from) | is_near.all())


def _along_paths(batch: Batch, init: Array) -> tuple[jax.Array, jax.Array]:
    """The sizes of each stage's offers, and how far the first step's noise moves each number.

    The paths never stop. They take their ways in turn, and are spread far out by drifts.
    """
    problem, lane = batch.problem, np.arange(_PATHS)
    flat, unravel = ravel_pytree(batch.init)
    drifts = np.linspace(-_FURTHEST, _FURTHEST, _PATHS) / problem.horizon**0.5

    def stage(x: State, k: jax.Array) -> tuple[State, tuple[jax.Array, jax.Array]]:
        noise = batch.noise(Stream.of(fold(np.zeros(2, np.uint32), k)), _PATHS)
        noise = noise if problem.noise is None else noise + drifts * (k > problem.start + 1)
        x = batch.step(k, x, noise, only=k > problem.start)
        offers = batch.offers(k, x)
        is_finite = jnp.isfinite(offers)
        # Logarithms, so that no path outweighs the others.
        sizes = jnp.log1p(jnp.abs(jnp.where(is_finite, offers, 0)) * _FINEST)
        sizes = jnp.stack([sizes, sizes * (offers < 0) + ~is_finite], axis=1).mean(axis=2)
        is_next = (row_index(offers) == (lane + k * (lane // 16)) % batch.ways) * 1.0
        way = first_largest(jnp.where(is_finite, is_next, -1)[: batch.ways])
        return batch.node.taking(x, way), (sizes, numbers(x).std(axis=1))

    first = in_lanes(unravel(jnp.asarray(init, flat.dtype)), _PATHS)
    sizes, moves = lax.scan(stage, first, jnp.arange(1, problem.horizon + 1, dtype=jnp.int32))[1]
    return sizes, moves[problem.start]


def _outcomes(batch: Batch, init: Array) -> jax.Array:
    horizon, noise = batch.problem.horizon, batch.problem.noise
    flat, unravel = ravel_pytree(batch.init)

    def outcome(k: Array, size: Array) -> jax.Array:
        key = jax.random.fold_in(
            jax.random.key(0, impl="threefry2x32"), size.astype(jnp.int32) + 999
        )
        z = key if noise is None else jnp.full(noise.shape, size)
        x = batch.node.taking(unravel(jnp.asarray(init, flat.dtype)), k % batch.ways)
        x = batch.step_one(k, x, z)
        return jnp.stack([batch.worth_one(k, x), jnp.abs(_flat(x)).mean()])

    # The large steps go as far as a whole path might, to where the reward is.
    sizes = np.array([1, -1, 3 * horizon**0.5, -3 * horizon**0.5])
    stages = np.linspace(1, horizon, min(horizon, _STAGES)).round().astype(np.int32)
    found = jax.vmap(jax.vmap(outcome, (None, 0)), (0, None))(stages, sizes)
    return jnp.where(jnp.isfinite(found), found, 0)


def _chances(batch: Batch, init: Array) -> jax.Array | None:
    if (law := batch.problem.noise) is None or not law.is_users:
        return None
    flat, unravel = ravel_pytree(batch.init)
    x = unravel(jnp.asarray(init, flat.dtype))
    chances = [p for k in (1, batch.problem.horizon) for p in law.chances(jnp.int32(k), x)]
    return jnp.nan_to_num(
        jnp.array([(p * jnp.sqrt(jnp.arange(p.shape[1]))).sum() for p in chances])
    )


def _flat(x: State) -> jax.Array:
    return jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(x)])


def _close(a: Array, b: Array) -> jax.Array:
    return jnp.isclose(a, b, rtol=_TOLERANCE, atol=0)
