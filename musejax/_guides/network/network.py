"""A small neural network that gives a stage's continuation value and its control variates.

It has two layers of 32 units, or none if the user gave `features`. Its coefficients turn the inputs
and both layers into rows: the value, a child's spread, the leverage, and then the `Slopes`.

Given the state, each of a few learned mixtures of the factors' moves is a standard normal. Each
gets a parabola, a kink and a step as control variates, with slopes and a place from the network. So
does each of the step's own normals, if they are few and the factors leave some out. The leading
direction has one more kink, whose place follows the rest of the step. Uniform and discrete noise
count as the normals that they are made from. With key noise there are no control variates.
"""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from musejax._base.arrays import namespace
from musejax._base.checks import Array
from musejax._base.hardware import hardware
from musejax._base.rows import total
from musejax._engine.fusion import materialise
from musejax._estimator.controls import (
    Across,
    Along,
    Bend,
    Bow,
    Counts,
    Each,
    Kink,
    Linear,
    Parabola,
    Ramp,
    Shape,
    Straight,
    Variate,
    summed,
)
from musejax._guides.family import ForStep, Reading, Site, fields
from musejax._guides.inputs import Inputs, inputs_at, leading
from musejax._guides.knock_out import scalars
from musejax._guides.origin import MISMATCH
from musejax._guides.training import Moves, own_normals
from musejax._guides.tuning import Networks

T = TypeVar("T")
Coefficients = Float[Array, "rows functions"]
Scaled = Float[jax.Array, "scaled lanes"]  # the inputs, as `Scales.read` gives them
Sizes = Float[jax.Array, "factors lanes"]  # of the factors' moves, as multiples of the usual

_SAMPLE = 4096  # paths that set the centres and the scales
# The constant, the reward and its two gains do not level off: far out, values follow those.
_STRAIGHT = 4


class Scales(NamedTuple):
    """Puts a stage's inputs on one scale, and within a range: a wild fit makes a wild draw.

    The scaled rows are the inputs, the logarithms of the moved factors, and those factors' vols.
    """

    low: Float[Array, "scaled"]
    high: Float[Array, "scaled"]
    centre: Float[Array, "scaled"]
    scale: Float[Array, "scaled"]  # zero for a row that did not vary, or is not wanted
    positive: Bool[Array, "factors"]  # whether each has a logarithm, and a vol relative to itself
    per_move: Float[Array, "factors"]  # the inverse of each one's usual move
    largest_move: Float[Array, "factors"]

    @classmethod
    def over(cls, inputs: Inputs, linear: bool, later: "Scales | None" = None) -> "Scales":
        """For these paths. If `linear`, only the inputs count.

        A factor with no logarithm at a `later` stage gets none, so its rows keep their meaning.
        """
        xp = namespace(inputs.rows)
        positive = inputs.moved.min(axis=1) > 1e-9 * xp.abs(inputs.moved).max(axis=1)
        positive &= later is None or xp.asarray(later.positive)
        rows = _rows(xp, inputs, positive)
        low = rows.min(axis=1).astype(float)
        high = rows.max(axis=1).astype(float)
        centre = rows[:, :_SAMPLE].astype(float).mean(axis=1)
        spread = xp.maximum(rows[:, :_SAMPLE].astype(float).std(axis=1), (high - low) / 30)
        varies = high - low > 3e-5 * abs(centre) + 1e-30
        varies &= (np.arange(len(rows)) < len(inputs.rows)) | (not linear)
        room = Networks.ROOM * (high - low)
        moves = inputs.sizes[:, :_SAMPLE].mean(axis=1)
        numbers = {
            "low": low - room,
            "high": high + room,
            "centre": centre,
            "scale": varies / xp.where(varies, spread, 1),
            "per_move": (moves > 1e-12) / xp.maximum(moves, 1e-12),
            "largest_move": 2 * inputs.sizes.max(axis=1),
        }
        typed = {name: x.astype(inputs.rows.dtype) for name, x in numbers.items()}
        return cls(positive=positive, **typed)

    def read(self, inputs: Inputs) -> tuple[Scaled, Sizes]:
        held = _rows(jnp, inputs, self.positive).clip(self.low[:, None], self.high[:, None])
        sizes = jnp.minimum(inputs.sizes, self.largest_move[:, None]) * self.per_move[:, None]
        return (held - self.centre[:, None]) * self.scale[:, None], sizes

    def reward_beyond(self, inputs: Inputs) -> Float[jax.Array, "lanes"]:
        """How far the reward lies outside its range.

        Added to the continuation value, it keeps the decision that was made at the range's edge.
        """
        return inputs.rows[0] - inputs.rows[0].clip(self.low[0], self.high[0])

    def carried(self, weights: Coefficients, old: "Scales") -> Coefficients:
        """Weights that do on these scales what they did on `old`. The rows follow a constant.

        Only a mild change is made good. After a greater one they are better learned anew.
        """
        xp = namespace(weights, self)
        both = (old.scale > 0) & (self.scale > 0)
        constant, own, rest = xp.split(weights, [1, 1 + len(self.scale)], axis=1)
        shifts = (both * old.scale * (self.centre - old.centre)).clip(-3, 3)
        growth = xp.where(both, old.scale / xp.where(both, self.scale, 1), 1).clip(0, 2)
        return xp.hstack([constant + (own * shifts).sum(1, keepdims=True), own * growth, rest])


