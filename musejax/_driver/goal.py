"""When a run may stop, and how far it still has to go.

With `tol`, the number of draws depends on the draws: a sample that has missed its rare large draws
shows too small a variance, and would stop too soon. Three guards keep that bias small. No run stops
before `LEAST_DRAWS`, and only at the end of a block. The test raises the variance by twice its own
standard error. While the error bar is in doubt, the run goes on to half of `tol`.

With `max_seconds`, compiling counts but always leaves half of the time to the work. The fit aims to
end within three quarters of the time, and takes fewer paths when it falls behind. At the deadline
every block already dealt is finished and counted, so that cheap trees are not favoured.
"""

import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, cast

from musejax._base import clock
from musejax._base.checks import positive, whole
from musejax._guides.budget import Budget
from musejax._result import tails
from musejax._result.tally import Tally

# `tol` stops no run before this many draws: a few lucky ones can have any variance.
LEAST_DRAWS = 10_000
# While the error bar is in doubt, `tol` also asks for this many times the draws that it would
# otherwise need, and for this many nodes, since a variance of zero meets any `tol` at once.
PATIENCE = 4
PATIENT_NODES = 2e7
_FIT_SHARE = 0.75  # of `max_seconds`, by which the fit should end
_WORKING_SHARE = 0.5  # of `max_seconds`, that a run works for however long it compiles
# With the last launch and the result, a run then ends within a tenth and a second of its time.
GRACE_SHARE = 0.08
GRACE_SECONDS = 0.7


class Mergeable(Protocol):
    """What is kept of some draws. A run with a tolerance or a progress bar keeps a `Tally`."""

    @property
    def n(self) -> int: ...
    @property
    def nodes(self) -> int: ...
    def merged(self, later: Self) -> Self: ...


class Target(NamedTuple):
    """A standard error that the mean of some draws is to reach."""

    name: str  # as the caller wrote it, such as "tol=0.01"
    tol: float
    tally: Tally
    stages: int = 1  # as for `tails.doubts`

    @property
    def is_missed(self) -> bool:
        return not self.tally.estimate().stderr <= self.tol

    @property
    def is_safely_met(self) -> bool:
        if self.is_missed:
            return False
        tally = self.tally
        stderr = tails.cautious_stderr(self.tally)
        if tails.doubts(tally, self.stages):
            noise = stderr**2 - tally.rounding**2
            patient = math.sqrt(PATIENCE * noise + tally.rounding**2)
            return patient <= self.tol and tally.nodes >= PATIENT_NODES
        return stderr <= self.tol

    @property
    def draws(self) -> float:
        """About how many it needs in all."""
        room = self.tol**2 - self.tally.rounding**2
        return self.tally.n * self.tally.moments.stderr**2 / room if room > 0 else math.inf


class Goal(NamedTuple):
    """A run ends at `n` draws, at `max_seconds`, or once all its targets are met."""

    n: int | None
    tol: float | None = None  # the target for the value
    max_seconds: float | None = None
    began: float = 0.0  # in `work_time`
    called: float = 0.0  # the same on the monotonic clock
    stages: int = 1  # that are left to stop at. With none there is nothing to draw.
    others: Callable[[Tally], list[Target]] | None = None  # targets besides `tol`
    least: int = LEAST_DRAWS

    @classmethod
    def checked(cls, caller: str, n: object, tol: object, max_seconds: object) -> "Goal":
        """Its time runs from now."""
        if n is None and tol is None and max_seconds is None:
            raise TypeError(
                f"{caller} needs to know when to stop: pass n (draws), tol (a standard error) or "
                "max_seconds"
            )
        n = None if n is None else whole("n", n)
        tol = positive("tol", tol)
        max_seconds = positive("max_seconds", max_seconds)
        return cls(n, tol, max_seconds, clock.work_time(), time.monotonic())

    @property
    def has_targets(self) -> bool:
        return self.tol is not None or self.others is not None

    @property
    def seconds(self) -> float:
        """Since the call, on the wall."""
        return time.monotonic() - self.called

    @property
    def deadline(self) -> float:
        """In `work_time`. Compiling counts, but leaves a share of the time to the work."""
        allowed = self.max_seconds or math.inf
        compiled = self.seconds - (clock.work_time() - self.began)
        return self.began + max(allowed - compiled, _WORKING_SHARE * allowed)

    def enforced(self) -> contextlib.AbstractContextManager[None]:
        """Within this, work is given up a little after `max_seconds`, compilation apart."""
        allowed = (1 + GRACE_SHARE) * (self.max_seconds or math.inf) + GRACE_SECONDS
        return clock.time_limit(self.began + allowed)

    @property
    def certain_draws(self) -> int:
        """How many draws to expect at least, for judging a job's size beforehand."""
        if self.n is not None and not self.has_targets and self.max_seconds is None:
            return self.n
        return min(self.n or self.least, self.least)

    def first(self, share: float) -> "Goal":
        """For a part of the work that may take this share of the time that is left."""
        now = clock.work_time()
        return self.until(now + share * (self.deadline - now))

    def until(self, deadline: float) -> "Goal":
        """With its time from now to this deadline, which may be past or infinite."""
        now = clock.work_time()
        seconds = max(deadline - now, 1e-9) if deadline < math.inf else None
        return self._replace(began=now, called=time.monotonic(), max_seconds=seconds)

    def budget(self, progress: bool | None) -> Budget:
        n = self.n or math.inf
        return Budget(n, self.tol, lambda: self.deadline, progress, self.began, _FIT_SHARE)

    def targets(self, drawn: Mergeable) -> list[Target]:
        tally = cast(Tally, drawn)
        own = [Target(f"tol={self.tol:g}", self.tol, tally, self.stages)] if self.tol else []
        return own + (self.others(tally) if self.others and drawn.n else [])

    def reached(self, drawn: Mergeable) -> bool:
        """Depends on the draws alone, so every device count and every resume stops alike."""
        if self.stages == 0 or (self.n is not None and drawn.n >= self.n):
            return True
        enough = self.has_targets and drawn.n >= self.least
        return enough and all(target.is_safely_met for target in self.targets(drawn))

    def shortfall(self, drawn: Mergeable) -> str | None:
        """What was asked for and not reached, if anything."""
        if self.stages == 0:
            return None
        if self.has_targets:
            return ", ".join(x.name for x in self.targets(drawn) if x.is_missed) or None
        return f"n={self.n:,}" if self.n is not None and drawn.n < self.n else None

    def farthest(self, drawn: Mergeable) -> Target | None:
        """The target that needs the most draws, once enough are in to tell."""
        targets = self.targets(drawn) if drawn.n >= self.least else []
        return max(targets, key=lambda target: target.draws, default=None)
