"""A contract whose clauses are a user's own functions."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.indices import check_indices
from musejax._base.pytree import Number, PyTree, static
from musejax._contracts.clauses import Clauses, Date, Factors, Move, Position
from musejax._contracts.contract import Contract, Terms, checked_model
from musejax._market.calendar import Calendar, option_times
from musejax._market.dates import INSTANT, DateLike, DatesLike, read_dates
from musejax._market.labels import state_in_order
from musejax._models.model import BaseModel, Grid, PerAsset, Process
from musejax._problem.problem import as_state
from musejax._problem.user import (
    WITHOUT_STAGE,
    UserFunction,
    call_user,
    real_scalar,
    user_function,
    vector,
)

Clause = Callable[[jax.Array, jax.Array, PyTree], Number]


class TermSheet(Clauses):
    functions: dict[str, UserFunction]  # of (t, spots, memory), for the clauses that were given
    memory: PyTree  # before the first date
    last: int = static(default=0)

    def pays(self, date: Date, memory: PyTree) -> Number:
        return self._amount("pays", date, memory, 0.0)

    def issuer(self, date: Date, memory: PyTree) -> Number:
        return self._amount("issuer", date, memory, np.inf)

    def holder(self, date: Date, memory: PyTree) -> Number:
        """On the last date the contract ends anyway, for nothing unless a party does better."""
        own = self._amount("holder", date, memory, -np.inf)
        ended = jnp.maximum(own, jnp.minimum(self.issuer(date, memory), 0))
        return jnp.where(date.k == self.last, ended, own)

    def first_memory(self, spots: PerAsset, observed: bool) -> PyTree:
        return self.memory

    def remember(self, date: Date, memory: PyTree, move: Move | None) -> PyTree:
        return self._call("remember", date, memory) if "remember" in self.functions else memory

    def has_factors(self, process: Process) -> bool:
        return "factors" in self.functions

    def factors(self, date: Date, memory: PyTree, of_model: Factors) -> Factors:
        own = vector("factors", self.functions["factors"], date.time, date.spots, memory)
        return jnp.concatenate([own, of_model])

    def on(self, model: BaseModel, process: Process, grid: Grid, today: bool) -> Self:
        return self._replace(memory=None, last=len(grid))

    def _amount(self, name: str, date: Date, memory: PyTree, otherwise: float) -> Number:
        if name not in self.functions:
            return otherwise
        return real_scalar(name, self._call(name, date, memory))

    def _call(self, name: str, date: Date, memory: PyTree) -> PyTree:
        function = self.functions[name]
        return call_user(name, function, date.time, date.spots, memory, remedy=WITHOUT_STAGE)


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
) -> Contract:
    """A note or a bond with cash flows, a holder's right and an issuer's right.

    Each function takes `(t, spots, memory)`, with `t` in years and `spots` of shape (d,), and gives
    an amount that is paid at `t`. On each date the memory is updated first. The contract is then
    worth `pays + max(holder, min(issuer, C))`, where C is the value of going on, and 0 after the
    last date. So equal amounts for `holder` and `issuer` end it. Compare `t` with `>`, or with
    `==` only where it is exact in binary, as quarters are.

    Args:
        model: as for `bermudan`.
        dates: as for `bermudan`.
        pays: what is paid on each date that the contract reaches, such as a coupon.
        holder: what the holder may end it for, or `-inf` where there is no such right.
        issuer: what the issuer may end it for, or `inf` where there is no such right.
        remember: gives the new memory.
        memory: any pytree of numbers, as it is before the first date.
        fixings: more dates on which the memory is updated and nothing else happens, such as the
            daily closes of a barrier. They are steps within a stage, and cost far less than `dates`
            do. Where the model's noise is a key or has discrete outcomes, as Merton's has, each is
            a stage of its own.
        today: as for `bermudan`.
        factors: a few numbers that the value mostly depends on, as for a `Problem`.

    Returns:
        A `Problem` whose state is `(the model's state, memory)`. Stage k is the date
        `times[k - 1]`, which may be today.

    Examples:
        >>> convertible = mj.contract(
        ...     mj.GBM(80, 0.3, 0.06, 0.02), np.arange(1, 21) / 4,
        ...     pays=lambda t, s, m: 0.75,
        ...     holder=lambda t, s, m: jnp.maximum(s[0], jnp.where(t == 5, 100, 0)),
        ...     issuer=lambda t, s, m: jnp.where(t >= 2, 105, jnp.inf),
        ... )
    """
    if pays is None and holder is None and issuer is None:
        raise TypeError("contract pays nothing: pass pays, holder or issuer")
    if remember is not None and memory is None:
        raise TypeError("remember has no memory to start from: pass memory=, such as 0")
    if fixings is not None and remember is None:
        raise TypeError("fixings has nothing to update: pass remember= and memory=")
    given = dict(pays=pays, holder=holder, issuer=issuer, remember=remember, factors=factors)
    functions = {
        name: user_function(name, function, "(t, spots, memory)")
        for name, function in given.items()
        if function is not None
    }
    times, calendar = option_times("dates", dates, today)
    model = checked_model(model, calendar)
    times = times[times >= 0]
    if not times.any():
        raise ValueError("dates has none after today: pass later dates")
    memory = as_state("memory", state_in_order("memory", memory, model._order))
    moments = times if fixings is None else _with_fixings(times, fixings, calendar)
    terms = Terms.of(model, TermSheet(functions, memory), moments, is_option=False)
    if len(moments) > len(times):
        terms = terms._replace(is_date=np.append(True, np.isin(moments, times)))
    return _checked(Contract(terms))


def _with_fixings(times: np.ndarray, fixings: DatesLike, calendar: Calendar) -> np.ndarray:
    """In order. A fixing on a date is that date, and one before today is in the memory already."""
    more = calendar.event_times("fixings", read_dates("fixings", fixings, earlier=True))
    if more.max() > times[-1] + INSTANT:
        raise ValueError("fixings runs past the last of dates: end it there, or add a later date")
    nearest = times[np.searchsorted(times, more - INSTANT)]
    return np.union1d(times, more[(more >= 0) & (nearest > more + INSTANT)])


def _checked(sheet: Contract) -> Contract:
    """Refuse what can be seen to be wrong before anything is compiled."""
    rules = sheet._rules
    clauses = rules.clauses
    assert isinstance(clauses, TermSheet)
    shapes = jax.tree.map(np.shape, sheet.init.memory)
    for name in clauses.functions:

        def call(x: Position, name: str = name) -> PyTree:
            found = clauses._call(name, rules.date(1, x.market), x.memory)
            return found if name in ("remember", "factors") else real_scalar(name, found)

        program, found = jax.make_jaxpr(call, return_shape=True)(sheet.init)
        check_indices(name, program)
        if name == "remember" and jax.tree.map(np.shape, found) != shapes:
            raise ValueError(
                f"remember turns a memory of shape {shapes} into {jax.tree.map(np.shape, found)}: "
                "return the structure and shapes of memory, and pick one spot with spots[0]"
            )
    return sheet
