"""Trial runs that choose the drifts, and measure the guide's error near its boundary."""

import copy
import math

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.clock import work_time
from musejax._base.compile import rehearsal
from musejax._base.pytree import State
from musejax._engine import faults
from musejax._engine.batch import default_tile, take
from musejax._engine.tiles import Pick
from musejax._estimator.drift import Mixture
from musejax._guides import plan
from musejax._guides.drift import best_mixture
from musejax._guides.guide import Guide
from musejax._guides.plan import Look, Quality
from musejax._guides.runner import Runner, Trial
from musejax._guides.stakes import AuditPlan, Probe
from musejax._guides.training import start_states
from musejax._guides.tuning import Pilots, Plans
from musejax._problem.problem import Problem, has_declared_outcomes


class Pilot:
    """Its runs take fewer paths past the time `until`, or if the error `tol` is easily reached."""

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
        self._problem, self._run, self._until = problem, Runner(problem, key), until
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
        if tol is not None and self._deviation < Pilots.EASY * tol:
            self._until = 0
        # Where the draws will not drift, the trial's drifts still show what rare paths meet.
        self._guide = guide._replace(mixture=self.mixture if self.mixture.any_drifts else trial)
        self._probes = self._probe(Look.of(paths.draw, self._deviation))
        if self._probes:
            self._gains = self._gains_at(guide, *self._probes)

    @staticmethod
    def foresee(problem: Problem, like: Guide) -> None:
        """Begin to compile the runs of a guide with these shapes."""
        x, first = start_states(problem, 1), np.zeros(1, int)
        with rehearsal():
            Runner(problem, np.zeros(2, np.uint32))(like, x, first, first, drifting=True)

    def audits(self, length: float) -> AuditPlan:
        """For a run that is so many times longer than a quick one."""
        if not self._probes:
            return plan.blind_audits(self._guide.stages)
        picks, probes = self._probes
        quality, spread = self._quality(picks, probes), float(self._gains.var(1).mean() ** 0.5)

        def looks(audits: AuditPlan) -> tuple[Look, Look]:
            guide = self._guide._replace(audits=audits)
            which = np.sort(np.resize(np.arange(picks.stage.size), self._some(0.5)))
            nested = self._run(guide, self._taking(picks, picks.node.option), picks.stage, which)
            outer, undrifted = self._from_start(guide, depth=0), not self.mixture.any_drifts
            return Look.of(outer.draw, self._deviation, undrifted), Look.of(nested.draw, spread)

        return plan.sized_audits(quality, looks, length)

    def _some(self, share: float = 1) -> int:
        hurried = max(Pilots.FEWEST_PATHS, min(default_tile(self._problem), Pilots.PATHS))
        return int(share * Pilots.PATHS) if work_time() < self._until else hurried

    def _from_start(self, guide: Guide, *, depth: int = 1, states: bool = False) -> Trial:
        count, drifts = jax.tree.leaves(self._starts)[0].shape[-1], bool(guide.mixture.any_drifts)
        since, which = np.full(count, self._problem.start), np.arange(self._some()) % count
        return self._run(
            guide, self._starts, since, which, depth=depth, drifting=drifts, states=states
        )

    def _probe(self, look: Look) -> tuple[Pick, Probe] | None:
        """Nodes that audits would pick, in order of stage. None if no path has a choice."""
        if not look.choices.any():
            return None
        guide = self._guide._replace(audits=plan.probing_audits(look, self._guide.stages))
        _, fault, draw, pick = self._from_start(guide, states=True)
        picked = np.flatnonzero(draw.audited & (fault == faults.NONE))
        picked = picked[: self._some(4) // Pilots.CHILDREN]
        in_order = picked[np.argsort(pick.stage[picked], kind="stable")]
        return take((pick, draw.notes.probe.opened()), in_order) if picked.size else None

    def _taking(self, picks: Pick, option: Array) -> State:
        return self._problem._node.taking(picks.state, option)

    def _gains_at(self, guide: Guide, picks: Pick, probes: Probe) -> np.ndarray:
        """Draws (probes, children) of what the rival gains, both options on the same noise."""
        each, ways = np.arange(picks.stage.size).repeat(Pilots.CHILDREN), self._problem._node.ways
        options, runs = [probes.rival, picks.node.option], [self._run, copy.copy(self._run)]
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
        means, stages = self._gains.mean(axis=1), self._guide.stages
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
        loss = np.maximum(means - 2 * np.sqrt(noise), 0)
        ahead, basis = self._problem._horizon.ahead, self._guide.values.basis
        lengths = ahead(self._problem.start) / np.mean(ahead(picks.stage))
        return Quality(
            error=np.full(stages, error),
            error_share=error / spread + basis.accuracy,
            loss_share=float(np.mean(loss * np.sqrt(scale))) / spread * (error > 0),
            trust_own=trust_own,
            kept=float(np.clip(kept, Pilots.LEAST_KEPT, 1))
            if self._problem._node.ways > 1
            else 1.0,
            is_rough=basis.is_learned,
            most_work=getattr(basis, "most_work", Plans.MOST_WORK),
            lengths=float(lengths) / self._problem._node.ways,
        )
