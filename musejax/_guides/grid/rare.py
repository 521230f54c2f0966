"""What rare outcomes do, from paths on which they are made common.

A chance of 1e-12 can carry most of a value, and no ordinary path will meet it. These paths show a
grid the states that it leads to, and a lattice what it counts for. Where nothing sums over it, they
show that a run has missed it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from musejax._base.rows import numbers
from musejax._engine import faults
from musejax._engine.batch import first_state
from musejax._estimator.quadrature import Lattice
from musejax._guides.exploration import Paths
from musejax._guides.grid.lattices import boxes_of
from musejax._guides.grid.modes import States
from musejax._guides.grid.survey import nodes_at, outcome_counts, stepped
from musejax._guides.tuning import Networks, RareOutcomes
from musejax._problem.control import own_numbers
from musejax._problem.node import Stopping
from musejax._problem.problem import Problem, has_declared_outcomes, width


class TiltedPaths(NamedTuple):
    """They never stop, and act at random. Now and then a step takes any outcome, with even odds."""

    weights: Float[np.ndarray, "paths"]  # their importance weights
    effects: Float[np.ndarray, "paths"]  # how far what each could be paid lies from the usual

    @classmethod
    def of(
        cls,
        problem: Problem,
        starts: States,
        steps: int,
        note: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
    ) -> "TiltedPaths":
        """After each step `note` gets the states, the outcomes, and which of those were forced."""
        node = problem._node
        start = int(problem.start)
        counts = np.array(outcome_counts(problem))
        random = np.random.default_rng(0)
        paths = _paths(problem, counts, steps)
        rates = np.minimum(np.array(RareOutcomes.FORCED) / steps, RareOutcomes.MOST_FORCED)
        share = min(RareOutcomes.AT_ONCE / counts.size, 1)
        states = starts[:, np.arange(paths) % starts.shape[1]]
        action = own_numbers(problem).sum()
        logs = np.zeros((rates.size, paths))
        fault = np.full(paths, faults.NONE)
        is_possible = np.ones(paths, bool)
        worths = []
        for k in range(start, start + steps):
            is_forced = random.random((counts.size, paths)) < share
            is_forced &= random.random(paths) < np.resize(rates, paths)
            forced = np.full(is_forced.shape, -1)
            for row, where, count in zip(forced, is_forced, counts, strict=True):
                # In turn, so that as few outcomes as can be are passed over.
                turns = np.resize(random.permutation(count), where.sum())
                row[where] = random.permutation(turns)
            step = stepped(problem, k, states, forced)
            is_possible &= (step.chances > 0).all(axis=0)
            evens = 1 / (counts[:, None] * np.where(is_possible, step.chances.astype(float), 1))
            tilted = np.log(1 - share + share * evens).sum(axis=0).clip(max=700)
            logs += np.log(1 - rates[:, None] + rates[:, None] * np.exp(tilted))
            states = np.where(is_possible, step.after, states)
            nodes = nodes_at(problem, k + 1, states)
            if node.ways > 1:
                scores = random.random(nodes.allowed.shape, np.float32) + nodes.allowed
                states[action] = scores.argmax(axis=0)
            fault = np.min([fault, step.fault, nodes.fault], axis=0)
            worths.append(nodes.worth)
            note(states, step.outcomes, is_forced)
        weights = rates.size * np.exp(-scipy.special.logsumexp(logs, axis=0)) * is_possible
        faults.raise_if_any(np.where(weights >= RareOutcomes.LEAST, fault, faults.NONE))
        weights *= fault == faults.NONE
        # What each path could be paid from each stage on, with foresight.
        ahead = node.sign * np.where(weights > 0, worths[::-1], 0).astype(float)
        ahead = (np.maximum if isinstance(node, Stopping) else np.add).accumulate(ahead)
        usual = np.median(ahead[:, :: rates.size], axis=1, keepdims=True)
        return cls(weights, np.abs(ahead - usual).max(axis=0))

    def effect_beyond(self, chance: float) -> float:
        """The effect that is passed with this chance."""
        order = np.argsort(-self.effects)
        passed = np.cumsum(self.weights[order]) / order.size
        return float(self.effects[order[np.searchsorted(passed[:-1], chance)]])


def _paths(problem: Problem, counts: np.ndarray, steps: int) -> int:
    """Enough for each outcome to come at each stage, if memory allows."""
    each = max(width(problem), problem._node.ways // 2)
    wanted = min(2 * counts.sum() * steps, RareOutcomes.MOST_NUMBERS // (each * steps))
    paths = np.clip(wanted, RareOutcomes.FEWEST_PATHS, RareOutcomes.MOST_PATHS)
    return int(min(paths, RareOutcomes.MOST_NUMBERS // each))


def with_rare_outcomes(problem: Problem, usual: Paths) -> tuple[Paths, list[np.ndarray] | None]:
    """These paths and those that rare outcomes lead to, and what each discrete number's outcomes
    count for beyond their chances. That is None if no user declared any.
    """
    if not has_declared_outcomes(problem):
        return usual, None
    states = []
    forced = []

    def note(after: np.ndarray, outcomes: np.ndarray, is_forced: np.ndarray) -> None:
        states.append(after)
        forced.append(np.where(is_forced, outcomes + 1, 0))

    paths = TiltedPaths.of(problem, usual[0], len(usual) - 1, note)
    typical = max(paths.effect_beyond(RareOutcomes.USUAL), np.mean(paths.weights * paths.effects))
    outsized = paths.weights * np.maximum(paths.effects / (typical + 1e-300) - 1, 0)
    each = np.tile(outsized, len(forced)) / (outsized.size * len(forced))
    importance = [
        np.bincount(row, each, count + 1)[1:]
        for row, count in zip(np.hstack(forced), outcome_counts(problem), strict=True)
    ]
    met = np.array([usual[0][:, np.arange(outsized.size) % usual.shape[2]], *states])
    matters = (paths.weights + outsized >= RareOutcomes.LEAST) & np.isfinite(met).all(axis=(0, 1))
    return np.concatenate([usual, met[..., matters]], axis=2), importance


class Unsummed(NamedTuple):
    """The outcomes that a method only draws."""

    paths: TiltedPaths
    counts: Bool[np.ndarray, "paths"]  # whether each owes its effect to forcing such an outcome
    is_guided: bool

    @classmethod
    def of(cls, problem: Problem, guide: Any, draws: int) -> "Unsummed | None":
        """For this guide, if any. None if it sums over all, or so many draws meet each."""
        law = problem.noise
        if law is None or not law.is_users or not problem._node.chooses or not problem.horizon:
            return None
        if not law.has_functions:
            rows = (row for table in law.chances(1, None) for row in np.asarray(table, float))
            if draws * math.prod(row[row > 0].min() for row in rows) >= RareOutcomes.FEWEST_MET:
                return None
        boxes = _summed_boxes(guide)
        if math.prod(outcome_counts(problem)) <= sum(math.prod(x[1].tolist()) for x in boxes):
            return None
        is_summed = np.asarray(True)

        def note(after: np.ndarray, outcomes: np.ndarray, is_forced: np.ndarray) -> None:
            nonlocal is_summed
            inside = (((outcomes.T - corner) // sides == 0).all(axis=1) for corner, sides in boxes)
            is_summed = is_summed & (sum(inside) > 0)

        ended = problem._ended_at(problem._horizon.far_enough(Networks.MOST_STAGES))
        first = numbers(jax.tree.map(lambda x: np.asarray(x)[..., None], first_state(ended)))
        paths = TiltedPaths.of(ended, first, max(ended.horizon - int(problem.start), 1), note)
        return cls(paths, ~is_summed & (paths.weights < RareOutcomes.TILTED), guide is not None)

    def require_met(self, n: int, value: float, stderr: float) -> None:
        """Refuse a mean of n draws that has missed outcomes which matter."""
        weights, effects = self.paths
        seen = self.paths.effect_beyond(min(RareOutcomes.FEWEST_MET / n, RareOutcomes.MOST_MISSED))
        weights = weights * (self.counts & (effects > RareOutcomes.OUTSIZED * seen))
        missed = np.mean(weights * effects)
        if not missed > stderr + np.finfo(np.float32).eps * abs(value):
            return
        # About the chance of the outcomes that hold most of what was missed.
        chance = missed**2 / np.mean(weights * effects**2)
        remedy = "use mj.Guided(), which sums over them"
        if self.is_guided:
            remedy = "fit a new guide with no paths= or features=, which sums over them if the "
            remedy += "state and the noise are within the limits of docs/limits.md"
        raise ValueError(
            f"noise has outcomes with a chance of about {chance:.0e} that may move the value by "
            f"{missed:.2g}, and {n:,} draws cannot be expected to meet them: {remedy}, or take "
            f"{10 * RareOutcomes.FEWEST_MET / chance:.0e} draws"
        )


def _summed_boxes(guide: Any) -> np.ndarray:
    """(boxes, 2, discrete numbers): the corners and sides of those that its draws sum over."""
    lattice: Lattice | None = guide and getattr(guide.values.basis, "lattice", None)
    if lattice is None or not lattice.outcomes.shape[-1] or not guide.mixture.controlled:
        return np.zeros((0, 2, 0), int)
    return np.unique(np.stack(boxes_of(jax.tree.map(lambda x: x[-1], lattice)), axis=1), axis=0)
