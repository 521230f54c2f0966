"""The geometric level N, drawn so that its law is exactly the p(N) that draws are divided by."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from musejax._base.hardware import hardware
from musejax._base.pytree import Number
from musejax._engine.line import LARGEST_LEVEL
from musejax._engine.random import Stream
from musejax._engine.shapes import Floats, Index, Ints

_LEVELS_PER_WORD = 12


class _Drawing(NamedTuple):
    undecided: Number  # whether any lane needs another word
    words: Index  # that have been read
    level: Ints
    chance: Floats


def draw_levels(
    stream: Stream, lanes: int, r: Number, cap: Number | None = None
) -> tuple[Ints, Floats]:
    """`N ~ Geo(r)` and `p(N)` for each lane. With a cap, `min(N, cap)` and its probability.

    A 32-bit word is compared with integer thresholds near `2^32 (1 - r)^n`, and `p` is read off
    the same integers, so rounding them changes no mean. A word below them all defers to the next
    word: the law has no memory, and no last level.
    """
    thresholds, law = _law(r, cap)

    def next_word(so_far: _Drawing) -> _Drawing:
        _, words, level, _ = so_far
        bits = stream.bits(lanes, words)
        more = sum((bits < thresholds[i]).astype(jnp.int32) for i in range(_LEVELS_PER_WORD))
        level = jnp.where(level == words * _LEVELS_PER_WORD, level + more, level)
        undecided = level.max() == (words + 1) * _LEVELS_PER_WORD
        # Read here, where XLA cannot fuse the table's powers into every lane.
        return _Drawing(undecided, words + 1, level, law.at[level].get(mode="clip"))

    drawn = _Drawing(True, jnp.int32(0), jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes))
    if hardware().is_cpu:
        drawn = lax.while_loop(lambda so_far: so_far.undecided, next_word, drawn)
    else:  # Some lane of so many needs a second word anyway. A level past these words is a fault.
        for _ in range(LARGEST_LEVEL // _LEVELS_PER_WORD + 1):
            drawn = next_word(drawn)
    return drawn.level if cap is None else jnp.minimum(drawn.level, cap), drawn.chance


def _law(r: Number, cap: Number | None) -> tuple[UInt32[Array, "12"], Float[Array, "levels"]]:
    """One word's thresholds, and for each N the probability of `min(N, cap)`."""
    dtype = jnp.result_type(float)
    n = np.arange(1, _LEVELS_PER_WORD + 1)
    # The added term keeps every level possible when r is so near 1 that thresholds would tie.
    thresholds = (jnp.power(1 - r, n.astype(dtype)) * 2.0**32).astype(jnp.uint32)
    thresholds += n[::-1].astype(np.uint32)
    above = jnp.concatenate([jnp.zeros(1, jnp.uint32), thresholds[:-1]])  # 0 stands for 2^32.
    exactly = (above - thresholds).astype(dtype) * 2.0**-32
    at_least = jnp.concatenate([jnp.ones(1, dtype), thresholds.astype(dtype) * 2.0**-32])

    levels = np.arange(LARGEST_LEVEL + 1)  # A higher one is a fault, and needs no probability.
    words, rest = divmod(levels if cap is None else jnp.minimum(levels, cap), _LEVELS_PER_WORD)
    law = exactly[rest] if cap is None else jnp.where(levels < cap, exactly[rest], at_least[rest])
    return thresholds, law * at_least[-1] ** words.astype(dtype)
