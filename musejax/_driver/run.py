"""The host's one loop: deal blocks, merge what is kept of them in order, and stop at the goal.

`estimate`, `greeks`, `bounds`, `tune_r` and the decisions each hand it a function that draws a
block and a summary that merges. It sees to devices, order, goals, progress and Ctrl-C.
"""

import math
import signal
import threading
from typing import Any, Generic, NamedTuple, Self, TypeVar

from musejax._base import clock
from musejax._driver.blocks import Blocks, Dealer, Halt, Pool, Span
from musejax._driver.devices import device_name
from musejax._driver.goal import Goal, Mergeable
from musejax._driver.hosts import Team
from musejax._driver.jobs import LONGEST_SPAN, Layout
from musejax._driver.progress import Progress
from musejax._result.result import DeviceWork, add_work

M = TypeVar("M", bound=Mergeable)
T = TypeVar("T")


class Interrupted(KeyboardInterrupt):
    """Raised when Ctrl-C ends a run that has finished some draws.

    The blocks in progress are finished first, and any checkpoint is saved. It is still a
    `KeyboardInterrupt`, so a loop or a notebook stops as its user meant it to. In a notebook,
    `sys.last_value.result` has the result afterwards.

    A second Ctrl-C does not wait, and keeps the blocks before the first unfinished one. That may
    leave out a large tree, so resume such a run before relying on it.

    Attributes:
        result: the finished work, marked incomplete: a `Result`, or from `greeks` a `Greeks`.

    Examples:
        >>> try:
        ...     result = mj.estimate(option, key=0, n=10**9)
        ... except mj.Interrupted as interrupt:
        ...     result = interrupt.result
    """

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return f"the finished work is in this exception's .result\n{self.result}"


class CtrlC:
    """Turns the first Ctrl-C into a flag. The second raises as usual."""

    def __init__(self) -> None:
        self.pressed = False
        # A handler of the caller's own is left alone, and only the main thread may set one.
        self._ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def __enter__(self) -> Self:
        if self._ours:
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, *error: object) -> None:
        if self._ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *signal_and_frame: object) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True


class Ledger(NamedTuple, Generic[M]):
    """Replaced whole and never changed, so that an interrupt cannot leave it half updated."""

    drawn: M
    devices: dict[str, DeviceWork]

    def plus(self, span: Span, size: int) -> "Ledger[M]":
        devices = dict(self.devices)
        ((own, seconds), *helpers) = span.work
        add_work(
            devices, [DeviceWork(own, seconds, span.outcome.nodes, -(-span.job.count // size))]
        )
        add_work(devices, [DeviceWork(name, seconds, 0, 0) for name, seconds in helpers])
        return Ledger(self.drawn.merged(span.outcome), devices)


class Listed(NamedTuple, Generic[T]):
    """One output for each block, for work that needs more of its draws than their statistics."""

    n: int = 0
    outputs: tuple[T, ...] = ()
    nodes: int = 0

    def merged(self, later: "Listed[T]") -> "Listed[T]":
        return Listed(self.n + later.n, self.outputs + later.outputs)


class Run(Generic[M]):
    """Draws that are merged into `start`. Without a team it uses this process alone.

    `StoredRun` adds a checkpoint and a `Result`.
    """

    def __init__(self, goal: Goal, start: M, team: Team | None = None) -> None:
        self._goal = goal
        self._team = team or Team(alone=True)
        self._halt = Halt.NO
        # `_whole` lacks a short last block, which a longer run must draw again in full.
        self._all = self._whole = Ledger(start, {})
        self._kept = 0  # draws that were made under other keys

    @property
    def reached(self) -> bool:
        return self._goal.reached(self._all.drawn)

    def draw(self, blocks: Blocks, show: bool | None = False, max_nodes: float = math.inf) -> M:
        """All the draws. Ctrl-C is raised once the blocks in progress are merged."""
        if self.reached:
            return self._all.drawn
        goal = self._goal
        team = self._team
        n = (goal.n or math.inf) - self._kept
        longest = LONGEST_SPAN if blocks.splits else 1
        layout = Layout(blocks.key, blocks.size, n, longest, blocks.opening(goal))
        names = team.exchange([device_name(device) for device in blocks.devices])
        idle = {name: DeviceWork(name, 0.0, 0, 0) for some in names for name in some}
        self._whole = self._whole._replace(devices=idle | self._whole.devices)
        first = self._whole.drawn.n
        try:
            with (
                Pool(blocks.devices, blocks.launches, blocks.work) as pool,
                Progress(goal, first, show if team.leads else False) as progress,
                CtrlC() as ctrl_c,
            ):
                dealer = Dealer(pool, team, layout, first - self._kept, splits=blocks.splits)
                self._merge_blocks(dealer, progress, ctrl_c, max_nodes)
            # A press during the last block must still stop the caller's loop.
            if ctrl_c.pressed and team.size == 1:
                self._halt = Halt.INTERRUPT
        except clock.Overdue:
            self._halt = Halt.OVERDUE
            if not self._all.drawn.n:
                raise
        except KeyboardInterrupt:
            self._halt = Halt.INTERRUPT
        finally:
            self._save(last=True)
        if self._halt == Halt.INTERRUPT:
            raise KeyboardInterrupt
        return self._all.drawn

    def _merge_blocks(
        self, dealer: Dealer, progress: Progress, ctrl_c: CtrlC, max_nodes: float
    ) -> None:
        def halt() -> Halt:
            if clock.is_overdue():
                return Halt.OVERDUE
            # A block that is dealt now would end about when one usually does.
            late = clock.work_time() + dealer.pool.usual_seconds >= self._deadline()
            return Halt.INTERRUPT if ctrl_c.pressed else Halt.TIME if late else Halt.NO

        for ready in dealer.rounds(halt):
            self._halt = dealer.halt
            for span in ready:
                self._all = self._whole.plus(span, dealer.layout.size)
                if span.job.count == dealer.layout.span(span.job.first):
                    self._whole = self._all
                if self.reached:
                    return
            progress.show(self._whole.drawn)
            progress.check_backlog(dealer.backlog)
            progress.check_tol(self._whole.drawn, max_nodes)
            self._save()

    def _deadline(self) -> float:
        return self._goal.deadline

    def _save(self, *, last: bool = False) -> None:
        """Called several times a second, and once more however the run ends."""
