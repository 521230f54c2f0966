"""A model, clauses and dates, as a stopping problem."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from musejax._base import limits
from musejax._base.arrays import namespace
from musejax._base.checks import Array, brief
from musejax._base.compile import compiled
from musejax._base.functions import HoldsUserClasses, has_functions, traced
from musejax._base.pytree import PyTree, Stage, State, is_traced, static
from musejax._contracts.clauses import Clauses, Rules, rules_of
from musejax._market.calendar import Calendar
from musejax._market.curve import stage_times
from musejax._market.labels import Labels, row_labels, state_in_order
from musejax._models.model import BaseModel, Grid, live_model
from musejax._problem.problem import Problem, width


class Terms(HoldsUserClasses):
    """What a contract is built from, checked, and with its times in years."""

    model: BaseModel
    clauses: Clauses
    grid: Grid
    today: bool = static()  # whether it is one of the dates
    # An option takes the better of exercise today and the value of waiting, once that is known.
    # Any other contract makes today its first stage.
    is_option: bool = static()
    is_date: Bool[Array, "moments+1"] | None = None  # if some moments are fixings
    market: State = None  # today's, if it is not the model's own

    @classmethod
    def of(cls, model: BaseModel, clauses: Clauses, times: np.ndarray, is_option: bool) -> "Terms":
        """Times before today are dropped."""
        grid = model._grid(times[times > 0], clauses.breaks(model))
        model = model._sized(grid, clauses.watches_path)
        limits.check_problem(_noun(is_option), len(grid), (grid.shape[1] - 1) * model._assets)
        return cls(model, clauses, grid, bool((times == 0).any()), is_option)

    def rules(self) -> tuple[Rules, State]:
        """With today's state."""
        process, market = self.model._checked_process(self.grid, self.clauses.levels)
        market = market if self.market is None else self.market
        observed = self.today and self.is_option
        today_is_stage = self.today and not self.is_option
        memory = self.clauses.first_memory(process.spots(0, market), observed)
        clauses = self.clauses.on(self.model, process, self.grid, self.today)
        times = stage_times(self.grid)
        if today_is_stage:
            times = namespace(times).append(np.zeros(2), times[1:])
        rules = Rules(process, clauses, times, today_is_stage)
        if self.is_date is not None:
            rules = rules.with_fixings(np.asarray(self.is_date))
        return rules, clauses.joined(market, memory)

    def later(self, now: float, until: float, years: float) -> Self:
        """With the time `now` so much later. Times from `until` on stay, and those between give."""
        share = np.clip((until - self.grid) / (until - now), 0, 1)
        return self._replace(grid=self.grid + years * share)

    def with_live_methods(self) -> Self:
        return self._replace(model=live_model(self.model), clauses=self.clauses.with_live_methods())


class Contract(Problem):
    """A problem that is written as clauses on a model. Stage k is the date `times[k - 1]`.

    Attributes:
        model: the model, with any calendar dates turned into years.
        times: the dates that are left, in years. An option's leave out today.
    """

    times: Float[Array, "stages"]
    _terms: Terms

    def __init__(self, terms: Terms) -> None:
        rules, init = terms.rules()
        clauses = rules.clauses
        self._set(
            init=init,
            step=Partial(Rules.step, rules),
            reward=Partial(Rules.holder, rules),
            cash=None if clauses.holder_only else Partial(Rules.pays, rules),
            cancel=None if terms.is_option else Partial(Rules.issuer, rules),
            factors=Partial(Rules.factors, rules) if clauses.has_factors(rules.process) else None,
            min_reward=np.zeros(()) if clauses.nonnegative else None,
            min_continuation=clauses.floor(rules, rules.spots_today(init).size),
            start=np.zeros((), np.int32),
            _ending=None,
            horizon=len(rules.stage_times),
            _endless=False,
            noise=rules.noise,
            times=rules.stage_times,
            _terms=terms,
        )
        limits.check_problem(_noun(terms.is_option), self.horizon, width(self))

    @property
    def model(self) -> BaseModel:
        return self._terms.model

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
        x = self._terms.clauses.completed(state_in_order(name, x, self._order), self.init)
        return super().as_state(name, x)

    def immediate(self) -> Array | None:
        """What exercise pays today, if this is an option that allows it. Else None."""
        if not self._may_exercise_today:
            return None
        rules = traced(self._rules, lambda rules: rules.holder_today(self.init))
        # Our own clauses work on the host, in float64.
        on_host = not has_functions(rules) and not is_traced((rules, self.init))
        paid: Any = rules.holder_today(self.init) if on_host else _holder_today(rules, self.init)
        if is_traced(paid):
            return paid.reshape(())
        paid = np.asarray(paid, np.float64).reshape(())
        return None if self.cash is not None and paid == -np.inf else paid

    @property
    def _may_exercise_today(self) -> bool:
        return self._terms.today and self._terms.is_option

    def _waiting(self) -> Self:
        """The same without exercise today, which shares compiled code with such an option."""
        if not self._may_exercise_today:
            return self
        return self._replace(_terms=self._terms._replace(today=False))

    def _with(self, **terms: object) -> "Contract":
        """The same with another model, or other clauses, of the same kind."""
        return self._rebuilt(self._terms._replace(**terms))

    def _rebuilt(self, terms: Terms) -> "Contract":
        return Contract(terms)

    @property
    def _stated(self) -> PyTree:
        """The user's inputs, which the fingerprints of older files are checked against."""
        terms = self._terms
        return self.init, terms.clauses, (terms.model, terms.grid) if terms.is_option else None

    @property
    def _rules(self) -> Rules:
        return rules_of(self)

    @property
    def _order(self) -> Labels:
        return self.model._order or self._terms.clauses.order

    @property
    def _assets(self) -> int:
        return jax.eval_shape(Rules.spots_today, self._rules, self.init).size

    def _no_score(self) -> str | None:
        """Why the first step's score gives no delta, or None if it does."""
        reason = self._terms.clauses.no_score(self._may_exercise_today)
        return reason or self._rules.no_score(self.start + 1)

    def __repr__(self) -> str:
        kind = type(self._terms.clauses).__name__
        return f"{kind}({type(self.model).__name__}, times={brief(self.times)})"


def is_option(problem: object) -> bool:
    """Whether it is a right to one payoff, and no term sheet or bond."""
    return isinstance(problem, Contract) and problem._terms.is_option


def checked_model(model: object, calendar: Calendar) -> BaseModel:
    """With its dates in years."""
    if not isinstance(model, BaseModel):
        raise TypeError(f"model is {brief(model)}: pass mj.GBM(...) or another mj.Model")
    refuse_pandas("model", model)
    return calendar.in_years(model)


def refuse_pandas(name: str, owner: PyTree) -> None:
    """A user's own fields cannot be aligned, since only the user knows which are per asset."""
    for path, leaf in jax.tree.leaves_with_path(owner):
        if row_labels(leaf) is not None:
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a pandas {type(leaf).__name__}: "
                "put it in the order of the assets and pass .to_numpy()"
            )


def _noun(is_option: bool) -> str:
    return "option" if is_option else "contract"


@compiled
def _holder_today(rules: Rules, x: State) -> jax.Array:
    return jnp.asarray(rules.holder_today(x))
