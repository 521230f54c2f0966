"""Pilot runs of a fitted guide, which choose the importance sampling and measure its error.

A drawn path may pick a drift from a mixture, and is then weighted by the true density over the
mixture's. A tenth or more of the paths never drift, so weights stay under 10. The pilot turns this
on if it cuts the variance fourfold, or if the draws' kurtosis would pass 300.

The guide's error is measured by 128 children at each of 256 nodes near the boundary. If the user
gave a rule, they also show whether that or the guide's own is the more accurate. Audits' children
follow the better one.
"""

import copy
import math

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from musejax._base.checks import Array
from musejax._base.clock import work_time
from musejax._base.compile import rehearsal
from musejax._base.hardware import hardware
from musejax._base.pytree import State
from musejax._engine import faults
from musejax._engine.batch import take
from musejax._engine.tiles import Pick
from musejax._estimator.drift import Mixture, Trail
from musejax._guides import plan
from musejax._guides.advising import Probe
from musejax._guides.exploration import DISTANCES, mixture_of
from musejax._guides.guide import Guide
from musejax._guides.plan import AuditPlan, PathRisks, Quality
from musejax._guides.runner import Runner, Trial
from musejax._guides.training import start_states
from musejax._guides.tuning import Drifts, Exploring, Pilots, Plans
from musejax._problem.problem import Problem, has_declared_outcomes

_HIDDEN = 6  # standard errors, which chance does not account for


