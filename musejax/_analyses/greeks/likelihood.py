"""The value, delta, gamma and theta, from unbiased draws and likelihood-ratio weights.

The spots and today's date reach the value of waiting through the first step's density p alone. So
its derivatives are `E[Y p'/p]` and `E[Y p''/p]`, and no draw Y is ever differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from musejax._analyses.greeks.control import ControlVariate, frame_of
from musejax._base.checks import Array
from musejax._base.pytree import Stage
from musejax._contracts.contract import Contract
from musejax._engine.batch import Batch
from musejax._engine.random import Stream, fold
from musejax._engine.stack import at
from musejax._engine.tiles import parts_of
from musejax._estimator.keys import first_key
from musejax._methods.guided import Guided
from musejax._methods.method import Block, Method
from musejax._methods.sample import draw_block
from musejax._models.model import Process
from musejax._problem.problem import Problem


class PilotDraws(NamedTuple):
    """What a control variate is fitted to."""

    along: Array  # projections of the first step's noise
    values: Array  # the draws, with nothing subtracted


def weighted_draws(
    option: Contract,
    method: Method,
    clock: Process | None,
    variate: ControlVariate | None,
    key: Array,
    n: int,
    count: Array,
) -> tuple[Block, jax.Array, PilotDraws | None]:
    """Draws of the value and, given a control variate, rows of deltas, gammas and perhaps theta."""
    draws = draw_block(option, method, key, n, count)
    if variate is None:
        return draws, jnp.zeros((0, n)), None
    z = first_noise(option, method, key, n)
    sample = PilotDraws(variate.along(z), draws.values)
    surprise, rows = variate.surprise(sample.along), variate.weighed(option, clock, z, draws.values)
    # The control variate serves the value too.
    values, rule = jax.tree.map(lambda y: y - surprise, (draws.values, draws.rule))
    return draws._replace(values=values, rule=rule), rows, sample


def delta_of(option: Contract, method: Method, key: Array, n: int) -> jax.Array:
    """Delta as a pure function. Each half of the draws fits the control of the other."""
    half, frame = -(-n // 2), frame_of(option)
    method = without_first_control(method, option.start)
    values = draw_block(option, method, key, 2 * half, 2 * half).values.reshape(2, half)
    z = first_noise(option, method, key, 2 * half)
    z = jnp.moveaxis(z.reshape(*z.shape[:-1], 2, half), -2, 0)

    def mean(z: jax.Array, values: jax.Array, other_z: jax.Array, others: jax.Array) -> jax.Array:
        variate = ControlVariate.fitted(frame, frame.directions @ other_z.reshape(-1, half), others)
        return variate.weighed(option, None, z, values).mean(axis=1)

    means = jax.lax.map(lambda both: mean(*both), (z, values, z[::-1], values[::-1]))
    return means.mean(axis=0)[: option._assets]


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
