"""A method's draws, together with the noise of each one's first step."""

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.checks import Array
from musejax._base.pytree import Stage
from musejax._engine.audits import first_key
from musejax._engine.batch import Batch
from musejax._engine.random import Stream, fold
from musejax._engine.stack import at
from musejax._engine.tiles import parts_of
from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._problem.problem import Problem


def first_noise(problem: Problem, method: Method, key: Array, n: int) -> jax.Array:
    """The noise `(*shape, n)` that `method.draw` steps from the start with, drawn once more."""
    batch = Batch(problem)
    if not isinstance(method, Guided):
        return batch.noise(at(Stream.per_stage(key, problem.horizon + 1), problem.start + 1), n)
    lanes = method.lanes(problem, n)
    parts = parts_of(problem, lanes)

    def noise(i: jax.Array) -> jax.Array:
        stream = Stream.of(fold(first_key(key, i // parts * lanes), i % parts))
        return batch.path_noise(problem.start, stream, lanes // parts)[0]

    tiles = lax.map(noise, jnp.arange(-(-n // lanes) * parts, dtype=jnp.uint32))
    return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)[..., :n]


def without_first_control(method: Method, start: Stage) -> Method:
    """The same method, with no drift, and subtracting no control of the first step.

    Such a control has mean zero, but its product with a weight has not: it would cancel most of
    the delta.
    """
    if not isinstance(method, Guided) or method.guide is None:
        return method
    guide = method.guide._replace(bare_step=start, mixture=method.guide.mixture.stopped())
    return method._replace(guide=guide)
