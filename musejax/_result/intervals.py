"""Confidence intervals for the mean of a run's draws."""

import math
import numbers
from statistics import NormalDist
from typing import Any

import numpy as np

from musejax._base.checks import brief
from musejax._result.batches import Batches
from musejax._result.moments import Estimate

_RESAMPLED = {"bootstrap": "percentile", "bca": "BCa"}


def interval(
    estimate: Estimate, batches: Batches, level: Any, method: Any, resamples: int
) -> tuple[float, float]:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level is {brief(level)}: pass a number between 0 and 1, such as 0.95")
    if not isinstance(method, str) or method.lower() not in ("clt", *_RESAMPLED):
        raise ValueError(f"method is {brief(method)}: pass 'clt', 'bootstrap' or 'bca'")
    mean, stderr = estimate
    if method.lower() == "clt" or stderr in (0, math.inf):
        half = -NormalDist().inv_cdf((1 - float(level)) / 2) * stderr
        return mean - half, mean + half

    # Imported here because it takes most of a second, which every other run would pay.
    from scipy.stats import bootstrap

    # Centred sums give a short last batch the small weight that it has in the mean.
    sizes, sums = batches.sizes, batches.sums
    shares = (sums - sizes * mean) / sizes.mean()
    if np.ptp(shares) == 0:
        return mean, mean
    low, high = bootstrap(
        (shares,),
        np.mean,
        n_resamples=resamples,
        batch=500,
        confidence_level=float(level),
        method=_RESAMPLED[method.lower()],
        rng=np.random.default_rng(0),
    ).confidence_interval
    return mean + float(low), mean + float(high)
