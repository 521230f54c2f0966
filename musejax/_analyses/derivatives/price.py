"""A value as a pure scalar, with a derivative of its own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from musejax._analyses.derivatives.paths import Reach, gradient, has_scores, lanes_for
from musejax._analyses.derivatives.weights import Weighing, bare
from musejax._base.checks import Array, warn, whole
from musejax._base.compile import compiled
from musejax._base.pytree import is_traced
from musejax._contracts.contract import Contract
from musejax._engine.current import current
from musejax._engine.random import fold, key_words
from musejax._engine.transforms import as_one_call
from musejax._estimator.keys import RULE_PATHS
from musejax._guides.reach import require_undrifted_reach
from musejax._market.correlation import Pairs
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.muse import MUSE
from musejax._methods.sample import check_job, checked_block
from musejax._problem.problem import Problem, checked_problem


def price(problem: Problem, key: Any, n: int, *, method: Method) -> jax.Array:
    """The mean of `n` draws, or the reward today if that is more. For `jit`, `vmap` and `grad`.

    | Derivative in | How | Bias |
    |---|---|---|
    | A contract's spots, where `greeks` has an unbiased delta | weighted draws | none |
    | Any other number | along paths, with the guide's rule frozen | of the order of its error |
    | The chances of a `Discrete` | by their scores | the same |
    | A vol, rate, yield or intensity that moves a jump | by the steps' scores | the same |
    | Any other number that may move a jump | refused: use `sensitivity` |  |

    Under a stepped model the value is extrapolated, as in `sample`. The derivative is that of the
    model at its stated sub-steps.

    A comparison or a rounding counts as a jump. Scores cover those of a contract under `GBM`,
    `Merton` or `OrnsteinUhlenbeck` that has no fixings or continuous barrier. Where your reward is
    continuous all the same, pass the compared number through `jax.lax.stop_gradient`. A derivative
    has no error bar, so take several keys. Second derivatives, and first ones with no last stage,
    are refused.

    Args:
        problem: any problem. Its functions may close over the numbers that are differentiated.
        key: as for `sample`.
        n: the number of draws.
        method: `Guided(guide=fit_guide(...))`, or `MUSE()`, which has no rule to freeze. A guide
            that was fitted to another problem is refitted at each call, under `jit` too.

    Returns:
        A JAX scalar.

    Examples:
        >>> def put(spot): return mj.bermudan(mj.GBM(spot, 0.2, 0.05), mj.Put(100), [1, 2, 3])
        >>> method = mj.Guided(guide=mj.fit_guide(put(100.0), key=0))
        >>> jax.grad(lambda spot: mj.price(put(spot), 0, 10**5, method=method))(100.0)  # -0.347
    """
    problem, n = checked_problem(problem), whole("n", n, maximum=2**30)
    if problem.horizon == 0 and isinstance(method, Method):
        return jnp.asarray(problem.immediate(), float)
    check_job(problem, method, n, MAX_NODES)
    for doubt in problem._doubts(n):
        warn(doubt)
    problem, method = current(problem, method)
    if isinstance(method, MUSE) and not is_traced(problem):
        with jax.ensure_compile_time_eval():  # The key alone may be traced.
            require_undrifted_reach(problem, n)
    method = method.suited(problem)
    waiting, immediate = _waiting(problem, method, key_words(key), n), problem.immediate()
    return waiting if immediate is None else jnp.where(immediate > waiting, immediate, waiting)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _waiting(problem: Problem, method: Method, key: Array, n: int) -> jax.Array:
    draws = checked_block(problem, method, key, n)
    return draws.values[0] + (draws.values - draws.values[0]).mean()


@functools.partial(_waiting.defjvp, symbolic_zeros=True)
def _derivative(n: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (problem, method, key), change = primals, jnp.zeros(())
    parts = [(1.0, (problem, method), tangents[0])]
    if refinement := problem._refinement:
        levels = zip(refinement.levels, method.on_levels(refinement), strict=False)
        parts = list(zip(refinement.weights, levels, tangents[0]._parts, strict=False))
    for weight, (problem, method), tangent in parts:
        by_weights, reach = _routes(problem, method, jax.tree.map(_is_moved, tangent))
        moves = [x for x, moved in zip(jax.tree.leaves(tangent), reach.moved, strict=True) if moved]
        moves += jax.tree.leaves(tangent.init)[:by_weights]
        slopes = _slopes(problem, method, key, n, by_weights, reach)
        for slope, move in zip(slopes, moves, strict=True):
            change += weight * (slope * move).sum()
    return _waiting(*primals, n), change


def _is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _routes(problem: Problem, method: Method, moved: Any) -> tuple[bool, Reach]:
    """Whether the spots, which lead the state, take weights, and what is left to the paths."""
    if not isinstance(method, MUSE | Guided):
        raise TypeError(f"method {method.name} has no derivative: pass mj.Guided(guide=...)")
    if not problem._node.chooses:
        raise TypeError("problem is Nested, whose price has no derivative: use mj.sensitivity")
    state: Any
    (spots, *rest), state = jax.tree.flatten(moved.init)
    by_weights = spots and isinstance(problem, Contract) and problem._no_score() is None
    moved = moved._replace(init=state.unflatten([spots and not by_weights, *rest]))
    reach = Reach.of(problem, moved, has_scores(problem))
    if reach is None:
        raise TypeError(
            "the reward jumps as this number moves, or passes a comparison or a rounding, and "
            "paths cannot show a jump: use mj.sensitivity, or if the reward is continuous, write "
            "it with maximum and abs or pass the compared number through jax.lax.stop_gradient"
        )
    if any(reach.moved) and not problem._horizon.is_finite:
        raise TypeError("problem has no last stage, which a derivative needs: pass a horizon")
    if any(reach.moved) and isinstance(method, MUSE) and problem.horizon > 1:
        raise TypeError(
            "method is plain MUSE, which has a derivative in a contract's spots only: pass "
            "mj.Guided(guide=mj.fit_guide(problem, key)), whose rule can be frozen"
        )
    return by_weights, reach


@functools.partial(compiled, static_argnums=(3, 4, 5))
def _slopes(
    problem: Problem, method: Method, key: Array, n: int, by_weights: bool, reach: Reach
) -> list[jax.Array]:
    def slopes(problem: Any, method: Method, key: Array) -> list[jax.Array]:
        found = []
        if any(reach.moved):
            lanes, guide = lanes_for(problem, n), getattr(method, "guide", None)
            found = gradient(
                problem, guide, reach, fold(key, 0, RULE_PATHS), lanes, -(-n // lanes)
            )[0]
        if by_weights:
            deltas, pairs = np.arange(problem._assets), Pairs(problem._assets, is_whole=False)
            weighing = Weighing(problem, bare(problem, method), None, deltas, pairs)
            found.append(weighing.draws(key, n, jnp.int32(n))[1][0].mean(axis=1))
        return found

    return as_one_call(slopes, problem, method, key)
