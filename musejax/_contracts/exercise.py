"""An option's clauses: the holder may take a payoff. They prove floors of going on, too."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from musejax._base import limits
from musejax._base.arrays import namespace, root, row
from musejax._base.checks import Array
from musejax._base.pytree import Number, PyTree, Stage, State, is_traced
from musejax._contracts.clauses import ByDate, Clauses, Date, Factors, Move, Position, Rules, entry
from musejax._contracts.convexity import Convexity
from musejax._contracts.own_payoffs import arguments, is_built_in, live_payoff
from musejax._contracts.payoffs import BasePayoff, Call, Put, Sided, basket_factors
from musejax._market.curve import Curve, stage_times, value_at
from musejax._market.dates import INSTANT
from musejax._market.labels import Labels
from musejax._models.model import BaseModel, Grid, PerAsset, Process

_LEADING = 4  # This many of the payoff's factors come before the model's.


class Exercise(Clauses):
    """For a payoff of the spots alone. The state is the model's.

    Dates before `opens` are stages all the same. One long step over them would give every step as
    many pieces and sub-steps as that one needs.
    """

    payoff: Any  # `on` turns a strike that varies by date into a table.
    opens: Array | None = None  # the time before which no date allows exercise
    is_open: Bool[Array, "dates+1"] | None = None
    reads_path = False

    @property
    def holder_only(self) -> bool:  # type: ignore[override]
        return self.opens is None or self.barred == 0

    @property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return self.payoff.nonnegative

    @property
    def order(self) -> Labels:
        return self.payoff._order

    @property
    def barred(self) -> float:
        """What the holder may take where exercise is not allowed yet.

        To stop for nothing never gains if the payoff is never negative. So only another payoff
        needs minus infinity, which forbids it.
        """
        return 0.0 if self.payoff.nonnegative else -np.inf

    def holder(self, date: Date, memory: PyTree) -> Number:
        paid = self.payoff_on(date.k)(*self._observed(date, memory))
        if self.is_open is None:
            return paid
        return jnp.where(row(self.is_open, date.k), paid, self.barred)

    def payoff_on(self, k: Stage) -> Any:
        if not is_built_in(self.payoff) or not np.ndim(self.payoff.strike):
            return self.payoff
        return self.payoff._replace(strike=entry(self.payoff.strike, k))

    def _observed(self, date: Date, memory: PyTree) -> tuple[PyTree, ...]:
        """The payoff's arguments."""
        return arguments(self.payoff, (date.spots,))

    def has_factors(self, process: Process) -> bool:
        return getattr(self.payoff, "factors", None) is not None or process.has_factors

    def factors(self, date: Date, memory: PyTree, of_model: Factors) -> Factors:
        if getattr(self.payoff, "factors", None) is not None:
            own = self.payoff.factors(*self._observed(date, memory))
            own = jnp.asarray(own, float).reshape(-1)
        else:
            spots = jnp.asarray(date.spots)
            own = ravel_pytree([spots if spots.size <= 4 else basket_factors(spots), memory])[0]
        return jnp.concatenate([own[:_LEADING], of_model, own[_LEADING:]])[: limits.FACTORS]

    def floor(self, rules: Rules, assets: int) -> Partial:
        """The better of waiting for the next date and for the last, where each value is known."""
        powers = self.payoff._powers(assets) if is_built_in(self.payoff) else None
        moments = None if powers is None else rules.process.log_moments(powers)
        if moments is None:
            return Partial(_next_date, rules)
        xp = namespace(moments)
        growth, variance = (xp.cumsum(steps[::-1])[::-1] for steps in moments)
        return Partial(_either_date, rules, xp.exp(growth), root(variance))

    def joined(self, market: State, memory: PyTree) -> State:
        return market

    def split(self, x: State) -> Position:
        return Position(x, None)

    def on(self, model: BaseModel, process: Process, grid: Grid, today: bool) -> Self:
        times = stage_times(grid)
        strikes = strike_curve(self.payoff)
        payoff = self.payoff
        if strikes is not None:
            payoff = payoff._replace(strike=value_at(strikes, times))
        is_open = None if self.opens is None else times > self.opens - INSTANT
        return self._replace(payoff=payoff, is_open=is_open)

    def shared(self) -> Self | None:
        if type(self.payoff) not in (Put, Call):
            return None
        return self._replace(payoff=Sided.like(self.payoff))

    def with_strike(self, strike: Array) -> Self | None:
        if not is_built_in(self.payoff) or self.payoff.strike is None:
            return None
        return self._replace(payoff=self.payoff._replace(strike=strike))

    def scales(self, assets: int) -> bool:
        powers = self.payoff._powers(assets)
        return is_built_in(self.payoff) and (powers is None or abs(powers.sum() - 1) < 1e-12)

    def with_live_methods(self) -> Self:
        return self._replace(payoff=live_payoff(self.payoff))


