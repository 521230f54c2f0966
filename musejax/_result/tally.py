"""All that is kept of a run's draws. Its size is bounded, and two tallies merge."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array
from musejax._engine import faults
from musejax._guides.runner import Notes
from musejax._methods.method import Block
from musejax._result.moments import MOST, Batches, Estimate, Moments
from musejax._result.summary import Rows, Summary, extremes_of, in_chunks

# Fourth powers of draws must stay within float64.
_LARGEST_DRAW = 1e70


class Digest(NamedTuple):
    """A block, reduced on its device."""

    summary: Summary  # of the values, if guided the rule's and their difference, and `grids`
    counts: Array  # by chunk: nodes and, if guided, audits and corrections
    notes: Notes | None
    fault: Array

    @classmethod
    def of(cls, draws: Block, count: int | Array) -> "Digest":
        rows = [draws.values]
        counted = [draws.nodes]
        if draws.rule is not None:
            gap = draws.values - draws.rule
            audited = draws.levels >= 0
            rows += [draws.rule, gap]
            counted += [audited, audited & (gap != 0)]
        rows += [] if draws.grids is None else list(draws.grids)
        both, live = in_chunks(jnp.stack(rows + counted), count, MOST)
        counts = jnp.where(live, both[len(rows) :], 0).sum(axis=2)
        return cls(Summary.of(both[: len(rows)], live, ranked=1), counts, draws.notes, draws.fault)


class AuditTally(NamedTuple):
    """The guided method's draws, split into the rule's value and what the audits add to it."""

    rule: Moments
    gap: Moments
    made: int
    corrections: int
    # As in `Notes`. Draws of 0.1.0 have an unknown stake, and no rounding.
    stake: float | None
    exposed: int
    rounding: float

    def merged(self, other: "AuditTally") -> "AuditTally":
        return AuditTally(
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
    audits: AuditTally | None
    grids: tuple[Moments, ...] = ()  # a refinement's `Measures`
    rows: Rows | None = None  # of other figures, which each draw gave beside its value

    @classmethod
    def empty(cls) -> "Tally":
        return cls(Moments(), 0, (), Batches.empty(), None)

    @classmethod
    def of(cls, digest: Digest) -> "Tally":
        """Raises the block's fault, if it has one."""
        faults.raise_if_any(digest.fault)
        summary = digest.summary.on_host()
        if not np.abs(summary.first).max() + summary.unit.max() < _LARGEST_DRAW:
            kind = digest.summary.first.dtype
            raise OverflowError(f"a draw overflowed {kind}: scale the reward down")
        n, *sums = summary.moments()
        values, *parts = (Moments(n, *row) for row in np.transpose(sums).tolist())
        nodes, *counts = map(int, np.asarray(digest.counts, np.float64).sum(axis=1))
        audits = None
        if counts:
            notes = digest.notes or Notes(*np.array([math.inf, 0, 0]))
            audits = AuditTally(
                rule=parts.pop(0),
                gap=parts.pop(0),
                made=counts[0],
                corrections=counts[1],
                stake=float(notes.risk) if math.isfinite(notes.risk) else None,
                exposed=int(notes.exposed),
                rounding=float(notes.rounding) if math.isfinite(notes.rounding) else 0.0,
            )
        extremes = tuple(summary.extremes()[0].tolist())
        return cls(values, nodes, extremes, summary.batches(), audits, tuple(parts))

    @classmethod
    def of_values(cls, values: np.ndarray, nodes: int) -> "Tally":
        """Of draws that are on the host, as one batch."""
        moments = Moments.of(values)
        batch = Batches(*np.array([[moments.n], [moments.n * moments.mean], [moments.m2]]))
        return cls(moments, nodes, tuple(extremes_of(values).tolist()), batch, None)

    def row(self, i: int) -> "Tally":
        """The tally of one of `rows`."""
        assert self.rows is not None
        moments = Moments(self.n, *(float(x[i]) for x in self.rows.sums))
        extremes = tuple(float(x[i]) for x in self.rows.extremes)
        return Tally(moments, self.nodes, extremes, Batches.empty(), None)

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
            tuple(map(Moments.merged, self.grids, later.grids)),
            self.rows.merged(later.rows) if self.rows and later.rows else None,
        )
