"""A value as a pure scalar, with a derivative of its own."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from musejax._analyses.greeks.jumps import may_jump
from musejax._analyses.greeks.likelihood import delta_of
from musejax._analyses.greeks.request import is_degenerate
from musejax._analyses.greeks.rule_paths import follow_rule
from musejax._base.checks import Array, warn, whole
from musejax._base.compile import compiled
from musejax._base.pytree import is_traced
from musejax._contracts.clauses import Rules
from musejax._contracts.contract import Contract, is_option
from musejax._engine.batch import Batch
from musejax._engine.current import current
from musejax._engine.random import Stream, fold, key_words
from musejax._engine.transforms import as_one_call
from musejax._estimator.keys import RULE_PATHS
from musejax._guides.reach import require_undrifted_reach
from musejax._methods.guided import Guided
from musejax._methods.method import MAX_NODES, Method
from musejax._methods.muse import MUSE
from musejax._methods.sample import check_job, checked_block
from musejax._models.model import Model
from musejax._problem.problem import Problem, checked_problem, has_declared_outcomes, state_size

_READ = "step", "reward", "cash", "cancel", "noise"
_MOST_KEPT = 2**24  # numbers of a tile's states, which a backward pass keeps


def price(problem: Problem, key: Any, n: int, *, method: Method) -> jax.Array:
    """The mean of `n` draws, or the reward today if that is more. For `jit`, `vmap` and `grad`.

    | Derivative in | How | Bias |
    |---|---|---|
    | An option's spots, where `greeks` has an unbiased delta | weighted draws | none |
    | Any other number | along paths, with the guide's rule frozen | of the order of its error |
    | The chances of a `Discrete` | by their scores | the same |
    | A vol, rate, yield or intensity that moves a jump | by the steps' scores | the same |
    | Any other number that may move a jump | refused, or for your own code warned of | all of it |

    Under a stepped model the value is extrapolated, as in `sample`. The derivative is that of the
    model at its stated sub-steps.

    A comparison in your code need not be a jump. Pass the compared number through
    `jax.lax.stop_gradient` to say that the reward is continuous there. A derivative has no error
    bar, so take several keys. Second derivatives, and first ones with no last stage, are refused.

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
        plan = _Plan.of(problem, method, jax.tree.map(_is_moved, tangent))
        by_rule = [
            x for x, moved in zip(jax.tree.leaves(tangent), plan.moved, strict=True) if moved
        ]
        moves = by_rule + jax.tree.leaves(tangent.init)[: plan.delta]
        for slope, move in zip(_slopes(problem, method, key, n, plan), moves, strict=True):
            change += weight * (slope * move).sum()
    return _waiting(*primals, n), change


def _is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


class _Plan(NamedTuple):
    """How each moving number gets its derivative."""

    delta: bool  # whether the spots, which lead the state, take weighted draws
    moved: tuple[bool, ...]  # the leaves that take the frozen rule
    scores: bool  # whether the model's tables do so by scores, and not along paths

    @classmethod
    def of(cls, problem: Any, method: Method, moved: Any) -> "_Plan":
        if not isinstance(method, MUSE | Guided):
            raise TypeError(f"method {method.name} has no derivative: pass mj.Guided(guide=...)")
        if not problem._node.chooses:
            raise TypeError("problem is Nested, whose price has no derivative: use mj.sensitivity")
        state: Any
        (spots, *rest), state = jax.tree.flatten(moved.init)
        delta = spots and is_option(problem) and problem._no_score() is None
        # Of a problem's leaves, paths read these only.
        read = {"init": state.unflatten([spots and not delta, *rest]), "_ending": moved._ending}
        read |= {name: getattr(moved, name) for name in _READ}
        still = jax.tree.map(lambda _: False, moved)
        moved = still._replace(**read)
        leaves, scores = tuple(jax.tree.leaves(moved)), False
        if not any(leaves):
            return cls(delta, leaves, scores)
        if not problem._horizon.is_finite:
            raise TypeError("problem has no last stage, which a derivative needs: pass a horizon")
        if isinstance(method, MUSE) and problem.horizon > 1:
            raise TypeError(
                "method is plain MUSE, which has a derivative in an option's spots only: pass "
                "mj.Guided(guide=mj.fit_guide(problem, key)), whose rule can be frozen"
            )
        if (jumps := may_jump(problem, moved)) and is_option(problem) and problem._has_density:
            scores = not is_degenerate(problem.model)
            jumps = not scores or may_jump(problem, _holding(moved, still))
        if jumps:
            _doubt(problem)
        return cls(delta, leaves, scores)


def _holding(option: Contract, other: Contract) -> Contract:
    """The option, stepping with `other`'s tables wherever a score stands for them."""
    rules = option._rules
    held = rules._replace(process=rules.process.with_law_of(other._rules.process))
    return option._replace(step=Partial(Rules.step, held))


def _doubt(problem: Any) -> None:
    remedy = "use mj.sensitivity"
    clauses = problem._terms.clauses if is_option(problem) else None
    # Where all the code is ours, a comparison is known to be a jump.
    if clauses and (
        clauses.must_jump or not (clauses.may_jump or isinstance(problem.model, Model))
    ):
        raise TypeError(f"the reward jumps as this number moves, which paths cannot show: {remedy}")
    warn(
        "the derivative passes a comparison or a rounding, and is biased if the reward jumps "
        f"there, as a digital does: {remedy}, or write a continuous reward with maximum and abs"
    )


@functools.partial(compiled, static_argnums=(3, 4))
def _slopes(problem: Problem, method: Method, key: Array, n: int, plan: _Plan) -> list[jax.Array]:
    def slopes(problem: Any, method: Method, key: Array) -> list[jax.Array]:
        by_rule = _by_rule(problem, method, key, n, plan) if any(plan.moved) else []
        return by_rule + ([delta_of(problem, method, key, n)] if plan.delta else [])

    return as_one_call(slopes, problem, method, key)


def _by_rule(problem: Any, method: Method, key: Array, n: int, plan: _Plan) -> list[jax.Array]:
    structure: Any
    leaves, structure = jax.tree.flatten(problem)
    room = _MOST_KEPT // (problem.horizon * state_size(problem))
    lanes = min(method.lanes(problem, n), 1 << max(room.bit_length() - 1, 0))
    tiles, guide = -(-n // lanes), getattr(method, "guide", None)
    # A built-in model's own score covers its jumps.
    by_chances = has_declared_outcomes(problem)

    def mean(moved: list[jax.Array], tile: Any) -> jax.Array:
        own, score = iter(moved), None
        live = structure.unflatten(
            [next(own) if m else x for x, m in zip(leaves, plan.moved, strict=True)]
        )
        if plan.scores:
            rules = problem._rules
            tables = live._rules.process
            live = _holding(live, problem)

            def score(k: Any, x: Any, z: jax.Array) -> jax.Array:
                gains = rules.process.log_density(k, rules.market(x), z, tables)
                return gains.sum(keepdims=True)

        stream = Stream.of(fold(fold(key, 0, RULE_PATHS), tile))
        end = follow_rule(Batch(live), Batch(problem), guide, stream, lanes, score, by_chances)
        return (end.paid + end.weighed).mean() / tiles

    def add(tile: Any, total: list[jax.Array]) -> list[jax.Array]:
        return jax.tree.map(jnp.add, total, jax.grad(mean)(moved, tile))

    moved = [x for x, is_moved in zip(leaves, plan.moved, strict=True) if is_moved]
    return lax.fori_loop(jnp.int32(0), jnp.int32(tiles), add, [jnp.zeros_like(x) for x in moved])
