"""Signs that a run has not seen enough of its rare draws for its error bar to be trusted."""

import math

from musejax._result.tally import AuditTally, Tally

FEW_DRAWS = 100  # Below this, the normal approximation needs no further reason for doubt.
FEW_LARGEST = 3  # This many draws ...
LARGE_SHARE = 0.5  # ... should hold less than this share of the variance.
LARGE_SKEW = 0.5  # The skewness of the mean itself. A normal interval takes it for zero.
FEW_CORRECTIONS = 30
# A guide is as good as exact if what its rule may lose, and what audits found it to lose, is under
# this share of the standard error, or within so many times the rounding of the rewards.
_NEGLIGIBLE = 0.1
_ROUNDINGS = 4
_CARRIED = 3  # times the rule's own error, from which the audits carry the error bar
_UNAUDITED = 1000  # paths with a choice. A plan that audits none of so many vouches for nothing.


def doubts(tally: Tally, stages: int, *, remedy: str | None = None) -> list[str]:
    """One sentence for each reason to distrust the standard error, with the remedy."""
    if stages == 0:
        return []
    if tally.n < FEW_DRAWS:
        return [f"{tally.n} draws are too few for an error bar: take thousands"]
    # Rounding shows that rewards were paid, which an exact guide's controls then cancelled.
    if not any(tally.extremes) and not tally.rounding:
        return [
            f"all {tally.n:,} draws are zero, so the value is below this run's resolution and "
            "the standard error says nothing: take more draws if so small a value matters"
        ]
    found = [_heavy_tail(tally, remedy)]
    # With one stage left there is no decision for an audit to correct.
    if tally.audits is not None and stages > 1 and not _nothing_to_correct(tally, tally.audits):
        found.append(_few_corrections(tally.audits))
    if unsettled_gap(tally, stages):
        found.append(
            "audits carry the error bar, and may lack the rare, large corrections of so poor a "
            "rule: rely on the interval, which is wider by the rule's loss, or fit a better guide"
        )
    return [doubt for doubt in found if doubt]


def unsettled_gap(tally: Tally, stages: int) -> float:
    """The size of the gap if audits carry the error bar, and else 0.

    A rule that errs again and again on one path has each audit's first round count the same loss
    anew. Only rare, large corrections of the children take that back, and no count shows them met.
    So the gap may be off by as much as itself. Two stages leave a child no decision to correct.
    """
    audits = tally.audits
    if audits is None or stages <= 2 or tally.n < FEW_DRAWS:
        return 0.0
    gap, error = audits.gap.estimate
    is_carried = error > _CARRIED * tally.estimate(audits.rule).stderr
    # Within two errors of zero, the usual interval reaches the rule's value as it is.
    return abs(gap) if is_carried and abs(gap) > 2 * error else 0.0


def cautious_stderr(tally: Tally) -> float:
    """The standard error, with the variance raised by twice its own standard error."""
    m = tally.moments
    if m.m2 == 0:
        return tally.estimate().stderr
    raised = m.stderr * math.sqrt(1 + 2 * math.sqrt(max(m.m4 / m.m2 / m.m2 - 1 / m.n, 0)))
    return math.hypot(raised, tally.rounding)


def _heavy_tail(tally: Tally, remedy: str | None) -> str | None:
    m = tally.moments
    if m.m2 == 0 or m.stderr <= _ROUNDINGS * tally.rounding:  # The tail is rounding too.
        return None
    squares = sorted((x - m.mean) * (x - m.mean) for x in tally.extremes)
    # The error bar's whole variance, on the scale of the sum of the draws.
    whole = m.m2 + (m.n * tally.rounding) ** 2
    share = sum(squares[-FEW_LARGEST:]) / whole
    if share < LARGE_SHARE and abs(m.m3) / whole / math.sqrt(whole) < LARGE_SKEW:
        return None
    usual = "use the guided method or mj.bounds, unless the problem is Nested"
    if tally.audits:
        usual = "bracket the value with mj.bounds"
    return (
        f"{FEW_LARGEST} draws hold {share:.0%} of the variance, so the error bar is itself "
        f"uncertain: take more draws, or {remedy or usual}"
    )


def _nothing_to_correct(tally: Tally, audits: AuditTally) -> bool:
    """Whether corrections are few because the rule is right, and not because audits were.

    The guide may be exact, or floors may have settled nearly all paths. Otherwise it takes as many
    audits as the corrections asked for, and so little at stake that those could not move the value.
    """
    if audits.stake is None:
        return False
    stake = audits.stake / tally.n
    stderr = tally.estimate().stderr
    is_exact = stake + abs(audits.gap.mean) <= max(
        _NEGLIGIBLE * stderr, _ROUNDINGS * tally.rounding
    )
    if is_exact and (audits.made or audits.exposed < _UNAUDITED):
        return True
    if audits.made < min(FEW_CORRECTIONS, audits.exposed // 10):
        return False
    return stake * min(FEW_CORRECTIONS / (audits.made + 1), 1) <= stderr / 2


def _few_corrections(audits: AuditTally) -> str | None:
    if audits.corrections == 0:
        return (
            f"none of {audits.made:,} audits corrected the guide's rule, so the value is only that "
            "rule's lower bound and the error bar leaves out what it may lose: take more draws"
        )
    if audits.corrections < FEW_CORRECTIONS:
        return (
            f"only {audits.corrections} of {audits.made:,} audits corrected the guide's rule, too "
            f"few to trust the error bar: take more draws, until {FEW_CORRECTIONS} or more do"
        )
    return None
