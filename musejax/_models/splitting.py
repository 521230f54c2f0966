"""A scheme of weak order two for any diffusion, which never differentiates the user's functions.

A sub-step takes half of the drift, then each Brownian motion in turn, then the other half. The
turns run in opposite orders in neighbouring sub-steps, which makes up for the Lévy areas (Strang's
splitting). If each number's diffusion depends on that number alone, all take their turns at once.

A turn is a martingale. Its mean, variance and third moment come from the diffusion at two points
that stand for the middle of the sub-step. A number whose diffusion vanishes at an *edge*, as a
square root does at zero, multiplies its distance from there by a positive draw. So no function is
read beyond an edge unless the drift leads there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from musejax._base.arrays import product, root
from musejax._base.checks import Array
from musejax._base.pytree import Number, Record, static
from musejax._market.correlation import Independent
from musejax._models.positive_laws import log_with_moments
from musejax._models.stepped import Normals, Scalar, Span
from musejax._problem.user import UserFunction

Vector = Float[jax.Array, " numbers"]

_NEAREST = 1e-12  # that a number comes to an edge, as a share of its size
_MOST_LOPSIDED = 30.0  # the furthest of a turn's two points, in deviations
_FAR = 1e-8  # A move with a smaller variance, over the squared distance, ignores the edge.
_MOST_PULL = 1e6  # the largest move that counts, over the distance from an edge
_UNROLLED = 3  # Up to so many numbers, a loop over them is written out.
# An edge is looked for at so many distances, each twice the last, and the rest of the looks bisect.
_OUTWARDS = 20
_LOOKS = 84
_FIRST_LOOK = 2.0**-8  # as a share of the number's size


class Survey(NamedTuple):
    """What the functions show around today's state. Any numbers here leave the limit the same."""

    low: Float[Array, " numbers"]  # the edges, or infinities
    high: Float[Array, " numbers"]
    size: Float[Array, " numbers"]  # of each number or of its moves
    speed: Float[Array, " numbers"]  # at which the drift pulls each number back, per year


class _Edges(NamedTuple):
    """Those that hold in a sub-step. The others are infinite."""

    low: Vector
    high: Vector
    # Numbers stay so far inside each, where a power or a logarithm is still finite.
    above: Vector
    below: Vector

    def around(self, x: Vector) -> "_Edges":
        """Without those that a drift has taken x past, by more than rounding."""
        x = lax.stop_gradient(x)
        low = jnp.where(x < self.low - self.above, -jnp.inf, self.low)
        high = jnp.where(x > self.high + self.below, jnp.inf, self.high)
        return self._replace(low=low, high=high)

    def held(self, x: Vector) -> Vector:
        return jnp.minimum(jnp.maximum(x, self.low + self.above), self.high - self.below)

    def are_met(self, x: Vector) -> Bool[jax.Array, " numbers"]:
        x = lax.stop_gradient(x)
        return (x <= self.low + 2 * self.above) | (x >= self.high - 2 * self.below)

    def closeness(self, x: Vector) -> Vector:
        """1 over the distance from the nearer one, which is negative for the upper. Else 0."""
        is_low = lax.stop_gradient((x - self.low) - (self.high - x)) <= 0
        room = x - jnp.where(is_low, self.low, self.high)
        is_finite = jnp.isfinite(lax.stop_gradient(room))
        return is_finite / jnp.where(is_finite, room, 1)


