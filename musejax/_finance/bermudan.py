"""A model, a payoff and exercise dates, as a stopping problem."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from musejax._checks import Array, floats
from musejax._finance.arrays import row
from musejax._finance.model import BaseModel, Process
from musejax._finance.payoffs import Payoff
from musejax._problem import Problem, user_function
from musejax._pytree import PyTree, static


class Bermudan(Problem):
    """The problem that `bermudan` returns."""

    model: BaseModel
    payoff: Any
    times: Array
    _today: bool = static()

    def __init__(self, model: BaseModel, payoff: Any, times: Array, today: bool) -> None:
        process = model._process(times)
        known = isinstance(payoff, Payoff)
        self._set(model=model, payoff=payoff, times=times, _today=today, init=process.init)
        self._set(
            step=Partial(_step, process),
            reward=Partial(_reward, process, payoff),
            factors=Partial(_factors, payoff) if known else None,
            min_reward=np.zeros(()) if known else None,
            start=np.zeros((), np.int32),
            horizon=len(times),
            noise=process.noise,
        )

    @property
    def caveat(self) -> str | None:
        return self.model.caveat

    def given(self, k: Any, x: PyTree) -> Self:
        return super().given(k, x)._replace(_today=False)

    def immediate(self) -> Array | None:
        return self.payoff(self.init) if self._today else None


def _step(process: Process, k: Any, x: PyTree, z: Any) -> PyTree:
    return process.step(k, x, z)


def _reward(process: Process, payoff: Any, k: Any, x: PyTree) -> Any:
    return row(process.discounts, k) * jnp.reshape(payoff(process.spots(k, x)), ())


def _factors(payoff: Any, k: Any, x: PyTree) -> Any:
    return payoff.factors(x)


def bermudan(model: BaseModel, payoff: Any, dates: Any, *, today: Any = None) -> Bermudan:
    """A Bermudan option."""
    times = floats("dates", dates, max_ndim=1).reshape(-1)
    if times.size == 0 or times[0] < 0 or (np.diff(times) <= 0).any():
        raise ValueError("dates must be increasing and not negative: pass years such as [1, 2, 3]")
    payoff = user_function("payoff", payoff, "(spots)")
    return Bermudan(model, payoff, times[times > 0], bool(times[0] == 0))
