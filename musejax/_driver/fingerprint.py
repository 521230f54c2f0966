"""Recognise problems and methods by what they compute, across processes and releases.

A traced problem is a pytree that holds all that its value depends on: operations and settings in
its structure, and numbers in its leaves. A fingerprint covers the whole tree, and names no field.
"""

import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.compile import compiled
from musejax._base.functions import Traced
from musejax._base.hardware import default_device
from musejax._base.pytree import PyTree, State
from musejax._base.settings import in_this_threads_settings, outside_any_mesh
from musejax._base.structure import on_host
from musejax._base.version import VERSION
from musejax._contracts.padding import in_common_form
from musejax._engine.batch import Batch
from musejax._methods.method import Method
from musejax._problem.control import own_state
from musejax._problem.problem import Problem
from musejax._result.identity import (
    PROBES_TOLERANCE,
    Detail,
    Fingerprint,
    Leaf,
    Norms,
    Sketch,
    close,
    magnitudes,
    norms,
    sketch,
)

_PATHS = 32
_ROUGH = 2e-6  # the share by which a number may differ on another machine
_FINE = {32: 4e-7, 64: 1e-12}  # and on this one, by bits of precision
_HOST_ROUNDING = 5e-16  # what float64 leaves of a difference of two equal numbers near 1
_LEAST_SCALE = 1e-9
_LEAST_CHANCE = 1e-30


def fingerprint_later(
    problem: Problem, stated: Problem, immediate: float | None
) -> Callable[[], Fingerprint]:
    """Only a result that is stored or merged needs one, and making it compiles a program.

    `problem` is traced, and `stated` has its live functions. Their arrays are copied now, since
    they may be edited in place before then.
    """
    problem, leaves = _copied((problem, jax.tree.leaves(stated._stated)))
    make = functools.partial(_fingerprint, problem, leaves, immediate)
    return functools.cache(in_this_threads_settings(outside_any_mesh(make)))


def _copied(tree: PyTree) -> PyTree:
    """A problem holds most arrays several times, and so does its copy."""
    arrays = {id(leaf): leaf for leaf in jax.tree.leaves(tree) if _is_plain_array(leaf)}
    copies = {name: np.array(array) for name, array in arrays.items()}
    return jax.tree.map(lambda leaf: copies.get(id(leaf), leaf), tree)


def _is_plain_array(leaf: object) -> bool:
    if isinstance(leaf, jax.Array):
        return not (jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) or leaf.weak_type)
    return isinstance(leaf, np.ndarray)


def _fingerprint(problem: Problem, stated: list[Any], immediate: float | None) -> Fingerprint:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(problem.init)]
    noise = "keys" if problem.noise is None else problem.noise.shape
    last = problem.horizon if problem._horizon.is_finite else ""
    seen: list[Any] = [] if immediate is None else [immediate]
    probes: list[Sketch] = []
    if problem.horizon:
        drawn = in_common_form(problem)  # Its probes are the same, and it may need no compiling.
        added = drawn.horizon - problem.horizon
        probe = jax.device_get(_probe(drawn, np.int32(added)))
        seen += [*jax.tree.leaves(probe.states), probe.rewards[added:]]
        probes = _probe_sketches(probe, added)
    # With no stage, no function is traced and today's reward is all that counts.
    tree = problem if problem.horizon else immediate
    leaves = tuple(_leaf(place, array) for place, array in _places(tree))
    return Fingerprint(
        shapes=f"stages {int(problem.start)}..{last}, state {shapes}, noise {noise}",
        release=VERSION,
        tracer=f"jax {jax.__version__}, {jnp.result_type(float)}",
        program=_digest((jax.tree.structure(tree), [leaf.name for leaf in leaves])),
        detail=Detail(_machine(), leaves, tuple(probes)),
        probes=_norms(seen),
        leaves=_norms(stated),
        constants=_norms(problem._stated),
    )


def _places(tree: PyTree) -> Iterator[tuple[str, np.ndarray]]:
    """Each array, and where it is. The numbers that a trace set aside belong to its operations."""
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, Traced)):
        place = jax.tree_util.keystr(path)
        if not isinstance(node, Traced):
            yield place, on_host(node)
            continue
        for reader, part in ("", node.leaves), (_digest(node.structure), node.numbers):
            for i, array in enumerate(jax.tree.leaves(part)):
                yield f"{place} {reader} {i}", on_host(array)


def _leaf(place: str, array: np.ndarray) -> Leaf:
    scale = float(np.clip(magnitudes(array).max(initial=0), _LEAST_SCALE, 1))
    fine = _FINE[jnp.finfo(jnp.result_type(float)).bits]
    return Leaf(
        name=_digest((place, array.shape, array.dtype.kind))[:12],
        rough=sketch(array, scale, _ROUGH),
        fine=sketch(array, scale * _HOST_ROUNDING / fine, fine),
    )


def _digest(value: object) -> str:
    """The same in every process."""
    return hashlib.sha256(re.sub("0x[0-9a-f]+", "", repr(value)).encode()).hexdigest()


