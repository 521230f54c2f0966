"""The time and the accuracy that a fit may aim for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from musejax._base.clock import work_time


class Budget(NamedTuple):
    """What a fit may know of the run that follows it."""

    n: float = math.inf
    tol: float | None = None
    # The `work_time` at which the run will end. It comes nearer as compiling takes its share.
    deadline: Callable[[], float] = lambda: math.inf
    progress: bool | None = None
    began: float = 0.0
    share: float = 1.0  # of the time from then to the deadline, by which the fit should end
    # Takes a stand-in with the shapes of what is being fitted, to compile the run meanwhile.
    foresee: Callable[[Any], Any] = id
    slowness: float = 1.0  # how many times longer than planned its work was found to take

    @property
    def seconds(self) -> float:
        """That are left for the fit and the run."""
        return max(self.deadline() - work_time(), 0)

    @property
    def until(self) -> float:
        """When the fit should end."""
        return self.began + self.share * (self.deadline() - self.began)

    def first(self, share: float) -> "Budget":
        """With this share of the fit's time that is left."""
        if self.until == math.inf:
            return self
        now = work_time()
        return self._replace(
            began=now, share=share * max(self.until - now, 0) / (self.seconds or 1)
        )


UNKNOWN = Budget()
