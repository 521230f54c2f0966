"""A model, a payoff and exercise dates, as a stopping problem."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from musejax._base import limits
from musejax._base.checks import Array, brief, warn
from musejax._base.compile import compiled
from musejax._base.functions import has_functions, traced
from musejax._base.pytree import Stage, State, is_traced
from musejax._contracts.barrier import Barrier, Watch, Watched
from musejax._contracts.contract import Contract
from musejax._contracts.floors import min_continuation
from musejax._contracts.knock_in import KnockIn
from musejax._contracts.past import past_spots
from musejax._contracts.path_payoffs import PathPayoff
from musejax._contracts.payoffs import PayoffLike
from musejax._contracts.terms import Terms, memory_after
from musejax._market.calendar import option_times
from musejax._market.dates import DateLike, DatesLike
from musejax._market.labels import Labels, state_in_order
from musejax._models.model import BaseModel
from musejax._problem.problem import Problem, width


class Bermudan(Problem):
    """The problem that `bermudan` returns. Stage k is the date `times[k - 1]`.

    Attributes:
        model: the model, with any calendar dates turned into years.
        payoff: the payoff, with any weights in the model's order of assets.
        times: the exercise dates after today, in years.
    """

    _terms: Terms

    def __init__(self, terms: Terms) -> None:
        contract, init = terms.contract()
        kind, noise = type(contract), contract.noise
        self._set(
            init=init,
            step=Partial(kind.step, contract),
            reward=Partial(kind.reward, contract),
            factors=Partial(kind.factors, contract) if contract.has_factors else None,
            min_reward=np.zeros(()) if contract.payoff.nonnegative else None,
            min_continuation=min_continuation(contract, contract.observed(0, init)[0].size),
            start=np.zeros((), np.int32),
            _ending=None,
            horizon=len(terms.grid),
            _endless=False,
            noise=noise and noise.through(Partial(_of_model, contract)),
            _terms=terms,
        )
        if terms.barred == -np.inf:
            self._set(cash=Partial(_no_cash))  # With cash, a reward of -inf means no right to stop.
        limits.check_problem("option", self.horizon, width(self))

    @property
    def model(self) -> BaseModel:
        return self._terms.model

    @property
    def payoff(self) -> Any:
        return self._terms.payoff

    @property
    def times(self) -> Array:
        return self._terms.grid[..., -1]

    @property
    def _today(self) -> bool:
        return self._terms.today

    def _waiting(self) -> Self:
        """The same without exercise today, which shares compiled code with such an option."""
        return self._replace(_terms=self._terms._replace(today=False))

    def _with(self, **terms: object) -> "Bermudan":
        """The option with another model or payoff of the same kind."""
        option = self._rebuilt(self._terms._replace(**terms))
        return option if self._is_knocked_out else warn_if_knocked_out(option)

    def _rebuilt(self, terms: Terms) -> "Bermudan":
        return Bermudan(terms)

    @property
    def _is_knocked_out(self) -> bool:
        """Whether today's spots are known to have met the barrier."""
        barrier = self._terms.barrier
        if barrier is None or not (self._today or barrier.continuous):
            return False
        met = barrier._is_met(self._contract.observed(0, self.init)[0])
        return not is_traced(met) and bool(met)

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated."""
        return self.model.caveat

    def given(self, k: Stage, x: State) -> Self:
        """The value of going on from state `x` on date k, still discounted to today."""
        if self.horizon == 0:
            raise ValueError("k has no later date to go on to: pass dates after today to bermudan")
        return super().given(k, x)._waiting()

    def as_state(self, name: str, x: State) -> State:
        if self._terms.barrier is not None and not isinstance(x, Watched):
            x = Watched(x, 0)
        return super().as_state(name, state_in_order(name, x, self._order))

    def immediate(self) -> Array | None:
        """The payoff today if today is an exercise date, else None."""
        if not self._today:
            return None
        contract = traced(self._contract, lambda contract: contract.pay_today(self.init))
        # Our own payoffs work on the host, in float64.
        on_host = not has_functions(contract) and not is_traced((contract, self.init))
        paid = contract.pay_today(self.init) if on_host else _pay_today(contract, self.init)
        if is_traced(paid):
            return paid.reshape(())
        paid = np.asarray(paid, np.float64).reshape(())
        return None if self.cash is not None and paid == -np.inf else paid

    @property
    def _contract(self) -> Any:
        # Read back from `step`: a field would hand every table to each compiled call once more.
        return self.step.args[0]  # type: ignore[attr-defined]

    @property
    def _order(self) -> Labels:
        return self.model._order or self.payoff._order

    @property
    def _assets(self) -> int:
        return jax.eval_shape(lambda c, x: c.observed(0, x)[0], self._contract, self.init).size

    def _score(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Weights, each (d,), that turn draws into draws of delta and gamma.

        `z` is the first step's noise. The weights have mean zero.
        """
        state = self._contract.model_state(self.init)
        return self._contract.process.score(self.start + 1, state, self._contract.model_noise(z))

    def _no_score(self) -> str | None:
        """Why `_score` cannot be used, or None if it can."""
        if self._today and isinstance(self.payoff, PathPayoff):
            return (
                "the payoff observes today's spot (to hold that fixed, move it from dates to past=)"
            )
        if self._terms.barrier is not None and self._terms.barrier.continuous:
            return "a continuous barrier is watched from today's spot on"
        return self._contract.process.no_score(self.start + 1)

    @property
    def _has_density(self) -> bool:
        """Whether each step's law is known as a function of the model's tables, if not singular."""
        barrier = self._terms.barrier
        return self._contract.process.has_density and not (barrier and barrier.continuous)

    def __repr__(self) -> str:
        names = f"{type(self.model).__name__}, {type(self.payoff).__name__}"
        return f"Bermudan({names}, times={brief(self.times)}, exercise_today={self._today})"


