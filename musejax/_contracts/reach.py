"""Whether a run's draws reach the rare, huge spots that hold the mean of a volatile asset.

Nothing in the draws themselves shows what they missed, but the model knows its forward. A spot of
n times the forward comes less than once in n draws, and the model knows what share of the forward
lies beyond that.
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy

from musejax._base.pytree import Stage, State, is_traced
from musejax._contracts.barrier import KnockOut
from musejax._contracts.contract import Contract

# With this share beyond n forwards, about 5% lies beyond the largest spot that n draws meet.
_UNREACHED = 0.002


def unreached_tail(
    contract: Contract | KnockOut, k: Stage, x: State, last: int, n: float
) -> list[str]:
    """A warning, if `n` draws from state `x` of stage `k` miss a part of the forward that pays."""
    if is_traced((contract, k, x)) or (law := contract.process.weighted_log_law()) is None:
        return []
    if isinstance(contract, KnockOut):
        capped = contract.barrier.up is not None
        return [] if capped else unreached_tail(contract.contract, k, x.market, last, n)
    mean, variance = (np.asarray(steps, float)[k:].sum(axis=0) for steps in law)
    beyond = scipy.special.ndtr((mean - math.log(max(n, 100))) / np.sqrt(variance + 1e-300))
    heavy = beyond > _UNREACHED
    if not heavy.any():
        return []
    spots = contract.observed(k, x)[0]

    def paid(growth: np.ndarray) -> float:
        grown = jnp.asarray(spots * growth)
        return abs(contract.pay(last, grown, contract.remember(last, grown, contract.memory(x))))

    # A put or a capped payoff is paid little there. A spread grows only if one asset does.
    heaviest = np.arange(heavy.size) == beyond.argmax()
    if not any(
        paid(1e8**some) > 10 * paid(1e4**some) for some in (heavy, heaviest, heavy ^ heaviest)
    ):
        return []
    return [
        f"the forward rests on spots too rare for {n:,.0f} draws to reach, so the value may be far "
        "too small and its error bar too: check the vol, or price the put and use parity"
    ]
