"""The numbers of a state that take few values, such as the rights left, a regime or a stock.

Each combination of them that can occur is a *mode*, and is found by a hash.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8, UInt32

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import State
from musejax._base.rows import numbers, total
from musejax._engine.fusion import loop
from musejax._guides.tuning import Tables

States = Float[np.ndarray, "numbers states"]

_LEAST_ROOM = 256  # so that a few modes more compile nothing
_GOLDEN = 2654435761  # Its multiples spread evenly over the words.
_BYTE = 256  # A 32-bit integer less its last byte is exact in float32.
_MOST_STEPS = 2**20  # that float32 can count, with digits to spare


class Rounding(NamedTuple):
    """How far apart two values of a number can lie by rounding alone. Whole ones never do."""

    share: float = Tables.ROUNDING  # of their size
    least: float = 1e-30

    @classmethod
    def of(cls, paths: Float[np.ndarray, "stages paths"]) -> "Rounding":
        """For a number with these values. It is well under its smaller moves."""
        finest = 2 * float(jnp.finfo(jnp.result_type(float)).eps)
        moves = np.abs(np.diff(paths, axis=0))
        sizes = np.abs(paths)
        larger = np.maximum(sizes[1:], sizes[:-1])
        is_real = moves > 2 * finest * larger
        if not is_real.any():
            return cls()
        share = np.quantile(moves[is_real] / larger[is_real], Tables.SMALL_MOVES) / 4
        least = np.quantile(moves[is_real], Tables.SMALL_MOVES) / 1000
        return cls(min(share, Tables.ROUNDING), min(least, Tables.ROUNDING * sizes.max()))

    def at(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.share * np.abs(values), self.least)

    def cells(self, values: np.ndarray) -> np.ndarray:
        """Two rows of whole numbers. Values that agree in both are one."""
        by_size = np.arcsinh(values * (self.share / self.least)) / self.share
        return np.array([by_size, values.clip(-(2.0**62), 2.0**62) + 0.1]).round()

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The distinct ones, ascending."""
        values = np.unique(values).astype(float)
        slack = self.at(values)
        is_whole = values % 1 == 0
        begins = np.append(True, (np.diff(values) > slack[1:]) | (is_whole[1:] & is_whole[:-1]))
        # A crowd with no gap in it is not one value, if it is far wider than rounding.
        first = np.flatnonzero(begins)[np.cumsum(begins) - 1]
        parts = (values - values[first]) // (4 * slack[first])
        return values[begins | (np.diff(parts, prepend=0) > 0)]


