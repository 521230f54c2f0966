"""A model, a payoff and dates, checked and fitted to each other."""

import jax
import numpy as np

from musejax._base import limits
from musejax._base.checks import Array, brief
from musejax._base.functions import HoldsUserClasses
from musejax._base.pytree import PyTree, State, is_traced, static
from musejax._contracts.barrier import Barrier, KnockOut, Watch
from musejax._contracts.bridge import bridge_breaks
from musejax._contracts.contract import (
    Contract,
    Function,
    PathContract,
    arguments,
    is_built_in,
    live_payoff,
    strike_curve,
)
from musejax._contracts.knock_in import KnockIn
from musejax._contracts.path_payoffs import PathPayoff
from musejax._contracts.payoffs import BasePayoff
from musejax._contracts.user_code import check_payoff, refuse_pandas
from musejax._contracts.window import Window
from musejax._market.calendar import Calendar
from musejax._market.curve import stage_times, value_at
from musejax._market.dates import INSTANT
from musejax._market.inputs import check_quotes
from musejax._models.model import BaseModel, Model, live_model


class Terms(HoldsUserClasses):
    """What an option is built from, checked, and with its times in years."""

    model: BaseModel
    payoff: BasePayoff
    barrier: Barrier | None
    grid: Array
    past: PyTree  # for a path payoff: how many spots it saw before today, and its memory of them
    today: bool = static()  # whether it is an exercise date
    at_touch: bool = static(default=False)  # whether the moment that a barrier is met is one too
    opens: Array | None = None  # the time before which no date allows exercise

    @classmethod
    def of(cls, model: object, payoff: object, barrier: object, calendar: Calendar) -> "Terms":
        """With no dates yet."""
        if not isinstance(model, BaseModel):
            raise TypeError(f"model is {brief(model)}: pass mj.GBM(...) or another mj.Model")
        if isinstance(payoff, type):
            raise TypeError(f"payoff is a class: pass an instance, such as {payoff.__name__}(100)")
        if not isinstance(barrier, Barrier | None):
            raise TypeError(f"barrier is {brief(barrier)}: pass mj.Barrier(down=..., up=...)")
        refuse_pandas("model", model)
        refuse_pandas("payoff", payoff)
        if isinstance(payoff, BasePayoff):
            check_quotes("strike", strike_curve(payoff))
            payoff = calendar.in_years(payoff, all_day=True)
        else:
            payoff = Function(payoff)
        return cls(calendar.in_years(model), payoff, barrier, np.zeros((0, 2)), None, False)

    def on(self, times: np.ndarray) -> "Terms":
        """With these exercise dates, of which those gone are dropped."""
        continuous = self.barrier is not None and self.barrier.continuous
        grid = self.model._grid(times[times > 0], bridge_breaks(self.model) if continuous else ())
        model = self.model._sized(grid)
        limits.check_problem("option", len(grid), (grid.shape[1] - 1) * model._assets)
        assets = model._assets
        if isinstance(model, Model):
            process, init = model._process(grid)
            assets = process.spots(0, init).size
        payoff = self.payoff._fitted(model, assets)
        barrier = self.barrier and self.barrier._fitted(model._order or payoff._order, assets)
        today = bool((times == 0).any())
        return self._replace(model=model, payoff=payoff, barrier=barrier, grid=grid, today=today)

    @property
    def barred(self) -> float:
        """The reward where the holder may not exercise yet. To stop for nothing never gains if the
        payoff is never negative, so only another payoff needs -inf, which forbids it."""
        waits = self.opens is not None or (self.barrier is not None and self.barrier.knock_in)
        return -np.inf if waits and not self.payoff.nonnegative else 0.0

    def with_live_methods(self) -> "Terms":
        return self._replace(model=live_model(self.model), payoff=live_payoff(self.payoff))

    def contract(self) -> tuple[Contract | Watch, State]:
        """With today's state."""
        process, init = self.model._checked_process(self.grid, self.barrier)
        payoff, spots = self.payoff, process.spots(0, init)
        if (strikes := strike_curve(payoff)) is not None:
            payoff = payoff._replace(strike=value_at(strikes, stage_times(self.grid)))
        contract = Contract(process, payoff)
        if self.opens is not None:
            is_open = stage_times(self.grid) > self.opens - INSTANT
            contract = Window(process, payoff, is_open, self.barred)
        if isinstance(payoff, PathPayoff):
            seen, memory = self.past
            if self.today or not seen:
                memory = memory_after(payoff, [spots], int(seen), memory)
            contract = PathContract(process, payoff, np.asarray(seen + self.today, np.int32))
            init = init, memory
        if not is_built_in(payoff):
            check_payoff(payoff, contract.observed(0, init))
        if self.barrier is None:
            return contract, init
        parts = contract, self.barrier, self.model, self.grid
        if self.barrier.knock_in:
            watch: Watch = KnockIn.of(*parts, self.barred)
        else:
            watch = KnockOut.of(*parts, self.at_touch)
        return watch, watch.watching(init, self.today)


def memory_after(
    payoff: PathPayoff, rows: list[Array], seen: int = 0, memory: PyTree = ()
) -> PyTree:
    for n, spots in enumerate(arguments(payoff, rows), start=seen):
        memory = payoff.update(spots, arguments(payoff, memory), n) if n else payoff.first(spots)
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), memory)