class Pilot:
    """Its runs are shorter past the time `until`, or if the error `tol` is easily reached."""

    def __init__(
        self,
        problem: Problem,
        guide: Guide,
        trial: Mixture,
        key: Array,
        until: float,
        starts: list[State] | None = None,
        tol: float | None = None,
    ) -> None:
        self._starts = start_states(problem, len(starts) if starts else 1, starts)
        self._problem = problem
        self._run = Runner(problem, key)
        self._until = until
        guide = guide._replace(audits=plan.no_audits(guide.stages), origin=None)
        paths = self._from_start(guide._replace(mixture=trial), depth=0)
        self.drifts_failed = bool((paths.fault != faults.NONE).any())
        if self.drifts_failed:
            trial = trial.stopped()
            paths = self._from_start(guide._replace(mixture=trial), depth=0)
        has_outcomes = has_declared_outcomes(problem)
        self.mixture, self._deviation = best_mixture(
            trial, paths.draw.trail, paths.value, paths.paid, keep_controls=has_outcomes
        )
        size = np.maximum(np.abs(paths.paid), np.abs(paths.value) * self.mixture.controlled)
        rounding = np.finfo(paths.paid.dtype).eps * np.mean(paths.draw.weight * size)
        self._deviation = max(self._deviation, Pilots.ROUNDINGS * float(rounding))
        easy = Pilots.EASY[guide.values.basis.is_learned]
        if tol is not None and self._deviation < easy * tol:
            self._until = 0
        # Where the draws will not drift, the trial's drifts still show what rare paths meet.
        self._guide = guide._replace(mixture=self.mixture if self.mixture.any_drifts else trial)
        self._probes = self._probe(PathRisks.of(paths.draw, self._deviation))
        if self._probes:
            self._gains = self._gains_at(guide, *self._probes)

    @staticmethod
    def foresee(problem: Problem, like: Guide) -> None:
        """Begin to compile the runs of a guide with these shapes."""
        x = start_states(problem, 1)
        first = np.zeros(1, int)
        with rehearsal():
            Runner(problem, np.zeros(2, np.uint32))(like, x, first, first, drifting=True)

    def audits(self, length: float) -> AuditPlan:
        """For a run that is so many times longer than a quick one."""
        if not self._probes:
            return plan.blind_audits(self._guide.stages)
        picks, probes = self._probes
        quality = self._quality(picks, probes)
        spread = float(self._gains.var(1).mean() ** 0.5)

        def measure(audits: AuditPlan) -> tuple[PathRisks, PathRisks]:
            guide = self._guide._replace(audits=audits)
            ways = self._problem._node.ways
            children = np.resize(np.arange(picks.stage.size), max(self._some(0.5) // ways, 1))
            nested = self._run.children(guide, picks, np.sort(children).repeat(ways))
            outer = self._from_start(guide, depth=0)
            undrifted = not self.mixture.any_drifts
            return PathRisks.of(outer.draw, self._deviation, undrifted), PathRisks.of(
                nested.draw, spread
            )

        return plan.sized_audits(quality, measure, length)

    def _some(self, share: float = 1) -> int:
        """How many paths a run takes."""
        hurried = max(Pilots.FEWEST_PATHS, min(hardware().path_lanes, Pilots.PATHS))
        return int(share * Pilots.PATHS) if work_time() < self._until else hurried

    def _from_start(self, guide: Guide, *, depth: int = 1, states: bool = False) -> Trial:
        count = jax.tree.leaves(self._starts)[0].shape[-1]
        drifts = bool(guide.mixture.any_drifts)
        since = np.full(count, self._problem.start)
        which = np.arange(self._some()) % count
        return self._run(
            guide, self._starts, since, which, depth=depth, drifting=drifts, states=states
        )

    def _probe(self, paths: PathRisks) -> tuple[Pick, Probe] | None:
        """Nodes that audits would pick, in order of stage. None if no path has a choice."""
        if not paths.choices.any():
            return None
        guide = self._guide._replace(audits=plan.probing_audits(paths, self._guide.stages))
        _, fault, draw, pick = self._from_start(guide, states=True)
        picked = np.flatnonzero(draw.audited & (fault == faults.NONE))
        picked = picked[: self._some(4) // Pilots.CHILDREN]
        in_order = picked[np.argsort(pick.stage[picked], kind="stable")]
        return take((pick, draw.notes.probe.opened()), in_order) if picked.size else None

    def _taking(self, picks: Pick, option: Array) -> State:
        return self._problem._node.taking(picks.state, option)

    def _gains_at(
        self, guide: Guide, picks: Pick, probes: Probe
    ) -> Float[np.ndarray, "probes children"]:
        """Draws of what the rival gains, both options on the same noise."""
        each = np.arange(picks.stage.size).repeat(Pilots.CHILDREN)
        ways = self._problem._node.ways
        options = [probes.rival, picks.node.option]
        runs = [self._run, copy.copy(self._run)]
        children = [
            run(guide, self._taking(picks, option), picks.stage, each).value
            for option, run in zip(options[:ways], runs, strict=False)
        ]
        rival, own = (
            np.take_along_axis(picks.node.offers, np.asarray(option, int)[None], 0).T
            + (option < ways)[:, None] * values.reshape(-1, Pilots.CHILDREN)
            for option, values in zip(options, (children[0], children[-1]), strict=True)
        )
        return np.asarray(probes.side)[:, None] * (rival - own)

    def _quality(self, picks: Pick, probes: Probe) -> Quality:
        means = self._gains.mean(axis=1)
        scale = np.asarray(probes.leverage, float) ** -2  # The error is wanted at a leverage of 1.
        noise = self._gains.var(axis=1, ddof=1) / Pilots.CHILDREN

        def excess(opinion: Array) -> np.ndarray:
            """A gain between the guide's opinion and a tie shows no error that could cost anything.
            In a wide region of ties, the values may be far off and every choice still right."""
            apart = means - np.clip(means, np.minimum(opinion, 0), np.maximum(opinion, 0))
            return (np.clip(apart, -1e15, 1e15) ** 2 - noise * (apart != 0)) * scale

        misses = [
            np.mean(np.clip(means - x, -1e15, 1e15) ** 2 * scale)
            for x in (probes.fitted, probes.own)
        ]
        trust_own = bool(misses[1] < misses[0])
        # An error counts only if the probes' noise cannot account for it.
        squares = excess(probes.own if trust_own else probes.fitted)
        chance = math.sqrt(2) * np.linalg.norm(noise * scale)
        error = math.sqrt(squares.mean()) if squares.sum() > 3 * chance else 0.0
        # Children that do not vary at all leave the shares of rounding.
        rounding = 1e-5 * float(np.abs(probes.worth).mean()) + error / 100 + 1e-30
        spread = max(math.sqrt(np.mean(noise * scale) * Pilots.CHILDREN), rounding)
        kept = spread / math.sqrt(np.mean(np.asarray(probes.spread, float) ** 2 * scale) + 1e-300)
        ahead = self._problem._horizon.ahead
        basis = self._guide.values.basis
        ways = self._problem._node.ways
        lengths = ahead(self._problem.start) / np.mean(ahead(picks.stage))
        return Quality(
            error=np.full(self._guide.stages, error),
            error_share=error / spread + basis.accuracy,
            trust_own=trust_own,
            kept=float(np.clip(kept, Pilots.LEAST_KEPT, 1)) if ways > 1 else 1.0,
            most_work=min(ways * getattr(basis, "most_work", math.inf), Plans.MOST_WORK),
            ways=ways,
            lengths=float(lengths) / ways,
        )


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
        shares = trial.shares[tried]
        squares = weight * (values - anchor) ** 2
        for _ in range(12):
            shares = shares * np.sqrt(ratios @ (squares / (shares @ ratios) ** 2) + 1e-300)
            shares /= shares.sum()
        shares = (1 - Drifts.UNDRIFTED - Drifts.SPREAD) * shares + Drifts.SPREAD / tried.size
        return shares + Drifts.UNDRIFTED * (tried == 0)

    value = np.asarray(value, float)
    reward = np.asarray(reward, float)
    # The anchor is what most paths come to, so that their weights add no noise.
    mean = float(np.average(value, weights=weight))
    least = float(reward.min())
    second, fourth = (np.mean(weight * (value - mean) ** power) for power in (2, 4))
    options = [(value, mean, tuned(value, mean)), (reward, least, tuned(reward, least))]
    variances = [variance(*option) for option in options]
    pays = second > Drifts.GAIN * min(variances) or fourth > Drifts.KURTOSIS * second**2
    # A control's mean is zero. If the trial does not show that, the control has moved a part of the
    # value into draws of its own that no drift reaches, such as the points of a quadrature.
    control = weight * (reward - value)
    hides_value = abs(control.mean()) > _HIDDEN * control.std() / control.size**0.5
    # A control that sums over a rare outcome measure the same, and is right.
    hides_value &= np.abs(DISTANCES[tried]).max() > Exploring.NEAR and not keep_controls
    if tried.size == 1 or not (pays or hides_value):
        return trial.stopped(), second**0.5
    controlled, plain = (variance(*option, groups=Drifts.GROUPS) for option in options)
    best = int(hides_value or (Drifts.CONTROLS_GAIN * controlled > plain and not keep_controls))
    shares = np.zeros(DISTANCES.size)
    _, anchor, shares[tried] = options[best]
    rounded = mixture_of(1, shares).shares
    mixture = Mixture(trial.drifts, rounded, np.asarray(anchor), np.asarray(not best))
    return mixture, max(variances[best], 0) ** 0.5