def _of_model(contract: Contract | Watch, k: Stage, x: State) -> tuple[Stage, State]:
    return k, contract.model_state(x)


def _no_cash(k: Stage, x: State) -> float:
    return 0.0


@compiled
def _pay_today(contract: Contract | Watch, x: State) -> jax.Array:
    return jnp.asarray(contract.pay_today(x))


def bermudan(
    model: BaseModel,
    payoff: PayoffLike,
    dates: DatesLike,
    *,
    today: DateLike | None = None,
    past: ArrayLike | None = None,
    barrier: Barrier | None = None,
) -> Bermudan:
    """The option to take `payoff` on one of `dates`, as a `Problem`.

    Args:
        model: a built-in model, such as `GBM`, or a `Model`.
        payoff: a built-in payoff, or any function from spots of shape (d,) to a scalar.
        dates: increasing exercise dates, in years (0 is today), or calendar dates or timestamps.
        today: the valuation date, for calendar dates here or in the model. Time is Act/365, and
            exercise dates before today are dropped.
        past: for a path-dependent payoff, the spots observed before today: (n,) or (n, d).
        barrier: a `Barrier` that knocks the option out, or in.

    Example:
        >>> import musejax as mj
        >>> mj.bermudan(mj.GBM(100, 0.2, 0.05), mj.Put(100), dates=[0, 1, 2, 3]).horizon
        3
    """
    times, calendar = option_times("dates", dates, today)
    terms = Terms.of(model, payoff, barrier, calendar).on(times)
    if isinstance(terms.payoff, PathPayoff):
        process, init = terms.model._process(terms.grid)
        spots = process.spots(0, init)
        seen = past_spots(past, terms.model, terms.payoff, spots.size, calendar)
        terms = terms._replace(
            past=(np.int32(len(seen)), memory_after(terms.payoff, seen or [spots]))
        )
    elif past is not None:
        raise ValueError("past is for path-dependent payoffs only: leave it out")
    return warn_if_knocked_out(Bermudan(terms))


def warn_if_knocked_out(option: Bermudan) -> Bermudan:
    """Called only on what the user gets, so that inner copies do not repeat the warning."""
    if option._is_knocked_out:
        spots = np.asarray(option._contract.observed(0, option.init)[0]).squeeze().tolist()
        knocked = "knocked in" if isinstance(option._contract, KnockIn) else "knocked out"
        warn(f"spot {brief(spots)} is at or beyond the barrier, so the option is {knocked} today")
    return option
