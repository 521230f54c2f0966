"""Whether a guide is being used on the problem that it was fitted to. It works under `jit`.

Audits trust a sharp guide, so on another problem they would hide what it loses in draws that no run
meets. A guide from `fit_guide` therefore keeps its *origin*: a fingerprint of every offer along 256
fixed paths, and of some far steps. Saved guides hold these numbers, so they must never change.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import Number, PyTree, Stage, State
from musejax._base.rows import first_largest, numbers, row_index
from musejax._engine.batch import Batch, in_lanes
from musejax._engine.random import Stream, fold
from musejax._problem.control import own_state
from musejax._problem.node import Game
from musejax._problem.problem import Problem

MISMATCH = "guide was fitted to a problem of another shape ({}): call fit_guide on this problem"
_STAGES = 16  # that single steps are taken at
_PATHS = 256
_FURTHEST = 6  # standard deviations that the outermost paths drift by the last stage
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

    init: Float[Array, "numbers"]
    outcomes: Float[Array, "stages 4 2"]  # of single steps, out to where only a drift would go
    chances: Float[Array, "tables"] | None = None  # of a step's outcomes, if a user stated any
    offers: Float[Array, "horizon options 2"] | None = None  # along paths. Version 2 lacks them.


@functools.partial(compiled, light=True)
def origin_of(problem: Problem) -> Origin:
    batch = Batch(problem)
    return _measured(batch, _flat(batch.init))[0]


@functools.partial(compiled, light=True)
def matches(
    origin: Origin, problem: Problem, fitted_from: Stage, reach: Number
) -> Bool[jax.Array, ""]:
    """Whether a guide with this origin serves the problem as it is.

    The problem must step and pay alike. It may start at a later stage, or from a first state
    within `reach` times what the noise of all the stages moves it by.
    """
    batch = Batch(problem._replace(start=fitted_from))
    found, move = _measured(batch, origin.init)
    is_alike = jnp.asarray(True)
    for ours, theirs in zip(found, origin, strict=True):
        if ours is None or theirs is None:
            continue
        is_alike &= ours.shape == theirs.shape and jnp.allclose(ours, theirs, _TOLERANCE, atol=0)
    init = _flat(batch.init)
    room = reach * move * (problem.horizon - fitted_from) ** 0.5
    is_near = (jnp.abs(init - origin.init) <= room) | (init == origin.init)
    return is_alike & ((problem.start > fitted_from) | is_near.all())


def along_fixed_noise(
    batch: Batch,
    x: State,
    shifted: Callable[[jax.Array, jax.Array], jax.Array],
    arrive: Callable[[jax.Array, State, jax.Array, PyTree], tuple[State, PyTree, PyTree]],
    carry: PyTree = None,
) -> PyTree:
    """Step a tile of states to the horizon, on the same random numbers at every call.

    The step to stage k takes `shifted(k, noise)`. Then `arrive(k, x, offers, carry)` gives the
    states to step on from, the carry, and a record. The records come back stacked by stage 1 to the
    horizon. Up to the problem's start, the states do not move.
    """
    problem = batch.problem
    lanes = jax.tree.leaves(x)[0].shape[-1]

    def stage(paths: tuple[State, PyTree], k: jax.Array) -> PyTree:
        x, carry = paths
        noise = batch.noise(Stream.of(fold(np.zeros(2, np.uint32), k)), lanes)
        x = batch.step(k, x, shifted(k, noise), only=k > problem.start)
        x, carry, record = arrive(k, x, batch.offers(k, x), carry)
        return (x, carry), record

    return lax.scan(stage, (x, carry), jnp.arange(1, problem.horizon + 1, dtype=jnp.int32))[1]


def _measured(
    batch: Batch, init: Float[Array, "numbers"]
) -> tuple[Origin, Float[jax.Array, "numbers"]]:
    """The origin from this first state, and how far the first step's noise moves each number."""
    flat, unravel = ravel_pytree(batch.init)
    x = unravel(jnp.asarray(init, flat.dtype))
    offers, moves = _along_paths(batch, x)
    return Origin(init, _outcomes(batch, x), _chances(batch, x), offers), moves[batch.problem.start]


def _along_paths(
    batch: Batch, first: State
) -> tuple[Float[jax.Array, "horizon options 2"], Float[jax.Array, "horizon numbers"]]:
    """The sizes of each stage's offers, and the standard deviations of its state.

    The paths never stop. They take their ways in turn, and are spread far out by drifts.
    """
    problem = batch.problem
    lane = np.arange(_PATHS)
    drifts = np.linspace(-_FURTHEST, _FURTHEST, _PATHS) / problem.horizon**0.5

    def shifted(k: jax.Array, noise: jax.Array) -> jax.Array:
        return noise if problem.noise is None else noise + drifts * (k > problem.start + 1)

    def arrive(k: jax.Array, x: State, offers: jax.Array, _: None) -> PyTree:
        is_finite = jnp.isfinite(offers)
        # Logarithms, so that no path outweighs the others.
        sizes = jnp.log1p(jnp.abs(jnp.where(is_finite, offers, 0)) * _FINEST)
        sizes = jnp.stack([sizes, sizes * (offers < 0) + ~is_finite], axis=1).mean(axis=2)
        is_next = (row_index(offers) == (lane + k * (lane // 16)) % batch.ways) * 1.0
        way = first_largest(jnp.where(is_finite, is_next, -1)[: batch.ways])
        return batch.node.taking(x, way), None, (sizes, numbers(x).std(axis=1))

    return along_fixed_noise(batch, in_lanes(first, _PATHS), shifted, arrive)


def _outcomes(batch: Batch, first: State) -> Float[jax.Array, "stages 4 2"]:
    horizon = batch.problem.horizon
    noise = batch.problem.noise

    def outcome(k: Array, size: Array) -> jax.Array:
        key = jax.random.fold_in(
            jax.random.key(0, impl="threefry2x32"), size.astype(jnp.int32) + 999
        )
        z = key if noise is None else jnp.full(noise.shape, size)
        x = batch.step_one(k, batch.node.taking(first, k % batch.ways), z)
        return jnp.stack([batch.worth_one(k, x), jnp.abs(_flat(x)).mean()])

    # The large steps go as far as a whole path might, to where the reward is.
    sizes = np.array([1, -1, 3 * horizon**0.5, -3 * horizon**0.5])
    stages = np.linspace(1, horizon, min(horizon, _STAGES)).round().astype(np.int32)
    found = jax.vmap(jax.vmap(outcome, (None, 0)), (0, None))(stages, sizes)
    return jnp.where(jnp.isfinite(found), found, 0)


def _chances(batch: Batch, x: State) -> Float[jax.Array, "tables"] | None:
    law = batch.problem.noise
    if law is None or not law.is_users:
        return None
    chances = [p for k in (1, batch.problem.horizon) for p in law.chances(jnp.int32(k), x)]
    return jnp.nan_to_num(
        jnp.array([(p * jnp.sqrt(jnp.arange(p.shape[1]))).sum() for p in chances])
    )


def _flat(x: State) -> Float[jax.Array, "numbers"]:
    return jnp.concatenate([leaf.ravel().astype(float) for leaf in jax.tree.leaves(x)])
