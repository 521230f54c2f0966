"""A control for any noise: a function of the next state, less an unbiased estimate of its mean.

The estimate is a quadrature, with the step as a black box. Each point stands for a box of discrete
outcomes, usually a single one, and picks evenly within it. Its normals come from a lattice with a
random shift, which makes each point uniform, wherever the guide has put it. So each point estimates
the function's mean on its box without bias, and is set against the function at the step taken, if
that lies in the box. Every such pair has mean zero, and a good lattice only makes their sum sharp.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from musejax._base.bits import quantile
from musejax._base.checks import Array
from musejax._base.pytree import Number, Stage, State
from musejax._base.rows import total
from musejax._engine.fusion import loop, materialise
from musejax._engine.lanewise import lanewise
from musejax._engine.rollout import Departure
from musejax._engine.shapes import Flags, Floats, Index
from musejax._problem.noise import Noise, chances_at, usable

# Narrower points would give weights with no bound, and wider ones would leave most with no weight.
NARROWEST = 1
WIDEST = 4
MOST_BITS = 24
_GOLDEN = np.uint32(2654435761)  # Its multiples spread evenly over the words.

Outcomes = Int[jax.Array, "discrete lanes"]


class Lattice(NamedTuple):
    """The first `used` rows are its points. With key noise, each is a key of its own."""

    used: Any
    outcomes: Int[Array, "points discrete"]  # With no column, those come from normals too.
    places: UInt32[Array, "points normals"]  # the other normals, in 2^-32ths of the unit interval
    # The first normals are drawn so much wider, and weighted back, which tames the tails.
    widths: Float[Array, "wide"]
    mirrors: Float[Array, "mirrors normals"]  # They turn the first normals to where they matter.
    # A point's box has 2^bits outcomes of each number, from its `outcomes` on. None stands for 0.
    bits: Int[Array, "points discrete"] | None = None

    def fits(self, law: Noise | None) -> bool:
        """Whether its shapes are those of this noise."""
        discrete = np.zeros(0, bool) if law is None else law.discrete
        points = len(self.places)
        normals = int((~self.summed_rows(discrete)).sum())
        return (
            self.outcomes.shape in ((points, 0), (points, discrete.sum()))
            and self.places.shape == (points, normals)
            and self.mirrors.shape[1:] == (normals,)
            and len(self.widths) <= normals
            and (self.bits is None or self.bits.shape == self.outcomes.shape)
        )

    def harmless(self) -> "Lattice":
        """With each number in the range for which the mean is zero. A fit's are there already."""
        largest = jnp.abs(self.mirrors).max(axis=1, keepdims=True, initial=0)
        is_mirror = (largest > 1e-9) & (largest < 1e9)
        return Lattice(
            used=jnp.clip(jnp.asarray(self.used, jnp.int32), 1, len(self.places)),
            outcomes=jnp.asarray(self.outcomes, jnp.int32),
            places=jnp.asarray(self.places, jnp.uint32),
            widths=jnp.fmin(jnp.fmax(jnp.asarray(self.widths, float), NARROWEST), WIDEST),
            mirrors=jnp.where(is_mirror, jnp.asarray(self.mirrors, float), 0),
            bits=None if self.bits is None else jnp.uint32(jnp.int32(self.bits).clip(0, MOST_BITS)),
        )

    def normals(
        self, places: UInt32[jax.Array, "normals lanes"]
    ) -> tuple[Float[jax.Array, "normals lanes"], Floats]:
        """From uniform words: normals, and the weights that make them standard."""
        z = materialise(lambda: quantile(places), self.used)
        wide = len(self.widths)
        widths = jnp.concatenate([self.widths, jnp.ones(len(z) - wide)])[:, None]
        weight = widths.prod() * jnp.exp(total(z[:wide] ** 2 * (1 - widths[:wide] ** 2)) / 2)
        z *= widths
        for mirror in jnp.asarray(self.mirrors)[..., None]:
            z -= mirror * (2 / jnp.maximum((mirror**2).sum(), 1e-30)) * total(mirror * z)
        return z, weight

    def picked(
        self, j: Index, words: UInt32[jax.Array, "discrete lanes"]
    ) -> tuple[Outcomes, Number]:
        """From uniform words: outcomes in point j's box, and how many it has."""
        first = self.outcomes[j][:, None]
        if self.bits is None:
            return first, 1
        bits = self.bits[j][:, None]
        # Boxes pick at different places, so that their errors cancel.
        words += j.astype(jnp.uint32) * np.cumprod([_GOLDEN] * len(bits), dtype=np.uint32)[:, None]
        within = (words >> 1) >> (31 - bits)
        return first + within.astype(jnp.int32), (1 << bits).astype(float).prod()

    def holds(self, j: Index, outcomes: Outcomes) -> Flags:
        """Whether each lane's outcomes lie in point j's box."""
        beyond = (outcomes - self.outcomes[j][:, None]).astype(jnp.uint32)
        beyond = beyond if self.bits is None else beyond >> self.bits[j][:, None]
        return total(1 * (beyond != 0)) == 0

    def alike(self) -> Float[jax.Array, "points"]:
        """For each point, how many share its outcomes, and so their chance."""
        is_used = jnp.arange(len(self.outcomes)) < self.used
        same = (self.outcomes[:, None] == self.outcomes).all(2)
        return jnp.maximum(same.astype(float) @ is_used.astype(float), 1)

    def summed_rows(self, discrete: Bool[np.ndarray, "noise"]) -> Bool[np.ndarray, "noise"]:
        """Which of a noise's normals are replaced by `outcomes`."""
        return discrete & (self.outcomes.shape[-1] > 0)