def _rows(xp: ModuleType, inputs: Inputs, positive: Array) -> Array:
    # A vol that is the same in every state is then ignored, as it should be on a nearby problem.
    levels = xp.where(positive[:, None], xp.maximum(inputs.moved, 1e-30), 1)
    return xp.concatenate([inputs.rows, xp.log(levels), inputs.sizes / levels])


class Slopes(NamedTuple, Generic[T]):
    """The groups of rows after a network's first three, or else how many rows each group has."""

    lines: T  # one for each factor's move
    # For each unit, where its kink is, and the slopes of a parabola, that kink and a step:
    places: T
    squares: T
    kinks: T
    steps: T
    # The same for each of a move's `normals`, and a line.
    own_places: T
    own_squares: T
    own_kinks: T
    own_steps: T
    own_lines: T
    gate: T  # where along the leading direction the bend begins to count
    bends: T  # its mean slope, and how that changes at the gate
    counts: T  # one for each row of a step's
    # Crossing a barrier gains an amount, and a share of the continuation value that begins at -1.
    barrier: T
    barrier_share: T
    # For `Across`: where its kink is, the slopes of its shapes, and those of its rows.
    across_places: T
    across_shapes: T
    across_lines: T

    @staticmethod
    def sized(network: "Network", normals: int, counts: int, barriers: bool) -> "Slopes[int]":
        units, factors = network.units.shape
        bent = min(factors, 1)
        across = [4, 5, 4] if network.across is not None else [0] * 3
        return Slopes._make(
            [factors, *[units] * 4, *[normals] * 5, bent, 2 * bent, counts]
            + [int(barriers)] * 2
            + across
        )

    @staticmethod
    def counts_for(network: "Network", step: Moves) -> "Slopes[int]":
        return Slopes.sized(network, len(step.normals), len(step.counts), step.crossed is not None)

    def are_places(self) -> Bool[np.ndarray, "slopes"]:
        """Of counts: which rows are places or shares. The others are amounts of money."""
        is_place = [name.endswith(("places", "gate", "share")) for name in self._fields]
        return np.repeat(is_place, np.array(self))


