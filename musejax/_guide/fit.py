"""Fit a guide: simulate paths, regress backwards, then set the audit rates from a pilot."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._checks import Array, brief, whole
from musejax._compile import compiled, in_trace
from musejax._engine import faults
from musejax._engine.batch import Batch, default_tile
from musejax._engine.random import Stream, fold, key_words
from musejax._engine.stack import put, stack_of
from musejax._guide.basis import TUNE, Basis
from musejax._guide.controls import controls, project
from musejax._guide.guide import Guide, inputs_of, stops_at
from musejax._guide.pilot import plan_audits
from musejax._guide.regression import Design, regress
from musejax._guide.summary import summarise
from musejax._problem import Problem, user_function
from musejax._pytree import is_traced

_PATHS = 2**16
_MOST_STORED = 2**27  # numbers, which bounds the default number of paths


class Stage(NamedTuple):
    """What the training paths keep of one stage. Their states are not kept."""

    inputs: jax.Array  # (inputs, paths)
    projected: list[jax.Array]  # each (paths,), from the normals of the step that follows
    next_reward: jax.Array  # (paths,)


def fit_guide(
    problem: Problem,
    key: Any,
    *,
    paths: int | None = None,
    features: Callable[..., Any] | None = None,
    continuation: Callable[..., Any] | None = None,
) -> Guide:
    """Fit a stopping rule, control variates and audit rates for `Guided(guide=...)`.

    The guided method is unbiased for any guide; a poor one costs variance. A guide also serves
    `problem.given(k, x)` and nearby spots or strikes. Fitting runs on the host, outside `jit`,
    and its random numbers never recur in draws, even under the same key.

    Args:
        problem: a `Problem`, or an option from `bermudan`.
        key: a JAX key or an int.
        paths: training paths; by default 65,536, or fewer where memory asks for it.
        features: `features(k, x)`, a flat array to regress on in place of the default basis. A
            constant and the reward are always added.
        continuation: `continuation(k, x)`, your own estimate of the value of going on from
            `X_k = x`, discounted like the reward. The rule stops where the reward exceeds it.

    Returns:
        The guide, a pytree.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem is {brief(problem)}: pass mj.Problem(...) or mj.bermudan(...)")
    key = key_words(key)
    if is_traced((problem, key)) or in_trace():
        raise TypeError("fit_guide cannot be traced: fit outside jit, and pass the guide in")
    paths, features, continuation = checked_options(paths, features, continuation)
    # Draws use small second words under their key, so this key is apart from all of theirs.
    key = fold(np.asarray(key), 0, 2**32 - 1)
    guide = fit_stages(problem, fold(key, 0), paths, features)
    guide = guide._replace(own_continuation=continuation)
    return guide._replace(audits=plan_audits(problem, guide, fold(key, 1)))


def checked_options(paths: Any, features: Any, continuation: Any) -> tuple[Any, Any, Any]:
    return (
        None if paths is None else whole("paths", paths, minimum=16, maximum=2**26),
        None if features is None else user_function("features", features, "(k, x)"),
        None if continuation is None else user_function("continuation", continuation, "(k, x)"),
    )


def fit_stages(
    problem: Problem, key: Array, paths: int | None, features: Any, *, by_values: bool = False
) -> Guide:
    """A guide's regressions, with no audits planned yet.

    The targets are the rule's cash flows (Longstaff and Schwartz), or with `by_values` the next
    stage's fitted values (Tsitsiklis and Van Roy).
    """
    stages, fault = _fit(problem, features, key, by_values, paths=paths)
    faults.raise_if_any(fault)
    basis, coefficients, least_spread = jax.device_get(stages)
    start = np.asarray(problem.start)
    return Guide(basis, coefficients, least_spread, None, start, features, None)


