"""Running a walk inside a user's `vmap`, `shard_map` or `grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jax.sharding import PartitionSpec

from musejax._base.pytree import PyTree


def as_one_call(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, for a walk, which JAX's transformations must not look into.

    The function must close over no tracer.

    `vmap` runs it once for each case. Batched, every loop would wait for the slowest case, and
    keep a copy of each case's whole stack. Differentiating it is an error.

    `shard_map` tracks which values vary between devices, and refuses a loop whose carry starts as
    a constant and then varies. Every loop of a walk is like that. So the function is traced as
    for one device, and its results are marked as varying wherever any argument does.
    """
    whole = jax.jit(function)  # Run equation by equation, it would be checked again.

    @_not_differentiable
    @_case_by_case
    def call(*args: PyTree) -> PyTree:
        local = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
        program, shapes = jax.make_jaxpr(whole, return_shape=True)(*local)
        leaves = jax.tree.leaves(args)
        results = jaxpr_as_fun(program)(*leaves)
        if jax.sharding.get_abstract_mesh().manual_axes:
            varying = jnp.concatenate([leaf.ravel()[:0].astype(bool) for leaf in leaves]).any()
            results = [jnp.where(varying, x, x) for x in results]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call(*args)


def _case_by_case(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Under `vmap` it runs in a loop. Where the cases are sharded, each device runs its own."""
    batchable = custom_vmap(function)

    @batchable.def_vmap
    def each(size: int, batched: PyTree, *args: PyTree) -> tuple[PyTree, PyTree]:
        structure: Any
        (leaves, structure) = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)
        cases = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        common = {i: leaf for i, leaf in enumerate(leaves) if not flags[i]}

        def loop(cases: dict[int, jax.Array], common: dict[int, jax.Array]) -> PyTree:
            def run(case: dict[int, jax.Array]) -> PyTree:
                return batchable(*structure.unflatten(jax.tree.leaves(case | common)))

            return lax.map(run, cases)

        sharding = jax.typeof(next(iter(cases.values()))).sharding
        if sharding.spec[0] is not None:
            split = PartitionSpec(sharding.spec[0])
            whole = PartitionSpec()
            loop = jax.shard_map(
                loop, mesh=sharding.mesh, in_specs=(split, whole), out_specs=split, check_vma=False
            )
        results = loop(cases, common)
        return results, jax.tree.map(lambda _: True, results)

    return batchable


def _not_differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    guarded = jax.custom_jvp(functools.partial(function))

    @guarded.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> Any:
        raise TypeError(
            "sample cannot be differentiated: the derivative of Δ_N / p(N) holds an indicator and "
            "has infinite variance, so its error bars would be wrong. Use mj.greeks, or mj.price, "
            "which can be differentiated once"
        )

    return guarded
