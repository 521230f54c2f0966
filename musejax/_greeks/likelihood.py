"""The value, delta and gamma, from unbiased draws and likelihood-ratio weights.

The spots reach the value of waiting only through the density p of the first step. So its
derivatives are `E[Y p'/p]` and `E[Y p''/p]`, and no draw Y is ever differentiated.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._contracts.bermudan import Bermudan
from musejax._driver.sizing import block_size
from musejax._engine import faults
from musejax._engine.lanewise import lanewise
from musejax._greeks.control import Control, frame_of, weights
from musejax._greeks.first_step import first_noise, without_first_control
from musejax._greeks.job import PILOT, Job
from musejax._greeks.rows import Rows, summarised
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
    rows: Rows | None  # the deltas, then the gammas
    paid: bool  # whether any draw differed from zero before the control was subtracted

    def merged(self, later: "Weighted") -> "Weighted":
        rows = self.rows.merged(later.rows) if self.rows and later.rows else None
        return Weighted(self.value.merged(later.value), rows, self.paid or later.paid)


def weighted_draws(job: Job, method: Method, *, weigh: bool) -> Weighted:
    """Run a method that is ready. Without `weigh`, for the value alone."""
    size, directions, control = block_size(job.option, method), None, None
    if weigh:
        frame = jax.device_get(frame_of(job.option))
        method, directions = without_first_control(method, job.option.start), frame.directions
        n = int(np.clip(job.n * _PILOT_SHARE, *_PILOT_DRAWS))
        pilot = job._replace(key=job.key_for(PILOT), n=n)
        found = pilot.blocks(_block, (method, directions, Control.none(frame)), _for_pilot, size)
        control = Control.fitted(frame, *map(np.hstack, zip(*found, strict=True)))

    total = None
    with job.bar() as bar:
        for part in job.blocks(_block, (method, directions, control), _summary, size):
            total = part if total is None else total.merged(part)
            bar.show(total.value)
    assert total is not None
    return total


def _block(
    option: Bermudan,
    method: Method,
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
        scores = lanewise(functools.partial(weights, option), z)
    # The control serves the value too.
    values, rule = jax.tree.map(lambda y: y - surprise, (draws.values, draws.rule))
    rows = scores * (values - control.coefficients[0]) + control.weighted_means[:, None]
    value = Digest.of(draws._replace(values=values, rule=rule), count)
    return Scored(value, summarised(rows, count), paid, raw=(along, draws.values))


def _for_pilot(block: Scored, count: int) -> list[np.ndarray]:
    faults.raise_if_any(block.value.fault)
    return [np.asarray(x)[..., :count] for x in block.raw]


def _summary(block: Scored, count: int) -> Weighted:
    value, rows, paid, _ = jax.device_get(block._replace(raw=None))
    return Weighted(Tally.of(value), rows and Rows.of(rows), bool(paid))
