"""Richardson's extrapolation over grids that each have half the dates of the one before."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from musejax._base.compile import compiled
from musejax._engine.stack import stacked
from musejax._guides.runner import Notes
from musejax._methods.method import Block

_SLOWEST = 2**0.5  # what halving the step divides an error by, at a jump in the payoff
_LARGE = 0.01  # a remaining bias, as a share of the value, that earns a warning


def weights(option: Any) -> list[float]:
    """Of an American option's grids, the finest first. Grids that have none are left out."""
    return _cancelling(option._orders)


def _cancelling(orders: tuple[float, ...]) -> list[float]:
    """Weights that add up to 1, and cancel errors in proportion to these powers of the step."""
    found = np.ones(1)
    for order in orders:
        found = np.convolve(found, [2**order, -1]) / (2**order - 1)
    return found.tolist()


def _weighed(by: list[float], rows: Any) -> Any:
    """For weights that add up to 1. Differences lose no digits, however large the weights are."""
    return rows[0] + sum(weight * (rows[i] - rows[0]) for i, weight in enumerate(by) if i)


@functools.partial(compiled, static_argnums=0)
def extrapolated(orders: tuple[float, ...], blocks: list[Block]) -> Block:
    """From a block of each grid."""
    grids = stacked(blocks)
    assert grids.rule is not None and grids.notes is not None
    by = _cancelling(orders)
    fine = grids.values[0]
    value = _weighed(by, grids.values)
    rule = _weighed(by, grids.rule)
    # The next best is the same on the coarser grids, or with none to spare, one of a term fewer.
    spare = len(by) < len(grids.values)
    check = _weighed(by if spare else _cancelling(orders[:-1]), grids.values[int(spare) :])
    risk, exposed, rounding = grids.notes
    risk, rounding = (jnp.abs(jnp.array(by)) @ x[: len(by)] for x in (risk, rounding))
    return Block(
        values=value,
        nodes=grids.nodes.sum(axis=0),
        levels=grids.levels[: len(by)].max(axis=0),
        rule=rule,
        fault=grids.fault.min(),
        notes=Notes(risk, exposed[0], rounding),
        grids=jnp.stack([fine, (value - fine) + (check - fine)]),
    )


def remaining_bias(value: float, fine: float, coarse_gain: float, noise: float = 0) -> float:
    """About how far the extrapolated value is off, by the means of `values` and `grids`.

    It is how far the next best extrapolation lies, or more where the gains shrink slowly.
    `coarse_gain` is what the two add to `fine` together. With two weights, that is what the middle
    grid adds to the coarsest. `noise` is its standard error, and is not counted as bias.
    """
    gain = value - fine
    ratio = coarse_gain / gain if gain and abs(coarse_gain) > 4 * noise else 2.0
    apart = max((2 * gain - coarse_gain) ** 2 - noise**2, 0) ** 0.5
    return apart / (min(max(ratio, _SLOWEST), 2) - 1)


def doubts(value: float, stderr: float, bias: float | None) -> tuple[str, ...]:
    """A warning if the grids disagree by much, and by more than their noise."""
    if bias is None or not bias > _LARGE * abs(value) + 4 * stderr:
        return ()
    return (
        f"the extrapolation may be off by {bias:.1g}, far more than the standard error, as its "
        "dates are too few for this payoff: pass a larger steps= to mj.american",
    )