class LearnedControls(NamedTuple):
    """At a tile of states."""

    lines: Float[jax.Array, "factors lanes"]
    units: list[Shape]
    own: list[Shape]
    bend: Callable[[Array], jax.Array]
    counts: Float[jax.Array, "counts lanes"]
    barrier: Float[jax.Array, "lanes"] | float
    across: Across | None

    @classmethod
    def of(
        cls,
        network: "Network",
        counts: Slopes[int],
        rows: Float[Array, "slopes lanes"],
        value: Float[jax.Array, "lanes"],
        inputs: Inputs,
        sizes: Sizes,
    ) -> "LearnedControls":
        """All terms grow with the `sizes`, as values mostly do."""
        s = Slopes(*jnp.split(rows, np.cumsum(counts)[:-1]))
        size = total(sizes) / max(len(sizes), 1)

        def curves(places: jax.Array, *slopes: Array | float) -> list[Shape]:
            square, kink, step, line = (size * slope for slope in slopes)
            at = places.clip(-Networks.FURTHEST_KINK, Networks.FURTHEST_KINK)
            # The kink's own linear part is taken out, so that descent moves the two apart.
            line += kink * lax.erf(at * 0.5**0.5)
            return [Straight(line), Parabola(square), Kink(kink, at), Ramp(step, at, Networks.RAMP)]

        def moved(scales: Array, rows: Array) -> list[Shape]:
            second, first, third, _ = rows * scales
            place, *per = s.across_places
            at = place + Networks.SWAY * (per[0] * second + per[1] * first + per[2] * third)
            at = at.clip(-Networks.FURTHEST_KINK, Networks.FURTHEST_KINK)
            kink, per_first, bow, *lines = size * s.across_shapes
            kink += per_first * first
            # The linear parts are taken out, as above.
            share = lax.erf(at * 0.5**0.5)
            line = lines[0] * second + lines[1] * first + kink * share
            line -= bow * (at * share + (2 / np.pi) ** 0.5 * jnp.exp(-at * at / 2))
            return [Straight(line), Parabola(bow / 2 * share), Kink(kink, at), Bow(bow / 2, at)]

        across = None
        if network.across is not None:
            scales = network.across[:, None]
            across = Across(size * s.across_lines * scales, functools.partial(moved, scales))
        return cls(
            across=across,
            lines=s.lines * sizes / jnp.maximum(inputs.sizes, 1e-30) * (inputs.sizes > 0),
            units=curves(s.places, s.squares, s.kinks, s.steps, 0),
            own=curves(s.own_places, s.own_squares, s.own_kinks, s.own_steps, s.own_lines),
            bend=lambda along: size * (s.bends[0] + s.bends[1] * jnp.tanh(2 * (along - s.gate[0]))),
            counts=s.counts,
            barrier=s.barrier[0] + s.barrier_share[0] * value if counts.barrier else 0,
        )

    def on(
        self, step: Moves, moves: Float[Array, "units lanes"], inverse: Float[Array, "units lanes"]
    ) -> Float[jax.Array, "lanes"]:
        """Their sum over a training step. `inverse` makes the units' `moves` standard normals."""
        control = total(self.counts * step.counts)
        if not len(moves):
            return control
        control += summed([Straight(self.lines)], step.shifts) + summed(self.own, step.normals)
        control += summed(self.units, moves * inverse, inverse > 0)
        control += step.bend * self.bend(step.along)
        if self.across is not None and step.across is not None:
            control += self.across.of(step.across, step.along)
        return control if step.crossed is None else control + self.barrier * step.crossed


