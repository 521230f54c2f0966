"""Classical estimators to compare with. **All are biased.**

Each is a `method` for `estimate`, and works on any `Problem` with a last stage and no actions. A
result says which way it is biased, in print and in `result.bias`. Its standard error measures noise
only, so its interval need not hold the true value.

| Method | Bias | Nodes a draw, for T stages | The bias shrinks with |
|---|---|---|---|
| `PathMaximum()` | high | T | nothing |
| `BroadieGlasserman(branches=b)` | high, or by `side` low | 1 + b + ... + b^(T-1) | more branches |
| `LongstaffSchwartz()` | low | up to T | a better basis, more `paths` |
| `TsitsiklisVanRoy()` | usually high | 1 | a better basis, more `paths` |
| `StochasticGrid()` | low | 65 a stage, 512 a checked choice | more `paths` and `inner` |
| `StochasticGrid(side="direct")` | usually high | 64 | more `paths` and `branches` |
| `PolicyIteration()` | low | 65 a stage, 512 paths a checked choice | more `paths` and `inner` |
| `PolicyIteration(side="high")` | high | 513 T | more `inner`, down to the basis's error |

The last six fit on paths of their own, which `result.nodes` leaves out, and a checkpoint stores the
fit. `sample` cannot fit: pass it `method.ready(problem, key)`.
"""

from musejax.baselines._nested import PolicyIteration, StochasticGrid
from musejax.baselines._regression import LongstaffSchwartz, TsitsiklisVanRoy
from musejax.baselines._tree import Bounds, BroadieGlasserman, PathMaximum, tree_bounds

__all__ = [
    "Bounds",
    "BroadieGlasserman",
    "LongstaffSchwartz",
    "PathMaximum",
    "PolicyIteration",
    "StochasticGrid",
    "TsitsiklisVanRoy",
    "tree_bounds",
]
