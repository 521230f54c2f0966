"""When a run may stop, and how far it still has to go."""

import math
from typing import Any, NamedTuple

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


class Goal(NamedTuple):
    """The first of these to be reached ends the run."""

    n: int | None
    tol: float | None
    max_seconds: float | None

    @classmethod
    def checked(cls, n: Any, tol: Any, max_seconds: Any) -> "Goal":
        if n is None and tol is None and max_seconds is None:
            raise TypeError(
                "estimate needs to know when to stop: pass n (draws), tol (a standard error) or "
                "max_seconds"
            )
        n = None if n is None else whole("n", n)
        return cls(n, positive("tol", tol), positive("max_seconds", max_seconds))

    @property
    def certain_draws(self) -> int:
        """How many draws to expect at least, for judging a job's size beforehand."""
        if self.n is not None and self.tol is None and self.max_seconds is None:
            return self.n
        return min(self.n or LEAST_DRAWS, LEAST_DRAWS)

    def budget(self, began: float, progress: bool | None) -> Budget:
        seconds = self.max_seconds or math.inf
        return Budget(self.n or math.inf, self.tol, seconds, began + _FIT_SHARE * seconds, progress)

    def reached(self, tally: Tally, stages: int) -> bool:
        """Depends on the draws alone, so every device count and every resume stops alike."""
        if stages == 0 or (self.n is not None and tally.n >= self.n):
            return True
        if self.tol is None or tally.n < LEAST_DRAWS or tally.estimate().stderr > self.tol:
            return False
        stderr = tails.cautious_stderr(tally)
        if tails.doubts(tally, stages):
            noise = stderr**2 - tally.rounding**2
            patient = math.sqrt(PATIENCE * noise + tally.rounding**2)
            return patient <= self.tol and tally.nodes >= PATIENT_NODES
        return stderr <= self.tol

    def shortfall(self, tally: Tally) -> str | None:
        """What was asked for and not reached, if anything."""
        if self.tol is not None and tally.estimate().stderr <= self.tol:
            return None
        if self.tol is not None:
            return f"tol={self.tol:g}"
        return f"n={self.n:,}" if self.n is not None and tally.n < self.n else None

    def draws_for_tol(self, tally: Tally) -> float | None:
        """About how many draws `tol` needs in all, once enough are in to tell."""
        if self.tol is None or tally.n < LEAST_DRAWS:
            return None
        if tally.rounding >= self.tol:
            return math.inf
        ratio = tally.moments.stderr / self.tol / math.sqrt(1 - (tally.rounding / self.tol) ** 2)
        return tally.n * ratio * ratio
