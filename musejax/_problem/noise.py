"""What a step draws. All of it is made from standard normals, one for each number.

A uniform is the normal's distribution function, and a discrete outcome is the interval in which
that falls. So whatever holds for normal noise, such as a drift's weight, holds for all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Float, Int

from musejax._base import limits
from musejax._base.arrays import require
from musejax._base.checks import Array, brief, floats, whole
from musejax._base.pytree import Frozen, PyTree, Stage, State, is_traced, static
from musejax._base.rows import SHORT
from musejax._problem.user import UserFunction, call_user

_SLACK = 1e-5  # by which chances may miss a sum of 1, for their rounding. They are divided by it.
_SEARCHED = 64  # Among more outcomes than this, bisection is quicker than comparing with each.

Normals = Float[jax.Array, " *shape"]  # of one step
Outcomes = Int[jax.Array, " numbers"]  # of all its discrete numbers
Chances = Float[jax.Array, "numbers outcomes"]


class Noise(Frozen):
    """Its `shape` is that of the normals behind it."""

    shape: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def discrete(self) -> np.ndarray:
        """Which of the normals make a discrete outcome."""
        return np.zeros(self.size, bool)

    def chances(self, k: Stage, x: State) -> list[Chances]:
        """Of the step to stage k from `x`, as stated: (numbers, outcomes) for each `Discrete`."""
        return []

    def made(self, z: Normals, outcomes: Outcomes) -> PyTree:
        """What `step` gets, given the discrete numbers."""
        raise NotImplementedError

    def outcomes(self, k: Stage, x: State, z: Normals) -> Outcomes:
        """The discrete numbers, flat, that these normals give."""
        chances = self.chances(k, x)
        found = [jnp.zeros(0, jnp.int32)]
        places = np.split(np.flatnonzero(self.discrete), np.cumsum([len(p) for p in chances]))
        for p, at in zip(chances, places, strict=False):
            found.append(_outcome(usable(p), z.reshape(-1)[at[0] : at[-1] + 1]))
        return jnp.concatenate(found)

    def drawn(self, k: Stage, x: State, z: Normals) -> PyTree:
        return self.made(z, self.outcomes(k, x, z))

    def chance_of(self, k: Stage, x: State, outcomes: Outcomes) -> Float[jax.Array, ""]:
        """That of all these discrete numbers together."""
        return chances_at([usable(p) for p in self.chances(k, x)], outcomes).prod(0)

    @property
    def has_functions(self) -> bool:
        """Whether any of its chances may depend on the state."""
        return any(callable(part.probs) for part in self._discretes)

    @property
    def chances_a_lane(self) -> int:
        """How many chances each lane has to hold. Fixed ones serve all lanes."""
        return self.has_functions * sum(part.size * part._outcomes for part in self._discretes)

    @property
    def may_fail(self) -> bool:
        """Whether its chances could not be checked when it was built."""
        return False

    @property
    def is_users(self) -> bool:
        """Whether it has chances that a user stated, and not a built-in model."""
        return any(part._is_users for part in self._discretes)

    @property
    def _discretes(self) -> list["Discrete"]:
        return [part for part in _parts(getattr(self, "tree", self)) if isinstance(part, Discrete)]

    def through(self, view: Callable[..., tuple[PyTree, ...]]) -> Self:
        """With each function of chances called on `view(k, x)`."""
        return self


class _Continuous(Noise):
    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self._set(shape=tuple(whole("shape", size) for size in sizes))

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.shape == other.shape

    def __hash__(self) -> int:
        return hash(self.shape)


class Normal(_Continuous):
    """Noise that reaches `step` as independent standard normals, in place of a JAX key.

    Args:
        shape: of the array that `step` gets. By default it gets one number.

    Examples:
        >>> walk = Problem(0.0, lambda k, x, z: x + z, lambda k, x: x**2 - k, 5, noise=Normal())
    """

    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        super().__init__(shape)

    def made(self, z: Normals, outcomes: Outcomes) -> jax.Array:
        return z


class Uniform(_Continuous):
    """Noise that reaches `step` as independent uniform numbers inside (0, 1).

    Floats are dense near 0 and sparse near 1. In float32 `u` goes down to 7e-12, but `1 - u` only
    to 6e-8. So take a heavy tail from `u` itself: write `u ** -0.5`, not `(1 - u) ** -0.5`.

    Args:
        shape: of the array that `step` gets. By default it gets one number.
    """

    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        super().__init__(shape)

    def made(self, z: Normals, outcomes: Outcomes) -> jax.Array:
        digits = jnp.finfo(z.dtype)
        return jnp.clip(_tail(-z), digits.tiny, 1 - digits.epsneg)


class Discrete(Noise):
    """Noise that reaches `step` as a whole number: i, counted from 0, with the chance `probs[i]`.

    Args:
        probs: chances that sum to 1, or a function that gives them from what `step` gets before
            its noise: `(k, x)`, `(k, x, a)` in a `Control`, or `(t0, t1, x)` in a `Model`. Each
            row of a matrix gives a number of its own, independent of the others. Chances that
            are negative, not finite or do not sum to 1 are an error. Under `jit` they make every
            draw NaN.

    Examples:
        >>> noise = {"move": Normal(), "regime": Discrete(lambda k, x: chances[x["regime"]])}
    """

    probs: Array | UserFunction
    _is_checked: bool = static()
    _is_users: bool = static(default=True)
    _outcomes: int = static(default=0)  # of each number, once a problem has found that

    def __init__(self, probs: object) -> None:
        if callable(probs):
            self._set(probs=probs, shape=(), _is_checked=False)  # A problem finds its shape.
            return
        limits.length_at_most("probs", probs, limits.OUTCOMES, "outcomes")
        probs = _rows("probs has", floats("probs", probs))
        require("probs", probs, lambda p: p >= 0, "pass chances of 0 or more")
        remedy = "pass chances that sum to 1, dividing by their sum if you cut a tail off"
        require("the sum of probs", probs.sum(-1), lambda s: abs(s - 1) <= _SLACK, remedy)
        self._set(probs=probs, shape=probs.shape[:-1], _is_checked=not is_traced(probs))

    @property
    def discrete(self) -> np.ndarray:
        return np.ones(self.size, bool)

    def chances(self, k: Stage, x: State) -> list[Chances]:
        probs = self._stated(k, x)
        return [probs.reshape(-1, probs.shape[-1])]

    def _stated(self, k: Stage, x: State) -> jax.Array:
        probs = call_user("probs", self.probs, k, x) if callable(self.probs) else self.probs
        try:
            array = jnp.asarray(probs, float)
        except (TypeError, ValueError):
            raise TypeError(f"probs returns {type(probs).__name__}: return an array") from None
        return _rows("probs returns", array)

    def made(self, z: Normals, outcomes: Outcomes) -> jax.Array:
        return outcomes.reshape(self.shape)

    @property
    def may_fail(self) -> bool:
        return self._is_users and not self._is_checked

    def through(self, view: Callable[..., tuple[PyTree, ...]]) -> Self:
        if not callable(self.probs):
            return self
        return self._replace(probs=Partial(_viewed, view, self.probs))


class Joint(Noise):
    """A pytree of independent noises, whose normals follow one another."""

    tree: PyTree

    def __init__(self, tree: PyTree, shape: tuple[int, ...] | None = None) -> None:
        self._set(tree=tree, shape=shape or (sum(part.size for part in _parts(tree)),))

    @property
    def discrete(self) -> np.ndarray:
        return np.concatenate([part.discrete for part in _parts(self.tree)])

    def chances(self, k: Stage, x: State) -> list[Chances]:
        return [p for part in _parts(self.tree) for p in part.chances(k, x)]

    def made(self, z: Normals, outcomes: Outcomes) -> PyTree:
        z = z.reshape(-1)
        parts, structure = jax.tree.flatten(self.tree, is_leaf=_is_noise)
        normals = numbers = 0  # that earlier parts took
        found = []
        for part in parts:
            own = z[normals : normals + part.size].reshape(part.shape)
            count = part.discrete.sum()
            found.append(part.made(own, outcomes[numbers : numbers + count]))
            normals += part.size
            numbers += count
        return jax.tree.unflatten(structure, found)

    @property
    def may_fail(self) -> bool:
        return any(part.may_fail for part in _parts(self.tree))

    def through(self, view: Callable[..., tuple[PyTree, ...]]) -> Self:
        return self._replace(tree=_map(lambda part: part.through(view), self.tree))


def checked_noise(
    noise: object, init: State, taking_in: Callable[[UserFunction], UserFunction]
) -> Noise | None:
    """What a user passed as `noise=`. `taking_in` makes their functions into ones of (k, x)."""
    if noise is None:
        return None
    if not _parts(noise) or not all(isinstance(part, Noise) for part in _parts(noise)):
        raise TypeError(
            f"noise is {brief(noise)}: pass mj.Normal(shape), mj.Uniform(shape), "
            "mj.Discrete(probs) or a pytree of them, or None for a key"
        )

    def sized(part: Noise) -> Noise:
        if not isinstance(part, Discrete):
            return part
        if not callable(part.probs):
            return part._replace(_outcomes=part.probs.shape[-1])
        part = part._replace(probs=taking_in(part.probs))
        probs = jax.eval_shape(lambda k, x: part._stated(k, x), np.int32(1), init)
        return part._replace(shape=probs.shape[:-1], _outcomes=probs.shape[-1])

    noise = _map(sized, noise)
    return noise if isinstance(noise, Noise) else Joint(noise)


def are_chances(rows: Chances) -> jax.Array:
    rows = lax.stop_gradient(rows)
    return (rows >= 0).all() & (jnp.abs(rows.sum(-1) - 1) <= _SLACK).all()


def usable(rows: Chances) -> Chances:
    """Chances, even in a state where the stated ones are none. A path there is a fault."""
    held = lax.stop_gradient(rows)
    rows = jnp.where((held >= 0) & (held <= 2), rows, 0)
    total = rows.sum(-1, keepdims=True)
    return jnp.where(lax.stop_gradient(total) > 0, rows / jnp.maximum(total, 1e-30), 1 / rows.size)


def chances_at(tables: list[jax.Array], outcomes: jax.Array) -> jax.Array:
    """Each discrete number's chance of its outcome, which is 0 if it has no such outcome.

    The tables are (numbers, outcomes, ...), and `outcomes` is (all their numbers, ...).
    """
    found = []
    parts = jnp.split(outcomes, np.cumsum([len(table) for table in tables])[:-1])
    for table, own in zip(tables, parts, strict=True):
        within = own.clip(0, table.shape[1] - 1)
        chance = jnp.take_along_axis(table, within[:, None], 1, mode="promise_in_bounds")
        found.append(jnp.where(own == within, chance[:, 0], 0))
    return jnp.concatenate(found)


def _outcome(chances: Chances, z: Float[jax.Array, " numbers"]) -> Outcomes:
    """Each tail is measured from its own end, where a small chance has all its digits."""
    chances, z = lax.stop_gradient((chances, z))
    below = _running_sums(chances)[:, :-1]
    above = _running_sums(chances[:, ::-1])[:, :-1]
    tail = _tail(jnp.abs(z))
    return jnp.where(z > 0, below.shape[1] - _passed(above, tail), _passed(below, tail))


def _passed(sums: Chances, tail: Float[jax.Array, " numbers"]) -> Outcomes:
    """How many of each row's ascending sums are at most its tail."""
    if sums.shape[1] <= _SEARCHED:
        return (sums <= tail[:, None]).sum(1, dtype=jnp.int32)
    return jax.vmap(functools.partial(jnp.searchsorted, side="right"))(sums, tail).astype(jnp.int32)


