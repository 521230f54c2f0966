"""Set the audit rates from a pilot run that measures how wrong the guide is near its boundary."""

from typing import Any

import jax
import numpy as np

from musejax._checks import Array
from musejax._compile import compiled
from musejax._engine import faults
from musejax._engine.audits import Ends
from musejax._engine.batch import Batch, default_tile
from musejax._engine.random import Stream, fold
from musejax._guide.basis import TUNE
from musejax._guide.follow import follow
from musejax._guide.guide import Audits, Guide
from musejax._problem import Problem
from musejax._pytree import PyTree

R = 0.6  # of the audits' levels
_MEAN_FAMILY = R / (2 * R - 1)

_PATHS = 2**13  # for each look along paths
_PROBES, _PROBE_CHILDREN = 512, 64
_SMALLEST_POOL = 96  # probes behind one stage's error
TUNE.update(
    mfac=1.0, mmax=256, inner=1.0, outer_share=1.0, inner_share=0.5, kmin=0.3, far=0.2, kmax=4.0
)


def plan_audits(problem: Problem, guide: Guide, key: Array) -> Audits:
    """Probe nodes near the rule's boundary, then spend a fixed share of the work on audits."""
    stages, lanes = len(guide.coefficients), default_tile(problem)
    keys = (fold(key, index) for index in range(2**32))

    def run(audits: Audits, x: PyTree, since: np.ndarray, nested: bool = False) -> Ends:
        """Follow any number of paths, in tiles of the one size that is compiled."""
        tiles = []
        for first in range(0, since.size, lanes):
            some = np.arange(first, first + lanes)
            unused = some >= since.size
            state, stage = _take((x, since), some % since.size)
            stage = np.where(unused, problem.horizon, stage).astype(np.int32)
            planned = guide._replace(audits=audits)
            tiles.append(_follow(problem, planned, state, stage, next(keys), nested))
        ends = jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., : since.size], *tiles)
        faults.raise_if_any(ends.fault)
        return ends

    plan = _plan((64, 64), (0, 0), 0.01, np.zeros(stages), False)
    if problem.horizon - problem.start <= 1:
        return plan  # No node has a choice to make.
    root = jax.device_get(_start(problem)), np.reshape(problem.start, 1)
    roots = _take(root, np.zeros(_PATHS, int))

    # Rates so high that a fair share of paths end at a node to probe, but not all of them early.
    exposure = run(plan, *roots).node.exposure.mean()
    ends = run(plan._replace(rate=np.full(2, 0.3 / max(exposure, 1e-3))), *roots)
    probes = _take(ends, np.flatnonzero(ends.audited)[:_PROBES])
    if probes.stage.size == 0:
        # The reward never left its floor. Nothing is known, so any node above it is suspect.
        return _plan((16, 16), (0.1 / stages,) * 2, 1.0, np.zeros(stages), False)
    probes = _take(probes, np.argsort(probes.stage, kind="stable"))
    starts = probes.state, probes.stage
    children = run(plan, *_take(starts, np.arange(probes.stage.size).repeat(_PROBE_CHILDREN)))

    values = children.value.reshape(-1, _PROBE_CHILDREN).astype(np.float64)
    noise = values.var(axis=1, ddof=1)
    misses = [
        np.clip(values.mean(axis=1) - opinion, -1e15, 1e15) ** 2 - noise / _PROBE_CHILDREN
        for opinion in (probes.node.fitted, probes.node.continuation)
    ]
    trust_own = misses[1].mean() < misses[0].mean()
    miss = misses[int(trust_own)]
    error = np.sqrt(np.maximum(_by_stage(miss, probes.stage, stages), 0))

    # An audit whose own noise is about the guide's error learns the most for its cost.
    ratio = noise.mean() / max(miss.mean(), 1e-30)
    outer = 2 * int(np.clip(ratio * TUNE["mfac"], 16, TUNE["mmax"]) / 2)
    sizes = np.array([outer, max(16, 2 * int(outer * TUNE["inner"] / 2))])

    plan = _plan(sizes, (0, 0), 0, error, trust_own)
    near, nodes = np.zeros(2), np.zeros(2)
    later = _take(starts, np.sort(np.arange(_PATHS) % probes.stage.size))
    for nested, begin in enumerate((roots, later)):
        ends = run(plan, *begin, bool(nested))
        near[nested], nodes[nested] = ends.node.exposure.mean(), ends.nodes.mean()
    far = np.clip(TUNE["far"] * near[0] / nodes[0], 1e-3, 0.1)
    exposure = near + far * nodes

    # Children per path are `rate * M * E[2^N] * exposure`. Cost grows with nesting if that is
    # large, and variance does if `rate * M` is small; a poor guide has to bear some of each.
    share = np.array([TUNE["outer_share"] * min(nodes[0] / nodes[1], 4), TUNE["inner_share"]])
    least = np.minimum(TUNE["kmin"], 2 / (_MEAN_FAMILY * exposure))
    intensity = np.clip(share / (_MEAN_FAMILY * exposure), least, TUNE["kmax"])
    if TUNE.get("v"):
        print(
            f"sd {noise.mean() ** 0.5:.3f} e {max(miss.mean(), 0) ** 0.5:.4f} M {sizes} kappa {intensity.round(2)} near {near.round(3)} nodes {nodes.round(1)} far {far:.4f} err {error[:: max(1, stages // 9)].round(3)}"
        )
    return _plan(sizes, intensity / sizes, far, error, trust_own)


def _plan(children: Any, rate: Any, far: Any, error: Any, trust_own: Any) -> Audits:
    numbers = (np.asarray(value, np.float64) for value in (children, rate, far, error))
    return Audits(*numbers, np.asarray(trust_own))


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
def _start(problem: Problem) -> PyTree:
    return Batch(problem).start(1)


@compiled
def _follow(problem: Problem, guide: Guide, x: PyTree, since: Any, key: Array, nested: Any) -> Ends:
    return follow(Batch(problem), guide, x, since, Stream.of(key), nested)
