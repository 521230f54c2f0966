"""What each Greek of a trade moves, by which routes it may be found, and why a trade lacks one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from musejax._analyses.derivatives.paths import has_scores, may_jump
from musejax._analyses.derivatives.plan import Figure, Route, Term
from musejax._analyses.derivatives.state import MovableState
from musejax._analyses.derivatives.stencil import Input
from musejax._base.compile import compiled
from musejax._base.functions import has_functions
from musejax._base.pytree import PyTree, State
from musejax._contracts.american import American
from musejax._contracts.bermudan import Bermudan
from musejax._contracts.clauses import rules_of
from musejax._contracts.contract import Contract
from musejax._contracts.padding import in_common_form
from musejax._contracts.swing import Swing
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.lanewise import lanewise
from musejax._guides.origin import along_fixed_noise
from musejax._market.dates import Dated
from musejax._market.inputs import numbers
from musejax._models.hull_white import HullWhite
from musejax._problem.control import own_state
from musejax._problem.problem import Problem

Trade = Contract | Swing

IN_SPOTS = "delta", "gamma", "cross_gamma"
_FIELDS = dict.fromkeys(IN_SPOTS, "spot") | {"vega": "vol", "rho": "rate"}
_FEW = 8  # assets, for which differences are affordable
_PATHS = 256  # that show how far the spots spread
_USUAL_RATE = 0.05
_ZERO_RATE = 1e-5  # Rounding would hide a step that stays on a smaller rate's side of zero.


class Inputs:
    """Those of one trade, each made when it is first needed."""

    def __init__(self, trade: Trade) -> None:
        self.trade = trade
        self._terms = trade._terms
        self._model = trade.model
        self._has_met_barrier = isinstance(trade, Bermudan) and trade._has_met_barrier
        self._contract = trade if isinstance(trade, Contract) else Contract(self._terms)
        self.assets = self._contract._assets
        # Whether `given` has set its first state, which then does not follow the model.
        states = map(jax.tree.leaves, (trade.init, trade._rebuilt(self._terms).init))
        self._is_given = bool(trade.start) or not all(map(np.array_equal, *states))

    def lacks(self, name: str) -> str | None:
        """Why the trade has no such Greek, or None if it has."""
        reason = self._model._lacks(_FIELDS[name]) if name in _FIELDS else None
        vols = np.size(getattr(self._model, "vol", 0))
        if name == "vega" and self._is_own and vols != self.assets:
            return reason or "the model's field vol is not one number for each asset"
        if name in IN_SPOTS and not (reason or self._has_field or self._state.moves_each_spot):
            return "the model's state cannot move each spot alone"
        return reason

    def figure(self, name: str) -> Figure:
        sizes = {"cross_gamma": self.assets * (self.assets + 1) // 2, "rho": 1, "theta": 1}
        has_score = isinstance(self.trade, Contract) and self.trade._no_score() is None
        if name == "theta":
            has_score &= self._contract._rules.has_density and not isinstance(self.trade, American)
        routes = [Route.WEIGHTS] * (has_score and name in (*IN_SPOTS, "theta"))
        routes += [Route.PATHS] * ("gamma" not in name)
        terms = functools.cache(functools.partial(self._entries, name))
        return Figure(
            sizes.get(name, self.assets), terms, (*routes, Route.DIFFERENCES), self.assets > _FEW
        )

    def is_too_dear(self, name: str) -> bool:
        """Whether each of many assets would surely take differences."""
        figure = self.figure(name)
        if not figure.is_dear or figure.size == 1 or figure.routes[0] == Route.WEIGHTS:
            return False
        is_scored = name == "vega" and has_scores(self.trade)
        return figure.routes[0] != Route.PATHS or not (is_scored or self._is_smooth)

    def _entries(self, name: str) -> list[list[Term]]:
        if name == "cross_gamma":
            return [self._cross(i, j) for i in range(self.assets) for j in range(i, self.assets)]
        if name == "gamma":
            return [self._cross(i, i) for i in range(self.assets)]
        made: dict[str, Callable[[], list[Input]]]
        made = {"vega": self._vols, "rho": self._rates, "theta": self._dates}
        made["delta"] = lambda: self._spots
        return [[Term(x, 1)] for x in made[name]()]

    def _cross(self, i: int, j: int) -> list[Term]:
        """By the bend along a direction that moves both spots, less that of each."""
        first, second = self._spots[i], self._spots[j]
        if i == j:
            return [Term(first, 2), Term(first, 1, -self._curving[i])]
        (a,), (b,) = first.scales, second.scales
        both = a * self._axis(i) + b * self._axis(j)
        diagonal = Input(lambda by: self._along(both, by), (1.0,))
        return [
            Term(diagonal, 2, 1 / (2 * a * b)),
            Term(first, 2, -a / b / 2),
            Term(second, 2, -b / a / 2),
        ]

    @functools.cached_property
    def _spots(self) -> list[Input]:
        """Each has the range of two thirds of its last values as its scale."""
        today = self._today
        low, high = np.quantile(self._last, [0.16, 0.84], axis=1)
        with np.errstate(all="ignore"):
            spread = np.where(self._curving, today * np.log(high / low), high - low)
        scales = np.where(spread > 1e-4 * abs(today), spread, abs(today) / 10 + (today == 0))
        return [
            Input(functools.partial(self._along, self._axis(i)), (scale,))
            for i, scale in enumerate(scales.tolist())
        ]

    @functools.cached_property
    def _last(self) -> np.ndarray:
        if not self.trade.horizon:
            return self._today[:, None]
        return np.asarray(_last_spots(in_common_form(current(self._contract, None)[0])._parts[0]))

    @functools.cached_property
    def _today(self) -> np.ndarray:
        return np.asarray(self._spots_in(self.trade.init), float)

    @functools.cached_property
    def _curving(self) -> np.ndarray:
        """1 over each spot that stays positive, and else 0. Values are smoother in its log."""
        is_positive = (self._last.min(axis=1) > 0) & (self._today > 0)
        return is_positive / np.where(is_positive, self._today, 1)

    def _along(self, direction: np.ndarray, by: float) -> Trade:
        shift = by * direction
        return self._with_spots(shift * scipy.special.exprel(shift * self._curving))

    def _vols(self) -> list[Input]:
        def moved(i: int, by: float) -> Problem:
            shift = by * self._axis(i) if self.assets > 1 else by
            return self._with(model=self._model._shifted("vol", shift))

        scales = np.broadcast_to(self._model._usual_vol, self.assets).tolist()
        return [
            Input(functools.partial(moved, i), (abs(scale) or 0.1,), self._is_smooth)
            for i, scale in enumerate(scales)
        ]

    def _rates(self) -> list[Input]:
        """Early exercise begins to pay where a rate passes zero, so no difference does."""
        model: Any = self._model
        rates = np.ravel(numbers(model.rate))
        nearest = float(rates[np.abs(rates).argmin()])
        nearest *= abs(nearest) > _ZERO_RATE
        is_short_rate = isinstance(model, HullWhite)
        has_choice = self._terms.is_option or isinstance(self.trade, Swing)
        has_edge = has_choice and self.trade.horizon > 1 and not is_short_rate
        scale = float(np.mean(model._usual_vol)) if is_short_rate else 4 * abs(nearest) * has_edge
        scale = min(scale or _USUAL_RATE, _USUAL_RATE)
        scales = (scale,) if self._is_smooth else (scale, 4 * _USUAL_RATE)

        def moved(by: float) -> Problem:
            if has_edge and nearest * (nearest + by) < 0:
                raise ValueError("rate would pass zero")
            return self._with(model=model._shifted("rate", by))

        return [Input(moved, scales, self._is_smooth, is_at_edge=has_edge and not nearest)]

    def _dates(self) -> list[Input]:
        trade, terms = self.trade, self._terms
        # With today as the only date, any later one gives the clock somewhere to move.
        terms = terms if trade.horizon else terms._replace(grid=np.array([[0.0, 1.0]]))
        now = float(self._contract.times[trade.start - 1]) if trade.start else 0.0
        until = float(terms.grid[terms.grid > now].min())
        until = trade._years_to_an_event if isinstance(trade, American) else until
        # A user's functions need not hold before today, and nor does a table before its last entry.
        past = [x.times[x.times <= now] for x in vars(self._model).values() if isinstance(x, Dated)]
        is_known = not (now or self._is_own or has_functions(self._model))
        since = np.concatenate([[-np.inf], *past]).max() if is_known else now

        def moved(by: float) -> Problem:
            if not since <= now + by < until:
                raise ValueError("today would pass a date")
            if isinstance(trade, American):
                return trade._later(by)
            return self._with(grid=terms.later(now, until, by).grid)

        return [Input(moved, (until - now,))]

    @functools.cached_property
    def _is_smooth(self) -> bool:
        option = current(self._contract._parts[0], None)[0]
        moved = jax.tree.map(lambda _: False, option)
        moved = moved._replace(init=jax.tree.map(lambda _: True, option.init))
        return bool(option.horizon) and not may_jump(option, moved)

    def _axis(self, i: int) -> np.ndarray:
        return np.eye(1, self.assets, i)[0]

    def _with(self, **terms: object) -> Trade:
        moved = self.trade._rebuilt(self._terms._replace(**terms))
        if self._is_given:
            return moved._replace(init=self.trade.init, start=self.trade.start)
        if isinstance(moved, Bermudan) and moved._has_met_barrier != self._has_met_barrier:
            raise ValueError("spot would pass the barrier")
        return moved

    @property
    def _is_own(self) -> bool:
        return self._model._negative_spots is None

    @property
    def _has_field(self) -> bool:
        """Whether the spots are moved in the model, and not in the first state."""
        spot = vars(self._model).get("spot")
        return spot is not None and np.size(spot) == self.assets and not self._is_given

    def _with_spots(self, by: np.ndarray) -> Trade:
        if self._has_field:
            shape = np.shape(vars(self._model)["spot"])
            return self._with(model=self._model._shifted("spot", by.reshape(shape)))
        init = self._state.with_spots(self._today + by)
        if self._is_given:
            return self.trade._replace(init=init)
        return self._with(market=self._market(init))

    def _market(self, x: State) -> State:
        x = own_state(x).market if isinstance(self.trade, Swing) else x
        return self._contract._rules.market(x)

    def _spots_in(self, x: State) -> Any:
        """Of a first state."""
        rules, start = self._contract._rules, int(self.trade.start)
        moment = start if rules.ends is None else int(rules.ends[start])
        return rules.process.spots(max(moment - rules.today_is_stage, 0), self._market(x))

    @functools.cached_property
    def _state(self) -> MovableState:
        return MovableState(self.trade.init, self._spots_in)


@functools.partial(compiled, light=True)
def _last_spots(option: Problem) -> jax.Array:
    """(assets, paths), of paths that never stop."""
    batch, rules = Batch(option), rules_of(option)

    def spots(k: jax.Array, x: State) -> Any:
        return rules.date(rules._moment(k), rules.market(x)).spots

    def arrive(k: jax.Array, x: State, *_: PyTree) -> PyTree:
        return x, None, lanewise(functools.partial(spots, k), x)

    return jnp.asarray(along_fixed_noise(batch, batch.start(_PATHS), lambda k, z: z, arrive))[-1]
