"""Trial runs that choose the drifts, and measure the guide's error near its boundary."""

import copy
import math
import time
from typing import Any

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import rehearsal
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.audits import Pick
from musejax._guides.drift import Mixture, best_mixture
from musejax._guides.follow import Path
from musejax._guides.guide import Audits, Guide
from musejax._guides.network.network import Network
from musejax._guides.plan import (
    FEWEST_AUDITS,
    Look,
    Quality,
    blind_audits,
    no_audits,
    probing_audits,
    sized_audits,
)
from musejax._guides.runner import Runner, take
from musejax._guides.training import start_states
from musejax._problem.problem import Problem

_PATHS, _FEWEST_PATHS = 2**13, 2**10  # for each look along paths; when time is short
_PROBE_CHILDREN = 128
_SMALLEST_POOL = 64  # probes behind one stage's error
# On another problem than its own, a guide is taken to have at least this error and this loss.
# They are shares of a child's noise. That can be tiny, so the error is also one of the rewards'.
_STALE_ERROR, _STALE_LOSS, _STALE_REWARD = 0.25, 0.025, 0.03


class Pilot:
    """Past the time `until`, its runs take fewer paths."""

    def __init__(
        self,
        problem: Problem,
        guide: Guide,
        trial: Mixture,
        key: Array,
        until: float,
        starts: Any = None,
    ) -> None:
        self._starts = start_states(problem, len(starts) if starts else 1, starts)
        self._problem, self._run, self._until = problem, Runner(problem, key), until
        guide = guide._replace(audits=no_audits(guide.stages), origin=None)
        paths = self._from_start(guide._replace(mixture=trial), depth=0)
        if (paths.fault != faults.NONE).any():
            trial = trial.stopped()
            paths = self._from_start(guide._replace(mixture=trial), depth=0)
        # A network errs most where few paths go. If only those have a choice, audits need drifts.
        exposed = np.mean(np.nan_to_num(paths.weight) * (paths.choices > 0))
        needed = isinstance(guide.values.basis, Network) and 0 < exposed < FEWEST_AUDITS
        self.mixture, self._deviation = best_mixture(
            trial, paths.trail, paths.value, paths.reward, bool(needed)
        )
        # Where the draws will not drift, the trial's drifts still show what rare paths meet.
        self._guide = guide._replace(mixture=self.mixture if self.mixture.shares[0] < 1 else trial)
        self._probes = self._probe(Look.of(paths, self._deviation))
        if self._probes:
            self._children = self._children_of(guide, self._probes)

    @staticmethod
    def foresee(problem: Problem, like: Guide) -> None:
        """Begin to compile the runs of a guide with these shapes."""
        x, first = start_states(problem, 1), np.zeros(1, int)
        with rehearsal():
            Runner(problem, np.zeros(2, np.uint32))(like, x, first, first, drifting=True)

    def _children_of(self, guide: Guide, probes: Pick) -> np.ndarray:
        """Draws (probes, children) of the value that each node weighs its `reward` against."""
        each = np.arange(probes.stage.size).repeat(_PROBE_CHILDREN)

        def draws(run: Runner, x: PyTree) -> np.ndarray:
            values = run(guide, x, probes.stage, each).value
            return np.asarray(values, float).reshape(-1, _PROBE_CHILDREN)

        if probes.node.actions is None:
            return draws(self._run, probes.state)
        offers, *both = probes.node.actions
        own, rival = (
            np.take_along_axis(offers, a[None], 0).T + draws(run, probes.state._replace(action=a))
            for a, run in zip(both, (copy.copy(self._run), self._run), strict=True)
        )
        return probes.node.reward[:, None] + rival - own

    def audits(self, *, stale: bool = False, length: float = 1) -> Audits:
        """The plan for this problem, or if `stale` for another that the guide may be used on."""
        if not (probes := self._probes):
            return blind_audits(self._guide.stages)
        quality, spread = self._quality(probes), float(self._children.var(axis=1).mean() ** 0.5)
        if stale:
            error = max(_STALE_ERROR * spread, _STALE_REWARD * float(np.std(probes.node.reward)))
            quality = quality._replace(
                error=np.maximum(quality.error, error),
                error_share=max(quality.error_share, _STALE_ERROR),
                loss_share=max(quality.loss_share, _STALE_LOSS),
            )

        def looks(plan: Audits) -> tuple[Look, Look]:
            guide = self._guide._replace(audits=plan)
            which = np.sort(np.resize(np.arange(probes.stage.size), self._some(0.5)))
            nested = self._run(guide, probes.state, probes.stage, which)
            outer, undrifted = self._from_start(guide, depth=0), bool(self.mixture.shares[0] == 1)
            return Look.of(outer, self._deviation, undrifted), Look.of(nested, spread)

        return sized_audits(quality, looks, length)

    def _some(self, share: float = 1) -> int:
        hurried = max(_FEWEST_PATHS, min(self._run.lanes, _PATHS))
        return int(share * _PATHS) if time.monotonic() < self._until else hurried

    def _from_start(self, guide: Guide, **how: Any) -> Path:
        count, drifting = jax.tree.leaves(self._starts)[0].shape[-1], guide.mixture.shares[0] < 1
        since, which = np.full(count, self._problem.start), np.arange(self._some()) % count
        return self._run(guide, self._starts, since, which, drifting=drifting, **how)

    def _probe(self, look: Look) -> Pick | None:
        """Nodes that audits would pick, in order of stage. None if no path has a choice."""
        if not look.choices:
            return None
        guide = self._guide._replace(audits=probing_audits(look, self._guide.stages))
        paths = self._from_start(guide, states=True)
        picked = np.flatnonzero(paths.audited & (paths.fault == faults.NONE))
        picked = picked[: self._some(4) // _PROBE_CHILDREN]
        in_order = picked[np.argsort(paths.pick.stage[picked], kind="stable")]
        if not picked.size:
            return None
        probes = take(paths.pick, in_order)
        if probes.node.actions is None:
            return probes
        return probes._replace(state=probes.state._replace(action=probes.node.actions.taken))

    def _quality(self, probes: Pick) -> Quality:
        node, means = probes.node, self._children.mean(axis=1)
        # The error is wanted at a leverage of 1.
        scale = np.asarray(node.leverage, float) ** -2
        noise = self._children.var(axis=1, ddof=1) / _PROBE_CHILDREN
        misses = [
            (np.clip(means - opinion, -1e15, 1e15) ** 2 - noise) * scale
            for opinion in (node.fitted, node.continuation)
        ]
        trust_own = bool(misses[1].mean() < misses[0].mean())
        # A few noisy probes would hide the error at all the calm ones, so those are asked apart.
        calm = noise * scale <= np.median(noise * scale)
        miss = max(
            (
                _beyond_noise(misses[trust_own], noise * scale, asked)
                for asked in (calm, calm | True)
            ),
            key=np.mean,
        )
        by_stage = _by_stage(miss, probes.stage.clip(0, self._guide.stages - 1), self._guide.stages)
        # Children that do not vary at all leave the shares of rounding.
        rounding = 1e-5 * float(np.abs(node.reward).mean()) + math.sqrt(miss.mean()) / 100 + 1e-30
        spread = max(math.sqrt(np.mean(noise * scale) * _PROBE_CHILDREN), rounding)
        loss = np.maximum(node.side * (means - node.reward) - 2 * np.sqrt(noise), 0)
        problem, lengths = self._problem, 1.0
        if not problem._endless:
            lengths = int(problem.horizon - problem.start) / np.mean(problem.horizon - probes.stage)
        return Quality(
            error=np.sqrt(np.maximum(by_stage, miss.mean() / 4)),
            error_share=math.sqrt(miss.mean()) / spread + self._guide.values.basis.accuracy,
            loss_share=float(np.mean(loss * np.sqrt(scale))) / spread * bool(miss.any()),
            trust_own=trust_own,
            lengths=float(lengths / problem._ways),
        )


def _beyond_noise(misses: np.ndarray, noise: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Squared errors, by the probes that are `asked`. Zeros if their noise can account for them."""
    is_real = misses[asked].sum() >= 3 * math.sqrt(2) * np.linalg.norm(noise[asked])
    return is_real * np.where(asked, misses, misses[asked].mean())


def _by_stage(values: np.ndarray, stage: Any, stages: int) -> np.ndarray:
    """Each stage's mean, pooled with the nearest stages where it has too few values."""
    means = []
    for k in range(stages):
        apart = np.abs(stage - k)
        means.append(values[apart <= np.sort(apart)[:_SMALLEST_POOL][-1]].mean())
    return np.array(means)