class PathExercise(Exercise):
    """For a payoff with a memory. The state is `(the model's state, memory)`."""

    seen: Any = None  # how many spots it observed before today, and after `on`, before date 1
    past: PyTree = None  # its memory of those before today
    reads_path = True

    def _observed(self, date: Date, memory: PyTree) -> tuple[PyTree, ...]:
        return arguments(self.payoff, (date.spots, memory))

    def first_memory(self, spots: PerAsset, observed: bool) -> PyTree:
        if self.past is not None and not observed:
            return self.past
        # With nothing observed this is a placeholder, which `remember` drops.
        return memory_after(self.payoff, [spots], int(self.seen), self.past)

    def remember(self, date: Date, memory: PyTree, move: Move | None) -> PyTree:
        n = date.k - 1 + self.seen
        first = self.payoff.first(date.spots)
        later = self.payoff.update(date.spots, memory, jnp.maximum(n, 1))
        if jax.tree.map(np.shape, first) != jax.tree.map(np.shape, later):
            raise ValueError("payoff.update changes the memory's shapes: return those of first")
        return jax.tree.map(lambda a, b: jnp.where(n == 0, a, b), first, later)

    def joined(self, market: State, memory: PyTree) -> State:
        return market, memory

    def split(self, x: State) -> Position:
        return Position(*x)

    def on(self, model: BaseModel, process: Process, grid: Grid, today: bool) -> Self:
        seen = np.asarray(self.seen + today, np.int32)
        return super().on(model, process, grid, today)._replace(seen=seen, past=None)

    def no_score(self, observed: bool) -> str | None:
        if not observed:
            return None
        return "the payoff observes today's spot (to hold that fixed, move it from dates to past=)"

    def scales(self, assets: int) -> bool:
        return self.past is None and super().scales(assets)


def memory_after(payoff: Any, rows: list[PerAsset], seen: int = 0, memory: PyTree = None) -> PyTree:
    """A path payoff's memory of these spots, when it has observed `seen` others before."""
    for n, spots in enumerate(arguments(payoff, rows), start=seen):
        memory = payoff.update(spots, arguments(payoff, memory), n) if n else payoff.first(spots)
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), memory)


def strike_curve(payoff: BasePayoff) -> Curve | None:
    """The strike of a built-in payoff, if it varies by date."""
    strike = vars(payoff)["strike"] if is_built_in(payoff) else None
    return strike if isinstance(strike, Curve) else None


# Floors of going on. The holder may always wait for a fixed later date.


def floor_by_sign(rules: Rules, k: Stage, x: State) -> jax.Array:
    """Zero if a user's payoff is proven never to be negative, and else minus infinity."""
    proven = _convexity(rules, k, x).nonnegative
    return jnp.where(proven & (jnp.min(rules.process.discounts) >= 0), 0.0, -jnp.inf)


def _either_date(rules: Rules, growth: ByDate, std: ByDate, k: Stage, x: State) -> jax.Array:
    """By date, the tables hold the last date's forward over the level now, and its log's std."""
    return jnp.maximum(_next_date(rules, k, x), _last_date(rules, growth, std, k, x))


def _next_date(rules: Rules, k: Stage, x: State) -> jax.Array:
    """By Jensen's inequality, a convex payoff is worth at least what it pays at the forward."""
    clauses: Any = rules.clauses
    market, memory = clauses.split(x)
    forward = rules.process.forward(k + 1, market)
    if forward is None:
        return floor_by_sign(rules, k, x)
    spots, is_exact = forward
    date = Date(k + 1, row(rules.times, k + 1), spots)
    paid = clauses.holder(date, clauses.remember(date, memory, None))
    if is_built_in(clauses.payoff):
        is_convex = clauses.payoff._is_convex(spots.size)
    else:
        is_convex = _convexity(rules, k, x).convex
    worth = row(rules.process.discounts, k + 1) * jnp.reshape(paid, ())
    return jnp.where(is_exact & is_convex, worth, floor_by_sign(rules, k, x))


def _convexity(rules: Rules, k: Stage, x: State) -> Convexity:
    """Read off the code at each call, so that it holds for whatever the code now refers to."""
    clauses: Any = rules.clauses
    if is_built_in(clauses.payoff) or clauses.reads_path:
        return Convexity()
    return live_payoff(clauses.payoff).function.facts(rules.date(k, x).spots).convexity


def _last_date(rules: Rules, growth: ByDate, std: ByDate, k: Stage, x: State) -> jax.Array:
    """Black's value of the European option."""
    clauses: Any = rules.clauses
    payoff = clauses.payoff_on(-1)
    forward = payoff._level(x) * row(growth, k)
    deviation = row(std, k)
    # By parity, the payoff at the forward plus the option that is out of the money. That one is
    # small where going on nearly ties, so its rounding is too.
    low = jnp.minimum(forward, payoff.strike)
    high = jnp.maximum(forward, payoff.strike)
    d = jnp.log(high / low) / deviation
    outside = low * _tail(d - deviation / 2) - high * _tail(d + deviation / 2)
    # A zero vol or a strike of zero or less leaves the payoff at the forward.
    time_value = jnp.where(outside > 0, outside, 0)
    return jnp.asarray(rules.process.discounts)[-1] * (payoff._at(forward) + time_value)


def _tail(d: Float[jax.Array, ""]) -> Float[jax.Array, ""]:
    return jax.lax.erfc(d * 0.5**0.5) / 2
