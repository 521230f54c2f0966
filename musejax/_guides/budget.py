"""The time and the accuracy that a fit may aim for."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Budget(NamedTuple):
    """What a fit may know of the run that follows it."""

    n: float = math.inf
    tol: float | None = None
    max_seconds: float = math.inf
    until: float = math.inf  # on the monotonic clock: when the fit should end
    progress: bool | None = None
    # Takes a stand-in with the shapes of what is being fitted, to compile the run meanwhile.
    foresee: Callable[[Any], Any] = id

    def first(self, share: float) -> "Budget":
        """With this share of the time that is left."""
        now = time.monotonic()
        return self._replace(until=now + share * (self.until - now))


UNKNOWN = Budget()
