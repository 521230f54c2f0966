"""Where the points of a step's quadrature go. Any choice leaves the control's mean at zero.

A lattice covers every declared outcome, one by one or in boxes from which it picks at random. It
gives each 13 to 64 points for the normals, and a rare one fewer. It is turned to the directions
that move the state most, and drawn wider there.
"""

import functools
import heapq
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from musejax._estimator.quadrature import Lattice
from musejax._guides.tuning import Grids, Lattices

MOST_WIDE = len(Lattices.WIDTHS) - 1  # directions


class Boxes(NamedTuple):
    """Sets of joint outcomes, as in a `Lattice`, and what each counts for."""

    outcomes: Int[np.ndarray, "boxes discrete"]
    bits: Int[np.ndarray, "boxes discrete"]
    weights: Float[np.ndarray, "boxes"]

    @classmethod
    def none(cls) -> "Boxes":
        """The discrete numbers then come from normals, like the others."""
        return cls(np.zeros((1, 0), np.int32), np.zeros((1, 0), np.int32), np.ones(1))


def boxes_for(weights: list[np.ndarray], least: float, has_normals: bool) -> Boxes:
    """For all joint outcomes that weigh `least` or more, or else for the weightiest of them.

    `weights` has what each number's outcomes count for: their chances, or more if they pay much.
    """
    outcomes = np.zeros((1, 0), np.int32)
    joint = np.ones(1)
    left_out = 0.0
    is_listed = math.prod(own.size for own in weights) <= Lattices.MOST_LISTED
    most = Lattices.MOST_POINTS if has_normals else Lattices.MOST_OUTCOMES
    for own in weights:
        products = np.outer(joint, own)
        order = np.argsort(-products, axis=None, kind="stable")[: (products >= least).sum()]
        kept = order if is_listed else order[:most]
        left_out += products.ravel()[order[kept.size :]].sum()
        before, added = np.unravel_index(kept, products.shape)
        outcomes = np.c_[outcomes[before], added].astype(np.int32)
        joint = products[before, added]
    if left_out > Lattices.MOST_LEFT_OUT:
        return Boxes.none()
    if len(joint) <= most:
        return Boxes(outcomes, np.zeros_like(outcomes), joint)
    # Half of the points are then left for the normals of the weightiest boxes.
    return _halved(outcomes, joint, Lattices.MOST_POINTS // (1 + has_normals))


def _halved(outcomes: np.ndarray, weights: np.ndarray, count: int) -> Boxes:
    """So many boxes that hold these outcomes. The one that adds most variance is halved in turn."""

    def corner_and_bits(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Corners are multiples of the sides, so that no two boxes overlap."""
        low = outcomes[members].min(axis=0)
        high = outcomes[members].max(axis=0)
        bits = np.frexp(low ^ high)[1]
        return low >> bits << bits, bits

    def variance(members: np.ndarray) -> float:
        return (2.0 ** corner_and_bits(members)[1].sum() - 1) * (weights[members] ** 2).sum()

    heap = [(0.0, 0, np.arange(len(outcomes)))]
    while len(heap) < count:
        members = heapq.heappop(heap)[2]
        low, bits = corner_and_bits(members)
        cuts = [outcomes[members, i] < low[i] + 2 ** (bits[i] - 1) for i in np.flatnonzero(bits)]
        pairs = [(members[cut], members[~cut]) for cut in cuts]
        for half in min(pairs, key=lambda pair: sum(map(variance, pair))):
            # Of equals a larger box comes first, so a single outcome is never halved.
            heapq.heappush(heap, (-variance(half) - 1e-300 * (half.size > 1), half[0], half))
    heap.sort(key=lambda box: box[1])
    corners, bits = zip(*(corner_and_bits(box[2]) for box in heap), strict=True)
    return Boxes(np.array(corners), np.array(bits), np.array([weights[x[2]].sum() for x in heap]))


def lattice_for(
    boxes: Boxes, normals: int, directions: Float[np.ndarray, "wide normals"]
) -> Lattice:
    """The `directions` are orthonormal: those that move the state most."""
    wide = len(directions)
    shares = np.maximum(boxes.weights / boxes.weights.max(), 1e-30)
    halvings = np.round(-Lattices.BY_CHANCE * np.log2(shares))
    sizes = np.ceil(_usual_points(normals, wide) / 2**halvings)
    while sizes.sum() > max(Lattices.MOST_POINTS, sizes.size):
        sizes = np.ceil(sizes / 2)
    places = [np.arange(size)[:, None] * _generator(normals, wide) % size / size for size in sizes]
    mirrors = np.zeros((wide * (normals > wide), normals))
    for i, mirror in enumerate(mirrors):
        mirror += directions[i] + math.copysign(1, directions[i, i]) * np.eye(normals)[i]
        directions = directions - np.outer(directions @ mirror, 2 * mirror / (mirror @ mirror))
    used = int(sizes.sum())
    # To a few sizes, so that other numbers seldom compile anew.
    padding = (0, -used % max(2 ** (used.bit_length() - 3), 2)), (0, 0)
    outcomes, bits = (np.pad(x.repeat(sizes.astype(int), axis=0), padding) for x in boxes[:2])
    return Lattice(
        used=np.int32(used),
        outcomes=outcomes,
        places=np.pad(np.vstack(places) * 2**32, padding).astype(np.uint32),
        widths=np.full(wide, Lattices.WIDTHS[wide]),
        mirrors=mirrors[::-1],
        bits=bits if bits.any() else None,
    )


def boxes_of(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the sides (points, discrete numbers) of the boxes of its points."""
    corners = np.asarray(lattice.outcomes)[: int(lattice.used)]
    bits = 0 * corners if lattice.bits is None else np.asarray(lattice.bits)[: len(corners)]
    return corners, 2 ** bits.astype(int)


def of_keys() -> Lattice:
    none = np.zeros((Lattices.KEYS, 0), np.uint32)
    return Lattice(
        np.int32(Lattices.KEYS), none.astype(np.int32), none, np.ones(0), np.ones((0, 0))
    )


def refined(lattice: Lattice, copies: int) -> tuple[jax.Array, jax.Array]:
    """The normals (normals, copies * points) and the weights of a finer one, copy by copy."""
    size, normals = lattice.places.shape
    is_used = jnp.arange(size) < lattice.used
    sizes = lattice.alike()
    weights = jnp.tile(is_used / sizes, copies)
    if not normals:
        return jnp.zeros((0, copies * size)), weights
    # Each copy lies a share of the way from one point to the next, and half a share off the edge.
    share = (2.0**31 / copies / sizes).astype(jnp.uint32)
    steps = 2 * _generator(normals, len(lattice.widths))[:, None] * np.arange(copies) + 1
    places = lattice.places.T[:, None] + steps[..., None].astype(np.uint32) * share
    z, weight = lattice.normals(places.reshape(normals, -1))
    return z, weights * weight


def refined_outcomes(lattice: Lattice, copies: int) -> tuple[jax.Array, jax.Array]:
    """Its outcomes (numbers, copies * points), and the sizes of their boxes."""
    size, numbers = lattice.outcomes.shape
    steps = (2 * np.arange(numbers)[:, None] + 1) * np.arange(copies) % copies
    words = jnp.asarray(steps * (2**32 // copies), jnp.uint32)
    outcomes, sizes = jax.vmap(lambda j: lattice.picked(j, words), out_axes=-1)(jnp.arange(size))
    outcomes = jnp.broadcast_to(outcomes, (numbers, copies, size))
    return outcomes.reshape(numbers, -1), jnp.tile(sizes, copies)


def _usual_points(normals: int, wide: int) -> int:
    return (Lattices.POINTS if normals <= MOST_WIDE else Lattices.DEAR_POINTS)[wide]


@functools.cache
def _generator(normals: int, wide: int) -> np.ndarray:
    """Point j of n is `j * generator / n`, modulo 1. Each entry in turn takes the value that makes
    the worst error on smooth functions least, for the sizes that are used."""
    usual = _usual_points(normals, wide)
    sizes = [-(-usual // 2), usual, usual * Grids.COPIES]
    candidates = np.flatnonzero(np.gcd(np.arange(sizes[-1]), sizes[-1]) == 1)
    found = []
    places = [candidates[:, None] * np.arange(size) % size / size for size in sizes]
    errors = [2 * np.pi**2 * (x * x - x + 1 / 6) for x in places]
    products = [np.ones(size) for size in sizes]
    for i in range(normals):
        factors = [1 + (1 if i < wide else Lattices.NARROW) * x for x in errors]
        costs = [np.log((f * p).mean(1) - 1) for f, p in zip(factors, products, strict=True)]
        best = int(np.argmin(np.round(np.average(costs, 0, [1, 3, 2]), 9)))
        found.append(candidates[best])
        products = [p * f[best] for f, p in zip(factors, products, strict=True)]
    return np.array(found, int)
