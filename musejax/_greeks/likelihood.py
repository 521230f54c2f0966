"""The value, delta and gamma, from unbiased draws and likelihood-ratio weights.

The spots reach the value of waiting only through the density p of the first step. So its
derivatives are `E[Y p'/p]` and `E[Y p''/p]`, and no draw Y is ever differentiated.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._contracts.bermudan import Bermudan
from musejax._driver.devices import chosen_devices
from musejax._driver.sizing import block_size
from musejax._engine import faults
from musejax._engine.lanewise import lanewise
from musejax._greeks.control import Control, frame_of, weights
from musejax._greeks.first_step import first_noise, without_first_control
from musejax._greeks.job import PILOT, Job
from musejax._greeks.rows import Rows
from musejax._methods.method import Block, Method
from musejax._methods.sample import draw_block
from musejax._result.tally import Tally

# The pilot that fits the control takes this share of the draws asked for, within these limits.
_PILOT_SHARE, _PILOT_DRAWS = 1 / 16, (2**10, 2**15)


class Scored(NamedTuple):
    draws: Block
    along: Any  # (directions, n) projections of the first noise
    weights: Any  # (2d, n)


class Weighted(NamedTuple):
    value: Tally
    rows: Rows | None  # the deltas, then the gammas
    paid: bool  # whether any draw differed from zero before the control was subtracted

    def merged(self, later: "Weighted") -> "Weighted":
        rows = self.rows.merged(later.rows) if self.rows and later.rows else None
        return Weighted(self.value.merged(later.value), rows, self.paid or later.paid)


def weighted_draws(job: Job, method: Method, *, weigh: bool) -> Weighted:
    """Run a method that is ready. Without `weigh`, for the value alone."""
    size = block_size(job.option, method, chosen_devices(job.devices)[0].platform)
    directions, control = None, None
    if weigh:
        frame = jax.device_get(frame_of(job.option))
        method, directions = without_first_control(method, job.option.start), frame.directions
        n = int(np.clip(job.n * _PILOT_SHARE, *_PILOT_DRAWS))
        pilot = job._replace(key=job.key_for(PILOT), n=n)
        found = pilot.blocks(_block, (method, directions), _for_pilot, size)
        control = Control.fitted(frame, *map(np.hstack, zip(*found, strict=True)))

    total = None
    with job.bar() as bar:
        for part in job.blocks(
            _block, (method, directions), functools.partial(_summary, control), size
        ):
            total = part if total is None else total.merged(part)
            bar.show(total.value)
    assert total is not None
    return total


def _block(
    option: Bermudan, method: Method, directions: Array | None, key: Array, n: int, count: Any
) -> Scored:
    draws = draw_block(option, method, key, n, count)
    if directions is None:
        return Scored(draws, None, None)
    z = first_noise(option, method, key, n)
    with jax.default_matmul_precision("highest"):
        along = directions @ z.reshape(-1, n)
        return Scored(draws, along, lanewise(functools.partial(weights, option), z))


def _valid(block: Scored, count: int) -> Scored:
    faults.raise_if_any(block.draws.fault)
    return jax.tree.map(lambda x: x[..., :count] if x.ndim else x, block)


def _for_pilot(block: Scored, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    draws, along, _ = _valid(block, count)
    return along, np.asarray(draws.values)


def _summary(control: Control | None, block: Scored, first: int, count: int) -> Weighted:
    draws, along, scores = _valid(block, count)
    paid = bool(np.any(draws.values))
    if control is None:
        return Weighted(Tally.of(draws, first), None, paid)
    fitted = control.at(along)
    rows = scores * (draws.values - fitted)
    rows += control.weighted_means[:, None]
    # The control serves the value too.
    values, rule = jax.tree.map(lambda y: y - (fitted - control.mean), (draws.values, draws.rule))
    return Weighted(Tally.of(draws._replace(values=values, rule=rule), first), Rows.of(rows), paid)
