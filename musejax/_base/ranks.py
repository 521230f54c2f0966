"""Order statistics that a guide can differentiate."""

import jax
import jax.numpy as jnp
from jax import lax

_ALL = 6  # Up to this many values are all ranked.
_FEW = 4  # Of more values, only this many of the largest are.


def leaders(values: jax.Array) -> jax.Array:
    """The largest few in order, and two soft maxima that stand for any others."""
    if values.size <= _ALL:
        return jnp.stack(_largest(values, values.size))
    found, fixed = _largest(values, _FEW), lax.stop_gradient(values)
    top = lax.stop_gradient(found[0])
    width = 2.5 * jnp.abs(fixed - fixed.mean()).mean() + 1e-3 * jnp.abs(top) + 1e-30
    wide = jnp.exp((values - top) / width)
    soft = [jnp.log((wide**4).sum()) / 4, jnp.log(wide.mean())]
    return jnp.stack(found + [top + width * x for x in soft])


def _largest(values: jax.Array, count: int) -> list[jax.Array]:
    """Values that differ only in their last bits may swap. Tied ones have distinct gradients.

    The index takes the place of those bits, because `argmax` is ten times slower than `max`.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(values).astype(jnp.float32), jnp.int32)
    ordered = bits ^ ((bits >> 31) & (2**31 - 1))
    keys = (ordered | (2 ** (values.size - 1).bit_length() - 1)) - lax.iota(jnp.int32, values.size)
    found, best = [], keys.max()
    for _ in range(count):
        found.append(jnp.where(keys == best, values, 0.0).sum())
        best = jnp.where(keys < best, keys, -(2**31)).max()
    return found
