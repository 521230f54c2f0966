"""The one form of contract: clauses on a model.

- `Clauses` say what is paid on a date, given the spots and a memory. Each kind of contract has a
  subclass.
- `Rules` join clauses to a model's process: they step, and discount what the clauses pay.
- `Terms`, in `contract.py`, are what the user stated: a model, clauses and dates.
- `Contract`, there too, is the `Problem` that the terms' rules make.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from musejax._base.arrays import namespace, row
from musejax._base.checks import Array
from musejax._base.functions import HoldsUserClasses
from musejax._base.pytree import Number, PyTree, Stage, State, static
from musejax._market.labels import Labels
from musejax._models.model import BaseModel, Grid, PerAsset, Process
from musejax._problem.noise import Noise, Normal
from musejax._problem.problem import Problem

Factors = Float[jax.Array, "factors"]
ByDate = Float[Array, "dates+1"]  # Entry 0 is today's.


class Date(NamedTuple):
    """What a clause sees of the market."""

    k: Stage  # which of the model's dates it is. Today is 0.
    time: Number
    spots: PerAsset


class Move(NamedTuple):
    """The step that led to a date, for a clause that watches between dates."""

    process: Process
    start: State
    noise: jax.Array  # the model's
    normals: Float[jax.Array, "normals"] | None  # the clauses' own
    seen: PyTree = None  # what `Clauses.stepped` saw on the way


class Position(NamedTuple):
    """A contract's state."""

    market: State  # the model's
    memory: PyTree


class Clauses(HoldsUserClasses):
    """On each date the memory is updated, and the contract is then worth

        pays + max(holder, min(issuer, value of going on)).

    On the last date it is worth `pays + holder`, so a subclass folds any last right of the issuer
    into `holder`. An option has no issuer. Amounts are in the money of their date.
    """

    # What is known of the amounts.
    holder_only = False  # There is no cash flow and no issuer, and the holder may always exercise.
    nonnegative = False  # No amount is negative. This saves audits, so it must be true.
    reads_model = False  # `on` makes tables from the model's numbers.
    reads_path = True  # What exercise pays depends on more than that date's spots.
    watches_path = False  # `remember` reads the model's path between the dates.

    @property
    def order(self) -> Labels:
        """The assets' labels, where the clauses have any."""
        return None

    @property
    def levels(self) -> PyTree:
        """Numbers that are only compared with others, so that a NaN in them would not show."""
        return None

    def pays(self, date: Date, memory: PyTree) -> Number:
        """What is paid whatever anybody decides."""
        return 0.0

    def holder(self, date: Date, memory: PyTree) -> Number:
        """What the holder may end it for, or minus infinity."""
        raise NotImplementedError

    def issuer(self, date: Date, memory: PyTree) -> Number:
        """What the issuer may end it for, or infinity."""
        return np.inf

    def holder_today(self, date: Date, memory: PyTree) -> Number:
        """As `holder`. It may be called on the host, where built-in clauses work in float64."""
        return self.holder(date, memory)

    def first_memory(self, spots: PerAsset, observed: bool) -> PyTree:
        """The memory before stage 1. It includes today's spots if they are `observed`."""
        return None

    def stepped(self, process: Process, k: Stage, x: State, z: jax.Array) -> tuple[State, PyTree]:
        """The model's step, and what a clause that watches between dates has seen of it."""
        return process.step(k, x, z), None

    def remember(self, date: Date, memory: PyTree, move: Move | None) -> PyTree:
        return memory

    def has_factors(self, process: Process) -> bool:
        return False

    def factors(self, date: Date, memory: PyTree, of_model: Factors) -> Factors:
        """A few numbers that the value mostly depends on, the most important first."""
        raise NotImplementedError

    def floor(self, rules: "Rules", assets: int) -> Partial | None:
        """A proven `min_continuation` of the problem."""
        return None

    def joined(self, market: State, memory: PyTree) -> State:
        """The problem's state, in the form that the contract's users know."""
        return Position(market, memory)

    def split(self, x: State) -> Position:
        return Position(*x)

    def completed(self, x: State, init: State) -> State:
        """A state that a user gave, like `init`. With no memory, the model's state will do."""
        if isinstance(x, Position) or not isinstance(init, Position):
            return x
        is_pair = type(x) in (tuple, list) and len(x) == 2
        if is_pair and (init.memory is not None or x[1] is None):
            return Position(*x)
        return Position(x, None)

    def breaks(self, model: BaseModel) -> ArrayLike:
        """The times at which the model's step must break for these clauses."""
        return ()

    def on(self, model: BaseModel, process: Process, grid: Grid, today: bool) -> "Clauses":
        """With their tables for the grid's dates, and for `today` if that is one.

        The grid may begin with rows of zeros, as padding.
        """
        return self

    def normals(self, process: Process) -> int:
        """How many more a step draws for `remember`."""
        return 0

    def no_score(self, observed: bool) -> str | None:
        """Why a likelihood-ratio delta would be wrong, or None if it is right."""
        return None

    def shared(self) -> Self | None:
        """A form in which unlike contracts share compiled code, if any: see `padding.py`."""
        return None

    def with_strike(self, strike: Array) -> Self | None:
        """None if the clauses have no strike."""
        return None

    def scales(self, assets: int) -> bool:
        """Whether multiplying all spots and the strike multiplies every amount."""
        return False

    def with_live_methods(self) -> Self:
        """With the methods of a user's classes held as functions that each call traces afresh."""
        return self


