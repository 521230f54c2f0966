"""States in which a contract is over, as after a knock-out, and the edges that lead to them.

A network never sees those states: they would take up most training paths, and their value is known.
Nor need it learn where the edges are, which descent does only roughly.
"""

import itertools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.pytree import Number, State
from musejax._estimator.controls import Ramp, inverse_length
from musejax._guides.tuning import Networks, Training


class Edges(NamedTuple):
    """A step that takes one of these factors past its level ends the contract."""

    factor: Array  # (edges,)
    side: Array  # 1 for an upper level, -1 for a lower one, and 0 where there is no edge
    logs: Array  # whether the factor moves in proportion to itself
    level: Array  # of the factor or its logarithm, times the side

    @classmethod
    def among(cls, factors: Array, sizes: Array, shifts: Array, ends: Array) -> "Edges":
        """From steps (factors, steps). Each edge accounts for most of the `ends` that are left."""
        candidates = []
        for i, side, logs in itertools.product(range(len(sizes)), (1, -1), (True, False)):
            place, unit = _scaled(np, factors[i].astype(float), logs)
            reached = np.nan_to_num(side * (place + shifts[i] * unit), nan=-np.inf)
            level = reached[~ends].max()
            candidates.append((reached[ends] > level, (i, side, logs, level)))
        edges, left = [], np.ones(ends.sum(), bool)
        for _ in range(Training.EDGES):
            crossed, edge = max(candidates, key=lambda each: each[0][left].sum())
            # One that mostly repeats an earlier edge would count those endings twice.
            is_new = crossed[left].sum() >= max(Training.FEWEST_CROSSED, crossed.sum() / 4)
            edges.append(edge if is_new else (0, 0, False, 0.0))
            left &= ~crossed
        kinds = np.dtype("int32"), sizes.dtype, np.dtype(bool), sizes.dtype
        return cls._make(map(np.array, zip(*edges, strict=True), kinds))

    def ramps(self, factors: Array, sizes: Array, slope: Array | float = 1) -> Ramp:
        """Of each edge's factor's move, towards it: `slope` times a crossing, less its mean."""
        side, size = self.side[:, None], sizes[self.factor]
        place, unit = _scaled(jnp, factors[self.factor], self.logs[:, None])
        at = (self.level[:, None] - side * place) * (inverse := inverse_length(size * size)) / unit
        near = (side * inverse != 0) & (jnp.abs(at) < Networks.FURTHEST_KINK)
        return Ramp(near * slope / 2, jnp.where(near, at, 0), Networks.EDGE_RAMP)

    def crossed(self, factors: Array, sizes: Array, shifts: Array) -> jax.Array:
        """The same for steps that shifted the factors so, summed over the edges."""
        towards = self.side[:, None] * (shifts * inverse_length(sizes * sizes))[self.factor]
        return self.ramps(factors, sizes)(towards).sum(0)


def _scaled(xp: ModuleType, factor: Array, logs: Number) -> tuple[Array, Array]:
    """The factor or its logarithm, and the slope of that."""
    positive = xp.where(factor > 1e-30, factor, xp.nan)
    return xp.where(logs, xp.log(positive), factor), xp.where(logs, 1 / positive, 1)


class Ending(NamedTuple):
    flags: Array  # for each of the state's `scalars`, its value once it is over, or else infinity
    reward: Array  # () at every stage from then on
    edges: Edges | None = None

    @classmethod
    def among(cls, flags: np.ndarray, rewards: np.ndarray) -> "Ending | None":
        """A value that no path ever leaves, and that always pays the same.

        `flags` are (stages, scalars, paths) and `rewards` (stages, paths), from the start on.
        """
        for which, flag in enumerate(np.moveaxis(flags, 1, 0)):
            values, counts = np.unique(flag[-1], return_counts=True)
            for value in values[(counts >= Training.FEWEST_ENDED) & np.isfinite(values)]:
                over = flag == value
                lasts = not over[0].any() and (over[1:] >= over[:-1]).all()
                paid = rewards[over]
                if lasts and np.isfinite(paid[0]) and (paid == paid[0]).all():
                    found = np.where(np.arange(flags.shape[1]) == which, value, np.inf)
                    return cls(found.astype(flags.dtype), np.asarray(paid[0]))
        return None

    def holds(self, flags: Array) -> Array:
        return (flags == self.flags[:, None]).any(axis=-2)

    def replaced(self, x: State) -> tuple[State, Array]:
        """Each lane that is over takes a neighbour's state. The second result says which."""
        over = self.holds(scalars(x))
        lane = lax.iota(jnp.int32, over.size)
        before = lax.cummax(jnp.where(over, -1, lane))
        source = jnp.where(before < 0, before[-1], before)
        x = jax.tree.map(lambda x: x[..., jnp.where(source < 0, lane, source)], x)
        return x, over


def scalars(x: State) -> jax.Array:
    """The state's single numbers, as rows (numbers, lanes)."""
    leaves = jax.tree.leaves(x)
    lanes = leaves[0].shape[-1]
    rows = [leaf.reshape(1, lanes).astype(float) for leaf in leaves if leaf.size == lanes]
    return jnp.concatenate([jnp.zeros((0, lanes)), *rows])
