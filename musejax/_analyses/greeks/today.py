"""The payoff's own delta and gamma, which are the option's where it is exercised today."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._contracts.clauses import Date
from musejax._contracts.contract import Contract

_NUDGE = 1e-5  # of each spot, to look for a kink
_AT_ONCE = 64  # assets


class Own(NamedTuple):
    delta: np.ndarray
    gamma: np.ndarray
    kinked: bool


def payoff_greeks(option: Contract) -> Own:
    """For a payoff of the spots alone."""
    rules = option._rules
    spots = jnp.asarray(rules.spots_today(option.init), float)
    memory = rules.clauses.split(option.init).memory

    def paid(spots: jax.Array) -> jax.Array:
        amount = rules.clauses.holder_today(Date(0, 0.0, spots), memory)
        return jnp.asarray(amount, float).reshape(())

    slope = jax.grad(paid)

    def derivatives(spots: jax.Array, i: jax.Array) -> Any:
        axis = (jnp.arange(spots.size) == i).astype(spots.dtype)
        delta, gamma = jax.jvp(slope, (spots,), (axis,))
        nudge = _NUDGE * jnp.where(spots[i] == 0, 1, jnp.abs(spots[i]))
        up, down = slope(spots + nudge * axis)[i], slope(spots - nudge * axis)[i]
        # Across a kink, the slope changes by more than the curvature accounts for.
        jump = jnp.abs(up - down - 2 * nudge * gamma[i])
        return (
            delta[i],
            gamma[i],
            jump > 1e-3 * (jnp.abs(up) + jnp.abs(down) + nudge * abs(gamma[i])),
        )

    @jax.jit
    def of_all(spots: jax.Array) -> Any:
        return lax.map(lambda i: derivatives(spots, i), jnp.arange(spots.size), batch_size=_AT_ONCE)

    with jax.default_matmul_precision("highest"):
        delta, gamma, kinked = jax.device_get(of_all(spots))
    return Own(delta.astype(np.float64), gamma.astype(np.float64), bool(kinked.any()))
