"""Turn draws into Greeks, each with its label, and gather the reasons to take care."""

from typing import Any

import numpy as np

from musejax._analyses.greeks.likelihood import Weighted
from musejax._analyses.greeks.request import IN_SPOTS, has_jump, is_degenerate, takes_scores
from musejax._analyses.greeks.result import SCALARS, Greek
from musejax._analyses.greeks.rows import Rows
from musejax._analyses.greeks.today import payoff_greeks
from musejax._contracts.bermudan import Bermudan
from musejax._result import tails
from musejax._result.moments import Estimate
from musejax._result.tally import Tally

_TIE = 3  # standard errors

_FROZEN = "under a frozen, fitted exercise rule, whose error is not in the standard error"
_CONTINUOUS = "wrong if the payoff jumps, as a digital or a barrier does"
_ON_A_KINK = "wrong if paths sit on the payoff's kink, as a zero vol or a singular corr lets them"


class Report:
    def __init__(self, option: Bermudan) -> None:
        self.option = option
        self.assets = option._order or tuple(range(option._assets))
        self.found: dict[str, Greek] = {}
        self.warnings: list[str] = []
        self._stages = option.horizon - int(option.start)
        self._worth_doubting, self._remedy = True, "use the guided method"

    def doubt_value(self, draws: Weighted) -> None:
        # The control alone would make draws of zero look like information.
        value = draws.value if draws.paid else draws.value._replace(extremes=(0.0,))
        self.warnings += tails.doubts(value, self._stages)
        if value.audits:
            self._remedy = "give the guide factors"
        self._worth_doubting = draws.paid and value.n >= tails.FEW_DRAWS

    def decide(self, immediate: float | None, waiting: Estimate) -> bool:
        """Whether to exercise today."""
        if self.option.horizon == 0:
            return True
        floor = self.option.min_reward
        if immediate is None or (floor is not None and immediate <= floor):
            return False
        exercised = immediate > waiting.value
        if abs(immediate - waiting.value) <= _TIE * waiting.stderr:
            self.warnings.append(
                f"exercising today and waiting are within {_TIE} standard errors, and the Greeks "
                f"jump between the two; these are for {'exercising' if exercised else 'waiting'}: "
                "take more draws, or leave today out of dates for those of waiting"
            )
        return exercised

    def add_own(self, names: list[str]) -> None:
        zeros = np.zeros(len(self.assets))
        values = {"vega": zeros, "rho": 0.0, "theta": 0.0}
        if set(names) & set(IN_SPOTS):
            own = payoff_greeks(self.option)
            values |= {"delta": own.delta, "gamma": own.gamma}
            if own.kinked:
                self.warnings.append(
                    "the payoff has a kink at today's spots, so delta differs on either side and "
                    "gamma leaves the kink out: move a spot to the side that you need"
                )
        for name in names:
            self.found[name] = Greek(values[name], 0.0 if name in SCALARS else zeros.copy())

    def add_weighted(self, names: list[str], draws: Weighted, bias: Any, weight: float) -> None:
        if draws.rows is None:
            return
        tallies, d = draws.rows.tallies(), len(self.assets)
        parts = {"delta": tallies[:d], "gamma": tallies[d : 2 * d], "theta": tallies[2 * d :]}
        for name in names:
            self._add(name, parts[name], [bias and f"the value's draws are {bias}"], weight)

    def add_by_rule(self, names: list[str], rows: Rows, weight: float) -> None:
        reasons = [_FROZEN] * (self._stages > 1)
        reasons += [_CONTINUOUS] * (has_jump(self.option) and not takes_scores(self.option))
        reasons += [_ON_A_KINK] * is_degenerate(self.option.model)
        tallies, d = rows.tallies(), len(self.assets)
        others = iter(tallies[d:])
        for name in names:
            self._add(name, tallies[:d] if name == "vega" else [next(others)], reasons, weight)

    def _add(self, name: str, tallies: list[Tally], reasons: list[Any], weight: float) -> None:
        """An American option's Greek is a weighted sum of those of independent runs."""
        value, stderr = np.transpose([tally.moments.estimate for tally in tallies])
        if not np.isfinite(value).all():
            raise ValueError(
                f"{name} is NaN or infinite: give the payoff a finite derivative and the spots a "
                f"positive vol, or leave {name} out of which"
            )
        so_far = self.found.get(name, Greek(0.0, 0.0))
        value, stderr = so_far.value + weight * value, np.hypot(so_far.stderr, weight * stderr)
        if name in SCALARS:
            value, stderr = value.item(), stderr.item()
        bias = "; ".join(filter(None, [self.option._bias, *reasons])) or None
        self.found[name] = Greek(value, stderr, bias)
        if self._worth_doubting:
            self._doubt(name, tallies)

    def _doubt(self, name: str, tallies: list[Tally]) -> None:
        # With one stage, only the tails are judged: the value has answered for the audits.
        doubts = {
            i: found[0]
            for i, t in enumerate(tallies)
            if (found := tails.doubts(t, 1, remedy=self._remedy))
        }
        if not doubts:
            return
        first = next(iter(doubts))
        subject = name if len(tallies) == 1 else f"{name} of asset {self.assets[first]}"
        others = f" and {len(doubts) - 1:,} more" if len(doubts) > 1 else ""
        self.warnings.append(f"{subject}{others}: {doubts[first]}")
