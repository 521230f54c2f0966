"""An option with several rights to exercise, as a problem with two actions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Int
from numpy.typing import ArrayLike

from musejax._base.arrays import row
from musejax._base.checks import Array, floats, whole
from musejax._base.pytree import PyTree, Record, Stage, State, is_traced
from musejax._contracts.bermudan import exercise_clauses
from musejax._contracts.clauses import Rules
from musejax._contracts.contract import Terms, checked_model
from musejax._contracts.payoffs import PayoffLike
from musejax._market.calendar import option_times
from musejax._market.dates import DAY, INSTANT, DateLike, DatesLike
from musejax._market.labels import Labels, state_in_order
from musejax._models.model import BaseModel
from musejax._problem.control import Control, Taken


class Holding(NamedTuple):
    """A swing's state."""

    market: State  # that of the Bermudan option
    rights: np.int32 | Array  # that are left
    wait: np.int32 | Array  # dates that must pass before the next exercise


class _SwingRules(Record):
    option: Rules
    optional: Int[Array, ""]  # the rights that may lapse
    blocked: Int[Array, "stages+1"]  # the later dates that an exercise blocks
    room: Int[Array, "stages+1"]  # the most exercises after this date

    def step(self, k: Stage, x: Holding, a: int | Array, z: jax.Array) -> Holding:
        market = self.option.step(k, x.market, z)
        wait = jnp.where(a == 1, row(self.blocked, k - 1), jnp.maximum(x.wait - 1, 0))
        return Holding(market, x.rights - a, wait)

    def reward(self, k: Stage, x: Holding, a: int | Array) -> jax.Array:
        return jnp.where(a == 1, self.option.holder(k, x.market), 0)

    def allowed(self, k: Stage, x: Holding, a: int | Array) -> jax.Array:
        owed = x.rights - self.optional
        # Using a right that may lapse on nothing never gains, and would only make ties to audit.
        useful = (owed > 0) | ~(self.reward(k, x, 1) <= 0)
        can = (x.rights > 0) & (x.wait == 0) & useful
        return jnp.where(a == 1, can, ~can | (owed <= row(self.room, k)))

    def factors(self, k: Stage, x: Holding) -> jax.Array:
        return self.option.factors(k, x.market)


class Swing(Control):
    """The problem that `swing` returns. Action 1 exercises, and action 0 does not."""

    _terms: Terms

    def __init__(self, terms: Terms, rules: _SwingRules, rights: np.int32) -> None:
        option, market = terms.rules()
        rules = rules._replace(option=option)
        has_factors = rules.option.clauses.has_factors(rules.option.process)
        super().__init__(
            Holding(market, rights, np.int32(0)),
            Partial(_SwingRules.step, rules),
            Partial(_SwingRules.reward, rules),
            len(rules.room) - 1,
            actions=2,
            allowed=Partial(_SwingRules.allowed, rules),
            factors=Partial(_SwingRules.factors, rules) if has_factors else None,
        )
        noise = rules.option.noise
        self._set(_terms=terms, noise=noise and noise.through(Partial(_of_option)))

    def as_state(self, name: str, x: State) -> State:
        state, action, _ = x if isinstance(x, Taken) else Taken(x, 0)
        if type(state) in (tuple, list) and len(state) == len(Holding._fields):
            state = Holding(*state)
        return super().as_state(name, Taken(state_in_order(name, state, self._order), action))

    @property
    def model(self) -> BaseModel:
        return self._terms.model

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated."""
        return self.model.caveat

    def _rebuilt(self, terms: Terms) -> "Swing":
        return Swing(terms, self._swing_rules, self.init.state.rights)

    @property
    def _swing_rules(self) -> _SwingRules:
        return self.allowed.args[0].args[0]  # type: ignore[union-attr]

    @property
    def _order(self) -> Labels:
        return self.model._order or self._terms.clauses.order

    @property
    def _stated(self) -> PyTree:
        """The user's inputs, which the fingerprints of older files are checked against."""
        rules: Any = self._swing_rules
        return self.init.state.rights, rules._replace(option=rules.option.clauses.payoff)


def _of_option(k: Stage, x: Taken) -> tuple[Stage, State]:
    """What the model's chances read."""
    return k, x.state.market


def swing(
    model: BaseModel,
    payoff: PayoffLike,
    dates: DatesLike,
    *,
    rights: int,
    min_rights: int = 0,
    refraction: float = 0.0,
    today: DateLike | None = None,
    past: ArrayLike | None = None,
) -> Swing:
    """The option to take `payoff` on up to `rights` of the `dates`, once a date at most.

    On many assets the guide is a network, and exercising nearly ties with waiting on most dates.
    Audits then have heavy tails, and the result often warns: `Result.bounds` brackets the value.

    Args:
        model: as for `bermudan`.
        payoff: as for `bermudan`.
        dates: as for `bermudan`.
        rights: the most exercises.
        min_rights: the least. It matters if the payoff can be negative, as `spot - strike` is.
        refraction: the least time from one exercise to the next, in years. Between calendar dates
            that are one a day at most, a day or more is counted in whole days.
        today: as for `bermudan`.
        past: as for `bermudan`.

    Returns:
        A `Control` whose state is `(market, rights left, dates to wait)`, and whose action 1
        exercises. Stage k is the k-th date, counting today if that is one of them.

    Examples:
        >>> option = mj.swing(mj.GBM(100, 0.3, 0.05), mj.Put(100), np.arange(1, 51) / 50, rights=5)
    """
    rights = whole("rights", rights)
    least = whole("min_rights", min_rights, minimum=0)
    if least > rights:
        raise ValueError(f"min_rights is {least}, above rights={rights}: pass at most {rights}")
    if is_traced(refraction) or floats("refraction", refraction, max_ndim=0) < 0:
        raise ValueError(f"refraction is {refraction}: pass a plain number of years, 0 or more")
    times, calendar = option_times("dates", dates, today)
    model = checked_model(model, calendar)
    clauses = exercise_clauses(model, payoff, calendar, past)
    if not (times > 0).any():
        raise ValueError("dates has none after today: pass later dates, or use mj.bermudan")
    terms = Terms.of(model, clauses, times, is_option=False)
    option, _ = terms.rules()
    times = np.asarray(option.stage_times)
    days = calendar.midnights("dates", calendar.dates)[calendar.times >= 0]
    if refraction > DAY - INSTANT and (np.diff(days) > 0).all():
        times = days
    stages = np.arange(1, times.size + 1)
    blocked = np.maximum(np.searchsorted(times, times + float(refraction) - INSTANT) - stages, 0)
    room = np.zeros(times.size + 1, np.int32)
    for k in stages[::-1]:
        room[k - 1] = 1 + room[k + blocked[k - 1]]
    if least > room[0]:
        raise ValueError(
            f"min_rights is {least}, but the dates and refraction permit {room[0]} exercises: "
            "pass fewer, more dates or a shorter refraction"
        )
    rights = min(rights, int(room[0]))
    optional = np.asarray(rights - least, np.int32)
    rules = _SwingRules(option, optional, np.append(0, blocked).astype(np.int32), room)
    return Swing(terms, rules, np.int32(rights))
