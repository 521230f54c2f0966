"""The pure layer: draws as a function of a problem and a key."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from musejax._base.checks import Array, brief, whole
from musejax._base.compile import compiled
from musejax._base.pytree import Number, is_traced
from musejax._engine import faults
from musejax._engine.current import current
from musejax._engine.random import key_words
from musejax._engine.shapes import Key
from musejax._engine.split import Split
from musejax._engine.transforms import as_one_call
from musejax._guides.grid.rare import Unsummed
from musejax._methods.extrapolation import refined_draws
from musejax._methods.method import MAX_NODES, Block, Draws, Method
from musejax._methods.muse import MUSE
from musejax._problem.problem import Problem, checked_problem, last_stage


def sample(
    problem: Problem,
    key: int | Array,
    n: int,
    *,
    method: Method | None = None,
    max_nodes: float = MAX_NODES,
) -> Draws:
    """`n` independent unbiased draws of the value of waiting, as a pure JAX function.

    The value of waiting covers the stages from 1 on, and leaves out exercise today, which
    `estimate` and `price` include. `sample` composes with `jit`, `vmap`, `pmap` and `shard_map`.
    Give each device a key of its own. `vmap` runs its cases in turn, in the memory of one.
    `jax.grad` of it is refused, as those derivatives have an infinite variance: use `price` or
    `greeks`.

    Under a stepped model, or with exercise at any time, each draw is extrapolated from the default
    steps. Only `estimate` refines them further, and measures the bias that remains.

    A reward that is not finite raises an error that names the stage. Under a transformation, where
    nothing can be raised, the draws that met it are NaN. Bad chances of a `Discrete` make all draws
    NaN there. To forbid stopping at a stage, give it a reward such as `-1e9`, not `-inf`.

    Args:
        problem: a `Problem`, a `Control`, a `Nested`, or a contract such as `bermudan` gives.
        key: a JAX key of either style, or an int.
        n: the number of draws, at most $2^{30}$. It is static: a new value compiles again.
        method: `MUSE()` by default, or `Guided(guide=fit_guide(...))`.
        max_nodes: refuse a job that is expected to visit more nodes than this.

    Returns:
        `Draws`, whose `values` have the true value as their mean.

    Examples:
        >>> option = mj.bermudan(mj.GBM(spot=100, vol=0.2, rate=0.05), mj.Put(100), [1, 2, 3])
        >>> mj.sample(option, jax.random.key(0), n=100_000).values.mean()  # about 8.19
    """
    problem = checked_problem(problem)
    method = MUSE() if method is None else method
    n = whole("n", n, maximum=2**30)
    check_job(problem, method, n, max_nodes)
    problem, method = current(problem, method)
    method = method.suited(problem)
    block = checked_block(problem, method, key_words(key), n)
    guide = getattr(method, "guide", None)
    unsummed = None if is_traced(block) else Unsummed.of(problem, guide, n)
    if unsummed:
        values = np.asarray(block.values, float)
        unsummed.require_met(n, values.mean(), values.std() / n**0.5)
    return Draws._make(getattr(block, name) for name in Draws._fields)


def checked_block(problem: Problem, method: Method, key: Key, n: int) -> Block:
    """`sample` on checked arguments."""
    if is_traced(problem.start):
        # `given` could not check its stage. One with nothing after it gives NaN draws.
        start = jnp.clip(problem.start, 0, max(last_stage(problem) - 1, 0))
        draws = _sample(problem._replace(start=start), method, key, n)
        draws = draws._replace(values=jnp.where(start == problem.start, draws.values, jnp.nan))
    else:
        draws = _sample(problem, method, key, n)
    if not is_traced(draws):
        faults.raise_if_any(draws.fault)
        if not np.isfinite(draws.values).all():
            raise OverflowError(f"a draw overflowed {draws.values.dtype}: scale the reward down")
    elif problem.noise is not None and problem.noise.may_fail:
        # No draw is marked for this fault, and the earliest fault may hide a later one.
        return draws._replace(values=jnp.where(draws.fault == faults.NONE, draws.values, jnp.nan))
    return draws


def check_job(problem: Problem, method: Method, n: float, max_nodes: float) -> None:
    """Refuse wrong types, a method that does not suit the problem, and work without end."""
    checked_problem(problem)
    if not isinstance(method, Method):
        raise TypeError(f"method is {brief(method)}: pass mj.MUSE() or mj.Guided()")
    if not isinstance(max_nodes, int | float | np.number) or not max_nodes > 0:
        raise ValueError(f"max_nodes is {brief(max_nodes)}: pass a positive number, or math.inf")
    method.check(problem)
    if is_traced(method):
        return
    # Where the start is traced, the size is judged from stage 0.
    whole_way = problem._replace(start=np.int32(0)) if is_traced(problem.start) else problem
    nodes = n * method.expected_nodes(whole_way)
    if nodes > max_nodes:
        other = "use mj.Guided() for long horizons" if problem._node.chooses else "nest less deeply"
        raise ValueError(
            f"method {method.name} needs about {nodes:.1e} nodes for {n:.3g} draws over "
            f"{problem.horizon} stages, above max_nodes={max_nodes:.1e}: {other}, take fewer "
            "draws, or raise max_nodes"
        )


def draw_block(
    problem: Problem, method: Method, key: Key, n: int, count: Number, split: Split | None = None
) -> Block:
    """What `sample` and the driver compile: `count` draws in arrays of length `n`."""
    if problem.horizon == 0:
        # With no later date, waiting is worth nothing.
        zeros = jnp.zeros(n)
        return Block(zeros, zeros, zeros.astype(np.int32), None, jnp.int32(faults.NONE))
    if refinement := problem._refinement:
        return refined_draws(refinement, method, lambda p, m, c: m.draw(p, key, n, c), count)
    return method.draw(problem, key, n, count, split)


def drawn(problem: Problem, method: Method, *job: Any) -> Block:
    """`draw_block` from the host."""
    return (draw_block if method._runs_on_host else _draw_block)(problem, method, *job)


_draw_block = compiled(draw_block, static_argnums=3)


@functools.partial(compiled, static_argnums=3)
def _sample(problem: Problem, method: Method, key: Key, n: int) -> Block:
    problem = problem._extrapolated() if method._refines else problem
    return as_one_call(functools.partial(draw_block, n=n, count=n), problem, method, key)
