"""A first look with drifted paths: how far do they have to go to reach a reward?"""

from typing import Any, NamedTuple

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._engine import faults
from musejax._guides.drift import DISTANCES, Mixture
from musejax._guides.ending import Edges, Ending
from musejax._guides.outlook import Lens
from musejax._guides.runner import take
from musejax._guides.training import CHUNK, Stage, Steering, simulate, start_states
from musejax._problem.problem import Problem

_RARE = 0.1  # Under this share of paths with a reward, too few train the boundary.
_ENOUGH = 0.4  # A drift reaches the rewards if this share of its paths does.
_NEAR = 4  # Drifts up to this distance are always tried: a run meets paths that far out.


class Scouting(NamedTuple):
    trial: Mixture  # the drifts that are worth trying for the draws
    steering: Steering  # of the training paths
    states: np.ndarray | None  # (numbers, many) that those drifts met, if a state is small
    lens: Lens

    @classmethod
    def none(cls, problem: Problem, features: Any) -> "Scouting":
        never = np.full(problem.horizon + 1, np.inf)
        return cls(Mixture.of(1), Steering(np.zeros(1), never), None, Lens(features, np.ones(())))


def scout(problem: Problem, features: Any, key: Array, starts: Any = None) -> Scouting:
    nothing, start = Scouting.none(problem, features), int(problem.start)
    if starts:
        # Shuffled, since drifts go round the lanes in turn too.
        mixed = take(
            start_states(problem, CHUNK, starts), np.random.default_rng(0).permutation(CHUNK)
        )
        nothing = nothing._replace(steering=nothing.steering._replace(starts=mixed))
    drifts = Mixture.of(problem.horizon - start).drifts
    # A third of the paths have no drift.
    which = np.resize(np.pad(np.arange(drifts.size), (drifts.size // 2, 0)), CHUNK)
    steering = nothing.steering._replace(drifts=drifts[which])
    stages = simulate(problem, nothing.lens, key, steering)
    leaning = sum(np.asarray(stages[k].leaning)[which == 0].sum() for k in stages if k > start)
    lens = Lens(features, np.asarray(-1.0 if leaning < 0 else 1.0))
    if ending := _ending(problem, stages):
        # The edges are those of the factors that this lens reads.
        seen = stages if leaning >= 0 else simulate(problem, lens, key, steering)
        lens = lens._replace(ending=_with_edges(ending, list(seen.values())))
    if problem.noise is None:
        return nothing._replace(lens=lens)

    # Far out a user's functions may fail, where no true path goes. Such drifts are not used.
    codes = np.min([stage.fault for stage in stages.values()], axis=0)
    faults.raise_if_any(codes[which == 0])
    failed = DISTANCES[which[codes != faults.NONE]]
    low, high = failed[failed < 0].max(initial=-np.inf), failed[failed > 0].min(initial=np.inf)
    usable = (low < DISTANCES) & (high > DISTANCES)

    rewards = np.array([stages[k].reward for k in stages if k > start])
    least = rewards[:, usable[which]].min(axis=1)
    paid = np.bincount(which, (rewards > least[:, None]).any(axis=0)) / np.bincount(which)
    tried, steering = usable & (np.abs(DISTANCES) <= _NEAR), nothing.steering
    reaching = np.flatnonzero(usable & (paid >= _ENOUGH))
    if paid[0] < _RARE and reaching.size:
        nearest = np.abs(DISTANCES[reaching]).min()
        # On each side, the first. One much further than the other adds next to no value.
        firsts = [
            side[0] for side in np.split(reaching, [(DISTANCES[reaching] > 0).sum()]) if side.size
        ]
        firsts = [i for i in firsts if abs(DISTANCES[i]) <= nearest + 2]
        for distance in DISTANCES[firsts]:
            # Rewards on an early date may be likelier, and take up to twice the drift.
            tried |= usable & (DISTANCES / distance > 0) & (DISTANCES / distance <= 2.1)
        until = np.concatenate([np.full(start + 1, np.inf), least])
        steering = steering._replace(drifts=np.append(np.resize(drifts[firsts], 4), 0), until=until)

    trial = Mixture.of(problem.horizon - start, tried + (DISTANCES == 0) * tried.sum() / 3)
    if stages[start].state is None:
        return Scouting(trial, steering, None, lens)
    states = np.hstack([np.asarray(stage.state)[:, tried[which]] for stage in stages.values()])
    return Scouting(trial, steering, states, lens)


def _ending(problem: Problem, stages: dict[int, Stage]) -> Ending | None:
    if problem._ways > 1:
        return None
    flags, rewards = zip(*((stage.flags, stage.reward) for stage in stages.values()), strict=True)
    return Ending.among(np.array(flags), np.array(rewards))


def _with_edges(ending: Ending, stages: list[Stage]) -> Ending:
    stages = jax.device_get(stages)
    over = ending.holds(np.array([stage.flags for stage in stages]))
    moves = np.hstack([np.vstack([s.seen.moved, s.seen.sizes, s.step.shifts]) for s in stages[:-1]])
    live, ends = ~over[:-1].ravel(), over[1:].ravel()
    if not len(moves) or ends[live].all():
        return ending
    factors, sizes, shifts = np.split(moves[:, live], 3)
    return ending._replace(edges=Edges.among(factors, sizes, shifts, ends[live]))
