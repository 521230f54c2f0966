"""Cash flows and two parties' rights on a model's dates, as a stopping problem."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from musejax._base import limits
from musejax._base.arrays import row
from musejax._base.checks import Array, brief
from musejax._base.functions import HoldsUserClasses
from musejax._base.pytree import Number, PyTree, Stage, State, static
from musejax._contracts.user_code import check_indices, refuse_pandas
from musejax._market.calendar import Calendar, option_times
from musejax._market.dates import INSTANT, DateLike, DatesLike, read_dates
from musejax._market.labels import Labels, state_in_order
from musejax._models.model import BaseModel, Process
from musejax._problem.noise import Noise, Normal
from musejax._problem.problem import Problem, as_state
from musejax._problem.user import (
    WITHOUT_STAGE,
    UserFunction,
    call_user,
    real_scalar,
    user_function,
    vector,
)

Clause = Callable[[jax.Array, jax.Array, PyTree], Number]


class Position(NamedTuple):
    """A term sheet's state."""

    market: State  # the model's
    memory: PyTree


class Clauses(HoldsUserClasses):
    """A process and the functions of (t, spots, memory), as those of a `Problem`."""

    process: Process
    times: Array  # of 0, and then of each moment: a date or a fixing
    functions: dict[str, UserFunction]  # those that were given
    today: bool = static()  # whether moment 1 is today
    # With fixings, either a stage runs through several moments to its date, or each is a stage.
    ends: Array | None = None  # by stage, its last moment
    most: int = static(default=1)  # moments in a stage
    is_date: Array | None = None  # by moment

    def with_live_methods(self) -> Self:
        return self._replace(process=self.process.current())

    @property
    def stage_times(self) -> Array:
        return self.times if self.ends is None else self.times[self.ends]

    @property
    def noise(self) -> Noise | None:
        if (noise := self.process.noise) is None or self.ends is None:
            return noise and noise.through(Partial(Clauses.view, self))
        return Normal((self.most, *noise.shape))

    def view(self, moment: Stage, x: Position) -> tuple[Stage, State]:
        """The model's own step, and the state that it starts from."""
        return jnp.maximum(moment - self.today, 1), x.market

    def step(self, k: Stage, x: Position, z: PyTree) -> Position:
        if self.ends is None or (noise := self.process.noise) is None:
            return self._to(k, x, z)
        last = row(self.ends, k)

        def advance(x: Position, each: tuple[jax.Array, jax.Array]) -> tuple[Position, None]:
            moment, z = jnp.minimum(each[0], last), each[1]
            after = self._to(moment, x, noise.drawn(*self.view(moment, x), z))
            return jax.tree.map(lambda a, b: jnp.where(each[0] <= last, a, b), after, x), None

        moments = row(self.ends, k - 1) + 1 + jnp.arange(self.most)
        # A loop keeps its types, so the state first takes those that a step gives it.
        types = jax.eval_shape(advance, x, (moments[0], z[0]))[0]
        x = jax.tree.map(lambda y, like: jnp.asarray(y, like.dtype), x, types)
        return lax.scan(advance, x, (moments, z))[0]

    def _to(self, moment: Stage, x: Position, z: PyTree) -> Position:
        market = self.process.step(*self.view(moment, x), z)
        if self.today:
            market = jax.tree.map(lambda a, b: jnp.where(moment == 1, a, b), x.market, market)
        if "remember" not in self.functions:
            return Position(market, x.memory)
        return Position(market, self._call("remember", moment, Position(market, x.memory)))

    def _moment(self, k: Stage) -> Stage:
        return k if self.ends is None else row(self.ends, k)

    def pays(self, k: Stage, x: Position) -> jax.Array:
        return self._amount("pays", k, x, 0)

    def issuer(self, k: Stage, x: Position) -> jax.Array:
        return self._amount("issuer", k, x, np.inf)

    def holder(self, k: Stage, x: Position) -> jax.Array:
        """On the last date the contract ends anyway, for nothing unless a party does better."""
        own = self._amount("holder", k, x, -np.inf)
        ended = jnp.maximum(own, jnp.minimum(self.issuer(k, x), 0))
        return jnp.where(self._moment(k) == len(self.times) - 1, ended, own)

    def factors(self, k: Stage, x: Position) -> jax.Array:
        k = self._moment(k)
        own = vector("factors", self.functions["factors"], *self._arguments(k, x))
        return jnp.concatenate([own, self.process.factors(k - self.today, x.market)])

    def _amount(self, name: str, k: Stage, x: Position, otherwise: float) -> jax.Array:
        if name not in self.functions:
            return jnp.asarray(otherwise, float)
        k = self._moment(k)
        amount = real_scalar(name, self._call(name, k, x))
        if self.is_date is not None:
            amount = jnp.where(row(self.is_date, k), amount, otherwise)
        # An infinity keeps out of the product, whose derivative it would make NaN.
        is_finite = jnp.isfinite(amount)
        paid = self.process.discounted(k - self.today, x.market, jnp.where(is_finite, amount, 0))
        return jnp.where(is_finite, paid, amount)

    def _call(self, name: str, k: Stage, x: Position) -> PyTree:
        return call_user(name, self.functions[name], *self._arguments(k, x), remedy=WITHOUT_STAGE)

    def _arguments(self, k: Stage, x: Position) -> tuple[jax.Array, jax.Array, PyTree]:
        spots = jnp.asarray(self.process.spots(k - self.today, x.market), float)
        return row(self.times, k), spots, x.memory