def entry(table: Array, k: Stage) -> Array:
    """A row of a table. It stays on the host if both are there."""
    return namespace(table, k).asarray(table)[k]


def padded(table: Array, grid: Grid) -> Array:
    """With its first row repeated, until there is one for today and for each row of the grid."""
    return entry(table, np.arange(len(table) - len(grid) - 1, len(table)).clip(0))


class Rules(HoldsUserClasses):
    """Clauses on a process.

    A *moment* is a date or a fixing, and counts from 1. A fixing only updates the memory.
    With fixings, either a stage runs through several moments to its date, or each is a stage.
    """

    process: Process
    clauses: Clauses
    times: Float[Array, "moments+1"]
    today_is_stage: bool = static()  # Then moment 1 is today, and the market does not move to it.
    ends: Int[Array, "stages+1"] | None = None  # each stage's last moment
    most: int = static(default=1)  # moments in a stage
    is_date: Bool[Array, "moments+1"] | None = None

    def with_live_methods(self) -> Self:
        clauses = self.clauses.with_live_methods()
        return self._replace(process=self.process.current(), clauses=clauses)

    def with_fixings(self, is_date: Bool[np.ndarray, "moments+1"]) -> Self:
        noise = self.process.noise
        if noise is None or noise.discrete.any():
            # Chances may depend on the state, and are checked and controlled a stage at a time.
            return self._replace(is_date=is_date)
        ends = np.flatnonzero(is_date).astype(np.int32)
        return self._replace(ends=ends, most=int(np.diff(ends).max()))

    @property
    def stage_times(self) -> Float[Array, "stages"]:
        return self.times[1:] if self.ends is None else self.times[self.ends[1:]]

    @property
    def noise(self) -> Noise | None:
        noise = self.process.noise
        if noise is None:
            return None
        if self.clauses.normals(self.process):
            return Normal(noise.size + self.clauses.normals(self.process))
        if self.ends is not None:
            return Normal((self.most, *noise.shape))
        return noise.through(Partial(Rules.model_step, self))

    @property
    def has_density(self) -> bool:
        """Whether each stage's law is known as a function of the process's tables."""
        is_one_step = self.ends is None and not self.today_is_stage
        return self.process.has_density and is_one_step and not self.clauses.normals(self.process)

    def no_score(self, k: Stage) -> str | None:
        if self.ends is not None or self.today_is_stage:
            return "the first stage is not one step of the model"
        return self.process.no_score(k)

    def model_step(self, moment: Stage, x: State) -> tuple[Stage, State]:
        """Which of the model's steps leads to this moment, and the model's state before it."""
        k = jnp.maximum(moment - 1, 1) if self.today_is_stage else moment
        return k, self.market(x)

    def model_noise(self, z: jax.Array) -> jax.Array:
        noise = self.process.noise
        if noise is None or not self.clauses.normals(self.process):
            return z
        return z[: noise.size].reshape(noise.shape)

    def market(self, x: State) -> State:
        return self.clauses.split(x).market

    def date(self, moment: Stage, market: State) -> Date:
        k = moment - 1 if self.today_is_stage else moment
        return Date(k, row(self.times, moment), jnp.asarray(self.process.spots(k, market), float))

    def spots_today(self, x: State) -> PerAsset:
        return self.process.spots(0, self.market(x))

    def holder_today(self, x: State) -> Number:
        date = Date(0, 0.0, self.spots_today(x))
        return self.clauses.holder_today(date, self.clauses.split(x).memory)

    def step(self, k: Stage, x: State, z: jax.Array) -> State:
        noise = self.process.noise
        if self.ends is None or noise is None:
            return self._step_to(k, x, z)
        last = row(self.ends, k)

        def advance(x: State, each: tuple[jax.Array, jax.Array]) -> tuple[State, None]:
            wanted, normals = each
            moment = jnp.minimum(wanted, last)
            after = self._step_to(moment, x, noise.drawn(*self.model_step(moment, x), normals))
            return _where(wanted <= last, after, x), None

        moments = row(self.ends, k - 1) + 1 + jnp.arange(self.most)
        # A loop keeps its types, so the state first takes those that a step gives it.
        types = jax.eval_shape(advance, x, (moments[0], z[0]))[0]
        x = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), x, types)
        return lax.scan(advance, x, (moments, z))[0]

    def _step_to(self, moment: Stage, x: State, z: jax.Array) -> State:
        k, start = self.model_step(moment, x)
        noise = self.model_noise(z)
        market, seen = self.clauses.stepped(self.process, k, start, noise)
        if self.today_is_stage:
            market = _where(moment == 1, start, market)
        move = Move(self.process, start, noise, None if noise is z else z[noise.size :], seen)
        memory = self.clauses.split(x).memory
        memory = self.clauses.remember(self.date(moment, market), memory, move)
        return self.clauses.joined(market, memory)

    def pays(self, k: Stage, x: State) -> jax.Array:
        return self._discounted("pays", k, x, on_fixing=0.0)

    def holder(self, k: Stage, x: State) -> jax.Array:
        return self._discounted("holder", k, x, on_fixing=-np.inf)

    def issuer(self, k: Stage, x: State) -> jax.Array:
        return self._discounted("issuer", k, x, on_fixing=np.inf)

    def factors(self, k: Stage, x: State) -> Factors:
        market, memory = self.clauses.split(x)
        date = self.date(self._moment(k), market)
        memory = jax.tree.map(jnp.asarray, memory)
        return self.clauses.factors(date, memory, self.process.factors(date.k, market))

    def _moment(self, k: Stage) -> Stage:
        return k if self.ends is None else row(self.ends, k)

    def _discounted(self, clause: str, k: Stage, x: State, on_fixing: float) -> jax.Array:
        market, memory = self.clauses.split(x)
        date = self.date(self._moment(k), market)
        amount = jnp.asarray(getattr(self.clauses, clause)(date, memory), float).reshape(())
        if self.is_date is not None:
            amount = jnp.where(row(self.is_date, k), amount, on_fixing)
        if self.clauses.holder_only:
            return self.process.discounted(date.k, market, amount)
        # An infinity keeps out of the product, whose derivative it would make NaN.
        is_finite = jnp.isfinite(amount)
        paid = self.process.discounted(date.k, market, jnp.where(is_finite, amount, 0))
        return jnp.where(is_finite, paid, amount)


def rules_of(problem: Problem) -> Rules:
    """Of a contract. They are read back from `step`, as a field would pass each table once more."""
    return problem.step.args[0]  # type: ignore[attr-defined]


def _where(condition: bool | Array, these: PyTree, those: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), these, those)
