"""The vol at which an option has a given price."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from musejax._analyses.estimate import estimate
from musejax._base.checks import Array, brief, floats, whole
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_mesh
from musejax._contracts.contract import Contract, is_option
from musejax._driver.devices import Devices
from musejax._engine.random import fold, key_words
from musejax._estimator.keys import LAST_PRICE
from musejax._guides.reach import Unreached
from musejax._market.inputs import numbers
from musejax._methods.guided import Guided
from musejax._models.gbm import Lognormal
from musejax._models.model import Model
from musejax._result.display import plus_minus
from musejax._result.result import Result

# The vols that are tried: as fractions, and else as multiples of the model's own.
_FRACTIONS, _MULTIPLES = (1e-3, 4.0), (1e-3, 30.0)
_SEARCH_DRAWS, _MOST_TRIES = 8192, 40
_BUMP = 0.02  # Vega is taken across this share of the vol.
_LEAP = 3.0  # A try multiplies or divides the vol by this at most.
_VAGUE = 0.1  # A standard error of this share of the vol leaves it unknown.


class ImpliedVol(NamedTuple):
    """A vol and its standard error, with the result of the last price that it rests on."""

    value: float
    stderr: float
    vega: float
    result: Result

    def __repr__(self) -> str:
        bias = self.result.remaining_bias
        notes = [] if bias is None else [f"extrapolated, and about {bias / abs(self.vega):.1g} off"]
        return "; ".join([plus_minus(self.value, self.stderr), *notes, *self.result.warnings])


@outside_any_mesh
def implied_vol(
    option: Contract, price: float, *, key: int | Array, n: int = 100_000, devices: Devices = None
) -> ImpliedVol:
    """The one flat vol, for all assets, at which `estimate` gives `price`.

    The search starts from the option's own vol. If the price is not monotone in vol, as a barrier's
    may not be, it finds a solution near there.

    Args:
        option: from `bermudan`, `american` or `swaption`, on a model with a `vol`.
        price: the quote.
        key: as for `estimate`.
        devices: as for `estimate`.
        n: the draws of the last price, which sets the standard error. The search takes fewer.

    Returns:
        `value`, `stderr`, the `vega` there, and the last price as a `Result`.

    Raises:
        ValueError: if the quote is what exercise today pays, or hardly depends on vol, or lies
            outside the prices of vols from 0.001 to 4. For a model whose vol is no fraction, those
            run from a thousandth to 30 times the option's own.

    Examples:
        >>> option = mj.american(mj.GBM(36, 0.3, 0.06), mj.Put(40), maturity=1)
        >>> mj.implied_vol(option, 4.4867, key=0).value  # about 0.2
    """
    if is_traced((option, price, key)):
        raise TypeError("implied_vol runs on the host: under jit or grad, solve with mj.price")
    if not is_option(option) or int(option.start):
        raise TypeError(f"option is {brief(option)}: pass what mj.bermudan or mj.american returns")
    model: Any = option.model
    if isinstance(model, Model) or not hasattr(model, "vol"):
        raise ValueError(f"{type(model).__name__} has no one vol: calibrate it with mj.price")
    price, n = float(floats("price", price, max_ndim=0)), whole("n", n, minimum=2)
    if option.horizon == 0:
        raise ValueError("option expires today, so its price does not depend on vol")
    own = float(np.mean(numbers(model.vol)))
    if isinstance(model, Lognormal):
        ends, own, model = _FRACTIONS, own or 0.2, model._replace(vol=np.zeros(()))
    elif own:
        flat = model._shifted("vol", -getattr(model.vol, "_table", model.vol))  # A Curve's too.
        ends, model = (own * _MULTIPLES[0], own * _MULTIPLES[1]), flat
    else:
        raise ValueError("option has a vol of 0: pass one whose vol is a first guess")
    words = np.asarray(key_words(key))

    def priced(vol: float, draws: int = min(n, _SEARCH_DRAWS), key: Array = words) -> Result:
        moved = option._with(model=model._shifted("vol", vol))
        return estimate(moved, key, draws, method=Guided(), devices=devices, progress=False)

    immediate = option.immediate()
    if immediate is not None and math.isclose(price, immediate, rel_tol=1e-9):
        raise ValueError(
            f"price is {price:g}, which is what exercise today pays, so it does not depend on vol: "
            "any vol that is low enough fits. Use a quote with time value"
        )
    vol = _search(priced, price, float(np.clip(own, *ends)), ends)
    low, high = (priced(vol * (1 + side * _BUMP)) for side in (-1, 1))
    vega = (high.continuation - low.continuation) / (2 * _BUMP * vol)
    vega_error = math.hypot(high.stderr, low.stderr) / (2 * _BUMP * vol)
    last = priced(vol, n, fold(words, 0, LAST_PRICE))
    step = (price - last.continuation) / vega if vega else math.inf
    stderr = math.hypot(last.stderr, step * vega_error) / abs(vega) if vega else math.inf
    if not max(stderr, abs(step)) < _VAGUE * vol or abs(vega) < 3 * vega_error:
        raise ValueError(
            f"price {price:g} hardly depends on vol: near {vol:.3g} the option is worth "
            f"{plus_minus(last.value, last.stderr)}, and vega is {plus_minus(vega, vega_error)}. "
            "Use a quote nearer the money, or with more time left"
        )
    return ImpliedVol(vol + step, stderr, vega, last)


def _search(
    priced: Callable[[float], Result], price: float, vol: float, ends: tuple[float, float]
) -> float:
    """A vol near the solution: by secants, which stay inside a bracket once there is one.

    It follows the value of waiting, which still moves where exercise today is best.
    """
    tried: dict[float, Result] = {}

    def miss(vol: float) -> float:
        if vol not in tried:
            tried[vol] = priced(vol)
        return tried[vol].continuation - price

    before = vol
    vol = float(np.clip(vol * (0.8 if miss(vol) > 0 else 1.25), *ends))
    immediate = tried[before].immediate
    for _ in range(_MOST_TRIES if immediate is None or price > immediate else 0):
        rise, noise = miss(vol) - miss(before), math.hypot(tried[vol].stderr, tried[before].stderr)
        if abs(miss(vol)) <= tried[vol].stderr:
            return vol
        # Where the price is flat, it should rise later.
        guess = math.copysign(math.inf, -miss(vol))
        if abs(rise) > 3 * noise:
            guess = vol - miss(vol) * (vol - before) / rise
        vols = sorted(tried)
        brackets = [(a, b) for a, b in zip(vols, vols[1:], strict=False) if miss(a) * miss(b) < 0]
        if brackets:
            low, high = min(brackets, key=lambda pair: abs(pair[0] - vol))
            guess = guess if low < guess < high else math.sqrt(low * high)
        else:
            guess = float(np.clip(np.clip(guess, vol / _LEAP, vol * _LEAP), *ends))
        if guess in tried:
            break
        if abs(guess - vol) < _BUMP / 4 * vol:
            return guess
        before, vol = vol, guess
    for end in ends:
        with contextlib.suppress(Unreached):
            miss(end)
    least, most = (f(r.value for r in tried.values()) for f in (min, max))
    if least < price < most:
        raise ValueError(f"price {price:g} lies far from the option's own vol: pass a closer guess")
    raise ValueError(
        f"price is {price:g}, outside the range from {least:.6g} to {most:.6g} that vols from "
        f"{min(tried):.3g} to {max(tried):.3g} give: check the quote, the spot and the rates"
    )
