"""What `greeks` hands the driver. Each draw gives the value, and each entry of each Greek."""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from musejax._analyses.greeks.control import ControlVariate, frame_of
from musejax._analyses.greeks.frozen_rule import Shift, rule_draws, shift_of
from musejax._analyses.greeks.likelihood import PilotDraws, weighted_draws, without_first_control
from musejax._analyses.greeks.quiet_start import first_date, from_date
from musejax._analyses.greeks.request import SHIFTS, takes_scores, takes_weights
from musejax._base.checks import Array
from musejax._base.hardware import hardware
from musejax._base.pytree import Record, static
from musejax._contracts.contract import Contract
from musejax._driver.blocks import Blocks
from musejax._driver.devices import Device
from musejax._driver.goal import Goal
from musejax._driver.jobs import as_key
from musejax._driver.run import Listed, Run
from musejax._driver.task import Arrays, Task, fitted_arrays
from musejax._engine import faults
from musejax._engine.random import fold
from musejax._estimator.keys import FIRST_DATE, PILOT, RULE_PATHS
from musejax._guides.budget import Budget
from musejax._guides.guide import Guide
from musejax._methods.extrapolation import Plan, extrapolated
from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._models.model import Process
from musejax._problem.problem import Problem, width
from musejax._result.identity import Source
from musejax._result.summary import Rows, Summary, summarised
from musejax._result.tally import Digest, Tally

# A block holds a few numbers for every draw and asset. Their product is at most this share of
# the hardware's `block_numbers`.
_BLOCK_SHARE = 1 / 4
# The pilot that fits the control variate takes this share of the draws, within these limits.
_PILOT_SHARE = 1 / 16
_PILOT_DRAWS = 2**10, 2**15
_STORED = "control_variate."  # begins the names of its arrays in a checkpoint
_FIRST = _STORED + "first_date"


class Part(Record):
    """An option with dates and all that its draws need. A refinement has one for each level."""

    option: Contract
    method: Method
    clock: Process | None  # the process's derivative in time, if theta takes weights
    variate: ControlVariate | None  # if any Greek takes weights
    rule: Guide | None
    shifts: list[list[Shift]]  # if any Greek follows the rule
    by_scores: bool = static()


class Scored(NamedTuple):
    """A block, reduced on its device."""

    value: Digest
    rows: Summary
    samples: list[PilotDraws | None]  # of each part. They stay on the device, but for the pilot.