@functools.partial(compiled, static_argnames="paths")
def _fit(problem: Problem, features: Any, key: Array, by_values: Any, paths: int | None) -> Any:
    batch, horizon = Batch(problem), max(problem.horizon, 1)
    data, fault = _simulate(batch, features, key, paths)
    factors = jax.eval_shape(lambda: summarise(batch, features, jnp.int32(0), batch.start(1)))[0]

    def stage(k: jax.Array) -> Stage:
        """Tiles (tiles, stages, ..., lanes) joined into (..., paths)."""

        def join(tiles: jax.Array) -> jax.Array:
            rows = jnp.moveaxis(lax.dynamic_index_in_dim(tiles, k, 1, keepdims=False), 0, -2)
            return rows.reshape(*rows.shape[:-2], rows.shape[-2] * rows.shape[-1])[..., :paths]

        return jax.tree.map(join, data)

    def backwards(later: tuple[jax.Array, jax.Array], k: jax.Array) -> Any:
        here, (going_on, continuation) = stage(k), later
        last = k == horizon - 1
        stops = last | stops_at(here.next_reward, continuation, problem.min_reward)
        target = jnp.where(stops, here.next_reward, jnp.where(by_values, continuation, going_on))
        basis = Basis.around(here.inputs, len(factors))
        functions = basis.functions(here.inputs)
        design = Design.of(functions, TUNE["ridge"])
        terms = jnp.stack([jnp.ones_like(target), *controls(here.projected)])
        coefficients = regress(design, terms, target)
        fitted = coefficients @ functions
        miss = target - (fitted * terms).sum(axis=0)
        size = 1.25 * jnp.abs(
            miss
        )  # For a normal law, this has the standard deviation as its mean.
        coefficients = jnp.insert(coefficients, 1, design.fit(size), axis=0)
        return (fitted[0] + miss, fitted[0]), (basis, coefficients, 0.25 * size.mean())

    zeros = jnp.zeros_like(stage(jnp.int32(0)).next_reward)
    _, stages = lax.scan(
        backwards, (zeros, zeros), jnp.arange(horizon, dtype=jnp.int32), reverse=True
    )
    return stages, fault


def _simulate(batch: Batch, features: Any, key: Array, paths: int | None) -> tuple[Stage, Any]:
    """Training paths, a tile at a time. They never stop, since audits look past the rule."""
    problem, lanes = batch.problem, default_tile(batch.problem)
    start = jnp.asarray(problem.start, jnp.int32)

    def advance(k: jax.Array, x: Any, reward: jax.Array, stream: Stream) -> tuple[Any, Stage]:
        noise = batch.noise(stream, lanes)
        after = batch.step(k + 1, x, noise)
        inputs = inputs_of(batch, features, k, x, reward)
        projected = project(batch, k + 1, x, noise)
        return after, Stage(inputs, projected, batch.reward(k + 1, after))

    def tile(index: jax.Array) -> tuple[Stage, jax.Array]:
        def forwards(k: jax.Array, carry: Any) -> Any:
            x, reward, stream, stages, fault = carry
            x, stage = advance(k, x, reward, stream)
            broken = ~jnp.isfinite(stage.inputs).all(axis=0)
            fault = faults.note(fault, faults.BAD_GUIDE, k, broken & (k > start))
            fault = faults.note(fault, faults.NOT_FINITE, k + 1, jnp.isnan(stage.next_reward))
            return x, stage.next_reward, stream.advance(lanes), put(stages, k, stage), fault

        stages = stack_of(jax.tree.map(jnp.zeros_like, like), max(problem.horizon, 1))
        reward, fault = batch.reward(start, x0), jnp.full(lanes, faults.NONE)
        carry = (x0, reward, Stream.of(fold(key, index)), stages, fault)
        return lax.fori_loop(start, jnp.int32(problem.horizon), forwards, carry)[3:]

    x0 = batch.start(lanes)
    like = jax.eval_shape(advance, start, x0, jnp.zeros(lanes), Stream.of(key))[1]
    if paths is None:
        stored = max(problem.horizon, 1) * sum(x.size for x in jax.tree.leaves(like)) // lanes
        paths = int(np.clip(_MOST_STORED // stored, 2**12, _PATHS))
    return lax.map(tile, jnp.arange(-(-paths // lanes), dtype=jnp.uint32))
