"""Control variates: functions of a step's noise whose mean, given the state, is exactly zero.

A guide chooses directions, places and slopes from the state alone, and never sees the noise. Along
any such direction the step's normals have a standard normal projection, so each `Shape` below has
mean zero, whatever its numbers are.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy
from jax import lax
from jaxtyping import Float

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, State
from musejax._base.rows import total
from musejax._engine.fusion import materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.rollout import Departure
from musejax._engine.shapes import Floats
from musejax._estimator.quadrature import Surprise
from musejax._problem.noise import usable

# Outside these squared lengths a vector has no direction: its terms could underflow or overflow.
SHORTEST = 1e-24
_LONGEST = 1e36
_FURTHEST = 10  # No normal lies further out, and a kink there would round its digits away.

Normals = Float[jax.Array, "normals lanes"]
Noise = jax.Array  # normals in the shape that the problem declares and then the lanes, or keys


class Move(NamedTuple):
    """One step's noise, after a drift along the leading direction."""

    k: Stage
    noise: Noise
    direction: Normals | None  # of length 1 or 0. Key noise has none.
    along: Floats  # the projection on it
    exists: Floats  # 1, or 0 in the lanes that have no direction

    @classmethod
    def of(cls, k: Stage, noise: Noise, vector: Normals | None, drift: Floats) -> "Move":
        if vector is None:
            return cls(k, noise, None, 0 * drift, 0 * drift)
        z = noise.reshape(vector.shape)
        if len(z) == 1:
            return cls(k, noise + drift, jnp.ones_like(z), z[0] + drift, jnp.ones_like(drift))

        def unit() -> Normals:
            inverse = inverse_length(total(vector * vector))
            return jnp.where(inverse > 0, vector * inverse, 0)

        def drifted() -> tuple[Noise, Floats, Floats]:
            moved = z + drift * direction
            exists = total(direction * direction) > 0.5
            return moved.reshape(noise.shape), total(direction * moved), exists.astype(z.dtype)

        direction = materialise(unit, k)
        noise, along, exists = materialise(drifted, k)
        return cls(k, noise, direction, along, exists)

    @property
    def normals(self) -> Normals:
        return self.noise.reshape(-1, self.noise.shape[-1])


class Straight(NamedTuple):
    slope: Array | float

    def __call__(self, w: Array) -> Array:
        return self.slope * w


class Parabola(NamedTuple):
    slope: Array | float

    def __call__(self, w: Array) -> Array:
        return self.slope * (w * w - 1)


class Kink(NamedTuple):
    """`|w - at|`, less its mean."""

    slope: Array | float
    at: Array | float

    def __call__(self, w: Array) -> Array:
        xp = namespace(self.at)
        at = xp.clip(self.at, -_FURTHEST, _FURTHEST)
        erf = lax.erf if xp is jnp else scipy.special.erf
        mean = math.sqrt(2 / math.pi) * xp.exp(-at * at / 2) + at * erf(at * 0.5**0.5)
        return self.slope * (abs(w - at) - mean)


class Ramp(NamedTuple):
    """A smooth step from `-slope` to `slope`, as at a barrier."""

    slope: Array | float
    at: Array | float
    width: float

    def __call__(self, w: Array) -> Array:
        width = namespace(self.width).clip(abs(self.width), SHORTEST**0.5, _LONGEST**0.5)
        mean = -lax.erf(self.at / (2 + 2 * width**2) ** 0.5)
        return self.slope * (lax.erf((w - self.at) / (width * 2**0.5)) - mean)


class Bow(NamedTuple):
    """`(w - at) |w - at|`, less its mean: a parabola that turns over at `at`."""

    slope: Array | float
    at: Array | float

    def __call__(self, w: Array) -> Array:
        at = jnp.clip(self.at, -_FURTHEST, _FURTHEST)
        density = math.sqrt(2 / math.pi) * jnp.exp(-at * at / 2)
        mean = -(1 + at * at) * lax.erf(at * 0.5**0.5) - at * density
        return self.slope * ((w - at) * jnp.abs(w - at) - mean)


# Each of these has mean zero at a standard normal `w`.
Shape = Straight | Parabola | Kink | Ramp | Bow


def summed(shapes: Sequence[Shape], w: Float[Array, "rows lanes"], exists: Number = 1) -> Floats:
    """Over the shapes, and over the rows of `w`."""
    assert all(isinstance(shape, Shape) for shape in shapes), "no other is known to have mean zero"
    rows = jnp.asarray(sum(shape(w) for shape in shapes) * exists)
    # As a product, which a CPU vectorises whatever made the rows.
    return rows[0] if len(w) == 1 else jnp.ones(len(w)) @ rows


class Linear(NamedTuple):
    """The projections on several vectors, of any length."""

    vectors: Float[jax.Array, "rows normals lanes"]
    slopes: Float[jax.Array, "rows lanes"]

    def __call__(self, move: Move) -> Floats:
        shifts = materialise(lambda: total(self.vectors * move.normals, 1), move.k)
        return summed([Straight(self.slopes)], shifts)


class Leading(NamedTuple):
    """Shapes of the projection on the leading direction."""

    shapes: Sequence[Shape]

    def __call__(self, move: Move) -> Floats:
        return summed(self.shapes, move.along[None], move.exists)


