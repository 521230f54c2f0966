"""A guide's values on a grid, for a state of one number that its normals move in one direction.

There quadrature replaces regression. It has no noise, so it is accurate where stopping and going
on nearly tie, and far out where no training path would go.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine.batch import Batch
from musejax._engine.fusion import materialise
from musejax._engine.random import Stream
from musejax._methods.guided.guide.controls import Move, kink, move
from musejax._methods.guided.guide.outlook import Lens, gradients
from musejax._problem import Problem

_POINTS = 512
# Even spacing copes with a payoff's kink far better than Gauss and Hermite's rule does.
_NORMALS = np.linspace(-6.5, 6.5, 128)
_CHANCES = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()
_MOVED_LEVERAGE = 3.0
_MOST_ASIDE = 0.05  # what the other directions may move the state by, as a share of the first


class Grid(NamedTuple):
    """Points that are evenly spaced in the state, or in its logarithm."""

    first: Array
    spacing: Array
    in_logs: Array

    @classmethod
    def over(cls, states: np.ndarray) -> "Grid":
        """In whichever scale puts the median of these states nearer the middle."""
        ends = np.quantile(np.asarray(states, float), [0, 0.5, 1])
        scales = [ends, np.log(ends)] if ends[0] > 0 else [ends]
        aside = [abs(2 * mid - low - high) / (high - low + 1e-300) for low, mid, high in scales]
        in_logs = bool(np.argmin(aside))
        low, middle, high = scales[in_logs]
        # Room for nearby starts, and for points that float32 can tell apart.
        room = 0.05 * (high - low) + 1e-3 * (1 if in_logs else abs(middle)) + 1e-30
        low = low - room if in_logs or low < 0 else max(low - room, 0)
        return cls(*map(np.asarray, (low, (high + room - low) / (_POINTS - 1), in_logs)))

    @property
    def accuracy(self) -> float:
        """As `Network.accuracy`."""
        return 1 / 2048

    def evaluate(
        self, coefficients: Any, batch: Batch, lens: Lens, k: Any, x: PyTree, *paid: jax.Array
    ) -> tuple[list[jax.Array], jax.Array, Callable[[Move], Any]]:
        """As `Network.evaluate`. Leverage grows past the grid's ends, and with another reward."""
        place = materialise(lambda: self.place(_numbers(x)), k)
        continuation, spread, rewards, *slopes = coefficients
        moved = materialise(lambda: _moved(continuation, rewards, place, paid[0]) * (k > 0), k)
        beyond = jnp.abs(place - place.clip(0, _POINTS - 1)).clip(0, _POINTS)
        leverage = jnp.where(moved == 0, 1, _MOVED_LEVERAGE) + beyond

        def control(step: Move) -> Any:
            # A slope depends on the state alone, so a zero for a broken one keeps the mean zero.
            here = (jnp.nan_to_num(_linear(row, place), posinf=0, neginf=0) for row in slopes)
            terms = zip(here, controls(step.along), strict=True)
            return sum(slope * term for slope, term in terms) * step.drifted

        rows = [_cubic(continuation, place) + moved, _linear(spread, place), leverage]
        return rows, gradients(batch, lens, k, x), control

    def place(self, states: jax.Array) -> jax.Array:
        scaled = jnp.where(self.in_logs, jnp.log(jnp.maximum(states, 1e-37)), states)
        return (scaled - self.first) / self.spacing


def controls(w: Any) -> list[Any]:
    """Of the leading projection. Kinks follow a payoff's without the wild tails of powers."""
    return [w, w * w - 1, *(kink(w, at) for at in np.linspace(-2, 2, 7).tolist())]


def _around(row: jax.Array, place: jax.Array, before: int, after: int) -> tuple[Any, list[Any]]:
    """How far each place is past a point, and the row's values around that point."""
    place = jnp.where(place > 0, jnp.minimum(place, _POINTS - 1), 0)
    point = jnp.clip(place.astype(jnp.int32), before, _POINTS - 1 - after).astype(jnp.uint32)
    shifted = (row[i:] for i in range(before + after + 1))
    return place - point, [x.at[point - before].get(mode="promise_in_bounds") for x in shifted]


def _moved(continuation: jax.Array, rewards: jax.Array, place: jax.Array, reward: Any) -> Any:
    """What to add to the continuation value where the reward is not the one that was fitted.

    Under another strike, say, it should move as it would with the state. It stays as it is for any
    difference that interpolation can account for.
    """
    (_, (a, b, c, d)), (_, (_, low, high, _)) = (
        _around(x, place, 1, 2) for x in (rewards, continuation)
    )
    difference = reward - _cubic(rewards, place)
    slack = jnp.abs(d - a - 3 * (c - b)) + jnp.abs(a + d - b - c) + 1e-5 * jnp.abs(reward)
    share = jnp.where(b == c, 0.5, jnp.clip((high - low) / (c - b), 0, 1))
    return jnp.where(jnp.abs(difference) > slack, share * difference, 0)