class GreeksTask(Task):
    """`rows` has each Greek's places in the tally. Its last row is the value with no control."""

    problem: Contract
    keeping = "keep what greeks returns"

    def __init__(
        self, option: Contract, method: Method, devices: list[Device], names: list[str]
    ) -> None:
        super().__init__(option, method, devices)
        self.figures = tuple(names)
        self.weighted = [name for name in names if option.horizon and takes_weights(option, name)]
        self._by_rule = [name for name in names if name not in self.weighted]
        # Plain MUSE has no rule, so one is fitted for the Greeks that follow it.
        lacks_rule = self._by_rule and option.horizon > 1 and not isinstance(method, Guided)
        self._fitter = Guided() if lacks_rule else self.method
        self.stream = f"{self._fitter.stream}/greeks-1"

        assets, drawn = option._assets, []
        if self.weighted:
            drawn += (
                ["delta"] * assets + ["gamma"] * assets + ["theta"] * ("theta" in self.weighted)
            )
        # Each group is one walk along the paths, whose first Greek has a row for each asset.
        apart = ["delta"] if assets > 1 and "delta" in self._by_rule else []
        together = ["vega", *(x for x in self._by_rule if x not in ("vega", *apart))]
        self._shifted = [group for group in (together, apart) if set(group) & set(self._by_rule)]
        for group in self._shifted:
            drawn += group[:1] * assets + group[1:]
        self._kept = np.flatnonzero([name in names for name in drawn])
        kept = [drawn[i] for i in self._kept]
        self.rows = {name: [i for i, x in enumerate(kept) if x == name] for name in names}

    def restored(self, fitted: Arrays) -> tuple[Problem, Method]:
        """A stepped model keeps its stated sub-steps, which the result's `caveat` says."""
        return self.problem, self.method if self._fitter is not self.method else self._ready(fitted)

    def _ready(self, fitted: Arrays) -> Method:
        return self._fitter.restored({k: x for k, x in fitted.items() if not k.startswith(_STORED)})

    def block_size(self, tile: int, fitted: Arrays) -> int:
        numbers = _BLOCK_SHARE * hardware().block_numbers
        most = 2 ** max(math.floor(math.log2(numbers / width(self.problem))), 0)
        return min(super().block_size(tile, {}), most)

    def fit(self, source: Source, budget: Budget) -> Arrays:
        fitted = fitted_arrays(self._fitter, self.problem._waiting(), source, budget)
        if not self.weighted:
            return fitted
        if self.problem._refinement and set(self.weighted) & {"gamma", "theta"}:
            guide = getattr(self._fitter.restored(fitted), "guide", None)
            words = fold(np.array(source.key, np.uint32), 0, FIRST_DATE)
            fitted[_FIRST] = np.asarray(first_date(self.problem, guide, words) if guide else 0.0)
        parts = self.parts(source, fitted)
        frames = [jax.device_get(frame_of(part.option, part.clock)) for part in parts]
        parts = [
            x._replace(variate=ControlVariate.none(f)) for x, f in zip(parts, frames, strict=True)
        ]
        key = as_key(fold(np.array(source.key, np.uint32), 0, PILOT))
        blocks = Blocks.compiled(
            draw_greeks, self.arguments(parts), _samples, key, source.block_size, self.devices
        )
        n = int(np.clip(budget.n * _PILOT_SHARE, *_PILOT_DRAWS))
        pilot = Run(Goal(n).until(budget.until), Listed[list[PilotDraws]]()).draw(blocks)
        samples = jax.tree.map(lambda *x: np.hstack(x), *pilot.outputs)
        for i, (frame, sample) in enumerate(zip(frames, samples, strict=True)):
            variate = ControlVariate.fitted(frame, *sample)
            fitted |= {f"{_STORED}{i}.{name}": x for name, x in variate._asdict().items()}
        return fitted

    def blocks(self, source: Source, fitted: Arrays) -> Blocks:
        args = self.arguments(self.parts(source, fitted))
        return Blocks.compiled(
            draw_greeks, args, self.tally, source.key, source.block_size, self.devices
        )

    def arguments(self, parts: list[Part]) -> tuple[Contract, list[Part], np.ndarray]:
        """The first three of `draw_greeks`."""
        return self.problem._waiting(), parts, self._kept

    def parts(self, source: Source, fitted: Arrays) -> list[Part]:
        option = self.problem._waiting()
        if _FIRST in fitted:
            option = from_date(option, float(fitted[_FIRST]))
        ready = self._ready(fitted)

        def part(i: int, problem: Problem, fitter: Method) -> Part:
            grid = cast(Contract, problem)
            method = fitter if self._fitter is self.method else self.method
            method = without_first_control(method, grid.start) if self.weighted else method
            arrays = [fitted.get(f"{_STORED}{i}.{name}") for name in ControlVariate._fields]
            return Part(
                option=grid,
                method=method._replace(tile=source.tile),
                clock=shift_of(grid, "time").process if "theta" in self.weighted else None,
                variate=None if arrays[0] is None else ControlVariate._make(arrays),
                rule=getattr(fitter, "guide", None) if self._by_rule else None,
                shifts=[[shift_of(grid, SHIFTS[x]) for x in group] for group in self._shifted],
                by_scores=bool(self._by_rule) and takes_scores(grid),
            )

        refinement = option._refinement
        if refinement is None:
            return [part(0, option, ready)]
        fitters = ready.on_levels(refinement)
        return [part(i, refinement.levels[i], fitters[i]) for i in range(len(refinement.weights))]

    def tally(self, block: Scored, count: int) -> Tally:
        value, rows = Tally.of(jax.device_get(block.value)), Rows.of(block.rows)
        for name, places in self.rows.items():
            if not np.isfinite(rows.sums[0][places]).all():
                raise ValueError(
                    f"{name} is NaN or infinite: give the payoff a finite derivative and the spots "
                    f"a positive vol, or leave {name} out of which"
                )
        return value._replace(rows=rows)


def draw_greeks(
    option: Contract, parts: list[Part], kept: Array, key: Array, n: int, count: Array
) -> Scored:
    """Parts and rule paths take keys of their own, so all are independent."""
    blocks, rows, samples = [], [], []
    for i, x in enumerate(parts):
        draws, weighted, sample = weighted_draws(
            x.option, x.method, x.clock, x.variate, fold(key, i), n, count
        )
        for shifts in x.shifts:
            paths = fold(key, i, RULE_PATHS)
            slopes, fault = rule_draws(x.option, x.rule, shifts, x.by_scores, paths, n, count)
            weighted = jnp.vstack([weighted, slopes])
            draws = draws._replace(fault=jnp.minimum(draws.fault, fault))
        blocks.append(draws)
        rows.append(jnp.vstack([weighted[kept], draws.values if sample is None else sample.values]))
        samples.append(sample)
    if refinement := option._refinement:
        blocks = [extrapolated(Plan(refinement.orders), blocks, count, count)]
        rows = [functools.reduce(jnp.add, map(jnp.multiply, refinement.weights, rows))]
    return Scored(Digest.of(blocks[0], count), summarised(rows[0], count), samples)


def _samples(block: Scored, count: int) -> Listed[list[PilotDraws]]:
    faults.raise_if_any(block.value.fault)
    return Listed(count, (jax.tree.map(lambda x: np.asarray(x)[..., :count], block.samples),))
