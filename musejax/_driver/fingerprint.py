"""Recognise problems and methods by what they compute, across processes and releases."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.compile import compiled
from musejax._base.structure import on_host, split
from musejax._base.version import VERSION
from musejax._contracts.padding import in_common_form
from musejax._engine.batch import Batch
from musejax._engine.current import one_step
from musejax._methods.method import Method
from musejax._problem.control import own_state
from musejax._problem.problem import Problem
from musejax._result.identity import PROBES_TOLERANCE, Fingerprint, Sketch, close, sketch

_PATHS = 32


def fingerprint(problem: Problem, stated: Problem, immediate: float | None) -> Fingerprint:
    """`stated` is the problem with its live functions, whose leaves no release of JAX changes."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(problem.init)]
    noise = "keys" if problem.noise is None else problem.noise.shape
    last = problem.horizon if problem._horizon.is_finite else ""
    probes: list[Any] = [] if immediate is None else [immediate]
    program = ""
    if problem.horizon:
        drawn = in_common_form(problem)  # Its probes are the same, and it may need no compiling.
        added = drawn.horizon - problem.horizon
        states, rewards = _probe(drawn, np.int32(added))
        probes += [*jax.tree.leaves(states), np.asarray(rewards)[added:]]
        program = split(jax.make_jaxpr(lambda x: _one_step(x))(drawn))[0].digest
    return Fingerprint(
        shapes=f"stages {int(problem.start)}..{last}, state {shapes}, noise {noise}",
        probes=sketches(probes),
        release=VERSION,
        leaves=sketches(stated),
        tracer=f"jax {jax.__version__}, {jnp.result_type(float)}",
        program=program,
        constants=sketches(problem),
    )


class Setting(NamedTuple):
    """A method as the caller passed it, before anything was fitted."""

    name: str
    options: str
    leaves: tuple[Sketch, ...]
    probes: tuple[Sketch, ...]  # what the user's features or continuation return

    @classmethod
    def of(cls, method: Method, stated: Method, problem: Problem) -> "Setting":
        fields = dataclasses.fields(cast(Any, method))
        values = {field.name: getattr(method, field.name) for field in fields}
        # A run resumes with the tile that it recorded, so that one may differ.
        options = [
            f"{k}={v}" for k, v in values.items() if isinstance(v, int | str) and k != "tile"
        ]
        functions = [leaf for leaf in jax.tree.leaves(method, is_leaf=callable) if callable(leaf)]
        probes = []
        if functions and problem.horizon > 1:
            probes = _at_states(
                functions, np.int32(problem.horizon - 1), _probe(problem, np.int32(0))[0]
            )
        return cls(method.name, ", ".join(options), sketches(stated), sketches(probes))

    def matches(self, other: "Setting") -> bool:
        return (
            (self.name, self.options) == (other.name, other.options)
            and close(self.leaves, other.leaves)
            and close(self.probes, other.probes, PROBES_TOLERANCE)
        )


def sketches(tree: Any) -> tuple[Sketch, ...]:
    return tuple(sketch(on_host(leaf)) for leaf in jax.tree.leaves(tree))


@compiled
def _one_step(problem: Problem) -> Any:
    return one_step(problem, jnp.ones((), jnp.int32))


@compiled
def _at_states(functions: list[Any], k: jax.Array, states: Any) -> Any:
    return jax.vmap(lambda x: [function(k, own_state(x)) for function in functions])(states)


# It runs on a few paths, so optimising it would take longer than it saves.
@functools.partial(compiled, light=True)
def _probe(problem: Problem, added: jax.Array) -> Any:
    """All rewards and the last states of a few fixed paths."""
    batch = Batch(problem)

    def advance(x: Any, k: jax.Array) -> Any:
        after = jax.vmap(batch.step_one, (None, 0, 0))(
            k, x, _fixed_noise(problem, k - added, problem.horizon - added)
        )
        x = jax.tree.map(lambda new, old: jnp.where(k > problem.start, new, old), after, x)
        if batch.ways == 1:
            return x, jax.vmap(problem._paid, (None, 0))(k, x)
        offers = batch.offers(k, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), x))
        # Each path prefers its own actions, among those allowed.
        liking = jnp.sin((1.0 + np.arange(batch.ways)[:, None]) * (np.arange(_PATHS) + k // 4))
        allowed = offers > -jnp.inf
        x = batch.node.taking(x, jnp.where(allowed, liking, -2).argmax(axis=0))
        return x, jnp.where(allowed, offers, 0.123)

    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (_PATHS, *x.shape)), batch.init)
    return lax.scan(advance, start, jnp.arange(1, problem.horizon + 1, dtype=jnp.int32))


def _fixed_noise(problem: Problem, k: jax.Array, horizon: jax.Array) -> jax.Array:
    """Noise from integer arithmetic alone, which no release of JAX or of the engine changes."""
    size = 2 if problem.noise is None else problem.noise.size
    words = lax.iota(jnp.uint32, _PATHS * size).reshape(_PATHS, size) + (k.astype(jnp.uint32) << 20)
    for _ in range(2):
        words = (words ^ (words >> 15)) * np.uint32(2654435761)
    if problem.noise is None:
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    uniform = (words >> 8).astype(float) * 2.0**-23 - 1
    # A drift shared by all coordinates takes even a large basket in and out of the money.
    drift = np.linspace(-2, 2, _PATHS)[:, None] / jnp.sqrt(horizon)
    return (2 * uniform + drift).reshape(_PATHS, *problem.noise.shape)