def _linear(row: jax.Array, place: jax.Array) -> jax.Array:
    t, (a, b) = _around(row, place, 0, 1)
    return a + t * (b - a)


def _cubic(row: jax.Array, place: jax.Array) -> jax.Array:
    t, (a, b, c, d) = _around(row, place, 1, 2)
    left, middle, right = b - a, c - b, d - c
    bend = (2 - t) * (middle - left) + (1 + t) * (right - middle)
    return b + t * (middle + (t - 1) * bend / 6)


@compiled
def fit_grid(problem: Problem, grid: Grid) -> tuple[jax.Array, jax.Array, jax.Array]:
    """By stage: a guide's coefficients, and the least and the most of all later rewards.

    The coefficients are NaN if other directions matter too, as jumps do.
    """
    batch, terms = Batch(problem), np.array(controls(_NORMALS))
    assert problem.noise is not None
    shape, normals = problem.noise.shape, problem.noise.size
    # Least squares of a function of the normal on a constant and the controls.
    design = np.vstack([np.ones_like(_NORMALS), terms])
    solve = np.linalg.solve(design * _CHANCES @ design.T, design * _CHANCES)[1:]
    scaled = grid.first + grid.spacing * jnp.arange(_POINTS)
    points = jnp.where(grid.in_logs, jnp.exp(scaled), scaled)
    x = jax.tree.map(lambda like: points.reshape(*like.shape, -1).astype(like.dtype), batch.init)
    parents = jax.tree.map(lambda leaf: jnp.tile(leaf, _NORMALS.size), x)

    def children(k: jax.Array) -> tuple[PyTree, Any]:
        """Each point's states after each normal, and whether they will do."""
        along = jnp.repeat(jnp.asarray(_NORMALS), _POINTS)
        if normals == 1:
            return batch.step(k, parents, along.reshape(*shape, -1)), True
        vectors = gradients(batch, Lens(None, np.ones(())), k - 1, x)
        unit = move(vectors, k, jnp.zeros((*shape, _POINTS)), jnp.ones(_POINTS))
        direction = jnp.tile(unit.noise.reshape(normals, -1), _NORMALS.size)

        def after(others: jax.Array) -> PyTree:
            noise = others + (along - (others * direction).sum(axis=0)) * direction
            return batch.step(k, parents, noise.reshape(*shape, -1))

        # Alternating signs give the other directions their mean and their variance.
        signs = 1 - 2 * (np.arange(_NORMALS.size) >> np.arange(normals)[:, None] % 3 & 1)
        smooth = after(jnp.repeat(jnp.asarray(signs, float), _POINTS, axis=1))
        rough = after(Stream.of(jnp.full(2, k, jnp.uint32)).normals((normals,), along.size))
        a, b = (
            grid.place(_numbers(y)).clip(0, _POINTS).reshape(-1, _POINTS) for y in (smooth, rough)
        )
        aside, moved = ((_CHANCES @ (a - y) ** 2).sum() for y in (b, a[len(a) // 2]))
        return smooth, aside <= _MOST_ASIDE**2 * moved

    def stage(later: Any, k: jax.Array) -> tuple[Any, Any]:
        continuation, variance, least, most = later
        after, will_do = children(k + 1)
        reward, place = batch.reward(k + 1, after), grid.place(_numbers(after))
        going_on = jnp.minimum(jnp.maximum(_cubic(continuation, place), least), most)
        goes = (k + 1 < problem.horizon) & (reward <= going_on)
        value = jnp.where(goes, going_on, reward).reshape(-1, _POINTS)
        later_noise = jnp.where(goes, _linear(variance, place), 0).reshape(-1, _POINTS)
        # Centred, since the chances do not add up to exactly 1.
        centre = jnp.where(will_do, value[len(value) // 2], jnp.nan)
        mean, slopes = jnp.asarray(_CHANCES) @ (value - centre), jnp.matmul(solve, value - centre)
        variance = _CHANCES @ ((value - centre - mean - terms.T @ slopes) ** 2 + later_noise)
        least, most = jnp.maximum(least, reward.min()), jnp.maximum(most, reward.max())
        here = jnp.where(k > 0, batch.reward(k, x), 0)  # Stage 0 has no reward.
        rows = jnp.vstack([centre + mean, jnp.sqrt(variance), here, slopes])
        return (centre + mean, variance, least, most), (rows, least, most)

    zeros, lowest = jnp.zeros(_POINTS), jnp.full((), -jnp.inf, float)
    stages = jnp.arange(problem.horizon, dtype=jnp.int32)
    return lax.scan(stage, (zeros, zeros, lowest, lowest), stages, reverse=True)[1]


def _numbers(x: PyTree) -> jax.Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