def tables_of(law: Noise, k: Stage, x: State) -> list[Float[jax.Array, "numbers outcomes #lanes"]]:
    """The chances of the step to stage k. Fixed ones have one lane."""
    if law.has_functions:
        return lanewise(lambda x: [usable(p) for p in law.chances(k, x)], x)
    return [usable(p)[..., None] for p in law.chances(k, None)]


class Surprise(NamedTuple):
    """`value` at the next state, less its mean. An outcome that the lattice lacks adds nothing."""

    value: Callable[[State], Floats]  # Where it is not finite, `guess` stands for it.
    guess: Floats  # at that mean
    lattice: Lattice

    def on(self, leaving: Departure, noise: jax.Array) -> Floats:
        batch = leaving.batch
        k = leaving.path.k + 1
        x = leaving.path.x
        lanes = self.guess.size
        law = batch.problem.noise
        if not self.lattice.fits(law):
            raise ValueError(
                "guide would bias the draws, as its quadrature is not for this problem's noise: "
                "call fit_guide on this problem"
            )
        lattice = self.lattice.harmless()
        used = lattice.used
        alike = lattice.alike()
        normals = lattice.places.shape[1]
        sums = lattice.outcomes.shape[1] > 0
        boxed = 0 if lattice.bits is None else lattice.bits.shape[1]
        shift, words = jnp.split(leaving.spare(normals + boxed), [normals])
        if law is not None and sums:
            drawn = lanewise(lambda x, z: law.outcomes(k, x, z), x, noise)
            tables = tables_of(law, k, x)

        def point(j: Index) -> tuple[jax.Array, Number]:
            """Its noise and its weight. The last is the step that is taken."""
            if law is None:
                return leaving.stream.keys(lanes, jnp.where(j < used, j + 1, 0)), 1
            if not normals:
                return noise, 1
            z, weight = lattice.normals(shift + lattice.places[j, :, None])
            rows = np.cumsum(~lattice.summed_rows(law.discrete)).clip(1) - 1
            z = z if len(z) == law.size else jnp.stack([z[i] for i in rows])
            return jnp.where(j < used, z.reshape(noise.shape), noise), weight

        def add(j: Index, so_far: tuple[Floats, ...]) -> tuple[Floats, ...]:
            """`met` is the weight of the step taken: it counts once for each box that holds it."""
            control, lost, met = so_far
            z, weight = materialise(lambda: point(j), k)
            outcomes = None
            if sums:
                own, size = lattice.picked(j, words)
                weight *= size * chances_at(tables, own).prod(0)
                outcomes = jnp.where(j < used, own, drawn)
                met += ((j < used) & lattice.holds(j, drawn)) / alike[j]
            excess = self.value(batch.step(k, x, z, outcomes=outcomes)) - self.guess
            term = jnp.where(jnp.isfinite(excess), excess, 0)
            term *= jnp.where(j < used, -weight / alike[j], met)
            # Kahan's sum, or the terms of many rare outcomes would each be rounded away.
            after = control + (term + lost)
            return after, (term + lost) - (after - control), met

        first: tuple[Floats, ...] = (*jnp.zeros((2, lanes)), jnp.full(lanes, float(not sums)))
        control, lost, _ = loop(used + 1, len(lattice.places) + 1, add, first)
        return control + lost
