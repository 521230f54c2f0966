"""Running a walk inside a user's `vmap`, `shard_map` or `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from musejax._base.pytree import PyTree


def as_one_call(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, for a walk, which JAX's transformations must not look into.

    `vmap` runs it once for each case. Batched, every loop would wait for the slowest case, and
    keep a copy of each case's whole stack. Differentiating it is an error.

    `shard_map` tracks which values vary between devices, and refuses a loop whose carry starts as
    a constant and then varies. Every loop of a walk is like that. So the function is traced as
    for one device, and its results are marked as varying wherever any argument does.
    """
    local = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    # The jit keeps the program whole: run equation by equation, it would be checked again.
    program, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)(*local)

    @_not_differentiable
    @sequential_vmap
    def call(closed_over: list[Any], leaves: list[Any]) -> list[Any]:
        results = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, closed_over))(*leaves)
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return results
        varying = jnp.concatenate([leaf.ravel()[:0].astype(bool) for leaf in leaves]).any()
        return [jnp.where(varying, x, x) for x in results]

    results = call(list(program.consts), jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _not_differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    guarded = jax.custom_jvp(functools.partial(function))

    @guarded.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            "sample cannot be differentiated: the derivative of Δ_N / p(N) holds an indicator and "
            "has infinite variance, so its error bars would be wrong. Use mj.greeks, or mj.price, "
            "which can be differentiated once"
        )

    return guarded