def _running_sums(rows: Chances) -> Chances:
    """A chance of zero adds exactly nothing, so its outcome never comes."""
    if rows.shape[1] > SHORT:
        return lax.cummax(jnp.where(rows > 0, jnp.cumsum(rows, 1), 0), 1)
    sums = [rows[:, :1]]
    for i in range(1, rows.shape[1]):
        sums.append(sums[-1] + rows[:, i : i + 1])
    return jnp.concatenate(sums, 1)


def _tail(z: jax.Array) -> jax.Array:
    return lax.erfc(z * 0.5**0.5) / 2


def _rows(words: str, probs: Any) -> Any:
    if probs.ndim == 0 or probs.size == 0:
        raise ValueError(
            f"{words} shape {probs.shape}: give a chance for each outcome, such as [1 - p, p]"
        )
    limits.at_most("probs", probs.shape[-1], limits.OUTCOMES, "outcomes")
    return probs


def _viewed(
    view: Callable[..., tuple[PyTree, ...]], probs: UserFunction, k: Stage, x: State
) -> Any:
    return probs(*view(k, x))


def _is_noise(node: object) -> bool:
    return isinstance(node, Noise) or node is None


def _parts(tree: PyTree) -> list[Noise]:
    return jax.tree.leaves(tree, is_leaf=_is_noise)


def _map(change: Callable[[Noise], PyTree], tree: PyTree) -> PyTree:
    return jax.tree.map(change, tree, is_leaf=_is_noise)
