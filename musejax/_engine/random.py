"""Counter-based randomness: a node's numbers depend on the key, its stage and its rank alone.

The generator is Threefry-2x32 with all 20 rounds, that of `jax.random`. Each hash gives two normals
by the Box-Muller transform. They reach 6.76 in float32 and 9.49 in float64, where those of
`jax.random.normal` reach 5.42 and 8.29. A problem that declares no noise gets a key for each node.
`_estimator/keys.py` lists what each derived key is for.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from musejax._base.bits import minus_twice_log, threefry
from musejax._base.checks import Array, brief, whole
from musejax._base.pytree import Number
from musejax._engine.fusion import materialise, pair
from musejax._engine.shapes import Key

# Names the mapping from keys to draws. Stored runs record it, and migrate if it has changed. Change
# it with any change to that mapping, here or in a walk's order.
STREAM = "threefry2x32-20/box-muller/2"

# The second counter word says what a node uses the output for. Normals count up from zero.
_LOW_BITS = np.uint32(1 << 30)
_DECISIONS = np.uint32(1 << 31)


def key_words(key: Any) -> Key:
    """A seed, a typed key or an old-style key as two uint32 words. Seed s means `key(s)`."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    elif isinstance(key, jax.core.Tracer) and key.shape == () and key.dtype.kind in "iu":
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    elif isinstance(key, int | np.integer) or getattr(key, "shape", None) == ():
        seed = whole("key", key, minimum=0, maximum=2**64 - 1)
        return np.array(divmod(seed, 2**32), np.uint32)
    if getattr(key, "dtype", None) != np.uint32 or key.shape not in ((2,), (4,)):
        raise TypeError(f"key is {brief(key)}: pass an int or one JAX key, and vmap over several")
    return key if key.shape == (2,) else fold(key[:2], key[2], key[3])


def fold(key: Key, first: Any, second: Any = 0) -> UInt32[Array, "*keys 2"]:
    """The key numbered `(first, second)` under `key`. On the host it stays in NumPy."""
    xp: Any = jnp if any(isinstance(x, jax.Array) for x in (key, first, second)) else np
    with np.errstate(over="ignore"):
        words = threefry(key, xp.asarray(first, np.uint32), xp.asarray(second, np.uint32))
    return xp.stack(words, axis=-1)


class Stream(NamedTuple):
    """The randomness of one sequence of nodes. Lane i of the next tile has rank `rank + i`."""

    state: UInt32[jax.Array, "*streams 3"]  # the key's two words, and the rank
    # What each lane adds to the rank, if not its own number.
    places: UInt32[jax.Array, "lanes"] | None = None

    @classmethod
    def of(cls, key: UInt32[Array, "*streams 2"]) -> "Stream":
        """The stream under a key, or a stack of them under a stack of keys."""
        return cls(jnp.concatenate([key, jnp.zeros_like(key[..., :1])], axis=-1))

    @classmethod
    def per_stage(cls, key: Key, stages: int) -> "Stream":
        return cls.of(fold(key, jnp.arange(stages, dtype=jnp.uint32)))

    @property
    def rank(self) -> jax.Array:
        return self.state[2]

    def advance(self, count: Number) -> "Stream":
        """Move past `count` nodes. Long before ranks would wrap, go on under the next key."""
        rank = self.rank + jnp.asarray(count, jnp.uint32)
        spent = rank >> 31
        state = jnp.stack([self.state[0], self.state[1] + spent, rank * (1 - spent)])
        return self._replace(state=state)

    def shared(self, lanes: int, by: int, only: Number) -> "Stream":
        """If `only`, each run of so many lanes gets the same numbers."""
        if by == 1:
            return self
        lane = lax.iota(jnp.uint32, lanes)
        return self._replace(places=jnp.where(only, lane - lane % by, lane))

    def _words(self, lanes: int, purpose: Number) -> tuple[jax.Array, jax.Array]:
        places = lax.iota(jnp.uint32, lanes) if self.places is None else self.places
        return threefry(self.state, self.rank + places, purpose)

    def bits(self, lanes: int, index: Number = 0) -> UInt32[jax.Array, "*index lanes"]:
        """Each lane's `index`-th uniform 32-bit word, independent of its noise."""
        return self._words(lanes, _DECISIONS + jnp.asarray(index, jnp.uint32))[0]

    def keys(self, lanes: int, index: Number = 0) -> jax.Array:
        """Each lane's `index`-th JAX key."""
        words = jnp.stack(self._words(lanes, jnp.asarray(index, jnp.uint32)), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def normals(self, shape: tuple[int, ...], lanes: int) -> Float[jax.Array, "*shape lanes"]:
        """Standard normals, two from each hash, by Box and Muller.

        The radius has 32 bits behind it and reaches 6.76; in float64 it has 64 and reaches 9.49.
        """
        size = math.prod(shape)
        dtype = jnp.result_type(float)

        def uniforms() -> jax.Array:
            pairs = lax.iota(jnp.uint32, (size + 1) // 2)[:, None]
            a, b = self._words(lanes, pairs)
            u = a.astype(dtype)
            turn = lax.bitcast_convert_type(b, jnp.int32).astype(dtype)
            if dtype == jnp.float64:
                low_a, low_b = self._words(lanes, pairs + _LOW_BITS)
                u += (low_a + 0.5) * 2.0**-32
                turn += (low_b + 0.5) * 2.0**-32
            else:
                u += 0.5
                turn += 0.5
            # A CPU loop has one output. As a complex number it holds both words of one hash.
            return lax.complex(u * 2.0**-32, turn * 2.0**-31)

        def gaussians() -> jax.Array:
            radius = jnp.sqrt(minus_twice_log(point.real))
            t = point.imag
            # cos(πt) and sin(πt), each as the sine of an angle within a quarter turn.
            for_cos = 0.5 - jnp.abs(t)
            for_sin = jnp.copysign(0.5 - jnp.abs(for_cos), t)
            return radius * _sin_pi(pair(for_cos, for_sin))

        # Flat, since a loop that reads one part of a complex row ends each row in scalar steps.
        point = materialise(uniforms, self.rank).reshape(-1)
        return materialise(gaussians, self.rank).reshape(-1, lanes)[:size].reshape(*shape, lanes)


def _sin_pi(y: jax.Array) -> jax.Array:
    """sin(πy) for |y| <= 1/2. XLA's CPU sine is scalar; this series is exact to float32."""
    if y.dtype == jnp.float64:
        return jnp.sin(math.pi * y)
    c = [(-1) ** i * math.pi ** (2 * i + 1) / math.factorial(2 * i + 1) for i in range(7)]
    y2 = y * y
    y4 = y2 * y2
    return y * (c[0] + c[1] * y2 + y4 * (c[2] + c[3] * y2 + y4 * (c[4] + c[5] * y2 + c[6] * y4)))
