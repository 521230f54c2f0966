"""An option with several rights to exercise, as a problem with two actions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from musejax._base.arrays import row
from musejax._base.checks import Array, floats, whole
from musejax._base.pytree import Record, Stage, State, is_traced, static
from musejax._contracts.bermudan import bermudan
from musejax._contracts.contract import Contract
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
    contract: Contract
    optional: Array  # the rights that may lapse
    # By stage: the later dates that an exercise blocks, and the most exercises after this date.
    blocked: Array
    room: Array
    today: bool = static()  # whether stage 1 is today

    def view(self, k: Stage, x: Taken) -> tuple[Stage, State]:
        """What the model's chances read."""
        return jnp.maximum(k - self.today, 1), self.contract.model_state(x.state.market)

    def step(self, k: Stage, x: Holding, a: int | Array, z: jax.Array) -> Holding:
        market = self.contract.step(jnp.maximum(k - self.today, 1), x.market, z)
        if self.today:
            market = jax.tree.map(lambda old, new: jnp.where(k == 1, old, new), x.market, market)
        wait = jnp.where(a == 1, row(self.blocked, k - 1), jnp.maximum(x.wait - 1, 0))
        return Holding(market, x.rights - a, wait)

    def reward(self, k: Stage, x: Holding, a: int | Array) -> jax.Array:
        return jnp.where(a == 1, self.contract.reward(k - self.today, x.market), 0)

    def allowed(self, k: Stage, x: Holding, a: int | Array) -> jax.Array:
        owed = x.rights - self.optional
        # Using a right that may lapse on nothing never gains, and would only make ties to audit.
        useful = (owed > 0) | ~(self.reward(k, x, 1) <= 0)
        can = (x.rights > 0) & (x.wait == 0) & useful
        return jnp.where(a == 1, can, ~can | (owed <= row(self.room, k)))

    def factors(self, k: Stage, x: Holding) -> jax.Array:
        return self.contract.factors(k - self.today, x.market)


class Swing(Control):
    """The problem that `swing` returns. Action 1 exercises, and action 0 does not."""

    _caveat: str | None = static()
    _order: Labels = static()

    def __init__(
        self, rules: _SwingRules, init: Holding, caveat: str | None, order: Labels
    ) -> None:
        super().__init__(
            init,
            Partial(_SwingRules.step, rules),
            Partial(_SwingRules.reward, rules),
            len(rules.room) - 1,
            actions=2,
            allowed=Partial(_SwingRules.allowed, rules),
            factors=Partial(_SwingRules.factors, rules) if rules.contract.has_factors else None,
        )
        noise = rules.contract.noise
        self._set(_order=order)
        self._set(_caveat=caveat, noise=noise and noise.through(Partial(_SwingRules.view, rules)))

    def as_state(self, name: str, x: State) -> State:
        x = state_in_order(name, x, self._order)
        plain = type(x) in (tuple, list) and len(x) == len(Holding._fields)
        return super().as_state(name, Holding(*x) if plain else x)

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated."""
        return self._caveat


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

    It is a `Control` whose state is `(market, rights left, dates to wait)`. Stage k is the k-th
    date, counting today if that is one of them.

    Args:
        model, payoff, dates, today, past: as for `bermudan`.
        rights: the most exercises.
        min_rights: the least. It matters if the payoff can be negative, as `spot - strike` is.
        refraction: the least time from one exercise to the next, in years. Between calendar dates
            that are one a day at most, a day or more is counted in whole days.

    Example:
        >>> option = mj.swing(mj.GBM(100, 0.3, 0.05), mj.Put(100), np.arange(1, 51) / 50, rights=5)
    """
    rights, least = whole("rights", rights), whole("min_rights", min_rights, minimum=0)
    if least > rights:
        raise ValueError(f"min_rights is {least}, above rights={rights}: pass at most {rights}")
    if is_traced(refraction) or floats("refraction", refraction, max_ndim=0) < 0:
        raise ValueError(f"refraction is {refraction}: pass a plain number of years, 0 or more")
    option = bermudan(model, payoff, dates, today=today, past=past)
    if option.horizon == 0:
        raise ValueError("dates has none after today: pass later dates, or use mj.bermudan")
    times = np.append([0.0] * option._today, option.times)
    _, calendar = option_times("dates", dates, today)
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
    optional, blocked = np.asarray(rights - least, np.int32), np.append(0, blocked).astype(np.int32)
    rules = _SwingRules(option._contract, optional, blocked, room, option._today)
    init = Holding(option.init, np.int32(rights), np.int32(0))
    return Swing(rules, init, option.caveat, option._order)
