"""Decisions on a grid of states: stage against one number, or two numbers at one stage."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from musejax._analyses.stopping.judge import Judge, amounts_at, require_concrete
from musejax._analyses.stopping.stopping_time import later_stages
from musejax._base.checks import Array, brief, floats, whole
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.random import Stream
from musejax._engine.rollout import Visit
from musejax._guides.guide import Guide, checked_guide
from musejax._methods.method import MAX_NODES, Method
from musejax._problem.control import require_stopping
from musejax._problem.problem import Problem, checked_problem
from musejax.plot._canvas import canvas, matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"go on": "#d6e4f0", "unresolved": "#f2c14e", "stop": "#b5482a"}


def exercise_region(
    problem: Problem,
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    key: int | Array,
    k: int | None = None,
    state: Callable[..., PyTree] | None = None,
    n: int = 2**14,
    method: Method | None = None,
    max_nodes: float = MAX_NODES,
    ax: "Axes | None" = None,
) -> "Axes":
    """Colour a grid of states by the adaptive decision there: stop, go on, or unresolved.

    With `x` alone the grid is stage against x, for every stage but the last. With `y` too it is
    x against y at stage `k`. Each cell is a test of its own, at 95%.

    Args:
        problem: a `Problem` or a contract, with a last stage and no actions.
        x: increasing values of the state's first number.
        y: increasing values of its second.
        key: a JAX key or an int.
        k: the stage, if `y` is given.
        state: `state(x)` or `state(x, y)` builds the state of a cell, to slice a larger one.
        n: the most draws for each cell.
        method: chosen as `estimate` does by default. A guide is fitted once.
        max_nodes: refuse a stage that is expected to visit more nodes than this.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> ax = mj.plot.exercise_region(option, range(70, 105), key=0)
    """
    matplotlib("colors")  # If it is missing, that is said before any work.
    require_concrete(problem=problem)
    require_stopping(checked_problem(problem), "exercise_region", "use mj.plot.policy")
    stages = later_stages(problem)[:-1]
    cells = _Cells.checked(problem, stages, x, y, k, state)
    judge = Judge(problem, key, n=n, method=method, max_nodes=max_nodes)
    codes = [_colour_codes(judge, int(stage), cells.states) for stage in cells.stages]
    title = f"up to {judge.looks[-1]:,} draws a cell"
    if judge.bias:
        title += f", {judge.bias.partition(':')[0]}"
    return cells.drawn(ax, np.array(codes), _COLOURS, title)


def _colour_codes(judge: Judge, k: int, states: PyTree) -> np.ndarray:
    amounts = amounts_at(judge.problem, k, states)
    verdicts = judge(k, states, amounts, np.arange(len(amounts.reward)))
    return np.where(verdicts.resolved, 2 * (verdicts.option > 0), 1)


def policy(
    problem: Problem,
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    guide: Guide,
    k: int | None = None,
    state: Callable[..., PyTree] | None = None,
    labels: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Colour a grid of states by the action that a guide takes there, or by whether it stops.

    This is the fitted policy, whose loss a result reports as `gap`. `mj.decide` tests one state.

    Args:
        problem: a `Control`, or any other problem.
        x: increasing values of the state's first number. Alone, it is drawn against the stage.
        y: increasing values of its second.
        guide: from `fit_guide`.
        k: the stage, if `y` is given.
        state: `state(x)` or `state(x, y)` builds the state of a cell, to slice a larger one.
        labels: a name for each action.
        ax: the axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> option = mj.swing(mj.GBM(100, 0.3, 0.05), mj.Put(100), np.arange(1, 13) / 12, rights=3)
        >>> guide = mj.fit_guide(option, key=0)
        >>> mj.plot.policy(option, range(60, 110), guide=guide, state=lambda spot: (spot, 2, 0))
    """
    palette = matplotlib("cm").tab20
    problem, guide = current(problem, checked_guide(guide, problem))
    problem = guide.timed(problem)
    usual = problem._node.names
    labels = usual if labels is None else list(labels)
    if len(set(labels)) != len(usual):
        raise ValueError(f"labels is {brief(labels)}: pass {len(usual)} different names")
    last_has_choice = problem._node.ways > 1 and problem._horizon.is_finite
    stages = later_stages(problem) if last_has_choice else later_stages(problem)[:-1]
    cells = _Cells.checked(problem, stages, x, y, k, state)
    states = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), cells.states)
    by_stage = [_options(problem, guide, np.int32(stage), states) for stage in cells.stages]
    codes, fault = zip(*by_stage, strict=True)
    faults.raise_if_any(fault)
    colours = {name: palette((2 * i + i // 10 + (i == 0)) % 20) for i, name in enumerate(labels)}
    return cells.drawn(ax, np.array(codes), colours, "the fitted policy")


@compiled
def _options(problem: Problem, guide: Guide, k: Any, x: PyTree) -> tuple[jax.Array, jax.Array]:
    batch = Batch(problem)
    x = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), x, batch.init)
    visit = Visit.at(batch, k, x, Stream.of(jnp.zeros(2, jnp.uint32)))
    option, _, _, own, *_ = guide.consult(visit, batch.floor(k, x))
    fault = visit.failing(faults.BAD_GUIDE, jnp.isnan(own).any(0) & (k < batch.last)).path.fault
    return jnp.where(k == batch.last, batch.node.choose(visit.offers), option), fault


class _Cells(NamedTuple):
    stages: np.ndarray
    grids: list[np.ndarray]
    states: PyTree

    @classmethod
    def checked(
        cls, problem: Problem, stages: np.ndarray, x: object, y: object, k: object, state: object
    ) -> "_Cells":
        if stages.size == 0:
            raise ValueError("problem has no stage with a choice: pass one with two or more stages")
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
        ax = canvas(ax)
        stages, grids, _ = self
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
