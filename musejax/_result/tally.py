"""All that is kept of a run's draws. Its size is bounded, and two tallies merge."""

from typing import NamedTuple

import numpy as np

from musejax._methods.method import Draws
from musejax._result.batches import Batches
from musejax._result.moments import Moments

# How many of the smallest draws, and of the largest, are kept.
EXTREMES = 10


class Audits(NamedTuple):
    """The guided method's draws, split into the rule's value and what the audits add to it."""

    rule: Moments
    gap: Moments
    made: int
    corrections: int

    def merged(self, other: "Audits") -> "Audits":
        return Audits(
            self.rule.merged(other.rule),
            self.gap.merged(other.gap),
            self.made + other.made,
            self.corrections + other.corrections,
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
    def of(cls, draws: Draws, first: int = 0) -> "Tally":
        """The tally of draws on the host, which their run numbers from `first`."""
        values = np.asarray(draws.values, np.float64)
        audits = None
        if draws.rule is not None:
            rule = np.asarray(draws.rule, np.float64)
            gap = values - rule
            audited = np.asarray(draws.levels) >= 0
            counts = np.count_nonzero(audited), np.count_nonzero(gap[audited])
            audits = Audits(Moments.of(rule), Moments.of(gap), *map(int, counts))
        nodes = int(np.sum(draws.nodes, dtype=np.float64))
        extremes = tuple(extremes_of(np.asarray(draws.values)).tolist())
        return cls(Moments.of(values), nodes, extremes, Batches.of(values, first), audits)

    @property
    def n(self) -> int:
        return self.moments.n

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
