"""Set the audit rates from a pilot run that measures how wrong the guide is near its boundary."""

from typing import Any

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import PyTree
from musejax._engine import faults
from musejax._engine.audits import Ends
from musejax._engine.batch import Batch
from musejax._engine.random import Stream, fold
from musejax._methods.guided.follow import follow
from musejax._methods.guided.guide.guide import Audits, Guide
from musejax._methods.guided.guide.training import fitting_tile, start_states
from musejax._problem import Problem

R = 0.6  # of the audits' levels
_MEAN_FAMILY = R / (2 * R - 1)

_PATHS = 2**13  # for each look along paths
_PROBES, _PROBE_CHILDREN = 512, 64
_SMALLEST_POOL = 96  # probes behind one stage's error

_FEWEST_CHILDREN, _MOST_CHILDREN = 32, 64
# The audit children that a path has on average: per unit of a draw's own work, and when nested.
_OUTER_SHARE, _NESTED_SHARE = 1.0, 0.8
_FAR_SHARE = 0.2  # of those go to nodes far from the boundary
_MOST_INTENSITY = 6.0  # of `rate * M`; beyond it, audits add cost and remove no variance
# The most audit children that any nested path may expect, by depth. The last holds for all deeper
# paths and is below 1, so a draw's expected cost is linear in the horizon whatever the guide.
_MOST_OFFSPRING = np.array([12, 6, 2, 0.75])
_WHOLE_BUDGET = 0.9  # of the chance that a path has an audit; the rest allows for rounding up


def plan_audits(problem: Problem, guide: Guide, key: Array) -> Audits:
    """Probe nodes near the boundary, then spend a fixed share of the work on audits."""
    stages, lanes = len(guide.coefficients), fitting_tile(problem)
    keys = (fold(key, index) for index in range(2**32))

    def run(audits: Audits, x: PyTree, since: np.ndarray, depth: int = 1) -> Ends:
        """Follow any number of paths, in tiles of the one size that is compiled."""
        fixed, tiles = jax.device_put((problem, guide._replace(audits=audits))), []
        for first in range(0, since.size, lanes):
            some = np.arange(first, first + lanes)
            state, stage = _take((x, since), some % since.size)
            stage = np.where(some >= since.size, problem.horizon, stage).astype(np.int32)
            tiles.append(_follow(*fixed, state, stage, next(keys), np.int32(depth)))
        ends = jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : since.size], *tiles)
        faults.raise_if_any(ends.fault)
        return ends

    plan = no_audits(stages)
    if problem.horizon - problem.start <= 1:
        return plan  # No node has a choice to make.
    roots = start_states(problem, _PATHS), np.full(_PATHS, problem.start)

    # At this rate a fair share of paths has a node to probe, and not all of them an early one.
    rate = 0.3 / max(float(run(plan, *roots).exposure.mean()), 1e-3)
    ends = run(
        plan._replace(rate=np.full(2, rate), budget=np.full_like(plan.budget, _WHOLE_BUDGET)),
        *roots,
    )
    probes = _take(ends.pick, np.flatnonzero(ends.audited)[:_PROBES])
    if probes.stage.size == 0:
        # The reward never left its floor. Nothing is known, so any node above it is suspect.
        return _plan(_FEWEST_CHILDREN, 0.1 / stages, 1.0, np.zeros(stages), False)
    probes = _take(probes, np.argsort(probes.stage, kind="stable"))
    starts = probes.state, probes.stage
    children = run(plan, *_take(starts, np.arange(probes.stage.size).repeat(_PROBE_CHILDREN)))

    values = np.asarray(children.value, np.float64).reshape(-1, _PROBE_CHILDREN)
    noise = values.var(axis=1, ddof=1)
    misses = [
        np.clip(values.mean(axis=1) - opinion, -1e15, 1e15) ** 2 - noise / _PROBE_CHILDREN
        for opinion in (probes.node.fitted, probes.node.continuation)
    ]
    trust_own = misses[1].mean() < misses[0].mean()
    miss = misses[int(trust_own)]
    # The probes cannot resolve an error far below their own noise, so none is taken as smaller.
    least = _by_stage(noise, probes.stage, stages) / _PROBE_CHILDREN / 4
    error = np.sqrt(np.maximum(_by_stage(miss, probes.stage, stages), least))
    # An audit whose own noise is about the guide's error learns the most for its cost.
    ratio = noise.mean() / max(miss.mean(), 1e-30)
    size = 2 * int(np.clip(ratio, _FEWEST_CHILDREN, _MOST_CHILDREN) / 2)

    plan = _plan(size, 0, 1e-6, error, trust_own)
    later = _take(starts, np.sort(np.arange(_PATHS) % probes.stage.size))
    looks = [run(plan, *roots, depth=0), run(plan, *later)]
    near, nodes = np.array([[look.exposure.mean(), look.nodes.mean()] for look in looks], float).T
    # A path's audit children number `rate * M * E[2^N] * exposure` on average.
    share = (
        np.array([_OUTER_SHARE * np.clip(nodes[0] / nodes[1], 1, 4), _NESTED_SHARE]) / _MEAN_FAMILY
    )
    far = np.minimum(_FAR_SHARE * np.maximum(near, share / _MOST_INTENSITY) / nodes, 0.1)
    intensity = np.minimum(share / (near + far * nodes), _MOST_INTENSITY)
    return _plan(size, intensity / size, far, error, trust_own)


def no_audits(stages: int) -> Audits:
    """The plan that only follows the rule. The regression baselines use it too."""
    return _plan(_MOST_CHILDREN, 0, 0.01, np.zeros(stages), False)


def _plan(children: int, rate: Any, far: Any, error: np.ndarray, trust_own: Any) -> Audits:
    budget = [_WHOLE_BUDGET, *_MOST_OFFSPRING / (_MEAN_FAMILY * children)]
    rate, far = np.full(2, rate), np.full(2, far)
    numbers = (np.asarray(value, np.float64) for value in (children, rate, budget, far, error))
    return Audits._make([*numbers, np.asarray(trust_own)])


def _by_stage(values: np.ndarray, stage: np.ndarray, stages: int) -> np.ndarray:
    """Each stage's mean, pooled with the nearest stages where it has too few values."""
    means = []
    for k in range(stages):
        apart = np.abs(stage - k)
        means.append(values[apart <= np.sort(apart)[:_SMALLEST_POOL][-1]].mean())
    return np.array(means)


def _take(tree: PyTree, lanes: np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x)[..., lanes], tree)


@compiled
def _follow(problem: Problem, guide: Guide, x: PyTree, since: Any, key: Array, depth: Any) -> Ends:
    return follow(Batch(problem), guide, x, since, Stream.of(key), depth)