class Dynamics(Record):
    """`dX = drift dt + diffusion dW`. The functions' shapes have been checked."""

    drift: UserFunction
    diffusion: UserFunction
    mixer: Independent
    motions: int = static()  # how many Brownian motions there are
    is_matrix: bool = static()
    is_separate: bool = static()  # whether the diffusion is diagonal, each entry of its own number

    def drift_at(self, t: Scalar, x: Vector) -> Vector:
        return _spread(self.drift(t, x), x)

    def diffusion_at(self, t: Scalar, x: Vector) -> Float[jax.Array, "numbers #motions"]:
        """One column, if it is diagonal."""
        value = jnp.asarray(self.diffusion(t, x), float)
        return value if self.is_matrix else _spread(value, x)[:, None]

    def along(self, t: Scalar, x: Vector, moves: Normals) -> Vector:
        """What these moves of the Brownian motions do to the state, to first order."""
        diffusion = self.diffusion_at(t, x)
        return (diffusion * moves).sum(1) if self.is_matrix else diffusion[:, 0] * moves

    def loadings(self, t: Scalar, x: Vector) -> Float[jax.Array, "numbers motions"]:
        """On independent Brownian motions."""
        diffusion = self.diffusion_at(t, x)
        mix = self.mixer.correlate(jnp.eye(self.motions))
        return jnp.asarray(product(diffusion, mix)) if self.is_matrix else diffusion * mix

    def substep(self, survey: Survey, span: Span, t: Scalar, x: Vector, normals: Normals) -> Vector:
        """The functions are read at the time t."""
        edges = self._edges(survey, t, x)
        x = self._drifted(survey.speed, edges, t, span.years / 2, edges.held(x))
        edges = edges.around(x)

        def turn(x: Vector, place: jax.Array) -> tuple[Vector, None]:
            motion = jnp.where(span.number % 2 == 0, place, self.motions - 1 - place)
            moves = self.mixer.correlate((np.arange(self.motions) == motion).astype(float))
            z = lax.dynamic_index_in_dim(normals, motion, keepdims=False)
            return _turn(lambda x: self.along(t, x, moves), edges, span.years, x, z), None

        if self.is_separate:
            z = self.mixer.correlate(normals)
            x = _turn(lambda x: self.diffusion_at(t, x)[:, 0], edges, span.years, x, z)
        else:
            x = lax.scan(turn, x, jnp.arange(self.motions))[0]
        return self._drifted(survey.speed, edges, t, span.years / 2, x)

    def _drifted(self, speed: Array, edges: _Edges, t: Scalar, years: Scalar, x: Vector) -> Vector:
        """An exponential Runge-Kutta step, which is of order two whatever `speed` is.

        With the right one it follows a linear pull, however stiff. A pull towards an edge counts as
        quick enough to stop short of it, so only one that goes on at the edge takes a number past.
        """
        drift = self.drift_at(t, x)
        pull = (years * jnp.maximum(speed, -drift * edges.closeness(x))).clip(0, _MOST_PULL)
        series = 1 + pull * (1 / 2 + pull / 6)  # of expm1(pull) / pull, which is far dearer
        move = years * drift * series / (1 + pull * series)
        missed = years * (self.drift_at(t, edges.held(x + move)) - drift) + pull * move
        after = x + (move + missed / (2 + pull))
        return edges.around(after).held(after)

    def _edges(self, survey: Survey, t: Scalar, x: Vector) -> _Edges:
        """An edge holds if the diffusion is zero or undefined there, all else as it is now."""
        x = lax.stop_gradient(x)
        found, margins = [], []
        for side, edges in (1, survey.low), (-1, survey.high):
            exists = jnp.isfinite(edges)
            rows = self._own_rows(t, x, jnp.where(exists, edges, x))
            size = jnp.abs(lax.stop_gradient(rows)).sum(1)
            holds = exists & (side * (x - edges) >= 0) & ((size == 0) | ~jnp.isfinite(size))
            found.append(jnp.where(holds, edges, -side * jnp.inf))
            rounding = 4 * jnp.finfo(x.dtype).eps * jnp.where(exists, jnp.abs(edges), 0)
            margins.append(_NEAREST * survey.size + rounding)
        return _Edges(*found, *margins)

    def _own_rows(
        self, t: Scalar, x: Vector, values: Vector
    ) -> Float[jax.Array, "numbers #motions"]:
        """Row i of the diffusion, with number i alone moved to its entry of `values`."""
        if self.is_separate or len(x) == 1:
            return self.diffusion_at(t, values)

        def own(i: Number) -> jax.Array:
            return self.diffusion_at(t, jnp.where(np.arange(len(x)) == i, values, x))[i]

        if len(x) > _UNROLLED:
            return lax.map(own, np.arange(len(x)))
        return jnp.stack([own(i) for i in range(len(x))])

    def survey(self, t: Scalar, init: Vector) -> Survey:
        """Around the state that the drift leads to by the early time t, which is off any edge."""
        x = init + t * self.drift_at(t, init)
        x = jnp.where(jnp.isfinite(self.diffusion_at(t, x)).all(), x, init)
        here = self.diffusion_at(t, x)
        size = jnp.maximum(jnp.abs(x), jnp.abs(here).sum(1))
        size = jnp.where(size > 0, size, 1)

        def edges(side: int) -> Vector:
            """The first values at which a row is undefined, or zero, or has turned round."""

            def look(i: jax.Array, ends: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
                inside, outside = ends
                further = inside + side * size * _FIRST_LOOK * 2.0 ** jnp.minimum(i, _OUTWARDS)
                further = jnp.where(jnp.sign(further) * jnp.sign(inside) < 0, 0, further)
                further = jnp.where(i < _OUTWARDS, further, inside)
                trial = jnp.where(jnp.isfinite(outside), (inside + outside) / 2, further)
                rows = self._own_rows(t, x, trial)
                goes_on = ((rows * jnp.sign(here)).sum(1) > 0) | (here == 0).all(1)
                goes_on &= jnp.isfinite(rows).all(1)
                return jnp.where(goes_on, trial, inside), jnp.where(goes_on, outside, trial)

            return lax.fori_loop(0, _LOOKS, look, (x, jnp.full_like(x, side * jnp.inf)))[1]

        def speed(i: jax.Array) -> Scalar:
            """The least of four secants, so that a jump or a root does not pass for a pull."""
            nudges = size[i] * jnp.array([_FIRST_LOOK, -_FIRST_LOOK, 0.5, -0.5])
            nudged = jax.vmap(lambda nudge: self.drift_at(t, x.at[i].add(nudge))[i])(nudges)
            return jnp.nanmin((self.drift_at(t, x)[i] - nudged) / nudges)

        speeds = lax.map(speed, jnp.arange(len(x)))
        return Survey(edges(-1), edges(1), size, jnp.where(jnp.isfinite(speeds), speeds, 0).clip(0))


def _turn(
    diffusion: Callable[[Vector], Vector], edges: _Edges, years: Scalar, x: Vector, z: jax.Array
) -> Vector:
    """The move of `dX = diffusion(X) dW`, for one normal `z`, or for one each."""
    scale = root(years)
    closeness = edges.closeness(x)
    # Noise that moved a number at an edge could only add to it, at each sub-step.
    stays = edges.are_met(x)
    half = jnp.where(stays, 0, diffusion(x) * scale * 0.5**0.5)
    # Two points with the mean and the variance of half a sub-step. The one towards an edge stays
    # short of it, and is the likelier.
    reach = (half * closeness).clip(-_MOST_LOPSIDED, _MOST_LOPSIDED)
    forwards, backwards = jnp.maximum(reach, 0), jnp.maximum(-reach, 0)
    if not z.ndim:
        forwards, backwards = forwards.max(), backwards.max()
    ahead = jnp.sqrt((1 + forwards**2) / (1 + backwards**2))
    chance = 1 / (1 + ahead**2)
    up = scale * diffusion(edges.held(x + half * ahead))
    down = scale * diffusion(edges.held(x - half / ahead))

    linear = chance * up + (1 - chance) * down
    square = chance * ahead * (up - down) * 0.5**0.5
    free = linear * z + square * (z**2 - 1)

    # The same moments, for the distance from the edge over what it is now.
    up, down = ((point * closeness).clip(-_MOST_PULL, _MOST_PULL) ** 2 for point in (up, down))
    variance = chance * up + (1 - chance) * down
    third = 3 * chance * ahead * reach * (up - down)
    is_near = lax.stop_gradient(variance) > _FAR
    inwards = jnp.where(lax.stop_gradient(linear * closeness) < 0, -z, z)
    growth = jnp.expm1(log_with_moments(jnp.maximum(variance, _FAR), third, inwards))
    move = jnp.where(is_near, growth / jnp.where(is_near, closeness, 1), free)
    return jnp.where(stays, x, edges.held(x + move))


def _spread(value: object, x: Vector) -> Vector:
    return jnp.broadcast_to(jnp.asarray(value, float).reshape(-1), x.shape)
