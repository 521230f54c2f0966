"""The value, delta, gamma and theta, from unbiased draws and likelihood-ratio weights.

The spots and today's date reach the value of waiting through the first step's density p alone. So
its derivatives are `E[Y p'/p]` and `E[Y p''/p]`, and no draw Y is ever differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._analyses.greeks.control import Control, frame_of
from musejax._analyses.greeks.first_step import first_noise, without_first_control
from musejax._analyses.greeks.job import PILOT, Job
from musejax._analyses.greeks.rows import Rows, summarised
from musejax._analyses.greeks.shifts import shift_of
from musejax._base.checks import Array
from musejax._contracts.bermudan import Bermudan
from musejax._driver.sizing import block_size
from musejax._engine import faults
from musejax._methods.method import Method
from musejax._methods.sample import draw_block
from musejax._result.summary import Summary
from musejax._result.tally import Digest, Tally

# The pilot that fits the control takes this share of the draws asked for, within these limits.
_PILOT_SHARE, _PILOT_DRAWS = 1 / 16, (2**10, 2**15)


class Scored(NamedTuple):
    value: Digest
    rows: Summary | None
    paid: jax.Array
    # These stay on the device, but for the pilot: the draws, and projections of their first noise.
    raw: Any


class Weighted(NamedTuple):
    value: Tally
    rows: Rows | None  # the deltas, the gammas and perhaps theta
    paid: bool  # whether any draw differed from zero before the control was subtracted

    def merged(self, later: "Weighted") -> "Weighted":
        rows = self.rows.merged(later.rows) if self.rows and later.rows else None
        return Weighted(self.value.merged(later.value), rows, self.paid or later.paid)


def weighted_draws(job: Job, method: Method, names: list[str]) -> Weighted:
    """Run a method that is ready. Without Greeks, for the value alone."""
    size, directions, control = block_size(job.option, method), None, None
    clock = shift_of(job.option, "time").process if "theta" in names else None
    if names:
        frame = jax.device_get(frame_of(job.option, clock))
        method, directions = without_first_control(method, job.option.start), frame.directions
        n = int(np.clip(job.n * _PILOT_SHARE, *_PILOT_DRAWS))
        pilot = job._replace(key=job.key_for(PILOT), n=n)
        found = pilot.blocks(
            _block, (method, clock, directions, Control.none(frame)), _for_pilot, size
        )
        control = Control.fitted(frame, *map(np.hstack, zip(*found, strict=True)))

    total = None
    with job.bar() as bar:
        for part in job.blocks(_block, (method, clock, directions, control), _summary, size):
            total = part if total is None else total.merged(part)
            bar.show(total.value)
    assert total is not None
    return total


def delta_of(option: Bermudan, method: Method, key: Array, n: int) -> jax.Array:
    """Delta as a pure function. Each half of the draws fits the control of the other."""
    half, frame = -(-n // 2), frame_of(option)
    method = without_first_control(method, option.start)
    values = draw_block(option, method, key, 2 * half, 2 * half).values.reshape(2, half)
    z = first_noise(option, method, key, 2 * half)
    z = jnp.moveaxis(z.reshape(*z.shape[:-1], 2, half), -2, 0)

    def mean(z: jax.Array, values: jax.Array, other_z: jax.Array, others: jax.Array) -> jax.Array:
        control = Control.fitted(frame, frame.directions @ other_z.reshape(-1, half), others)
        return control.weighed(option, None, frame.directions, z, values).mean(axis=1)

    means = jax.lax.map(lambda both: mean(*both), (z, values, z[::-1], values[::-1]))
    return means.mean(axis=0)[: option._assets]


def _block(
    option: Bermudan,
    method: Method,
    clock: Any,
    directions: Array,
    control: Control | None,
    key: Array,
    n: int,
    count: Any,
) -> Scored:
    draws = draw_block(option, method, key, n, count)
    paid = ((draws.values != 0) & (jnp.arange(n) < count)).any()
    if control is None:
        return Scored(Digest.of(draws, count), None, paid, None)
    z = first_noise(option, method, key, n)
    with jax.default_matmul_precision("highest"):
        surprise = control.surprise(along := directions @ z.reshape(-1, n))
        rows = control.weighed(option, clock, directions, z, draws.values)
    # The control serves the value too.
    values, rule = jax.tree.map(lambda y: y - surprise, (draws.values, draws.rule))
    value = Digest.of(draws._replace(values=values, rule=rule), count)
    return Scored(value, summarised(rows, count), paid, raw=(along, draws.values))


def _for_pilot(block: Scored, count: int) -> list[np.ndarray]:
    faults.raise_if_any(block.value.fault)
    return [np.asarray(x)[..., :count] for x in block.raw]


def _summary(block: Scored, count: int) -> Weighted:
    value, rows, paid, _ = jax.device_get(block._replace(raw=None))
    return Weighted(Tally.of(value), rows and Rows.of(rows), bool(paid))