class Network(NamedTuple):
    """Its functions are a constant, the inputs and two layers, each of which sees all before it."""

    scales: Scales
    first: Float[Array, "width 1+scaled"]
    second: Float[Array, "width 1+scaled+width"]
    units: Float[Array, "units factors"]  # Each mixes the factors' moves into one direction.
    across: Float[Array, "4"] | None = None  # what puts the rows of `Across` on one scale, if any

    @classmethod
    def initial(cls, scales: Scales, step: Moves, linear: bool) -> tuple["Network", np.ndarray]:
        """An untrained network, and its coefficients. Its layers are empty if `linear`."""
        random = np.random.default_rng(0)
        factors = len(scales.per_move)
        inputs = len(scales.scale)
        width = 0 if linear else Networks.WIDTH

        def layer(size: int) -> np.ndarray:
            weights = random.normal(size=(width, size)) / size**0.5
            weights[:, :inputs] *= scales.scale > 0  # An input may begin to vary at any stage.
            return np.c_[random.normal(0, 0.7, width), weights]

        # The first factor, each other one's difference from it and itself, and then any mixtures.
        axes = np.eye(factors)
        count = max(2 * factors - 1, Networks.FEWEST_UNITS) if factors else 0
        mixes = [x for i in range(1, factors) for x in (axes[0] - axes[i], axes[i])]
        others = random.normal(0, 0.5, (count, factors)) + axes[:1].sum(axis=0)
        units = np.vstack([axes[:1], *mixes, others])[:count]
        across = None
        if step.across is not None:
            across = 1 / (np.asarray(step.across).std(axis=1) + Networks.SWAY)
        network = cls(scales, layer(inputs), layer(inputs + width), units, across)
        counts = Slopes.counts_for(network, step)
        places = counts.are_places()
        coefficients = np.zeros((3 + places.size, 1 + inputs + 2 * width))
        first = Slopes(*np.split(coefficients[3:, 0], np.cumsum(counts)[:-1]))
        for rows in first.places, first.own_places, first.gate:
            rows[:] = random.normal(0, 0.7, rows.size)
        first.barrier_share[:] = -1
        return network, coefficients

    @property
    def accuracy(self) -> float:
        return Networks.ACCURACY

    @property
    def is_learned(self) -> bool:
        return True

    @classmethod
    def stored_in(cls, arrays: Mapping[str, np.ndarray]) -> "Network | None":
        scales = fields(Scales, arrays, "scales.")
        return cls(Scales(**scales), **fields(cls, arrays)) if scales else None

    @property
    def mixes(self) -> Float[Array, "units factors"]:
        return self.units * self.scales.per_move

    def functions(self, scaled: Scaled) -> Float[jax.Array, "functions lanes"]:
        straight, level = self._layers(scaled, scaled.dtype)
        return jnp.concatenate([straight, level[len(straight) :]])

    def outputs(self, coefficients: Coefficients, scaled: Scaled) -> Float[jax.Array, "rows lanes"]:
        """`coefficients @ functions`, with the hardware's quick products where it has any.

        Whatever a guide advises, the draws have the right mean. Their rounding is far less than
        the network's own error, since all but the `straight` functions are of the order of one.
        """
        kind = hardware().guide_type
        if kind is None or not len(self.first):
            return jnp.matmul(coefficients, self.functions(scaled))
        straight, level = self._layers(scaled, np.dtype(kind))
        rest = jnp.where(np.arange(len(level)) < _STRAIGHT, 0, coefficients)
        unit = jnp.abs(rest).max(axis=1, keepdims=True) + 1e-30
        whole = total(coefficients[:, :_STRAIGHT, None] * straight, 1)
        return whole + unit * _product(rest / unit, level, scaled.dtype)

    def _layers(self, scaled: Scaled, kind: np.dtype) -> tuple[jax.Array, jax.Array]:
        """The functions that do not level off, and in this type all that the layers see."""
        rows = jnp.concatenate([jnp.ones_like(scaled[:1]), scaled])
        if not len(self.first):
            return rows, rows
        level = (rows * lax.rsqrt(1 + (rows / Networks.LEVEL_OFF) ** 2)).astype(kind)
        for weights in self.first, self.second:
            units = _activation(_product(weights, level, scaled.dtype))
            level = jnp.concatenate([level, units.astype(kind)])
        return rows[:_STRAIGHT], level

    def read(self, coefficients: Coefficients, site: Site) -> Reading:
        knock_out = site.feature_map.knock_out
        inputs = inputs_at(site.batch, site.feature_map, site.k, site.x, site.reward, site.floor)
        factors = len(inputs.sizes)
        if (len(inputs.rows) + 2 * factors, factors) != (len(self.scales.low), self.units.shape[1]):
            raise ValueError(MISMATCH.format("it reads other factors or features"))
        scaled, sizes = materialise(lambda: self.scales.read(inputs), site.k)
        rows = self.outputs(coefficients, scaled)
        value = rows[0] + self.scales.reward_beyond(inputs)
        if knock_out is not None:
            over = knock_out.holds(scalars(site.x))
            value = jnp.where(over, knock_out.reward, value)
            rows = jnp.where(over, 0, rows)

        def for_step() -> ForStep:
            barriers = knock_out and knock_out.barriers
            vectors = jnp.asarray(inputs.gradients)
            counts = Slopes.sized(self, own_normals(inputs), 0, bool(barriers))
            counts = counts._replace(counts=len(rows) - 3 - sum(counts))
            slopes = jnp.where(jnp.abs(rows[3:]) < 1e30, rows[3:], 0)
            terms = LearnedControls.of(self, counts, slopes, value, inputs, sizes)
            controls: list[Variate] = [Counts(terms.counts)] if counts.counts else []
            if not factors:
                return None, controls
            controls.append(Linear(vectors, terms.lines))
            controls.append(Along(_mixed(self.mixes, vectors), terms.units, Networks.SHORTEST_UNIT))
            if vectors.shape[1] > 1:
                controls.append(Bend(terms.bend))
            if terms.across is not None:
                controls.append(terms.across)
            if counts.own_lines:
                controls.append(Each(terms.own))
            if barriers:
                towards = barriers.side[:, None, None] * vectors[barriers.factor]
                ramps = barriers.ramps(inputs.moved, inputs.sizes, terms.barrier)
                controls.append(Along(towards, [ramps]))
            return leading(vectors), controls

        return Reading(value, rows[1], rows[2], for_step)


def _product(weights: Array, rows: jax.Array, kind: np.dtype) -> jax.Array:
    """It reads and writes memory in the type of the rows, and gives this type."""
    return jnp.matmul(weights.astype(rows.dtype), rows).astype(kind)


def _mixed(mixes: Array, vectors: jax.Array) -> jax.Array:
    """An accelerator would write a product to memory, and read it back twice."""
    if hardware().is_cpu:
        return jnp.tensordot(mixes, vectors, 1)
    return total(mixes[:, :, None, None] * vectors, 1)


def _activation(x: Array) -> jax.Array:
    """`x` times a smooth step. That is a polynomial, at a third of a logistic function's cost."""
    t = jnp.clip(0.4 * x, -1, 1)
    return (0.5 + t * (15 / 16 + t * t * (3 / 16 * t * t - 10 / 16))) * x