class TermSheet(Problem):
    """The problem that `contract` returns. Stage k is the date `times[k - 1]`, which may be today.

    Its state is `(the model's state, memory)`.

    Attributes:
        times: the dates from today on, in years. Where the model's noise is a key or has discrete
            outcomes, as Merton's has, the fixings are among them.
    """

    _caveat: str | None = static()
    _order: Labels = static()

    def __init__(self, clauses: Clauses, init: Position, model: BaseModel) -> None:
        has_factors = "factors" in clauses.functions
        super().__init__(
            init,
            Partial(Clauses.step, clauses),
            Partial(Clauses.holder, clauses),
            len(clauses.stage_times) - 1,
            cash=Partial(Clauses.pays, clauses),
            cancel=Partial(Clauses.issuer, clauses),
            factors=Partial(Clauses.factors, clauses) if has_factors else None,
        )
        self._set(_caveat=model.caveat, _order=model._order, noise=clauses.noise)

    @property
    def times(self) -> Array:
        return self.step.args[0].stage_times[1:]  # type: ignore[attr-defined]

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated."""
        return self._caveat

    def as_state(self, name: str, x: State) -> State:
        """With no memory, the model's state will do."""
        x = state_in_order(name, x, self._order)
        if not isinstance(x, Position):
            is_pair = type(x) in (tuple, list) and len(x) == 2
            has_memory = self.init.memory is not None
            x = Position(*x) if is_pair and (has_memory or x[1] is None) else Position(x, None)
        return super().as_state(name, x)

    def __repr__(self) -> str:
        return f"TermSheet(times={brief(self.times)})"


