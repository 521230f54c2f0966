"""Order statistics that a guide can differentiate."""

import jax
import jax.numpy as jnp


def largest(values: jax.Array, count: int) -> jax.Array:
    """The largest few, in order. Masking by index gives tied values distinct gradients."""
    found = []
    for _ in range(min(values.size, count)):
        best = jnp.arange(values.size) == jnp.argmax(values)
        found.append(jnp.where(best, values, 0.0).sum())
        values = jnp.where(best, -jnp.inf, values)
    return jnp.stack(found)
