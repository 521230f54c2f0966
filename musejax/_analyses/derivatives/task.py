"""What the driver runs for derivatives. Each draw gives the value, and each entry of each figure.

A tally's rows are the entries, figure by figure. With a refinement they come twice more, as
`with_errors` gives them. Last come the polynomial's terms for each input that takes differences.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._analyses.derivatives.differences import Case, Points
from musejax._analyses.derivatives.paths import Following
from musejax._analyses.derivatives.plan import Figures, Plan, Planner, Route
from musejax._analyses.derivatives.weights import Weighing
from musejax._analyses.estimate import ValueTask
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.hardware import hardware
from musejax._driver.blocks import Blocks
from musejax._driver.devices import Device, Launch, traced_for
from musejax._driver.jobs import Job, digested
from musejax._driver.refining import Arrays, Choice
from musejax._driver.task import fitted_arrays
from musejax._guides.budget import Budget
from musejax._methods.guided import Guided
from musejax._methods.method import Method
from musejax._methods.sample import drawn
from musejax._problem.problem import Problem
from musejax._result.identity import Source
from musejax._result.result import Result
from musejax._result.summary import Rows, Summary, summarised
from musejax._result.tally import Digest, Tally

STREAM = "greeks-2"
FIRST_STREAM = "/greeks-1"  # ends those of release 0.3.0


class SlopesTask(ValueTask):
    """Its `report` makes what the caller gets from the task, a result and the plan."""

    has_bracket = False
    keeping = "keep what greeks returns"

    def __init__(
        self,
        problem: Problem,
        method: Method,
        devices: list[Device],
        wanted: Figures,
        report: Callable[["SlopesTask", Result, Plan], Any],
    ) -> None:
        super().__init__(problem, method, devices)
        self.wanted = wanted
        self.figures = tuple(wanted)
        self._report = report
        ends = np.cumsum([0, *(x.size for x in wanted.values())])
        self.places = {name: np.arange(*ends[i : i + 2]) for i, name in enumerate(wanted)}
        self.entries = int(ends[-1])
        # Plain MUSE has no rule, so one is fitted for the figures that follow it.
        follows = any(x.routes[0] == Route.PATHS for x in wanted.values())
        lacks_rule = follows and self.stages > 1 and not isinstance(method, Guided)
        self._ruling = Guided() if lacks_rule else self.method
        self.stream = f"{self._ruling.stream}/{STREAM}"
        self._planner: Planner | None = None  # It keeps the guides that it has moved.

    @property
    def _most_halvings(self) -> int:
        """More dates would multiply the cost of each of the fits."""
        return 0 if len(self.problem._parts) > 1 else super()._most_halvings

    def _block_size(self, problem: Problem, method: Method) -> int:
        """A block is drawn at several points, and holds rows of draws."""
        size = super()._block_size(problem, method)
        most = min(max(size // 4, method.lanes(problem)), hardware().block_numbers // self.entries)
        while size > max(most, 1):
            size //= 2
        return size

    def restored(self, fitted: Arrays) -> tuple[Problem, Method]:
        return super().restored(Plan.split(fitted, self.wanted)[1])

    def outdates(self, stream: str) -> bool:
        """Release 0.3.0 extrapolated American Greeks across the exercise boundary."""
        return stream.endswith(FIRST_STREAM) and len(self.problem._parts) > 1

    def migrated(self, tally: Tally) -> Tally:
        return tally._replace(rows=tally.rows and tally.rows.resized(self.entries))

    def reported(self, result: Result, fitted: Arrays) -> Any:
        return self._report(self, result, Plan.split(fitted, self.wanted)[0])

    def fit(self, source: Source, budget: Budget) -> Arrays:
        first = budget.first(1 / 3)  # Differences fill the guide again, and then take trial draws.
        if self._ruling is self.method:
            fitted = super().fit(source, first)
        else:
            super().fit(source, first)  # Plain MUSE only checks that it reaches the rewards.
            fitted = fitted_arrays(self._ruling, self.problem, source, first)
        self._planner = self._planner_for(source, fitted)
        return self._planner.plan(self.block_size(source.tile, fitted), budget.n).among(fitted)

    def _planner_for(self, source: Source, fitted: Arrays) -> Planner:
        ruling = self._ruling.restored(Choice.split(fitted)[1])
        guide = ruling.guide if isinstance(ruling, Guided) else None
        return Planner(self, self.wanted, source, fitted, guide)

    def blocks(self, source: Source, fitted: Arrays) -> Blocks:
        plan, fitted = Plan.split(fitted, self.wanted)
        planner = self._planner or self._planner_for(source, fitted)
        points, weighing = planner.points(plan), planner.weighing(plan)
        centre = None if points or weighing else planner.centre(plan.drifts)
        places = [i for route in Route for name in plan.named(route) for i in self.places[name]]
        job = centre, points, weighing, planner.following(plan), np.argsort(places)
        size = source.block_size
        launches = traced_for(_draw, job, size, self.devices)()

        def work(launch: Launch, job: Job) -> Tally:
            return self._tally(*launch(job.block_key(size), np.int32(job.count)))

        are_sharp = self.method._runs_on_host
        return Blocks(source.key, size, self.devices, launches, work, are_sharp=are_sharp)

    def _tally(self, value: Digest, summary: Summary | None) -> Tally:
        tally = Tally.of(jax.device_get(value))
        if summary is None:
            return tally
        rows = Rows.of(summary)
        for name, places in self.places.items():
            if not np.isfinite(rows.sums[0][places]).all():
                raise ValueError(
                    f"{name} is NaN or infinite: give the payoff a finite derivative and the spots "
                    f"a positive vol, or leave {name} out of which"
                )
        return tally._replace(rows=rows)


def _draw(
    centre: Case | None,
    points: Points | None,
    weighing: Weighing | None,
    following: Following | None,
    order: Array,
    key: Array,
    n: int,
    count: Array,
) -> tuple[Digest, Summary | None]:
    """The value's draws are the `centre`'s, or else those of the first route that makes any."""
    blocks = [drawn(*centre, key, n, count)] if centre else []
    rows = []
    terms: list[jax.Array] = []
    faults: list[jax.Array] = []
    if points:
        block, entries, *terms = points.draws(key, n, count)
        blocks.append(block)
        rows.append(entries)
    if weighing:
        block, entries = weighing.draws(key, n, count)
        blocks.append(block)
        rows.append(entries)
    if following:
        entries, *faults = following.draws(key, n, count)
        rows.append(entries)
    digest = digested(blocks[0]._replace(put_off=None, sums=None), count)
    if not rows:
        return digest, None
    summary, fault = _summary(rows, terms, order, [x.fault for x in blocks] + faults, count)
    return digest._replace(fault=fault), summary


@functools.partial(compiled, light=True)
def _summary(
    rows: list[jax.Array], terms: list[jax.Array], order: Array, faults: list[Array], count: Array
) -> tuple[Summary, jax.Array]:
    kinds = max(map(len, rows))
    whole = jnp.concatenate([jnp.pad(x, ((0, kinds - len(x)), (0, 0), (0, 0))) for x in rows], 1)
    return summarised(jnp.concatenate([*whole[:, order], *terms]), count), jnp.stack(faults).min()