def contract(
    model: BaseModel,
    dates: DatesLike,
    *,
    pays: Clause | None = None,
    holder: Clause | None = None,
    issuer: Clause | None = None,
    remember: Callable[[jax.Array, jax.Array, PyTree], PyTree] | None = None,
    memory: PyTree = None,
    fixings: DatesLike | None = None,
    today: DateLike | None = None,
    factors: Clause | None = None,
) -> TermSheet:
    """A note or a bond with cash flows, a holder's right and an issuer's right, as a `Problem`.

    Each function takes `(t, spots, memory)`, with `t` in years and `spots` of shape (d,), and gives
    an amount that is paid at `t`. On each date the memory is updated first. The contract is then
    worth `pays + max(holder, min(issuer, C))`, where C is the value of going on, and 0 after the
    last date. So equal amounts for `holder` and `issuer` end it.

    Args:
        model, dates, today: as for `bermudan`.
        pays: what is paid on each date that the contract reaches, such as a coupon.
        holder: what the holder may end it for, or `-inf` where there is no such right.
        issuer: what the issuer may end it for, or `inf` where there is no such right.
        remember: gives the new memory.
        memory: any pytree of numbers, as it is before the first date.
        fixings: more dates on which the memory is updated and nothing else happens, such as the
            daily closes of a barrier. They cost far less than `dates` do.
        factors: a few numbers that the value mostly depends on, as for a `Problem`.

    Example:
        >>> convertible = mj.contract(
        ...     mj.GBM(80, 0.3, 0.06, 0.02), np.arange(1, 21) / 4,
        ...     pays=lambda t, s, m: 0.75,
        ...     holder=lambda t, s, m: jnp.maximum(s[0], jnp.where(t == 5, 100, 0)),
        ...     issuer=lambda t, s, m: jnp.where(t >= 2, 105, jnp.inf),
        ... )
    """
    if not isinstance(model, BaseModel):
        raise TypeError(f"model is {brief(model)}: pass mj.GBM(...) or another mj.Model")
    if pays is None and holder is None and issuer is None:
        raise TypeError("contract pays nothing: pass pays, holder or issuer")
    if remember is not None and memory is None:
        raise TypeError("remember has no memory to start from: pass memory=, such as 0")
    if fixings is not None and remember is None:
        raise TypeError("fixings has nothing to update: pass remember= and memory=")
    refuse_pandas("model", model)
    given = dict(pays=pays, holder=holder, issuer=issuer, remember=remember, factors=factors)
    functions = {
        name: user_function(name, function, "(t, spots, memory)")
        for name, function in given.items()
        if function is not None
    }
    times, calendar = option_times("dates", dates, today)
    model, times = calendar.in_years(model), times[times >= 0]
    if not times.any():
        raise ValueError("dates has none after today: pass later dates")
    moments = times if fixings is None else _with_fixings(times, fixings, calendar)
    grid = model._grid(moments[moments > 0])
    model = model._sized(grid)
    limits.check_problem("contract", len(grid), (grid.shape[1] - 1) * model._assets)
    process, market = model._checked_process(grid)
    clauses = Clauses(process, np.append(0.0, moments), functions, bool(moments[0] == 0))
    if len(moments) > len(times):
        is_date = np.append(True, np.isin(moments, times))
        if process.noise is None or process.noise.discrete.any():
            # Chances may depend on the state, and are checked and controlled a stage at a time.
            clauses = clauses._replace(is_date=is_date)
        else:
            ends = np.flatnonzero(is_date).astype(np.int32)
            clauses = clauses._replace(ends=ends, most=int(np.diff(ends).max()))
    memory = state_in_order("memory", memory, model._order)
    sheet = TermSheet(clauses, Position(market, as_state("memory", memory)), model)
    _check_clauses(clauses, sheet.init)
    return sheet


def _with_fixings(times: np.ndarray, fixings: DatesLike, calendar: Calendar) -> np.ndarray:
    """In order. A fixing on a date is that date, and one before today is in the memory already."""
    more = calendar.event_times("fixings", read_dates("fixings", fixings, earlier=True))
    if more.max() > times[-1] + INSTANT:
        raise ValueError("fixings runs past the last of dates: end it there, or add a later date")
    nearest = times[np.searchsorted(times, more - INSTANT)]
    return np.union1d(times, more[(more >= 0) & (nearest > more + INSTANT)])


def _check_clauses(clauses: Clauses, init: Position) -> None:
    k, memory = np.int32(1), jax.tree.map(np.shape, init.memory)
    arguments = jax.eval_shape(lambda x: clauses._arguments(k, x), init)
    ones = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), arguments)
    for name, function in clauses.functions.items():
        found = jax.eval_shape(lambda k, x, name=name: clauses._call(name, k, x), k, init)
        check_indices(name, Partial(function, *ones), ones[1].size)
        if name == "remember" and (shapes := jax.tree.map(np.shape, found)) != memory:
            raise ValueError(
                f"remember turns a memory of shape {memory} into {shapes}: return the structure "
                "and shapes of memory, and pick one spot with spots[0]"
            )
    jax.eval_shape(lambda k, x: (clauses.pays(k, x), clauses.holder(k, x)), k, init)
