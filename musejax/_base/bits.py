"""Random bits from a key and a counter, and normals from such bits."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with all 20 rounds (Salmon et al. 2011), the generator of `jax.random`.

    It is spelled out because JAX's primitive becomes a rolled loop on CPU, which cannot fuse.
    All arguments are uint32, in NumPy or JAX arrays.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a = first + key[0]
    b = second + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


def quantile(words: jax.Array) -> jax.Array:
    """The standard normals that these uniform words are the quantiles of, from the middle on."""
    signed = lax.bitcast_convert_type(words, jnp.int32)
    if jnp.result_type(float) == jnp.float64:
        return math.sqrt(2) * lax.erf_inv((signed.astype(float) + 0.5) * 2.0**-31)
    # In whole numbers, or XLA would round the distance from the nearer end to zero.
    odd = (signed >> 7) | 1
    x = odd.astype(float) * 2.0**-24
    near = (2**24 - jnp.abs(odd)).astype(float) * 2.0**-24
    # XLA's is several times slower. This polynomial is fitted to SciPy's, to float32's last digit.
    nodes = 1.25 * np.cos(np.pi * (np.arange(99) + 0.5) / 99)
    at = np.sqrt(-np.expm1(4 - (nodes + 3.25) ** 2))
    series = np.polyfit(nodes, math.sqrt(2) * scipy.special.erfinv(at) / at, 15).tolist()
    t = jnp.sqrt(4 + minus_twice_log(near * (2 - near)) / 2) - 3.25
    return x * functools.reduce(lambda total, c: total * t + c, series)


def minus_twice_log(u: jax.Array) -> jax.Array:
    """-2 log(u) for 0 < u <= 1, to 3 parts in 10^7. XLA's log is slower: it takes any float."""
    if u.dtype == jnp.float64:
        return -2 * jnp.log(u)
    # u = 2^exponent m with m between √½ and √2, and log(m) = 2 artanh(s).
    bits = lax.bitcast_convert_type(u, jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    m = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    s = (m - 1) / (m + 1)
    c = [-4 / (2 * i + 1) for i in range(5)]
    s2 = s * s
    s4 = s2 * s2
    series = c[0] + c[1] * s2 + s4 * (c[2] + c[3] * s2 + c[4] * s4)
    return -2 * math.log(2) * exponent.astype(u.dtype) + s * series
