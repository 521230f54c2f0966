"""Sums along the lanes of a tile."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._engine.fusion import pair

_WINDOW = 16
_ONE_VALUE_A_SLOT = lax.ScatterDimensionNumbers((), (0,), (0,))


def prefix_sum(counts: jax.Array) -> jax.Array:
    """The running totals of int32 `counts` (rows, lanes) along the lanes."""

    def by_windows(x: jax.Array) -> jax.Array:
        # XLA's own is scalar on a CPU. Sliding sums of 16 neighbours, then of 16 such sums and so
        # on, add more numbers but are vectorised.
        rows, lanes = x.shape
        gaps = [_WINDOW**i for i in range(lanes.bit_length()) if _WINDOW**i < lanes] or [1]
        length = -(-lanes // gaps[-1]) * gaps[-1]
        x = jnp.pad(x, ((0, 0), (0, length - lanes)))
        x = pair(0, x).swapaxes(0, 1)  # Zeros in front, which `pad` would not vectorise.
        for gap in reversed(gaps):
            window = 1, min(_WINDOW, length // gap), 1
            x = lax.reduce_window(x.reshape(rows, -1, gap), np.int32(0), lax.add, window)
        return x[:, 1 : lanes + 1, 0]

    return lax.platform_dependent(counts, cpu=by_windows, default=lambda x: lax.cumsum(x, 1))


def scatter_sum(slots: jax.Array, values: jax.Array, size: int) -> jax.Array:
    # `.at[slots].add` would first convert the unsigned slots, in a loop of its own.
    empty = jnp.zeros(size, values.dtype)
    return lax.scatter_add(
        empty, slots[:, None], values, _ONE_VALUE_A_SLOT, mode="promise_in_bounds"
    )


def add_into(sums: jax.Array, slots: jax.Array, values: jax.Array) -> jax.Array:
    """Add `values` (channels, lanes) at `slots` of running sums (2, channels, slots).

    `sums[0]` is the total and `sums[1]` Kahan's compensation: a parent may add up millions of
    tiles, which plain float32 addition does not survive.
    """
    total, lost = sums
    term = jnp.stack([scatter_sum(slots, row, total.shape[1]) for row in values]) - lost
    new_total = total + term
    return pair(new_total, (new_total - total) - term)
