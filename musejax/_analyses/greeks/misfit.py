"""`price` gives no error bar, so it warns when another problem's guide has spoiled the mean."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from musejax._base.checks import warn
from musejax._base.compile import compiled
from musejax._base.pytree import is_traced
from musejax._engine.batch import Batch
from musejax._guides.guide import Guide
from musejax._methods.method import Block
from musejax._problem.problem import Problem

# Both are multiples of the standard deviation of a path's reward. Beyond the first, audits add more
# noise than simulating with no guide has. Beyond the second the rule loses so much that the audits
# which a run has not met matter too. A guide fitted at a vol of 0.2 stays under both at 0.25.
_NOISE, _LOSS = 2.0, 0.05


def check_fit(problem: Problem, guide: Guide | None, draws: Block) -> None:
    """Under `jit` the warning comes when the compiled code runs."""
    if guide is None or guide.origin is None:
        return
    far, stderr = _misfit(problem._grids[0] if problem._grids else problem, guide, draws)
    if is_traced(far):
        lax.cond(far, lambda: jax.debug.callback(_warn, far, stderr), lambda: None)
    else:
        _warn(far, stderr)


@compiled
def _misfit(problem: Problem, guide: Any, draws: Any) -> tuple[jax.Array, jax.Array]:
    n, corrections = draws.values.size, draws.values - draws.rule
    square = draws.notes.squares / n
    # The last term is the most that rounding leaves in the difference.
    deviation = jnp.sqrt(jnp.maximum(square - (draws.notes.paid / n) ** 2, 1e-6 * square))
    poor = (corrections.std() > _NOISE * deviation) | (corrections.mean() > _LOSS * deviation)
    at_home = guide.origin.compared(Batch(guide.timed(problem)))[1]
    return poor & ~at_home, draws.values.std() / n**0.5


def _warn(far: Any, stderr: Any) -> None:
    if far:  # Under `vmap` both branches of a choice run.
        warn(
            "the guide was fitted to a problem far from this one, so the price may be off by "
            f"{4 * stderr:.1g} or more: call fit_guide on this problem"
        )
