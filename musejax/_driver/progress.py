"""What a user hears during a run: a progress bar, and early word of a long wait."""

import math
from typing import Self, cast

from musejax._base.bar import new_bar
from musejax._base.checks import warn
from musejax._base.clock import work_time
from musejax._driver.goal import Goal, Mergeable
from musejax._result.display import duration, plus_minus
from musejax._result.tally import Tally

LONG_WAIT = 600.0  # seconds still to go that deserve a warning
LONG_STALL = 60.0  # and seconds in which no draw will finish
_TIMED_FOR = 1.0  # seconds of drawing before a projection is worth a warning


class Progress:
    def __init__(self, goal: Goal, first: int, show: bool | None) -> None:
        self._goal = goal
        self._began = work_time()
        self._first = first
        self._projected = self._warned = self._stalled = False
        self._bar = new_bar(show, total=goal.n, initial=first, unit=" draws", unit_scale=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, drawn: Mergeable) -> None:
        if self._bar is None or drawn.n <= self._first:
            return
        goal = self._goal
        target = self._goal.farthest(drawn)
        in_time = drawn.n + self._speed(drawn) * max(goal.deadline - work_time(), 0)
        total = min(goal.n or math.inf, target.draws if target else math.inf, in_time)
        self._bar.total = max(total, drawn.n) if total < math.inf else None
        self._bar.set_postfix_str(plus_minus(*cast(Tally, drawn).estimate()), refresh=False)
        self._bar.update(drawn.n - self._bar.n)

    def check_tol(self, drawn: Mergeable, max_nodes: float) -> None:
        """Raise if a target would take over `max_nodes`. Warn once if it is otherwise far off."""
        goal = self._goal
        target = self._goal.farthest(drawn)
        if target is None or drawn.n <= self._first:
            return
        tally = target.tally
        draws = target.draws
        if tally.rounding >= target.tol and goal.n is None and goal.max_seconds is None:
            raise ValueError(
                f"{target.name} is below the {tally.rounding:.1e} that rounding moves the value "
                f"by (so far {plus_minus(*tally.estimate())}): raise tol, or set JAX_ENABLE_X64=1"
            )
        seconds = (draws - tally.n) / self._speed(tally)
        forecast = f"{target.name} needs about {draws:.1e} draws and {duration(seconds)} more"
        nodes = min(draws, goal.n or math.inf) * tally.nodes / tally.n
        # Only the first projection can refuse: later, an error would throw real work away.
        is_first = not self._projected
        self._projected = True
        if is_first and goal.max_seconds is None and nodes > max_nodes:
            raise ValueError(
                f"{forecast}, above max_nodes={max_nodes:.1e} (so far "
                f"{plus_minus(*tally.estimate())}): raise tol, set max_seconds, or raise "
                "max_nodes"
            )
        now = work_time()
        if self._warned or now < self._began + _TIMED_FOR:
            return
        if draws > (goal.n or math.inf):
            advice = "the run will end at n before that"
        elif now + seconds > goal.deadline:
            advice = "the run will end at max_seconds before that"
        elif seconds > LONG_WAIT:
            advice = "raise tol or set max_seconds if that is too long"
        else:
            return
        self._warned = True
        self._warn(f"{forecast}: {advice}")

    def check_backlog(self, seconds: float) -> None:
        if seconds > LONG_STALL and not self._stalled:
            self._stalled = True
            self._warn(
                f"one draw has a rare, huge number of children, and needs about "
                f"{duration(seconds)} more: wait for it, as leaving it out would be a bias"
            )

    def _warn(self, message: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        warn(message)

    def _speed(self, drawn: Mergeable) -> float:
        return (drawn.n - self._first) / max(work_time() - self._began, 1e-6)
