"""A model, a payoff and exercise dates, as a stopping problem."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from musejax._base import limits
from musejax._base.checks import Array, brief
from musejax._base.pytree import PyTree, is_traced, static
from musejax._contracts.contract import Contract, Function, PathContract, is_built_in
from musejax._contracts.floors import min_continuation
from musejax._contracts.past import check_past_dates, past_spots
from musejax._contracts.path_payoffs import PathPayoff
from musejax._contracts.payoffs import BasePayoff
from musejax._contracts.user_code import check_payoff, refuse_pandas
from musejax._market.dates import Dated, day_number, read_dates, years_since
from musejax._market.labels import Labels, align, asset_labels
from musejax._models.model import BaseModel
from musejax._problem import Problem, width


class Bermudan(Problem):
    """The problem that `bermudan` returns. Stage k is the date `times[k - 1]`.

    Attributes:
        model: the model, with any calendar dates turned into years.
        payoff: the payoff, with any weights in the model's order of assets.
        times: the exercise dates after today, in years.
    """

    model: BaseModel
    payoff: Any
    times: Array
    _grid: Array
    _today: bool = static()

    def __init__(
        self, model: BaseModel, contract: Contract, init: PyTree, grid: Array, today: bool
    ) -> None:
        self._set(
            **_functions(contract, contract.observed(0, init)[0].size),
            init=init,
            min_reward=np.zeros(()) if contract.payoff.nonnegative else None,
            start=np.zeros((), np.int32),
            _ending=None,
            horizon=len(grid),
            _endless=False,
            noise=contract.process.noise,
            model=model,
            payoff=contract.payoff,
            times=grid[:, -1],
            _grid=grid,
            _today=today,
        )

    @property
    def caveat(self) -> str | None:
        """What a price is unbiased for, if that is not the model as stated."""
        return self.model.caveat

    def given(self, k: Any, x: PyTree) -> Self:
        """The value of going on from state `x` on date k, still discounted to today."""
        if self.horizon == 0:
            raise ValueError("k has no later date to go on to: pass dates after today to bermudan")
        return super().given(k, x)._replace(_today=False)

    def as_state(self, name: str, x: PyTree) -> PyTree:
        def in_order(leaf: Any) -> Any:
            labels = asset_labels(leaf)
            return align(name, np.asarray(leaf), labels, self._order) if labels else leaf

        return super().as_state(name, jax.tree.map(in_order, x))

    def immediate(self) -> Array | None:
        """The payoff today if today is an exercise date, else None."""
        if not self._today:
            return None
        paid = self.payoff(*_arguments(self.payoff, self._contract.observed(0, self.init)))
        return (paid if is_traced(paid) else np.asarray(paid, np.float64)).reshape(())

    @property
    def _contract(self) -> Contract:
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

        `z` is the first step's noise. The weights are linear and quadratic in it, with mean zero.
        """
        state = self._contract.model_state(self.init)
        return self._contract.process.score(self.start + 1, state, z)

    def _no_score(self) -> str | None:
        """Why `_score` cannot be used, or None if it can."""
        if self._today and isinstance(self.payoff, PathPayoff):
            return (
                "the payoff observes today's spot (to hold that fixed, move it from dates to past=)"
            )
        return self._contract.process.no_score(self.start + 1)

    def __repr__(self) -> str:
        names = f"{type(self.model).__name__}, {type(self.payoff).__name__}"
        return f"Bermudan({names}, times={brief(self.times)}, exercise_today={self._today})"


def bermudan(
    model: BaseModel, payoff: Any, dates: Any, *, today: Any = None, past: Any = None
) -> Bermudan:
    """The option to take `payoff` on one of `dates`, as a `Problem`.

    Args:
        model: `GBM`, `Merton`, `Heston`, `OrnsteinUhlenbeck`, `FractionalBrownian` or a `Model`.
        payoff: a built-in payoff, or any function from spots of shape (d,) to a scalar.
        dates: increasing exercise dates, in years (0 is today) or as calendar dates.
        today: the valuation date, for calendar dates here or in the model. Time is Act/365, and
            exercise dates before today are dropped.
        past: for a path-dependent payoff, the spots observed before today: (n,) or (n, d).

    Example:
        >>> import musejax as mj
        >>> mj.bermudan(mj.GBM(100, 0.2, 0.05), mj.Put(100), dates=[0, 1, 2, 3]).horizon
        3
    """
    if not isinstance(model, BaseModel):
        raise TypeError(f"model is {brief(model)}: pass mj.GBM(...) or another mj.Model")
    if isinstance(payoff, type):
        raise TypeError(f"payoff is a class: pass an instance, such as {payoff.__name__}(100)")
    refuse_pandas("model", model)
    refuse_pandas("payoff", payoff)
    if today is not None:
        day_number("today", today)
    times, calendar = read_dates("dates", dates)
    if calendar:
        times = np.asarray(years_since("dates", times, today))
        if times[-1] < 0:
            raise ValueError("dates all lie before today: the option has expired, check today=")
    exercise_today = bool((times == 0).any())

    model = _in_years(model, today)
    grid = model._grid(times[times > 0])
    model = model._sized(grid)
    limits.check_problem("option", len(grid), (grid.shape[1] - 1) * model._assets)
    process, init = model._process(grid)
    spots = process.spots(0, init)
    payoff = payoff if isinstance(payoff, BasePayoff) else Function(payoff)
    payoff = payoff._fitted(model, spots.size)

    if isinstance(payoff, PathPayoff):
        gone: Any = np.asarray(dates, object).reshape(-1)[times < 0] if calendar else []
        seen = past_spots(past, model, payoff, spots.size)
        check_past_dates(past, len(seen), gone, today, exercise_today)
        seen += [spots] * exercise_today
        contract: Contract = PathContract(process, payoff, np.asarray(len(seen), np.int32))
        init = init, _remember(payoff, seen or [spots])
    elif past is not None:
        raise ValueError("past is for path-dependent payoffs only: leave it out")
    else:
        contract = Contract(process, payoff)
    if not is_built_in(payoff):
        check_payoff(payoff, contract.observed(0, init))
    option = Bermudan(model, contract, init, grid, exercise_today)
    limits.check_problem("option", option.horizon, width(option))
    return option


def _functions(contract: Contract, assets: int) -> dict[str, Any]:
    kind = type(contract)
    return {
        "step": Partial(kind.step, contract),
        "reward": Partial(kind.reward, contract),
        "factors": Partial(kind.factors, contract) if contract.has_factors else None,
        "min_continuation": min_continuation(contract, assets),
    }


def _in_years(model: BaseModel, today: Any) -> BaseModel:
    return jax.tree.map(
        lambda node: node._since(today) if isinstance(node, Dated) else node,
        model,
        is_leaf=lambda node: isinstance(node, Dated),
    )


def _remember(payoff: PathPayoff, seen: list[Array]) -> PyTree:
    first, *later = _arguments(payoff, seen)
    memory = payoff.first(first)
    for n, spots in enumerate(later, start=1):
        memory = payoff.update(spots, memory, n)
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), memory)


def _arguments(payoff: Any, values: Any) -> Any:
    """Built-in payoffs work on the host in float64. A user's is promised JAX arrays."""
    return values if is_built_in(payoff) else jax.tree.map(jnp.asarray, values)
