"""Sums of zero-padded pieces, joined end to end.

A step that reads its noise a day at a time has such a sum as its gradient. XLA would test every
piece at every place, at a cost that grows with the square of the days, and often without vectors.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from musejax._base.jaxprs import array_type

Corner = tuple[int, ...]


class Patches(NamedTuple):
    shape: tuple[int, ...]
    pieces: tuple[tuple[Corner, Any], ...]

    def joined(self, in_lanes: Callable[[Any], jax.Array]) -> jax.Array:
        """The sum. `in_lanes` makes a piece an array with one more axis, the last."""
        return _joined(self.shape, [(at, in_lanes(piece)) for at, piece in self.pieces], 0)


def kept_apart(equation: JaxprEqn, args: list[Any]) -> Patches | None:
    """The operation's result, if it pads with zeros, or adds up parts of a gradient that are so."""
    name, shape = equation.primitive.name, array_type(equation.outvars[0]).shape
    if name == "add_any" and any(isinstance(arg, Patches) for arg in args):
        each = (x.pieces if isinstance(x, Patches) else [((0,) * len(shape), x)] for x in args)
        return Patches(shape, tuple(itertools.chain(*each)))
    if name != "pad" or not isinstance(fill := equation.invars[1], Literal) or fill.val != 0:
        return None
    margins = equation.params["padding_config"]
    if any(low < 0 or high < 0 or between for low, high, between in margins):
        return None
    return Patches(shape, ((tuple(low for low, _, _ in margins), args[0]),))


def _joined(shape: tuple[int, ...], pieces: list[tuple[Corner, jax.Array]], axis: int) -> jax.Array:
    """The pieces already fill the axes before this one."""
    if axis == len(shape):
        return functools.reduce(lax.add, [piece for _, piece in pieces])
    spans = [(at[axis], at[axis] + piece.shape[axis]) for at, piece in pieces]
    cuts, like, parts = sorted({0, shape[axis]}.union(*spans)), pieces[0][1], []
    for start, stop in itertools.pairwise(cuts):
        size = (*shape[:axis], stop - start, *shape[axis + 1 :])
        inside = [
            (at, lax.slice_in_dim(piece, start - low, stop - low, axis=axis))
            for (at, piece), (low, high) in zip(pieces, spans, strict=True)
            if low <= start < high
        ]
        zeros = functools.partial(jnp.zeros, (*size, like.shape[-1]), like.dtype)
        parts.append(_joined(size, inside, axis + 1) if inside else zeros())
    return jnp.concatenate(parts, axis) if parts else like
