"""Richardson's extrapolation over grids that each have half the dates of the one before."""

import jax.numpy as jnp

from musejax._methods.method import Block, Notes

WEIGHTS = 2, -1  # of the two finest. They cancel an error in proportion to the step.
_SLOWEST = 2**0.5  # what halving the step divides an error by, at a jump in the payoff


def extrapolated(grids: Block) -> Block:
    """From the blocks of three grids, stacked."""
    assert grids.rule is not None and grids.notes is not None
    fine, coarse, coarsest = grids.values
    value, rule = (WEIGHTS[0] * x[0] + WEIGHTS[1] * x[1] for x in (grids.values, grids.rule))
    stake, exposed, rounding, paid, squares = grids.notes
    stake, rounding = (WEIGHTS[0] * x[0] - WEIGHTS[1] * x[1] for x in (stake, rounding))
    return Block(
        values=value,
        nodes=grids.nodes.sum(axis=0),
        levels=grids.levels[:2].max(axis=0),
        rule=rule,
        fault=grids.fault.min(),
        notes=Notes(stake, exposed[0], rounding, paid[0], squares[0]),
        grids=jnp.stack([fine, coarse - coarsest]),
    )


def remaining_bias(value: float, fine: float, coarse_gain: float) -> float:
    """About how far the extrapolated value is off, by the means of `values` and `grids`.

    It is how far the next coarser extrapolation lies, or more where the gains shrink slowly.
    """
    gain = value - fine
    ratio = coarse_gain / gain if gain else 2.0
    return abs(2 * gain - coarse_gain) / (min(max(ratio, _SLOWEST), 2) - 1)
