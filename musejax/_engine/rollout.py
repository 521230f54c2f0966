"""Walk a tile of paths forward under a policy. Draws, training, bounds and Greeks all use it.

At each stage the policy gets a `Visit`. It takes an option, which gives a `Departure`, and steps:

    def policy(visit, memory):
        return visit.take(option).step(), memory
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from musejax._base.hardware import hardware
from musejax._base.pytree import Number, Stage, State
from musejax._base.rows import chosen
from musejax._engine import faults
from musejax._engine.batch import Batch
from musejax._engine.fusion import loop, materialise
from musejax._engine.random import Stream
from musejax._engine.shapes import Flags, Floats, Index, Ints, Offers

M = TypeVar("M")  # what a policy remembers along its paths

# Of a step's uniform words. Those before them are the policy's: see `_estimator/keys.py`.
_ENDING_WORD = 2
_FIRST_SPARE_WORD = 3


class Path(NamedTuple):
    """A tile of paths at stage k."""

    k: Index
    stream: Stream
    x: State
    since: Ints  # the stage of each lane's first state; the last stage if the lane is unused
    until: Ints  # the stage at which it ended; the last stage while it runs
    paid: Floats  # so far. It is NaN after a fault, which ends the path.
    fault: Ints

    @classmethod
    def begun(cls, batch: Batch, x: State, since: Stage, stream: Stream) -> "Path":
        lanes = jax.tree.leaves(x)[0].shape[-1]
        first, last, fault = (
            jnp.full(lanes, each, jnp.int32) for each in (since, batch.last, faults.NONE)
        )
        return cls(first.min(), stream, x, first, last, jnp.zeros(lanes), fault)

    def running(self, batch: Batch) -> Flags:
        return (self.until == batch.last) & (self.since < batch.last)


class Visit(NamedTuple):
    """The nodes that a tile of paths has come to."""

    batch: Batch
    path: Path
    offers: Offers
    arrived: Flags  # whether a lane has to choose. At its first state it only goes on.

    @classmethod
    def of(cls, batch: Batch, path: Path) -> "Visit":
        arrived = (path.since < path.k) & (path.until == batch.last)
        offers = materialise(lambda: batch.offers(path.k, path.x), path.k)
        fault = batch.fault(path.k, arrived, offers)
        paid = jnp.where(fault == faults.NONE, path.paid, jnp.nan)
        path = path._replace(paid=paid, fault=jnp.minimum(path.fault, fault))
        return cls(batch, path, offers, arrived)

    @classmethod
    def at(cls, batch: Batch, k: Stage, x: State, stream: Stream) -> "Visit":
        """Of paths that the host takes from stage to stage."""
        path = Path.begun(batch, x, batch.problem.start, stream)
        return cls.of(batch, path._replace(k=jnp.asarray(k, jnp.int32)))

    @property
    def k(self) -> Index:
        return self.path.k

    @property
    def x(self) -> State:
        return self.path.x

    @property
    def lanes(self) -> int:
        return self.arrived.size

    def without_stream(self) -> "Visit":
        """To be looked at, and not taken."""
        return self._replace(path=self.path._replace(stream=Stream(jnp.zeros(0, jnp.uint32))))

    def failing(self, kind: int, where: Flags) -> "Visit":
        """With a fault in these lanes, unless they have one."""
        new = where & self.arrived & ~jnp.isnan(self.path.paid)
        fault = faults.note(self.path.fault, kind, self.k, new)
        paid = jnp.where(new, jnp.nan, self.path.paid)
        return self._replace(path=self.path._replace(paid=paid, fault=fault))

    def take(self, option: Number) -> "Departure":
        """Pay the option's offer, end the paths that it ends, and draw the others' noise."""
        batch = self.batch
        path = self.path
        k = self.k
        paid = path.paid + jnp.where(self.arrived, chosen(self.offers, option), 0)
        ends = self.arrived & ((option >= batch.ways) | jnp.isnan(paid))
        goes_on = (path.since <= k) & (path.until == batch.last) & ~ends
        lasts = jnp.ones(self.lanes, bool)
        ending = batch.horizon.chance_of_ending(k)
        if ending is not None:
            threshold = jnp.round(ending * 2.0**32).astype(jnp.uint32)
            lasts = path.stream.bits(self.lanes, _ENDING_WORD) >= threshold
        noise, stream = batch.path_noise(k, path.stream, self.lanes)
        x = batch.node.taking(path.x, option, only=self.arrived)
        bad = batch.has_bad_chances(k + 1, x)
        if bad is not False:
            paid = jnp.where(bad & goes_on, jnp.nan, paid)
            fault = faults.note(path.fault, faults.BAD_CHANCES, k + 1, bad & goes_on)
            path = path._replace(fault=fault)
        path = path._replace(
            x=x,
            stream=stream,
            until=jnp.where(ends | (goes_on & ~lasts), k, path.until),
            paid=paid,
        )
        return Departure(batch, path, noise, goes_on, goes_on & lasts, ending, self.path.stream)


class Departure(NamedTuple):
    """Paths that have made their choice."""

    batch: Batch
    path: Path
    noise: Array  # fresh, for their step
    goes_on: Flags  # whether each chose to
    moves: Flags  # whether it also outlasts an endless problem's chance of `ending`
    ending: Float[Array, ""] | None
    stream: Stream  # that the noise came from

    def spare(self, rows: int) -> UInt32[Array, "rows lanes"]:
        """Uniform words that nothing else has used."""
        index = _FIRST_SPARE_WORD + lax.iota(jnp.uint32, rows)[:, None]
        return self.stream.bits(self.moves.size, index)

    def step(self, noise: Array | None = None) -> Path:
        noise = self.noise if noise is None else noise
        return self.to(self.batch.step(self.path.k + 1, self.path.x, noise, only=self.moves))

    def to(self, x: State) -> Path:
        """For a policy that takes the step itself."""
        return self.path._replace(k=self.path.k + 1, x=x)


Policy = Callable[[Visit, M], tuple[Path, M]]


@jax.named_scope("rollout")
def rollout(
    batch: Batch, path: Path, policy: Policy[M], memory: M, *, every_stage: bool = False
) -> tuple[Path, M]:
    """Follow the paths to their ends, and pay those that reach the last stage.

    A CPU stops when they have all ended. An accelerator takes a known number of stages, as among
    its many lanes some path nearly always goes to the last. If there is no last stage, it looks
    between stretches of known length. With `every_stage`, JAX can differentiate the loop backwards.
    """

    def advance(carry: tuple[Path, M]) -> tuple[Path, M]:
        return policy(Visit.of(batch, carry[0]), carry[1])

    def any_left(carry: tuple[Path, M]) -> Array:
        return (carry[0].k < batch.last) & carry[0].running(batch).any()

    def stretch(carry: tuple[Path, M]) -> tuple[Path, M]:
        return loop(batch.last - carry[0].k, batch.horizon.stages, lambda _, x: advance(x), carry)

    if every_stage:
        first = path._replace(k=jnp.int32(0)), memory
        path, memory = lax.fori_loop(0, batch.last, lambda _, carry: advance(carry), first)
    elif hardware().is_cpu:
        path, memory = lax.while_loop(any_left, advance, (path, memory))
    elif batch.horizon.is_finite:
        path, memory = stretch((path, memory))
    else:
        path, memory = lax.while_loop(any_left, stretch, (path, memory))
    end = Visit.of(batch, path._replace(k=jnp.int32(batch.last)))
    paid = end.path.paid + jnp.where(end.arrived, batch.node.last(end.offers), 0)
    return end.path._replace(paid=paid), memory
