"""Sums along the lanes of a tile. Their order is fixed, so a key gives the same bits twice."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Integer, Shaped

from musejax._base.hardware import hardware
from musejax._engine.fusion import pair

_WINDOW = 16
_NEIGHBOURS = 8

Slots = Integer[Array, "lanes"]


def prefix_sum(counts: Int[Array, "rows lanes"]) -> Int[Array, "rows lanes"]:
    """The running totals of int32 `counts` along the lanes."""
    if not hardware().is_cpu:
        return lax.cumsum(counts, 1)
    # XLA's own is scalar on a CPU. Sliding sums of 16 neighbours, then of 16 such sums and so on,
    # add more numbers but are vectorised.
    rows, lanes = counts.shape
    gaps = [_WINDOW**i for i in range(lanes.bit_length()) if _WINDOW**i < lanes] or [1]
    length = -(-lanes // gaps[-1]) * gaps[-1]
    x = jnp.pad(counts, ((0, 0), (0, length - lanes)))
    x = pair(0, x).swapaxes(0, 1)  # Zeros in front, which `pad` would not vectorise.
    for gap in reversed(gaps):
        window = 1, min(_WINDOW, length // gap), 1
        x = lax.reduce_window(x.reshape(rows, -1, gap), np.int32(0), lax.add, window)
    return x[:, 1 : lanes + 1, 0]


def scatter_sum(
    slots: Slots, values: Shaped[Array, "lanes ..."], size: int
) -> Shaped[Array, "size ..."]:
    """`values` added up by slot, in any order. A slot past `size` is left out."""
    # `.at[slots].add` would first convert the unsigned slots, in a loop of its own.
    axes = lax.ScatterDimensionNumbers(tuple(range(1, values.ndim)), (0,), (0,))
    empty = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return lax.scatter_add(empty, slots[:, None], values, axes, mode="drop")


def family_sums(
    slots: Slots, values: Float[Array, "lanes ..."], size: int, stride: int = 1
) -> Float[Array, "size ..."]:
    """`scatter_sum` in a fixed order. The lanes of one slot follow each other at this stride."""
    if hardware().is_cpu:
        return scatter_sum(slots, values, size)
    # An accelerator's threads would add in the order in which they arrive. So each lane gathers the
    # running sum of its family, over 8 lanes, then 64 and so on, and the last one hands that in.
    lane = lax.iota(jnp.int32, slots.size)

    def is_kin(others: Array) -> Array:
        return (
            slots.at[others].get(mode="fill", fill_value=size, wrap_negative_indices=False) == slots
        )

    def widened(sums: Array, gap: Array) -> tuple[Array, None]:
        total = sums
        for others in (lane - i * gap for i in range(1, _NEIGHBOURS)):
            theirs = sums.at[jnp.maximum(others, 0)].get(mode="promise_in_bounds")
            total += jnp.where(is_kin(others), theirs.T, 0).T
        return total, None

    rounds = math.ceil(math.log(max(slots.size / stride, 1), _NEIGHBOURS))
    gaps = jnp.asarray(stride * _NEIGHBOURS ** np.arange(rounds), jnp.int32)
    sums, _ = lax.scan(widened, values, gaps)
    return scatter_sum(jnp.where(is_kin(lane + stride), size, slots), sums, size)


def compensated(
    sums: Float[Array, "2 *shape"], terms: Float[Array, "*shape"]
) -> Float[Array, "2 *shape"]:
    """Running sums with these terms added.

    `sums[0]` is the total and `sums[1]` Kahan's compensation: a parent may add up millions of
    tiles, which plain float32 addition does not survive.
    """
    total, lost = sums
    terms -= lost
    new_total = total + terms
    return pair(new_total, (new_total - total) - terms)