class Modes(NamedTuple):
    """Those of one stage, or stacked by stage. The arrays have room for more than are `used`."""

    # For each number of the state: it counts in steps from `low`, and is left out if `per` is 0.
    low: Float[Array, "numbers"]
    per: Float[Array, "numbers"]
    mix: UInt32[Array, "numbers"]  # what each step adds to a key
    keys: UInt32[Array, "modes"]  # ascending
    buckets: UInt32[Array, "2*modes"]  # where the keys with each value of the first bits begin
    table: Float[Array, "numbers modes"]  # in the order of the keys
    used: Any  # a 32-bit integer, as `steps` is
    steps: Any  # of the search within a bucket
    # Where even steps cannot tell the values apart, a number counts the `cuts` up to it. Two lie
    # around each value. An integer's last byte then counts apart, and is in `lows`.
    cuts: Float[Array, "numbers 2*modes"] | None = None
    lows: UInt8[Array, "numbers modes"] | None = None

    @classmethod
    def of(
        cls,
        stages: Sequence[States],
        counted: Bool[np.ndarray, "numbers"],
        roundings: Sequence[Rounding] | None = None,
        like: State = None,
    ) -> "Modes | None":
        """From each stage's states, of the types of `like` or else floats.

        None if no hash tells them apart.
        """
        roundings = roundings or [Rounding()] * len(counted)
        distinct = {id(states): states for states in stages}
        pooled = np.hstack(list(distinct.values())) * counted[:, None]
        values = [own.levels(row) for own, row in zip(roundings, pooled, strict=True)]
        low = np.array([row[0] for row in values])
        per = np.array([*map(_steps_to_one, values, roundings)])
        if per.all():
            spans = [round(np.ptp(row) * rate) + 1 for row, rate in zip(values, per, strict=True)]
            per *= counted
            places = {
                i: _Places(x, np.round((x.T - low) * per).T.astype(int))
                for i, x in distinct.items()
            }
        else:
            is_long = [_is_long(leaf) for leaf in jax.tree.leaves(like) for _ in range(leaf.size)]
            spans = [2 * _BYTE * row.size + 1 for row in values]
            per = 1.0 * counted
            places = {
                i: _Places.among_cuts(x, counted, counted & (is_long or False), roundings)
                for i, x in distinct.items()
            }
        mixes = np.random.default_rng(0).integers(2**31, size=(16, len(low))) * 2 + 1
        mixes[0] = np.cumprod([_GOLDEN, *spans[:-1]], dtype=object) % 2**32
        counts = [unique_columns(own.counts).size for own in places.values()]
        room = max(2 ** (max(counts) - 1).bit_length(), _LEAST_ROOM)
        best: dict[int, Modes] = {}
        steps = np.inf
        for mix in mixes.astype(np.uint32):
            found = {i: cls._hashed(low, per, mix, own, room) for i, own in places.items()}
            longest = max(modes.steps for modes in found.values())
            if [modes.used for modes in found.values()] == counts and longest < steps:
                best = found
                steps = longest
            # Where the modes are few, another try is cheap, and may leave nothing to search.
            if best and (steps == 0 or sum(counts) > _LEAST_ROOM):
                break
        by_stage = [best[id(x)] for x in stages] if best else [None]
        return jax.tree.map(lambda *x: np.stack(x), *by_stage)

    @classmethod
    def _hashed(cls, low: Array, per: Array, mix: Array, places: "_Places", room: int) -> "Modes":
        keys, first = np.unique(_keys(mix, places.counts), return_index=True)
        buckets = np.searchsorted(keys, np.arange(2 * room) * (2**31 // room)).astype(np.uint32)
        padded = np.pad(keys, (0, room - keys.size), constant_values=2**32 - 1)
        steps = int(np.diff(buckets, append=keys.size).max() - 1).bit_length()
        first = np.pad(first, (0, room - keys.size), "edge")
        table = places.states[:, first].astype(jnp.result_type(float))
        modes = cls(low, per, mix, padded, buckets, table, np.int32(keys.size), np.int32(steps))
        if places.cuts is None or places.lows is None:
            return modes
        cuts = [np.pad(x, (0, 2 * room - x.size), constant_values=np.inf) for x in places.cuts]
        return modes._replace(cuts=np.array(cuts), lows=places.lows[:, first].astype(np.uint8))

    def find(self, x: State) -> tuple[UInt32[jax.Array, "lanes"], Bool[jax.Array, "lanes"]]:
        """Each lane's mode, and whether it has none. Any other then stands for it."""

        def get(array: Array, index: Array) -> jax.Array:
            return jnp.asarray(array).at[index].get(mode="promise_in_bounds")

        if self.cuts is None:
            counts = jnp.round((numbers(x) - self.low[:, None]) * self.per[:, None])
        else:
            lows = jax.tree.map(lambda y: y % _BYTE if _is_long(y) else jnp.zeros_like(y), x)
            highs = jax.tree.map(lambda y, low: y - low if _is_long(y) else y, x, lows)
            search = functools.partial(jnp.searchsorted, side="right")
            ranks = jax.vmap(search)(self.cuts, numbers(highs))
            counts = ranks * _BYTE + numbers(lows).astype(jnp.int32)
        key = _keys(self.mix, jnp.where(self.per[:, None] > 0, counts, 0))
        last = (self.used - 1).astype(jnp.uint32)
        steps = self.steps.astype(jnp.int32).clip(0, 32)

        def halved(i: jax.Array, mode: jax.Array) -> jax.Array:
            step = jnp.uint32(1) << (steps - 1 - i).astype(jnp.uint32)
            is_later = get(self.keys, jnp.minimum(mode + step - 1, last)) < key
            return jnp.minimum(mode + step * is_later, last)

        mode = jnp.minimum(get(self.buckets, key >> 32 - self.keys.size.bit_length()), last)
        mode = loop(steps, self.keys.size.bit_length(), halved, mode, is_short=True)
        return mode, get(self.keys, mode) != key


class _Places(NamedTuple):
    """Some states, and the whole numbers that their keys are made from."""

    states: States  # less their `lows`
    counts: Int[np.ndarray, "numbers states"]
    cuts: list[np.ndarray] | None = None
    lows: np.ndarray | None = None

    @classmethod
    def among_cuts(
        cls,
        states: States,
        counted: np.ndarray,
        is_long: np.ndarray,
        roundings: Sequence[Rounding],
    ) -> "_Places":
        lows = np.where(is_long[:, None], states % _BYTE, 0).astype(int)
        highs = ((states - lows) * counted[:, None]).astype(jnp.result_type(float))
        cuts = [*map(_cuts, highs, roundings)]
        ranks = np.array([np.searchsorted(*x, "right") for x in zip(cuts, highs, strict=True)])
        return cls(states - lows, (ranks * _BYTE + lows) * counted[:, None], cuts, lows)


def _cuts(values: np.ndarray, rounding: Rounding) -> np.ndarray:
    """Just below and just above each level, in the type of the values."""
    levels = rounding.levels(values)
    reach = 0.25 if (levels % 1 == 0).all() else Tables.REACH * rounding.at(levels)
    middles = (levels[1:] + levels[:-1]) / 2
    below = np.maximum(levels - reach, np.append(-np.inf, middles)).astype(values.dtype)
    above = np.minimum(levels + reach, np.append(middles, np.inf)).astype(values.dtype)
    above = np.maximum(above, np.nextafter(levels.astype(values.dtype), np.inf))
    return np.maximum.accumulate(np.c_[below, above].ravel())


def _steps_to_one(values: np.ndarray, rounding: Rounding) -> float:
    """So many that each value has a step of its own, well inside it. Zero if none will do."""
    if (values % 1 == 0).all():
        return 2.0 if np.ptp(values) < _MOST_STEPS and np.abs(values).max() < 2**24 else 0.0
    if values.size == 1:
        return 1 / (Tables.REACH * rounding.at(values)[0])
    rates = np.arange(2, 9) / np.diff(values).min()
    steps = rates[:, None] * (values - values[0])
    off = (np.abs(steps - steps.round()) + rates[:, None] * rounding.at(values)).max(axis=1)
    best = off.round(1).argmin()
    return rates[best] if off[best] < 0.4 and steps[best, -1] < _MOST_STEPS else 0.0


def _is_long(leaf: Array) -> bool:
    return leaf.dtype.kind in "iu" and leaf.dtype.itemsize >= 4


def _keys(mix: Array, counts: Array) -> Array:
    terms = counts.astype(np.int32).astype(np.uint32) * mix[:, None]
    return terms.sum(0, dtype=np.uint32) if namespace(counts) is np else total(terms)


def unique_columns(steps: np.ndarray) -> np.ndarray:
    """Where each distinct column of whole numbers first is."""
    mix = np.random.default_rng(0).integers(2**62, size=len(steps)) * 2 + 1
    return np.unique(mix @ steps.astype(np.int64), return_index=True)[1]
