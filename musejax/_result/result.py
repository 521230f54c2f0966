"""What `estimate` returns."""

import dataclasses
import json
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from musejax._base import files
from musejax._base.checks import brief, whole
from musejax._base.records import Malformed
from musejax._result import moments, remaining, stored, tails
from musejax._result.bracket import Bracket
from musejax._result.display import Rows, as_html, as_text, duration, plus_minus, rounded
from musejax._result.identity import Fingerprint, Source
from musejax._result.moments import Estimate, Trace
from musejax._result.tally import Tally

_EXTRAPOLATED = "extrapolated from "  # as in `Refinement.bias`


class DeviceWork(NamedTuple):
    """What one device gave to a result. `seconds` leaves out compilation and waiting."""

    name: str
    seconds: float
    nodes: int
    blocks: int

    def plus(self, other: "DeviceWork") -> "DeviceWork":
        seconds = self.seconds + other.seconds
        nodes = self.nodes + other.nodes
        return DeviceWork(self.name, seconds, nodes, self.blocks + other.blocks)


def add_work(totals: dict[str, DeviceWork], more: Iterable[DeviceWork]) -> None:
    for work in more:
        totals[work.name] = totals[work.name].plus(work) if work.name in totals else work


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Result:
    """What `estimate` returns: a value, its error and what it cost. Printing it gives a summary.

    It keeps moments, the most extreme draws and at most 1,024 sums of batches, so its size does not
    grow with `n`. For the draws themselves, use `sample`. Two results are equal when all but their
    timings and devices are.

    Attributes:
        method: the method and its main settings.
        bias: why and which way the draws are biased, or None if they are not.
        caveat: what the value is unbiased for, if that is not the model as stated.
        immediate: the reward for stopping today, or None if that is not allowed.
        complete: False if the run ended short of the `n` or `tol` asked for.
        seconds: wall time with fitting and compilation, summed over resumed and merged runs.
        devices: the `name`, busy `seconds`, `nodes` and `blocks` of each device.
    """

    method: str
    bias: str | None
    caveat: str | None
    immediate: float | None
    complete: bool
    seconds: float = dataclasses.field(compare=False)
    devices: tuple[DeviceWork, ...] = dataclasses.field(compare=False)
    _notes: tuple[str, ...]  # warnings about how the run ended
    _stages: int  # how many are left to stop at
    _sources: tuple[Source, ...]
    _problem: Fingerprint | Callable[[], Fingerprint] = dataclasses.field(compare=False)
    _tally: Tally
    _doubts: tuple[str, ...] = ()  # about the error bar, that the draws cannot show
    _has_lower_bound: bool = False  # whether a refinement's levels, if any, differ in their dates
    _bracket: Bracket | None = dataclasses.field(compare=False, default=None)

    @property
    def value(self) -> float:
        """The estimate: `continuation`, or `immediate` if that is allowed and larger.

        That maximum is biased high by at most 0.4 standard errors, at an exact tie.
        """
        return self._or_immediate(self.continuation)

    @property
    def continuation(self) -> float:
        """The value of waiting: the mean of the draws."""
        return self._tally.moments.mean if self.n or not self._stages else math.nan

    @property
    def stderr(self) -> float:
        """The standard error of `continuation`, which bounds that of `value`.

        A guided run's includes the rounding of the problem's numbers, which it can come near to.
        """
        return self._tally.estimate().stderr if self._stages else 0.0

    @property
    def n(self) -> int:
        """The number of draws."""
        return self._tally.n

    @property
    def nodes(self) -> int:
        """The number of states simulated for the draws."""
        return self._tally.nodes

    @property
    def rule(self) -> Estimate | None:
        """Guided only: the value of waiting and then following the guide's rule, or else None.

        No rule beats the optimum, so its mean is a lower bound.
        """
        return self._tally.estimate(self._tally.audits.rule) if self._tally.audits else None

    @property
    def gap(self) -> Estimate | None:
        """Guided only: what that rule loses against the optimum, `continuation - rule.value`."""
        return self._tally.audits.gap.estimate if self._tally.audits else None

    @property
    def audits(self) -> int | None:
        """Guided only: how many draws audited the rule."""
        return self._tally.audits.made if self._tally.audits else None

    @property
    def corrections(self) -> int | None:
        """Guided only: how many draws an audit changed."""
        return self._tally.audits.corrections if self._tally.audits else None

    @property
    def lower_bound(self) -> Estimate | None:
        """With exercise at any time: the value of the Bermudan option on the finest grid."""
        if not (self._tally.grids and self._has_lower_bound):
            return None
        waiting = self._tally.estimate(self._tally.grids[0])
        return waiting._replace(value=self._or_immediate(waiting.value))

    @property
    def remaining_bias(self) -> float | None:
        """About how far `value` is from continuous time's, apart from `stderr`.

        It is measured for stepped models and for exercise at any time, and is otherwise None. If
        `substeps=` fixed the grid, it holds that grid's whole error.
        """
        if not self._tally.grids:
            return None
        bias = remaining.remaining_bias(self._tally)
        return remaining.of_value(bias, self.continuation, self.immediate)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to take care, each with its remedy. The error bar is in doubt if:

        - there are under 100 draws, or all of them are zero;
        - three draws hold half of the variance, or the skewness of the mean passes 0.5;
        - under 30 audits corrected the guide's rule;
        - `gap` is over two errors from zero, and its error is over 3 times that of `rule`;
        - the method or the problem is known to have heavy tails, as plain MUSE with a large `r`.

        A rule that is right gets no corrections. So few corrections raise no warning if what the
        rule may lose is under a tenth of the standard error, or at the level of rounding. Nor do
        they if floors settled nearly every path, or if at least 30 audits were made and 30
        corrections of the expected size would move the value by under half a standard error.
        """
        bias = self.remaining_bias if _EXTRAPOLATED in (self.bias or "") else None
        coarse = remaining.doubts(self.value, self.stderr, bias or 0.0)
        return (*self._notes, *self._doubts, *tails.doubts(self._tally, self._stages), *coarse)

    @property
    def bounds(self) -> Bracket | None:
        """If the result warns of its error bar: bounds that hold all the same, as from `bounds`.

        A run of plain MUSE has no guide. It fits one, and draws for them, when this is first read.
        A guided run that had used up its `max_seconds` draws for them then too.
        """
        if not self._is_in_doubt:
            return None
        if later := vars(self).pop("_later", None):
            object.__setattr__(self, "_bracket", later())
        return self._bracket

    @property
    def _is_in_doubt(self) -> bool:
        return bool(self._doubts or tails.doubts(self._tally, self._stages))

    def _bracketed_by(self, later: Callable[[], Bracket]) -> "Result":
        object.__setattr__(self, "_later", later)
        return self

    @property
    def _fingerprint(self) -> Fingerprint:
        return self._problem() if callable(self._problem) else self._problem

    def __getstate__(self) -> dict[str, object]:
        state = {name: x for name, x in vars(self).items() if name != "_later"}
        return state | {"_problem": self._fingerprint}

    @property
    def trace(self) -> Trace:
        """Arrays `n`, `value` and `stderr` of the running `continuation`, at up to 1024 points."""
        return self._tally.batches.trace()

    def interval(
        self, level: float = 0.95, *, method: str = "clt", resamples: int = 9999
    ) -> tuple[float, float]:
        """A confidence interval for the value, widened on each side by any `remaining_bias`.

        If `gap` is clearly not zero and has over 3 times the error of `rule`, the standard error
        may lack rare corrections. Each side is then also wider by `gap`, so one passes `rule`.

        Args:
            level: its nominal coverage.
            method: "clt", "bootstrap" (percentile) or "bca". The last two resample the draws
                themselves up to 1024 draws, and beyond that the sums of up to 1024 batches.
            resamples: how many resamples they take, at least 100. The seed is fixed.

        Returns:
            The pair `(low, high)`.
        """
        resamples = whole("resamples", resamples, minimum=100)
        margin = remaining.remaining_bias(self._tally) if self._tally.grids else 0.0
        margin += tails.unsettled_gap(self._tally, self._stages)
        return self._interval(margin, level, method, resamples)

    def _interval(
        self, margin: float, level: float, method: str, resamples: int
    ) -> tuple[float, float]:
        estimate = Estimate(self.continuation, self.stderr)
        low, high = moments.interval(estimate, self._tally.batches, level, method, resamples)
        return self._or_immediate(low - margin), self._or_immediate(high + margin)

    def merge(self, *others: "Result") -> "Result":
        """Pool the draws of independent runs of one problem.

        Unbiased runs merge whatever their methods, and biased ones need one method. Extrapolated
        ones merge whatever steps each chose, and `remaining_bias` is the pool's. Runs under the
        same key share draws, and are refused. A problem is recognised by what it computes, to about
        six digits, and not by the names of its functions. So a run may come from another machine or
        release. Files of release 0.3.0 and earlier cannot show a number that stood beside an
        infinity or a far larger one, such as a bond's call price: check those terms yourself.

        Args:
            *others: results with keys of their own.

        Returns:
            A new result, with the draws and the work of all.
        """
        merged = self
        for other in others:
            merged._check_mergeable(other)
            devices = {work.name: work for work in merged.devices}
            add_work(devices, other.devices)
            merged = dataclasses.replace(
                merged,
                method=" and ".join(
                    dict.fromkeys(f"{merged.method} and {other.method}".split(" and "))
                ),
                bias=joined_biases(merged.bias, other.bias),
                complete=merged.complete and other.complete,
                seconds=merged.seconds + other.seconds,
                devices=tuple(devices.values()),
                _notes=tuple(dict.fromkeys(merged._notes + other._notes)),
                _doubts=tuple(dict.fromkeys(merged._doubts + other._doubts)),
                _bracket=merged._bracket or other._bracket,
                _problem=(merged if merged._fingerprint.detail else other)._fingerprint,
                _sources=merged._sources + other._sources,
                _tally=merged._tally.merged(other._tally),
            )
        return merged

    def to_json(self) -> str:
        """The whole result as one line of JSON, which `from_json` reads back exactly.

        | Keys | Content |
        |---|---|
        | `format`, `version` | `"musejax result"` and 4 |
        | `value`, `stderr`, `continuation`, `immediate`, `remaining_bias` | as the attributes |
        | `n`, `nodes`, `seconds`, `audits`, `corrections` | as the attributes |
        | `method`, `bias`, `caveat`, `complete`, `warnings` | as the attributes |
        | `interval` | `[low, high]` at 95% |
        | `rule`, `gap`, `lower_bound` | `{value, stderr}`, or `null` |
        | `bracket` | `bounds`, or `null` |
        | `devices` | a list of `{name, seconds, nodes, blocks}` |
        | `sources` | for each merged run, its `key`, `stream`, `float_bits`, `tile`, `block_size` |
        | `problem`, `tally`, `stages`, `notes`, `doubts`, `has_lower_bound` | for musejax itself |

        A figure that is not finite is `null`. `stream` names the mapping from keys to draws. The
        first call compiles one small program, which records the problem.
        """
        return json.dumps(stored.result_record(self), allow_nan=False)

    @classmethod
    def from_json(cls, source: str | bytes | os.PathLike[str]) -> "Result":
        """Read what `to_json` or `musejax price --json` wrote, or the result in a checkpoint.

        Every earlier version is read, in UTF-8, 16 or 32, with any whitespace, order of keys or
        spelling of numbers. A later version is refused, and so is a result whose figures contradict
        its own sums.

        Args:
            source: JSON text, or the `pathlib.Path` of a file. A string is never taken for a path.

        Returns:
            The result as it was stored.
        """
        if not isinstance(source, str | bytes | os.PathLike):
            raise TypeError(f"source is {brief(source)}: pass JSON text or a pathlib.Path")
        is_file = isinstance(source, os.PathLike)
        text = (
            source
            if isinstance(source, str | bytes)
            else files.with_retries(Path(source).read_bytes)
        )
        try:
            return stored.read_result(cls, files.parse(text))
        except Malformed as error:
            name = source if is_file else "source"
            remedy = "" if is_file else ", or a pathlib.Path to it"
            raise ValueError(
                f"{name!s} is not an intact musejax result ({error}): pass the unchanged output of "
                f"to_json or --json{remedy}"
            ) from None

    def _check_mergeable(self, other: "Result") -> None:
        if not isinstance(other, Result):
            raise TypeError(f"cannot merge {brief(other)}: pass results, as in a.merge(*others)")
        # Unbiased draws all have one mean, and the default method may change between releases.
        own, theirs = (kind_of_bias(r.bias) for r in (self, other))
        if own[1] != theirs[1] and (self.caveat or other.caveat):
            raise ValueError(
                "only one of the results is extrapolated to continuous time, and the other has "
                "substeps= or is of release 0.3.0 or earlier: merge runs of one kind"
            )
        if not self._fingerprint.matches(other._fingerprint):
            raise ValueError("the results are of different problems: merge runs of one problem")
        if own != theirs or (own[0] and self.method != other.method):
            raise ValueError(
                f"the results used {self.method} and {other.method}: merge unbiased runs, or runs "
                "of one method"
            )
        if {source.key for source in self._sources} & {source.key for source in other._sources}:
            raise ValueError(
                "the results used the same key, so they share draws and the merged error would be "
                "too small: give each run its own key"
            )

    def _or_immediate(self, waiting: float) -> float:
        return waiting if self.immediate is None else max(waiting, self.immediate)

    def __repr__(self) -> str:
        return as_text(_rows(self))

    def _repr_html_(self) -> str:
        return as_html(_rows(self))


def kind_of_bias(bias: str | None) -> tuple[str, bool]:
    """The method's own, and whether the draws are extrapolated from any steps."""
    own, extrapolated, _ = (bias or "").partition(_EXTRAPOLATED)
    return own, bool(extrapolated)


