"""Running a walk inside a user's `shard_map`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from musejax._base.pytree import PyTree


def per_device(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, for a function that never communicates between devices.

    `shard_map` tracks which values vary between devices, and refuses a loop whose carry starts as
    a constant and then varies. Every loop of a walk is like that. So the function is traced as
    for one device, and its results are marked as varying wherever any argument does.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*args)
    local = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    # The jit keeps the program whole: run equation by equation, it would be checked again.
    program, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*local)
    leaves = jax.tree.leaves(args)
    results = jaxpr_as_fun(program)(*leaves)
    varying = jnp.concatenate([leaf.ravel()[:0].astype(bool) for leaf in leaves]).any()
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [jnp.where(varying, x, x) for x in results]
    )
