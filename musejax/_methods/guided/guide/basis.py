"""The functions of the state that a stage's regression combines."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.pytree import PyTree
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._methods.guided.guide.controls import controls
from musejax._methods.guided.guide.summary import MISMATCH, summarise

# By number of factors. The cost of a node grows with it.
_KNOTS = (0, 20, 32, 48, 64, 64, 64)
SAMPLE = 4096  # paths that place the knots
_DECAY = 0.7  # Each factor counts for this much of the one before it in distances.
_EDGE = 2**-13  # the share of training paths that lies beyond each end of an input's range


class Basis(NamedTuple):
    """A constant, the standardised inputs, and multiquadrics around knots among the factors.

    The inputs are the factors, the reward and any features. Each is held within its training
    range, because a fit says nothing outside it and a wild control makes a wild draw.
    """

    low: Array  # (inputs,)
    high: Array
    centre: Array
    scale: Array  # zero for an input that did not vary
    knots: Array  # (factors, knots)
    width: Array  # (knots,) squared

    @property
    def accuracy(self) -> float:
        """The continuation value's usual error, as a share of one path's standard deviation."""
        return 1 / 32

    @classmethod
    def around(cls, inputs: np.ndarray, factors: int, weights: np.ndarray) -> "Basis":
        """The basis for training inputs (inputs, paths), with knots where the weights are."""
        edge = int(inputs.shape[1] * _EDGE)
        ordered = np.sort(inputs, axis=1)
        low, high = ordered[:, edge], ordered[:, -1 - edge]
        held = np.clip(inputs, low[:, None], high[:, None])
        centre, spread = held.mean(axis=1, dtype=float), held.std(axis=1, dtype=float)
        varies = spread > 1e-5 * np.abs(centre) + 1e-18
        rank = np.arange(len(inputs)) * (np.arange(len(inputs)) < factors)
        scale = varies * _DECAY**rank / np.where(varies, spread, 1)
        knots, width = np.zeros((0, 0)), np.zeros(0)
        if factors:
            points = ((held[:, :SAMPLE] - centre[:, None]) * scale[:, None])[:factors]
            knots = _k_means(points, weights[:SAMPLE], _KNOTS[factors])
            apart = _squared_distances(knots, knots)
            width = np.where(apart > 1e-6, apart, 1).min(axis=1)
        return cls._make(x.astype(inputs.dtype) for x in (low, high, centre, scale, knots, width))

    def standardised(self, inputs: Any) -> Any:
        """Inputs (inputs, lanes) within their range and on one scale, on the host or a device."""
        held = inputs.clip(self.low[:, None], self.high[:, None])
        return (held - self.centre[:, None]) * self.scale[:, None]

    def controls(self, projected: list[Any]) -> list[Any]:
        return controls(projected)

    def functions(self, inputs: np.ndarray) -> np.ndarray:
        """On the host: the basis functions (functions, paths)."""
        scaled = self.standardised(inputs)
        return np.concatenate([np.ones_like(scaled[:1]), scaled, np.sqrt(self._squares(scaled))])

    def evaluate(
        self, coefficients: Any, batch: Batch, features: Any, k: Any, x: PyTree, reward: Any
    ) -> list[jax.Array]:
        """On a device: each row's value in each lane."""

        def standardised() -> tuple[jax.Array, jax.Array]:
            summary = summarise(batch, features, k, x)
            full = summary.spare is not None and len(self.knots) > len(summary.factors)
            inputs, curved = summary.inputs(k, reward, full)
            if len(inputs) != self.centre.size:
                raise ValueError(MISMATCH)
            return self.standardised(inputs), self.reward_beyond(inputs[curved])

        scaled, beyond = materialise(standardised, k)
        continuation, *others = materialise(lambda: self._combine(coefficients, scaled), k)
        return [continuation + beyond, *others]

    def _combine(self, coefficients: jax.Array, scaled: jax.Array) -> jax.Array:
        """`coefficients @ functions`, without the join, which is slow on CPU."""
        constant, linear, curved = jnp.split(coefficients, [1, 1 + len(scaled)], axis=1)
        squares = self._squares(scaled)
        total = constant + curved @ (squares * lax.rsqrt(squares))  # Faster than a square root.
        if len(scaled) > 8:
            return total + linear @ scaled
        return total + sum(linear[:, i, None] * row for i, row in enumerate(scaled))

    def reward_beyond(self, reward: Any) -> Any:
        """How far the reward lies outside its range.

        Added to the continuation value, it keeps the decision that was made at the range's edge.
        """
        row = len(self.knots)
        return reward - reward.clip(self.low[row], self.high[row])

    def _squares(self, scaled: Any) -> Any:
        if self.width.size == 0:
            return scaled[:0]
        return _squared_distances(self.knots, scaled[: len(self.knots)]) + self.width[:, None]


def _squared_distances(knots: Any, points: Any) -> Any:
    squares = [(knot[:, None] - point) ** 2 for knot, point in zip(knots, points, strict=True)]
    return sum(squares[1:], squares[0])


def _k_means(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Knots that follow the weighted data, and reach further into its tails than a sample would."""
    knots, apart = np.zeros((len(points), count)), np.full(weights.size, 1e3)
    for i in range(count):
        knots[:, i] = points[:, np.argmax(weights * apart)]
        apart = np.minimum(apart, _squared_distances(knots[:, i, None], points)[0])
    for _ in range(4):
        nearest = (points.T @ knots - (knots**2).sum(axis=0) / 2).argmax(axis=1)
        sums = np.array([np.bincount(nearest, weights * row, count) for row in points])
        knots = (sums + 1e-3 * knots) / (np.bincount(nearest, weights, count) + 1e-3)
    return knots