def _machine() -> str:
    """What decides how the host and the default device round."""
    instructions = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    return " ".join([default_device().device_kind, "numpy", np.__version__, *instructions])


class Setting(NamedTuple):
    """A method as the caller passed it, before anything was fitted."""

    name: str
    options: str = ""
    leaves: tuple[Norms, ...] = ()
    probes: tuple[Norms, ...] = ()  # what the user's features or continuation return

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
            states = _probe(problem, np.int32(0)).states
            probes = _at_states(functions, np.int32(problem.horizon - 1), states)
        # JAX's release shows in a traced function's leaves, and a default in no stated one.
        leaves = _norms(stated if functions else method)
        return cls(method.name, ", ".join(options), leaves, _norms(probes))

    def matches(self, other: "Setting") -> bool:
        return (
            (self.name, self.options) == (other.name, other.options)
            and close(self.leaves, other.leaves)
            and close(self.probes, other.probes, PROBES_TOLERANCE)
        )


def _norms(tree: PyTree) -> tuple[Norms, ...]:
    return tuple(norms(on_host(leaf)) for leaf in jax.tree.leaves(tree))


@compiled
def _at_states(functions: list[Any], k: jax.Array, states: Any) -> Any:
    return jax.vmap(lambda x: [function(k, own_state(x)) for function in functions])(states)


class _Probe(NamedTuple):
    """What a problem gives on a few fixed paths. Files hold this, so its meaning is final."""

    states: State  # the last
    chances: list[jax.Array]  # of each outcome of each `Discrete`, summed over stages and paths
    rewards: jax.Array  # (stages, paths), or with actions (stages, actions, paths)
    amounts: jax.Array  # (stages, rows, paths): offers, values, the chance to end and the floor


# It runs on a few paths, so optimising it would take longer than it saves.
@functools.partial(compiled, light=True)
def _probe(problem: Problem, added: jax.Array) -> _Probe:
    batch = Batch(problem)
    node = batch.node

    def chances(k: jax.Array, x: State) -> list[jax.Array]:
        if problem.noise is None:
            return []
        weight = jnp.where(k > problem.start, 2 + jnp.sin(k - added), 0)
        return [weight * p.sum(0) for p in jax.vmap(problem.noise.chances, (None, 0))(k, x)]

    def advance(carried: tuple[State, list[jax.Array]], k: jax.Array) -> Any:
        x, sums = carried
        sums = jax.tree.map(jnp.add, sums, chances(k, x))
        noise = _fixed_noise(problem, k - added, problem.horizon - added)
        after = jax.vmap(batch.step_one, (None, 0, 0))(k, x, noise)
        x = jax.tree.map(lambda new, old: jnp.where(k > problem.start, new, old), after, x)
        offers = jax.vmap(functools.partial(node.offers, problem, k), out_axes=1)(x)
        rows = [offers, node.last(offers)]
        if node.chooses:
            rows.append(node.value(offers))
        if (ending := batch.horizon.chance_of_ending(k)) is not None:
            rows.append(jnp.full(_PATHS, ending))
        # Only a user's floor is probed: a later release may prove better ones of its own.
        if isinstance(problem.min_continuation, Traced):
            rows.append(batch.floor(k, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), x)))
        if batch.ways == 1:
            return (x, sums), (jax.vmap(problem._paid, (None, 0))(k, x), jnp.vstack(rows))
        # Each path prefers its own actions, among those allowed.
        liking = jnp.sin((1.0 + np.arange(batch.ways)[:, None]) * (np.arange(_PATHS) + k // 4))
        allowed = offers > -jnp.inf
        x = node.taking(x, jnp.where(allowed, liking, -2).argmax(axis=0))
        return (x, sums), (jnp.where(allowed, offers, 0.123), jnp.vstack(rows))

    start = jax.tree.map(lambda x: jnp.broadcast_to(x, (_PATHS, *x.shape)), batch.init)
    stages = jnp.arange(1, problem.horizon + 1, dtype=jnp.int32)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(chances, stages[0], start))
    last, by_stage = lax.scan(advance, (start, zeros), stages)
    return _Probe(*last, *by_stage)


def _probe_sketches(probe: _Probe, added: int) -> list[Sketch]:
    arrays = [*jax.tree.leaves(probe.states), *probe.amounts[added:].swapaxes(0, 1)]
    found = [sketch(np.asarray(x, float), _typical(x), PROBES_TOLERANCE) for x in arrays]
    return found + [sketch(p, _LEAST_CHANCE, PROBES_TOLERANCE) for p in probe.chances]


def _typical(array: np.ndarray) -> float:
    """A size that rounding is small against, and that a huge stand-in for infinity does not set."""
    sizes = magnitudes(array)
    # Powers of 16 keep it the same on any machine. The shift keeps round numbers from their edges.
    return 16.0 ** math.ceil(math.log(np.quantile(sizes, 0.25), 16) + 0.1) if sizes.size else 1.0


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
