"""What a fitted guide does, on a grid of states."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from musejax._analyses.stopping.paths import later_stages
from musejax._base.checks import brief
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.lanewise import first_largest
from musejax._guides.choice import choose
from musejax._guides.guide import Guide
from musejax._problem.problem import Problem, checked_problem
from musejax.plot._canvas import matplotlib
from musejax.plot._cells import Cells


def policy(
    problem: Problem,
    x: Any,
    y: Any = None,
    *,
    guide: Guide,
    k: int | None = None,
    state: Callable[..., PyTree] | None = None,
    labels: Any = None,
    ax: Any = None,
) -> Any:
    """Colour a grid of states by the action that a guide takes there, or by whether it stops.

    This is the fitted policy, whose loss a result reports as `gap`. `mj.decide` tests one state.

    Args:
        problem: a `Control`, or any other problem.
        guide: from `fit_guide`.
        labels: a name for each action.
        x, y, k, state, ax: as for `exercise_region`.

    Example:
        >>> option = mj.swing(mj.GBM(100, 0.3, 0.05), mj.Put(100), np.arange(1, 13) / 12, rights=3)
        >>> guide = mj.fit_guide(option, key=0)
        >>> mj.plot.policy(option, range(60, 110), guide=guide, state=lambda spot: (spot, 2, 0))
    """
    palette = matplotlib("cm").tab20
    if not isinstance(guide, Guide):
        raise TypeError(f"guide is {brief(guide)}: pass what mj.fit_guide returns")
    guide.shape.check(problem := checked_problem(problem))
    problem, guide = current(problem, guide)
    problem, ways = guide.timed(problem), problem._ways
    usual = [f"action {a}" for a in range(ways)] if ways > 1 else ["go on", "stop"]
    if len(set(labels := usual if labels is None else list(labels))) != len(usual):
        raise ValueError(f"labels is {brief(labels)}: pass {len(usual)} different names")
    stages = later_stages(problem)[: None if ways > 1 and not problem._endless else -1]
    if stages.size == 0:
        raise ValueError("problem has no stage with a choice: pass one with two or more stages")
    cells = Cells.checked(problem, stages, x, y, k, state)
    states = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), cells.states)
    codes, fault = zip(
        *(_codes(problem, guide, np.int32(k), states) for k in cells.stages), strict=True
    )
    faults.raise_if_any(fault)
    colours = {name: palette((2 * i + i // 10 + (i == 0)) % 20) for i, name in enumerate(labels)}
    return cells.drawn(ax, np.array(codes), colours, "the fitted policy")


@compiled
def _codes(problem: Problem, guide: Guide, k: Any, x: PyTree) -> tuple[jax.Array, jax.Array]:
    batch = Batch(problem)
    x = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, batch.init)
    choice = choose(batch, guide, k, x, 0, jnp.ones(jax.tree.leaves(x)[0].shape[-1], bool))
    if choice.actions is None:
        return choice.stops, choice.fault
    offers, taken, _ = choice.actions
    return jnp.where(k == batch.last, first_largest(offers), taken), choice.fault
