"""The one process of the models that have no exact step: `SDE`, `Heston` and `LocalVol`.

Dividends cut a step into pieces, and `Substeps` cuts each piece into as many sub-steps as the
refinement asks for. A model gives only its `substep`. So it holds no table by sub-step, and any cap
or floor in it must vanish with the sub-step, or the refinement could not see its error.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from musejax._base.arrays import row
from musejax._base.checks import Array, whole
from musejax._base.pytree import Number, PyTree, Stage, State, static
from musejax._market.curve import Curve, discounts
from musejax._market.dates import INSTANT
from musejax._market.dividends import Dividends
from musejax._market.inputs import known_times
from musejax._models.model import BaseModel, Grid, PerAsset, Process
from musejax._problem.noise import Normal
from musejax._problem.substeps import Substeps

T = TypeVar("T")
Scalar = Float[jax.Array, ""]
Normals = Float[jax.Array, " normals"]

_MOST_SUBSTEPS = 1024  # by default, in a piece
_CYCLES = 512  # of `Span.any_time` through the sub-step, as a normal grows by 1
_MARGIN = 2.0**-10  # the share of a sub-step at each end in which no function is read


class Span(NamedTuple):
    """A sub-step."""

    start: Scalar  # in years from today
    years: Scalar
    number: Int[jax.Array, ""]  # Neighbouring sub-steps have neighbouring numbers.

    def accrued(self, curve: Curve | Array) -> Float[jax.Array, " #assets"]:
        """`∫ curve dt` over it."""
        if not isinstance(curve, Curve):
            return jnp.atleast_1d(self.years * curve)
        ends = jnp.clip(curve.times[:-1] - self.start, 0, self.years)
        shares = jnp.diff(ends, prepend=0.0, append=self.years)
        return (shares[:, None] * curve._table).sum(0)

    def any_time(self, normals: Normals) -> Scalar:
        """A uniform time within it, from the late digits of a normal.

        Coefficients that are read then are right on average, however they jump in time, and the
        scheme keeps its order. Read at the middle, they would move a jump to the nearest end of a
        sub-step. That error may be the same at several step sizes, and so go unmeasured.
        """
        cycles = _CYCLES * lax.stop_gradient(normals[0]) + 0.5
        share = jnp.clip(cycles - jnp.floor(cycles), _MARGIN, 1 - _MARGIN)
        return self.start + share * self.years


# Is shown what it has seen so far, a sub-step, and the states at its two ends.
Watcher = Callable[[T, Span, State, State], T]


@dataclass_transform(eq_default=False, kw_only_default=True)
class Stepped(Process):
    """A subclass defines `columns`, `substep` and `variance`."""

    starts: Float[Array, "steps pieces"]
    lengths: Float[Array, "steps pieces"]
    rate: Curve | Array  # what discounts, apart from the path
    # What a dividend leaves of the spots at the end of each piece: so much of them, less cash.
    kept: Float[Array, "steps pieces #assets"] | None
    cash: Float[Array, "steps pieces #assets"] | None
    substeps: Substeps
    is_watched: bool = static()  # whether the state must be known after each sub-step
    in_logs: ClassVar[bool] = True  # whether the spots are positive, and move by their logarithms

    @property
    def columns(self) -> int:
        """The normals of a sub-step. Each is the scaled move of a Brownian motion."""
        raise NotImplementedError

    def substep(self, span: Span, path: PyTree, normals: Normals) -> PyTree:
        """One of no length leaves the path where it is."""
        raise NotImplementedError

    def variance(self, span: Span, before: State, after: State, aside: PerAsset) -> PerAsset:
        """Of each spot's move, or its logarithm's, on a path that passes so far from the middle.

        The other numbers of the state are then where that spot's noise is expected to take them.
        """
        raise NotImplementedError

    # For moves that can be drawn all at once, at the end of a piece.

    @property
    def pooled(self) -> int:
        """How many normals those take."""
        return 0

    def begun(self, x: State) -> PyTree:
        """The `path` that `substep` moves."""
        return x

    def ended(self, path: PyTree, pooled: Normals) -> State:
        return path

    # For a state that is more than the spots, or a discount that depends on it.

    def with_spots(self, x: State, spots: PerAsset) -> State:
        return spots

    def discount_at(self, time: Scalar, x: State) -> Scalar:
        """As `discount`, between two dates."""
        today = jnp.asarray(self.starts)[0, 0]
        return jnp.exp(-Span(today, time - today, jnp.int32(0)).accrued(self.rate)[0])

    # What contracts call.

    @property
    def noise(self) -> Normal:
        """Piece by piece: the pooled normals, and then those of each sub-step."""
        count = self.substeps.count
        each = count * self.columns + self.pooled * (count if self.is_watched else 1)
        return Normal(self.starts.shape[-1] * each)

    def step(self, k: Stage, x: State, z: jax.Array) -> State:
        return self.watched(k, x, z, lambda seen, *_: seen, None)[0]

    def watched(
        self, k: Stage, x: State, z: jax.Array, watcher: Watcher[T], seen: T
    ) -> tuple[State, T]:
        """The step, and what a watcher makes of it. A dividend is a sub-step of no length."""

        def piece(carried: tuple[State, T], each: PyTree) -> tuple[tuple[State, T], None]:
            start, length, kept, cash, z = each
            x, seen = carried
            span_of = self._spans(k, start, length)

            def watched_substep(carried: tuple[State, T], *where: Any) -> tuple[State, T]:
                before, seen = carried
                span = span_of(*where[:2])
                pooled, normals = jnp.split(where[2], [self.pooled])
                after = self.ended(self.substep(span, self.begun(before), normals), pooled)
                return after, watcher(seen, span, before, after)

            def substep(path: PyTree, first: Number, last: Number, normals: Normals) -> PyTree:
                return self.substep(span_of(first, last), path, normals)

            if self.is_watched:
                rows = z.reshape(self.substeps.count, -1)
                x, seen = self.substeps.run(watched_substep, (x, seen), rows)
            else:
                rows = z[self.pooled :].reshape(self.substeps.count, -1)
                x = self.ended(self.substeps.run(substep, self.begun(x), rows), z[: self.pooled])
            if kept is not None or cash is not None:
                spots = self.spots(k, x)
                x = self.with_spots(x, spots * kept if cash is None else (spots - cash).clip(0))
                seen = watcher(seen, Span(start + length, 0 * length, jnp.int32(0)), x, x)
            return (x, seen), None

        tables = self.starts, self.lengths, self.kept, self.cash
        tables = jax.tree.map(lambda table: row(table, k - 1), tables)
        pieces = *tables, z.reshape(self.starts.shape[-1], -1)
        first = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x), seen
        if self.starts.shape[-1] == 1:
            return piece(first, jax.tree.map(lambda table: table[0], pieces))[0]
        return lax.scan(piece, first, pieces)[0]

    @staticmethod
    def _spans(k: Stage, start: Scalar, length: Scalar) -> Callable[[Number, Number], Span]:
        """The sub-step between two shares of a piece."""

        def span(first: Number, last: Number) -> Span:
            count = jnp.round(1 / (last - first))
            number = k * count.astype(jnp.int32) + jnp.round(first * count).astype(jnp.int32)
            return Span(start + first * length, length * (last - first), jnp.asarray(number))

        return span


class SteppedModel(BaseModel):
    """A subclass defines `_enough_substeps`, and builds its process with `_stepping`."""

    substeps: int | None = static()  # A contract fills it in.
    _is_fixed: bool = static(repr=False)  # whether the user chose it
    _is_watched: bool = static(repr=False)
    _name: ClassVar[str]

    def _read_substeps(self, substeps: int | None) -> None:
        count = None if substeps is None else whole("substeps", substeps)
        self._set(substeps=count, _is_fixed=count is not None, _is_watched=False)

    def _enough_substeps(self, longest: float, horizon: float) -> float:
        """By default, for pieces of up to so many years, and a last date so far away."""
        raise NotImplementedError

    @property
    def caveat(self) -> str:
        steps = "sub-steps"
        if self.substeps is not None:
            steps = f"{self.substeps} sub-step{'s' * (self.substeps > 1)} a date"
        return f"unbiased for the {self._name} discretised in {steps}"

    @property
    def _dividends(self) -> Dividends | None:
        return getattr(self, "discrete_dividends", None)

    def _breaks(self) -> np.ndarray:
        paid = self._dividends
        return np.empty(0) if paid is None else known_times("discrete_dividends", paid.times)

    def _sized(self, grid: np.ndarray, is_watched: bool = False) -> Self:
        if self._is_fixed:
            return self._replace(_is_watched=is_watched)
        longest = np.diff(grid).max(initial=0.0) - INSTANT
        enough = math.ceil(self._enough_substeps(longest, grid.max(initial=INSTANT)))
        # The refinement starts from a half and a quarter as many, where that divides.
        count = max(enough, 1) if enough <= 2 else min(4 * math.ceil(enough / 4), _MOST_SUBSTEPS)
        return self._replace(substeps=count, _is_watched=is_watched)

    def _stepping(self, grid: Grid, rate: Curve | Array, order: float = 2.0) -> dict[str, Any]:
        """The fields of `Stepped`, for a scheme of this weak order."""
        assert self.substeps is not None
        starts, ends = grid[:, :-1], grid[:, 1:]
        kept, cash = (
            (None, None) if self._dividends is None else self._dividends._over(starts, ends)
        )
        if self._is_watched:
            # The chance of touching a barrier is less exact, above all where two assets may.
            order = min(order, 1.5 if self._assets == 1 else 1.0)
        return {
            "discounts": discounts(rate, grid),
            "starts": starts,
            "lengths": ends - starts,
            "rate": rate,
            "kept": kept,
            "cash": cash,
            "substeps": Substeps(self.substeps, order, self._is_fixed),
            "is_watched": self._is_watched,
        }
