"""Keys that stand in for a lattice in a fit, where the step hides its noise behind one.

A few hundred keys at random have a mean that is off by some hundredths of a step's noise. Every
state of a stage shares them, so that error acts as a drift, and can outweigh the true one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.pytree import Stage, State
from musejax._base.rows import numbers
from musejax._engine.batch import Batch
from musejax._engine.random import Stream, fold
from musejax._guides.tuning import Lattices


def even_keys(batch: Batch, k: Stage, x: State, count: int) -> jax.Array:
    """So many keys, at even quantiles of how far they move these states in the main direction.

    Their order is random, so that a part of them varies as fresh keys would.
    """
    size, states = Lattices.KEY_POOL, jax.tree.leaves(x)[0].shape[-1]
    pool = Stream.of(fold(np.zeros(2, np.uint32), k)).keys(size)
    after = batch.step(k + 1, jax.tree.map(lambda y: y.repeat(size, -1), x), jnp.tile(pool, states))
    moves = numbers(after).reshape(-1, size)
    moves -= moves[:, :1]  # Exactly zero, then, for a number that the noise does not move.
    moves -= moves.mean(1, keepdims=True)
    moves /= jnp.abs(moves).mean(1, keepdims=True)
    moves = jnp.where(jnp.isfinite(moves), moves, 0)

    def sharpened(_: jax.Array, score: jax.Array) -> jax.Array:
        score = moves @ score @ moves
        return score / (jnp.abs(score).max() + 1e-30)

    score = lax.fori_loop(0, 4, sharpened, jnp.ones(size).at[size // 2 :].set(0))
    return pool[..., jnp.sort(jnp.argsort(score)[size // count // 2 :: size // count])]
