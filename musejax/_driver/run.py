"""One call's drawing: merge blocks in order, save now and then, and stop when the goal says so."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from musejax._base.checks import warn
from musejax._base.files import Refusal
from musejax._driver.blocks import Dealer, Halt, Span
from musejax._driver.checkpoint import Checkpoint, State
from musejax._driver.devices import Device, Launch, device_name
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.interrupt import CtrlC, Interrupted
from musejax._driver.jobs import LONGEST_SPAN, Layout, Worker
from musejax._driver.pool import Pool
from musejax._driver.progress import Progress
from musejax._result.display import duration
from musejax._result.result import DeviceWork, Result, add_work
from musejax._result.tally import Tally


class _Ledger(NamedTuple):
    """Replaced whole and never changed, so that an interrupt cannot leave it half updated."""

    tally: Tally
    devices: dict[str, DeviceWork]

    @classmethod
    def of(cls, result: Result) -> "_Ledger":
        return cls(result._tally, {work.name: work for work in result.devices})

    def plus(self, span: Span, size: int) -> "_Ledger":
        devices, tally, ((own, seconds), *helpers) = (
            dict(self.devices),
            span.outcome.tally,
            span.work,
        )
        add_work(devices, [DeviceWork(own, seconds, tally.nodes, -(-tally.n // size))])
        add_work(devices, [DeviceWork(name, seconds, 0, 0) for name, seconds in helpers])
        return _Ledger(self.tally.merged(tally), devices)


class Run:
    def __init__(
        self,
        state: State,
        goal: Goal,
        team: Team,
        checkpoint: Checkpoint | None,
        began: float,
        doubts: Callable[[int], list[str]],
    ) -> None:
        self._doubts = doubts
        self._late: str | None = None
        self._start, self._goal, self._team, self._began = state, goal, team, began
        self._checkpoint = checkpoint if team.leads else None
        self._all = _Ledger.of(state.result)
        self._whole = _Ledger.of(state.whole or state.result)
        self._deadline = began + (goal.max_seconds or math.inf)
        self._halt = Halt.NO
        self._next_save = 0.0
        # A new run is saved at once, for the sake of its guide.
        self._saved_n = state.result.n if state.result.seconds else None
        self._save_failure: str | None = None

    @property
    def reached(self) -> bool:
        return self._goal.reached(self._all.tally, self._start.result._stages)

    def draw(
        self,
        devices: list[Device],
        launches: list[Launch],
        worker: Worker,
        show: bool | None,
        max_nodes: float,
    ) -> None:
        source, n = self._start.result._sources[-1], (self._goal.n or math.inf) - self._start.kept
        layout = Layout(source.key, source.block_size, n, LONGEST_SPAN)
        if (now := time.monotonic()) > self._deadline:
            self._late = (
                f"compiling and the least fit took {duration(now - self._began)}, longer than "
                "max_seconds, so the run made one block of draws: raise max_seconds, or call "
                "again, which compiles nothing"
            )
        names = self._team.exchange([device_name(device) for device in devices])
        idle = {name: DeviceWork(name, 0.0, 0, 0) for some in names for name in some}
        self._whole = self._whole._replace(devices=idle | self._whole.devices)
        show = show if self._team.leads else False
        try:
            with (
                Pool(devices, launches, worker.do) as pool,
                Progress(self._goal, self._whole.tally, show, self._deadline) as progress,
                CtrlC() as ctrl_c,
            ):
                first = self._whole.tally.n - self._start.kept
                dealer = Dealer(pool, self._team, layout, first, splits=True)
                self._merge_blocks(dealer, progress, ctrl_c, max_nodes)
            # A press during the last block must still stop the caller's loop.
            if ctrl_c.pressed and self._team.size == 1:
                self._halt = Halt.INTERRUPT
        except KeyboardInterrupt:
            self._halt = Halt.INTERRUPT
        finally:
            self._saved_n = None  # How the run ended is news, even if no draw is.
            self.save()
        if self._halt == Halt.INTERRUPT:
            raise Interrupted(self.result()) if self._all.tally.n else KeyboardInterrupt

    def _merge_blocks(
        self, dealer: Dealer, progress: Progress, ctrl_c: CtrlC, max_nodes: float
    ) -> None:
        def halt() -> Halt:
            late = time.monotonic() >= self._deadline
            return Halt.INTERRUPT if ctrl_c.pressed else Halt.TIME if late else Halt.NO

        for ready in dealer.rounds(halt):
            self._halt = dealer.halt
            for span in ready:
                self._all = self._whole.plus(span, dealer.layout.size)
                if span.job.count == dealer.layout.span(span.job.first):
                    self._whole = self._all
                if self.reached:
                    return
            progress.show(self._whole.tally)
            progress.check_tol(self._whole.tally, max_nodes)
            if time.monotonic() >= self._next_save:
                self.save()

    def claim(self) -> None:
        """The first save. If another run took the path during the fit, this one ends here."""
        self._team.from_leader(lambda: self.save(first=True))

    def save(self, *, first: bool = False) -> None:
        if self._checkpoint is None or self._saved_n == self._all.tally.n:
            return
        began = time.monotonic()
        whole = None if self._whole.tally.n == self._all.tally.n else self._as_result(self._whole)
        try:
            self._checkpoint.save(self._start._replace(result=self.result(), whole=whole))
            self._saved_n, self._save_failure = self._all.tally.n, None
        except (OSError, Refusal) as error:
            if first and isinstance(error, Refusal):
                raise
            # The draws in memory are worth more than the file, so the run goes on and tries again.
            cause = f"it {error.reason}" if isinstance(error, Refusal) else error.strerror
            failure = (
                f"{self._checkpoint.name} could not be saved ({cause}): "
                "keep this result with to_json"
            )
            if self._save_failure is None:
                warn(failure)
            self._save_failure = failure
        now = time.monotonic()
        self._next_save = now + self._checkpoint.pause(now - self._began, now - began)

    def result(self) -> Result:
        goal, tally, notes = self._goal, self._all.tally, []
        missed = goal.shortfall(tally) if self._start.result._stages else None
        complete = missed is None and (self.reached or self._halt == Halt.TIME)
        if not complete:
            notes.append(f"{self._why_incomplete()}{f' before {missed}' if missed else ''}")
            notes[-1] += ": " + self._remedy()
        if goal.n is not None and tally.n > goal.n:
            notes.append(f"the checkpoint already held more than n={goal.n:,} draws: all are used")
        return dataclasses.replace(
            self._as_result(self._all), complete=complete, _notes=(*notes, *self._doubts(tally.n))
        )

    def final_result(self) -> Result:
        """The result, with process 0's clock and its news in every process."""
        result = self.result()
        seconds, *news = self._team.exchange([result.seconds, self._late, self._save_failure])[0]
        notes = (*result._notes, *filter(None, news))
        return dataclasses.replace(result, seconds=seconds, _notes=notes)

    def _why_incomplete(self) -> str:
        if self.reached:
            return "the run reached n"
        reasons = {Halt.TIME: "ran out of max_seconds", Halt.INTERRUPT: "was interrupted"}
        return f"the run {reasons.get(self._halt, 'was saved')}"

    def _remedy(self) -> str:
        if self.reached:
            return "raise n"
        return "with a checkpoint, the same call goes on from here"

    def _as_result(self, ledger: _Ledger) -> Result:
        return dataclasses.replace(
            self._start.result,
            seconds=self._start.result.seconds + time.monotonic() - self._began,
            devices=tuple(ledger.devices.values()),
            _tally=ledger.tally,
        )
