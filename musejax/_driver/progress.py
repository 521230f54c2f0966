"""What a user hears during a run: a progress bar, and early word of a `tol` that is far off."""

import math
import time
from typing import Self

from musejax._base.bar import new_bar
from musejax._base.checks import warn
from musejax._driver.goal import Goal
from musejax._result.display import duration, plus_minus
from musejax._result.tally import Tally

LONG_WAIT = 600.0  # seconds still to go that deserve a warning
_TIMED_FOR = 1.0  # seconds of drawing before a projection is worth a warning


class Progress:
    def __init__(self, goal: Goal, start: Tally, show: bool | None, deadline: float) -> None:
        self._goal, self._deadline = goal, deadline
        self._began, self._first = time.monotonic(), start.n
        self._projected = self._warned = False
        self._bar = new_bar(show, total=goal.n, initial=start.n, unit=" draws", unit_scale=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, tally: Tally) -> None:
        if self._bar is None or tally.n <= self._first:
            return
        in_time = tally.n + self._speed(tally) * max(self._deadline - time.monotonic(), 0)
        total = min(self._goal.n or math.inf, self._goal.draws_for_tol(tally) or math.inf, in_time)
        self._bar.total = max(total, tally.n) if total < math.inf else None
        self._bar.set_postfix_str(plus_minus(*tally.estimate()), refresh=False)
        self._bar.update(tally.n - self._bar.n)

    def check_tol(self, tally: Tally, max_nodes: float) -> None:
        """Raise if `tol` would take over `max_nodes`. Warn once if it is otherwise far off."""
        goal, draws = self._goal, self._goal.draws_for_tol(tally)
        if draws is None or tally.n <= self._first:
            return
        if tally.rounding >= (goal.tol or 0) and goal.n is None and goal.max_seconds is None:
            raise ValueError(
                f"tol={goal.tol:g} is below the {tally.rounding:.1e} that rounding moves the value "
                f"by (so far {plus_minus(*tally.estimate())}): raise tol, or set JAX_ENABLE_X64=1"
            )
        seconds = (draws - tally.n) / self._speed(tally)
        outlook = f"tol={goal.tol:g} needs about {draws:.1e} draws and {duration(seconds)} more"
        nodes = min(draws, goal.n or math.inf) * tally.nodes / tally.n
        # Only the first projection can refuse: later, an error would throw real work away.
        is_first, self._projected = not self._projected, True
        if is_first and goal.max_seconds is None and nodes > max_nodes:
            raise ValueError(
                f"{outlook}, above max_nodes={max_nodes:.1e} (so far "
                f"{plus_minus(*tally.estimate())}): raise tol, set max_seconds, or raise "
                "max_nodes"
            )
        now = time.monotonic()
        if self._warned or now < self._began + _TIMED_FOR:
            return
        if draws > (goal.n or math.inf):
            advice = "the run will end at n before that"
        elif now + seconds > self._deadline:
            advice = "the run will end at max_seconds before that"
        elif seconds > LONG_WAIT:
            advice = "raise tol or set max_seconds if that is too long"
        else:
            return
        self._warned = True
        if self._bar is not None:
            self._bar.clear()
        warn(f"{outlook}: {advice}")

    def _speed(self, tally: Tally) -> float:
        return (tally.n - self._first) / max(time.monotonic() - self._began, 1e-6)
