"""Fit a guide's values again, in the shapes that its design chose. Nothing here needs the host.

A guide that meets another problem (`origin.py`) is never used as it is. `estimate` and the other
host functions make a whole new fit, and `sample`, `price` and `policy` refit. If the problem is
traced, the refit is a branch of the caller's program, which is taken only when it is needed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from musejax._base.arrays import detached
from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._base.pytree import is_traced
from musejax._base.settings import outside_any_trace
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._engine.stack import each
from musejax._engine.transforms import as_one_call
from musejax._estimator.keys import GUIDE
from musejax._guides.family import Site
from musejax._guides.fit import FAMILIES, with_origin
from musejax._guides.guide import Guide, checked_guide
from musejax._problem.problem import Problem

_KEY = np.zeros(2, np.uint32)  # of a refit that no one asked for. No draw has a fit's numbers.


def refit(guide: Guide, problem: Problem, key: int | Array) -> Guide:
    """Fit a guide again for another problem, also under `jit`, `vmap` and `pmap`.

    Use it to sweep over parameters: fit one guide on a typical case, then refit and price every
    other case in one call. The continuation values and the control variates are fitted anew, and no
    derivative passes through them. The kind of guide, a table's states, the importance sampling and
    the rates of audits are kept. So call `fit_guide` again for a problem of another scale, or with
    rewards that few paths reach.

    Args:
        guide: from `fit_guide`, on a typical case.
        problem: one with the same horizon, and the same shapes of state and noise.
        key: a JAX key or an int. Its random numbers never recur in draws.

    Returns:
        A guide for `problem`, with the same shapes as `guide`.

    Examples:
        >>> def put(vol): return mj.bermudan(mj.GBM(100, vol, 0.05), mj.Put(100), [1, 2, 3])
        >>> guide = mj.fit_guide(put(0.2), key=0)
        >>> def value(vol):
        ...     method = mj.Guided(guide=mj.refit(guide, put(vol), key=0))
        ...     return mj.price(put(vol), 0, 10_000, method=method)
        >>> jax.jit(jax.vmap(value))(jnp.linspace(0.1, 0.5, 64))
    """
    functions = checked_guide(guide, problem).feature_map.features, guide.own_continuation
    problem, guide = current(problem, guide)
    if problem.horizon == 0:
        return guide
    problem, guide = jax.tree.map(detached, (problem, guide))
    return refitted(guide, problem, key_words(key)).with_functions(*functions)


def suited(guide: Guide, problem: Problem) -> Guide:
    """The guide, refitted if it does not serve this problem. Both are as `current` gives them."""
    if guide.origin is None or problem.horizon == 0:
        return guide
    guide, problem = jax.tree.map(detached, (guide, problem))
    if is_traced((guide, problem)):
        return _suited(guide, problem)

    def on_host() -> Guide:
        return guide if guide.serves(problem) else refitted(guide, problem, _KEY)

    # Under a trace too, so that the caller's program holds no fit that it does not need.
    return outside_any_trace(on_host)._replace(origin=None)


@compiled
def refitted(guide: Guide, problem: Problem, key: Array) -> Guide:
    """`refit` on checked arguments."""

    def whole(guide: Guide, problem: Problem, key: Array) -> Guide:
        new = _anew(guide, problem, key)
        return new if guide.origin is None else with_origin(new, problem)

    return as_one_call(whole, guide, problem, key)


@compiled
def _suited(guide: Guide, problem: Problem) -> Guide:
    def whole(guide: Guide, problem: Problem) -> Guide:
        kept = Guide.of_grids([x._replace(origin=None) for x in guide.by_grid])

        def anew() -> Guide:
            return jax.tree.map(
                lambda x, like: x.astype(like.dtype), _anew(kept, problem, _KEY), kept
            )

        return lax.cond(guide.serves(problem), lambda: kept, anew)

    return as_one_call(whole, guide, problem)


def _anew(guide: Guide, problem: Problem, key: Array) -> Guide:
    if problem._refinement:
        own = [x._replace(origin=None) for x in guide.by_grid]
        parts = problem._parts  # The guide keeps its shapes, though it may have a part to spare.
        pairs = [(x, parts[min(i, len(parts) - 1)]) for i, x in enumerate(own)]
        return Guide.of_grids(each(lambda pair: _anew(pair[0], pair[1], key), pairs))
    family = next(x for x in FAMILIES if isinstance(guide.values.basis, x.basis))
    problem = guide.timed(problem)
    mixture = jax.tree.map(jnp.asarray, guide.starting_at(problem.start).mixture)
    values = family.refit(problem, guide.values, guide.feature_map, fold(key, 0, GUIDE))
    new = guide._replace(values=values, start=jnp.asarray(problem.start), origin=None)
    # Beside control variates, importance weights add noise unless centred on the new value.
    batch = Batch(problem)
    site = Site(
        batch, new.feature_map, new.start, batch.start(1), jnp.zeros(1), jnp.full(1, -jnp.inf)
    )
    value = jnp.nan_to_num(new.read(site, rows=3).value[0])
    anchor = jnp.where(mixture.any_drifts & mixture.controlled, value, mixture.anchor)
    return new._replace(mixture=mixture._replace(anchor=anchor))
