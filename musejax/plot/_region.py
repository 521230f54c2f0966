"""Where Algorithm 3 stops, on a grid of states."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from musejax._base.checks import brief, floats, whole
from musejax._base.pytree import PyTree
from musejax._methods.method import MAX_NODES, Method
from musejax._problem import Problem, checked_problem
from musejax._stopping.judge import Judge, require_concrete
from musejax._stopping.paths import later_stages, rewards_along
from musejax.plot._canvas import canvas, matplotlib

_COLOURS = {"go on": "#d6e4f0", "unresolved": "#f2c14e", "stop": "#b5482a"}


def exercise_region(
    problem: Problem,
    x: Any,
    y: Any = None,
    *,
    key: Any,
    k: int | None = None,
    state: Callable[..., PyTree] | None = None,
    n: int = 2**14,
    method: Method | None = None,
    max_nodes: Any = MAX_NODES,
    ax: Any = None,
) -> Any:
    """Colour a grid of states by the adaptive decision there: stop, go on, or unresolved.

    With `x` alone the grid is stage against x, for every stage but the last. With `y` too it is
    x against y at stage `k`. Each cell is a test of its own, at 95%.

    Args:
        problem: a `Problem`, or an option from `bermudan`.
        x: increasing values of the state's first number.
        y: increasing values of its second.
        key: a JAX key or an int.
        k: the stage, if `y` is given.
        state: `state(x)` or `state(x, y)` builds the state of a cell, to slice a larger one.
        n: the most draws for each cell.
        method: chosen as `estimate` does by default. A guide is fitted once.
        max_nodes: refuse a stage that is expected to visit more nodes than this.
        ax: the axes to draw on.

    Example:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> ax = mj.plot.exercise_region(option, range(70, 105), key=0)
    """
    colors, patches = matplotlib("colors"), matplotlib("patches")
    require_concrete(problem=problem)
    stages = later_stages(checked_problem(problem))[:-1]
    if stages.size == 0:
        raise ValueError("problem has no stage with a choice: pass one with two or more stages")
    if (y is None) != (k is None):
        raise TypeError("k and y go together: pass both for two dimensions, or neither for one")
    grids = [_checked_grid("x", x)] + ([] if y is None else [_checked_grid("y", y)])
    if k is not None:
        stages = np.array([whole("k", k, minimum=stages[0], maximum=stages[-1])])
    states = _states(problem, grids, state)
    judge = Judge(problem, key, n=n, method=method, max_nodes=max_nodes)
    cells = np.array([_colour_codes(judge, int(stage), states) for stage in stages])

    ax = canvas(ax)
    style = {"cmap": colors.ListedColormap(list(_COLOURS.values())), "vmin": -0.5, "vmax": 2.5}
    title = f"up to {judge.looks[-1]:,} draws a cell"
    if judge.method.bias:
        title += f", {judge.method.bias.partition(':')[0]}"
    if y is None:
        ax.pcolormesh(np.append(stages, stages[-1] + 1) - 0.5, _edges(grids[0]), cells.T, **style)
        ax.set(xlabel="stage", ylabel="x", title=title)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        ax.pcolormesh(*map(_edges, grids), cells.reshape(len(grids[1]), -1), **style)
        ax.set(xlabel="x", ylabel="y", title=f"stage {k}, {title}")
    legend = [patches.Patch(color=colour, label=name) for name, colour in _COLOURS.items()]
    ax.legend(handles=legend, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _checked_grid(name: str, values: Any) -> np.ndarray:
    grid = np.ravel(floats(name, values, max_ndim=1))
    if grid.size < 2 or np.any(np.diff(grid) <= 0):
        raise ValueError(f"{name} is {brief(values)}: pass two or more increasing numbers")
    return grid


def _edges(grid: np.ndarray) -> np.ndarray:
    padded = np.pad(grid, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def _states(problem: Problem, grids: list[np.ndarray], state: Any) -> PyTree:
    """The state of every cell along a first axis, with x changing fastest."""
    points = np.stack(np.meshgrid(*grids), axis=-1).reshape(-1, len(grids))
    if state is None:
        leaves, structure = jax.tree.flatten(problem.init)
        if len(leaves) != 1 or leaves[0].size != len(grids):
            raise ValueError(
                f"state is needed, as the problem's is not {len(grids)} number(s): pass a function "
                "from a grid point to a state"
            )
        return jax.tree.unflatten(structure, [points.reshape(-1, *leaves[0].shape)])
    if not callable(state):
        raise TypeError(f"state is {brief(state)}: pass a function from a grid point to a state")
    each = [problem.as_state("state", state(*point)) for point in points]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _colour_codes(judge: Judge, k: int, states: PyTree) -> np.ndarray:
    count = len(jax.tree.leaves(states)[0])
    rewards = rewards_along(judge.problem, [k], jax.tree.map(lambda x: x[:, None], states), count)
    verdicts = judge(k, states, rewards[:, 0], np.arange(count))
    return np.where(verdicts.resolved, 2 * verdicts.stop, 1)
