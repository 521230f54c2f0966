"""A problem's one-path functions, checked and applied to a tile of lanes."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float, Int

from musejax._base import limits
from musejax._base.compile import compiled
from musejax._base.hardware import hardware
from musejax._base.jaxprs import Dependence, input_count, walk
from musejax._base.pytree import Number, PyTree, Stage, State
from musejax._engine import faults
from musejax._engine.fusion import loop, materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.random import Stream
from musejax._problem.control import own_state
from musejax._problem.noise import are_chances
from musejax._problem.problem import Problem, state_size, width
from musejax._problem.user import call_user, real_scalar

T = TypeVar("T")

_KEY_AS_NUMBER = (
    "step uses its key as a number: draw from it with jax.random, or pass noise=mj.Normal(shape) "
    "to get standard normals"
)


def default_tile(problem: Problem) -> int:
    """Lanes a tile: to stay in a CPU core's cache, or to fill an accelerator.

    It is the largest power of two that fits the hardware's budget of numbers. At 5, 100 and 1000
    assets that is 4,096, 256 and 32 on a CPU, and 524,288, 65,536 and 8,192 on a T4.
    """
    lanes = hardware().part_numbers / max(width(problem), problem._node.options)
    return int(np.clip(2 ** math.floor(math.log2(lanes)), 32, hardware().part_lanes))


def whole_families(problem: Problem, size: int) -> int:
    """At most this size, in which a pair of children has room for all their actions."""
    ways = problem._node.ways
    if ways == 1:
        return size
    unit = 2 * ways * (16 if size >= 256 * ways else 1)
    return max(size - size % unit, unit)


def check_stack(problem: Problem, frames: int, lanes: int) -> None:
    """Refuse a walk whose stack would not fit in memory."""
    numbers = frames * lanes * (state_size(problem) + 5 * problem._node.options + 16)
    remedy = "pass a smaller tile"
    limits.at_most("method", numbers, limits.ARRAY_NUMBERS, "numbers on its stack", remedy)


@compiled
def first_state(problem: Problem) -> State:
    """In the types that stepping gives it."""
    return Batch(problem).init


def blank_noise(problem: Problem) -> jax.Array:
    """For tracing a step."""
    if problem.noise is None:
        return jax.random.key(0, impl="threefry2x32")
    return jnp.zeros(problem.noise.shape)


def gather(tree: PyTree, lanes: Int[Array, " lanes"]) -> PyTree:
    """The given lanes of every array."""

    def by_number(x: jax.Array) -> jax.Array:
        # One index a lane would make a CPU transpose the result. One a number keeps the layout.
        each = jnp.broadcast_to(lanes, (*x.shape[:-1], lanes.size))
        return jnp.take_along_axis(x, each, -1, mode="promise_in_bounds")

    def by_lane(x: jax.Array) -> jax.Array:
        return jnp.asarray(x).at[..., lanes].get(mode="promise_in_bounds")

    return jax.tree.map(by_number if hardware().is_cpu else by_lane, tree)


def take(tree: PyTree, lanes: np.ndarray) -> PyTree:
    """The same on the host."""
    return jax.tree.map(lambda x: np.asarray(x)[..., lanes], tree)


def in_lanes(tree: PyTree, lanes: int) -> PyTree:
    """The same arrays in every lane."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, lanes)), tree)


