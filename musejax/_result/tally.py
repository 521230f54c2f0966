"""All that is kept of a run's draws. Its size is bounded, and two tallies merge."""

import math
from typing import NamedTuple

import numpy as np

from musejax._methods.method import Block, Notes
from musejax._result.batches import Batches
from musejax._result.moments import Estimate, Moments

# How many of the smallest draws, and of the largest, are kept.
EXTREMES = 10


class Audits(NamedTuple):
    """The guided method's draws, split into the rule's value and what the audits add to it."""

    rule: Moments
    gap: Moments
    made: int
    corrections: int
    # As in `Notes`. Draws of 0.1.0 have an unknown stake, and no rounding.
    stake: float | None
    exposed: int
    rounding: float

    def merged(self, other: "Audits") -> "Audits":
        return Audits(
            rule=self.rule.merged(other.rule),
            gap=self.gap.merged(other.gap),
            made=self.made + other.made,
            corrections=self.corrections + other.corrections,
            stake=None if self.stake is None or other.stake is None else self.stake + other.stake,
            exposed=self.exposed + other.exposed,
            rounding=self.rounding + other.rounding,
        )


class Tally(NamedTuple):
    moments: Moments
    nodes: int
    extremes: tuple[float, ...]  # ascending
    batches: Batches
    audits: Audits | None

    @classmethod
    def empty(cls) -> "Tally":
        return cls(Moments(), 0, (), Batches.empty(), None)

    @classmethod
    def of(cls, draws: Block, first: int = 0) -> "Tally":
        """The tally of draws on the host, which their run numbers from `first`."""
        values = np.asarray(draws.values, np.float64)
        audits = None
        if draws.rule is not None:
            rule = np.asarray(draws.rule, np.float64)
            gap = values - rule
            audited = np.asarray(draws.levels) >= 0
            notes = draws.notes or Notes(stake=math.inf, exposed=0, rounding=0)
            audits = Audits(
                rule=Moments.of(rule),
                gap=Moments.of(gap),
                made=int(np.count_nonzero(audited)),
                corrections=int(np.count_nonzero(gap[audited])),
                stake=float(notes.stake) if math.isfinite(notes.stake) else None,
                exposed=int(notes.exposed),
                rounding=float(notes.rounding) if math.isfinite(notes.rounding) else 0.0,
            )
        nodes = int(np.sum(draws.nodes, dtype=np.float64))
        extremes = tuple(extremes_of(np.asarray(draws.values)).tolist())
        return cls(Moments.of(values), nodes, extremes, Batches.of(values, first), audits)

    @property
    def n(self) -> int:
        return self.moments.n

    @property
    def rounding(self) -> float:
        """What rounding the problem's own numbers may move the mean by. More draws leave it."""
        return self.audits.rounding / self.n if self.audits else 0.0

    def estimate(self, moments: Moments | None = None) -> Estimate:
        """The mean of the draws, or of a part of them, with an error that includes rounding."""
        mean, stderr = (self.moments if moments is None else moments).estimate
        return Estimate(mean, math.hypot(stderr, self.rounding))

    def merged(self, later: "Tally") -> "Tally":
        if not self.n or not later.n:
            return self if self.n else later
        return Tally(
            self.moments.merged(later.moments),
            self.nodes + later.nodes,
            tuple(extremes_of(np.array(self.extremes + later.extremes)).tolist()),
            self.batches.merged(later.batches),
            self.audits.merged(later.audits) if self.audits and later.audits else None,
        )


def extremes_of(values: np.ndarray) -> np.ndarray:
    """The smallest and the largest few along the last axis, ascending."""
    if values.shape[-1] > 2 * EXTREMES:
        values = np.partition(values, EXTREMES)
        values[..., EXTREMES:].partition(-EXTREMES)
        values = np.concatenate([values[..., :EXTREMES], values[..., -EXTREMES:]], axis=-1)
    return np.sort(values)
