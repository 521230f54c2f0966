"""Repeatedly nested expectations: the same recursion, with any map in place of a choice."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from musejax._base.jumps import JUMPS, MOVES, STILL, kinds_of_results
from musejax._base.pytree import PyTree, Stage, State, static
from musejax._problem.node import ByLane, ByOption, Node, Pays, finite
from musejax._problem.problem import Problem
from musejax._problem.user import UserFunction, call_user, user_function

_LONGEST_MEAN = 64


class Mapping(Node):
    """`outer(C)`. Its offers are the entries of its value at the last stage, and 0 before that."""

    ways = 1
    names = ()
    chooses = False

    def __init__(self, size: int) -> None:
        super().__init__()
        self.options = size

    def offers(self, problem: Pays, k: Stage, x: State) -> Float[Array, " options"]:
        assert isinstance(problem, Nested)
        return jnp.where(k == problem.horizon, problem._outer(k, x, jnp.zeros(self.options)), 0)

    def last(self, offers: ByOption) -> ByLane:
        return offers[0] + 0 * offers.sum(0)


class Nested(Problem):
    r"""A repeatedly nested expectation: $E[V_1]$, where $V_k = g(k, X_k, E[V_{k+1} \mid X_k])$.

    `estimate` serves it without bias, by plain MUSE, as in Syed and Wang's "Optimal randomized
    multilevel Monte Carlo for repeatedly nested expectations" (2023). It makes no choice, so it
    has no guide, bounds or decisions.

    | The map $g$ | The variance at the default `r` |
    |---|---|
    | is smooth, with bounded second derivatives and enough moments | finite, by their theorem |
    | has kinks, and the mean has a density there | finite by our derivation, and not proven |
    | has a kink on which the mean sits with a positive chance | infinite, if slowly |
    | jumps, as the chance of a loss does | infinite: smooth the jump |

    A result warns if $g$ compares or rounds its mean. The expected cost is always finite. A draw
    takes about 20 nodes at depth 3, 200 at depth 4, 3,500 at depth 5 and 150,000 at depth 6.

    Args:
        init: the state $X_0$, any pytree of arrays.
        step: `step(k, x, noise)`, as for `Problem`.
        outer: the map $g$, as `outer(k, x, mean)`, continuous in `mean`, which is 0 at the horizon.
            It gives one number at every stage, or at every stage a vector of one length up to 64,
            which `mean` then has too. The value is that of the first entry.
        horizon: the last stage. The expectations are nested so deep.
        noise: as for `Problem`.

    Examples:
        >>> call_on_call = Nested(
        ...     init=1.0, step=lambda k, x, z: x * jnp.exp(0.2 * z - 0.02),
        ...     outer=lambda k, x, mean: jnp.maximum(jnp.where(k == 2, x - 1, mean - 0.05), 0),
        ...     horizon=2, noise=Normal(),
        ... )
    """

    outer: UserFunction
    _shape: tuple[int, ...] = static()  # of the mean

    def __init__(
        self,
        init: PyTree,
        step: Callable[..., PyTree],
        outer: UserFunction,
        horizon: int,
        *,
        noise: PyTree = None,
    ) -> None:
        if horizon is None:
            raise ValueError("horizon is None: pass how deep the expectations are nested")
        super().__init__(init, step, lambda k, x: 0.0, horizon, noise=noise)
        self._set(reward=None, outer=user_function("outer", outer, "(k, x, mean)"))
        self._set(_shape=self._shape_of_mean())

    @property
    def _node(self) -> Node:
        return Mapping(int(np.prod(self._shape)))

    def _outer(
        self, k: Stage, x: State, mean: Float[Array, " options"]
    ) -> Float[Array, " options"]:
        """With a flat mean and a flat result."""
        value = call_user("outer", self.outer, k, x, mean.reshape(self._shape))
        return finite(jnp.asarray(value, float).reshape(-1))

    def _paid(self, k: Stage, x: State) -> jax.Array:
        """What tells this problem from others."""
        return jnp.nan_to_num(self._outer(k, x, jnp.full(self._shape, 0.3))).sum()

    def _doubts(self, n: float) -> list[str]:
        mean = np.zeros(self._shape, jnp.result_type(float))
        program = jax.make_jaxpr(lambda *args: self._outer(*args))(np.int32(1), self.init, mean)
        inputs = [STILL] * (len(program.in_avals) - 1) + [MOVES]
        if self.horizon == 1 or JUMPS not in kinds_of_results(program, inputs):
            return []
        return [
            "outer compares or rounds its mean. If it jumps there, as the chance of a loss does, "
            "the variance is infinite and the error bar too small: smooth the jump, or write a "
            "continuous map with maximum and abs"
        ]

    def _shape_of_mean(self) -> tuple[int, ...]:
        """The first that `outer` gives back."""

        def result(k: Stage, x: State, mean: jax.Array) -> jax.Array:
            return jnp.asarray(call_user("outer", self.outer, k, x, mean), float)

        found: list[Any] = []
        for shape in [(), *((size,) for size in range(1, _LONGEST_MEAN + 1))]:
            try:
                found.append(jax.eval_shape(result, np.int32(1), self.init, np.zeros(shape)).shape)
            except (TypeError, ValueError, IndexError) as error:
                if "cannot be traced" in str(error):
                    raise
                found.append(error)
            if found[-1] == shape:
                return shape
        shapes = [shape for shape in found if isinstance(shape, tuple)]
        if not shapes:
            raise found[0]
        raise ValueError(
            f"outer returns shape {shapes[0]}: return one number, or a vector as long as the mean "
            f"that it takes, with at most {_LONGEST_MEAN} entries"
        )
