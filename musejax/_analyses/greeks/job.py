"""What the runs of one call to `greeks` share."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from musejax._base.compile import on_cpu
from musejax._contracts.bermudan import Bermudan
from musejax._driver.blocks import run_blocks
from musejax._driver.goal import Goal
from musejax._driver.progress import Progress
from musejax._engine.random import fold
from musejax._problem.problem import width
from musejax._result.tally import Tally

# A block holds a few numbers for every draw and asset. This bounds their product, on a CPU and
# on an accelerator.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**21, 2**27

# Second words under the user's key. Blocks of draws have 0.
FIT, PILOT, RULE_PATHS, GRIDS = 1, 2, 3, 4


class Job(NamedTuple):
    option: Bermudan
    key: np.ndarray
    n: int
    devices: Any  # as the caller chose them
    progress: bool | None

    def key_for(self, purpose: int) -> np.ndarray:
        return np.asarray(fold(self.key, 0, purpose))

    def block_size(self, wanted: int) -> int:
        numbers = _CPU_NUMBERS if on_cpu() else _ACCELERATOR_NUMBERS
        return min(wanted, 2 ** max(math.floor(math.log2(numbers / width(self.option))), 0))

    def blocks(
        self, function: Callable[..., Any], args: tuple[Any, ...], reduce: Any, size: int
    ) -> Iterator[Any]:
        """The summaries of `function(option, *args, key, size, count)`, in order."""
        size, args = self.block_size(size), (self.option, *args)
        return run_blocks(
            function, args, reduce, key=self.key, size=size, n=self.n, devices=self.devices
        )

    def bar(self) -> Progress:
        return Progress(Goal(self.n, None, None), Tally.empty(), self.progress, math.inf)
