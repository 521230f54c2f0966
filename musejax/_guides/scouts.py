"""A first look with drifted paths: how far do they have to go to reach a reward?"""

from typing import NamedTuple

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.pytree import State
from musejax._base.rows import numbers
from musejax._engine import faults
from musejax._engine.batch import take
from musejax._estimator.drift import Mixture
from musejax._guides.drift import DISTANCES, mixture_of
from musejax._guides.ending import Edges, Ending
from musejax._guides.outlook import Lens
from musejax._guides.reach import reaching_drifts, require_undrifted_reach
from musejax._guides.training import Sample, Steering, simulate, start_states
from musejax._guides.tuning import Scouts, Training
from musejax._problem.node import Stopping
from musejax._problem.problem import Problem, has_directions
from musejax._problem.user import UserFunction


class Scouting(NamedTuple):
    trial: Mixture  # the drifts that are worth trying for the draws
    steering: Steering  # of the training paths
    # (stages, numbers, paths) that those drifts met, if a state is small. The first had no drift.
    states: np.ndarray | None
    lens: Lens
    undrifted: int = 0
    must_drift: bool = False  # whether the mean lies beyond the reach of undrifted draws

    @classmethod
    def none(cls, problem: Problem, features: UserFunction | None) -> "Scouting":
        never = np.full(problem.horizon + 1, np.inf)
        return cls(mixture_of(1), Steering(np.zeros(1), never), None, Lens(features, np.ones(())))


def scout(
    problem: Problem,
    features: UserFunction | None,
    key: Array,
    starts: list[State] | None = None,
) -> Scouting:
    nothing, start = Scouting.none(problem, features), int(problem.start)
    if starts:
        # Shuffled, since drifts go round the lanes in turn too.
        mixed = take(
            start_states(problem, Training.CHUNK, starts),
            np.random.default_rng(0).permutation(Training.CHUNK),
        )
        nothing = nothing._replace(steering=nothing.steering._replace(starts=mixed))
    drifts = mixture_of(problem.horizon - start).drifts
    # A third of the paths have no drift.
    which = np.resize(np.pad(np.arange(drifts.size), (drifts.size // 2, 0)), Training.CHUNK)
    if not has_directions(problem):
        which *= 0  # There is no direction to drift in.
    steering = nothing.steering._replace(drifts=drifts[which])
    stages = simulate(problem, nothing.lens, key, steering)
    codes = np.min([stage.fault for stage in stages.values()], axis=0)
    faults.raise_if_any(codes[which == 0])
    leaning = sum(np.asarray(stages[k].leaning)[which == 0].sum() for k in stages if k > start)
    lens = Lens(features, np.asarray(-1.0 if leaning < 0 else 1.0))
    if ending := _ending(problem, stages):
        # The edges are those of the factors that this lens reads.
        seen = stages if leaning >= 0 else simulate(problem, lens, key, steering)
        lens = lens._replace(ending=_with_edges(ending, list(seen.values())))

    def met(kept: np.ndarray) -> Scouting:
        if stages[start].state is None:
            return nothing._replace(lens=lens)
        paths = np.flatnonzero(kept)[np.argsort(which[kept] > 0, kind="stable")]
        states = np.array([numbers(take(stage.state, paths)) for stage in stages.values()])
        return nothing._replace(lens=lens, states=states, undrifted=int((which == 0).sum()))

    if not which.any():
        return met(which == 0)

    # Far out a user's functions may fail, where no true path goes. Such drifts are not used.
    failed = DISTANCES[which[codes != faults.NONE]]
    low, high = failed[failed < 0].max(initial=-np.inf), failed[failed > 0].min(initial=np.inf)
    usable = (low < DISTANCES) & (high > DISTANCES)

    rewards = np.array([stages[k].reward for k in stages if k > start])
    least = rewards[:, usable[which]].min(axis=1)
    paid = np.bincount(which, (rewards > least[:, None]).any(axis=0)) / np.bincount(which)
    tried, steering = usable & (np.abs(DISTANCES) <= Scouts.NEAR), nothing.steering
    reaching = np.flatnonzero(usable & (paid >= Scouts.ENOUGH))
    if paid[0] < Scouts.RARE and reaching.size:
        nearest = np.abs(DISTANCES[reaching]).min()
        # On each side, the first. One much further than the other adds next to no value.
        firsts = [
            side[0] for side in np.split(reaching, [(DISTANCES[reaching] > 0).sum()]) if side.size
        ]
        firsts = [i for i in firsts if abs(DISTANCES[i]) <= nearest + 2]
        for distance in DISTANCES[firsts]:
            # Rewards on an early date may be likelier, and take up to twice the drift.
            tried |= usable & (DISTANCES / distance > 0) & (DISTANCES / distance <= Scouts.EARLY)
        until = np.concatenate([np.full(start + 1, np.inf), least])
        steering = steering._replace(drifts=np.append(np.resize(drifts[firsts], 4), 0), until=until)

    kept = usable[which]
    states = None
    if stages[start].state is not None:
        paths = np.flatnonzero(kept)
        states = np.array([numbers(take(stages[k].state, paths)) for k in stages if k > start])
    needed = reaching_drifts(problem, rewards[:, kept], states, DISTANCES[which[kept]])
    for distance in needed:
        tried |= (DISTANCES * distance > 0) & (np.abs(DISTANCES) <= abs(distance))
    if needed.size and starts:
        require_undrifted_reach(problem)  # A guide for several starts has no drifts.

    trial = mixture_of(problem.horizon - start, tried + (DISTANCES == 0) * tried.sum() / 3)
    return met(tried[which])._replace(trial=trial, steering=steering, must_drift=needed.size > 0)


def _ending(problem: Problem, stages: dict[int, Sample]) -> Ending | None:
    if problem._node != Stopping():
        return None
    flags, rewards = zip(*((stage.flags, stage.reward) for stage in stages.values()), strict=True)
    return Ending.among(np.array(flags), np.array(rewards))


def _with_edges(ending: Ending, stages: list[Sample]) -> Ending:
    stages = jax.device_get(stages)
    over = ending.holds(np.array([stage.flags for stage in stages]))
    moves = np.hstack([np.vstack([s.seen.moved, s.seen.sizes, s.step.shifts]) for s in stages[:-1]])
    live, ends = ~over[:-1].ravel(), over[1:].ravel()
    if not len(moves) or ends[live].all():
        return ending
    factors, sizes, shifts = np.split(moves[:, live], 3)
    return ending._replace(edges=Edges.among(factors, sizes, shifts, ends[live]))
