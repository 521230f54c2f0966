"""Exploratory paths: which states does a problem meet, and how far away are its rewards?

These 2,048 paths come before any fit. Two thirds drift, by up to 25 standard deviations over the
horizon. They choose the drifts of the training paths, and those that the pilot tries for the draws.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from musejax._base.checks import Array
from musejax._base.pytree import State
from musejax._base.rows import numbers
from musejax._engine import faults
from musejax._engine.batch import take
from musejax._estimator.drift import PARTS, Mixture
from musejax._guides.arms import has_arms
from musejax._guides.inputs import FeatureMap
from musejax._guides.knock_out import Barriers, KnockOut
from musejax._guides.reach import reaching_drifts, require_undrifted_reach
from musejax._guides.training import Sample, Sampling, chunk_of_paths, start_states
from musejax._guides.tuning import Drifts, Exploring, Training
from musejax._problem.node import Stopping
from musejax._problem.problem import Problem, has_directions
from musejax._problem.user import UserFunction

# How far each drift of a mixture carries a path by the horizon, in standard deviations.
DISTANCES = np.concatenate([[0], Drifts.DISTANCES, -np.array(Drifts.DISTANCES)])
Paths = Float[np.ndarray, "stages numbers paths"]  # states, from the problem's start on


def mixture_of(stages: int, shares: ArrayLike = DISTANCES == 0) -> Mixture:
    """Over so many steps, with about these shares for the `DISTANCES`."""
    parts = np.floor(np.asarray(shares, float) / np.sum(shares) * PARTS)
    parts[0] += PARTS - parts.sum()
    return Mixture(DISTANCES / max(stages, 1) ** 0.5, parts / PARTS, np.zeros(()), np.asarray(True))


class Exploration(NamedTuple):
    trial: Mixture  # the drifts that are worth trying for the draws
    sampling: Sampling  # of the training paths
    feature_map: FeatureMap
    states: Paths | None = None  # that the trial's drifts met, if a state is small
    undrifted: int = 0  # how many of those paths had no drift. They come first.
    must_drift: bool = False  # whether the mean lies beyond the reach of undrifted draws

    @classmethod
    def none(cls, problem: Problem, features: UserFunction | None) -> "Exploration":
        arms = np.asarray(True) if has_arms(problem) else None
        feature_map = FeatureMap(features, np.ones(()), has_arms=arms)
        return cls(mixture_of(1), Sampling.plain(problem), feature_map)


def explore(
    problem: Problem, features: UserFunction | None, key: Array, starts: list[State] | None = None
) -> Exploration:
    """From the problem's first state, or else from each of `starts`."""
    found = Exploration.none(problem, features)
    steps = problem.horizon - int(problem.start)
    if starts:
        # Shuffled, since drifts go round the lanes in turn too.
        order = np.random.default_rng(0).permutation(Training.CHUNK)
        shuffled = take(start_states(problem, Training.CHUNK, starts), order)
        found = found._replace(sampling=found.sampling._replace(starts=shuffled))
    drifts = mixture_of(steps).drifts
    which = np.resize(np.pad(np.arange(drifts.size), (drifts.size // 2, 0)), Training.CHUNK)
    if not has_directions(problem):
        which *= 0
    sampling = found.sampling._replace(drifts=drifts[which])
    stages = _simulate(problem, found.feature_map, key, sampling)
    codes = np.min([stage.fault for stage in stages], axis=0)
    faults.raise_if_any(codes[which == 0])

    feature_map = found.feature_map
    if sum(stage.side[which == 0].sum() for stage in stages[1:]) < 0:
        feature_map = feature_map._replace(side=np.asarray(-1.0))
    if knock_out := _knock_out(problem, stages):
        # The barriers are levels of the factors, which depend on the side.
        read = stages if feature_map.side > 0 else _simulate(problem, feature_map, key, sampling)
        feature_map = feature_map._replace(
            knock_out=knock_out._replace(barriers=_barriers(knock_out, read))
        )
    found = found._replace(feature_map=feature_map, undrifted=int((which == 0).sum()))

    def states_of(kept: Bool[np.ndarray, "paths"]) -> Paths | None:
        if stages[0].state is None:
            return None
        return np.array([numbers(take(stage.state, np.flatnonzero(kept))) for stage in stages])

    if not which.any():
        return found._replace(states=states_of(which == 0))

    # Far out a user's functions may fail, where no true path goes. Such drifts are not used.
    failed = DISTANCES[which[codes != faults.NONE]]
    is_usable = failed[failed < 0].max(initial=-np.inf) < DISTANCES
    is_usable &= failed[failed > 0].min(initial=np.inf) > DISTANCES
    is_tried = is_usable & (np.abs(DISTANCES) <= Exploring.NEAR)
    kept = is_usable[which]

    rewards = np.array([stage.reward for stage in stages[1:]])
    least = rewards[:, kept].min(axis=1)
    paid = np.bincount(which, (rewards > least[:, None]).any(axis=0)) / np.bincount(which)
    reaching = np.flatnonzero(is_usable & (paid >= Exploring.ENOUGH))
    if paid[0] < Exploring.RARE and reaching.size:
        nearest = _nearest(reaching)
        for multiple in DISTANCES / DISTANCES[nearest, None]:
            is_tried |= is_usable & (multiple > 0) & (multiple <= Exploring.EARLY)
        training = found.sampling._replace(
            drifts=np.append(np.resize(drifts[nearest], 4), 0),
            until=np.concatenate([np.full(int(problem.start) + 1, np.inf), least]),
        )
        found = found._replace(sampling=training)

    needed = reaching_drifts(problem, rewards[:, kept], states_of(kept), DISTANCES[which[kept]])
    for distance in needed:
        is_tried |= (DISTANCES * distance > 0) & (np.abs(DISTANCES) <= abs(distance))
    if needed.size and starts:
        require_undrifted_reach(problem)  # A guide for several starts has no drifts.

    states = states_of(is_tried[which])
    if states is not None:
        states = states[..., np.argsort(which[is_tried[which]] > 0, kind="stable")]
    trial = mixture_of(steps, is_tried + (DISTANCES == 0) * is_tried.sum() / 3)
    return found._replace(trial=trial, states=states, must_drift=needed.size > 0)


def _simulate(
    problem: Problem, feature_map: FeatureMap, key: Array, sampling: Sampling
) -> list[Sample]:
    """On the host, by stage from the problem's start."""
    stages = chunk_of_paths(problem, feature_map, key, sampling, int(problem.start), options=False)
    return jax.tree.map(lambda x: x[..., : Training.CHUNK], jax.device_get(stages))


def _nearest(drifts: Int[np.ndarray, "some"]) -> list[int]:
    """The shortest of these `DISTANCES` on each side, unless one is much the longer."""
    distances = DISTANCES[drifts]
    sides = drifts[distances > 0], drifts[distances < 0]
    furthest = np.abs(distances).min() + 2
    return [side[0] for side in sides if side.size and abs(DISTANCES[side[0]]) <= furthest]


def _knock_out(problem: Problem, stages: list[Sample]) -> KnockOut | None:
    if problem._node != Stopping():
        return None
    flags = np.array([stage.flags for stage in stages])
    return KnockOut.among(flags, np.array([stage.reward for stage in stages]))


def _barriers(knock_out: KnockOut, stages: list[Sample]) -> Barriers | None:
    over = knock_out.holds(np.array([stage.flags for stage in stages]))
    live = ~over[:-1].ravel()
    ends = over[1:].ravel()[live]
    by_stage = [[x.inputs.moved, x.inputs.sizes, x.step.shifts] for x in stages[:-1]]
    factors, sizes, shifts = np.concatenate(by_stage, axis=-1)[..., live]
    if not len(factors) or ends.all():
        return None
    return Barriers.among(factors, sizes, shifts, ends)
