"""The limit of any simulation: a loop that only draws the engine's normals, with exponentials."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from musejax._base.compile import compiled
from musejax._engine.random import Stream

VOL = 0.2
MEAN = math.exp(VOL**2 / 2)


@functools.partial(compiled, static_argnums=(1, 2, 3))
def _exponentials(key, tiles, assets, lanes):
    def add(_, carry):
        stream, total = carry
        return stream.advance(lanes), total + jnp.exp(VOL * stream.normals((assets,), lanes))

    start = Stream.of(key), jnp.zeros((assets, lanes))
    return jax.lax.fori_loop(0, tiles, add, start)[1].mean() / tiles


def limit(assets, lanes, tiles, seed):
    """The mean of the exponentials of `lanes * tiles` nodes, which should be `MEAN`."""
    return float(_exponentials(np.array([0, seed], np.uint32), tiles, assets, lanes))