class Batch:
    """`step` and `reward` over lanes. Built while tracing, which is when shapes are checked."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.node = problem._node
        self.horizon = problem._horizon
        self.ways = self.node.ways
        self.last = self.horizon.last
        self.init = jax.tree.map(jnp.asarray, problem.init)
        # The state takes the types that stepping gives it: init=0 may become a float.
        for _ in range(len(jax.tree.leaves(self.init)) + 1):
            program, after = self._trace_step()
            before = self.init
            self.init = jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y)), before, after)
            if jax.tree.all(jax.tree.map(lambda x, y: x.dtype == y.dtype, before, self.init)):
                break
        # Numbers from NumPy's generator would be drawn once, while tracing, and serve every path.
        numbers = _numbers_if_certain(program)
        if numbers and numbers != _numbers_if_certain(self._trace_step()[0]):
            raise TypeError(
                "step draws random numbers outside JAX, so all paths would be the same: draw them "
                "from its last argument, as in jax.random.normal(key)"
            )

    def _trace_step(self) -> tuple[ClosedJaxpr, PyTree]:
        """The program of one step, and the shapes and types of its result."""
        noise = blank_noise(self.problem)
        trace = jax.make_jaxpr(lambda *args: self._unconverted_step(*args), return_shape=True)
        try:
            program, after = trace(np.int32(1), self.init, noise)
        except (TypeError, ValueError) as error:
            if self.problem.noise is None and "key<" in str(error):
                raise TypeError(_KEY_AS_NUMBER) from error
            raise
        if any(jnp.issubdtype(x.dtype, jax.dtypes.prng_key) for x in jax.tree.leaves(after)):
            raise TypeError(_KEY_AS_NUMBER)
        return program, after

    def _unconverted_step(
        self, k: Stage, x: State, noise: jax.Array, outcomes: jax.Array | None = None
    ) -> PyTree:
        law = self.problem.noise
        if law is not None:
            noise = law.drawn(k, x, noise) if outcomes is None else law.made(noise, outcomes)
        after = call_user("step", self.problem.step, k, x, noise)
        structure: Any = jax.tree.structure(x)
        wanted = jax.tree.map(jnp.shape, own_state(x))
        try:
            after = structure.unflatten(map(jnp.asarray, structure.flatten_up_to(after)))
        except (TypeError, ValueError):
            got: Any = jax.tree.structure(own_state(after))
        else:
            got = jax.tree.map(jnp.shape, own_state(after))
            if got == wanted:
                return after
        raise ValueError(
            f"step turns a state of shape {wanted} into {got}: return the structure and shapes "
            "of init, and keep a history in an array of fixed length"
        )

    def step_one(
        self, k: Stage, x: State, noise: jax.Array, outcomes: jax.Array | None = None
    ) -> PyTree:
        """`noise` is a key, or normals. `outcomes` replace the discrete numbers that those give."""
        after = self._unconverted_step(k, x, noise, outcomes)
        return jax.tree.map(lambda y, like: y.astype(like.dtype), after, self.init)

    def worth_one(self, k: Stage, x: State) -> Float[Array, ""]:
        """What a state would be worth if its stage were the last."""
        return self.node.last(self.node.offers(self.problem, k, x))

    def start(self, lanes: int) -> PyTree:
        """The initial state in every lane."""
        return in_lanes(self.init, lanes)

    def noise(self, stream: Stream, lanes: int) -> jax.Array:
        if self.problem.noise is None:
            return stream.keys(lanes)
        return stream.normals(self.problem.noise.shape, lanes)

    def path_noise(self, k: Stage, stream: Stream, lanes: int) -> tuple[jax.Array, Stream]:
        """The noise of a path's step from stage k, and the stream after it."""
        if self.problem._blend is None or self.problem.noise is None:
            return self.noise(stream, lanes), stream.advance(lanes)
        weights = jnp.asarray(self.problem._blend)[k]

        def add(i: Number, so_far: tuple[jax.Array, Stream]) -> tuple[jax.Array, Stream]:
            return so_far[0] + weights[i] * self.noise(so_far[1], lanes), so_far[1].advance(lanes)

        none = jnp.zeros((*self.problem.noise.shape, lanes))
        return loop((weights > 0).sum(), len(weights), add, (none, stream))

    def step(
        self, k: Stage, x: State, noise: jax.Array, only: Number = True, outcomes: Any = None
    ) -> PyTree:
        """The states at stage k. Lanes outside `only` keep theirs."""

        def compute() -> PyTree:
            after = lanewise(functools.partial(self.step_one, k), x, noise, outcomes)
            return jax.tree.map(lambda new, old: jnp.where(only, new, old), after, x)

        return materialise(compute, k)

    def has_bad_chances(self, k: Stage, x: State) -> Number:
        """For the step to stage k."""
        law = self.problem.noise
        if law is None or not law.may_fail:
            return False
        return ~lanewise(lambda x: jnp.stack([*map(are_chances, law.chances(k, x))]).all(), x)

    def offers(self, k: Stage, x: State) -> Float[Array, "options lanes"]:
        return lanewise(functools.partial(self.node.offers, self.problem, k), x)

    def worth(self, k: Stage, x: State) -> Float[Array, " lanes"]:
        return self.node.last(self.offers(k, x))

    def fault(
        self, k: Stage, live: Number, offers: Float[Array, "options lanes"]
    ) -> Int[Array, " lanes"]:
        """Each live lane's, at nodes with these offers."""
        worth = self.node.last(offers)
        floor = self.problem.min_reward
        fault = faults.note_reward(faults.NONE, k, live, worth)
        if floor is None:
            return fault
        return faults.note(fault, faults.BELOW_FLOOR, k, live & (worth < floor))

    def each_way(self, function: Callable[[State], T], x: State) -> T:
        """Its results for the states that the ways step from, stacked. It is compiled once."""
        if self.ways == 1:
            return jax.tree.map(lambda y: y[None], function(x))
        return lax.map(lambda way: function(self.node.taking(x, way)), lax.iota("int32", self.ways))

    def moved_by_actions(self) -> list[bool]:
        """For each array of a `Control`'s own state, whether any action can ever change it."""

        def step(x: State, action: Array, k: Stage, noise: Array) -> State:
            return self.step_one(k, self.init._replace(state=x, action=action), noise).state

        first = self.init.state
        program = jax.make_jaxpr(step)(first, np.int32(0), np.int32(1), blank_noise(self.problem))
        moved = [False] * len(jax.tree.leaves(first))
        for _ in jax.tree.leaves(first):
            after = walk(program, [*moved, True, False, False], Dependence())
            moved = [was or now for was, now in zip(moved, after, strict=True)]
        return moved

    def floor(self, k: Stage, x: State) -> Float[Array, " lanes"]:
        """What going on from stage k is proven to be worth at least. Never NaN."""
        least = self.problem.min_reward
        proven = self.problem.min_continuation
        floor = jnp.full(
            jax.tree.leaves(x)[0].shape[-1], -jnp.inf if least is None else least, float
        )
        if proven is None:
            return floor
        name = "min_continuation"
        own = lanewise(lambda x: real_scalar(name, call_user(name, proven, k, x)), x)
        return jnp.fmax(floor, self.horizon.discounted(k, own))


class _HostNumbers(Dependence):
    """Also notes the Python and NumPy numbers that tracing fixed in a program."""

    def __init__(self) -> None:
        self.found: list[Any] = []

    def constant(self, value: Any) -> bool:
        if not isinstance(value, jax.Array):
            self.found.append(value)
        return False


def _numbers_if_certain(step: ClosedJaxpr) -> list[bytes]:
    """The host's numbers in a step that ignores its noise, which is its last input. Else none."""
    rules = _HostNumbers()
    is_noise = [False] * (input_count(step) - 1) + [True]
    if any(walk(step, is_noise, rules)):
        return []
    return [np.asarray(x).tobytes() for x in rules.found]
