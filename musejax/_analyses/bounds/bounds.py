"""The entry point, and what it returns."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from musejax._analyses.bounds.dual import dual_gaps
from musejax._analyses.bounds.foresight import best_totals
from musejax._base.checks import brief, whole
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._driver.devices import beside, chosen_devices
from musejax._driver.estimate import estimate
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES
from musejax._methods.sample import check_job
from musejax._problem.problem import Problem, checked_problem, require_dates
from musejax._result import display, intervals, tails
from musejax._result.batches import Batches
from musejax._result.moments import Estimate, Moments
from musejax._result.tally import Tally

# A path of the upper bound costs about as much as this many of the lower's.
_DRAWS_PER_OUTER, _FEWEST_OUTER = 512, 512
_FIT, _DUAL = 1, 4  # Second words under the user's key. Blocks of draws have 0.


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Bracket:
    """What `bounds` returns. Printing it gives a summary.

    Attributes:
        low: the value of the guide's rule, an `Estimate` that is biased low.
        high: a martingale's upper bound, an `Estimate` that is biased high.
        n: the draws behind `low`.
        caveat, warnings, seconds: as in a `Result`.
    """

    low: Estimate
    high: Estimate
    n: int
    caveat: str | None
    warnings: tuple[str, ...]
    seconds: float = dataclasses.field(compare=False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """From the lower limit of `low` to the upper limit of `high`.

        It holds the value in at least this share of runs, unless the rule's losses are too rare
        for the upper bound's paths to meet. More draws cannot narrow it past the two biases.
        """
        low, high = (
            intervals.interval(side, Batches.empty(), level, "clt", 0)
            for side in (self.low, self.high)
        )
        return low[0], high[1]

    def _rows(self) -> display.Rows:
        left, right = (display.rounded(end, self.high.stderr) for end in self.interval())
        rows = [
            ("low", f"{display.plus_minus(*self.low)}, biased low: a fitted rule's value"),
            ("high", f"{display.plus_minus(*self.high)}, biased high: its martingale's bound"),
            ("95% interval", f"[{left}, {right}]"),
            ("work", f"{self.n:,} draws, {display.duration(self.seconds)}"),
        ]
        rows += [("note", self.caveat)] if self.caveat else []
        return rows + [("warning", warning) for warning in self.warnings]

    def __repr__(self) -> str:
        return display.as_text(self._rows())

    def _repr_html_(self) -> str:
        return display.as_html(self._rows())


@outside_any_mesh
def bounds(
    problem: Problem,
    key: Any,
    n: Any,
    *,
    method: Guided | None = None,
    devices: Any = None,
    progress: bool | None = None,
    max_nodes: float = MAX_NODES,
) -> Bracket:
    """The value between a fitted rule's and the upper bound of Andersen and Broadie.

    For a `Control` the upper bound is that of foresight, charged with the guide's controls.

    Both are biased, in opposite directions, for any guide. Neither makes an audit, so their error
    bars hold where audits give `estimate` heavy tails.

    Args:
        problem: a `Problem`, or an option from `bermudan`.
        key: a JAX key of either style, or an int.
        n: draws of the rule's value. The upper bound takes n / 512 nested paths, at least 512.
        method: `Guided(...)`, for its guide or for the options of the fit.
        devices, progress, max_nodes: as for `estimate`. The upper bound runs on one device.

    Example:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> low, high = mj.bounds(option, key=0, n=10**5).interval(0.95)  # around 8.1908
    """
    began, method = time.monotonic(), Guided() if method is None else method
    if is_traced((problem, key, n, method)):
        raise TypeError("bounds runs on the host: call it outside jit, vmap and grad")
    if not isinstance(method, Guided):
        raise TypeError(f"method is {brief(method)}: pass mj.Guided(...), or leave it out")
    n, words = whole("n", n), np.asarray(key_words(key))
    chosen = chosen_devices(devices)
    check_job(checked_problem(problem), method, n, max_nodes)
    unseen = problem._doubts(n)
    problem, method = current(problem, method)
    require_dates(problem, "bounds")
    with beside(chosen):
        guide = method.ready(problem, fold(words, 0, _FIT)).guide
    assert guide is not None

    options: Any = {"devices": devices, "progress": progress, "max_nodes": max_nodes}
    rule = estimate(problem, key, n, method=method._following(guide), **options)
    high, outer = (
        Estimate(rule.continuation, rule.stderr),
        max(n // _DRAWS_PER_OUTER, _FEWEST_OUTER),
    )
    if rule._stages > 1:
        timed = guide.timed(problem)
        upper = dual_gaps if problem._node.ways == 1 else best_totals
        with beside(chosen):
            draws = upper(timed, guide, fold(words, 0, _DUAL), outer)
        moments = Moments.of(draws * timed._horizon.worth_from(int(problem.start)))
        # Most gaps are zero and a few are large, so their variance is itself uncertain.
        stderr = tails.cautious_stderr(Tally.empty()._replace(moments=moments))
        gap_added = Estimate(high.value + moments.mean, math.hypot(high.stderr, stderr))
        high = gap_added if problem._node.ways == 1 else Estimate(moments.mean, stderr)
    # With one stage only the tails are judged, which is all that a run without audits has.
    doubts = tails.doubts(rule._tally, min(rule._stages, 1), remedy="give the guide factors")
    return Bracket(
        low=Estimate(rule.value, rule.stderr),
        high=Estimate(rule._or_immediate(high.value), high.stderr),
        n=rule.n,
        caveat=rule.caveat,
        warnings=(*unseen, *doubts),
        seconds=time.monotonic() - began,
    )
