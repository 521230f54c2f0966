"""States in which a contract is knocked out, and the barriers that lead to them.

Both are read off the exploratory paths, so a user need not declare them. A network never sees those
states: they would take up most training paths, and their value is known. A path that is knocked
out goes on from a neighbour's state. Each barrier gives a sharp step as a control variate, which
descent would place only roughly.
"""

import itertools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from musejax._base.checks import Array
from musejax._base.pytree import Number, State
from musejax._estimator.controls import Ramp, inverse_length
from musejax._guides.tuning import Networks, Training

ByFactor = Float[Array, "factors lanes"]


class Barriers(NamedTuple):
    """A step that takes one of these factors past its level knocks the contract out.

    The methods take the `factors`, the standard deviations of their next moves (`sizes`), and the
    moves that were made (`shifts`).
    """

    factor: Int[Array, "barriers"]
    side: Float[Array, "barriers"]  # 1 for an upper level, -1 for a lower one, and 0 for none
    logs: Bool[Array, "barriers"]  # whether the factor moves in proportion to itself
    level: Float[Array, "barriers"]  # of the factor or its logarithm, times the side

    @classmethod
    def among(
        cls, factors: ByFactor, sizes: ByFactor, shifts: ByFactor, ends: Bool[Array, "lanes"]
    ) -> "Barriers":
        """Levels that no surviving step crossed. Each explains most of the `ends` that are left."""
        candidates = []
        for i, side, logs in itertools.product(range(len(sizes)), (1, -1), (True, False)):
            place, unit = _scaled(np, factors[i].astype(float), logs)
            reached = np.nan_to_num(side * (place + shifts[i] * unit), nan=-np.inf)
            level = reached[~ends].max()
            candidates.append((reached[ends] > level, (i, side, logs, level)))
        barriers = []
        left = np.ones(ends.sum(), bool)
        for _ in range(Training.BARRIERS):
            crossed, barrier = max(candidates, key=lambda each: each[0][left].sum())
            # One that mostly repeats an earlier barrier would count those knock-outs twice.
            is_new = crossed[left].sum() >= max(Training.FEWEST_CROSSED, crossed.sum() / 4)
            barriers.append(barrier if is_new else (0, 0, False, 0.0))
            left &= ~crossed
        kinds = np.dtype("int32"), sizes.dtype, np.dtype(bool), sizes.dtype
        return cls._make(map(np.array, zip(*barriers, strict=True), kinds))

    def ramps(self, factors: ByFactor, sizes: ByFactor, slope: Array | float = 1) -> Ramp:
        """Of each barrier's factor's move, towards it: `slope` times a crossing, less its mean."""
        side = self.side[:, None]
        size = sizes[self.factor]
        place, unit = _scaled(jnp, factors[self.factor], self.logs[:, None])
        distance = self.level[:, None] - side * place
        inverse = inverse_length(size * size)
        at = distance * inverse / unit
        near = (side * inverse != 0) & (jnp.abs(at) < Networks.FURTHEST_KINK)
        return Ramp(near * slope / 2, jnp.where(near, at, 0), Networks.BARRIER_RAMP)

    def crossed(
        self, factors: ByFactor, sizes: ByFactor, shifts: ByFactor
    ) -> Float[jax.Array, "lanes"]:
        """The sum of the `ramps` over steps that were made."""
        towards = self.side[:, None] * (shifts * inverse_length(sizes * sizes))[self.factor]
        return self.ramps(factors, sizes)(towards).sum(0)


def _scaled(xp: ModuleType, factor: Array, logs: Number) -> tuple[Array, Array]:
    """The factor or its logarithm, and the slope of that."""
    positive = xp.where(factor > 1e-30, factor, xp.nan)
    return xp.where(logs, xp.log(positive), factor), xp.where(logs, 1 / positive, 1)


class KnockOut(NamedTuple):
    """An absorbing value of a single number of the state, such as a flag."""

    flags: Float[Array, "scalars"]  # that value for that number, and infinity for the others
    reward: Float[Array, ""]  # at every stage from then on
    barriers: Barriers | None = None

    @classmethod
    def among(
        cls,
        flags: Float[np.ndarray, "stages scalars paths"],
        rewards: Float[np.ndarray, "stages paths"],
    ) -> "KnockOut | None":
        """A value that no path starts at or ever leaves, and that always pays the same."""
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

    def holds(self, flags: Float[Array, "*stages scalars lanes"]) -> Bool[Array, "*stages lanes"]:
        return (flags == self.flags[:, None]).any(axis=-2)

    def replaced(self, x: State) -> tuple[State, Bool[Array, "lanes"]]:
        """Each lane that is knocked out takes a neighbour's state. Also says which those are."""
        over = self.holds(scalars(x))
        lane = lax.iota(jnp.int32, over.size)
        before = lax.cummax(jnp.where(over, -1, lane))
        source = jnp.where(before < 0, before[-1], before)
        x = jax.tree.map(lambda x: x[..., jnp.where(source < 0, lane, source)], x)
        return x, over


def scalars(x: State) -> Float[jax.Array, "scalars lanes"]:
    """The state's single numbers."""
    leaves = jax.tree.leaves(x)
    lanes = leaves[0].shape[-1]
    rows = [leaf.reshape(1, lanes).astype(float) for leaf in leaves if leaf.size == lanes]
    return jnp.concatenate([jnp.zeros((0, lanes)), *rows])
