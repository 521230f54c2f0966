"""How much to spend on learning a guide. It follows from the job and the device."""

import functools
import math
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.compile import compiled, on_cpu
from musejax._engine.batch import default_tile
from musejax._engine.random import Stream, fold
from musejax._guides.budget import Budget
from musejax._guides.tuning import Efforts, Learning, Training
from musejax._problem.problem import Problem, state_size, width


class Effort(NamedTuple):
    chunks: int
    passes: dict[int, int]  # by stage

    @classmethod
    def of(cls, problem: Problem, multiple: float) -> "Effort":
        """This multiple of a quick fit's."""
        stages = range(int(problem.start), problem.horizon)
        each = max(Efforts.EVERY + Efforts.SHARED / len(stages) ** 0.75, Efforts.FEWEST)
        quick = {
            k: each
            + Efforts.LAST / (problem.horizon - k) ** 2
            + Efforts.FIRST / (k + 1 - stages[0]) ** 2
            for k in stages
        }
        if problem._node.ways > 1:
            quick = {
                k: count + Efforts.ACTING / (problem.horizon - k) ** 0.5
                for k, count in quick.items()
            }
        passes = {k: math.ceil(multiple * count) for k, count in quick.items()}
        return cls(
            math.ceil(Efforts.QUICK_CHUNKS * min(problem._node.ways, 2) * multiple**0.8), passes
        )

    @classmethod
    def for_paths(cls, problem: Problem, paths: int) -> "Effort":
        chunks = -(-paths // Training.CHUNK)
        return cls.of(problem, min(max(chunks / Efforts.QUICK_CHUNKS, 1), Efforts.MOST))._replace(
            chunks=chunks
        )

    def seconds(self, problem: Problem) -> float:
        chunk = Efforts.POLISH_SECONDS + Training.CHUNK * _node_seconds(problem)
        return sum(
            self.chunks * chunk + count * Efforts.PASS_SECONDS for count in self.passes.values()
        )


def multiple_for(problem: Problem, budget: Budget, deviation: float = 0, spent: float = 1) -> float:
    """Of a quick fit's effort. `deviation` is that of a draw after a fit with the multiple `spent`.

    A draw's variance falls about as the root of the effort. So a run of a given length should learn
    for a quarter of it, and a run to a given error should learn for half as long as it draws.
    """
    quick = Effort.of(problem, 1).seconds(problem)
    speed = 1 if on_cpu() else speed_up(default_tile(problem), width(problem))
    draw = Efforts.AUDITS * (problem.horizon - int(problem.start)) * _node_seconds(problem) / speed
    multiples = [min(budget.max_seconds, budget.n * draw / 2) / 4 / quick]
    if budget.tol is not None:
        draws = min(deviation / budget.tol, 1e9) ** 2 * spent**0.5
        # By steps, since on some problems the variance falls far faster.
        multiples.append(min((draws * draw / 2 / quick) ** (2 / 3), Efforts.LONGEST_STEP * spent))
    multiple = min(multiples)
    return (
        min(multiple, Efforts.MOST) if Efforts.LEAST_GAIN * spent <= multiple < math.inf else spent
    )


@functools.cache
def speed_up(lanes: int, normals: int) -> float:
    """How much faster the device draws in full tiles than in learning's small batches.

    It is timed once, and rounded to a power of 4, so that a key gives the same fit from run to run.
    """

    def seconds_a_lane(lanes: int) -> float:
        def timed() -> float:
            began = time.perf_counter()
            _draw(np.zeros(2, np.uint32), normals, lanes).block_until_ready()
            return time.perf_counter() - began

        return min(timed() for _ in range(4)) / lanes

    ratio = seconds_a_lane(min(lanes, Training.CHUNK // Learning.STEPS)) / seconds_a_lane(lanes)
    return 4.0 ** max(round(math.log(ratio, 4)), 0)


@functools.partial(compiled, static_argnums=(1, 2))
def _draw(key: jax.Array, normals: int, lanes: int) -> jax.Array:
    def step(i: jax.Array, x: jax.Array) -> jax.Array:
        return x * jnp.exp(Stream.of(fold(key, i)).normals((normals,), lanes))

    return lax.fori_loop(0, 16, step, jnp.ones((normals, lanes)))


def _node_seconds(problem: Problem) -> float:
    normals = problem.noise.size if problem.noise else 1
    one = (
        Efforts.NODE_SECONDS
        + Efforts.NORMAL_SECONDS * normals
        + Efforts.NUMBER_SECONDS * state_size(problem)
    )
    return one * problem._node.ways
