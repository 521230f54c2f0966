"""How far a value is from the limit of short steps, by the means of a refinement's `Measures`."""

import math

from musejax._methods.extrapolation import Measures
from musejax._result.moments import Moments
from musejax._result.tally import Tally

# What halving the step divides an error by: at a jump in the payoff, and at best as far as is
# believed. A band that is narrower than a step's move makes the gains grow by the first.
SLOWEST, FASTEST = 2**0.5, 3.0
_TURNING = 1 / 2  # Gains that grow faster than this come from an error that changes its sign.
_CLEAR = 4  # standard errors, from which a gain is taken at its word
_HALVINGS = 16  # over which gains that do not shrink are taken to go on
_LARGE = 0.01  # a remaining bias, as a share of the value, that earns a warning


def remaining_bias(tally: Tally, doubt: float | None = None) -> float:
    """Of the draws' mean.

    Noise is not counted as bias, unless it is too large for the standard error to stand for it.
    With a `doubt`, it is what is left with each measure nearer zero by so many standard errors,
    or if that is negative, further from it.
    """
    if tally.n < 2:
        return math.inf
    if len(tally.grids) < len(Measures._fields):
        return _by_two_measures(tally.moments.mean, *tally.grids)
    found = Measures(*tally.grids)
    excused = 2 * tally.moments.stderr

    def size(x: Moments) -> float:
        if doubt is None:
            return beyond(x.mean, min(x.stderr, excused))
        return max(abs(x.mean) - doubt * x.stderr, 0)

    # If the error is one power of the step, the extrapolations' distance shrinks as it does.
    bias = size(found.apart) / (shrinking(tally) - 1)
    return max(bias, _if_slow(found)) + size(found.certain)


def _if_slow(found: Measures[Moments]) -> float:
    """What the extrapolation misses, if the gains clearly shrink more slowly than it can follow."""
    last = found.last_gain
    if abs(last.mean) <= _CLEAR * last.stderr or not _TURNING < _ratio(found, 1) < SLOWEST:
        return 0.0
    growth = SLOWEST if _ratio(found) < 1 else 1 / _ratio(found)
    to_come = last.mean * sum(growth**i for i in range(1, _HALVINGS + 1))
    return abs(to_come - (found.both_gains.mean + found.apart.mean) / 2)


def shrinking(tally: Tally) -> float:
    """What a halving of the step is seen to divide the error by."""
    found = Measures(*tally.grids)
    last, before = found.last_gain, found.gain_before
    if abs(last.mean) <= _CLEAR * last.stderr:
        return FASTEST if abs(before.mean) > FASTEST * _CLEAR * last.stderr else 2.0
    return min(max(_ratio(found, 1), SLOWEST), FASTEST)


def _ratio(found: Measures[Moments], doubt: float = 0) -> float:
    """Of the last two gains, raised by so many of its standard errors."""
    last, before = found.last_gain, found.gain_before
    ratio = before.mean / last.mean
    return ratio + doubt * math.hypot(before.stderr, ratio * last.stderr) / abs(last.mean)


def of_value(bias: float, waiting: float, immediate: float | None) -> float:
    """What is left of a bias of waiting, where exercise today may be taken in its place."""
    least = -math.inf if immediate is None else immediate
    return min(bias, max(waiting + bias, least) - max(waiting, least))


def doubts(value: float, stderr: float, bias: float) -> tuple[str, ...]:
    """A warning if the levels disagree by much, and by more than their noise."""
    if not bias > _LARGE * abs(value) + _CLEAR * stderr:
        return ()
    return (
        f"the extrapolation may be off by {bias:.1g}, far more than the standard error, as the "
        "steps are too long for this payoff or model: rely on the interval, or pass a larger "
        "steps= to the option or substeps= to the model",
    )


def _by_two_measures(value: float, finest: Moments, both: Moments) -> float:
    """As releases up to 0.3.0 found it, whose stored results have no other measures."""
    gain = value - finest.mean
    ratio = both.mean / gain if gain and abs(both.mean) > _CLEAR * both.stderr else 2.0
    return beyond(2 * gain - both.mean, both.stderr) / (min(max(ratio, SLOWEST), 2) - 1)


def beyond(mean: float, noise: float) -> float:
    """The size of a mean, less what its noise accounts for."""
    return math.sqrt(max(mean**2 - noise**2, 0))
