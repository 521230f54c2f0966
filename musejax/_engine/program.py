"""What a problem's functions compute as of now. Their names say nothing about closures."""

import hashlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from musejax._engine.batch import Batch, blank_noise
from musejax._problem import Problem

P = TypeVar("P", bound=Problem)


def versioned(problem: P) -> P:
    """The problem, marked so that it is traced anew once a global in its code has changed."""
    return problem._replace(_version=Program(problem).digest)


class Program:
    """The operations of `step`, `reward` and the floor, and the constants that they close over.

    `digest` changes with either and with no leaf of the problem. JAX keys its cache on the
    function object, so without the digest a reassigned global would go unnoticed.
    """

    def __init__(self, problem: Problem) -> None:
        self.constants: list[np.ndarray] = []
        words: list[str] = []
        if problem.horizon:
            # A new function object each time, so that JAX traces again.
            traced = jax.make_jaxpr(lambda p, k: _one_step(p, k))(problem, np.int32(1))
            words = list(self._words(traced))
        hashed = hashlib.sha256(" ".join(words).encode())
        self.operations = hashed.hexdigest()
        for constant in self.constants:
            hashed.update(constant.tobytes())
        self.digest = hashed.hexdigest()

    def _words(self, node: Any) -> Iterator[str]:
        """Printed jaxprs hold names and addresses, which differ from one process to the next."""
        if isinstance(node, tuple | list):
            for item in node:
                yield from self._words(item)
        elif isinstance(node, bool | int | float | np.dtype):
            yield str(node)
        elif hasattr(node, "eqns"):
            self.constants += map(on_host, getattr(node, "consts", ()))
            jaxpr = getattr(node, "jaxpr", node)
            places = {id(v): i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
            for eqn in jaxpr.eqns:
                yield eqn.primitive.name
                yield from (self._operand(v, places) for v in eqn.invars)
                yield from self._words([value for _, value in sorted(eqn.params.items())])
                places |= {id(v): i for i, v in enumerate(eqn.outvars, len(places))}
            yield from (self._operand(v, places) for v in jaxpr.outvars)

    def _operand(self, variable: Any, places: dict[int, int]) -> str:
        if hasattr(variable, "val"):
            self.constants.append(on_host(variable.val))
        return f"{places.get(id(variable))}{getattr(variable.aval, 'shape', '')}"


def on_host(value: Any) -> np.ndarray:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _one_step(problem: Problem, k: jax.Array) -> Any:
    batch = Batch(problem)
    x = batch.step_one(k, batch.init, blank_noise(problem))
    return x, batch.worth_one(k, x), batch.floor(k, batch.start(1))