def joined_biases(first: str | None, second: str | None) -> str | None:
    """Of two of the same kind, which may name other steps."""
    steps = (second or "").partition(_EXTRAPOLATED)[2]
    return first if first is None or steps in first else f"{first}, and from {steps}"


def _rows(r: Result) -> Rows:
    low, high = (rounded(end, r.stderr) for end in r.interval())
    rows = [
        ("value", plus_minus(r.value, r.stderr) + ("" if r.complete else "  (incomplete)")),
        ("95% interval", f"[{low}, {high}]"),
    ]
    if r._is_in_doubt and r._bracket:
        notes = "".join(f"; {note}" for note in r._bracket.warnings)
        rows.insert(0, ("bounds", f"{r._bracket._shown()} at 95%, safer than the error bar{notes}"))
    if r.immediate is not None:
        # Where it is best to exercise at once, waiting extrapolates to a tie.
        later = r._tally.grids[0].mean if r.lower_bound else r.continuation
        choice = "exercise" if r.immediate > later else "wait"
        waiting = plus_minus(r.continuation, r.stderr)
        rows.append(("today", f"{choice}: {r.immediate:.7g} now against {waiting} for waiting"))
    rows.append(("method", f"{r.method}, {r.bias or 'unbiased'}"))
    if r.remaining_bias is not None:
        rows.append(("bias left", f"about {r.remaining_bias:.1g}, which the interval includes"))
    if r.lower_bound is not None:
        rows.append(("lower bound", f"{plus_minus(*r.lower_bound)}, the finest grid's value"))
    if r.rule is not None and r.gap is not None:
        rows.append(("guide's rule", f"{plus_minus(*r.rule)}, which loses {plus_minus(*r.gap)}"))
        rows.append(("audits", f"{r.audits:,}, of which {r.corrections:,} corrected the rule"))
    used = sum(device.blocks > 0 for device in r.devices)
    where = f" on {used} devices" if used > 1 else ""
    rows.append(("work", f"{r.n:,} draws, {r.nodes:,} nodes, {duration(r.seconds)}{where}"))
    if r.caveat:
        rows.append(("note", r.caveat))
    return rows + [("warning", warning) for warning in r.warnings]
