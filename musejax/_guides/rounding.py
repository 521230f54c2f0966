"""What rounding a problem's own numbers may move its value by. More draws do not shrink that."""

import jax
import jax.numpy as jnp

from musejax._engine.batch import Batch
from musejax._engine.rollout import Path
from musejax._engine.shapes import Floats
from musejax._problem.problem import state_size, width


def rounding_error(batch: Batch, path: Path, control: Floats) -> Floats:
    """How far each reward moves if it and its state are off by the most that rounding takes.

    Noise makes the roundings of a number's steps differ between paths, and so average out. Those of
    a number that noise hardly moves are the same on all paths, and may add up over all its steps.
    """
    problem = batch.problem
    eps = jnp.finfo(path.paid.dtype).eps
    substeps = width(problem) / state_size(problem)
    steps = (path.until - path.since) * substeps
    alike = (jnp.diff(path.since) == 0) & (jnp.diff(path.until) == 0)

    def roundings(x: jax.Array, first: jax.Array) -> jax.Array:
        # Beyond this, a step's noise moves the number by more than it is rounded by.
        apart = jnp.abs(jnp.diff(x)) > 4 * eps * jnp.sqrt(steps[1:]) * jnp.abs(x[..., 1:])
        is_quiet = ~(alike & apart).any(-1, keepdims=True) & (x != first)
        return jnp.where(is_quiet, steps, 1).astype(x.dtype)

    def reward(shift: jax.Array) -> Floats:
        def moved(x: jax.Array, first: jax.Array) -> jax.Array:
            if x.dtype.kind != "f":
                return x
            is_exact = (x % 1 == 0) & (jnp.abs(x) <= 2 / jnp.finfo(x.dtype).eps)
            return jnp.where(is_exact, x, x * (1 + shift.astype(x.dtype) * roundings(x, first)))

        x = jax.tree.map(moved, path.x, batch.start(1))
        return batch.worth(jnp.int32(problem.horizon), x)

    # A derivative, since a difference would take a flag or a forbidding reward for a slope.
    try:
        slope = jax.jvp(reward, (jnp.zeros(()),), (jnp.ones(()),))[1]
    except (ValueError, TypeError, NotImplementedError):
        slope = 0.0
    size = jnp.abs(path.paid)
    if problem.cash is not None or batch.ways > 1:
        size *= roundings(path.paid, jnp.zeros(()))
    # Rare outcomes pay in the control alone.
    size = jnp.maximum(size, jnp.abs(path.paid - control))
    return (size + jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0)) * (eps / 2)
