"""The numbers of a state that take few values, such as the rights left, a regime or a stock.

Each combination of them that can occur is a *mode*, and is found by a hash.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.rows import total

ROUNDING = 1e-5  # Values that differ by less than this share of the largest are one.
_USUAL = 0.99  # the share of a number's values that are not outliers
_LEAST_ROOM = 256  # so that a few modes more compile nothing
_GOLDEN = 2654435761  # Its multiples spread evenly over the words.


class Modes(NamedTuple):
    """Those of one stage, or stacked by stage. The arrays have room for more than are `used`."""

    # For each number of the state: it counts in steps from `low`, and is left out if `per` is 0.
    low: Array
    per: Array
    mix: Array  # what each step adds to a key
    keys: Array  # ascending
    buckets: Array  # where the keys with each value of the first bits begin
    table: Array  # (numbers, modes), in the order of the keys
    used: Any
    steps: Any  # of the search within a bucket

    @classmethod
    def of(cls, stages: Sequence[np.ndarray], counted: np.ndarray) -> "Modes | None":
        """From each stage's states (numbers, many). None if no hash tells them apart."""
        distinct = list({id(states): states for states in stages}.values())
        values = [levels(row) for row in np.hstack(distinct) * counted[:, None]]
        low = np.array([row[0] for row in values])
        per = counted * np.array([_steps_to_one(row) for row in values])
        spans = [round(np.ptp(row) * rate) + 1 for row, rate in zip(values, per, strict=True)]
        mixes = np.random.default_rng(0).integers(2**31, size=(16, len(low))) * 2 + 1
        mixes[0] = np.cumprod([_GOLDEN, *spans[:-1]], dtype=object) % 2**32
        counts = [unique_columns(np.round((x.T - low) * per).T).size for x in distinct]
        room = max(2 ** (max(counts) - 1).bit_length(), _LEAST_ROOM)
        best: dict[int, Modes] = {}
        steps = np.inf
        for mix in mixes.astype(np.uint32):
            found = {id(x): cls._hashed(low, per, mix, x, room) for x in distinct}
            own = max(modes.steps for modes in found.values())
            if [modes.used for modes in found.values()] == counts and own < steps:
                best, steps = found, own
            # Where the modes are few, another try is cheap, and may leave nothing to search.
            if best and (steps == 0 or sum(counts) > _LEAST_ROOM):
                break
        by_stage = [best[id(x)] for x in stages] if best else [None]
        return jax.tree.map(lambda *x: np.stack(x), *by_stage)

    @classmethod
    def _hashed(cls, low: Array, per: Array, mix: Array, states: np.ndarray, room: int) -> "Modes":
        keys, first = np.unique(_keys(low, per, mix, states), return_index=True)
        buckets = np.searchsorted(keys, np.arange(2 * room) * (2**31 // room)).astype(np.uint32)
        padded = np.pad(keys, (0, room - keys.size), constant_values=2**32 - 1)
        table = np.pad(states[:, first], ((0, 0), (0, room - keys.size)), "edge")
        steps = int(np.diff(buckets, append=keys.size).max() - 1).bit_length()
        counts = np.int32(keys.size), np.int32(steps)
        return cls(low, per, mix, padded, buckets, table.astype(jnp.result_type(float)), *counts)

    def find(self, numbers: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each lane's mode, and whether it has none. Any other then stands for it."""

        def get(array: Array, index: Array) -> jax.Array:
            return jnp.asarray(array).at[index].get(mode="promise_in_bounds")

        key = _keys(self.low, self.per, self.mix, numbers)
        last = (self.used - 1).astype(jnp.uint32)

        def halved(i: jax.Array, mode: jax.Array) -> jax.Array:
            step = jnp.uint32(1) << (self.steps - 1 - i).astype(jnp.uint32)
            is_later = get(self.keys, jnp.minimum(mode + step - 1, last)) < key
            return jnp.minimum(mode + step * is_later, last)

        mode = jnp.minimum(get(self.buckets, key >> 32 - self.keys.size.bit_length()), last)
        mode = lax.fori_loop(jnp.int32(0), self.steps.astype(jnp.int32), halved, mode)
        return mode, get(self.keys, mode) != key


def _steps_to_one(values: np.ndarray) -> float:
    """Some to the least gap, so that each value has its own, and lies as near to it as can be."""
    if values.size == 1:
        return 2 / (abs(values[0]) / 100 + 1e-6)
    rates = np.arange(2, 9) / np.diff(values).min()
    steps = rates[:, None] * (values - values[0])
    return rates[np.abs(steps - steps.round()).max(axis=1).round(1).argmin()]


def _keys(low: Array, per: Array, mix: Array, numbers: Array) -> Array:
    xp = namespace(numbers)
    steps = xp.where(per[:, None] > 0, xp.round((numbers - low[:, None]) * per[:, None]), 0)
    terms = steps.astype(np.int32).astype(np.uint32) * mix[:, None]
    return terms.sum(0, dtype=np.uint32) if xp is np else total(terms)


def levels(values: np.ndarray) -> np.ndarray:
    """The distinct ones, ascending."""
    values = np.unique(values).astype(float)
    return values[np.diff(values, prepend=-np.inf) > ROUNDING * np.abs(values).max()]


def count_of_levels(values: np.ndarray) -> int:
    """About how many there are. `levels` can take a whole crowd for one, beside a far outlier."""
    sizes = np.abs(values[values != 0])
    unit = ROUNDING * np.quantile(sizes, _USUAL) if sizes.size else 1
    return np.unique(np.round(values / unit)).size


def unique_columns(steps: np.ndarray) -> np.ndarray:
    """Where each distinct column of whole numbers first is."""
    mix = np.random.default_rng(0).integers(2**62, size=len(steps)) * 2 + 1
    return np.unique(mix @ steps.astype(np.int64), return_index=True)[1]
