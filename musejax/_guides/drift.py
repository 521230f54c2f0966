"""Which drifts the draws' own paths should take."""

import numpy as np
from numpy.typing import ArrayLike

from musejax._estimator.drift import PARTS, Mixture, Trail
from musejax._guides.tuning import Drifts, Scouts

DISTANCES = np.concatenate([[0], Drifts.DISTANCES, -np.array(Drifts.DISTANCES)])
_HIDDEN = 6  # standard errors, which chance does not account for


def mixture_of(stages: int, shares: ArrayLike = DISTANCES == 0) -> Mixture:
    """Over so many steps, with about these shares for the `DISTANCES`."""
    parts = np.floor(np.asarray(shares, float) / np.sum(shares) * PARTS)
    parts[0] += PARTS - parts.sum()
    return Mixture(DISTANCES / max(stages, 1) ** 0.5, parts / PARTS, np.zeros(()), np.asarray(True))


def best_mixture(
    trial: Mixture, trail: Trail, value: ArrayLike, reward: ArrayLike, keep_controls: bool = False
) -> tuple[Mixture, float]:
    """The mixture to draw with, and a draw's standard deviation under it.

    `value` and `reward` are those of a trial mixture's paths, with their controls and without. It
    drifts only where that pays. Controls may be all that sees a rare outcome, and are then kept.
    """
    tried = np.flatnonzero(trial.shares)
    logs = Trail(*(np.asarray(x, float) for x in trail)).log_ratio(trial.drifts[tried, None])
    ratios = np.exp(np.minimum(logs, 350))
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
        shares = (1 - Drifts.UNDRIFTED - Drifts.SPREAD) * shares + Drifts.SPREAD / tried.size
        return shares + Drifts.UNDRIFTED * (tried == 0)

    value, reward = np.asarray(value, float), np.asarray(reward, float)
    # The anchor is what most paths come to, so that their weights add no noise.
    mean, least = float(np.average(value, weights=weight)), float(reward.min())
    second, fourth = (np.mean(weight * (value - mean) ** power) for power in (2, 4))
    options = [(value, mean, tuned(value, mean)), (reward, least, tuned(reward, least))]
    variances = [variance(*option) for option in options]
    pays = second > Drifts.GAIN * min(variances) or fourth > Drifts.KURTOSIS * second**2
    # A control's mean is zero. If the trial does not show that, the control has moved a part of the
    # value into draws of its own that no drift reaches, such as the points of a quadrature.
    control = weight * (reward - value)
    hides_value = abs(control.mean()) > _HIDDEN * control.std() / control.size**0.5
    # A control that sums over a rare outcome looks the same, and is right.
    hides_value &= np.abs(DISTANCES[tried]).max() > Scouts.NEAR and not keep_controls
    if tried.size == 1 or not (pays or hides_value):
        return trial.stopped(), second**0.5
    controlled, plain = (variance(*option, groups=Drifts.GROUPS) for option in options)
    best = int(hides_value or (Drifts.CONTROLS_GAIN * controlled > plain and not keep_controls))
    shares = np.zeros(DISTANCES.size)
    _, anchor, shares[tried] = options[best]
    mixture = Mixture(
        trial.drifts, mixture_of(1, shares).shares, *map(np.asarray, (anchor, not best))
    )
    return mixture, max(variances[best], 0) ** 0.5
