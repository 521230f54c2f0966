"""The Greeks of a payoff of the spots alone, for an option that is exercised today."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._analyses.derivatives.report import Slope
from musejax._contracts.clauses import Date
from musejax._contracts.contract import Contract

_NUDGE = 1e-5  # of each spot, to look for a kink
_AT_ONCE = 64  # assets
_KINKED = (
    "the payoff has a kink at today's spots, so delta differs on either side and gamma leaves the "
    "kink out: move a spot to the side that you need"
)


def payoff_greeks(option: Contract, name: str) -> list[Slope]:
    """The entries of "delta", "gamma" or "cross_gamma"."""
    rules = option._rules
    spots = jnp.asarray(rules.spots_today(option.init), float)
    memory = rules.clauses.split(option.init).memory

    def paid(spots: jax.Array) -> jax.Array:
        amount = rules.clauses.holder_today(Date(0, 0.0, spots), memory)
        return jnp.asarray(amount, float).reshape(())

    slope = jax.grad(paid)

    def derivatives(i: jax.Array) -> Any:
        axis = (jnp.arange(spots.size) == i).astype(spots.dtype)
        delta, gamma = jax.jvp(slope, (spots,), (axis,))
        nudge = _NUDGE * jnp.where(spots[i] == 0, 1, jnp.abs(spots[i]))
        up, down = slope(spots + nudge * axis)[i], slope(spots - nudge * axis)[i]
        # Across a kink, the slope changes by more than the curvature accounts for.
        jump = jnp.abs(up - down - 2 * nudge * gamma[i])
        is_kinked = jump > 1e-3 * (jnp.abs(up) + jnp.abs(down) + nudge * abs(gamma[i]))
        return {"delta": delta[i], "gamma": gamma[i], "cross_gamma": gamma}[name], is_kinked

    with jax.default_matmul_precision("highest"):
        found, is_kinked = jax.device_get(
            lax.map(derivatives, jnp.arange(spots.size), batch_size=_AT_ONCE)
        )
    if name == "cross_gamma":
        first, second = np.triu_indices(spots.size)
        found, is_kinked = found[first, second], is_kinked[first]
    return [
        Slope(float(x), 0.0, 0.0, doubts=(_KINKED,) * bool(k))
        for x, k in zip(found, is_kinked, strict=True)
    ]
