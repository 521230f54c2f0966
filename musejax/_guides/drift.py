"""Importance sampling: some of the draws' own paths drift, and every path is weighted for it.

A path picks one drift μ from a mixture, and adds it to each step's normals along the leading
direction. Its weight is the true density over the whole mixture's, which depends on the path
through two sums alone. Some paths never drift, so weights are bounded.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.checks import Array

# How far each drift carries a path by the horizon, in standard deviations. Neighbours overlap.
_FAR = np.array([1, 2, 3, 4, 5, 6.3, 8, 10, 12.5, 16, 20, 25])
DISTANCES = np.concatenate([[0], _FAR, -_FAR])

_PARTS = 2**16  # Shares are whole numbers of these, so they are exactly the chances drawn with.
# Paths drift if that divides the variance by this much, or if without it the kurtosis would be
# so high that a few of 100,000 draws could hold half of the variance.
_GAIN, _KURTOSIS = 4, 300
_GROUPS = 8
_UNDRIFTED, _SPREAD = 0.1, 0.1  # the least shares: with no drift, and over all that are tried


class Trail(NamedTuple):
    """What a path's weight depends on."""

    along: Any  # the sum of its normals along the leading direction
    steps: Any  # how many there were

    def log_ratio(self, drift: Any) -> Any:
        """Of the path's density with this drift to that without."""
        return drift * (self.along - drift * self.steps / 2)


class Mixture(NamedTuple):
    """The drifts that paths pick from. A draw is `anchor + weight * (value - anchor)`, hedged."""

    drifts: Array
    shares: Array
    anchor: Array  # () what most paths come to, so that their weights add no noise
    controlled: Array  # () False where the value is so small that controls only add noise

    @classmethod
    def of(cls, stages: int, shares: Any = None, anchor: float = 0, controlled: bool = True) -> Any:
        """With no shares, nothing drifts."""
        shares = np.asarray(DISTANCES == 0 if shares is None else shares, float)
        parts = np.floor(shares / shares.sum() * _PARTS)
        parts[0] += _PARTS - parts.sum()
        drifts = DISTANCES / np.sqrt(max(stages, 1))
        return cls(drifts, parts / _PARTS, np.asarray(anchor, float), np.asarray(controlled))

    def stopped(self) -> "Mixture":
        return Mixture.of(1)._replace(drifts=self.drifts)

    def pick(self, bits: jax.Array, on: Any) -> jax.Array:
        """Each lane's drift, from a uniform word."""

        def picked() -> jax.Array:
            uniform = (bits >> 16).astype(float) / _PARTS
            passed = uniform >= jnp.cumsum(self.shares)[:-1, None]
            return jnp.asarray(self.drifts)[passed.sum(axis=0)]

        return lax.cond(on, picked, lambda: jnp.zeros(bits.shape))

    def weight(self, trail: Trail) -> jax.Array:
        logs = trail.log_ratio(jnp.asarray(self.drifts)[:, None]) + jnp.log(self.shares)[:, None]
        return 1 / jnp.exp(logs).sum(axis=0)


def best_mixture(
    trial: Mixture, trail: Trail, value: Any, reward: Any, needed: bool = False
) -> tuple[Mixture, float]:
    """The mixture to draw with, and a draw's standard deviation under it.

    `value` and `reward` are those of a trial mixture's paths, with their controls and without. It
    drifts only where that pays, or is `needed`.
    """
    tried = np.flatnonzero(trial.shares)
    logs = Trail(*(np.asarray(x, float) for x in trail)).log_ratio(trial.drifts[tried, None])
    ratios = np.exp(np.minimum(logs, 200))
    weight = 1 / (trial.shares[tried] @ ratios)

    def variance(values: np.ndarray, anchor: float, shares: np.ndarray, groups: int = 1) -> float:
        squares = np.array_split(weight * (values - anchor) ** 2 / (shares @ ratios), groups)
        second = np.median([group.mean() for group in squares])
        return float(second - np.mean(weight * (values - anchor)) ** 2)

    def tuned(values: np.ndarray, anchor: float) -> np.ndarray:
        # The second moment is convex in the shares, and each of these steps lowers it.
        shares, squares = trial.shares[tried], weight * (values - anchor) ** 2
        for _ in range(12):
            shares = shares * np.sqrt(ratios @ (squares / (shares @ ratios) ** 2) + 1e-300)
            shares /= shares.sum()
        shares = (1 - _UNDRIFTED - _SPREAD) * shares + _SPREAD / tried.size
        return shares + _UNDRIFTED * (tried == 0)

    value, reward = np.asarray(value, float), np.asarray(reward, float)
    mean, least = float(np.average(value, weights=weight)), float(reward.min())
    second, fourth = (np.mean(weight * (value - mean) ** power) for power in (2, 4))
    options = [(value, mean, tuned(value, mean)), (reward, least, tuned(reward, least))]
    variances = [variance(*option) for option in options]
    pays = second > _GAIN * min(variances) or fourth > _KURTOSIS * second**2
    if tried.size == 1 or not (pays or needed):
        return trial.stopped(), second**0.5
    # On rare paths controls have heavy tails, so they must win clearly. They are judged by a median
    # over groups of paths, or the choice would turn on whether the trial met one large draw.
    controlled, plain = (variance(*option, groups=_GROUPS) for option in options)
    best, shares = int(_GAIN * controlled > plain), np.zeros(DISTANCES.size)
    _, anchor, shares[tried] = options[best]
    mixture = Mixture.of(1, shares, anchor, controlled=best == 0)._replace(drifts=trial.drifts)
    return mixture, max(variances[best], 0) ** 0.5