class Each(NamedTuple):
    """Shapes of each normal itself."""

    shapes: Sequence[Shape]

    def __call__(self, move: Move) -> Floats:
        return summed(self.shapes, move.normals)


class Along(NamedTuple):
    """Shapes of the projections on several vectors. One with a shorter squared length adds 0."""

    vectors: Float[Array, "rows normals lanes"]
    shapes: Sequence[Shape]
    shortest: float = SHORTEST

    def __call__(self, move: Move) -> Floats:
        # Length and projection come from the same rounded vector, so they fit each other.
        inverse = materialise(
            lambda: inverse_length(total(self.vectors**2, 1), self.shortest), move.k
        )
        shifts = materialise(lambda: total(self.vectors * move.normals, 1), move.k)
        return summed(self.shapes, shifts * inverse, inverse > 0)


class Bend(NamedTuple):
    """`bend`, times any function of the leading projection."""

    slope: Callable[[Array], jax.Array]

    def __call__(self, move: Move) -> Floats:
        return materialise(lambda: bend(move), move.k) * self.slope(move.along)


class Across(NamedTuple):
    """The rows of `across`, and shapes of the leading projection whose numbers depend on them.

    Those rows are independent of that projection, so the shapes have mean zero given any of them.
    A basket's kink can so be put where the rest of the step has moved it.
    """

    slopes: Float[jax.Array, "4 lanes"]
    shapes: Callable[[Float[Array, "4 lanes"]], Sequence[Shape]]

    def __call__(self, move: Move) -> Floats:
        return self.of(materialise(lambda: across(move), move.k), move.along) * move.exists

    def of(self, rows: Float[Array, "4 lanes"], along: Array) -> Floats:
        return total(self.slopes * rows) + summed(self.shapes(rows), along[None])


class Counts(NamedTuple):
    """Of the step's discrete numbers."""

    slopes: Float[jax.Array, "rows lanes"]  # one for each row of `counted`

    def on(self, leaving: Departure, noise: Noise) -> Floats:
        return summed([Straight(self.slopes)], counted(leaving, noise))


def counted(leaving: Departure, noise: Noise) -> Float[jax.Array, "rows lanes"]:
    """Rows of mean zero: each discrete number, its distance from its mean, and that squared."""
    law = leaving.batch.problem.noise
    k = leaving.path.k + 1
    assert law is not None

    def one(x: State, z: jax.Array) -> jax.Array:
        outcomes = law.outcomes(k, x, z)
        rows = []
        for chances in map(usable, law.chances(k, x)):
            own = outcomes[: len(chances), None]
            outcomes = outcomes[len(chances) :]
            index = jnp.arange(chances.shape[1])
            apart = index - (chances * index).sum(1, keepdims=True)
            apart /= jnp.sqrt(1 + (chances * apart**2).sum(1, keepdims=True))
            shapes = [apart, jnp.abs(apart), apart**2][: chances.shape[1] - 1]
            for shape in shapes:
                taken = jnp.take_along_axis(shape, own, 1, mode="promise_in_bounds")
                rows.append(taken[:, 0] - (chances * shape).sum(1))
        return jnp.concatenate([jnp.zeros(0), *rows])

    return materialise(lambda: lanewise(one, leaving.path.x, noise), k)


class Unless(NamedTuple):
    """A control that is switched off on some steps."""

    off: Number
    control: "Variate"


# All the controls that there are. Each has mean zero given the state.
Variate = Linear | Leading | Each | Along | Bend | Across | Counts | Surprise | Unless


def controlled(controls: Sequence[Variate], leaving: Departure, move: Move) -> Floats:
    """Their sum, on this step."""

    def one(control: Variate) -> Floats:
        assert isinstance(control, Variate), "no other has a known mean"
        if isinstance(control, Unless):
            return jnp.where(control.off, 0, one(control.control))
        if isinstance(control, Counts | Surprise):
            return control.on(leaving, move.noise)
        return control(move)

    return sum(map(one, controls), jnp.zeros_like(move.along))


def bend(move: Move) -> Floats:
    """About how a sum of exponentials, such as a basket, bends off its leading direction.

    Given `along`, normal i has the mean square `1 + direction[i]² (along² - 1)`.
    """
    assert move.direction is not None
    squares = move.normals**2 - 1 - move.direction**2 * (move.along**2 - 1)
    return total(move.direction * squares)


def across(move: Move) -> Float[jax.Array, "4 lanes"]:
    """What the normals do to a sum of exponentials, once their leading projection is taken out.

    The rows are the terms of second, first and third order, and the square of the first row. Each
    has mean zero. With `d` the direction, what is left has the covariance `I - d dᵀ`.
    """
    d = move.direction
    assert d is not None
    left = move.normals - d * move.along
    second = total(d * (left**2 - (1 - d**2)))
    variance = 2 * (total(d**2 * (1 - 2 * d**2)) + total(d**3) ** 2)
    return jnp.stack([second, total(d**2 * left), total(d * left**3), second**2 - variance])


def inverse_length(square: Array, shortest: float = SHORTEST) -> jax.Array:
    """Zero where there is no direction. A CPU's `rsqrt` is approximate, and would be a bias."""
    exists = (square > max(shortest, SHORTEST)) & (square < _LONGEST)
    return jnp.where(exists, 1 / jnp.sqrt(jnp.where(exists, square, 1)), 0)
