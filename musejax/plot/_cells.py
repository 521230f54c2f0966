"""A grid of states to colour: stage against one number, or two numbers at one stage."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from musejax._base.checks import brief, floats, whole
from musejax._base.pytree import PyTree
from musejax._problem.problem import Problem
from musejax.plot._canvas import canvas, matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Cells(NamedTuple):
    stages: np.ndarray
    grids: list[np.ndarray]
    states: PyTree

    @classmethod
    def checked(
        cls, problem: Problem, stages: np.ndarray, x: object, y: object, k: object, state: object
    ) -> "Cells":
        if (y is None) != (k is None):
            raise TypeError("k and y go together: pass both for two dimensions, or neither for one")
        grids = [_checked_grid("x", x)] + ([] if y is None else [_checked_grid("y", y)])
        if k is not None:
            stages = np.array([whole("k", k, minimum=stages[0], maximum=stages[-1])])
        return cls(stages, grids, _states(problem, grids, state))

    def drawn(
        self, ax: "Axes | None", codes: np.ndarray, colours: Mapping[str, object], title: str
    ) -> "Axes":
        """`codes` (stages, states) number the entries of `colours`."""
        ax, (stages, grids, _) = canvas(ax), self
        palette = matplotlib("colors").ListedColormap(list(colours.values()))
        style = {"cmap": palette, "vmin": -0.5, "vmax": len(colours) - 0.5}
        if len(grids) == 1:
            edges = np.append(stages, stages[-1] + 1) - 0.5
            ax.pcolormesh(edges, _edges(grids[0]), codes.T, **style)
            ax.set(xlabel="stage", ylabel="x", title=title)
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        else:
            ax.pcolormesh(*map(_edges, grids), codes.reshape(len(grids[1]), -1), **style)
            ax.set(xlabel="x", ylabel="y", title=f"stage {stages[0]}, {title}")
        patch = matplotlib("patches").Patch
        legend = [patch(color=colour, label=name) for name, colour in colours.items()]
        ax.legend(handles=legend, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax


def _checked_grid(name: str, values: object) -> np.ndarray:
    grid = np.ravel(floats(name, values, max_ndim=1))
    if grid.size < 2 or np.any(np.diff(grid) <= 0):
        raise ValueError(f"{name} is {brief(values)}: pass two or more increasing numbers")
    return grid


def _edges(grid: np.ndarray) -> np.ndarray:
    padded = np.pad(grid, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def _states(problem: Problem, grids: list[np.ndarray], state: object) -> PyTree:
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
